"""The typical size of each signal, so that the user's units never reach a solver.

`open_loop_scales` makes a first estimate, from how far the disturbance and the inputs move each
signal in a few steps. `typical_loop` improves on it:

1. It divides every signal by that estimate.
2. It closes the centre's loop with the LQR, or with a given gain, which gives ξ(k+1) = Fξ + Nd.
3. It solves X = FXFᵀ + NNᵀ for the covariance, and P = FᵀPF + [I; K]ᵀQ[I; K] for the cost to go.
4. It adds a little variance to every signal, so that one that this loop leaves at rest has a size.

Every estimate changes in proportion when a signal is rescaled along with its weight and its noise.
Checkpoints depend on these numbers, so a change to the arithmetic must keep them as they are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.numerics.riccati import closed_loop_weights, lqr
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet

_MOST_STEPS_BEYOND_LAG = 30
"""The most steps, beyond the lag, that a disturbance is followed for. Each takes a product with A,
and reaches further into a large plant."""

_DIFFERENT_UNITS_RATIO = 1e3
"""If a signal's scale over a long horizon differs by this factor from its scale within the lag, the
signals are taken to be in different units, and the long horizon is used."""

_ENTRIES_PER_NONZERO = 10
"""An A with more than so many entries for each one that is not zero is multiplied as sparse."""

_POWER_STEPS = 200
"""The powers of A that estimate its spectral radius. The first half only lets transients die."""

_WEIGHT_ON_EVERY_SIGNAL = 1e-8
"""Added to the LQR's scaled weights if they miss a mode. More moves the loop from the optimum."""

_ADDED_COST_SHARE = 0.01
"""Each signal is given a further variance that would add at most this share to the loop's cost. In
deviation, that is a tenth of what would double the cost."""


@dataclass(frozen=True, eq=False)
class TypicalLoop:
    """A closed loop like those that a design will close, in the plant's units.

    ``X`` is the covariance of ξ, made definite, and ``input_scale`` the inputs' deviations. A
    disturbance of covariance D on ξ adds the share ⟨``prices``, D⟩ to the cost. ``noise_level`` is
    the size of the disturbance's covariance against I, as the uncertainty feels it.
    """

    X: np.ndarray
    input_scale: np.ndarray
    prices: np.ndarray
    noise_level: float = 1.0


def impulse_scales(layout: Layout, psi: np.ndarray) -> np.ndarray:
    """The scale of each entry of [u; y], from the impulse response within the lag.

    An output's scale is how far a unit disturbance moves it, and at least 1. An input's scale is
    the size at which it moves the scaled outputs by about 1.
    """
    A, B, E = layout.dynamics(psi)
    response = np.hstack([B, E])
    output_responses = []
    for _ in range(layout.lag + 1):
        output_responses.append(E.T @ response)
        response = A @ response
    energy = np.sum(np.square(output_responses), axis=0)
    output_scales = np.sqrt(np.maximum(energy[:, layout.m :].sum(axis=1), 1))
    input_effect = np.sqrt(output_scales**-2.0 @ energy[:, : layout.m])
    input_scales = 1 / np.where(input_effect > 0, input_effect, 1)
    return np.concatenate([input_scales, output_scales])


def open_loop_scales(
    layout: Layout, psi: np.ndarray, disturbance: np.ndarray | None = None
) -> np.ndarray:
    """The scale of each channel, from the first steps of the open loop's response.

    A signal's scale is how far the disturbance moves it. An input's scale is the size at which it
    has about the same effect as the disturbance.
    """
    A, B, E = layout.dynamics(psi)
    long_horizon = _long_horizon_scales(layout, A, B, E if disturbance is None else E @ disturbance)
    if disturbance is not None or layout.integrators or layout.plant_states:
        return long_horizon
    within_lag = impulse_scales(layout, psi)
    if np.abs(np.log(long_horizon / within_lag)).max() < np.log(_DIFFERENT_UNITS_RATIO):
        return within_lag
    return long_horizon


