"""The best gain with every link: where descents start, and what bounds them from below."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.numerics.riccati import Regulator, bellman, lqr
from topodsl.plant.plant_set import first_multipliers, multiplier_prices
from topodsl.synthesis.descent.effort import LARGE_STATES, Effort
from topodsl.synthesis.descent.lbfgs import minimise
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.operating_point import OperatingPointObjective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Pattern, Space
from topodsl.synthesis.descent.starts import carried, enter
from topodsl.synthesis.descent.tighten import tightened

BARRIER = 1e-2
"""The barrier's weight during a search, as a share of the cost."""


def centralized(
    objective: Objective,
    start: np.ndarray | None = None,
    way_in: Callable[[], np.ndarray | None] = lambda: None,
) -> tuple[Objective, Point | None]:
    """Set the objective's barrier, and return it with a minimum over all gains, if one is found.

    The descent begins at the gain ``start``, in the plant's units, or else at the Riccati gain. If
    that leads to no feasible point, or misses the general constraints, ``way_in`` is asked for
    another gain to start from.
    """
    layout = objective.layout
    space = Pattern(layout, np.ones((layout.agents,) * 2, dtype=bool))
    if objective.is_nominal_h2 and layout.fully_available:
        found = _regulator(
            objective.effort, objective.plant.stability.dynamics, objective.plant.rough_cost
        )
        if found and found.optimal and (point := objective.at(found.K, first_logs(objective))):
            return objective, point

    if objective.is_large and objective.effort.stopped:
        return objective, None

    def entered(K: np.ndarray) -> Point | None:
        logs, rounds = first_logs(objective), 15 if objective.is_large else 80
        instant = (
            objective.at(K, logs) if K[~space.free].any() else None
        )  # As if no link were late.
        return (
            (instant and carried(objective, space, instant, 0))
            or objective.at(K * space.free, logs)
            or (None if layout.fully_available else objective.at(0 * K, logs))
            or enter(objective, space, K * space.free, logs, rounds)
        )

    point = None if start is None else entered(objective.plant.scaled(start))
    point = point or entered(nominal_gain(objective))
    if (point is None or (point.inner and not point.meets_constraints)) and (
        inside := way_in()
    ) is not None:
        point = entered(objective.plant.scaled(inside)) or point
    if point is None:
        return objective, None
    return settled(objective, space, point, 1e-8, min(2 * objective.max_steps, 200))


def settled(
    objective: Objective, space: Space, point: Point, tolerance: float, steps: int
) -> tuple[Objective, Point | None]:
    """Find a local minimum, and return the objective with it.

    The barrier's weight is a share of the cost. So the descent is repeated with a new weight until
    the cost stops changing much.
    """
    found: Point | None = point
    for _ in range(4):
        if not objective.is_h2_only:
            objective = objective.with_barrier(BARRIER, point)
            if (found := objective.at(point.K, point.logs, point)) is None:
                break
        assert found is not None
        found = tightened(objective, space, found)
        found = point = minimise(objective, space, found, tolerance=tolerance, steps=steps)
        if (
            objective.is_h2_only
            or 0.7
            < objective.with_barrier(BARRIER, point).penalties.cost_scale
            / objective.penalties.cost_scale
            < 1.5
        ):
            break
    return objective, found


def _regulator(
    effort: Effort, dynamics: np.ndarray, weights: np.ndarray, start: np.ndarray | None = None
) -> Regulator | None:
    n = len(dynamics)
    deadline = effort.deadline if n >= LARGE_STATES else NO_DEADLINE
    return lqr(dynamics[:, :n], dynamics[:, n:], weights, start, deadline)


