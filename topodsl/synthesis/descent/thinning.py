"""Go from many links to few, by dropping them in batches.

The second-order estimate gives the loss from dropping each link. A batch takes the links that lose
least for the price that they save, or for how much they help to meet a rule that is broken. The
gain is optimised again after each batch. If no feasible gain is found, the next batch is smaller,
and a single link that cannot be dropped is kept from then on.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from topodsl.synthesis.descent.archive import Archive, Candidate
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.starts import brink, carried

CROWD, CROWD_OF_LARGE = 16, 6
"""With more links than this for each agent, a `shortlist` is quicker than dropping them."""


def shortlist(archive: Archive, pricing: LinkPrices, node: Candidate) -> Candidate:
    """A node with those links of a crowded ``node`` that might pay, or else ``node`` itself.

    The metric alone chooses them, from none upwards, so the work follows the links that are kept.
    """
    agents, point = archive.layout.agents, node.point
    if np.count_nonzero(node.chosen) <= (CROWD_OF_LARGE if archive.large else CROWD) * agents:
        return node
    chosen, beyond = np.zeros_like(node.chosen), 0
    least, met = np.maximum(0.05 * pricing.prices, 1e-8 * point.value), pricing.slack(chosen) >= 0
    while beyond < 3 and not archive.objective.effort.stopped:
        gains = -archive.second_order_estimate(chosen, archive.modelled(chosen, point))
        if not len(order := np.flatnonzero(node.chosen & ~chosen & (gains > least))):
            break
        order = order[np.argsort(-gains[order] / least[order], kind="stable")]
        chosen[pricing.firsts(order, 1 + int(chosen.sum()) // (2 * agents))] = True
        beyond += int(np.any(met & (pricing.slack(chosen) < 0)))
    if (
        2 * np.count_nonzero(chosen) > np.count_nonzero(node.chosen)
        or archive.objective.effort.stopped
    ):
        return node
    return archive.visit(chosen, point, rounds=2) or node


def thin(
    archive: Archive,
    pricing: LinkPrices,
    node: Candidate,
    ended: Callable[[], bool],
    overshoot: float = 0.0,
) -> Candidate | None:
    """Drop in batches the links that lose least for what they save. Returns the best node met.

    It goes on until the merit has risen by the share ``overshoot``.
    """
    best = None
    share = most = 0.35 if archive.large else 0.15
    importance = np.ones(len(node.chosen))  # how much more than estimated each choice matters
    while not ended():
        if pricing.allows(node.chosen):
            best = min(best or node, node, key=lambda item: item.merit(pricing))
            if node.merit(pricing) > best.merit(pricing) * (1 + overshoot):
                break
            if not pricing.prices[node.chosen].any():
                break
        size = math.ceil(share * np.count_nonzero(node.chosen))
        chosen, start = _without(archive, pricing, node, size, importance), None
        if chosen.tobytes() not in archive.nodes:
            blamed, start = _blame(archive, node, chosen, pricing.prices)
            chosen, importance = chosen | blamed, np.where(blamed, 3, 1) * importance
        dropped = node.chosen & ~chosen
        if np.count_nonzero(dropped) <= (size // 15 if best and archive.large else 0):
            break
        single = np.count_nonzero(dropped) == 1
        if (found := archive.nodes.get(chosen.tobytes())) is None:
            rounds = (3 if archive.large else 10) if single else 0
            start = start or carried(archive.objective, archive.space(chosen), node.point, rounds)
            # A design that is only passed through need not be settled far.
            saved = float(pricing.prices @ dropped)
            slight = saved / 100 if np.count_nonzero(dropped) > 3 else 0.0
            found = archive.settle(chosen, start, slight=saved / 10 if archive.large else slight)
        if found:
            node, share = found, min(1.5 * share, most)
        elif single:
            importance[dropped] = math.inf
        else:
            share = np.count_nonzero(dropped) / np.count_nonzero(node.chosen) / 2.5
    return best


def _without(
    archive: Archive, pricing: LinkPrices, node: Candidate, size: int, importance: np.ndarray
) -> np.ndarray:
    """The choices of ``node``, with up to ``size`` of them dropped.

    Each receiver loses at most one link before the estimates are computed again. Further links are
    dropped only while the total loss is small enough for the Gauss-Newton model to hold.
    """
    chosen, point, changes = node.chosen.copy(), node.point, archive.changes(node)
    loss = 0.0
    while True:
        broken, changes = pricing.slack(chosen) < 0, changes * importance
        saving = -pricing.rows[broken].sum(axis=0) if broken.any() else pricing.prices
        open_ = np.flatnonzero(chosen & np.isfinite(importance) & (saving > 0))
        ratios = changes[open_] / saving[open_]
        order = open_[np.argsort(ratios, kind="stable")][:size]
        if not broken.any():
            # A batch stays within the links that pay for their loss, unless none does.
            paying = order[changes[order] * 1.1 < saving[order]]
            first = np.array_equal(chosen, node.chosen)
            order = paying if len(paying) or archive.large or not first else order
        for option in pricing.firsts(order):
            chosen[option], size, loss = False, size - 1, loss + changes[option]
            if broken.any() and pricing.allows(chosen):
                return chosen
        slight = max(1e-3 * point.value, 0.02 * pricing.prices @ (node.chosen & ~chosen))
        if size <= 0 or not len(order) or loss > slight or archive.objective.effort.stopped:
            return chosen
        changes = archive.second_order_estimate(
            chosen, archive.modelled(chosen, point), adding=False
        )


def _blame(
    archive: Archive, node: Candidate, chosen: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, Point | None]:
    """Find the dropped choices that matter far more than estimated, and a point to start from.

    The second-order estimate is local, and misses a link that keeps some mode stable. One such link
    would spoil a whole batch. The gradient without the batch shows which link it is.
    """
    objective, start, blamed = archive.objective, node.point, np.zeros(len(chosen), dtype=bool)
    worth = np.maximum(archive.changes(node), prices)
    for _ in range(5):
        dropped = node.chosen & ~chosen & ~blamed
        if np.count_nonzero(dropped) < 3 or objective.effort.stopped:
            break
        K = archive.space(chosen | blamed).nearest(start.K, start.H, start.X)
        point = objective.at(K, start.logs, start)
        if point and point.value - start.value < 2 * worth[dropped].sum() + 1e-3 * start.value:
            return blamed, point
        if (probe := point or brink(objective, K, start.logs)) is None:
            break
        gains = -archive.second_order_estimate(chosen | blamed, probe) * dropped
        if (culprits := gains > 0.15 * gains.max()).sum() in (0, dropped.sum()):
            return blamed, point
        blamed |= culprits
    return blamed, None
