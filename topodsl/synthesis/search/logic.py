"""Deduce which links and cells a node's decisions settle, with no SDP.

Let b hold the yes-or-no choices of link. Two things are known about it.

- Each cell has a list of *conditions*. A condition (absent, present) holds if all choices of the
  first set are off, and all of the second are on. The cell is zero exactly if one condition holds.
- The budget and the rules on links are linear *rows*, R·[b; 1] ≥ 0.

A node fixes some choices as on or off, and some cells as zero or free. `Logic.propagate` applies
these rules until they fix no further choice. This is the unit propagation of a SAT solver.

1. A cell is free if none of its conditions can still hold, and zero if one already holds.
2. No condition of a free cell may hold. So if one depends on a single undecided choice, that choice
   goes the other way.
3. One condition of a zero cell must hold. So if only one still can, its choices are made.
4. A row's *slack* is the most that it can still reach: its value at the choices that are on, plus
   its positive weights on the undecided ones. A choice whose weight exceeds the slack must be on,
   and one whose weight is below minus the slack must be off.

The node holds no topology if a choice is both on and off, a cell is both zero and free, or a slack
is negative. Sets of choices and of cells are the bits of Python integers, for speed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Sized
from typing import NamedTuple

import numpy as np
from scipy import sparse

from topodsl.lmi.link_program import ROW_TOLERANCE, cheapest_choices, meets
from topodsl.lmi.switches import Cell, zero_cells
from topodsl.numerics.bitsets import bits_of, mask_of
from topodsl.numerics.deadline import NO_DEADLINE, Deadline

WORD_BITS = 64
"""The bits of a ``np.uint64``, into which arrays of Booleans are packed."""


class Decisions(NamedTuple):
    """Bit masks: the choices that are on and off, and the cells that are zero and free."""

    on: int = 0
    off: int = 0
    zeros: int = 0
    free: int = 0


def members(mask: int) -> Iterator[int]:
    """The positions of the bits that are set, from the lowest up."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


