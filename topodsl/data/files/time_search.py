"""Finding the time column of each signal, by its name or by its content.

Unless the user names it, the time is the first of these among the columns that are not signals:

1. a column that is plainly named `time`, `t`, `timestamp` or `datetime`;
2. dates or clock times that advance from row to row, under any name;
3. numbers that advance, under a name that speaks of time, such as `Zeit` or `tout`;
4. dates that are too coarse to advance in each row, which tell only the order of the rows;
5. numbers in even steps in the first column, or in the second after a count of the rows.

Numbers that fall in even steps in any other column may be a ramp, so they only draw a warning.

Where several columns are times of one kind, each signal takes the one that is named after it.
Failing that, it takes the nearest to its left, or to its right if the file puts values first.
"""

import contextlib
import enum
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from topodsl.data.files import timestamps
from topodsl.data.files.cells import Kind, described, kind
from topodsl.data.files.decimals import floats
from topodsl.data.files.long_format import Signal
from topodsl.data.files.table import Table
from topodsl.data.files.time_names import (
    is_time_of,
    names_counter,
    names_only_time,
    names_time,
    own_words,
    plainly_named,
    stated_unit,
)
from topodsl.data.files.times import TimeColumn, read_times
from topodsl.data.sampling import WARNED, usual_step
from topodsl.errors import FileError

_HEAD = 50
"""How many rows of each column are examined. Only a column that passes is read in full."""
_FEWEST = 5
"""Fewer rows than this are too often in even steps by chance."""
_MOST = 0.7
"""The share of a time column's steps that must be regular. The others may be gaps."""
_EVEN = 0.25
"""A step is regular if it is within this fraction of the usual step."""


class _Evidence(enum.IntEnum):
    """Why a column may be the time. The strongest reason comes first."""

    PLAIN_NAME = enum.auto()
    STAMPS = enum.auto()
    NAMED_NUMBERS = enum.auto()
    COARSE_STAMPS = enum.auto()
    LEADING_NUMBERS = enum.auto()
    ROW_COUNT = enum.auto()
    EVEN_NUMBERS = enum.auto()


@dataclass(frozen=True, order=True)
class _Candidate:
    evidence: _Evidence
    position: int
    step: float
    stamped: bool


def _is_regular(times: np.ndarray, *, even: bool) -> bool:
    """Whether most steps go the same way, and if `even`, about as far."""
    steps, step = np.diff(times), usual_step(times)
    steps = steps[np.isfinite(steps)]
    if not abs(step) > 0:
        return False
    return bool(np.mean(np.abs(steps / step - 1) < _EVEN if even else steps / step > 0) >= _MOST)


def _is_unreadable_time(cell: Any) -> bool:
    return kind(cell) is Kind.TEXT and bool(re.search(r"\d\d:\d\d|\d\D+\d+\D+\d{4}", str(cell)))


