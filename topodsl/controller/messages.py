"""What crosses a link, and the inbox in which it waits until it has its link's age."""

from __future__ import annotations

import json
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from topodsl.checks import real_array, shape_of
from topodsl.controller.law import MOST_EARLY, Law, OperatingPoint
from topodsl.errors import DataError
from topodsl.plant.layout import Agent


def _to_json(message: tuple[Any, ...]) -> str:
    """The message as a JSON list, with null for a bad reading.

    Returns
    -------
    str
        The text to send. The receiver's ``step`` takes what ``json.loads`` makes of it.
    """
    fields = [
        np.where(np.isnan(field), np.array(None), field).tolist() if np.ndim(field) else field
        for field in message
    ]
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
        aim = self.setpoint - self.rest[len(self.u) : len(self.u) + len(self.y)]
        readings = np.concatenate([self.u, self.y, self.measured]) - self.rest
        return np.concatenate([readings, self.integrals, aim])


for _form in Message, TrackingMessage, FullMessage:
    _form.to_json.__doc__ = _to_json.__doc__


class Inbox:
    """The messages of one sender that wait to be used, as deviations by the sender's step.

    The link's first samples find the sender at rest. With ``hold``, a message that is missing
    gives NaN, and otherwise it is an error.
    """

    def __init__(self, law: Law, source: OperatingPoint, sender: Agent, hold: bool) -> None:
        self.sender, self.source, self.hold = sender, source, hold
        self.level = law.operating_point(source)
        self.size = sum(source.counts.values())
        self.waiting = {step: np.zeros(self.size) for step in range(-source.delay, 0)}

    def sort(self, given: Any, steps: int) -> tuple[np.ndarray | None, dict[int, np.ndarray]]:
        """The deviations that are due after ``steps`` steps, if any, and the messages to keep.

        ``given`` is what has arrived: a message, a list of messages, or ``None``.
        """
        due = steps - self.source.delay
        arrived = dict(self._read(message, steps) for message in _listed(given))
        known = self.waiting | arrived
        early = [step for step in arrived if step > steps + MOST_EARLY]
        if not self.hold and (early or (arrived and due not in known)):
            raise DataError(
                f"The message from agent {self.sender!r} was made after {max(arrived)} steps, and "
                f"its receiver has taken {steps} and needs that of step {due}. In each sample, "
                "make every message before any agent steps, and reset the agents together. "
                'To run on without a message, pass on_missing="hold".'
            )
        kept = {step: known[step] for step in known if due < step <= steps + MOST_EARLY}
        return known.get(due), kept

    def _read(self, message: Any, steps: int) -> tuple[int, np.ndarray]:
        """The step of a message, which is the present one if it names none, and its deviations."""
        sender, counts = self.sender, self.source.counts
        if not isinstance(message, tuple | list) or len(message) not in (2, 3, 5, 7):
            raise DataError(
                f"The message from agent {sender!r} is {message!r}: pass what its message(y) "
                "returned, or a pair (u, y) of its last input and its latest measurement."
            )
        for letter, length, what in ("z", 5, "integrators"), ("w", 7, "measured signals"):
            if counts[letter] and len(message) < length:
                raise DataError(
                    f"The message from agent {sender!r} lacks the values of its {what}: pass all "
                    "that its message(y) returned."
                )
        usual = None, self.level[1], (), (), np.concatenate(self.level)
        full = FullMessage(*message, *usual[len(message) - 2 :])  # type: ignore[arg-type]
        step = steps if full.step is None else np.array(full.step, object).squeeze()[()]
        if not isinstance(step, Real) or step < 0 or not step < np.inf or step % 1:
            raise DataError(
                f"The message from agent {sender!r} has the step {full.step!r}, and a step is a "
                "whole number from 0 up: pass what its message(y) returned."
            )
        expected = {
            "u": (counts["u"], "inputs"),
            "y": (counts["y"], "outputs"),
            "setpoint": (counts["y"], "outputs"),
            "integrals": (counts["z"], "integrators"),
            "measured": (counts["w"], "measured signals"),
            "rest": (sum(map(len, self.level)), "inputs, outputs and measured signals"),
        }
        checked = {
            field: sample(
                f"messages[{sender!r}].{field}",
                getattr(full, field),
                count,
                f"{what} of agent {sender!r}",
                self.hold,
            )
            for field, (count, what) in expected.items()
        }
        return int(step), FullMessage(step=steps, **checked).deviations()  # type: ignore


def _listed(given: Any) -> list[Any]:
    """The messages in what a user gave for one sender. Only messages with a step can be listed."""

    def is_message(item: Any) -> bool:
        if not isinstance(item, tuple | list) or len(item) < 3:
            return False
        has_step = item[2] is None or isinstance(item[2], Real)
        return has_step and isinstance(item[0], tuple | list | np.ndarray)

    if given is None:
        return []
    several = isinstance(given, tuple | list) and (not given or is_message(given[0]))
    return list(given) if several else [given]


def sample(name: str, value: Any, count: int, what: str, gaps: bool = False) -> np.ndarray:
    """One sample of ``count`` signals, given as a vector, a row or a column.

    With ``gaps``, an entry that is NaN, infinite, masked or ``None`` comes back as NaN.
    """
    array = real_array(name, value, DataError) if not gaps else _with_gaps(name, value)
    if array.size != count or np.squeeze(array).ndim > 1:
        found = f"has length {array.size}" if array.ndim == 1 else f"is {shape_of(array)}"
        raise DataError(
            f"`{name}` {found}: pass one sample, a vector with an entry for each of the {count} "
            f"{what}."
        )
    return array.ravel()


def _with_gaps(name: str, value: Any) -> np.ndarray:
    try:
        raw = np.asarray(value)
        numbers = raw.astype(float) if raw.dtype.kind in "fO" else None
    except (TypeError, ValueError):
        numbers = None
    if numbers is None:
        return real_array(name, value, DataError)
    return np.where(np.isfinite(numbers) & ~np.ma.getmask(value), numbers, np.nan)
