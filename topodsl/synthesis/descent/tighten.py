"""Move a gain from far outside the limits of the measures to within them, or near them.

The penalties are raised in stages, so that the cost still influences how the gain changes. The best
gain without measures is often a poor start, because it relies on every link. So a design with no
links, which no link outage or link delay can upset, is a second start. Each start gets `RACE`
steps. The better one continues, and the other is taken up only if that one fails.
"""

from __future__ import annotations

import numpy as np

from topodsl.synthesis.descent.lbfgs import minimise
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Pattern, Space
from topodsl.synthesis.descent.starts import enter

SOFT, FIRM = 0.003, 0.05
"""The shares of their full stiffness at which the penalties are met first."""

RACE = 25
"""The steps that each start gets before the two are compared."""

NEARLY_FREE = 0.01
"""No second start is tried if the measures raise the value by less than this share."""

NEAR_MISS = 0.5
"""A gain whose largest term is above this is too far from its limits for `restarted` to help."""

NUDGE = 0.1
"""The share by which `restarted` disturbs the entries of K. A mix with 0.03 or 0.3 found fewer."""


def tightened(objective: Objective, space: Space, point: Point) -> Point:
    """A point of ``objective`` that meets the measures, or comes as near as was found."""
    if not objective.has_measures or point.meets_constraints:
        return point
    soft = objective.with_penalties(measure_stiffness=SOFT)
    starts = [_descended(soft, space, point, RACE)]
    if starts[0].value > point.costs.sum() * (1 + NEARLY_FREE) and isinstance(space, Pattern):
        starts += [_descended(soft, space, local, RACE) for local in _local(objective, point)]
    found = []
    for start in sorted(starts, key=lambda item: item.value):
        found.append(_in_stages(objective, space, start, soft_steps=80))
        if found[-1].meets_constraints:
            break
    return min(found, key=lambda item: item.value)


def restarted(objective: Objective, space: Space, point: Point, tries: int) -> Point:
    """For a gain that just misses the measures: the best of up to ``tries`` descents from near it.

    Descent can stall where two poles meet, since a measure has a kink there. A random disturbance
    of the gain parts them.
    """
    soft, rng = objective.with_penalties(measure_stiffness=SOFT), np.random.default_rng(0)
    for _ in range(tries):
        if (
            point.meets_constraints
            or objective.effort.stopped
            or objective.worst_term(point) > NEAR_MISS
        ):
            break
        K = point.K * (1 + NUDGE * rng.standard_normal(point.K.shape))
        if found := soft.at(space.nearest(K, point.H, point.X), point.logs, point):
            found = _in_stages(objective, space, found, soft_steps=40)
            point = min(point, found, key=lambda item: (not item.meets_constraints, item.value))
    return point


def closest(objective: Objective, space: Space, point: Point) -> Point:
    """For measures that cannot be met: a point whose largest term is about the least.

    A sum of squares far from the limits weighs all terms alike. So the limits are moved to just
    inside the largest term, again and again.
    """
    for _ in range(4):
        if objective.effort.stopped or not 0 < (worst := objective.worst_term(point)) < np.inf:
            break
        moved = _descended(
            objective.with_penalties(measure_offset=max(worst - 0.1, 0)), space, point, 40
        )
        if objective.worst_term(moved) > worst - 0.003:
            break
        point = moved
    return point


def _in_stages(objective: Objective, space: Space, point: Point, soft_steps: int) -> Point:
    """Descend under soft penalties, then under firm ones, and last under those of ``objective``."""
    point = _descended(objective.with_penalties(measure_stiffness=SOFT), space, point, soft_steps)
    point = _descended(objective.with_penalties(measure_stiffness=FIRM), space, point, 40)
    return _descended(objective, space, point, 40)


def _descended(objective: Objective, space: Space, point: Point, steps: int) -> Point:
    start = objective.at(point.K, point.logs, point) or point
    return minimise(objective, space, start, tolerance=5e-4, steps=steps)


def _local(objective: Objective, point: Point) -> list[Point]:
    """A rough design with no links, from K = 0, if one is found."""
    plain, layout = objective.without_measures(), objective.layout
    alone = Pattern(layout, np.zeros((layout.agents,) * 2, dtype=bool))
    start = None if objective.effort.stopped else enter(plain, alone, 0 * point.K, point.logs, 30)
    return [] if start is None else [minimise(plain, alone, start, tolerance=1e-3, steps=20)]
