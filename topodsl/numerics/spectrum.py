"""The poles of a loop A + BK, and how they move with the gain K.

The gradient of a pole z of A + BK follows from its right eigenvector v and its left eigenvector w:

    dz = wᵀ B dK v / (wᵀv).

Only a few poles are asked for, so their eigenvectors are found one pole at a time, by inverse
iteration on the balanced matrix. For a pole with c copies, V and W have c columns each, and the
mean of the copies moves by trace((WᵀV)⁻¹ Wᵀ B dK V) / c.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

REPEATED_POLE_GAP = 1e-9
"""Poles that are closer than this count as one repeated pole."""

SIMPLE_POLE_OFFSET = 1e-13
"""Inverse iteration is shifted this far off a simple pole, so that its matrix is not singular."""

INVERSE_ITERATIONS = 2
"""The steps that find an eigenvector. Few are needed, since the shift is so near the pole."""


class Spectrum:
    """The ``poles`` of a ``closed`` loop A + BK, with both members of each complex pair."""

    def __init__(self, closed: np.ndarray, B: np.ndarray) -> None:
        self._closed = closed
        self._B = B
        self._gradients: dict[complex, np.ndarray] = {}
        self.poles = np.linalg.eigvals(closed).astype(complex)

    def gradient(self, index: int) -> np.ndarray:
        """The complex matrix ∂z/∂K of the pole z at this index."""
        pole = complex(self.poles[index])
        # The two members of a complex pair have conjugate gradients, so only one is computed.
        upper = complex(pole.real, abs(pole.imag))
        if upper not in self._gradients:
            self._gradients[upper] = self._gradient_of(upper)
        gradient = self._gradients[upper]
        return gradient if pole.imag >= 0 else gradient.conj()

    @cached_property
    def _balanced(self) -> tuple[np.ndarray, np.ndarray]:
        """The loop in units that make its rows and columns alike, and those units."""
        balanced, _, _, units, _ = lapack.dgebal(self._closed, scale=1, permute=0)
        return balanced, units

    def _gradient_of(self, pole: complex) -> np.ndarray:
        """∂z/∂K by the formula of the module's docstring, or zero if no eigenvectors are found."""
        balanced, units = self._balanced
        copies = int(np.sum(np.abs(self.poles - pole) < REPEATED_POLE_GAP))
        with np.errstate(all="ignore"):
            left, right = _eigenvectors(balanced, pole, copies)
            overlap = left.T @ right
        if not (np.all(np.isfinite(overlap)) and overlap.any()):
            return np.zeros(self._B.T.shape, dtype=complex)
        inverse = 1 / overlap if copies == 1 else np.linalg.pinv(overlap) / copies
        return (self._B.T / units) @ left @ inverse.T @ (right.T * units)


def _eigenvectors(A: np.ndarray, pole: complex, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """The left and the right eigenvectors of a pole, with a column for each of its ``copies``."""
    offset = SIMPLE_POLE_OFFSET if copies == 1 else REPEATED_POLE_GAP
    shifted = A.astype(complex)
    diagonal = np.einsum("ii->i", shifted)
    diagonal -= pole + (1 + 1j) * offset
    factors, pivots, _ = lapack.zgetrf(shifted, overwrite_a=True)

    # The start is irregular, so that it is unlikely to be orthogonal to an eigenvector.
    start = np.cos(np.outer(np.arange(1, len(A) + 1) ** 2, np.arange(1, copies + 1)))
    left = right = start
    for _ in range(INVERSE_ITERATIONS):
        right = lapack.zgetrs(factors, pivots, right / np.abs(right).max())[0]
        left = lapack.zgetrs(factors, pivots, left / np.abs(left).max(), trans=1)[0]
    return left, right
