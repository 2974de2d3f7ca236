"""Judging which columns may be the time, by their names and their content.

Two words describe a column's steps. It *advances* if most steps go the same way, up or down. It is
*even* if most steps are also about equally long. `time_names` has the rules on names, and a *stamp*
is a date or a clock time.

The kinds of evidence are, from the strongest to the weakest:

- PLAIN_NAME: the user chose it, or else it is the first with a name like `time` or `t`.
- STAMPS: stamps that advance, under any name.
- NAMED_NUMBERS: numbers that advance under a name of time alone, such as `Zeit`, or even numbers
  under a heading that has a word or a unit of time.
- COARSE_STAMPS: stamps that differ between the first row and the last, but do not advance in
  most rows. They tell only the order of the rows.
- LEADING_NUMBERS: even numbers in the first column, or nameless ones with only a ROW_COUNT or
  labels before them.
- ROW_COUNT: even numbers in the first column, in steps of one or under a counter's name.
- EVEN_NUMBERS: even numbers anywhere else. They may be a ramp, so they are never the time.

Numbers whose heading states another unit, such as (V), are a signal and have no evidence, unless
the name is that of a counter or of time alone.

A table in long format may have its rows in any order, as a database returns them. So its times are
sorted before their steps are judged.
"""

import enum
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from topodsl.data.files import timestamps
from topodsl.data.files.cells import Kind, column_numbers, kind_of
from topodsl.data.files.long_format import Signal
from topodsl.data.files.numeric_times import from_numbers
from topodsl.data.files.table import Table
from topodsl.data.files.time_names import (
    core_words,
    names_counter,
    names_only_time,
    names_time,
    stated_unit,
)
from topodsl.data.files.times import TimeColumn, from_stamps
from topodsl.data.sampling import usual_step
from topodsl.errors import FileError

_HEAD_ROWS = 50
"""How many rows of each column are examined. Only a column that passes is read in full."""
_MIN_EVEN_ROWS = 5
"""Fewer rows than this are too often in even steps by chance."""
_MIN_REGULAR_SHARE = 0.7
"""The share of a time column's steps that must be regular. The others may be gaps. A lower value
allows more gaps, and takes more signals that drift for the time."""
_EVEN_STEP_TOLERANCE = 0.25
"""A step is even if it is within this fraction of the usual step. A higher value allows more
jitter, and takes more smooth signals for the time."""


class Evidence(enum.IntEnum):
    """Why a column may be the time. A lower value is stronger."""

    PLAIN_NAME = enum.auto()
    STAMPS = enum.auto()
    NAMED_NUMBERS = enum.auto()
    COARSE_STAMPS = enum.auto()
    LEADING_NUMBERS = enum.auto()
    ROW_COUNT = enum.auto()
    EVEN_NUMBERS = enum.auto()

    @property
    def is_strong(self) -> bool:
        """Whether a name or advancing stamps say that the column is a time."""
        return self <= Evidence.NAMED_NUMBERS

    @property
    def is_guess(self) -> bool:
        """Whether nothing but even steps speaks for the column."""
        return self >= Evidence.LEADING_NUMBERS


@dataclass(frozen=True)
class Head:
    """The first rows of a column, read as times."""

    times: np.ndarray
    stamped: bool
    """Whether they are stamps, and not numbers."""
    step: float
    """Their usual step. It is negative if they fall, and NaN if they are no times at all."""
    even: bool
    """Whether they are even, and too many to be so by chance."""


@dataclass(frozen=True)
class Candidate:
    """A column that may be the time."""

    position: int
    evidence: Evidence
    head: Head


