"""Outputs that were measured less often than the rows suggest, and filled in between.

A held signal changes only at its true samples, and an interpolated one bends only there. So the
first or the second difference is zero, to within rounding, at all other rows. The true samples are
found either on a grid of every n-th row, or at uneven rows, as a historian's compression leaves
them. A plant can do the same where its inputs are held, so the inputs must fail to explain it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from topodsl.data.screening.causes import Causes
from topodsl.data.screening.column import JUMP, Column, rows_of, stretches, usual_size

ON_GRID = 0.9
"""The share of the intervals between changes that must fit a grid. The rest allows for spikes."""
CHANCE = 1e-6
"""How improbable it must be that so many intervals fit the grid by chance."""
FEWEST = 20
"""The fewest lone changes that show filling at uneven rows."""
LONE = 0.15
"""They must also be this share of all changes. A lower value finds a shorter part that is filled,
and comes nearer to what rounding does by chance."""
CLEAR = 4
"""A lone change counts if it is this many times what rounding could cause."""
EXACT = 0.01
"""An error below this share of the changes counts as none."""
COARSE = 0.1
"""Rounding above this share of the changes may hide the rest of a plant's response."""
UNEXPLAINED = 0.2
"""Where the evidence is not exact, the inputs must leave this share of the changes' energy."""


class Filling(NamedTuple):
    """The ``rows`` that were filled in. On a grid, the true samples of each episode are every
    ``period`` rows from its entry in ``starts``. Otherwise the period is 0."""

    kind: str
    rows: np.ndarray
    period: int = 0
    starts: tuple[int, ...] = ()


def filling(column: Column, causes: Causes) -> Filling | None:
    """How an output was filled in between its true samples, if it was."""
    inner = ~column.edges[:-1]
    if np.count_nonzero(column.repeats) > LONE * np.count_nonzero(inner):
        changes = _Changes("held", column, column.moves[:-1], inner, 0, column.resolution)
        if found := changes.on_grid(causes) or changes.uneven(causes):
            return found
    inner = inner & ~column.edges[1:]
    bends = np.where(inner, np.diff(column.moves), 0)
    sizes = np.abs(bends[inner])
    # Of Gaussian bends, 13 % are this small.
    if np.count_nonzero(sizes <= 0.1 * usual_size(sizes) + column.roundoff) < 0.3 * len(sizes):
        return None
    exact = _Changes("interpolated", column, bends, inner, column.roundoff, column.roundoff)
    rounding = 2.01 * column.resolution
    rounded = _Changes("interpolated", column, bends, inner, rounding, rounding)
    return exact.on_grid(causes) or rounded.on_grid(causes) or rounded.uneven(causes)


class _Changes:
    """The first or second ``differences`` of a column, which exist at the ``inner`` rows.

    One above ``tolerance`` is a change. ``rounding`` is the most that rounding can add to one.
    """

    def __init__(
        self,
        kind: str,
        column: Column,
        differences: np.ndarray,
        inner: np.ndarray,
        tolerance: float,
        rounding: float,
    ) -> None:
        self.kind, self.column, self.differences = kind, column, differences
        self.inner, self.tolerance, self.rounding = inner, tolerance, rounding
        self.changed = np.abs(differences) > tolerance

    def on_grid(self, causes: Causes) -> Filling | None:
        rows = np.flatnonzero(self.changed)
        start = self.column.episode_of(rows)[0]
        intervals = np.diff(rows)[np.diff(start) == 0]
        if not (period := _period(intervals)):
            return None
        # A rounded ramp also changes at even intervals, but always by the same amount.
        if np.ptp(self.differences[rows]) <= self.rounding / 2:
            return None
        # Bends that barely exceed the rounding may be the largest few of a curve.
        if np.median(np.abs(self.differences[rows])) < 1.25 * self.tolerance:
            return None
        bounds = np.flatnonzero(self.column.edges)
        votes = np.zeros((len(bounds) - 1, period), int)
        np.add.at(votes, (np.searchsorted(bounds, start), (rows - start) % period), 1)
        starts = votes.argmax(axis=1)
        origin = np.repeat(bounds[:-1] + starts, np.diff(bounds))
        filled = (np.arange(len(origin)) - origin) % period > 0
        if self.kind == "interpolated" and not self._straight(filled):
            return None
        size, left = self._fit(rows[~filled[rows]], causes)
        if left <= 0.7 * size and left <= self.rounding + EXACT * size:
            return None
        if self.rounding > COARSE * size and left**2 < UNEXPLAINED * size**2:
            return None
        return Filling(self.kind, np.flatnonzero(filled), period, tuple(starts.tolist()))

    def uneven(self, causes: Causes) -> Filling | None:
        first, end = stretches(self.changed)
        # A true sample that falls between two rows bends the line at both.
        lone = end - first <= (1 if self.kind == "held" else 2)
        lone &= self.inner[first - 1] & np.append(self.inner, False)[end]
        lone &= np.abs(self.differences[first]) >= CLEAR * self.rounding
        if lone.sum() < max(FEWEST, LONE * np.count_nonzero(self.changed)):
            return None
        size, left = self._fit(first[lone], causes)
        if left**2 < UNEXPLAINED * size**2 or left <= self.rounding:
            return None
        following = np.append(first[1:], len(self.changed))
        rows = rows_of(end[lone], following[lone])
        return Filling(self.kind, rows[self.inner[rows]])

    def _straight(self, filled: np.ndarray) -> bool:
        """Whether the ``filled`` rows lie on the chords. Bends too small to see alone add up."""
        x, true = self.column.x, np.flatnonzero(~filled)
        gaps = np.abs(x - np.interp(np.arange(len(x)), true, x[true]))[filled]
        return bool(np.mean(gaps <= self.rounding) >= 0.7)

    def _fit(self, rows: np.ndarray, causes: Causes) -> tuple[float, float]:
        """The root mean square of the changes at ``rows``, and of what the inputs leave of them."""
        if not len(rows := rows[causes.late[rows]]):
            return 0.0, 0.0
        # A few spikes must not drown what the inputs explain.
        most = JUMP * usual_size(np.abs(self.differences[rows]))
        tamed = np.clip(self.differences, -most, most)
        parts = tamed[rows], causes.residual(tamed, rows)
        unit = np.abs(parts[0]).max()
        size, left = (unit * np.sqrt(np.mean((part / unit) ** 2)) for part in parts)
        return size, left


def _period(intervals: np.ndarray) -> int:
    """The largest n above 1 that divides nearly all of the ``intervals``, or else 0."""
    if not len(intervals):
        return 0
    commonest = int(np.bincount(intervals).argmax())
    periods = np.arange(commonest, 1, -1)
    for period in periods[commonest % periods == 0].tolist():
        fitting = np.count_nonzero(intervals % period == 0)
        if fitting >= ON_GRID * len(intervals) and fitting * np.log(period) > -np.log(CHANCE):
            return period
    return 0
