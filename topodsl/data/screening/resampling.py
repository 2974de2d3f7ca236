"""Outputs that were sampled less often than the rows suggest, and filled in between.

A held signal changes only at its true samples, and an interpolated one bends only there. So the
first or the second difference is zero, to within rounding, at all other rows. A difference that is
not zero is called a *change*. The true samples are found in one of two ways:

- On a grid: nearly all intervals between changes are multiples of one period.
- At uneven rows, as a historian's compression leaves them: many changes are *lone*, with no change
  in the rows on either side.

A plant can do the same where its inputs are held, so the inputs must fail to explain the changes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from topodsl.data.screening.causes import Causes
from topodsl.data.screening.column import JUMP_RATIO, Column, rows_of, stretches, usual_size

_SMALL_BEND_SHARE = 0.1
"""A bend is small below this share of the usual bend. Of Gaussian bends, 13 % are this small."""
_MIN_SMALL_BENDS = 0.3
"""A signal is examined for interpolation only if this share of its bends is small."""
_BEND_ROUNDING_STEPS = 2.01
"""Rounding three samples adds up to two steps to their bend. The rest is floating-point error."""

_MIN_SHARE_ON_GRID = 0.9
"""The share of the intervals between changes that must fit a grid. The rest allows for spikes."""
_GRID_PROBABILITY = 1e-6
"""How improbable it must be that so many intervals fit the grid by chance."""
_MIN_MEDIAN_CHANGE = 1.25
"""The median change on a grid is this many times the tolerance. Bends that barely exceed the
rounding may be the largest few of a curve."""
_MIN_SHARE_ON_CHORDS = 0.7
"""The share of interpolated rows that must lie on the chords between the true samples."""

_MIN_LONE_CHANGES = 20
"""The fewest lone changes that show filling at uneven rows."""
_MIN_LONE_SHARE = 0.15
"""They must also be this share of all changes. A lower value finds a shorter part that is filled,
and comes nearer to what rounding does by chance."""
_LONE_ROUNDING_RATIO = 4
"""A lone change counts if it is this many times what rounding could cause."""

_EXACT_SHARE = 0.01
"""An error below this share of the changes counts as none."""
_MAX_RESIDUAL_SHARE = 0.7
"""The inputs explain nothing if they leave more than this share of the changes, even where what
they leave is within rounding."""
_COARSE_ROUNDING_SHARE = 0.1
"""Rounding above this share of the changes may hide the rest of a plant's response."""
_MIN_UNEXPLAINED_ENERGY = 0.2
"""Where the evidence is not exact, the inputs must leave this share of the changes' energy."""


class Filling(NamedTuple):
    """How an output was filled in."""

    kind: str
    """Either "held" or "interpolated"."""
    rows: np.ndarray
    """The rows that were filled in."""
    period: int = 0
    """The rows from one true sample to the next on a grid, and otherwise 0."""
    starts: tuple[int, ...] = ()
    """On a grid, the first true sample of each episode."""


def find_filling(column: Column, causes: Causes) -> Filling | None:
    """How an output was filled in between its true samples, if it was."""
    filling = _held(column, causes)
    if filling is None:
        filling = _interpolated(column, causes)
    return filling


def _held(column: Column, causes: Causes) -> Filling | None:
    has_move = ~column.edges[:-1]
    if np.count_nonzero(column.repeats) <= _MIN_LONE_SHARE * np.count_nonzero(has_move):
        return None
    moves = _Differences(
        kind="held",
        column=column,
        values=column.moves[:-1],
        defined=has_move,
        tolerance=0,
        rounding=column.resolution,
    )
    filling = moves.on_grid(causes)
    if filling is None:
        filling = moves.at_uneven_rows(causes)
    return filling


def _interpolated(column: Column, causes: Causes) -> Filling | None:
    has_bend = ~column.edges[:-1] & ~column.edges[1:]
    bends = np.where(has_bend, np.diff(column.moves), 0)
    sizes = np.abs(bends[has_bend])
    small_bend = _SMALL_BEND_SHARE * usual_size(sizes) + column.roundoff
    if np.count_nonzero(sizes <= small_bend) < _MIN_SMALL_BENDS * len(sizes):
        return None

    def bends_above(error: float) -> _Differences:
        return _Differences(
            kind="interpolated",
            column=column,
            values=bends,
            defined=has_bend,
            tolerance=error,
            rounding=error,
        )

    # The rows may have been filled in at full precision, or have been rounded afterwards.
    exact = bends_above(column.roundoff)
    rounded = bends_above(_BEND_ROUNDING_STEPS * column.resolution)
    filling = exact.on_grid(causes)
    if filling is None:
        filling = rounded.on_grid(causes)
    if filling is None:
        filling = rounded.at_uneven_rows(causes)
    return filling


