"""Past samples of a recording as the columns of a matrix, which a long log never holds whole.

Least squares, ranks and correlations depend on a matrix M only through MᵀM = RᵀR, where R is the
triangle of its QR factorisation. The same holds for any choice of its columns. A short log is
simply written out, and a long one is handled in three steps.

1. Choose a window of past samples that is somewhat wider than the first fit needs.
2. Factor the window once, block by block. Keep R for the whole log, and for each half of it.
3. For every lag, test and cross-check within the window, take the columns from R. Add the rows that
   R leaves out, such as the few samples at the start of each episode.

A wide window is first factored from MᵀM, which is far quicker to form than M is to factor. Move
both columns of an inner product one sample back, and it gains a term at the start of each run of
consecutive rows and loses one at its end. So the products with each signal's newest column give all
others. That squares the condition number, so R is kept only if it is well conditioned.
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

SHORT_LOG_ROWS = 4096
"""Up to so many rows are written out. That is quicker than to factor a wider window."""
BLOCK_NUMBERS = 1 << 17
"""The numbers in a block of rows. So many stay in the processor's cache."""
MIN_BLOCK_ROWS = 256
"""A block of a wide matrix still has so many rows, which trades the cache for fewer calls."""
STRIDED_ROWS = 100
"""More consecutive rows than this are copied as slices, and fewer are gathered entry by entry."""
QR_PANEL_COLUMNS = 16
"""The columns that LAPACK's blocked QR update takes at a time."""
FEWEST_COLUMNS_BY_PRODUCTS = 300
"""A narrower window is factored by QR quickly enough."""
MOST_CONDITION_BY_PRODUCTS = 1e5
"""R from MᵀM is kept up to this estimate of its condition number, with columns of unit size. The
product's rounding is then below a millionth of its least eigenvalue."""
MIDDLE_GAP = 0.01
"""The share of the samples on each side of the middle that neither half's factor holds. The middle
equation moves a little with the lag, and each factor must still lie within its half."""
UNCHECKED_NUMBERS = 1 << 22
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
        """The columns at these positions."""
        return Columns(self.signal[positions], self.age[positions], self.first[positions])

    def beside(self, *others: Columns) -> Columns:
        """These columns, and then the ``others``."""
        return Columns(*map(np.concatenate, zip(self, *others, strict=True)))

    def delayed(self, age: int, first: int) -> Columns:
        """The same columns so much older, and zero before the step ``first``."""
        return Columns(self.signal, self.age + age, np.full(len(self.age), first))


class _Factor(NamedTuple):
    """The triangle R of a window's rows, for the samples from ``start`` to before ``stop``."""

    start: int
    stop: int
    R: np.ndarray


class _Window(NamedTuple):
    """The ``factors`` of a window that holds the newest ``kept[j]`` samples of each signal j.

    They leave out the first ``depth`` steps of each episode.
    """

    kept: np.ndarray
    depth: int
    factors: tuple[_Factor, ...]


