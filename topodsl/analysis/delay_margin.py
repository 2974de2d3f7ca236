"""How many samples of delay a loop bears, on all channels of a break at once.

Let L be the loop gain at the break, and S = (I + L)⁻¹ the sensitivity. A delay of d samples
multiplies L by z⁻ᵈ. That turns each eigenvalue λ of L, a characteristic locus, and leaves its
magnitude. So poles cross the unit circle only at a crossover, which is a frequency with |λ| = 1.
Nyquist's criterion then counts the unstable poles for every d at once, however long the delay.

1. The loci are sampled from 0 to π radians a sample. Each λ is kept as its point on the Riemann
   sphere, which is finite where L is not. The equator is |λ| = 1, and the point's coordinates are

       2λ / (|λ|² + 1)  in the plane of the equator,    and the height  (|λ|² − 1) / (|λ|² + 1).

2. The points of neighbouring samples are paired so that they move least, since no order of the
   eigenvalues follows a locus. Samples are added where one moves far near the equator, and where it
   turns back so near the equator that it may have crossed between two samples.
3. Each pair on both sides of the equator brackets a crossover ω. The delays that turn its λ to −1
   are

       d = (arg(−λ) + 2πk) / ω,    k = 0, 1, 2, …,    with the argument between 0 and 2π.

4. At each of those delays a pair of poles leaves the unit circle if |λ| falls with frequency at the
   crossover, and a pair comes back if it rises. Each locus with |λ| > 1 at z = −1 also adds one
   unstable pole for each sample of delay. The margin is the whole delay before the first at which
   this count is positive.
5. The crossovers that can decide the count are narrowed by false position, and the count is
   repeated.
6. `delayed_loops` confirms the result by the poles of the delayed loops, which have the last word.

If the poles show that one of the first few delays is unstable, none of these steps is needed.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from topodsl.analysis.broken_loop import BrokenLoop
from topodsl.analysis.delayed_loops import DelayedLoops
from topodsl.numerics.frequency import dividing_angles, fixed_angles, resonant_angles

SAMPLE_SPACING = 0.1
"""Samples are this share of the nearest pole's distance apart at first."""

LEAST_HEIGHT = 1e-9
"""A locus counts as outside the unit circle if its height exceeds this. One that lies on the circle
then makes no crossovers by rounding."""

LONGEST_MOVE = 0.2
"""Near the equator, a locus may move this far on the unit sphere from one sample to the next."""

MOST_HALVINGS = 12
"""Step 2 halves an interval at most so many times."""

MOST_TURNS = 1000
"""How many turns of the fastest crossover are followed. If opposite crossovers cancel for so long,
the delay that was reached is returned."""

NARROWING_ROUNDS = 5
"""The most steps of false position. Each takes one more sample for each crossover it narrows."""

DECISIVE_FACTOR = 1.5
"""A crossover is narrowed if its first delay is below this multiple of the first unstable delay.
The excess over 1 allows for the error of both estimates."""

LONGEST_DELAY = 1e15
"""A margin of so many samples counts as infinite. Floats hardly tell such whole numbers apart."""


def delay_margin(broken: BrokenLoop, lag: int) -> float:
    """The largest d for which each delay up to d leaves a stable loop stable, or infinity.

    ``lag`` is the length of the controller's memory.
    """
    if not broken.C.any():
        return math.inf
    loops = DelayedLoops(broken)
    short_margin = loops.short_margin()
    if short_margin is not None:
        return short_margin
    angles = _sample_angles(loops.poles, lag)
    return loops.confirmed(counted_margin(loops, angles), angles)


def counted_margin(loops: DelayedLoops, angles: np.ndarray) -> float:
    """Steps 1 to 5, from samples at these ``angles``."""
    loci = _Loci(loops, angles)
    for _ in range(MOST_HALVINGS):
        if not loci.add_samples(loci.coarse_midpoints()):
            break
    for _ in range(NARROWING_ROUNDS):
        crossovers = loci.crossovers()
        decisive = crossovers.first_delays < DECISIVE_FACTOR * (_last_stable_delay(crossovers) + 1)
        if not loci.add_samples(crossovers.frequencies[decisive]):
            break
    return _last_stable_delay(loci.crossovers())


def _sample_angles(poles: np.ndarray, lag: int) -> np.ndarray:
    """The fixed grid, with angles added at sharp poles, and then divided finely."""
    grid = fixed_angles(lag)
    angles = np.union1d(grid, resonant_angles(grid, poles))
    between = dividing_angles(angles[:-1], angles[1:], poles, SAMPLE_SPACING)
    return np.union1d(angles, between)


class _Crossovers(NamedTuple):
    """Where the loci cross the unit circle."""

    frequencies: np.ndarray
    first_delays: np.ndarray
    """For each, the least delay that turns its λ to −1."""
    falling: np.ndarray
    """For each, whether |λ| falls with frequency."""
    outside_at_nyquist: int
    """How many loci have |λ| > 1 at z = −1."""


