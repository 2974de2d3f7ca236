"""Cholesky in single precision: twice as fast, and accurate enough for the early iterations."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from topodsl.numerics.sdp.kernels import compiled


class RoundedCholesky:
    """D H D ≈ L Lᵀ, for the upper triangle of H, with D making the diagonal 1. H is left as it is.

    ``error`` is the most that L⁻¹ D H D L⁻ᵀ moves an entry of a vector of signs, and is not finite
    if there is no factor.
    """

    def __init__(self, H: np.ndarray) -> None:
        self._D, self.error = 1 / np.sqrt(H.diagonal()), np.inf
        self._L = np.empty(H.shape, np.float32).T
        _round(H, self._D, self._L.T)
        if not lapack.spotrf(self._L, lower=True, clean=False, overwrite_a=True)[1]:
            signs = np.where(np.arange(len(H)) ** 2 % 7 < 2, -1.0, 1.0)
            moved = self._forward(blas.dsymv(1.0, H.T, self._backward(signs), lower=True))
            self.error = abs(moved - signs).max()

    @property
    def pivots(self) -> np.ndarray:
        """The diagonal of the factor of H."""
        return self._L.diagonal() / self._D

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._backward(self._forward(b))

    def _forward(self, b: np.ndarray) -> np.ndarray:
        return blas.strsv(self._L, self._D * b, lower=True)

    def _backward(self, b: np.ndarray) -> np.ndarray:
        return self._D * blas.strsv(self._L, b, lower=True, trans=1)


@compiled
def _round(H: np.ndarray, D: np.ndarray, out: np.ndarray) -> None:
    """The upper triangle of D H D, without tiny entries, whose subnormal products are slow."""
    for i in range(len(H)):
        row, factors, rounded, own = H[i, i:], D[i:], out[i, i:], D[i]
        for j in range(len(row)):
            entry = row[j] * own * factors[j]
            rounded[j] = 0.0 if abs(entry) < 1e-12 else entry
