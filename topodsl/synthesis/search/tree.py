"""Best-first branch and bound over the choices of link.

The search solves

    minimise  Σ price·δ + J(δ)    over the topologies δ that the rules allow,

where J(δ) is the value of the SDP on those links, and is infinite if that SDP is infeasible. A
sequential design asks only that J(δ) be finite. A *node* is the set of topologies that agree with
some choices, with a lower bound on their objective. The *incumbent* is the best solution so far.
The tree starts from one node with no choice made, and repeats these steps.

1. If an attempt of `heuristic` is due, make it, to improve the incumbent.
2. Else take the open node with the least bound, and the newest one among equals.
3. If that bound reaches the threshold, U − gap·|U| for an incumbent of objective U, then so do all
   others. Close them all.
4. Else visit the node. `branching` closes it, or replaces it by one or two nodes.

Every topology lies in a node that is open, being visited or closed. So at any moment, even after an
interrupt,

    min(U, the least bound of those nodes) ≤ the optimum ≤ U.

The tree knows neither the constraints nor how a node is split. A visit is a generator, which yields
each SDP that it needs and is resumed with the result. So several nodes can wait for the workers at
once.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from topodsl.lmi.misdp import Restriction
from topodsl.numerics.sdp import Outcome, choose_solver
from topodsl.numerics.workers import Workers, sdp_job
from topodsl.synthesis.search.branching import ExactZeros, RelaxedLinks
from topodsl.synthesis.search.heuristic import LocalSearch
from topodsl.synthesis.search.logic import Decisions
from topodsl.synthesis.search.pool import Query, Record
from topodsl.synthesis.search.state import Node, SearchState, Visit

_MOST_FAILURES_IN_A_ROW = 30
"""After so many solver failures the search gives up, since a failure prunes nothing."""

_CUTOFF_MARGIN = 1e-12
"""A solver's cutoff is raised by this share, so that a bound which reaches it in the solver's units
still reaches it in the user's."""


class _OpenNode(NamedTuple):
    """An entry of the heap, which sorts by the least bound and then by the newest node."""

    bound: float
    minus_number: int
    node: Node


class _RunningSdp(NamedTuple):
    """An SDP that a worker solves for ``query``, and each visit that waits with its own query."""

    query: Query
    sdp: Restriction
    waiting: list[tuple[Visit, Query]]


