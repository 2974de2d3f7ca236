"""Reading LabVIEW's TDMS files with npTDMS.

Each channel is a column named "group.channel". Only the wanted channels are loaded, and with them
the times and flags of their groups. A channel's time is the first of
these that exists:

1. A channel of its group and its length that holds dates or is named for time.
2. Its waveform's start and increment. LabVIEW writes an increment of 1 and no start where it knows
   neither, so that is no time.
"""

import contextlib
import io
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from topodsl.data.files.columns import Column, locate
from topodsl.data.files.guards import check_cells, optional_module, parsing
from topodsl.data.files.missing import names_flags
from topodsl.data.files.table import Table
from topodsl.data.files.time_names import names_only_time
from topodsl.errors import FileError

_EARLIEST_DATE = np.datetime64("1905-01-01")
"""LabVIEW counts from 1904, so an earlier start than this is relative, and no date."""


class _Waveform(NamedTuple):
    """The times of a channel that has none of its own."""

    start: np.datetime64 | None
    offset: float
    increment: float
    length: int
    unit: str


def read_tdms(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    nptdms = optional_module(source, "nptdms", "tdms")
    damaged = f"{source} is a damaged TDMS file"
    with parsing(damaged), nptdms.TdmsFile.open(io.BytesIO(content)) as file:
        channels = [channel for group in file.groups() for channel in group.channels()]
        if not channels:
            raise FileError(f"{source} is a TDMS file with no channels: export it again.")
        table = _unloaded_table(source, channels)
        positions = [position for located in locate(table, wanted) for position in located]
        table = _loaded(table, channels, positions)
        if file.file_status.incomplete_final_segment:
            remark = f"{source} was not closed, or is cut short. Its whole samples are read."
            table = replace(table, remarks=[remark])
        return _with_clocks(table, channels, positions)


def _unloaded_table(source: str, channels: list[Any]) -> Table:
    names = [f"{channel.group_name}.{channel.name}" for channel in channels]
    units = [str(channel.properties.get("unit_string", "")) for channel in channels]
    paths = {f"{channel.group_name}/{channel.name}": [at] for at, channel in enumerate(channels)}
    return Table(
        source,
        [()] * len(channels),
        rows=(),
        headings=[names],
        groups=paths,
        units=dict(enumerate(units)),
    )


def _loaded(table: Table, channels: list[Any], positions: list[int]) -> Table:
    """The table with the samples of the channels at `positions`, and of those beside them."""
    for position in positions:
        if len(channels[position]) < 2:
            raise FileError(
                f"{table.source}: {table.label(position)} has {len(channels[position])} samples. "
                f"Choose a channel that holds a recording."
            )
    length = max(len(channels[position]) for position in positions)
    check_cells(table.source, length * len(positions))
    beside = {at for position in positions for at in _beside(channels, position)}
    is_needed = {at for at in beside if _is_clock(channels[at]) or names_flags(channels[at].name)}

    columns: list[np.ndarray] = [np.broadcast_to(np.nan, length)] * len(channels)
    for position in is_needed | set(positions):
        with _refusing_raw_values(table, position):
            columns[position] = _padded(channels[position][:], length)
    return replace(table, columns=columns, rows=range(1, length + 1))


def _beside(channels: list[Any], position: int) -> list[int]:
    """The positions of the other channels of the same group and length."""
    own = channels[position]
    return [
        at
        for at, channel in enumerate(channels)
        if at != position and channel.group_name == own.group_name and len(channel) == len(own)
    ]


def _is_clock(channel: Any) -> bool:
    holds_dates = getattr(channel.data_type, "__name__", "") == "TimeStamp"
    return holds_dates or names_only_time(channel.name)


@contextlib.contextmanager
def _refusing_raw_values(table: Table, position: int) -> Iterator[None]:
    """Refuse a channel whose scale npTDMS does not know. It would log it and give raw values."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        raise FileError(
            f"{table.source}: {table.label(position)} cannot be scaled ({record.getMessage()}). "
            f"Save its scaled values from LabVIEW."
        )

    log = logging.getLogger("nptdms.scaling")
    log.addFilter(refuse)
    try:
        yield
    finally:
        log.removeFilter(refuse)


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    """The values, and then empty cells up to this length."""
    if values.dtype.kind == "c":
        values = values.astype(object)  # Such cells are then refused as no real numbers.
    if len(values) == length:
        return values
    if values.dtype.kind == "M":
        return np.append(values, np.full(length - len(values), "NaT", values.dtype))
    return np.append(values, np.full(length - len(values), None))


def _with_clocks(table: Table, channels: list[Any], positions: list[int]) -> Table:
    """The table with the time column of each wanted channel. Those of waveforms are added."""
    clocks = {}
    waveforms: dict[_Waveform, list[int]] = {}
    for position in positions:
        if _is_clock(channels[position]):
            continue
        own = [at for at in _beside(channels, position) if _is_clock(channels[at])]
        waveform = _waveform(channels[position])
        if own:
            # Where each channel has a time before it, that is the nearest one to the left.
            clocks[position] = max((at for at in own if at < position), default=own[0])
        elif waveform is not None:
            waveforms.setdefault(waveform, []).append(position)

    columns = list(table.columns)
    names = list(table.names)
    units = dict(table.units)
    starts = [waveform.start for waveform in waveforms if waveform.start is not None]
    for waveform, members in waveforms.items():
        times = waveform.offset + waveform.increment * np.arange(waveform.length)
        if waveform.start is not None:
            times += (waveform.start - min(starts)) / np.timedelta64(1, "s")
        clocks |= dict.fromkeys(members, len(columns))
        units[len(columns)] = waveform.unit
        names.append(f"{names[members[0]]} waveform time")
        columns.append(np.append(times, np.full(len(table.rows) - len(times), np.nan)))

    # A channel with no time is taken row by row with the first that has one.
    if clocks:
        clocks = dict.fromkeys(positions, next(iter(clocks.values()))) | clocks
    return replace(table, columns=columns, headings=[names], clocks=clocks, units=units)


def _waveform(channel: Any) -> _Waveform | None:
    properties = channel.properties
    increment = float(properties.get("wf_increment", 0))
    start = properties.get("wf_start_time")
    if not isinstance(start, np.datetime64) or start < _EARLIEST_DATE:
        start = None
    if not increment > 0 or (increment == 1 and start is None):
        return None
    return _Waveform(
        start=start,
        offset=float(properties.get("wf_start_offset", 0)),
        increment=increment,
        length=len(channel),
        unit=str(properties.get("wf_xunit_string") or "s"),
    )
