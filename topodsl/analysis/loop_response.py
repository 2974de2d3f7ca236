"""One frequency response of a closed loop, which its margins and its outages share.

U, V and the filters F are those of `controller_response`. Let P(z) be the response of the newest
readings to the plant's inputs, with no control. Then ξ responds to the command as G = U + VPF, and
the closed loop has the return difference I − KG, whose inverse is T. The signals for feedforward
count as further readings here, in case the plant moves them.

P depends on the plant alone, so it is kept from one gain to the next. T is computed once for each
loop, on a fixed grid and around the poles that could hide between its frequencies. Each side's
`Sensitivity`, and each outage, is then a product or two at each frequency.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from topodsl.analysis.broken_loop import OpenLoop, Side, newest_sensed
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.analysis.controller_response import filter_response, on_commands, on_sensed
from topodsl.numerics.frequency import Resolvent, fixed_angles, resonant_angles
from topodsl.plant.plant_set import UncertaintySet

LARGEST_LOOP_GAIN = 1e7
"""Where the loop gain is above this, as at an integrator's pole, inverting I − KG would lose too
many digits, and the closed loop must be solved in state space."""

NUMBERS_AT_ONCE = 2**16
"""A response of ξ is evaluated at as many angles as keep it within so many numbers. Larger arrays
are slower, since they leave the processor's cache."""

MOST_KEPT_ANGLES = 256
"""P is kept at up to so many angles besides the grid's, which the next gains often need again."""


class LoopSamples(NamedTuple):
    """The factors of the loop, by angle. Where its gain is ``too_large``, they mean nothing."""

    angles: np.ndarray
    P: np.ndarray
    F: np.ndarray
    """The diagonal of F, as a row."""
    KV: np.ndarray
    KVP: np.ndarray
    T: np.ndarray
    too_large: np.ndarray


class _PlantResponse:
    """P at any angles, and ``on_grid``."""

    def __init__(self, plant_set: UncertaintySet) -> None:
        A, B, _ = plant_set.unshaped.dynamics
        layout = plant_set.layout
        self._resolvent = Resolvent(A, B)
        self._to_sensed = newest_sensed(layout) @ self._resolvent.basis[: layout.visible]
        self._kept: dict[float, np.ndarray] = {}
        self.grid = fixed_angles(layout.lag)
        self.on_grid = np.array(list(self._solved(self.grid)))
        self.open_loops: dict[Side, OpenLoop] = {}  # made when they are first needed

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        kept = self._kept
        if len(kept) > MOST_KEPT_ANGLES:
            kept = self._kept = {}
        if not kept:
            kept.update(zip(self.grid.tolist(), self.on_grid, strict=True))
        new = [angle for angle in angles.tolist() if angle not in kept]
        kept.update(zip(new, self._solved(np.array(new)), strict=True))
        return np.array([kept[angle] for angle in angles.tolist()])

    def _solved(self, angles: np.ndarray) -> Iterator[np.ndarray]:
        for batch in _batches(angles, self._to_sensed.size):
            with np.errstate(all="ignore"):
                responses = self._to_sensed @ self._resolvent(np.exp(1j * batch))
            yield from responses


class LoopResponse:
    """The samples of one loop at any angles. Get it from `response_of`."""

    def __init__(self, loop: ClosedLoop) -> None:
        # It must not refer to the loop, or the table of responses would keep that alive.
        if loop.region not in _PLANT_RESPONSES:
            _PLANT_RESPONSES[loop.region] = _PlantResponse(loop.region)
        self.plant = _PLANT_RESPONSES[loop.region]
        self._layout = loop.layout
        self._K = loop.K
        self._at_resonances: list[LoopSamples] | None = None

    def __call__(self, angles: np.ndarray) -> LoopSamples:
        return self._under_gain(angles, self.plant(angles))

    def batches(self, angles: np.ndarray) -> list[np.ndarray]:
        """The ``angles`` in parts that are each small enough to evaluate at once."""
        return _batches(angles, self._K.size)

    @cached_property
    def on_grid(self) -> LoopSamples:
        return self._under_gain(self.plant.grid, self.plant.on_grid)

    def at_resonances(self, poles: np.ndarray) -> list[LoopSamples]:
        """The samples that the loop's own ``poles`` call for beside the grid's, in batches."""
        if self._at_resonances is None:
            angles = resonant_angles(self.plant.grid, poles[poles.imag >= 0])
            self._at_resonances = [self(batch) for batch in self.batches(angles)]
        return self._at_resonances

    def _under_gain(self, angles: np.ndarray, P: np.ndarray) -> LoopSamples:
        layout = self._layout
        F = filter_response(layout, angles)[:, None, :]
        KV = on_sensed(layout, self._K, angles)
        with np.errstate(all="ignore"):
            KVP = KV @ P
            # The product of entries (i, j) and (j, i) does not depend on the inputs' units.
            squared_gain = np.abs(KVP * KVP.mT).max(axis=(1, 2), initial=0)
            too_large = ~(squared_gain < LARGEST_LOOP_GAIN**2)  # NaN counts too
        if layout.integrators:
            too_large |= angles < 1 / LARGEST_LOOP_GAIN
        KVP[too_large] = 0
        KG = on_commands(layout, self._K, angles) + KVP * F
        KG[too_large] = 0
        T = np.linalg.inv(np.eye(layout.m) - KG)
        return LoopSamples(angles=angles, P=P, F=F, KV=KV, KVP=KVP, T=T, too_large=too_large)


_PLANT_RESPONSES: WeakKeyDictionary[UncertaintySet, _PlantResponse] = WeakKeyDictionary()

_LOOP_RESPONSES: WeakKeyDictionary[ClosedLoop, LoopResponse] = WeakKeyDictionary()


def response_of(loop: ClosedLoop) -> LoopResponse:
    """The response of a ``loop``, which is the same object for all who ask."""
    if loop not in _LOOP_RESPONSES:
        _LOOP_RESPONSES[loop] = LoopResponse(loop)
    return _LOOP_RESPONSES[loop]


def _batches(angles: np.ndarray, numbers_of_each: int) -> list[np.ndarray]:
    size = max(NUMBERS_AT_ONCE // numbers_of_each, 1)
    return [angles[start : start + size] for start in range(0, len(angles), size)]
