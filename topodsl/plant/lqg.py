"""The LQG controller of a plant with hidden states, which gives a lower bound and a first gain.

1. The regulator u = Kξ is the LQR on all of ξ. With its cost to go P and the noise matrix N, it
   costs trace(NᵀPN).
2. If noise drives the hidden states h, a Kalman predictor estimates them. With K_h the columns of
   K on h, and Σ the covariance of the error h − ĥ, that adds trace(K_hᵀ(DeᵀDe + BᵀPB)K_h Σ).
3. The gain that mimics this controller is the least-squares fit of its u to the visible entries of
   ξ, under the stationary covariance of its closed loop.

The states of filters and weights are among the hidden ones. The regulator may use them, so its cost
bounds that of every controller with those filters. If a filter has a zero on the unit circle, as a
washout does, that regulator is barely stable and proves nothing. The cost of the plant with no
filter is then the bound, because a filter and a gain together are one of its controllers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from topodsl.checks import semidefinite_root
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.numerics.riccati import lqr
from topodsl.plant.layout import Kind
from topodsl.plant.plant_set import UncertaintySet

_RIDGE = 1e-12
"""Added to the diagonal of the visible entries' correlation, which may be singular."""

_REWRITING_ERROR = 1e-9
"""Weights are on the plant's inputs if they miss their form on those by at most this share."""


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

    def covariance_root(self, states: slice) -> np.ndarray:
        """A square root of the covariance of these ``states``."""
        return semidefinite_root(self.X[states, states])


class _Loop(NamedTuple):
    """The closed loop s(k+1) = F s(k) + ``noise``·d(k), with u = K s. The state s starts with ξ."""

    F: np.ndarray
    noise: np.ndarray
    K: np.ndarray


class _Observer(NamedTuple):
    """The error e = h − ĥ of a Kalman predictor: e(k+1) = F e(k) + ``noise``·d(k)."""

    F: np.ndarray
    noise: np.ndarray
    covariance: np.ndarray
    optimal: bool


def lqg(plant_set: UncertaintySet, weights: np.ndarray) -> Lqg | None:
    """The LQG controller for the cost ``weights`` = [Ce De].

    The result is ``None`` if a Riccati equation has no stabilising solution.
    """
    controller = _lqg(plant_set, weights)
    if controller is None or controller.optimal or not plant_set.layout.filters:
        return controller
    unfiltered = _lqg_without_filters(plant_set, weights)
    if unfiltered is None or not unfiltered.optimal:
        return controller
    return replace(controller, cost=unfiltered.cost, optimal=True)


def _lqg_without_filters(plant_set: UncertaintySet, weights: np.ndarray) -> Lqg | None:
    """That of the same plant and cost with no filter. ``None`` if the cost weighs a command."""
    layout = plant_set.layout
    on_plant_inputs = layout.on_plant_inputs(weights)
    rewritten = layout.through_filters(layout.moved(on_plant_inputs, layout.unshaped))
    in_loop = np.append(layout.kind != Kind.WEIGHT, [True] * layout.m)
    missed = np.linalg.norm((rewritten - weights)[:, in_loop], axis=0)
    if np.any(missed > _REWRITING_ERROR * np.linalg.norm(weights[:, in_loop], axis=0)):
        return None
    unfiltered = replace(plant_set.unshaped, layout=layout.without_filters()).shaped()
    return _lqg(unfiltered, layout.moved(on_plant_inputs, unfiltered.layout))


def _lqg(plant_set: UncertaintySet, weights: np.ndarray) -> Lqg | None:
    """`lqg`, by the three steps of the module's docstring."""
    layout = plant_set.layout
    n = layout.size
    noise = plant_set.noise
    A, B, _ = plant_set.dynamics
    stage_cost = weights.T @ weights
    regulator = lqr(A, B, stage_cost)
    if regulator is None:
        return None
    cost = np.vdot(noise, regulator.P @ noise)
    optimal = regulator.optimal

    # The hidden states of a fit follow from past samples, so only a model's need an observer.
    if noise[layout.visible :].any():
        observer = _kalman_predictor(plant_set)
        if observer is None:
            return None
        K_h = regulator.K[:, layout.visible :]
        H = stage_cost[n:, n:] + B.T @ regulator.P @ B
        cost += np.vdot(H @ K_h, K_h @ observer.covariance)
        optimal = optimal and observer.optimal
        loop = _loop_with_observer(plant_set, regulator.K, observer)
    else:
        loop = _Loop(F=A + B @ regulator.K, noise=noise, K=regulator.K)

    X = stationary_covariance(loop.F, loop.noise @ loop.noise.T)
    if X is None:
        return None
    gain = layout.padded(_fitted_gain(loop.K, X, layout.visible))
    return Lqg(cost=float(cost), optimal=optimal, gain=gain, P=regulator.P, X=X[:n, :n])


def _kalman_predictor(plant_set: UncertaintySet) -> _Observer | None:
    """The observer of h(k+1) = A_h h + B_h u + w from y = C_h h + Du + v, if it has one."""
    assert plant_set.disturbance is not None
    layout = plant_set.layout
    sensed = layout.p + layout.q
    hidden = slice(layout.visible, layout.size)
    C_h = plant_set.centre[:sensed, hidden]
    A_h = plant_set.dynamics.A[hidden, hidden]
    v = plant_set.disturbance[:sensed]
    w = plant_set.noise[hidden]
    dual = lqr(A_h.T, C_h.T, np.vstack([w, v]) @ np.vstack([w, v]).T)
    if dual is None:
        return None
    L = -dual.K.T
    return _Observer(F=A_h - L @ C_h, noise=w - L @ v, covariance=dual.P, optimal=dual.optimal)


def _loop_with_observer(plant_set: UncertaintySet, K: np.ndarray, observer: _Observer) -> _Loop:
    """The closed loop of [ξ; h − ĥ], in which the regulator K acts on ĥ in place of h."""
    layout = plant_set.layout
    A, B, _ = plant_set.dynamics
    K = np.hstack([K, -K[:, layout.visible :]])
    F = np.pad(A, (0, layout.hidden)) + np.pad(B, ((0, layout.hidden), (0, 0))) @ K
    F[layout.size :, layout.size :] = observer.F
    return _Loop(F=F, noise=np.vstack([plant_set.noise, observer.noise]), K=K)


def _fitted_gain(K: np.ndarray, X: np.ndarray, visible: int) -> np.ndarray:
    """The least-squares fit of u = Ks to the first entries of s, whose covariance is X."""
    sizes = np.sqrt(np.diag(X)[:visible].clip(0))
    sizes[sizes == 0] = 1
    correlation = X[:visible, :visible] / sizes / sizes[:, None] + _RIDGE * np.eye(visible)
    cross_covariance = K @ X[:, :visible] / sizes
    return np.linalg.solve(correlation, cross_covariance.T).T / sizes
