"""The inverse Hessian of L-BFGS, in the compact form that takes many vectors at once.

Let the rows of S be the remembered moves, and those of Y the changes of the gradient over them.
Let R be the upper triangle of SYᵀ, D its diagonal, and W₀ the preconditioner. The product with a
vector q is then

    α = R⁻¹Sq,    r = W₀(q − Yᵀα),    Wq = r + SᵀR⁻ᵀ(Dα − Yr).

In K, W₀ is the inverse of twice the metric. In the logarithms of the multipliers it is diagonal. It
is scaled to the curvature that the latest moves have met.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Solve

LARGEST_SCALE = 1000
"""The preconditioner is scaled up by at most this factor."""


class Secant(NamedTuple):
    """One remembered step."""

    move: np.ndarray
    gradient_change: np.ndarray


class InverseHessian:
    """W at a ``point``. Its scale is the geometric mean over the last ``scaling_steps`` secants."""

    def __init__(
        self, point: Point, solve: Solve, history: Sequence[Secant], scaling_steps: int
    ) -> None:
        self._point = point
        self._solve = solve
        self._S = np.array([secant.move for secant in history])
        self._Y = np.array([secant.gradient_change for secant in history])
        if not history:
            return
        self._R = self._S @ self._Y.T
        latest = self._Y[-scaling_steps:]
        curvatures = self._R.diagonal()[-scaling_steps:]
        squared_changes = np.vecdot(latest, self._preconditioned(latest))
        scales = curvatures / np.maximum(squared_changes, curvatures / LARGEST_SCALE)
        self._scale = scales.prod() ** (1 / len(scales))

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """W times each row of ``vectors``."""
        S = self._S
        Y = self._Y
        if not len(S):
            return self._preconditioned(vectors)
        R = self._R  # LAPACK reads its upper triangle alone.
        alpha, _ = lapack.dtrtrs(R, S @ vectors.T)
        r = self._scale * self._preconditioned(vectors - alpha.T @ Y)
        beta, _ = lapack.dtrtrs(R, R.diagonal()[:, None] * alpha - Y @ r.T, trans=1)
        return r + beta.T @ S

    def _preconditioned(self, vectors: np.ndarray) -> np.ndarray:
        point = self._point
        size = point.K.size
        gains = vectors[:, :size].reshape(len(vectors), *point.K.shape)
        in_K = self._solve(gains).reshape(len(vectors), size) / 2
        in_logs = vectors[:, size:] / (point.curvature + 1e-300)
        return np.concatenate([in_K, in_logs], axis=1)
