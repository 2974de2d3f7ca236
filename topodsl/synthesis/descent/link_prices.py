"""What one task charges for its yes-or-no choices b, and which of them it allows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from topodsl.lmi.auxiliary import AuxiliaryRules
from topodsl.lmi.link_program import ROW_TOLERANCE, Cheapest, cheapest_choices
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.plant.topology import LinkChoices
from topodsl.synthesis.descent.objective import Objective

EXCESS_PRICE = 4
"""A cost above its limit is penalised by at least so many times all the costs and link prices."""


class _AuxiliaryCost(NamedTuple):
    """What the auxiliary variables cost on some links, and its slope in b."""

    cost: float
    """It is infinite if their rules forbid those links."""
    slope: np.ndarray | float = 0.0


_NO_AUXILIARY_COST = _AuxiliaryCost(0.0)


@dataclass(eq=False)
class LinkPrices:
    """The link cost is ``prices @ b + fixed``, and the rules are ``rows @ b + offsets ≥ 0``.

    The ``auxiliary`` rules add to both. Each b that they turn out to forbid adds its cut to the
    rows, so the moves that follow keep clear of it.
    """

    choices: LinkChoices
    prices: np.ndarray
    fixed: float
    rows: np.ndarray
    offsets: np.ndarray
    limits: np.ndarray
    """The most that each of a point's ``costs`` may be."""
    deadline: Deadline
    """When an integer program on the auxiliary rules is given up."""
    auxiliary: AuxiliaryRules | None = None
    _auxiliary_costs: dict[bytes, _AuxiliaryCost] = field(default_factory=dict)

    @classmethod
    def of(cls, objective: Objective, choices: LinkChoices, limits: np.ndarray) -> LinkPrices:
        goals = objective.goals
        rules = goals.link_rows(choices).toarray()
        sdp = objective.main.inner_sdp
        if sdp is not None:  # Its equalities may tie links together through a variable.
            rules = np.vstack([rules, sdp.misdp.link_rows.toarray()])
        # Under a budget, the topology's costs are a rule and no part of the objective.
        topology_cost = choices.cost if choices.budget is None else 0 * choices.cost
        cost = topology_cost + goals.link_prices
        return cls(
            choices=choices,
            prices=choices.per_option(cost),
            fixed=float(cost[choices.required].sum()),
            rows=rules[:, :-1],
            offsets=rules[:, -1],
            limits=limits,
            deadline=objective.effort.deadline,
            auxiliary=goals.auxiliary,
        )

    def without_options(self, choices: LinkChoices) -> LinkPrices:
        """The same prices with no rule, for ``choices`` that have only the required links."""
        return LinkPrices(
            choices=choices,
            prices=np.zeros(0),
            fixed=self.fixed,
            rows=np.zeros((0, 0)),
            offsets=np.zeros(0),
            limits=self.limits,
            deadline=self.deadline,
        )

    def working_copy(self, deadline: Deadline) -> LinkPrices:
        """A copy that keeps its further cuts to itself, so that no job depends on another."""
        return replace(self, deadline=deadline, _auxiliary_costs=dict(self._auxiliary_costs))

    def link_cost(self, chosen: np.ndarray) -> float:
        return float(self.prices @ chosen) + self.fixed + self._auxiliary_cost(chosen).cost

    def marginal_prices(self, chosen: np.ndarray) -> np.ndarray:
        """About what each choice adds to the link cost, near the links ``chosen``."""
        return self.prices + self._auxiliary_cost(chosen).slope

    def topology_cost(self, delta: np.ndarray) -> float:
        """What the topology alone adds to the objective for the links δ."""
        if self.choices.budget is not None:
            return 0.0
        return float(self.choices.cost[delta].sum())

    @cached_property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    def penalty(self, costs: np.ndarray) -> np.ndarray:
        """The penalty on H2 ``costs`` above their limits γ², summed along the last axis.

        Any excess costs more than all the links together.
        """
        if not self.has_limits:
            return np.zeros(costs.shape[:-1])
        excess = np.maximum(costs * (1 + 1e-7) / self.limits - 1, 0).sum(axis=-1)
        return (self.prices.sum() + costs.sum(axis=-1)) * (excess + (excess > 0)) * EXCESS_PRICE

    def slack(self, chosen: np.ndarray) -> np.ndarray:
        """The room that is left in each rule. It is negative where the rule is broken."""
        return self.rows @ chosen + self.offsets + ROW_TOLERANCE

    def allows(self, chosen: np.ndarray) -> bool:
        if len(self.rows) and not (self.slack(chosen) >= 0).all():
            return False
        return self.meets_auxiliary_rules(chosen)

    def meets_auxiliary_rules(self, chosen: np.ndarray) -> bool:
        return self._auxiliary_cost(chosen).cost < math.inf

    def effects(self, chosen: np.ndarray) -> np.ndarray:
        """What flipping each choice adds to each row."""
        return self.rows * np.where(chosen, -1, 1)

    @cached_property
    def ends(self) -> np.ndarray:
        """The receiver of each choice, and below it the sender."""
        option = self.choices.option
        ends = np.zeros((2, len(self.prices)), dtype=int)
        ends[:, option[option >= 0]] = np.nonzero(option >= 0)
        return ends

    def first_per_receiver(self, order: np.ndarray, count: int = 1) -> np.ndarray:
        """Each receiver's first ``count`` choices in ``order``, which they keep."""
        by_receiver = np.argsort(self.ends[0, order], kind="stable")
        receivers = self.ends[0, order[by_receiver]]
        rank = np.arange(len(order)) - np.searchsorted(receivers, receivers)
        return order[np.sort(by_receiver[rank < count])]

    def cheapest(self, prices: np.ndarray, among: np.ndarray) -> np.ndarray | None:
        """An allowed b that about minimises ``prices @ b``, or ``None`` if none is found.

        The choices ``among`` are tried first, which is quicker than trying them all. An integer
        program on auxiliary rules takes seconds, so it is run only if they have a cost, or if
        mending them link by link fails.
        """
        if self.auxiliary is not None and not self.auxiliary.cost.any():
            mended = self._mended((prices < 0) & among, np.abs(prices))
            if mended is not None:
                return mended
        chosen = self._cheapest(prices, off=~among).chosen
        if chosen is not None:
            return chosen
        return self._cheapest(prices, off=False).chosen

    def is_proved_impossible(self) -> bool:
        """Whether it can be proved that no b meets the rules."""
        if self.auxiliary is not None and self.allows(np.ones(len(self.prices), dtype=bool)):
            return False
        outcome = self._cheapest(np.zeros(len(self.prices)), off=False)
        return outcome.chosen is None and bool(outcome.impossible)

    def _mended(self, wanted: np.ndarray, flip_costs: np.ndarray) -> np.ndarray | None:
        """Flip the choice that mends the rules most for its cost, until none is broken."""
        chosen = wanted.copy()
        while not self.allows(chosen):
            slack = self.slack(chosen)
            after = np.minimum(slack[:, None] + self.effects(chosen), 0).sum(axis=0)
            relief = after - np.minimum(slack, 0).sum()
            helpful = np.flatnonzero((relief > ROW_TOLERANCE) & (chosen == wanted))
            if not len(helpful) or self.deadline.passed:
                return None
            option = helpful[np.argmin(flip_costs[helpful] / relief[helpful])]
            chosen[option] = not chosen[option]
        return chosen

    def _cheapest(self, prices: np.ndarray, off: np.ndarray | bool) -> Cheapest:
        rules = np.column_stack([self.rows, self.offsets])
        # Rules on δ alone are settled in no time, and a run that is out of time still needs them.
        deadline = NO_DEADLINE if self.auxiliary is None else self.deadline
        return cheapest_choices(
            prices, rules, off=off, exact=False, deadline=deadline, auxiliary=self.auxiliary
        )

    def _auxiliary_cost(self, chosen: np.ndarray) -> _AuxiliaryCost:
        if self.auxiliary is None:
            return _NO_AUXILIARY_COST
        key = chosen.tobytes()
        if key in self._auxiliary_costs:
            return self._auxiliary_costs[key]
        point = self.auxiliary.at(chosen)
        if point is None:
            self._auxiliary_costs[key] = _AuxiliaryCost(math.inf)
            self._add_cut(self.auxiliary.cut(chosen))
        else:
            self._auxiliary_costs[key] = _AuxiliaryCost(point.cost, point.slope)
        return self._auxiliary_costs[key]

    def _add_cut(self, cut: np.ndarray | None) -> None:
        if cut is not None:
            self.rows = np.vstack([self.rows, cut[:-1]])
            self.offsets = np.append(self.offsets, cut[-1])
