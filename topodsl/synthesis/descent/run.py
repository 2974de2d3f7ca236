"""Choose links and a gain together, with no MISDP.

1. Look for a proof that no gain exists: a fixed mode, or rules that no links meet.
2. Find the centralized gain, which also gives the lower bound.
3. Search over the links, without the measures.
4. If there are measures, meet them in a second and shorter search.
5. Polish and certify the best nodes of each task.

If the inner SDP is too slow for a search, steps 2 to 4 leave it out, and step 5 descends with it.
Ctrl-C skips to step 5. If the result is a gain that descent only started from, its reason says so.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from topodsl.analysis.fixed_modes import proved_classic_modes
from topodsl.errors import DeclarationError, ExtensionError, warn
from topodsl.lmi.recognise.reading import Reading
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import Deadline
from topodsl.synthesis.descent.archive import Archive, Candidate
from topodsl.synthesis.descent.centralized import (
    SEARCH_BARRIER,
    centralized,
    initial_log_multipliers,
    least_cost,
    relaxed_bound,
)
from topodsl.synthesis.descent.certify import certify
from topodsl.synthesis.descent.feasibility import closest_to_measures, relaxed_design
from topodsl.synthesis.descent.goals import Goals, names
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.link_search import search_links, search_with_measures
from topodsl.synthesis.descent.objective import objective_of
from topodsl.synthesis.descent.penalties import shortfalls
from topodsl.synthesis.descent.refinement import (
    NO_CERTIFIED_MINIMUM,
    STUCK,
    best_from,
    certify_measures,
    is_stuck,
    refine_on,
)
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import INTERRUPTED_WITHOUT_GAIN, Result, Solution
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

CANDIDATES = 6
"""How many designs of one task are offered for a certificate."""

POLISHING_GAIN = 1e-3
"""A node is still worth certifying if it is at most this share worse than a certified design."""

MOST_STATES_FOR_INNER_SDP = 80
"""The longest ξ for which a constraint may need an SDP."""

MOST_STATES_FOR_OPTIONAL_SDP = 32
"""The longest ξ for which an SDP is worth its time as a bound, or as a further start."""

SHARE_BEFORE_MEASURES = 0.3
"""The share of its evaluations that the first search gets if there are measures. Those will move
the gain again, so a rough search for its links is enough."""

RELAXED_GAIN = "Descent found no better gain than its start, which is the MISDP's on these links."


def descend(tasks: Sequence[Task], settings: Settings, progress: Progress) -> list[Result]:
    """The best certified design found for each task. The tasks differ only in their link costs."""
    run = _Run(tasks, settings, progress)
    effort = run.effort
    with np.errstate(all="ignore"):
        with effort.until_ctrl_c():
            run.search()
        with effort.until_ctrl_c():
            run.certify()
            return run.results()
        # Ctrl-C came during those last steps. They resume, and descend no further.
        with effort.until_ctrl_c():
            run.certify()
    return run.results()


class _Run:
    """The state of one call of `descend`. Each task is known by its `LinkPrices`."""

    def __init__(self, tasks: Sequence[Task], settings: Settings, progress: Progress) -> None:
        self.task = tasks[0]
        self.settings = settings
        self.progress = progress

        self.full_objective = objective_of(self.task, settings.deadline)
        self.goals = self.full_objective.goals
        self.effort = self.full_objective.effort
        _refuse_unsuited(self.goals)
        self.objective = self.full_objective.affordable()
        """What the search minimises. It gains its barrier on the way."""
        self.leaves_out_sdp = self.objective is not self.full_objective
        limits = self.objective.limits
        self.pricings = [LinkPrices.of(self.full_objective, task.choices, limits) for task in tasks]

        self.fixed_modes = _fixed_modes(self.task, settings.deadline)
        self.impossible = [pricing for pricing in self.pricings if pricing.is_proved_impossible()]
        self.bound = -math.inf if self.goals.general_costs else self.goals.least_fixed_cost
        """A control cost that no gain beats."""

        self.archive: Archive | None = None
        self.tried: set[Candidate] = set()
        """The nodes for which a certificate has been sought."""
        self.solutions: list[tuple[np.ndarray, Solution]] = []
        """Each certified design, after the choices b of its links."""
        self.relaxed_solutions: list[Solution] = []
        """Those of them that are the MISDP's own gain, on which descent took no step."""
        self.failures: dict[Solution, str] = {}
        """Those of them that are a start from which descent failed, each with how it did."""
        self.other_sdp_solves = 0
        """The SDPs that were solved besides the inner one."""

        self._reported_pricing = self.pricings[0]
        self._incumbent = math.inf
        self._reported_nodes = 0

    # The search.

    def search(self) -> None:
        """Steps 2 to 4 of the module's docstring."""
        possible = [pricing for pricing in self.pricings if pricing not in self.impossible]
        if self.fixed_modes or not possible or self.effort.stopped:
            return
        without_measures, root = centralized(
            self.objective.without_measures(), self.task.start, self._fallback_start
        )
        self.bound = least_cost(without_measures, root, self._bound_on_other_terms())
        if root is None or self._bound_exceeds_limits():
            return
        logger.info("Every link gives a control cost of %.6g.", root.costs.sum())

        has_measures = self.objective.has_measures
        self.archive = Archive(
            without_measures, root, self.task.choices, self.goals.basis, self._report
        )
        if not has_measures:
            self.objective = without_measures
        search_links(
            self.archive,
            possible,
            self.settings.executor,
            announce=self._report_on,
            restarts=self.settings.restarts,
            share=SHARE_BEFORE_MEASURES if has_measures else 1.0,
        )
        if has_measures and self.archive.nodes:
            self._search_with_measures(self.archive, possible)

    def _search_with_measures(self, first: Archive, pricings: list[LinkPrices]) -> None:
        logger.info("Meeting %s on the best links.", names(self.goals.held_by_measure))
        self.archive = None  # After Ctrl-C, the first archive must not meet the new objective.
        ranked = first.ranked(pricings[0])
        typical = ranked[0] if ranked else next(iter(first.nodes.values()))
        self.objective = self.objective.with_barrier(SEARCH_BARRIER, typical.point)
        self.archive = Archive(
            self.objective, first.root, self.task.choices, self.goals.basis, self._report
        )
        search_with_measures(self.archive, first, pricings)

    def _bound_on_other_terms(self) -> float:
        """What the terms of the objective that are not H2 cost at least, if an SDP can say."""
        general = self.goals.general_costs
        norms = [reading for reading in self.task.readings if _prices_only_levels(reading)]
        bound_without_sdp = -math.inf if general else 0.0
        if not general and not norms:
            return bound_without_sdp
        if self.task.layout.size > MOST_STATES_FOR_OPTIONAL_SDP or self.task.scenarios:
            return bound_without_sdp
        self.other_sdp_solves += 1
        bound = relaxed_bound(self.task, general + norms, self.settings)
        return bound if general else max(bound, 0.0)

    def _bound_exceeds_limits(self) -> bool:
        return self.bound - self.goals.least_fixed_cost > self.full_objective.limits.sum()

    def _fallback_start(self) -> np.ndarray | None:
        solution = self._relaxed_design(self.task.choices.candidates)
        return None if solution is None else solution.K

    def _relaxed_design(self, delta: np.ndarray) -> Solution | None:
        """The MISDP's own gain, for when descent cannot find its way into the constraints."""
        task = self.task
        most_states = MOST_STATES_FOR_OPTIONAL_SDP
        if self.goals.general:
            most_states = MOST_STATES_FOR_INNER_SDP
        if not self.goals.restrictions or task.layout.size > most_states:
            return None
        if task.layout.plant_states or task.scenarios:
            return None
        if not all(reading.in_misdp for reading in task.readings) or self.effort.stopped:
            return None
        self.other_sdp_solves += 1
        solution = relaxed_design(task, delta, self.settings)
        if solution is not None:
            solution = certify_measures(task, solution)
        if solution is not None:
            chosen = task.choices.per_option(solution.delta * 1.0) > 0
            self.solutions.append((chosen, solution))
            self.relaxed_solutions.append(solution)
        return solution

    def _report_on(self, pricing: LinkPrices) -> None:
        """Make the progress report show this task."""
        assert self.archive is not None
        self._reported_pricing = pricing
        self._incumbent = math.inf
        ranked = self.archive.ranked(pricing)
        if ranked:
            self._report(ranked[0])

    def _report(self, node: Candidate) -> None:
        pricing = self._reported_pricing
        point = node.point
        if point.meets_constraints and pricing.allows(node.chosen) and _within(pricing, node):
            total = point.costs.sum() + pricing.link_cost(node.chosen)
            self._incumbent = min(self._incumbent, float(total))
        self._reported_nodes += 1
        self.progress.update(self._reported_nodes, self._incumbent, self.bound)

    # The certificates.

    def certify(self) -> None:
        """Certify candidates for as long as they might beat what is certified already."""
        for pricing in self.pricings:
            for node in self._candidates(pricing):
                if not self._may_beat_the_certified(pricing, node):
                    continue
                if node not in self.tried:
                    self._certify(node)
                    self.tried.add(node)
                if any(chosen is node.chosen for chosen, _ in self.solutions):
                    break

    def _candidates(self, pricing: LinkPrices) -> Iterator[Candidate]:
        """The best nodes within the limits on the costs, and then ever worse ones.

        A node that misses a constraint is offered only if it is the best, as polishing may mend it.
        """
        ranked = [node for node in self._ranked(pricing) if _within(pricing, node)]
        if ranked and not ranked[0].point.meets_constraints:
            yield ranked[0]
        ranked = [node for node in ranked if node.point.meets_constraints]
        if not ranked:
            return
        places = np.geomspace(1, len(ranked), CANDIDATES).round().astype(int) - 1
        for place in np.unique(places):
            yield ranked[place]
        yield min(ranked, key=lambda node: node.point.value)

    def _ranked(self, pricing: LinkPrices) -> list[Candidate]:
        return [] if self.archive is None else self.archive.ranked(pricing)

    def _may_beat_the_certified(self, pricing: LinkPrices, node: Candidate) -> bool:
        if node.point.inner is not None:  # Its cost falls further as the SDP's barrier fades.
            return True
        best, _ = self._best(pricing)
        delta = self.task.choices.delta(node.chosen)
        on_links = pricing.topology_cost(delta) + self.goals.fixed_cost(delta)
        total = float(node.point.costs.sum()) + on_links
        return not total > best + POLISHING_GAIN * abs(best)

    def _certify(self, node: Candidate) -> None:
        delta = self.task.choices.delta(node.chosen)
        full = self.full_objective
        K = self.objective.plant.unscaled(node.point.K)
        blocked_before = self.effort.blocked_descents
        if self.leaves_out_sdp:
            solution = best_from(full, K, delta, initial_log_multipliers(full), restarts=False)
        else:
            solution = self._polished_and_certified(node, delta)

        if solution is None:
            start = self._relaxed_design(delta)
            if start is None:
                return
            solution, failure = refine_on(full, start)
        else:
            is_start = node.is_start or self.leaves_out_sdp
            stuck = is_start and is_stuck(full, blocked_before, K, solution.K)
            failure = STUCK if stuck else ""
        if failure:
            self.failures[solution] = failure
        self.solutions.append((node.chosen, solution))

    def _polished_and_certified(self, node: Candidate, delta: np.ndarray) -> Solution | None:
        """The solution of the polished point, or else of the node's point as it is."""
        assert self.archive is not None
        objective = self.objective.with_links(delta)
        point = node.point if self.effort.stopped else self.archive.polished(node)
        solution = certify(objective, point, delta)
        if solution is None and point is not node.point:
            return certify(objective, node.point, delta)
        return solution

    def _best(self, pricing: LinkPrices) -> tuple[float, Solution | None]:
        """The least objective of a certified design that the rules allow, and that design."""
        offers = [
            (solution.certificate.cost + pricing.topology_cost(solution.delta), solution)
            for chosen, solution in self.solutions
            if pricing.allows(chosen)
        ]
        return min(offers, key=lambda offer: offer[0], default=(math.inf, None))

    # The result, and its reason.

    def results(self) -> list[Result]:
        results = [self._result(pricing) for pricing in self.pricings]
        return [replace(result, interrupted=self.effort.interrupted) for result in results]

    def _result(self, pricing: LinkPrices) -> Result:
        sdp_solves = self.other_sdp_solves + self.full_objective.sdp_solves
        proof = self._proof_of_infeasibility(pricing)
        if proof:
            return Result.infeasible(proof, sdp_solves)
        total, solution = self._best(pricing)
        if solution is None:
            reason = self._why_no_gain(pricing)
            return Result(lower_bound=self.bound, reason=reason, sdp_solves=sdp_solves)
        return Result(
            solution=solution,
            objective=total,
            lower_bound=min(self.bound, total),
            reason=self._remark_on(solution),
            sdp_solves=sdp_solves,
        )

    def _remark_on(self, solution: Solution) -> str:
        """What the reason says of a solution that is only a start. A failure is also warned of."""
        failure = self.failures.get(solution, "")
        has_only_starts = all(other in self.relaxed_solutions for _, other in self.solutions)
        if has_only_starts and not failure and not self.tried and not self.effort.stopped:
            failure = NO_CERTIFIED_MINIMUM
        if failure:
            warn(failure)
            return failure
        return RELAXED_GAIN if solution in self.relaxed_solutions else ""

    def _proof_of_infeasibility(self, pricing: LinkPrices) -> str:
        """Why no gain exists, or the empty string if that is not proved."""
        if pricing in self.impossible:
            return "No choice of links meets the budget and the rules on the links."
        if self.fixed_modes:
            where = "even with every candidate link" if len(pricing.prices) else "on these links"
            causes = " ".join(self.fixed_modes[:3])
            return f"There is a fixed mode {where}. {causes}"
        if self._bound_exceeds_limits():
            return (
                f"Even with every link the control cost is at least {self.bound:.6g}, and "
                f"{self._names_of_costs()} allows γ² = {self.goals.limits.sum():.6g}: "
                "raise `gamma`."
            )
        return ""

    def _why_no_gain(self, pricing: LinkPrices) -> str:
        """The reason that is reported when no gain was certified and nothing was proved."""
        if self.effort.interrupted:
            return INTERRUPTED_WITHOUT_GAIN
        ranked = self._ranked(pricing)
        if self.effort.stopped:
            missed = self._missed_measures(ranked)
            reached = f" The best one so far reached {missed}." if missed else ""
            return f"The time limit passed before any gain was certified.{reached}"

        wanted = self._what_a_gain_must_do()
        unproved = 'That proves nothing: method="codesign" can settle it.'
        if self.task.scenarios or self.task.layout.plant_states or self.task.loop_costs:
            unproved = "That proves nothing, but more links or a longer memory may help."
        if self.archive is None:
            return f"Descent found no gain that {wanted}, even with every link. {unproved}"
        if ranked and not any(self._candidates(pricing)):
            least = min(node.point.costs.sum() for node in ranked)
            return (
                f"Descent reached a control cost of {least:.6g}, but no gain that keeps "
                f"{self._names_of_costs()} within `gamma`. {unproved}"
            )
        missed = self._missed_measures(ranked)
        if missed:
            return (
                f"Descent found no gain that {wanted}. The best one reached {missed}. That proves "
                "nothing, but more links, a longer memory or a milder demand may help."
            )
        if self.leaves_out_sdp or not any(node.point.meets_constraints for node in ranked):
            return f"Descent found no gain on any allowed links that {wanted}. {unproved}"
        return "The gains found are too ill conditioned for their certificates to pass the check."

    def _what_a_gain_must_do(self) -> str:
        phrase = "stabilises the plant"
        if self.task.uncertainty.multipliers:
            phrase = "stabilises every plant of the set"
        if self.task.scenarios:
            phrase += " in every scenario"
        if self.task.layout.loss is not None:
            phrase += " in the mean square at the declared loss"
        users_costs = self.task.without_loss().loop_costs
        if users_costs:
            phrase += f" at a finite cost of {names(users_costs)}"
        if self.goals.restrictions:
            phrase += f" and meets {names(self.goals.restrictions)}"
        return phrase

    def _names_of_costs(self) -> str:
        return names(reading for reading in self.task.readings if reading.in_objective)

    def _missed_measures(self, ranked: list[Candidate]) -> str:
        """What the gain that came closest reaches of the measures that it misses, in words."""
        if not ranked or not self.objective.has_measures:
            return ""
        assert self.archive is not None
        node = min(ranked, key=lambda node: node.point.penalty)
        objective = self.objective.with_links(self.task.choices.delta(node.chosen))
        closest = closest_to_measures(objective, self.archive.space(node.chosen), node.point)
        phrases = []
        for index, (operating_point, point) in enumerate(objective.split(closest)):
            where = f"in scenario {index} " if index else ""
            loop = operating_point.closed_loop(point.K)
            phrases += [where + phrase for phrase in shortfalls(operating_point.measures, loop)]
        return "; ".join(phrases)


