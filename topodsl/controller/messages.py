"""What crosses a link, and the inbox in which it waits until it has its link's age.

A message is a tuple with the first 2, 3, 5 or all 7 fields of `FullMessage`. An agent sends the
shortest form that tells its receivers what they need. A receiver fills in the other fields from the
design's operating point, and keeps the message as the sender's deviations from rest.
"""

from __future__ import annotations

import json
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from topodsl.checks import real_array, shape_of
from topodsl.controller.law import MOST_EARLY, Law, Source
from topodsl.errors import DataError
from topodsl.plant.layout import Agent

_MESSAGE_LENGTHS = (2, 3, 5, 7)
"""The fields of a plain pair (u, y), a `Message`, a `TrackingMessage` and a `FullMessage`."""


def _to_json(message: tuple[Any, ...]) -> str:
    """The message as a JSON list, with null for a bad reading.

    Returns
    -------
    str
        The text to send. The receiver's ``step`` takes what ``json.loads`` makes of it.
    """
    fields = []
    for field in message:
        if np.ndim(field):
            field = np.where(np.isnan(field), np.array(None), field).tolist()
        fields.append(field)
    return json.dumps(fields, allow_nan=False)


class Message(NamedTuple):
    """What crosses a link in one step: the sender's last input and its latest measurement.

    Both are in the recording's units. ``step`` counts the sender's steps, so that a receiver uses
    the message at the right age. It is ``None`` where the age cannot matter.
    """

    u: np.ndarray
    y: np.ndarray
    step: int | None = None

    def to_json(self) -> str:
        return _to_json(self)


class TrackingMessage(NamedTuple):
    """The `Message` of an agent that has integrators or has been given a set point.

    It adds that set point and the integrators' values. Only their owner sums them, so all who
    hear it use the same numbers.
    """

    u: np.ndarray
    y: np.ndarray
    step: int | None
    setpoint: np.ndarray
    integrals: np.ndarray

    def to_json(self) -> str:
        return _to_json(self)


class FullMessage(NamedTuple):
    """The message of an agent that reads measured signals, or was reset off the operating point.

    It adds those signals, and in ``rest`` the u, y and w from which the sender counts deviations.
    """

    u: np.ndarray
    y: np.ndarray
    step: int
    setpoint: np.ndarray
    integrals: np.ndarray
    measured: np.ndarray
    rest: np.ndarray

    def to_json(self) -> str:
        return _to_json(self)

    def deviations(self) -> np.ndarray:
        """Its u, y, w, z and r less their values at rest, as a controller keeps them."""
        setpoint = self.setpoint - self.rest[len(self.u) : len(self.u) + len(self.y)]
        readings = np.concatenate([self.u, self.y, self.measured]) - self.rest
        return np.concatenate([readings, self.integrals, setpoint])


# `help` shows the same text for the `to_json` of each form.
for _form in Message, TrackingMessage, FullMessage:
    _form.to_json.__doc__ = _to_json.__doc__


class Delivery(NamedTuple):
    """What an inbox has for one step. Each message is held as its sender's deviations."""

    due: np.ndarray | None
    """The message that this step uses, or ``None`` if it is missing."""
    waiting: dict[int, np.ndarray]
    """The messages to keep for later steps, by the sender's step."""


