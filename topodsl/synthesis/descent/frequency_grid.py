"""The H2 objective of a plant with hundreds of hidden states, from its frequency response.

A Lyapunov equation takes the cube of all states, but a gain acts on few of them. So the closed loop
under one stabilising gain K₀ is sampled once around the unit circle, with an extra input v that is
added to u. Another gain K closes the small loop v = (K − K₀) ξ around that. An evaluation then
takes these steps:

1. Nyquist's criterion on the return difference of the small loop says whether K is stable.
2. The small loop is closed at each frequency. The cost is the mean of its spectral density.
3. The gradient and the metric are means over the same frequencies.

Where the grid is too coarse for a gain, in step 1 or in step 2, the exact objective serves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, sparse

from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.scaled_plant import ScaledPlant

FEWEST_HIDDEN = 120
"""With fewer hidden states, a Lyapunov equation is about as quick."""

SHORTEST_RESPONSE = 512
"""The samples of the impulse response that are taken first. They double until it has settled."""

LONGEST_RESPONSE = 4096
"""The most samples in which the closed loop under K₀ must settle."""

SETTLED = 1e-6
"""An impulse response has settled once it is down to this share of its peak."""

ALIASING = 2e-3
"""The grid serves if the cost's autocorrelation has fallen to this share halfway through the
samples that the grid resolves. Its error is about the square of that."""

AGREEMENT = 1e-4
"""The grid is used only if its value at K₀ is within this share of the exact one."""


@dataclass(frozen=True, eq=False)
class FrequencyGrid:
    """The `Approximation` that works on the frequency response under K₀."""

    root: Point
    """The point of K₀."""
    used: np.ndarray
    """The entries of ξ that the gain or the cost acts on."""
    response: np.ndarray
    """From the disturbance and v to the ``used`` entries, indexed [entry, frequency, source]."""

    def at(
        self,
        objective: Objective,
        K: np.ndarray,
        logs: np.ndarray,
        near: Point | None,
        ceiling: float,
    ) -> Point | None:
        exact = objective.main
        conditions = objective.conditions
        if conditions.discount != 1:
            return exact.at(K, logs, conditions, near, ceiling)
        conditions.effort.evaluations += 1
        m, n = K.shape
        used = self.used
        count = self.response.shape[1]

        fed_back = _real_times((K - self.root.K)[:, used], self.response).swapaxes(0, 1)
        return_difference = np.eye(m) - fed_back[..., -m:]
        turns = _turns_of_nyquist_curve(return_difference)
        if not np.abs(turns).max() < math.pi / 2:
            return exact.at(K, logs, conditions, near, ceiling)
        if abs(turns.sum() - (turns[0] + turns[-1]) / 2) > math.pi / 2:
            return None  # The Nyquist curve encircles the origin.

        from_noise, from_input = self._closed(fed_back, return_difference, conditions.input_noise)
        entries = np.append(used, n + np.arange(m))
        weights = exact.plant.stability.total_weight[np.ix_(entries, entries)]
        to_signals = np.vstack([np.eye(len(used)), K[:, used]])
        stage_cost = to_signals.T @ weights @ to_signals
        weighted = _real_times(stage_cost, from_noise)
        density = np.einsum("ikj,ikj->k", from_noise.view(float), weighted.view(float))
        value = float(density.mean())
        autocorrelation = fft.dct(density)
        if np.abs(autocorrelation[-count // 8 :]).max() > ALIASING * autocorrelation[0]:
            return exact.at(K, logs, conditions, near, ceiling)
        if not value <= ceiling:
            return None

        # A change of K adds a signal to u. It acts on the cost through the loop, and directly.
        cross_weights = weights[-m:] @ to_signals
        adjoint = from_input.transpose(1, 2, 0).conj() @ weighted.swapaxes(0, 1)
        adjoint = np.ascontiguousarray(adjoint.swapaxes(0, 1))
        adjoint = adjoint + _real_times(cross_weights, from_noise)
        slope = np.zeros(K.shape)
        slope[:, used] = 2 * _real_inner(adjoint, from_noise) / count

        direct = cross_weights @ from_input.real.mean(axis=1)
        through_loop = _real_inner(
            from_input.transpose(2, 1, 0).copy(),
            _real_times(stage_cost, from_input).transpose(2, 1, 0).copy(),
        )
        covariance = _real_inner(from_noise, from_noise) / count
        X = self.root.X.copy()
        X[np.ix_(used, used)] = covariance + conditions.floor * np.eye(len(used))
        return replace(
            self.root,
            K=K,
            value=value,
            costs=self.root.costs * (value / self.root.costs.sum()),
            gradient=slope.ravel(),
            H=weights[-m:, -m:] + direct + direct.T + through_loop / count,
            X=X,
        )

    def _closed(
        self, fed_back: np.ndarray, return_difference: np.ndarray, input_noise: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The responses under K to the noise, and to a signal that is added to u."""
        m = return_difference.shape[-1]
        from_input = self.response[..., -m:].swapaxes(0, 1) @ np.linalg.inv(return_difference)
        from_noise = self.response[..., :-m] + (from_input @ fed_back[..., :-m]).swapaxes(0, 1)
        from_noise = np.ascontiguousarray(from_noise)
        from_input = np.ascontiguousarray(from_input.swapaxes(0, 1))
        if input_noise is not None:
            from_noise = np.concatenate([from_noise, from_input * np.sqrt(input_noise)], axis=2)
        return from_noise, from_input


