"""The NumPy check that stands between every backend and the caller.

A backend only offers candidates to a `Referee`, which draws three kinds of conclusion. The program
is to minimise cᵀx with F(x) = F₀ + A x in the cone.

- A point x is feasible if each block of F(x), less a margin, has a Cholesky factor, and each row
  holds. Its cost is then an upper bound.
- A dual Z is first moved into the cone. Then every feasible x has

      0 ≤ ⟨Z, F(x)⟩ = ⟨Z, F₀⟩ + (AᵀZ)ᵀx.

  So cᵀx ≥ −⟨Z, F₀⟩ − ‖c − AᵀZ‖ ‖x‖, which is a lower bound for the points within a radius.
- By the same inequality, no feasible x is shorter than −⟨Z, F₀⟩ / ‖AᵀZ‖. If that exceeds `RADIUS`,
  Z is a certificate of infeasibility.

If no backend finds a point or a certificate, `MarginReferee` poses an easier program to get one.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.sdp.program import Conic, Outcome

MARGIN = 1e-8
"""Backends solve F(x) ⪰ MARGIN · I, and a feasible point must keep half of that margin."""

DIAGONAL_ROUNDING = 1e-15
"""A feasible point must also spare this share of each diagonal entry, which rounding may add."""

ROW_SLACK = 1e-7
"""A point may violate a row by this much. Backends are given half of it."""

RADIUS = 1e8
"""A proof of infeasibility must rule out every point up to this norm. So must a lower bound, until
a feasible point is known."""

RADIUS_FACTOR = 10
"""From then on, a lower bound must hold up to this multiple of the best point's norm."""

LEAST_NORM = 100
"""For that radius, the best point counts as at least this long."""

ROUNDING = 1e-13
"""A margin below ROUNDING · ‖x‖ is lost in floating point."""

MOST_DUAL_RESIDUAL = 1e-5
"""A dual gives a bound only if its residual ‖c − AᵀZ‖ is at most this share of ‖c‖."""

STALLED_GAP_FACTOR = 50
"""Once a backend can go no further, a gap of this many times the tolerance counts as optimal."""


def is_feasible(conic: Conic, x: np.ndarray) -> bool:
    """Whether every block is positive definite with a margin, and every row holds."""
    slack = conic.constant + conic.matrix @ x
    if not (np.isfinite(slack).all() and np.isfinite(x).all()):
        return False
    if (slack[conic.rows] < -ROW_SLACK).any():
        return False
    slack[conic.diagonal] = slack[conic.diagonal] * (1 - DIAGONAL_ROUNDING) - MARGIN / 2
    return all(lapack.dpotrf(block)[1] == 0 for block in conic.blocks(slack))


def into_cone(conic: Conic, dual: np.ndarray) -> np.ndarray:
    """The nearest vector of the cone."""
    dual = dual.copy()
    dual[conic.rows] = np.maximum(dual[conic.rows], 0)
    for block in conic.blocks(dual):
        block[:] = (block + block.T) / 2
        not_definite = lapack.dpotrf(block)[1]
        if not_definite:
            values, vectors = np.linalg.eigh(block)
            block[:] = (vectors * np.maximum(values, 0)) @ vectors.T
    return dual


def is_rough_answer(bound: float, value: float, cutoff: float, rough: float) -> bool:
    """Whether the gap is small beside the value, and beside its distance below the cutoff."""
    return value < cutoff and value - bound <= min(rough * abs(value), cutoff - value)


class _CheckedDual(NamedTuple):
    """What a dual Z in the cone proves. The bound that follows depends on the radius."""

    objective: float  # −⟨Z, F₀⟩
    posed_objective: float  # the same in the program that the backend was given
    residual: float  # ‖c − AᵀZ‖


