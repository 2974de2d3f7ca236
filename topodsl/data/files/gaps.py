"""Finding where a recording breaks: at bad cells, jumps in time and empty rows.

With gaps="error" the first break is an error that names its row. With gaps="split" the bad rows are
left out, and each break starts a new episode.
"""

from dataclasses import dataclass

import numpy as np

from topodsl.data.files.cells import described, trimmed, why_no_number
from topodsl.data.files.missing import Flags, marked, missing_argument, suspected_markers
from topodsl.data.files.series import Series
from topodsl.data.files.table import Table
from topodsl.data.sampling import jumps, usual_step
from topodsl.errors import FileError

SPLIT = 'gaps="split"'
"""The option, as messages advise it."""
_MAX_LISTED = 5
"""The most further rows, and the most markers of one column, that a message lists."""


@dataclass(frozen=True)
class Readings:
    """The numbers in the signals' columns, and what marks some of them as bad."""

    numbers: dict[int, np.ndarray]
    """For the position of each signal, a number or NaN for every row of the table."""
    flags: dict[int, Flags]
    """For the position of each signal that has them, its quality flags."""
    markers: list[float] | None
    """The user's `missing`. An empty list turns off the search for markers and for flags."""


def good_samples(series: Series, readings: Readings, gaps: str, remarks: list[str]) -> np.ndarray:
    """Which samples of the series are usable. Any other is an error, unless gaps are split.

    Warnings go to `remarks`.
    """
    table = series.table
    indices = series.indices
    columns = {signal.position: readings.numbers[signal.position] for signal in series.signals}

    undamaged = np.ones(len(table.rows), bool)
    undamaged[list(table.faults)] = False
    good = undamaged[indices]
    for position, column in columns.items():
        if readings.markers:
            good &= ~marked(column[indices], readings.markers)
        if position in readings.flags:
            good &= ~readings.flags[position].bad[indices]
    if readings.markers != []:
        remarks += _unlisted_markers(table, indices[good], columns, readings.markers or [])

    # A sample also needs a time, if there is a time column.
    if series.time_column is not None:
        columns[series.time_column.position] = series.time_column.values
    for position, column in columns.items():
        finite = np.isfinite(column[indices])
        if not finite.any():
            top = indices.min()
            raise FileError(
                f"{table.source}, row {table.rows[top]}: "
                f"{_why_bad(series, readings, position, top)}, and no later row has a number "
                f"there. Check the choice of columns."
            )
        good &= finite

    if not good.all() and (gaps == "error" or not good.any()):
        raise _bad_row_error(series, readings, list(columns), good)
    return good


def _bad_row_error(
    series: Series, readings: Readings, positions: list[int], good: np.ndarray
) -> FileError:
    """The error that names the first row that is not `good`, and what is wrong with it."""
    table = series.table
    bad_indices = np.sort(series.indices[~good])
    index = int(bad_indices[0])
    reason = table.faults.get(index)
    if not reason:
        reasons = (_why_bad(series, readings, position, index) for position in positions)
        reason = next(filter(None, reasons))
    if good.any():
        advice = (
            f"Mend the file, or pass {SPLIT} to leave such rows out and start a new episode "
            f"after each."
        )
    else:
        advice = "The file has no two whole samples in a row."
    see_also = _see_also(_row_numbers(table, bad_indices[1:]))
    return FileError(f"{table.source}, row {table.rows[index]}: {reason}.{see_also} {advice}")


def _why_bad(series: Series, readings: Readings, position: int, index: int) -> str:
    """Why this cell of a signal or of the time column is not usable, or "" if it is."""
    table = series.table
    holds = f"{table.label(position)} {described(table.columns[position][index])}"
    if all(signal.position != position for signal in series.signals):
        if series.time_column is not None and np.isfinite(series.time_column.values[index]):
            return ""
        return f"{holds}, where a time is needed (time=False ignores it)"

    value = readings.numbers[position][index]
    if marked(value, readings.markers or []):
        return f"{holds}, which `missing` marks as a gap"
    flags = readings.flags.get(position)
    if flags is not None and flags.bad[index]:
        flag = trimmed(table.columns[flags.position][index])
        return f"{holds}, flagged {flag!r} by the file (missing=[] ignores its flags)"
    if not np.isfinite(value):
        return why_no_number(table, position, index)
    return ""


