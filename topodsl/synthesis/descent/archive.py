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
from topodsl.plant.topology import Choices
from topodsl.synthesis.descent.effort import Effort
from topodsl.synthesis.descent.lbfgs import minimise
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.low_precision import in_low_precision
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.polish import polish
from topodsl.synthesis.descent.second_order import second_order_estimate
from topodsl.synthesis.descent.spaces import Pattern, Space, Subspace, dither
from topodsl.synthesis.descent.starts import carried, shaken
from topodsl.synthesis.descent.tighten import restarted, tightened

MEMORY = 1_000_000
"""The archive keeps each task's best nodes, as many as hold this many entries of X in all."""


@dataclass(eq=False)
class Candidate:
    """A node of the search: the choices b and a local minimum on their links.

    ``changes`` caches the estimated change in value from flipping each choice.
    """

    chosen: np.ndarray
    point: Point
    changes: np.ndarray | None = None

    def merit(self, pricing: LinkPrices) -> float:
        """What the search minimises: the value, the link cost and a penalty on costs above γ²."""
        penalty = float(pricing.penalty(self.point.costs))
        return self.point.value + pricing.link_cost(self.chosen) + penalty


class Findings(NamedTuple):
    """The nodes that a job found on its copy of the archive, and the effort that it spent."""

    nodes: list[Candidate]
    tries: Counter[bytes]
    evaluations: int
    interrupted: bool


