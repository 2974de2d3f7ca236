"""One signal of a recording, and the measures by which its samples are judged.

A *move* is the difference between a sample and the one before it. A *jump* is a move far larger
than the signal's usual one. A *stretch* is the rows from ``first`` up to, but without, ``end``.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

JUMP_RATIO = 4.5
"""A move of more than this many usual moves is a jump. For Gaussian moves, that is 7 standard
deviations. A lower value finds smaller spikes, and takes more heavy-tailed noise for spikes."""
_MIN_SIZES = 10
"""Fewer sizes than this have no 90th percentile to speak of."""
ROUNDOFF_SHARE = 8 * np.finfo(float).eps
"""A difference within this share of the largest value is floating-point error."""
_MAX_SORTED_SAMPLES = 20_000
"""The most samples that are sorted to find a sensor's resolution, which keeps that step cheap."""
_MIN_RESOLUTION_LEVELS = 20
"""The fewest values whose gaps give the resolution. Among fewer, no two may be one step apart."""

Stretches = tuple[np.ndarray, np.ndarray]
"""Where each stretch of samples starts, and one past where it ends."""


class Column:
    """The samples ``x`` of one signal, with the episodes stacked.

    ``edges`` has one more entry than ``x``. It is True where an episode starts, and at the end.
    ``moves[k]`` is x[k] − x[k − 1], and zero at those edges. So a stretch from ``first`` to ``end``
    is entered by ``moves[first]`` and left by ``moves[end]``.
    """

    def __init__(self, x: np.ndarray, edges: np.ndarray) -> None:
        self.x = np.ascontiguousarray(x)
        self.edges = edges
        self.moves = np.zeros(len(edges))
        np.subtract(self.x[1:], self.x[:-1], out=self.moves[1:-1])
        self.moves[edges] = 0
        self.move_sizes = np.abs(self.moves)
        low = self.x.min()
        high = self.x.max()
        self.range = high - low
        self.roundoff = ROUNDOFF_SHARE * max(-low, high)

    @cached_property
    def usual_move(self) -> float:
        """The size that nine in ten of the signal's moves stay within, where it moves at all."""
        return usual_size(self.move_sizes[self.move_sizes > self.roundoff])

    @cached_property
    def repeats(self) -> np.ndarray:
        """For each sample, whether it equals the one before it in its episode."""
        return (self.moves[:-1] == 0) & ~self.edges[:-1]

    @cached_property
    def resolution(self) -> float:
        """The step to which the samples were rounded, or a small number if they were not.

        It is the least gap between two values. A file that keeps a number of significant digits
        rounds its largest values most, so only the largest quarter of the values count.
        """
        stride = 1 + len(self.x) // _MAX_SORTED_SAMPLES
        levels = np.unique(self.x[::stride])
        count = max(len(levels) // 4, _MIN_RESOLUTION_LEVELS)
        largest = np.argsort(np.abs(levels))[-count:]
        gaps = np.diff(levels[np.sort(largest)])
        gaps = gaps[gaps > self.roundoff]
        return float(gaps.min() if len(gaps) else self.roundoff)

    def stretches(self, mask: np.ndarray) -> Stretches:
        """The stretches in which ``mask`` is True. None of them spans two episodes."""
        is_bound = self.edges.copy()
        is_bound[1:-1] |= mask[1:] != mask[:-1]
        bounds = np.flatnonzero(is_bound)
        chosen = mask[bounds[:-1]]
        return bounds[:-1][chosen], bounds[1:][chosen]

    def episode_of(self, rows: np.ndarray) -> Stretches:
        """The bounds of the episode that each of ``rows`` is in."""
        bounds = np.flatnonzero(self.edges)
        after = np.searchsorted(bounds, rows, side="right")
        return bounds[after - 1], bounds[after]


def usual_size(sizes: np.ndarray) -> float:
    """The 90th percentile. It is infinite for very few sizes, so that nothing stands out."""
    if len(sizes) < _MIN_SIZES:
        return np.inf
    rank = 9 * (len(sizes) - 1) // 10
    return float(np.partition(sizes, rank)[rank])


def stretches(mask: np.ndarray) -> Stretches:
    """The stretches in which ``mask`` is True."""
    bounds = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return bounds[::2], bounds[1::2]


def rows_of(first: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Every row of these stretches."""
    lengths = end - first
    rows_before = np.cumsum(lengths) - lengths
    return np.arange(lengths.sum()) + np.repeat(first - rows_before, lengths)


def no_rows() -> np.ndarray:
    return np.zeros(0, int)