class Tree:
    """The open nodes, and the visits that are under way. ``nodes`` counts the visits so far."""

    def __init__(self, search_state: SearchState, workers: Workers[Outcome], solver: str) -> None:
        self._search = search_state
        self._workers = workers
        self._solver = choose_solver(solver)
        self.nodes = 0
        self._failures_in_a_row = 0
        self._node_numbers = itertools.count()
        self._open: list[_OpenNode] = []
        self._bound_of_visit: dict[Visit, float] = {}
        self._running: dict[object, _RunningSdp] = {}

        coupled = search_state.misdp.coupled
        self._branching = RelaxedLinks(search_state) if coupled else ExactZeros(search_state)
        self._heuristic: LocalSearch | None = None
        root = search_state.logic.propagate(Decisions())
        if root is None:
            return
        self._push(Node(-math.inf, root))
        cheapest = search_state.cheapest(root)
        if not coupled and search_state.logic.conditions and cheapest is not None:
            self._heuristic = LocalSearch(search_state, cheapest)

    @property
    def bound(self) -> float:
        """A lower bound on the objective of every topology."""
        least_open_bound = self._open[0].bound if self._open else math.inf
        return min(
            least_open_bound,
            self._search.least_closed_bound,
            self._search.objective,
            *self._bound_of_visit.values(),
        )

    def run(self, between_steps: Callable[[], None]) -> None:
        """Search until done or out of time."""
        while not self._should_stop():
            between_steps()
            if self._must_wait():
                self._collect()
                continue
            attempt = self._attempt_if_due()
            if attempt is None:
                self._visit_best_node()
            else:
                self._start_outside_tree(attempt)

    def complete(self, visit: Visit) -> None:
        """Carry out one piece of work that belongs to no node, and wait for its end."""
        if self._search.deadline.passed:
            return
        self._start_outside_tree(visit)
        while visit in self._bound_of_visit and not self._search.deadline.passed:
            self._collect()

    @property
    def gave_up(self) -> bool:
        """Whether the solver has failed so often in a row that the open nodes are left."""
        return self._failures_in_a_row >= _MOST_FAILURES_IN_A_ROW

    def _should_stop(self) -> bool:
        is_finished = not self._open and not self._bound_of_visit
        return is_finished or self.gave_up or self._search.deadline.passed

    def _must_wait(self) -> bool:
        """Whether SDPs are running, and no other node or no other worker is left."""
        if not self._running:
            return False
        return not self._open or len(self._running) >= self._workers.width

    def _attempt_if_due(self) -> Visit | None:
        """The heuristic's next attempt. It needs one solved SDP for the size of the cost."""
        search = self._search
        if self._heuristic is None or not self.nodes or not search.pool.history:
            return None
        if self.bound < search.threshold and self._heuristic.is_due:
            return self._heuristic.attempt()
        return None

    def _visit_best_node(self) -> None:
        node = self._open[0].node
        if node.bound >= self._search.threshold:
            self._search.close(node.bound)
            self._open.clear()
            return
        visit = self._branching.visit(node)
        # The node leaves the heap only once its visit holds its bound, in case of an interrupt.
        self._bound_of_visit[visit] = node.bound
        heapq.heappop(self._open)
        self.nodes += 1
        self._advance(visit, None)

    def _start_outside_tree(self, visit: Visit) -> None:
        self._bound_of_visit[visit] = math.inf
        self._advance(visit, None)

    def _advance(self, visit: Visit, record: Record | None) -> None:
        """Start a visit, or resume it with a ``record``, until it ends or must wait for an SDP."""
        try:
            query = next(visit) if record is None else visit.send(record)
            while self._pool_answers(query):
                query = visit.send(self._search.pool.records[query.key])
        except StopIteration as end:
            for child in end.value:
                self._push(child)
            del self._bound_of_visit[visit]
        else:
            self._wait_for(query, visit)

    def _pool_answers(self, query: Query) -> bool:
        record = self._search.pool.records.get(query.key)
        return record is not None and record.answers(query)

    def _wait_for(self, query: Query, visit: Visit) -> None:
        """Make a visit wait for an SDP, which goes to a worker unless one already has it."""
        if query.key not in self._running:
            sdp = self._search.restriction(query)
            cutoff = (query.cutoff - sdp.offset) / sdp.unit
            job = sdp_job(
                sdp.program,
                self._solver,
                cutoff=cutoff + _CUTOFF_MARGIN * abs(cutoff),
                any_point=query.any_point,
                rough=query.rough,
                start=self._search.warm_start(query),
            )
            self._workers.submit(query.key, job)
            self._running[query.key] = _RunningSdp(query=query, sdp=sdp, waiting=[])
        self._running[query.key].waiting.append((visit, query))

    def _collect(self) -> None:
        """Take the next outcome from the workers, and resume the visits that it answers."""
        key, outcome = self._workers.collect()
        if outcome is None:
            outcome = Outcome("failed")
        self._solver.note_failure(outcome.mosek_failure)
        solved = self._running.pop(key)
        record = self._search.add_outcome(solved.query, solved.sdp, outcome)
        if record.status == "failed":
            self._failures_in_a_row += 1
        else:
            self._failures_in_a_row = 0

        for visit, query in solved.waiting:
            if query is solved.query or self._pool_answers(query):
                self._advance(visit, record)
            else:  # This visit needs the SDP solved further than the first one did.
                self._wait_for(query, visit)

    def _push(self, node: Node) -> None:
        heapq.heappush(self._open, _OpenNode(node.bound, -next(self._node_numbers), node))
