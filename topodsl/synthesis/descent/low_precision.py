"""The objective of a known plant to five digits, in a third of the time.

Single precision loses every digit of a closed loop whose signals are nearly dependent, as the
samples in ξ are. So the loop is written in coordinates z that whiten ξ under the centralized gain
K₀. With ξ = Rz and D = (K − K₀)R, it is

    z⁺ = (F + BD) z + w.

There it is close to a contraction, nothing cancels, and the norm of a power tells when to stop
doubling. The value and its gradient take two Lyapunov equations, as they do in double precision.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from topodsl.numerics.lyapunov import MOST_SQUARES, gramian, squares
from topodsl.numerics.riccati import closed_loop_weights
from topodsl.synthesis.descent.frequency_grid import on_frequency_grid
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.scaled_plant import ScaledPlant

FEWEST_STATES = 48
"""The shortest ξ for which an evaluation in low precision saves time."""

NEGLIGIBLE_POWER = 3e-5
"""The squared norm of the first power of the closed loop that is left out."""

MOST_GROWTH = 1e3
"""Double precision takes over if the squared norm of a power exceeds this times its rows."""

MOST_DOUBLINGS = 14
"""Double precision also takes over if more powers than this are needed."""

SPARE_SQUARES = 3
"""The exact objective sums further, so a loop must settle here with so many squares to spare."""

SUBNORMAL_GUARD = 1e-12
"""Added to every entry, since some processors are slow on the subnormal numbers of a long chain."""

AGREEMENT = 1e-3
"""Low precision is used only if its value at K₀ is within this share of the exact one."""


@dataclass(frozen=True, eq=False)
class LowPrecision:
    """The `Approximation` that works in single precision, on the whitened closed loop."""

    root: Point
    """The point of K₀."""
    R: np.ndarray
    F: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    """The covariance of w."""
    weights: np.ndarray
    """The cost as a quadratic form on [z; Dz], divided by the value at K₀."""

    @classmethod
    def of(cls, plant: ScaledPlant, root: Point) -> LowPrecision:
        m, n = root.K.shape
        R = np.linalg.cholesky(root.X + np.diag(1e-9 * np.diag(root.X) + 1e-6))
        to_signals = np.block([[R, np.zeros((n, m))], [root.K @ R, np.eye(m)]])  # From [z; Dz].
        to_next_state = np.hstack([plant.stability.dynamics @ to_signals, plant.noise])
        F, B, noise = np.hsplit(linalg.solve_triangular(R, to_next_state, lower=True), [n, n + m])
        weights = to_signals.T @ plant.stability.total_weight @ to_signals / root.value
        return cls(
            root=root,
            R=np.asfortranarray(R),
            F=np.ascontiguousarray(F + SUBNORMAL_GUARD),
            B=np.ascontiguousarray(B + SUBNORMAL_GUARD),
            Q=np.ascontiguousarray(noise @ noise.T + SUBNORMAL_GUARD),
            weights=np.ascontiguousarray(weights + SUBNORMAL_GUARD),
        )

    def at(
        self,
        objective: Objective,
        K: np.ndarray,
        logs: np.ndarray,
        near: Point | None,
        ceiling: float,
    ) -> Point | None:
        objective.conditions.effort.evaluations += 1
        discount = objective.conditions.discount
        root = self.root
        n = K.shape[1]

        D = (K - root.K) @ self.R
        in_double = (self.F + self.B @ D) * discount
        F = in_double.astype(np.float32)
        powers = squares(F, NEGLIGIBLE_POWER)
        if powers and _needs_double_precision(powers, n):
            F = in_double
            powers = squares(F, NEGLIGIBLE_POWER)
        if powers is None or len(powers) > MOST_SQUARES - SPARE_SQUARES:
            return None
        D = D.astype(F.dtype)
        B = self.B.astype(F.dtype)
        weights = self.weights.astype(F.dtype)

        stage_cost = closed_loop_weights(weights, D)
        X = gramian(powers, self.Q.astype(F.dtype))
        value = float(np.sum(stage_cost * X, dtype=float)) * root.value
        if not 0 <= value <= ceiling:
            return None

        BP = discount * B.T @ gramian(powers, stage_cost, transposed=True)
        H = weights[n:, n:] + discount * BP @ B
        slope = 2 * (weights[n:, :n] + weights[n:, n:] @ D + BP @ F) @ X
        # Two triangular products turn the covariance of z into that of ξ, which is RXRᵀ.
        X = blas.dtrmm(1.0, self.R, X.T, lower=True)
        X = blas.dtrmm(1.0, self.R, X, side=1, lower=True, trans_a=True, overwrite_b=True).T
        return replace(
            root,
            K=K,
            value=value,
            costs=root.costs * (value / root.value),
            gradient=(slope @ self.R.T).ravel() * root.value,
            H=H.astype(float) * root.value,
            X=X,
        )


def in_low_precision(objective: Objective, root: Point) -> Objective:
    """The objective to search on: approximated if that is quicker, and agrees at ``root``.

    The frequency grid is tried first, and then single precision.
    """
    if not objective.is_nominal_h2 or objective.layout.size < FEWEST_STATES or not root.value:
        return objective
    on_grid = on_frequency_grid(objective, root)
    if on_grid is not None:
        return on_grid
    try:
        approximation = LowPrecision.of(objective.plant, root)
    except np.linalg.LinAlgError:
        return objective
    approximated = replace(objective, approximation=approximation)
    rough = approximated.at(root.K, root.logs)
    if rough is not None and abs(rough.value / root.value - 1) < AGREEMENT:
        return approximated
    return objective


def _needs_double_precision(powers: list[np.ndarray], n: int) -> bool:
    if len(powers) > MOST_DOUBLINGS:
        return True
    return max(np.vdot(power, power) for power in powers) > MOST_GROWTH * n
