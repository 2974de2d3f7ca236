"""The certified cost at one operating point, as a smooth function of K and the multipliers.

Everything here is in scaled signals, and the multipliers enter by their logarithms. One evaluation
takes these steps:

1. For each contraction, find the least X that it accepts. With K and the multipliers fixed, that X
   solves a Riccati equation, or a Lyapunov equation if the plant is known. If the contraction has a
   priced H∞ norm, the level of that norm is chosen at the same time.
2. Add what rests on that X. A cost is ⟨CᵀC, X⟩, and the barrier and the caps are in `penalties`.
3. For each contraction, get the gradient from one adjoint Lyapunov equation.
4. Add the value of the inner SDP, which holds the constraints that have no closed form.
5. Add the loop costs, which are the costs that no LMI holds.
6. Add the penalty on the measures, or on those parts of them that a descent is `following`.

A line search rejects any value above a ceiling, so the evaluation stops once the sum is above it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop, Followed, Measure
from topodsl.lmi.loop_costs import loop_cost_of
from topodsl.lmi.recognise.reading import Reading
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.numerics.lyapunov import gramian
from topodsl.numerics.riccati import Covariance, closed_loop_weights, worst_covariance
from topodsl.plant.plant_set import multiplier_blocks, multiplier_prices
from topodsl.synthesis.descent.effort import Effort
from topodsl.synthesis.descent.goals import Goals
from topodsl.synthesis.descent.incumbents import Incumbents
from topodsl.synthesis.descent.inner_sdp import InnerSdp, InnerSetting, InnerSolution
from topodsl.synthesis.descent.penalties import (
    Penalties,
    barrier_at,
    measured_by,
    measured_near_limits,
)
from topodsl.synthesis.descent.point import Plane, Point
from topodsl.synthesis.descent.scaled_plant import ScaledContraction, ScaledPlant

SDP_EVALUATIONS = 2
"""One solve of the inner SDP counts as at least this many evaluations."""

SDP_WORK_PER_EVALUATION = 40_000_000
"""It counts as one more for each so many operations that one of its iterations takes."""

LOOP_COST_EVALUATIONS = 2
"""A loop cost counts as so many more evaluations. That of lost messages takes several times as long
as the rest, and a higher count would leave the search too few for its links."""

CHEAP_SDP_WORK = 1_000_000_000
"""A whole search is affordable if an iteration of that SDP takes at most this many operations."""

ROUGH_BARRIER = 1e-2
"""The inner SDP's barrier as a share of the cost, until the objective has a barrier of its own."""

LEVEL_ITERATIONS = 25
"""The most Riccati equations that are solved to choose the level of one H∞ norm."""

LEVEL_TOLERANCE = 0.01
"""A level is good enough once its price and the barrier's slope agree to this share."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """What all the operating points of an objective share, and what a descent may vary."""

    effort: Effort
    penalties: Penalties = field(default_factory=Penalties)
    floor: float = 1e-10
    """It is added to the weights and to the disturbance on every signal, so that no mode reaches
    the unit circle unseen."""
    discount: float = 1.0
    """It multiplies every closed loop. A small enough discount makes any gain feasible."""
    input_noise: np.ndarray | None = None
    """The variance of a white noise on each command, which only steers: no certificate has it."""
    incumbents: Incumbents | None = None
    """Where the gains that meet the measures are kept, if a run wants them."""
    finds_quick_measures: bool = False
    """Whether an evaluation notes which parts of the measures are near their limits."""


class RiccatiEquation(NamedTuple):
    """The arguments of `worst_covariance`, which gives the equation."""

    F: np.ndarray
    W: np.ndarray
    Q: np.ndarray
    V: np.ndarray
    N: np.ndarray


class _Level(NamedTuple):
    """The level of an H∞ norm, and the least X at that level."""

    covariance: Covariance
    level: float
    ratio: float
    """The price of the level over the barrier's slope in it. It is 1 at the best level."""


