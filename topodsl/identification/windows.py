"""Past samples of a recording as the columns of a matrix, which a long log never holds whole.

Least squares, ranks and correlations depend on a matrix only through the triangle R of its QR
factorisation, and so does any choice of its columns. A long log is therefore factored once, block
by block, over a window of past samples that is somewhat wider than the first fit needs. Every lag,
test and cross-check within that window then takes its columns from R, together with the few samples
at the start of an episode that the window left out. A short log is simply written out.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from topodsl.data.data import Data
from topodsl.errors import TooLargeError

SHORT = 4096
"""Up to so many rows are written out. That is quicker than to factor a wider window."""
BLOCK = 1 << 17
"""The numbers in a block of rows. So many stay in the processor's cache."""
GAP = 0.01
"""The share of the samples on each side of the middle that neither half's factor holds. The middle
equation moves a little with the lag, and each factor must still lie within its half."""
UNCHECKED = 1 << 22
"""For up to so many numbers, the free memory is not looked up."""

logger = logging.getLogger(__name__)


class Columns(NamedTuple):
    """For each column, its ``signal`` in [u; y; w; 1], and its ``age`` in samples.

    A column is zero before the step ``first`` of each episode, which is at least its age.
    """

    signal: np.ndarray
    age: np.ndarray
    first: np.ndarray

    def at(self, positions: np.ndarray) -> Columns:
        return Columns(self.signal[positions], self.age[positions], self.first[positions])

    def beside(self, *others: Columns) -> Columns:
        return Columns(*map(np.concatenate, zip(self, *others, strict=True)))

    def delayed(self, age: int, first: int) -> Columns:
        """The same columns so much older, and zero before the step ``first``."""
        return Columns(self.signal, self.age + age, np.full(len(self.age), first))


class _Window(NamedTuple):
    """The factors of a window that holds the newest ``kept[j]`` samples of each signal j.

    Each span (start, stop, R) covers the samples in that range from the step ``depth`` on.
    """

    kept: np.ndarray
    depth: int
    spans: tuple[tuple[int, int, np.ndarray], ...]


