"""Grouping the signals by their time columns, ordering each group, and aligning the groups.

Signals that share their rows and their time column make one series. Most files have just one. A
file has several if its signals have a time column each, or if it is in long format.

Each series is put oldest first. Its times are then brought to the unit and the origin of the first
series, and each instant of the first is paired with the nearest sample of every other. Nothing is
interpolated, so all series need the same step and nearly the same instants.
"""

from dataclasses import dataclass, replace

import numpy as np

from topodsl.data.files.cells import Kind, kind_of
from topodsl.data.files.long_format import Signal
from topodsl.data.files.table import Table
from topodsl.data.files.time_search import TimeSearch
from topodsl.data.files.times import TimeColumn
from topodsl.data.sampling import STEP_TOLERANCE, usual_step
from topodsl.errors import FileError

_SAME_INSTANT_TOLERANCE = 0.25
"""Samples are of one instant within this fraction of a step, since a logger scans tags in turn."""

_RESAMPLE_ADVICE = "Export all signals at the same instants, as a historian's sampled export does"


@dataclass(frozen=True)
class Series:
    """Signals that share their rows and their time column.

    A *sample* counts the entries of `indices` from 0.
    """

    table: Table
    """In long format, its `source` also names the tag."""
    signals: list[Signal]
    indices: np.ndarray
    """The rows that hold the samples, oldest first."""
    time_column: TimeColumn | None = None

    def row(self, sample: int) -> int:
        return self.table.rows[self.indices[sample]]

    @property
    def label(self) -> str:
        """The series, as messages name it."""
        return self.signals[0].label(self.table)

    @property
    def file(self) -> str:
        """The file as messages name it, without the tag."""
        return self.table.source.removesuffix(f", {self.label}")


def find_series(
    table: Table, signals: list[Signal], time: int | bool | None, decimal: str | None
) -> tuple[list[Series], list[str]]:
    """The signals, grouped by their times, and warnings of what had to be guessed.

    `time` is the position of the time column, None to find it, or False if there is none.
    """
    all_indices = np.arange(len(table.rows))

    def indices_of(signal: Signal) -> np.ndarray:
        return all_indices if signal.indices is None else signal.indices

    longest = max(map(indices_of, signals), key=len)
    search = TimeSearch(table, signals, longest, decimal)
    time_positions = [None] * len(signals) if time is False else search.time_positions(time)

    groups: dict[tuple[str, int | None], list[Signal]] = {}
    for signal, time_position in zip(signals, time_positions, strict=True):
        groups.setdefault((signal.tag, time_position), []).append(signal)

    all_series = []
    for (tag, time_position), members in groups.items():
        source = f"{table.source}, tag {tag!r}" if tag else table.source
        series = Series(
            table=replace(table, source=source), signals=members, indices=indices_of(members[0])
        )
        if time_position is not None:
            time_column = search.columns.read(time_position)
            series = _oldest_first(series, time_column)
            if not search.only_orders_rows:
                series = replace(series, time_column=time_column)
                if len(groups) > 1 or search.has_several_clocks:
                    series = _without_padding(series, time_column)
        all_series.append(series)
    return all_series, search.remarks


def _oldest_first(series: Series, time_column: TimeColumn) -> Series:
    """The series, reversed if most of its steps fall. A tag with distinct times is sorted."""
    times = time_column.at(series.indices)
    known = times[np.isfinite(times)]
    if series.signals[0].tag and len(np.unique(known)) == len(times):
        order = np.argsort(times)  # a database returns its rows in any order
        return replace(series, indices=series.indices[order])
    if np.sign(np.diff(known)).sum() < 0:
        return replace(series, indices=series.indices[::-1])
    return series


def _without_padding(series: Series, time_column: TimeColumn) -> Series:
    """The series without the empty cells at its ends, where other signals have more samples."""
    columns = [series.table.columns[signal.position] for signal in series.signals]
    used = np.isfinite(time_column.values[series.indices])
    for sample in np.flatnonzero(~used).tolist():
        index = series.indices[sample]
        used[sample] = any(kind_of(cells[index]) is Kind.VALUE for cells in columns)
    first = np.argmax(used)
    end = len(used) - np.argmax(used[::-1])
    return replace(series, indices=series.indices[first:end])


