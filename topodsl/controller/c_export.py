"""A controller as C99 source: its `Law` as constant tables, above code that is always the same.

The only text from a user that reaches a file is the export's ``name``, which must be an identifier,
and the agents' names, which appear in comments alone with all but harmless characters escaped.
"""

from __future__ import annotations

import re
import textwrap
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from topodsl.controller.actuators import FADING, PRECISION
from topodsl.controller.c_templates import COMMON, HEADER, SOURCE
from topodsl.controller.law import MOST_EARLY, SHORT_GAP, Law, Signal
from topodsl.data.json_files import file_name, write_atomically
from topodsl.errors import DeclarationError, FileError
from topodsl.plant.layout import Layout

_LONGEST_NAME = 32
"""With its suffixes, a name this long is within the 63 characters that C99 tells apart."""

_STANDARD_HEADERS = {"float", "stdbool", "stddef", "stdint"}
"""The code includes these, so a header of the same name would hide one."""

_CHECKSUM = "$checksum"
"""Stands for the checksum until all the text that it sums is known."""


def export_c(
    folder: Any, name: Any, layout: Layout, whole: Law, agents: Sequence[Law]
) -> list[Path]:
    """Write the shared header, and a header and a source for each law. Return their paths."""
    _check_name(name)
    place = Path(file_name(folder))
    longest = max(sum(law.own.counts.values()) for law in agents)
    shared = {"name": name, "NAME": name.upper(), "checksum": _CHECKSUM, "values": max(longest, 1)}
    texts = {f"{name}_common.h": _fill(COMMON, None, shared)}
    for agent, law in [(None, whole), *enumerate(agents)]:
        unit = name if agent is None else f"{name}_agent{agent}"
        fields = shared | {"unit": unit, "UNIT": unit.upper(), "agent": agent}
        fields |= _sizes(law) | _description(law, layout, agent) | _tables(law, layout)
        texts[f"{unit}.h"] = _fill(HEADER, agent, fields)
        texts[f"{unit}.c"] = _fill(SOURCE, agent, fields)
    checksum = f"0x{zlib.crc32(''.join(texts.values()).encode()):08X}u"
    try:
        place.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(f"Cannot make the folder {place}: {reason}.") from error
    for file, text in texts.items():
        write_atomically(place / file, text.replace(_CHECKSUM, checksum))
    return [place / file for file in texts]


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


def _fill(template: str, agent: int | None, fields: dict[str, Any]) -> str:
    kept, dropped = ("?whole", "?agent") if agent is None else ("?agent", "?whole")
    lines = [line for line in template.splitlines(keepends=True) if not line.startswith(dropped)]
    return Template("".join(line.removeprefix(kept) for line in lines)).substitute(fields)


def _sizes(law: Law) -> dict[str, Any]:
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
    whose = "the whole plant" if agent is None else _agent(layout, agent)
    sample = "y(k-1)" if law.compute_delay else "y(k)"
    lines = [f"A step takes {sample} and gives u(k)."]
    if layout.dt is not None:
        lines[0] += f" A sample takes {layout.dt:g} s."
    for letter, what in ("u", "Inputs"), ("y", "Outputs"), ("w", "Measured signals"):
        own = [str(Signal(letter, k)) for k in law.positions(letter)]
        lines.append(f"{what}, by their place in the plant: {', '.join(own) or 'none'}.")
    for k, (sender, source) in enumerate(law.senders.items()):
        lines.append(f"link[{k}] is from {_agent(layout, sender)}, with delay {source.delay}.")
    wrapped = [part for line in lines for part in textwrap.wrap(line, 96, subsequent_indent="  ")]
    return {
        "title": f"The controller of {whose}.",
        "summary": "\n".join(f" * {line}" for line in wrapped),
    }


def _tables(law: Law, layout: Layout) -> dict[str, Any]:
    u0, y0, w0 = law.operating_point(law.own)
    a = law.actuators
    actuators = []
    for i, k in enumerate(law.positions("u")):
        values = {"level": u0, "low": a.low, "high": a.high, "rate": a.rate, "slack": a.slack}
        fields = ", ".join(f".{field} = {_number(value[i])}" for field, value in values.items())
        integrating = str(bool(a.integrating[i])).lower()
        actuators.append((f"{{{fields},\n     .integrating = {integrating}}}", f"u[{k}]"))

    signals: list[tuple[str, str]] = []
    for source in law.own, *law.senders.values():
        theirs = law.signals[source.rows]
        places = {letter: [k for kind, k in theirs if kind == letter] for letter in source.counts}
        for letter, k in theirs:
            place = places[letter if letter in "uw" else "y"].index(k)
            owner = _agent(layout, law.owner[len(signals)])
            remark = f"{len(signals)}: {letter}[{k}] of {owner}"
            signals.append((f"{{KIND_{letter.upper()}, {place}}}", remark))

    links = [
        (
            f"{{.sender = {j}u, .delay = {source.delay}u, .first = {source.rows.start}, "
            f".count = {source.rows.stop - source.rows.start}}}",
            _agent(layout, j),
        )
        for j, source in law.senders.items()
    ]

    def levels(letter: str, values: np.ndarray) -> list[tuple[str, str]]:
        return [(_number(values[i]), f"{letter}[{k}]") for i, k in enumerate(law.positions(letter))]

    return {
        "actuator_rows": _rows(actuators, "{.level = 0.0}"),
        "output_rows": _rows(levels("y", y0), "0.0"),
        "measured_rows": _rows(levels("w", w0), "0.0"),
        "signal_rows": _rows(signals, "{KIND_R, 0}"),
        "link_rows": _rows(links, "{.count = 0}"),
        "term_rows": _rows(_terms(law), "{.gain = 0.0}"),
    }


def _terms(law: Law) -> Iterable[tuple[str, str]]:
    """Each entry of the gain that is not zero, with the sample that it multiplies."""
    newest = {"u": 1, "y": law.compute_delay, "w": law.compute_delay, "z": 0, "r": 1}
    inputs = law.positions("u")
    for i, column in np.argwhere(law.gain):
        row, slot = law.row[column], law.slot[column]
        signal, source = law.signals[row], law.senders.get(law.owner[row], law.own)
        age = newest[signal.letter] + source.delay + slot
        entry = f"{{{i}, {row}, {slot}, {_number(law.gain[i, column])}}}"
        yield entry, f"u[{inputs[i]}](k) from {signal}(k{f'-{age}' if age else ''})"


def _rows(rows: Iterable[tuple[str, str]], filler: str) -> str:
    """The lines of a table's initialiser, each with its comment. An empty table gets a filler."""
    entries = [(f"    {entry},", remark) for entry, remark in rows]
    entries = entries or [(f"    {filler}", "There are none, and this entry is never read.")]
    width = max(len(entry.rpartition("\n")[2]) for entry, _ in entries)
    return "\n".join(f"{entry:<{width}} /* {remark} */" for entry, remark in entries)


def _number(value: float) -> str:
    """A C constant that reads back as exactly ``value``."""
    if np.isinf(value):
        return "DBL_MAX" if value > 0 else "-DBL_MAX"
    return repr(float(value))


def _agent(layout: Layout, agent: int) -> str:
    """An agent's position and name, as text that cannot end a comment or a line."""
    if layout.names is None:
        return f"agent {agent}"
    name = layout.names[agent]
    name = name if len(name) <= _LONGEST_NAME else name[:_LONGEST_NAME] + "..."
    harmless = re.sub(r"[^A-Za-z0-9 _.,()+-]", lambda found: f"<U+{ord(found[0]):04X}>", name)
    return f'agent {agent} "{harmless}"'
