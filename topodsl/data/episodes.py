"""The checks on the arrays of a recording, and on its operating point."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from topodsl.checks import is_whole, real_array, shape_of
from topodsl.data.frames import frame_values, index_remark, is_frame
from topodsl.errors import DataError, DataWarning, warn

Signals = tuple[np.ndarray, np.ndarray, np.ndarray]
"""An episode with its measured signals: (u, y, w)."""


def checked_episodes(given: Sequence[Any], numbered: bool = True) -> list[Signals]:
    """Copies of the episodes as arrays. If they are ``numbered``, errors name the episode."""
    episodes: list[Signals] = []
    for number, signals in enumerate(given):
        if not isinstance(signals, tuple | list) or len(signals) not in (2, 3):
            raise DataError(
                f"Episode {number} is not a pair: pass [(u, y), (u, y), ...], or "
                "[(u, y, w), ...] with measured signals w."
            )
        episodes.append(_episode(f" of episode {number}" if numbered else "", *signals))
        _check_alike(episodes[0], episodes[-1], number)
    if not episodes:
        raise DataError("`episodes` is empty: pass at least one pair (u, y).")
    return episodes


def checked_starts(n: Any, start: Any, lengths: Sequence[int]) -> list[int]:
    """The arguments of `Data.every`, checked: the first sample to keep in each episode."""
    if not is_whole(n) or n < 1:
        raise DataError(f"`n` must be a whole number from 1 up; got {n!r}.")
    count = len(lengths)
    several = isinstance(start, list | tuple) or np.ndim(start) == 1
    starts = list(start) if several else [start] * count
    if len(starts) != count or not all(is_whole(first) and first >= 0 for first in starts):
        raise DataError(
            f"`start` must be a whole number from 0 up, or a list with one for each of the "
            f"{count} episode(s); got {start!r}."
        )
    if all(first + n >= length for first, length in zip(starts, lengths, strict=True)):
        raise DataError(
            f"every({n}, start={start}) leaves no episode with two samples: the longest has "
            f"{max(lengths)} rows. Take a smaller `n` or `start`."
        )
    return [int(first) for first in starts]


def column_names(signals: Sequence[Any], widths: Sequence[int]) -> list[str]:
    """The name of each column of an episode that came in a frame or series, and otherwise ""."""
    names: list[Any] = []
    for signal, width in zip_longest(signals, widths):
        if is_frame(signal):
            names += [signal.name] if signal.ndim == 1 else list(signal.columns)
        else:
            names += [None] * width
    return ["" if name is None or is_whole(name) else str(name) for name in names]


def read_only(signal: np.ndarray) -> np.ndarray:
    view = signal.view()
    view.flags.writeable = False
    return view


def offset_entries(offset: Any) -> tuple[tuple[Any, ...], tuple[str | None, ...]]:
    """The offsets of u, y and w, each a word or its numbers, and how each was declared."""
    if offset is None or isinstance(offset, str):
        offset = (offset,) * 3
    if not isinstance(offset, tuple | list) or len(offset) not in (2, 3):
        raise DataError(
            '`offset` takes "first", "mean", a pair (u0, y0), or (u0, y0, w0) with the level of '
            f"the measured signals; got {offset!r}."
        )
    rules = [side if isinstance(side, str | None) else "given" for side in offset]
    entries = [
        side if isinstance(side, str | None) else real_array("offset", side, DataError)
        for side in offset
    ]
    if len(offset) == 2:
        declared = rules != [None, None]
        entries.append("first" if rules[1] == "first" else "mean" if declared else None)
        rules.append("assumed" if declared else None)
    return tuple(entries), tuple(rules)


def _episode(where: str, u: ArrayLike, y: ArrayLike, w: ArrayLike | None = None) -> Signals:
    inputs, outputs = _signal("u", u, where), _signal("y", y, where)
    if len(inputs) != len(outputs):
        fix = "Both need one row for each sample."
        if inputs.shape[1] == outputs.shape[1] > max(len(inputs), len(outputs)):
            fix = "Samples go in rows, so pass `u.T` and `y.T`."
        elif inputs.shape[1] == len(outputs) > len(inputs):
            fix = "Samples go in rows, so pass `u.T`."
        elif outputs.shape[1] == len(inputs):
            fix = "Samples go in rows, so pass `y.T`."
        raise DataError(f"`u`{where} is {shape_of(inputs)} and `y` is {shape_of(outputs)}. {fix}")
    measured = _measured(w, len(inputs), where)
    if remark := index_remark({"u": u, "y": y, "measured": w}, where):
        warn(remark, DataWarning)
    return inputs, outputs, measured


def _measured(w: ArrayLike | None, samples: int, where: str) -> np.ndarray:
    if w is None or getattr(w, "shape", None) == (samples, 0):
        return np.zeros((samples, 0))
    measured = _signal("measured", w, where)
    if len(measured) != samples:
        fix = "It needs one row for each."
        if measured.shape[1] == samples:
            fix = "Samples go in rows, so pass its transpose, or np.column_stack of its signals."
        raise DataError(
            f"`measured`{where} is {shape_of(measured)}, but `u` and `y` have {samples} samples. "
            f"{fix}"
        )
    return measured


def _check_alike(first: Signals, later: Signals, number: int) -> None:
    if bool(first[2].size) != bool(later[2].size):
        having, lacking = (0, number) if first[2].size else (number, 0)
        raise DataError(
            f"Episode {having} has measured signals and episode {lacking} has none: pass "
            "(u, y, w) for every episode, or (u, y) for every episode."
        )
    for name, one, other in zip(("u", "y", "measured"), first, later, strict=True):
        if one.shape[1] != other.shape[1]:
            raise DataError(
                f"`{name}` is {shape_of(one)} in episode 0 and {shape_of(other)} in "
                f"episode {number}: all need the same columns, with samples in rows."
            )


def check_distinct(u: np.ndarray, y: np.ndarray, w: np.ndarray) -> None:
    for at in np.flatnonzero(np.ptp(w, axis=0)):
        for name, signals in ("u", u), ("y", y):
            if len(same := np.flatnonzero((signals == w[:, [at]]).all(axis=0))):
                raise DataError(
                    f"Column {at} of `measured` is the same as column {same[0]} of `{name}`. A "
                    "signal is an input, an output or measured: leave it out of one of them."
                )


def _signal(name: str, value: ArrayLike, where: str) -> np.ndarray:
    if is_frame(value):
        value = frame_values(f"`{name}`{where}", value)
    try:
        array = real_array(name, value, DataError)
    except DataError as error:
        advice = ""
        if "not finite" in str(error):
            advice = " Cut the recording at the bad rows and pass the pieces to Data.from_episodes."
        raise DataError(str(error).replace(f"`{name}`", f"`{name}`{where}", 1) + advice) from None
    if array.ndim not in (1, 2) or array.size == 0:
        raise DataError(
            f"`{name}`{where} is {shape_of(array)}: it needs a row for each sample and a column "
            "for each signal. For several runs use Data.from_episodes."
        )
    return array.reshape(len(array), -1)


def level_of(name: str, value: Any, samples: np.ndarray) -> np.ndarray:
    """The level of each column of ``samples``, from one entry of an offset."""
    if isinstance(value, str):
        if value not in ("first", "mean"):
            raise DataError(f'An `offset` is "first", "mean", None or numbers; got {value!r}.')
        value = samples[0] if value == "first" else samples.mean(axis=0)
    level = real_array("offset", 0 if value is None else value, DataError)
    if level.shape not in ((), samples.shape[1:]):
        raise DataError(
            f"The offset of `{name}` has shape {shape_of(level)}, but `{name}` has "
            f"{samples.shape[1]} columns: pass one number, or one for each column."
        )
    return real_array("offset", np.broadcast_to(level, samples.shape[1:]))
