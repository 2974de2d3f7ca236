"""The search over links for every task of a run, and the effort that it gets.

1. Find a dense design, with every candidate link.
2. Take the tasks from the cheapest links to the dearest. Each thins out the best design so far.
3. Run rounds of turns. A turn restarts one task's search, and then tries moves in the order of
   their estimated merit, until `MOST_FAILED_MOVES` in a row have failed. A task leaves the rounds
   when it has used its evaluations or its turns, or has gone too long without progress.

`grow_links` is the search from the other end, which adds links to a sparse design.

Turn 0 starts from the best design as it is. The other even turns perturb the gain on the same
links. Odd turns cycle through three ways of changing the links: add a link to many agents and thin
out again, flip a few links at random, or choose all links anew from randomly perturbed estimates of
their worth.

Effort is counted in evaluations, not seconds, and a round's jobs do not depend on who runs them.
So a run repeats exactly, with or without an executor.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from topodsl.numerics.deadline import Deadline
from topodsl.numerics.workers import run_all
from topodsl.synthesis.descent.archive import Archive, Candidate, Findings
from topodsl.synthesis.descent.effort import MEDIUM_STATES
from topodsl.synthesis.descent.link_moves import Move, grow, moves, moves_with, shortlist, thin
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.point import Point

EVALUATIONS = 4500
"""The most evaluations of the objective for one task, where ξ has up to `MEDIUM_STATES` entries."""

SWEEP_EXPONENT = -0.7
"""The tasks of a sweep share their findings, so each one's evaluations are multiplied by their
number to this power."""

LEAST_PROGRESS = 3e-4
"""An improvement counts as progress only if it lowers the merit by at least this share."""

ROUGH_PROGRESS = 1e-3
"""The descent from a given start ends once a few steps gain less than this share."""

NEGLIGIBLE_GAP = LEAST_PROGRESS / 100
"""There is nothing to search for once the best merit is within this share of the centralized."""

FULL_PATIENCE_GAP = 0.15
"""A search is less patient once its best is within this share of the centralized value."""

MOST_FAILED_MOVES = 25
"""Moves in a row that find nothing better, before a turn ends."""

SKIPPED_MOVE = 0.1
"""A move that takes no descent counts as this much of a failed one."""

MOST_TRIES_PER_LINK_SET = 2
"""A move leads to no descent on links that have been tried so often."""

REVISIT_SHARE = 0.97
"""Known links are tried again only if the estimate is below this share of their known value."""

THINNING_OVERSHOOT = 0.05
"""The share by which the first thinning may raise the merit, in case that falls again."""

JOBS_PER_ROUND = 4
"""The turns that run side by side, if there are fewer tasks than that."""

FEWEST_EVALUATIONS_PER_JOB = 40
"""A task gets a further job in a round only if each can have so many evaluations."""

SHARE_WITH_MEASURES = 0.1
"""The share of `EVALUATIONS` that a search under measures gets. Each takes ten times as long."""

FEWEST_WITH_MEASURES = 400
"""A search under measures gets at least this many evaluations, enough to try a few other links."""

FEWEST_IF_SLOW = 220
"""The same for an objective that `is_slow`, which is enough for about three batches of growth."""

GROWTH_REACH = 0.02
"""After thinning, a task grows only from a design whose merit is within this share of its best,
both counted from the centralized value. Thinning has searched the links in between."""


def search_links(
    archive: Archive,
    pricings: Sequence[LinkPrices],
    executor: Executor | None,
    announce: Callable[[LinkPrices], None],
    restarts: bool = True,
    share: float = 1.0,
    start: Point | None = None,
) -> None:
    """Fill the ``archive`` with good designs at each pricing, and ``announce`` each in its turn.

    The search gets that ``share`` of its usual evaluations. Without ``restarts``, it ends once it
    has improved on its first design. That design descends from ``start``, if a feasible point on
    all the candidates is given, and else from the centralized gain.
    """
    effort = archive.effort
    archive.dense = _dense_node(archive, start)
    if archive.dense is None:
        return

    allowance = share * allowance_of(archive)
    allowance_per_task = allowance * len(pricings) ** SWEEP_EXPONENT
    accounts = [_Account(pricing, allowance_per_task) for pricing in cheapest_first(pricings)]
    for account in accounts:
        announce(account.pricing)
        before = effort.evaluations
        TaskSearch(archive, account.pricing, allowance, patience=allowance).begin()
        # However long the thinning took, half of the task's evaluations remain for its turns.
        charged = min(effort.evaluations - before, int(account.allowance / 2))
        account.charge(archive, charged, idle=0)
        archive.trim(pricings)

    while not effort.stopped:
        open_accounts = [account for account in accounts if account.is_open(archive)]
        if not open_accounts:
            break
        _run_round(archive, open_accounts, executor, announce)
        archive.trim(pricings)
        if not restarts:
            break


def grow_links(
    archive: Archive,
    sparse: Candidate,
    pricings: Sequence[LinkPrices],
    announce: Callable[[Archive, LinkPrices], None],
) -> None:
    """Add links to the ``sparse`` node while they pay, for each task from the dearest links down.

    Each task goes on from the design of the one before. If that makes its best design, it also
    tries the moves from there. As in thinning, only those moves get less effort in a sweep.
    """
    allowance = allowance_of(archive)
    allowance_per_task = allowance * len(pricings) ** SWEEP_EXPONENT
    node = sparse
    for pricing in reversed(cheapest_first(pricings)):
        ranked = archive.ranked(pricing)
        if ranked and archive.dense is not None and ranked[0].point.meets_constraints:
            best = ranked[0].merit(pricing)
            if node.merit(pricing) > best + GROWTH_REACH * abs(best - archive.root.value):
                continue
        announce(archive, pricing)
        search = TaskSearch(archive, pricing, allowance_per_task, patience=allowance_per_task / 4)
        node = search.grow(node, allowances=allowance / allowance_per_task)
        archive.trim(pricings)


def cheapest_first(pricings: Sequence[LinkPrices]) -> list[LinkPrices]:
    return sorted(pricings, key=lambda pricing: pricing.prices.sum())


def _dense_node(archive: Archive, start: Point | None) -> Candidate | None:
    """A node with every candidate link, from the ``start`` or from the centralized gain.

    That gain gets ever more noise on it, until a node is found.
    """
    root = archive.root
    every_link = np.ones(archive.choices.count, dtype=bool)
    if start is not None:
        return archive.descend(every_link, start, negligible=ROUGH_PROGRESS * start.value)
    attempts = 2 if archive.is_large else 6
    rounds = 15 if archive.is_large else 60
    for attempt in range(attempts):
        noise = 1 + 0.3 * attempt * archive.rng.standard_normal(root.K.shape)
        node = archive.visit(every_link, replace(root, K=root.K * noise), rounds=rounds)
        is_poor = node is None or node.point.value > 1.05 * root.value
        if is_poor and not archive.layout.fully_available:
            # Stored samples give many local minima, and the one below K = 0 is often the best.
            node = archive.descend_from_zero(every_link)
        if node is not None:
            return node
        if archive.effort.stopped:
            break
    return archive.descend_from_zero(every_link)


def allowance_of(archive: Archive) -> float:
    """The evaluations for a run with one task: fewer if ξ is long, or if the choices are few."""
    by_size = EVALUATIONS * min(1, (MEDIUM_STATES / archive.layout.size) ** 1.25)
    by_choices = 300 + 250 * archive.choices.count
    allowance: float = min(by_size, by_choices)
    if archive.is_large and archive.root.logs.size:
        allowance /= 2  # A Riccati equation takes several Lyapunov equations.
    if not archive.objective.has_measures:
        return allowance
    operating_points = len(archive.objective.operating_points)
    fewest = FEWEST_IF_SLOW if archive.objective.is_slow else FEWEST_WITH_MEASURES
    return operating_points * max(allowance * SHARE_WITH_MEASURES, fewest)


@dataclass
class _Account:
    """One task's count of evaluations."""

    pricing: LinkPrices
    allowance: float
    spent: int = 0
    idle: int = 0
    """The evaluations since the task's last progress."""
    merit: float = np.inf
    """The merit at that progress."""
    next_turn: int = 0

    def patience(self, archive: Archive) -> float:
        """How many evaluations without progress end the task's search.

        The number is smaller if each evaluation takes long, or if little is left to improve.
        """
        layout = archive.layout
        gap = FULL_PATIENCE_GAP
        if not layout.plant_states:
            gap = min(archive.gap_to_centralized(self.pricing), FULL_PATIENCE_GAP)
        if not gap > NEGLIGIBLE_GAP:
            return 0.0
        full_patience = max(self.allowance * (MEDIUM_STATES / layout.size) ** 1.5 / 2, 4)
        return min(full_patience * gap / FULL_PATIENCE_GAP, self.allowance / 2)

    def is_open(self, archive: Archive) -> bool:
        """Whether the task takes part in the next round."""
        most_turns = 4 * len(self.pricing.prices) + 9
        if self.spent >= self.allowance or self.next_turn >= most_turns:
            return False
        return self.idle + 1 < self.patience(archive)

    def charge(self, archive: Archive, evaluations: int, idle: int) -> None:
        """Count these ``evaluations``. If they made progress, the last ``idle`` came after it."""
        merits = (node.merit(self.pricing) for node in archive.ranked(self.pricing))
        merit = min(merits, default=np.inf)
        self.spent += evaluations
        if merit < self.merit * (1 - LEAST_PROGRESS):
            self.merit = merit
            self.idle = idle
        else:
            self.idle += evaluations


