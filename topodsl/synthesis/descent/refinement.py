"""Descent on links that are given: lower the cost of a gain, or certify a gain as it is.

The other methods call these functions to finish their designs, and to compare them with the
centralized gain. `best_from` is the search behind a refinement. It descends from the gain that it
is given, then from the centralized gain, and then from random perturbations of the best gain so
far. The cheapest of those minima that has a certificate is the result.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.errors import warn
from topodsl.lmi.task import Task
from topodsl.synthesis.descent.centralized import (
    SEARCH_BARRIER,
    centralized,
    initial_log_multipliers,
    least_cost,
    minimise_with_barrier,
    nominal_gain,
)
from topodsl.synthesis.descent.certify import certify, with_measure_claims
from topodsl.synthesis.descent.effort import MEDIUM_STATES
from topodsl.synthesis.descent.feasibility import (
    feasible_point,
    perturbed_start,
    projected_start,
    towards_measures,
)
from topodsl.synthesis.descent.goals import STABILITY, Goals
from topodsl.synthesis.descent.lbfgs import minimise
from topodsl.synthesis.descent.objective import FULL_STEPS, Objective, objective_of
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.polish import (
    cancellation_surcharge,
    drawn_back,
    polish,
    to_full_accuracy,
)
from topodsl.synthesis.descent.scaled_plant import ScaledPlant
from topodsl.synthesis.descent.spaces import FixedGain, Pattern, Space, Subspace
from topodsl.synthesis.result import Solution
from topodsl.synthesis.settings import Settings

RESTART_EVALUATIONS = 600
"""Evaluations spent on looking for other local minima, for a ξ of up to `MEDIUM_STATES` entries."""

MOST_REPEATS = 5
"""The restarts end once more than so many in a row have led back to the best minimum."""

SAME_COST = 1e-3
"""Two costs or values count as the same if they differ by less than this share."""

LEAST_IMPROVEMENT = 1e-5
"""Another minimum is worth polishing only if its value is lower by this share."""

ROUGH_TOLERANCE = 1e-6
"""The tolerance of a descent that is taken to full accuracy afterwards."""

SCALING_ROUNDING = 1e-12
"""Two gains are the same if their entries agree to this share, as after a change of units."""

STUCK = (
    "Descent could take no step from its starting gain, although that is no minimum, so the gain "
    "is that start. Check the gradients and the scale of any constraint of your own."
)

NO_CERTIFIED_MINIMUM = (
    "Descent could not evaluate its starting gain, or could certify no gain near it, so the gain "
    "is that start. Loosen the tightest constraint, or check the scale of any of your own."
)


def refine_solution(task: Task, solution: Solution, settings: Settings) -> tuple[Solution, int]:
    """A solution on the same links that costs less, or else ``solution``, and the SDPs it took."""
    try:
        objective = objective_of(task, settings.deadline, settings.executor)
    except KeyboardInterrupt:
        settings.deadline.interrupt()
        return solution, 0
    best, failure = refine_on(objective, solution)
    if failure:
        warn(failure)
    return best, objective.sdp_solves


def refine_on(objective: Objective, solution: Solution) -> tuple[Solution, str]:
    """The better of ``solution`` and its refinement, and a sentence if the refinement failed."""
    blocked_before = objective.effort.blocked_descents
    logs = _logs_of(objective, solution.certificate)
    refined = best_from(objective, solution.K, solution.delta, logs)
    if refined is None:
        return solution, "" if objective.effort.stopped else NO_CERTIFIED_MINIMUM
    if is_stuck(objective, blocked_before, solution.K, refined.K):
        return solution, STUCK
    return min(solution, refined, key=lambda rival: rival.certificate.cost), ""


def is_stuck(objective: Objective, blocked_before: int, start: np.ndarray, end: np.ndarray) -> bool:
    """Whether a descent has ended at the gain that it began with, because it was blocked there.

    ``blocked_before`` is the effort's count of blocked descents when this one began.
    """
    effort = objective.effort
    if effort.blocked_descents == blocked_before:
        return False
    return np.allclose(start, end, rtol=SCALING_ROUNDING, atol=0) and not effort.stopped


def refine_gain(
    task: Task, K: np.ndarray, delta: np.ndarray, settings: Settings, *, restarts: bool = True
) -> tuple[Solution | None, int]:
    """The best solution on the links δ that is found from K, and the SDPs it took.

    K need not be stable. Without ``restarts`` it is the local minimum below K.
    """
    objective = objective_of(task, settings.deadline, settings.executor)
    K = K * task.layout.pattern(delta)
    best = best_from(objective, K, delta, initial_log_multipliers(objective), restarts)
    if best is not None and is_stuck(objective, 0, K, best.K):
        warn(STUCK)
    return best, objective.sdp_solves


def certify_gain(
    task: Task, K: np.ndarray, delta: np.ndarray, settings: Settings
) -> Solution | None:
    """A solution with that very gain, if it meets every constraint."""
    return certified_on(objective_of(task, settings.deadline), K, delta)


def certified_on(objective: Objective, K: np.ndarray, delta: np.ndarray) -> Solution | None:
    """Do what `certify_gain` does, on an objective that is already built."""
    # No multiplier moves a measure, so the measures wait for the certificate.
    objective = objective.without_measures().with_links(delta)
    logs = initial_log_multipliers(objective)
    space = FixedGain()
    with np.errstate(all="ignore"):
        rounds = 15 if logs.size else 0
        point = feasible_point(objective, space, objective.plant.scaled(K), logs, rounds)
        if point is None:
            return None
        if not objective.is_nominal_h2:
            objective, point = minimise_with_barrier(
                objective, space, point, tolerance=ROUGH_TOLERANCE, steps=objective.max_steps
            )
            if point is None:
                return None
            point = to_full_accuracy(objective, space, point, objective.max_steps)
        return certify(objective, point, delta, K)


def certify_polished(
    objective: Objective, space: Space, point: Point, delta: np.ndarray
) -> Solution | None:
    """The solution at a polished ``point``, or else at one a little further inside its limits."""
    solution = certify(objective, point, delta)
    if solution is not None or objective.effort.stopped:
        return solution
    if not (objective.has_measures and point.meets_constraints and point.planes):
        return None
    return certify(objective, drawn_back(objective, space, point), delta)


def certify_measures(task: Task, solution: Solution) -> Solution | None:
    """A solution of the task's LMIs, with the claims of its other constraints if it meets those."""
    certificate = with_measure_claims(task, solution.certificate, solution.K, solution.delta)
    return None if certificate is None else replace(solution, certificate=certificate)


