"""What one task charges for its yes-or-no choices b, and which of them it allows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from topodsl.lmi.link_program import SLACK, cheapest_choices
from topodsl.plant.topology import Choices
from topodsl.synthesis.descent.goals import Goals


@dataclass(frozen=True, eq=False)
class LinkPrices:
    """The link cost is ``prices @ b + fixed``, and the rules are ``rows @ b + offsets ≥ 0``."""

    choices: Choices
    prices: np.ndarray
    fixed: float
    rows: np.ndarray
    offsets: np.ndarray
    limits: np.ndarray

    @classmethod
    def of(cls, goals: Goals, choices: Choices) -> LinkPrices:
        rules = goals.link_rows(choices).toarray()
        cost = choices.cost * (choices.budget is None) + goals.link_prices
        fixed = float(cost[choices.required].sum())
        prices = choices.per_option(cost)
        return cls(choices, prices, fixed, rules[:, :-1], rules[:, -1], goals.limits)

    def link_cost(self, chosen: np.ndarray) -> float:
        return float(self.prices @ chosen) + self.fixed

    def penalty(self, costs: np.ndarray) -> np.ndarray:
        """The penalty on H2 ``costs`` above their limits γ², summed along the last axis.

        Any excess costs more than all the links together.
        """
        excess = np.maximum(costs * (1 + 1e-7) / self.limits - 1, 0).sum(axis=-1)
        return (self.prices.sum() + costs.sum(axis=-1)) * (excess + (excess > 0)) * 4

    def slack(self, chosen: np.ndarray) -> np.ndarray:
        return self.rows @ chosen + self.offsets + SLACK

    def allows(self, chosen: np.ndarray) -> bool:
        return bool(np.all(self.slack(chosen) >= 0))

    def effects(self, chosen: np.ndarray) -> np.ndarray:
        """What flipping each choice adds to each row."""
        return self.rows * np.where(chosen, -1, 1)

    @cached_property
    def ends(self) -> np.ndarray:
        """The receiver of each choice, and below it the sender."""
        option, ends = self.choices.option, np.zeros((2, len(self.prices)), dtype=int)
        ends[:, option[option >= 0]] = np.nonzero(option >= 0)
        return ends

    def firsts(self, order: np.ndarray, count: int = 1) -> np.ndarray:
        """Each receiver's first ``count`` choices in ``order``."""
        places = np.argsort(self.ends[0, order], kind="stable")
        receivers = self.ends[0, order[places]]
        rank = np.arange(len(order)) - np.searchsorted(receivers, receivers)
        return order[np.sort(places[rank < count])]

    def cheapest(self, prices: np.ndarray, among: np.ndarray | None = None) -> np.ndarray | bool:
        """An allowed b that about minimises ``prices @ b``.

        The choices ``among`` are tried first, which is quicker. If no b is found, the result is
        ``False`` when none exists, and ``True`` when that is not proved.
        """
        rows = np.column_stack([self.rows, self.offsets])
        found = cheapest_choices(prices, rows, off=False if among is None else ~among, exact=False)
        if found.chosen is not None:
            return found.chosen
        return not found.impossible if among is None else self.cheapest(prices)
