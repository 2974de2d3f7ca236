"""Choose links and a gain together, with no MISDP.

A run finds the centralized gain, which also gives the lower bound, and searches over the links
without the measures. If there are measures, a second and shorter search meets them. The best nodes
are then polished and certified.
"""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from topodsl.analysis.fixed_modes import proved_classic_modes
from topodsl.errors import DeclarationError
from topodsl.lmi.task import Task
from topodsl.synthesis.descent.archive import Archive, Candidate
from topodsl.synthesis.descent.centralized import BARRIER, centralized, first_logs, least_cost
from topodsl.synthesis.descent.certify import certify
from topodsl.synthesis.descent.goals import Goals, names
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.link_search import search_links, search_with_measures
from topodsl.synthesis.descent.objective import objective_of
from topodsl.synthesis.descent.penalties import shortfalls
from topodsl.synthesis.descent.refinement import best_from, refined
from topodsl.synthesis.descent.relaxed import relaxed_bound, relaxed_design
from topodsl.synthesis.descent.tighten import closest
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import INTERRUPTED_WITHOUT_GAIN, Result, Solution
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

CANDIDATES = 6
"""How many designs of one task are offered for a certificate."""

SDP_SIZE = 80
"""The longest ξ for which a constraint may need an SDP."""

SMALL = 32
"""The longest ξ for which an SDP is worth its time as a bound, or as a further start."""


def descend(tasks: Sequence[Task], settings: Settings, progress: Progress) -> list[Result]:
    """The best certified design found for each task. The tasks differ only in their link costs."""
    run = _Run(tasks, settings, progress)
    with np.errstate(all="ignore"):
        try:
            run.explore()
        except KeyboardInterrupt:
            run.objective.effort.interrupted = True
        try:
            run.certify()
        except KeyboardInterrupt:
            run.objective.effort.interrupted = True
            with contextlib.suppress(KeyboardInterrupt):
                run.certify()
    interrupted = run.objective.effort.interrupted
    return [replace(run.found(pricing), interrupted=interrupted) for pricing in run.pricings]