def _within(pricing: LinkPrices, node: Candidate) -> bool:
    """Whether each of the node's costs is within its limit."""
    return bool(np.all(node.point.costs <= pricing.limits))


def _prices_only_levels(reading: Reading) -> bool:
    """Whether a constraint's term in the objective is a sum of squared H∞ norms."""
    if not reading.in_objective or reading.form is None or reading.offset:
        return False
    return bool(reading.slopes) and reading.slopes.keys() == reading.form.level_prices.keys()


def _fixed_modes(task: Task, deadline: Deadline) -> list[str]:
    """A sentence for each fixed mode that is proved with every candidate link."""
    sentences = []
    for index, operating_point in enumerate(task.operating_points):
        where = f"In scenario {index}: " if index else ""
        causes = proved_classic_modes(
            operating_point.uncertainty, task.choices.candidates, deadline
        )
        sentences += [where + cause.sentence for cause in causes]
    return sentences


def _refuse_unsuited(goals: Goals) -> None:
    """Refuse what a descent cannot honour."""
    task = goals.task
    if not task.has_objective:
        raise DeclarationError(
            '"descent" descends on a performance objective, and there is none. Add an H2Bound, or '
            'use method="min_links".'
        )
    if goals.least_fixed_cost == -math.inf:
        priced = names(reading for reading in task.readings if reading.auxiliary)
        raise ExtensionError(
            f"The cost of {priced} can fall without limit. Bound its variables with ctx.require."
        )
    if goals.basis is not None and task.choices.count:
        raise DeclarationError("A gain subspace needs Topology.fixed(links).")
    if goals.general and task.layout.size > MOST_STATES_FOR_INNER_SDP:
        without_closed_form = names(reading for reading in goals.general if reading.form is None)
        raise DeclarationError(
            f'"descent" needs an SDP for {without_closed_form}, which it runs only for a ξ of up '
            f"to {MOST_STATES_FOR_INNER_SDP} entries; this one has {task.layout.size}. "
            "Drop the constraint, or write it as a contraction or as a bound on a variance."
        )
