"""The ``scenarios`` of a problem: further operating points, under the main plant's controller."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from topodsl.data.data import Data
from topodsl.errors import DeclarationError
from topodsl.plant.exact_loop import model_beside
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
    """Each of the user's ``scenarios``, checked against the agents of the ``main`` plant."""
    if not isinstance(scenarios, Sequence) or isinstance(scenarios, str):
        raise DeclarationError(
            f"`scenarios` must be a list, each entry a Plant with a model or a Data; got a "
            f"{type(scenarios).__name__}."
        )
    points = []
    for number, scenario in enumerate(scenarios, 1):
        with naming_scenario(number):
            if isinstance(scenario, Data):
                point = _from_recording(main.plant, scenario)
            else:
                point = _from_model(main.plant, scenario)
            _check_sampling_time(point.dt, main.dt)
        points.append(point)
    return tuple(points)


def scenario_plants(
    scenario: OperatingPoint, main: OperatingPoint, main_plants: UncertaintySet
) -> UncertaintySet:
    """The plants of one scenario. A model that declares no noise takes the main plant's."""
    layout = main_plants.layout.controller
    if scenario.fit is not None:
        return scenario.plant_set(layout)
    model = numeric_model(scenario.plant, "A scenario")
    if not model.has_noise and main.model is not None and main.model.process_cov is None:
        model = replace(model, load_cov=main.model.load_cov, sensor_cov=main.model.sensor_cov)
    return model_beside(model, layout, main_plants, any_order=True)


def _from_recording(main: Plant, data: Data) -> OperatingPoint:
    """A scenario that is fitted with the main plant's agents, at a lag that suits its recording."""
    if main.lag is None:
        return OperatingPoint.of(main, data)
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


def _check_sampling_time(dt: float | None, main_dt: float | None) -> None:
    if dt and main_dt and not math.isclose(dt, main_dt, rel_tol=SAMPLING_TOLERANCE):
        raise DeclarationError(
            f"It is sampled every {dt:g} s, and the main plant every {main_dt:g} s. One gain needs "
            "one sampling time."
        )