class _Run:
    def __init__(self, tasks: Sequence[Task], settings: Settings, progress: Progress) -> None:
        self.task, self.settings, self.progress = tasks[0], settings, progress
        self.whole = objective_of(self.task, settings.deadline)
        self.goals = goals = _checked(self.whole.goals)
        self.objective = self.whole.affordable()
        limits = self.objective.limits
        self.pricings = [
            replace(LinkPrices.of(goals, task.choices), limits=limits) for task in tasks
        ]
        self.archive: Archive | None = None
        self.unbounded = [r for r in self.task.readings if r.priced and r.form is None]
        self.bound, self.solves = -math.inf if self.unbounded else goals.least_fixed_cost, 0
        self.tried: set[Candidate] = set()
        self.solutions: list[tuple[np.ndarray, Solution]] = []
        self.modes = [
            f"In scenario {k}: {cause.sentence}" if k else cause.sentence
            for k, loop in enumerate(self.task.operating_points)
            for cause in proved_classic_modes(
                loop.uncertainty, self.task.choices.candidates, settings.deadline
            )
        ]
        self.impossible = [
            pricing
            for pricing in self.pricings
            if pricing.cheapest(np.zeros(len(pricing.prices))) is False
        ]
        self._current, self._incumbent, self._visits = self.pricings[0], math.inf, 0

    def explore(self) -> None:
        task, effort = self.task, self.objective.effort
        possible = [pricing for pricing in self.pricings if pricing not in self.impossible]
        if self.modes or not possible or effort.stopped:
            return
        plain, root = centralized(self.objective.without_measures(), task.start, self._way_in)
        self.bound = least_cost(plain, root, self._other_terms())
        if root is None or self._too_costly():
            return
        logger.info("Every link gives a control cost of %.6g.", root.costs.sum())
        self.archive = Archive(plain, root, task.choices, self.goals.basis, self._report)
        if not self.objective.has_measures:
            self.objective = plain
        # Measures will move the gain again, so a rough search for its links is enough.
        executor, restarts = self.settings.executor, self.settings.restarts
        share = 0.3 if self.objective.has_measures else 1.0
        search_links(self.archive, possible, executor, self._turn_to, restarts, share)
        if self.objective.has_measures and self.archive.nodes:
            logger.info("Meeting %s on the best links.", names(self.goals.held_by_measure))
            first, self.archive = self.archive, None
            typical = next(iter(first.ranked(possible[0]) or first.nodes.values())).point
            self.objective = self.objective.with_barrier(BARRIER, typical)
            self.archive = Archive(
                self.objective, root, task.choices, self.goals.basis, self._report
            )
            search_with_measures(self.archive, first, possible)

    def _other_terms(self) -> float:
        """What the terms of the objective that are not H2 cost at least, if an SDP can say."""
        unbounded = self.unbounded
        levels = [
            r
            for r in self.task.readings
            if r.priced
            and r.form
            and r.slopes.keys() == r.form.level_prices.keys()
            and not r.offset
        ]
        if not (unbounded or levels) or self.task.layout.size > SMALL or self.task.scenarios:
            return -math.inf if unbounded else 0.0
        self.solves += 1
        bound = relaxed_bound(self.task, unbounded + levels, self.settings)
        return bound if unbounded else max(bound, 0.0)

    def _too_costly(self) -> bool:
        return self.bound - self.goals.least_fixed_cost > self.whole.limits.sum()

    def _way_in(self) -> np.ndarray | None:
        found = self._relaxed(self.task.choices.candidates)
        return found.K if found else None

    def _relaxed(self, delta: np.ndarray) -> Solution | None:
        """The SDP's own gain, for when descent cannot find its way into the constraints."""
        layout = self.task.layout
        small = layout.size <= (SDP_SIZE if self.goals.general else SMALL)
        if (
            not (self.goals.restrictions and small)
            or layout.plant_states
            or self.task.scenarios
            or not all(reading.in_misdp for reading in self.task.readings)
            or self.objective.effort.stopped
        ):
            return None
        self.solves += 1
        if found := relaxed_design(self.task, delta, self.settings):
            self._offer(found)
        return found

    def _turn_to(self, pricing: LinkPrices) -> None:
        assert self.archive is not None
        self._current, self._incumbent = pricing, math.inf
        for node in self.archive.ranked(pricing)[:1]:
            self._report(node)

    def certify(self) -> None:
        """Certify candidates for as long as they might beat what is certified already."""
        for pricing in self.pricings:
            for node in self._candidates(pricing):
                best = self._best(pricing)[0]
                if self._total(pricing, node) > best + 1e-3 * abs(best) and not node.point.inner:
                    continue
                if node not in self.tried:
                    self._certify(node)
                    self.tried.add(node)
                if any(chosen is node.chosen for chosen, _ in self.solutions):
                    break

    def found(self, pricing: LinkPrices) -> Result:
        solves = self.solves + self.whole.sdp_solves
        if reason := self._proof_of_infeasibility(pricing):
            return Result.infeasible(reason, solves)
        total, solution = self._best(pricing)
        if solution is None:
            return Result(lower_bound=self.bound, reason=self._excuse(pricing), sdp_solves=solves)
        return Result(
            solution=solution,
            objective=total,
            lower_bound=min(self.bound, total),
            sdp_solves=solves,
        )

    def _proof_of_infeasibility(self, pricing: LinkPrices) -> str:
        if pricing in self.impossible:
            return "No choice of links meets the budget and the rules on the links."
        if self.modes:
            where = "even with every candidate link" if len(pricing.prices) else "on these links"
            causes = " ".join(self.modes[:3])
            return f"There is a fixed mode {where}. {causes}"
        if self._too_costly():
            return (
                f"Even with every link the control cost is at least {self.bound:.6g}, and "
                f"{self._priced()} allows γ² = {self.goals.limits.sum():.6g}: raise `gamma`."
            )
        return ""

    def _priced(self) -> str:
        return names(reading for reading in self.task.readings if reading.priced)

    def _total(self, pricing: LinkPrices, node: Candidate) -> float:
        return float(node.point.costs.sum()) + self._on_links(pricing, node.chosen)

    def _on_links(self, pricing: LinkPrices, chosen: np.ndarray) -> float:
        delta = self.task.choices.delta(chosen)
        return _link_cost(pricing, delta) + self.goals.fixed_cost(delta)

    def _offer(self, solution: Solution, chosen: np.ndarray | None = None) -> None:
        if chosen is None:
            chosen = self.task.choices.per_option(solution.delta * 1.0) > 0
        self.solutions.append((chosen, solution))

    def _best(self, pricing: LinkPrices) -> tuple[float, Solution | None]:
        offers = [
            (solution.certificate.cost + _link_cost(pricing, solution.delta), solution)
            for chosen, solution in self.solutions
            if pricing.allows(chosen)
        ]
        return min(offers, key=lambda offer: offer[0], default=(math.inf, None))

    def _candidates(self, pricing: LinkPrices) -> Iterator[Candidate]:
        """The best nodes, then ever worse ones. Those that miss a cap come last."""
        ranked = self.archive.ranked(pricing) if self.archive else []
        ranked = [node for node in ranked if np.all(node.point.costs <= pricing.limits)]
        if ranked and not ranked[0].point.meets_constraints:
            yield ranked[0]
        if ranked := [node for node in ranked if node.point.meets_constraints]:
            places = np.geomspace(1, len(ranked), CANDIDATES).round().astype(int) - 1
            yield from (ranked[k] for k in np.unique(places))
            yield min(ranked, key=lambda node: node.point.value)

    def _certify(self, node: Candidate) -> None:
        assert self.archive is not None
        delta, point = self.task.choices.delta(node.chosen), node.point
        if self.objective.goals is self.goals:
            objective = self.objective.with_links(delta)
            if not objective.effort.stopped:
                point = self.archive.polished(node)
            solution = certify(objective, point, delta)
            if solution is None and point is not node.point:
                solution = certify(objective, node.point, delta)
        else:
            K = self.objective.plant.unscaled(point.K)
            solution = best_from(self.whole, K, delta, first_logs(self.whole), restarts=False)
        if solution is None and (start := self._relaxed(delta)):
            solution = refined(self.whole, start)
        if solution is not None:
            self._offer(solution, node.chosen)

    def _excuse(self, pricing: LinkPrices) -> str:
        """The reason that is reported when no gain was certified and nothing was proved."""
        archive, restrictions = self.archive, self.goals.restrictions
        unproved = 'That proves nothing: method="codesign" can settle it.'
        if self.task.scenarios or self.task.layout.plant_states:
            unproved = "That proves nothing, but more links or a longer memory may help."
        wanted = "stabilises the plant"
        if self.task.uncertainty.multipliers:
            wanted = "stabilises every plant of the set"
        if self.task.scenarios:
            wanted += " in every scenario"
        if restrictions:
            wanted += f" and meets {names(restrictions)}"
        ranked = archive.ranked(pricing) if archive else []
        if self.objective.effort.interrupted:
            return INTERRUPTED_WITHOUT_GAIN
        if self.objective.effort.stopped:
            missed = self._missed(ranked)
            reached = f" The best one so far reached {missed}." if missed else ""
            return f"The time limit passed before any gain was certified.{reached}"
        if archive is None:
            return f"Descent found no gain that {wanted}, even with every link. {unproved}"
        if ranked and not any(self._candidates(pricing)):
            least = min(node.point.costs.sum() for node in ranked)
            return (
                f"Descent reached a control cost of {least:.6g}, but no gain that keeps "
                f"{self._priced()} within `gamma`. {unproved}"
            )
        if missed := self._missed(ranked):
            return (
                f"Descent found no gain that {wanted}. The best one reached {missed}. That proves "
                "nothing, but more links, a longer memory or a milder demand may help."
            )
        if self.objective.goals is not self.goals or not any(
            node.point.meets_constraints for node in ranked
        ):
            return f"Descent found no gain on any allowed links that {wanted}. {unproved}"
        return "The gains found are too ill conditioned for their certificates to pass the check."

    def _missed(self, ranked: list[Candidate]) -> str:
        """What the gain that came closest reaches of the measures that it misses, in words."""
        node = min(ranked, key=lambda item: item.point.penalty, default=None)
        if node is None or not self.objective.has_measures:
            return ""
        assert self.archive is not None
        objective, missed = self.objective.with_links(self.task.choices.delta(node.chosen)), []
        point = closest(objective, self.archive.space(node.chosen), node.point)
        parts = objective.split(point)
        for k, (member, part) in enumerate(parts):
            where = f"in scenario {k} " if k else ""
            missed += [
                where + text for text in shortfalls(member.measures, member.closed_loop(part.K))
            ]
        return "; ".join(missed)

    def _report(self, node: Candidate) -> None:
        pricing, point = self._current, node.point
        if (
            point.meets_constraints
            and pricing.allows(node.chosen)
            and np.all(point.costs <= pricing.limits)
        ):
            total = point.costs.sum() + pricing.link_cost(node.chosen)
            self._incumbent = min(self._incumbent, float(total))
        self._visits += 1
        self.progress.update(self._visits, self._incumbent, self.bound)


def _link_cost(pricing: LinkPrices, delta: np.ndarray) -> float:
    """What the topology charges. Under a budget, that is no part of the objective."""
    choices = pricing.choices
    return float(choices.cost[delta].sum()) if choices.budget is None else 0.0


def _checked(goals: Goals) -> Goals:
    """Refuse what a descent cannot honour."""
    task = goals.task
    if not task.has_objective:
        raise DeclarationError(
            '"descent" descends on a performance objective, and there is none. Add an H2Bound, or '
            'use method="min_links".'
        )
    if goals.basis is not None and task.choices.count:
        raise DeclarationError("A gain subspace needs Topology.fixed(links).")
    if goals.general and task.layout.size > SDP_SIZE:
        raise DeclarationError(
            f'"descent" needs an SDP for {names(r for r in goals.general if r.form is None)}, '
            f"which it runs only for a ξ of up to {SDP_SIZE} entries; this one has "
            f"{task.layout.size}. "
            "Drop the constraint, or write it as a contraction or as a bound on a variance."
        )
    return goals