@dataclass(frozen=True, eq=False)
class _Differences:
    """The first differences of a column that may be held, or the second of one interpolated."""

    kind: str
    column: Column
    values: np.ndarray
    defined: np.ndarray
    """The rows that have a difference. Those at the edge of an episode have none."""
    tolerance: float
    """A difference above this is a change."""
    rounding: float
    """The most that rounding can add to a difference."""

    @cached_property
    def changed(self) -> np.ndarray:
        return np.abs(self.values) > self.tolerance

    def on_grid(self, causes: Causes) -> Filling | None:
        """The filling, if the true samples are every n-th row of each episode."""
        changes = np.flatnonzero(self.changed)
        episode_start, _ = self.column.episode_of(changes)
        same_episode = np.diff(episode_start) == 0
        period = _period(np.diff(changes)[same_episode])
        if not period:
            return None
        # A rounded ramp also changes at even intervals, but always by the same amount.
        if np.ptp(self.values[changes]) <= self.rounding / 2:
            return None
        if np.median(np.abs(self.values[changes])) < _MIN_MEDIAN_CHANGE * self.tolerance:
            return None

        # Each change votes for where the grid starts in its episode.
        bounds = np.flatnonzero(self.column.edges)
        episode = np.searchsorted(bounds, episode_start)
        votes = np.zeros((len(bounds) - 1, period), int)
        np.add.at(votes, (episode, (changes - episode_start) % period), 1)
        starts = votes.argmax(axis=1)
        grid_origin = np.repeat(bounds[:-1] + starts, np.diff(bounds))
        filled = (np.arange(len(grid_origin)) - grid_origin) % period > 0
        if self.kind == "interpolated" and not self._lie_on_chords(filled):
            return None

        size, residual = self._size_and_residual(changes[~filled[changes]], causes)
        within_rounding = residual <= self.rounding + _EXACT_SHARE * size
        if within_rounding and residual <= _MAX_RESIDUAL_SHARE * size:
            return None
        is_coarse = self.rounding > _COARSE_ROUNDING_SHARE * size
        if is_coarse and residual**2 < _MIN_UNEXPLAINED_ENERGY * size**2:
            return None
        return Filling(
            kind=self.kind,
            rows=np.flatnonzero(filled),
            period=period,
            starts=tuple(starts.tolist()),
        )

    def at_uneven_rows(self, causes: Causes) -> Filling | None:
        """The filling, if many changes are lone. The rows after each such change are filled."""
        first, end = stretches(self.changed)
        # A true sample that falls between two rows bends the line at both.
        longest = 1 if self.kind == "held" else 2
        lone = end - first <= longest
        lone &= self.defined[first - 1] & np.append(self.defined, False)[end]
        lone &= np.abs(self.values[first]) >= _LONE_ROUNDING_RATIO * self.rounding
        if lone.sum() < max(_MIN_LONE_CHANGES, _MIN_LONE_SHARE * np.count_nonzero(self.changed)):
            return None

        size, residual = self._size_and_residual(first[lone], causes)
        if residual**2 < _MIN_UNEXPLAINED_ENERGY * size**2 or residual <= self.rounding:
            return None
        next_change = np.append(first[1:], len(self.changed))
        rows = rows_of(end[lone], next_change[lone])
        return Filling(kind=self.kind, rows=rows[self.defined[rows]])

    def _lie_on_chords(self, filled: np.ndarray) -> bool:
        """Whether the ``filled`` rows lie on the chords. Bends too small to see alone add up."""
        x = self.column.x
        true_rows = np.flatnonzero(~filled)
        distances = np.abs(x - np.interp(np.arange(len(x)), true_rows, x[true_rows]))[filled]
        return bool(np.mean(distances <= self.rounding) >= _MIN_SHARE_ON_CHORDS)

    def _size_and_residual(self, rows: np.ndarray, causes: Causes) -> tuple[float, float]:
        """The root mean square of the changes at ``rows``, and of what the inputs leave of them."""
        rows = rows[causes.is_late[rows]]
        if not len(rows):
            return 0.0, 0.0
        # A few spikes must not drown what the inputs explain.
        limit = JUMP_RATIO * usual_size(np.abs(self.values[rows]))
        limited = np.clip(self.values, -limit, limit)
        changes = limited[rows]
        residual = causes.residual(limited, rows)
        scale = np.abs(changes).max()

        def root_mean_square(values: np.ndarray) -> float:
            return scale * np.sqrt(np.mean((values / scale) ** 2))  # scaled, so as not to overflow

        return root_mean_square(changes), root_mean_square(residual)


def _period(intervals: np.ndarray) -> int:
    """The largest n above 1 that divides nearly all of the ``intervals``, or else 0.

    Only the divisors of the commonest interval are tried. By chance, n divides k intervals with
    the probability n^(−k).
    """
    if not len(intervals):
        return 0
    commonest = int(np.bincount(intervals).argmax())
    periods = np.arange(commonest, 1, -1)
    for period in periods[commonest % periods == 0].tolist():
        fitting = np.count_nonzero(intervals % period == 0)
        improbable = fitting * np.log(period) > -np.log(_GRID_PROBABILITY)
        if fitting >= _MIN_SHARE_ON_GRID * len(intervals) and improbable:
            return period
    return 0
