"""Meet the measures on the links that a search without them has found, and on links near those."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from topodsl.synthesis.descent.archive import Archive, Candidate, nearest_to_measures
from topodsl.synthesis.descent.effort import LARGE_STATES, MEDIUM_STATES
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.link_search import (
    FULL_PATIENCE_GAP,
    LEAST_PROGRESS,
    SWEEP_EXPONENT,
    TaskSearch,
    allowance_of,
    cheapest_first,
)

LAST_TRIES = 12
"""The restarts for a search that has met the measures nowhere, where ξ has up to `MEDIUM_STATES`
entries."""


def search_with_measures(archive: Archive, first: Archive, pricings: Sequence[LinkPrices]) -> None:
    """Fill the ``archive`` of an objective with measures, from the ``first`` search without them.

    A measure takes many times as long as the cost. So each task starts from the best links of that
    search, and looks at other links only if the measures cost it something. Meeting them from
    afar is dear, so a task first thins out the designs of the cheaper ones, which meet them.

    No other choice of links mends a miss by far. So after one, only the dense links are tried, and
    if those miss by far too, the search ends.
    """
    effort = archive.effort
    allowance = allowance_of(archive)
    has_choices = archive.choices.count > 0
    measures_bind = False

    for pricing in cheapest_first(pricings):
        ranked = first.ranked(pricing)
        if not ranked or (effort.stopped and (archive.nodes or not effort.interrupted)):
            continue
        if measures_bind and has_choices:
            TaskSearch(archive, pricing, allowance / 2, patience=allowance).begin()

        unconstrained = ranked[0]
        merit = unconstrained.merit(pricing)
        if archive.node_on(unconstrained.chosen) is None and merit < least_merit(archive, pricing):
            node = archive.meet_measures(unconstrained.chosen, unconstrained.point)
            if archive.dense is None:
                archive.dense = node
        small_rise = 10 * LEAST_PROGRESS * unconstrained.point.value
        if least_merit(archive, pricing) < merit + small_rise:
            continue

        measures_bind = archive.dense is not None
        if measures_bind and has_choices and not effort.stopped and not misses_by_far(archive):
            allowance_per_task = allowance * len(pricings) ** SWEEP_EXPONENT
            patience = allowance / 2 * _share_of_patience(archive, pricing, merit)
            TaskSearch(archive, pricing, allowance_per_task, patience).take_turn(0)
        if has_choices and first.dense is not None:
            _meet_measures_from_dense(archive, pricing, first.dense, allowance)
        if misses_by_far(archive):
            return

    _retry_near_misses(archive, pricings)


def _share_of_patience(archive: Archive, pricing: LinkPrices, unconstrained_merit: float) -> float:
    """Other links can win back at most what the measures cost, so a large loop tries by that."""
    if archive.layout.size < LARGE_STATES:
        return 1.0
    rise = least_merit(archive, pricing) - unconstrained_merit
    return min(rise / (FULL_PATIENCE_GAP * abs(unconstrained_merit)), 1.0)


def _meet_measures_from_dense(
    archive: Archive, pricing: LinkPrices, dense: Candidate, allowance: float
) -> None:
    """If no allowed node meets the measures, meet them on a ``dense`` one and thin that out."""
    if least_merit(archive, pricing) != np.inf or archive.effort.stopped:
        return
    node = archive.meet_measures(dense.chosen, dense.point)
    if node is not None:
        archive.dense = node
    if archive.dense is not None and not misses_by_far(archive):
        TaskSearch(archive, pricing, allowance, patience=allowance).begin()


def _retry_near_misses(archive: Archive, pricings: Sequence[LinkPrices]) -> None:
    """A user would rather wait than get no gain, so a near miss has some more tries."""
    share = min(1, MEDIUM_STATES / archive.layout.size) / len(pricings)
    for pricing in pricings:
        if least_merit(archive, pricing) != np.inf:
            continue
        ranked = archive.ranked(pricing)
        if ranked:
            archive.retry_measures(nearest_to_measures(ranked), math.ceil(LAST_TRIES * share))


def misses_by_far(archive: Archive) -> bool:
    """Whether there are nodes, and even the nearest is far from meeting the measures."""
    nodes = archive.nodes.values()
    if not nodes or any(node.point.meets_constraints for node in nodes):
        return False
    return archive.misses_by_far(nearest_to_measures(nodes))


def least_merit(archive: Archive, pricing: LinkPrices) -> float:
    """The merit of the best allowed node that meets the constraints, or ∞ if there is none."""
    for node in archive.ranked(pricing):
        if node.point.meets_constraints:
            return node.merit(pricing)
    return np.inf
