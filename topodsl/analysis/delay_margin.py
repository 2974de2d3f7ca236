"""How many samples of delay a loop bears, on all channels of a break at once.

The delay d multiplies the loop gain L by z⁻ᵈ, which turns the characteristic loci and leaves their
magnitudes. So poles cross the unit circle only at the crossovers, where an eigenvalue of L has
magnitude 1. Those are the frequencies at which an eigenvalue of S − I/2 is imaginary. Nyquist's
criterion then counts the unstable poles for every d at once, however long the delay.
"""

from __future__ import annotations

import math

import numpy as np

from topodsl.analysis.broken_loop import System
from topodsl.numerics.frequency import Resolvent, dividing_angles, fixed_angles, resonant_angles

FINE = 0.1
"""Samples are this share of the nearest pole's distance apart. A locus that leaves the unit circle
by less than about 0.1 % can slip between them."""

TURNS = 1000
"""How many turns of the fastest crossover are followed. If opposite crossovers cancel for so long,
the delay that was reached is returned."""

BATCH = 16
"""How many frequencies are held in memory at once."""


def delay_margin(system: System, lag: int) -> float:
    """The largest d for which each delay up to d leaves a stable loop stable, or infinity.

    ``lag`` is the length of the controller's memory.
    """
    A, B, C = system
    if not C.any():
        return math.inf
    resolvent = Resolvent(A, B)
    output, poles = C @ resolvent.basis, resolvent.poles

    def loci(angles: np.ndarray) -> np.ndarray:
        """The eigenvalues of S − I/2, by rising real part. That is negative where |L| < 1."""
        batches = np.array_split(np.exp(1j * angles), -(-len(angles) // BATCH))
        values = [np.linalg.eigvals(output @ resolvent(points)) for points in batches]
        return np.sort(-0.5 - np.concatenate(values), axis=1)

    angles = np.union1d(grid := fixed_angles(lag), resonant_angles(grid, poles))
    angles = np.union1d(angles, dividing_angles(angles[:-1], angles[1:], poles, FINE))
    values = loci(angles)
    above = values.real > 1e-9
    step, branch = np.nonzero(above[:-1] != above[1:])
    falling = np.where(above[step, branch], 1, -1)
    ends, there = angles[[step, step + 1]], values[[step, step + 1], branch]

    def estimates() -> tuple[np.ndarray, np.ndarray]:
        """By false position, each crossover's frequency and the least delay that turns L to −1."""
        share = np.clip(there[0].real / (there[0].real - there[1].real), 0, 1)
        crossover = np.maximum(ends[0] + share * (ends[1] - ends[0]), 1e-300)
        nearer = there[np.argmin(np.abs(there.real), axis=0), np.arange(len(step))]
        sensitivity = 0.5 - 1j * nearer.imag
        with np.errstate(over="ignore"):
            return crossover, np.angle(1 - 1 / sensitivity) % (2 * np.pi) / crossover

    # Only the crossovers that can decide the count are found exactly.
    for _ in range(5):
        crossover, first = estimates()
        limit = _last_stable(crossover, first, falling, int(above[-1].sum()))
        if not len(which := np.flatnonzero(first < 1.5 * (limit + 1))):
            break
        value = loci(crossover[which])[np.arange(len(which)), branch[which]]
        side = ((value.real > 1e-9) != (falling[which] > 0)) * 1
        ends[side, which], there[side, which] = crossover[which], value
    return _last_stable(*estimates(), falling, int(above[-1].sum()))


def _last_stable(
    crossover: np.ndarray, first: np.ndarray, falling: np.ndarray, at_nyquist: int
) -> float:
    """The delay before the first that has unstable poles.

    Each turn of a crossover moves a pair of poles out if |L| is ``falling`` there, and else in.
    Each of the loci that are outside the unit circle at z = −1 adds a pole for each sample.
    """
    if not len(crossover):
        return 0 if at_nyquist else math.inf
    turns = np.ceil(first[:, None] + np.outer(2 * np.pi / crossover, np.arange(TURNS)))
    order = np.argsort(turns, axis=None)
    delays, counts = turns.ravel()[order], np.cumsum(2 * falling[order // TURNS])
    horizon = turns[:, -1].min()
    tried = np.union1d(delays[delays <= horizon], np.arange(1, TURNS if at_nyquist else 2))
    unstable = np.append(0, counts)[np.searchsorted(delays, tried, "right")] + at_nyquist * tried
    last = tried[(unstable > 0) & (tried > 0)].min(initial=horizon + 1) - 1
    return int(last) if last < 1e15 else math.inf