def nominal_gain(objective: Objective) -> np.ndarray:
    """About the LQR gain of the loop that is hardest to contract. Zero if there is none."""
    weights = objective.plant.rough_cost + np.diag(
        1e-4 * (objective.plant.typical_weight + np.diag(objective.plant.rough_cost))
    )
    hardest = max(
        (loop.dynamics for loop in objective.plant.contractions), key=lambda M: float(np.vdot(M, M))
    )
    found = _regulator(objective.effort, hardest, weights)
    K = (
        np.zeros((len(objective.plant.input_scale), len(objective.plant.state_scale)))
        if found is None
        else found.K
    )
    K[:, objective.layout.visible :] = 0
    return K


def first_logs(objective: Objective) -> np.ndarray:
    """The multipliers' logarithms to start from, with a row for each Lyapunov matrix."""
    width, rows = (
        max(member.plant.plant_set.multipliers for member in objective.operating_points),
        [],
    )
    for member in objective.operating_points:
        logs = np.log(first_multipliers(member.plant.plant_set, member.plant.E))
        rows += [np.pad(logs, (0, width - len(logs)))] * len(member.plant.contractions)
    return np.array(rows)


def lower_bound(objective: OperatingPointObjective, point: Point | None, effort: Effort) -> float:
    """What the H2 terms cost at least, on any links. ``point`` is the centralized optimum.

    Let P solve the LQR problem of the plant [A B] + ΔT. If ⟨Πₖ, [Δ E]ᵀP[Δ E]⟩ ≥ 0 for every k, then
    [I Δ]ᵀP[I Δ] is feasible for the dual of the centralized SDP, with value trace EᵀPE. That holds
    for Δ = 0, because the centre is a member, and just short of the optimum's worst Δ.
    """
    if (root := objective.goals.task.weights()) is None:
        return 0.0
    if (ideal := objective.goals.task.lqg) is not None and ideal.optimal:
        return ideal.cost * (1 - 1e-7)
    root, T = (
        root * np.append(objective.plant.state_scale, objective.plant.input_scale),
        objective.plant.contractions[0].outputs,
    )
    weights, K = root.T @ root, point.K if point else None
    for share in (0.9999, 0.999, 0.99, 0.9, 0.6):
        if point and len(T) and not effort.stopped:
            worst = share * point.worst_perturbations[0]
            found = _regulator(effort, objective.plant.stability.dynamics + worst @ T, weights, K)
            if not (found and found.optimal):
                continue
            if (
                multiplier_prices(objective.plant.plant_set, worst, objective.plant.E, found.P)[
                    0
                ].min()
                >= 0
            ):
                return _cost(objective, found.P)
    if (
        found := _regulator(effort, objective.plant.stability.dynamics, weights, K)
    ) and found.optimal:
        return _cost(objective, found.P)
    # Any finite horizon costs no more than the infinite one.
    P = np.zeros((len(objective.plant.state_scale),) * 2)
    for _ in range(20 if len(P) >= LARGE_STATES else 200):
        if len(P) >= LARGE_STATES and effort.stopped:
            break
        if np.abs(P).max() < 1e30 * objective.plant.typical_weight:
            P = bellman(objective.plant.stability.dynamics, weights, P)[1]
    return _cost(objective, P)


def least_cost(objective: Objective, point: Point | None, others: float | None = None) -> float:
    """A lower bound on the control cost of any gain.

    ``others`` is a lower bound on the terms that are not H2. If it is not given and some term has
    no closed form, the result is −∞.
    """
    task, members = objective.goals.task, objective.operating_points
    if others is None:
        others = -math.inf if any(r.priced and r.form is None for r in task.readings) else 0.0
    points = point.per_operating_point or (point,) if point else (None,) * len(members)
    floors = [lower_bound(*pair, objective.effort) for pair in zip(members, points, strict=True)]
    return float(np.mean(floors)) + objective.goals.least_fixed_cost + others


def _cost(objective: OperatingPointObjective, P: np.ndarray) -> float:
    return max(float(np.vdot(objective.plant.noise, P @ objective.plant.noise)), 0.0) * (1 - 2e-7)
