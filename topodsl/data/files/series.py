"""Grouping the signals by their time columns, and putting the rows of each group oldest first."""

from dataclasses import dataclass, replace

import numpy as np

from topodsl.data.files.cells import Kind, kind
from topodsl.data.files.long_format import Signal
from topodsl.data.files.table import Table
from topodsl.data.files.time_search import TimeSearch
from topodsl.data.files.times import TimeColumn


@dataclass(frozen=True)
class Series:
    """Signals that share their rows and their time column."""

    table: Table
    signals: list[Signal]
    indices: np.ndarray
    """The rows that hold the samples, oldest first."""
    clock: TimeColumn | None = None

    def row(self, sample: int) -> int:
        return self.table.rows[self.indices[sample]]

    @property
    def label(self) -> str:
        first = self.signals[0]
        return f"tag {first.tag!r}" if first.tag else self.table.label(first.position)


def find_series(
    table: Table, signals: list[Signal], time: int | bool | None, decimal: str | None
) -> tuple[list[Series], list[str]]:
    """The signals, grouped by their times, and warnings of what had to be guessed.

    `time` is the position of the time column, None to find it, or False if there is none.
    """
    every = np.arange(len(table.rows))
    rows = [every if signal.indices is None else signal.indices for signal in signals]
    search = TimeSearch(table, signals, max(rows, key=len), decimal)
    clocks = [None] * len(signals) if time is False else search.clocks(time)
    groups: dict[tuple[str, int | None], list[int]] = {}
    for k, (signal, clock) in enumerate(zip(signals, clocks, strict=True)):
        groups.setdefault((signal.tag, clock), []).append(k)
    found = []
    for (tag, clock), members in groups.items():
        named = replace(table, source=f"{table.source}, tag {tag!r}") if tag else table
        series = Series(named, [signals[k] for k in members], rows[members[0]])
        if clock is not None:
            series = _oldest_first(replace(series, clock=search.read(clock)))
            if search.coarse:
                series = replace(series, clock=None)
            elif len(groups) > 1:
                series = _without_padding(series)
        found.append(series)
    return found, search.remarks


def _oldest_first(series: Series) -> Series:
    assert series.clock is not None
    times = series.clock.at(series.indices)
    known = times[np.isfinite(times)]
    if series.signals[0].tag and len(np.unique(known)) == len(times):
        order = np.argsort(times)  # a database returns its rows in any order
        return replace(series, indices=series.indices[order])
    if np.sign(np.diff(known)).sum() < 0:
        return replace(series, indices=series.indices[::-1])
    return series


def _without_padding(series: Series) -> Series:
    """The series without the empty cells at its ends, where other signals have more samples."""
    assert series.clock is not None
    columns = [series.table.columns[signal.position] for signal in series.signals]
    used = np.isfinite(series.clock.values[series.indices])
    for sample in np.flatnonzero(~used).tolist():
        used[sample] = any(kind(cells[series.indices[sample]]) is Kind.VALUE for cells in columns)
    first, last = np.argmax(used), len(used) - np.argmax(used[::-1])
    return replace(series, indices=series.indices[first:last])
