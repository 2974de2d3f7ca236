"""The ways in which the search changes the links of a design, guided by second-order estimates.

`shortlist` grows a sparse set of links from none, with no evaluation. It serves where a design has
so many links that dropping them would take long.

`thin` goes from many links to few, by dropping them in batches. A batch takes the links that lose
least for the price that they save, or for how much they help to meet a rule that is broken. The
gain is optimised again after each batch. If no feasible gain is found, the next batch is smaller,
and a single link that cannot be dropped is kept from then on.

`grow` goes from few links to many, by adding them in batches. A batch takes the links that are
estimated to save most beyond their price, and the gain is optimised again after each. A new link
starts with no gain on it, so every step starts from a loop that is as good as the last.

`moves` lists the small changes that are worth trying. A move flips one choice, along with the
cheapest further flips that keep the rules on the links satisfied. Moves that are sure to pay and
share no agent are also offered together, as one batch and as its first half, its first quarter and
so on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from topodsl.synthesis.descent.archive import Archive, Candidate
from topodsl.synthesis.descent.feasibility import barely_feasible_point, projected_start
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.point import Point

CROWDED = 16
"""With more links than this for each agent, a `shortlist` is quicker than dropping them."""

CROWDED_IF_LARGE = 6
"""The same for a large gain."""

SHORTLIST_SAVING = 0.05
"""A link joins a shortlist if it is estimated to save this share of its price."""

ROUNDS_BEYOND_RULES = 3
"""A shortlist stops growing once it has broken a rule for so many rounds."""

LARGEST_BATCH = 0.15
"""The share of the links that one batch drops at most. The estimates hold less well for more."""

LARGEST_BATCH_IF_LARGE = 0.35
"""The same for a large gain, whose evaluations are few."""

BATCH_GROWTH = 1.5
"""The factor by which the batch grows back after one has succeeded."""

BATCH_SHRINKAGE = 2.5
"""The factor by which the batch shrinks after one has failed."""

DROP_SAFETY = 1.1
"""A link pays for being dropped if its price exceeds its estimated loss by this factor."""

UNDERRATED_FACTOR = 3
"""Each time that a link proves to be underrated, its estimated loss is multiplied by this."""

UNDERRATED_SHARE = 0.15
"""A dropped link is underrated if adding it back saves this share of what the best one saves."""

AGENTS_PER_ADDED_LINK = 5
"""A batch of growth has one link for so many agents. A larger one saves descents, and adds links
that do the same job."""

GROWTH_SHARE = 0.25
"""A batch of growth may also be this share of the links that there are."""

GROWTH_SAVING = 0.5
"""A link is added if it is estimated to save this share of its price. The estimate leaves out what
the other agents gain by adapting."""

NEGLIGIBLE_SAVING = 1e-4
"""Even a free link is added only if it is estimated to save this share of the value."""

GROWTH_STEPS = 30
"""On a large loop, the descent after a batch takes at most so many steps. The next batch goes on
from there, and the best node is polished later."""

MOST_IDLE_BATCHES = 2
"""Growth ends after so many batches in a row that did not lower the merit."""

MOVE_SAFETY = 1.2
"""A safety factor on the estimates. A flip is sure to pay if it still does when its loss is
multiplied by this factor, or its saving is divided by it."""

SINGLE_MOVES = 20
"""How many drops, and how many additions, are offered as moves of their own."""

MOST_FLIPS = 6
"""The most flips of one move, with those that mend the rules."""


def shortlist(archive: Archive, pricing: LinkPrices, node: Candidate) -> Candidate:
    """A node with those links of a crowded ``node`` that might pay, or else ``node`` itself.

    The metric alone chooses them, from none upwards, so the work follows the links that are kept.
    """
    agents = archive.layout.agents
    links = np.count_nonzero(node.chosen)
    if links <= (CROWDED_IF_LARGE if archive.is_large else CROWDED) * agents:
        return node

    chosen = np.zeros_like(node.chosen)
    least_saving = np.maximum(SHORTLIST_SAVING * pricing.prices, 1e-8 * node.point.value)
    met_with_no_links = pricing.slack(chosen) >= 0
    rounds_beyond_rules = 0
    while rounds_beyond_rules < ROUNDS_BEYOND_RULES and not archive.effort.stopped:
        savings = -archive.estimated_changes(chosen, archive.predicted(chosen, node.point))
        wanted = np.flatnonzero(node.chosen & ~chosen & (savings > least_saving))
        if not len(wanted):
            break
        order = wanted[np.argsort(-savings[wanted] / least_saving[wanted], kind="stable")]
        per_receiver = 1 + int(chosen.sum()) // (2 * agents)
        chosen[pricing.first_per_receiver(order, per_receiver)] = True
        if np.any(met_with_no_links & (pricing.slack(chosen) < 0)):
            rounds_beyond_rules += 1

    if 2 * np.count_nonzero(chosen) > links or archive.effort.stopped:
        return node
    if not pricing.meets_auxiliary_rules(chosen) and pricing.allows(node.chosen):
        completed = pricing.cheapest(np.where(chosen, -1.0, 1.0), among=node.chosen)
        if completed is None:
            return node
        chosen = completed
    shortlisted = archive.visit(chosen, node.point, rounds=2)
    return node if shortlisted is None else shortlisted


def thin(
    archive: Archive,
    pricing: LinkPrices,
    node: Candidate,
    must_end: Callable[[], bool],
    overshoot: float = 0.0,
) -> Candidate | None:
    """Drop in batches the links that lose least for what they save, and return the best node met.

    It goes on until the merit has risen by the share ``overshoot``. The result is ``None`` if the
    rules allow no node on the way.
    """
    best = None
    largest_share = LARGEST_BATCH_IF_LARGE if archive.is_large else LARGEST_BATCH
    share = largest_share
    importance = np.ones(len(node.chosen))  # How much more than estimated each choice matters.
    while not must_end():
        if pricing.allows(node.chosen):
            merit = node.merit(pricing)
            if best is None or merit < best.merit(pricing):
                best = node
            if merit > best.merit(pricing) * (1 + overshoot):
                break
            if not pricing.prices[node.chosen].any():
                break

        links = np.count_nonzero(node.chosen)
        size = math.ceil(share * links)
        chosen = _after_batch(archive, pricing, node, size, importance)
        start = None
        if archive.node_on(chosen) is None:
            underrated, start = _underrated(archive, node, chosen, pricing.prices)
            chosen = chosen | underrated
            importance = np.where(underrated, UNDERRATED_FACTOR, 1) * importance

        # Once a large gain has an allowed design, a small batch is not worth its descent.
        dropped = node.chosen & ~chosen
        count = np.count_nonzero(dropped)
        if count <= (size // 15 if best is not None and archive.is_large else 0):
            break

        thinner = _node_after_drop(archive, pricing, node, chosen, start)
        if thinner is not None:
            node = thinner
            share = min(BATCH_GROWTH * share, largest_share)
        elif count == 1:
            importance[dropped] = math.inf
        else:
            share = count / links / BATCH_SHRINKAGE
    return best


def _after_batch(
    archive: Archive, pricing: LinkPrices, node: Candidate, size: int, importance: np.ndarray
) -> np.ndarray:
    """The choices of ``node``, with up to ``size`` of them dropped.

    Each receiver loses at most one link before the estimates are computed again. Further links are
    dropped only while the total loss is small enough for the Gauss-Newton model to hold. A link
    that the auxiliary rules cannot do without stays, and its ``importance`` becomes infinite.
    """
    chosen = node.chosen.copy()
    changes = archive.changes(node)
    total_loss = 0.0
    stays_within_auxiliary_rules = pricing.meets_auxiliary_rules(chosen)
    while True:
        losses = changes * importance
        broken = pricing.slack(chosen) < 0
        breaks_a_rule = broken.any()
        savings = -pricing.rows[broken].sum(axis=0) if breaks_a_rule else pricing.prices
        droppable = np.flatnonzero(chosen & np.isfinite(importance) & (savings > 0))
        order = droppable[np.argsort(losses[droppable] / savings[droppable], kind="stable")][:size]
        if not breaks_a_rule:
            # A batch stays within the links that pay for their loss, unless none does.
            paying = order[losses[order] * DROP_SAFETY < savings[order]]
            has_dropped_some = not np.array_equal(chosen, node.chosen)
            if len(paying) or archive.is_large or has_dropped_some:
                order = paying

        for option in pricing.first_per_receiver(order):
            chosen[option] = False
            if stays_within_auxiliary_rules and not pricing.meets_auxiliary_rules(chosen):
                chosen[option] = True
                importance[option] = math.inf
                continue
            size -= 1
            total_loss = total_loss + losses[option]
            if breaks_a_rule and pricing.allows(chosen):
                return chosen

        small_loss = max(1e-3 * node.point.value, 0.02 * pricing.prices @ (node.chosen & ~chosen))
        if size <= 0 or not len(order) or total_loss > small_loss or archive.effort.stopped:
            return chosen
        predicted = archive.predicted(chosen, node.point)
        changes = archive.estimated_changes(chosen, predicted, adding=False)


def _underrated(
    archive: Archive, node: Candidate, chosen: np.ndarray, prices: np.ndarray
) -> tuple[np.ndarray, Point | None]:
    """Find the dropped choices that matter far more than estimated, and a point to start from.

    The second-order estimate is local, and misses a link that keeps some mode stable. One such link
    would spoil a whole batch. The gradient without the batch shows which link it is.
    """
    objective = archive.objective
    before = node.point
    underrated = np.zeros(len(chosen), dtype=bool)
    expected_losses = np.maximum(archive.changes(node), prices)
    for _ in range(5):
        dropped = node.chosen & ~chosen & ~underrated
        if np.count_nonzero(dropped) < 3 or objective.effort.stopped:
            break
        K = archive.space(chosen | underrated).nearest(before.K, before.H, before.X)
        after = objective.at(K, before.logs, before)
        tolerated_loss = 2 * expected_losses[dropped].sum() + 1e-3 * before.value
        if after is not None and after.value - before.value < tolerated_loss:
            return underrated, after

        probe = barely_feasible_point(objective, K, before.logs) if after is None else after
        if probe is None:
            break
        savings = -archive.estimated_changes(chosen | underrated, probe) * dropped
        stand_out = savings > UNDERRATED_SHARE * savings.max()
        if stand_out.sum() in (0, dropped.sum()):
            return underrated, after
        underrated |= stand_out
    return underrated, None


def _node_after_drop(
    archive: Archive, pricing: LinkPrices, node: Candidate, chosen: np.ndarray, start: Point | None
) -> Candidate | None:
    """The node on the links ``chosen``, which are fewer than those of ``node``, if one is found."""
    known = archive.node_on(chosen)
    if known is not None:
        return known
    dropped = node.chosen & ~chosen
    count = np.count_nonzero(dropped)
    if start is None:
        # A smaller batch is quicker than the way back to a feasible gain, unless it is one link.
        rounds = 0
        if count == 1:
            rounds = 3 if archive.is_large else 10
        start = projected_start(archive.objective, archive.space(chosen), node.point, rounds)

    # A design that is only passed through need not be settled far.
    saved = float(pricing.prices @ dropped)
    negligible = 0.0
    if archive.is_large:
        negligible = saved / 10
    elif count > 3:
        negligible = saved / 100
    return archive.descend(chosen, start, negligible=negligible)


def grow(
    archive: Archive, pricing: LinkPrices, node: Candidate, must_end: Callable[[], bool]
) -> Candidate:
    """Add in batches the links that save most, and return the best allowed node, or ``node``."""
    best = node
    best_merit = node.merit(pricing) if pricing.allows(node.chosen) else math.inf
    idle_batches = 0
    while idle_batches < MOST_IDLE_BATCHES and not must_end():
        chosen = _with_batch(archive, pricing, node)
        if np.array_equal(chosen, node.chosen):
            break
        most_steps = GROWTH_STEPS if archive.objective.is_large_loop else None
        grown = archive.node_on(chosen)  # In a sweep, an earlier task may have gone this way.
        if grown is None or grown.point.value >= node.point.value:
            grown = archive.descend(chosen, node.point, most_steps=most_steps)
        if grown is None:
            break
        node = grown
        idle_batches += 1
        if node.merit(pricing) < best_merit:
            best = node
            best_merit = node.merit(pricing)
            idle_batches = 0
    return best


def _with_batch(archive: Archive, pricing: LinkPrices, node: Candidate) -> np.ndarray:
    """The choices of ``node`` with the next batch, which has at most one link for each receiver.

    If the rules ask for more links than the node has, the batch is the best that meets them.
    """
    savings = -archive.changes(node) * ~node.chosen
    if not pricing.allows(node.chosen):
        # The savings of many links do not add up, so none counts for over half of its price.
        net_prices = np.maximum(pricing.prices - savings, pricing.prices / 2)
        allowed = pricing.cheapest(net_prices, among=np.ones_like(node.chosen))
        if allowed is None or np.any(node.chosen & ~allowed):
            return node.chosen
        return allowed

    prices = pricing.marginal_prices(node.chosen)
    worthwhile = savings > np.maximum(GROWTH_SAVING * prices, NEGLIGIBLE_SAVING * node.point.value)
    order = np.argsort(prices - savings, kind="stable")
    links = np.count_nonzero(node.chosen)
    room = math.ceil(max(archive.layout.agents / AGENTS_PER_ADDED_LINK, GROWTH_SHARE * links))
    chosen = node.chosen.copy()
    for option in pricing.first_per_receiver(order[worthwhile[order]]):
        if np.count_nonzero(chosen) - links >= room:
            break
        chosen[option] = True
        chosen[option] = pricing.allows(chosen)
    return chosen


class Move(NamedTuple):
    """The choices to flip, and the change in merit that the estimates hope for."""

    hoped_change: float
    flips: np.ndarray


def moves(pricing: LinkPrices, node: Candidate, changes: np.ndarray) -> Iterator[Move]:
    """The moves from ``node`` that the rules allow. ``changes`` estimates each flip's effect."""
    flips = _Flips(pricing, node, changes)
    yield from flips.batches()
    yield from flips.singles()


