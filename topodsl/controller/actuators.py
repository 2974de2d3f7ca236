"""The inputs' limits and rates, anti-windup, and the tracking of an input that is in manual.

Each input is treated by itself, so none of this needs a link. The controller withholds a part of
what the gain asks for, and how that part grows depends on what the applied input does.

- An input that moves towards its command and stops short has met a limit. Only the integrators'
  push is withheld, and only as far as it went past what was applied. To withhold all the excess
  would let noise drive the input away from the limit.
- An input that stands still off its command for any other reason is in manual. All the excess is
  withheld, so the next command starts from the applied value.

With integral action, what is withheld stays, like an offset of the integrators. Without, it fades.
An input with no integral action is also taken to be limited whenever that is a possible reading,
and at the start. Otherwise an actuator that rounds would pass for one in manual, and stall it.

So each step reads the `Mode` of the applied input, updates what is withheld, and returns

    demand = the gain's result − withheld,

limited first to within the rate of the applied input, and then to the range.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from topodsl.checks import shape_of
from topodsl.errors import DeclarationError

Limits = tuple[Any, Any] | None

_SLACK_SHARE = 0.01
"""An applied input within this share of its range from the command has followed it.

More allows a coarser read-back, and a larger bump on leaving manual.
"""

PRECISION = 1e-6
"""Two values of an input are equal if they differ by less than this share, as in a 32-bit float."""

FADING = 0.95
"""The share of what is withheld that an input with no integral action keeps in each sample.

Less returns it to the gain sooner after manual, and less smoothly.
"""

_LEVEL_ROUNDING = 1e-12
"""An operating point may lie this share of its value outside the limits, which is rounding."""


class Mode(IntEnum):
    """How an applied input last moved, which tells a limit from an operator."""

    FOLLOWING = 0
    """It reached its command."""
    JUST_SHORT = 1
    """It came within its slack of the command, as it may when it first meets a limit."""
    ROUNDING = 2
    """It did so more than once."""
    LIMITED = 3
    """It moved towards its command, and stayed further off than its slack."""
    OVERRIDDEN = 4
    """It moved away from its command."""
    MANUAL = 5
    """It stood still off its command, and had not just met a limit."""


@dataclass(frozen=True, eq=False)
class Command:
    """One step's inputs, and what the next step needs to know of them."""

    demand: np.ndarray
    """The inputs before the limits and rates."""
    u: np.ndarray
    """The inputs that were returned."""
    push: np.ndarray
    """What the integrators added to the demand in this step."""
    withheld: np.ndarray
    """What is taken off the gain's result, because the actuators did not follow it."""
    applied: np.ndarray
    """Where the actuators stood when this command was made."""
    mode: np.ndarray
    """Each input's `Mode`."""