def needs_one_lyapunov_matrix(task: Task) -> bool:
    """Whether the objective is H2 terms, and every LMI is on the X of stability."""
    return Goals(task).needs_one_lyapunov_matrix


def least_control_cost(task: Task, settings: Settings) -> float:
    """A control cost that no gain beats, on any links. It spends no time on a descent."""
    objective = objective_of(task, settings.deadline)
    with np.errstate(all="ignore"):
        return least_cost(objective, None)


def centralized_design(task: Task, settings: Settings) -> tuple[Solution | None, float]:
    """The best solution with every link that takes no SDP, and a cost that no gain beats."""
    objective = objective_of(task, settings.deadline)
    delta = ~np.eye(task.layout.agents, dtype=bool)
    optimum = None
    with np.errstate(all="ignore"):
        if objective.main.inner_sdp is None and objective.goals.basis is None:
            objective, optimum = centralized(objective.with_links(delta), task.start)
        bound = least_cost(objective, optimum)
        if optimum is None:
            return None, bound
        if not (task.layout.fully_available and objective.is_nominal_h2):
            optimum = polish(objective, Pattern(task.layout, delta), optimum, objective.max_steps)
        return certify(objective, optimum, delta), bound


def centralized_cost(task: Task, settings: Settings) -> tuple[np.ndarray, float] | None:
    """A gain with every link and its cost, with a surcharge if its terms cancel."""
    objective = objective_of(task, settings.deadline)
    with np.errstate(all="ignore"):
        objective, optimum = centralized(objective, task.start)
        if optimum is None:
            return None
        if objective.max_steps >= FULL_STEPS:  # Otherwise it is slow, and a rough minimum must do.
            space = Pattern(task.layout, np.ones_like(task.choices.required))
            optimum = polish(objective, space, optimum, objective.max_steps)
        cost = optimum.costs.sum() * (1 + cancellation_surcharge(optimum))
        return objective.plant.unscaled(optimum.K), cost


