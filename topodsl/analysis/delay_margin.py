"""How many samples of delay a loop bears, on all channels of a break at once.

Let L be the loop gain at the break, and S = (I + L)⁻¹ the sensitivity. A delay of d samples
multiplies L by z⁻ᵈ. That turns each eigenvalue λ of L, a characteristic locus, and leaves its
magnitude. So poles cross the unit circle only at a crossover, which is a frequency with |λ| = 1.
Nyquist's criterion then counts the unstable poles for every d at once, however long the delay.

1. The eigenvalues of I/2 − S are sampled from 0 to π radians a sample. They stand in for the loci
   because they are finite where L is not, and their real parts have the sign of |λ| − 1:

       Re(1/2 − 1/(1 + λ)) = (|λ|² − 1) / (2 |1 + λ|²).

2. Each change of sign brackets a crossover ω. The delays that turn its λ to −1 are

       d = (arg(−λ) + 2πk) / ω,    k = 0, 1, 2, …,    with the argument between 0 and 2π.

3. At each of those delays a pair of poles leaves the unit circle if |λ| falls with frequency at the
   crossover, and a pair comes back if it rises. Each locus with |λ| > 1 at z = −1 also adds one
   unstable pole for each sample of delay. The margin is the whole delay before the first at which
   this count is positive.
4. The crossovers that can decide the count are narrowed by false position, and the count is
   repeated.
"""

from __future__ import annotations

import math

import numpy as np

from topodsl.analysis.broken_loop import BrokenLoop
from topodsl.numerics.frequency import Resolvent, dividing_angles, fixed_angles, resonant_angles

SAMPLE_SPACING = 0.1
"""Samples are this share of the nearest pole's distance apart. A locus that leaves the unit circle
by less than about 0.1 % can slip between them."""

LEAST_REAL_PART = 1e-9
"""A locus counts as outside the unit circle if the real part of step 1 exceeds this. One that lies
on the circle then makes no crossovers by rounding."""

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

ANGLES_AT_ONCE = 16
"""How many frequencies are held in memory at once."""


def delay_margin(broken: BrokenLoop, lag: int) -> float:
    """The largest d for which each delay up to d leaves a stable loop stable, or infinity.

    ``lag`` is the length of the controller's memory.
    """
    if not broken.C.any():
        return math.inf
    loci = _Loci(broken)
    crossovers = _Crossovers(loci, _sample_angles(loci.poles, lag))
    for _ in range(NARROWING_ROUNDS):
        frequencies, first_delays = crossovers.estimates()
        margin = crossovers.last_stable_delay(frequencies, first_delays)
        decisive = np.flatnonzero(first_delays < DECISIVE_FACTOR * (margin + 1))
        if not len(decisive):
            break
        crossovers.narrow(decisive, frequencies[decisive])
    return crossovers.last_stable_delay(*crossovers.estimates())


def _sample_angles(poles: np.ndarray, lag: int) -> np.ndarray:
    """The fixed grid, with angles added at sharp poles, and then divided finely."""
    grid = fixed_angles(lag)
    angles = np.union1d(grid, resonant_angles(grid, poles))
    between = dividing_angles(angles[:-1], angles[1:], poles, SAMPLE_SPACING)
    return np.union1d(angles, between)


class _Loci:
    """The eigenvalues of I/2 − S. One has a positive real part where its locus has |λ| > 1."""

    def __init__(self, broken: BrokenLoop) -> None:
        self._resolvent = Resolvent(broken.A, broken.B)
        self._output = broken.C @ self._resolvent.basis
        self.poles = self._resolvent.poles

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        """A row of eigenvalues for each angle, by rising real part."""
        batches = np.array_split(np.exp(1j * angles), math.ceil(len(angles) / ANGLES_AT_ONCE))
        # These are the eigenvalues of C(zI − A)⁻¹B, which is S − I.
        values = [np.linalg.eigvals(self._output @ self._resolvent(points)) for points in batches]
        return np.sort(-0.5 - np.concatenate(values), axis=1)


class _Crossovers:
    """A bracket of frequencies around each crossover of the loci."""

    def __init__(self, loci: _Loci, angles: np.ndarray) -> None:
        values = loci(angles)
        outside = values.real > LEAST_REAL_PART
        interval, locus = np.nonzero(outside[:-1] != outside[1:])
        self._loci = loci
        self._locus = locus
        self._falling = outside[interval, locus]
        self._outside_at_nyquist = int(outside[-1].sum())
        # Row 0 holds the lower end of each bracket, and row 1 the upper end.
        self._end_angles = angles[[interval, interval + 1]]
        self._end_values = values[[interval, interval + 1], locus]

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """By false position, each crossover's frequency and the least delay that turns λ to −1."""
        low, high = self._end_angles
        at_low, at_high = self._end_values.real
        share = np.clip(at_low / (at_low - at_high), 0, 1)
        frequencies = np.maximum(low + share * (high - low), 1e-300)

        # At a crossover Re S = 1/2. The imaginary part is taken from the end that is nearer to it.
        nearer_end = np.argmin(np.abs(self._end_values.real), axis=0)
        nearer_value = self._end_values[nearer_end, np.arange(len(frequencies))]
        sensitivity = 0.5 - 1j * nearer_value.imag
        with np.errstate(over="ignore"):
            phase_margins = np.angle(1 - 1 / sensitivity) % (2 * np.pi)  # arg(−λ)
            return frequencies, phase_margins / frequencies

    def narrow(self, chosen: np.ndarray, angles: np.ndarray) -> None:
        """Sample each ``chosen`` crossover at its angle, and move an end of its bracket there."""
        values = self._loci(angles)[np.arange(len(chosen)), self._locus[chosen]]
        outside = values.real > LEAST_REAL_PART
        # A falling locus is outside the circle at the lower end, and a rising one at the upper end.
        end = np.where(outside == self._falling[chosen], 0, 1)
        self._end_angles[end, chosen] = angles
        self._end_values[end, chosen] = values

    def last_stable_delay(self, frequencies: np.ndarray, first_delays: np.ndarray) -> float:
        """The delay before the first that has unstable poles, by the count of step 3."""
        if not len(frequencies):
            return 0 if self._outside_at_nyquist else math.inf

        # Entry (c, k) is the first whole delay by which crossover c has passed −1 k + 1 times.
        periods = 2 * np.pi / frequencies
        passes = np.ceil(first_delays[:, None] + np.outer(periods, np.arange(MOST_TURNS)))
        order = np.argsort(passes, axis=None)
        delays = passes.ravel()[order]
        poles_moved_out = np.where(self._falling, 2, -2)
        running_count = np.append(0, np.cumsum(poles_moved_out[order // MOST_TURNS]))

        # The count is complete only up to the last turn that is followed of the fastest crossover.
        # It changes at the passes, and at every delay if a locus is outside the circle at z = −1.
        horizon = passes[:, -1].min()
        short_delays = np.arange(1, MOST_TURNS if self._outside_at_nyquist else 2)
        tried = np.union1d(delays[delays <= horizon], short_delays)
        from_crossovers = running_count[np.searchsorted(delays, tried, "right")]
        unstable_poles = from_crossovers + self._outside_at_nyquist * tried

        first_unstable = tried[(unstable_poles > 0) & (tried > 0)].min(initial=horizon + 1)
        last_stable = first_unstable - 1
        return int(last_stable) if last_stable < LONGEST_DELAY else math.inf
