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
from topodsl.data.screening.column import JUMP_RATIO, Column, no_rows, rows_of, usual_size

_MIN_EQUAL_SAMPLES = 6
"""The fewest equal samples that count as stuck or clipped. Fewer are equal more often by chance."""
_MIN_SENSOR_STEPS = 8
"""A sensor whose whole range has fewer steps than this may rightly stand still at any time."""

_STUCK_PROBABILITY = 1e-6
"""How improbable a stuck stretch must be, given how often the sensor repeats a value elsewhere."""
_LONG_STRETCH_RATIO = 8
"""How many times as long as its usual stretches a coarse sensor must stand still."""

_CLIPPED_COUNT_RATIO = 4
"""A clipped level holds this many times the samples of each level next to it. The crest of a
rounded sinusoid holds up to 2.4 times as many."""
_NEIGHBOURING_LEVELS = 3
"""How many of the nearest levels it is compared with."""
_MIN_ARRIVALS_BY_JUMP = 10
"""A sensor that jumps to the end of its range less often has failed, and counts as stuck."""
_STRETCHES_EXAMINED = 5
"""How many of the longest stretches at a level are examined singly. Each may cost two fits."""

_BRISK_STEPS = 3
"""A brisk move is at least this many steps of the sensor's resolution."""
_STEP_MARGIN = 0.01
"""This share of a step is let off, so that rounding does not decide about exactly so many steps."""
_BRISK_SHARE = 0.03
"""It is also at least this share of a usual move, which the last moves of settling are not."""
_APPROACH_MOVES = 10
"""How many moves before a stretch show how the signal came to it."""
_MIN_NONZERO_MOVES = 8
"""A signal that stops dead has moved in at least this many of them."""
_FINAL_MOVES = 5
"""And the median of this many last ones is brisk."""
_MAX_SETTLING_STEPS = 10
"""If an input has just come to rest, a last move of up to this many steps is the plant settling."""
_ROWS_AROUND_ARRIVAL = 2
"""How many rows on each side of a stretch's start the inputs must account for."""
_EXPLAINED_QUANTILE = 0.75
"""The share of those rows that they must account for, to within rounding."""
_MIN_ROUNDING_SHARE = 1e-6
"""Rounding is taken to be at least this share of a usual move, since no fit is exact."""


def clipped(column: Column, level: float, causes: Causes, known: np.ndarray) -> np.ndarray:
    """The rows at which an output is clipped at ``level``, other than the ``known`` faults."""
    at_level = (column.x == level) & ~known
    if np.count_nonzero(at_level) < _MIN_EQUAL_SAMPLES or not _is_fine_sensor(column):
        return no_rows()

    # A stretch that opens an episode is no evidence, since the plant may have started at rest.
    first, end = column.stretches(at_level)
    reached = ~column.edges[first]
    arrivals = first[reached]
    samples_reached = (end - first)[reached].sum()
    if samples_reached < _MIN_EQUAL_SAMPLES:
        return no_rows()
    arrival_moves = column.move_sizes[arrivals]
    few_arrivals = len(arrivals) < _MIN_ARRIVALS_BY_JUMP
    if few_arrivals and arrival_moves.min() > JUMP_RATIO * column.usual_move:
        return no_rows()
    if samples_reached < _CLIPPED_COUNT_RATIO * _most_samples_beside(column, level):
        return no_rows()

    arrives_briskly = np.median(arrival_moves) >= _brisk_move(column)
    if arrives_briskly and not _inputs_explain_stop(column, arrivals, causes):
        return np.flatnonzero(at_level)
    for k in np.argsort(first - end)[:_STRETCHES_EXAMINED]:
        if end[k] - first[k] < _MIN_EQUAL_SAMPLES:
            continue
        if causes.busy(first[k], end[k]) or _stops_dead(column, first[k], end[k], causes):
            return np.flatnonzero(at_level)
    return no_rows()


