"""Find properties of a plant that rule out every controller, whatever the links and the method.

1. Under output feedback, a model must have no unstable mode that its outputs miss.
2. There must be no more integrators than inputs.
3. The integrators are modes at z = 1, which the inputs can move only if

       [A − I, B] has full row rank.

   If it has not, but its rows without the integrators have, then the plant's steady-state gain
   from the inputs to the integrated outputs lacks that much rank.
4. A filter passes nothing at its zeros. At each zero z that does not decay, [A − zI, B] must
   therefore have full row rank. A washout on every input of a plant that integrates fails this.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from topodsl.plant.layout import Kind
from topodsl.plant.model import Model
from topodsl.plant.plant_set import UncertaintySet

_SCALING_ROUNDS = 20
"""How often the columns and the rows are scaled in turn, so that units do not decide a rank."""

_RANK_TOLERANCE = 1e-14
"""A singular value of the scaled matrix counts as zero below this times the number of rows. It is
near rounding, since a lack of rank makes a problem infeasible."""


def obstacle(model: Model | None, plant_set: UncertaintySet) -> str:
    """Why no gain stabilises the centre of ``plant_set``, or ``""`` if no such reason is found.

    ``model`` is the model that the design rests on, or ``None`` for a design from data.
    """
    layout = plant_set.layout
    if model is not None and layout.lags is not None:
        unseen = model.unseen_modes()
        if len(unseen):
            return (
                f"The outputs miss a mode of magnitude {np.abs(unseen).max():.4g}, so no output "
                "feedback can act on it. Add a sensor."
            )
    reason = _integrator_obstacle(plant_set) if layout.integrators else ""
    return reason or _filter_obstacle(plant_set)


def _filter_obstacle(plant_set: UncertaintySet) -> str:
    """Which mode of the plant the filters block, or ``""`` if none is found."""
    A, B, _ = plant_set.dynamics
    for zero in plant_set.layout.blocked_modes:
        if _rank_deficiency(np.hstack([A - zero * np.eye(len(A)), B])):
            return (
                f"The loop has a mode at z = {np.real_if_close(zero):.4g}, which no input can move "
                "through a Washout or Filter with a zero there. Leave the filter off an input that "
                "moves this mode, or change the filter."
            )
    return ""


def _integrator_obstacle(plant_set: UncertaintySet) -> str:
    """Why the integrators cannot be stabilised, or ``""`` if no reason is found."""
    layout = plant_set.layout
    A, B, _ = plant_set.dynamics
    count = len(layout.integrators)
    advice = "List fewer in Integral(outputs=...), or add an actuator."
    if count > layout.m:
        return (
            f"Zero steady error is impossible: {count} outputs have an integrator, and {layout.m} "
            f"input(s) can hold at most as many outputs at their set points. {advice}"
        )
    pencil = np.hstack([A - np.eye(len(A)), B])
    plant_rows = np.delete(pencil, np.flatnonzero(layout.kind == Kind.INTEGRATOR), axis=0)
    lacking = _rank_deficiency(pencil)
    if lacking and not _rank_deficiency(plant_rows):
        return (
            f"Zero steady error is impossible: the steady-state gain from the inputs to the "
            f"outputs {list(layout.integrators)} has rank {count - lacking} of {count}, so "
            f"constant inputs cannot set them apart. {advice}"
        )
    return ""


def _rank_deficiency(matrix: np.ndarray) -> int:
    """How many rows depend on the others up to rounding, after scaling the rows and columns."""
    for _ in range(_SCALING_ROUNDS):
        for axis in (0, 1):
            size = np.sqrt(np.abs(matrix).max(axis=axis, keepdims=True))
            matrix = matrix / np.where(size > 0, size, 1)
    return int(np.sum(linalg.svdvals(matrix) < _RANK_TOLERANCE * len(matrix)))
