"""The sets of links that a descent has tried, with the best gain found on each.

A choice is one yes-or-no decision on links, and ``chosen`` is the vector b of all of them. A node
is a `Candidate`: one such vector, with the best local minimum found on its links. The root is the
point of the centralized design, which has every link.
"""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from topodsl.numerics.deadline import Deadline
from topodsl.plant.topology import LinkChoices
from topodsl.synthesis.descent.effort import Effort
from topodsl.synthesis.descent.feasibility import (
    NEAR_MISS,
    feasible_point,
    perturbed_start,
    projected_start,
    retry_measures,
    towards_measures,
)
from topodsl.synthesis.descent.lbfgs import minimise, reevaluated
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.low_precision import in_low_precision
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.polish import polish
from topodsl.synthesis.descent.second_order import second_order_estimate
from topodsl.synthesis.descent.spaces import Pattern, Space, Subspace, dither, within_agents

MOST_STORED_ENTRIES = 1_000_000
"""The archive keeps each task's best nodes, as many as hold this many entries of X in all."""

FEWEST_KEPT_NODES = 3
"""It keeps at least so many for each task, however large they are."""

ROBUST_DAMPING = 0.3
"""The share of the `dither` that a set of plants gets. Its worst plant punishes a strong loop."""


class _Accuracy(NamedTuple):
    """How far one descent of the search goes. It trades the ranking of nodes against time."""

    tolerance: float
    steps: int


USUAL_ACCURACY = _Accuracy(tolerance=1e-5, steps=80)
LARGE_GAIN_ACCURACY = _Accuracy(tolerance=2e-4, steps=12)
MEASURES_ACCURACY = _Accuracy(tolerance=5e-4, steps=60)


@dataclass(eq=False)
class Candidate:
    """A node of the search: the choices b and a local minimum on their links."""

    chosen: np.ndarray
    point: Point
    changes: np.ndarray | None = None
    """The cache of `Archive.changes`."""
    worst_term: float | None = None
    """The cache of `Archive.worst_term`."""
    is_start: bool = False
    """Whether the descent on these links ended where it began."""

    def merit(self, pricing: LinkPrices) -> float:
        """What the search minimises: the value, the link cost and a penalty on costs above γ²."""
        penalty = float(pricing.penalty(self.point.costs))
        return self.point.value + pricing.link_cost(self.chosen) + penalty


def nearest_to_measures(nodes: Iterable[Candidate]) -> Candidate:
    """The node of the least penalty."""
    return min(nodes, key=lambda node: node.point.penalty)


class Findings(NamedTuple):
    """The nodes that a job found on its copy of the archive, and the effort that it spent."""

    nodes: list[Candidate]
    tries: Counter[bytes]
    evaluations: int
    interrupted: bool


