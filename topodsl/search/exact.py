"""Branch on the zero blocks of G and L, which are what the control cost depends on.

The SDP of a node leaves out its zero cells and nothing else, so it bounds every topology of the
node. A branch either makes one more cell zero, which raises that bound, or keeps it free, which
takes no SDP and raises the price of the links that the cell needs.
"""

from __future__ import annotations

import math
import os

import numpy as np

from topodsl.search.ledger import Ledger, Node, Visit
from topodsl.search.logic import State, members
from topodsl.search.pool import Key, Query, Record

OPT = set(os.environ.get("OPT", "").split(","))


class ExactZeros:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.logic, self.pool = ledger, ledger.logic, ledger.pool
        cells = len(self.logic.conditions)
        self._rises, self._uses = np.zeros(cells), np.zeros(cells)
        for record in sorted(self.pool.records.values(), key=lambda record: record.value):
            self._offer(record)

    def visit(self, node: Node) -> Visit:
        ledger, logic, state = self.ledger, self.logic, node.state
        chosen = logic.cheapest(state)
        if chosen is None:
            return []
        price, known = ledger.price(chosen), self.pool.bound(state.zeros)
        bound = max(node.bound, ledger.total(price, known))
        if bound >= ledger.threshold:
            return ledger.close(bound)
        if bound > node.bound:
            return [node._replace(bound=bound)]
        if (fixed := self._without_dear_links(state, known)) != state:
            return [] if fixed is None else [node._replace(state=fixed)]

        pattern = logic.pattern(chosen)
        if not ledger.control or pattern == state.zeros:
            own = yield from ledger.evaluate(chosen)
            if bound >= ledger.threshold:
                return ledger.close(bound)
            if pattern == state.zeros and logic.allows(chosen):
                return ledger.close(max(bound, own))
        record = None if ledger.control else self.pool.witness(state.zeros)
        if record is None:
            cutoff = ledger.threshold - price if ledger.control else math.inf
            if "nocut" in OPT: cutoff = ledger.threshold
            record = yield Query(Key(state.zeros), cutoff, any_point=not ledger.control)
            self._learn(node, record)
        self._offer(record)
        bound = max(bound, ledger.total(price, record.bound))
        if bound >= ledger.threshold:
            return ledger.close(bound)
        return self._branch(Node(bound, state, record), chosen, pattern)

    def _branch(self, node: Node, chosen: int, pattern: int) -> list[Node]:
        """Split on a cell that the SDP uses and that the cheapest topology lacks."""
        state, cell = node.state, -1
        if "links" in OPT and (undecided := self.logic.all_choices & ~(state.on | state.off)):
            scores = self._scores(node.parent)
            def s(o): return sum(scores[k] for k, c in enumerate(self.logic.conditions) if (1 << o, 0) in c)
            bit = 1 << max(members(undecided), key=s)
            sides = state._replace(off=state.off | bit), state._replace(on=state.on | bit)
        elif cells := list(members(pattern & ~state.zeros & ~state.free)):
            cell = cells[int(np.argmax(self._scores(node.parent)[cells]))]
            sides = state._replace(zeros=state.zeros | 1 << cell), state._replace(free=state.free | 1 << cell)
        elif pattern & ~state.zeros or not self.logic.allows(chosen):
            undecided = self.logic.all_choices & ~(state.on | state.off)
            clash = [c for k in members(pattern & state.free) for c in self.logic.conditions[k]]
            held = [a | p for a, p in clash if not (a & chosen or p & ~chosen)]
            bit = 1 << next(members(held[0] & undecided if held else undecided))
            sides = state._replace(off=state.off | bit), state._replace(on=state.on | bit)
        else:
            return self.ledger.close(node.bound)
        children = zip(map(self.logic.propagate, sides), (cell, -1), strict=True)
        return [node._replace(state=child, cell=k) for child, k in children if child is not None]

    def _scores(self, record: Record | None) -> np.ndarray:
        """The rise in cost expected of zeroing each cell: its squared size, times its past rate."""
        guide = np.ones(len(self._uses)) if record is None or record.guide is None else record.guide
        if "plain" in OPT or not self._uses.any(): return guide
        usual = self._rises.sum() / self._uses.sum()
        weight = 0.1 * self._uses.sum() / np.count_nonzero(self._uses)
        return guide**POW * (self._rises + usual * weight) / (self._uses + weight)

    def _learn(self, node: Node, record: Record) -> None:
        parent = node.parent
        if node.cell >= 0 and parent is not None and parent.guide is not None and self.ledger.control:
            rise = min(record.bound, self.ledger.objective) - parent.bound
            if math.isfinite(rise):
                self._rises[node.cell] += max(rise, 0)
                self._uses[node.cell] += parent.guide[node.cell] ** POW

    def _offer(self, record: Record) -> None:
        """A point serves every topology that leaves its cells free: offer the cheapest."""
        logic, ledger = self.logic, self.ledger
        least = ledger.total(ledger.price(logic.gainful), record.value)
        if record.point is None or least > ledger.objective:
            return
        state = logic.propagate(State(free=logic.all_cells & ~record.key.zeros))
        for chosen in () if state is None else (logic.cheapest(state), state.on):
            if chosen is not None and not logic.pattern(chosen) & ~record.key.zeros:
                ledger.offer(record, chosen)

    def _without_dear_links(self, state: State, control: float) -> State | None:
        """Turn off each link whose price alone lifts the node's bound to the incumbent."""
        ledger, logic = self.ledger, self.logic
        base, off = ledger.total(ledger.price(logic.greedy(state)), control), state.off
        for k in members(logic.all_choices & ~(state.on | state.off | logic.gainful)):
            if base + logic.prices[k] >= ledger.threshold:
                ledger.close(base + logic.prices[k])
                off |= 1 << k
        if off != state.off:
            return logic.propagate(state._replace(off=off))
        if "probe" in OPT:
            zeros = state.zeros
            for k in members(logic.all_cells & ~(state.zeros | state.free)):
                trial = logic.propagate(state._replace(free=state.free | 1 << k))
                b = math.inf if trial is None else ledger.total(ledger.price(logic.greedy(trial)), max(control, self.pool.bound(trial.zeros)))
                if b >= ledger.threshold:
                    ledger.close(b); zeros |= 1 << k
            if zeros != state.zeros:
                return logic.propagate(state._replace(zeros=zeros))
        return state
POW = float(os.environ.get("POW", 2))
