"""The bytes of a message, which Python and C agents both send and accept.

docs/messages.md gives the layout. Agents in the field rely on it, so a change needs a new version.
"""

from __future__ import annotations

import struct
import zlib
from typing import NamedTuple

import numpy as np

VERSION = 1
"""The first byte of every packet."""

STEPS = 2**32
"""A packet counts steps modulo this."""

_HEAD = struct.Struct("<BBHIII")
"""The version, the bytes of one value, the sender, the identity, the step and the start."""

_CHECKSUM = struct.Struct("<I")

_FLOATS = {4: "<f4", 8: "<f8"}
"""The type of the values, by the bytes of one."""


class Packet(NamedTuple):
    """What the bytes of a message hold."""

    sender: int
    identity: int
    step: int
    start: int
    """The step at which the sender was last reset."""
    values: np.ndarray
    """The deviations of the sender's u, y, w, z and r from rest, and then its y and w as read."""


def size_of(values: int, width: int) -> int:
    """The bytes of a packet with so many values, of ``width`` bytes each."""
    return _HEAD.size + values * width + _CHECKSUM.size


def to_bytes(packet: Packet, width: int = 8) -> bytes:
    """The packet with values of ``width`` bytes. Whatever is not finite is sent as the same NaN."""
    head = _HEAD.pack(
        VERSION, width, packet.sender, packet.identity, packet.step % STEPS, packet.start % STEPS
    )
    values = np.where(np.isfinite(packet.values), packet.values, np.nan)
    body = head + values.astype(_FLOATS[width]).tobytes()
    return body + _CHECKSUM.pack(zlib.crc32(body))


def from_bytes(data: bytes, count: int) -> Packet | None:
    """The packet of ``count`` values in ``data``, or ``None`` if that is anything else."""
    if len(data) < _HEAD.size:
        return None
    version, width, sender, identity, step, start = _HEAD.unpack_from(data)
    if version != VERSION or width not in _FLOATS or len(data) != size_of(count, width):
        return None
    body = data[: -_CHECKSUM.size]
    if data[-_CHECKSUM.size :] != _CHECKSUM.pack(zlib.crc32(body)):
        return None
    sent = np.frombuffer(body, _FLOATS[width], offset=_HEAD.size)
    values = np.where(np.isfinite(sent), sent, np.nan).astype(float)
    return Packet(sender=sender, identity=identity, step=step, start=start, values=values)


def nearest_step(counted: int, near: int) -> int:
    """The step nearest to ``near`` that a packet counts as ``counted``."""
    half = STEPS // 2
    return near + (counted - near + half) % STEPS - half
