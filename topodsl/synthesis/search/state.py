"""The state of one search: its SDPs, its best checked solution, and what it has ruled out."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from topodsl.lmi.extract import extract
from topodsl.lmi.misdp import Misdp, Restriction
from topodsl.numerics.bitsets import bits_of
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.numerics.sdp import Outcome
from topodsl.synthesis.result import Solution
from topodsl.synthesis.search.estimate import CostEstimate
from topodsl.synthesis.search.logic import Logic, State
from topodsl.synthesis.search.pool import Key, Pool, Query, Record

_log = logging.getLogger(__name__)


class Node(NamedTuple):
    """A set of topologies, none of which has an objective below ``bound``."""

    bound: float
    state: State


Visit = Generator[Query, Record, list[Node]]
"""Work on one node: it asks for SDPs, and returns the nodes that replace it."""


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The best checked solution so far, with its links as a bit mask of the choices."""

    objective: float
    chosen: int
    record: Record
    solution: Solution


class SearchState:
    """Minimise Σ ``prices``·δ, plus the control cost if ``control`` is set, to within ``gap``.

    ``screen`` says of a topology whether it is proved infeasible without an SDP.
    """

    def __init__(
        self,
        misdp: Misdp,
        prices: np.ndarray,
        control: bool,
        gap: float,
        pool: Pool,
        screen: Callable[[np.ndarray], bool] = lambda _: False,
    ) -> None:
        self.misdp, self.control, self.gap, self.pool = misdp, control, gap, pool
        self.choices, self.prices, self._screen = misdp.shared.choices, prices, screen
        self.logic = Logic(misdp.switches.cells, misdp.link_rows, self.choices.per_option(prices))
        self.fixed_price = float(prices[self.choices.required].sum())
        self.incumbent: Incumbent | None = None
        self.floor = math.inf
        """The least lower bound of any closed node. Solver failures can leave it outside the gap.
        """
        self.solves = self.rejected = 0
        self.deadline = NO_DEADLINE
        """When the search must end. `search` sets it."""

    def cheapest(self, state: State) -> int | None:
        """The cheapest topology of a node. Once time is up, it may break the rules on links."""
        return self.logic.cheapest(state, self.deadline)

    @property
    def estimate(self) -> CostEstimate:
        """The estimate of the SDPs' values, after it has learnt from every record in the pool."""
        self._estimate.update(self.pool.history, self.deadline)
        return self._estimate

    @cached_property
    def _estimate(self) -> CostEstimate:
        return CostEstimate(self.misdp)

    @property
    def objective(self) -> float:
        return math.inf if self.incumbent is None else self.incumbent.objective

    @property
    def threshold(self) -> float:
        """A node whose bound reaches this value cannot beat the incumbent by more than the gap."""
        best = self.objective
        return best if math.isinf(best) else best - 0.999 * self.gap * abs(best)

    def close(self, bound: float) -> list[Node]:
        """Give up a node that has this lower bound. It leaves no children."""
        self.floor = min(self.floor, bound)
        return []

    def price(self, chosen: int) -> float:
        return self.fixed_price + self.logic.price(chosen)

    def total(self, price: float, control: float) -> float:
        """The objective, or a bound on it. An infinite control cost means infeasible."""
        return price + control if self.control or control == math.inf else price

    def delta(self, chosen: int) -> np.ndarray:
        return self.choices.delta(bits_of(chosen, self.logic.count))

    def key(self, chosen: int) -> Key:
        """The SDP of a whole topology."""
        zeros, rest = self.logic.pattern(chosen), self.logic.all_choices & ~chosen
        return Key(zeros, chosen, rest) if self.misdp.coupled else Key(zeros)

    def is_open(self, chosen: int) -> bool:
        """Whether a whole topology is allowed, and may be better than the incumbent."""
        # Prices are exact, so a sequential design takes a cheaper topology whatever the gap.
        limit = self.threshold if self.control else self.objective
        return self.logic.allows(chosen) and self._bound(chosen) < limit

    def _bound(self, chosen: int) -> float:
        if not self.logic.allows(chosen):
            return math.inf
        return self.total(self.price(chosen), self.pool.bound(self.logic.pattern(chosen)))

    def evaluate(self, chosen: int, rough: float = 0.0) -> Generator[Query, Record, float]:
        """Try a whole topology, unless it is known to be no better, and return its bound."""
        bound = self._bound(chosen)
        if not self.is_open(chosen):
            return bound
        key, price = self.key(chosen), self.price(chosen)
        if key not in self.pool.records and self._screen(self.delta(chosen)):
            self.pool.add(Record(key, "infeasible", math.inf))
        cutoff = self.threshold - price if self.control else math.inf
        if rough:  # a value just above the cutoff still teaches the estimate
            cutoff += 5 * rough * abs(cutoff)
        record = yield Query(key, cutoff, rough=rough)
        self.offer(record, chosen)
        return max(bound, self.total(price, record.bound))

    def polish(self) -> Generator[Query, Record, None]:
        """Solve the incumbent's SDP in full, if its point came from a rough solve."""
        best = self.incumbent
        if self.control and best and best.record.status == "stopped" and not best.record.solution:
            self.offer((yield Query(best.record.key)), best.chosen)

    def offer(self, record: Record, chosen: int) -> None:
        """Keep a point as the incumbent if it is better, and passes the NumPy check."""
        objective, best = self.total(self.price(chosen), record.value), self.incumbent
        if not self.logic.allows(chosen):
            return
        if best is not None and (objective, record.value) >= (best.objective, best.record.value):
            return
        delta = self.delta(chosen)
        if record.solution is not None:
            K, certificate = record.solution.K, record.solution.certificate
        elif record.point is not None:
            point = record.point.copy()
            point[self.misdp.size : -1] = bits_of(chosen, self.logic.count)
            K, certificate = extract(self.misdp, point, delta)
        else:
            return
        if certificate.check(K, delta):
            objective = self.total(self.price(chosen), certificate.cost)
            self.incumbent = Incumbent(objective, chosen, record, Solution(delta, K, certificate))
            _log.info(
                "Best so far: objective %.6g with %d links, after %d SDPs.",
                objective,
                delta.sum(),
                self.solves,
            )
        else:
            self.rejected += 1

    def start(self, query: Query) -> np.ndarray | None:
        """The warm start for an SDP, if there is one."""
        if self.misdp.coupled or not self.logic.conditions:
            return self.pool.start(query.key.zeros)
        return self.pool.start(query.key.zeros, self.estimate.cell_weights())

    def restriction(self, query: Query) -> Restriction:
        prices = self.logic.prices if query.relaxed else None
        return self.misdp.restrict(*query.key, prices, self.control or not query.relaxed)

    def enter(self, query: Query, sdp: Restriction, outcome: Outcome) -> Record:
        """Record an outcome. An SDP that the deadline cut short may be asked for again."""
        self.solves += 1
        status = (
            "stopped" if outcome.status == "failed" and self.deadline.passed else outcome.status
        )
        if status == "failed":
            _log.info("SDP %d was not settled: %s", self.solves, outcome.detail)
        if status == "stopped" and not sdp.program.cost.any() and outcome.x is not None:
            status = "optimal"
        bound = sdp.unit * outcome.bound + sdp.offset
        record = Record(query.key, status, bound)
        if outcome.x is not None:
            point = sdp.point(outcome.x)
            value = sdp.unit * float(sdp.program.cost @ outcome.x) + sdp.offset
            if query.relaxed:
                record = replace(record, value=value, guide=point[self.misdp.size : -1])
            else:
                record = replace(record, value=value, point=point)
        self.pool.add(record, outcome.waypoint)
        return record
