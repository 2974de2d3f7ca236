"""A known model as the generalized plant of a controller.

If a model has its own noise and only its outputs are fed back, no predictor of finite lag is exact,
and the predictor of the shortest lag differentiates the outputs. So the plant's state joins ξ as
hidden entries, on which no gain acts. The result is called the exact loop.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from topodsl.checks import root
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Kind, Layout
from topodsl.plant.model import Model
from topodsl.plant.plant_set import UncertaintySet


def exact_loop(model: Model, layout: Layout) -> UncertaintySet:
    """The plant of ``model`` beside the ξ of ``layout``, driven by the model's noise."""
    n, claim = len(model.A), "The model is exact."
    sensor, process, load = model.noise_roots()
    on_state = np.hstack([np.zeros((n, sensor.shape[1])), process, model.B @ load])
    if layout.lags is None:
        noise = "The cost is the mean under the model's white process noise."
        return UncertaintySet.point(
            layout, model.predictor(layout), claim, noise, disturbance=on_state
        )
    on_output = np.pad(model.D @ load, ((0, 0), (on_state.shape[1] - load.shape[1], 0)))
    if not layout.compute_delay:
        on_output, model = model.C @ on_state, model.one_sample_ahead()
    on_sensor = on_output + np.pad(sensor, ((0, 0), (0, on_state.shape[1] - sensor.shape[1])))

    def rows(sensed: np.ndarray, state: np.ndarray, true: np.ndarray) -> np.ndarray:
        return np.vstack([np.pad(sensed, ((0, layout.q), (0, 0))), state, true])

    loop = layout.with_hidden(n, true_outputs=True)
    psi = np.zeros((loop.rows, loop.size + loop.m))
    psi[:, loop.visible : loop.visible + n] = rows(model.C, model.A, model.C)
    psi[:, loop.size :] = rows(model.D, model.B, model.D)
    noise = (
        "The cost is the mean under the model's white process and sensor noise, on the exact loop "
        "of plant and controller."
    )
    disturbance = rows(on_sensor, on_state, on_output)
    return UncertaintySet.point(loop, psi, claim, noise, disturbance=disturbance)


def model_loop(
    model: Model, layout: Layout, like: UncertaintySet | None, any_order: bool = False
) -> UncertaintySet:
    """``model`` beside a controller, under its own noise or else that of the plant ``like``.

    With ``any_order``, a model with no noise may need more samples than the controller keeps.
    """
    model = model if layout.lags is None else model.seen_part
    if model.has_noise:
        return exact_loop(model, layout)
    disturbance, sensed = None if like is None else like.disturbance, layout.p + layout.q
    if like is not None and Kind.TRUE_OUTPUT in like.layout.kind:
        if (loop := exact_loop(model, layout)).layout.hidden != like.layout.hidden:
            raise DeclarationError(
                f"The design is for noise on {like.layout.hidden - layout.p} states, and this "
                f"plant has {len(model.A)}: declare its own `process_cov` or `sensor_cov`."
            )
        return replace(loop, disturbance=disturbance)
    disturbance, own = None if disturbance is None else disturbance[:sensed], layout
    try:
        psi = model.predictor(own)
    except DeclarationError:
        # A controller whose memory is shorter than its fit was never tied to one order.
        if layout.lags is None or not (any_order or (like is not None and like.layout.hidden)):
            raise
        shifted = model if layout.compute_delay else model.one_sample_ahead()
        own = Layout(layout.inputs, layout.outputs, shifted.shortest_lags())
        own = own.with_compute_delay(layout.compute_delay)
        own = own.with_measured(
            np.bincount(layout.measured_owner, minlength=layout.agents).tolist(), 1
        )
        psi = model.predictor(own)
    claim = "The model is exact."
    return UncertaintySet.point(own, psi, claim, disturbance=disturbance).beside(layout)


def best_predictor(loop: UncertaintySet, spread: np.ndarray) -> UncertaintySet:
    """The best predictor of y(k) from [ξ(k); u(k)] for an exact loop, driven by its innovation.

    ``spread`` is a root of the covariance of x(k − ℓ), which the inputs are taken not to depend on.
    """
    layout = loop.layout.controller
    plain = Layout(layout.inputs, layout.outputs, layout.lags, input_lag=layout.lag)
    p, m, lag, n = layout.p, layout.m, layout.lag, len(spread)
    on_state = loop.centre[: p + n, layout.size : layout.size + n]
    (C, A), (D, B) = np.vsplit(on_state, [p]), np.vsplit(loop.centre[: p + n, -m:], [p])
    assert loop.disturbance is not None
    (sensor, process), width = np.vsplit(loop.disturbance[: p + n], [p]), loop.disturbance.shape[1]
    # x and y as maps from [u(k − ℓ); …; u(k)], and from the white sources that are unknown.
    forced, free = np.zeros((n, m * (lag + 1))), np.pad(spread, ((0, 0), (0, width * (lag + 1))))
    on_inputs, on_sources = np.zeros((lag + 1, p, forced.shape[1])), []
    for step in range(lag + 1):
        now = slice(m * step, m * (step + 1))
        fresh = slice(spread.shape[1] + width * step, spread.shape[1] + width * (step + 1))
        on_inputs[step] = C @ forced
        on_inputs[step, :, now] = D
        on_sources.append(C @ free)
        on_sources[-1][:, fresh] = sensor
        forced, free = A @ forced, A @ free
        forced[:, now], free[:, fresh] = B, process
    past = lag - plain.age[plain.is_output], plain.signal[plain.is_output]
    seen = np.array(on_sources)[past]
    size = np.linalg.norm(seen, axis=1)
    size[size == 0] = 1
    on_y = np.linalg.lstsq(seen.T / size, on_sources[-1].T, rcond=1e-10)[0].T / size
    on_u, missed = on_inputs[-1] - on_y @ on_inputs[past], on_sources[-1] - on_y @ seen
    psi = np.hstack([on_u[:, : m * lag], on_y, on_u[:, m * lag :]])
    claim = f"The plant is its best predictor of lag {lag}."
    return UncertaintySet.point(plain, psi, claim, disturbance=root(missed @ missed.T)).beside(
        layout
    )
