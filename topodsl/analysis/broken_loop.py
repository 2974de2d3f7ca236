"""A loop that is broken at the plant's inputs or at its links, and its sensitivity at the break.

`at_inputs` and `at_links` give it in state space. They return the closed loop's A, B and C from a
signal that is added at the break to the signal that arrives there. The sensitivity is then

    S(z) = I + C(zI − A)⁻¹B.

`Sensitivity` gives S at the inputs in a form that suits many gains on one plant. A load adds to
what the plant receives, and the controller's memory of u does not see it. Let G(z) = (zI − A)⁻¹B
be the response of ξ without control, and U(z) that of the stored inputs alone. Then

    S = T (I − KU),    where T = (I − KG)⁻¹,
    dS = T dK X,       where X = GS − U.

G depends on the plant alone. So it is computed once on a fixed grid, and a new gain takes only a
product and a small inverse at each frequency.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.numerics.frequency import Resolvent, fixed_angles
from topodsl.numerics.mu import common_scaling
from topodsl.plant.layout import Kind, Layout
from topodsl.plant.plant_set import UncertaintySet

LARGEST_LOOP_GAIN = 1e7
"""Where the loop gain is above this, as at an integrator's pole, inverting I − KG would lose too
many digits, and the closed loop is solved directly."""


class BrokenLoop(NamedTuple):
    """The closed loop from a signal that is added at a break, so that S = I + C(zI − A)⁻¹B."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray


def stored_inputs(layout: Layout) -> np.ndarray:
    """The positions in ξ of the controller's memory of u."""
    return np.flatnonzero(layout.kind[: layout.visible] == Kind.INPUT)


def at_inputs(plant_set: UncertaintySet, K: np.ndarray) -> BrokenLoop:
    """From a load on the plant's inputs to the controller's u, in balanced units.

    ξ holds the inputs that the plant received. The further states hold the past loads, which the
    controller's memory of u lacks.
    """
    A, B, _ = plant_set.dynamics
    stored = stored_inputs(plant_set.layout)
    C = np.hstack([K, -K[:, stored]])
    closed = linalg.block_diag(A, A[np.ix_(stored, stored)])
    closed[: len(A)] += B @ C
    closed, (units, _) = linalg.matrix_balance(closed, permute=False, separate=True)
    return BrokenLoop(A=closed, B=np.vstack([B, B[stored]]) / units[:, None], C=C * units)


def at_links(plant_set: UncertaintySet, K: np.ndarray) -> BrokenLoop:
    """From a signal added to the part of u that comes over links, to that part."""
    layout = plant_set.layout
    A, B, _ = plant_set.dynamics
    remote_gain = K * (layout.input_owner[:, None] != layout.owner)
    uses_links = remote_gain.any(axis=1)
    return BrokenLoop(A=A + B @ K, B=B[:, uses_links], C=remote_gain[uses_links])


class _PlantResponse:
    """G(z) = ``resolvent.basis`` · Y(z), and Y on the fixed ``grid`` of angles."""

    def __init__(self, plant_set: UncertaintySet) -> None:
        A, B, _ = plant_set.dynamics
        self.stored = stored_inputs(plant_set.layout)
        self.resolvent = Resolvent(A, B)
        self.grid = fixed_angles(plant_set.layout.lag)
        self.on_grid = self.resolvent(np.exp(1j * self.grid))


_PLANT_RESPONSES: WeakKeyDictionary[UncertaintySet, _PlantResponse] = WeakKeyDictionary()


class Linearisation(NamedTuple):
    """M = S − I/2 and the factors of its change dM = T·dK·X, each stacked by angle.

    X has a row only for each entry of ξ that a gain can act on.
    """

    M: np.ndarray
    T: np.ndarray
    X: np.ndarray


class Sensitivity:
    """M = S − I/2 at the inputs of a stable loop, at angles from 0 to π radians a sample.

    ``grid`` holds the fixed angles, ``on_grid`` M at them, and ``units`` a scaling that suits all.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        if loop.region not in _PLANT_RESPONSES:
            _PLANT_RESPONSES[loop.region] = _PlantResponse(loop.region)
        self.loop = loop
        self._plant = _PLANT_RESPONSES[loop.region]
        layout = loop.layout
        stored = self._plant.stored
        self._eye = np.eye(layout.m)
        self._K_in_basis = loop.K @ self._plant.resolvent.basis

        # I − KU is a polynomial in 1/z, and tap k is its coefficient of z⁻ᵏ.
        self._taps = np.zeros((layout.lag + 1, layout.m, layout.m))
        self._taps[layout.age[stored], :, layout.signal[stored]] = -loop.K[:, stored].T
        self._taps[0] = self._eye

        self.grid = self._plant.grid
        self.on_grid = self._matrices(self.grid, self._plant.on_grid)
        self.units = common_scaling(self.on_grid)

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        """M at each angle."""
        return self._matrices(angles, self._plant.resolvent(np.exp(1j * angles)))

    def linearised(self, angles: np.ndarray) -> Linearisation:
        """M at each angle, and how it moves with K."""
        layout = self.loop.layout
        plant = self._plant
        Y = plant.resolvent(np.exp(1j * angles))
        T, solved_directly = self._inverse(angles, Y)
        memory = self._memory(angles)
        S = T @ memory

        # X = GS − U. At a pole of the plant G is infinite, and GS is taken from the closed loop.
        with np.errstate(all="ignore"):
            X = plant.resolvent.basis[: layout.visible] @ (Y @ S)
        for k, response in solved_directly.items():
            X[k] = response[: layout.visible] @ memory[k]
        delays = np.exp(-1j * np.outer(angles, layout.age[plant.stored]))
        X[:, plant.stored, layout.signal[plant.stored]] -= delays
        return Linearisation(M=S - self._eye / 2, T=T, X=X)

    def _matrices(self, angles: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """M = T (I − KU) − I/2, from the plant's response Y at these angles."""
        return self._inverse(angles, Y)[0] @ self._memory(angles) - self._eye / 2

    def _memory(self, angles: np.ndarray) -> np.ndarray:
        """I − KU at each angle."""
        count = len(self._taps)
        delays = np.exp(-1j * np.outer(angles, np.arange(count)))
        entries = delays @ self._taps.reshape(count, -1)
        return entries.reshape(-1, *self._eye.shape)

    def _inverse(
        self, angles: np.ndarray, Y: np.ndarray
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """T = (I − KG)⁻¹ at each angle, and the closed loop's responses of ξ that this took.

        Where the loop gain is too large, T is I + KR with R = (zI − A − BK)⁻¹B. The second result
        holds each such R by the position of its angle.
        """
        loop = self.loop
        with np.errstate(all="ignore"):
            KG = self._K_in_basis @ Y
            # The product of entries (i, j) and (j, i) does not depend on the inputs' units.
            squared_gain = np.abs(KG * KG.mT).max(axis=(1, 2), initial=0)
            too_large = ~(squared_gain < LARGEST_LOOP_GAIN**2)  # NaN counts too
        KG[too_large] = 0
        T = np.linalg.inv(self._eye - KG)
        solved_directly = {}
        for k in np.flatnonzero(too_large).tolist():
            z = np.exp(1j * angles[k])
            solved_directly[k] = np.linalg.solve(z * np.eye(len(loop.A)) - loop.A, loop.B)
            T[k] += loop.K @ solved_directly[k]
        return T, solved_directly
