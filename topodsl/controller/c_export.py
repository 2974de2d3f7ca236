"""A controller as C99 source: its `Law` as constant tables, above code that is always the same.

The only text from a user that reaches a file is the export's ``name``, which must be an identifier,
and the agents' names, which appear in comments alone with all but harmless characters escaped.
"""

from __future__ import annotations

import re
import textwrap
import zlib
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np

from topodsl.controller.actuators import FADING, PRECISION
from topodsl.controller.c_templates import COMMON, HEADER, SOURCE
from topodsl.controller.inbox import MOST_EARLY
from topodsl.controller.law import SHORT_GAP, Law, Signal
from topodsl.data.json_files import file_name, write_atomically
from topodsl.errors import DeclarationError, FileError
from topodsl.plant.layout import Layout

_LONGEST_NAME = 32
"""With its suffixes, a name this long is within the 63 characters that C99 tells apart."""

_STANDARD_HEADERS = {"float", "stdbool", "stddef", "stdint"}
"""The code includes these, so a header of the same name would hide one."""

_CHECKSUM = "$checksum"
"""Stands for the checksum until all the text that it sums is known."""

_COMMENT_WIDTH = 96
"""The header's summary is wrapped at this width, so that with its " * " it fits in 100 columns."""


class _Row(NamedTuple):
    """One entry of a C table, and the comment beside it."""

    initialiser: str
    comment: str


def export_c(
    folder: Any, name: Any, layout: Layout, whole: Law, agents: Sequence[Law]
) -> list[Path]:
    """Write the shared header, and a header and a source for each law. Return their paths."""
    _check_name(name)
    directory = Path(file_name(folder))
    texts = _texts(name, layout, whole, agents)
    checksum = zlib.crc32("".join(texts.values()).encode())
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(f"Cannot make the folder {directory}: {reason}.") from error
    for file, text in texts.items():
        write_atomically(directory / file, text.replace(_CHECKSUM, f"0x{checksum:08X}u"))
    return [directory / file for file in texts]