def on_frequency_grid(objective: Objective, root: Point) -> Objective | None:
    """The objective about the gain of ``root``, if a grid is quicker and agrees there."""
    if objective.approximation is not None or not objective.is_nominal_h2:
        return None
    layout = objective.layout
    if objective.conditions.discount != 1 or layout.hidden < FEWEST_HIDDEN or not root.costs.sum():
        return None

    in_cost = objective.plant.stability.total_weight[: layout.size].any(axis=1)
    used = np.flatnonzero((np.arange(layout.size) < layout.visible) | in_cost)
    response = _frequency_response(objective.plant, root.K, used)
    if response is None:
        return None
    grid = FrequencyGrid(root=root, used=used, response=response)
    approximated = replace(objective, approximation=grid)
    rough = approximated.at(root.K, root.logs)
    if rough is not None and abs(rough.value / root.value - 1) < AGREEMENT:
        return approximated
    return None


def _frequency_response(plant: ScaledPlant, K: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """`FrequencyGrid.response` under K, or ``None`` if the closed loop settles too slowly."""
    A, B = np.hsplit(plant.stability.dynamics, [K.shape[1]])
    F = sparse.csr_array(A + B @ K)
    state = np.hstack([plant.noise, B])
    impulse = [np.zeros(state[used].shape)]
    peak = 0.0
    length = SHORTEST_RESPONSE
    while len(impulse) < length:
        impulse.append(state[used])
        size = np.abs(impulse[-1]).max()
        peak = max(peak, size)
        state = F @ state
        if len(impulse) == length and size > SETTLED * peak:
            length *= 2
        if length > LONGEST_RESPONSE:
            return None
    # The frequencies lie midway between those of a plain FFT, so that all weigh the same.
    shifted = np.array(impulse) * np.exp(-1j * np.pi * np.arange(length) / length)[:, None, None]
    return np.ascontiguousarray(fft.fft(shifted, axis=0)[: length // 2].swapaxes(0, 1))


def _turns_of_nyquist_curve(return_difference: np.ndarray) -> np.ndarray:
    """The angle by which the determinant turns from each frequency to the next.

    The first and the last turn lead to the mirror image, so half of each lies outside [0, π].
    """
    curve = np.linalg.det(return_difference)
    curve = np.concatenate([curve[:1].conj(), curve, curve[-1:].conj()])
    return np.angle(curve[1:] / curve[:-1])


def _real_times(matrix: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A real ``matrix`` times the first axis of a complex ``response``, as one real product."""
    flat = matrix @ np.ascontiguousarray(response).view(float).reshape(len(response), -1)
    return flat.view(complex).reshape(len(matrix), *response.shape[1:])


def _real_inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The real part of left·rightᴴ, summed over all axes but the first."""
    return left.view(float).reshape(len(left), -1) @ right.view(float).reshape(len(right), -1).T
