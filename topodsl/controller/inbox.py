"""The messages of one sender, from their arrival until a step uses them.

Over a link of delay d, the message of step k − d is *due* in step k. Each step takes one message:
the newest that is due or overdue, if that is newer than the last one taken. Otherwise the sender's
signals are missing, and keep their last values. So a link that is always n samples late is exactly
a link of delay d + n, and a link that loses messages is exactly what a design for loss assumes.

That is linear, but after an outage it would kick the input, since the gain would take the jump for
a fast change. So the sender's signals *start afresh* with a message that follows

- more than `SHORT_GAP` lost ones, if the `SOUND_RUN` before those all came,
- more than `LONG_GAP` lost ones, or
- a reset of only one of the two agents.

Random loss of up to 93 % does that less than once in a million samples.
"""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from topodsl.controller import wire
from topodsl.controller.law import SHORT_GAP, Law
from topodsl.controller.messages import LENGTHS, Message, RejoinMessage, all_fields, deviations
from topodsl.controller.samples import as_step, checked_sample
from topodsl.errors import DataError
from topodsl.plant.layout import Agent

MOST_EARLY = 8
"""How many samples a sender may be ahead of its receiver. More costs memory in the C code."""

SOUND_RUN = 50
"""A link that has delivered so many messages in a row is sound, so that a gap in it is an outage.

With fewer, random loss would pass for an outage more often.
"""

LONG_GAP = 200
"""A gap of more messages than this is an outage on any link."""

_BYTES = bytes, bytearray, memoryview


class Heard(NamedTuple):
    """A message as a receiver keeps it."""

    step: int
    start: int
    """The step at which its sender was last reset, as a packet counts it."""
    deviations: np.ndarray


class LinkState(NamedTuple):
    """What a receiver remembers of one link between its steps."""

    waiting: dict[int, Heard]
    """The messages that are not due yet, by their step."""
    last_step: int
    """The step of the last message that was taken."""
    start: int
    """That message's start."""
    run: int
    """How many messages in a row came up to that one."""
    quiet: int
    """For how many more steps no message is due, because the agents have only just been reset."""


class Delivery(NamedTuple):
    """What an inbox has for one step."""

    deviations: np.ndarray | None
    """The sender's signals, or ``None`` if they are missing."""
    state: LinkState
    """What to remember if the step succeeds."""
    late: bool = False
    afresh: bool = False


