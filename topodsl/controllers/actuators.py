"""The inputs' limits, and what keeps integral action from winding up against them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from topodsl.declarations.arrays import shape_of
from topodsl.errors import DeclarationError

Limits = tuple[Any, Any] | None

_ROUNDING = 0.01
"""An applied input within this share of its range from the command has followed it."""


@dataclass(frozen=True, eq=False)
class Command:
    """One step's inputs. Each entry rests on that input alone, so anti-windup needs no link."""

    demand: np.ndarray
    """Before the limits."""
    u: np.ndarray
    push: np.ndarray
    """What the integrators added to the demand in this step."""
    withheld: np.ndarray
    """The sum of the earlier pushes that the actuators could not follow."""


@dataclass(frozen=True, eq=False)
class Actuators:
    low: np.ndarray
    high: np.ndarray

    def command(
        self, linear: np.ndarray, push: np.ndarray, last: Command, applied: np.ndarray
    ) -> Command:
        """The inputs for ``linear`` = u₀ + Kξ, given what was ``applied`` of the ``last`` ones.

        Only the integrators' push is ever withheld, and only as far as it went past what was
        applied. To withhold all the excess would let noise drive the input away from a limit.
        """
        slack = np.nan_to_num(_ROUNDING * (self.high - self.low), posinf=0)
        excess = last.demand - applied - np.clip(last.u - applied, -slack, slack)
        blocked = np.clip(excess, np.minimum(last.push, 0), np.maximum(last.push, 0))
        withheld = last.withheld + blocked
        demand = linear - withheld
        return Command(demand, np.clip(demand, self.low, self.high), push, withheld)


def bounds(limits: Limits, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest value of each input, between which the point of ``rest`` must lie."""
    pair = (None, None) if limits is None else limits
    if not isinstance(pair, tuple | list | np.ndarray) or not np.iterable(pair) or len(pair) != 2:
        raise DeclarationError(
            f"`limits` is a pair (low, high), each a number, a vector with an entry for each "
            f"input, or None for an open side; got {limits!r}."
        )
    low, high = _side("low", pair[0], -np.inf, len(rest)), _side("high", pair[1], np.inf, len(rest))
    for at in np.flatnonzero(low > high):
        raise DeclarationError(
            f"The `limits` of input {at} are crossed: low is {low[at]:g} and high is "
            f"{high[at]:g}. Pass (low, high), each with an entry for each input or one for all."
        )
    rounding = 1e-12 * np.abs(rest)
    for at in np.flatnonzero((rest + rounding < low) | (rest - rounding > high)):
        raise DeclarationError(
            f"The `limits` of input {at}, {low[at]:g} to {high[at]:g}, exclude its operating point "
            f"{rest[at]:g}. Limits are in the recording's units if it has an `offset`, and "
            "otherwise in deviations from the operating point."
        )
    return low, high


def _side(name: str, given: Any, default: float, count: int) -> np.ndarray:
    cells = np.array(given, dtype=object)
    try:
        side = np.array([default if cell is None else cell for cell in cells.flat], dtype=float)
    except (TypeError, ValueError):
        side = np.array([np.nan])
    if np.isnan(side).any():
        raise DeclarationError(
            f"The {name} side of `limits` must hold numbers, with None or infinity where it is "
            f"open, and no NaN; got {given!r}."
        )
    if cells.shape not in ((), (count,)):
        raise DeclarationError(
            f"The {name} side of `limits` has the shape {shape_of(cells)}, and the plant has "
            f"{count} inputs: pass one number, or one for each input of the whole plant."
        )
    return np.broadcast_to(side, count)
