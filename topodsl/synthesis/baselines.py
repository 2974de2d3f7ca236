"""The best gain with every link, which takes no search, and what it tells a search."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from topodsl.lmi.context import SharedVariables
from topodsl.lmi.link_rules import rules_on_choices
from topodsl.lmi.lowered import LoweredConstraint
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.protocols import lower_all
from topodsl.lmi.switches import Switches
from topodsl.lmi.task import Task
from topodsl.synthesis import descent
from topodsl.synthesis.result import Result, Solution, relative_gap
from topodsl.synthesis.search.logic import State
from topodsl.synthesis.search.pool import Key, Record
from topodsl.synthesis.search.state import SearchState
from topodsl.synthesis.settings import Settings

NEAR = 0.01
"""A solution of the MISDP whose gap is below this is kept, even if another gain costs less."""
OUTSIDE = "It meets every constraint, but is no point of the MISDP."
_TOO_FINE = (
    "A gain with every link meets the constraints, but any certificate of that is too ill "
    "conditioned to check in floating point. Loosen the tightest bound."
)


class BaselineGains:
    """The gains and bounds of a ``task`` that need no search, each found on first use."""

    def __init__(self, task: Task, settings: Settings, gap: float) -> None:
        self._task, self._settings, self._gap = task, settings, gap
        self._found: tuple[Solution | None, float] | None = None

    def _centralized(self) -> tuple[Solution | None, float]:
        self._found = self._found or descent.centralized_design(self._task, self._settings)
        return self._found

    @cached_property
    def floor(self) -> float:
        """A control cost that no gain beats, on any links. It spends no time on a descent."""
        if not self._task.has_objective:
            return -math.inf
        return self._found[1] if self._found else descent.control_floor(self._task, self._settings)

    def outright(self) -> tuple[Solution, float] | None:
        """The optimum and its bound, if every link is required and no SDP could do better."""
        task, layout, choices = self._task, self._task.layout, self._task.choices
        if (
            choices.count
            or not layout.pattern(choices.required).all()
            or not descent.one_lyapunov(task)
        ):
            return None
        shared = SharedVariables(layout, task.uncertainty, choices, task.extended)
        parts = lower_all(shared, [item.constraint for item in task.readings if item.zeros])
        if rules_on_choices(layout, choices, task.readings).shape[0]:
            return None
        if parts and not _unrestricted(Switches(shared, parts), parts):
            return None
        solution, bound = self._centralized()
        if solution is None or relative_gap(solution.certificate.cost, bound) > self._gap:
            return None
        if not solution.certificate.check(solution.K, choices.required):
            return None
        return replace(solution, delta=choices.required), bound

    def root(self, misdp: Misdp) -> Record | None:
        """The result of the SDP with no zeros, taken from the centralized gain without a solve.

        That gain is a point of the SDP with G = X and L = KX. The result is ``None`` if the
        constraints do not allow this shortcut.
        """
        if misdp.coupled or not _unrestricted(misdp.switches, misdp.parts):
            return None
        if not descent.one_lyapunov(self._task):
            return None
        solution, bound = self._centralized()
        if solution is None:
            return Record(Key(0), "stopped", bound)
        cost = solution.certificate.cost
        status = "optimal" if relative_gap(cost, bound) <= self._gap / 2 else "stopped"
        return Record(Key(0), status, bound, cost, solution=solution)

    def mended(self, search_state: SearchState, found: Result) -> Result:
        """Improve a result that is not proved optimal, if a baseline gain does better."""
        if found.solution is not None and relative_gap(found.objective, found.lower_bound) < NEAR:
            return found
        proved = found.status == "infeasible"
        best, least = found, self._least_price(search_state)
        for solution, name in self._solutions(search_state, proved):
            price, cost = (
                float(search_state.prices[solution.delta].sum()),
                solution.certificate.cost,
            )
            objective, floor = (
                search_state.total(price, cost),
                search_state.total(least, self.floor),
            )
            if objective >= best.objective:
                continue
            best = Result("optimal", solution, objective, floor, found.sdp_solves)
            if max(relative_gap(objective, floor), relative_gap(cost, self.floor)) <= self._gap:
                break
            cause = "The SDPs found no certificate within their range." if proved else found.reason
            reason = f"{cause} The gain returned is {name}. {OUTSIDE}"
            best = replace(best, status="feasible", reason=reason)
        suspect = best.status == "infeasible" and _all_free(search_state)
        if suspect and descent.centralized_gain(self._task, self._settings) is not None:
            floor = search_state.total(least, self.floor)
            return Result("unknown", None, math.inf, floor, found.sdp_solves, _TOO_FINE)
        return best

    def bounded(self, search_state: SearchState, found: Result) -> Result:
        """Raise the result's lower bound to the price of the cheapest links plus the `floor`."""
        if not search_state.control or found.status in ("optimal", "infeasible"):
            return found
        bound = max(found.lower_bound, self._least_price(search_state) + self.floor)
        found = replace(found, lower_bound=min(bound, found.objective))
        if found.solution is not None and relative_gap(found.objective, bound) <= self._gap:
            return replace(found, status="optimal", reason="")
        return found

    @staticmethod
    def _least_price(search_state: SearchState) -> float:
        chosen = search_state.logic.cheapest(State())
        return math.inf if chosen is None else search_state.price(chosen)

    def _solutions(self, search_state: SearchState, proved: bool) -> Iterator[tuple[Solution, str]]:
        """Yield the centralized gain on all candidate links, or a local optimum near it.

        If the search has ``proved`` infeasibility under a relaxation that forces zeros, nothing is
        yielded. That relaxation is one of the user's constraints, and such a gain does not meet it.
        """
        task, settings, logic = self._task, self._settings, search_state.logic
        most = logic.all_choices
        delta, free = search_state.delta(most), _all_free(search_state)
        if not logic.allows(most) or (proved and not free) or settings.deadline.passed:
            return
        if (solution := self._centralized()[0]) is None:
            return
        if free and solution.certificate.check(solution.K, delta):
            yield replace(solution, delta=delta), "the best one with every link"
        elif solution := descent.refine_gain(task, solution.K, delta, settings, restarts=False)[0]:
            yield solution, "a local optimum on these links"


def _all_free(search_state: SearchState) -> bool:
    """Whether the most links are allowed, and leave G and L with no zero."""
    logic, misdp = search_state.logic, search_state.misdp
    dense = logic.allows(logic.all_choices) and not logic.pattern(logic.all_choices)
    return dense and _unrestricted(misdp.switches, misdp.parts)


def _unrestricted(switches: Switches, parts: Sequence[LoweredConstraint]) -> bool:
    """Whether nothing but the cells of ``switches`` restricts G and L."""
    structural = [part for part in parts if part.implications]
    if any(part.inequalities or part.rows or part.objective for part in structural):
        return False
    return switches.independent()
