"""The records of a `trial` as the tables of the C self-test."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np

from topodsl.controller.c.precision import Precision
from topodsl.controller.c.trial import JOINED, Record, records_of
from topodsl.controller.law import Law
from topodsl.plant.layout import Layout

_LINE_WIDTH = 100
"""The tables are wrapped like the rest of the source."""

_LENGTH_BYTES = 3
"""The bytes in which the table states the length of a packet."""


def self_test_fields(
    law: Law, layout: Layout, agent: int | None, precision: Precision
) -> dict[str, Any]:
    """What the template of the self-test needs, for an ``agent`` or for the whole controller."""
    is_agent = agent is not None
    records = records_of(law, layout, agent, precision)
    record_rows = []
    packet_rows = []
    for number, record in enumerate(records, start=1):
        record_rows.append(_record_row(number, record, is_agent, precision))
        packets = [*record.arrivals, record.sent]
        packet_rows += [_packet_row(packet) for packet in packets if packet is not None]
    return {
        "results": law.own.counts["u"] + is_agent * law.own.size,
        "records": len(records),
        "joined": JOINED,
        "record_rows": "\n".join(record_rows),
        "packet_rows": "\n".join(packet_rows) or "    0x00",
    }


def _record_row(number: int, record: Record, is_agent: bool, precision: Precision) -> str:
    head = f"    /* {number} */ {{{record.kind}, {record.repeats}, {record.flags}u,"
    if is_agent:
        head += f" {len(record.arrivals)}, {'false' if record.sent is None else 'true'},"
    # A tolerance needs few digits, and rounding it to those keeps the table short.
    tolerance = np.array([float(f"{value:.1e}") for value in record.tolerance])
    arrays = [_array(values, precision) for values in (record.given, record.expected, tolerance)]
    return head + "\n" + ",\n".join(_wrapped(array, indent=8) for array in arrays) + "},"


def _array(values: np.ndarray, precision: Precision) -> str:
    constants = ["BAD" if np.isnan(value) else precision.constant(value) for value in values]
    return "{" + ", ".join(constants or ["0"]) + "}"


def _packet_row(packet: bytes) -> str:
    with_length = len(packet).to_bytes(_LENGTH_BYTES, "little") + packet
    return _wrapped(" ".join(f"0x{byte:02X}," for byte in with_length), indent=4)


def _wrapped(text: str, indent: int) -> str:
    margin = " " * indent
    return textwrap.fill(
        text,
        _LINE_WIDTH - len("},"),
        initial_indent=margin,
        subsequent_indent=margin,
        break_on_hyphens=False,
    )
