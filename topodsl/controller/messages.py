"""What crosses a link.

A message is a tuple with the first 2, 3, 5, 7 or all 8 fields of `RejoinMessage`. An agent sends
the shortest form that tells its receivers what they need. A receiver fills in the other fields from
the design's operating point, and keeps the message as the sender's deviations from rest.

A message that an agent made also knows its `Origin`, which is no field, and which its bytes name.
"""

from __future__ import annotations

import json
from typing import Any, NamedTuple, Self

import numpy as np

from topodsl.controller import wire
from topodsl.controller.settings import Levels
from topodsl.errors import DataError


class Origin(NamedTuple):
    """Who made a message, and when."""

    identity: int
    sender: int
    step: int
    level: Levels
    """The sender's operating point."""


class _Sendable:
    """The methods that every form of message has."""

    _origin: Origin | None = None

    def to_json(self: Any) -> str:
        """The message as a JSON list, with null for a bad reading.

        Returns
        -------
        str
            The text to send. The receiver's ``step`` takes what ``json.loads`` makes of it.
        """
        fields = []
        for field in self:
            if np.ndim(field):
                field = np.where(np.isnan(field), np.array(None), field).tolist()
            fields.append(field)
        return json.dumps(fields, allow_nan=False)

    def to_bytes(self: Any) -> bytes:
        """The message with its sender, its design's identity and a checksum, for any agent.

        Returns
        -------
        bytes
            What to send. A Python agent's ``step`` takes it as it is, and a C agent's ``unpack``.
        """
        origin = self._origin
        if origin is None:
            raise DataError(
                "This message was not made by an agent, so it cannot name its design and its "
                "sender. Call to_bytes() on what the agent's message(y) returned."
            )
        full = RejoinMessage(**all_fields(self, origin.level))
        packet = wire.Packet(
            sender=origin.sender,
            identity=origin.identity,
            step=origin.step if full.step is None else full.step,
            start=full.start,
            values=np.hstack([deviations(full), full.y, full.measured]),
        )
        return wire.to_bytes(packet)

    def _replace(self, **changes: Any) -> Self:
        return with_origin(super()._replace(**changes), self._origin)  # type: ignore[misc]


class _Fields(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    step: int | None = None


class _TrackingFields(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    step: int | None
    setpoint: np.ndarray
    integrals: np.ndarray


class _FullFields(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    step: int
    setpoint: np.ndarray
    integrals: np.ndarray
    measured: np.ndarray
    rest: np.ndarray


class _RejoinFields(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    step: int
    setpoint: np.ndarray
    integrals: np.ndarray
    measured: np.ndarray
    rest: np.ndarray
    start: int


class Message(_Sendable, _Fields):
    """What crosses a link in one step: the sender's last input and its latest measurement.

    Both are in the recording's units. Of an input with a filter, ``u`` is the command that entered
    the filter. ``step`` counts the sender's steps, so that a receiver uses the message at the right
    age. It is ``None`` where the age cannot matter.
    """


class TrackingMessage(_Sendable, _TrackingFields):
    """The `Message` of an agent that has integrators or has been given a set point.

    It adds that set point and the integrators' values. Only their owner sums them, so all who
    hear it use the same numbers.
    """


class FullMessage(_Sendable, _FullFields):
    """The message of an agent that reads measured signals, or was reset off the operating point.

    It adds those signals, and in ``rest`` the u, y and w from which the sender counts deviations.
    """


class RejoinMessage(_Sendable, _RejoinFields):
    """The message of an agent that was reset at a step other than 0.

    It adds that step as ``start``, so that a receiver can tell that the sender's history is gone.
    """


AnyMessage = Message | TrackingMessage | FullMessage | RejoinMessage

LENGTHS = (2, 3, 5, 7, 8)
"""The fields of a plain pair (u, y), and of each form."""


def with_origin(message: Any, origin: Origin | None) -> Any:
    """The same ``message``, which from here on knows its ``origin``."""
    message._origin = origin
    return message


def shortest_form(own: RejoinMessage, level: Levels, needs_step: bool) -> AnyMessage:
    """The shortest message from which `all_fields` restores ``own``."""
    if own.start:
        return own
    if len(own.measured) or np.any(own.rest != np.concatenate(level)):
        return FullMessage._make(own[: len(FullMessage._fields)])
    if len(own.integrals) or np.any(own.setpoint != level.y):
        return TrackingMessage._make(own[: len(TrackingMessage._fields)])
    return Message(u=own.u, y=own.y, step=own.step if needs_step else None)


def all_fields(message: Any, level: Levels) -> dict[str, Any]:
    """The fields of a `RejoinMessage`, unchecked. Those that a shorter form lacks are at rest."""
    defaults = {
        "step": None,
        "setpoint": level.y,
        "integrals": (),
        "measured": (),
        "rest": np.concatenate(level),
        "start": 0,
    }
    return defaults | dict(zip(RejoinMessage._fields, message, strict=False))


def deviations(message: RejoinMessage) -> np.ndarray:
    """A message's u, y, w, z and r less their values at rest, as a controller keeps them."""
    inputs = np.size(message.u)
    setpoint = message.setpoint - message.rest[inputs : inputs + np.size(message.y)]
    readings = np.hstack([message.u, message.y, message.measured]) - message.rest
    return np.concatenate([readings, message.integrals, setpoint])
