"""Choose links and a gain together, with no MISDP.

1. Look for a proof that no gain exists: a fixed mode, or rules that no links meet.
2. Find the centralized gain, which also gives the lower bound.
3. Search over the links from `both_ends`.
4. Polish and certify the best nodes of each task. Certify also the design on the required links,
   and the `incumbents`, wherever they may be better.

If the inner SDP is too slow for a search, steps 2 and 3 leave it out, and step 4 descends with it.
Ctrl-C skips to step 4. If the result is a gain that descent only started from, its reason says so.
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
from topodsl.synthesis.descent.archive import Archive, Candidate, nearest_to_measures
from topodsl.synthesis.descent.both_ends import BothEnds
from topodsl.synthesis.descent.centralized import (
    ROOT_TOLERANCE,
    centralized,
    initial_log_multipliers,
    least_cost,
    relaxed_bound,
)
from topodsl.synthesis.descent.certify import certify
from topodsl.synthesis.descent.feasibility import closest_to_measures, relaxed_design
from topodsl.synthesis.descent.goals import Goals, names
from topodsl.synthesis.descent.incumbents import Incumbent, Incumbents
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.objective import objective_of
from topodsl.synthesis.descent.penalties import shortfalls
from topodsl.synthesis.descent.polish import ABOUT_THE_SAME
from topodsl.synthesis.descent.refinement import (
    NO_CERTIFIED_MINIMUM,
    STUCK,
    best_from,
    certified_on,
    certify_measures,
    certify_polished,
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

WIDE_POLISHING_GAIN = 0.1
"""The same for the design on the required links, which the result must never be worse than."""

ROUGH_ROOT_TOLERANCE = 1e-3
"""The tolerance of the centralized gain of a large loop, if measures will move that gain again."""

MOST_STATES_FOR_INNER_SDP = 80
"""The longest ξ for which a constraint may need an SDP."""

MOST_STATES_FOR_OPTIONAL_SDP = 32
"""The longest ξ for which an SDP is worth its time as a bound, or as a further start."""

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

        self.full_objective = objective_of(self.task, settings.deadline, settings.executor)
        self.goals = self.full_objective.goals
        self.effort = self.full_objective.effort
        _refuse_unsuited(self.goals)
        self.objective = self.full_objective.affordable()
        """What the search minimises, before it has its barrier."""
        self.leaves_out_sdp = self.objective is not self.full_objective
        limits = self.objective.limits
        self.pricings = [LinkPrices.of(self.full_objective, task.choices, limits) for task in tasks]

        self.fixed_modes = _fixed_modes(self.task, settings.deadline)
        self.impossible = [pricing for pricing in self.pricings if pricing.is_proved_impossible()]
        self.bound = -math.inf if self.goals.general_costs else self.goals.least_fixed_cost
        """A control cost that no gain beats."""

        self.ends: BothEnds | None = None
        self.incumbents = Incumbents()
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
        """Steps 2 and 3 of the module's docstring."""
        possible = [pricing for pricing in self.pricings if pricing not in self.impossible]
        if self.fixed_modes or not possible or self.effort.stopped:
            return
        is_rough = self.objective.has_measures and self.objective.is_large_loop
        without_measures, root = centralized(
            self.objective.without_measures(),
            self.task.start,
            self._fallback_start,
            tolerance=ROUGH_ROOT_TOLERANCE if is_rough else ROOT_TOLERANCE,
        )
        self.bound = least_cost(without_measures, root, self._bound_on_other_terms())
        if root is None or self._bound_exceeds_limits():
            return
        logger.info("Every link gives a control cost of %.6g.", root.costs.sum())

        objective = self.objective.with_conditions(incumbents=self.incumbents)
        self.ends = BothEnds(
            objective,
            without_measures,
            root,
            possible,
            self.settings,
            report=self._report,
            announce=self._report_on,
        )
        self.ends.search()

    @property
    def archive(self) -> Archive | None:
        return None if self.ends is None else self.ends.archive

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
            chosen = task.choices.chosen(solution.delta)
            self.solutions.append((chosen, solution))
            self.relaxed_solutions.append(solution)
        return solution

    def _report_on(self, archive: Archive, pricing: LinkPrices) -> None:
        """Make the progress report show this task."""
        self._reported_pricing = pricing
        self._incumbent = math.inf
        ranked = archive.ranked(pricing)
        if ranked:
            self._report(ranked[0])

    def _report(self, node: Candidate) -> None:
        pricing = self._reported_pricing
        point = node.point
        if point.meets_constraints and pricing.allows(node.chosen) and _within(pricing, node):
            total = point.costs.sum() + pricing.link_cost(node.chosen)
            self._incumbent = min(self._incumbent, float(total))
        logger.debug(
            "With %d links the cost is %.6g and the penalty %.3g, after %d evaluations.",
            np.count_nonzero(self.task.choices.delta(node.chosen)),
            point.costs.sum(),
            point.penalty,
            self.effort.evaluations,
        )
        self._reported_nodes += 1
        self.progress.update(self._reported_nodes, self._incumbent, self.bound)

    # The certificates.

    def certify(self) -> None:
        """Certify candidates for as long as they might beat what is certified already."""
        for pricing in self.pricings:
            self._certify_best_node(pricing)
            self._certify_required_links(pricing)
            self._certify_best_incumbent(pricing)

    def _certify_best_node(self, pricing: LinkPrices) -> None:
        for node in self._candidates(pricing):
            if not self._may_beat_the_certified(pricing, node, POLISHING_GAIN):
                continue
            assert self.archive is not None
            self._certify(self.archive, node, node.chosen)
            if any(chosen is node.chosen for chosen, _ in self.solutions):
                break

    def _certify_required_links(self, pricing: LinkPrices) -> None:
        """Finish the design that a run with no optional links would return, if it may be better."""
        archive = None if self.ends is None else self.ends.on_required_links
        no_option = np.zeros(self.task.choices.count, dtype=bool)
        if archive is None or not pricing.allows(no_option):
            return
        for node in archive.nodes.values():
            share = POLISHING_GAIN if archive.is_large else WIDE_POLISHING_GAIN
            if self._may_beat_the_certified(pricing, replace(node, chosen=no_option), share):
                self._certify(archive, node, no_option)

    def _certify_best_incumbent(self, pricing: LinkPrices) -> None:
        """Certify the best incumbent as it is, unless it leads by less than polishing gives up."""
        choices = self.task.choices
        offers = []
        for incumbent in self.incumbents:
            node = Candidate(choices.chosen(incumbent.delta), incumbent.point)
            if pricing.allows(node.chosen) and _within(pricing, node):
                offers.append((self._total(pricing, node), node.chosen, incumbent))
        for total, chosen, incumbent in sorted(offers, key=lambda offer: offer[0]):
            best, _ = self._best(pricing)
            if total + ABOUT_THE_SAME * incumbent.point.costs.sum() >= best:
                return
            solution = self._certified_incumbent(incumbent)
            if solution is not None:
                self.solutions.append((chosen, solution))
                return

    def _certified_incumbent(self, incumbent: Incumbent) -> Solution | None:
        if self.leaves_out_sdp:
            K = self.objective.plant.unscaled(incumbent.point.K)
            return certified_on(self.full_objective, K, incumbent.delta)
        objective = self.objective.with_conditions(penalties=incumbent.penalties)
        return certify(objective.with_links(incumbent.delta), incumbent.point, incumbent.delta)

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

    def _may_beat_the_certified(self, pricing: LinkPrices, node: Candidate, share: float) -> bool:
        """Whether the node is at most this ``share`` worse than the best certified design."""
        if node.point.inner is not None:  # Its cost falls further as the SDP's barrier fades.
            return True
        best, _ = self._best(pricing)
        return not self._total(pricing, node) > best + share * abs(best)

    def _total(self, pricing: LinkPrices, node: Candidate) -> float:
        """The method's objective at a node."""
        delta = self.task.choices.delta(node.chosen)
        on_links = pricing.topology_cost(delta) + self.goals.fixed_cost(delta)
        return float(node.point.costs.sum()) + on_links

    def _certify(self, archive: Archive, node: Candidate, chosen: np.ndarray) -> None:
        """Seek the certificate of a node of this ``archive``, once. The run calls it ``chosen``."""
        if node not in self.tried:
            self._add_solution(archive, node, chosen)
            self.tried.add(node)

    def _add_solution(self, archive: Archive, node: Candidate, chosen: np.ndarray) -> None:
        delta = self.task.choices.delta(chosen)
        full = self.full_objective
        K = self.objective.plant.unscaled(node.point.K)
        blocked_before = self.effort.blocked_descents
        if self.leaves_out_sdp:
            solution = best_from(full, K, delta, initial_log_multipliers(full), restarts=False)
        else:
            solution = _polished_and_certified(archive, node, delta)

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
        self.solutions.append((chosen, solution))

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
        node = nearest_to_measures(ranked)
        objective = self.archive.exact.with_links(self.task.choices.delta(node.chosen))
        closest = closest_to_measures(objective, self.archive.space(node.chosen), node.point)
        phrases = []
        for index, (operating_point, point) in enumerate(objective.split(closest)):
            where = f"in scenario {index} " if index else ""
            loop = operating_point.closed_loop(point.K)
            phrases += [where + phrase for phrase in shortfalls(operating_point.measures, loop)]
        return "; ".join(phrases)


def _polished_and_certified(
    archive: Archive, node: Candidate, delta: np.ndarray
) -> Solution | None:
    """The solution of the polished point, or else of the node's point as it is."""
    objective = archive.exact.with_links(delta)
    if archive.misses_by_far(node):
        return None
    point = node.point if objective.effort.stopped else archive.polished(node)
    solution = certify_polished(objective, archive.space(node.chosen), point, delta)
    if solution is None and point is not node.point:
        return certify(objective, node.point, delta)
    return solution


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
