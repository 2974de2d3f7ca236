"""The function that descent minimises: the mean of the objectives of a task's operating points.

An `Objective` is made of three parts:

- An `OperatingPointObjective` for each operating point. It holds that point's `ScaledPlant` and
  constraints, and does the evaluation.
- The `Conditions` that these share: the `Penalties`, the discount and the count of evaluations.
- Optionally an `Approximation`, which evaluates the same function more quickly and less exactly.

An objective never changes. Each ``with_`` method returns another, which shares all the other parts.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from topodsl.lmi.task import Task
from topodsl.numerics.deadline import Deadline
from topodsl.numerics.shared_jobs import SharedJobs
from topodsl.plant.layout import Layout
from topodsl.synthesis.descent.effort import LARGE_STATES, Effort
from topodsl.synthesis.descent.goals import Goals
from topodsl.synthesis.descent.operating_point import Conditions, OperatingPointObjective
from topodsl.synthesis.descent.penalties import Penalties, measure_terms
from topodsl.synthesis.descent.point import Plane, Point
from topodsl.synthesis.descent.scaled_plant import ScaledPlant
from topodsl.synthesis.descent.scenario_mean import mean_at

FULL_STEPS = 300
"""The most steps of one descent to full accuracy. The next four trade accuracy for time."""

SLOW_STEPS = 60
"""The same, where an evaluation is slow or the value may fall for ever."""

CREEPING_STEPS = 25
"""The same, for an objective that `is_slow`. It also limits each stage of meeting the measures. On
the 39-bus grid, each step beyond these takes up to a second and gains about 0.02 %."""

LARGE_GAIN_STEPS = 12
"""The same, where K acts on `LARGE_STATES` entries or more."""

DEAR_SDP_STEPS = 6
"""The same, where the inner SDP is not cheap."""

SDP_RESOLUTION = 0.05
"""A decrease below this share of the barrier's weight is not worth another inner SDP."""

LEAST_COST_SCALE = 0.01
"""The cost counts as at least this share of the inner SDP's typical cost, since it may be zero."""

FEWEST_STATES_TO_FOLLOW = 100
"""From so many entries of ξ over all operating points, a descent follows only those parts of the
measures that are near their limits. On fewer, its checks take about as long as it saves."""

FEWEST_STATES_FOR_WORKERS = 120
"""The operating points go to an executor if ξ has so many entries. A smaller one is evaluated in
about the time that it takes to reach a worker and come back."""


class Approximation(Protocol):
    """A quicker evaluation of an objective that `is_nominal_h2`. No certificate rests on it."""

    def at(
        self,
        objective: Objective,
        K: np.ndarray,
        logs: np.ndarray,
        near: Point | None,
        ceiling: float,
    ) -> Point | None:
        """Do what `Objective.at` does, and count the evaluation in the objective's effort."""


