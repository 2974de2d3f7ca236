"""Stuck and clipped sensors: an output that keeps one exact value when it should be moving.

A coarse sensor, or one without noise, also keeps its value once the plant has settled. But it gets
there by ever smaller moves, and only while its inputs rest. So a stretch of one value is suspect if
the signal was moving briskly right up to it, or if it is far longer than the sensor's other
stretches while the inputs are busy. Such stretches at the signal's highest or lowest value are
clipping, and any others are a stuck sensor.
"""

from __future__ import annotations

import numpy as np

from topodsl.data.screening.causes import Causes
from topodsl.data.screening.column import JUMP, Column, rows_of, usual_size

FEWEST = 6
"""The fewest equal samples that count as stuck or clipped."""
CHANCE = 1e-6
"""How improbable a stuck stretch must be, given how often the sensor repeats a value elsewhere."""
BRISK_STEPS = 3
"""A brisk move is at least this many steps of the sensor's resolution."""
BRISK_SHARE = 0.03
"""It is also at least this share of a usual move, which the last moves of settling are not."""
LONGER = 8
"""How many times as long as its usual stretches a coarse sensor must stand still."""
LEVELS = 8
"""A sensor whose whole range has fewer steps than this may rightly stand still at any time."""
PILE = 4
"""A clipped level holds this many times the samples of each level next to it. The crest of a
rounded sinusoid holds up to 2.4 times as many."""


def clipped(column: Column, level: float, causes: Causes, known: np.ndarray) -> np.ndarray:
    """The rows at which an output is clipped at ``level``, other than the ``known`` faults."""
    at_level = (column.x == level) & ~known
    nothing = np.zeros(0, int)
    if np.count_nonzero(at_level) < FEWEST or not _fine_enough(column):
        return nothing
    first, end = column.stretches(at_level)
    reached = ~column.edges[first]
    arrivals, lengths = column.sizes[first[reached]], (end - first)[reached]
    # A sensor that jumps to the end of its range a few times has failed, and counts as stuck.
    if lengths.sum() < FEWEST or (len(arrivals) < 10 and arrivals.min() > JUMP * column.usual):
        return nothing
    beside = np.unique(np.abs(column.x[column.x != level] - level), return_counts=True)[1][:3]
    if lengths.sum() < PILE * beside.max():
        return nothing
    longest = np.argsort(first - end)[:5]
    brisk = np.median(arrivals) >= _brisk(column) and not _settled(column, first[reached], causes)
    if brisk or any(
        causes.busy(first[at], end[at]) or _stops_dead(column, first[at], end[at], causes)
        for at in longest
        if end[at] - first[at] >= FEWEST
    ):
        return np.flatnonzero(at_level)
    return nothing


def stuck(column: Column, causes: Causes, known: np.ndarray) -> np.ndarray:
    """The rows at which an output is stuck, other than the ``known`` faults."""
    if np.count_nonzero(column.repeats) < FEWEST - 1 or not _fine_enough(column):
        return np.zeros(0, int)
    bounds = np.flatnonzero(np.append(~column.repeats, True))
    first, end = bounds[:-1][~known[bounds[:-1]]], bounds[1:][~known[bounds[:-1]]]
    lengths = end - first
    # The share of samples that repeat, with no stretch counting for more than its first repeat.
    repeating = (np.count_nonzero(lengths > 1) + 1) / (len(lengths) + 2)
    improbable = (lengths - 1) * np.log(repeating) < np.log(CHANCE / len(column.x))
    long = lengths >= LONGER * usual_size(lengths)
    found = [
        at
        for at in np.flatnonzero((lengths >= FEWEST) & (improbable | long))
        if (improbable[at] and _stops_dead(column, first[at], end[at], causes))
        or (long[at] and causes.busy(first[at], end[at]))
    ]
    return rows_of(first[found], end[found])


def _fine_enough(column: Column) -> bool:
    return column.high - column.low >= LEVELS * column.resolution and column.usual < np.inf


def _brisk(column: Column) -> float:
    return max((BRISK_STEPS - 0.01) * column.resolution, BRISK_SHARE * column.usual)


def _stops_dead(column: Column, first: int, end: int, causes: Causes) -> bool:
    """Whether the signal moves briskly right up to this stretch, and not as its inputs dictate."""
    if first < 10 or column.edges[first - 2 : first + 1].any():
        return False
    last = column.sizes[first - 9 : first + 1]
    if np.count_nonzero(last) < 8 or np.sort(last[-5:])[2] < _brisk(column):
        return False
    if causes.came_to_rest(first, end) and last[-1] <= 10 * column.resolution:
        return False
    return not _settled(column, np.array([first]), causes)


def _settled(column: Column, arrivals: np.ndarray, causes: Causes) -> bool:
    """Whether the inputs account, to within rounding, for how the signal stops at these rows.

    A move of an input gives a move of a very fast plant, and a bend of an integrator.
    """
    rows = np.unique(np.clip(arrivals[:, None] + np.arange(-2, 3), 0, len(column.x) - 1))
    rounding = max(column.resolution, 1e-6 * column.usual)
    return any(
        np.quantile(np.abs(causes.residual(differences, rows)), 0.75) <= order * rounding
        for order, differences in enumerate([column.moves, np.diff(column.moves, prepend=0)], 1)
    )
