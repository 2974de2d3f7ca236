"""How a loop fares with links down."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from topodsl.declarations.layout import Link
from topodsl.margins.closed_loop import FAR, ClosedLoop, Term
from topodsl.numerics.lyapunov import squares

DECAY_SHARE = 0.1
"""With a link down, each pole is asked to decay at this share of the rate of the intact loop's
slowest pole. More would cost performance, and less would allow ringing that hardly dies."""

BRISK = 0.01
"""A rate of decay, for each sample, that is enough for any loop. An intact loop that is faster
asks no more of its outages than one of this rate."""

MARGINAL = 1e-10
"""A pole this near the unit circle counts as on it, as that of an integrator left alone is."""


def is_stable(loop: ClosedLoop) -> bool:
    """Whether every pole is inside the unit circle, by more than rounding."""
    return loop.radius < 1 - MARGINAL


def survives(loop: ClosedLoop, links: list[Link]) -> bool:
    """Whether the loop is stable with these links down."""
    broken = loop.without(links)
    return _settles(broken.A) or is_stable(broken)


def outage_terms(loop: ClosedLoop, outages: Iterable[list[Link]]) -> list[Term]:
    """asinh(0.1 − r/r₀) for each pole of each outage, where r = −log|z| is its rate of decay.

    r₀ is the rate of the intact loop's slowest pole, and at most `BRISK`. The asinh keeps the term
    of a badly unstable outage from swamping all others.
    """
    slowest = int(np.argmax(np.abs(loop.poles)))
    rate = min(max(-math.log(max(loop.radius, 0.5)), MARGINAL), BRISK)
    harmless, terms = math.exp((FAR - DECAY_SHARE) * rate), []
    for links in outages:
        broken = loop.without(links)
        if _settles(broken.A / harmless):
            continue
        moves = MARGINAL < rate < BRISK
        rate_gradient = -_growth_gradient(loop, slowest) if moves else 0.0
        for k in np.flatnonzero(np.abs(broken.poles) > harmless).tolist():
            growth = math.log(abs(broken.poles[k])) / rate
            gradient = (_growth_gradient(broken, k) - growth * rate_gradient) / rate
            shortfall = DECAY_SHARE + growth
            terms.append((math.asinh(shortfall), gradient / math.hypot(1, shortfall)))
    return terms


def _growth_gradient(loop: ClosedLoop, index: int) -> np.ndarray:
    """That of log|z|."""
    return (loop.pole_gradient(index) / loop.poles[index]).real


def _settles(F: np.ndarray) -> bool:
    """Whether a power of F has a norm below 1, which is far quicker to see than the poles."""
    return squares(lapack.dgebal(F, scale=1, permute=0)[0], tail=0.5) is not None
