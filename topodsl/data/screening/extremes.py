"""Samples of another order of magnitude than their signal, such as an instrument's overload code.

Beside such a sample, the signal's own moves are lost in rounding, and so is its mean. So these
samples are found first, by their size alone, and are replaced before anything else is worked out.

1. Sort the samples by their distance from the median. The *bulk* is the nearer half, or more.
2. Look for a gap, where one distance is `_GAP_RATIO` times the one before it. A signal that grows
   or dies away has none, since it passes through every size between.
3. The samples beyond the first gap are *extreme*, unless they may be a step or a pulse from a state
   of rest. They cannot be if they are few and the bulk keeps moving, or if no unit is that small.
"""

from __future__ import annotations

import numpy as np

from topodsl.data.screening.column import ROUNDOFF_SHARE, no_rows

_GAP_RATIO = 1e9
"""No sensor resolves a signal over so wide a range. The test for spikes works well beyond it."""
_MAX_RARE_SHARE = 0.1
"""Samples beyond a gap are few if they are at most this share of all."""
_ABSURD_SIZE = 1e12
"""A jump of this size from a bulk that varies is no step, however long it lasts."""
_ABSURD_SIZE_FROM_REST = 1e30
"""The same from a constant bulk, which says nothing of the signal's units."""
_MAX_PROBED_SAMPLES = 2000
"""The median is taken over about so many samples, which keeps a clean signal cheap."""


def extreme_rows(x: np.ndarray) -> np.ndarray:
    """The rows of one signal whose samples are extreme."""
    stride = 1 + len(x) // _MAX_PROBED_SAMPLES
    median = _lower_median(x[::stride])
    with np.errstate(over="ignore"):
        distances = np.abs(x - median)
    distances[distances <= ROUNDOFF_SHARE * abs(median)] = 0
    typical = _lower_median(distances[::stride])
    if distances.max() / _GAP_RATIO <= typical:
        return no_rows()

    rising = np.unique(distances[distances >= typical])
    for gap in np.flatnonzero(rising[1:] / _GAP_RATIO > rising[:-1]):
        is_beyond = distances > rising[gap]
        bulk = x[~is_beyond]
        if rising[gap] == 0:
            is_extreme = rising[gap + 1] >= _ABSURD_SIZE_FROM_REST
        else:
            keeps_moving = np.count_nonzero(np.diff(bulk)) > len(bulk) / 2
            is_rare = is_beyond.mean() <= _MAX_RARE_SHARE
            is_extreme = rising[gap + 1] >= _ABSURD_SIZE or (is_rare and keeps_moving)
        if is_extreme:
            return np.flatnonzero(is_beyond)
    return no_rows()


def without_extremes(signals: np.ndarray) -> np.ndarray:
    """The ``signals``, in columns, with each extreme sample replaced by the sound one before it.

    At the start, the first sound one serves. With no extreme sample, nothing is copied.
    """
    mended = signals
    for column, x in enumerate(signals.T):
        rows = extreme_rows(x)
        if not len(rows):
            continue
        if mended is signals:
            mended = signals.copy()
        sound_rows = np.delete(np.arange(len(x)), rows)
        before = np.maximum(np.searchsorted(sound_rows, rows) - 1, 0)
        mended[rows, column] = x[sound_rows[before]]
    return mended


def _lower_median(values: np.ndarray) -> float:
    """The median that is one of the ``values``, since the mean of two could overflow."""
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])