class Archive:
    """The best node on each set of links, and how often each set has been tried.

    Gains do not depend on link prices, so all the tasks of a sweep share one archive.
    """

    def __init__(
        self,
        objective: Objective,
        root: Point,
        choices: LinkChoices,
        basis: np.ndarray | None,
        report: Callable[[Candidate], None] | None,
    ) -> None:
        self.objective = in_low_precision(objective, root)
        """What the search descends on, which may be an approximation."""
        self.root = root
        self.choices = choices
        self.report = report
        """It is called with each node that is the best so far on its links."""
        self.layout = objective.layout
        self.is_large = objective.is_large
        self.nodes: dict[bytes, Candidate] = {}
        self.dense: Candidate | None = None
        """The node from which searches start. It has every candidate link, or a shortlist."""
        self.tries: Counter[bytes] = Counter()
        self.rng = np.random.default_rng(0)

        self.exact = objective
        """The objective that certificates are for."""
        self._nodes_per_task = max(MOST_STORED_ENTRIES // self.layout.size**2, FEWEST_KEPT_NODES)
        self._damping = dither(objective.plant.stability.dynamics, root.K, root.H, root.X)
        if root.logs.size:
            self._damping *= ROBUST_DAMPING
        self._subspace = None if basis is None else Subspace(objective.plant.scaled(basis))

    @property
    def effort(self) -> Effort:
        return self.objective.effort

    def space(self, chosen: np.ndarray) -> Space:
        if self._subspace is not None:
            return self._subspace
        return Pattern(self.layout, self.choices.delta(chosen), self._damping)

    # Reading the nodes.

    def node_on(self, chosen: np.ndarray) -> Candidate | None:
        """The best node that is known on these links."""
        return self.nodes.get(chosen.tobytes())

    def ranked(
        self, pricing: LinkPrices, nodes: Iterable[Candidate] | None = None
    ) -> list[Candidate]:
        """The ``nodes`` that the rules allow, best first. By default they are the archive's."""
        if nodes is None:
            nodes = self.nodes.values()
        allowed = [node for node in nodes if pricing.allows(node.chosen)]
        return sorted(allowed, key=lambda node: node.merit(pricing))

    def gap_to_centralized(self, pricing: LinkPrices) -> float:
        """The share of the best merit that lies above the centralized value."""
        ranked = self.ranked(pricing)
        if not ranked:
            return 1.0
        merit = ranked[0].merit(pricing) - pricing.fixed
        return 1 - self.root.value / merit if merit > 0 else 0.0

    def worst_term(self, node: Candidate) -> float:
        """The largest term of any measure at ``node``, which is computed once."""
        if node.worst_term is None:
            node.worst_term = self._objective_on(node.chosen).worst_term(node.point)
        return node.worst_term

    def misses_by_far(self, node: Candidate) -> bool:
        """Whether the node is so far from meeting the measures that nothing small will mend it."""
        return not node.point.meets_constraints and self.worst_term(node) > NEAR_MISS

    # Estimates, which take no evaluation.

    def changes(self, node: Candidate) -> np.ndarray:
        """The `estimated_changes` at ``node``, which are computed once."""
        if node.changes is None:
            node.changes = self.estimated_changes(node.chosen, self._for_estimates(node))
        return node.changes

    def _for_estimates(self, node: Candidate) -> Point:
        """The node's point, without the penalties if it meets its measures.

        A descent ends at a kink of those, where their slope is large and says nothing of a link.
        """
        point = node.point
        if not (point.is_at_a_limit and point.meets_constraints):
            return point
        cost_alone = self._objective_on(node.chosen).without_measures()
        return reevaluated(cost_alone, point)

    def estimated_changes(
        self, chosen: np.ndarray, point: Point, adding: bool = True
    ) -> np.ndarray:
        """The expected change in value when each choice is dropped, or, if ``adding``, added."""
        delta = self.choices.delta(chosen)
        damped = replace(point, X=point.X + self._damping)
        candidates = self.choices.candidates if adding else delta
        changes = second_order_estimate(self.layout, damped, delta, candidates, self.effort)
        return self.choices.per_option(changes)

    def predicted(self, chosen: np.ndarray, point: Point) -> Point:
        """``point`` on fewer links, with the gain and gradient of the Gauss-Newton model.

        The model ignores the blocks of H that couple different agents.
        """
        H = within_agents(self.layout, point.H)
        K = self.space(chosen).nearest(point.K, H, point.X)
        slope = 2 * H @ (K - point.K) @ (point.X + self._damping)
        return replace(point, K=K, gradient=np.append(slope, point.gradient[K.size :]))

    def feasible_near(self, chosen: np.ndarray, K: np.ndarray) -> Point | None:
        """A feasible point on these links, at or near a scaled gain that may be on others."""
        space = self.space(chosen)
        K = space.nearest(K, self.root.H, self.root.X)
        return feasible_point(self._objective_on(chosen), space, K, self.root.logs, rounds=30)

    # Descents on one set of links. Each returns the best node on those links, old or new.

    def descend(
        self,
        chosen: np.ndarray,
        start: Point | None,
        target: float = math.inf,
        negligible: float = 0,
        most_steps: int | None = None,
    ) -> Candidate | None:
        """Descend from a ``start`` on these links. With ``None``, only count a failed try.

        ``target`` is as in `minimise`. The descent ends early once a few steps lower the value by
        less than ``negligible``, or after ``most_steps``.
        """
        self.tries[chosen.tobytes()] += 1
        objective = self._objective_on(chosen)
        if start is not None and objective is not self.objective:
            start = objective.at(start.K, start.logs, start)
        if start is None:
            return self.node_on(chosen)

        tolerance, steps = LARGE_GAIN_ACCURACY if self.is_large else USUAL_ACCURACY
        tolerance = max(tolerance, negligible / (start.value if start.value else 1))
        if objective.has_measures:
            tolerance = max(tolerance, MEASURES_ACCURACY.tolerance)
            steps = MEASURES_ACCURACY.steps
        if most_steps is not None:
            steps = min(steps, most_steps)
        space = self.space(chosen)
        point = minimise(objective, space, start, tolerance=tolerance, steps=steps, target=target)
        self._add(Candidate(chosen, point, is_start=point is start))
        return self.node_on(chosen)

    def visit(
        self, chosen: np.ndarray, near: Point, target: float = math.inf, rounds: int = 3
    ) -> Candidate | None:
        """Descend from the gain on these links that is nearest to a point on others.

        ``target`` is as in `minimise`, and ``rounds`` as in `feasible_point`.
        """
        objective = self.objective.without_measures()
        start = projected_start(objective, self.space(chosen), near, rounds)
        return self.descend(chosen, start, target)

    def adopt(self, chosen: np.ndarray, point: Point) -> Candidate | None:
        """Take in a minimum that another archive has found on these links, with no descent."""
        evaluated = self._objective_on(chosen).at(point.K, point.logs, point)
        if evaluated is not None:
            self._add(Candidate(chosen, evaluated))
        return self.node_on(chosen)

    def descend_from_zero(self, chosen: np.ndarray) -> Candidate | None:
        """Descend from K = 0, if the plant is stable."""
        return self.descend(chosen, self.objective.at(0 * self.root.K, self.root.logs))

    def perturb(self, node: Candidate) -> Candidate:
        """Look for a better local minimum, from a random perturbation of the node's gain."""
        objective = self.objective.without_measures()
        rounds = 1 if self.is_large else 12
        start = perturbed_start(objective, self.space(node.chosen), node.point, self.rng, rounds)
        best = self.descend(node.chosen, start, node.point.value)
        return node if best is None else best

    def meet_measures(self, chosen: np.ndarray, start: Point) -> Candidate | None:
        """Descend from a gain on these links that may be far from meeting the measures."""
        objective = self._objective_on(chosen)
        point = objective.at(start.K, start.logs, start)
        if point is None:
            return self.node_on(chosen)
        if point.meets_constraints and point.is_at_a_limit:
            return self.descend(chosen, point)
        self._add(Candidate(chosen, towards_measures(objective, self.space(chosen), point)))
        return self.node_on(chosen)

    # Further work on a node.

    def retry_measures(self, node: Candidate, tries: int) -> None:
        """Look again, up to so many times, for a gain on these links that meets the measures."""
        objective = self._objective_on(node.chosen)
        point = retry_measures(objective, self.space(node.chosen), node.point, tries)
        self.nodes[node.chosen.tobytes()] = Candidate(node.chosen, point)

    def polished(self, node: Candidate) -> Point:
        """The node's local minimum, as exactly as it is worth finding."""
        space = self.space(node.chosen)
        start = node.point
        if self.objective is not self.exact:
            if self.is_large and self.layout.fully_available:
                return minimise(self.objective, space, start, tolerance=2e-5, steps=10)
            start = reevaluated(self.exact, start)
        objective = self.exact.with_links(self.choices.delta(node.chosen))
        return polish(objective, space, start, objective.max_steps)

    # Keeping the archive small, and sharing it with jobs.

    def trim(self, pricings: Iterable[LinkPrices]) -> None:
        """Forget the nodes that no task ranks high, but for the one of least value."""
        kept = {min(self.nodes.values(), key=lambda node: node.point.value)}
        for pricing in pricings:
            kept.update(self.ranked(pricing)[: self._nodes_per_task])
        self.nodes = {key: node for key, node in self.nodes.items() if node in kept}

    def for_choices(self, choices: LinkChoices, report: Callable[[Candidate], None]) -> Archive:
        """An empty archive with the same objective, for other candidate links."""
        return Archive(self.exact, self.root, choices, self.exact.goals.basis, report)

    def fork(self, pricing: LinkPrices, seed: int) -> Archive:
        """An archive with one task's best nodes, to be sent to a job."""
        fork = copy.copy(self)
        best = self.ranked(pricing)[: self._nodes_per_task]
        fork.nodes = {node.chosen.tobytes(): node for node in best}
        fork.tries = self.tries.copy()
        fork.rng = np.random.default_rng(seed)
        fork.report = None
        return fork

    def working_copy(self, deadline: Deadline) -> Archive:
        """A copy of the archive with this ``deadline`` and its own count of evaluations."""
        duplicate = copy.copy(self)
        duplicate.objective = self.objective.with_conditions(effort=Effort(deadline))
        duplicate.nodes = dict(self.nodes)
        duplicate.tries = self.tries.copy()
        duplicate.rng = copy.deepcopy(self.rng)
        return duplicate

    def findings(self, before: Archive, pricing: LinkPrices) -> Findings:
        """The best nodes and the tries that are new since ``before``."""
        new = [node for key, node in self.nodes.items() if before.nodes.get(key) is not node]
        return Findings(
            nodes=self.ranked(pricing, new)[: self._nodes_per_task],
            tries=self.tries - before.tries,
            evaluations=self.effort.evaluations,
            interrupted=self.effort.interrupted,
        )

    def merge(self, findings: Findings) -> None:
        self.tries.update(findings.tries)
        self.effort.evaluations += findings.evaluations
        if findings.interrupted:
            self.effort.deadline.interrupt()
        for node in findings.nodes:
            self._add(node)

    def _objective_on(self, chosen: np.ndarray) -> Objective:
        return self.objective.with_links(self.choices.delta(chosen))

    def _add(self, node: Candidate) -> None:
        known = self.node_on(node.chosen)
        if known is None or node.point.value < known.point.value:
            self.nodes[node.chosen.tobytes()] = node
            if self.report is not None:
                self.report(node)
