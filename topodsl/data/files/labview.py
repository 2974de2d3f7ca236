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
from topodsl.data.files.cells import column_numbers, parse_number, trimmed
from topodsl.data.files.columns import Column, locate
from topodsl.data.files.guards import check_cells
from topodsl.data.files.table import BATCH_CELLS, Table, TextColumn, append_rows, batches
from topodsl.errors import FileError

_END_OF_HEADER = "***End_of_Header***"
_START_OF_SPECIAL = "***Start_Special***"
_END_OF_SPECIAL = "***End_Special***"
_X_VALUE = "X_Value"
"""The name of a time column. The row of the channels' names starts with it."""
_ESCAPED_CHARACTER = re.compile(r"\\([0-9A-F]{2})")

_MAX_HEADER_ROWS = 50
"""How far ahead the end of a header is looked for, from each row that starts with a letter."""
_DELTA_X_TOLERANCE = 1e-6
"""Channels whose steps differ by at most this fraction have one step, written with rounding."""


@dataclass
class _Segment:
    """A header, and the samples under it."""

    tags: dict[str, list[str]]
    """The rows of the header, by their first cell."""
    rows: array.array = field(default_factory=lambda: array.array("i"))
    """The row numbers of its samples."""

    def entry(self, tag: str, channel: int) -> str:
        """A channel's entry in the row `tag`. It is in the channel's column or to its left."""
        cells = self.tags.get(tag, [])[1 : channel + 1]
        return next((cell for cell in reversed(cells) if cell), "")

    def number(self, tag: str, channel: int) -> float:
        value = parse_number(self.entry(tag, channel).replace(",", "."), ".")
        return math.nan if value is None else value

    def start_time(self, channel: int) -> np.ndarray:
        """The whole seconds of its Date and Time, and their fraction."""
        stamp = f"{self.entry('Date', channel)} {self.entry('Time', channel)}"
        whole, _, fraction = timestamps.cell_seconds(stamp)
        return np.array([whole, fraction])


def is_labview(text: bytes) -> bool:
    return text.startswith(b"LabVIEW Measurement") and _END_OF_HEADER.encode() in text


