"""The sensitivity on either side of the plant, in a form that suits many gains on one plant.

U, V and the filters F are those of `controller_response`. Let P(z) be the response of ξ to the
plant's inputs through the sensors, with no control. Then ξ responds to the command as G = U + PF,
and the closed loop has the return difference I − KG, whose inverse is T.

A signal that is added at a break enters the controller's ξ as W, and the command arrives at the
break as Q. With N picking the newest readings from ξ, these are

    at the inputs:     W = P,    Q = F,
    at the outputs:    W = V,    Q = NPF.

On both sides the sensitivity and its change with the gain are

    S = I + Q T KW,        dS = QT dK X,    where X = W + G T KW.

P depends on the plant alone, so it is computed once on a fixed grid. The return difference there is
computed once for each loop, and serves both sides. Each side then takes one small solve at each
frequency.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from topodsl.analysis.broken_loop import OpenLoop, Side, newest_readings, open_at, stored_inputs
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.controller_response import filter_response, on_commands, on_readings
from topodsl.numerics.frequency import Resolvent, fixed_angles
from topodsl.numerics.mu import common_scaling
from topodsl.plant.plant_set import UncertaintySet

LARGEST_LOOP_GAIN = 1e7
"""Where the loop gain is above this, as at an integrator's pole, solving with I − KG would lose too
many digits, and the closed loop is solved in state space."""

NUMBERS_AT_ONCE = 2**16
"""A response of ξ is evaluated at as many angles as keep it within so many numbers. Larger arrays
are slower, since they leave the processor's cache."""


class _PlantSamples(NamedTuple):
    """What does not depend on the gain, by angle."""

    angles: np.ndarray
    Y: np.ndarray
    """P in the coordinates of a Schur form."""
    F: np.ndarray
    """The diagonal of F, as a row."""


class _PlantResponse:
    """P(z) = ``basis`` · Y(z) on the ``sensed`` entries of ξ, at any angles and ``on_grid``.

    P is zero on the other visible entries, which are the ``stored`` commands.
    """

    def __init__(self, plant_set: UncertaintySet) -> None:
        A, B, _ = plant_set.unshaped.dynamics
        self._layout = plant_set.layout
        self._resolvent = Resolvent(A, B)
        self.stored = stored_inputs(self._layout)
        self.sensed = np.setdiff1d(np.arange(self._layout.visible), self.stored)
        self.basis = self._resolvent.basis[self.sensed]
        self.readings_basis = newest_readings(self._layout)[:, self.sensed] @ self.basis
        self.on_grid = self(fixed_angles(self._layout.lag))
        self.open_loops: dict[Side, OpenLoop] = {}  # made when they are first needed

    def __call__(self, angles: np.ndarray) -> _PlantSamples:
        return _PlantSamples(
            angles=angles,
            Y=self._resolvent(np.exp(1j * angles)),
            F=filter_response(self._layout, angles)[:, None, :],
        )


class _LoopSamples(NamedTuple):
    """What both sides share, by angle. Where the loop gain is ``too_large``, P is taken as 0."""

    plant: _PlantSamples
    KP: np.ndarray
    return_difference: np.ndarray
    too_large: np.ndarray


class _LoopResponse:
    """The return difference of one gain, at any angles and ``on_grid``."""

    def __init__(self, loop: ClosedLoop) -> None:
        if loop.region not in _PLANT_RESPONSES:
            _PLANT_RESPONSES[loop.region] = _PlantResponse(loop.region)
        self.plant = _PLANT_RESPONSES[loop.region]
        self._layout = loop.layout
        self._K = loop.K
        self._K_in_basis = loop.K[:, self.plant.sensed] @ self.plant.basis
        self.on_grid = self._under_gain(self.plant.on_grid)

    def __call__(self, angles: np.ndarray) -> _LoopSamples:
        return self._under_gain(self.plant(angles))

    def _under_gain(self, plant: _PlantSamples) -> _LoopSamples:
        with np.errstate(all="ignore"):
            KP = self._K_in_basis @ plant.Y
            # The product of entries (i, j) and (j, i) does not depend on the inputs' units.
            squared_gain = np.abs(KP * KP.mT).max(axis=(1, 2), initial=0)
            too_large = ~(squared_gain < LARGEST_LOOP_GAIN**2)  # NaN counts too
        if self._layout.integrators:
            too_large |= plant.angles < 1 / LARGEST_LOOP_GAIN
        KP[too_large] = 0
        KG = on_commands(self._layout, self._K, plant.angles) + KP * plant.F
        KG[too_large] = 0
        return _LoopSamples(plant, KP, np.eye(self._layout.m) - KG, too_large)


