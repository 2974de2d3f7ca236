"""The results of the SDPs that were solved so far, and what they imply for other SDPs.

More zero cells leave an SDP fewer variables. So a lower bound holds for every SDP with more zeros,
and a point is feasible for every SDP with fewer. The searches of a sweep share one pool, since the
link prices are no part of these SDPs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from topodsl.numerics.bitsets import bits_of
from topodsl.numerics.sdp import is_rough_answer
from topodsl.synthesis.result import Solution
from topodsl.synthesis.search.logic import WORD_BITS

_WARM_START_BYTES = 1 << 27
"""The memory for warm starts. Beyond it, those that have gone unused the longest are dropped."""

_COST_OF_EXTRA_ZERO = 3
"""For a warm start, a zero too many is this much worse than a zero too few."""

_FIRST_CAPACITY = 64
"""The pool's arrays start with room for so many records, and double whenever they are full."""


class Key(NamedTuple):
    """Identifies an SDP by bit masks.

    ``zeros`` holds its zero cells. If the links also appear in the SDP, as in Big-M rows, ``on``
    and ``off`` hold the choices that are fixed.
    """

    zeros: int
    on: int = 0
    off: int = 0


@dataclass(frozen=True)
class Query:
    """An SDP, which may stop at a bound of ``cutoff``, or at ``any_point`` that is feasible.

    With ``relaxed``, the undecided choices lie in [0, 1] and their prices join the objective. With
    ``rough``, a value clearly below the cutoff is wanted only to that relative accuracy.
    """

    key: Key
    cutoff: float = math.inf
    any_point: bool = False
    relaxed: bool = False
    rough: float = 0.0


@dataclass(frozen=True, eq=False)
class Record:
    """A checked outcome in the user's units: a lower ``bound``, and the ``value`` at a point.

    An SDP that relaxed the choices keeps only their values, in ``relaxed_choices``. An SDP that was
    settled with no solver has a ``solution`` in place of a ``point``.
    """

    key: Key
    status: str
    bound: float
    value: float = math.inf
    relaxed_choices: np.ndarray | None = None
    point: np.ndarray | None = None
    solution: Solution | None = None

    def answers(self, query: Query) -> bool:
        """Whether this record makes it needless to solve the SDP again for the ``query``."""
        if self.status != "stopped":
            return True
        if self.bound >= query.cutoff:
            return True
        if query.any_point and math.isfinite(self.value):
            return True
        return is_rough_answer(self.bound, self.value, query.cutoff, query.rough)


class Pool:
    """The records of the SDPs of a MISDP with so many ``cells``.

    Attributes
    ----------
    records : dict
        The latest record for each key.
    history : list
        The records that fix no choice, oldest first. Only these say anything of other SDPs.
    """

    def __init__(self, cells: int) -> None:
        self.records: dict[Key, Record] = {}
        self.history: list[Record] = []
        self._cell_count = cells
        self._word_count = cells // WORD_BITS + 1
        # These have a column for each record of the history, so that all are compared at once.
        self._zeros = np.zeros((self._word_count, _FIRST_CAPACITY), dtype=np.uint64)
        self._bounds = np.zeros(_FIRST_CAPACITY)
        self._values = np.zeros(_FIRST_CAPACITY)
        # The warm starts by their place in the history, with the most recently used last.
        self._warm_starts: dict[int, np.ndarray] = {}

    def add(self, record: Record, warm_start: np.ndarray | None = None) -> None:
        """Keep a record, and the solver's ``warm_start`` from which a similar SDP can start."""
        self.records[record.key] = record
        if record.key.on or record.key.off:
            return
        place = len(self.history)
        if place == len(self._bounds):
            self._zeros = np.tile(self._zeros, 2)
            self._bounds = np.tile(self._bounds, 2)
            self._values = np.tile(self._values, 2)
        self._zeros[:, place] = self._as_column(record.key.zeros)[:, 0]
        self._bounds[place] = record.bound
        self._values[place] = record.value
        self.history.append(record)

        if warm_start is None:
            return
        self._warm_starts[place] = warm_start
        if len(self._warm_starts) * warm_start.nbytes > _WARM_START_BYTES:
            longest_unused = next(iter(self._warm_starts))
            del self._warm_starts[longest_unused]

    def bound(self, zeros: int) -> float:
        """The best lower bound known for the SDP with these zeros."""
        count = len(self.history)
        has_extra_zero = (self._zeros[:, :count] & ~self._as_column(zeros)).any(axis=0)
        return float(self._bounds[:count][~has_extra_zero].max(initial=-np.inf))

    def bounds(self, zeros: np.ndarray) -> np.ndarray:
        """`bound` for each row of a Boolean array of zeros."""
        count = len(self.history)
        padded = np.zeros((len(zeros), WORD_BITS * self._word_count), dtype=bool)
        padded[:, : self._cell_count] = zeros
        free = ~np.packbits(padded, axis=1, bitorder="little").view(np.uint64)

        # Most records have a zero that no row has, so those are dropped first.
        record_zeros = self._zeros[:, :count]
        free_in_every_row = np.bitwise_and.reduce(free)
        is_relevant = ~(record_zeros & free_in_every_row[:, None]).any(axis=0)
        relevant_bounds = self._bounds[:count][is_relevant]

        has_extra_zero = (record_zeros[:, is_relevant] & free[:, :, None]).any(axis=1)
        return np.where(has_extra_zero, -np.inf, relevant_bounds).max(axis=1, initial=-np.inf)

    def warm_start(self, zeros: int, weights: np.ndarray | float = 1.0) -> np.ndarray | None:
        """A warm start from the SDP whose zeros are nearest, with the cells' ``weights``."""
        places = list(self._warm_starts)
        if not places:
            return None
        packed = np.ascontiguousarray(self._zeros[:, places].T).view(np.uint8)
        record_zeros = np.unpackbits(packed, axis=1, count=self._cell_count, bitorder="little")
        # A zero that is wanted brings a record nearer, and any other takes it further away.
        cost_of_zero = np.where(bits_of(zeros, self._cell_count), -1, _COST_OF_EXTRA_ZERO)
        distances = record_zeros @ (weights * cost_of_zero)
        nearest = places[int(distances.argmin())]

        warm_start = self._warm_starts.pop(nearest)
        self._warm_starts[nearest] = warm_start  # This makes it the most recently used.
        return warm_start

    def best_feasible(self, zeros: int) -> Record | None:
        """The record with the best point that has these zeros."""
        count = len(self.history)
        lacks_a_zero = (~self._zeros[:, :count] & self._as_column(zeros)).any(axis=0)
        values = np.where(lacks_a_zero, np.inf, self._values[:count])
        if not np.isfinite(values).any():
            return None
        return self.history[values.argmin()]

    def _as_column(self, mask: int) -> np.ndarray:
        """A bit mask of cells as a column of words."""
        as_bytes = mask.to_bytes(self._word_count * WORD_BITS // 8, "little")
        return np.frombuffer(as_bytes, dtype=np.uint64)[:, None]
