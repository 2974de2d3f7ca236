"""Finding the time column of each signal, by its name and by its content.

Two words describe a column's steps. It *advances* if most steps go the same way, up or down. It is
*even* if most steps are also about equally long. `time_names` has the rules on names, and a *stamp*
is a date or a clock time.

If the format fixes the time columns, as LabVIEW's does, the signals take those, unless the user or
a plain name picks another. In any other file the search has five steps.

1. **Judge** each column that is no signal by its name and its first rows (`_evidence`). The kinds
   of evidence are, from the strongest to the weakest:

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

2. **Choose** the candidate with the strongest evidence that the whole column bears out
   (`_holds_throughout`). Of two with equal evidence, the one further left is taken.

3. **Warn**, if the choice rests on even numbers alone or there is none, wherever the rows may be in
   the wrong order (`_warn_of_order`).

4. **Assign** a time column to each signal, since a file may have one for each (`_assigned`). The
   *peers* of the chosen column are the candidates that are times of the same sort (`_is_peer`). A
   signal takes the peer that is named after it. Failing that, it takes the nearest to its left, or
   to its right if the file puts values before their times.

5. **Check** the column against any other clock, if it serves all signals and holds numbers
   (`_checked`). Dates outrank numbers, by the rules of `clock_check`.

A table in long format may have its rows in any order, as a database returns them. So its times are
sorted before their steps are judged.
"""

import enum
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from topodsl.data.files import timestamps
from topodsl.data.files.cells import Kind, column_numbers, described, kind_of
from topodsl.data.files.clock_check import checked_by_dates
from topodsl.data.files.long_format import Signal
from topodsl.data.files.numeric_times import from_numbers
from topodsl.data.files.table import Table
from topodsl.data.files.time_names import (
    core_words,
    is_time_of,
    names_counter,
    names_only_time,
    names_time,
    plainly_named_column,
    stated_unit,
)
from topodsl.data.files.times import TimeColumn, from_stamps
from topodsl.data.sampling import STEP_TOLERANCE, usual_step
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
_SAME_TIME_TOLERANCE = 1e-3
"""Two times within this fraction of a step are one, since a change of unit rounds them."""

_RESEMBLES_STAMP = re.compile(r"\d\d:\d\d|\d\D+\d+\D+\d{4}")
"""Text with a clock time in it, or with three numbers of which the last could be a year."""


class _Evidence(enum.IntEnum):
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
        return self <= _Evidence.NAMED_NUMBERS

    @property
    def is_guess(self) -> bool:
        """Whether nothing but even steps speaks for the column."""
        return self >= _Evidence.LEADING_NUMBERS


@dataclass(frozen=True)
class _Head:
    """The first rows of a column, read as times."""

    times: np.ndarray
    stamped: bool
    """Whether they are stamps, and not numbers."""
    step: float
    """Their usual step. It is negative if they fall, and NaN if they are no times at all."""
    even: bool
    """Whether they are even, and too many to be so by chance."""


@dataclass(frozen=True)
class _Candidate:
    """A column that may be the time."""

    position: int
    evidence: _Evidence
    head: _Head


