"""Dropouts and spikes: samples that jump away from a signal, which then goes on as before.

A dropout is a stretch of exact zeros, of any length, with a jump at each end. A spike is a short
stretch between two jumps that lies far from the median of the samples around it. At the edge of an
episode there is only one jump, which may be the plant's own start or growth, so the signal must be
much calmer beside it. Early in an episode, a fast plant may also be leaving its initial state, so a
stretch counts there only if the plant is plainly too slow for that.

In an output, such a stretch is a fault unless the inputs account for it. An input may take any
shape, so there it is a fault only if an output should have shown its effect, and did not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from topodsl.data.screening.causes import MAX_DELAY, Causes
from topodsl.data.screening.column import (
    JUMP_RATIO,
    Column,
    Stretches,
    no_rows,
    rows_of,
    usual_size,
)

_MAX_SPIKE_SAMPLES = 5
"""The most samples in one spike. The window must stay over four times as long."""
_WINDOW_SAMPLES = 25
"""How many samples around a spike say where the signal was. A longer window blurs its trend."""
_SPIKE_DISTANCE_RATIO = 3
"""A spike is this many times as far from their median as two thirds of them are, and as a usual
move. A lower value takes a lively plant's overshoot for a spike."""
_MIN_EPISODE_SAMPLES = 8
"""A shorter episode says too little of where its signal should be."""
_SUDDEN_SHARE = 0.75
"""The move at each end of a spike covers this share of the end sample's distance from the median.
A lower value takes a response that dies away for a spike."""
_SUDDEN_SHARE_OF_PEAK = 0.3
"""It also covers this share of the spike's greatest distance."""
_EDGE_JUMP_RATIO = 20
"""At an episode's edge, a jump must be this many times the move beside it. A lower value takes
the start of a fast plant for a fault."""

_EARLY_ROWS = MAX_DELAY // 2
"""Up to this row of an episode, a jump may be the plant leaving its initial state."""
_SLOW_PLANT_SHARE = 0.3
"""A plant is plainly slow if its largest move, as a share of its range, is below this share of its
inputs'. A higher value takes the start of a fast plant with several inputs for a fault."""
_EXPLAINED_SHARE = 0.4
"""A jump is real if the inputs account for this share of it, or the outputs show this share of its
effect. It is well below one to allow for a plant that is not linear."""
_LEAD_TO_CLEAR_ALL = 4
"""If a column has this many more explained jumps than unexplained ones, none is a fault."""
_SHARE_TO_SUSPECT_ALL = 0.75
"""If this share of a column's jumps is unexplained, all are faults."""

_MIN_STANDARD_ERRORS = 6.0
"""How many standard errors make an input's effect on an output certain."""
_MIN_EFFECT_ROWS = 10
"""The fewest moves of an input from which its effect is estimated."""


class _Effect(NamedTuple):
    """A move of an input moves this ``output`` by ``gain`` times as much, ``delay`` rows later."""

    output: int
    gain: float
    delay: int


def dropouts(column: Column) -> Stretches:
    """The stretches that have the shape of a dropout."""
    is_zero = column.x == 0
    if not is_zero.any():
        return no_rows(), no_rows()
    first, end = column.stretches(is_zero)
    move_in = column.move_sizes[first]
    move_out = column.move_sizes[end]

    # Many dropouts would raise the usual move, so it is taken from the other moves alone.
    other_moves = column.move_sizes.copy()
    other_moves[first] = 0
    other_moves[end] = 0
    least_jump = JUMP_RATIO * usual_size(other_moves[other_moves > column.roundoff])
    move_before = other_moves[np.maximum(first - 1, 0)]
    move_after = other_moves[np.minimum(end + 1, len(column.x))]

    jumps_at_both_ends = np.minimum(move_in, move_out) > least_jump
    calmer_beside = np.maximum(move_before, move_after) < move_in / 2
    is_dropout = jumps_at_both_ends & calmer_beside
    opens_episode = column.edges[first]
    closes_episode = column.edges[end]
    is_dropout |= opens_episode & (move_out > np.maximum(least_jump, _EDGE_JUMP_RATIO * move_after))
    is_dropout |= closes_episode & (
        move_in > np.maximum(least_jump, _EDGE_JUMP_RATIO * move_before)
    )
    return first[is_dropout], end[is_dropout]


def spikes(column: Column) -> Stretches:
    """The stretches that have the shape of a spike."""
    is_jump = column.move_sizes > JUMP_RATIO * column.usual_move
    if not is_jump.any():
        return no_rows(), no_rows()
    bounds = np.flatnonzero(is_jump | column.edges)
    short = np.diff(bounds) <= _MAX_SPIKE_SAMPLES
    distance = _distance_where_far(column, rows_of(bounds[:-1][short], bounds[1:][short]))
    first, end = column.stretches(distance > 0)
    if not len(first):
        return no_rows(), no_rows()

    # A plant's response to a blow dies away by degrees, and a spike ends at once.
    move_in = column.move_sizes[first]
    move_out = column.move_sizes[end]
    least_move = _SUDDEN_SHARE_OF_PEAK * np.maximum.reduceat(distance, first)
    starts_suddenly = move_in > np.maximum(_SUDDEN_SHARE * distance[first], least_move)
    ends_suddenly = move_out > np.maximum(_SUDDEN_SHARE * distance[end - 1], least_move)

    # At an episode's edge one end has no move, so the signal must be calm beyond the other.
    calm_before = move_in > _EDGE_JUMP_RATIO * column.move_sizes[np.maximum(first - 1, 0)]
    calm_after = move_out > _EDGE_JUMP_RATIO * column.move_sizes[np.minimum(end + 1, len(column.x))]
    is_spike = np.where(column.edges[first], calm_after, starts_suddenly)
    is_spike &= np.where(column.edges[end], calm_before, ends_suddenly)
    return first[is_spike], end[is_spike]