def uncertified_centralized_gain(task: Task, settings: Settings) -> np.ndarray | None:
    """A gain with every link that meets the constraints in floating point, certified or not.

    A fast decay needs a Lyapunov matrix so ill conditioned that the objective cannot be evaluated.
    With no H∞ norm, cap or limit, the Riccati gain is then judged by its poles on each known plant.
    """
    objective = objective_of(task, settings.deadline)
    plant = objective.plant
    if objective.main.inner_sdp is not None or objective.goals.basis is not None:
        return None
    with np.errstate(all="ignore"):
        _, optimum = centralized(objective, task.start)
        if optimum is not None and optimum.meets_constraints:
            within_limits = np.all(optimum.costs <= objective.limits)
            return plant.unscaled(optimum.K) if within_limits else None
        if not _constrains_only_poles(objective):
            return None
        K = nominal_gain(objective)
        radius = max(_largest_radius(point.plant, K) for point in objective.operating_points)
    return plant.unscaled(K) if radius < 1 else None


def best_from(
    objective: Objective, K: np.ndarray, delta: np.ndarray, logs: np.ndarray, restarts: bool = True
) -> Solution | None:
    """The best of the minima that has a certificate. K is in the plant's units."""
    objective = objective.with_links(delta)
    solution = _best_without_dear_sdp(objective, K, delta, restarts)
    if solution is not None:
        return solution

    plant = objective.plant
    basis = objective.goals.basis
    space = Pattern(objective.layout, delta) if basis is None else Subspace(plant.scaled(basis))
    most_minima = None if restarts and objective.is_cheap else 1
    minima: list[Point] = []
    with np.errstate(all="ignore"):
        with objective.effort.until_ctrl_c():
            for minimum in islice(_minima(objective, space, plant.scaled(K), logs), most_minima):
                minima.append(minimum)
        with objective.effort.until_ctrl_c():
            for minimum in sorted(minima, key=lambda point: point.costs.sum()):
                # With no barrier of its own, the inner SDP would give a rough certificate.
                with_barrier = objective.with_barrier(SEARCH_BARRIER, minimum)
                solution = certify_polished(with_barrier, space, minimum, delta)
                if solution is not None:
                    return solution
    return None


def _constrains_only_poles(objective: Objective) -> bool:
    for point in objective.operating_points:
        for contraction in point.plant.contractions:
            if len(contraction.outputs) or contraction.caps:
                return False
        if not point.plant.plant_set.layout.fully_available or point.measures:
            return False
        if point.free_entries is not None or np.isfinite(point.goals.limits).any():
            return False
    return True


def _largest_radius(plant: ScaledPlant, K: np.ndarray) -> float:
    """The largest spectral radius of a contraction under the scaled gain K."""
    to_signals = np.vstack([np.eye(K.shape[1]), K])
    return max(
        np.abs(np.linalg.eigvals(contraction.dynamics @ to_signals)).max()
        for contraction in plant.contractions
    )


def _best_without_dear_sdp(
    objective: Objective, K: np.ndarray, delta: np.ndarray, restarts: bool
) -> Solution | None:
    """If the inner SDP is dear: the best gain without it, provided that the SDP does not bind."""
    without_sdp = objective.affordable()
    if without_sdp is objective:
        return None
    unconstrained = best_from(without_sdp, K, delta, initial_log_multipliers(without_sdp), restarts)
    if unconstrained is None:
        return None
    solution = certified_on(objective, unconstrained.K, delta)
    if solution is None:
        return None
    if math.isclose(solution.certificate.cost, unconstrained.certificate.cost, rel_tol=SAME_COST):
        return solution
    return None


