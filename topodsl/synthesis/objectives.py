"""What each method minimises, and what it needs of a problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from topodsl.errors import DeclarationError
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.task import Task
from topodsl.plant.topology import Choices

METHODS = ("codesign", "control_aware", "min_links", "descent")


def link_prices(method: str, choices: Choices, coupling: Callable[[], np.ndarray]) -> np.ndarray:
    """The coefficient of each δᵢⱼ in a method's objective."""
    if method == "min_links":
        return choices.cost if choices.cost.any() else choices.candidates * 1.0
    prices = choices.cost if choices.budget is None else np.zeros(choices.cost.shape)
    return prices - coupling() * choices.candidates if method == "control_aware" else prices


def check_parts(task: Task, parts: Sequence[LoweredConstraint], method: str) -> None:
    """Refuse a problem that lacks a constraint which the method needs."""
    if method == "codesign" and not any(part.objective for part in parts):
        raise DeclarationError(
            '"codesign" weighs link cost against a performance objective, and there is none. Add '
            'an H2Bound, or use method="min_links" or "control_aware".'
        )
    sparse = task.choices.count or not task.layout.pattern(task.choices.required).all()
    if sparse and not any(part.implications for part in parts):
        raise DeclarationError(
            "The topology leaves links out or makes them late, or the memory is shorter than the "
            "lag, but no constraint keeps K zero off the links. Add Structure(gross)."
        )
