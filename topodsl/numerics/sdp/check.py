"""The NumPy check that stands between every backend and the caller.

A backend only offers candidates. With F(x) = F₀ + A x, and any Z in the cone, a feasible x has

    0 ≤ ⟨Z, F(x)⟩ = ⟨Z, F₀⟩ + (AᵀZ)ᵀx.

So cᵀx ≥ −⟨Z, F₀⟩ − ‖c − AᵀZ‖ ‖x‖, which is the lower bound, and no feasible x is shorter than
−⟨Z, F₀⟩ / ‖AᵀZ‖, which is the certificate of infeasibility.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.linalg import blas, lapack

from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.sdp.program import Conic, Outcome

MARGIN = 1e-8
"""Backends solve F(x) ⪰ MARGIN · I, and a feasible point must keep half of that margin."""
SLACK = 1e-7
"""A point may violate a row by this much. Backends are given half of it."""
RADIUS = 1e8
"""A proof of infeasibility must rule out every point up to this norm."""
ROUNDING = 1e-13
"""A margin below ROUNDING · ‖x‖ is lost in floating point."""
STALLED = 50
"""Once a backend can go no further, a gap of this many times the tolerance counts as optimal."""


def is_feasible(conic: Conic, x: np.ndarray) -> bool:
    """Whether every block is positive definite with a margin, and every row holds."""
    slack = conic.constant + conic.matrix @ x
    if not (np.isfinite(slack).all() and np.isfinite(x).all()):
        return False
    if (slack[conic.rows] < -SLACK).any():
        return False
    slack[conic.diagonal] = slack[conic.diagonal] * (1 - 1e-15) - MARGIN / 2
    return all(lapack.dpotrf(block)[1] == 0 for block in conic.blocks(slack))


def into_cone(conic: Conic, dual: np.ndarray) -> np.ndarray:
    """The nearest vector of the cone."""
    dual = dual.copy()
    dual[conic.rows] = np.maximum(dual[conic.rows], 0)
    for block in conic.blocks(dual):
        block[:] = (block + block.T) / 2
        if lapack.dpotrf(block)[1]:
            values, vectors = np.linalg.eigh(block)
            block[:] = (vectors * np.maximum(values, 0)) @ vectors.T
    return dual


def is_rough_answer(bound: float, value: float, cutoff: float, rough: float) -> bool:
    """Whether the gap is small beside the value, and beside its distance below the cutoff."""
    return value < cutoff and value - bound <= min(rough * abs(value), cutoff - value)


class Referee:
    """Checks the candidates of any backend, keeps the best, and says when to stop."""

    def __init__(
        self,
        conic: Conic,
        *,
        cutoff: float = np.inf,
        any_point: bool = False,
        deadline: Deadline = NO_DEADLINE,
        tolerance: float = 1e-6,
        rough: float = 0.0,
        start: np.ndarray | None = None,
    ) -> None:
        self.conic = conic
        self.posed = conic.shifted(MARGIN, SLACK / 2)  # what a backend is asked to solve
        self.cutoff = cutoff
        self.any_point = any_point or not conic.cost.any()
        self.deadline = deadline
        self.tolerance = tolerance
        self.rough = rough
        self.start = start  # passed to the backend, and ``waypoint`` back from it, both unread
        self.waypoint: np.ndarray | None = None
        self.x: np.ndarray | None = None
        self.value = np.inf
        self.infeasible = False
        self._radius = RADIUS
        # Of each dual: its objective, that objective in the posed program, and its residual.
        self._duals = [] if conic.cost.any() else [(0.0, 0.0, 0.0)]

    def offer(self, x: np.ndarray | None = None, dual: np.ndarray | None = None) -> bool:
        """Check a point, a dual or both, and return whether the backend should stop."""
        if x is not None:
            x = self.conic.clip(x)
            value = float(self.conic.cost @ x)
            if value < self.value and is_feasible(self.conic, x):
                self.x, self.value, self.infeasible = x, value, False
                self._radius = 10 * max(float(np.linalg.norm(x)), 100)
        if dual is not None and np.isfinite(dual).all():
            self._check_dual(into_cone(self.conic, dual))
        return self.status() is not None or self.deadline.passed

    def _check_dual(self, dual: np.ndarray) -> None:
        conic = self.conic
        image = self.posed.adjoint @ dual
        objective, posed = -float(conic.constant @ dual), -float(self.posed.constant @ dual)
        residual = float(np.linalg.norm(conic.cost - image))
        if residual <= 1e-5 * np.linalg.norm(conic.cost):
            self._duals.append((objective, posed, residual))
        excess = blas.dnrm2(image) - ROUNDING * dual[conic.diagonal].sum()
        if self.x is None and posed > RADIUS * max(excess, 0):
            self.infeasible = True

    @property
    def bound(self) -> float:
        """The best dual objective, less the most that its residual could add to it."""
        bounds = (objective - residual * self._radius for objective, _, residual in self._duals)
        return min(max(bounds, default=-np.inf), self.value)

    @property
    def gap(self) -> float:
        """The relative gap. It leaves out the cost of the margin, which no backend can remove."""
        if self.x is None or not self._duals:
            return np.inf
        bound = max(max(plain, posed) - r * self._radius for plain, posed, r in self._duals)
        return (self.value - bound) / max(abs(self.value), 1)

    def status(self, stalled: bool = False) -> Literal["optimal", "infeasible", "stopped"] | None:
        """What has been established, or ``None`` while the question is open."""
        if self.infeasible:
            return "infeasible"
        if self.gap <= self.tolerance * (STALLED if stalled else 1):
            return "optimal"
        if self.bound >= self.cutoff or (self.any_point and self.x is not None):
            return "stopped"
        if self.rough and is_rough_answer(self.bound, self.value, self.cutoff, self.rough):
            return "stopped"
        return None

    def outcome(self, detail: str) -> Outcome:
        status = self.status(stalled=not self.deadline.passed)
        bound = np.inf if self.infeasible else self.bound
        return Outcome(status or "failed", self.x, self.value, bound, detail, self.waypoint)
