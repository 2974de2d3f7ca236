"""A model other than the one that a controller is made for: a scenario, or the true plant.

Its cost is for the first of these noises that exists.

1. Its own ``process_cov``, ``sensor_cov`` and ``load_cov``, on the exact loop.
2. Its own ``disturbance_cov``, on the equations of its predictor.
3. The process, sensor and load noise of the main plant, entering through this model's matrices.
4. The main plant's disturbance, on the equations of this model's predictor.

An error in an equation means something only for one predictor. A longer one has further poles,
which cancel from the input but colour that error. So the predictor never has more past outputs than
the model needs, whatever the controller's memory is.

A model has no measured signal, so under feedforward those rest at their level.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from topodsl.checks import semidefinite_root
from topodsl.errors import DeclarationError
from topodsl.plant.exact_loop import MODEL_IS_EXACT, exact_loop
from topodsl.plant.layout import Kind, Layout
from topodsl.plant.model import Model
from topodsl.plant.plant import Plant
from topodsl.plant.plant_set import UncertaintySet

_NO_MEASURED_SIGNAL = "The model has no measured signal, so its cost is that of the feedback alone."


def model_beside(plant: Plant, controller: Layout, main: UncertaintySet | None) -> UncertaintySet:
    """The model of ``plant`` beside a ``controller`` that is made for the plants of ``main``."""
    assert plant.model is not None
    check_one_noise(plant)
    model = plant.model if controller.lags is None else plant.model.seen_part
    if main is not None:
        main = main.unshaped
    if model.has_noise:
        plant_set = exact_loop(model, controller)
    elif main is not None and _has_model_noise(main) and not _declares_disturbance(plant):
        plant_set = _under_noise_of_model(model, controller, main)
    else:
        plant_set = _as_predictor(plant, model, controller, main)
    return plant_set.assuming(_NO_MEASURED_SIGNAL) if controller.q else plant_set


def check_one_noise(plant: Plant) -> None:
    """Refuse a model that has its own noise and a ``disturbance_cov`` too."""
    if plant.model is not None and plant.model.has_noise and plant.disturbance_cov is not None:
        raise DeclarationError(
            "The model has its own noise, so the cost is for that: leave `disturbance_cov` "
            "out, or leave out `process_cov`, `sensor_cov` and `load_cov`."
        )


def check_names(names: Sequence[str] | None, others: Sequence[str] | None, owner: str) -> None:
    """Refuse agents' ``names`` that put an agent elsewhere than the ``owner``'s names do."""
    if names is None or others is None:
        return
    if any(name in others and others.index(name) != place for place, name in enumerate(names)):
        raise DeclarationError(
            f"The plant's agents are {list(names)}, and those of {owner} are {list(others)}. "
            "Agents are matched by position, so put their inputs and outputs in the same order."
        )


def _declares_disturbance(plant: Plant) -> bool:
    return isinstance(plant.disturbance_cov, np.ndarray)


def _has_model_noise(plant_set: UncertaintySet) -> bool:
    """Whether `exact_loop` made the set. One from an earlier file shows it by its true outputs."""
    return plant_set.model_noise is not None or Kind.TRUE_OUTPUT in plant_set.layout.kind


def _under_noise_of_model(model: Model, controller: Layout, main: UncertaintySet) -> UncertaintySet:
    """``model`` under the noise of ``main``, which `exact_loop` made from another model."""
    noise = main.model_noise
    if noise is not None and not noise.process.size:
        return exact_loop(model, controller, noise._replace(process=np.zeros((len(model.A), 0))))
    noisy_states = main.layout.hidden - controller.p if noise is None else len(noise.process)
    if noisy_states != len(model.A):
        raise DeclarationError(
            f"The design is for noise on {noisy_states} states, and this plant has "
            f"{len(model.A)}: declare its own `process_cov` or `sensor_cov`."
        )
    if noise is not None:
        return exact_loop(model, controller, noise)
    # A design file before format 4 holds only how the noise entered the main plant.
    return replace(exact_loop(model, controller), disturbance=main.disturbance, model_noise=None)


def _as_predictor(
    plant: Plant, model: Model, controller: Layout, main: UncertaintySet | None
) -> UncertaintySet:
    """A model with no noise, under an error in the equation of each output."""
    assumptions = [MODEL_IS_EXACT]
    disturbance = None if main is None else main.disturbance
    if _declares_disturbance(plant):
        disturbance = semidefinite_root(plant.disturbance_cov)
        assumptions.append("The cost is for the `disturbance_cov` that this plant declares.")
    if disturbance is not None or controller.q:
        on_outputs = np.eye(controller.p) if disturbance is None else disturbance[: controller.p]
        disturbance = np.pad(on_outputs, ((0, controller.q), (0, 0)))

    layout = controller
    if controller.lags is not None:
        layout = _predictor_layout(plant, model, controller, main)
    psi = model.predictor(layout)
    predictor = UncertaintySet.point(layout, psi, *assumptions, disturbance=disturbance)
    return predictor.beside(controller)


def _predictor_layout(
    plant: Plant, model: Model, controller: Layout, main: UncertaintySet | None
) -> Layout:
    """A table of the ``controller``'s signals, with the fewest past outputs that predict the model.

    Several choices of lags may do so. That of the declaration which gives the disturbance is taken.
    """
    if not controller.compute_delay:
        model = model.one_sample_ahead()
    measured_counts = np.bincount(controller.measured_owner, minlength=controller.agents).tolist()

    def table(lags: Sequence[int], input_lag: int = 0) -> Layout:
        layout = Layout(controller.inputs, controller.outputs, lags, input_lag=input_lag)
        layout = layout.with_compute_delay(controller.compute_delay)
        return layout.with_measured(measured_counts, lag=1)

    shortest = model.shortest_lags()
    for lags, input_lag in _declared_lags(plant, controller, main):
        if 0 < sum(lags) <= sum(shortest) and _predicts(table(lags, input_lag), model):
            return table(lags, input_lag)
    return table(shortest)


def _declared_lags(
    plant: Plant, controller: Layout, main: UncertaintySet | None
) -> Iterator[tuple[list[int], int]]:
    """The lags of the outputs and of the inputs, for each declaration that may set them."""
    if not _declares_disturbance(plant):
        delay = controller.longest_delay
        yield [max(lag - delay, 0) for lag in controller.lags or ()], controller.lag - delay
        if main is not None and not main.layout.plant_states:
            yield _lags_in_use(main)
    if plant.lag is not None and not isinstance(plant.lag, str):
        yield np.broadcast_to(plant.lag, controller.p).tolist(), plant.input_lag or 0


def _lags_in_use(plant_set: UncertaintySet) -> tuple[list[int], int]:
    """How far back the predictors of a set reach into each output, and into the inputs."""
    layout = plant_set.layout
    in_use = np.vstack([plant_set.centre, plant_set.whitener])[:, : layout.size].any(axis=0)
    samples = np.zeros(layout.channel.max() + 1, dtype=int)
    np.maximum.at(samples, layout.channel[in_use], layout.depth[in_use] + 1)
    of_inputs, of_outputs, _ = np.split(samples, [layout.m, layout.m + layout.p])
    return of_outputs.tolist(), int(of_inputs.max())


def _predicts(layout: Layout, model: Model) -> bool:
    """Whether the samples of a table determine the model's next output."""
    try:
        model.predictor(layout)
    except DeclarationError:
        return False
    return True
