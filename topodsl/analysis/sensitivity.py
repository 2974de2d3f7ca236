"""The frequency response of a loop that is broken at the plant's inputs.

A load adds to what the plant receives, and the controller's memory of u does not see it. Let
G(z) = (zI − A)⁻¹B be the open loop's response of ξ, and U(z) that of the stored inputs alone. The
input sensitivity is then S = (I − KG)⁻¹(I − KU), and the disk margin is 1 / max μ(S − I/2).
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from topodsl.analysis.broken_loop import stored_inputs
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.numerics.frequency import Resolvent, fixed_angles
from topodsl.numerics.mu import common_scaling
from topodsl.plant.plant_set import UncertaintySet

HUGE = 1e7
"""Where the loop gain is above this, as at an integrator's pole, inverting I − KG would lose too
many digits, and the closed loop is solved directly."""


class _OpenLoop:
    """What depends on the plant alone."""

    def __init__(self, plant_set: UncertaintySet) -> None:
        layout = plant_set.layout
        self.stored = stored_inputs(layout)
        self.resolvent = Resolvent(*plant_set.dynamics[:2])
        self.grid = fixed_angles(layout.lag)
        self.on_grid = self.resolvent(np.exp(1j * self.grid))


_OPEN_LOOPS: WeakKeyDictionary[UncertaintySet, _OpenLoop] = WeakKeyDictionary()


class Sensitivity:
    """M = S − I/2 of a stable loop, at angles from 0 to π radians a sample.

    ``grid`` holds the fixed angles, ``on_grid`` M at them, and ``units`` a scaling that suits all.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        if loop.region not in _OPEN_LOOPS:
            _OPEN_LOOPS[loop.region] = _OpenLoop(loop.region)
        self.loop, self._plant = loop, _OPEN_LOOPS[loop.region]
        layout, stored = loop.layout, self._plant.stored
        self._eye, self._gain = np.eye(layout.m), loop.K @ self._plant.resolvent.basis
        self._taps = np.zeros((layout.lag + 1, layout.m, layout.m))
        self._taps[layout.age[stored], :, layout.signal[stored]] = -loop.K[:, stored].T
        self._taps[0] = self._eye
        self.grid = self._plant.grid
        self.on_grid = self._matrices(self.grid, self._plant.on_grid)
        self.units = common_scaling(self.on_grid)

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        return self._matrices(angles, self._plant.resolvent(np.exp(1j * angles)))

    def linearised(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each angle, M and the T and X in dM = T·dK·X."""
        layout, plant = self.loop.layout, self._plant
        Y = plant.resolvent(np.exp(1j * angles))
        T, direct = self._inverse(angles, Y)
        memory = self._memory(angles)
        S = T @ memory
        with np.errstate(all="ignore"):
            X = plant.resolvent.basis[: layout.visible] @ (Y @ S)
        for k, response in direct.items():
            X[k] = response[: layout.visible] @ memory[k]
        delays = np.exp(-1j * np.outer(angles, layout.age[plant.stored]))
        X[:, plant.stored, layout.signal[plant.stored]] -= delays
        return S - self._eye / 2, T, X

    def _matrices(self, angles: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return self._inverse(angles, Y)[0] @ self._memory(angles) - self._eye / 2

    def _memory(self, angles: np.ndarray) -> np.ndarray:
        """I − KU."""
        delays = np.exp(-1j * np.outer(angles, np.arange(len(self._taps))))
        return (delays @ self._taps.reshape(len(self._taps), -1)).reshape(-1, *self._eye.shape)

    def _inverse(
        self, angles: np.ndarray, Y: np.ndarray
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """(I − KG)⁻¹, and the closed loop's response of ξ wherever that had to be solved for."""
        loop = self.loop
        with np.errstate(all="ignore"):
            gain = self._gain @ Y
            huge = ~(np.abs(gain * gain.mT).max(axis=(1, 2), initial=0) < HUGE**2)
        gain[huge] = 0
        T, direct = np.linalg.inv(self._eye - gain), {}
        for k in np.flatnonzero(huge).tolist():
            direct[k] = np.linalg.solve(
                np.exp(1j * angles[k]) * np.eye(len(loop.A)) - loop.A, loop.B
            )
            T[k] += loop.K @ direct[k]
        return T, direct