class TimeColumns:
    """The columns of one table as possible times, judged by the rows `indices`."""

    def __init__(
        self, table: Table, signals: list[Signal], indices: np.ndarray, decimal: str | None
    ) -> None:
        self._table = table
        self._indices = indices
        self._decimal = decimal
        self._signal_positions = [signal.position for signal in signals]
        self._long_format = bool(signals[0].tag)
        self._columns_read: dict[int, TimeColumn] = {}
        self._surely_times = set(table.clocks.values())

    def read(self, position: int) -> TimeColumn:
        """The whole column as times. Each column is read only once."""
        if position not in self._columns_read:
            if timestamps.are_stamps(self._table.columns[position]):
                column = from_stamps(self._table, position)
            else:
                is_time = position in self._surely_times
                column = from_numbers(self._table, position, self._decimal, is_time)
            self._columns_read[position] = column
        return self._columns_read[position]

    def take_as_time(self, position: int) -> None:
        """Read this column as a time from here on, even if it goes in steps of one."""
        self._surely_times.add(position)
        self._columns_read.pop(position, None)

    def correct(self, column: TimeColumn) -> None:
        """Let `read` return this column in place of what it found at its position."""
        self._columns_read[column.position] = column

    def candidates(self, plain: int | None) -> list[Candidate]:
        """The columns that may be the time, the strongest first. `plain` has the plain name."""
        candidates = []
        leads = True  # whether only a row count or labels stand before the column
        for position, cells in enumerate(self._table.columns):
            if position in self._signal_positions:
                leads = False
                continue
            head = self._head(position)
            evidence: Evidence | None
            if position == plain:
                evidence = Evidence.PLAIN_NAME
            else:
                evidence = self._evidence(position, head, leads)
            holds_labels = kind_of(cells[self._indices[0]]) in (Kind.TEXT, Kind.EMPTY)
            leads = leads and (evidence is Evidence.ROW_COUNT or holds_labels)
            if evidence is not None:
                candidates.append(Candidate(position=position, evidence=evidence, head=head))
        return sorted(candidates, key=lambda candidate: (candidate.evidence, candidate.position))

    def _head(self, position: int) -> Head:
        column = self._table.columns[position]
        cells = [column[index] for index in self._indices[:_HEAD_ROWS].tolist()]
        stamped = timestamps.are_stamps(cells)
        times = _stamp_times(cells) if stamped else self._number_times(cells)
        if self._long_format and (stamped or names_time(self._table.name(position))):
            times = np.sort(times)
        return Head(
            times=times,
            stamped=stamped,
            step=usual_step(times),
            even=len(cells) >= _MIN_EVEN_ROWS and _is_even(times),
        )

    def _number_times(self, cells: list[Any]) -> np.ndarray:
        """The cells as numbers. The decimal mark is guessed, so that no column raises an error."""
        guessed_mark = "," if any("," in str(cell) for cell in cells) else "."
        one_column = replace(self._table, columns=[cells])
        return column_numbers(one_column, 0, self._decimal or guessed_mark)

    def _evidence(self, position: int, head: Head, leads: bool) -> Evidence | None:
        """What speaks for a column that has no plain name. The first rule that applies decides."""
        name = self._table.name(position)
        if head.stamped:
            if _advances(head.times):
                return Evidence.STAMPS
            cells = self._table.columns[position]
            if cells[self._indices[0]] != cells[self._indices[-1]]:
                return Evidence.COARSE_STAMPS
        if names_only_time(name) and _advances(head.times):
            return Evidence.NAMED_NUMBERS

        # Under any weaker name, the steps must be even and the unit must not be a signal's.
        if not head.even:
            return None
        unit = stated_unit(self._table, position)
        has_other_unit = bool(unit.name) and unit.seconds is None
        if has_other_unit and not names_counter(name):
            return None
        if names_time(name) or unit.seconds is not None:
            return Evidence.NAMED_NUMBERS

        # The heading says nothing of time, so only the column's place is left.
        if position in (0, self._table.index_position):
            if names_counter(name) or abs(head.step) == 1:
                return Evidence.ROW_COUNT
            return Evidence.LEADING_NUMBERS
        if leads and not core_words(name):
            return Evidence.LEADING_NUMBERS
        return Evidence.EVEN_NUMBERS

    def holds_throughout(self, candidate: Candidate) -> bool:
        """Whether the whole column bears out what its first rows suggested."""
        if candidate.evidence is Evidence.PLAIN_NAME:
            return True
        if candidate.evidence is Evidence.EVEN_NUMBERS:
            return False
        try:
            times = self.read(candidate.position).at(self._indices)
        except FileError:  # Its decimal mark cannot be told.
            return False
        if candidate.evidence is Evidence.COARSE_STAMPS:
            return _moves_one_way(times)
        if self._long_format:
            times = np.sort(times)
        if candidate.head.stamped or names_only_time(self._table.name(candidate.position)):
            return _advances(times)
        return _is_even(times)


def _stamp_times(cells: list[Any]) -> np.ndarray:
    """The stamps as seconds. A clock that starts again keeps counting."""
    times, _ = timestamps.column_seconds(np.array(cells))
    period = timestamps.period(cells)
    if period:
        return np.unwrap(times[np.isfinite(times)], period=period)
    return times


def _advances(times: np.ndarray) -> bool:
    """Whether most steps go the same way as the usual one."""
    return _most(_relative_steps(times) > 0)


def _is_even(times: np.ndarray) -> bool:
    """Whether most steps go the same way as the usual one, and about as far."""
    return _most(np.abs(_relative_steps(times) - 1) < _EVEN_STEP_TOLERANCE)


def _relative_steps(times: np.ndarray) -> np.ndarray:
    """The known steps as multiples of the usual step. There are none if that is zero or unknown."""
    steps = np.diff(times)
    step = usual_step(times)
    if not abs(step) > 0:
        return np.zeros(0)
    with np.errstate(over="ignore"):
        return steps[np.isfinite(steps)] / step


def _most(regular: np.ndarray) -> bool:
    return len(regular) > 0 and bool(np.mean(regular) >= _MIN_REGULAR_SHARE)


def _moves_one_way(times: np.ndarray) -> bool:
    """Whether the times change, and either never fall or never rise."""
    directions = set(np.sign(np.nan_to_num(np.diff(times)))) - {0}
    return len(directions) == 1