class Windows:
    """The signals [u; y; w; 1] of a recording, less their levels, with the episodes end to end.

    A set of rows is given as ``samples``, their rising positions. ``free_memory`` returns the bytes
    that may still be taken.
    """

    def __init__(self, data: Data, free_memory: Callable[[], float] = lambda: math.inf) -> None:
        lengths = np.array([len(u) for u, _ in data.episodes])
        self.total = int(lengths.sum())
        """The number of samples in all episodes."""
        self.longest_episode = int(lengths.max())
        self.free_memory = free_memory

        levels = np.concatenate([*data.offset, data.measured_offset])
        self.check_memory(self.total * (len(levels) + 4))
        self.signals = np.ones((len(levels) + 1, self.total))
        """A row for each signal, and a column for each sample."""
        inputs, outputs = zip(*data.episodes, strict=True)
        first_row = 0
        for episodes in (inputs, outputs, data.measured):
            rows = self.signals[first_row : first_row + episodes[0].shape[1]]
            np.concatenate([episode.T for episode in episodes], axis=1, out=rows)
            first_row += len(rows)
        self.signals[:-1] -= levels[:, None]
        self.constant = len(levels)
        """The position of the signal that is always 1."""

        episode_starts = np.cumsum(lengths) - lengths
        self.step = np.arange(self.total) - np.repeat(episode_starts, lengths)
        """For each sample, how many came before it in its episode."""
        self.peaks = np.maximum(self.signals.max(axis=1), -self.signals.min(axis=1))
        """For each signal, its largest magnitude."""
        self._windows: list[_Window] = []

    def constant_column(self) -> Columns:
        """The column of ones."""
        now = np.zeros(1, dtype=int)
        return Columns(now + self.constant, now, now)

    def check_memory(self, numbers: float) -> None:
        """Refuse work that would hold so many numbers, if there is no room for them."""
        if numbers <= UNCHECKED_NUMBERS:
            return
        free = self.free_memory()
        if 8 * numbers > free:
            raise TooLargeError(
                f"The fit to these {self.total:,} samples needs about {8e-9 * numbers:.3g} GB of "
                f"memory, and {free / 1e9:.3g} GB is available. Use a shorter lag, fewer samples "
                "or Plant(prior=Neighbours(graph)), or allow the process more memory."
            )

    def written_out(self, samples: np.ndarray, columns: Columns) -> np.ndarray:
        """The matrix itself, with a row for each sample."""
        count = len(samples)
        self.check_memory(4 * count * len(columns.age))
        # The entry of column c at sample k is flat[starts[c] + k].
        flat = self.signals.reshape(-1)
        starts = columns.signal * self.total - columns.age
        steps = self.step[samples]
        needs_no_zeros = count > 0 and steps.min() >= columns.first.max(initial=0)
        consecutive = count > STRIDED_ROWS and samples[-1] - samples[0] == count - 1
        if needs_no_zeros and consecutive:
            return sliding_window_view(flat, count)[starts + samples[0]].T
        matrix = flat.take(starts[:, None] + samples, mode="clip")
        if not needs_no_zeros:
            matrix *= steps >= columns.first[:, None]
        return matrix.T

    def blocks(self, samples: np.ndarray, columns: Columns) -> Iterator[np.ndarray]:
        """The matrix itself, some rows at a time."""
        rows = max(BLOCK_NUMBERS // max(len(columns.age), 1), MIN_BLOCK_ROWS)
        for start in range(0, len(samples), rows):
            yield self.written_out(samples[start : start + rows], columns)

    def pieces(self, samples: np.ndarray, columns: Columns) -> Iterator[np.ndarray]:
        """Blocks, as few as can be, whose columns' inner products add up to the matrix's.

        The first is from a stored factor, if there is one that holds only rows of these samples.
        """
        window = self._covering(columns) if len(samples) > SHORT_LOG_ROWS else None
        if window is not None:
            wanted = np.zeros(self.total, dtype=bool)
            wanted[samples] = True
            for start, stop, R in window.factors:
                factored = self.step[start:stop] >= window.depth
                if wanted[start:stop][factored].all():
                    wanted[start:stop] &= ~factored
                    newest_column = np.cumsum(window.kept) - window.kept
                    yield R[:, newest_column[columns.signal] + self._ages(columns)]
                    break
            samples = np.flatnonzero(wanted)
        yield from self.blocks(samples, columns)

    def condensed(self, samples: np.ndarray, columns: Columns, spare_lags: int = 0) -> np.ndarray:
        """The matrix if it is short, and else a triangle with the same inner products.

        A window that must be factored for it reaches ``spare_lags`` samples further back.
        """
        if len(samples) <= SHORT_LOG_ROWS:
            return self.written_out(samples, columns)
        self.prepare(samples, columns, spare_lags)
        return self.triangle(self.pieces(samples, columns), len(columns.age))

    def prepare(
        self,
        samples: np.ndarray,
        columns: Columns,
        spare_lags: int = 0,
        expired: Callable[[], bool] = lambda: False,
    ) -> None:
        """Factor a window that holds the ``columns``, unless there is one or it would not pay.

        It does not pay for a third of the log or less, nor if the episodes are so short that the
        window has under half as many rows as there are ``samples``. The work stops with nothing
        kept as soon as the time has ``expired``.
        """
        if len(samples) <= max(SHORT_LOG_ROWS, self.total / 3):
            return
        if self._covering(columns) is not None:
            return
        kept = np.zeros(len(self.signals), dtype=int)
        np.maximum.at(kept, columns.signal, columns.age + spare_lags + 1)
        kept[self.constant] = 1
        depth = int(max(kept.max() - 1, columns.first.max() + spare_lags))
        rows = np.flatnonzero(self.step >= depth)
        if len(rows) < len(samples) / 2:
            return

        # The window's columns go signal by signal, each from its newest sample to its oldest.
        signal = np.repeat(np.arange(len(kept)), kept)
        width = len(signal)
        newest_column = np.cumsum(kept) - kept
        age = np.arange(width) - newest_column[signal]
        window = Columns(signal, age, age)
        self.check_memory(10 * width**2)
        logger.info("Factoring %d samples of a window of %d columns.", len(rows), width)

        gap_start = int(len(rows) * (0.5 - MIDDLE_GAP))
        gap_stop = int(len(rows) * (0.5 + MIDDLE_GAP))
        stretches = np.split(rows, [gap_start, gap_stop])
        triangles = self._by_products(stretches, window, expired)
        if triangles is None:
            triangles = self._by_qr(stretches, window, expired)
        if expired():
            return
        whole, first_half, second_half = triangles
        factors = (
            _Factor(start=0, stop=self.total, R=whole),
            _Factor(start=0, stop=int(rows[gap_start]), R=first_half),
            _Factor(start=int(rows[gap_stop]), stop=self.total, R=second_half),
        )
        self._windows.append(_Window(kept, depth, factors))

    def _by_qr(
        self, stretches: list[np.ndarray], window: Columns, expired: Callable[[], bool]
    ) -> list[np.ndarray]:
        """R of all three ``stretches`` together, of the first, and of the last."""
        width = len(window.age)
        triangles = []
        for stretch in stretches:
            blocks = takewhile(lambda _: not expired(), self.blocks(stretch, window))
            triangles.append(self.triangle(blocks, width))
        first_half, gap, second_half = triangles
        whole = self.triangle([gap, second_half], width, above=first_half)
        return [whole, first_half, second_half]

    def _by_products(
        self, stretches: list[np.ndarray], window: Columns, expired: Callable[[], bool]
    ) -> list[np.ndarray] | None:
        """The same from MᵀM, or ``None`` if the window is narrow or ill conditioned."""
        if len(window.age) < FEWEST_COLUMNS_BY_PRODUCTS:
            return None
        first_half, gap, second_half = (
            self._inner_products(stretch, window, expired) for stretch in stretches
        )
        triangles = []
        for products in first_half + gap + second_half, first_half, second_half:
            R = _well_conditioned_root(products)
            if R is None:
                return None
            triangles.append(R)
        return triangles

    def _inner_products(
        self, samples: np.ndarray, window: Columns, expired: Callable[[], bool]
    ) -> np.ndarray:
        """MᵀM of a window, whose columns go signal by signal from the newest to the oldest."""
        width = len(window.age)
        newest = np.flatnonzero(window.age == 0)
        older = np.flatnonzero(window.age > 0)
        with_newest = np.zeros((len(newest), width))
        for block in takewhile(lambda _: not expired(), self.blocks(samples, window)):
            with_newest += block[:, newest].T @ block

        # What each product of two older columns differs by from that of the next newer two.
        change = np.zeros((len(older), len(older)))
        run_starts = samples[~np.isin(samples - 1, samples)]
        for block in self.blocks(run_starts, window.at(older)):
            change += block.T @ block
        run_ends = samples[~np.isin(samples + 1, samples)]
        for block in self.blocks(run_ends, window.at(older - 1)):
            change -= block.T @ block

        products = np.zeros((width, width))
        products[newest] = with_newest
        products[:, newest] = with_newest.T
        for column, changes in zip(older, change, strict=True):
            products[column, older] = products[column - 1, older - 1] + changes
        return products

    def triangle(
        self, blocks: Iterable[np.ndarray], width: int, above: np.ndarray | None = None
    ) -> np.ndarray:
        """R of the ``blocks`` stacked, below the triangle ``above`` if there is one."""
        self.check_memory(6 * width**2)
        R = np.zeros((width, width), order="F") if above is None else np.array(above, order="F")
        if not width:
            return R
        for block in blocks:
            R = lapack.dtpqrt(0, min(width, QR_PANEL_COLUMNS), R, block, overwrite_a=True)[0]
        return R

    def _ages(self, columns: Columns) -> np.ndarray:
        """The columns' ages in a window, which holds the constant once, at age 0."""
        return np.where(columns.signal == self.constant, 0, columns.age)

    def _covering(self, columns: Columns) -> _Window | None:
        """The first factored window that holds all of these columns."""
        ages = self._ages(columns)
        first = columns.first.max(initial=0)
        for window in self._windows:
            if window.depth >= first and (ages < window.kept[columns.signal]).all():
                return window
        return None


def _well_conditioned_root(products: np.ndarray) -> np.ndarray | None:
    """The triangle R with RᵀR = ``products``, or ``None`` if rounding may have spoilt it."""
    squared_sizes = np.diag(products)
    if not np.all(np.isfinite(squared_sizes) & (squared_sizes > 0)):
        return None
    sizes = np.sqrt(squared_sizes)
    correlation = products / sizes / sizes[:, None]
    R, failed = lapack.dpotrf(correlation)
    if failed:
        return None
    reciprocal_condition, _ = lapack.dpocon(R, np.linalg.norm(correlation, 1))
    if not reciprocal_condition * MOST_CONDITION_BY_PRODUCTS**2 > 1:
        return None
    return R * sizes