class TimeSearch:
    """The search for the time columns of one table, judged by the rows `indices`."""

    def __init__(
        self, table: Table, signals: list[Signal], indices: np.ndarray, decimal: str | None
    ) -> None:
        self.table, self.indices, self.decimal = table, indices, decimal
        self.signals = [signal.position for signal in signals]
        self.any_order = bool(signals[0].tag)
        self.remarks: list[str] = []
        self.coarse = False
        """Whether the column that was found tells only the order of the rows."""
        self._read: dict[int, TimeColumn] = {}

    def read(self, position: int) -> TimeColumn:
        if position not in self._read:
            self._read[position] = read_times(self.table, position, self.decimal)
        return self._read[position]

    def clocks(self, chosen: int | None) -> list[int | None]:
        """The position of each signal's time column."""
        table = self.table
        plain = plainly_named(table, self.signals) if chosen is None else chosen
        if table.clock is not None:
            fixed = None if table.clock in self.signals else table.clock
            return [fixed if plain is None else plain] * len(self.signals)
        found: list[_Candidate] = []
        for at in range(len(table.columns)):
            counted = bool(found) and at == 1 and found[0].evidence is _Evidence.ROW_COUNT
            if at not in self.signals and (candidate := self._judged(at, at == plain, counted)):
                found.append(candidate)
        found.sort()
        best = next(filter(self._holds_throughout, found), None)
        if best is None or best.evidence > _Evidence.COARSE_STAMPS:
            self._remark_on_guesses(best, found)
        if best is None:
            return [None] * len(self.signals)
        self.coarse = best.evidence is _Evidence.COARSE_STAMPS
        return self._assigned(best, found, chosen is not None)

    def _head(self, at: int) -> list:
        return [self.table.columns[at][index] for index in self.indices[:_HEAD].tolist()]

    def _judged(self, at: int, plain: bool, after_count: bool) -> _Candidate | None:
        cells, name, head = self.table.columns[at], self.table.name(at), self._head(at)
        if stamped := timestamps.are_stamps(head):
            times = timestamps.column_seconds(np.array(head))[0]
            if period := timestamps.period(head):
                times = np.unwrap(times[np.isfinite(times)], period=period)
        else:
            mark = "," if any("," in str(cell) for cell in head) else "."
            times = floats(replace(self.table, columns=[head]), 0, self.decimal or mark)
        times = np.sort(times) if self.any_order and (stamped or names_time(name)) else times
        step = usual_step(times)
        unit, seconds = stated_unit(self.table, at)
        even = len(head) >= _FEWEST and _is_regular(times, even=True)
        if plain:
            evidence = _Evidence.PLAIN_NAME
        elif stamped and _is_regular(times, even=False):
            evidence = _Evidence.STAMPS
        elif stamped and cells[self.indices[0]] != cells[self.indices[-1]]:
            evidence = _Evidence.COARSE_STAMPS
        elif names_only_time(name) and _is_regular(times, even=False):
            evidence = _Evidence.NAMED_NUMBERS
        elif not even or unit and seconds is None and not names_counter(name):
            return None
        elif names_time(name) or seconds:
            evidence = _Evidence.NAMED_NUMBERS
        elif at == 0 and (names_counter(name) or abs(step) == 1):
            evidence = _Evidence.ROW_COUNT
        elif at == 0 or after_count and not own_words(name):
            evidence = _Evidence.LEADING_NUMBERS
        else:
            evidence = _Evidence.EVEN_NUMBERS
        return _Candidate(evidence, at, step, stamped)

    def _holds_throughout(self, candidate: _Candidate) -> bool:
        """Whether the whole column bears out what its first rows suggested."""
        if candidate.evidence is _Evidence.PLAIN_NAME:
            return True
        if candidate.evidence is not _Evidence.EVEN_NUMBERS:
            with contextlib.suppress(FileError):
                times = self.read(candidate.position).at(self.indices)
                if candidate.evidence is _Evidence.COARSE_STAMPS:
                    return len(set(np.sign(np.nan_to_num(np.diff(times)))) - {0}) == 1
                named = candidate.stamped or names_only_time(self.table.name(candidate.position))
                return _is_regular(np.sort(times) if self.any_order else times, even=not named)
        return False

    def _remark_on_guesses(self, best: _Candidate | None, found: list[_Candidate]) -> None:
        """Warn wherever the rows may be in the wrong order, now that no column is surely time."""
        table = self.table
        if best is not None and best.step < 0:
            name = table.name(best.position)
            if own_words(name) and not names_counter(name):
                self.remarks.append(
                    f"{table.source}: {table.label(best.position)} falls in even steps, so it is "
                    f"taken as the time and the rows are reversed. If it is not, pass time=False."
                )
            return
        falling = [c.position for c in found if c.step < 0 and c.evidence is _Evidence.EVEN_NUMBERS]
        unsorted = [c.position for c in found if c.stamped and abs(c.step) > 0]
        for at in range(len(table.columns)):
            cell = table.columns[at][self.indices[0]]
            if at in falling:
                self.remarks.append(
                    f"{table.source}: {table.label(at)} falls in even steps. If it is the time, "
                    f"the newest row is first: pass time={at}. If it is not, pass time=False."
                )
            elif at in unsorted:
                self.remarks.append(
                    f"{table.source}: {table.label(at)} holds times in no order. Sort the rows by "
                    f"it, or pass time=False if they are oldest first already."
                )
            elif _is_unreadable_time(cell) and (at == 0 or names_time(table.name(at))):
                self.remarks.append(
                    f"{table.source}: {table.label(at)} {described(cell)}, which cannot be read "
                    f"as a time. Write times as 2026-03-01 14:30:00, or pass time=False if the "
                    f"rows are oldest first and evenly spaced."
                )

    def _assigned(
        self, best: _Candidate, found: list[_Candidate], chosen: bool
    ) -> list[int | None]:
        """For each signal, its own time column if it has one, and otherwise the `best`."""
        name = self.table.name

        def alike(position: int) -> bool:
            return own_words(name(position)) == own_words(name(best.position))

        def is_peer(other: _Candidate) -> bool:
            at = other.position
            if other.stamped != best.stamped or other.evidence is _Evidence.COARSE_STAMPS:
                return False
            named = other.evidence <= _Evidence.NAMED_NUMBERS
            same_step = abs(abs(other.step) - abs(best.step)) <= WARNED * abs(best.step)
            if alike(at):
                return named or same_step
            owned = any(is_time_of(name(at), name(signal)) for signal in self.signals)
            return not chosen and (owned or named and (other.stamped or same_step))

        peers = sorted({best.position, *(other.position for other in found if is_peer(other))})
        last = len(self.table.columns) - 1
        values_first = min(self.signals) < peers[0] or peers[0] > 0 and peers[-1] == last
        own = []
        for signal in self.signals:
            left = [at for at in peers if at < signal][-1:]
            right = [at for at in peers if at > signal][:1]
            owners = [at for at in peers if is_time_of(name(at), name(signal))]
            own.append([*owners, *(right + left if values_first else left + right)][0])
        if len(set(own)) == 1 and not alike(own[0]) and best.evidence is _Evidence.PLAIN_NAME:
            own = [best.position] * len(own)
        if len(set(own)) > 1:
            self._remark_on_pairing(own)
        return list(own)

    def _remark_on_pairing(self, own: list[int]) -> None:
        """Warn if samples are shifted by time columns whose names do not tell their signals."""
        table, first = self.table, self.read(own[0])
        for signal, at in zip(self.signals, own, strict=True):
            name, other = table.name(at), self.read(at)
            told = is_time_of(name, table.name(signal))
            if told or own_words(name) == own_words(table.name(own[0])):
                continue
            if np.nan_to_num(other.values - first.values + other.origin - first.origin).any():
                self.remarks.append(
                    f"{table.source}: {table.label(signal)} is aligned by the times in "
                    f"{table.label(at)}, which differ from those in {table.label(own[0])}. If "
                    f"each row is one instant, pass time={own[0]}."
                )
                return