def _distance_where_far(column: Column, rows: np.ndarray) -> np.ndarray:
    """For each of ``rows`` that is far from the median around it, how far. Elsewhere it is zero."""
    start, stop = column.episode_of(rows)
    long_enough = stop - start >= _MIN_EPISODE_SAMPLES
    rows = rows[long_enough]
    start = start[long_enough]
    stop = stop[long_enough]

    # The window is shifted to lie within the episode, and goes round one that is too short.
    latest_start = np.maximum(stop - _WINDOW_SAMPLES, start)
    window_start = np.clip(rows - _WINDOW_SAMPLES // 2, start, latest_start)
    lengths = stop - start
    windows = column.x[window_start[:, None] + np.arange(_WINDOW_SAMPLES) % lengths[:, None]]
    median = np.median(windows, axis=1)
    spread = np.sort(np.abs(windows - median[:, None]), axis=1)[:, 2 * _WINDOW_SAMPLES // 3]

    distance = np.abs(column.x[rows] - median)
    far = distance > _SPIKE_DISTANCE_RATIO * np.maximum(spread, column.usual_move)
    by_row = np.zeros(len(column.x))
    by_row[rows[far]] = distance[far]
    return by_row


def without_cause(
    column: Column, suspects: Stretches, causes: Causes, min_delay: int
) -> np.ndarray:
    """The rows of those stretches of an output that no move ``min_delay`` or older explains."""
    first, end = suspects
    if not len(first):
        return no_rows()
    episode_start, _ = column.episode_of(first)
    early = first - episode_start <= _EARLY_ROWS
    if early.any() and _may_be_fast(column, suspects, causes):
        first = first[~early]
        end = end[~early]
        if not len(first):
            return no_rows()

    # The jump into a stretch is judged, or the one out of it if the stretch opens an episode.
    jumps = np.where(column.edges[first], end, first)
    unexplained = causes.residual(column.moves, jumps, min_delay)
    faulty = np.abs(unexplained) > (1 - _EXPLAINED_SHARE) * column.move_sizes[jumps]

    # Jumps of one shape in one column are likely to have one cause, so a clear majority decides.
    if np.count_nonzero(~faulty) - np.count_nonzero(faulty) >= _LEAD_TO_CLEAR_ALL:
        return no_rows()
    if faulty.mean() >= _SHARE_TO_SUSPECT_ALL:
        return rows_of(first, end)
    return rows_of(first[faulty], end[faulty])


def _may_be_fast(column: Column, suspects: Stretches, causes: Causes) -> bool:
    """Whether the output, apart from the ``suspects``, moves about as abruptly as its inputs."""
    first, end = suspects
    rows = rows_of(first, end)
    other_range = np.ptp(np.delete(column.x, rows))
    largest_move = np.delete(column.move_sizes, np.append(rows, end)).max(initial=0)
    return largest_move >= _SLOW_PLANT_SHARE * causes.largest_relative_move * other_range


def without_effect(
    column: Column,
    suspects: Stretches,
    outputs: np.ndarray,
    random_rows: np.ndarray,
    suspect_outputs: np.ndarray,
) -> np.ndarray:
    """The rows of those stretches of an input whose effect the ``outputs`` fail to show.

    The effect is estimated from the input's ordinary moves among the ``random_rows``. The rows that
    ``suspect_outputs`` marks are no evidence.
    """
    first, end = suspects
    ordinary = column.move_sizes <= JUMP_RATIO * column.usual_move
    ordinary[first] = False
    ordinary[end] = False
    rows = random_rows[ordinary[random_rows] & (column.move_sizes[random_rows] > 0)]
    _, episode_end = column.episode_of(rows)
    rows = rows[rows + MAX_DELAY < episode_end]
    # A suspect sample spoils the move into it and the move out of it.
    spoilt = suspect_outputs | np.roll(suspect_outputs, 1)
    effect = _clearest_effect(column, rows, outputs, spoilt)
    if effect is None:
        return no_rows()

    _, episode_end = column.episode_of(first)
    following = np.minimum(first[:, None] + np.arange(MAX_DELAY + 1), episode_end[:, None] - 1)
    y = outputs[:, effect.output]
    responses = np.abs(y[following] - y[following - 1]) * ~spoilt[following]
    least_response = _EXPLAINED_SHARE * abs(effect.gain) * column.move_sizes[first]
    could_show = (first + effect.delay < episode_end) & ~spoilt[following[:, effect.delay]]
    faulty = could_show & (responses.max(axis=1) < least_response)
    return rows_of(first[faulty], end[faulty])


def _clearest_effect(
    column: Column, rows: np.ndarray, outputs: np.ndarray, spoilt: np.ndarray
) -> _Effect | None:
    """The output and delay at which an input's moves at ``rows`` show best, if any is certain."""
    clearest = None
    best_score = _MIN_STANDARD_ERRORS
    for delay in range(MAX_DELAY + 1):
        used = rows[~spoilt[rows + delay]]
        if len(used) < _MIN_EFFECT_ROWS:
            continue
        input_moves = column.moves[used]
        output_moves = outputs[used + delay] - outputs[used + delay - 1]
        energy = input_moves @ input_moves
        gains = input_moves @ output_moves / energy
        noise = np.sqrt(np.mean((output_moves - np.outer(input_moves, gains)) ** 2, axis=0))
        scores = np.nan_to_num(np.abs(gains) * np.sqrt(energy) / noise)  # in standard errors
        output = int(scores.argmax())
        if scores[output] > best_score:
            best_score = scores[output]
            clearest = _Effect(output=output, gain=gains[output], delay=delay)
    return clearest
