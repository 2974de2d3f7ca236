"""How a loop fares with links down."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import lapack

from topodsl.analysis.closed_loop import FAR, ClosedLoop, Term
from topodsl.numerics.lyapunov import squares
from topodsl.plant.layout import Link
from topodsl.plant.plant_set import UncertaintySet

DECAY_SHARE = 0.1
"""With a link down, each pole is asked to decay at this share of the rate of the intact loop's
slowest pole. More would cost performance, and less would allow ringing that hardly dies."""

BRISK = 0.01
"""A rate of decay, for each sample, that is enough for any loop. An intact loop that is faster
asks no more of its outages than one of this rate."""

MARGINAL = 1e-10
"""A pole this near the unit circle counts as on it, as that of an integrator left alone is."""

PAIRS = 4
"""The errors that are drawn around a fit. Each makes two plants, and each plant takes as long as
the fit. With two or three errors, about twice as many true plants failed an outage."""

STRETCH = 1.5
"""The factor on those errors, which makes up for their being so few."""

WORK = 4e6
"""Fewer errors are drawn, down to one, if their number times (states of the loop)³ exceeds this."""

_DRAWN: WeakKeyDictionary[UncertaintySet, list[UncertaintySet]] = WeakKeyDictionary()


def is_stable(loop: ClosedLoop) -> bool:
    """Whether every pole is inside the unit circle, by more than rounding."""
    return loop.radius < 1 - MARGINAL


def survives(loop: ClosedLoop, links: list[Link]) -> bool:
    """Whether the loop is stable with these links down."""
    broken = loop.without(links)
    return _settles(broken.A) or is_stable(broken)


def with_drawn_plants(loop: ClosedLoop) -> list[ClosedLoop]:
    """The loop, and under `Posterior` also its gain on a few plants that are drawn around the fit.

    An optimiser takes an outage to the edge of stability, where the fit's error decides whether the
    true plant survives it. So the outages are tried on plants with errors of that size, each added
    and subtracted. A plant that the intact gain does not stabilise says nothing of an outage, and
    is left to the promise of `Posterior`.
    """
    plant_set = loop.region
    if plant_set.plausible is None:
        return [loop]
    if plant_set not in _DRAWN:
        rng, unit = np.random.RandomState(0), np.eye(len(plant_set.centre))
        pairs = int(np.clip(WORK / plant_set.layout.size**3, 1, PAIRS))
        errors = STRETCH * plant_set.plausible.draw(0 * plant_set.centre, unit, rng, pairs)[0]
        _DRAWN[plant_set] = [
            replace(plant_set, centre=plant_set.centre + e) for e in (*errors, *-errors)
        ]
    drawn = (ClosedLoop(plant, loop.K, loop.delta) for plant in _DRAWN[plant_set])
    return [loop, *filter(is_stable, drawn)]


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