class Inbox:
    """One incoming link of an agent that was reset at the step ``start``.

    The link's first samples find the sender at rest. With ``hold``, a message may be late or
    missing, and otherwise that is an error.
    """

    def __init__(self, law: Law, position: int, sender: Agent, hold: bool, start: int) -> None:
        self.position = position
        self.sender = sender
        self.identity = law.identity
        self.source = law.senders[position]
        self.hold = hold
        self.level = law.operating_point(self.source)
        self.state = LinkState(
            waiting={},
            last_step=start - self.source.delay - 1,
            start=start % wire.STEPS,
            run=SOUND_RUN,
            quiet=self.source.delay,
        )

    def delivery(self, given: Any, steps: int) -> Delivery:
        """What the receiver's step number ``steps`` takes. It changes nothing.

        ``given`` is what has arrived: a message, a list of messages, or ``None``.
        """
        state = self.state
        due_step = steps - self.source.delay
        read = [self._read(message, steps) for message in _as_list(given)]
        arrived = {heard.step: heard for heard in read if heard is not None}
        known = state.waiting | arrived
        if arrived and not self.hold:
            self._check_timing(max(arrived), steps, is_due=due_step in known or state.quiet > 0)

        waiting = {step: known[step] for step in known if due_step < step <= steps + MOST_EARLY}
        state = state._replace(waiting=waiting)
        usable = [step for step in known if state.last_step < step <= due_step]
        if usable:
            return _delivery_of(known[max(usable)], state, due_step)
        if state.quiet:
            state = state._replace(last_step=due_step, quiet=state.quiet - 1)
            return Delivery(deviations=np.zeros(self.source.size), state=state)
        return Delivery(deviations=None, state=state)

    def _check_timing(self, newest_step: int, steps: int, is_due: bool) -> None:
        """Refuse messages that are too far ahead, or that leave the receiver with none due."""
        if newest_step > steps + MOST_EARLY or not is_due:
            raise DataError(
                f"The message from agent {self.sender!r} was made after {newest_step} steps, and "
                f"its receiver has taken {steps} and needs that of step "
                f"{steps - self.source.delay}. In each sample, make every message before any agent "
                "steps, and reset the agents together or with reset(step=). To run on without a "
                'message, pass on_missing="hold".'
            )

    def _read(self, message: Any, steps: int) -> Heard | None:
        """A message in any form, or ``None`` if it counts as missing."""
        if isinstance(message, _BYTES):
            return self._read_bytes(bytes(message), steps)
        full = self._checked_fields(message, steps)
        if not self._is_valid(np.append(full.y, full.measured)):
            return None
        return Heard(step=full.step, start=full.start % wire.STEPS, deviations=deviations(full))

    def _read_bytes(self, data: bytes, steps: int) -> Heard | None:
        packet = wire.from_bytes(data, self.source.packet_values)
        if packet is None or packet.identity != self.identity or packet.sender != self.position:
            return None
        signals, readings = np.split(packet.values, [self.source.size])
        if not self.hold and np.isnan(packet.values).any():
            return None
        if not self._is_valid(readings):
            return None
        step = wire.nearest_step(packet.step, steps)
        return Heard(step=step, start=packet.start, deviations=signals)

    def _is_valid(self, readings: np.ndarray) -> bool:
        """Whether a message's y and w are in their range. Without ``hold``, they have to be."""
        outside = self.source.valid.excludes(readings)
        if outside.any() and not self.hold:
            raise DataError(
                f"The message from agent {self.sender!r} holds the reading {readings[outside][0]:g}"
                ', which is outside `valid`. To run on without it, pass on_missing="hold".'
            )
        return not outside.any()

    def _checked_fields(self, message: Any, steps: int) -> RejoinMessage:
        """A tuple or a list in the longest form. If it names no step, it has the present one."""
        self._check_length(message)
        fields = all_fields(message, self.level)
        if fields["step"] is None:
            fields["step"] = steps
        for field in "step", "start":
            step = as_step(fields[field])
            if step is None:
                raise DataError(
                    f"The message from agent {self.sender!r} has the {field} {fields[field]!r}, "
                    "and a step is a whole number from 0 up: pass what its message(y) returned."
                )
            fields[field] = step
        counts = self.source.counts
        expected = {
            "u": (counts["u"], "inputs"),
            "y": (counts["y"], "outputs"),
            "setpoint": (counts["y"], "outputs"),
            "integrals": (counts["z"], "integrators"),
            "measured": (counts["w"], "measured signals"),
            "rest": (sum(map(len, self.level)), "inputs, outputs and measured signals"),
        }
        for field, (count, noun) in expected.items():
            fields[field] = checked_sample(
                f"messages[{self.sender!r}].{field}",
                fields[field],
                count,
                f"{noun} of agent {self.sender!r}",
                gaps=self.hold,
            )
        return RejoinMessage(**fields)

    def _check_length(self, message: Any) -> None:
        """Refuse what is no message, or lacks a field that has no value at rest."""
        if not isinstance(message, tuple | list) or len(message) not in LENGTHS:
            raise DataError(
                f"The message from agent {self.sender!r} is {message!r}: pass what its message(y) "
                "returned, or a pair (u, y) of its last input and its latest measurement."
            )
        given = RejoinMessage._fields[: len(message)]
        for letter, field, noun in (
            ("z", "integrals", "integrators"),
            ("w", "measured", "measured signals"),
        ):
            if self.source.counts[letter] and field not in given:
                raise DataError(
                    f"The message from agent {self.sender!r} lacks the values of its {noun}: pass "
                    "all that its message(y) returned."
                )


def _delivery_of(heard: Heard, state: LinkState, due_step: int) -> Delivery:
    """The delivery of a message that is newer than the last one taken."""
    lost = heard.step - state.last_step - 1
    longest_gap = SHORT_GAP if state.run >= SOUND_RUN else LONG_GAP
    run = 1 if lost else state.run + 1
    return Delivery(
        deviations=heard.deviations,
        state=state._replace(last_step=heard.step, start=heard.start, run=run, quiet=0),
        late=heard.step < due_step,
        afresh=lost > longest_gap or heard.start != state.start,
    )


def _as_list(given: Any) -> list[Any]:
    """The messages in what a user gave for one sender. Only messages with a step can be listed."""
    if given is None:
        return []
    if isinstance(given, tuple | list) and (not given or _is_message_with_step(given[0])):
        return list(given)
    return [given]


def _is_message_with_step(candidate: Any) -> bool:
    """Whether it is bytes, or starts as (u, y, step) does. That tells it from a message's u."""
    if isinstance(candidate, _BYTES):
        return True
    if not isinstance(candidate, tuple | list) or len(candidate) < len(Message._fields):
        return False
    u, _, step = candidate[:3]
    return isinstance(u, tuple | list | np.ndarray) and (step is None or isinstance(step, Real))
