"""A loop that is broken at the plant's inputs, at its outputs or at its links, in state space.

A signal n is added at the break. A `BrokenLoop` is the closed loop from n to the signal that
arrives there, so the sensitivity at the break is

    S(z) = I + C(zI − A)⁻¹B.

The plant and the controller share the samples in ξ. A break at the inputs or at the outputs makes
their two copies differ, so it adds a state for each such difference. The controller's filters lie
before the break at the inputs.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg

from topodsl.analysis.closed_loop import physical_dynamics
from topodsl.numerics.balancing import balanced_with_scale
from topodsl.plant.layout import Kind, Layout
from topodsl.plant.plant_set import UncertaintySet

Side = Literal["inputs", "outputs"]
"""The side of the plant at which a loop is broken."""


class BrokenLoop(NamedTuple):
    """The closed loop from a signal that is added at a break, so that S = I + C(zI − A)⁻¹B."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray


class OpenLoop(NamedTuple):
    """All of a broken loop but its gain. With the command v and the added signal n, it is

        x(k+1) = Ax + Bv v + Bn n,    ξ = Cξ x + Dξ n,    the arriving signal = C x + D v,

    where ξ is the controller's copy of the visible entries.
    """

    A: np.ndarray
    Bv: np.ndarray
    Bn: np.ndarray
    C_xi: np.ndarray
    D_xi: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def closed(self, K: np.ndarray) -> BrokenLoop:
        """The loop under v = Kξ. One of D and Dξ is zero, so n has no direct way round it."""
        K = K[:, : len(self.C_xi)]
        on_state = K @ self.C_xi
        return BrokenLoop(
            A=self.A + self.Bv @ on_state,
            B=self.Bn + self.Bv @ K @ self.D_xi,
            C=self.C + self.D @ on_state,
        )


def stored_inputs(layout: Layout) -> np.ndarray:
    """The positions in ξ of the controller's memory of its commands."""
    return np.flatnonzero(layout.kind[: layout.visible] == Kind.INPUT)


def newest_readings(layout: Layout) -> np.ndarray:
    """The matrix that picks from the visible entries each output as it was last sensed."""
    return _newest(layout, Kind.OUTPUT, layout.p)


def newest_sensed(layout: Layout) -> np.ndarray:
    """`newest_readings`, with a further row for each signal for feedforward."""
    return np.vstack([newest_readings(layout), _newest(layout, Kind.MEASURED, layout.q)])


def _newest(layout: Layout, kind: Kind, signals: int) -> np.ndarray:
    visible = slice(layout.visible)
    is_newest = (layout.kind[visible] == kind) & (layout.depth[visible] == 0)
    of_signal = np.arange(signals)[:, None] == layout.signal[visible]
    return (of_signal & is_newest).astype(float)


def open_at(side: Side, plant_set: UncertaintySet) -> OpenLoop:
    """The loop on the centre of the set without its gain, broken on one side of the plant."""
    return _open_at_inputs(plant_set) if side == "inputs" else _open_at_outputs(plant_set)


def at_plant(side: Side, plant_set: UncertaintySet, K: np.ndarray) -> BrokenLoop:
    """The loop that is broken on one side of the plant, in balanced units."""
    A, B, C = open_at(side, plant_set).closed(K)
    A, units = balanced_with_scale(A)
    return BrokenLoop(A=A, B=B / units[:, None], C=C * units)


def at_links(plant_set: UncertaintySet, K: np.ndarray) -> BrokenLoop:
    """From a signal added to the part of the command that comes over links, to that part."""
    layout = plant_set.layout
    A, B = physical_dynamics(plant_set)
    remote_gain = (K * (layout.input_owner[:, None] != layout.owner))[:, : len(A)]
    uses_links = remote_gain.any(axis=1)
    return BrokenLoop(A=A + B @ K[:, : len(A)], B=B[:, uses_links], C=remote_gain[uses_links])


def _open_at_inputs(plant_set: UncertaintySet) -> OpenLoop:
    """n is a load on the plant's inputs, which is added after the filters.

    The states are ξ with the inputs that the plant received, then by how much each stored command
    differs from those, and then the filters' states.
    """
    layout = plant_set.layout
    A, B, _ = plant_set.unshaped.dynamics
    filters = layout.input_filter
    stored = stored_inputs(layout)
    filter_states = len(filters.A)

    # The plant's input u moves ξ, and v − u moves the differences.
    from_input = np.vstack([B, -B[stored], np.zeros((filter_states, layout.m))])
    from_command = np.vstack([0 * B, B[stored], filters.B])
    to_input = np.pad(filters.C, ((0, 0), (len(A) + len(stored), 0)))
    unforced = linalg.block_diag(A, A[np.ix_(stored, stored)], filters.A)
    return OpenLoop(
        A=unforced + from_input @ to_input,
        Bv=from_command + from_input @ filters.D,
        Bn=from_input,
        C_xi=np.pad(_controllers_copy(layout, len(A), stored), ((0, 0), (0, filter_states))),
        D_xi=np.zeros((layout.visible, layout.m)),
        C=to_input,
        D=filters.D,
    )


def _open_at_outputs(plant_set: UncertaintySet) -> OpenLoop:
    """n is an error in the newest readings.

    The states are ξ with the plant's own outputs, and then the errors in the older readings. The
    integrators in ξ sum the readings with their errors, since the plant does not depend on them.
    """
    layout = plant_set.layout
    A, B = physical_dynamics(plant_set)
    visible = slice(layout.visible)
    older = np.flatnonzero(layout.is_output[visible] & (layout.depth[visible] > 0))
    newest = newest_readings(layout)
    known = layout.shift.A
    from_reading = known[: len(A), visible] @ newest.T
    is_integrator = layout.kind[: len(A)] == Kind.INTEGRATOR
    states = len(A) + len(older)
    return OpenLoop(
        A=linalg.block_diag(A, known[np.ix_(older, older)]),
        Bv=np.pad(B, ((0, len(older)), (0, 0))),
        Bn=np.vstack([from_reading * is_integrator[:, None], from_reading[older]]),
        C_xi=_controllers_copy(layout, len(A), older),
        D_xi=newest.T,
        C=np.pad(newest, ((0, 0), (0, states - layout.visible))),
        D=np.zeros((layout.p, layout.m)),
    )


def _controllers_copy(layout: Layout, size: int, differing: np.ndarray) -> np.ndarray:
    """The visible entries, from a ξ of this ``size`` and the differences in some of its entries."""
    return np.hstack([np.eye(layout.visible, size), np.eye(layout.visible)[:, differing]])
