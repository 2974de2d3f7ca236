"""The search over links for every task of a run, and the effort that it gets.

Effort is counted in evaluations, not seconds, and a round's jobs do not depend on who runs them.
So a run repeats exactly, with or without an executor.

The tasks are taken from the cheapest links to the dearest, and each thins out the best design so
far. Rounds of restarts follow. A task leaves the rounds when it has used its evaluations or its
turns, or has gone too long without progress.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from topodsl.numerics.deadline import Deadline
from topodsl.numerics.workers import run_all
from topodsl.synthesis.descent.archive import Archive, Findings
from topodsl.synthesis.descent.effort import MEDIUM_STATES
from topodsl.synthesis.descent.explore import PAYS, Exploration
from topodsl.synthesis.descent.link_prices import LinkPrices

EVALUATIONS = 4500
"""The most evaluations of the objective for one task, where ξ has up to `MEDIUM_STATES` entries."""

STAKE = 0.15
"""A search is less patient once its best is within this share of the centralized value."""

MEASURED_SHARE = 0.1
"""The share of `EVALUATIONS` that a search under measures gets, since each takes ten times as long.
"""

FEWEST_MEASURED = 400
"""A search under measures gets at least this many evaluations, enough to try a few other links."""

LAST_TRIES = 12
"""The restarts for a search that has met the measures nowhere, up to `MEDIUM_STATES` entries.
"""

ROUND = 4
"""The restarts that run side by side, if there are fewer tasks than that."""


@dataclass
class Account:
    """One task's count of evaluations.

    The task may use ``allowance`` of them. It has used ``spent``, of which ``idle`` came after its
    last progress. ``turn`` numbers its next restart, and ``merit`` is the merit at its last
    progress.
    """

    pricing: LinkPrices
    allowance: float
    spent: int = 0
    idle: int = 0
    turn: int = 0
    merit: float = np.inf

    def patience(self, archive: Archive) -> float:
        """How many evaluations without progress end the task's search.

        The number is smaller if each evaluation takes long, or if little is left to improve.
        """
        layout = archive.layout
        stake = STAKE if layout.plant_states else min(archive.stake(self.pricing), STAKE)
        full = max(self.allowance * (MEDIUM_STATES / layout.size) ** 1.5 / 2, 4)
        return min(full * stake / STAKE, self.allowance / 2) if stake > PAYS / 100 else 0.0

    def is_open(self, archive: Archive) -> bool:
        turns = 4 * len(self.pricing.prices) + 9
        paying = self.idle + 1 < self.patience(archive)
        return paying and self.spent < self.allowance and self.turn < turns

    def charge(self, archive: Archive, evaluations: int, idle: int) -> None:
        """Count these ``evaluations``. If they made progress, the last ``idle`` came after it."""
        merit = min(
            (node.merit(self.pricing) for node in archive.ranked(self.pricing)), default=np.inf
        )
        self.spent += evaluations
        if merit < self.merit * (1 - PAYS):
            self.merit, self.idle = merit, idle
        else:
            self.idle += evaluations


def search_links(
    archive: Archive,
    pricings: Sequence[LinkPrices],
    executor: Executor | None,
    announce: Callable[[LinkPrices], None],
    restarts: bool = True,
    share: float = 1.0,
) -> None:
    """Fill the ``archive`` with good designs at each pricing, and ``announce`` each in its turn.

    The search gets that ``share`` of its usual evaluations. Without ``restarts``, it ends once it
    has improved on its first design.
    """
    root, effort = archive.root, archive.objective.effort
    every = np.ones(archive.choices.count, dtype=bool)
    attempts, rounds = (2, 15) if archive.large else (6, 60)
    for attempt in range(attempts):
        noise = 1 + 0.3 * attempt * archive.rng.standard_normal(root.K.shape)
        archive.top = archive.visit(every, replace(root, K=root.K * noise), rounds=rounds)
        if not archive.layout.fully_available and (
            not archive.top or archive.top.point.value > 1.05 * root.value
        ):
            # Stored samples give many local minima, and the one below K = 0 is often the best.
            archive.top = archive.from_rest(every)
        if archive.top or effort.stopped:
            break
    archive.top = archive.top or archive.from_rest(every)
    if archive.top is None:
        return

    # Each task thins out the design of the next cheaper one.
    most = share * _allowance(archive)
    ordered = sorted(pricings, key=lambda pricing: pricing.prices.sum())
    accounts = [Account(pricing, most * len(pricings) ** -0.7) for pricing in ordered]
    for account in accounts:
        announce(account.pricing)
        before = effort.evaluations
        Exploration(archive, account.pricing, most, most).begin()
        account.charge(archive, min(effort.evaluations - before, int(account.allowance / 2)), 0)
        archive.trim(pricings)

    while not effort.stopped and (waiting := [item for item in accounts if item.is_open(archive)]):
        _round(archive, waiting, executor, announce)
        archive.trim(pricings)
        if not restarts:
            break


def search_with_measures(archive: Archive, first: Archive, pricings: Sequence[LinkPrices]) -> None:
    """Fill the ``archive`` of an objective with measures, from the ``first`` search without them.

    A measure takes many times as long as the cost. So each task starts from the best links of that
    search, and looks at other links only if the measures cost it something. Meeting them from
    afar is dear, so a task first thins out the designs of the cheaper ones, which meet them.
    """
    effort, loops = archive.objective.effort, len(archive.objective.operating_points)
    allowance = loops * max(_allowance(archive) * MEASURED_SHARE, FEWEST_MEASURED)
    binding = False

    def least_merit(pricing: LinkPrices) -> float:
        kept = (node for node in archive.ranked(pricing) if node.point.meets_constraints)
        return next((node.merit(pricing) for node in kept), np.inf)

    for pricing in sorted(pricings, key=lambda pricing: pricing.prices.sum()):
        if not (ranked := first.ranked(pricing)) or (effort.stopped and archive.nodes):
            continue
        best, searching = ranked[0], archive.choices.count > 0
        if binding and searching:
            Exploration(archive, pricing, allowance / 2, allowance).begin()
        if best.chosen.tobytes() not in archive.nodes and best.merit(pricing) < least_merit(
            pricing
        ):
            node = archive.tighten(best.chosen, best.point)
            archive.top = archive.top or node
        if least_merit(pricing) < best.merit(pricing) + 10 * PAYS * best.point.value:
            continue
        binding = archive.top is not None
        if binding and searching and not effort.stopped:
            Exploration(archive, pricing, allowance * len(pricings) ** -0.7, allowance / 2).take(0)
        if searching and first.top and least_merit(pricing) == np.inf and not effort.stopped:
            archive.top = archive.tighten(first.top.chosen, first.top.point) or archive.top
            if archive.top:
                Exploration(archive, pricing, allowance, allowance).begin()

    # A user would rather wait than get no gain, so a near miss has some more tries.
    for pricing in pricings:
        if least_merit(pricing) == np.inf and (ranked := archive.ranked(pricing)):
            nearest = min(ranked, key=lambda node: node.point.penalty)
            share = min(1, MEDIUM_STATES / archive.layout.size) / len(pricings)
            archive.restart(nearest, math.ceil(LAST_TRIES * share))


def _allowance(archive: Archive) -> float:
    most = EVALUATIONS * min(1, (MEDIUM_STATES / archive.layout.size) ** 1.25)
    most = min(most, 300 + 250 * archive.choices.count)
    # A Riccati equation takes several Lyapunov equations.
    return most / 2 if archive.large and archive.root.logs.size else most


def _round(
    archive: Archive,
    accounts: list[Account],
    executor: Executor | None,
    announce: Callable[[LinkPrices], None],
) -> None:
    """Run each task's next restarts on forks of the archive, and merge those in order."""
    jobs: list[tuple[Account, Restart]] = []
    for account in accounts:
        patience, left = account.patience(archive), account.allowance - account.spent
        count = max(min(ROUND // len(accounts), int(min(left, patience) / 40)), 1)
        count = count if account.turn else 1
        for turn in range(account.turn, account.turn + count):
            fork = archive.fork(account.pricing, turn)
            jobs.append((account, Restart(fork, account.pricing, turn, left / count, patience / 2)))
        account.turn += count
    answers = run_all(
        Restart.run, [job for _, job in jobs], executor, archive.objective.effort.deadline
    )
    for (account, _), answer in zip(jobs, answers, strict=True):
        if answer is not None:
            findings, idle = answer
            announce(account.pricing)
            archive.merge(findings)
            account.charge(archive, max(findings.evaluations, 1), idle)


@dataclass(frozen=True, eq=False)
class Restart:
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
        shared = self.archive.objective.effort
        if shared.interrupted:
            return None
        archive = self.archive.until(deadline)
        exploration = Exploration(archive, self.pricing, self.allowance, self.patience)
        try:
            with np.errstate(all="ignore"):
                exploration.take(self.turn)
        except KeyboardInterrupt:
            archive.objective.effort.interrupted = True
        shared.interrupted |= archive.objective.effort.interrupted
        return archive.findings(self.archive, self.pricing), exploration.idle