class _Loci:
    """Samples of the loci, as points on the sphere. The last coordinate is the height."""

    def __init__(self, loops: DelayedLoops, angles: np.ndarray) -> None:
        self._loops = loops
        self._angles = angles
        self._points = self._points_at(angles)
        self._pair_neighbours()

    def add_samples(self, angles: np.ndarray) -> bool:
        """Sample at these angles too. It returns whether any of them is new."""
        angles = np.setdiff1d(angles, self._angles)
        if not len(angles):
            return False
        self._angles, order = np.unique(np.append(self._angles, angles), return_index=True)
        self._points = np.concatenate([self._points, self._points_at(angles)])[order]
        self._pair_neighbours()
        return True

    def coarse_midpoints(self) -> np.ndarray:
        """The middle of each interval that is too wide to show how a locus meets the equator."""
        moves = np.linalg.norm(np.diff(self._points, axis=0), axis=2)
        distances = np.abs(self._points[:, :, -1])
        is_near = np.minimum(distances[:-1], distances[1:]) < moves
        is_coarse = (is_near & (moves > LONGEST_MOVE)).any(axis=1)
        grazes = self._grazes()
        is_coarse[:-1] |= grazes
        is_coarse[1:] |= grazes
        return (self._angles[:-1] + self._angles[1:])[is_coarse] / 2

    def _grazes(self) -> np.ndarray:
        """For each inner sample, whether a locus turns back there within a step of the equator."""
        heights = self._points[:, :, -1]
        inner = heights[1:-1]
        # These are positive where a neighbour is further from the equator, on the same side.
        retreats = np.sign(inner) * (np.stack([heights[:-2], heights[2:]]) - inner)
        turns_back = retreats.min(axis=0) >= 0
        is_near = retreats.max(axis=0) > np.maximum(np.abs(inner), LEAST_HEIGHT)
        return (turns_back & is_near).any(axis=1)

    def crossovers(self) -> _Crossovers:
        """Step 3, with each locus taken as straight between its samples."""
        outside = self._points[:, :, -1] > LEAST_HEIGHT
        interval, locus = np.nonzero(outside[:-1] != outside[1:])
        before = self._points[interval, locus]
        after = self._points[interval + 1, locus]
        share = np.clip(before[:, -1] / (before[:, -1] - after[:, -1]), 0, 1)
        frequencies = self._angles[interval] + share * np.diff(self._angles)[interval]
        frequencies = np.maximum(frequencies, 1e-300)
        real, imaginary, _ = (before + share[:, None] * (after - before)).T
        phase_margins = np.arctan2(-imaginary, -real) % (2 * np.pi)  # arg(−λ)
        return _Crossovers(
            frequencies=frequencies,
            first_delays=phase_margins / frequencies,
            falling=outside[interval, locus],
            outside_at_nyquist=int(outside[-1].sum()),
        )

    def _points_at(self, angles: np.ndarray) -> np.ndarray:
        """The points by [angle, locus, coordinate]. An eigenvalue s of S has λ = (1 − s) / s."""
        s = 1 + np.concatenate([np.linalg.eigvals(batch) for batch in self._loops.batches(angles)])
        squared_size = np.abs(1 - s) ** 2 + np.abs(s) ** 2
        in_plane = 2 * (1 - s) * s.conj() / squared_size
        height = (1 - 2 * s.real) / squared_size
        return np.stack([in_plane.real, in_plane.imag, height], axis=-1)

    def _pair_neighbours(self) -> None:
        """Order the points of each sample so that they continue those of the sample before."""
        for before, after in pairwise(self._points):
            _, order = linear_sum_assignment(cdist(before, after, "sqeuclidean"))
            after[:] = after[order]


def _last_stable_delay(crossovers: _Crossovers) -> float:
    """The delay before the first that has unstable poles, by the count of step 4."""
    frequencies, first_delays, _, outside_at_nyquist = crossovers
    if not len(frequencies):
        return 0 if outside_at_nyquist else math.inf

    # Entry (c, k) is the first whole delay by which crossover c has passed −1 k + 1 times.
    periods = 2 * np.pi / frequencies
    passes = np.ceil(first_delays[:, None] + np.outer(periods, np.arange(MOST_TURNS)))
    order = np.argsort(passes, axis=None)
    delays = passes.ravel()[order]
    poles_moved_out = np.where(crossovers.falling, 2, -2)
    running_count = np.append(0, np.cumsum(poles_moved_out[order // MOST_TURNS]))

    # The count is complete only up to the last turn that is followed of the fastest crossover.
    # It changes at the passes, and at every delay if a locus is outside the circle at z = −1.
    horizon = passes[:, -1].min()
    short_delays = np.arange(1, MOST_TURNS if outside_at_nyquist else 2)
    tried = np.union1d(delays[delays <= horizon], short_delays)
    from_crossovers = running_count[np.searchsorted(delays, tried, "right")]
    unstable_poles = from_crossovers + outside_at_nyquist * tried

    first_unstable = tried[(unstable_poles > 0) & (tried > 0)].min(initial=horizon + 1)
    last_stable = first_unstable - 1
    return int(last_stable) if last_stable < LONGEST_DELAY else math.inf
