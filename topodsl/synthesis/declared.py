"""From the declarations of a problem to its `Task`.

1. The controller keeps the samples that the plant's lag or memory asks for. If neither settles
   that, `controller_memory` chooses.
2. Late links add older samples to ξ, and `Integral` adds integrators. Filters and frequency weights
   are named in the table, and their states join each operating point's hidden ones.
3. Each operating point gives its set of plants beside that controller, and takes the constraints
   that hold for it, with any that they imply.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from topodsl.checks import set_frozen_fields
from topodsl.constraints.stability import with_stabilize_first
from topodsl.data.data import Data
from topodsl.errors import DeclarationError
from topodsl.lmi.protocols import Constraint, OptionalMembers, check_protocol
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.memory import check_matrices, check_room
from topodsl.plant.layout import Layout
from topodsl.plant.plant import Plant, check_state_size, layout_at
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.systems import InputFilter, WeightedSignal
from topodsl.plant.topology import LinkChoices, Topology, link_choices, link_delays, link_losses
from topodsl.synthesis.controller_memory import choose_memory, with_lqg
from topodsl.synthesis.operating_points import OperatingPoint
from topodsl.synthesis.scenarios import naming_scenario, scenario_plants, scenario_points
from topodsl.synthesis.settings import Settings

MATRICES_TO_DECLARE = 6
"""The fewest square matrices over the agents that listing the links holds at once."""

MATRICES_TO_RESOLVE = 3
"""The fewest square matrices over the loop's states that building a task holds at once. A higher
count would refuse problems that fit in memory."""

RESOLVING_SHARE = 0.5
"""The share of a time limit in which the lag and the memory must be chosen."""


@dataclass(frozen=True, eq=False)
class Declared:
    """A problem's operating points, the main plant first, with its links and its constraints."""

    operating_points: tuple[OperatingPoint, ...]
    choices: LinkChoices
    delays: np.ndarray
    """The samples that each link's messages take, indexed [receiver, sender]."""
    constraints: tuple[Constraint, ...]
    loss: np.ndarray | None = None
    """The probability that each link loses a message, indexed likewise, if any does."""

    @classmethod
    def checked(
        cls, plant: Plant, data: Data | None, topology: Topology, constraints: Any, scenarios: Any
    ) -> Declared:
        """Check that the arguments of `Problem` fit together. Nothing is fitted yet."""
        count = len(plant.inputs)
        work = f"Listing the links of {count:,} agents"
        check_room(MATRICES_TO_DECLARE * count**2, work, "Use fewer.")
        main = OperatingPoint.of(plant, data)
        agents = layout_at(plant, None)
        operating_points = (main, *scenario_points(main, scenarios))
        constraints = tuple(constraints)
        for constraint in constraints:
            check_protocol(constraint, "constraint", "lower")
        choices = link_choices(topology, agents)
        delays = link_delays(topology, agents)
        with_stabilize_first(constraints)  # It refuses two Stabilize that disagree.
        loss = link_losses(topology, agents) if choices.candidates.any() else None
        return cls(operating_points, choices, delays, constraints, loss)

    @property
    def main(self) -> OperatingPoint:
        return self.operating_points[0]

    @cached_property
    def task(self) -> Task:
        self.check_room(MATRICES_TO_RESOLVE, "This problem")
        return self._build_task(Settings("native"))

    @cached_property
    def layout(self) -> Layout:
        """The controller's ξ. Unless its memory must be chosen, this needs no task."""
        if self.main.chooses_memory:
            return self.task.layout.controller
        return self.complete_layout(self.main.layout())

    @cached_property
    def plant_set(self) -> UncertaintySet:
        """The plants of the main operating point, beside the controller."""
        if self.main.chooses_memory:
            return self.task.uncertainty
        self.check_room(MATRICES_TO_RESOLVE, "The uncertainty set")
        return self.main.plant_set(self.layout)

    def resolved_within(self, settings: Settings) -> Declared:
        """This problem, with its lag and memory chosen within a share of the time limit.

        If the limit cuts a choice short, the result is a copy, so that later solves choose anew.
        With a checkpoint no choice is cut short, because a resumed search must meet the same task.
        """
        if "task" in vars(self) or not settings.deadline.is_set or settings.checkpoint:
            return self
        whole_deadline = settings.deadline
        settings = settings.within(RESOLVING_SHARE)
        points = tuple(point.with_lag_chosen(settings.deadline) for point in self.operating_points)
        resolved = replace(self, operating_points=points)
        task = resolved._build_task(settings, whole_deadline)
        if points == self.operating_points and not settings.deadline.has_stopped_work:
            resolved = self
        set_frozen_fields(resolved, task=task)
        return resolved

    def complete_layout(self, samples: Layout, with_delays: bool = True) -> Layout:
        """A controller that keeps these ``samples``, with what late links and constraints add."""
        integrated = self._integrated_outputs(samples)
        layout = samples
        if with_delays and self.loss is not None:
            layout = replace(layout, loss=self.loss)
        longest_delay = int(self.delays.max())
        if with_delays and longest_delay:
            signals = samples.m + samples.p + samples.q + len(integrated)
            check_state_size(samples.size + longest_delay * signals, "delay")
            layout = layout.with_delays(self.delays)
        if integrated:
            layout = layout.with_integrators(integrated)
        return self._with_filters_and_weights(layout)

    def _with_filters_and_weights(self, layout: Layout) -> Layout:
        """The table, naming the filters and the weighted signals that the constraints ask for."""
        layout = replace(layout, dt=self.main.dt)
        filters: list[InputFilter] = []
        weighted: list[WeightedSignal] = []
        for constraint in self.constraints:
            members = OptionalMembers(constraint)
            if members.filters is not None:
                filters += members.filters(layout)
            if members.weighted is not None:
                weighted += members.weighted(layout)
        if not filters and not weighted:
            return layout
        # Terms that weigh one signal alike share the weight's states.
        distinct = tuple(dict.fromkeys(weighted))
        layout = replace(layout, filters=tuple(filters), weighted=distinct)
        check_state_size(layout.shaped.size, "weight")
        _check_steady_inputs(layout)
        return layout

    def check_room(self, matrices: int, work: str) -> None:
        """Refuse ``work`` if so many matrices over the smallest possible loop would not fit."""
        check_matrices(matrices, self._fewest_states(), work)

    def _fewest_states(self) -> int:
        """The size of the loop, before any fit. A lag that is still to be chosen counts as 1."""
        plant = self.main.plant
        delay = int(self.delays.max())
        inputs = sum(plant.inputs) + sum(plant.feedforward or ())
        outputs = sum(plant.outputs)
        if plant.lag is None:
            return (1 + delay) * outputs
        declared_lag = 1 if isinstance(plant.lag, str) else plant.lag
        lag = plant.memory or declared_lag
        input_lag = plant.memory or plant.input_lag or int(np.max(lag))
        past_inputs = (input_lag + delay) * inputs
        past_outputs = int(np.broadcast_to(lag, outputs).sum()) + delay * outputs
        hidden_states = 0
        for point in self.operating_points:
            model = point.plant.model
            if point.fit is None and model is not None and model.has_noise:
                hidden_states = max(hidden_states, len(model.A) + outputs)
        return past_inputs + past_outputs + hidden_states

    def _integrated_outputs(self, samples: Layout) -> tuple[int, ...]:
        """The positions in y of the outputs that some constraint wants integrated."""
        wanted: set[int] = set()
        for constraint in self.constraints:
            integrated = OptionalMembers(constraint).integrated
            if integrated is not None:
                wanted.update(int(output) for output in integrated(samples))
        outputs = tuple(sorted(wanted))
        for output in outputs:
            if samples.lags is not None and not samples.lags[output]:
                raise DeclarationError(
                    f"Output {output} has lag 0, so ξ holds no sample of it to integrate. Leave it "
                    "out of Integral(outputs=...), or give it a lag."
                )
        return outputs

    def _build_task(self, settings: Settings, whole_deadline: Deadline = NO_DEADLINE) -> Task:
        """Build the task. The deadline of ``settings`` can cut the choice of the memory short.

        It raises `OutOfTimeError` if many scenarios are left at the ``whole_deadline``.
        """
        if self.main.chooses_memory:
            # A delay lengthens whatever memory is chosen, so the choice is made on perfect links.
            task = choose_memory(lambda memory: self._main_task(memory, False), settings)
            if self.delays.any() or self.loss is not None:
                task = with_lqg(self._main_task(task.layout.lag, with_delays=True))
        else:
            task = with_lqg(self._main_task(None, with_delays=True))

        in_every_scenario = [
            constraint
            for constraint in task.constraints
            if OptionalMembers(constraint).every_scenario
        ]
        scenarios = []
        for number, point in enumerate(whole_deadline.each_point(self.operating_points[1:]), 1):
            with naming_scenario(number):
                plant_set = scenario_plants(point, task.uncertainty)
            scenarios.append(with_lqg(self._task_on(plant_set, in_every_scenario)))
        return replace(task, scenarios=tuple(scenarios)) if scenarios else task

    def _main_task(self, memory: int | None, with_delays: bool) -> Task:
        layout = self.complete_layout(self.main.layout(memory), with_delays)
        return self._task_on(self.main.plant_set(layout), self._with_implied_constraints(layout))

    def _with_implied_constraints(self, layout: Layout) -> list[Constraint]:
        """The declared constraints, and then those that come with them."""
        constraints = list(self.constraints)
        for constraint in self.constraints:
            implied = OptionalMembers(constraint).implied
            if implied is not None:
                constraints += implied(layout, self.constraints)
        return constraints

    def _task_on(self, plant_set: UncertaintySet, constraints: Sequence[Constraint]) -> Task:
        """The task of one operating point."""
        constraints, extended = with_stabilize_first(constraints)
        task = Task(plant_set, self.choices, constraints, extended)
        if not plant_set.multipliers:
            return task
        # A measure sees one plant, so on a worst-case set the design must say what it covers.
        names = ", ".join(
            reading.name
            for reading in task.held_by_measure
            if not OptionalMembers(reading.constraint).holds_on_any_plant
        )
        if not names:
            return task
        scope = f"{names} is checked on the centre of the set alone, not on all its plants."
        return replace(task, uncertainty=plant_set.assuming(scope))


def _check_steady_inputs(layout: Layout) -> None:
    """Refuse integrators that need a constant input where the filters let none through."""
    blocked = sorted({i for i, system in layout.filters if not system.steady_gain})
    steady_inputs = layout.m - len(blocked)
    if blocked and len(layout.integrators) > steady_inputs:
        raise DeclarationError(
            f"Integral contradicts the Washout or Filter on the inputs {blocked}, which lets no "
            f"constant through. Holding {len(layout.integrators)} output(s) at their set points "
            f"takes as many inputs that can stay off zero, and {steady_inputs} can. List fewer in "
            "Integral(outputs=...), or fewer `inputs` in the filter."
        )