_PLANT_RESPONSES: WeakKeyDictionary[UncertaintySet, _PlantResponse] = WeakKeyDictionary()

_LOOP_RESPONSES: WeakKeyDictionary[ClosedLoop, _LoopResponse] = WeakKeyDictionary()


class Linearisation(NamedTuple):
    """M = S − I/2 and the factors of its change dM = QT·dK·X, each stacked by angle.

    X has a row only for each entry of ξ that a gain can act on.
    """

    M: np.ndarray
    QT: np.ndarray
    X: np.ndarray


class Sensitivity:
    """M = S − I/2 on one ``side`` of a stable loop, at angles from 0 to π radians a sample.

    ``grid`` holds the fixed angles, ``on_grid`` M at them, and ``units`` a scaling that suits all.
    """

    def __init__(self, loop: ClosedLoop, side: Side) -> None:
        if loop not in _LOOP_RESPONSES:
            _LOOP_RESPONSES[loop] = _LoopResponse(loop)
        self._response = _LOOP_RESPONSES[loop]
        self._loop = loop
        self._side: Side = side
        self.grid = self._response.on_grid.plant.angles
        self.on_grid = self._matrices(self._response.on_grid)
        self.units = common_scaling(self.on_grid)

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        """M at each angle."""
        stacks = [self._matrices(self._response(batch)) for batch in self.batches(angles)]
        return np.concatenate(stacks)

    def batches(self, angles: np.ndarray) -> list[np.ndarray]:
        """The ``angles`` in parts that are each small enough to evaluate at once."""
        size = max(NUMBERS_AT_ONCE // self._loop.K.size, 1)
        return np.split(angles, range(size, len(angles), size))

    def linearised(self, angles: np.ndarray) -> Linearisation:
        """M at each angle, and how it moves with K."""
        layout = self._loop.layout
        samples = self._response(angles)
        plant = self._response.plant
        stored = plant.stored
        delays = np.exp(-1j * np.outer(angles, layout.depth[stored] + 1))
        with np.errstate(all="ignore"):
            Q, TKW = self._factors(samples)
            QT = np.linalg.solve(samples.return_difference.mT, Q.mT).mT
            M = self._matrices_of(Q, TKW)
            P = plant.basis @ samples.plant.Y
            # X starts as G·T·KW, whose rows are those of U and those of PF.
            X = np.empty((len(angles), layout.visible, TKW.shape[-1]), dtype=complex)
            X[:, stored] = delays[:, :, None] * TKW[:, layout.signal[stored]]
            X[:, plant.sensed] = (P * samples.plant.F) @ TKW
            if self._side == "inputs":
                X[:, plant.sensed] += P
            else:
                X += on_readings(layout, np.eye(layout.visible), angles)
        linearised = Linearisation(M=M, QT=QT, X=X)
        for k in np.flatnonzero(samples.too_large).tolist():
            for stack, matrix in zip(linearised, self._in_state_space(angles[k]), strict=True):
                stack[k] = matrix
        return linearised

    def _matrices(self, samples: _LoopSamples) -> np.ndarray:
        with np.errstate(all="ignore"):
            M = self._matrices_of(*self._factors(samples))
        for k in np.flatnonzero(samples.too_large).tolist():
            M[k] = self._in_state_space(samples.plant.angles[k]).M
        return M

    def _matrices_of(self, Q: np.ndarray, TKW: np.ndarray) -> np.ndarray:
        if self._side == "inputs":  # Q is diagonal.
            return _plus_half(np.einsum("kii->ki", Q)[:, :, None] * TKW)
        return _plus_half(Q @ TKW)

    def _factors(self, samples: _LoopSamples) -> tuple[np.ndarray, np.ndarray]:
        """Q and T·KW. They mean nothing where the loop gain is too large."""
        loop = self._loop
        angles, Y, F = samples.plant
        if self._side == "inputs":
            Q = np.eye(loop.layout.m) * F
            KW = samples.KP
        else:
            Q = self._response.plant.readings_basis @ Y * F
            KW = on_readings(loop.layout, loop.K, angles)
        return Q, np.linalg.solve(samples.return_difference, KW)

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
