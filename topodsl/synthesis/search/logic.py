"""Deduce which links and cells a node's decisions settle, with no SDP."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from topodsl.lmi.link_program import SLACK, cheapest_choices, meets
from topodsl.lmi.switches import Cell, zero_cells
from topodsl.numerics.bitsets import bits_of, mask_of
from topodsl.numerics.deadline import NO_DEADLINE, Deadline


class State(NamedTuple):
    """Bit masks: the choices that are on and off, and the cells that are zero and free."""

    on: int = 0
    off: int = 0
    zeros: int = 0
    free: int = 0


def members(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


class Logic:
    """The cells' conditions, the rows ``rows @ [b; 1] ≥ 0``, and the price of each choice.

    b holds the topology's yes-or-no choices. A whole topology is a bit mask of those that are on.
    """

    def __init__(self, cells: Sequence[Cell], rows: sparse.csr_array, prices: np.ndarray) -> None:
        self.conditions = [cell.conditions for cell in cells]
        self.rows, self.prices, self.count = rows.toarray(), prices, len(prices)
        self.all_choices, self.all_cells = (1 << len(prices)) - 1, (1 << len(cells)) - 1
        self.gainful = mask_of(prices < 0)
        self._cells, self._prices = cells, prices.tolist()
        # Each condition lists what must hold, as places in [off; on].
        literals = [
            list(members(absent | present << self.count))
            for conditions in self.conditions
            for absent, present in conditions
        ]
        self._literals = np.array([k for places in literals for k in places], dtype=int)
        self._ends = [
            np.cumsum([0, *map(len, lists)])[:-1] for lists in (literals, self.conditions)
        ]

    def price(self, chosen: int) -> float:
        total = 0.0
        while chosen:  # `members`, written out for speed
            total += self._prices[(chosen & -chosen).bit_length() - 1]
            chosen &= chosen - 1
        return total

    def pattern(self, chosen: int) -> int:
        """The zero cells of a whole topology."""
        return zero_cells(self._cells, chosen, self.all_choices & ~chosen)

    def patterns(self, on: np.ndarray, off: np.ndarray) -> np.ndarray:
        """The cells that the choices made force to zero, for many rows of Booleans at once."""
        if not self.conditions:
            return np.zeros((len(on), 0), dtype=bool)
        bits = np.zeros((2 * self.count, 64 * (len(on) // 64 + 1)), dtype=bool)
        bits[:, : len(on)] = np.hstack([off, on]).T
        packed = np.packbits(bits, axis=1).view(np.uint64)
        holds = np.bitwise_and.reduceat(packed[self._literals], self._ends[0])
        zeros = np.bitwise_or.reduceat(holds, self._ends[1])
        return np.unpackbits(zeros.view(np.uint8), axis=1, count=len(on)).view(bool).T

    def allows(self, chosen: int) -> bool:
        return not len(self.rows) or meets(self.rows, bits_of(chosen, self.count))

    def propagate(self, state: State) -> State | None:
        """The state with all that unit propagation adds, or ``None`` if no topology meets it.

        No condition of a free cell may hold, and one of a zero cell must.
        """
        on, off, zeros, free = state
        while True:
            before = on, off
            for k, conditions in enumerate(self.conditions):
                live = [(a & ~off, p & ~on) for a, p in conditions if not (a & on or p & off)]
                if not live:
                    free |= 1 << k
                elif (0, 0) in live:
                    zeros |= 1 << k
                elif free >> k & 1:
                    for absent, present in live:
                        if (absent | present).bit_count() == 1:
                            on, off = on | absent, off | present
                elif zeros >> k & 1 and len(live) == 1:
                    on, off = on | live[0][1], off | live[0][0]
            if len(self.rows):
                forced = self._by_rows(on, off)
                if forced is None:
                    return None
                on, off = forced
            if on & off or zeros & free:
                return None
            if (on, off) == before:
                return State(on, off, zeros, free)

    def needs(self, state: State) -> dict[int, tuple[int, int]]:
        """For each open cell, the open choices that must be on, and off, for it to stay free."""
        on, off, found = state.on, state.off, {}
        for k in members(self.all_cells & ~(state.zeros | state.free)):
            wanted = unwanted = 0
            for absent, present in self.conditions[k]:
                if not (absent & on or present & off):
                    absent, present = absent & ~off, present & ~on
                    if (absent | present).bit_count() == 1:
                        wanted, unwanted = wanted | absent, unwanted | present
            found[k] = wanted, unwanted
        return found

    def greedy(self, state: State) -> int:
        """The cheapest topology that agrees with the choices made, whether or not it meets the
        rows.
        """
        return state.on | self.gainful & ~state.off

    def cheapest(self, state: State, deadline: Deadline = NO_DEADLINE) -> int | None:
        """The cheapest topology that agrees with the choices made and meets the rows."""
        if self.allows(chosen := self.greedy(state)):
            return chosen
        on, off = bits_of(state.on, self.count), bits_of(state.off, self.count)
        found = cheapest_choices(self.prices, self.rows, on, off, deadline=deadline)
        if found.chosen is not None:
            return mask_of(found.chosen)
        # After a failure or the deadline, the price of the greedy choice is still a lower bound.
        return None if found.impossible else chosen

    def _by_rows(self, on: int, off: int) -> tuple[int, int] | None:
        weights = self.rows[:, :-1]
        undecided = weights * ~bits_of(on | off, self.count)
        room = weights @ bits_of(on, self.count) + self.rows[:, -1] + undecided.clip(0).sum(axis=1)
        if room.min() < -SLACK:
            return None
        room = room[:, None] + SLACK
        return on | mask_of((undecided > room).any(axis=0)), off | mask_of(
            (-undecided > room).any(axis=0)
        )