def moves_with(
    pricing: LinkPrices, node: Candidate, changes: np.ndarray, option: int
) -> Iterator[Move]:
    """Those of the `moves` that flip this ``option``, with the flips that it needs."""
    return _Flips(pricing, node, changes).singles_of(option)


class _Flips:
    """What flipping each choice of one node does to the merit and to the rules."""

    def __init__(self, pricing: LinkPrices, node: Candidate, changes: np.ndarray) -> None:
        self.chosen = node.chosen
        self.ends = pricing.ends
        self.agents = len(pricing.choices.candidates)
        marginal_prices = pricing.marginal_prices(node.chosen)
        self.slack = pricing.slack(node.chosen)
        self.effects = pricing.effects(node.chosen)
        self.easing = np.flatnonzero((self.effects > 0).any(axis=0))
        """The flips that make room in some rule."""

        # A change of the value is taken to spread over the costs in proportion to their sizes.
        costs = node.point.costs
        total_cost = costs.sum()
        costs_after = costs * (1 + changes[:, None] / (total_cost if total_cost else 1))
        penalties_after = pricing.penalty(np.maximum(costs_after, 0))
        prices = np.where(node.chosen, -marginal_prices, marginal_prices)
        self.hoped = changes + prices + penalties_after - pricing.penalty(costs)
        """The estimated change in merit."""
        self.cautious = changes * np.where(node.chosen, MOVE_SAFETY, 1 / MOVE_SAFETY) + prices
        """The change in value and link cost, with the safety factor."""

    def batches(self) -> Iterator[Move]:
        """Sure wins that share no agent, since those barely interact."""
        sure_wins = min(np.count_nonzero(self.cautious < 0), 2 * self.agents)
        batch: list[list[int]] = []
        slack = self.slack
        busy = np.zeros(self.agents, dtype=bool)
        for option in np.argsort(self.cautious, kind="stable")[:sure_wins]:
            if busy[self.ends[:, option]].any():
                continue
            ways = self._ways_to_flip(option, slack, busy)
            if not ways:
                continue
            flips = ways[0]
            if self.cautious[flips].sum() < 0 and self.hoped[flips].sum() < 0:
                batch.append(flips)
                slack = slack + self.effects[:, flips].sum(axis=1)
                busy[self.ends[:, flips]] = True

        while len(batch) > 1:
            yield self._move(np.concatenate(batch))
            batch = batch[: len(batch) // 2]

    def singles(self) -> Iterator[Move]:
        """The most promising drops and additions, each with the flips that it needs."""
        best_first = np.argsort(self.hoped, kind="stable")
        drops = best_first[self.chosen[best_first]][:SINGLE_MOVES]
        additions = best_first[~self.chosen[best_first]][:SINGLE_MOVES]
        for option in [*drops, *additions]:
            yield from self.singles_of(option)

    def singles_of(self, option: int) -> Iterator[Move]:
        none_busy = np.zeros(self.agents, dtype=bool)
        for flips in self._ways_to_flip(option, self.slack, none_busy):
            yield self._move(np.array(flips))

    def _move(self, flips: np.ndarray) -> Move:
        return Move(hoped_change=float(self.hoped[flips].sum()), flips=flips)

    def _ways_to_flip(self, option: int, slack: np.ndarray, busy: np.ndarray) -> list[list[int]]:
        """The sets of flips that hold ``option`` and meet the rules, the greedy one first.

        A flip that breaks a rule takes along the cheapest flips that mend it, among the agents that
        are not ``busy``. The two next cheapest are alternatives, if they mend it at once.
        """
        effects = self.effects
        easing = self.easing
        flips = [option]
        alternatives: list[list[int]] = []
        slack = slack + effects[:, option]
        shortfall = np.minimum(slack, 0).sum()
        while shortfall < 0 and len(flips) < MOST_FLIPS:
            relief = np.minimum(slack[:, None] + effects[:, easing], 0).sum(axis=0) - shortfall
            helpful = (relief > 0) & ~busy[self.ends[:, easing]].any(axis=0)
            helpful &= (easing[:, None] != flips).all(axis=1)
            if not helpful.any():
                break
            cost_of_relief = self.hoped[easing[helpful]] / relief[helpful]
            ranked = easing[helpful][np.argsort(cost_of_relief, kind="stable")]
            for runner_up in ranked[1:3]:
                if np.all(slack + effects[:, runner_up] >= 0):
                    alternatives.append([*flips, runner_up])
            flips = [*flips, ranked[0]]
            slack = slack + effects[:, ranked[0]]
            shortfall = np.minimum(slack, 0).sum()
        return [flips, *alternatives] if shortfall >= 0 else alternatives