def _unlisted_markers(
    table: Table, indices: np.ndarray, columns: dict[int, np.ndarray], markers: list[float]
) -> list[str]:
    """Refuse a value that looks like a marker. If the user has listed markers, only warn of it."""
    suspected = {}
    for position, column in columns.items():
        values = suspected_markers(column[indices])
        if values:
            suspected[position] = values
    if not suspected:
        return []

    # The message names the rows of the first such column, and lists the markers of them all.
    position = next(iter(suspected))
    marked_indices = np.sort(indices[np.isin(columns[position][indices], suspected[position])])
    index = marked_indices[0]
    to_list = list(markers)
    for values in suspected.values():
        to_list += values[:_MAX_LISTED]
    see_also = _see_also(_row_numbers(table, marked_indices[1:]))
    message = (
        f"{table.source}, row {table.rows[index]}: {table.label(position)} "
        f"{described(table.columns[position][index])}, which looks like a logger's mark for a "
        f"missing sample.{see_also} If it is, pass {missing_argument(to_list)} and {SPLIT}."
    )
    if markers:
        return [f"{message} It is read as a sample."]
    raise FileError(f"{message} If it is a sample, pass missing=[].")


def time_breaks(series: Series, times: np.ndarray, gaps: str) -> np.ndarray:
    """The samples that do not follow the one before. Any is an error, unless gaps are split."""
    assert series.time_column is not None
    table = series.table
    subject = f"time ({table.label(series.time_column.position)})"
    ignore_time = "time=False to take the rows as evenly spaced"
    if series.indices[0] > series.indices[-1]:
        ignore_time += ", once you have sorted them oldest first"

    step = usual_step(times)
    if step <= 0:
        raise FileError(
            f"{table.source}: {subject} mostly repeats from row to row or goes back, so it is too "
            f"coarse to show gaps. Name a finer column as `time`, or pass {ignore_time}."
        )
    breaks = jumps(times, step)
    if len(breaks) and gaps == "error":
        sample = breaks[0]
        movement = _movement(times[sample] - times[sample - 1])
        see_also = _see_also(_row_numbers(table, series.indices[breaks[1:]]))
        raise FileError(
            f"{table.source}, row {series.row(sample)}: {subject} {movement}, "
            f"and its usual step is {step:.6g}.{see_also} "
            f"Pass {SPLIT} to start a new episode at each such gap, or {ignore_time}."
        )
    return breaks


def _movement(step: float) -> str:
    if step == 0:
        return "repeats"
    if step > 0:
        return f"jumps by {step:.6g}"
    return f"goes back by {-step:.6g}"


def blank_breaks(series: Series, gaps: str) -> np.ndarray:
    """The samples that an empty row parts from the one before, if gaps are split."""
    blanks = list(series.table.blanks) if gaps == "split" else []
    blanks_above = np.searchsorted(blanks, series.indices, "right")
    return np.flatnonzero(np.diff(blanks_above)) + 1


def skipped_blank_remarks(table: Table) -> list[str]:
    """A warning of the empty rows that are skipped in a file with no time column."""
    if not table.blanks:
        return []
    first, *later = table.blanks.values()
    return [
        f"{table.source}, row {first} holds no sample and is skipped.{_see_also(later)} No time "
        f"column tells whether samples are missing there: if they are, or a new run starts, "
        f"pass {SPLIT}."
    ]


def unbroken_runs(table: Table, good: np.ndarray, after_break: np.ndarray) -> list[slice]:
    """The stretches of good samples. A lone sample is left out, since it shows no dynamics."""
    joined_to_next = good[:-1] & good[1:] & ~after_break[1:]
    edges = np.flatnonzero(np.diff(joined_to_next, prepend=False, append=False))
    runs = [slice(first, last + 1) for first, last in edges.reshape(-1, 2).tolist()]
    if not runs:
        raise FileError(
            f"{table.source} has no two whole samples in a row: {int(good.sum())} of its "
            f"{len(good)} rows of data are whole. Every chosen column needs a value in each row."
        )
    return runs


def _row_numbers(table: Table, indices: np.ndarray) -> np.ndarray:
    return np.asarray(table.rows)[indices]


def _see_also(rows: list[int] | np.ndarray) -> str:
    """A sentence that lists further rows with the same fault, or "" if there are none."""
    if not len(rows):
        return ""
    if len(rows) == 1:
        return f" See also row {rows[0]}."
    listed = ", ".join(map(str, rows[:_MAX_LISTED]))
    more = f" and {len(rows) - _MAX_LISTED} more" if len(rows) > _MAX_LISTED else ""
    return f" See also rows {listed}{more}."
