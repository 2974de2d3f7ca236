"""Finding the time column of each signal, by its name and by its content.

A *stamp* is a date or a clock time, and a column is *even* if most of its steps are about equal.

If the format fixes the time columns, as LabVIEW's does, the signals take those, unless the user or
a plain name picks another. In any other file the search has five steps.

1. **Judge** each column that is no signal by its name and its first rows (`time_evidence`).

2. **Choose** the candidate with the strongest evidence that the whole column bears out. Of two with
   equal evidence, the one further left is taken.

3. **Warn**, if the choice rests on even numbers alone or there is none, wherever the rows may be in
   the wrong order (`_warn_of_order`).

4. **Assign** a time column to each signal, since a file may have one for each (`_assigned`). The
   *peers* of the chosen column are the candidates that are times of the same sort (`_is_peer`). A
   signal takes the peer that is named after it. Failing that, it takes the nearest to its left, or
   to its right if the file puts values before their times.

5. **Check** the column against any other clock, if it serves all signals and holds numbers
   (`_checked`). Dates outrank numbers, by the rules of `clock_check`.
"""

import re
from typing import Any

import numpy as np

from topodsl.data.files.cells import Kind, described, kind_of
from topodsl.data.files.clock_check import checked_by_dates
from topodsl.data.files.long_format import Signal
from topodsl.data.files.table import Table
from topodsl.data.files.time_evidence import Candidate, Evidence, TimeColumns
from topodsl.data.files.time_names import (
    core_words,
    is_time_of,
    names_counter,
    names_only_time,
    names_time,
    plainly_named_column,
)
from topodsl.data.sampling import STEP_TOLERANCE, usual_step

_SAME_TIME_TOLERANCE = 1e-3
"""Two times within this fraction of a step are one, since a change of unit rounds them."""

_RESEMBLES_STAMP = re.compile(r"\d\d:\d\d|\d\D+\d+\D+\d{4}")
"""Text with a clock time in it, or with three numbers of which the last could be a year."""


