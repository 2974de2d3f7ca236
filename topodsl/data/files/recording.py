"""Reading a file as episodes. No sample is filled in, and no gap is passed over in silence.

1. The file is read into a table of raw cells, and the chosen signals are found in it.
2. Their cells are turned into numbers.
3. The signals are grouped into series by their time columns, and each is put oldest first.
4. An instant of the first series is kept if every series has a good sample at it.
5. Each unbroken run of kept instants is an episode.
"""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from topodsl.data.files.cells import column_numbers
from topodsl.data.files.columns import as_columns, with_header
from topodsl.data.files.formats import read_table
from topodsl.data.files.gaps import (
    SPLIT,
    Readings,
    blank_breaks,
    good_samples,
    skipped_blank_remarks,
    time_breaks,
    unbroken_runs,
)
from topodsl.data.files.guards import SIZE_ADVICE, FileTooLargeError
from topodsl.data.files.long_format import Signal, find_signals
from topodsl.data.files.missing import as_markers, find_flags
from topodsl.data.files.series import Series, common_times, find_series, paired_samples
from topodsl.data.files.table import Table
from topodsl.data.files.times import TimeColumn
from topodsl.data.sampling import STEP_TOLERANCE, Sampling, mean_step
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


class _Alignment(NamedTuple):
    """The instants of the first series, and where each signal has its sample at them."""

    times: np.ndarray
    indices: dict[Signal, np.ndarray]
    """For each signal and instant, the index in the table. It has a meaning only within a run."""
    runs: list[slice]
    """The instants of each episode."""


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
    input_columns = as_columns("inputs", inputs)
    output_columns = as_columns("outputs", outputs)
    wanted = input_columns + output_columns + as_columns("measured", measured, optional=True)
    time_is_given = time is not None and time is not False
    if time_is_given:
        wanted += as_columns("time", time)

    try:
        table = read_table(path, wanted, encoding=encoding, delimiter=delimiter, sheet=sheet)
        table = with_header(table, wanted)
        _log.info("Read %d rows of %s.", len(table.rows), table.source)

        # One wanted name may stand for several signals, as that of a matrix does.
        located = find_signals(table, wanted)
        _check_distinct(table, _joined(located))
        if time_is_given:
            time = _single_position(table, located.pop(), time)
        inputs_end = len(_joined(located[: len(input_columns)]))
        outputs_end = len(_joined(located[: len(input_columns) + len(output_columns)]))
        return _recording(
            table,
            _joined(located),
            splits=[inputs_end, outputs_end],
            time=time,
            gaps=gaps,
            markers=markers,
            decimal=decimal or table.decimal,
        )
    except FileError:  # A FileTooLargeError is a MemoryError too, and keeps its own message.
        raise
    except MemoryError as error:
        raise FileTooLargeError(f"{path} does not fit in the free memory. {SIZE_ADVICE}") from error


def _recording(
    table: Table,
    signals: list[Signal],
    *,
    splits: list[int],
    time: int | bool | None,
    gaps: str,
    markers: list[float] | None,
    decimal: str | None,
) -> Recording:
    """The episodes of these signals. The inputs and the outputs among them end at `splits`."""
    readings = _readings(table, signals, markers, decimal)
    all_series, time_remarks = find_series(table, signals, time, decimal)
    first = all_series[0]
    remarks = [*table.remarks, *time_remarks]
    if table.misaligned and table.delimiter != " ":
        remarks.append(f"{table.source}: {table.misaligned}. Check the positions and `delimiter`.")
    if first.time_column is None and gaps == "error":
        remarks += skipped_blank_remarks(table)

    alignment = _aligned(table, all_series, readings, gaps, remarks)
    values = np.empty((len(first.indices), len(signals)))
    for k, signal in enumerate(signals):
        values[:, k] = readings.numbers[signal.position][alignment.indices[signal]]

    sampling = None
    if first.time_column is not None:
        sampling = _sampling(alignment, first.time_column)
        if sampling.jitter > STEP_TOLERANCE:
            remarks.append(
                f"{table.source} has {sampling}. The model takes all steps as equal, so the "
                f"difference acts as noise: resample the recording, or allow for it in `noise`."
            )

    rows = []
    if len(all_series) == 1:
        row_numbers = np.asarray(table.rows)[first.indices]
        rows = [row_numbers[run] for run in alignment.runs]
    return Recording(
        episodes=[np.hsplit(values[run], splits) for run in alignment.runs],
        sampling=sampling,
        remarks=remarks,
        names=[signal.tag or table.name(signal.position) for signal in signals],
        rows=rows,
    )


