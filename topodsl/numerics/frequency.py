"""Frequency responses: how to evaluate one at many points, and which points to choose.

`Resolvent` evaluates (zI − A)⁻¹B from one Schur form of A.

A frequency is an angle in radians a sample, from 0 to π. A response can change no faster than its
distance from the nearest pole allows, so that distance sets how finely it is sampled:

1. `fixed_angles` is a grid that does not depend on the poles.
2. `resonant_angles` adds points around each pole that the grid is too coarse for.
3. `dividing_angles` divides the intervals that a caller wants to see more closely.

Steps 2 and 3 add what the poles call for. So the constants of the fixed grid only trade the work
that is kept for a plant against the work that is done for each gain.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from functools import cache

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

GRID_START = 1e-2
"""The fixed grid rises geometrically from this angle."""

GRID_RATIO = 1.4
"""Each angle of the geometric part is this multiple of the one before."""

WIDEST_GRID_STEP = 0.25
"""No step of the fixed grid is wider. From where one would be, the grid is evenly spaced."""

SLOW_ANGLES = GRID_START / 3.0 ** np.arange(4, 0, -1)
"""A few lower frequencies, which keep the peaks of very slow poles in separate bands."""

LEAST_POLE_DISTANCE = 1e-12
"""A pole counts as at least this far from the unit circle, which limits the angles that it adds."""

LEAST_SEPARATION = 0.4
"""An angle beside a pole is added only if its neighbours are further off than this share of its
distance from the pole. A nearer one would cost an evaluation and show little that is new."""

LONGEST_REACH = 0.5
"""The cap on `pole_distance`, which keeps steps short even where no pole is near."""

MOST_PARTS = 16
"""The most parts that one interval is divided into."""


class Resolvent:
    """(zI − A)⁻¹B = ``basis`` · Y(z), where each Y(z) takes one triangular solve.

    With the Schur form A = ``basis`` · T · ``basis``⁻¹, Y(z) solves (zI − T) Y = ``basis``⁻¹B.
    A is balanced first, so the units of its states do not matter.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray) -> None:
        with np.errstate(invalid="ignore"):  # As in `balanced_with_scale`.
            balanced, (scale, order) = linalg.matrix_balance(A, separate=True)
        T, Z = linalg.schur(balanced, output="complex", check_finite=False)
        self.basis = np.empty_like(Z)
        self.basis[order] = scale[:, None] * Z
        self.poles = np.diag(T).copy()
        self._minus_T = np.asfortranarray(-T)
        self._input = np.asfortranarray(Z.conj().T @ (B[order] / scale[:, None]))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Y(z) for each z of ``points``. It is NaN where z is exactly a pole."""
        shifted = self._minus_T.copy(order="F")  # zI − T, once its diagonal is set
        diagonal = np.einsum("ii->i", shifted)  # a view that can be written to
        responses = np.empty((len(points), *self._input.shape), dtype=complex)
        for k, z_minus_poles in enumerate(points[:, None] - self.poles):
            diagonal[:] = z_minus_poles
            Y, singular = lapack.ztrtrs(shifted, self._input)
            responses[k] = np.nan if singular else Y
        return responses


@cache
def fixed_angles(lag: int) -> np.ndarray:
    """A grid that suits any loop with well damped poles and ``lag`` stored samples."""
    widest_step = min(WIDEST_GRID_STEP, 1 / max(lag, 1))
    geometric = [GRID_START]
    while (GRID_RATIO - 1) * geometric[-1] < widest_step:
        geometric.append(GRID_RATIO * geometric[-1])
    even_start = geometric.pop()
    even_steps = math.ceil((math.pi - even_start) / widest_step)
    even = np.linspace(even_start, np.pi, even_steps + 1)
    return np.append([0.0, *SLOW_ANGLES, *geometric], even)


def resonant_angles(grid: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Angles at and beside each pole that is closer to the unit circle than the grid is fine.

    A pole at a distance d from the circle gets its own angle, and those at ±d, ±2d, ±4d, … from it,
    up to the grid's spacing. The poles that are nearest to the circle go first.
    """
    pole_angles = np.abs(np.angle(poles))
    distances = np.maximum(np.abs(1 - np.abs(poles)), LEAST_POLE_DISTANCE)
    intervals = np.searchsorted(grid[1:-1], pole_angles)
    spacings = (grid[1:] - grid[:-1])[intervals]
    resonances = np.array([distances, pole_angles, spacings]).T[distances < spacings]

    sampled = grid.tolist()
    added = []
    for distance, pole_angle, spacing in sorted(resonances.tolist()):
        octaves = math.ceil(math.log2(spacing / distance))
        above = [distance * 2**k for k in range(octaves)]
        below = [-offset for offset in above]
        for offset in (0.0, *above, *below):
            angle = pole_angle + offset
            place = bisect_left(sampled, angle)
            if not 0 < place < len(sampled):
                continue
            separation = min(angle - sampled[place - 1], sampled[place] - angle)
            if separation > LEAST_SEPARATION * max(distance, abs(offset)):
                sampled.insert(place, angle)
                added.append(angle)
    return np.array(added)


def pole_distance(angles: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The distance from each frequency to the nearest pole, and at most `LONGEST_REACH`."""
    return np.abs(np.exp(1j * angles)[:, None] - poles).min(axis=1, initial=LONGEST_REACH)


def dividing_angles(
    low: np.ndarray, high: np.ndarray, poles: np.ndarray, share: float
) -> np.ndarray:
    """The angles that cut each interval into steps of up to ``share`` of its `pole_distance`."""
    width = high - low
    longest_step = share * pole_distance(low + width / 2, poles)
    parts = np.minimum(np.ceil(width / longest_step), MOST_PARTS)
    interval, cut = np.nonzero(np.arange(1, MOST_PARTS) < parts[:, None])
    return low[interval] + (cut + 1) * (width / parts)[interval]
