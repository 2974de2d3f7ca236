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

So each step reads the `Mode` of the applied input, updates what is withheld, and computes

    v        = the gain's result − withheld,    with integral action, and else the gain's result,
    response = the input's filter applied to v, or v itself if it has none,
    demand   = response − withheld,             with no integral action, and else the response.

The input is the demand, limited first to within the rate of the applied input, and then to the
range. An input whose agent has lost a sensor ignores the gain. It stands still if it has integral
action, and otherwise it fades to rest. All the difference is withheld, so it resumes with no bump.

The gain also acts on past commands. With no filter, the applied input is remembered as the command,
so the controller stays bounded at a limit even if it is unstable by itself. A filter has no stable
inverse in general, so no command gives the applied input exactly. What is remembered is then

    v + share · (the steady command that gives the applied input − v),

    share = excess / (excess + the applied input's distance from rest + slack),

where the excess is how far the response is from the applied input, beyond the slack. So the memory
is exact within the limits, and bounded at them. No steady command moves the input of a washout. Its
v is remembered as it is if the commands settle sooner than the washout, and else drawn to rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from topodsl.controller.filters import Filters

Limits = tuple[Any, Any] | None

_SLACK_SHARE = 0.01
"""An applied input within this share of its range from the command has followed it.

More allows a coarser read-back, and a larger bump on leaving manual.
"""

PRECISION = 1e-6
"""Two values of an input are equal if they differ by less than this share, as in a 32-bit float."""

FADING = 0.95
"""The share that is kept in each sample of whatever fades: a value that has timed out, an input
that has lost its sensor, and what is withheld from an input with no integral action.

Less ends each of them sooner, and less smoothly.
"""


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

    v: np.ndarray
    """What entered the filters, counted like the inputs, so that at rest it equals them."""
    response: np.ndarray
    """What left the filters."""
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


class Request(NamedTuple):
    """What the rest of a step hands to the actuators. Each field has an entry for each input."""

    rest: np.ndarray
    """The input at rest."""
    linear: np.ndarray
    """The gain's result, with the input at rest added."""
    push: np.ndarray
    """What the integrators have added to ``linear`` since the last step."""
    jump: np.ndarray
    """What signals that start afresh or fade have added to it."""
    from_filter: np.ndarray
    """What the state of the input's filter adds to its response."""
    blind: np.ndarray
    """Whether the input's agent has lost a sensor."""


@dataclass(frozen=True, eq=False)
class Actuators:
    """The bounds and the filters of some inputs, and whether each has integral action."""

    low: np.ndarray
    high: np.ndarray
    rate: np.ndarray
    integrating: np.ndarray
    filters: Filters

    @cached_property
    def slack(self) -> np.ndarray:
        """How far from its command an input may be read back, and still count as following."""
        return np.nan_to_num(_SLACK_SHARE * (self.high - self.low), posinf=0)

    def at_rest(self, u: np.ndarray) -> Command:
        """The command of actuators that have been resting at ``u``."""
        nothing = np.zeros(len(u))
        mode = np.where(self.integrating, Mode.FOLLOWING, Mode.LIMITED)
        return Command(
            v=u, response=u, demand=u, u=u, push=nothing, withheld=nothing, applied=u, mode=mode
        )

    def remembered(self, last: Command, applied: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """What the ``last`` command is remembered as, given what was ``applied`` of it."""
        filters = self.filters
        if not filters.present.any():
            return applied
        overlooked = np.maximum(self.slack, PRECISION * np.abs(applied))
        excess = np.maximum(np.abs(last.response - applied) - overlooked, 0)
        whole = excess + np.abs(applied - rest) + self.slack
        share = np.divide(excess, whole, out=np.zeros(len(excess)), where=excess > 0)
        if self.integrating.any():
            _, tracking = self._mode(last, applied)
            share[tracking & self.integrating] = 1
        share[filters.runs_free] = 0
        drawn = last.v + share * (self._steady_command(applied, rest) - last.v)
        return np.where(filters.present, drawn, applied)

    def command(self, request: Request, last: Command, applied: np.ndarray) -> Command:
        """The inputs for a ``request``, given what was ``applied`` of the ``last`` command."""
        rest = request.rest
        mode, tracking = self._mode(last, applied)
        withheld = self._withheld(request, last, applied, tracking)

        # A blind input withholds all that would move it from its safe value.
        standing = np.where(tracking, applied, last.u)
        safe = np.where(self.integrating, standing, rest + FADING * (standing - rest))
        holding = request.blind & self.integrating
        withheld = np.where(holding, request.linear - self._steady_command(safe, rest), withheld)

        v = np.where(self.integrating, request.linear - withheld, request.linear)
        filtered = rest + request.from_filter + self.filters.D * (v - rest)
        response = np.where(self.filters.present, filtered, v)
        withheld = np.where(request.blind & ~self.integrating, response - safe, withheld)
        demand = np.where(self.integrating, response, response - withheld)
        demand = np.where(request.blind, safe, demand)

        within_rate = np.clip(demand, applied - self.rate, applied + self.rate)
        return Command(
            v=v,
            response=response,
            demand=demand,
            u=np.clip(within_rate, self.low, self.high),
            push=request.push,
            withheld=withheld,
            applied=applied.copy(),
            mode=mode,
        )

    def _withheld(
        self, request: Request, last: Command, applied: np.ndarray, tracking: np.ndarray
    ) -> np.ndarray:
        """What is withheld in this step, unless the input is blind."""
        # Anti-windup withholds as much of the last push as went past what was applied. A difference
        # within the slack is overlooked.
        overlooked = np.clip(last.u - applied, -self.slack, self.slack)
        excess = (last.demand - applied - overlooked) * self.filters.inverse_gain
        blocked_push = np.clip(excess, np.minimum(last.push, 0), np.maximum(last.push, 0))
        # Tracking withholds all the excess, so that the command starts from the applied value.
        all_excess = last.v - self._steady_command(applied, request.rest)
        lasting = last.withheld + np.where(tracking, all_excess, blocked_push) + request.jump
        fading = FADING * (last.withheld + np.where(tracking, last.demand - applied, 0))
        return np.where(self.integrating, lasting, fading)

    def _steady_command(self, u: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """The constant command under which the filters would settle at ``u``."""
        return np.where(self.filters.present, rest + self.filters.inverse_gain * (u - rest), u)

    def _mode(self, last: Command, applied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each input's new `Mode`, and whether it is in manual and off its command."""
        was = last.mode
        gap = np.abs(last.u - applied)
        tiny = PRECISION * np.abs(applied)
        astray = gap > np.maximum(self.slack, tiny)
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
        mode = np.full(len(was), Mode.OVERRIDDEN)
        for holds, outcome in reversed(rules):
            mode = np.where(holds, outcome, mode)
        return mode, astray & (mode == Mode.MANUAL)
