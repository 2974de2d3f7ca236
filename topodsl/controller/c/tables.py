"""A `Law` as the constants, the tables and the comments that fill the templates."""

from __future__ import annotations

import textwrap
from typing import Any, NamedTuple

import numpy as np

from topodsl.controller import wire
from topodsl.controller.actuators import FADING, PRECISION
from topodsl.controller.c.names import agent_text
from topodsl.controller.c.precision import Precision
from topodsl.controller.inbox import LONG_GAP, MOST_EARLY, SOUND_RUN
from topodsl.controller.law import SHORT_GAP, Law, Signal, Source
from topodsl.controller.settings import Settings
from topodsl.data.dt_source import dt_in_words
from topodsl.plant.layout import Layout

_COMMENT_WIDTH = 96
"""The header's summary is wrapped at this width, so that with its " * " it fits in 100 columns."""


class _Row(NamedTuple):
    """One entry of a C table, and the comment beside it."""

    initialiser: str
    comment: str


def fields_of(
    law: Law, settings: Settings, agent: int | None, precision: Precision
) -> dict[str, Any]:
    """All that the templates need to know of the law of an ``agent``, or of the whole plant."""
    fields = _constants(law, precision)
    fields |= _description(law, settings, agent)
    fields |= _tables(law, settings.layout, precision)
    fields |= _state_tables(law, precision)
    return fields


def _constants(law: Law, precision: Precision) -> dict[str, Any]:
    """The sizes of the C arrays, and the constants that the C shares with the Python."""
    delays = [source.delay for source in law.senders.values()]
    return {
        "inputs": law.own.counts["u"],
        "outputs": law.own.counts["y"],
        "measured": law.own.counts["w"],
        "bytes": wire.size_of(law.own.packet_values, precision.width),
        "version": wire.VERSION,
        "signals": len(law.signals),
        "own": law.own.size,
        "slots": law.slots,
        "terms": np.count_nonzero(law.gain),
        "links": len(delays),
        "inbox": max(delays, default=0) + MOST_EARLY + 1,
        "early": MOST_EARLY,
        "short_gap": SHORT_GAP,
        "long_gap": SHORT_GAP + 1,
        "sound_run": SOUND_RUN,
        "outage_gap": LONG_GAP,
        "timeout": law.timeout or 0,
        "fading": precision.constant(FADING),
        "precision": precision.constant(PRECISION),
    }


def _description(law: Law, settings: Settings, agent: int | None) -> dict[str, Any]:
    """The comment that says what a controller reads and drives, and when."""
    layout = settings.layout
    whose = "the whole plant" if agent is None else agent_text(layout, agent)
    sample = "y(k-1)" if law.compute_delay else "y(k)"
    lines = [f"A step takes {sample} and gives u(k).", _sampling_text(settings)]
    for letter, noun in ("u", "Inputs"), ("y", "Outputs"), ("w", "Measured signals"):
        signals = [str(Signal(letter, position)) for position in law.positions(letter)]
        listing = ", ".join(signals) if signals else "none"
        lines.append(f"{noun}, by their place in the plant: {listing}.")
    for k, (sender, source) in enumerate(law.senders.items()):
        lines.append(f"link[{k}] is from {agent_text(layout, sender)}, with delay {source.delay}.")
    if law.timeout is None:
        lines.append("A missing value is held for ever.")
    else:
        lines.append(
            f"A missing value is held for {law.timeout} sample(s), and then fades to rest."
        )
    wrapped = []
    for line in lines:
        wrapped += textwrap.wrap(line, _COMMENT_WIDTH, subsequent_indent="  ")
    return {
        "title": f"The controller of {whose}.",
        "summary": "\n".join(f" * {line}" for line in wrapped),
    }


def _sampling_text(settings: Settings) -> str:
    """How often to step, and where that figure came from."""
    dt = settings.layout.dt
    if dt is None:
        return "No sampling time was stated: step as often as the recording or the model does."
    return f"A sample takes {dt_in_words(dt, settings.dt_source)}."


def _tables(law: Law, layout: Layout, precision: Precision) -> dict[str, str]:
    """The initialisers of the tables of the signals, the links and the gain."""
    level = law.operating_point(law.own)
    no_actuator = "{0, 0, 0, 0, 0, false, 0, 0, false, 0, 0, false}"
    return {
        "actuator_rows": _table(_actuator_rows(law, level.u, precision), filler=no_actuator),
        "output_rows": _table(_level_rows(law, "y", level.y, precision), filler="0"),
        "measured_rows": _table(_level_rows(law, "w", level.measured, precision), filler="0"),
        "signal_rows": _table(_signal_rows(law, layout, precision), filler="{KIND_R, 0, 0, 0}"),
        "link_rows": _table(_link_rows(law, layout), filler="{0u, 0u, 0, 0, 0}"),
        "term_rows": _table(_term_rows(law, precision), filler="{0, 0, 0, 0}"),
    }