def _long_horizon_scales(
    layout: Layout, A: np.ndarray, B: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """`open_loop_scales` over enough steps for a disturbance of low rank to reach all of ξ."""
    m = layout.m
    step = sparse.csr_array(A) if np.count_nonzero(A) < A.size / _ENTRIES_PER_NONZERO else A
    # An unstable A is scaled down, so that its growth does not set the scales.
    step = step / _growth_rate(step)
    response = np.hstack([B, noise])
    energy = np.zeros(response.shape)
    for _ in range(layout.lag + min(layout.size, _MOST_STEPS_BEYOND_LAG)):
        energy += response**2
        response = step @ response
    variance = energy[:, m:].sum(axis=1)
    from_inputs = energy[:, :m]

    scales = np.ones(m + layout.p + layout.q + len(layout.integrators) + layout.plant_states)
    not_input = layout.channel >= m
    disturbed = not_input & (variance > 0)
    mean_square = (1 / variance[disturbed]) @ from_inputs[disturbed] / max(disturbed.sum(), 1)
    input_effect = np.sqrt(mean_square)
    scales[:m] = 1 / np.where(input_effect > 0, input_effect, 1)

    # Where nothing is disturbed, the inputs set the scale.
    variance = np.where(variance > 0, variance, from_inputs @ scales[:m] ** 2)
    newest_moved = not_input & (variance > 0) & (layout.depth == 0)
    scales[layout.channel[newest_moved]] = np.sqrt(variance[newest_moved])
    return scales


def _growth_rate(A: np.ndarray | sparse.csr_array) -> float:
    """About the spectral radius of A, from a long run of powers, and at least 1."""
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    log_growth = []
    for _ in range(_POWER_STEPS):
        x = A @ x
        size = np.abs(x).max()
        if not size > 0:
            return 1.0
        x = x / size
        log_growth.append(np.log(size))
    return max(float(np.exp(np.mean(log_growth[_POWER_STEPS // 2 :]))), 1.0)


def typical_loop(
    plant_set: UncertaintySet, weights: np.ndarray | None, gain: np.ndarray | None = None
) -> TypicalLoop:
    """The centre's loop under ``gain``, or else under the LQR for ``weights`` = [Ce De]."""
    layout = plant_set.layout
    n = layout.size
    A, B, _ = plant_set.dynamics
    # Everything below is for [ξ; u] divided by its open-loop scale.
    channel = np.append(layout.channel, np.arange(layout.m))
    scale = open_loop_scales(layout, plant_set.centre, plant_set.disturbance)[channel]
    dynamics = np.hstack([A, B]) * scale / scale[:n, None]
    noise = plant_set.noise / scale[:n, None]
    Q = _stage_cost(weights, scale, not_input=channel >= layout.m)
    if gain is None:
        K, Q = _regulator(dynamics, Q)
    else:
        K = gain * scale[:n] / scale[n:, None]

    frame = np.vstack([np.eye(n), K])
    F = dynamics @ frame
    X = stationary_covariance(F, noise @ noise.T)
    P = stationary_covariance(F.T, closed_loop_weights(Q, K))
    if X is None or P is None:
        return TypicalLoop(
            X=np.diag(scale[:n] ** 2), input_scale=scale[n:], prices=np.zeros((n, n))
        )
    cost = _one_if_zero(abs(float(np.vdot(noise, P @ noise))))
    covariance = frame @ X @ frame.T
    np.fill_diagonal(covariance, np.abs(np.diag(covariance)))  # Rounding can turn a sign.

    # A channel's price is the share of the cost that a unit variance adds at its dearest entry,
    # and at least 1.
    channel_price = np.ones(channel.max() + 1)
    np.maximum.at(channel_price, channel, np.diag(Q + dynamics.T @ P @ dynamics) / cost)
    added_variance = _ADDED_COST_SHARE / channel_price[channel]
    covariance = (covariance + np.diag(added_variance)) * np.outer(scale, scale)

    noise_level = _noise_level(plant_set, scale, frame, F, X)
    return TypicalLoop(
        X=covariance[:n, :n],
        input_scale=np.sqrt(np.diag(covariance)[n:]),
        prices=P / np.outer(scale[:n], scale[:n]) / cost,
        noise_level=noise_level,
    )


def _stage_cost(weights: np.ndarray | None, scale: np.ndarray, not_input: np.ndarray) -> np.ndarray:
    """The Q of the cost on the scaled [ξ; u], or I if there are no ``weights``.

    Its largest weight on a signal other than an input is 1, if it has any such weight.
    """
    if weights is None or not weights.any():
        return np.eye(len(scale))
    # The factors are two arrays. NumPy would multiply one by its own transpose with other rounding.
    Q = (weights * scale).T @ (weights * scale)
    largest = np.diag(Q)[not_input].max()
    if largest == 0:
        largest = Q.max()
    return Q / largest


def _regulator(dynamics: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The LQR gain for ``dynamics`` = [A B], or zero if there is none, and the Q that it is for."""
    n = len(dynamics)
    A = dynamics[:, :n]
    B = dynamics[:, n:]
    regulator = lqr(A, B, Q)
    if regulator is None or not regulator.optimal or not Q[:n].any():
        # The weights miss a mode on the unit circle, so the optimum is barely stable.
        Q = Q + _WEIGHT_ON_EVERY_SIGNAL * np.eye(len(Q))
        regulator = lqr(A, B, Q)
    if regulator is None:
        return np.zeros(B.T.shape), Q
    return regulator.K, Q


def _noise_level(
    plant_set: UncertaintySet, scale: np.ndarray, frame: np.ndarray, F: np.ndarray, X: np.ndarray
) -> float:
    """The variance of T[ξ; u] under the set's disturbance, over that under a unit disturbance.

    ``frame`` = [I; K], the closed loop F and its covariance X are for the scaled signals.
    """
    if not plant_set.multipliers or plant_set.disturbance is None:
        return 1.0
    unit_noise = plant_set.dynamics.E / scale[: len(F), None]
    W = (plant_set.whitener * scale) @ frame
    unit_X = stationary_covariance(F, unit_noise @ unit_noise.T)
    assert unit_X is not None
    variance = np.vdot(W.T @ W, X)
    unit_variance = np.vdot(W.T @ W, unit_X)
    return _one_if_zero(float(variance / _one_if_zero(unit_variance)))


def _one_if_zero(value: float) -> float:
    return 1.0 if value == 0 else value