class Referee:
    """Checks the candidates of any backend, keeps the best, and says when to stop.

    The options are those of `solve`.

    Attributes
    ----------
    conic : Conic
        The program that candidates are checked against.
    posed : Conic
        The program that a backend is asked to solve, which has the margin built in.
    x, value
        The best feasible point so far or ``None``, and its cost.
    infeasible : bool
        Whether a certificate of infeasibility has passed the check.
    start, warm_start
        A warm start for the backend, and one that it hands back. The referee reads neither.
    """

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
        has_cost = bool(conic.cost.any())
        self.conic = conic
        self.posed = conic.shifted(MARGIN, ROW_SLACK / 2)
        self.cutoff = cutoff
        self.any_point = any_point or not has_cost
        self.deadline = deadline
        self.tolerance = tolerance
        self.rough = rough
        self.start = start
        self.warm_start: np.ndarray | None = None
        self.x: np.ndarray | None = None
        self.value = np.inf
        self.infeasible = False
        self._radius = RADIUS
        self._duals: list[_CheckedDual] = []
        if not has_cost:  # Then Z = 0 is an exact dual.
            self._duals.append(_CheckedDual(objective=0.0, posed_objective=0.0, residual=0.0))

    def offer(self, x: np.ndarray | None = None, dual: np.ndarray | None = None) -> bool:
        """Check a point, a dual or both, and return whether the backend should stop."""
        if x is not None:
            self._check_point(self.conic.clip(x))
        if dual is not None and np.isfinite(dual).all():
            self._check_dual(into_cone(self.conic, dual))
        return self.status() is not None or self.deadline.passed

    def _check_point(self, x: np.ndarray) -> None:
        """Keep x if it is feasible and the cheapest so far."""
        value = float(self.conic.cost @ x)
        if value < self.value and is_feasible(self.conic, x):
            self.x = x
            self.value = value
            self.infeasible = False
            self._radius = RADIUS_FACTOR * max(float(np.linalg.norm(x)), LEAST_NORM)

    def _check_dual(self, dual: np.ndarray) -> None:
        """Keep the bound of a dual in the cone, and see whether it proves infeasibility."""
        conic = self.conic
        image = self.posed.adjoint @ dual  # AᵀZ
        checked = _CheckedDual(
            objective=-float(conic.constant @ dual),
            posed_objective=-float(self.posed.constant @ dual),
            residual=float(np.linalg.norm(conic.cost - image)),
        )
        if checked.residual <= MOST_DUAL_RESIDUAL * np.linalg.norm(conic.cost):
            self._duals.append(checked)
        # A point needs a margin of ROUNDING · ‖x‖, which takes ROUNDING · tr Z off ‖AᵀZ‖.
        image_norm = blas.dnrm2(image) - ROUNDING * dual[conic.diagonal].sum()
        if self.x is None and checked.posed_objective > RADIUS * max(image_norm, 0):
            self.infeasible = True

    @property
    def bound(self) -> float:
        """The best dual objective, less the most that its residual could add to it."""
        bounds = (dual.objective - dual.residual * self._radius for dual in self._duals)
        return min(max(bounds, default=-np.inf), self.value)

    @property
    def gap(self) -> float:
        """The relative gap. It leaves out the cost of the margin, which no backend can remove."""
        if self.x is None or not self._duals:
            return np.inf
        bound = max(
            max(dual.objective, dual.posed_objective) - dual.residual * self._radius
            for dual in self._duals
        )
        return (self.value - bound) / max(abs(self.value), 1)

    def status(self, stalled: bool = False) -> Literal["optimal", "infeasible", "stopped"] | None:
        """What has been established, or ``None`` while the question is open.

        ``stalled`` says that the backend can go no further, so that a wider gap will do.
        """
        if self.infeasible:
            return "infeasible"
        allowed_gap = self.tolerance * STALLED_GAP_FACTOR if stalled else self.tolerance
        if self.gap <= allowed_gap:
            return "optimal"
        if self.bound >= self.cutoff or (self.any_point and self.x is not None):
            return "stopped"
        if self.rough and is_rough_answer(self.bound, self.value, self.cutoff, self.rough):
            return "stopped"
        return None

    def outcome(self, detail: str) -> Outcome:
        """The final answer. A backend that only ran out of time does not count as stalled."""
        status = self.status(stalled=not self.deadline.passed)
        return Outcome(
            status="failed" if status is None else status,
            x=self.x,
            value=self.value,
            bound=np.inf if self.infeasible else self.bound,
            detail=detail,
            warm_start=self.warm_start,
        )


class MarginReferee(Referee):
    """Decides the feasibility of its parent's program, through one that always has a solution.

    It poses: maximise t subject to s F₀ + A x ⪰ t I, t ≤ s ≤ 1 and |x| ≤ 1.

    Where t > 0, x / s is feasible for the parent's program. Where the maximum is 0, the dual is a
    certificate of infeasibility. Both go to the parent, which checks them like any other.
    """

    def __init__(self, parent: Referee) -> None:
        conic = _margin_program(parent.posed)
        super().__init__(conic, deadline=parent.deadline, tolerance=1e-12)
        self.posed = conic  # The parent's margin is in it already.
        self.any_point = True
        self.parent = parent

    def offer(self, x: np.ndarray | None = None, dual: np.ndarray | None = None) -> bool:
        parent_point = None
        if x is not None:
            s = x[-2]
            if s > 0:
                parent_point = x[:-2] / s
        parent_dual = None if dual is None else dual[: len(self.parent.conic.constant)]
        should_stop = self.parent.offer(parent_point, parent_dual)
        return should_stop or self.parent.x is not None


def _margin_program(original: Conic) -> Conic:
    """The program of `MarginReferee`, in the variables [x; s; t]."""
    k = len(original.cost)
    identity = np.zeros(len(original.constant))
    identity[original.diagonal] = 1
    identity[original.rows] = 1
    box = sparse.eye_array(k)
    matrix = sparse.block_array(
        [
            [original.matrix, sparse.csr_array(np.column_stack([original.constant, -identity]))],
            [None, sparse.csr_array([[1.0, -1.0], [-1.0, 0.0]])],  # s − t ≥ 0 and 1 − s ≥ 0
            [box, None],  # 1 + x ≥ 0
            [-box, None],  # 1 − x ≥ 0
        ],
        format="csr",
    )
    return Conic(
        cost=np.append(np.zeros(k + 1), -1.0),
        matrix=matrix,
        constant=np.concatenate([np.zeros(len(identity) + 1), np.ones(2 * k + 1)]),
        sizes=original.sizes,
    )