@dataclass(frozen=True, eq=False)
class Actuators:
    """The bounds of some inputs, and whether each has a gain on an integrator."""

    low: np.ndarray
    high: np.ndarray
    rate: np.ndarray
    integrating: np.ndarray

    @property
    def slack(self) -> np.ndarray:
        """How far from its command an input may be read back, and still count as following."""
        return np.nan_to_num(_SLACK_SHARE * (self.high - self.low), posinf=0)

    def at_rest(self, u: np.ndarray) -> Command:
        """The command of actuators that have been resting at ``u``."""
        nothing = np.zeros(len(u))
        mode = np.where(self.integrating, Mode.FOLLOWING, Mode.LIMITED)
        return Command(demand=u, u=u, push=nothing, withheld=nothing, applied=u, mode=mode)

    def command(
        self,
        linear: np.ndarray,
        push: np.ndarray,
        jump: np.ndarray,
        last: Command,
        applied: np.ndarray,
    ) -> Command:
        """The inputs for the gain's result ``linear``, given what was ``applied`` of the ``last``.

        ``push`` is what the integrators have added to ``linear`` since the last step. ``jump`` is
        the part of ``linear`` that comes from signals returning after a long gap.
        """
        slack = self.slack
        mode, astray = self._mode(last, applied, slack)

        # Anti-windup withholds as much of the last push as went past what was applied. A difference
        # within the slack is overlooked.
        overlooked = np.clip(last.u - applied, -slack, slack)
        excess = last.demand - applied - overlooked
        blocked_push = np.clip(excess, np.minimum(last.push, 0), np.maximum(last.push, 0))
        # Tracking withholds all the excess, so that the command starts from the applied value.
        tracking = astray & (mode == Mode.MANUAL)
        withheld = last.withheld + np.where(tracking, last.demand - applied, blocked_push)
        withheld = np.where(self.integrating, withheld + jump, FADING * withheld)

        demand = linear - withheld
        within_rate = np.clip(demand, applied - self.rate, applied + self.rate)
        u = np.clip(within_rate, self.low, self.high)
        return Command(
            demand=demand, u=u, push=push, withheld=withheld, applied=applied.copy(), mode=mode
        )

    def _mode(
        self, last: Command, applied: np.ndarray, slack: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each input's new `Mode`, and whether it is further from its command than its slack."""
        was = last.mode
        gap = np.abs(last.u - applied)
        tiny = PRECISION * np.abs(applied)
        astray = gap > np.maximum(slack, tiny)
        still = np.abs(applied - last.applied) <= tiny
        closer = gap < np.abs(last.u - last.applied)
        at_limit = (was == Mode.JUST_SHORT) | (was == Mode.LIMITED)
        by_hand = (was == Mode.OVERRIDDEN) | (was == Mode.MANUAL)
        rules = [  # The first that holds decides.
            (still & astray & ~at_limit, Mode.MANUAL),
            (still, was),
            (gap <= tiny, Mode.FOLLOWING),
            (~astray & (was == Mode.FOLLOWING), Mode.JUST_SHORT),
            (~astray & (was == Mode.LIMITED), Mode.LIMITED),
            (~astray, Mode.ROUNDING),
            (closer & ~(by_hand & self.integrating), Mode.LIMITED),
            (was == Mode.MANUAL, Mode.MANUAL),
        ]
        conditions, modes = zip(*rules, strict=True)
        return np.select(conditions, modes, default=Mode.OVERRIDDEN), astray


def checked_rates(rate: Any, count: int) -> np.ndarray:
    """The most that each of ``count`` inputs may move in a sample."""
    most = _per_input("`rate`", rate, np.inf, count)
    at = _first(most <= 0)
    if at is not None:
        raise DeclarationError(
            f"The `rate` of input {at} is {most[at]:g}, and it must be positive: it is the most "
            "that the input may move in a sample, up or down. Pass None for no limit."
        )
    return most


def checked_limits(limits: Limits, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest value of each input, between which the point of ``rest`` must lie."""
    pair = (None, None) if limits is None else limits
    if not isinstance(pair, tuple | list | np.ndarray) or not np.iterable(pair) or len(pair) != 2:
        raise DeclarationError(
            f"`limits` is a pair (low, high), each a number, a vector with an entry for each "
            f"input, or None for an open side; got {limits!r}."
        )
    low = _per_input("The low side of `limits`", pair[0], -np.inf, len(rest))
    high = _per_input("The high side of `limits`", pair[1], np.inf, len(rest))
    at = _first(low > high)
    if at is not None:
        raise DeclarationError(
            f"The `limits` of input {at} are crossed: low is {low[at]:g} and high is "
            f"{high[at]:g}. Pass (low, high), each with an entry for each input or one for all."
        )
    rounding = _LEVEL_ROUNDING * np.abs(rest)
    at = _first((rest + rounding < low) | (rest - rounding > high))
    if at is not None:
        raise DeclarationError(
            f"The `limits` of input {at}, {low[at]:g} to {high[at]:g}, exclude its operating point "
            f"{rest[at]:g}. Limits are in the recording's units if it has an `offset`, and "
            "otherwise in deviations from the operating point."
        )
    return low, high


def _first(is_faulty: np.ndarray) -> int | None:
    """The position of the first input that is at fault, if any is."""
    return int(np.argmax(is_faulty)) if is_faulty.any() else None


def _per_input(name: str, given: Any, default: float, count: int) -> np.ndarray:
    """One number, or one for each input, as a vector. ``None`` stands for the ``default``."""
    cells = np.array(given, dtype=object)
    try:
        values = np.array([default if cell is None else cell for cell in cells.flat], dtype=float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if np.isnan(values).any():
        raise DeclarationError(
            f"{name} must hold numbers, with None or infinity where it is "
            f"open, and no NaN; got {given!r}."
        )
    if cells.shape not in ((), (count,)):
        raise DeclarationError(
            f"{name} has the shape {shape_of(cells)}, and the plant has "
            f"{count} inputs: pass one number, or one for each input of the whole plant."
        )
    return np.broadcast_to(values, count)