class Logic:
    """The cells' conditions, the rows ``rows @ [b; 1] ≥ 0``, and the price of each choice.

    Attributes
    ----------
    count : int
        The number of choices.
    all_choices, all_cells, negatively_priced : int
        Bit masks. The last holds the choices that lower the objective, as under "control_aware".
    """

    def __init__(self, cells: Sequence[Cell], rows: sparse.csr_array, prices: np.ndarray) -> None:
        self.conditions = [cell.conditions for cell in cells]
        self.rows = rows.toarray()
        self.prices = prices
        self.count = len(prices)
        self.all_choices = (1 << len(prices)) - 1
        self.all_cells = (1 << len(cells)) - 1
        self.negatively_priced = mask_of(prices < 0)
        self._cells = cells
        self._price_list = prices.tolist()

        # For `zero_cells_of_each`, a condition lists what must hold as places in [off; on].
        literals = [
            list(members(absent | (present << self.count)))
            for conditions in self.conditions
            for absent, present in conditions
        ]
        self._literals = np.array([place for places in literals for place in places], dtype=int)
        self._first_literal_of_condition = _starts(literals)
        self._first_condition_of_cell = _starts(self.conditions)

    def price(self, chosen: int) -> float:
        """The sum of the prices of these choices."""
        total = 0.0
        while chosen:  # This is `members`, written out for speed.
            lowest = chosen & -chosen
            total += self._price_list[lowest.bit_length() - 1]
            chosen ^= lowest
        return total

    def zero_cells(self, chosen: int) -> int:
        """The zero cells of a whole topology."""
        return zero_cells(self._cells, chosen, self.all_choices & ~chosen)

    def zero_cells_of_each(self, on: np.ndarray, off: np.ndarray) -> np.ndarray:
        """The cells that the choices made force to zero, for many rows of Booleans at once."""
        cases = len(on)
        if not self.conditions:
            return np.zeros((cases, 0), dtype=bool)
        # Each case takes one bit, so that one operation on a word serves many cases.
        words = cases // WORD_BITS + 1
        bits = np.zeros((2 * self.count, WORD_BITS * words), dtype=bool)
        bits[:, :cases] = np.hstack([off, on]).T
        packed = np.packbits(bits, axis=1).view(np.uint64)
        holds = np.bitwise_and.reduceat(packed[self._literals], self._first_literal_of_condition)
        is_zero = np.bitwise_or.reduceat(holds, self._first_condition_of_cell)
        return np.unpackbits(is_zero.view(np.uint8), axis=1, count=cases).view(bool).T

    def allows(self, chosen: int) -> bool:
        """Whether a whole topology meets the rows."""
        return not len(self.rows) or meets(self.rows, bits_of(chosen, self.count))

    def propagate(self, state: Decisions) -> Decisions | None:
        """The state with all that the module's rules add, or ``None`` if no topology meets it."""
        on, off, zeros, free = state
        while True:
            choices_before = (on, off)
            for cell, conditions in enumerate(self.conditions):
                # The undecided choices of each condition that can still hold.
                possible = [
                    (absent & ~off, present & ~on)
                    for absent, present in conditions
                    if not (absent & on or present & off)
                ]
                if not possible:  # Rule 1.
                    free |= 1 << cell
                elif (0, 0) in possible:
                    zeros |= 1 << cell
                elif (free >> cell) & 1:  # Rule 2.
                    for absent, present in possible:
                        if (absent | present).bit_count() == 1:
                            on |= absent
                            off |= present
                elif (zeros >> cell) & 1 and len(possible) == 1:  # Rule 3.
                    absent, present = possible[0]
                    on |= present
                    off |= absent
            if len(self.rows):  # Rule 4.
                forced = self._forced_by_rows(on, off)
                if forced is None:
                    return None
                on, off = forced
            if on & off or zeros & free:
                return None
            if (on, off) == choices_before:
                return Decisions(on, off, zeros, free)

    def needs(self, state: Decisions) -> dict[int, tuple[int, int]]:
        """For each undecided cell, the choices that rule 2 would turn on and off if it is free."""
        on, off, zeros, free = state
        needs = {}
        for cell in members(self.all_cells & ~(zeros | free)):
            needed_on = 0
            needed_off = 0
            for absent, present in self.conditions[cell]:
                if absent & on or present & off:
                    continue
                undecided_absent = absent & ~off
                undecided_present = present & ~on
                if (undecided_absent | undecided_present).bit_count() == 1:
                    needed_on |= undecided_absent
                    needed_off |= undecided_present
            needs[cell] = (needed_on, needed_off)
        return needs

    def greedy(self, state: Decisions) -> int:
        """The cheapest topology that agrees with the choices made. It may break the rows."""
        return state.on | (self.negatively_priced & ~state.off)

    def cheapest(self, state: Decisions, deadline: Deadline = NO_DEADLINE) -> int | None:
        """The cheapest topology that agrees with the choices made and meets the rows."""
        greedy = self.greedy(state)
        if self.allows(greedy):
            return greedy
        on = bits_of(state.on, self.count)
        off = bits_of(state.off, self.count)
        answer = cheapest_choices(self.prices, self.rows, on, off, deadline=deadline)
        if answer.chosen is not None:
            return mask_of(answer.chosen)
        if answer.impossible:
            return None
        # After a failure or the deadline, the price of the greedy choice is still a lower bound.
        return greedy

    def _forced_by_rows(self, on: int, off: int) -> tuple[int, int] | None:
        """``on`` and ``off`` with what the rows force, or ``None`` if a row cannot be met."""
        weights = self.rows[:, :-1]
        constants = self.rows[:, -1]
        undecided_weights = weights * ~bits_of(on | off, self.count)
        values = weights @ bits_of(on, self.count) + constants
        slacks = values + undecided_weights.clip(0).sum(axis=1)
        if slacks.min() < -ROW_TOLERANCE:
            return None
        affordable = slacks[:, None] + ROW_TOLERANCE
        must_be_on = (undecided_weights > affordable).any(axis=0)
        must_be_off = (-undecided_weights > affordable).any(axis=0)
        return on | mask_of(must_be_on), off | mask_of(must_be_off)


def _starts(lists: Sequence[Sized]) -> np.ndarray:
    """Where each of the lists starts, once they are put end to end."""
    return np.cumsum([0, *map(len, lists)])[:-1]
