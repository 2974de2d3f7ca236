"""Whether a loop stays stable with links down, and the terms by which descent makes it so.

A pole z decays at the rate r = −log|z|. Let r₀ be the rate of the intact loop's slowest pole, or
`AMPLE_RATE` if that is less. Each pole of the loop with links down has the term

    asinh(DECAY_SHARE − r / r₀),

which is at most 0 if the pole keeps that share of r₀. The share is larger under a washout. The
asinh keeps the term of a badly unstable outage from swamping all others. Both r and r₀ move with K,
and the gradient allows for both.

`near_outages` picks, from the frequency response that the disk margin uses too, the few outages
that descent must follow. Of those, only the ones that `outage_screen` cannot decide are solved as
loops of their own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import lapack

from topodsl.analysis.closed_loop import NEGLIGIBLE_TERM, ClosedLoop, Term, physical_size
from topodsl.analysis.controller_response import entry_responses
from topodsl.analysis.loop_response import response_of
from topodsl.analysis.outage_screen import OutageScreen, Suspect, least_hermitian_part, lost_entries
from topodsl.numerics.lyapunov import squares
from topodsl.plant.layout import Layout, Link
from topodsl.plant.plant_set import UncertaintySet

DECAY_SHARE = 0.1
"""With a link down, each pole is asked to decay at this share of the rate of the intact loop's
slowest pole. More would cost performance, and less would allow ringing that hardly dies."""

DECAY_SHARE_WITH_WASHOUT = 0.5
"""The share for a loop with a washout. A slower pole would undo the washout: after a fault that
also takes a link, it would keep an input away from rest for a long time."""

AMPLE_RATE = 0.01
"""A rate of decay, for each sample, that is enough for any loop. An intact loop that is faster
asks no more of its outages than one of this rate."""

MARGINAL_GAP = 1e-10
"""A pole this near the unit circle counts as on it, as that of an integrator left alone is."""

FAR_OUTAGE_FACTOR = 1.45
"""An outage is far from its limit if it would meet it with an H that is so many times larger. That
covers the peaks between samples, and a few steps of descent."""

MOST_DRAWN_ERRORS = 4
"""The errors that are drawn around a fit. Each makes two plants, and each plant takes as long as
the fit. With two or three errors, about twice as many true plants failed an outage."""

DRAWN_ERROR_FACTOR = 1.5
"""The factor on those errors, which makes up for their being so few."""

DRAWN_ERRORS_BUDGET = 4e6
"""Fewer errors are drawn, down to one, if their number times (states of the loop)³ exceeds this."""

_DRAWN_PLANTS: WeakKeyDictionary[UncertaintySet, list[UncertaintySet]] = WeakKeyDictionary()
"""The plants around each fit, which are drawn once and serve every gain."""


def is_stable(loop: ClosedLoop) -> bool:
    """Whether every pole is inside the unit circle, by more than rounding."""
    return loop.radius < 1 - MARGINAL_GAP


def survives(loop: ClosedLoop, links: list[Link]) -> bool:
    """Whether the loop is stable with these links down."""
    outage = loop.without(links)
    return _powers_decay(outage, 1.0) or is_stable(outage)


def unstable_outages(loop: ClosedLoop, outages: Sequence[list[Link]]) -> list[list[Link]]:
    """Those of the ``outages`` that the loop does not survive."""
    suspects = OutageScreen(loop, outages).suspects
    return [links for links, poles, _ in suspects if poles is not None or not survives(loop, links)]


def links_of_site(loop: ClosedLoop, agent: int) -> list[Link]:
    """The links that are down while an agent is off the network: those to it and from it."""
    label = loop.layout.label(agent)
    return [link for link in loop.links if label in link]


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
    if plant_set not in _DRAWN_PLANTS:
        _DRAWN_PLANTS[plant_set] = _draw_plants(plant_set)
    drawn = (ClosedLoop(plant, loop.K, loop.delta) for plant in _DRAWN_PLANTS[plant_set])
    return [loop, *filter(is_stable, drawn)]


def _draw_plants(plant_set: UncertaintySet) -> list[UncertaintySet]:
    """The fit plus each of a few drawn errors, and then the fit minus each."""
    assert plant_set.plausible is not None
    centre = plant_set.centre
    affordable = DRAWN_ERRORS_BUDGET / plant_set.layout.size**3
    count = int(np.clip(affordable, 1, MOST_DRAWN_ERRORS))
    rng = np.random.RandomState(0)
    # A draw around zero is the error alone.
    errors, _ = plant_set.plausible.draw(0 * centre, np.eye(len(centre)), rng, count)
    errors = DRAWN_ERROR_FACTOR * errors
    return [replace(plant_set, centre=centre + error) for error in (*errors, *-errors)]


def near_outages(loop: ClosedLoop, outages: Sequence[list[Link]]) -> list[list[Link]]:
    """The ``outages`` that the loop's frequency response does not show to be far from unstable.

    An outage takes some entries C from its receivers' rows of K. That closes a small loop with the
    response H = CGT on those rows, where G and T are those of `loop_response`. The outage is stable
    if the Hermitian part of I + H is positive definite at every frequency. Only samples are looked
    at here, with room to spare, so this steers a descent and proves nothing.
    """
    layout = loop.layout
    response = response_of(loop)
    angles = []
    signals = []
    for samples in response.on_grid, *response.at_resonances(loop.poles):
        is_known = ~samples.too_large
        T = samples.T[is_known]
        readings = samples.P[is_known] * samples.F[is_known] @ T
        angles.append(samples.angles[is_known])
        signals.append(np.concatenate([T, readings], axis=1))
    to_signals = np.concatenate(signals)
    sources, factors = entry_responses(layout, np.concatenate(angles))
    # On the circle that the poles must stay within, H can be this much larger than on the unit one.
    growth = FAR_OUTAGE_FACTOR / (1 - _decay_share(layout) + NEGLIGIBLE_TERM)

    near = []
    for links, rows, C in lost_entries(layout, loop.K[:, : layout.visible], outages):
        entries = np.flatnonzero(C.any(axis=0))
        GT = factors[:, entries, None] * to_signals[:, sources[entries, None], np.array(rows, int)]
        H = C[:, entries] @ GT
        room = 1 + least_hermitian_part(H.transpose(1, 2, 0))
        if not np.all(room > (growth - 1) * np.linalg.norm(H, axis=(1, 2))):
            near.append(links)
    return near


def outage_terms(loop: ClosedLoop, outages: Sequence[list[Link]]) -> list[Term]:
    """The term of each slow or unstable pole, for each list of links that may be down together."""
    slowest = int(np.argmax(np.abs(loop.poles)))
    # The floor on the radius only keeps the logarithm finite for a deadbeat loop.
    intact_rate = -math.log(max(loop.radius, 0.5))
    rate = min(max(intact_rate, MARGINAL_GAP), AMPLE_RATE)
    rate_moves_with_gain = MARGINAL_GAP < rate < AMPLE_RATE
    share = _decay_share(loop.layout)
    harmless_radius = math.exp((NEGLIGIBLE_TERM - share) * rate)

    screen = OutageScreen(loop, outages, harmless_radius)
    rate_gradient: np.ndarray | float = 0.0
    if screen.suspects and rate_moves_with_gain:
        rate_gradient = -_growth_gradient(loop, slowest)

    terms = []
    for suspect in screen.suspects:
        for pole, pole_gradient in _poles_beyond(harmless_radius, loop, screen, suspect):
            growth = math.log(abs(pole)) / rate  # −r / r₀
            gradient = ((pole_gradient / pole).real - growth * rate_gradient) / rate
            shortfall = share + growth
            terms.append((math.asinh(shortfall), gradient / math.hypot(1, shortfall)))
    return terms


def _decay_share(layout: Layout) -> float:
    has_washout = any(not system.steady_gain for _, system in layout.filters)
    return DECAY_SHARE_WITH_WASHOUT if has_washout else DECAY_SHARE


def _poles_beyond(
    radius: float, loop: ClosedLoop, screen: OutageScreen, suspect: Suspect
) -> Iterator[tuple[complex, np.ndarray]]:
    """Each pole z of an outage that lies beyond the screen's ``radius``, with ∂z/∂K."""
    if suspect.poles is not None:
        yield from zip(suspect.poles, screen.pole_gradients(suspect), strict=True)
        return
    outage = loop.without(suspect.links)
    if not _powers_decay(outage, radius):
        for k in np.flatnonzero(np.abs(outage.poles) > radius).tolist():
            yield outage.poles[k], outage.pole_gradient(k)


def _growth_gradient(loop: ClosedLoop, index: int) -> np.ndarray:
    """The gradient in K of log|z|, for the pole z at this index."""
    return (loop.pole_gradient(index) / loop.poles[index]).real


def _powers_decay(loop: ClosedLoop, radius: float) -> bool:
    """Whether a power of A / radius has a norm below 1, which is quicker to see than the poles."""
    n = physical_size(loop.layout)
    F = loop.A[:n, :n] / radius
    return squares(lapack.dgebal(F, scale=1, permute=0)[0], tail=0.5) is not None
