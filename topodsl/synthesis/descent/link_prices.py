"""What one task charges for its yes-or-no choices b, and which of them it allows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from topodsl.lmi.link_program import ROW_TOLERANCE, cheapest_choices
from topodsl.plant.topology import LinkChoices
from topodsl.synthesis.descent.goals import Goals

EXCESS_PRICE = 4
"""A cost above its limit is penalised by at least so many times all the costs and link prices."""


@dataclass(frozen=True, eq=False)
class LinkPrices:
    """The link cost is ``prices @ b + fixed``, and the rules are ``rows @ b + offsets ≥ 0``."""

    choices: LinkChoices
    prices: np.ndarray
    fixed: float
    rows: np.ndarray
    offsets: np.ndarray
    limits: np.ndarray
    """The most that each of a point's ``costs`` may be."""

    @classmethod
    def of(cls, goals: Goals, choices: LinkChoices, limits: np.ndarray) -> LinkPrices:
        rules = goals.link_rows(choices).toarray()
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
        )

    def link_cost(self, chosen: np.ndarray) -> float:
        return float(self.prices @ chosen) + self.fixed

    def topology_cost(self, delta: np.ndarray) -> float:
        """What the topology alone adds to the objective for the links δ."""
        if self.choices.budget is not None:
            return 0.0
        return float(self.choices.cost[delta].sum())

    def penalty(self, costs: np.ndarray) -> np.ndarray:
        """The penalty on H2 ``costs`` above their limits γ², summed along the last axis.

        Any excess costs more than all the links together.
        """
        excess = np.maximum(costs * (1 + 1e-7) / self.limits - 1, 0).sum(axis=-1)
        return (self.prices.sum() + costs.sum(axis=-1)) * (excess + (excess > 0)) * EXCESS_PRICE

    def slack(self, chosen: np.ndarray) -> np.ndarray:
        """The room that is left in each rule. It is negative where the rule is broken."""
        return self.rows @ chosen + self.offsets + ROW_TOLERANCE

    def allows(self, chosen: np.ndarray) -> bool:
        return bool(np.all(self.slack(chosen) >= 0))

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

        The choices ``among`` are tried first, which is quicker than trying them all.
        """
        rules = np.column_stack([self.rows, self.offsets])
        chosen = cheapest_choices(prices, rules, off=~among, exact=False).chosen
        if chosen is not None:
            return chosen
        return cheapest_choices(prices, rules, off=False, exact=False).chosen

    def is_proved_impossible(self) -> bool:
        """Whether it can be proved that no b meets the rules."""
        rules = np.column_stack([self.rows, self.offsets])
        outcome = cheapest_choices(np.zeros(len(self.prices)), rules, off=False, exact=False)
        return outcome.chosen is None and bool(outcome.impossible)
