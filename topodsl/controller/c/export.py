"""The files of an export: a shared header, and a header, a source and a self-test for each law."""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import Any

from topodsl.controller import wire
from topodsl.controller.c.names import short_names, unit_name
from topodsl.controller.c.precision import FLOAT64, Precision
from topodsl.controller.c.self_test import self_test_fields
from topodsl.controller.c.tables import fields_of
from topodsl.controller.c.templates import fill
from topodsl.controller.c.templates.actuators import ACTUATORS
from topodsl.controller.c.templates.calls import CALLS
from topodsl.controller.c.templates.common import COMMON
from topodsl.controller.c.templates.design import DESIGN
from topodsl.controller.c.templates.header import HEADER
from topodsl.controller.c.templates.links import LINKS
from topodsl.controller.c.templates.numbers import NUMBERS
from topodsl.controller.c.templates.register import REGISTER
from topodsl.controller.c.templates.self_test import SELF_TEST
from topodsl.controller.law import Law
from topodsl.controller.settings import Settings
from topodsl.data.json_files import check_replaceable, file_name, write_atomically
from topodsl.errors import FileError

_CHECKSUM = "$checksum"
"""Stands for the checksum until all the text that it sums is known."""


def export_c(folder: Any, name: str, settings: Settings, precision: Precision) -> list[Path]:
    """Write the files, under a ``name`` that has been checked. Return their paths."""
    directory = Path(file_name(folder))
    sources, self_tests = _texts(name, settings, precision)
    # The self-tests are left out, since their last digits depend on the machine that records them.
    checksum = zlib.crc32("".join(sources.values()).encode())
    texts = sources | self_tests
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(f"Cannot make the folder {directory}: {reason}.") from error
    for file in texts:
        check_replaceable(directory / file)
    for file, text in texts.items():
        write_atomically(directory / file, text.replace(_CHECKSUM, f"0x{checksum:08X}u"))
    return [directory / file for file in texts]


def _texts(
    name: str, settings: Settings, precision: Precision
) -> tuple[dict[str, str], dict[str, str]]:
    """The sources and the self-tests by their files' names, with `_CHECKSUM` for the checksum."""
    layout = settings.layout
    laws = {agent: Law(settings, agent) for agent in [None, *range(layout.agents)]}
    senders = [laws[agent].own for agent in range(layout.agents)]
    shared = precision.fields | {
        "name": name,
        "NAME": name.upper(),
        "checksum": _CHECKSUM,
        "identity": f"0x{settings.identity:08X}u",
        "values": max(1, *(sender.size for sender in senders)),
        "most_bytes": max(wire.size_of(sender.packet_values, FLOAT64.width) for sender in senders),
    }
    sources = {f"{name}_common.h": fill(COMMON, is_agent=False, fields=shared)}
    self_tests = {}
    for agent, law in laws.items():
        unit = unit_name(name, agent)
        fields = shared | {"unit": unit, "UNIT": unit.upper(), "agent": agent}
        fields["short_names"] = short_names(name, agent)
        fields |= fields_of(law, settings, agent, precision)
        fields |= self_test_fields(law, layout, agent, precision)
        is_agent = agent is not None
        links = LINKS[precision.real] if is_agent else ""
        source = DESIGN + NUMBERS + ACTUATORS + REGISTER + links + CALLS
        sources[f"{unit}.h"] = fill(HEADER, is_agent, fields)
        sources[f"{unit}.c"] = fill(source, is_agent, fields)
        self_tests[f"{unit}_self_test.c"] = fill(SELF_TEST, is_agent, fields)
    return sources, self_tests
