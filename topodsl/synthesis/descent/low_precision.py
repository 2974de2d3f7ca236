"""The objective of a known plant to five digits, in a third of the time.

Single precision loses every digit of a loop whose signals are nearly dependent, as the samples in ξ
are. So the loop is written in coordinates that whiten ξ under the centralized gain. There it is
close to a contraction, nothing cancels, and the norm of a power tells when to stop doubling.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from topodsl.numerics.lyapunov import gramian, squares
from topodsl.numerics.riccati import closed
from topodsl.synthesis.descent.frequency_grid import on_frequency_grid
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point

SMALLEST = 48
"""The shortest ξ for which an evaluation in low precision saves time."""

TAIL = 3e-5
"""The squared norm of the first power that is left out."""

GROWTH, DOUBLINGS = 1e3, 14
"""Double precision takes over if the squared norm of a power of the loop exceeds `GROWTH` times its
number of rows, or if more than `DOUBLINGS` powers are needed."""

DUST = 1e-12
"""Added to every entry, since some processors are slow on the subnormal numbers of a long chain."""


@dataclass(frozen=True, eq=False)
class Whitened:
    """The loop about the gain of ``root``, with ξ = Rz and u = (K₀R + D) z.

    z⁺ = (F + BD) z + w, where w has the covariance Q. ``weights`` act on [z; Dz].
    """

    root: Point
    R: np.ndarray
    F: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, objective: Objective, root: Point) -> Whitened:
        (m, n), variances = root.K.shape, np.diag(root.X)
        R = np.linalg.cholesky(root.X + np.diag(1e-9 * variances + 1e-6))
        frame = np.block([[R, np.zeros((n, m))], [root.K @ R, np.eye(m)]])
        moved = np.hstack([objective.dynamics @ frame, objective.noise])
        F, B, noise = np.hsplit(linalg.solve_triangular(R, moved, lower=True), [n, n + m])
        weights = frame.T @ objective.weights.sum(axis=0) @ frame / root.value
        parts = (np.ascontiguousarray(M + DUST) for M in (F, B, noise @ noise.T, weights))
        return cls(root, np.asfortranarray(R), *parts)


@dataclass(frozen=True, eq=False)
class LowPrecisionObjective(Objective):
    """A `plain` objective that is evaluated in single precision. No certificate rests on it."""

    loop: Whitened = field(kw_only=True)

    def at(
        self,
        K: np.ndarray,
        logs: np.ndarray,
        near: Point | None = None,
        ceiling: float = math.inf,
    ) -> Point | None:
        self.effort.evaluations += 1
        loop, root, n = self.loop, self.loop.root, K.shape[1]
        D = (K - root.K) @ loop.R
        exact = (loop.F + loop.B @ D) * self.discount
        powers = squares(F := exact.astype(np.float32), TAIL)
        if powers and (len(powers) > DOUBLINGS or max(np.vdot(M, M) for M in powers) > GROWTH * n):
            powers = squares(F := exact, TAIL)
        if powers is None:
            return None
        D, B, Q, weights = (M.astype(F.dtype) for M in (D, loop.B, loop.Q, loop.weights))
        stage, X = closed(weights, D), gramian(powers, Q)
        value = float(np.sum(stage * X, dtype=float)) * root.value
        if not 0 <= value <= ceiling:
            return None
        BP = self.discount * B.T @ gramian(powers, stage, transposed=True)
        H = weights[n:, n:] + self.discount * BP @ B
        slope = 2 * (weights[n:, :n] + weights[n:, n:] @ D + BP @ F) @ X
        X = blas.dtrmm(1.0, loop.R, X.T, lower=True)
        X = blas.dtrmm(1.0, loop.R, X, side=1, lower=True, trans_a=True, overwrite_b=True).T
        return replace(
            root,
            K=K,
            value=value,
            costs=root.costs * (value / root.value),
            gradient=(slope @ loop.R.T).ravel() * root.value,
            H=H.astype(float) * root.value,
            X=X,
        )


def in_low_precision(objective: Objective, root: Point) -> Objective:
    """The objective to search on: in low precision if that is quicker, and agrees at ``root``."""
    if not objective.plain or len(objective.xi) < SMALLEST or not root.value:
        return objective
    if grid := on_frequency_grid(objective, root):
        return grid
    try:
        loop = Whitened.of(objective, root)
    except np.linalg.LinAlgError:
        return objective
    low_precision = LowPrecisionObjective(
        **{item.name: getattr(objective, item.name) for item in fields(objective)}, loop=loop
    )
    rough = low_precision.at(root.K, root.logs)
    return low_precision if rough and abs(rough.value / root.value - 1) < 1e-3 else objective