class _Solved(NamedTuple):
    """A contraction at one gain, with all that its gradient needs."""

    contraction: ScaledContraction
    logs: np.ndarray
    covariance: Covariance
    level: float
    weights: np.ndarray
    """The slope of the value in X, as a quadratic form on [ξ; u]."""


class _Derivatives(NamedTuple):
    """What one contraction adds to the gradient and to the Hessian."""

    slope_in_K: np.ndarray
    H: np.ndarray
    slope_in_logs: np.ndarray
    curvature_in_logs: np.ndarray


@dataclass(slots=True)
class _Total:
    """The running sum of one evaluation, which must stay at or below the ``ceiling``."""

    ceiling: float
    costs: list[float]
    slopes: list[np.ndarray]
    """The gradient in K of each term."""
    Hs: list[np.ndarray]
    """The H of each contraction."""
    value: float = 0.0
    meets_constraints: bool = True
    inner: InnerSolution | None = None
    planes: tuple[Plane, ...] = ()
    quick_measures: tuple[Measure | None, ...] | None = None

    def add(self, term: float, holds: bool) -> None:
        """Add the ``term`` of a constraint, and note whether that constraint ``holds``."""
        self.value = self.value + term
        self.meets_constraints = self.meets_constraints and holds


class _DiscountedLoop(ClosedLoop):
    """A closed loop whose plant's A and B are multiplied by a ``discount``."""

    def __init__(self, loop: ClosedLoop, discount: float) -> None:
        super().__init__(loop.region, loop.K, loop.delta)
        self._B = discount * loop.B
        self.A = discount * loop.A

    @property
    def B(self) -> np.ndarray:
        return self._B