def _minima(objective: Objective, space: Space, K: np.ndarray, logs: np.ndarray) -> Iterator[Point]:
    """Yield the local minimum below K, and then each better one that is found."""
    steps = objective.max_steps
    start = objective.at(K, logs)
    if start is None and not objective.layout.fully_available:
        start = objective.at(0 * K, logs)
    if start is None:
        start = feasible_point(objective, space, K, logs, rounds=30)

    best = None
    if start is not None:
        objective, best = minimise_with_barrier(
            objective, space, start, tolerance=ROUGH_TOLERANCE, steps=steps
        )
    if best is not None:
        yield polish(objective, space, best, steps)
    if not objective.effort.stopped:
        yield from _better_minima(objective, space, best, steps)


def _better_minima(
    objective: Objective, space: Space, best: Point | None, steps: int
) -> Iterator[Point]:
    """Yield each minimum that beats the ``best`` so far.

    The starts are the centralized gain, projected on the space, and then random perturbations of
    the best gain.
    """
    with_barrier, root = centralized(objective.without_measures(), objective.goals.task.start)
    if root is None:
        return
    if best is None:  # No descent has settled on a barrier yet.
        if objective.has_measures:
            objective = objective.with_barrier(SEARCH_BARRIER, root)
        else:
            objective = with_barrier

    effort = objective.effort
    allowance = RESTART_EVALUATIONS / 5 if objective.has_measures else RESTART_EVALUATIONS
    allowance *= min(1, (MEDIUM_STATES / objective.layout.size) ** 2)
    last_evaluation = effort.evaluations + allowance

    rng = np.random.default_rng(0)
    repeats = 0
    start = projected_start(objective, space, root, rounds=20)
    while start is not None or best is not None:
        if start is not None:
            target = math.inf if best is None else best.value
            start = towards_measures(objective, space, start)
            point = minimise(
                objective, space, start, tolerance=ROUGH_TOLERANCE, steps=steps, target=target
            )
            is_repeat = abs(point.value - target) < SAME_COST * point.value
            repeats = repeats + 1 if is_repeat else 0
            if point.value < target * (1 - LEAST_IMPROVEMENT):
                best = point
                yield polish(objective, space, best, steps)
        if best is None or effort.stopped:
            return
        if effort.evaluations > last_evaluation or repeats > MOST_REPEATS:
            return
        start = perturbed_start(objective, space, best, rng)


def _logs_of(objective: Objective, certificate: Certificate) -> np.ndarray:
    """The logarithms of the certificate's multipliers, in the scale of each contraction.

    A contraction whose claim does not hold its multipliers starts from those of stability.
    """
    goals = objective.goals
    logs = initial_log_multipliers(objective)
    if certificate.scenarios:
        return logs
    values_by_claim = {claim.name: claim.values for claim in certificate.claims}
    for reading in goals.closed_form:
        assert reading.form is not None
        values = values_by_claim.get(reading.name, {})
        name_of = {symbol: name for name, symbol in reading.names.items()}
        for contraction in reading.form.contractions:
            tau = values.get(contraction.name)
            index, _ = goals.lyapunov_matrices[reading.name, contraction.lyapunov]
            repeats_stability = index == STABILITY and contraction.lyapunov != "X"
            if tau is None or not tau.any() or repeats_stability:
                continue

            tau = tau / contraction.tau_scale
            for symbol in reading.form.fixed:
                tau = tau / values[name_of[symbol]].item()
            if not contraction.noise.any():  # With no disturbance, the claim's scale is arbitrary.
                tau = tau * np.exp(logs[STABILITY]).sum() / tau.sum()
            row = np.log(np.maximum(tau, 1e-9 * tau.max()))
            if index == STABILITY:
                logs[:] = row
            else:
                logs[index] = row
    return logs