class TimeSearch:
    """The search for the time columns of one table, judged by the rows `indices`."""

    def __init__(
        self, table: Table, signals: list[Signal], indices: np.ndarray, decimal: str | None
    ) -> None:
        self.remarks: list[str] = []
        """The warnings for the user."""
        self.only_orders_rows = False
        """Whether the column that was chosen is too coarse to tell more than the rows' order."""
        self.has_several_clocks = False
        """Whether the file has several time columns, so that some may end before the table does."""
        self._table = table
        self._indices = indices
        self._decimal = decimal
        self._signal_positions = [signal.position for signal in signals]
        self._long_format = bool(signals[0].tag)
        self._columns_read: dict[int, TimeColumn] = {}
        self._surely_times = set(table.clocks.values())

    def time_positions(self, given: int | None) -> list[int | None]:
        """The position of each signal's time column, or None. `given` is the user's choice."""
        table = self._table
        signal_count = len(self._signal_positions)
        plain = plainly_named_column(table, self._signal_positions) if given is None else given
        if table.clocks:
            self.has_several_clocks = len(self._surely_times) > 1
            return [self._in_fixed_format(signal, plain) for signal in self._signal_positions]

        candidates = self._candidates(plain)
        chosen = next(filter(self._holds_throughout, candidates), None)
        if chosen is None or chosen.evidence.is_guess:
            self._warn_of_order(chosen, candidates)
            self._warn_of_unread_time()
        if chosen is None:
            return [None] * signal_count
        self.only_orders_rows = chosen.evidence is _Evidence.COARSE_STAMPS
        user_chose = given is not None
        assigned = self._assigned(chosen, candidates, user_chose)
        if len(set(assigned)) > 1:
            return list(assigned)
        return [self._checked(assigned[0], candidates, user_chose)] * signal_count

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

    def _in_fixed_format(self, signal: int, plain: int | None) -> int | None:
        if plain is not None:
            return plain
        clock = self._table.clocks.get(signal)
        return None if clock in self._signal_positions else clock

    # Step 1: judge each column by its name and its first rows.

    def _candidates(self, plain: int | None) -> list[_Candidate]:
        """The columns that may be the time, the strongest first. `plain` has the plain name."""
        candidates = []
        leads = True  # whether only a row count or labels stand before the column
        for position, cells in enumerate(self._table.columns):
            if position in self._signal_positions:
                leads = False
                continue
            head = self._head(position)
            evidence: _Evidence | None
            if position == plain:
                evidence = _Evidence.PLAIN_NAME
            else:
                evidence = self._evidence(position, head, leads)
            holds_labels = kind_of(cells[self._indices[0]]) in (Kind.TEXT, Kind.EMPTY)
            leads = leads and (evidence is _Evidence.ROW_COUNT or holds_labels)
            if evidence is not None:
                candidates.append(_Candidate(position=position, evidence=evidence, head=head))
        return sorted(candidates, key=lambda candidate: (candidate.evidence, candidate.position))

    def _head(self, position: int) -> _Head:
        column = self._table.columns[position]
        cells = [column[index] for index in self._indices[:_HEAD_ROWS].tolist()]
        stamped = timestamps.are_stamps(cells)
        times = _stamp_times(cells) if stamped else self._number_times(cells)
        if self._long_format and (stamped or names_time(self._table.name(position))):
            times = np.sort(times)
        return _Head(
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

    def _evidence(self, position: int, head: _Head, leads: bool) -> _Evidence | None:
        """What speaks for a column that has no plain name. The first rule that applies decides."""
        name = self._table.name(position)
        if head.stamped:
            if _advances(head.times):
                return _Evidence.STAMPS
            cells = self._table.columns[position]
            if cells[self._indices[0]] != cells[self._indices[-1]]:
                return _Evidence.COARSE_STAMPS
        if names_only_time(name) and _advances(head.times):
            return _Evidence.NAMED_NUMBERS

        # Under any weaker name, the steps must be even and the unit must not be a signal's.
        if not head.even:
            return None
        unit = stated_unit(self._table, position)
        has_other_unit = bool(unit.name) and unit.seconds is None
        if has_other_unit and not names_counter(name):
            return None
        if names_time(name) or unit.seconds is not None:
            return _Evidence.NAMED_NUMBERS

        # The heading says nothing of time, so only the column's place is left.
        if position in (0, self._table.index_position):
            if names_counter(name) or abs(head.step) == 1:
                return _Evidence.ROW_COUNT
            return _Evidence.LEADING_NUMBERS
        if leads and not core_words(name):
            return _Evidence.LEADING_NUMBERS
        return _Evidence.EVEN_NUMBERS

    # Step 2: check the whole column.

    def _holds_throughout(self, candidate: _Candidate) -> bool:
        """Whether the whole column bears out what its first rows suggested."""
        if candidate.evidence is _Evidence.PLAIN_NAME:
            return True
        if candidate.evidence is _Evidence.EVEN_NUMBERS:
            return False
        try:
            times = self.read(candidate.position).at(self._indices)
        except FileError:  # Its decimal mark cannot be told.
            return False
        if candidate.evidence is _Evidence.COARSE_STAMPS:
            return _moves_one_way(times)
        if self._long_format:
            times = np.sort(times)
        if candidate.head.stamped or names_only_time(self._table.name(candidate.position)):
            return _advances(times)
        return _is_even(times)

    # Step 3: warn where the order of the rows is in doubt.

    def _warn_of_order(self, guess: _Candidate | None, candidates: list[_Candidate]) -> None:
        """Warn wherever the rows may be in the wrong order, given that no column is surely time."""
        if guess is not None and guess.head.step < 0:
            self._warn_of_reversal(guess.position)
            return
        by_position = {candidate.position: candidate for candidate in candidates}
        for position in range(len(self._table.columns)):
            doubt = self._doubt_of_order(position, by_position.get(position))
            if doubt:
                self._warn(position, doubt)

    def _warn_of_reversal(self, position: int) -> None:
        """Warn that a falling column reverses the rows, if its name could be that of a signal."""
        name = self._table.name(position)
        if core_words(name) and not names_counter(name):
            self._warn(
                position,
                "falls in even steps, so it is taken as the time and the rows are reversed. If it "
                "is not, pass time=False.",
            )

    def _doubt_of_order(self, position: int, candidate: _Candidate | None) -> str:
        """How this column suggests that the rows are not oldest first, or "" if it does not."""
        if candidate is not None:
            if candidate.evidence is _Evidence.EVEN_NUMBERS and candidate.head.step < 0:
                return (
                    f"falls in even steps. If it is the time, the newest row is first: pass "
                    f"time={position}. If it is not, pass time=False."
                )
            if candidate.head.stamped and abs(candidate.head.step) > 0:
                return (
                    "holds times in no order. Sort the rows by it, or pass time=False if they are "
                    "oldest first already."
                )
        cell = self._table.columns[position][self._indices[0]]
        if _is_unreadable_stamp(cell) and (position == 0 or names_time(self._table.name(position))):
            return (
                f"{described(cell)}, which cannot be read as a time. Write times as "
                f"2026-03-01 14:30:00, or pass time=False if the rows are oldest first and evenly "
                f"spaced."
            )
        return ""

    def _warn_of_unread_time(self) -> None:
        for name, reason in self._table.unread.items():
            if names_only_time(name):
                self.remarks.append(
                    f"{self._table.source}: {name!r} {reason}, so it shows neither the sampling "
                    f"time nor gaps. Save it as seconds, or pass time=False if the samples are "
                    f"oldest first and evenly spaced."
                )

    def _warn(self, position: int, predicate: str) -> None:
        """Add a warning whose subject is this column."""
        self.remarks.append(f"{self._table.source}: {self._table.label(position)} {predicate}")

    # Step 4: give each signal its time column.

    def _assigned(
        self, chosen: _Candidate, candidates: list[_Candidate], user_chose: bool
    ) -> list[int]:
        """For each signal, its own time column if it has one, and otherwise the `chosen`."""
        peers = sorted(
            candidate.position
            for candidate in candidates
            if candidate is chosen or self._is_peer(candidate, chosen, user_chose)
        )
        self.has_several_clocks = len(peers) > 1
        if self.has_several_clocks and self.read(chosen.position).unit_seconds is not None:
            # Beside a clock, a column in steps of one is a slower clock and no count of rows.
            self._surely_times.update(peers)
            self._columns_read = {chosen.position: self.read(chosen.position)}
        values_first = self._puts_values_first(peers)
        assigned = [self._peer_of(signal, peers, values_first) for signal in self._signal_positions]
        if len(set(assigned)) > 1:
            self._warn_of_pairing(assigned)
            return assigned

        # One column serves all signals. A plain name is not given up for a merely nearer one.
        clock = assigned[0]
        is_plain = chosen.evidence is _Evidence.PLAIN_NAME
        if is_plain and not self._named_alike(clock, chosen.position):
            is_their_own = any(self._is_time_of(clock, signal) for signal in self._signal_positions)
            if not is_their_own or self._same_step(clock, chosen.position):
                return [chosen.position] * len(assigned)
        return assigned

    def _is_peer(self, other: _Candidate, chosen: _Candidate, user_chose: bool) -> bool:
        """Whether the `other` column is a time of the same sort as the `chosen` one."""
        if other.head.stamped != chosen.head.stamped or other.evidence is _Evidence.COARSE_STAMPS:
            return False
        step = abs(chosen.head.step)
        same_step = abs(abs(other.head.step) - step) <= STEP_TOLERANCE * step
        if self._named_alike(other.position, chosen.position):
            same_heading = self._repeats_heading(other.position, chosen.position)
            return other.evidence.is_strong or same_step or same_heading
        if user_chose:
            return False
        if any(self._is_time_of(other.position, signal) for signal in self._signal_positions):
            return True
        if not other.evidence.is_strong:
            return False
        return other.head.stamped or same_step or self._is_time_of_neighbour(chosen.position)

    def _repeats_heading(self, one: int, other: int) -> bool:
        """Whether the header has one entry over both, but for a suffix such as pandas adds."""
        names = {re.sub(r"(?<=\D)\.\d+$", "", self._table.name(at)) for at in (one, other)}
        has_name_between = any(map(self._table.name, range(min(one, other) + 1, max(one, other))))
        return has_name_between and len(names) == 1

    def _is_time_of_neighbour(self, position: int) -> bool:
        """Whether a time column is named after a column beside it, and so is not everyone's."""
        return any(self._is_time_of(position, at) for at in (max(position - 1, 0), position + 1))

    def _same_step(self, one: int, other: int) -> bool:
        """Whether two time columns have one step, once they are in one unit."""
        reference = self.read(other)
        step = abs(usual_step(self.read(one).in_terms_of(reference, self._indices)))
        reference_step = abs(usual_step(reference.at(self._indices)))
        return not abs(step - reference_step) > STEP_TOLERANCE * reference_step

    def _puts_values_first(self, peers: list[int]) -> bool:
        """Whether the columns go value, time, value, time, and not time, value, time, value."""
        if min(self._signal_positions) < peers[0]:
            return True
        starts_with_time = peers[0] == 0
        ends_with_time = peers[-1] == len(self._table.columns) - 1
        return ends_with_time and not starts_with_time

    def _peer_of(self, signal: int, peers: list[int], values_first: bool) -> int:
        """The first peer that is named after the signal, or else the nearest on the usual side."""
        for peer in peers:
            if self._is_time_of(peer, signal):
                return peer
        left = [peer for peer in peers if peer < signal]
        right = [peer for peer in peers if peer > signal]
        if right and (values_first or not left):
            return right[0]
        return left[-1]

    def _warn_of_pairing(self, assigned: list[int]) -> None:
        """Warn if samples are shifted by time columns whose names do not tell their signals."""
        table = self._table
        first = self.read(assigned[0])
        first_times = first.at(self._indices)
        tolerance = _SAME_TIME_TOLERANCE * abs(usual_step(first_times))
        for signal, position in zip(self._signal_positions, assigned, strict=True):
            other = self.read(position)
            if self._is_time_of(position, signal) or self._named_alike(position, first.position):
                continue
            if np.any(np.abs(other.in_terms_of(first, self._indices) - first_times) > tolerance):
                self._warn(
                    signal,
                    f"is aligned by the times in {table.label(position)}, which differ from those "
                    f"in {table.label(first.position)}. If each row is one instant, pass "
                    f"time={first.position}.",
                )
                return

    # Step 5: check the one time column against the other clocks.

    def _checked(self, position: int, candidates: list[_Candidate], user_chose: bool) -> int:
        """The position of the time column, once it has been compared with the others."""
        column = self.read(position)
        if column.basis == "stamps":
            return position
        others = [candidate for candidate in candidates if candidate.position != position]
        dates = next((self.read(other.position) for other in others if self._is_dated(other)), None)
        if dates is not None:
            column, remark = checked_by_dates(self._table, column, dates, self._indices, user_chose)
            self._columns_read[column.position] = column
            if remark:
                self.remarks.append(remark)
        elif not user_chose:
            self._warn_of_nearer_clock(position, others)
        return column.position

    def _is_dated(self, candidate: _Candidate) -> bool:
        """Whether the column holds stamps, or is named for time and holds dates as numbers."""
        if candidate.evidence.is_guess or not self._holds_throughout(candidate):
            return False
        if candidate.head.stamped:
            return True
        # Beside other clocks, such numbers may be those of another signal.
        if self.has_several_clocks or not names_only_time(self._table.name(candidate.position)):
            return False
        return self.read(candidate.position).basis in ("stamps", "size")

    def _warn_of_nearer_clock(self, position: int, others: list[_Candidate]) -> None:
        """Warn if a clock with another step stands between the time column and a signal."""
        table = self._table
        for other in others:
            is_between = position < other.position < max(self._signal_positions)
            if not is_between or other.evidence is not _Evidence.NAMED_NUMBERS:
                continue
            if not self._holds_throughout(other) or self._same_step(other.position, position):
                continue
            self.remarks.append(
                f"{table.source} has two clocks that disagree: {table.label(position)}, which is "
                f"taken, and {table.label(other.position)} have different steps. Pass "
                f"time={position} or time={other.position} to say which one the signals follow."
            )
            return

    def _is_time_of(self, position: int, signal: int) -> bool:
        return is_time_of(self._table.name(position), self._table.name(signal))

    def _named_alike(self, one: int, other: int) -> bool:
        """Whether two names differ at most in a number, a struct or a unit of time."""
        return core_words(self._table.name(one)) == core_words(self._table.name(other))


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
    return steps[np.isfinite(steps)] / step


def _most(regular: np.ndarray) -> bool:
    return len(regular) > 0 and bool(np.mean(regular) >= _MIN_REGULAR_SHARE)


def _moves_one_way(times: np.ndarray) -> bool:
    """Whether the times change, and either never fall or never rise."""
    directions = set(np.sign(np.nan_to_num(np.diff(times)))) - {0}
    return len(directions) == 1


def _is_unreadable_stamp(cell: Any) -> bool:
    return kind_of(cell) is Kind.TEXT and _RESEMBLES_STAMP.search(str(cell)) is not None
