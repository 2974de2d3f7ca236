"""From the declarations of a problem to its task: one loop for the plant and one a scenario."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from topodsl.constraints.stability import led_by_stability
from topodsl.data.data import Data
from topodsl.errors import DeclarationError
from topodsl.lmi.protocols import Constraint, OptionalMembers
from topodsl.lmi.task import Task
from topodsl.plant.exact_loop import model_loop
from topodsl.plant.layout import Layout
from topodsl.plant.plant import Plant, check_length, numeric_model
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.topology import Choices
from topodsl.synthesis.memory import choose_memory, with_lqg
from topodsl.synthesis.operating_points import OperatingPoint
from topodsl.synthesis.settings import Settings


@dataclass(frozen=True, eq=False)
class Declared:
    """A problem's plants, the main one first, with its links and its constraints."""

    sources: tuple[OperatingPoint, ...]
    choices: Choices
    delays: np.ndarray
    constraints: tuple[Constraint, ...]

    def layout(self, samples: Layout, late: bool = True) -> Layout:
        """A controller that keeps these ``samples``, with integrators and room for late links."""
        hooks = filter(None, (OptionalMembers(item).integrated for item in self.constraints))
        outputs = tuple(sorted({int(output) for hook in hooks for output in hook(samples)}))
        if unheard := [j for j in outputs if samples.lags is not None and not samples.lags[j]]:
            raise DeclarationError(
                f"Output {unheard[0]} has lag 0, so ξ holds no sample of it to integrate. Leave it "
                "out of Integral(outputs=...), or give it a lag."
            )
        if late and (longest := int(self.delays.max())):
            signals = samples.m + samples.p + samples.q + len(outputs)
            check_length(samples.size + longest * signals, "delay")
            samples = samples.with_delays(self.delays)
        return samples.with_integrators(outputs) if outputs else samples

    def task(self, settings: Settings) -> Task:
        """Build the task. The deadline of ``settings`` can cut the choice of the memory short."""
        main, *others = self.sources
        if not main.chooses_memory:
            task = with_lqg(self._loop(main.loop(self.layout(main.layout()))))
        else:
            # A delay lengthens whatever memory is chosen, so the choice is made without it.
            task = choose_memory(
                lambda memory: self._loop(main.loop(self.layout(main.layout(memory), late=False))),
                settings,
            )
            if self.delays.any():
                task = with_lqg(self._loop(main.loop(self.layout(main.layout(task.layout.lag)))))
        kept = [item for item in task.constraints if OptionalMembers(item).every_scenario]
        scenarios = []
        for number, source in enumerate(others, 1):
            try:
                plant_set = _scenario(source, main, task.uncertainty)
            except DeclarationError as error:
                raise type(error)(f"In scenario {number}: {error}") from None
            scenarios.append(with_lqg(self._loop(plant_set, kept)))
        return replace(task, scenarios=tuple(scenarios)) if scenarios else task

    def _loop(self, plant_set: UncertaintySet, constraints: Sequence[Constraint] = ()) -> Task:
        task = Task(plant_set, self.choices, *led_by_stability(constraints or self.constraints))
        return _with_scope(task) if plant_set.multipliers else task


def scenario_sources(main: OperatingPoint, scenarios: Any) -> tuple[OperatingPoint, ...]:
    """Each scenario as a source with the agents and the controller of the ``main`` one."""
    if not isinstance(scenarios, Sequence) or isinstance(scenarios, str):
        raise DeclarationError(
            f"`scenarios` must be a list, each entry a Plant with a model or a Data; got a "
            f"{type(scenarios).__name__}."
        )
    sources = []
    for number, given in enumerate(scenarios, 1):
        try:
            sources.append(source := _scenario_source(main.plant, given))
            if source.dt and main.dt and not math.isclose(source.dt, main.dt, rel_tol=0.05):
                raise DeclarationError(
                    f"It is sampled every {source.dt:g} s, and the main plant every {main.dt:g} s. "
                    "One gain needs one sampling time."
                )
        except DeclarationError as error:
            raise type(error)(f"In scenario {number}: {error}") from None
    return tuple(sources)


def _scenario_source(main: Plant, given: Any) -> OperatingPoint:
    if isinstance(given, Data):
        lag = "auto" if main.model is not None and main.lag is not None else main.lag
        return OperatingPoint.of(
            replace(main, lag=lag, model=None, dt=None) if lag else main, given
        )
    if not isinstance(given, Plant) or given.model is None:
        what = "plant with only sizes" if isinstance(given, Plant) else type(given).__name__
        raise DeclarationError(f"It must be a Plant with a model, or a Data; got a {what}.")
    if (given.inputs, given.outputs) != (main.inputs, main.outputs):
        raise DeclarationError(
            f"Its agents have {list(given.inputs)} inputs and {list(given.outputs)} outputs, and "
            f"the main plant's have {list(main.inputs)} and {list(main.outputs)}. Match them."
        )
    if main.lag is None and not given.model.measures_state:
        raise DeclarationError("The main plant feeds back its state, so leave `C` out here too.")
    return OperatingPoint.of(given, None)


def _scenario(source: OperatingPoint, main: OperatingPoint, like: UncertaintySet) -> UncertaintySet:
    """The plants of one scenario. A model that declares no noise takes the main plant's."""
    if source.fit is not None:
        return source.loop(like.layout.controller)
    model = numeric_model(source.plant, "A scenario")
    if not model.has_noise and main.model is not None and main.model.process_cov is None:
        model = replace(model, load_cov=main.model.load_cov, sensor_cov=main.model.sensor_cov)
    return model_loop(model, like.layout.controller, like, any_order=True)


def _with_scope(task: Task) -> Task:
    """Say which constraints hold for one plant of a worst-case set, and not for all."""
    if not (names := [reading.name for reading in task.held_by_measure]):
        return task
    claim = f"{', '.join(names)} is checked on the centre of the set alone, not on all its plants."
    return replace(task, uncertainty=task.uncertainty.assuming(claim))