def _check_name(name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        fault = "must be an ASCII letter followed by letters, digits and underscores"
    elif len(name) > _LONGEST_NAME:
        fault = f"may have at most {_LONGEST_NAME} characters"
    elif name.lower() in _STANDARD_HEADERS:
        fault = "must not be that of a standard header"
    else:
        return
    raise DeclarationError(
        f"`name` starts the names of the C files and functions, so it {fault}; got {name!r}."
    )


def _texts(name: str, layout: Layout, whole: Law, agents: Sequence[Law]) -> dict[str, str]:
    """The text of each file by its name, with `_CHECKSUM` in place of the checksum."""
    longest_message = max(sum(law.own.counts.values()) for law in agents)
    shared = {
        "name": name,
        "NAME": name.upper(),
        "checksum": _CHECKSUM,
        "values": max(longest_message, 1),
    }
    texts = {f"{name}_common.h": _fill(COMMON, None, shared)}
    for agent, law in [(None, whole), *enumerate(agents)]:
        unit = name if agent is None else f"{name}_agent{agent}"
        fields = shared | {"unit": unit, "UNIT": unit.upper(), "agent": agent}
        fields |= _constants(law)
        fields |= _description(law, layout, agent)
        fields |= _tables(law, layout)
        texts[f"{unit}.h"] = _fill(HEADER, agent, fields)
        texts[f"{unit}.c"] = _fill(SOURCE, agent, fields)
    return texts


def _fill(template: str, agent: int | None, fields: dict[str, Any]) -> str:
    """The template's lines for an agent or for the whole controller, with the ``fields`` put in."""
    kept_mark = "?whole" if agent is None else "?agent"
    dropped_mark = "?agent" if agent is None else "?whole"
    lines = [
        line.removeprefix(kept_mark)
        for line in template.splitlines(keepends=True)
        if not line.startswith(dropped_mark)
    ]
    return Template("".join(lines)).substitute(fields)


def _constants(law: Law) -> dict[str, Any]:
    """The sizes of the C arrays, and the constants that the C shares with the Python."""
    delays = [source.delay for source in law.senders.values()]
    return {
        "inputs": law.own.counts["u"],
        "outputs": law.own.counts["y"],
        "measured": law.own.counts["w"],
        "signals": len(law.signals),
        "own": law.own.rows.stop,
        "slots": law.slots,
        "terms": np.count_nonzero(law.gain),
        "links": len(delays),
        "inbox": max(delays, default=0) + MOST_EARLY + 1,
        "early": MOST_EARLY,
        "short_gap": SHORT_GAP,
        "long_gap": SHORT_GAP + 1,
        "fading": _number(FADING),
        "precision": _number(PRECISION),
    }


def _description(law: Law, layout: Layout, agent: int | None) -> dict[str, Any]:
    """The comment that says what a controller reads and drives, and when."""
    whose = "the whole plant" if agent is None else _agent_text(layout, agent)
    sample = "y(k-1)" if law.compute_delay else "y(k)"
    lines = [f"A step takes {sample} and gives u(k)."]
    if layout.dt is not None:
        lines[0] += f" A sample takes {layout.dt:g} s."
    for letter, noun in ("u", "Inputs"), ("y", "Outputs"), ("w", "Measured signals"):
        signals = [str(Signal(letter, position)) for position in law.positions(letter)]
        listing = ", ".join(signals) if signals else "none"
        lines.append(f"{noun}, by their place in the plant: {listing}.")
    for k, (sender, source) in enumerate(law.senders.items()):
        lines.append(f"link[{k}] is from {_agent_text(layout, sender)}, with delay {source.delay}.")
    wrapped = []
    for line in lines:
        wrapped += textwrap.wrap(line, _COMMENT_WIDTH, subsequent_indent="  ")
    return {
        "title": f"The controller of {whose}.",
        "summary": "\n".join(f" * {line}" for line in wrapped),
    }


def _tables(law: Law, layout: Layout) -> dict[str, str]:
    """The initialiser of each constant table of the source."""
    level = law.operating_point(law.own)
    return {
        "actuator_rows": _table(_actuator_rows(law, level.u), filler="{.level = 0.0}"),
        "output_rows": _table(_level_rows(law, "y", level.y), filler="0.0"),
        "measured_rows": _table(_level_rows(law, "w", level.measured), filler="0.0"),
        "signal_rows": _table(_signal_rows(law, layout), filler="{KIND_R, 0}"),
        "link_rows": _table(_link_rows(law, layout), filler="{.count = 0}"),
        "term_rows": _table(_term_rows(law), filler="{.gain = 0.0}"),
    }


def _actuator_rows(law: Law, levels: np.ndarray) -> list[_Row]:
    """For each own input, its operating point and its bounds."""
    actuators = law.actuators
    columns = {
        "level": levels,
        "low": actuators.low,
        "high": actuators.high,
        "rate": actuators.rate,
        "slack": actuators.slack,
    }
    rows = []
    for i, position in enumerate(law.positions("u")):
        fields = ", ".join(f".{field} = {_number(values[i])}" for field, values in columns.items())
        integrating = "true" if actuators.integrating[i] else "false"
        rows.append(_Row(f"{{{fields},\n     .integrating = {integrating}}}", f"u[{position}]"))
    return rows


def _level_rows(law: Law, letter: str, levels: np.ndarray) -> list[_Row]:
    """For each own signal of this letter, its operating point."""
    return [
        _Row(_number(level), f"{letter}[{position}]")
        for level, position in zip(levels, law.positions(letter), strict=True)
    ]


def _signal_rows(law: Law, layout: Layout) -> list[_Row]:
    """For each signal, its kind and its place among its source's u, y or w."""
    rows: list[_Row] = []
    for source in law.own, *law.senders.values():
        signals = law.signals[source.rows]
        positions: dict[str, list[int]] = {letter: [] for letter in source.counts}
        for letter, position in signals:
            positions[letter].append(position)
        for row, signal in enumerate(signals, start=source.rows.start):
            # An integrator or a set point has the place of its output.
            among = "y" if signal.letter in "zr" else signal.letter
            place = positions[among].index(signal.position)
            comment = f"{row}: {signal} of {_agent_text(layout, law.owner[row])}"
            rows.append(_Row(f"{{KIND_{signal.letter.upper()}, {place}}}", comment))
    return rows


def _link_rows(law: Law, layout: Layout) -> list[_Row]:
    """For each sender, its delay and its rows among the signals."""
    rows = []
    for sender, source in law.senders.items():
        first = source.rows.start
        count = source.rows.stop - first
        fields = f".sender = {sender}u, .delay = {source.delay}u, "
        fields += f".first = {first}, .count = {count}"
        rows.append(_Row(f"{{{fields}}}", _agent_text(layout, sender)))
    return rows


def _term_rows(law: Law) -> list[_Row]:
    """Each entry of the gain that is not zero, with the sample that it multiplies."""
    newest_age = {"u": 1, "y": law.compute_delay, "w": law.compute_delay, "z": 0, "r": 1}
    inputs = law.positions("u")
    rows = []
    for i, column in np.argwhere(law.gain):
        row = law.row[column]
        slot = law.slot[column]
        signal = law.signals[row]
        source = law.senders.get(law.owner[row], law.own)
        age = newest_age[signal.letter] + source.delay + slot
        time = f"k-{age}" if age else "k"
        initialiser = f"{{{i}, {row}, {slot}, {_number(law.gain[i, column])}}}"
        rows.append(_Row(initialiser, f"u[{inputs[i]}](k) from {signal}({time})"))
    return rows


def _table(rows: list[_Row], filler: str) -> str:
    """The lines of a table, with their comments aligned. C has no empty array, hence a filler."""
    if not rows:
        return f"    {filler} /* There are none, and this entry is never read. */"
    entries = [f"    {row.initialiser}," for row in rows]
    width = max(len(entry.splitlines()[-1]) for entry in entries)
    return "\n".join(
        f"{entry:<{width}} /* {row.comment} */" for entry, row in zip(entries, rows, strict=True)
    )


def _number(value: float) -> str:
    """A C constant that reads back as exactly ``value``."""
    if np.isinf(value):
        return "DBL_MAX" if value > 0 else "-DBL_MAX"
    return repr(float(value))


def _agent_text(layout: Layout, agent: int) -> str:
    """An agent's position and name, as text that cannot end a comment or a line."""
    if layout.names is None:
        return f"agent {agent}"
    name = layout.names[agent]
    if len(name) > _LONGEST_NAME:
        name = name[:_LONGEST_NAME] + "..."
    harmless = re.sub(r"[^A-Za-z0-9 _.,()+-]", lambda match: f"<U+{ord(match[0]):04X}>", name)
    return f'agent {agent} "{harmless}"'