def _readings(
    table: Table, signals: list[Signal], markers: list[float] | None, decimal: str | None
) -> Readings:
    positions = dict.fromkeys(signal.position for signal in signals)  # tags share one column
    numbers = {position: column_numbers(table, position, decimal) for position in positions}
    flags = {}
    if markers != []:
        for position in positions:
            signal_flags = find_flags(table, position)
            if signal_flags is not None:
                flags[position] = signal_flags
    return Readings(numbers=numbers, flags=flags, markers=markers)


def _aligned(
    table: Table, all_series: list[Series], readings: Readings, gaps: str, remarks: list[str]
) -> _Alignment:
    """The instants at which every series has a good sample. Warnings go to `remarks`."""
    first = all_series[0]
    all_times = common_times(all_series)
    kept = np.ones(len(first.indices), bool)
    after_break = np.zeros(len(kept), bool)
    indices: dict[Signal, np.ndarray] = {}
    for series, times in zip(all_series, all_times, strict=True):
        good = good_samples(series, readings, gaps, remarks)
        times[~good] = np.nan
        if first.time_column is None:
            breaks = blank_breaks(series, gaps)
        else:
            breaks = time_breaks(series, times, gaps)
        samples = paired_samples(first, series, all_times[0], times, gaps)
        kept &= samples >= 0
        after_break[1:] |= np.diff(samples) != 1
        after_break[1:] |= np.isin(samples[1:], breaks)
        indices |= dict.fromkeys(series.signals, series.indices[samples])

    runs = unbroken_runs(table, kept, after_break)
    if len(all_series) > 1:
        _log.info("The signals have %d instants in common.", kept.sum())
        if len(runs) > 1 and gaps == "error":
            raise FileError(
                f"{table.source}, row {first.row(runs[0].stop)}: the signals do not all have one "
                f"sample at this time. Pass {SPLIT} to start a new episode at each such gap."
            )
    return _Alignment(times=all_times[0], indices=indices, runs=runs)


def _sampling(alignment: _Alignment, time_column: TimeColumn) -> Sampling:
    """The steps within the episodes. Those across a gap do not count."""
    steps = np.concatenate([np.diff(alignment.times[run]) for run in alignment.runs])
    return Sampling(
        median=np.median(steps).item(),
        least=steps.min().item(),
        greatest=steps.max().item(),
        unit=time_column.unit,
        unit_seconds=time_column.unit_seconds,
        mean=mean_step(steps),
        basis=time_column.basis,
    )


def _joined(located: list[list[Signal]]) -> list[Signal]:
    return [signal for signals in located for signal in signals]


def _single_position(table: Table, signals: list[Signal], time: str | int) -> int:
    """The position of the time column, for which the user's `time` has found these `signals`."""
    if len(signals) > 1 or signals[0].tag:
        raise FileError(f"{table.source}: time={time!r} is not a single column: name one.")
    return signals[0].position


def _check_distinct(table: Table, signals: list[Signal]) -> None:
    seen = set()
    for signal in signals:
        if signal in seen:
            raise FileError(
                f"{table.source}: {signal.label(table)} is chosen twice. Each column is one "
                f"input, one output, one measured signal or the time."
            )
        seen.add(signal)


def _check_options(
    time: Any, gaps: Any, encoding: Any, decimal: Any, delimiter: Any, sheet: Any
) -> None:
    def refuse(keyword: str, value: Any, allowed: str) -> NoReturn:
        raise FileError(f"{keyword}={value!r} is not understood: give {allowed}.")

    def is_one_of(value: Any, *choices: str) -> bool:
        return isinstance(value, str) and value in choices

    def is_delimiter(value: Any) -> bool:
        return isinstance(value, str) and len(value) == 1 and value not in '"\r\n\0'

    if time is True or not isinstance(time, str | int | np.integer | None):
        refuse("time", time, "one column's name or position, or False for none")
    if not is_one_of(gaps, "error", "split"):
        refuse("gaps", gaps, '"error" or "split"')
    if not isinstance(encoding, str | None):
        refuse("encoding", encoding, "a name such as 'cp1252'")
    if decimal is not None and not is_one_of(decimal, ".", ","):
        refuse("decimal", decimal, "'.' or ','")
    if delimiter is not None and not is_delimiter(delimiter):
        refuse("delimiter", delimiter, "one character, or ' ' for any run of spaces and tabs")
    if isinstance(sheet, bool) or not isinstance(sheet, str | int | np.integer | None):
        refuse("sheet", sheet, "one sheet's name or position")
