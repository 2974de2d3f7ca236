"""Steer descent on a small fit, and certify its gain on the whole one.

A long fit has hundreds of hidden states, and each step of descent takes their cube. Its truncation,
from `plant.truncation`, predicts as well with a few dozen. The controller is the same beside both.

1. Descend on the task with each long fit truncated. That chooses the links and meets the measures.
2. Certify the gain on the whole task. It stands if it meets every constraint there, at about the
   cost that the small fit gave.
3. Otherwise take a few steps from it on the whole task, on the same links. A margin that binds
   usually needs them, since the states that were left out move it a little.
4. If those give no design, descend fully on the same links. If that gives none, or if step 1 gave
   none, descent starts afresh on the whole task.

Nothing that is proved of the small fit is reported: the certificate, the objective, the lower bound
and any proof of infeasibility are those of the whole task.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from topodsl.errors import TopodslError
from topodsl.lmi.task import Task
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.truncation import is_long_fit, truncated
from topodsl.synthesis import descent
from topodsl.synthesis.descent.centralized import SEARCH_BARRIER, initial_log_multipliers
from topodsl.synthesis.descent.feasibility import FIRM, SOFT, STAGE_TOLERANCE
from topodsl.synthesis.descent.goals import Goals
from topodsl.synthesis.descent.lbfgs import minimise, reevaluated
from topodsl.synthesis.descent.objective import Objective, objective_of
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Pattern, Subspace
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import INTERRUPTED_WITHOUT_GAIN, Result, Solution
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

FEWEST_HIDDEN_STATES = 100
"""A fit with fewer hidden states is quick enough as it is."""

MOST_KEPT_SHARE = 0.5
"""A truncation that keeps a larger share of the hidden states saves too little."""

COST_AGREEMENT = 0.15
"""A gain stands if it costs at most this share more on the whole fit. That fit's errors
alone add 5 to 10 % to the cost of any gain, and a descent on it then only follows those errors."""

SMALL_FIT_SHARE = 0.6
"""The share of a time limit that step 1 gets."""

STEPS_PER_ROUND = 10
"""Step 3 goes in rounds of so many steps. Each has a fresh metric, and longer ones stall at a kink.
"""

SOFT_ROUNDS = (SOFT, SOFT, FIRM, FIRM)
"""The share of their stiffness that the measures' penalties have in the first rounds."""

MOST_STIFF_ROUNDS = 12
"""The rounds that follow, until the constraints hold. To go on after that lowers the cost on the
fit, and hardly that on the plant."""


def on_small_fits(task: Task) -> Task | None:
    """The task with its long fits truncated, or ``None`` if that would not serve."""
    points = task.operating_points
    small_points = [_on_small_fit(point) for point in points]
    if all(small is point for small, point in zip(small_points, points, strict=True)):
        return None
    return task.with_operating_points(small_points)


def moved_gain(K: np.ndarray, task: Task) -> np.ndarray:
    """A gain that was found beside one fit, with a zero for each hidden state of this ``task``."""
    return task.layout.padded(K[:, : task.layout.visible])


def descend(tasks: Sequence[Task], settings: Settings, progress: Progress) -> list[Result]:
    """Do what `descent.descend` does, by the steps of the module's docstring if a fit is long."""
    results: dict[int, Result] = {}
    try:
        steered = _on_small_tasks(tasks, settings, progress)
        bound = descent.least_control_cost(tasks[0], settings) if steered else 0.0
        for done, (index, small) in enumerate(steered.items()):
            share = settings.within(1 / (len(steered) - done))
            result = _on_whole_task(tasks[index], small, bound, share)
            if result is not None:
                results[index] = result
    except KeyboardInterrupt:
        settings.deadline.interrupt()
        nothing = Result(reason=INTERRUPTED_WITHOUT_GAIN, interrupted=True)
        return [results.get(index, nothing) for index in range(len(tasks))]

    left = [index for index in range(len(tasks)) if index not in results]
    if left:
        afresh = descent.descend([tasks[index] for index in left], settings, progress)
        results.update(zip(left, afresh, strict=True))
    return [results[index] for index in range(len(tasks))]