def stuck(column: Column, causes: Causes, known: np.ndarray) -> np.ndarray:
    """The rows at which an output is stuck, other than the ``known`` faults."""
    if np.count_nonzero(column.repeats) < _MIN_EQUAL_SAMPLES - 1 or not _is_fine_sensor(column):
        return no_rows()

    # Cut the signal into stretches of one value. Most are a single sample.
    bounds = np.flatnonzero(np.append(~column.repeats, True))
    unclaimed = ~np.logical_or.reduceat(known, bounds[:-1])
    first = bounds[:-1][unclaimed]
    end = bounds[1:][unclaimed]
    lengths = end - first

    # If a sample repeats with probability p, a stretch of n has the probability p^(n − 1). Only the
    # first repeat of each stretch counts towards p, so that a stuck stretch does not raise it.
    p_repeat = (np.count_nonzero(lengths > 1) + 1) / (len(lengths) + 2)
    improbable = (lengths - 1) * np.log(p_repeat) < np.log(_STUCK_PROBABILITY / len(column.x))
    long = lengths >= _LONG_STRETCH_RATIO * usual_size(lengths)

    def is_stuck(k: int) -> bool:
        if improbable[k] and _stops_dead(column, first[k], end[k], causes):
            return True
        return long[k] and causes.busy(first[k], end[k])

    candidates = np.flatnonzero((lengths >= _MIN_EQUAL_SAMPLES) & (improbable | long))
    faulty = [k for k in candidates.tolist() if is_stuck(k)]
    return rows_of(first[faulty], end[faulty])


def _is_fine_sensor(column: Column) -> bool:
    """Whether the sensor has enough steps, and moves often enough, for a standstill to tell."""
    return column.range >= _MIN_SENSOR_STEPS * column.resolution and column.usual_move < np.inf


def _most_samples_beside(column: Column, level: float) -> int:
    """The most samples that any of the levels nearest to this one holds."""
    distances = np.abs(column.x[column.x != level] - level)
    _, counts = np.unique(distances, return_counts=True)
    return counts[:_NEIGHBOURING_LEVELS].max()


def _brisk_move(column: Column) -> float:
    """The least size of a move that is no part of settling."""
    by_resolution = (_BRISK_STEPS - _STEP_MARGIN) * column.resolution
    return max(by_resolution, _BRISK_SHARE * column.usual_move)


def _stops_dead(column: Column, first: int, end: int, causes: Causes) -> bool:
    """Whether the signal moves briskly right up to this stretch, and not as its inputs dictate."""
    if first < _APPROACH_MOVES or column.edges[first - _ROWS_AROUND_ARRIVAL : first + 1].any():
        return False
    approach = column.move_sizes[first + 1 - _APPROACH_MOVES : first + 1]
    if np.count_nonzero(approach) < _MIN_NONZERO_MOVES:
        return False
    median_final_move = np.sort(approach[-_FINAL_MOVES:])[_FINAL_MOVES // 2]
    if median_final_move < _brisk_move(column):
        return False
    if causes.came_to_rest(first, end) and approach[-1] <= _MAX_SETTLING_STEPS * column.resolution:
        return False
    return not _inputs_explain_stop(column, np.array([first]), causes)


def _inputs_explain_stop(column: Column, arrivals: np.ndarray, causes: Causes) -> bool:
    """Whether the inputs account, to within rounding, for how the signal stops at these rows.

    A move of an input gives a move of a very fast plant, and a bend of an integrator. So the first
    and the second difference are tried. The second has twice the rounding error.
    """
    around = np.arange(-_ROWS_AROUND_ARRIVAL, _ROWS_AROUND_ARRIVAL + 1)
    rows = np.unique(np.clip(arrivals[:, None] + around, 0, len(column.x) - 1))
    rounding = max(column.resolution, _MIN_ROUNDING_SHARE * column.usual_move)

    def explained(differences: np.ndarray, tolerance: float) -> bool:
        unexplained = np.abs(causes.residual(differences, rows))
        return bool(np.quantile(unexplained, _EXPLAINED_QUANTILE) <= tolerance)

    if explained(column.moves, rounding):
        return True
    return explained(np.diff(column.moves, prepend=0), 2 * rounding)
