"""The sensitivity on either side of the plant, and how it moves with the gain.

P, F, V, G and T are those of `loop_response`. A signal that is added at a break reaches the newest
readings as W, and the command arrives at the break as Q. These are

    at the inputs:     W = P,    Q = F,
    at the outputs:    W = I,    Q = PF.

On both sides the sensitivity and its change with the gain are

    S = I + Q T KVW,        dS = QT dK X,    where X = VW + G T KVW.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from topodsl.analysis.broken_loop import Side, open_at
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.controller_response import entry_responses
from topodsl.analysis.loop_response import LoopSamples, response_of


class Linearisation(NamedTuple):
    """M = S − I/2 and the factors of its change dM = QT·dK·X, each stacked by angle.

    X has a row only for each entry of ξ that a gain can act on.
    """

    M: np.ndarray
    QT: np.ndarray
    X: np.ndarray


class Sensitivity:
    """M = S − I/2 on one ``side`` of a stable loop, at angles from 0 to π radians a sample."""

    def __init__(self, loop: ClosedLoop, side: Side) -> None:
        self._response = response_of(loop)
        self._loop = loop
        self._side: Side = side
        self.grid = self._response.plant.grid
        """The fixed angles."""
        self.batches = self._response.batches

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        """M at each angle."""
        stacks = [self._matrices(self._response(batch)) for batch in self.batches(angles)]
        return np.concatenate(stacks)

    @cached_property
    def on_grid(self) -> np.ndarray:
        return self._matrices(self._response.on_grid)

    def with_resonances(self) -> tuple[np.ndarray, np.ndarray]:
        """The fixed angles with those that the loop's poles call for, in order, and M at them."""
        resonances = self._response.at_resonances(self._loop.poles)
        angles = np.concatenate([self.grid, *(samples.angles for samples in resonances)])
        M = np.concatenate([self.on_grid, *map(self._matrices, resonances)])
        order = np.argsort(angles)
        return angles[order], M[order]

    def linearised(self, angles: np.ndarray) -> Linearisation:
        """M at each angle, and how it moves with K."""
        samples = self._response(angles)
        sources, factors = entry_responses(self._loop.layout, angles)
        with np.errstate(all="ignore"):
            commands = self._commands(samples)
            readings = samples.P * samples.F @ commands
            if self._side == "inputs":
                M = _plus_half(samples.F.mT * commands)
                QT = samples.F.mT * samples.T
                readings += samples.P
            else:
                outputs = self._loop.layout.p
                M = _plus_half(readings[:, :outputs])
                QT = samples.P[:, :outputs] * samples.F @ samples.T
                readings += np.eye(*readings.shape[1:])
            X = factors[:, :, None] * np.concatenate([commands, readings], axis=1)[:, sources]
        linearised = Linearisation(M=M, QT=QT, X=X)
        for k in np.flatnonzero(samples.too_large).tolist():
            for stack, matrix in zip(linearised, self._in_state_space(angles[k]), strict=True):
                stack[k] = matrix
        return linearised

    def _matrices(self, samples: LoopSamples) -> np.ndarray:
        with np.errstate(all="ignore"):
            inputs = samples.F.mT * self._commands(samples)
            to_outputs = samples.P[:, : self._loop.layout.p]
            M = _plus_half(inputs if self._side == "inputs" else to_outputs @ inputs)
        for k in np.flatnonzero(samples.too_large).tolist():
            M[k] = self._in_state_space(samples.angles[k]).M
        return M

    def _commands(self, samples: LoopSamples) -> np.ndarray:
        """T·KVW, which is the response of the commands to the added signal."""
        if self._side == "inputs":
            return samples.T @ samples.KVP
        return samples.T @ samples.KV[:, :, : self._loop.layout.p]

    def _in_state_space(self, angle: float) -> Linearisation:
        """The linearisation at one angle, from the broken loop's own matrices."""
        open_loops = self._response.plant.open_loops
        if self._side not in open_loops:
            open_loops[self._side] = open_at(self._side, self._loop.region)
        open_loop = open_loops[self._side]
        A, B, C = open_loop.closed(self._loop.K)
        z = np.exp(1j * angle) if angle else 1.0  # The usual angle is 0, where all is real.
        shifted = z * np.eye(len(A)) - A
        responses = np.linalg.solve(shifted, np.hstack([B, open_loop.Bv]))
        to_added, to_command = np.hsplit(responses, [len(C)])
        return Linearisation(
            M=_plus_half(C @ to_added),
            QT=C @ to_command + open_loop.D,
            X=open_loop.C_xi @ to_added + open_loop.D_xi,
        )


def sensitivity(loop: ClosedLoop, angles: np.ndarray, at: Side = "inputs") -> np.ndarray:
    """S on one side of a stable loop, stacked by angle."""
    return _plus_half(Sensitivity(loop, at)(angles))


def _plus_half(matrices: np.ndarray) -> np.ndarray:
    return matrices + np.eye(matrices.shape[-1]) / 2
