"""Find a point to descend from: one that is feasible, and then one that meets the measures.

A gain is feasible if every contraction holds, since only then has the objective a value.
`feasible_point` reaches such a gain from any other:

1. Divide every closed loop by 1 + gap, with a gap so large that the gain is feasible.
2. Descend on that discounted objective, which moves the gain away from the edge.
3. Take back as much of the gap as the new gain can bear, and go to step 2 until none is left.

`towards_measures` moves a feasible gain from far outside the limits of the measures to within them,
or near them. The penalties are raised in stages, so that the cost still influences how the gain
changes. The best gain without measures is often a poor start, because it relies on every link. So a
design with no links, which no link outage or link delay can upset, is a second start. Each start
gets `RACE_STEPS` steps. The better one continues, and the other is taken up only if that one fails.

A constraint may name entries of ξ without which it is always met, as a limit on the controller's
poles does. Its measure can then be avoided altogether, kinks and all. So if it is not met at first,
the best gain without those entries is one more start. That start continues if it is better after
`RACE_STEPS` steps than the others are at their ends, or if they fail. It does so with all entries
first. If it is still the better, it goes through the stages without them, and gets them back last.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from topodsl.constraints.structure import Structure
from topodsl.lmi.extract import extract
from topodsl.lmi.protocols import OptionalMembers
from topodsl.lmi.task import Task
from topodsl.numerics import sdp
from topodsl.numerics.bisection import bisect
from topodsl.plant.topology import LinkChoices
from topodsl.synthesis.descent.lbfgs import minimise, reevaluated
from topodsl.synthesis.descent.objective import CREEPING_STEPS, Objective
from topodsl.synthesis.descent.penalties import measure_terms
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Pattern, Space
from topodsl.synthesis.result import Solution
from topodsl.synthesis.settings import Settings

PROJECTION_RIDGES = (0.01, 1.0)
"""The shares by which the diagonal of X is raised, in turn, to damp a projection."""

SMALL_PROJECTION_LOSS = 0.02
"""No damped projection is tried if the value has risen by less than this share."""

PERTURBATION = 0.5
"""The standard deviation of the share by which `perturbed_start` changes an entry of K."""

PERTURBED_INPUTS = (0.5, 2, 4)
"""The mean numbers of inputs that it perturbs besides one. It draws one of these each time."""

MULTIPLIER_LIFTS = (0.0, 1.0, 3.0)
"""What is added to the logarithms of the multipliers, in turn, to make a gain feasible."""

DISCOUNTED_FLOOR = 1e-4
"""`Conditions.floor` under a discount. It is large, so that every slow mode shows in the value."""

MOST_RISE_PER_ROUND = 30
"""Taking back some of the discount may multiply the value by at most this."""

ROUNDS_FROM_ZERO = 30
"""The most rounds in which K = 0 is made feasible."""

SOFT = 0.003
"""The share of their full stiffness at which the penalties on the measures are met first."""

FIRM = 0.05
"""The share at which they are met next."""

STAGE_STEPS = 40
"""The steps of a descent at one stiffness. The first stage from afar gets twice as many."""

STAGE_TOLERANCE = 5e-4
"""The tolerance of such a descent."""

RACE_STEPS = 25
"""The steps that each start gets before the two are compared."""

NEARLY_FREE = 0.01
"""No second start is tried if the measures raise the value by less than this share."""

NEAR_MISS = 0.5
"""A gain whose largest term is above this misses by far. It gets no retries, and no other links."""

MOST_STRIDES = 5
"""How often `closest_to_measures` moves the limits."""

FIRST_STRIDE = 0.3
"""The share of the largest term by which it moves them at first."""

STRIDE_SHRINKAGE = 4
"""The factor by which the stride shrinks."""

NUDGE = 0.1
"""The share by which `retry_measures` disturbs the entries of K. A mix with 0.03 or 0.3 found
fewer."""


def feasible_point(
    objective: Objective, space: Space, K: np.ndarray, logs: np.ndarray, rounds: int
) -> Point | None:
    """A feasible point at or near K, or ``None`` if none is found in so many ``rounds``.

    A round is steps 2 and 3 of the module's docstring. With none, only the multipliers may change.
    """
    point = _with_enough_multipliers(objective, K, logs)
    if point is not None:
        return point

    effort = objective.effort
    eased = objective.with_conditions(floor=DISCOUNTED_FLOOR)
    gap = 0.005
    while rounds and point is None and gap < 1e6 and not effort.stopped:
        gap *= 3
        point = _with_enough_multipliers(eased.discounted(gap), K, logs)

    stride = gap
    for _ in range(rounds):
        if point is None or effort.stopped:
            break
        eased = eased.discounted(gap).with_barrier(1.0, point)
        start = eased.at(point.K, point.logs, point)
        if start is None:
            break
        minimum = minimise(eased, space, start, tolerance=1e-3, steps=12)

        # Try twice the last stride towards no discount, and halve it until the gain bears it.
        stride = 2 * stride
        point = None
        next_gap = gap
        while point is None and stride > 1e-6 * (1 + gap) and not effort.stopped:
            next_gap = max(gap - stride, 0.0)
            ceiling = MOST_RISE_PER_ROUND * minimum.value
            trial = eased.discounted(next_gap)
            point = _with_enough_multipliers(trial, minimum.K, minimum.logs, ceiling)
            stride = min(stride, gap)
            if point is None:
                stride /= 2
        if point is not None and not next_gap:
            return _with_enough_multipliers(objective, point.K, point.logs)
        gap = next_gap
    return None


def projected_start(objective: Objective, space: Space, point: Point, rounds: int) -> Point | None:
    """A feasible point of ``space`` near a ``point`` of another space.

    The metric's own projection is right for a small loss. After a large one it leans too hard on
    correlations that no longer hold, so a damped projection is tried too. If none is feasible,
    `feasible_point` gets so many ``rounds``.
    """
    K = space.nearest(point.K, point.H, point.X)
    best = objective.at(K, point.logs, point)
    for ridge in PROJECTION_RIDGES:
        lost_little = best is not None and best.value < (1 + SMALL_PROJECTION_LOSS) * point.value
        if K is point.K or lost_little or objective.effort.stopped:
            break
        K = space.nearest(point.K, point.H, point.X + ridge * np.diag(np.diag(point.X)))
        better = objective.at(K, point.logs, point, best.value if best else math.inf)
        if better is not None:
            best = better
    if best is not None or objective.effort.stopped:
        return best
    if not rounds and not point.logs.size:
        return None
    return feasible_point(objective, space, K, point.logs, rounds)


def projected_or_zero_start(objective: Objective, space: Space, point: Point) -> Point | None:
    """`projected_start` if that is feasible as it is, and else a feasible point near K = 0.

    A gain that mimics a Kalman filter can be wildly unstable once it has lost its links. The way
    back from there takes ten times as many rounds as the way from no control.
    """
    start = projected_start(objective, space, point, rounds=0)
    if start is not None:
        return start
    return feasible_point(objective, space, 0 * point.K, point.logs, ROUNDS_FROM_ZERO)


def perturbed_start(
    objective: Objective, space: Space, point: Point, rng: np.random.Generator, rounds: int = 12
) -> Point | None:
    """A feasible point with the gains of a few inputs scaled at random, entry by entry.

    Sparse gains have many local minima, which differ in the dynamics of single controllers.
    """
    inputs = len(point.K)
    perturbed = rng.random(inputs) < rng.choice(PERTURBED_INPUTS) / inputs
    perturbed[rng.integers(inputs)] = True
    K = point.K * (1 + PERTURBATION * perturbed[:, None] * rng.standard_normal(point.K.shape))
    return feasible_point(objective, space, space.nearest(K, point.H, point.X), point.logs, rounds)


def barely_feasible_point(objective: Objective, K: np.ndarray, logs: np.ndarray) -> Point | None:
    """The point of an infeasible K under a discount that only just makes it feasible.

    The worst mode dominates the cost there, so the gradient shows why K is infeasible.
    """
    latest = None

    def is_feasible(gap: float) -> bool:
        nonlocal latest
        if objective.effort.stopped:
            return False
        point = objective.discounted(gap).at(K, logs)
        if point is None:
            return False
        latest = point
        return True

    low = 0.0
    high = 0.02
    while not is_feasible(high):
        low = high
        high = 4 * high
        if high > 1e3:
            return None
    bisect(is_feasible, high, low, (high - low) / 10)
    return latest


def relaxed_design(task: Task, delta: np.ndarray, settings: Settings) -> Solution | None:
    """The gain of the MISDP on these links, which is a start where descent finds none.

    If no constraint keeps K zero off the links, the relaxation `gross` does.
    """
    constraints = task.constraints
    if not any(reading.forces_zeros for reading in task.readings):
        constraints = (*constraints, Structure())
    fixed_links = LinkChoices(delta, delta, task.choices.cost)
    misdp = replace(task, choices=fixed_links, constraints=constraints).misdp()
    if misdp.link_rows.shape[0]:  # On fixed links, only a rule that they break leaves a row.
        return None
    node = misdp.restrict(0)
    outcome = sdp.solve(node.program, settings.solver, deadline=settings.deadline)
    if outcome.x is None:
        return None
    K, certificate = extract(misdp, node.point(outcome.x), delta)
    return Solution(delta, K, certificate) if certificate.check(K, delta) else None


def _with_enough_multipliers(
    objective: Objective, K: np.ndarray, logs: np.ndarray, ceiling: float = math.inf
) -> Point | None:
    """Evaluate K, and try again with larger multipliers if that fails.

    Larger multipliers raise the bound, but can only help the stability LMI to hold.
    """
    lifts = MULTIPLIER_LIFTS if logs.size else (0.0,)
    for lift in lifts:
        point = objective.at(K, logs + lift, ceiling=ceiling)
        if point is not None:
            return point
        if objective.effort.stopped:
            break
    return None


def towards_measures(objective: Objective, space: Space, point: Point) -> Point:
    """A point of ``objective`` that meets the measures, or comes as near as was found."""
    if not objective.has_measures or point.meets_constraints:
        return point
    soft = objective.with_penalties(measure_stiffness=SOFT)
    starts = [_descended(soft, space, point, RACE_STEPS)]
    ends = []
    measures_cost_much = starts[0].value > point.costs.sum() * (1 + NEARLY_FREE)
    if measures_cost_much and isinstance(space, Pattern):
        if objective.is_large:  # A race is too dear, so the second start waits for a failure.
            end = _in_stages(objective, space, starts.pop(), soft_steps=STAGE_STEPS)
            if end.meets_constraints:
                return _better_from_fewer_entries(objective, space, point, end)
            ends.append(end)
        is_repeat = objective.is_large_loop and not space.has_links
        decentralized = None if is_repeat and starts else _without_links(objective, point)
        if decentralized is not None:
            starts.append(_descended(soft, space, decentralized, RACE_STEPS))

    for start in sorted(starts, key=lambda start: start.value):
        end = _in_stages(objective, space, start, soft_steps=2 * STAGE_STEPS)
        ends.append(end)
        if end.meets_constraints:
            break
    best = min(ends, key=lambda end: end.value)
    if measures_cost_much and isinstance(space, Pattern):
        return _better_from_fewer_entries(objective, space, point, best)
    return best


def _better_from_fewer_entries(
    objective: Objective, space: Pattern, point: Point, rival: Point
) -> Point:
    """``rival``, or a better end from a gain near ``point`` that avoids the measures it misses."""
    entries = _entries_to_avoid(objective, point)
    if not len(entries) or objective.effort.stopped:
        return rival
    smaller = space.without(entries)
    soft = objective.with_penalties(measure_stiffness=SOFT)
    start = projected_start(soft, smaller, point, rounds=30)
    if start is None:
        return rival
    start = _descended(soft, smaller, start, RACE_STEPS)
    for staged_space in space, smaller:
        if rival.meets_constraints and start.value >= rival.value:
            break
        end = _in_stages(objective, staged_space, start, soft_steps=2 * STAGE_STEPS)
        if staged_space is smaller:
            end = _descended(objective, space, end, 2 * STAGE_STEPS)
        rival = min(rival, end, key=lambda end: (not end.meets_constraints, end.value))
    return rival


def _entries_to_avoid(objective: Objective, point: Point) -> np.ndarray:
    """The entries of ξ without which some measures that ``point`` misses are always met."""
    loop = objective.main.closed_loop(point.K)
    entries = np.zeros(0, dtype=int)
    for reading in objective.main.measures:
        met_without = OptionalMembers(reading.constraint).met_without
        if met_without and any(violation > 0 for violation, _ in measure_terms(reading, loop)):
            entries = np.union1d(entries, met_without(loop.layout))
    return entries


def retry_measures(objective: Objective, space: Space, point: Point, tries: int) -> Point:
    """For a gain that just misses the measures: the best of up to ``tries`` descents from near it.

    Descent can stall where two poles meet, since a measure has a kink there. A random disturbance
    of the gain parts them.
    """
    soft = objective.with_penalties(measure_stiffness=SOFT)
    rng = np.random.default_rng(0)
    for _ in range(tries):
        if point.meets_constraints or objective.effort.stopped:
            break
        if objective.worst_term(point) > NEAR_MISS:
            break
        K = point.K * (1 + NUDGE * rng.standard_normal(point.K.shape))
        start = soft.at(space.nearest(K, point.H, point.X), point.logs, point)
        if start is not None:
            end = _in_stages(objective, space, start, soft_steps=STAGE_STEPS)
            point = min(point, end, key=lambda rival: (not rival.meets_constraints, rival.value))
    return point


def closest_to_measures(objective: Objective, space: Space, point: Point) -> Point:
    """For measures that cannot be met: a point whose largest term is about the least.

    A sum of squares far from the limits weighs all terms alike. So the limits are moved to one
    stride inside the largest term, again and again. The stride shrinks whenever the gain has fallen
    behind, since only the terms that near to the largest then have a penalty.
    """
    worst = objective.worst_term(point)
    stride = FIRST_STRIDE * worst
    for _ in range(MOST_STRIDES):
        if objective.effort.stopped or not 0 < worst < np.inf:
            break
        offset = max(worst - stride, 0)
        moved_limits = objective.with_penalties(measure_offset=offset)
        closer = _descended(moved_limits, space, point, RACE_STEPS)
        reached = objective.worst_term(closer)
        if reached < worst:
            point = closer
            worst = reached
        if reached > offset:
            stride /= STRIDE_SHRINKAGE
    return point


def _in_stages(objective: Objective, space: Space, point: Point, soft_steps: int) -> Point:
    """Descend under soft penalties, then under firm ones, and last under those of ``objective``.

    If even a soft penalty outweighs the cost, the descent is on the measures alone, and a stiffer
    one would end in the same place. So a miss by far then ends the stages. It ends the first as
    soon as the pace is too slow to bring the penalty down to the cost.
    """
    steps = STAGE_STEPS
    if objective.is_slow:
        steps = CREEPING_STEPS
        soft_steps = CREEPING_STEPS
    soft = objective.with_penalties(measure_stiffness=SOFT)
    point = reevaluated(soft, point)
    if _is_out_of_reach(soft, point):
        target = 2 * point.costs.sum()
        point = minimise(
            soft, space, point, tolerance=STAGE_TOLERANCE, steps=soft_steps, target=target
        )
        if _is_out_of_reach(soft, point):
            return reevaluated(objective, point)
    point = minimise(soft, space, point, tolerance=STAGE_TOLERANCE, steps=soft_steps)
    point = _descended(objective.with_penalties(measure_stiffness=FIRM), space, point, steps)
    return _descended(objective, space, point, steps)


def _is_out_of_reach(soft: Objective, point: Point) -> bool:
    return point.penalty > point.costs.sum() and soft.worst_term(point) > NEAR_MISS


def _descended(objective: Objective, space: Space, point: Point, steps: int) -> Point:
    start = reevaluated(objective, point)
    return minimise(objective, space, start, tolerance=STAGE_TOLERANCE, steps=steps)


def _without_links(objective: Objective, point: Point) -> Point | None:
    """A rough design with no links and no regard to the measures, from K = 0, if one is found."""
    if objective.effort.stopped:
        return None
    objective = objective.without_measures()
    layout = objective.layout
    space = Pattern(layout, np.zeros((layout.agents, layout.agents), dtype=bool))
    start = feasible_point(objective, space, 0 * point.K, point.logs, ROUNDS_FROM_ZERO)
    if start is None:
        return None
    return minimise(objective, space, start, tolerance=1e-3, steps=20)
