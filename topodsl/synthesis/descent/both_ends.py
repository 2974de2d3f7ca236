"""Search for links from the dense end and from the sparse end.

The *dense end* thins out the centralized gain. The *sparse end* designs on the required links
alone, exactly as a run with no other candidates would, and then grows from that design. Thinning
works where no sparse design exists, and growth is far quicker where one does.

On a small loop, or without measures, thinning is cheap. So the dense end goes first, and the sparse
end follows if it may win. On a large loop with measures, a rough descent on the required links
decides the order. No design beats the centralized cost J*. So if the sparse end costs J, a better
design spends less than J − J* on links. The sparse end *leads* if that buys under half of the
candidates. It then goes first, and is the only end, provided that it meets the measures.

On a large loop with hidden states and measures, the design on the required links goes on from that
rough descent, and takes no restarts. A run with no other candidates does the same.

A gain of the user's is descended from before either end.

Each end is searched without the measures first, since a measure takes many times as long as the
cost. Now and then a design of that first search is tested on the measures, so that a short time
limit may still return a gain.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from topodsl.plant.topology import LinkChoices
from topodsl.synthesis.descent.archive import Archive, Candidate
from topodsl.synthesis.descent.centralized import SEARCH_BARRIER
from topodsl.synthesis.descent.feasibility import projected_or_zero_start, projected_start
from topodsl.synthesis.descent.goals import names
from topodsl.synthesis.descent.lbfgs import minimise
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.link_search import NEGLIGIBLE_GAP, grow_links, search_links
from topodsl.synthesis.descent.measure_search import (
    least_merit,
    misses_by_far,
    search_with_measures,
)
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Pattern
from topodsl.synthesis.settings import Settings, Start

logger = logging.getLogger(__name__)

SHARE_BEFORE_MEASURES = 0.3
"""The share of its evaluations that the first search gets if there are measures. Those will move
the gain again, so a rough search for its links is enough."""

SMALL_STATES = 32
"""Up to this length of ξ the required links always get their design, since it takes no time."""

ROUGH_STEPS = 10
"""The steps of the rough descent on the required links."""

HOPED_SHARE = 1 / 3
"""A full descent there is hoped to keep only this share of what the rough one costs beyond the
centralized gain. The sparse end is given up if even that would not beat the best design."""

MOST_HOPED_EXCESS = 1.0
"""A rough descent that ends far above the centralized cost, or finds no gain, says little. So the
sparse end is never given up if the best design costs this share more than the centralized gain."""

LEADING_SHARE = 0.5
"""The sparse end leads if a better design could afford less than this share of the candidates."""

LOCAL_MINIMUM_SLACK = 0.9
"""Measures only add to the cost, but for the luck of another local minimum. So they are not met on
the required links if this share of the value without them is already above the best merit."""


class BothEnds:
    """The search over links of one run. Its archives hold the nodes that may be certified.

    ``objective`` is what the run minimises, and ``root`` the centralized point of that objective
    ``without_measures``. ``report`` is told of each new node, and ``announce`` of each task's turn.
    """

    def __init__(
        self,
        objective: Objective,
        without_measures: Objective,
        root: Point,
        pricings: Sequence[LinkPrices],
        settings: Settings,
        report: Callable[[Candidate], None],
        announce: Callable[[Archive, LinkPrices], None],
    ) -> None:
        self._objective = objective
        self._without_measures = without_measures
        self._root = root
        self._pricings = pricings
        self._settings = settings
        self._report = report
        self._announce = announce
        self._choices = objective.goals.task.choices
        self._effort = objective.effort
        self._has_measures = objective.has_measures
        self._no_option = np.zeros(self._choices.count, dtype=bool)
        self._evaluations_at_next_test = 0

        self.archive: Archive | None = None
        """The nodes under the whole objective, on any links."""
        self.on_required_links: Archive | None = None
        """The archive of the run that has no other candidates."""

    def search(self) -> None:
        pricings = self._pricings
        if self._settings.start is not None and self._settings.restarts:
            self._from_start(self._settings.start)
        # A patch of a large plant takes no restarts, and no second end either.
        if not self._choices.count or not self._settings.restarts:
            self._from_dense_end(pricings)
            return
        if not self._has_measures:
            self._from_dense_end(pricings)
            if self._has_reached_the_bound:
                return
            if self._is_small or self._may_win(self._hoped_sparse_value()):
                self._from_sparse_end()
            return

        rough_value = self._rough_sparse_value()
        is_large = self._objective.is_large_loop
        if is_large and any(self._leads(pricing, rough_value) for pricing in pricings):
            self._from_sparse_end()
            self._from_dense_end([pricing for pricing in pricings if not self._is_settled(pricing)])
            return
        self._from_dense_end(pricings)
        is_out_of_reach = self.archive is not None and misses_by_far(self.archive)
        if self._is_small or (not is_out_of_reach and self._may_win(self._hoped_sparse_value())):
            self._from_sparse_end()

    # Which end gets the effort.

    @property
    def _is_small(self) -> bool:
        return self._objective.layout.size <= SMALL_STATES

    @property
    def _has_reached_the_bound(self) -> bool:
        """Whether each task is as good as the Riccati gain, which no choice of links beats."""
        objective = self._without_measures
        is_riccati_gain = objective.is_nominal_h2 and objective.layout.fully_available
        return is_riccati_gain and not self._may_win(self._root.value * (1 + NEGLIGIBLE_GAP))

    @cached_property
    def _rough_sparse_point(self) -> Point | None:
        """About the best point on the required links without the measures, if one shows."""
        if self._effort.stopped:
            return None
        required = self._choices.required
        objective = self._without_measures.with_links(required)
        space = Pattern(objective.layout, required)
        root = self._root
        if self._objective.is_slow:
            projected = projected_or_zero_start(objective, space, root)
        else:
            projected = projected_start(objective, space, root, 0 if objective.is_large else 10)
        starts = [objective.at(0 * root.K, root.logs), projected]
        feasible = [start for start in starts if start is not None]
        if not feasible:
            return None
        start = min(feasible, key=lambda point: point.value)
        return minimise(objective, space, start, tolerance=1e-2, steps=ROUGH_STEPS)

    def _rough_sparse_value(self) -> float:
        point = self._rough_sparse_point
        return math.inf if point is None else point.value

    def _hoped_sparse_value(self) -> float:
        """The least that a full descent on the required links is expected to reach."""
        centralized = self._root.value
        excess = HOPED_SHARE * (self._rough_sparse_value() - centralized)
        return centralized + min(excess, MOST_HOPED_EXCESS * abs(centralized))

    def _leads(self, pricing: LinkPrices, value: float) -> bool:
        """Whether the sparse end leads, if it has this ``value`` with its optional links priced."""
        return value - self._root.value < LEADING_SHARE * pricing.prices.sum()

    def _is_settled(self, pricing: LinkPrices) -> bool:
        """Whether the sparse end has left the dense end nothing that is worth its time."""
        if self.archive is None:
            return False
        return self._leads(pricing, least_merit(self.archive, pricing) - pricing.fixed)

    def _may_win(self, sparse_value: float) -> bool:
        """Whether that value on the required links would beat the best design of some task."""
        if self.archive is None:
            return sparse_value < math.inf
        return any(
            sparse_value + pricing.fixed < least_merit(self.archive, pricing)
            for pricing in self._pricings
        )

    # The two ends.

    def _from_start(self, start: Start) -> None:
        """Descend from the user's gain, on those of its links that are candidates."""
        pricing = self._pricings[0]
        chosen = self._choices.chosen(start.delta)
        first = self._archive_without_measures(pricing)
        K = first.exact.plant.scaled(self._objective.layout.padded(start.K))
        point = first.feasible_near(chosen, K)
        if point is None:
            return
        if self._has_measures:
            self.archive = self._archive_with_measures(self._choices, point)
            self.archive.meet_measures(chosen, point)
        else:
            self.archive = first
            first.descend(chosen, point)

    def _from_dense_end(self, pricings: Sequence[LinkPrices]) -> None:
        if not pricings or (self._effort.stopped and self.archive is not None):
            return
        first = self._archive_without_measures(pricings[0])
        if not self._has_measures:
            if self.archive is None:
                self.archive = first
            first = self.archive
        self._search_without_measures(first, pricings)
        if not self._has_measures or not first.nodes:
            return
        if self.archive is None:
            self.archive = self._archive_with_measures(first.choices, _best(first, pricings[0]))
        logger.info("Meeting %s on the best links.", names(self._objective.goals.held_by_measure))
        self._announce(self.archive, pricings[0])
        search_with_measures(self.archive, first, pricings)

    def _from_sparse_end(self) -> None:
        node = None if self._effort.stopped else self._node_on_required_links()
        if node is None or self._effort.stopped:
            return
        assert self.on_required_links is not None
        logger.info("The required links give a control cost of %.6g.", node.point.costs.sum())
        if self.archive is None:
            self.archive = self.on_required_links.for_choices(self._choices, self._report)
        sparse = self.archive.adopt(self._no_option, node.point)
        if sparse is not None and not misses_by_far(self.archive):
            grow_links(self.archive, sparse, self._pricings, self._announce)

    def _node_on_required_links(self) -> Candidate | None:
        """Search as a run with no optional links does, and return its best node."""
        choices = replace(self._choices, candidates=self._choices.required, budget=None)
        pricing = self._pricings[0].without_options(choices)
        first = self._archive_without_measures(pricing)
        first.report = None
        if not self._has_measures:
            self.on_required_links = first
        self._search_without_measures(first, [pricing])
        node = first.node_on(np.zeros(0, dtype=bool))
        if node is None or not self._has_measures:
            return node
        self._test_on_measures(choices.required, node.point)
        if not self._is_small and not self._may_win(LOCAL_MINIMUM_SLACK * node.point.value):
            return None

        self.on_required_links = self._archive_with_measures(choices, node.point)
        self.on_required_links.report = None
        search_with_measures(self.on_required_links, first, [pricing])
        return self.on_required_links.node_on(node.chosen)

    # The parts that both ends share.

    def _archive_without_measures(self, pricing: LinkPrices) -> Archive:
        basis = self._objective.goals.basis
        report = self._test_now_and_then if self._has_measures else self._report
        return Archive(self._without_measures, self._root, pricing.choices, basis, report)

    def _archive_with_measures(self, choices: LinkChoices, typical: Point) -> Archive:
        """An empty archive, whose penalties are scaled to the cost at a ``typical`` point."""
        objective = self._objective.with_barrier(SEARCH_BARRIER, typical)
        return Archive(objective, self._root, choices, objective.goals.basis, self._report)

    def _search_without_measures(self, first: Archive, pricings: Sequence[LinkPrices]) -> None:
        def announce(pricing: LinkPrices) -> None:
            if first is self.archive:
                self._announce(first, pricing)

        # With no links to choose, a slow loop goes straight on from the rough descent.
        has_subspace = self._objective.goals.basis is not None
        goes_straight_on = self._objective.is_slow and not first.choices.count and not has_subspace
        search_links(
            first,
            pricings,
            self._settings.executor,
            announce,
            restarts=self._settings.restarts and not goes_straight_on,
            share=SHARE_BEFORE_MEASURES if self._has_measures else 1.0,
            start=self._rough_sparse_point if goes_straight_on else None,
        )

    def _test_now_and_then(self, node: Candidate) -> None:
        """Test a node of the first search on the measures, whenever the effort has doubled."""
        if self._effort.evaluations >= self._evaluations_at_next_test:
            self._evaluations_at_next_test = 2 * self._effort.evaluations
            self._test_on_measures(self._choices.delta(node.chosen), node.point)

    def _test_on_measures(self, delta: np.ndarray, point: Point) -> None:
        """Note a point of the first search as an incumbent, if it happens to meet the measures.

        A point at which the time limit stopped a descent is not tested. A longer run would never
        test it, and so could end worse.
        """
        if self._effort.stopped and not self._effort.interrupted:
            return
        objective = self._objective.with_links(delta)
        if objective.worst_term(point) <= 0:
            objective.with_barrier(SEARCH_BARRIER, point).note(point)


def _best(archive: Archive, pricing: LinkPrices) -> Point:
    """The point of the best allowed node, or else of any node."""
    ranked = archive.ranked(pricing)
    return ranked[0].point if ranked else next(iter(archive.nodes.values())).point