class Inbox:
    """The messages of one sender that wait to be used, as deviations by the sender's step.

    The link's first samples find the sender at rest. With ``hold``, a message that is missing
    gives NaN, and otherwise it is an error.
    """

    def __init__(self, law: Law, source: Source, sender: Agent, hold: bool) -> None:
        self.sender = sender
        self.source = source
        self.hold = hold
        self.level = law.operating_point(source)
        self.size = sum(source.counts.values())
        self.waiting = {step: np.zeros(self.size) for step in range(-source.delay, 0)}

    def delivery(self, given: Any, steps: int) -> Delivery:
        """What is due after the receiver's ``steps`` steps, and what waits. It changes nothing.

        ``given`` is what has arrived: a message, a list of messages, or ``None``.
        """
        due_step = steps - self.source.delay
        last_step_kept = steps + MOST_EARLY
        arrived = dict(self._read(message, steps) for message in _as_list(given))
        known = self.waiting | arrived
        if arrived and not self.hold:
            newest_step = max(arrived)
            if newest_step > last_step_kept or due_step not in known:
                raise DataError(
                    f"The message from agent {self.sender!r} was made after {newest_step} steps, "
                    f"and its receiver has taken {steps} and needs that of step {due_step}. In "
                    "each sample, make every message before any agent steps, and reset the agents "
                    'together. To run on without a message, pass on_missing="hold".'
                )
        waiting = {step: known[step] for step in known if due_step < step <= last_step_kept}
        return Delivery(due=known.get(due_step), waiting=waiting)

    def _read(self, message: Any, steps: int) -> tuple[int, np.ndarray]:
        """The step of a message, which is the present one if it names none, and its deviations."""
        fields = self._all_fields(message)
        step = steps if fields["step"] is None else self._checked_step(fields["step"])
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
        return step, FullMessage(**fields).deviations()

    def _all_fields(self, message: Any) -> dict[str, Any]:
        """The fields of a `FullMessage`, unchecked. Those that a shorter form lacks are at rest."""
        if not isinstance(message, tuple | list) or len(message) not in _MESSAGE_LENGTHS:
            raise DataError(
                f"The message from agent {self.sender!r} is {message!r}: pass what its message(y) "
                "returned, or a pair (u, y) of its last input and its latest measurement."
            )
        given = dict(zip(FullMessage._fields, message, strict=False))
        for letter, field, noun in (
            ("z", "integrals", "integrators"),
            ("w", "measured", "measured signals"),
        ):
            if self.source.counts[letter] and field not in given:
                raise DataError(
                    f"The message from agent {self.sender!r} lacks the values of its {noun}: pass "
                    "all that its message(y) returned."
                )
        defaults = {
            "step": None,
            "setpoint": self.level.y,
            "integrals": (),
            "measured": (),
            "rest": np.concatenate(self.level),
        }
        return defaults | given

    def _checked_step(self, given: Any) -> int:
        step = np.array(given, object).squeeze()[()]  # It may come as an array of one entry.
        if not isinstance(step, Real) or step < 0 or not step < np.inf or step % 1:
            raise DataError(
                f"The message from agent {self.sender!r} has the step {given!r}, and a step is a "
                "whole number from 0 up: pass what its message(y) returned."
            )
        return int(step)  # type: ignore[call-overload]


def _as_list(given: Any) -> list[Any]:
    """The messages in what a user gave for one sender. Only messages with a step can be listed."""
    if given is None:
        return []
    if isinstance(given, tuple | list) and (not given or _is_message_with_step(given[0])):
        return list(given)
    return [given]


def _is_message_with_step(candidate: Any) -> bool:
    """Whether it starts as (u, y, step) does. That tells it from the u of a single message."""
    if not isinstance(candidate, tuple | list) or len(candidate) < len(Message._fields):
        return False
    u, _, step = candidate[:3]
    return isinstance(u, tuple | list | np.ndarray) and (step is None or isinstance(step, Real))


def checked_sample(name: str, value: Any, count: int, what: str, gaps: bool = False) -> np.ndarray:
    """The argument ``name`` as one sample of ``count`` signals, from a vector, a row or a column.

    ``what`` describes the signals in an error. With ``gaps``, an entry that is NaN, infinite,
    masked or ``None`` comes back as NaN.
    """
    array = _with_gaps(name, value) if gaps else real_array(name, value, DataError)
    if array.size != count or np.squeeze(array).ndim > 1:
        shape = f"has length {array.size}" if array.ndim == 1 else f"is {shape_of(array)}"
        raise DataError(
            f"`{name}` {shape}: pass one sample, a vector with an entry for each of the {count} "
            f"{what}."
        )
    return array.ravel()


def _with_gaps(name: str, value: Any) -> np.ndarray:
    """``value`` as floats, with NaN for each bad reading."""
    try:
        raw = np.asarray(value)
        numbers = raw.astype(float) if raw.dtype.kind in "fO" else None
    except (TypeError, ValueError):
        numbers = None
    if numbers is None:  # It is either whole numbers, or something that `real_array` refuses.
        return real_array(name, value, DataError)
    return np.where(np.isfinite(numbers) & ~np.ma.getmask(value), numbers, np.nan)
