"""Branch on links, and leave the blocks of G and L that a node rules out out of its SDP.

That SDP bounds the control cost of every topology of the node. Turning a link off raises this
bound. Turning it on raises the price, and often needs no new SDP. Under `gross` a further link can
raise the cost or lose feasibility, so the search never assumes that more links are better. It uses
only these facts.

- A lower bound, or a proof of infeasibility, holds for every node with more zeros. So a link is
  settled with no SDP if an earlier SDP rules out having it, or rules out lacking it.
- A solution serves every topology that leaves its nonzero blocks free.
- A block can be set to zero if the links that it needs would raise the bound to the incumbent.
- An SDP can stop once its checked bound passes the incumbent, or once a checked point shows that it
  will not. The root and the incumbent are solved in full.

A node is split with no SDP if `estimate` expects that SDP to raise its bound only slightly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from topodsl.numerics.bitsets import bits_of, mask_of
from topodsl.synthesis.search.logic import State
from topodsl.synthesis.search.pool import Key, Query, Record
from topodsl.synthesis.search.state import Node, SearchState, Visit

_ROUGH = 0.1
"""Once an SDP has shown that it cannot prune its node, this relative accuracy is enough."""
_SLIGHT_SHARE = 0.7
"""An SDP is solved if it is expected to close this share of its node's gap to the incumbent."""
_SLIGHT_LINKS = 1.5
"""It is also solved if it is expected to raise the bound by the price of this many links."""


class Sides(NamedTuple):
    """The two children of a node for each of its undecided ``choices``.

    ``zeros`` and ``rises`` give each child's zero cells and its rise in price. The children with
    the choice off come first, and then those with it on.
    """

    choices: np.ndarray
    zeros: np.ndarray
    rises: np.ndarray


