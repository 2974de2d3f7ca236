"""Fixed modes in floating point: the factor that random closed loops have in common.

Eigenvalues are compared in groups, by the polynomial that has them as roots. Rounding splits a
defective eigenvalue of multiplicity k by ε^(1/k), but moves that polynomial only by ε.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from topodsl.modes.graph import Loop, Wiring

_GAIN_SIZES = np.array([1.0, 0.4, 3.0])[:, None, None]
_SPLIT = 0.06
"""The farthest that rounding is taken to move a defective eigenvalue."""


class NumericPlant:
    """ξ(k+1) = Aξ + Bu. Modes count from the radius 1 − ``tolerance`` − ``margin`` outwards."""

    def __init__(self, A: np.ndarray, B: np.ndarray, tolerance: float, margin: float = 0) -> None:
        self.wiring, self.tolerance = Wiring(A, B), tolerance
        self.hidden: list[complex] = []
        self._radius = 1 - tolerance - margin
        states, inputs = np.split(natural_units(A, B), [len(A)])
        self._A, self._B = A * states / states[:, None], B * inputs / states[:, None]
        self._gain_units = states / inputs[:, None]
        rng, shape = np.random.default_rng(0), (len(_GAIN_SIZES), *B.T.shape)
        self._draws = _GAIN_SIZES * rng.uniform(0.3, 1, shape) * rng.choice([-1, 1], shape)

    def fixed(self, loop: Loop) -> list[complex]:
        """The modes on or outside the circle that no gain of the loop moves."""
        A = self._A[loop.states][:, loop.states]
        if not loop.free.any():
            values = np.linalg.eigvals(A)
        else:
            spectra = np.linalg.eigvals(A + self._B[loop.states] @ self._gains(loop))
            values = _common(spectra, self._radius - _SPLIT, self.tolerance)
        modes = _rejoined(values[abs(values) > self._radius - _SPLIT], self.tolerance)
        return [self._plain(mode) for mode in modes if abs(mode) >= self._radius]

    def same(self, first: complex, second: complex) -> bool:
        return abs(first - second) <= 10 * self.tolerance * abs(first)

    def conditional(self, mode: complex) -> bool:
        return False

    def _gains(self, loop: Loop) -> np.ndarray:
        if loop.basis is None:
            return self._draws[:, :, loop.states] * loop.free
        basis = (loop.basis * self._gain_units)[:, :, loop.states] * loop.free
        peaks = abs(basis).max(axis=(1, 2))
        weights = self._draws.reshape(len(self._draws), -1)[:, : len(basis)]
        return np.tensordot(weights / np.where(peaks > 0, peaks, 1), basis, axes=1)

    def _plain(self, mode: complex) -> complex:
        """A float if it is real, without the digits that are only rounding."""
        real, imag = (float(f"{part:.13g}") for part in (mode.real, mode.imag))
        small = self.tolerance * abs(mode)
        return real if abs(imag) <= small else complex(real if abs(real) > small else 0, imag)


def natural_units(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Units for [ξ; u] that bring the nonzero entries of [A B] near 1, whatever units came in.

    They minimise Σ (a − log a) over the magnitudes a of the rescaled entries. That is convex in
    the logarithms of the units, and an entry that is mere rounding pulls no harder than any other.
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
    return np.exp(units)


def _common(spectra: np.ndarray, radius: float, tolerance: float) -> np.ndarray:
    """The eigenvalues beyond ``radius`` that every row of ``spectra`` has, with multiplicity."""
    first = spectra[0][abs(spectra[0]) > radius]
    gaps = abs(spectra[1:, :, None] - first).min(axis=1).max(axis=0)
    first, others = first[gaps < _SPLIT * abs(first)], list(spectra[1:])
    found: list[complex] = []
    pending = np.ones(len(first), dtype=bool)
    for seed in range(len(first)):
        if not pending[seed]:
            continue
        scale = max(abs(first[seed]), 1)
        for group in _groups(first, seed, pending):
            centre = first[group].mean()
            picks = [np.argsort(abs(other - centre))[: len(group)] for other in others]
            roots = np.array([first[group], *(o[k] for o, k in zip(others, picks, strict=True))])
            if _agree((roots - centre) / scale, tolerance):
                found.extend(first[group])
                pending[group] = False
                others = [np.delete(o, k) for o, k in zip(others, picks, strict=True)]
                break
    return np.array(found)


def _rejoined(values: np.ndarray, tolerance: float) -> list[complex]:
    """The values, with each group that rounding split off one eigenvalue replaced by its mean."""
    values, pending = values.astype(complex), np.ones(len(values), dtype=bool)
    for seed in range(len(values)):
        if pending[seed]:
            for group in _groups(values, seed, pending):
                centre = values[group].mean()
                offsets = (values[group] - centre) / max(abs(centre), 1)
                if _agree(np.array([offsets, 0 * offsets]), tolerance / 10):
                    values[group], pending[group] = centre, False
                    break
    return values.tolist()


def _groups(values: np.ndarray, seed: int, pending: np.ndarray) -> list[np.ndarray]:
    """The seed with its nearest pending neighbours, from all that are in range down to none."""
    distance = np.where(pending, abs(values - values[seed]), np.inf)
    order = np.argsort(distance)
    count = int((distance <= 2 * _SPLIT * max(abs(values[seed]), 1)).sum())
    return [order[:size] for size in range(count, 0, -1)]


def _agree(roots: np.ndarray, tolerance: float) -> bool:
    """Whether the polynomials with each row as roots are the same, judged by their power sums."""
    powers = np.ones_like(roots)
    for order in range(1, roots.shape[1] + 1):
        powers = powers * roots
        sums = powers.sum(axis=1)
        if abs(sums - sums[0]).max() > order * tolerance:
            return False
    return True
