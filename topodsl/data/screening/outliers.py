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

import numpy as np

from topodsl.data.screening.causes import REACH, Causes
from topodsl.data.screening.column import JUMP, Column, Stretches, rows_of, usual_size

LONGEST = 5
"""The most samples in one spike. The window must stay over four times as long."""
WINDOW = 25
"""How many samples around a spike say where the signal was. A longer window blurs its trend."""
FAR = 3
"""A spike is this many times as far from their median as two thirds of them are, and as a usual
move. A lower value takes a lively plant's overshoot for a spike."""
SHORTEST_EPISODE = 8
"""A shorter episode says too little of where its signal should be."""
CALM = 20
"""At an episode's edge, a jump must be this many times the move beside it. A lower value takes
the start of a fast plant for a fault."""
SLOW = 0.3
"""A plant is plainly slow if its largest move, as a share of its range, is below this share of its
inputs'. A higher value takes the start of a fast plant with several inputs for a fault."""
EXPLAINED = 0.4
"""A jump is real if the inputs account for this share of it, or the outputs show this share of its
effect. It is well below one to allow for a plant that is not linear."""
EVIDENT = 6.0
"""How many standard errors make an input's effect on an output certain."""

NONE: Stretches = np.zeros(0, int), np.zeros(0, int)


def dropouts(column: Column) -> Stretches:
    """The stretches that have the shape of a dropout."""
    zero = column.x == 0
    if not zero.any():
        return NONE
    first, end = column.stretches(zero)
    sizes = column.sizes.copy()
    sizes[first] = sizes[end] = 0
    least = JUMP * usual_size(sizes[sizes > column.roundoff])
    opens, closes = column.edges[first], column.edges[end]
    entry, leaving = column.sizes[first], column.sizes[end]
    before, after = sizes[np.maximum(first - 1, 0)], sizes[np.minimum(end + 1, len(zero))]
    inside = (np.minimum(entry, leaving) > least) & (np.maximum(before, after) < entry / 2)
    at_start = opens & (leaving > np.maximum(least, CALM * after))
    at_end = closes & (entry > np.maximum(least, CALM * before))
    found = inside | at_start | at_end
    return first[found], end[found]


def spikes(column: Column) -> Stretches:
    """The stretches that have the shape of a spike."""
    jumps = column.sizes > JUMP * column.usual
    if not jumps.any():
        return NONE
    bounds = np.flatnonzero(jumps | column.edges)
    short = np.diff(bounds) <= LONGEST
    rows = rows_of(bounds[:-1][short], bounds[1:][short])
    start, stop = column.episode_of(rows)
    rows, start, stop = (part[stop - start >= SHORTEST_EPISODE] for part in (rows, start, stop))

    # The window is shifted to lie within the episode, and goes round one that is too short.
    shift = np.clip(rows - WINDOW // 2, start, np.maximum(stop - WINDOW, start))
    around = column.x[shift[:, None] + np.arange(WINDOW) % (stop - start)[:, None]]
    median = np.median(around, axis=1)
    spread = np.sort(np.abs(around - median[:, None]), axis=1)[:, 2 * WINDOW // 3]
    distance = np.abs(column.x[rows] - median)
    far = distance > FAR * np.maximum(spread, column.usual)
    away = np.zeros(len(column.x))
    away[rows[far]] = distance[far]
    first, end = column.stretches(away > 0)
    if not len(first):
        return NONE

    # A plant's response to a blow dies away by degrees, and a spike ends at once.
    peak = np.maximum.reduceat(away, first)
    opens, closes = column.edges[first], column.edges[end]
    entry, leaving = column.sizes[first], column.sizes[end]
    sudden_entry = entry > np.maximum(0.75 * away[first], 0.3 * peak)
    sudden_end = leaving > np.maximum(0.75 * away[end - 1], 0.3 * peak)
    before = column.sizes[np.maximum(first - 1, 0)]
    after = column.sizes[np.minimum(end + 1, len(away))]
    found = np.where(opens, leaving > CALM * after, sudden_entry)
    found &= np.where(closes, entry > CALM * before, sudden_end)
    return first[found], end[found]


def uncaused(column: Column, suspects: Stretches, causes: Causes, delay: int) -> np.ndarray:
    """The rows of those stretches of an output that no move of ``delay`` or more rows ago explains.

    Dropouts take a delay of 1, as a logger that writes zeros often writes them in the inputs too.
    """
    first, end = suspects
    if len(first) and (early := first - column.episode_of(first)[0] <= REACH // 2).any():
        others = np.delete(column.x, rows := rows_of(first, end))
        largest = np.delete(column.sizes, np.append(rows, end)).max(initial=0)
        if largest >= SLOW * causes.abruptness * np.ptp(others):
            first, end = first[~early], end[~early]
    if not len(first):
        return first
    jump = np.where(column.edges[first], end, first)
    left = causes.residual(column.moves, jump, delay)
    faulty = np.abs(left) > (1 - EXPLAINED) * column.sizes[jump]
    # Jumps of one shape in one column are likely to have one cause, so a clear majority decides.
    if 2 * faulty.sum() <= len(faulty) - 4:
        return NONE[0]
    faulty |= faulty.mean() >= 0.75
    return rows_of(first[faulty], end[faulty])


def without_effect(
    column: Column, suspects: Stretches, outputs: np.ndarray, sample: np.ndarray, bad: np.ndarray
) -> np.ndarray:
    """The rows of those stretches of an input whose effect the ``outputs`` fail to show.

    The effect is taken from the output and delay at which the input's other moves show best, among
    the rows in ``sample``. The rows that ``bad`` marks have suspect outputs, and are no evidence.
    """
    first, end = suspects
    ordinary = column.sizes <= JUMP * column.usual
    ordinary[first] = ordinary[end] = False
    rows = sample[ordinary[sample] & (column.sizes[sample] > 0)]
    rows = rows[rows + REACH < column.episode_of(rows)[1]]
    spoilt = bad | np.roll(bad, 1)
    best, effect = EVIDENT, None
    for delay in range(REACH + 1):
        used = rows[~spoilt[rows + delay]]
        if len(used) < 10:
            continue
        cause, effects = column.moves[used], outputs[used + delay] - outputs[used + delay - 1]
        gains = cause @ effects / (cause @ cause)
        noise = np.sqrt(np.mean((effects - np.outer(cause, gains)) ** 2, axis=0))
        certainty = np.nan_to_num(np.abs(gains) * np.sqrt(cause @ cause) / noise)
        if certainty[output := certainty.argmax()] > best:
            best, effect = certainty[output], (output, gains[output], delay)
    if effect is None:
        return NONE[0]
    output, gain, delay = effect
    stop = column.episode_of(first)[1]
    after = np.minimum(first[:, None] + np.arange(REACH + 1), stop[:, None] - 1)
    shown = np.abs(outputs[after, output] - outputs[after - 1, output]) * ~spoilt[after]
    missing = shown.max(axis=1) < EXPLAINED * abs(gain) * column.sizes[first]
    missing &= (first + delay < stop) & ~spoilt[after[:, delay]]
    return rows_of(first[missing], end[missing])
