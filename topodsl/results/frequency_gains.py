"""The largest gains of a controller and of its loop's sensitivities, against frequency.

The gain of a matrix is its largest singular value. The frequencies rise geometrically from below
the loop's slowest pole to half the sampling rate, with more around each lightly damped pole.
"""

from __future__ import annotations

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.controller_response import controller_response
from topodsl.analysis.sensitivity import sensitivity
from topodsl.numerics.frequency import resonant_angles
from topodsl.plant.layout import Layout
from topodsl.results.plots.frequency import FrequencyGains

_POINTS_PER_DECADE = 50
"""Fewer would show as corners in a picture, and more only take time."""

_BELOW_SLOWEST_POLE = 10
"""The frequencies start this many times below the slowest pole, where the gains have settled."""

_LOWEST_START = 1e-6
"""They start no lower than this, in radians a sample, even for a pole on the unit circle."""

_HIGHEST_START = 1e-2
"""They start no higher than this, so that a picture spans over two decades."""


def frequency_gains(
    loop: ClosedLoop, layout: Layout, K: np.ndarray, dt: float | None
) -> FrequencyGains:
    """The gains of ``loop``, whose controller has the state table ``layout`` and the gain ``K``."""
    slowest_pole = np.abs(loop.poles - 1).min()
    start = np.clip(slowest_pole / _BELOW_SLOWEST_POLE, _LOWEST_START, _HIGHEST_START)
    grid = np.geomspace(start, np.pi, int(_POINTS_PER_DECADE * np.log10(np.pi / start)))
    angles = np.union1d(grid, resonant_angles(grid, loop.poles))
    with np.errstate(all="ignore"):
        return FrequencyGains(
            frequency=angles / (2 * np.pi * (dt or 1)),
            unit="Hz" if dt else "cycles a sample",
            controller=_largest_gains(controller_response(layout, K, angles)),
            at_inputs=_largest_gains(sensitivity(loop, angles, at="inputs")),
            at_outputs=_largest_gains(sensitivity(loop, angles, at="outputs")),
        )


def _largest_gains(matrices: np.ndarray) -> np.ndarray:
    """The largest singular value of each matrix. It is NaN at a pole, which leaves a gap."""
    is_finite = np.isfinite(matrices).all(axis=(1, 2))
    gains = np.full(len(matrices), np.nan)
    gains[is_finite] = np.linalg.norm(matrices[is_finite], 2, axis=(1, 2))
    return gains
