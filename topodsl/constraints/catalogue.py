"""The constraints that a file may name. Loading builds these, and imports nothing."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from topodsl.constraints.filters import Filter, Washout
from topodsl.constraints.inputs import InputVariance
from topodsl.constraints.integral import Integral
from topodsl.constraints.margins import ControllerPoles, DiskMargin, SurviveOutage
from topodsl.constraints.performance import H2Bound, HInfBound, HInfCost
from topodsl.constraints.rules import MaxIncoming
from topodsl.constraints.stability import Damping, DecayRate, Stabilize
from topodsl.lmi.message_loss import LimitUnderLoss, MessageLoss

_SHIPPED = (
    Stabilize,
    DecayRate,
    Damping,
    DiskMargin,
    ControllerPoles,
    SurviveOutage,
    H2Bound,
    HInfBound,
    HInfCost,
    InputVariance,
    Integral,
    Filter,
    Washout,
    MaxIncoming,
    MessageLoss,
    LimitUnderLoss,
)
CATALOGUE: dict[str, Any] = {kind.__name__: kind for kind in _SHIPPED}


def described(constraint: Any) -> tuple[str, dict[str, Any]] | None:
    """Its name in the catalogue and its arguments. A subclass, which may differ, has none."""
    if type(constraint) not in _SHIPPED:
        return None
    arguments = {field.name: getattr(constraint, field.name) for field in fields(constraint)}
    return type(constraint).__name__, arguments