def _state_tables(law: Law, precision: Precision) -> dict[str, Any]:
    """The law's A, B and C. In C, z and s have an entry for every output, integrated or not."""
    outputs = [str(Signal("y", position)) for position in law.positions("y")]
    inputs = [str(Signal("u", position)) for position in law.positions("u")]
    filters = law.actuators.filters
    filter_states = len(outputs) + np.arange(len(filters.A))
    z_places = np.append(law.integrated, filter_states)
    s_places = np.append(law.integrated, len(outputs) + np.arange(len(inputs)))
    z_names = [f"the sum of {output}" for output in outputs]
    z_names += [f"the filter of {inputs[place]}" for place in filters.input_of_state]

    fields: dict[str, Any] = {"states": len(z_names)}
    for letter, matrix, row_places, column_places, row_names in (
        ("a", law.A, z_places, z_places, z_names),
        ("b", law.B, z_places, s_places, z_names),
        ("c", filters.C, np.arange(len(inputs)), filter_states, inputs),
    ):
        rows = []
        for i, j in np.argwhere(matrix):
            entry = f"{{{row_places[i]}, {column_places[j]}, {precision.constant(matrix[i, j])}}}"
            rows.append(_Row(entry, row_names[row_places[i]]))
        fields[f"{letter}_entries"] = len(rows)
        fields[f"{letter}_rows"] = _table(rows, filler="{0, 0, 0}")
    return fields


def _actuator_rows(law: Law, levels: np.ndarray, precision: Precision) -> list[_Row]:
    """For each own input, its operating point, its bounds, its agent's sensors and its filter."""
    actuators = law.actuators
    filters = actuators.filters
    number = precision.constant
    rows = []
    for i, position in enumerate(law.positions("u")):
        sensors = np.flatnonzero(law.sensors[i])
        first_sensor = sensors[0] if len(sensors) else 0
        lines = [
            f"{number(levels[i])}, /* range: */ {number(actuators.low[i])}",
            f"{number(actuators.high[i])}, /* rate: */ {number(actuators.rate[i])}",
            f"/* slack: */ {number(actuators.slack[i])}",
        ]
        bounds = ", ".join(lines)
        action = f"/* integrating: */ {_truth(actuators.integrating[i])}"
        action += f", /* sensors: */ {first_sensor}, {len(sensors)}"
        shape = f"/* filter: */ {_truth(filters.present[i])}, {number(filters.D[i])}"
        shape += f", {number(filters.inverse_gain[i])}, {_truth(filters.runs_free[i])}"
        rows.append(_Row(f"{{{bounds},\n     {action},\n     {shape}}}", f"u[{position}]"))
    return rows


def _level_rows(law: Law, letter: str, levels: np.ndarray, precision: Precision) -> list[_Row]:
    """For each own signal of this letter, its operating point."""
    return [
        _Row(precision.constant(level), f"{letter}[{position}]")
        for level, position in zip(levels, law.positions(letter), strict=True)
    ]


def _signal_rows(law: Law, layout: Layout, precision: Precision) -> list[_Row]:
    """For each signal, its kind, its place among its source's u, y or w, and its valid range."""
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
            valid = _valid_text(source, row, precision) if signal.letter in "yw" else "0, 0"
            comment = f"{row}: {signal} of {agent_text(layout, law.owner[row])}"
            rows.append(_Row(f"{{KIND_{signal.letter.upper()}, {place}, {valid}}}", comment))
    return rows


def _valid_text(source: Source, row: int, precision: Precision) -> str:
    """The range of the y or w in this ``row`` of the signals."""
    reading = row - source.rows.start - source.counts["u"]
    return ", ".join(precision.constant(side[reading]) for side in source.valid)


def _link_rows(law: Law, layout: Layout) -> list[_Row]:
    """For each sender, its delay and its rows among the signals."""
    rows = []
    for sender, source in law.senders.items():
        signals = f"{source.rows.start}, {source.size}, {len(source.valid.low)}"
        rows.append(_Row(f"{{{sender}u, {source.delay}u, {signals}}}", agent_text(layout, sender)))
    return rows


def _term_rows(law: Law, precision: Precision) -> list[_Row]:
    """Each entry of the gain that is not zero, with the sample that it multiplies."""
    newest_age = {"u": 1, "y": law.compute_delay, "w": law.compute_delay, "z": 0, "r": 1}
    commands = [law.as_command(Signal("u", position)) for position in law.positions("u")]
    rows = []
    for i, column in np.argwhere(law.gain):
        row = law.row[column]
        slot = law.slot[column]
        signal = law.signals[row]
        source = law.senders.get(law.owner[row], law.own)
        age = newest_age[signal.letter] + source.delay + slot
        time = f"k-{age}" if age else "k"
        initialiser = f"{{{i}, {row}, {slot}, {precision.constant(law.gain[i, column])}}}"
        rows.append(_Row(initialiser, f"{commands[i]}(k) from {law.as_command(signal)}({time})"))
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


def _truth(value: bool) -> str:
    return "true" if value else "false"
