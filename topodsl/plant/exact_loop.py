"""A known model as the generalized plant of a controller.

If a model has its own noise and only its outputs are fed back, no predictor of finite lag is exact,
and the predictor of the shortest lag differentiates the outputs. So the plant's state x joins ξ as
hidden entries, on which no gain acts. With the process noise w, the sensor noise v and a load l,
the rows of Ψ and of its disturbance are

    the sensed outputs        y = Cx + Du + Dl + v
    the measured signals      0, because a model has none
    the next state            Ax + Bu + Bl + w
    the true outputs          Cx + Du + Dl, which the costs are for.

With no compute delay the outputs are those of the next state, so w and l reach them through C.

`exact_loop` builds that generalized plant. `best_predictor` goes back to a predictor on past
samples alone, which a MISDP can hold.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from topodsl.checks import semidefinite_root
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model, NoiseRoots
from topodsl.plant.plant_set import UncertaintySet

MODEL_IS_EXACT = "The model is exact."

_PAST_RANK_CUTOFF = 1e-10
"""In fitting the best predictor, a singular value below this share of the largest is zero."""


def exact_loop(model: Model, layout: Layout, noise: NoiseRoots | None = None) -> UncertaintySet:
    """The plant of ``model`` beside the ξ of ``layout``, driven by ``noise`` or else its own."""
    if noise is None:
        noise = model.noise_roots()
    return replace(_generalized_plant(model, layout, noise), model_noise=noise).shaped()


def _generalized_plant(model: Model, layout: Layout, noise: NoiseRoots) -> UncertaintySet:
    n = len(model.A)
    # Each noise matrix below acts on white sources of unit covariance, in the order [v; w; l].
    sensor, process, load = noise
    state_noise = np.hstack([np.zeros((n, sensor.shape[1])), process, model.B @ load])
    if layout.lags is None:
        return UncertaintySet.point(
            layout,
            model.predictor(layout),
            MODEL_IS_EXACT,
            "The cost is the mean under the model's white process noise.",
            disturbance=state_noise,
        )
    sources = state_noise.shape[1]
    if layout.compute_delay:
        true_output_noise = np.pad(model.D @ load, ((0, 0), (sources - load.shape[1], 0)))
    else:
        true_output_noise = model.C @ state_noise
        model = model.one_sample_ahead()
    sensed_noise = true_output_noise + np.pad(sensor, ((0, 0), (0, sources - sensor.shape[1])))

    def rows(sensed: np.ndarray, state: np.ndarray, true_output: np.ndarray) -> np.ndarray:
        return np.vstack([np.pad(sensed, ((0, layout.q), (0, 0))), state, true_output])

    extended = layout.with_hidden(n, true_outputs=True)
    psi = np.zeros((extended.rows, extended.size + extended.m))
    psi[:, extended.visible : extended.visible + n] = rows(model.C, model.A, model.C)
    psi[:, extended.size :] = rows(model.D, model.B, model.D)
    return UncertaintySet.point(
        extended,
        psi,
        MODEL_IS_EXACT,
        "The cost is the mean under the model's white process and sensor noise, on the exact loop "
        "of plant and controller.",
        disturbance=rows(sensed_noise, state_noise, true_output_noise),
    )


def best_predictor(plant: UncertaintySet, spread: np.ndarray) -> UncertaintySet:
    """The best predictor of y(k) from [ξ(k); u(k)], driven by its innovation.

    ``plant`` comes from `exact_loop`. ``spread`` is a square root of the covariance of x(k − ℓ),
    which the inputs are taken not to depend on. Every output of the window is then linear in the
    inputs and in white sources that are unknown. Least squares on the sources gives the weights on
    the past outputs, and the weights on the inputs make up the difference.
    """
    layout = plant.layout.controller
    lag = layout.lag
    samples_only = Layout(layout.inputs, layout.outputs, layout.lags, input_lag=lag)
    on_inputs, on_sources = _window_maps(plant, spread)
    is_output = samples_only.is_output
    kept = lag - samples_only.age[is_output], samples_only.signal[is_output]

    past = np.array(on_sources)[kept]
    sizes = np.linalg.norm(past, axis=1)
    sizes[sizes == 0] = 1
    on_y = np.linalg.lstsq(past.T / sizes, on_sources[-1].T, rcond=_PAST_RANK_CUTOFF)[0].T / sizes
    on_u = on_inputs[-1] - on_y @ on_inputs[kept]
    innovation = on_sources[-1] - on_y @ past

    past_inputs = layout.m * lag
    predictor = UncertaintySet.point(
        samples_only,
        np.hstack([on_u[:, :past_inputs], on_y, on_u[:, past_inputs:]]),
        f"The plant is its best predictor of lag {lag}.",
        disturbance=semidefinite_root(innovation @ innovation.T),
    )
    return predictor.beside(layout).unshaped


def _window_maps(plant: UncertaintySet, spread: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each of y(k − ℓ), …, y(k) as a map from [u(k − ℓ); …; u(k)], and as one from the sources.

    The sources are those of x(k − ℓ), and then those of the noise in each sample.
    """
    assert plant.disturbance is not None
    layout = plant.layout.controller
    p = layout.p
    m = layout.m
    n, initial_sources = spread.shape
    steps = layout.lag + 1
    C, A = np.vsplit(plant.centre[: p + n, layout.size : layout.size + n], [p])
    D, B = np.vsplit(plant.centre[: p + n, -m:], [p])
    sensor, process = np.vsplit(plant.disturbance[: p + n], [p])
    sources_per_step = plant.disturbance.shape[1]

    x_on_inputs = np.zeros((n, m * steps))
    x_on_sources = np.pad(spread, ((0, 0), (0, sources_per_step * steps)))
    y_on_inputs = np.zeros((steps, p, m * steps))
    y_on_sources = []
    for step in range(steps):
        new_inputs = slice(m * step, m * (step + 1))
        first_source = initial_sources + sources_per_step * step
        new_sources = slice(first_source, first_source + sources_per_step)

        y_on_inputs[step] = C @ x_on_inputs
        y_on_inputs[step, :, new_inputs] = D
        y_on_sources.append(C @ x_on_sources)
        y_on_sources[step][:, new_sources] = sensor

        x_on_inputs = A @ x_on_inputs
        x_on_inputs[:, new_inputs] = B
        x_on_sources = A @ x_on_sources
        x_on_sources[:, new_sources] = process
    return y_on_inputs, y_on_sources
