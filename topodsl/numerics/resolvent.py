"""The frequency response (zI − A)⁻¹B at many points, from one Schur form."""

from __future__ import annotations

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
