"""The best gain with every link: where descents start, and what bounds them from below.

For the H2 cost of one known plant whose whole state is available, that gain solves a Riccati
equation. Otherwise descent finds it, starting from the Riccati gain.

A local minimum proves nothing, so the bound on the H2 terms comes from duality. Let P solve the LQR
problem of the plant [A B] + ΔT, where T is the whitener of the plant set. If ⟨Πₖ, [Δ E]ᵀP[Δ E]⟩ ≥ 0
for every k, then [I Δ]ᵀP[I Δ] is feasible for the dual of the centralized SDP, with the value
trace EᵀPE. That holds for Δ = 0, because the centre is a member of the set. It also holds just
short of the optimum's worst Δ, where the bound is nearly tight.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from topodsl.lmi.recognise.reading import Reading
from topodsl.lmi.task import Task
from topodsl.numerics import sdp
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.numerics.riccati import Regulator, bellman, lqr
from topodsl.plant.plant_set import first_multipliers, multiplier_prices
from topodsl.synthesis.descent.effort import LARGE_STATES, Effort
from topodsl.synthesis.descent.feasibility import feasible_point, projected_start, towards_measures
from topodsl.synthesis.descent.inner_sdp import InnerSdp
from topodsl.synthesis.descent.lbfgs import minimise
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.operating_point import OperatingPointObjective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.scaled_plant import ScaledPlant
from topodsl.synthesis.descent.spaces import Pattern, Space
from topodsl.synthesis.settings import Settings

SEARCH_BARRIER = 1e-2
"""The barrier's weight during a search, as a share of the cost."""

MOST_BARRIER_RESETS = 4
"""How often the barrier's weight is set anew while the cost falls."""

ROOT_TOLERANCE = 1e-8
"""The tolerance of the descent with every link."""

MOST_CENTRALIZED_STEPS = 200
"""The descent with every link gets twice the usual steps, up to this many."""

SHARES_OF_WORST = (0.9999, 0.999, 0.99, 0.9, 0.6)
"""The shares of the worst Δ that are tried for the lower bound, the tightest first."""


def centralized(
    objective: Objective,
    start: np.ndarray | None = None,
    fallback_start: Callable[[], np.ndarray | None] = lambda: None,
    tolerance: float = ROOT_TOLERANCE,
) -> tuple[Objective, Point | None]:
    """Set the objective's barrier, and return it with a minimum over all gains, if one is found.

    The descent begins at the gain ``start``, in the plant's units, or else at the Riccati gain. If
    that leads to no feasible point, or misses the general constraints, ``fallback_start`` is asked
    for another gain to start from.
    """
    plant = objective.plant
    layout = objective.layout
    space = Pattern(layout, np.ones((layout.agents, layout.agents), dtype=bool))
    if objective.is_nominal_h2 and layout.fully_available:
        regulator = _regulator(plant.stability.dynamics, plant.rough_cost, objective.effort)
        if regulator is not None and regulator.optimal:
            optimum = objective.at(regulator.K, initial_log_multipliers(objective))
            if optimum is not None:
                return objective, optimum
    if objective.is_large and objective.effort.stopped:
        return objective, None

    point = None
    if start is not None:
        point = _feasible_near(objective, space, plant.scaled(start))
    if point is None:
        point = _feasible_near(objective, space, nominal_gain(objective))
    if point is None or (point.inner is not None and not point.meets_constraints):
        K = fallback_start()
        fallback = None if K is None else _feasible_near(objective, space, plant.scaled(K))
        if fallback is not None:
            point = fallback
    if point is None:
        return objective, None
    steps = min(2 * objective.max_steps, MOST_CENTRALIZED_STEPS)
    return minimise_with_barrier(objective, space, point, tolerance=tolerance, steps=steps)


def minimise_with_barrier(
    objective: Objective, space: Space, point: Point, *, tolerance: float, steps: int
) -> tuple[Objective, Point | None]:
    """Find a local minimum, and return it with the objective whose barrier it belongs to.

    The barrier's weight is a share of the cost. So the descent is repeated with a new weight until
    the cost stops changing much, or the minimum cannot be evaluated under the new weight.
    """
    if objective.is_h2_only:
        return objective, minimise(objective, space, point, tolerance=tolerance, steps=steps)

    for resets in range(MOST_BARRIER_RESETS):
        reweighted = objective.with_barrier(SEARCH_BARRIER, point)
        start = reweighted.at(point.K, point.logs, point)
        if start is None:
            return (objective, point) if resets else (reweighted, None)
        objective = reweighted
        start = towards_measures(objective, space, start)
        point = minimise(objective, space, start, tolerance=tolerance, steps=steps)
        next_scale = objective.with_barrier(SEARCH_BARRIER, point).penalties.cost_scale
        if 0.7 < next_scale / objective.penalties.cost_scale < 1.5:
            break
    return objective, point


def nominal_gain(objective: Objective) -> np.ndarray:
    """About the LQR gain for the contraction that is hardest to meet. Zero if there is none."""
    plant = objective.plant
    layout = objective.layout
    # A little more weight on every signal makes the weights definite.
    weights = plant.rough_cost + np.diag(1e-4 * (plant.typical_weight + np.diag(plant.rough_cost)))
    all_dynamics = [contraction.dynamics for contraction in plant.contractions]
    hardest = max(all_dynamics, key=lambda dynamics: float(np.vdot(dynamics, dynamics)))
    regulator = _regulator(hardest, weights, objective.effort)
    if regulator is None:
        return np.zeros((layout.m, layout.size))
    K = regulator.K
    K[:, layout.visible :] = 0
    return K


