"""Find properties of a plant that rule out every controller, whatever the links and the method."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from topodsl.plant.layout import Kind
from topodsl.plant.model import Model
from topodsl.plant.plant_set import UncertaintySet


def obstacle(model: Model | None, plant_set: UncertaintySet) -> str:
    """Why no gain stabilises the centre of ``plant_set``, or ``""`` if no such reason is found.

    ``model`` is the model that the design rests on, or ``None`` for a design from data.
    """
    if (
        model is not None
        and plant_set.layout.lags is not None
        and len(unseen := model.unseen_modes())
    ):
        return (
            f"The outputs miss a mode of magnitude {np.abs(unseen).max():.4g}, so no output "
            "feedback can act on it. Add a sensor."
        )
    return _steady_error(plant_set) if plant_set.layout.integrators else ""


def _steady_error(plant_set: UncertaintySet) -> str:
    """Why the integrators cannot be stabilised, or ``""`` if they can.

    They are modes at 1, which the inputs can move only if [A − I, B] has full row rank.
    """
    layout, (A, B, _) = plant_set.layout, plant_set.dynamics
    count, fix = len(layout.integrators), "List fewer in Integral(outputs=...), or add an actuator."
    if count > layout.m:
        return (
            f"Zero steady error is impossible: {count} outputs have an integrator, and {layout.m} "
            f"input(s) can hold at most as many outputs at their set points. {fix}"
        )
    pencil = np.hstack([A - np.eye(len(A)), B])
    plant = np.delete(pencil, np.flatnonzero(layout.kind == Kind.INTEGRATOR), axis=0)
    if (lacking := _rank_lost(pencil)) and not _rank_lost(plant):
        return (
            f"Zero steady error is impossible: the steady-state gain from the inputs to the "
            f"outputs {list(layout.integrators)} has rank {count - lacking} of {count}, so "
            f"constant inputs cannot set them apart. {fix}"
        )
    return ""


def _rank_lost(matrix: np.ndarray) -> int:
    """How many rows depend on the others up to rounding, after scaling the rows and columns."""
    for axis in (0, 1) * 20:
        size = np.sqrt(np.abs(matrix).max(axis=axis, keepdims=True))
        matrix = matrix / np.where(size > 0, size, 1)
    return int(np.sum(linalg.svdvals(matrix) < 1e-14 * len(matrix)))
