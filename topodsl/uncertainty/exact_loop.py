"""A model with its own noise, as a single plant.

Under output feedback no predictor of finite lag is exact for it, and that of the shortest lag
differentiates the outputs. So the plant's state joins ξ as hidden entries, on which no gain acts.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from topodsl.declarations.arrays import root
from topodsl.declarations.layout import Layout
from topodsl.declarations.model import Model
from topodsl.uncertainty.region import UncertaintySet


def exact_loop(model: Model, layout: Layout) -> UncertaintySet:
    """The plant of ``model`` beside the ξ of ``layout``, driven by the model's noise."""
    (p, n), claim = model.C.shape, "The model is exact."
    process, sensor = (
        np.zeros((size, 0)) if cov is None else root(cov)
        for cov, size in ((model.process_cov, n), (model.sensor_cov, p))
    )
    if layout.lags is None:
        noise = "The cost is the mean under the model's white process noise."
        return UncertaintySet.point(
            layout, model.predictor(layout), claim, noise, disturbance=process
        )
    loop = layout.with_hidden(n, true_outputs=True)
    psi = np.zeros((p + n + p, loop.size + loop.m))
    psi[:, loop.visible : loop.visible + n] = np.vstack([model.C, model.A, model.C])
    psi[:, loop.size :] = np.vstack([model.D, model.B, model.D])
    disturbance = np.pad(linalg.block_diag(sensor, process), ((0, p), (0, 0)))
    noise = (
        "The cost is the mean under the model's white process and sensor noise, on the exact loop "
        "of plant and controller."
    )
    return UncertaintySet.point(loop, psi, claim, noise, disturbance=disturbance)


def best_predictor(model: Model, layout: Layout, spread: np.ndarray) -> UncertaintySet:
    """The best predictor of y(k) from [ξ(k); u(k)], with its innovation as the disturbance.

    ``spread`` is a root of the covariance of x(k − ℓ), which the inputs are taken not to depend on.
    """
    plain = layout.with_integrators(())
    (p, n), m, lag = model.C.shape, layout.m, layout.lag
    noise = exact_loop(model, plain).disturbance
    assert noise is not None
    sensor, process, width = noise[:p], noise[p : p + n], noise.shape[1]
    # x and y as maps from [u(k − ℓ); …; u(k)], and from the white sources that are unknown.
    forced, free = np.zeros((n, m * (lag + 1))), np.pad(spread, ((0, 0), (0, width * (lag + 1))))
    on_inputs, on_sources = np.zeros((lag + 1, p, forced.shape[1])), []
    for step in range(lag + 1):
        now = slice(m * step, m * (step + 1))
        fresh = slice(spread.shape[1] + width * step, spread.shape[1] + width * (step + 1))
        on_inputs[step] = model.C @ forced
        on_inputs[step, :, now] = model.D
        on_sources.append(model.C @ free)
        on_sources[-1][:, fresh] = sensor
        forced, free = model.A @ forced, model.A @ free
        forced[:, now], free[:, fresh] = model.B, process
    past = lag - plain.age[plain.is_output], plain.channel[plain.is_output] - m
    seen = np.array(on_sources)[past]
    size = np.linalg.norm(seen, axis=1)
    size[size == 0] = 1
    on_y = np.linalg.lstsq(seen.T / size, on_sources[-1].T, rcond=1e-10)[0].T / size
    on_u, missed = on_inputs[-1] - on_y @ on_inputs[past], on_sources[-1] - on_y @ seen
    psi = np.hstack([on_u[:, : m * lag], on_y, on_u[:, m * lag :]])
    claim = f"The plant is its best predictor of lag {lag}."
    region = UncertaintySet.point(plain, psi, claim, disturbance=root(missed @ missed.T))
    return region.with_integrators(layout.integrators)
