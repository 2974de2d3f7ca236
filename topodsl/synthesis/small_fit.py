"""Steer descent on a small fit, and certify its gain on the whole one.

A long fit has hundreds of hidden states, and each step of descent takes their cube. Its truncation,
from `plant.truncation`, predicts as well with a few dozen. The controller is the same beside both.

1. Descend on the task with each long fit truncated. That chooses the links and meets the measures.
2. The whole fit's response ripples about the small one's, so a measure that just holds on the small
   fit is often missed on the whole one. Tighten it by that miss, and descend again.
3. Certify the gain on the whole task. It stands if it meets every constraint there, at about the
   cost that the small fit gave.
4. Otherwise descend from it on the whole task, on the same links.
5. If that gives no design either, or if step 1 gave none, descent starts afresh on the whole task.

Nothing that is proved of the small fit is reported: the certificate, the objective, the lower bound
and any proof of infeasibility are those of the whole task.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop, Term
from topodsl.errors import TopodslError
from topodsl.lmi.task import Task
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.truncation import is_long_fit, truncated
from topodsl.synthesis import descent
from topodsl.synthesis.descent.goals import Goals
from topodsl.synthesis.descent.penalties import measure_terms
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import INTERRUPTED_WITHOUT_GAIN, Result, Solution
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

FEWEST_HIDDEN_STATES = 100
"""A fit with fewer hidden states is quick enough as it is."""

MOST_KEPT_SHARE = 0.5
"""A truncation that keeps a larger share of the hidden states saves too little."""

STATES_FOR_MEASURES = 2
"""Under measures, the small fit has this many times the states that the data supports. A mode too
weak to count for the cost can still set a margin, and descent exploits its absence."""

COST_AGREEMENT = 0.15
"""A gain stands if it costs at most this share more on the whole fit. That fit's errors
alone add 5 to 10 % to the cost of any gain, and a descent on it then only follows those errors."""

SMALL_FIT_SHARE = 0.6
"""The share of a time limit that a descent on the small fit gets."""

MOST_TIGHTENINGS = 3
"""The rounds of step 2. Each is far quicker than a descent on the whole fit."""

MOST_TIGHTENING = 0.3
"""A measure that is missed by more is not tightened, since the small fit misjudges it."""

SPARE_ROOM = 0.005
"""A measure is tightened by so much more than its miss. The next gain ripples a little otherwise,
and less room takes more rounds."""


class _Steered(NamedTuple):
    """The ``result`` of descent on the small fit of the task at some ``position`` in a run."""

    position: int
    task: Task
    result: Result


@dataclass(frozen=True, eq=False)
class _WithRoom:
    """A ``constraint`` with each term of its measure raised by ``room``, and all else as it is."""

    constraint: Any
    room: float

    def measure(self, loop: ClosedLoop) -> list[Term]:
        return [(term + self.room, gradient) for term, gradient in self.constraint.measure(loop)]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.constraint, name)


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
        for done, small in enumerate(steered):
            share = settings.within(1 / (len(steered) - done))
            result = _on_whole_task(tasks[small.position], small, bound, share)
            if result is not None:
                results[small.position] = result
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
    plant_set = _small_fit(point.uncertainty, has_measures=bool(point.held_by_measure))
    if plant_set.layout.plant_states > MOST_KEPT_SHARE * layout.plant_states:
        return point

    small = replace(point, uncertainty=plant_set, start=None, lqg=None)
    try:
        Goals(small)
    except TopodslError:  # A constraint has a column for each hidden state of the whole fit.
        return point
    return small if point.start is None else replace(small, start=moved_gain(point.start, small))


def _small_fit(whole: UncertaintySet, has_measures: bool) -> UncertaintySet:
    """The truncation of a long fit, as descent needs it."""
    assert whole.plausible is not None
    small = truncated(whole, multiple=STATES_FOR_MEASURES if has_measures else 1)
    if whole.layout.integrators:
        # Descent moves the set points of a fit, which it knows by its posterior.
        without_spread = replace(whole.plausible, fits=(), shaped=None)
        small = replace(small.unshaped, plausible=without_spread).shaped()
    return replace(small, supported=truncated(whole)) if has_measures else small


def _on_small_tasks(
    tasks: Sequence[Task], settings: Settings, progress: Progress
) -> list[_Steered]:
    """Step 1, for each task on whose small fit descent finds a gain."""
    small = None if settings.deadline.passed else on_small_fits(tasks[0])
    if small is None:
        return []
    logger.info("Descending on a small fit, with %d entries in ξ.", small.layout.size)
    small_tasks = [replace(small, choices=task.choices) for task in tasks]
    results = descent.descend(small_tasks, settings.within(SMALL_FIT_SHARE), progress)
    return [
        _Steered(position, small_tasks[position], result)
        for position, result in enumerate(results)
        if result.solution is not None
    ]


def _on_whole_task(
    task: Task, steered: _Steered, bound: float, settings: Settings
) -> Result | None:
    """Steps 2 to 4. ``bound`` is a control cost that no gain beats on the whole task."""
    result = steered.result
    assert result.solution is not None
    small = _with_room_in_measures(task, steered.task, result.solution, settings)
    solution = _whole_solution(task, small, settings)
    if solution is None:
        logger.info("The small fit's gain fails on the whole fit.")
        return None
    link_cost = result.objective - result.solution.certificate.cost
    objective = link_cost + solution.certificate.cost
    return replace(
        result, solution=solution, objective=objective, lower_bound=min(bound, objective)
    )


def _with_room_in_measures(
    whole: Task, small: Task, solution: Solution, settings: Settings
) -> Solution:
    """Step 2: a solution of the ``small`` task whose gain should meet the measures on ``whole``."""
    for _ in range(MOST_TIGHTENINGS):
        if settings.deadline.passed:
            break
        pairs = zip(whole.operating_points, small.operating_points, strict=True)
        points = [_tightened(point, small_point, solution) for point, small_point in pairs]
        if points == list(small.operating_points):
            break
        logger.info("Tightening the measures that the whole fit misses.")
        small = small.with_operating_points(points)
        share = settings.within(SMALL_FIT_SHARE)
        tighter, _ = descent.refine_gain(small, solution.K, solution.delta, share, restarts=False)
        if tighter is None:
            break
        solution = tighter
    return solution


def _tightened(whole: Task, small: Task, solution: Solution) -> Task:
    """The ``small`` operating point, with room in each measure that ``whole`` narrowly misses."""
    if whole.uncertainty is small.uncertainty:
        return small
    constraints = list(small.constraints)
    for k, reading in enumerate(whole.readings[: len(constraints)]):
        if not reading.held_by_measure:
            continue
        miss = _worst_term(whole, k, solution)
        if not 0 < miss <= MOST_TIGHTENING:
            continue
        room = miss - min(_worst_term(small, k, solution), 0) + SPARE_ROOM
        constraints[k] = _WithRoom(constraints[k], room)
    if all(new is old for new, old in zip(constraints, small.constraints, strict=True)):
        return small
    return replace(small, constraints=tuple(constraints))


def _worst_term(point: Task, k: int, solution: Solution) -> float:
    """The largest term in the measure of this operating point's constraint k."""
    loop = ClosedLoop(point.uncertainty, moved_gain(solution.K, point), solution.delta)
    return max((term for term, _ in measure_terms(point.readings[k], loop)), default=0.0)


def _whole_solution(task: Task, small: Solution, settings: Settings) -> Solution | None:
    """Steps 3 and 4: a solution of the whole task on the links of the ``small`` one."""
    K = moved_gain(small.K, task)
    certified = descent.certify_gain(task, K, small.delta, settings)
    expected_cost = small.certificate.cost
    if certified is not None and certified.certificate.cost <= (1 + COST_AGREEMENT) * expected_cost:
        return certified
    logger.info("Descending from the small fit's gain on the whole fit.")
    refined, _ = descent.refine_gain(task, K, small.delta, settings, restarts=False)
    solutions = [solution for solution in (certified, refined) if solution is not None]
    return min(solutions, key=lambda rival: rival.certificate.cost, default=None)
