"""The ``scenarios`` of a problem: further operating points, under the main plant's controller."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from topodsl.data.data import Data
from topodsl.errors import DeclarationError
from topodsl.plant.other_models import check_names, model_beside
from topodsl.plant.plant import Plant, numeric_model
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.systems import SAMPLING_TOLERANCE
from topodsl.synthesis.operating_points import OperatingPoint


@contextmanager
def naming_scenario(number: int) -> Iterator[None]:
    """Say in any error of declaration which scenario it is about."""
    try:
        yield
    except DeclarationError as error:
        raise type(error)(f"In scenario {number}: {error}") from None


def scenario_points(main: OperatingPoint, scenarios: Any) -> tuple[OperatingPoint, ...]:
    """Each of the user's ``scenarios``, checked against the ``main`` plant and those before."""
    if not isinstance(scenarios, Sequence) or isinstance(scenarios, str):
        raise DeclarationError(
            f"`scenarios` must be a list, each entry a Plant with a model or a Data; got a "
            f"{type(scenarios).__name__}."
        )
    points = []
    # Where the main plant has no sampling time or no names, the first scenario with some sets them.
    timed = (main.dt, "the main plant")
    named = (main.plant.names, "the main plant")
    for number, scenario in enumerate(scenarios, 1):
        with naming_scenario(number):
            if isinstance(scenario, Data):
                point = _from_recording(main.plant, scenario)
            else:
                point = _from_model(main.plant, scenario)
            _check_sampling_time(point.dt, *timed)
            check_names(point.plant.names, *named)
        if timed[0] is None:
            timed = (point.dt, f"scenario {number}")
        if named[0] is None:
            named = (point.plant.names, f"scenario {number}")
        points.append(point)
    return tuple(points)


def scenario_plants(scenario: OperatingPoint, main_plants: UncertaintySet) -> UncertaintySet:
    """The plants of one scenario. A model that declares no noise takes the main plant's."""
    layout = main_plants.layout.controller
    if scenario.fit is not None:
        return scenario.plant_set(layout)
    numeric_model(scenario.plant, "A scenario")
    return model_beside(scenario.plant, layout, main_plants)


def _from_recording(main: Plant, data: Data) -> OperatingPoint:
    """A scenario that is fitted with the main plant's agents, at a lag that suits its recording."""
    if main.lag is None:
        return OperatingPoint.of(replace(main, dt=None), data)
    lag = main.lag if main.model is None else "auto"
    return OperatingPoint.of(replace(main, lag=lag, model=None, dt=None), data)


def _from_model(main: Plant, scenario: Any) -> OperatingPoint:
    if not isinstance(scenario, Plant) or scenario.model is None:
        kind = "plant with only sizes" if isinstance(scenario, Plant) else type(scenario).__name__
        raise DeclarationError(f"It must be a Plant with a model, or a Data; got a {kind}.")
    if (scenario.inputs, scenario.outputs) != (main.inputs, main.outputs):
        raise DeclarationError(
            f"Its agents have {list(scenario.inputs)} inputs and {list(scenario.outputs)} outputs, "
            f"and the main plant's have {list(main.inputs)} and {list(main.outputs)}. Match them."
        )
    if main.lag is None and not scenario.model.measures_state:
        raise DeclarationError("The main plant feeds back its state, so leave `C` out here too.")
    return OperatingPoint.of(scenario, None)


def _check_sampling_time(dt: float | None, other_dt: float | None, other: str) -> None:
    if dt and other_dt and not math.isclose(dt, other_dt, rel_tol=SAMPLING_TOLERANCE):
        raise DeclarationError(
            f"It is sampled every {dt:g} s, and {other} every {other_dt:g} s. One gain needs one "
            "sampling time."
        )
