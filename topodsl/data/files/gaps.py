"""Finding where a recording breaks: at bad cells, jumps in time and empty rows.

With gaps="error" the first break is an error that names its row. With gaps="split" the bad rows are
left out, and each break starts a new episode.
"""

import numpy as np

from topodsl.data.files.cells import described, trimmed
from topodsl.data.files.decimals import complaint
from topodsl.data.files.missing import listing, marked, suspects
from topodsl.data.files.series import Series
from topodsl.data.files.table import Table
from topodsl.data.sampling import jumps, usual_step
from topodsl.errors import FileError

SPLIT = 'gaps="split"'


def good_samples(
    series: Series,
    numbers: dict[int, np.ndarray],
    flags: dict[int, tuple[int, np.ndarray]],
    markers: list[float] | None,
    gaps: str,
    remarks: list[str],
) -> np.ndarray:
    """Which samples of the series are usable. Any other is an error, unless gaps are split.

    `numbers` and `flags` hold each column's values and quality flags. Warnings go to `remarks`.
    """
    table, indices, clock = series.table, series.indices, series.clock
    columns = {signal.position: numbers[signal.position] for signal in series.signals}

    def cause(at: int, index: int) -> str:
        """Why this cell is no sample, or "" if it is one."""
        holds = f"{table.label(at)} {described(table.columns[at][index])}"
        if at not in columns:
            needed = f"{holds}, where a time is needed (time=False ignores it)"
            return "" if clock and np.isfinite(clock.values[index]) else needed
        if marked(columns[at][index], markers or []):
            return f"{holds}, which `missing` marks as a gap"
        if at in flags and flags[at][1][index]:
            flag = trimmed(table.columns[flags[at][0]][index])
            return f"{holds}, flagged {flag!r} by the file (missing=[] ignores its flags)"
        return "" if np.isfinite(columns[at][index]) else complaint(table, at, index)

    usable = np.ones(len(table.rows), bool)
    usable[list(table.faults)] = False
    good = usable[indices]
    for at, column in columns.items():
        if markers:
            good &= ~marked(column[indices], markers)
        if at in flags:
            good &= ~flags[at][1][indices]
    if markers != []:
        remarks += _unlisted_markers(table, indices[good], columns, markers or [])
    checked = columns | ({clock.position: clock.values} if clock else {})
    for at, column in checked.items():
        finite = np.isfinite(column[indices])
        if not finite.any():
            raise FileError(
                f"{table.source}, row {table.rows[indices.min()]}: {cause(at, indices.min())}, and "
                f"no later row has a number there. Check the choice of columns."
            )
        good &= finite
    bad = np.sort(indices[~good])
    if len(bad) and (gaps == "error" or not good.any()):
        index = int(bad[0])
        reason = table.faults.get(index) or next(filter(None, (cause(at, index) for at in checked)))
        fix = f"Mend the file, or pass {SPLIT} to leave such rows out and start a new episode"
        raise FileError(
            f"{table.source}, row {table.rows[index]}: {reason}.{_others(_rows(table, bad[1:]))} "
            + (
                f"{fix} after each."
                if good.any()
                else "The file has no two whole samples in a row."
            )
        )
    return good


def _unlisted_markers(
    table: Table, indices: np.ndarray, columns: dict[int, np.ndarray], markers: list[float]
) -> list[str]:
    """Refuse a value that looks like a marker. If the user has listed markers, only warn of it."""
    odd = {at: values for at, column in columns.items() if (values := suspects(column[indices]))}
    if not odd:
        return []
    at = next(iter(odd))
    found = np.sort(indices[np.isin(columns[at][indices], odd[at])])
    listed = markers + [value for values in odd.values() for value in values[:5]]
    message = (
        f"{table.source}, row {table.rows[found[0]]}: {table.label(at)} "
        f"{described(table.columns[at][found[0]])}, which looks like a logger's mark for a missing "
        f"sample.{_others(_rows(table, found[1:]))} If it is, pass {listing(listed)} and {SPLIT}."
    )
    if markers:
        return [f"{message} It is read as a sample."]
    raise FileError(f"{message} If it is a sample, pass missing=[].")


def time_breaks(series: Series, times: np.ndarray, gaps: str) -> np.ndarray:
    """The samples that do not follow the one before. Any is an error, unless gaps are split."""
    assert series.clock is not None
    table, step = series.table, usual_step(times)
    time = f"time ({table.label(series.clock.position)})"
    untimed = "time=False to take the rows as evenly spaced"
    if series.indices[0] > series.indices[-1]:
        untimed += ", once you have sorted them oldest first"
    if step <= 0:
        raise FileError(
            f"{table.source}: {time} mostly repeats from row to row or goes back, so it is too "
            f"coarse to show gaps. Name a finer column as `time`, or pass {untimed}."
        )
    breaks = jumps(times, step)
    if len(breaks) and gaps == "error":
        moved = times[breaks[0]] - times[breaks[0] - 1]
        how = f"jumps by {moved:.6g}" if moved > 0 else f"goes back by {-moved:.6g}"
        raise FileError(
            f"{table.source}, row {series.row(breaks[0])}: {time} {how if moved else 'repeats'}, "
            f"and its usual step is {step:.6g}.{_others(_rows(table, series.indices[breaks[1:]]))} "
            f"Pass {SPLIT} to start a new episode at each such gap, or {untimed}."
        )
    return breaks


def blank_breaks(series: Series, gaps: str) -> np.ndarray:
    """The samples that an empty row parts from the one before, if gaps are split."""
    blanks = list(series.table.blanks) if gaps == "split" else []
    return np.flatnonzero(np.diff(np.searchsorted(blanks, series.indices, "right"))) + 1


def joined_blanks(table: Table) -> list[str]:
    """A warning of the empty rows that are skipped in a file with no time column."""
    if not table.blanks:
        return []
    first, *later = table.blanks.values()
    return [
        f"{table.source}, row {first} holds no sample and is skipped.{_others(later)} No time "
        f"column tells whether samples are missing there: if they are, or a new run starts, "
        f"pass {SPLIT}."
    ]


def _rows(table: Table, indices: np.ndarray) -> np.ndarray:
    return np.asarray(table.rows)[indices]


def _others(rows: list[int] | np.ndarray) -> str:
    if not len(rows):
        return ""
    if len(rows) == 1:
        return f" See also row {rows[0]}."
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f" See also rows {', '.join(map(str, rows[:5]))}{more}."


def unbroken_runs(table: Table, good: np.ndarray, starts: np.ndarray) -> list[slice]:
    """The stretches of good samples. A lone sample is left out, since it shows no dynamics."""
    follows = good[1:] & good[:-1] & ~starts[1:]
    edges = np.flatnonzero(np.diff(follows, prepend=False, append=False)).reshape(-1, 2)
    runs = [slice(first, last + 1) for first, last in edges.tolist()]
    if not runs:
        raise FileError(
            f"{table.source} has no two whole samples in a row: {int(good.sum())} of its "
            f"{len(good)} rows of data are whole. Every chosen column needs a value in each row."
        )
    return runs
