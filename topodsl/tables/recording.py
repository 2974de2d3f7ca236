"""From a file to episodes: nothing is filled in, and no gap is joined over in silence."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from topodsl.errors import FileError
from topodsl.tables.cells import described
from topodsl.tables.columns import as_columns, headed, locate, time_column
from topodsl.tables.decimals import complaint, floats
from topodsl.tables.formats import read_table
from topodsl.tables.missing import as_markers, flagged, listing, marked, suspects
from topodsl.tables.sampling import WARNED, Sampling, jumps, read_times, unit_seconds, usual_step
from topodsl.tables.table import Table

_SPLIT = 'gaps="split"'
_UNTIMED = "time=False to take the rows as evenly spaced"


@dataclass(frozen=True)
class Recording:
    """Stretches (u, y, w) of consecutive samples, and what the user should be warned of."""

    episodes: list[list[np.ndarray]]
    sampling: Sampling | None
    remarks: list[str]


def read_recording(
    path: Any,
    inputs: Any,
    outputs: Any,
    *,
    measured: Any = None,
    time: Any = None,
    gaps: str = "error",
    missing: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    sheet: str | int | None = None,
) -> Recording:
    """Read a file. `Data.from_file` describes the arguments."""
    _check_options(time, gaps, encoding, decimal, delimiter, sheet)
    markers = None if missing is None else as_markers(missing)
    asked = as_columns("inputs", inputs)
    seen = asked + as_columns("outputs", outputs)
    wanted = seen + as_columns("measured", measured, optional=True)
    timed = [] if time is None or time is False else as_columns("time", time)
    table = read_table(path, wanted + timed, encoding=encoding, delimiter=delimiter, sheet=sheet)
    table = headed(table, wanted + timed)
    located = locate(table, wanted + timed)
    signals = [at for positions in located[: len(wanted)] for at in positions]
    _check_distinct(table, [at for positions in located for at in positions])
    if timed and len(located[-1]) > 1:
        raise FileError(f"{table.source}: time={time!r} is {len(located[-1])} columns: name one.")
    clock = located[-1][0] if timed else time_column(table, signals) if time is None else None

    decimal = decimal or table.decimal
    numbers = {at: floats(table, at, decimal) for at in signals}
    remarks = list(table.remarks)
    if markers != []:
        table = replace(table, faults=_marked_rows(table, numbers, markers or []) | table.faults)
        remarks += _unlisted_markers(table, numbers, markers or [])
    times, unit = None, ""
    if clock is not None:
        times, unit = read_times(table, clock, decimal)
        numbers[clock] = times
    good = _good_samples(table, numbers, clock, gaps)
    if table.misaligned and table.delimiter != " ":
        remarks.append(f"{table.source}: {table.misaligned}. Check the positions and `delimiter`.")
    if clock is not None and times is not None:
        breaks = _time_breaks(table, clock, np.where(good, times, np.nan), gaps)
    elif gaps == "split":
        breaks = list(table.blanks)
    else:
        breaks = []
        remarks += _joined_blanks(table)

    runs = _runs(table, good, breaks)
    values = np.column_stack([numbers[at] for at in signals])
    edges = [sum(map(len, located[: len(chosen)])) for chosen in (asked, seen)]
    sampling = None
    if clock is not None and times is not None:
        scale = 1.0 if unit else unit_seconds(table, clock, times)
        steps = np.concatenate([np.diff(times[run]) for run in runs])
        sampling = Sampling(
            float(np.median(steps)), float(steps.min()), float(steps.max()), unit, scale
        )
        if sampling.jitter > WARNED:
            remarks.append(
                f"{table.source} has {sampling}. The model takes all steps as equal, so the "
                f"difference acts as noise: resample the recording, or allow for it in `noise`."
            )
    return Recording([np.hsplit(values[run], edges) for run in runs], sampling, remarks)


def _check_options(
    time: Any, gaps: Any, encoding: Any, decimal: Any, delimiter: Any, sheet: Any
) -> None:
    def among(value: Any, *choices: str) -> bool:
        return isinstance(value, str) and value in choices

    one = isinstance(delimiter, str) and len(delimiter) == 1
    for keyword, value, valid, allowed in (
        (
            "time",
            time,
            isinstance(time, str | int | np.integer | None) and time is not True,
            "one column's name or position, or False for none",
        ),
        ("gaps", gaps, among(gaps, "error", "split"), '"error" or "split"'),
        ("encoding", encoding, isinstance(encoding, str | None), "a name such as 'cp1252'"),
        ("decimal", decimal, decimal is None or among(decimal, ".", ","), "'.' or ','"),
        (
            "delimiter",
            delimiter,
            delimiter is None or one and delimiter not in '"\r\n\0',
            "one character, or ' ' for any run of spaces and tabs",
        ),
        (
            "sheet",
            sheet,
            isinstance(sheet, str | int | np.integer | None) and not isinstance(sheet, bool),
            "one sheet's name or position",
        ),
    ):
        if not valid:
            raise FileError(f"{keyword}={value!r} is not understood: give {allowed}.")


def _check_distinct(table: Table, positions: list[int]) -> None:
    for count, at in enumerate(positions):
        if at in positions[:count]:
            raise FileError(
                f"{table.source}: {table.label(at)} is chosen twice. Each column is one input, "
                f"one output, one measured signal or the time."
            )


def _marked_rows(
    table: Table, numbers: dict[int, np.ndarray], markers: list[float]
) -> dict[int, str]:
    """By index, why a row that holds numbers is a gap."""
    faults = {}
    for at, column in numbers.items():
        why = {
            index: f"flagged {flag!r} by the file (missing=[] ignores its flags)"
            for index, flag in flagged(table, at).items()
        }
        for index in np.flatnonzero(marked(column, markers)).tolist():
            why[index] = "which `missing` marks as a gap"
        for index, reason in why.items():
            faults[index] = f"{table.label(at)} {described(table.columns[at][index])}, {reason}"
    return faults


def _unlisted_markers(
    table: Table, numbers: dict[int, np.ndarray], markers: list[float]
) -> list[str]:
    """Refuse what looks like a marker. Once the user has listed some, only remark on it."""
    kept = np.delete(np.arange(len(table.rows)), list(table.faults))
    odd = {at: values for at, column in numbers.items() if (values := suspects(column[kept]))}
    if not odd:
        return []
    at = next(iter(odd))
    first, *later = kept[np.isin(numbers[at][kept], odd[at])]
    found = [value for values in odd.values() for value in values[:5]]
    message = (
        f"{table.source}, row {table.rows[first]}: {table.label(at)} "
        f"{described(table.columns[at][first])}, which looks like a logger's mark for a missing "
        f"sample.{_others([table.rows[index] for index in later])} If it is, pass "
        f"{listing(markers + found)} and {_SPLIT}."
    )
    if markers:
        return [f"{message} It is read as a sample."]
    raise FileError(f"{message} If it is a sample, pass missing=[].")


def _good_samples(
    table: Table, numbers: dict[int, np.ndarray], clock: int | None, gaps: str
) -> np.ndarray:
    """Which samples are whole. One that is not is an error, unless gaps are split."""

    def cause(at: int, index: int) -> str:
        if at == clock:
            cell = described(table.columns[at][index])
            return f"{table.label(at)} {cell}, where a time is needed (time=False ignores it)"
        return complaint(table, at, index)

    good = np.ones(len(table.rows), bool)
    good[list(table.faults)] = False
    for at, column in numbers.items():
        if not np.isfinite(column).any():
            raise FileError(
                f"{table.source}, row {table.rows[0]}: {cause(at, 0)}, and no later row has a "
                f"number there. Check the choice of columns."
            )
        good &= np.isfinite(column)
    bad = np.flatnonzero(~good)
    if len(bad) and gaps == "error":
        index = int(bad[0])
        reason = table.faults.get(index) or next(
            cause(at, index) for at, column in numbers.items() if not np.isfinite(column[index])
        )
        raise FileError(
            f"{table.source}, row {table.rows[index]}: {reason}."
            f"{_others([table.rows[at] for at in bad[1:]])} Mend the file, or pass {_SPLIT} to "
            f"leave such rows out and start a new episode after each."
        )
    return good


def _time_breaks(table: Table, clock: int, times: np.ndarray, gaps: str) -> list[int]:
    step = usual_step(table, clock, times)
    breaks: list[int] = jumps(times, step).tolist()
    if breaks and gaps == "error":
        index = breaks[0]
        moved = times[index] - times[index - 1]
        how = (
            f"jumps by {moved:.6g}"
            if moved > 0
            else f"goes back by {-moved:.6g}"
            if moved
            else "repeats"
        )
        raise FileError(
            f"{table.source}, row {table.rows[index]}: time ({table.label(clock)}) {how}, and its "
            f"usual step is {step:.6g}.{_others([table.rows[at] for at in breaks[1:]])} Pass "
            f"{_SPLIT} to start a new episode at each such gap, or {_UNTIMED}."
        )
    return breaks


def _joined_blanks(table: Table) -> list[str]:
    if not table.blanks:
        return []
    first, *later = table.blanks.values()
    return [
        f"{table.source}, row {first} holds no sample and is skipped.{_others(later)} No time "
        f"column tells whether samples are missing there: if they are, or a new run starts, "
        f"pass {_SPLIT}."
    ]


def _others(rows: list[int]) -> str:
    if not rows:
        return ""
    if len(rows) == 1:
        return f" See also row {rows[0]}."
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f" See also rows {', '.join(map(str, rows[:5]))}{more}."


def _runs(table: Table, good: np.ndarray, breaks: list[int]) -> list[slice]:
    """The stretches of good samples between breaks. A lone sample shows no dynamics."""
    changes = np.flatnonzero(np.diff(good)) + 1
    edges = sorted({0, len(good), *breaks, *changes.tolist()})
    runs = [slice(a, b) for a, b in zip(edges, edges[1:], strict=False) if good[a] and b - a > 1]
    if not runs:
        raise FileError(
            f"{table.source} has no two whole samples in a row: {int(good.sum())} of its "
            f"{len(good)} rows of data are whole. Every chosen column needs a value in each row."
        )
    return runs
