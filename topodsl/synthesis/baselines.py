"""The two gains that need no search, and the lower bounds that come with them.

The *centralized gain* is the best one with every link, from a Riccati equation or a short descent.
No gain on fewer links costs less. The other baseline is K = 0 on the cheapest links.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from topodsl.lmi.context import SharedVariables
from topodsl.lmi.link_program import cheapest_choices
from topodsl.lmi.link_rules import rules_on_choices
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.protocols import lower_all
from topodsl.lmi.switches import Switches
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import Deadline
from topodsl.numerics.lyapunov import stationary_cost
from topodsl.synthesis import descent
from topodsl.synthesis.result import Solution, relative_gap
from topodsl.synthesis.search.pool import Key, Record
from topodsl.synthesis.settings import Settings


class CentralizedGain:
    """The best gain of a ``task`` with every link, found on first use, and what it can stand for.

    ``gap`` is the relative gap that counts as optimal.
    """

    def __init__(self, task: Task, settings: Settings, gap: float) -> None:
        self._task = task
        self._settings = settings
        self._gap = gap
        self._design: tuple[Solution | None, float] | None = None

    @cached_property
    def least_cost(self) -> float:
        """A control cost that no gain beats, on any links. It spends no time on a descent."""
        if not self._task.has_objective:
            return -math.inf
        if self._design is None:
            return descent.least_control_cost(self._task, self._settings)
        _, bound = self._design
        return bound

    def as_optimum(self) -> tuple[Solution, float] | None:
        """The optimum and its bound, if every link is required and no SDP could do better."""
        task = self._task
        choices = task.choices
        if choices.count or not task.layout.pattern(choices.required).all():
            return None
        if not descent.needs_one_lyapunov_matrix(task):
            return None
        shared = SharedVariables(task.layout, task.uncertainty, choices, task.extended)
        parts = lower_all(shared, task.structures)
        if rules_on_choices(task.layout, choices, task.readings).shape[0]:
            return None
        if parts and not leaves_gain_free(Switches(shared, parts), parts):
            return None
        solution, bound = self._solution_and_bound()
        if solution is None or relative_gap(solution.certificate.cost, bound) > self._gap:
            return None
        if not solution.certificate.check(solution.K, choices.required):
            return None
        return replace(solution, delta=choices.required), bound

    def as_root(self, misdp: Misdp) -> Record | None:
        """The result of the SDP with no zeros, which then needs no solve.

        The centralized gain is a point of that SDP, with G = X and L = KX. The result is ``None``
        if the constraints do not allow this shortcut.
        """
        if misdp.coupled or not leaves_gain_free(misdp.switches, misdp.parts):
            return None
        if not descent.needs_one_lyapunov_matrix(self._task):
            return None
        no_zeros = Key(0)
        solution, bound = self._solution_and_bound()
        if solution is None:
            return Record(no_zeros, "stopped", bound)
        cost = solution.certificate.cost
        outcome = "optimal" if relative_gap(cost, bound) <= self._gap / 2 else "stopped"
        return Record(no_zeros, outcome, bound, cost, solution=solution)

    def on_links(self, delta: np.ndarray, gain_is_free: bool) -> tuple[Solution, str] | None:
        """This gain on the links δ, or else a local optimum near it, with words that say which.

        ``gain_is_free`` says that the relaxation forces no zero on these links.
        """
        if self._settings.deadline.passed:
            return None
        solution, _ = self._solution_and_bound()
        if solution is None:
            return None
        if gain_is_free and solution.certificate.check(solution.K, delta):
            return replace(solution, delta=delta), "the best one with every link"
        nearby, _ = descent.refine_gain(
            self._task, solution.K, delta, self._settings, restarts=False
        )
        return None if nearby is None else (nearby, "a local optimum on these links")

    def meets_constraints(self) -> bool:
        """Whether it meets the constraints in floating point, with a certificate or without."""
        return descent.uncertified_centralized_gain(self._task, self._settings) is not None

    def _solution_and_bound(self) -> tuple[Solution | None, float]:
        if self._design is None:
            self._design = descent.centralized_design(self._task, self._settings)
        return self._design


def leaves_gain_free(switches: Switches, parts: Sequence[LoweredConstraint]) -> bool:
    """Whether nothing restricts G and L but the zeros that the links switch."""
    structures = [part for part in parts if part.is_structure]
    if any(part.inequalities or part.rows or part.objective for part in structures):
        return False
    return switches.independent()


def cheapest_links(task: Task, prices: np.ndarray) -> np.ndarray | None:
    """δ of the least price among those that the budget and the rules allow, if any is found."""
    choices = task.choices
    rules = rules_on_choices(task.layout, choices, task.readings).toarray()
    chosen = cheapest_choices(choices.per_option(prices), rules).chosen
    return None if chosen is None else choices.delta(chosen)


def open_loop_cost(task: Task, deadline: Deadline) -> float:
    """The mean H2 cost with K = 0, on the centre of each set. It is infinite if one is unstable."""
    costs = []
    for point in deadline.each_point(task.operating_points):
        if point.layout.integrators:
            return math.inf
        A, _, _ = point.uncertainty.dynamics
        weights = point.weights()
        Ce = np.zeros((1, len(A))) if weights is None else weights[:, : len(A)]
        costs.append(stationary_cost(A, point.uncertainty.noise, Ce))
    return float(np.mean(costs))