class TimeSearch:
    """The search for the time columns of one table, judged by the rows `indices`."""

    def __init__(
        self, table: Table, signals: list[Signal], indices: np.ndarray, decimal: str | None
    ) -> None:
        self.columns = TimeColumns(table, signals, indices, decimal)
        self.remarks: list[str] = []
        """The warnings for the user."""
        self.only_orders_rows = False
        """Whether the column that was chosen is too coarse to tell more than the rows' order."""
        self.has_several_clocks = False
        """Whether the file has several time columns, so that some may end before the table does."""
        self._table = table
        self._indices = indices
        self._signal_positions = [signal.position for signal in signals]

    def time_positions(self, given: int | None) -> list[int | None]:
        """The position of each signal's time column, or None. `given` is the user's choice."""
        table = self._table
        signal_count = len(self._signal_positions)
        plain = plainly_named_column(table, self._signal_positions) if given is None else given
        if table.clocks:
            self.has_several_clocks = len(set(table.clocks.values())) > 1
            return [self._in_fixed_format(signal, plain) for signal in self._signal_positions]

        candidates = self.columns.candidates(plain)
        chosen = next(filter(self.columns.holds_throughout, candidates), None)
        if chosen is None or chosen.evidence.is_guess:
            self._warn_of_order(chosen, candidates)
            self._warn_of_unread_time()
        if chosen is None:
            return [None] * signal_count
        self.only_orders_rows = chosen.evidence is Evidence.COARSE_STAMPS
        user_chose = given is not None
        assigned = self._assigned(chosen, candidates, user_chose)
        if len(set(assigned)) > 1:
            return list(assigned)
        return [self._checked(assigned[0], candidates, user_chose)] * signal_count

    def _in_fixed_format(self, signal: int, plain: int | None) -> int | None:
        if plain is not None:
            return plain
        clock = self._table.clocks.get(signal)
        return None if clock in self._signal_positions else clock

    # Step 3: warn where the order of the rows is in doubt.

    def _warn_of_order(self, guess: Candidate | None, candidates: list[Candidate]) -> None:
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

    def _doubt_of_order(self, position: int, candidate: Candidate | None) -> str:
        """How this column suggests that the rows are not oldest first, or "" if it does not."""
        if candidate is not None:
            if candidate.evidence is Evidence.EVEN_NUMBERS and candidate.head.step < 0:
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
        self, chosen: Candidate, candidates: list[Candidate], user_chose: bool
    ) -> list[int]:
        """For each signal, its own time column if it has one, and otherwise the `chosen`."""
        peers = sorted(
            candidate.position
            for candidate in candidates
            if candidate is chosen or self._is_peer(candidate, chosen, user_chose)
        )
        self.has_several_clocks = len(peers) > 1
        if self.has_several_clocks and self.columns.read(chosen.position).unit_seconds is not None:
            # Beside a clock, a column in steps of one is a slower clock and no count of rows.
            for peer in set(peers) - {chosen.position}:
                self.columns.take_as_time(peer)
        values_first = self._puts_values_first(peers)
        assigned = [self._peer_of(signal, peers, values_first) for signal in self._signal_positions]
        if len(set(assigned)) > 1:
            self._warn_of_pairing(assigned)
            return assigned

        # One column serves all signals. A plain name is not given up for a merely nearer one.
        clock = assigned[0]
        is_plain = chosen.evidence is Evidence.PLAIN_NAME
        if is_plain and not self._named_alike(clock, chosen.position):
            is_their_own = any(self._is_time_of(clock, signal) for signal in self._signal_positions)
            if not is_their_own or self._same_step(clock, chosen.position):
                return [chosen.position] * len(assigned)
        return assigned

    def _is_peer(self, other: Candidate, chosen: Candidate, user_chose: bool) -> bool:
        """Whether the `other` column is a time of the same sort as the `chosen` one."""
        if other.head.stamped != chosen.head.stamped or other.evidence is Evidence.COARSE_STAMPS:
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
        reference = self.columns.read(other)
        step = abs(usual_step(self.columns.read(one).in_terms_of(reference, self._indices)))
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
        first = self.columns.read(assigned[0])
        first_times = first.at(self._indices)
        tolerance = _SAME_TIME_TOLERANCE * abs(usual_step(first_times))
        for signal, position in zip(self._signal_positions, assigned, strict=True):
            other = self.columns.read(position)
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

    def _checked(self, position: int, candidates: list[Candidate], user_chose: bool) -> int:
        """The position of the time column, once it has been compared with the others."""
        column = self.columns.read(position)
        if column.basis == "stamps":
            return position
        others = [candidate for candidate in candidates if candidate.position != position]
        dated = next(filter(self._is_dated, others), None)
        if dated is not None:
            dates = self.columns.read(dated.position)
            column, remark = checked_by_dates(self._table, column, dates, self._indices, user_chose)
            self.columns.correct(column)
            if remark:
                self.remarks.append(remark)
        elif not user_chose:
            self._warn_of_nearer_clock(position, others)
        return column.position

    def _is_dated(self, candidate: Candidate) -> bool:
        """Whether the column holds stamps, or is named for time and holds dates as numbers."""
        if candidate.evidence.is_guess or not self.columns.holds_throughout(candidate):
            return False
        if candidate.head.stamped:
            return True
        # Beside other clocks, such numbers may be those of another signal.
        if self.has_several_clocks or not names_time(self._table.name(candidate.position)):
            return False
        return self.columns.read(candidate.position).basis in ("stamps", "size")

    def _warn_of_nearer_clock(self, position: int, others: list[Candidate]) -> None:
        """Warn if a clock with another step stands between the time column and a signal."""
        table = self._table
        for other in others:
            is_between = position < other.position < max(self._signal_positions)
            if not is_between or other.evidence is not Evidence.NAMED_NUMBERS:
                continue
            if not self.columns.holds_throughout(other) or self._same_step(
                other.position, position
            ):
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


def _is_unreadable_stamp(cell: Any) -> bool:
    return kind_of(cell) is Kind.TEXT and _RESEMBLES_STAMP.search(str(cell)) is not None