def common_times(all_series: list[Series]) -> list[np.ndarray]:
    """The times of each series, in the unit of the first and from its origin.

    Raises FileError unless all have the same step.
    """
    first = all_series[0]
    reference = first.time_column
    if reference is None:
        return _sample_counts(all_series)

    all_times: list[np.ndarray] = []
    for series in all_series:
        column = series.time_column
        assert column is not None
        times = column.in_terms_of(reference, series.indices)
        period = reference.period or column.period
        if period and series is not first:
            # A clock without a date does not tell on which day it starts.
            period /= reference.unit_seconds or 1
            periods_apart = np.round((times[0] - all_times[0][0]) / period)
            times -= period * np.nan_to_num(periods_apart)
        all_times.append(times)

        first_step = usual_step(all_times[0])
        step = usual_step(times)
        if first_step > 0 and abs(step - first_step) > STEP_TOLERANCE * first_step:
            raise FileError(
                f"{first.file}: {first.label} has a time step of {first_step:.6g}, and "
                f"{series.label} of {step:.6g}. {_RESAMPLE_ADVICE}."
            )
    return all_times


def _sample_counts(all_series: list[Series]) -> list[np.ndarray]:
    """0, 1, 2, … for each series, which stand in for times where the file has none."""
    lengths = {series.label: len(series.indices) for series in all_series}
    if len(set(lengths.values())) > 1:
        raise FileError(
            f"{all_series[0].file}: the tags differ in their number of samples, {lengths}, and "
            f"no time column tells which belong together. Name one with `time`."
        )
    return [np.arange(len(series.indices), dtype=float) for series in all_series]


def paired_samples(
    first: Series, other: Series, first_times: np.ndarray, other_times: np.ndarray, gaps: str
) -> np.ndarray:
    """For each instant of the `first` series, the `other`'s sample at that instant, or −1.

    The times of both are NaN at samples that are left out.
    """
    same_length = len(other_times) == len(first_times)
    if same_length and not np.nan_to_num(other_times - first_times).any():
        return np.where(np.isfinite(other_times), np.arange(len(other_times)), -1)

    opening = f"{first.file}: {first.label} and {other.label} each have their own times"
    _check_rising(first, first_times, opening)
    _check_rising(other, other_times, opening)

    step = usual_step(first_times)
    usable = np.flatnonzero(np.isfinite(other_times))
    known = other_times[usable]
    # The nearest sample is the one between whose two midpoints the instant falls.
    nearest = usable[np.searchsorted((known[1:] + known[:-1]) / 2, first_times)]
    steps_apart = np.abs(other_times[nearest] - first_times) / step
    same_instant = steps_apart <= _SAME_INSTANT_TOLERANCE

    # An instant that is a whole step from the nearest sample lies in a gap, and is not misaligned.
    overlapping = (known[0] < first_times) & (first_times < known[-1])
    misaligned = overlapping & ~same_instant & (steps_apart < 1 - _SAME_INSTANT_TOLERANCE)
    most_misaligned = 0 if gaps == "error" else same_instant.sum()
    if misaligned.sum() > most_misaligned:
        sample = int(np.argmax(misaligned))
        raise FileError(
            f"{opening}, which lie {steps_apart[sample] * step:.6g} apart in row "
            f"{first.row(sample)}, where a step is {step:.6g}. {_RESAMPLE_ADVICE}, or pass "
            f"time=False to pair the samples in their order."
        )
    if same_instant.sum() < 2:
        starts_apart = abs(known[0] - np.nanmin(first_times))
        raise FileError(
            f"{opening}, and these do not overlap: they start {starts_apart:.6g} apart. Export the "
            f"same stretch of both, or pass time=False to pair the samples in their order."
        )
    return np.where(same_instant, nearest, -1)


def _check_rising(series: Series, times: np.ndarray, opening: str) -> None:
    usable = np.flatnonzero(np.isfinite(times))
    not_rising = np.flatnonzero(np.diff(times[usable]) <= 0)
    if len(not_rising):
        row = series.row(usable[not_rising[0] + 1])
        raise FileError(
            f"{opening}, which cannot be aligned, since time repeats or goes back in row {row}. "
            f"Save each run in a file of its own."
        )
