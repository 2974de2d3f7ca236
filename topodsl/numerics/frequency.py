"""The frequency response (zI − A)⁻¹B at many points, from one Schur form.

Where to sample a frequency response, in radians a sample from 0 to π.

A response can change no faster than its distance from the nearest pole allows, so that distance
sets how finely it is sampled.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from functools import cache

import numpy as np
from scipy import linalg
from scipy.linalg import lapack


class Resolvent:
    """(zI − A)⁻¹B = ``basis`` · Y(z), where each Y(z) takes one triangular solve.

    A is balanced first, so the units of its states do not matter.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        balanced, (scale, order) = linalg.matrix_balance(A, separate=True)
        triangular, Z = linalg.schur(balanced, output="complex", check_finite=False)
        self.basis = np.empty_like(Z)
        self.basis[order] = scale[:, None] * Z
        self.poles = np.diag(triangular).copy()
        self._negated = np.asfortranarray(-triangular)
        self._input = np.asfortranarray(Z.conj().T @ (B[order] / scale[:, None]))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Y(z) for each z of ``points``. It is NaN where z is exactly a pole."""
        shifted = self._negated.copy(order="F")
        diagonal = np.einsum("ii->i", shifted)
        found = np.empty((len(points), *self._input.shape), dtype=complex)
        for k, gaps in enumerate(points[:, None] - self.poles):
            diagonal[:] = gaps
            Y, singular = lapack.ztrtrs(shifted, self._input)
            found[k] = np.nan if singular else Y
        return found


LOWEST, RATIO, WIDEST = 1e-2, 1.4, 0.25
"""The fixed frequencies rise from the first by the second as a factor, in steps of at most the
third. Others are added where the poles call for them, so these only trade the work that is kept
for a plant against the work for each gain."""

SLOW = LOWEST / 3.0 ** np.arange(4, 0, -1)
"""A few lower frequencies, which keep the peaks of very slow poles in separate bands."""

MOST_PARTS = 16
"""The most parts that one interval is divided into."""


@cache
def fixed_angles(lag: int) -> np.ndarray:
    """A grid that suits any loop with well damped poles and ``lag`` stored samples."""
    widest, angles = min(WIDEST, 1 / max(lag, 1)), [LOWEST]
    while (RATIO - 1) * angles[-1] < widest:
        angles.append(RATIO * angles[-1])
    steps = math.ceil((math.pi - angles[-1]) / widest)
    return np.append([0.0, *SLOW, *angles[:-1]], np.linspace(angles[-1], np.pi, steps + 1))


def resonant_angles(grid: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Angles at and beside each pole that is closer to the unit circle than the grid is fine."""
    angles, gaps = np.abs(np.angle(poles)), np.maximum(np.abs(1 - np.abs(poles)), 1e-12)
    spacing = (grid[1:] - grid[:-1])[np.searchsorted(grid[1:-1], angles)]
    sharp, known, added = gaps < spacing, grid.tolist(), []
    for gap, angle, room in sorted(np.array([gaps, angles, spacing]).T[sharp].tolist()):
        offsets = [gap * 2**k for k in range(math.ceil(math.log2(room / gap)))]
        for offset in (0.0, *offsets, *(-offset for offset in offsets)):
            place = bisect_left(known, point := angle + offset)
            if 0 < place < len(known) and (
                min(point - known[place - 1], known[place] - point) > 0.4 * max(gap, abs(offset))
            ):
                known.insert(place, point)
                added.append(point)
    return np.array(added)


def reach(angles: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The distance from each frequency to the nearest pole, and at most 0.5."""
    return np.abs(np.exp(1j * angles)[:, None] - poles).min(axis=1, initial=0.5)


def dividing_angles(
    low: np.ndarray, high: np.ndarray, poles: np.ndarray, share: float
) -> np.ndarray:
    """The angles that divide each interval into steps of at most ``share`` of its `reach`."""
    width = high - low
    parts = np.minimum(np.ceil(width / (share * reach(low + width / 2, poles))), MOST_PARTS)
    interval, step = np.nonzero(np.arange(1, MOST_PARTS) < parts[:, None])
    return low[interval] + (step + 1) * (width / parts)[interval]