def _on_small_fit(point: Task) -> Task:
    """One operating point on its truncation, or that very point if it keeps its plants."""
    layout = point.layout
    if layout.plant_states < FEWEST_HIDDEN_STATES or not is_long_fit(point.uncertainty):
        return point
    if layout.q:
        return point  # A truncation takes a signal for feedforward to be white.
    if Goals(point).general:
        return point  # The SDP that would certify the gain is out of reach on the whole fit.
    plant_set = _small_fit(point.uncertainty)
    if plant_set.layout.plant_states > MOST_KEPT_SHARE * layout.plant_states:
        return point

    small = replace(point, uncertainty=plant_set, start=None, lqg=None)
    try:
        Goals(small)
    except TopodslError:  # A constraint has a column for each hidden state of the whole fit.
        return point
    return small if point.start is None else replace(small, start=moved_gain(point.start, small))


def _small_fit(whole: UncertaintySet) -> UncertaintySet:
    """The truncation of a long fit, as descent needs it."""
    assert whole.plausible is not None
    small = truncated(whole)
    if not whole.layout.integrators:
        return small
    # Descent moves the set points of a fit, which it knows by its posterior.
    without_spread = replace(whole.plausible, fits=(), shaped=None)
    return replace(small.unshaped, plausible=without_spread).shaped()


def _on_small_tasks(
    tasks: Sequence[Task], settings: Settings, progress: Progress
) -> dict[int, Result]:
    """Step 1: by the position of its task, each result that has a gain."""
    small = None if settings.deadline.passed else on_small_fits(tasks[0])
    if small is None:
        return {}
    logger.info("Descending on a small fit, with %d entries in ξ.", small.layout.size)
    small_tasks = [replace(small, choices=task.choices) for task in tasks]
    results = descent.descend(small_tasks, settings.within(SMALL_FIT_SHARE), progress)
    return {index: result for index, result in enumerate(results) if result.solution is not None}


def _on_whole_task(task: Task, steered: Result, bound: float, settings: Settings) -> Result | None:
    """The result of step 1 as one of the whole task, on which no gain costs less than ``bound``."""
    assert steered.solution is not None
    solution = _whole_solution(task, steered.solution, settings)
    if solution is None:
        logger.info("The small fit's gain fails on the whole fit.")
        return None
    link_cost = steered.objective - steered.solution.certificate.cost
    objective = link_cost + solution.certificate.cost
    return replace(
        steered, solution=solution, objective=objective, lower_bound=min(bound, objective)
    )


def _whole_solution(task: Task, small: Solution, settings: Settings) -> Solution | None:
    """Steps 2 to 4, on the links of the ``small`` fit's solution."""
    K = moved_gain(small.K, task)
    certified = descent.certify_gain(task, K, small.delta, settings)
    most_cost = (1 + COST_AGREEMENT) * small.certificate.cost
    if certified is not None and certified.certificate.cost <= most_cost:
        return certified

    logger.info("Descending from the small fit's gain on the whole fit.")
    K = _after_last_steps(task, K, small.delta, settings)
    tuned = descent.certify_gain(task, K, small.delta, settings)
    if tuned is None and certified is None:
        tuned, _ = descent.refine_gain(task, K, small.delta, settings, restarts=False)
    solutions = [solution for solution in (certified, tuned) if solution is not None]
    return min(solutions, key=lambda rival: rival.certificate.cost, default=None)


def _after_last_steps(
    task: Task, K: np.ndarray, delta: np.ndarray, settings: Settings
) -> np.ndarray:
    """The gain after step 3, or K itself if it cannot be evaluated on the whole task."""
    objective = objective_of(task, settings.deadline).with_links(delta)
    plant = objective.plant
    basis = objective.goals.basis
    space = Pattern(task.layout, delta) if basis is None else Subspace(plant.scaled(basis))

    def after_round(objective: Objective, point: Point) -> Point:
        start = reevaluated(objective, point)
        return minimise(objective, space, start, tolerance=STAGE_TOLERANCE, steps=STEPS_PER_ROUND)

    with np.errstate(all="ignore"):
        point = objective.at(plant.scaled(K), initial_log_multipliers(objective))
        if point is None:
            return K
        objective = objective.with_barrier(SEARCH_BARRIER, point)
        for stiffness in SOFT_ROUNDS:
            point = after_round(objective.with_penalties(measure_stiffness=stiffness), point)
        for _ in range(MOST_STIFF_ROUNDS):
            point = after_round(objective, point)
            if point.meets_constraints or objective.effort.stopped:
                break
    return plant.unscaled(point.K)
