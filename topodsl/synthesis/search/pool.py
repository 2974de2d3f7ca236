"""The results of the SDPs that were solved so far, and what they imply for other SDPs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from topodsl.numerics.bitsets import bits_of
from topodsl.numerics.sdp import is_rough_answer
from topodsl.synthesis.result import Solution

_WAYPOINT_BYTES = 1 << 27
"""The memory for warm starts. Beyond it, those that have gone unused the longest are dropped."""
_EXTRA_ZERO = 3
"""For a warm start, a zero too many is this much worse than a zero too few."""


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

    With ``relaxed``, the open choices lie in [0, 1] and their prices join the objective. With
    ``rough``, a value clearly below the cutoff is wanted only to that relative accuracy.
    """

    key: Key
    cutoff: float = math.inf
    any_point: bool = False
    relaxed: bool = False
    rough: float = 0.0


@dataclass(frozen=True, eq=False)
class Record:
    """A checked outcome in the user's units.

    ``guide`` holds the choices of an SDP that relaxed them. An SDP that was settled with no solver
    has a ``solution`` in place of a ``point``.
    """

    key: Key
    status: str
    bound: float
    value: float = math.inf
    guide: np.ndarray | None = None
    point: np.ndarray | None = None
    solution: Solution | None = None

    def answers(self, query: Query) -> bool:
        """Whether this record makes it needless to solve the SDP again for the ``query``."""
        met = self.bound >= query.cutoff or (query.any_point and math.isfinite(self.value))
        met = met or is_rough_answer(self.bound, self.value, query.cutoff, query.rough)
        return met or self.status != "stopped"


class Pool:
    """The records, by key.

    A lower bound holds for every SDP with more zeros, and a point is feasible for any with fewer.
    """

    def __init__(self, cells: int) -> None:
        self.records: dict[Key, Record] = {}
        self._cells, self._words = cells, cells // 64 + 1
        self.history: list[Record] = []
        """The records that fix no choice, oldest first."""
        self._masks = np.zeros((self._words, 64), dtype=np.uint64)
        self._numbers = np.zeros((2, 64))  # bounds and values
        self._waypoints: dict[int, np.ndarray] = {}

    def add(self, record: Record, waypoint: np.ndarray | None = None) -> None:
        self.records[record.key] = record
        if record.key.on or record.key.off:
            return
        count = len(self.history)
        if count == self._masks.shape[1]:
            self._masks, self._numbers = np.tile(self._masks, 2), np.tile(self._numbers, 2)
        self._masks[:, count] = self._split(record.key.zeros)[:, 0]
        self._numbers[:, count] = record.bound, record.value
        self.history.append(record)
        if waypoint is not None:
            self._waypoints[count] = waypoint
            if len(self._waypoints) * waypoint.nbytes > _WAYPOINT_BYTES:
                del self._waypoints[next(iter(self._waypoints))]

    def bound(self, zeros: int) -> float:
        """The best lower bound known for the SDP with these zeros."""
        count = len(self.history)
        fewer = ~(self._masks[:, :count] & ~self._split(zeros)).any(axis=0)
        return float(self._numbers[0, :count][fewer].max(initial=-np.inf))

    def bounds(self, zeros: np.ndarray) -> np.ndarray:
        """`bound` for each row of a Boolean array of zeros."""
        count, padded = len(self.history), np.zeros((len(zeros), 64 * self._words), dtype=bool)
        padded[:, : self._cells] = zeros
        free = ~np.packbits(padded, axis=1, bitorder="little").view(np.uint64)
        # Most records have a zero that no row has.
        near = ~(self._masks[:, :count] & np.bitwise_and.reduce(free)[:, None]).any(axis=0)
        fewer = ~(self._masks[:, :count][:, near] & free[:, :, None]).any(axis=1)
        return np.where(fewer, self._numbers[0, :count][near], -np.inf).max(axis=1, initial=-np.inf)

    def start(self, zeros: int, weights: np.ndarray | float = 1.0) -> np.ndarray | None:
        """A warm start from the SDP whose zeros are nearest, measured by the cells' ``weights``."""
        if not (kept := list(self._waypoints)):
            return None
        packed = np.ascontiguousarray(self._masks[:, kept].T).view(np.uint8)
        theirs = np.unpackbits(packed, axis=1, count=self._cells, bitorder="little")
        distance = theirs @ (weights * np.where(bits_of(zeros, self._cells), -1, _EXTRA_ZERO))
        best = kept[int(distance.argmin())]
        self._waypoints[best] = self._waypoints.pop(best)
        return self._waypoints[best]

    def best_feasible(self, zeros: int) -> Record | None:
        """The record with the best point that has these zeros."""
        count = len(self.history)
        more = ~(~self._masks[:, :count] & self._split(zeros)).any(axis=0)
        values = np.where(more, self._numbers[1, :count], np.inf)
        return self.history[values.argmin()] if np.isfinite(values).any() else None

    def _split(self, mask: int) -> np.ndarray:
        return np.frombuffer(mask.to_bytes(8 * self._words, "little"), dtype=np.uint64)[:, None]
