"""Best-first branch and bound. It knows neither the constraints nor how a node is split.

The work on a node is a generator, which yields each SDP that it needs and is resumed with the
result. So several nodes can wait for the workers at once.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable

from topodsl.lmi.misdp import Restriction
from topodsl.numerics.sdp import Outcome, choose_solver
from topodsl.numerics.workers import Workers, sdp_job
from topodsl.synthesis.search.exact import ExactZeros
from topodsl.synthesis.search.heuristic import LocalSearch
from topodsl.synthesis.search.logic import State
from topodsl.synthesis.search.pool import Query, Record
from topodsl.synthesis.search.relaxed import RelaxedLinks
from topodsl.synthesis.search.state import Node, SearchState, Visit

_FAILURES = 30
"""After this many solver failures in a row, the search gives up."""


class Tree:
    """The open nodes. `bound` holds for every topology at any moment, even after an interrupt."""

    def __init__(self, search_state: SearchState, workers: Workers[Outcome], solver: str) -> None:
        self.search_state, self._workers = search_state, workers
        self._solver, coupled = choose_solver(solver), search_state.misdp.coupled
        self.nodes = self.failures = 0
        self._strategy = RelaxedLinks(search_state) if coupled else ExactZeros(search_state)
        self._order = itertools.count()
        self._heap: list[tuple[float, int, Node]] = []
        self._visiting: dict[Visit, float] = {}
        self._waiting: dict[object, tuple[Query, Restriction, list[tuple[Visit, Query]]]] = {}
        self._local: LocalSearch | None = None
        if (root := search_state.logic.propagate(State())) is not None:
            self._push(Node(-math.inf, root))
            start = search_state.cheapest(root)
            if not coupled and search_state.logic.conditions and start is not None:
                self._local = LocalSearch(search_state, start)

    @property
    def bound(self) -> float:
        best = self._heap[0][0] if self._heap else math.inf
        return min(
            best, self.search_state.floor, self.search_state.objective, *self._visiting.values()
        )

    @property
    def gave_up(self) -> bool:
        return self.failures >= _FAILURES

    @property
    def finished(self) -> bool:
        return not self._heap and not self._visiting

    def run(self, tick: Callable[[], None]) -> None:
        """Search until done or out of time, calling ``tick`` between steps."""
        while not (self.finished or self.gave_up or self.search_state.deadline.passed):
            tick()
            if self._waiting and (not self._heap or len(self._waiting) >= self._workers.width):
                self._collect()
            elif not self._improve():
                node = self._heap[0][2]
                if node.bound >= self.search_state.threshold:
                    self.search_state.close(node.bound)
                    self._heap.clear()
                    continue
                visit = self._strategy.visit(node)
                self._visiting[visit] = node.bound
                heapq.heappop(self._heap)
                self.nodes += 1
                self._advance(visit, None)

    def complete(self, visit: Visit) -> None:
        """Carry out one more piece of work, outside the tree."""
        if self.search_state.deadline.passed:
            return
        self._visiting[visit] = math.inf
        self._advance(visit, None)
        while visit in self._visiting and not self.search_state.deadline.passed:
            self._collect()

    def _improve(self) -> bool:
        """Run the local search if it is due. It needs one solved SDP for the size of the cost."""
        search_state = self.search_state
        ready = self.nodes and search_state.pool.history and self.bound < search_state.threshold
        if self._local is None or not ready or not self._local.due:
            return False
        self._visiting[visit := self._local.attempt()] = math.inf
        self._advance(visit, None)
        return True

    def _advance(self, visit: Visit, record: Record | None) -> None:
        try:
            query = next(visit) if record is None else visit.send(record)
            while not self._ask(visit, query):
                query = visit.send(self.search_state.pool.records[query.key])
        except StopIteration as done:
            for child in done.value:
                self._push(child)
            del self._visiting[visit]

    def _ask(self, visit: Visit, query: Query) -> bool:
        """Make the visit wait for an SDP and return True, unless the pool has the answer."""
        known = self.search_state.pool.records.get(query.key)
        if known is not None and known.answers(query):
            return False
        if query.key not in self._waiting:
            sdp = self.search_state.restriction(query)
            cutoff = (query.cutoff - sdp.offset) / sdp.unit
            job = sdp_job(
                sdp.program,
                self._solver,
                cutoff=cutoff + 1e-12 * abs(cutoff),
                any_point=query.any_point,
                rough=query.rough,
                start=self.search_state.start(query),
            )
            self._workers.submit(query.key, job)
            self._waiting[query.key] = query, sdp, []
        self._waiting[query.key][2].append((visit, query))
        return True

    def _collect(self) -> None:
        key, outcome = self._workers.collect()
        outcome = outcome or Outcome("failed")
        self._solver.note_failure(outcome.mosek_failure)
        asked, sdp, visits = self._waiting.pop(key)
        record = self.search_state.enter(asked, sdp, outcome)
        self.failures = self.failures + 1 if record.status == "failed" else 0
        for visit, query in visits:
            if query is asked or not self._ask(visit, query):
                self._advance(visit, record)

    def _push(self, node: Node) -> None:
        heapq.heappush(self._heap, (node.bound, -next(self._order), node))
