"""Reading a file as episodes. No sample is filled in, and no gap is passed over in silence."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from topodsl.data.files.alignment import common_times, paired
from topodsl.data.files.columns import as_columns, with_header
from topodsl.data.files.decimals import floats
from topodsl.data.files.formats import read_table
from topodsl.data.files.gaps import (
    SPLIT,
    blank_breaks,
    good_samples,
    joined_blanks,
    time_breaks,
    unbroken_runs,
)
from topodsl.data.files.limits import ADVICE, FileTooLargeError
from topodsl.data.files.long_format import Signal, find_signals
from topodsl.data.files.missing import as_markers, flagged
from topodsl.data.files.series import find_series
from topodsl.data.files.table import Table
from topodsl.data.sampling import WARNED, Sampling
from topodsl.errors import FileError

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """The episodes (u, y, w) of a file, their time steps, and the warnings for the user."""

    episodes: list[list[np.ndarray]]
    sampling: Sampling | None
    remarks: list[str]
    names: list[str]
    """The heading or tag of each input, output and measured signal, or "" where there is none."""
    rows: list[np.ndarray]
    """The file's row number of each sample, by episode. It is empty if signals differ in them."""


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
    try:
        chosen = wanted + timed
        table = read_table(path, chosen, encoding=encoding, delimiter=delimiter, sheet=sheet)
        table = with_header(table, chosen)
        _log.info("Read %d rows of %s.", len(table.rows), table.source)
        located = find_signals(table, chosen)
        _check_distinct(table, [signal for signals in located for signal in signals])
        if timed:
            if len(located[-1]) > 1 or located[-1][0].tag:
                raise FileError(f"{table.source}: time={time!r} is not a single column: name one.")
            time = located.pop()[0].position
        signals = [signal for signals in located for signal in signals]
        edges = [sum(map(len, located[: len(columns)])) for columns in (asked, seen)]
        return _recording(table, signals, edges, time, gaps, markers, decimal or table.decimal)
    except FileError:
        raise
    except MemoryError as error:
        raise FileTooLargeError(f"{path} does not fit in the free memory. {ADVICE}") from error


def _recording(
    table: Table,
    signals: list[Signal],
    edges: list[int],
    time: int | bool | None,
    gaps: str,
    markers: list[float] | None,
    decimal: str | None,
) -> Recording:
    """The episodes of these signals. The inputs and the outputs among them end at `edges`."""
    numbers = {at: floats(table, at, decimal) for at in dict.fromkeys(s.position for s in signals)}
    flags = {at: found for at in numbers if markers != [] and (found := flagged(table, at))}
    series, guesses = find_series(table, signals, time, decimal)
    remarks = [*table.remarks, *guesses]
    if table.misaligned and table.delimiter != " ":
        remarks.append(f"{table.source}: {table.misaligned}. Check the positions and `delimiter`.")
    first, clock = series[0], series[0].clock
    times = common_times(series)
    if clock is None and gaps == "error":
        remarks += joined_blanks(table)

    # Each instant of the first series is kept if every series has a good sample at it.
    kept = np.ones(len(first.indices), bool)
    starts = np.zeros(len(kept), bool)
    rows: dict[Signal, np.ndarray] = {}
    for one, own in zip(series, times, strict=True):
        good = good_samples(one, numbers, flags, markers, gaps, remarks)
        own[~good] = np.nan
        breaks = time_breaks(one, own, gaps) if clock else blank_breaks(one, gaps)
        samples = paired(first, one, times[0], own, gaps)
        kept &= samples >= 0
        starts[1:] |= (np.diff(samples) != 1) | np.isin(samples[1:], breaks)
        rows |= dict.fromkeys(one.signals, one.indices[samples])
    runs = unbroken_runs(table, kept, starts)
    if len(series) > 1:
        _log.info("The signals have %d instants in common.", kept.sum())
        if len(runs) > 1 and gaps == "error":
            raise FileError(
                f"{table.source}, row {first.row(runs[0].stop)}: the signals do not all have one "
                f"sample at this time. Pass {SPLIT} to start a new episode at each such gap."
            )
    values = np.empty((len(kept), len(signals)))
    for k, signal in enumerate(signals):
        values[:, k] = numbers[signal.position][rows[signal]]
    sampling = None
    if clock is not None:
        steps = np.concatenate([np.diff(times[0][run]) for run in runs])
        median, least, greatest = np.median(steps).item(), steps.min().item(), steps.max().item()
        sampling = Sampling(median, least, greatest, clock.unit, clock.unit_seconds)
        if sampling.jitter > WARNED:
            remarks.append(
                f"{table.source} has {sampling}. The model takes all steps as equal, so the "
                f"difference acts as noise: resample the recording, or allow for it in `noise`."
            )
    episodes = [np.hsplit(values[run], edges) for run in runs]
    names = [signal.tag or table.name(signal.position) for signal in signals]
    numbered = np.asarray(table.rows)[first.indices]
    shared = [numbered[run] for run in runs] if len(series) == 1 else []
    return Recording(episodes, sampling, remarks, names, shared)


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


def _check_distinct(table: Table, signals: list[Signal]) -> None:
    seen = set()
    for signal in signals:
        if signal in seen:
            label = f"tag {signal.tag!r}" if signal.tag else table.label(signal.position)
            raise FileError(
                f"{table.source}: {label} is chosen twice. Each column is one input, one output, "
                f"one measured signal or the time."
            )
        seen.add(signal)
