"""Reading LabVIEW measurement files (.lvm).

A file has a header, then segments of samples that may each have a header of their own. The
segments are joined, and must all have the same channels. The time is the X_Value column of the
chosen channels, or else it is counted from X0 and Delta_X. Where X starts again in a segment, the
segment's Date and Time place it.
"""

import array
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from topodsl.data.files import timestamps
from topodsl.data.files.cells import number, trimmed
from topodsl.data.files.columns import Column, locate
from topodsl.data.files.decimals import floats
from topodsl.data.files.limits import check_cells
from topodsl.data.files.table import BATCH, Table, TextColumn, append_rows, batches
from topodsl.errors import FileError

_END, _AXIS = "***End_of_Header***", "X_Value"
_LONGEST_HEADER = 50
_ESCAPE = re.compile(r"\\([0-9A-F]{2})")

Tags = dict[str, list[str]]
"""The rows of a header, by their first cell. A channel's entry is in its column or to its left."""


@dataclass
class _Segment:
    tags: Tags
    rows: array.array = field(default_factory=lambda: array.array("i"))
    """The row numbers of its samples."""

    def tag(self, name: str, column: int) -> str:
        cells = self.tags.get(name, [])[1 : column + 1]
        return next((cell for cell in reversed(cells) if cell), "")

    def value(self, name: str, column: int) -> float:
        value = number(self.tag(name, column).replace(",", "."), ".")
        return math.nan if value is None else value

    def stamp(self, column: int) -> np.ndarray:
        text = f"{self.tag('Date', column)} {self.tag('Time', column)}"
        return np.array(timestamps.seconds(text)[::2])


def is_labview(text: bytes) -> bool:
    return text.startswith(b"LabVIEW Measurement") and _END.encode() in text


def read_labview(source: str, lines: list[str], delimiter: str, wanted: Sequence[Column]) -> Table:
    """All segments as one table, whose X_Value column is the time even where it is left empty."""
    settings, segments = _segments(source, lines, delimiter)
    rows = array.array("i", (row for segment in segments for row in segment.rows))
    names = segments[0].tags.get(_AXIS, [])
    for segment in segments:
        if segment.tags.get(_AXIS, []) != names:
            raise FileError(
                f"{source}, row {segment.rows[0]}: this segment has the channels "
                f"{segment.tags[_AXIS][1:]}, and the first has {names[1:]}. Save each set of "
                f"channels in a file of its own."
            )
    width = len(names) or 1 + max(lines[row - 1].count(delimiter) for row in rows)
    check_cells(source, width * len(rows))
    columns = [TextColumn() for _ in range(width)]
    for batch in batches(rows, BATCH // width + 1):
        append_rows(columns, [lines[row - 1].rstrip("\n").split(delimiter) for row in batch])
    mark = settings.tag("Decimal_Separator", 1)
    table = Table(
        source,
        columns,
        rows,
        headings=[names] if names else [],
        blanks=_starts(segments),
        delimiter=delimiter,
        decimal=mark if mark in (".", ",") else None,
    )
    chosen = [at for (at,) in locate(table, wanted) if at and table.name(at) != _AXIS]
    return _timed(table, segments, chosen or [1])


def _segments(source: str, lines: list[str], delimiter: str) -> tuple[_Segment, list[_Segment]]:
    """The file's own header, and the segments that hold samples."""
    segments, within, special = [_Segment({})], True, False
    for row, line in enumerate(lines, 1):
        cells = line.split(delimiter)
        tag = trimmed(cells[0])
        if special or tag == "***Start_Special***":
            special = tag != "***End_Special***"
        elif tag == _END:
            within = False
            segments.append(_Segment(dict(segments[-1].tags) if len(segments) > 1 else {}))
        elif within or tag == _AXIS or tag[:1].isalpha() and _opens_header(lines, row, delimiter):
            if segments[-1].rows:
                segments.append(_Segment(dict(segments[-1].tags)))
            entries = [_ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell) for cell in cells]
            while entries and not trimmed(entries[-1]):
                entries.pop()
            segments[-1].tags[tag] = list(map(trimmed, entries))
            within = tag != _AXIS
        elif any(map(trimmed, cells)):
            segments[-1].rows.append(row)
    filled = [segment for segment in segments if segment.rows]
    if not filled:
        raise FileError(f"{source} is a LabVIEW file with headers and no samples: export it again.")
    return segments[0], filled


def _opens_header(lines: list[str], row: int, delimiter: str) -> bool:
    """Whether this row starts a run of tags that an end of header closes."""
    special = False
    for line in lines[row - 1 : row + _LONGEST_HEADER]:
        tag = trimmed(line.partition(delimiter)[0])
        if tag.endswith("_Special***"):
            special = tag == "***Start_Special***"
        elif not special and line.strip(delimiter + "\n") and not tag[:1].isalpha():
            return tag == _END
    return False


def _timed(table: Table, segments: list[_Segment], chosen: list[int]) -> Table:
    """The table with the time of the ``chosen`` channels in their X_Value column."""
    for segment in segments:
        steps = [segment.value("Delta_X", at) for at in chosen]
        if np.ptp(steps) > 1e-6 * steps[0]:
            rates = ", ".join(
                f"{table.label(at)} {step:g}" for at, step in zip(chosen, steps, strict=True)
            )
            raise FileError(
                f"{table.source}: the channels differ in their step Delta_X ({rates}), so a row "
                f"is not one instant. Resample them to one step."
            )
    channel = chosen[0]
    axis = max((at for at in range(channel) if table.name(at) == _AXIS), default=0)
    written = any(map(trimmed, table.columns[axis]))
    if written:
        parts = np.split(floats(table, axis, table.decimal), list(table.blanks))
    else:
        parts = [_counted(segment, channel) for segment in segments]
    times = [parts[0]]
    for k in range(1, len(parts)):
        start = times[-1][0] + parts[k][0] - parts[k - 1][0]
        if parts[k][0] <= parts[k - 1][-1]:  # X starts again, so only the clock tells when
            later = segments[k].stamp(channel) - segments[k - 1].stamp(channel)
            start = times[-1][0] + np.nan_to_num(later.sum())
        times.append(parts[k] + np.nan_to_num(start - parts[k][0]))
    time = np.concatenate(times)
    if not written and not np.isfinite(time).all():
        return table
    columns = [time if at == axis else cells for at, cells in enumerate(table.columns)]
    return replace(table, columns=columns, clock=axis)


def _counted(segment: _Segment, channel: int) -> np.ndarray:
    """The times X0 + k·Delta_X. They are unknown if the samples were written one at a time."""
    count = len(segment.rows)
    singly = count > 1 and segment.value("Samples", channel) == 1
    step = math.nan if singly else segment.value("Delta_X", channel)
    return np.nan_to_num(segment.value("X0", channel)) + step * np.arange(count)


def _starts(segments: list[_Segment]) -> dict[int, int]:
    """For the first index of each later segment, the number of the row before it."""
    ends = np.cumsum([len(segment.rows) for segment in segments]).tolist()
    return {end: later.rows[0] - 1 for end, later in zip(ends, segments[1:], strict=False)}
