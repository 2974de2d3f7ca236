"""The frequency and the damping ratio of each pole z = exp(s·dt)."""

from __future__ import annotations

import math

import numpy as np

from topodsl.analysis.closed_loop import FAR, ClosedLoop, Term

VANISHING = 0.02
"""A pole of smaller magnitude is gone within a sample, and counts as fully damped. Rounding
scatters the poles that stored samples have at 0 about this far, in every direction."""

EDGE_SLOPE = 10.0
"""Towards the edge of a band, a pole's term falls to 0 by this much for each relative change of
its frequency. A steeper fall tempts fewer poles to leave the band, and is harder on descent."""

Band = tuple[float, float]
"""Two frequencies in radians a sample. An edge that no pole can pass is 0 or infinite."""


def damping_ratios(poles: np.ndarray) -> np.ndarray:
    """−Re s / |s| for s = log z. A pole at z = 1 has 0."""
    s = np.log(np.where(poles == 0, 1e-300, poles).astype(complex))
    return -s.real / np.maximum(np.abs(s), 1e-300)


def in_band(poles: np.ndarray, angles: Band) -> np.ndarray:
    """The poles that oscillate at a frequency in the band, and do not vanish at once."""
    turn = np.abs(np.angle(poles))
    return poles[(angles[0] <= turn) & (turn <= angles[1]) & (np.abs(poles) > VANISHING)]


def damping_terms(loop: ClosedLoop, ratio: float, angles: Band) -> list[Term]:
    """For each pole, the least of 1 − ζ/``ratio``, its depth in the band and log(|z|/0.02)."""
    (low, high), terms = angles, []
    shortfalls = 1 - damping_ratios(loop.poles) / ratio
    for k in np.flatnonzero((shortfalls > FAR) & (np.abs(loop.poles) > VANISHING / 2)).tolist():
        pole = complex(loop.poles[k])
        s = complex(np.log(pole))
        turn, size = s.imag or 1e-100, abs(s) or 1e-100
        # Each choice is a term and the c for which its change is Re(c·ds).
        choices = [
            (float(shortfalls[k]), s.imag * (s.imag + 1j * s.real) / size**3 / ratio),
            (s.real - math.log(VANISHING), 1 + 0j),
        ]
        if low > 0:
            choices.append((EDGE_SLOPE * math.log(abs(turn) / low), -1j * EDGE_SLOPE / turn))
        if high < math.inf:
            choices.append((EDGE_SLOPE * math.log(high / abs(turn)), 1j * EDGE_SLOPE / turn))
        term, slope = min(choices, key=lambda choice: choice[0])
        if term > FAR:
            terms.append((term, (slope / pole * loop.pole_gradient(k)).real))
    return terms