class Archive:
    """The best node on each set of links, and how often each set has been tried.

    Gains do not depend on link prices, so all the tasks of a sweep share one archive. ``top`` is a
    dense node from which searches start. It has every candidate link, or a shortlist of them.
    """

    def __init__(
        self,
        objective: Objective,
        root: Point,
        choices: Choices,
        basis: np.ndarray | None,
        report: Callable[[Candidate], None] | None,
    ) -> None:
        self.objective, self.root, self.choices, self.report = (
            in_low_precision(objective, root),
            root,
            choices,
            report,
        )
        self.layout = objective.layout
        self.large = objective.is_large
        self.nodes: dict[bytes, Candidate] = {}
        self.top: Candidate | None = None
        self.tries: Counter[bytes] = Counter()
        self.rng = np.random.default_rng(0)
        self._exact, self._kept = objective, max(MEMORY // self.layout.size**2, 3)
        self._damping = dither(objective.plant.stability.dynamics, root.K, root.H, root.X)
        if root.logs.size:  # The worst plant of a set already punishes a strong loop.
            self._damping *= 0.3
        self._subspace = None if basis is None else Subspace(objective.plant.scaled(basis))

    def space(self, chosen: np.ndarray) -> Space:
        return self._subspace or Pattern(self.layout, self.choices.delta(chosen), self._damping)

    def ranked(
        self, pricing: LinkPrices, nodes: Iterable[Candidate] | None = None
    ) -> list[Candidate]:
        """The nodes that the rules allow, best first."""
        nodes = self.nodes.values() if nodes is None else nodes
        allowed = [node for node in nodes if pricing.allows(node.chosen)]
        return sorted(allowed, key=lambda node: node.merit(pricing))

    def stake(self, pricing: LinkPrices) -> float:
        """The share of the best merit that lies above the centralized value."""
        if not (ranked := self.ranked(pricing)):
            return 1.0
        merit = ranked[0].merit(pricing) - pricing.fixed
        return 1 - self.root.value / merit if merit > 0 else 0.0

    def changes(self, node: Candidate) -> np.ndarray:
        """The `second_order_estimate` at ``node``, which is computed once."""
        if node.changes is None:
            node.changes = self.second_order_estimate(node.chosen, node.point)
        return node.changes

    def second_order_estimate(
        self, chosen: np.ndarray, point: Point, adding: bool = True
    ) -> np.ndarray:
        """The expected change in value when each choice is dropped, or, if ``adding``, added."""
        delta, point = self.choices.delta(chosen), replace(point, X=point.X + self._damping)
        candidates = self.choices.candidates if adding else delta
        changes = second_order_estimate(
            self.layout, point, delta, candidates, self.objective.effort
        )
        return self.choices.per_option(changes)

    def modelled(self, chosen: np.ndarray, point: Point) -> Point:
        """Predict ``point`` on fewer links from the Gauss-Newton model, without an evaluation.

        The model ignores the blocks of H that couple different agents.
        """
        owner = self.layout.input_owner
        H = point.H * (owner[:, None] == owner)
        K = self.space(chosen).nearest(point.K, H, point.X)
        slope = 2 * H @ (K - point.K) @ (point.X + self._damping)
        return replace(point, K=K, gradient=np.append(slope, point.gradient[K.size :]))

    def visit(
        self, chosen: np.ndarray, start: Point, target: float = math.inf, rounds: int = 3
    ) -> Candidate | None:
        """Descend on these links from the gain nearest to ``start``, and return their best node.

        ``target`` is as in `minimise`, and ``rounds`` as in `enter`.
        """
        plain = self.objective.without_measures()
        return self.settle(chosen, carried(plain, self.space(chosen), start, rounds), target)

    def from_rest(self, chosen: np.ndarray) -> Candidate | None:
        """Descend on these links from K = 0, if the plant is stable, and return their best node."""
        root = self.root
        return self.settle(chosen, self.objective.at(0 * root.K, root.logs))

    def tighten(self, chosen: np.ndarray, start: Point) -> Candidate | None:
        """Descend on these links from a gain on them that may be far from meeting the measures."""
        objective = self.objective.with_links(self.choices.delta(chosen))
        point = objective.at(start.K, start.logs, start)
        if point and point.meets_constraints and point.normals:
            return self.settle(chosen, point)
        if point:
            self._add(Candidate(chosen, tightened(objective, self.space(chosen), point)))
        return self.nodes.get(chosen.tobytes())

    def restart(self, node: Candidate, tries: int) -> None:
        """Look again, up to so many times, for a gain on these links that meets the measures."""
        objective = self.objective.with_links(self.choices.delta(node.chosen))
        point = restarted(objective, self.space(node.chosen), node.point, tries)
        self.nodes[node.chosen.tobytes()] = Candidate(node.chosen, point)

    def shake(self, node: Candidate) -> Candidate:
        """Look for a better local minimum on the same links, and return their best node."""
        start = shaken(
            self.objective.without_measures(),
            self.space(node.chosen),
            node.point,
            self.rng,
            1 if self.large else 12,
        )
        return self.settle(node.chosen, start, node.point.value) or node

    def settle(
        self, chosen: np.ndarray, point: Point | None, target: float = math.inf, slight: float = 0
    ) -> Candidate | None:
        """Descend from ``point`` on these links, unless it is ``None``, and return their best node.

        The descent ends early once a few steps lower the value by less than ``slight``.
        """
        self.tries[chosen.tobytes()] += 1
        objective = self.objective.with_links(self.choices.delta(chosen))
        if point and objective is not self.objective:
            point = objective.at(point.K, point.logs, point)
        if point:
            tolerance, steps = (2e-4, 12) if self.large else (1e-5, 80)
            tolerance = max(tolerance, slight / (point.value or 1))
            space = self.space(chosen)
            if objective.has_measures:
                tolerance, steps = max(tolerance, 5e-4), 60
            point = minimise(
                objective, space, point, tolerance=tolerance, steps=steps, target=target
            )
            self._add(Candidate(chosen, point))
        return self.nodes.get(chosen.tobytes())

    def polished(self, node: Candidate) -> Point:
        """The node's local minimum, as exactly as it is worth finding."""
        space = self.space(node.chosen)
        if self.large and self.objective is not self._exact and self.layout.fully_available:
            return minimise(self.objective, space, node.point, tolerance=2e-5, steps=10)
        start = node.point
        if self.objective is not self._exact:
            start = self._exact.at(start.K, start.logs, start) or start
        objective = self._exact.with_links(self.choices.delta(node.chosen))
        return polish(objective, space, start, objective.max_steps)

    def trim(self, pricings: Iterable[LinkPrices]) -> None:
        """Forget the nodes that no task ranks high, but for the one of least value."""
        kept = {node for pricing in pricings for node in self.ranked(pricing)[: self._kept]}
        kept.add(min(self.nodes.values(), key=lambda node: node.point.value))
        self.nodes = {key: node for key, node in self.nodes.items() if node in kept}

    def fork(self, pricing: LinkPrices, seed: int) -> Archive:
        """An archive with one task's best nodes, to be sent to a job."""
        fork = copy.copy(self)
        fork.nodes = {node.chosen.tobytes(): node for node in self.ranked(pricing)[: self._kept]}
        fork.tries, fork.rng, fork.report = self.tries.copy(), np.random.default_rng(seed), None
        return fork

    def until(self, deadline: Deadline) -> Archive:
        """A copy of the archive with this ``deadline`` and its own count of evaluations."""
        own = copy.copy(self)
        own.objective = self.objective.with_conditions(effort=Effort(deadline))
        own.nodes, own.tries, own.rng = dict(self.nodes), self.tries.copy(), copy.deepcopy(self.rng)
        return own

    def findings(self, before: Archive, pricing: LinkPrices) -> Findings:
        """The best nodes and the tries that are new since ``before``."""
        new = [node for key, node in self.nodes.items() if before.nodes.get(key) is not node]
        best, effort = self.ranked(pricing, new)[: self._kept], self.objective.effort
        return Findings(best, self.tries - before.tries, effort.evaluations, effort.interrupted)

    def merge(self, findings: Findings) -> None:
        self.tries.update(findings.tries)
        self.objective.effort.evaluations += findings.evaluations
        self.objective.effort.interrupted |= findings.interrupted
        for node in findings.nodes:
            self._add(node)

    def _add(self, node: Candidate) -> None:
        known = self.nodes.get(key := node.chosen.tobytes())
        if known is None or node.point.value < known.point.value:
            self.nodes[key] = node
            if self.report:
                self.report(node)
