"""The damping ratio of each pole, and the terms by which descent raises it.

With s = log z, a pole z oscillates at |Im s| radians a sample, and has the damping ratio
ζ = −Re s / |s|. A pole meets a bound on ζ within a band of frequencies in any of three ways: it is
damped enough, it vanishes within a sample, or it lies outside the band. So its term is the least of

    1 − ζ / ratio,    log(|z| / 0.02),    c·log(|Im s| / low),    c·log(high / |Im s|),

where c is `EDGE_SLOPE`. The gradient in K follows from ds = dz / z.
"""

from __future__ import annotations

import math

import numpy as np

from topodsl.analysis.closed_loop import NEGLIGIBLE_TERM, ClosedLoop, Term

VANISHING_RADIUS = 0.02
"""A pole of smaller magnitude is gone within a sample, and counts as fully damped. Rounding
scatters the poles that stored samples have at 0 about this far, in every direction."""

EDGE_SLOPE = 10.0
"""Towards the edge of a band, a pole's term falls to 0 by this much for each relative change of
its frequency. A steeper fall tempts fewer poles to leave the band, and is harder on descent."""

NEAR_LIMIT = 1.15
"""Descent follows a pole whose damping is within this factor of the limit, and whose frequency is
within this factor of the band."""

Band = tuple[float, float]
"""Two frequencies in radians a sample. An edge that no pole can pass is 0 or infinite."""


def damping_ratios(poles: np.ndarray) -> np.ndarray:
    """−Re s / |s| for s = log z. A pole at z = 1 has 0."""
    s = np.log(np.where(poles == 0, 1e-300, poles).astype(complex))
    return -s.real / np.maximum(np.abs(s), 1e-300)


def in_band(poles: np.ndarray, angles: Band) -> np.ndarray:
    """The poles that oscillate at a frequency in the band, and do not vanish at once."""
    low, high = angles
    frequency = np.abs(np.angle(poles))
    return poles[(low <= frequency) & (frequency <= high) & (np.abs(poles) > VANISHING_RADIUS)]


def is_near_limit(poles: np.ndarray, ratio: float, angles: Band) -> bool:
    """Whether a few steps of descent might give one of these ``poles`` too little damping."""
    low, high = angles
    near_band = in_band(poles, (low / NEAR_LIMIT, high * NEAR_LIMIT))
    return bool(np.any(damping_ratios(near_band) < NEAR_LIMIT * ratio))


def damping_terms(loop: ClosedLoop, ratio: float, angles: Band) -> list[Term]:
    """The term of each pole that is near to having, in the band, a damping below ``ratio``."""
    low, high = angles
    shortfalls = 1 - damping_ratios(loop.poles) / ratio
    may_count = (shortfalls > NEGLIGIBLE_TERM) & (np.abs(loop.poles) > VANISHING_RADIUS / 2)
    terms = []
    for k in np.flatnonzero(may_count).tolist():
        pole = complex(loop.poles[k])
        s = complex(np.log(pole))
        # Both are divisors below, and are 0 for a pole at 1.
        angle = s.imag if s.imag != 0 else 1e-100
        magnitude = abs(s) if s != 0 else 1e-100

        # Each choice is a term, and the slope for which the term changes by Re(slope·ds).
        damping_slope = s.imag * (s.imag + 1j * s.real) / magnitude**3 / ratio
        choices = [
            (float(shortfalls[k]), damping_slope),
            (s.real - math.log(VANISHING_RADIUS), 1 + 0j),
        ]
        if low > 0:
            choices.append((EDGE_SLOPE * math.log(abs(angle) / low), -1j * EDGE_SLOPE / angle))
        if high < math.inf:
            choices.append((EDGE_SLOPE * math.log(high / abs(angle)), 1j * EDGE_SLOPE / angle))
        term, slope = min(choices, key=lambda choice: choice[0])
        if term > NEGLIGIBLE_TERM:
            gradient = (slope / pole * loop.pole_gradient(k)).real
            terms.append((term, gradient))
    return terms