def initial_log_multipliers(objective: Objective) -> np.ndarray:
    """The multipliers' logarithms to start from, with a row for each contraction."""
    plants = [operating_point.plant for operating_point in objective.operating_points]
    width = max(plant.plant_set.multipliers for plant in plants)
    rows = []
    for plant in plants:
        logs = np.log(first_multipliers(plant.plant_set, plant.E))
        rows += [np.pad(logs, (0, width - len(logs)))] * len(plant.contractions)
    return np.array(rows)


def least_cost(objective: Objective, optimum: Point | None, others: float | None = None) -> float:
    """A lower bound on the control cost of any gain. The centralized ``optimum`` tightens it.

    ``others`` is a lower bound on the terms that are not H2. If it is not given and some term has
    no closed form, the result is −∞.
    """
    if others is None:
        others = -math.inf if objective.goals.general_costs else 0.0
    effort = objective.effort
    if optimum is None:
        bounds = [
            _h2_bound(operating_point, None, effort)
            for operating_point in objective.operating_points
        ]
    else:
        bounds = [
            _h2_bound(operating_point, point, effort)
            for operating_point, point in objective.split(optimum)
        ]
    return float(np.mean(bounds)) + objective.goals.least_fixed_cost + others


def relaxed_bound(task: Task, readings: Sequence[Reading], settings: Settings) -> float:
    """A lower bound on the cost of these constraints, from an SDP that gives each its own gain."""
    misdp = InnerSdp(task, readings).misdp
    node = misdp.restrict(0, prices=np.zeros(misdp.choice_count) if misdp.coupled else None)
    outcome = sdp.solve(node.program, settings.solver, deadline=settings.deadline)
    if not math.isfinite(outcome.bound):
        return -math.inf
    return node.unit * outcome.bound + node.offset


def _feasible_near(objective: Objective, space: Pattern, K: np.ndarray) -> Point | None:
    """A feasible point of ``space`` from a gain K, which may act on samples that arrive late."""
    logs = initial_log_multipliers(objective)
    if K[~space.free].any():
        without_delays = objective.at(K, logs)
        if without_delays is not None:
            point = projected_start(objective, space, without_delays, rounds=0)
            if point is not None:
                return point

    point = objective.at(K * space.free, logs)
    if point is None and not objective.layout.fully_available:
        point = objective.at(0 * K, logs)
    if point is not None:
        return point
    # With hidden states no SDP can step in, and a tight H∞ bound is met only in many small rounds.
    rounds = 300 if objective.layout.plant_states else 80
    if objective.is_large:
        rounds = 15
    return feasible_point(objective, space, K * space.free, logs, rounds)


def _regulator(
    dynamics: np.ndarray, weights: np.ndarray, effort: Effort, start: np.ndarray | None = None
) -> Regulator | None:
    """The LQR gain for ``dynamics`` = [A B]. Only a large plant's can be cut short."""
    n = len(dynamics)
    deadline = effort.deadline if n >= LARGE_STATES else NO_DEADLINE
    return lqr(dynamics[:, :n], dynamics[:, n:], weights, start, deadline)


def _h2_bound(
    operating_point: OperatingPointObjective, optimum: Point | None, effort: Effort
) -> float:
    """What the H2 terms of one operating point cost at least, on any links."""
    task = operating_point.goals.task
    plant = operating_point.plant
    root = task.weights()
    if root is None:
        return 0.0
    if task.lqg is not None and task.lqg.optimal:
        return task.lqg.cost * (1 - 1e-7)

    root = root * np.append(plant.state_scale, plant.input_scale)
    weights = root.T @ root
    if optimum is not None and len(plant.stability.outputs):
        P = _cost_to_go_near_worst_plant(plant, weights, optimum, effort)
        if P is not None:
            return _cost_of(plant, P)

    start = None if optimum is None else optimum.K
    regulator = _regulator(plant.stability.dynamics, weights, effort, start)
    if regulator is not None and regulator.optimal:
        return _cost_of(plant, regulator.P)
    # Any finite horizon costs no more than the infinite one.
    return _cost_of(plant, _finite_horizon_cost_to_go(plant, weights, effort))


def _cost_to_go_near_worst_plant(
    plant: ScaledPlant, weights: np.ndarray, optimum: Point, effort: Effort
) -> np.ndarray | None:
    """The P of the module's docstring, for the largest share of the worst Δ that passes."""
    dynamics = plant.stability.dynamics
    whitener = plant.stability.outputs
    for share in SHARES_OF_WORST:
        if effort.stopped:
            break
        perturbation = share * optimum.worst_perturbations[0]
        regulator = _regulator(dynamics + perturbation @ whitener, weights, effort, optimum.K)
        if regulator is None or not regulator.optimal:
            continue
        prices, _ = multiplier_prices(plant.plant_set, perturbation, plant.E, regulator.P)
        if prices.min() >= 0:
            return regulator.P
    return None


def _finite_horizon_cost_to_go(
    plant: ScaledPlant, weights: np.ndarray, effort: Effort
) -> np.ndarray:
    n = len(plant.state_scale)
    is_large = n >= LARGE_STATES
    P = np.zeros((n, n))
    for _ in range(20 if is_large else 200):
        if is_large and effort.stopped:
            break
        if np.abs(P).max() < 1e30 * plant.typical_weight:
            _, P = bellman(plant.stability.dynamics, weights, P)
    return P


def _cost_of(plant: ScaledPlant, P: np.ndarray) -> float:
    """The cost under the cost to go P, lowered a little so that rounding leaves it a bound."""
    return max(float(np.vdot(plant.noise, P @ plant.noise)), 0.0) * (1 - 2e-7)