class Windows:
    """The signals [u; y; w; 1] of a recording, less their levels, with the episodes end to end.

    A set of rows is given as ``samples``, their rising positions. ``free_memory`` returns the bytes
    that may still be taken.
    """

    def __init__(self, data: Data, free_memory: Callable[[], float] = lambda: math.inf) -> None:
        lengths = np.array([len(u) for u, _ in data.episodes])
        self.total, self.free_memory = int(lengths.sum()), free_memory
        levels = np.concatenate([*data.offset, data.measured_offset])
        self.check_memory(self.total * (len(levels) + 4))
        self.signals = np.ones((len(levels) + 1, self.total))
        sides = [*zip(*data.episodes, strict=True), data.measured]
        ends = np.cumsum([side[0].shape[1] for side in sides])
        for side, rows in zip(sides, np.split(self.signals, ends), strict=False):
            np.concatenate([episode.T for episode in side], axis=1, out=rows)
        self.signals[:-1] -= levels[:, None]
        self.constant = len(levels)
        """The position of the signal that is always 1."""
        self.step = np.arange(self.total) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        """For each sample, how many came before it in its episode."""
        self.longest = int(lengths.max())
        self.peaks = np.maximum(self.signals.max(axis=1), -self.signals.min(axis=1))
        self._windows: list[_Window] = []

    def check_memory(self, numbers: float) -> None:
        """Refuse work that would hold so many numbers, if there is no room for them."""
        if numbers > UNCHECKED and 8 * numbers > (free := self.free_memory()):
            raise TooLargeError(
                f"The fit to these {self.total:,} samples needs about {8e-9 * numbers:.3g} GB of "
                f"memory, and {free / 1e9:.3g} GB is available. Use a shorter lag, fewer samples "
                "or Plant(prior=Neighbours(graph)), or allow the process more memory."
            )

    def written_out(self, samples: np.ndarray, columns: Columns) -> np.ndarray:
        """The matrix itself, with a row for each sample."""
        count, flat = len(samples), self.signals.reshape(-1)
        self.check_memory(4 * count * len(columns.age))
        start, steps = columns.signal * self.total - columns.age, self.step[samples]
        whole = count > 0 and steps.min() >= columns.first.max(initial=0)
        if whole and count > 100 and samples[-1] - samples[0] == count - 1:
            return sliding_window_view(flat, count)[start + samples[0]].T
        matrix = flat.take(start[:, None] + samples, mode="clip")
        if not whole:
            matrix *= steps >= columns.first[:, None]
        return matrix.T

    def blocks(self, samples: np.ndarray, columns: Columns) -> Iterator[np.ndarray]:
        """The matrix itself, some rows at a time."""
        size = max(BLOCK // max(len(columns.age), 1), 256)
        for start in range(0, len(samples), size):
            yield self.written_out(samples[start : start + size], columns)

    def pieces(self, samples: np.ndarray, columns: Columns) -> Iterator[np.ndarray]:
        """Blocks, as few as can be, whose columns' inner products add up to the matrix's."""
        if len(samples) > SHORT and (window := self._covering(columns)) is not None:
            wanted = np.zeros(self.total, dtype=bool)
            wanted[samples] = True
            for start, stop, R in window.spans:
                held = self.step[start:stop] >= window.depth
                if wanted[start:stop][held].all():
                    wanted[start:stop] &= ~held
                    starts = np.cumsum(window.kept) - window.kept
                    yield R[:, starts[columns.signal] + self._ages(columns)]
                    break
            samples = np.flatnonzero(wanted)
        yield from self.blocks(samples, columns)

    def condensed(self, samples: np.ndarray, columns: Columns, spare: int = 0) -> np.ndarray:
        """The matrix if it is short, and else a triangle with the same inner products.

        A window that must be factored for it reaches ``spare`` samples further back.
        """
        if len(samples) <= SHORT:
            return self.written_out(samples, columns)
        self.prepare(samples, columns, spare)
        return self.triangle(self.pieces(samples, columns), len(columns.age))

    def prepare(
        self,
        samples: np.ndarray,
        columns: Columns,
        spare: int = 0,
        expired: Callable[[], bool] = lambda: False,
    ) -> None:
        """Factor a window that holds the ``columns``, unless there is one or it would not pay.

        It stops with nothing kept as soon as the time has ``expired``.
        """
        if len(samples) <= max(SHORT, self.total / 3) or self._covering(columns) is not None:
            return
        kept = np.zeros(len(self.signals), dtype=int)
        np.maximum.at(kept, columns.signal, columns.age + spare + 1)
        kept[self.constant] = 1
        depth = int(max(kept.max() - 1, columns.first.max() + spare))
        signal = np.repeat(np.arange(len(kept)), kept)
        age = np.arange(len(signal)) - (np.cumsum(kept) - kept)[signal]
        window, common = Columns(signal, age, age), np.flatnonzero(self.step >= depth)
        if len(common) < len(samples) / 2:
            return
        self.check_memory(8 * len(age) ** 2)
        logger.info("Factoring %d samples of a window of %d columns.", len(common), len(age))
        cuts = [int(len(common) * (0.5 + side * GAP)) for side in (-1, 1)]
        factors = []
        for part in np.split(common, cuts):
            blocks = takewhile(lambda _: not expired(), self.blocks(part, window))
            factors.append(self.triangle(blocks, len(age)))
        if expired():
            return
        spans = (
            (0, self.total, self.triangle(factors[1:], len(age), factors[0])),
            (0, int(common[cuts[0]]), factors[0]),
            (int(common[cuts[1]]), self.total, factors[2]),
        )
        self._windows.append(_Window(kept, depth, spans))

    def triangle(
        self, blocks: Iterable[np.ndarray], width: int, above: np.ndarray | None = None
    ) -> np.ndarray:
        """R of the ``blocks`` stacked, below the triangle ``above`` if there is one."""
        self.check_memory(6 * width**2)
        R = np.zeros((width, width), order="F") if above is None else np.array(above, order="F")
        for block in blocks if width else ():
            R = lapack.dtpqrt(0, min(width, 16), R, block, overwrite_a=True)[0]
        return R

    def _ages(self, columns: Columns) -> np.ndarray:
        """A window holds the constant once, as it is the same at any age."""
        return np.where(columns.signal == self.constant, 0, columns.age)

    def _covering(self, columns: Columns) -> _Window | None:
        ages, first = self._ages(columns), columns.first.max(initial=0)
        covering = (
            window
            for window in self._windows
            if window.depth >= first and (ages < window.kept[columns.signal]).all()
        )
        return next(covering, None)