def read_labview(source: str, lines: list[str], delimiter: str, wanted: Sequence[Column]) -> Table:
    """All segments as one table, whose X_Value column is the time even where it is left empty."""
    file_header, segments = _segments(source, lines, delimiter)
    names = _channel_names(source, segments)
    rows = array.array("i", (row for segment in segments for row in segment.rows))
    width = len(names) if names else 1 + max(lines[row - 1].count(delimiter) for row in rows)
    check_cells(source, width * len(rows))
    columns = [TextColumn() for _ in range(width)]
    for batch in batches(rows, BATCH_CELLS // width + 1):
        append_rows(columns, [lines[row - 1].rstrip("\n").split(delimiter) for row in batch])

    mark = file_header.entry("Decimal_Separator", 1)
    table = Table(
        source,
        columns,
        rows,
        headings=[names] if names else [],
        blanks=_segment_starts(segments),
        delimiter=delimiter,
        decimal=mark if mark in (".", ",") else None,
    )
    positions = [position for (position,) in locate(table, wanted)]
    channels = [at for at in positions if at > 0 and table.name(at) != _X_VALUE]
    if not channels:
        channels = [1]
    _check_one_step(table, segments, channels)
    return _with_time(table, segments, channels[0])


def _segments(source: str, lines: list[str], delimiter: str) -> tuple[_Segment, list[_Segment]]:
    """The file's own header, and the segments that hold samples.

    A segment keeps the tags of the one before it, until its own header replaces them.
    """
    file_header = _Segment({})
    segments = [file_header]
    in_header = True
    in_special_block = False
    for row, line in enumerate(lines, 1):
        cells = line.split(delimiter)
        tag = trimmed(cells[0])
        if in_special_block or tag == _START_OF_SPECIAL:
            in_special_block = tag != _END_OF_SPECIAL
        elif tag == _END_OF_HEADER:
            in_header = False
            inherited = {} if segments[-1] is file_header else dict(segments[-1].tags)
            segments.append(_Segment(inherited))
        elif (
            in_header
            or tag == _X_VALUE
            or (tag[:1].isalpha() and _opens_header(lines, row, delimiter))
        ):
            if segments[-1].rows:
                segments.append(_Segment(dict(segments[-1].tags)))
            segments[-1].tags[tag] = _header_entries(cells)
            in_header = tag != _X_VALUE
        elif any(map(trimmed, cells)):
            segments[-1].rows.append(row)

    with_samples = [segment for segment in segments if segment.rows]
    if not with_samples:
        raise FileError(f"{source} is a LabVIEW file with headers and no samples: export it again.")
    return file_header, with_samples


def _header_entries(cells: list[str]) -> list[str]:
    """The cells of a header's row, with their escapes undone and no empty ones at the end."""
    entries = [
        trimmed(_ESCAPED_CHARACTER.sub(lambda code: chr(int(code[1], 16)), cell)) for cell in cells
    ]
    while entries and not entries[-1]:
        entries.pop()
    return entries


def _opens_header(lines: list[str], row: int, delimiter: str) -> bool:
    """Whether this row starts a run of tags that an end of header closes."""
    in_special_block = False
    for line in lines[row - 1 : row + _MAX_HEADER_ROWS]:
        tag = trimmed(line.partition(delimiter)[0])
        if tag.endswith("_Special***"):
            in_special_block = tag == _START_OF_SPECIAL
        elif not in_special_block and line.strip(delimiter + "\n") and not tag[:1].isalpha():
            return tag == _END_OF_HEADER
    return False


def _channel_names(source: str, segments: list[_Segment]) -> list[str]:
    """The names of the columns, which all segments must share. A file may have none."""
    names = segments[0].tags.get(_X_VALUE, [])
    for segment in segments:
        if segment.tags.get(_X_VALUE, []) != names:
            raise FileError(
                f"{source}, row {segment.rows[0]}: this segment has the channels "
                f"{segment.tags[_X_VALUE][1:]}, and the first has {names[1:]}. Save each set of "
                f"channels in a file of its own."
            )
    return names


def _segment_starts(segments: list[_Segment]) -> dict[int, int]:
    """For the first index of each later segment, the number of the row before it."""
    ends = np.cumsum([len(segment.rows) for segment in segments]).tolist()
    return {end: later.rows[0] - 1 for end, later in zip(ends, segments[1:], strict=False)}


def _check_one_step(table: Table, segments: list[_Segment], channels: list[int]) -> None:
    for segment in segments:
        steps = [segment.number("Delta_X", channel) for channel in channels]
        if np.ptp(steps) > _DELTA_X_TOLERANCE * steps[0]:
            listed = ", ".join(
                f"{table.label(channel)} {step:g}"
                for channel, step in zip(channels, steps, strict=True)
            )
            raise FileError(
                f"{table.source}: the channels differ in their step Delta_X ({listed}), so a row "
                f"is not one instant. Resample them to one step."
            )


def _with_time(table: Table, segments: list[_Segment], channel: int) -> Table:
    """The table with the time of this `channel` in the nearest X_Value column to its left."""
    x_positions = [position for position in range(channel) if table.name(position) == _X_VALUE]
    x_position = max(x_positions, default=0)
    x_is_written = any(map(trimmed, table.columns[x_position]))
    if x_is_written:
        segment_starts = list(table.blanks)
        x_values = np.split(column_numbers(table, x_position, table.decimal), segment_starts)
    else:
        x_values = [_counted_x(segment, channel) for segment in segments]

    time = _joined_time(segments, x_values, channel)
    if not x_is_written and not np.isfinite(time).all():
        return table
    columns = list(table.columns)
    columns[x_position] = time
    clocks = dict.fromkeys(range(len(columns)), x_position)
    is_time = segments[0].entry("X_Dimension", channel) == "Time"
    units = {x_position: "s"} if is_time else {}
    return replace(table, columns=columns, clocks=clocks, units=units)


def _counted_x(segment: _Segment, channel: int) -> np.ndarray:
    """The times X0 + k·Delta_X. They are unknown if the samples were written one at a time."""
    count = len(segment.rows)
    written_singly = count > 1 and segment.number("Samples", channel) == 1
    step = math.nan if written_singly else segment.number("Delta_X", channel)
    return np.nan_to_num(segment.number("X0", channel)) + step * np.arange(count)


def _joined_time(segments: list[_Segment], x_values: list[np.ndarray], channel: int) -> np.ndarray:
    """The X of every segment, each shifted so that it counts from the origin of the first."""
    times = [x_values[0]]
    for k in range(1, len(x_values)):
        x = x_values[k]
        previous_x = x_values[k - 1]
        previous_start = times[-1][0]
        if x[0] <= previous_x[-1]:  # X starts again, so only the Date and Time tell when
            elapsed = segments[k].start_time(channel) - segments[k - 1].start_time(channel)
            start = previous_start + np.nan_to_num(elapsed.sum())
        else:
            start = previous_start + x[0] - previous_x[0]
        times.append(x + np.nan_to_num(start - x[0]))
    return np.concatenate(times)