def _run_round(
    archive: Archive,
    accounts: list[_Account],
    executor: Executor | None,
    announce: Callable[[LinkPrices], None],
) -> None:
    """Run each task's next turns on forks of the archive, and merge those in order."""
    jobs = []
    payers = []
    for account in accounts:
        patience = account.patience(archive)
        evaluations_left = account.allowance - account.spent
        affordable_jobs = int(min(evaluations_left, patience) / FEWEST_EVALUATIONS_PER_JOB)
        count = max(min(JOBS_PER_ROUND // len(accounts), affordable_jobs), 1)
        if account.next_turn == 0:  # The restarts should start from what turn 0 finds.
            count = 1
        for turn in range(account.next_turn, account.next_turn + count):
            job = _Turn(
                archive=archive.fork(account.pricing, seed=turn),
                pricing=account.pricing,
                turn=turn,
                allowance=evaluations_left / count,
                patience=patience / 2,
            )
            jobs.append(job)
            payers.append(account)
        account.next_turn += count

    answers = run_all(_Turn.run, jobs, executor, archive.effort.deadline)
    for account, answer in zip(payers, answers, strict=True):
        if answer is not None:
            findings, idle = answer
            announce(account.pricing)
            archive.merge(findings)
            account.charge(archive, max(findings.evaluations, 1), idle)


@dataclass(frozen=True, eq=False)
class _Turn:
    """One job: a restart and the moves after it, on an ``archive`` of its own."""

    archive: Archive
    pricing: LinkPrices
    turn: int
    allowance: float
    patience: float

    def run(self, deadline: Deadline) -> tuple[Findings, int] | None:
        """Return the findings, and the evaluations since the last progress.

        Ctrl-C ends the whole round.
        """
        shared_effort = self.archive.effort
        if shared_effort.interrupted:
            return None
        archive = self.archive.working_copy(deadline)
        pricing = self.pricing.working_copy(deadline)
        search = TaskSearch(archive, pricing, self.allowance, self.patience)
        with np.errstate(all="ignore"), archive.effort.until_ctrl_c():
            search.take_turn(self.turn)
        if archive.effort.interrupted:  # On a thread, the job has a deadline of its own.
            shared_effort.deadline.interrupt()
        return archive.findings(self.archive, pricing), search.idle


class TaskSearch:
    """One task's search over links.

    It ends after ``allowance`` evaluations in all, or after ``patience`` of them with no progress.
    """

    def __init__(
        self, archive: Archive, pricing: LinkPrices, allowance: float, patience: float
    ) -> None:
        self.archive = archive
        self.pricing = pricing
        self.allowance = allowance
        self.patience = patience
        self._effort = archive.effort
        self._evaluations_at_start = self._effort.evaluations
        self._evaluations_at_progress = self._effort.evaluations
        self._savings_if_restored = np.zeros(len(pricing.prices))
        """For each link that a move has dropped, what adding it back was estimated to save."""

    @property
    def idle(self) -> int:
        """The number of evaluations since the search last made progress."""
        return self._effort.evaluations - self._evaluations_at_progress

    def begin(self) -> None:
        """Thin out the best design so far, or else find any that the rules allow."""
        archive = self.archive
        pricing = self.pricing
        assert archive.dense is not None
        if archive.is_large and archive.gap_to_centralized(pricing) < NEGLIGIBLE_GAP:
            return
        ranked = archive.ranked(pricing)
        best = ranked[0] if ranked else archive.dense
        start = shortlist(archive, pricing, best)
        if start is not best:
            archive.dense = start
        overshoot = 0.0 if archive.is_large else THINNING_OVERSHOOT
        thin(archive, pricing, start, lambda: self._has_spent(allowances=2), overshoot)
        if not archive.ranked(pricing):
            self._choose_anew()

    def grow(self, start: Candidate, allowances: float) -> Candidate:
        """Add links to ``start`` and return the best node met. Improve it if it beats the rest.

        Adding links may take so many ``allowances``.
        """
        node = grow(self.archive, self.pricing, start, lambda: self._has_spent(allowances))
        ranked = self.archive.ranked(self.pricing)
        if ranked and ranked[0] is node and not self._has_spent():
            self.take_turn(0)
        return node

    def take_turn(self, turn: int) -> None:
        """Restart in the way whose ``turn`` it is, and improve on that."""
        ranked = self.archive.ranked(self.pricing)
        start = self._restart(ranked[0], turn) if ranked else self._choose_anew()
        if start is not None:
            self._evaluations_at_progress = self._effort.evaluations
            self._improve(start)

    def _has_spent(self, allowances: float = 1.0) -> bool:
        spent = self._effort.evaluations - self._evaluations_at_start
        return self._effort.stopped or spent >= allowances * self.allowance

    def _restart(self, best: Candidate, turn: int) -> Candidate | None:
        """Where to improve from next: the best node, and then each kind of restart in turn."""
        if turn == 0:
            return best
        if turn % 2 == 0 or not len(best.chosen):
            return self._perturb_gain(best, turn)
        if turn % 6 == 1:
            return self._regrow(best)
        if turn % 6 == 3:
            return self._flip_at_random(best)
        return self._choose_anew()

    def _perturb_gain(self, best: Candidate, turn: int) -> Candidate | None:
        """A better gain on the best links, if a few perturbations find one.

        Every fourth turn takes the links of one of the three runners-up instead.
        """
        archive = self.archive
        node = best
        if turn % 4 == 0:
            ranked = archive.ranked(self.pricing)
            node = ranked[min(turn // 4, len(ranked) - 1, 3)]
        value_before = node.point.value
        # The fewer links, the more local minima.
        is_sparse = np.count_nonzero(node.chosen) < archive.layout.agents / 2
        for _ in range(12 if is_sparse else 3):
            if not self._has_spent() and self.idle < self.patience:
                node = archive.perturb(node)
        return node if node.point.value < value_before * (1 - 1e-3) else None

    def _regrow(self, node: Candidate) -> Candidate | None:
        """Give many agents the link that they miss most, with some randomness, and thin out."""
        archive = self.archive
        saving_per_price = -archive.changes(node) / (self.pricing.prices + 1e-6 * node.point.value)
        jitter = np.exp(0.4 * archive.rng.standard_normal(len(node.chosen)))
        order = np.argsort(-saving_per_price * jitter)
        missed_most = self.pricing.first_per_receiver(order[~node.chosen[order]])

        chosen = node.chosen.copy()
        chosen[missed_most[: math.ceil(0.7 * len(missed_most))]] = True
        grown = archive.visit(chosen, node.point)
        if grown is None:
            return None
        return thin(archive, self.pricing, grown, self._has_spent)

    def _flip_at_random(self, best: Candidate) -> Candidate | None:
        """Add up to three links, with a bias to the useful ones, and drop from one to three."""
        archive = self.archive
        rng = archive.rng
        chosen = best.chosen.copy()
        savings = np.abs(archive.changes(best)) * ~best.chosen
        to_add = np.argsort(-savings * rng.exponential(size=len(chosen)))
        chosen[to_add[: rng.integers(4)]] = True
        to_drop = rng.permutation(np.flatnonzero(best.chosen))
        chosen[to_drop[: rng.integers(1, 4)]] = False

        if not self.pricing.allows(chosen):
            # Take the nearest allowed links. Undoing one of the flips counts as four changes.
            distances = np.where(chosen, -1, 1) * (1 + 3 * (chosen != best.chosen))
            nearest = self.pricing.cheapest(distances, among=chosen | best.chosen)
            chosen = best.chosen if nearest is None else nearest
        return archive.visit(chosen, best.point, rounds=3 if archive.is_large else 10)

    def _choose_anew(self) -> Candidate | None:
        """Visit the allowed links that randomly perturbed estimates at the dense node rate best."""
        archive = self.archive
        pricing = self.pricing
        dense = archive.dense
        assert dense is not None
        worth = np.abs(archive.changes(dense))
        draws = archive.rng.standard_normal(len(worth))
        jitter = np.exp(draws * archive.rng.choice([0.5, 1.5]))
        chosen = pricing.cheapest(pricing.prices - worth * jitter, among=dense.chosen)
        if chosen is None:
            return None
        rounds = 3 if archive.is_large and archive.ranked(pricing) else 15
        return archive.visit(chosen, dense.point, rounds=rounds)

    def _improve(self, start: Candidate) -> None:
        """Try the most promising move from any node met on the way, until patience runs out.

        A node that is worse than the best offers its moves too. A drop followed by an addition,
        or the reverse, is how links are swapped.
        """
        archive = self.archive
        queue = _MoveQueue(self.pricing, self._changes)
        queue.offer(start)
        best_merit = start.merit(self.pricing)
        merit_at_progress = best_merit
        failures = 0.0
        while queue and failures < MOST_FAILED_MOVES:
            if self.idle >= self.patience or self._has_spent():
                break
            source, flips = queue.pop()
            chosen = source.chosen.copy()
            chosen[flips] ^= True
            if not self.pricing.allows(chosen):
                # An auxiliary rule forbids the move. Its cut shows which further flips mend it.
                queue.offer_mended(source, flips)
                failures += SKIPPED_MOVE
                continue
            if self._is_worth_a_descent(source, flips, chosen):
                target = best_merit - self.pricing.link_cost(chosen)
                rounds = 0 if archive.is_large else 4
                node = archive.visit(chosen, source.point, target, rounds)
                failures += 1
            else:
                node = archive.node_on(chosen)
                failures += SKIPPED_MOVE
            if node is None:
                continue

            merit = node.merit(self.pricing)
            if merit < best_merit * (1 - 1e-5):
                best_merit = merit
                failures = 0
            if merit < merit_at_progress * (1 - LEAST_PROGRESS):
                merit_at_progress = merit
                self._evaluations_at_progress = self._effort.evaluations
            dropped = source.chosen & ~chosen
            self._savings_if_restored[dropped] = -archive.changes(node)[dropped]
            queue.offer(node)

    def _is_worth_a_descent(self, source: Candidate, flips: np.ndarray, chosen: np.ndarray) -> bool:
        """Whether the links ``chosen``, which those flips lead to, may have a better gain."""
        archive = self.archive
        if archive.tries[chosen.tobytes()] >= MOST_TRIES_PER_LINK_SET:
            return False
        known = archive.node_on(chosen)
        if known is None:
            return True
        hoped_value = source.point.value + archive.changes(source)[flips].sum()
        return hoped_value < known.point.value * REVISIT_SHARE

    def _changes(self, node: Candidate) -> np.ndarray:
        """The estimated change in value from flipping each choice of ``node``.

        If a link was dropped before, dropping it is taken to cost at least what adding it back was
        then estimated to save.
        """
        changes = self.archive.changes(node)
        return np.where(node.chosen, np.maximum(changes, self._savings_if_restored), changes)


class _MoveQueue:
    """The moves of all the nodes that have been offered, by the merit that they hope to reach."""

    def __init__(self, pricing: LinkPrices, changes: Callable[[Candidate], np.ndarray]) -> None:
        self._pricing = pricing
        self._changes = changes
        self._heap: list[tuple[float, int, Candidate, np.ndarray]] = []
        self._arrivals = itertools.count()  # Of two equal moves, the earlier goes first.
        self._offered: set[Candidate] = set()

    def __len__(self) -> int:
        return len(self._heap)

    def offer(self, node: Candidate) -> None:
        """Add the moves of ``node``, unless it has been offered before."""
        if node in self._offered:
            return
        self._offered.add(node)
        self._push(node, moves(self._pricing, node, self._changes(node)))

    def offer_mended(self, node: Candidate, flips: np.ndarray) -> None:
        """Add the moves that make the first of these ``flips`` under the rules as they now are."""
        mended = moves_with(self._pricing, node, self._changes(node), flips[0])
        self._push(node, [move for move in mended if not np.array_equal(move.flips, flips)])

    def _push(self, node: Candidate, offered: Iterable[Move]) -> None:
        merit = node.merit(self._pricing)
        for hoped_change, flips in offered:
            heapq.heappush(self._heap, (merit + hoped_change, next(self._arrivals), node, flips))

    def pop(self) -> tuple[Candidate, np.ndarray]:
        """The most promising move: the node that it starts from, and the choices that it flips."""
        _, _, node, flips = heapq.heappop(self._heap)
        return node, flips
