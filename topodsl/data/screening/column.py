"""One signal of a recording, and the measures by which its samples are judged."""

from __future__ import annotations

from functools import cached_property

import numpy as np

JUMP = 4.5
"""A move of more than this many usual moves is a jump. For Gaussian moves, that is 7 standard
deviations. A lower value finds smaller spikes, and takes more heavy-tailed noise for spikes."""
SORTED = 20_000
"""The most samples that are sorted to find a sensor's resolution, which keeps that step cheap."""

Stretches = tuple[np.ndarray, np.ndarray]
"""Where each stretch of samples starts, and one past where it ends."""


class Column:
    """The samples ``x`` of one signal, with the episodes stacked.

    ``edges`` has one more entry than ``x``. It is True where an episode starts, and at the end.
    ``moves[k]`` is x[k] − x[k − 1], and zero at those edges. So a stretch from ``first`` to ``end``
    is entered by ``moves[first]`` and left by ``moves[end]``.
    """

    def __init__(self, x: np.ndarray, edges: np.ndarray) -> None:
        self.x, self.edges = np.ascontiguousarray(x), edges
        self.moves = np.zeros(len(edges))
        np.subtract(self.x[1:], self.x[:-1], out=self.moves[1:-1])
        self.moves[edges] = 0
        self.sizes = np.abs(self.moves)
        self.low, self.high = self.x.min(), self.x.max()
        self.roundoff = 8 * np.finfo(float).eps * max(-self.low, self.high)

    @cached_property
    def usual(self) -> float:
        """The size that nine in ten of the signal's moves stay within."""
        return usual_size(self.sizes[self.sizes > self.roundoff])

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
        levels = np.unique(self.x[:: 1 + len(self.x) // SORTED])
        largest = levels[np.sort(np.argsort(np.abs(levels))[-max(len(levels) // 4, 20) :])]
        gaps = np.diff(largest)
        real = gaps[gaps > self.roundoff]
        return float(real.min() if len(real) else self.roundoff)

    def stretches(self, mask: np.ndarray) -> Stretches:
        """The stretches in which ``mask`` is True. None of them spans two episodes."""
        apart = self.edges.copy()
        apart[1:-1] |= mask[1:] != mask[:-1]
        bounds = np.flatnonzero(apart)
        chosen = mask[bounds[:-1]]
        return bounds[:-1][chosen], bounds[1:][chosen]

    def episode_of(self, rows: np.ndarray) -> Stretches:
        """The bounds of the episode that each of ``rows`` is in."""
        bounds = np.flatnonzero(self.edges)
        after = np.searchsorted(bounds, rows, side="right")
        return bounds[after - 1], bounds[after]


def usual_size(sizes: np.ndarray) -> float:
    """The 90th percentile. It is infinite for fewer than ten sizes, so that nothing stands out."""
    if len(sizes) < 10:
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
    return np.arange(lengths.sum()) + np.repeat(first - np.cumsum(lengths) + lengths, lengths)
