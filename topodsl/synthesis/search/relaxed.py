"""The paper's search: relax δ to [0, 1] at each node, and branch on the most fractional link.

It serves Big-M rows, and any constraint that ties δ to the continuous variables. Its SDPs start
cold, because the nodes differ in their rows.
"""

from __future__ import annotations

import numpy as np

from topodsl.numerics.bitsets import mask_of
from topodsl.synthesis.search.logic import members
from topodsl.synthesis.search.pool import Key, Query
from topodsl.synthesis.search.state import Node, SearchState, Visit

_ROUND_EVERY = 10
"""At every this many nodes, the relaxed links are rounded and tried as a topology."""


class RelaxedLinks:
    def __init__(self, search_state: SearchState) -> None:
        self.search_state, self.logic, self._visits = search_state, search_state.logic, 0

    def visit(self, node: Node) -> Visit:
        search_state, logic, state = self.search_state, self.logic, node.state
        undecided = list(members(logic.all_choices & ~(state.on | state.off)))
        if not undecided:
            own = yield from search_state.evaluate(state.on)
            return search_state.close(max(node.bound, own))
        key, cutoff = (
            Key(state.zeros, state.on, state.off),
            search_state.threshold - search_state.fixed_price,
        )
        record = yield Query(key, cutoff, relaxed=True)
        bound = max(node.bound, record.bound + search_state.fixed_price)
        if not search_state.control:
            bound = max(bound, search_state.price(logic.greedy(state)))
        choice = undecided[0]
        if record.guide is not None and bound < search_state.threshold:
            fractional = np.minimum(record.guide, 1 - record.guide)[undecided]
            choice = undecided[int(fractional.argmax())]
            if self._visits % _ROUND_EVERY == 0 or fractional.max() < 1e-4:
                yield from search_state.evaluate(mask_of(record.guide > 0.5))
            if self._visits == 0:
                yield from search_state.evaluate(logic.all_choices & ~state.off)
            self._visits += 1
        if bound >= search_state.threshold:
            return search_state.close(bound)
        bit = 1 << choice
        sides = state._replace(off=state.off | bit), state._replace(on=state.on | bit)
        return [Node(bound, child) for child in map(logic.propagate, sides) if child is not None]