@dataclass(frozen=True, eq=False)
class Objective:
    """The control cost plus the barriers and penalties, in the scaled K and the log multipliers.

    The main operating point comes first. K has its hidden columns, and it alone decides the
    properties that say how hard to work, such as `has_measures` and `max_steps`.
    """

    operating_points: tuple[OperatingPointObjective, ...]
    conditions: Conditions
    approximation: Approximation | None = None

    def at(
        self,
        K: np.ndarray,
        logs: np.ndarray,
        near: Point | None = None,
        ceiling: float = math.inf,
        crossed: list[Plane] | None = None,
    ) -> Point | None:
        """The point, or ``None`` if a contraction fails or the value exceeds the ``ceiling``.

        ``logs`` holds the logarithms of the multipliers, in a row for each contraction. The
        iterations within the evaluation start from their results at the point ``near``.

        A line search from that point passes the list ``crossed``. If its trial is rejected, the
        terms of the measures that were evaluated by then are appended.
        """
        if self.approximation is not None:
            return self.approximation.at(self, K, logs, near, ceiling)
        if len(self.operating_points) > 1:
            return mean_at(self.operating_points, K, logs, self.conditions, near, ceiling, crossed)
        return self.operating_points[0].at(K, logs, self.conditions, near, ceiling, crossed)

    # The parts.

    @property
    def main(self) -> OperatingPointObjective:
        return self.operating_points[0]

    @property
    def goals(self) -> Goals:
        return self.operating_points[0].goals

    @property
    def plant(self) -> ScaledPlant:
        return self.operating_points[0].plant

    @property
    def layout(self) -> Layout:
        return self.operating_points[0].plant.plant_set.layout

    @property
    def effort(self) -> Effort:
        return self.conditions.effort

    @property
    def penalties(self) -> Penalties:
        return self.conditions.penalties

    def split(self, point: Point) -> list[tuple[OperatingPointObjective, Point]]:
        """The objective of each operating point, with its own evaluation within ``point``."""
        points = point.per_operating_point if point.per_operating_point else (point,)
        return list(zip(self.operating_points, points, strict=True))

    # What kind of objective this is.

    @property
    def has_measures(self) -> bool:
        return bool(self.operating_points[0].measures)

    @property
    def is_h2_only(self) -> bool:
        """Whether the value is H2 bounds and loop costs alone, so that it needs no barrier."""
        return all(operating_point.is_h2_only for operating_point in self.operating_points)

    @property
    def is_nominal_h2(self) -> bool:
        """Whether it is the H2 cost of one known plant, and only missing links put zeros in K."""
        main = self.operating_points[0]
        if len(self.operating_points) > 1 or not main.is_h2_only or main.loop_costs:
            return False
        return not main.plant.plant_set.multipliers and main.free_entries is None

    @property
    def is_cheap(self) -> bool:
        """Whether thousands of evaluations are affordable."""
        return self.main.is_cheap

    @property
    def is_large(self) -> bool:
        """Whether K is so large that a gain is settled in few steps."""
        return self.layout.visible >= LARGE_STATES

    @property
    def is_large_loop(self) -> bool:
        """Whether the loop, with its hidden states, is so large that every evaluation counts."""
        return self.layout.size >= LARGE_STATES

    @property
    def is_slow(self) -> bool:
        """Whether it has measures on a large loop with hidden states, whose descents creep on."""
        return self.has_measures and self.is_large_loop and self.layout.plant_states > 0

    @property
    def max_steps(self) -> int:
        """How many steps one descent to full accuracy may take."""
        if not self.is_cheap:
            return DEAR_SDP_STEPS
        if self.is_large:
            return LARGE_GAIN_STEPS
        if self.is_slow:
            return CREEPING_STEPS
        if self.main.inner_sdp or self.has_measures or self.is_large_loop:
            return SLOW_STEPS
        # With hidden states, an H∞ norm can fall for ever as the gain grows ill conditioned.
        prices_a_norm = any(contraction.level_price for contraction in self.plant.contractions)
        return SLOW_STEPS if self.layout.plant_states and prices_a_norm else FULL_STEPS

    @property
    def resolution(self) -> float:
        """The share of the value that is not worth an SDP to gain."""
        penalties = self.penalties
        if self.main.inner_sdp is None or not penalties.cost_scale:
            return 0.0
        return SDP_RESOLUTION * penalties.barrier / penalties.cost_scale

    @property
    def limits(self) -> np.ndarray:
        """The most that each of a point's ``costs`` may be."""
        if len(self.operating_points) > 1:
            # The cost is one term, the mean. Each operating point holds its own limits as caps.
            return np.array([np.inf])
        return self.goals.limits

    @property
    def sdp_solves(self) -> int:
        sdps = (operating_point.inner_sdp for operating_point in self.operating_points)
        return sum(sdp.solves for sdp in sdps if sdp is not None)

    def worst_term(self, point: Point) -> float:
        """The largest term of any measure, at any operating point."""
        violations = []
        for operating_point, evaluation in self.split(point):
            loop = operating_point.closed_loop(evaluation.K)
            for reading in operating_point.measures:
                violations += [violation for violation, _ in measure_terms(reading, loop)]
        return max(violations, default=-math.inf)

    def note(self, point: Point) -> None:
        """Offer a point of this objective as an incumbent, if it has met all the measures."""
        conditions = self.conditions
        if conditions.incumbents is None or conditions.input_noise is not None:
            return
        if self.has_measures and point.meets_constraints:
            conditions.incumbents.note(self.main.delta, point, conditions.penalties)

    # Other objectives that are made of this one.

    def with_conditions(self, **changes: Any) -> Objective:
        """With these fields of `Conditions` changed."""
        return replace(self, conditions=replace(self.conditions, **changes))

    def with_penalties(self, **changes: float) -> Objective:
        """With these fields of `Penalties` changed."""
        return self.with_conditions(penalties=replace(self.penalties, **changes))

    def with_barrier(self, share: float, point: Point) -> Objective:
        """With a barrier that weighs ``share`` of the cost at ``point``."""
        if self.is_h2_only:
            return self
        sdp = self.main.inner_sdp
        least = LEAST_COST_SCALE * sdp.typical_cost if sdp else 0.0
        cost_scale = max(float(np.abs(point.costs).sum()), least)
        if not cost_scale:
            cost_scale = self.plant.typical_weight
        operating_points = tuple(
            replace(operating_point, inner_reference=evaluation.inner)
            for operating_point, evaluation in self.split(point)
        )
        referenced = replace(self, operating_points=operating_points)
        return referenced.with_penalties(barrier=share * cost_scale, cost_scale=cost_scale)

    def with_links(self, delta: np.ndarray) -> Objective:
        """The objective for gains on the links δ. It is this very one if links do not matter."""
        if not (self.goals.depend_on_links or self.has_measures or self.main.loop_costs):
            return self
        return self._with_each(delta=delta)

    def following(self, point: Point) -> Objective:
        """With only those parts of the measures that are near their limits at ``point``."""
        if not self.has_measures or point.quick_measures is None:
            return self
        operating_points = tuple(
            replace(operating_point, quick_measures=evaluation.quick_measures)
            for operating_point, evaluation in self.split(point)
        )
        return replace(self, operating_points=operating_points)

    def without_measures(self) -> Objective:
        if not any(operating_point.measures for operating_point in self.operating_points):
            return self
        return self._with_each(measures=())

    def discounted(self, gap: float) -> Objective:
        """With every closed loop divided by 1 + ``gap``, and only the contractions to be met."""
        operating_points = tuple(
            operating_point.with_contractions_only() for operating_point in self.operating_points
        )
        conditions = replace(self.conditions, discount=1 / (1 + gap))
        return replace(self, operating_points=operating_points, conditions=conditions)

    def affordable(self) -> Objective:
        """The objective without its general constraints, if their SDP is too slow for a search.

        It is this very objective if that `is_cheap`, or if no cost would be left.
        """
        if self.is_cheap:
            return self
        task = self.goals.task.keeping(
            lambda reading: reading.form or reading.measure_replaces_lmis
        )
        if not len(Goals(task).limits):
            return self
        return objective_of(task, self.effort.deadline).with_conditions(effort=self.effort)

    def _with_each(self, **changes: Any) -> Objective:
        changed = [replace(operating_point, **changes) for operating_point in self.operating_points]
        return replace(self, operating_points=tuple(changed))


def objective_of(task: Task, deadline: Deadline, executor: Executor | None = None) -> Objective:
    """What descent minimises for ``task``. It has no barrier until `Objective.with_barrier`.

    The ``executor`` evaluates the operating points, if they are several and large enough.
    """
    task.check_loss()
    main = OperatingPointObjective.of(Goals(task))
    scenarios = [
        OperatingPointObjective.of(Goals(scenario), main)
        for scenario in deadline.each_point(task.scenarios)
    ]
    operating_points = (main, *scenarios)

    effort = Effort(deadline)
    has_sdp = any(operating_point.inner_sdp for operating_point in operating_points)
    is_worth_workers = scenarios and task.layout.size >= FEWEST_STATES_FOR_WORKERS
    if executor is not None and is_worth_workers and not has_sdp:
        effort.workers = SharedJobs(operating_points, executor, effort.deadline)
    states = len(operating_points) * task.layout.size
    conditions = Conditions(effort, finds_quick_measures=states >= FEWEST_STATES_TO_FOLLOW)
    return Objective(operating_points=operating_points, conditions=conditions)
