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
from topodsl.numerics.bitsets import bits_of, mask_of
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.numerics.sdp import Outcome
from topodsl.synthesis.result import Solution, total_objective
from topodsl.synthesis.search.estimate import CostEstimate
from topodsl.synthesis.search.logic import Decisions, Logic
from topodsl.synthesis.search.pool import Key, Pool, Query, Record

_log = logging.getLogger(__name__)

_SHARE_OF_GAP_USED = 0.999
"""Nodes are closed at this share of the gap, so that rounding leaves the result within it."""

_CUTOFF_RISE_PER_ACCURACY = 5
"""A rough SDP's cutoff is raised by this many times its accuracy. That costs iterations, but a
value just above the cutoff still teaches the estimate."""


class Node(NamedTuple):
    """A set of topologies, none of which has an objective below ``bound``."""

    bound: float
    state: Decisions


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
    """Minimise Σ ``prices``·δ, and the control cost if it counts, to within a relative ``gap``.

    ``screen`` says of a δ whether it is proved infeasible without an SDP.

    Attributes
    ----------
    fixed_price : float
        The price of the required links, which every topology pays.
    least_closed_bound : float
        The least lower bound of any closed node. Solver failures can leave it outside the gap.
    solves : int
        How many SDPs have been solved.
    rejected_points : int
        How many of their points failed the check of their certificate.
    first_topologies : list of int
        The topologies that are solved before the tree visits a node.
    deadline : Deadline
        When the search must end. `search` sets it.
    """

    def __init__(
        self,
        misdp: Misdp,
        prices: np.ndarray,
        minimises_control_cost: bool,
        gap: float,
        pool: Pool,
        screen: Callable[[np.ndarray], bool] = lambda _: False,
    ) -> None:
        self.misdp = misdp
        self.minimises_control_cost = minimises_control_cost
        self.gap = gap
        self.pool = pool
        self.choices = misdp.shared.choices
        self.logic = Logic(misdp.switches.cells, misdp.link_rows, self.choices.per_option(prices))
        self.fixed_price = float(prices[self.choices.required].sum())
        self._is_proved_infeasible = screen

        self.incumbent: Incumbent | None = None
        self.least_closed_bound = math.inf
        self.solves = 0
        self.rejected_points = 0
        self.first_topologies: list[int] = []
        self.deadline = NO_DEADLINE

    def begin_with(self, delta: np.ndarray, solution: Solution | None) -> None:
        """Solve the links δ first. A ``solution`` on them is an incumbent that takes no SDP.

        Links that are no candidates are left out, and the required ones are added.
        """
        chosen = mask_of(self.choices.chosen(delta))
        self.first_topologies.append(chosen)
        if solution is None:
            return
        cost = solution.certificate.cost
        self.offer(Record(self.key(chosen), "stopped", -math.inf, cost, solution=solution), chosen)

    @property
    def objective(self) -> float:
        """The incumbent's objective."""
        return math.inf if self.incumbent is None else self.incumbent.objective

    @property
    def threshold(self) -> float:
        """A node whose bound reaches this value cannot beat the incumbent by more than the gap."""
        objective = self.objective
        if math.isinf(objective):
            return objective
        return objective - _SHARE_OF_GAP_USED * self.gap * abs(objective)

    @property
    def estimate(self) -> CostEstimate:
        """The estimate of the SDPs' values, after it has learnt from every record in the pool."""
        self._estimate.update(self.pool.history, self.deadline)
        return self._estimate

    @cached_property
    def _estimate(self) -> CostEstimate:
        return CostEstimate(self.misdp)

    def close(self, bound: float) -> list[Node]:
        """Give up a node that has this lower bound. It leaves no children."""
        self.least_closed_bound = min(self.least_closed_bound, bound)
        return []

    def cheapest(self, state: Decisions) -> int | None:
        """The cheapest topology of a node. Once time is up, it may break the rules on links."""
        return self.logic.cheapest(state, self.deadline)

    def price(self, chosen: int) -> float:
        """The price of a topology, with its required links."""
        return self.fixed_price + self.logic.price(chosen)

    def total(self, price: float, control_cost: float) -> float:
        return total_objective(price, control_cost, self.minimises_control_cost)

    def cutoff(self, price: float) -> float:
        """The control cost at which links of this price reach the threshold."""
        return self.threshold - price if self.minimises_control_cost else math.inf

    def delta(self, chosen: int) -> np.ndarray:
        """A topology as the matrix δ."""
        return self.choices.delta(bits_of(chosen, self.logic.count))

    def key(self, chosen: int) -> Key:
        """The SDP of a whole topology."""
        zeros = self.logic.zero_cells(chosen)
        if self.misdp.coupled:
            return Key(zeros, on=chosen, off=self.logic.all_choices & ~chosen)
        return Key(zeros)

    def is_open(self, chosen: int) -> bool:
        """Whether a whole topology is allowed, and may be better than the incumbent."""
        # Prices are exact, so a sequential design takes a cheaper topology whatever the gap.
        limit = self.threshold if self.minimises_control_cost else self.objective
        return self.logic.allows(chosen) and self._known_bound(chosen) < limit

    def _known_bound(self, chosen: int) -> float:
        """The lower bound on a topology's objective that the pool gives."""
        if not self.logic.allows(chosen):
            return math.inf
        cost_bound = self.pool.bound(self.logic.zero_cells(chosen))
        return self.total(self.price(chosen), cost_bound)

    def evaluate(self, chosen: int, rough: float = 0.0) -> Generator[Query, Record, float]:
        """Try a whole topology, unless it is known to be no better, and return its bound."""
        bound = self._known_bound(chosen)
        if not self.is_open(chosen):
            return bound
        key = self.key(chosen)
        if key not in self.pool.records and self._is_proved_infeasible(self.delta(chosen)):
            self.pool.add(Record(key, status="infeasible", bound=math.inf))

        price = self.price(chosen)
        cutoff = self.cutoff(price)
        if rough:
            cutoff += _CUTOFF_RISE_PER_ACCURACY * rough * abs(cutoff)
        record = yield Query(key, cutoff, rough=rough)
        self.offer(record, chosen)
        return max(bound, self.total(price, record.bound))

    def solve_incumbent_in_full(self) -> Generator[Query, Record, None]:
        """Solve the incumbent's SDP to the end, if its point came from a rough solve."""
        incumbent = self.incumbent
        if not self.minimises_control_cost or incumbent is None:
            return
        if incumbent.record.status == "stopped" and incumbent.record.solution is None:
            record = yield Query(incumbent.record.key)
            self.offer(record, incumbent.chosen)

    def offer(self, record: Record, chosen: int) -> None:
        """Keep a point as the incumbent if it is better, and passes the NumPy check."""
        if not self.logic.allows(chosen):
            return
        price = self.price(chosen)
        incumbent = self.incumbent
        if incumbent is not None:
            # The control cost breaks a tie, as between two gains on the same links.
            offered = (self.total(price, record.value), record.value)
            if offered >= (incumbent.objective, incumbent.record.value):
                return

        solution = self._unchecked_solution(record, chosen)
        if solution is None:
            return
        if not solution.certificate.check(solution.K, solution.delta):
            self.rejected_points += 1
            return
        objective = self.total(price, solution.certificate.cost)
        self.incumbent = Incumbent(
            objective=objective, chosen=chosen, record=record, solution=solution
        )
        _log.info(
            "Best so far: objective %.6g with %d links, after %d SDPs.",
            objective,
            solution.delta.sum(),
            self.solves,
        )

    def _unchecked_solution(self, record: Record, chosen: int) -> Solution | None:
        """The record's gain and certificate on these links, if it has any."""
        delta = self.delta(chosen)
        if record.solution is not None:
            return replace(record.solution, delta=delta)
        if record.point is None:
            return None
        point = record.point.copy()
        point[self._choices_in_point] = bits_of(chosen, self.logic.count)
        K, certificate = extract(self.misdp, point, delta)
        return Solution(delta=delta, K=K, certificate=certificate)

    @property
    def _choices_in_point(self) -> slice:
        """Where the choices b sit in a point [y; b; 1] of the MISDP."""
        return slice(self.misdp.continuous_count, -1)

    def restriction(self, query: Query) -> Restriction:
        """The SDP that a query asks for."""
        zeros, on, off = query.key
        if query.relaxed:
            return self.misdp.restrict(
                zeros, on, off, prices=self.logic.prices, control=self.minimises_control_cost
            )
        return self.misdp.restrict(zeros, on, off)

    def warm_start(self, query: Query) -> np.ndarray | None:
        """The warm start for an SDP, if there is one."""
        if self.misdp.coupled or not self.logic.conditions:
            return self.pool.warm_start(query.key.zeros)
        return self.pool.warm_start(query.key.zeros, self.estimate.cell_weights())

    def add_outcome(self, query: Query, sdp: Restriction, outcome: Outcome) -> Record:
        """Put a solver's outcome in the pool, in the user's units, and return its record."""
        self.solves += 1
        status = outcome.status
        if status == "failed" and self.deadline.passed:
            status = "stopped"  # An SDP that the deadline cut short may be asked for again.
        if status == "failed":
            _log.info("SDP %d was not settled: %s", self.solves, outcome.detail)
        if status == "stopped" and not sdp.program.cost.any() and outcome.x is not None:
            status = "optimal"  # With no objective, every feasible point is optimal.

        record = Record(query.key, status, bound=sdp.unit * outcome.bound + sdp.offset)
        if outcome.x is not None:
            point = sdp.point(outcome.x)
            value = sdp.unit * float(sdp.program.cost @ outcome.x) + sdp.offset
            if query.relaxed:
                record = replace(record, value=value, relaxed_choices=point[self._choices_in_point])
            else:
                record = replace(record, value=value, point=point)
        self.pool.add(record, outcome.warm_start)
        return record