class ExactZeros:
    """Visits the nodes of a search in which the links only set variables to zero."""

    def __init__(self, search_state: SearchState) -> None:
        self.search_state = search_state
        self.logic, self.pool = search_state.logic, search_state.pool
        for record in sorted(self.pool.records.values(), key=lambda record: record.value):
            if search_state.incumbent is not None and search_state.deadline.passed:
                break
            self._offer(record)

    def visit(self, node: Node) -> Visit:
        """Close a node, tighten it, or split it in two."""
        search_state, logic, state = self.search_state, self.logic, node.state
        yield from search_state.polish()
        chosen = search_state.cheapest(state)
        if chosen is None:
            return []
        price, known = search_state.price(chosen), self.pool.bound(state.zeros)
        bound = max(node.bound, search_state.total(price, known))
        if bound >= search_state.threshold:
            return search_state.close(bound)
        if bound > node.bound:
            return [Node(bound, state)]
        tighter = self._without_dear_cells(state, known)
        if tighter == state:
            tighter = self._without_closed_sides(state, sides := self._sides(state))
        if tighter != state:
            return [] if tighter is None else [Node(bound, tighter)]

        settled = logic.pattern(chosen) == state.zeros and logic.allows(chosen)
        if settled or not search_state.control:
            own = yield from search_state.evaluate(chosen)
            if settled or bound >= search_state.threshold:
                return search_state.close(max(bound, own) if settled else bound)
        if not len(sides.choices) or self._worth_solving(Node(bound, state), price):
            cutoff = search_state.threshold - price if search_state.control else math.inf
            earlier = self.pool.records.get(key := Key(state.zeros))
            # The root's bound is reported for long, so the first SDP is solved in full.
            rough = _ROUGH if self.pool.history else 0.0
            record = yield Query(key, cutoff, any_point=not search_state.control, rough=rough)
            if record is not earlier:
                self._offer(record)
                yield from search_state.polish()
            bound = max(bound, search_state.total(price, self.pool.bound(state.zeros)))
        if bound >= search_state.threshold or not len(sides.choices):
            return search_state.close(bound)
        bit = 1 << self._best_split(Node(bound, state), sides)
        children = state._replace(off=state.off | bit), state._replace(on=state.on | bit)
        return [Node(bound, child) for child in map(logic.propagate, children) if child]

    def _worth_solving(self, node: Node, price: float) -> bool:
        """Whether the node's SDP may prune it, or lift its bound by much."""
        search_state, logic, zeros = self.search_state, self.logic, node.state.zeros
        if not search_state.control:
            return self.pool.best_feasible(zeros) is None
        if search_state.incumbent is None or Key(zeros) in self.pool.records:
            return True
        estimate = search_state.estimate
        cost = estimate.cost(estimate.strain(bits_of(zeros, len(logic.conditions))[None]))[0]
        room = search_state.threshold - node.bound
        slight = min(_SLIGHT_SHARE * room, _SLIGHT_LINKS * logic.prices.mean())
        return max(price + cost - node.bound, 0) >= slight

    def _sides(self, state: State) -> Sides:
        logic = self.logic
        on, off = bits_of(state.on, logic.count), bits_of(state.off, logic.count)
        choices = np.flatnonzero(~(on | off))
        flips = choices[:, None] == np.arange(logic.count)
        none, prices = np.zeros_like(flips), logic.prices[choices]
        zeros = logic.patterns(on | np.vstack([none, flips]), off | np.vstack([flips, none]))
        zeros = zeros | bits_of(state.zeros, len(logic.conditions))
        return Sides(choices, zeros, np.append(-prices, prices).clip(0))

    def _best_split(self, node: Node, sides: Sides) -> int:
        """The choice to branch on.

        For each undecided link, estimate how much of the gap closes with the link on, and with it
        off. Branch on the link with the largest product of the two.
        """
        search_state, estimate = self.search_state, self.search_state.estimate
        now = estimate.strain(bits_of(node.state.zeros, sides.zeros.shape[1])[None])
        strains, rises, shares = estimate.strain(sides.zeros).clip(now), sides.rises, 0.0
        if search_state.control:
            rises = rises + estimate.cost(strains) - estimate.cost(now)
        else:
            shares = (strains - now) / np.maximum(1 - now, 0.05)
        room = search_state.threshold - node.bound
        shares = shares + rises / (room if math.isfinite(room) else rises.sum() or 1)
        shares = np.minimum(shares, 1) + 1e-3 * (shares + min(shares.max(), 1)) + 1e-300
        return int(sides.choices[np.log(shares).reshape(2, -1).sum(axis=0).argmax()])

    def _offer(self, record: Record) -> None:
        """Offer a solved SDP's point on the cheapest topology that leaves its cells free."""
        logic, search_state = self.logic, self.search_state
        least = search_state.total(search_state.price(logic.gainful), record.value)
        if (record.point is None and record.solution is None) or least > search_state.objective:
            return
        state = logic.propagate(State(free=logic.all_cells & ~record.key.zeros))
        if state is None:
            return
        for chosen in {search_state.cheapest(state), state.on}:
            if chosen is not None and not logic.pattern(chosen) & ~record.key.zeros:
                search_state.offer(record, chosen)

    def _without_dear_cells(self, state: State, control: float) -> State | None:
        """Zero each cell whose links alone would lift the node's bound to the incumbent."""
        search_state, logic = self.search_state, self.logic
        greedy, zeros = logic.greedy(state), state.zeros
        base = search_state.total(search_state.price(greedy), control)
        for cell, (on, off) in logic.needs(state).items():
            bound = base + logic.price(on & ~greedy) - logic.price(off & greedy)
            if bound >= search_state.threshold or on & off:
                search_state.close(math.inf if on & off else bound)
                zeros |= 1 << cell
        return state if zeros == state.zeros else logic.propagate(state._replace(zeros=zeros))

    def _without_closed_sides(self, state: State, sides: Sides) -> State | None:
        """Settle each choice for which the SDPs solved so far rule out one of the two children."""
        search_state, logic = self.search_state, self.logic
        prices = search_state.price(logic.greedy(state)) + sides.rises
        controls = self.pool.bounds(sides.zeros)
        bounds = np.array(
            [search_state.total(*pair) for pair in zip(prices, controls, strict=True)]
        )
        if not (closed := bounds >= search_state.threshold).any():
            return state
        search_state.close(float(bounds[closed].min()))
        forced = np.zeros((2, logic.count), dtype=bool)
        forced[:, sides.choices] = closed.reshape(2, -1)
        on, off = state.on | mask_of(forced[0]), state.off | mask_of(forced[1])
        return logic.propagate(state._replace(on=on, off=off))
