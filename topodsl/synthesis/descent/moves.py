"""The flips of links that are worth trying from one design.

A move flips one choice, along with the cheapest further flips that keep the rules on the links
satisfied. Moves that are sure to pay and share no agent are also offered together, as one batch and
as its first half, its first quarter and so on.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from topodsl.synthesis.descent.archive import Candidate
from topodsl.synthesis.descent.link_prices import LinkPrices

SAFETY = 1.2
"""A safety factor on the estimates. A flip is sure to pay if it still does when its loss is
multiplied by this factor, or its saving is divided by it."""

SINGLES = 20
"""How many drops, and how many additions, are offered as moves of their own."""


def moves(
    pricing: LinkPrices, node: Candidate, changes: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """Sets of flips that the rules allow, each with its hoped-for change in merit."""
    chosen, costs = node.chosen, node.point.costs
    prices = np.where(chosen, -pricing.prices, pricing.prices)
    after = costs * (1 + changes[:, None] / (costs.sum() or 1))
    hoped = changes + prices + pricing.penalty(np.maximum(after, 0)) - pricing.penalty(costs)
    slack, effects = pricing.slack(chosen), pricing.effects(chosen)
    easing = np.flatnonzero((effects > 0).any(axis=0))
    ends, agents = pricing.ends, len(pricing.choices.candidates)

    def mended(option: int, left: np.ndarray, busy: np.ndarray) -> Iterator[list[int]]:
        """A flip that breaks a rule takes along the cheapest flips that mend it, of idle agents."""
        flips, left = [option], left + effects[:, option]
        others: list[list[int]] = []
        while (short := np.minimum(left, 0).sum()) < 0 and len(flips) < 6:
            relief = np.minimum(left[:, None] + effects[:, easing], 0).sum(axis=0) - short
            helpful = (relief > 0) & ~busy[ends[:, easing]].any(axis=0)
            helpful &= (easing[:, None] != flips).all(axis=1)
            if not helpful.any():
                break
            ratios = hoped[easing[helpful]] / relief[helpful]
            ranked = easing[helpful][np.argsort(ratios, kind="stable")]
            others += [[*flips, k] for k in ranked[1:3] if np.all(left + effects[:, k] >= 0)]
            flips, left = [*flips, ranked[0]], left + effects[:, ranked[0]]
        if short >= 0:
            yield flips
        yield from others

    # A batch takes sure wins that share no agent, since those barely interact.
    sure = changes * np.where(chosen, SAFETY, 1 / SAFETY) + prices
    batch: list[list[int]] = []
    left, busy = slack, np.zeros(agents, dtype=bool)
    for option in np.argsort(sure, kind="stable")[: min(np.count_nonzero(sure < 0), 2 * agents)]:
        if not busy[ends[:, option]].any():
            flips = next(mended(option, left, busy), [])
            if sure[flips].sum() < 0 and hoped[flips].sum() < 0:
                batch.append(flips)
                left, busy[ends[:, flips]] = left + effects[:, flips].sum(axis=1), True
    while len(batch) > 1:
        together = np.concatenate(batch)
        yield float(hoped[together].sum()), together
        batch = batch[: len(batch) // 2]

    likely = np.argsort(hoped, kind="stable")
    for option in [*likely[chosen[likely]][:SINGLES], *likely[~chosen[likely]][:SINGLES]]:
        for flips in mended(option, slack, np.zeros_like(busy)):
            yield float(hoped[flips].sum()), np.array(flips)
