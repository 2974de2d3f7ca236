"""The H2 objective of a plant with hundreds of hidden states, from its frequency response.

A Lyapunov equation takes the cube of all states, but a gain acts on few of them. So the loop under
one stabilising gain K₀ is sampled once around the unit circle. Another gain closes the small loop
w = (K − K₀) ξ around that. Its cost is then a mean over the frequencies, and Nyquist's criterion
says whether it is stable. Where the grid is too coarse for a gain, the exact objective serves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace

import numpy as np
from scipy import fft, sparse

from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point

FEWEST_HIDDEN = 120
"""With fewer hidden states, a Lyapunov equation is about as quick."""

LONGEST_RESPONSE = 4096
"""The most samples in which the loop under K₀ must settle."""

ALIASING = 2e-3
"""The grid serves if the cost's autocorrelation has fallen to this share halfway through the
samples that the grid resolves. Its error is about the square of that."""


@dataclass(frozen=True, eq=False)
class GridObjective(Objective):
    """``response`` maps the disturbance and w to the ``used`` entries of ξ, under ``root``'s gain.

    It is indexed [entry, frequency, source]. No certificate rests on its points.
    """

    root: Point = field(kw_only=True)
    used: np.ndarray = field(kw_only=True)
    response: np.ndarray = field(kw_only=True)

    def at(
        self,
        K: np.ndarray,
        logs: np.ndarray,
        near: Point | None = None,
        ceiling: float = math.inf,
    ) -> Point | None:
        if self.discount != 1:
            return super().at(K, logs, near, ceiling)
        self.effort.evaluations += 1
        (m, n), used, count = K.shape, self.used, self.response.shape[1]
        fed_back = _times((K - self.root.K)[:, used], self.response).swapaxes(0, 1)
        difference = np.eye(m) - fed_back[..., -m:]
        curve = np.linalg.det(difference)
        curve = np.concatenate([curve[:1].conj(), curve, curve[-1:].conj()])
        turns = np.angle(curve[1:] / curve[:-1])
        if not np.abs(turns).max() < math.pi / 2:
            return super().at(K, logs, near, ceiling)
        if abs(turns.sum() - (turns[0] + turns[-1]) / 2) > math.pi / 2:
            return None  # The Nyquist curve encircles the origin.
        on_input = self.response[..., -m:].swapaxes(0, 1) @ np.linalg.inv(difference)
        states = self.response[..., :-m] + (on_input @ fed_back[..., :-m]).swapaxes(0, 1)
        states = np.ascontiguousarray(states)
        on_input = np.ascontiguousarray(on_input.swapaxes(0, 1))
        if self.input_noise is not None:
            states = np.concatenate([states, on_input * np.sqrt(self.input_noise)], axis=2)

        entries, frame = (
            np.append(used, n + np.arange(m)),
            np.vstack([np.eye(len(used)), K[:, used]]),
        )
        weights = self.loops[0].total[np.ix_(entries, entries)]
        stage, cross = frame.T @ weights @ frame, weights[-m:] @ frame
        weighted = _times(stage, states)
        density = np.einsum("ikj,ikj->k", states.view(float), weighted.view(float))
        value = float(density.mean())
        correlation = fft.dct(density)
        if np.abs(correlation[-count // 8 :]).max() > ALIASING * correlation[0]:
            return super().at(K, logs, near, ceiling)
        if not value <= ceiling:
            return None
        # A change of K adds a signal to u. It acts on the cost directly, and through the loop.
        pull = on_input.transpose(1, 2, 0).conj() @ weighted.swapaxes(0, 1)
        pull = np.ascontiguousarray(pull.swapaxes(0, 1)) + _times(cross, states)
        direct = cross @ on_input.real.mean(axis=1)
        through = (
            on_input.transpose(2, 1, 0).copy(),
            _times(stage, on_input).transpose(2, 1, 0).copy(),
        )
        slope, X = np.zeros(K.shape), self.root.X.copy()
        slope[:, used] = 2 * _inner(pull, states) / count
        X[np.ix_(used, used)] = _inner(states, states) / count + self.floor * np.eye(len(used))
        return replace(
            self.root,
            K=K,
            value=value,
            costs=self.root.costs * (value / self.root.costs.sum()),
            gradient=slope.ravel(),
            H=weights[-m:, -m:] + direct + direct.T + _inner(*through) / count,
            X=X,
        )


def on_frequency_grid(objective: Objective, root: Point) -> GridObjective | None:
    """The objective about the gain of ``root``, if a grid is quicker and agrees there."""
    layout, n = objective.plant_set.layout, len(objective.xi)
    suited = type(objective) is Objective and objective.plain and objective.discount == 1
    if not suited or layout.hidden < FEWEST_HIDDEN or not root.costs.sum():
        return None
    used = np.flatnonzero(
        (np.arange(n) < layout.visible) | objective.loops[0].total[:n].any(axis=1)
    )
    A, B = np.hsplit(objective.dynamics, [n])
    F, state = sparse.csr_array(A + B @ root.K), np.hstack([objective.noise, B])
    impulse, peak, length = [np.zeros(state[used].shape)], 0.0, 512
    while len(impulse) < length:
        impulse.append(state[used])
        peak, state = max(peak, np.abs(impulse[-1]).max()), F @ state
        if len(impulse) == length and np.abs(impulse[-1]).max() > 1e-6 * peak:
            length *= 2
        if length > LONGEST_RESPONSE:
            return None
    # The frequencies lie midway between those of a plain FFT, so that all weigh the same.
    turned = np.array(impulse) * np.exp(-1j * np.pi * np.arange(length) / length)[:, None, None]
    response = np.ascontiguousarray(fft.fft(turned, axis=0)[: length // 2].swapaxes(0, 1))
    own = {item.name: getattr(objective, item.name) for item in fields(objective)}
    grid = GridObjective(**own, root=root, used=used, response=response)
    same = grid.at(root.K, root.logs)
    return grid if same and abs(same.value / root.value - 1) < 1e-4 else None


def _times(matrix: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A real ``matrix`` times the first axis of a complex ``response``, as one real product."""
    flat = matrix @ np.ascontiguousarray(response).view(float).reshape(len(response), -1)
    return flat.view(complex).reshape(len(matrix), *response.shape[1:])


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The real part of left·rightᴴ, summed over all axes but the first."""
    return left.view(float).reshape(len(left), -1) @ right.view(float).reshape(len(right), -1).T
