"""The typical size of each signal, so that the user's units never reach a solver.

Every estimate changes in proportion when a signal is rescaled along with its weight and its noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.numerics.riccati import closed, lqr
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet

_REACH = 30
"""The most steps, beyond the lag, that a disturbance is followed for."""
_APART = 1e3
"""If a signal's scale over a long horizon differs by this factor from its scale within the lag, the
signals are taken to be in different units, and the long horizon is used."""


@dataclass(frozen=True, eq=False)
class TypicalLoop:
    """A loop like those that a design will close, in the plant's units.

    ``X`` is the covariance of ξ, made definite, and ``u`` the inputs' deviations. A disturbance of
    covariance D on ξ adds the share ⟨``prices``, D⟩ to the cost. ``noise_level`` is the size of the
    disturbance's covariance against I, as the uncertainty feels it.
    """

    X: np.ndarray
    u: np.ndarray
    prices: np.ndarray
    noise_level: float = 1.0


def impulse_scales(layout: Layout, psi: np.ndarray) -> np.ndarray:
    """The scale of each entry of [u; y], from the impulse response within the lag.

    An output's scale is how far a unit disturbance moves it, and at least 1. An input's scale is
    the size at which it moves the scaled outputs by about 1.
    """
    A, B, E = layout.dynamics(psi)
    response, steps = np.hstack([B, E]), []
    for _ in range(layout.lag + 1):
        steps.append(E.T @ response)
        response = A @ response
    squares = np.sum(np.square(steps), axis=0)
    outputs = np.sqrt(np.maximum(squares[:, layout.m :].sum(axis=1), 1))
    effect = np.sqrt(outputs**-2.0 @ squares[:, : layout.m])
    return np.concatenate([1 / np.where(effect > 0, effect, 1), outputs])


def open_loop_scales(
    layout: Layout, psi: np.ndarray, disturbance: np.ndarray | None = None
) -> np.ndarray:
    """The scale of each channel, from the first steps of the open loop's response.

    A signal's scale is how far the disturbance moves it. An input's scale is the size at which it
    has about the same effect as the disturbance.
    """
    A, B, E = layout.dynamics(psi)
    far = _spread(layout, A, B, E if disturbance is None else E @ disturbance)
    if disturbance is not None or layout.integrators or layout.plant_states:
        return far
    near = impulse_scales(layout, psi)
    return near if np.abs(np.log(far / near)).max() < np.log(_APART) else far


def _spread(layout: Layout, A: np.ndarray, B: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """`open_loop_scales` over enough steps for a disturbance of low rank to reach all of ξ."""
    m, steps = layout.m, layout.lag + min(layout.size, _REACH)
    step = sparse.csr_array(A) if np.count_nonzero(A) < A.size / 10 else A
    step = step / _growth(step)
    response = np.hstack([B, noise])
    squares = np.zeros(response.shape)
    for _ in range(steps):
        squares += response**2
        response = step @ response
    state = layout.channel >= m
    variance, reached = squares[:, m:].sum(axis=1), squares[:, :m]
    seen = state & (variance > 0)
    effect = np.sqrt((1 / variance[seen]) @ reached[seen] / max(seen.sum(), 1))
    scales = np.ones(m + layout.rows + len(layout.integrators))
    scales[:m] = 1 / np.where(effect > 0, effect, 1)
    # Where nothing is disturbed, the inputs set the scale.
    variance = np.where(variance > 0, variance, reached @ scales[:m] ** 2)
    known = state & (variance > 0) & (layout.depth == 0)
    scales[layout.channel[known]] = np.sqrt(variance[known])
    return scales


def _growth(A: np.ndarray | sparse.csr_array) -> float:
    """About the spectral radius of A, from a long run of powers, and at least 1."""
    x, logs = np.random.default_rng(0).standard_normal(A.shape[0]), []
    for _ in range(200):
        x = A @ x
        if not (size := np.abs(x).max()) > 0:
            return 1.0
        x = x / size
        logs.append(np.log(size))
    return max(float(np.exp(np.mean(logs[100:]))), 1.0)


def typical_loop(
    plant_set: UncertaintySet, weights: np.ndarray | None, gain: np.ndarray | None = None
) -> TypicalLoop:
    """The centre's loop under ``gain``, or else under the LQR for ``weights`` = [Ce De]."""
    layout, (A, B, E), n = plant_set.layout, plant_set.dynamics, plant_set.layout.size
    channel = np.append(layout.channel, np.arange(layout.m))
    guess = open_loop_scales(layout, plant_set.centre, plant_set.disturbance)[channel]
    dynamics = np.hstack([A, B]) * guess / guess[:n, None]
    identity = form = np.eye(len(guess))
    if weights is not None and weights.any():
        form = (weights * guess).T @ (weights * guess)
        form = form / (np.diag(form)[channel >= layout.m].max() or form.max())

    if gain is not None:
        K = gain * guess[:n] / guess[n:, None]
    else:
        regulator = lqr(dynamics[:, :n], dynamics[:, n:], form)
        if regulator is None or not regulator.optimal or not form[:n].any():
            # The weights miss a mode on the unit circle, so the optimum is barely stable.
            form = form + 1e-8 * identity
            regulator = lqr(dynamics[:, :n], dynamics[:, n:], form)
        K = np.zeros(B.T.shape) if regulator is None else regulator.K
    frame, noise = np.vstack([np.eye(n), K]), plant_set.noise / guess[:n, None]
    F = dynamics @ frame
    X, P = stationary_covariance(F, noise @ noise.T), stationary_covariance(F.T, closed(form, K))
    if X is None or P is None:
        return TypicalLoop(np.diag(guess[:n] ** 2), guess[n:], np.zeros((n, n)))
    joint, cost = frame @ X @ frame.T, abs(float(np.vdot(noise, P @ noise))) or 1.0
    np.fill_diagonal(joint, np.abs(np.diag(joint)))  # rounding can turn a sign

    # A signal that this loop leaves still gets a tenth of what could move it at no great cost.
    stiffness = np.ones(channel.max() + 1)
    np.maximum.at(stiffness, channel, np.diag(form + dynamics.T @ P @ dynamics) / cost)
    joint = (joint + np.diag(0.01 / stiffness[channel])) * np.outer(guess, guess)

    noise_level = 1.0
    if plant_set.multipliers and plant_set.disturbance is not None:
        unit, W = E / guess[:n, None], (plant_set.whitener * guess) @ frame
        plain = stationary_covariance(F, unit @ unit.T)
        assert plain is not None
        noise_level = float(np.vdot(W.T @ W, X) / (np.vdot(W.T @ W, plain) or 1)) or 1.0
    prices = P / np.outer(guess[:n], guess[:n]) / cost
    return TypicalLoop(joint[:n, :n], np.sqrt(np.diag(joint)[n:]), prices, noise_level)
