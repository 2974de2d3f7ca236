"""The LQG controller of an exact loop: a floor for every gain, and a guide to a good first one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from topodsl.declarations.arrays import root
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.numerics.riccati import lqr
from topodsl.uncertainty.region import UncertaintySet


@dataclass(frozen=True, eq=False)
class Lqg:
    """Its ``cost``, which is a proved floor if ``optimal``, and the gain on ξ that mimics it best.

    ``spread`` is a root of the covariance of the plant's state in its loop.
    """

    cost: float
    optimal: bool
    gain: np.ndarray
    spread: np.ndarray


def lqg(region: UncertaintySet, weights: np.ndarray) -> Lqg | None:
    """For ``weights`` = [Ce De], or ``None`` if a Riccati equation has no stabilising solution."""
    layout, noise = region.layout, region.noise
    assert region.disturbance is not None
    (A, B, _), p, seen = region.dynamics, layout.p, layout.visible
    stage = weights.T @ weights
    # The hidden entries h follow h⁺ = A_h h + B_h u + w, and y = C_h h + Du + v measures them.
    C_h, A_h = np.vsplit(region.centre[:, seen : layout.size], [p])
    v, w = np.vsplit(region.disturbance, [p])
    sources = np.vstack([w, v])
    regulator, observer = lqr(A, B, stage), lqr(A_h.T, C_h.T, sources @ sources.T)
    if regulator is None or observer is None:
        return None
    K, P, on_hidden, correction = regulator.K, regulator.P, regulator.K[:, seen:], -observer.K.T
    H = stage[layout.size :, layout.size :] + B.T @ P @ B
    cost = np.vdot(noise, P @ noise) + np.vdot(H @ on_hidden, on_hidden @ observer.P)

    # The loop of [ξ; h; h − ĥ], and u as a map from it.
    u = np.hstack([K, -on_hidden])
    loop = np.pad(A, (0, layout.hidden)) + np.pad(B, ((0, layout.hidden), (0, 0))) @ u
    loop[layout.size :, layout.size :] = A_h - correction @ C_h
    driven = np.vstack([noise, w - correction @ v])
    if (X := stationary_covariance(loop, driven @ driven.T)) is None:
        return None
    size = np.sqrt(np.diag(X)[:seen].clip(0))
    size[size == 0] = 1
    correlation = X[:seen, :seen] / size / size[:, None] + 1e-12 * np.eye(seen)
    gain = np.linalg.solve(correlation, (u @ X[:, :seen] / size).T).T / size
    state = slice(seen, layout.size - p)
    return Lqg(
        float(cost),
        regulator.optimal and observer.optimal,
        layout.padded(gain),
        root(X[state, state]),
    )