@dataclass(frozen=True, eq=False)
class OperatingPointObjective:
    """The control cost of one operating point, plus its barriers and penalties."""

    goals: Goals
    plant: ScaledPlant
    inner_sdp: InnerSdp | None
    """It holds the general constraints, if there are any."""
    measures: tuple[Reading, ...]
    """The constraints that are held by their measures."""
    delta: np.ndarray
    """The links, for a constraint that depends on them."""
    inner_reference: InnerSolution | None = None
    """The inner SDP's solution where the barrier was set, from which its barrier is counted."""
    quick_measures: tuple[Measure | None, ...] | None = None
    """If given, they stand in for the measures, as `Point.quick_measures` of a gain nearby."""

    @classmethod
    def of(
        cls, goals: Goals, main: OperatingPointObjective | None = None
    ) -> OperatingPointObjective:
        """The objective of the main operating point, or of a scenario beside that ``main`` one."""
        task = goals.task
        return cls(
            goals=goals,
            plant=ScaledPlant.of(goals, main.plant if main else None),
            inner_sdp=InnerSdp(task, goals.general) if goals.general else None,
            measures=tuple(goals.held_by_measure),
            delta=main.delta if main else task.choices.candidates,
        )

    @property
    def loop_costs(self) -> list[Reading]:
        return self.goals.task.loop_costs

    @property
    def is_h2_only(self) -> bool:
        """Whether the value is a sum of H2 bounds, and besides those only of loop costs."""
        stability, *others = self.plant.contractions
        if others or stability.caps or self.inner_sdp or self.measures:
            return False
        return len(stability.weights) > 0

    @property
    def is_cheap(self) -> bool:
        """Whether thousands of evaluations are affordable."""
        return self.inner_sdp is None or self.inner_sdp.work <= CHEAP_SDP_WORK

    @cached_property
    def free_entries(self) -> np.ndarray | None:
        """`Goals.free_entries` on the links δ."""
        return self.goals.free_entries(self.delta)

    def closed_loop(self, K: np.ndarray) -> ClosedLoop:
        """The closed loop in the plant's units, under the scaled gain K."""
        return ClosedLoop(self.plant.plant_set, self.plant.unscaled(K), self.delta)

    def with_contractions_only(self) -> OperatingPointObjective:
        """The objective without its caps, its general constraints and its measures."""
        plant = self.plant
        if any(contraction.caps for contraction in plant.contractions):
            contractions = [replace(contraction, caps=()) for contraction in plant.contractions]
            plant = replace(plant, contractions=tuple(contractions))
        return replace(self, plant=plant, inner_sdp=None, measures=())

    def at(
        self,
        K: np.ndarray,
        logs: np.ndarray,
        conditions: Conditions,
        near: Point | None,
        ceiling: float,
        crossed: list[Plane] | None = None,
    ) -> Point | None:
        """Take the steps of the module's docstring. The arguments are those of `Objective.at`."""
        conditions.effort.evaluations += 1
        free = self.free_entries
        if free is not None:
            K = K * free
        total = _Total(ceiling=ceiling, costs=[], slopes=[], Hs=[])

        solutions = self._add_contractions(total, K, logs, conditions, near)
        if solutions is None:
            return None
        derivatives = [self._derivatives(K, solved, conditions) for solved in solutions]
        for term in derivatives:
            total.slopes.append(term.slope_in_K)
            total.Hs.append(term.H)

        if self.goals.general and not self._add_inner_sdp(total, K, solutions[0], conditions, near):
            return None
        if self.loop_costs or self.measures:
            loop = self.closed_loop(K)
            if not self._add_loop_costs(total, K, loop, solutions[0], conditions):
                return None
            if self.measures and not self._add_measures(total, loop, conditions):
                if crossed is not None:
                    crossed += total.planes
                return None

        slope = reduce(np.add, total.slopes)
        if free is not None:
            slope = slope * free
        slopes_in_logs = [term.slope_in_logs for term in derivatives]
        H, X = one_kronecker_product(total.Hs, [solved.covariance.inflated for solved in solutions])
        return Point(
            K=K,
            logs=logs,
            value=total.value,
            costs=np.array(total.costs),
            gradient=np.concatenate([slope.ravel(), *slopes_in_logs]),
            H=H,
            X=X,
            curvature=np.concatenate([term.curvature_in_logs for term in derivatives]),
            worst_perturbations=tuple([solved.covariance.perturbation for solved in solutions]),
            variances=np.array([solved.covariance.X.diagonal() for solved in solutions]),
            levels=tuple([solved.level for solved in solutions]),
            meets_constraints=total.meets_constraints,
            inner=total.inner,
            planes=total.planes,
            quick_measures=total.quick_measures,
        )

    def equation(
        self,
        contraction: ScaledContraction,
        K: np.ndarray,
        logs: np.ndarray,
        level: float,
        margin: np.ndarray,
        conditions: Conditions,
    ) -> RiccatiEquation:
        """The equation of a contraction's least X, with a diagonal ``margin`` to spare."""
        plant = self.plant
        n = len(plant.state_scale)
        dynamics = contraction.dynamics
        outputs = contraction.outputs
        F = conditions.discount * (dynamics[:, :n] + dynamics[:, n:] @ K)
        W = conditions.discount * (outputs[:, :n] + outputs[:, n:] @ K)
        Q = contraction.noise.copy()
        V = np.zeros((n, len(W)))
        N = level * np.eye(len(W))
        if len(logs):
            rows = len(plant.plant_set.whitener)
            spread, V[:, :rows], N[:rows, :rows] = multiplier_blocks(
                plant.plant_set, np.exp(logs), plant.E
            )
            Q += spread
        if conditions.input_noise is not None and contraction is plant.stability:
            B = dynamics[:, n:]
            Q += B * conditions.input_noise @ B.T
        Q.flat[:: n + 1] += margin
        return RiccatiEquation(F=F, W=W, Q=Q, V=V, N=N)

    def solve_inner_sdp(
        self,
        K: np.ndarray,
        conditions: Conditions,
        near: Point | None,
        barrier: float,
        ceiling: float = math.inf,
    ) -> InnerSolution | None:
        """Solve the inner SDP at K. With a ``barrier`` of zero, the solution is a rough one."""
        sdp = self.inner_sdp
        assert sdp is not None
        effort = conditions.effort
        work = min(sdp.work, CHEAP_SDP_WORK)
        effort.evaluations += SDP_EVALUATIONS + work // SDP_WORK_PER_EVALUATION

        cost_scale = conditions.penalties.cost_scale
        if not cost_scale:
            cost_scale = sdp.typical_cost if sdp.typical_cost else self.plant.typical_weight
        setting = InnerSetting(
            delta=self.delta,
            barrier=barrier if barrier else ROUGH_BARRIER * cost_scale,
            cost_scale=cost_scale,
            reference=self.inner_reference,
            # A small SDP always finishes, so that the gain in hand can still be certified.
            deadline=NO_DEADLINE if self.is_cheap else effort.deadline,
        )
        return sdp.at(self.plant.unscaled(K), setting, near.inner if near else None, ceiling)

    def _add_contractions(
        self,
        total: _Total,
        K: np.ndarray,
        logs: np.ndarray,
        conditions: Conditions,
        near: Point | None,
    ) -> list[_Solved] | None:
        """Solve each contraction and add its terms, unless one fails or the sum is too high."""
        solutions = []
        for index in range(len(self.plant.contractions)):
            solved = self._add_contraction(total, index, K, logs[index], conditions, near)
            if solved is None or not 0 <= total.value <= total.ceiling:
                return None
            solutions.append(solved)
        for solved in solutions:
            if solved.contraction.level_price:
                total.costs.append(solved.contraction.level_price * solved.level)
        return solutions

    def _add_contraction(
        self,
        total: _Total,
        index: int,
        K: np.ndarray,
        logs: np.ndarray,
        conditions: Conditions,
        near: Point | None,
    ) -> _Solved | None:
        """Find one contraction's least X, and add its costs, its barrier and its caps."""
        plant = self.plant
        penalties = conditions.penalties
        contraction = plant.contractions[index]
        guess = None if near is None else near.worst_perturbations[index]

        weights = contraction.total_weight.copy()
        stage_cost = None
        if len(contraction.weights):
            weights.flat[:: len(weights) + 1] += conditions.floor * plant.typical_weight
            stage_cost = closed_loop_weights(weights, K)

        if contraction.level_price:
            # This weight fades more slowly than the barrier does.
            barrier_weight = penalties.barrier**0.75 * penalties.cost_scale**0.25
            start = near.levels[index] if near else 0.0
            best = self._best_level(contraction, K, logs, conditions, barrier_weight, start, guess)
            if best is None:
                return None
            covariance, level, ratio = best
            correction = min(ratio, 2.0)
        else:
            barrier_weight = penalties.barrier
            level = 1.0
            correction = 1.0
            margin = conditions.floor * plant.noise_floor
            equation = self.equation(contraction, K, logs, level, margin, conditions)
            limit = None if stage_cost is None else (stage_cost, total.ceiling - total.value)
            least = worst_covariance(*equation, guess=guess, limit=limit)
            if least is None:
                return None
            covariance = least

        X = covariance.X
        if stage_cost is not None:
            for form in contraction.weights:
                total.costs.append(np.vdot(form, _joint_covariance(K, X)))
            total.value += float(np.vdot(stage_cost, X))
        if contraction.level_price or stage_cost is None:
            barrier = barrier_at(self._norm_outputs(contraction, conditions), K, X, level)
            total.value += barrier_weight * barrier.height + contraction.level_price * level
            weights += correction * barrier_weight * barrier.form
        for cap in contraction.caps:
            penalty, holds = penalties.on_cap(cap, K, X, weights)
            total.add(penalty, holds)
        return _Solved(
            contraction=contraction, logs=logs, covariance=covariance, level=level, weights=weights
        )

    def _norm_outputs(self, contraction: ScaledContraction, conditions: Conditions) -> np.ndarray:
        """The discounted outputs of a contraction's H∞ norm. It has no rows if there is no norm."""
        return conditions.discount * contraction.outputs[len(self.plant.plant_set.whitener) :]

    def _best_level(
        self,
        contraction: ScaledContraction,
        K: np.ndarray,
        logs: np.ndarray,
        conditions: Conditions,
        barrier_weight: float,
        level: float,
        guess: np.ndarray | None,
    ) -> _Level | None:
        """The level t that minimises price·t + ``barrier_weight``·entropy, starting from ``level``.

        Just above the squared norm t₀, X falls like −√(t − t₀). So the square of the price over the
        barrier's slope is nearly linear in t, and the secant method brings it to 1. What is left of
        that ratio corrects the gradient. The result is ``None`` if no level is feasible.
        """
        price = contraction.level_price
        whitener_rows = len(self.plant.plant_set.whitener)
        margin = conditions.floor * self.plant.noise_floor
        if not level:
            level = float(np.sum(contraction.outputs[whitener_rows:] ** 2))
        low = 0.0
        high = math.inf
        rise = 0.01
        latest: _Level | None = None
        for _ in range(LEVEL_ITERATIONS):
            equation = self.equation(contraction, K, logs, level, margin, conditions)
            covariance = worst_covariance(*equation, guess=guess)
            if covariance is None:
                if rise > 1e8:
                    break
                low = level
                rise = 4 * rise
                level = level * (1 + rise) if math.isinf(high) else (low + high) / 2
                continue
            if latest is not None:
                conditions.effort.evaluations += 1
            if not barrier_weight:
                return _Level(covariance=covariance, level=level, ratio=1.0)

            # The barrier falls with the level directly, and also because X shrinks.
            outputs = self._norm_outputs(contraction, conditions)
            barrier = barrier_at(outputs, K, covariance.X, level)
            P = gramian(covariance.powers, closed_loop_weights(barrier.form, K), transposed=True)
            worst = covariance.perturbation[:, whitener_rows:]
            fall = barrier.fall + np.vdot(worst, P @ worst)
            ratio = price / (barrier_weight * fall + 1e-100 * price)

            # The rise of the level for each unit of ratio², from the secant if that slopes upwards.
            inverse_slope = (barrier_weight / price) ** 2 / (4 * level)
            if latest is not None and (ratio**2 - latest.ratio**2) * (level - latest.level) > 0:
                inverse_slope = (level - latest.level) / (ratio**2 - latest.ratio**2)
            latest = _Level(covariance=covariance, level=level, ratio=ratio)
            guess = covariance.perturbation
            if abs(ratio - 1) < LEVEL_TOLERANCE:
                break

            if ratio > 1:
                high = level
            else:
                low = level
            level = max(level + inverse_slope * (1 - ratio**2), level / 4)
            if not low < level < high:
                level = (low + high) / 2
        return latest

    def _derivatives(self, K: np.ndarray, solved: _Solved, conditions: Conditions) -> _Derivatives:
        """Differentiate ⟨weights, X⟩ through X, by the cost to go P of the worst closed loop."""
        contraction, logs, covariance, _, weights = solved
        plant = self.plant
        n = len(plant.state_scale)
        P = gramian(covariance.powers, closed_loop_weights(weights, K), transposed=True)

        worst_dynamics = contraction.dynamics
        if len(contraction.outputs):
            worst_dynamics = worst_dynamics + covariance.perturbation @ contraction.outputs
        worst_dynamics = worst_dynamics * conditions.discount
        # These are the rows of u in the form on [ξ; u] of the stage cost plus the cost to go.
        input_rows = weights[n:] + worst_dynamics[:, n:].T @ P @ worst_dynamics
        H = input_rows[:, n:]
        slope = 2 * (input_rows[:, :n] + H @ K) @ covariance.X
        if not len(logs):
            return _Derivatives(slope_in_K=slope, H=H, slope_in_logs=logs, curvature_in_logs=logs)

        worst_plant = covariance.perturbation[:, : len(plant.plant_set.whitener)]
        prices, magnitudes = multiplier_prices(plant.plant_set, worst_plant, plant.E, P)
        multipliers = np.exp(logs)
        return _Derivatives(
            slope_in_K=slope,
            H=H,
            slope_in_logs=prices * multipliers,
            curvature_in_logs=magnitudes * multipliers,
        )

    def _add_inner_sdp(
        self,
        total: _Total,
        K: np.ndarray,
        stability: _Solved,
        conditions: Conditions,
        near: Point | None,
    ) -> bool:
        """Add the general constraints. It returns whether the sum is still within its ceiling."""
        if self.inner_sdp is None:
            total.costs.append(0.0)  # The term keeps its place while the SDP is left out.
            return True
        barrier = conditions.penalties.barrier
        inner = self.solve_inner_sdp(K, conditions, near, barrier, total.ceiling - total.value)
        if inner is None or not total.value + inner.value <= total.ceiling:
            return False
        total.add(inner.value, inner.meets_constraints)
        total.inner = inner
        total.costs.append(inner.cost)
        total.slopes.append(self.plant.scaled_slope(inner.slope))
        self._add_rough_curvature(total, abs(inner.value), K, stability, conditions)
        return True

    def _add_loop_costs(
        self,
        total: _Total,
        K: np.ndarray,
        loop: ClosedLoop,
        stability: _Solved,
        conditions: Conditions,
    ) -> bool:
        """Add the loop costs. It returns whether the sum is finite and low enough.

        Under a discount they are given the discounted loop. So the way to a stable gain also leads
        to one that they do not rule out.
        """
        if conditions.discount != 1:
            loop = _DiscountedLoop(loop, conditions.discount)
        for reading in self.loop_costs:
            conditions.effort.evaluations += LOOP_COST_EVALUATIONS
            cost, gradient = loop_cost_of(reading, loop)
            total.add(cost, holds=True)
            if not total.value <= total.ceiling or math.isinf(total.value):
                return False
            total.costs.append(cost)
            total.slopes.append(self.plant.scaled_slope(gradient))
            self._add_rough_curvature(total, cost, K, stability, conditions)
        return True

    def _add_rough_curvature(
        self, total: _Total, value: float, K: np.ndarray, stability: _Solved, conditions: Conditions
    ) -> None:
        """A term that gives no curvature is taken to have the H of an H2 cost of its ``value``."""
        rough_cost = self.plant.rough_cost
        size = np.vdot(rough_cost, _joint_covariance(K, stability.covariance.X))
        as_h2_cost = stability._replace(weights=rough_cost * value / size)
        total.Hs[0] = total.Hs[0] + self._derivatives(K, as_h2_cost, conditions).H

    def _add_measures(self, total: _Total, loop: ClosedLoop, conditions: Conditions) -> bool:
        """Add the penalty on the measures. It returns whether the sum is finite and low enough."""
        room = total.ceiling - total.value
        measured = self._measured(loop, conditions)
        penalty = conditions.penalties.on_measures(measured, self.plant, room)
        total.add(penalty.value, penalty.all_hold)
        total.slopes.append(penalty.slope)
        total.planes = penalty.planes
        if conditions.finds_quick_measures:
            total.quick_measures = penalty.quick_measures
        return total.value <= total.ceiling and not math.isinf(total.value)

    def _measured(self, loop: ClosedLoop, conditions: Conditions) -> Iterator[Followed]:
        """The terms of each measure in turn."""
        for index, reading in enumerate(self.measures):
            if self.quick_measures is not None:
                yield measured_by(self.quick_measures[index], reading, loop)
            elif conditions.finds_quick_measures:
                yield measured_near_limits(reading, loop)
            else:
                yield measured_by(reading.constraint.measure, reading, loop)


def one_kronecker_product(
    Hs: list[np.ndarray], Xs: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """H and X with H ⊗ X near Σ Hₖ ⊗ Xₖ."""
    if len(Hs) == 1:
        return Hs[0], Xs[0]
    H = reduce(np.add, [H * X.trace() for H, X in zip(Hs, Xs, strict=True)])
    X = reduce(np.add, [X * H.trace() for H, X in zip(Hs, Xs, strict=True)])
    trace = H.trace()
    return H / (trace if trace else 1), X


def _joint_covariance(K: np.ndarray, X: np.ndarray) -> np.ndarray:
    """[I; K] X [I; K]ᵀ, which is the covariance of [ξ; u]."""
    KX = K @ X
    left = np.concatenate([X, KX])
    return np.concatenate([left, left @ K.T], axis=1)
