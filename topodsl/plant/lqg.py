"""The LQG controller of a plant with hidden states, which gives a lower bound and a first gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from topodsl.checks import root
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.numerics.riccati import lqr
from topodsl.plant.plant_set import UncertaintySet


@dataclass(frozen=True, eq=False)
class Lqg:
    """The LQG ``cost``, and the ``gain`` on ξ that mimics the LQG controller best.

    If ``optimal`` is true, the cost is a proved lower bound for every gain. ``P`` is the
    regulator's cost to go, and ``X`` is the covariance of ξ in the LQG loop.
    """

    cost: float
    optimal: bool
    gain: np.ndarray
    P: np.ndarray
    X: np.ndarray

    def spread(self, states: slice) -> np.ndarray:
        """A square root of the covariance of these ``states``."""
        return root(self.X[states, states])


def lqg(plant_set: UncertaintySet, weights: np.ndarray) -> Lqg | None:
    """The LQG controller for the cost ``weights`` = [Ce De].

    The result is ``None`` if a Riccati equation has no stabilising solution.
    """
    layout, noise, (A, B, _) = plant_set.layout, plant_set.noise, plant_set.dynamics
    n, seen, stage = layout.size, layout.visible, weights.T @ weights
    if (regulator := lqr(A, B, stage)) is None:
        return None
    u, loop, driven, optimal = regulator.K, A + B @ regulator.K, noise, regulator.optimal
    cost = np.vdot(noise, regulator.P @ noise)
    # The hidden states of a fit follow from past samples, so only a model's need an observer.
    if noise[seen:].any():
        # They follow h⁺ = A_h h + B_h u + w, and y = C_h h + Du + v measures them.
        assert plant_set.disturbance is not None
        C_h, A_h = np.vsplit(plant_set.centre[:, seen:n], [layout.p + layout.q])
        v, w = np.vsplit(plant_set.disturbance, [len(C_h)])
        if (observer := lqr(A_h.T, C_h.T, np.vstack([w, v]) @ np.vstack([w, v]).T)) is None:
            return None
        on_hidden, correction, optimal = u[:, seen:], -observer.K.T, optimal and observer.optimal
        H = stage[n:, n:] + B.T @ regulator.P @ B
        cost += np.vdot(H @ on_hidden, on_hidden @ observer.P)
        # The loop of [ξ; h; h − ĥ], and u as a map from it.
        u, driven = np.hstack([u, -on_hidden]), np.vstack([noise, w - correction @ v])
        loop = np.pad(A, (0, layout.hidden)) + np.pad(B, ((0, layout.hidden), (0, 0))) @ u
        loop[n:, n:] = A_h - correction @ C_h
    if (X := stationary_covariance(loop, driven @ driven.T)) is None:
        return None
    size = np.sqrt(np.diag(X)[:seen].clip(0))
    size[size == 0] = 1
    correlation = X[:seen, :seen] / size / size[:, None] + 1e-12 * np.eye(seen)
    gain = np.linalg.solve(correlation, (u @ X[:, :seen] / size).T).T / size
    return Lqg(float(cost), optimal, layout.padded(gain), regulator.P, X[:n, :n])
