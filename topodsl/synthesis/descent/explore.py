"""The search over links for one task: flips, swaps and restarts.

The search first thins out a dense design. It then tries moves, which flip one or a few choices, in
the order of their estimated merit. After `PATIENCE` moves in a row have failed, it restarts.

Even turns restart by perturbing the gain on the same links. Odd turns cycle through three ways of
changing the links: add a link to many agents and thin out again, flip a few links at random, or
choose all links anew from randomly perturbed estimates of their worth.
"""

from __future__ import annotations

import heapq
import math
from itertools import count

import numpy as np

from topodsl.synthesis.descent.archive import Archive, Candidate
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.moves import moves
from topodsl.synthesis.descent.thinning import shortlist, thin

PAYS = 3e-4
"""An improvement counts as progress only if it lowers the merit by at least this share."""

PATIENCE = 25
"""Moves in a row that find nothing better, before a restart."""


class Exploration:
    """One task's search over links.

    It ends after ``allowance`` evaluations in all, or after ``patience`` of them with no progress.
    """

    def __init__(
        self, archive: Archive, pricing: LinkPrices, allowance: float, patience: float
    ) -> None:
        self.archive, self.pricing, self.effort = archive, pricing, archive.objective.effort
        self.allowance, self.patience = allowance, patience
        self.missed = np.zeros(len(pricing.prices))
        self.start = self.paid = self.effort.evaluations

    @property
    def idle(self) -> int:
        """The number of evaluations since the search last made progress."""
        return self.effort.evaluations - self.paid

    def spent(self, share: float = 1.0) -> bool:
        return self.effort.stopped or self.effort.evaluations - self.start >= share * self.allowance

    def changes(self, node: Candidate) -> np.ndarray:
        """The estimated change in value from flipping each choice of ``node``.

        If a link was dropped before, dropping it is taken to cost at least what adding it back was
        then estimated to save.
        """
        changes = self.archive.changes(node)
        return np.where(node.chosen, np.maximum(changes, self.missed), changes)

    def begin(self) -> None:
        """Thin out the best design so far, or else find any that the rules allow."""
        archive, pricing = self.archive, self.pricing
        assert archive.top is not None
        if archive.large and archive.stake(pricing) < PAYS / 100:
            return
        dense = next(iter(archive.ranked(pricing)), archive.top)
        if (node := shortlist(archive, pricing, dense)) is not dense:
            archive.top = node
        thin(archive, pricing, node, lambda: self.spent(2), 0.0 if archive.large else 0.05)
        if not archive.ranked(pricing):
            self.comply()

    def take(self, turn: int) -> None:
        """Restart in the way whose ``turn`` it is, and improve on that."""
        ranked = self.archive.ranked(self.pricing)
        if node := self.restart(ranked[0], turn) if ranked else self.comply():
            self.paid = self.effort.evaluations
            self.improve(node)

    def regrow(self, node: Candidate) -> Candidate | None:
        """Give many agents the link that they miss most, with some randomness, and thin out."""
        archive, chosen = self.archive, node.chosen.copy()
        wanted = -archive.changes(node) / (self.pricing.prices + 1e-6 * node.point.value)
        order = np.argsort(-wanted * np.exp(0.4 * archive.rng.standard_normal(len(chosen))))
        order = self.pricing.firsts(order[~chosen[order]])
        chosen[order[: math.ceil(0.7 * len(order))]] = True
        grown = archive.visit(chosen, node.point)
        return thin(archive, self.pricing, grown, self.spent) if grown else None

    def comply(self) -> Candidate | None:
        """Visit the allowed links that randomly perturbed estimates at the top node rate best."""
        archive, pricing, top = self.archive, self.pricing, self.archive.top
        assert top is not None
        changes = np.abs(archive.changes(top))
        jitter = np.exp(archive.rng.standard_normal(len(changes)) * archive.rng.choice([0.5, 1.5]))
        chosen = pricing.cheapest(pricing.prices - changes * jitter, top.chosen)
        rounds = 3 if archive.large and archive.ranked(pricing) else 15
        return None if isinstance(chosen, bool) else archive.visit(chosen, top.point, rounds=rounds)

    def restart(self, best: Candidate, turn: int) -> Candidate | None:
        """Where to improve from next: the best node, and then each kind of restart in turn."""
        archive, pricing, rng = self.archive, self.pricing, self.archive.rng
        if turn == 0:
            return best
        if turn % 2 == 0 or not len(best.chosen):
            return self.shake(best, turn)
        if turn % 6 == 1:
            return self.regrow(best)
        if turn % 6 == 5:
            return self.comply()
        chosen, built = best.chosen.copy(), np.flatnonzero(best.chosen)
        weights = np.abs(archive.changes(best)) * ~best.chosen
        chosen[np.argsort(-weights * rng.exponential(size=len(chosen)))[: rng.integers(4)]] = True
        chosen[rng.permutation(built)[: rng.integers(1, 4)]] = False
        if not pricing.allows(chosen):
            distances = np.where(chosen, -1, 1) * (1 + 3 * (chosen != best.chosen))
            nearest = pricing.cheapest(distances, chosen | best.chosen)
            chosen = best.chosen if isinstance(nearest, bool) else nearest
        return archive.visit(chosen, best.point, rounds=3 if archive.large else 10)

    def shake(self, best: Candidate, turn: int) -> Candidate | None:
        """A better gain on the best links, or on a runner-up's, if a few shakes find one."""
        ranked = self.archive.ranked(self.pricing)
        node = ranked[min(turn // 4, len(ranked) - 1, 3)] if turn % 4 == 0 else best
        before = node.point.value
        # The fewer links, the more local minima.
        for _ in range(12 if np.count_nonzero(node.chosen) < self.archive.layout.agents / 2 else 3):
            if not self.spent() and self.idle < self.patience:
                node = self.archive.shake(node)
        return node if node.point.value < before * (1 - 1e-3) else None

    def improve(self, node: Candidate) -> None:
        """Try the most promising move from any node met on the way, until patience runs out.

        A node that is worse than the best offers its moves too. A drop followed by an addition,
        or the reverse, is how links are swapped.
        """
        archive, pricing, order = self.archive, self.pricing, count()
        queue: list[tuple[float, int, Candidate, np.ndarray]] = []
        best = mark = node.merit(pricing)
        failures = 0.0
        offered: set[Candidate] = set()

        def offer(source: Candidate) -> None:
            if source not in offered:
                offered.add(source)
                merit = source.merit(pricing)
                for change, flips in moves(pricing, source, self.changes(source)):
                    heapq.heappush(queue, (merit + change, next(order), source, flips))

        offer(node)
        while queue and failures < PATIENCE and self.idle < self.patience and not self.spent():
            _, _, source, flips = heapq.heappop(queue)
            chosen = source.chosen.copy()
            chosen[flips] ^= True
            found = archive.nodes.get(key := chosen.tobytes())
            hope = source.point.value + archive.changes(source)[flips].sum()
            promising = found is None or hope < found.point.value * 0.97
            if promising and archive.tries[key] < 2:
                rounds = 0 if archive.large else 4
                found = archive.visit(
                    chosen, source.point, best - pricing.link_cost(chosen), rounds
                )
                failures += 1
            else:
                failures += 0.1
            if found:
                if (merit := found.merit(pricing)) < best * (1 - 1e-5):
                    best, failures = merit, 0
                if merit < mark * (1 - PAYS):
                    mark, self.paid = merit, self.effort.evaluations
                dropped = source.chosen & ~chosen
                self.missed[dropped] = -archive.changes(found)[dropped]
                offer(found)
