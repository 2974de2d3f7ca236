"""Fixed modes in floating point: the eigenvalues that closed loops with random gains share.

The signals are rescaled first, so that their units do not matter. Eigenvalues are compared in
groups, by the polynomial that has them as roots. Rounding splits a defective eigenvalue of
multiplicity k by ε^(1/k), but moves that polynomial only by ε.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from topodsl.analysis.fixed_modes.graph import Component, Wiring

_GAIN_SIZES = np.array([1.0, 2.0, 0.5, 4.0, 1.0, 8.0, 2.0, 4.0])[:, None, None]
"""The size of each random gain. The sizes differ so that the moving eigenvalues differ."""
_QUORUM = 3
"""How many draws must agree. In the others a moving eigenvalue may lie close, and blur the mode."""
_SPLIT = 0.06
"""The farthest that rounding is taken to move a defective eigenvalue."""


class NumericPlant:
    """ξ(k+1) = Aξ + Bu. Modes count from the radius 1 − ``tolerance`` − ``margin`` outwards."""

    def __init__(
        self,
        A: np.ndarray,
        B: np.ndarray,
        tolerance: float,
        margin: float = 0,
        unseen: Sequence[complex] = (),
    ) -> None:
        self.wiring, self.tolerance = Wiring(A, B), tolerance
        self.unseen = list(unseen)
        self._radius = 1 - tolerance - margin
        states, inputs = np.split(natural_units(A, B), [len(A)])
        self._A = _rescaled(A, states - states[:, None])
        self._B = _rescaled(B, inputs - states[:, None])
        self._gain_units = states - inputs[:, None]
        rng, shape = np.random.default_rng(0), (len(_GAIN_SIZES), *B.T.shape)
        self._draws = _GAIN_SIZES * rng.uniform(0.3, 1, shape) * rng.choice([-1, 1], shape)

    def fixed(self, component: Component) -> list[complex]:
        """The modes on or outside the circle that no gain of the component moves."""
        A = self._A[component.states][:, component.states]
        if component.free.any():
            values = self._unmoved(A + self._B[component.states] @ self._gains(component))
        else:
            values = np.linalg.eigvals(A)
        return unstable_modes(values, self.tolerance, self._radius)

    def same(self, first: complex, second: complex) -> bool:
        return abs(first - second) <= 10 * self.tolerance * abs(first)

    def conditional(self, mode: complex) -> bool:
        return False

    def _unmoved(self, closed_loops: np.ndarray) -> np.ndarray:
        """The eigenvalues that the matrices share. Two draws settle most loops that have none."""
        spectra, failed_tests = list[np.ndarray](), list[np.ndarray]()
        for matrix in closed_loops:
            spectra.append(np.linalg.eigvals(matrix))
            blur = np.minimum(1e3 * self.tolerance * _sensitivity(spectra[-1]), _SPLIT)
            failed_tests.append(blur * np.maximum(abs(spectra[-1]), 1))
            if len(spectra) == 1:
                alive = abs(spectra[0]) > self._radius - _SPLIT
            else:
                gaps = abs(spectra[0][:, None] - spectra[-1])
                alive &= (gaps <= failed_tests[0][:, None] + failed_tests[-1]).any(axis=1)
            if not alive.any():
                return np.zeros(0)
        suspects = spectra[0][alive]
        reach = 2 * _SPLIT * np.maximum(abs(suspects), 1)
        near = [each[(abs(each[:, None] - suspects) <= reach).any(axis=1)] for each in spectra]
        tries = (_common(near[k], near[:k] + near[k + 1 :], self.tolerance) for k in range(4))
        return max(tries, key=len)

    def _gains(self, component: Component) -> np.ndarray:
        if component.basis is None:
            return self._draws[:, :, component.states] * component.free
        basis = (
            _rescaled(component.basis, self._gain_units)[:, :, component.states] * component.free
        )
        peaks = abs(basis).max(axis=(1, 2))
        weights = self._draws.reshape(len(self._draws), -1)[:, : len(basis)]
        return np.tensordot(weights / np.where(peaks > 0, peaks, 1), basis, axes=1)


def unstable_modes(values: np.ndarray, tolerance: float, radius: float) -> list[complex]:
    """The eigenvalues from ``radius`` outwards, largest first, cleaned of rounding."""
    values = values[abs(values) > radius - _SPLIT]
    if not len(values):
        return []
    modes = _rejoined(values, min(tolerance / 10, 1e-9))
    counted = abs(modes) >= radius - np.minimum(1e-11 * _sensitivity(modes), 1e-5)
    found = [_plain(mode, tolerance) for mode in modes[counted].tolist()]
    return sorted(found, key=lambda mode: (-round(abs(mode), 9), -mode.real, -mode.imag))


def _plain(mode: complex, tolerance: float) -> complex:
    """A float if it is real, without the digits that are only rounding."""
    real, imag = (float(f"{part:.12g}") for part in (mode.real, mode.imag))
    small = tolerance * abs(mode)
    return real if abs(imag) <= small else complex(real if abs(real) > small else 0, imag)


def natural_units(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Logarithms of units for [ξ; u] that bring the nonzero entries of [A B] near 1.

    They minimise Σ (a − log a) over the magnitudes a of the rescaled entries. That is convex in
    the logarithms and blind to the units that came in, and an entry that is mere rounding pulls no
    harder than any other.
    """
    entries = np.hstack([A - np.diag(np.diag(A)), B])
    size = entries.shape[1]
    rows, columns = np.nonzero(entries)
    logs = np.log(abs(entries[rows, columns]))

    def step(weights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        edges = np.zeros((size, size))
        edges[rows, columns] = weights
        edges += edges.T
        degrees = edges.sum(axis=0)
        laplacian = np.diag(degrees * (1 + 1e-11) + (degrees == 0)) - edges
        pull = np.bincount(rows, slopes, size) - np.bincount(columns, slopes, size)
        return linalg.lu_solve(linalg.lu_factor(laplacian), pull)

    units = step(np.ones(len(logs)), logs)
    for _ in range(200):
        scaled = np.exp(np.minimum(logs + units[columns] - units[rows], 200))
        move = step(scaled + 0.05 + 1e-9 * scaled.max(initial=0), scaled - 1)
        largest = abs(move[columns] - move[rows]).max(initial=0)
        units += move / max(largest, 1)
        if largest < 0.05:
            break
    return units


def _rescaled(matrix: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """matrix · exp(logs), where the factor alone may overflow."""
    powers = np.floor(logs / np.log(2))
    return np.ldexp(matrix * np.exp(logs - powers * np.log(2)), powers.astype(int))


def _sensitivity(values: np.ndarray) -> np.ndarray:
    """Roughly how much each root of a polynomial amplifies errors, judged by the nearby roots."""
    gaps = abs(values[:, None] - values)
    gaps[gaps == 0] = 1
    return 1 / np.maximum(np.minimum(4 * gaps, 1).prod(axis=1), 1e-100)


def _common(first: np.ndarray, others: list[np.ndarray], tolerance: float) -> np.ndarray:
    """The values of ``first`` that enough of the ``others`` have too, with multiplicity."""
    rest = np.full((len(others), max(map(len, [first, *others]))), np.inf, dtype=complex)
    for row, other in zip(rest, others, strict=True):
        row[: len(other)] = other
    pending = np.ones(len(first), dtype=bool)
    for seed in range(len(first)):
        for group in _groups(first, seed, pending):
            centre = first[group].mean()
            scale = max(abs(centre), 1)
            picks = np.argsort(abs(rest - centre), axis=1)[:, : len(group)]
            offsets = np.take_along_axis(rest, picks, axis=1) - centre
            rows = np.flatnonzero(abs(offsets[:, -1]) < scale)
            rows = rows[_agree((first[group] - centre) / scale, offsets[rows] / scale, tolerance)]
            if len(rows) + 1 >= _QUORUM:
                pending[group], rest[rows[:, None], picks[rows]] = False, np.inf
                break
    return first[~pending]


def _rejoined(values: np.ndarray, tolerance: float) -> np.ndarray:
    """The values, with each group that rounding split off one eigenvalue replaced by its mean."""
    values, pending = values.astype(complex), np.ones(len(values), dtype=bool)
    for seed in range(len(values)):
        for group in _groups(values, seed, pending):
            centre = values[group].mean()
            offsets = (values[group] - centre) / max(abs(centre), 1)
            if _agree(offsets, np.zeros((1, len(group))), tolerance)[0]:
                values[group], pending[group] = centre, False
                break
    return values


def _groups(values: np.ndarray, seed: int, pending: np.ndarray) -> list[np.ndarray]:
    """Groups of a value with its nearest ``pending`` neighbours, the largest group first."""
    if not pending[seed]:
        return []
    distance = np.where(pending, abs(values - values[seed]), np.inf)
    order = np.argsort(distance)
    count = int((distance <= 2 * _SPLIT * max(abs(values[seed]), 1)).sum())
    return [order[:size] for size in range(count, 0, -1)]


def _agree(roots: np.ndarray, others: np.ndarray, tolerance: float) -> np.ndarray:
    """Which rows of ``others`` are the roots of the same polynomial, judged by power sums."""
    orders = np.arange(1, len(roots) + 1)
    sums = (np.vstack([roots, others])[:, :, None] ** orders).sum(axis=1)
    return (abs(sums[1:] - sums[0]) <= orders * tolerance).all(axis=1)
