"""Bound one node of the tree, and close it, tighten it or split it in two.

A node stands for the topologies that agree with its choices. It is closed once its lower bound
reaches the *threshold*, which is the incumbent's objective less the gap. There are two ways to find
that bound.

**Exact zeros** serve where the links only set variables to zero. The node's SDP leaves out the
cells that its choices force to zero, and so bounds the control cost of all its topologies:

    bound = price of the node's cheapest topology + value of the SDP without the node's zero cells.

Turning a link off raises the second term. Turning it on raises the first, and often needs no new
SDP. A visit takes these steps, and ends at the first that closes or changes the node.

1. Bound the node by the SDPs that were solved before.
2. Set a cell to zero if the links that it needs would raise the bound to the threshold.
3. Settle a choice if an earlier SDP rules out having it, or rules out lacking it.
4. If the node's cheapest topology has no more zeros than the node, it is the node's best. Solve it,
   and close the node.
5. Solve the node's SDP, unless `estimate` expects that to raise the bound only slightly.
6. Split on the choice whose two children are both expected to close the most of the gap.

Under `gross` a further link can raise the cost or lose feasibility, so the search never assumes
that more links are better. It uses only these facts.

- A lower bound, or a proof of infeasibility, holds for every node with more zeros.
- A solution serves every topology that leaves its nonzero cells free.
- An SDP can stop once its checked bound passes the threshold, or once a checked point shows that it
  will not. The root and the incumbent are solved in full.

**Relaxed links** are the paper's search. They serve Big-M rows, and any constraint that ties δ to
the continuous variables. The node's SDP relaxes each undecided choice to [0, 1]:

    bound = min Σ price·δ + control cost,    over the LMIs and 0 ≤ δ ≤ 1.

The node is split on its most fractional choice, and now and then δ is rounded and tried as a
topology. These SDPs start cold, because the nodes differ in their rows.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from topodsl.numerics.bitsets import bits_of, mask_of
from topodsl.synthesis.search.logic import Decisions, Logic, members
from topodsl.synthesis.search.pool import Key, Query, Record
from topodsl.synthesis.search.state import Node, SearchState, Visit

_NODE_ACCURACY = 0.1
"""Once an SDP has shown that it cannot prune its node, this relative accuracy is enough."""

_LEAST_RISE_PER_GAP = 0.7
"""An SDP is solved if it is expected to close this share of its node's gap to the threshold."""

_LEAST_RISE_IN_LINKS = 1.5
"""It is also solved if it is expected to raise the bound by the price of this many links. Higher
values of these two trade fewer SDPs for more nodes."""

_LEAST_LOSS_TO_INFEASIBILITY = 0.05
"""A node is taken to be at least this performance loss from infeasible, to divide by that."""

_TIE_BREAK = 1e-3
"""The weight that ranks two choices if a child of each closes all of the gap, or none of it."""

_LEAST_SCORE = 1e-300
"""This keeps the logarithm of a score of 0 finite."""

_NODES_PER_ROUNDING = 10
"""The relaxed links are rounded and tried once in so many nodes. Each try may cost an SDP."""

_INTEGRALITY_TOLERANCE = 1e-4
"""They are also tried whenever all are this close to 0 or 1."""


class PossibleChildren(NamedTuple):
    """The two children that a node would have for each of its undecided ``choices``.

    ``zeros`` and ``price_rises`` give each child's zero cells and its rise in price. The children
    with the choice off come first, and then those with it on.
    """

    choices: np.ndarray
    zeros: np.ndarray
    price_rises: np.ndarray


class ExactZeros:
    """Visits the nodes of a search in which the links only set variables to zero."""

    def __init__(self, search_state: SearchState) -> None:
        self._search = search_state
        self._logic = search_state.logic
        self._pool = search_state.pool
        # The pool may hold points from the centralized gain, or from a search at other prices.
        for record in sorted(self._pool.records.values(), key=lambda record: record.value):
            if search_state.incumbent is not None and search_state.deadline.passed:
                break
            self._offer(record)

    def visit(self, node: Node) -> Visit:
        """Close a node, tighten it, or split it in two. The numbers are the module's steps."""
        search = self._search
        logic = self._logic
        state = node.state
        yield from search.solve_incumbent_in_full()

        # 1. What the earlier SDPs prove.
        cheapest = search.cheapest(state)
        if cheapest is None:
            return []
        price = search.price(cheapest)
        cost_bound = self._pool.bound(state.zeros)
        bound = max(node.bound, search.total(price, cost_bound))
        if bound >= search.threshold:
            return search.close(bound)
        if bound > node.bound:
            return [Node(bound, state)]  # Another node may have the least bound now.

        # 2 and 3. What they settle.
        tighter = self._without_costly_cells(state, cost_bound)
        if tighter == state:
            children = self._possible_children(state)
            tighter = self._without_closed_children(state, children)
        if tighter is None:
            return []
        if tighter != state:
            return [Node(bound, tighter)]

        # 4. The cheapest topology. A sequential design always tries it, as only its price counts.
        cheapest_is_best = logic.zero_cells(cheapest) == state.zeros and logic.allows(cheapest)
        if cheapest_is_best:
            bound_of_cheapest = yield from search.evaluate(cheapest)
            return search.close(max(bound, bound_of_cheapest))
        if not search.minimises_control_cost:
            yield from search.evaluate(cheapest)
            if bound >= search.threshold:
                return search.close(bound)

        # 5. The node's own SDP.
        is_leaf = len(children.choices) == 0
        if is_leaf or self._is_worth_solving(Node(bound, state), price):
            yield from self._solve(state, price)
            bound = max(bound, search.total(price, self._pool.bound(state.zeros)))
        if bound >= search.threshold or is_leaf:
            return search.close(bound)

        # 6. The split.
        node = Node(bound, state)
        return _split(logic, node, self._best_choice(node, children))

    def _without_costly_cells(self, state: Decisions, cost_bound: float) -> Decisions | None:
        """Zero each cell whose links alone would lift the node's bound to the threshold."""
        search = self._search
        logic = self._logic
        greedy = logic.greedy(state)
        node_bound = search.total(search.price(greedy), cost_bound)
        zeros = state.zeros
        for cell, (needed_on, needed_off) in logic.needs(state).items():
            if needed_on & needed_off:  # No topology of the node leaves this cell free.
                zeros |= 1 << cell
                continue
            added_price = logic.price(needed_on & ~greedy)
            dropped_price = logic.price(needed_off & greedy)
            bound_if_free = node_bound + added_price - dropped_price
            if bound_if_free >= search.threshold:
                search.close(bound_if_free)
                zeros |= 1 << cell
        if zeros == state.zeros:
            return state
        return logic.propagate(state._replace(zeros=zeros))

    def _possible_children(self, state: Decisions) -> PossibleChildren:
        logic = self._logic
        on = bits_of(state.on, logic.count)
        off = bits_of(state.off, logic.count)
        undecided = np.flatnonzero(~(on | off))
        one_choice = undecided[:, None] == np.arange(logic.count)
        no_choice = np.zeros_like(one_choice)
        children_on = on | np.vstack([no_choice, one_choice])
        children_off = off | np.vstack([one_choice, no_choice])
        zeros = logic.zero_cells_of_each(children_on, children_off)
        prices = logic.prices[undecided]
        return PossibleChildren(
            choices=undecided,
            zeros=zeros | bits_of(state.zeros, len(logic.conditions)),
            price_rises=np.append(-prices, prices).clip(0),
        )

    def _without_closed_children(
        self, state: Decisions, children: PossibleChildren
    ) -> Decisions | None:
        """Settle each choice for which the SDPs solved so far rule out one of the two children."""
        search = self._search
        logic = self._logic
        prices = search.price(logic.greedy(state)) + children.price_rises
        cost_bounds = self._pool.bounds(children.zeros)
        bounds = np.array(
            [search.total(price, cost) for price, cost in zip(prices, cost_bounds, strict=True)]
        )
        is_closed = bounds >= search.threshold
        if not is_closed.any():
            return state
        search.close(float(bounds[is_closed].min()))

        closed_by_choice = np.zeros((2, logic.count), dtype=bool)
        closed_by_choice[:, children.choices] = is_closed.reshape(2, -1)
        closed_if_off, closed_if_on = closed_by_choice
        on = state.on | mask_of(closed_if_off)
        off = state.off | mask_of(closed_if_on)
        return logic.propagate(state._replace(on=on, off=off))

    def _is_worth_solving(self, node: Node, price: float) -> bool:
        """Whether the node's SDP may prune it, or lift its bound by much."""
        search = self._search
        zeros = node.state.zeros
        if not search.minimises_control_cost:
            return self._pool.best_feasible(zeros) is None
        if search.incumbent is None or Key(zeros) in self._pool.records:
            return True

        estimate = search.estimate
        loss = estimate.loss(bits_of(zeros, len(self._logic.conditions))[None])
        expected_rise = max(price + estimate.cost(loss)[0] - node.bound, 0)
        gap = search.threshold - node.bound
        link_price = self._logic.prices.mean()
        return expected_rise >= min(_LEAST_RISE_PER_GAP * gap, _LEAST_RISE_IN_LINKS * link_price)

    def _solve(self, state: Decisions, price: float) -> Generator[Query, Record, None]:
        """Solve a node's SDP as far as pruning needs, and offer its point as the incumbent."""
        search = self._search
        key = Key(state.zeros)
        earlier_record = self._pool.records.get(key)
        # The root's bound is reported for long, so the first SDP is solved in full.
        accuracy = _NODE_ACCURACY if self._pool.history else 0.0
        record = yield Query(
            key,
            cutoff=search.cutoff(price),
            any_point=not search.minimises_control_cost,
            rough=accuracy,
        )
        if record is not earlier_record:
            self._offer(record)
            yield from search.solve_incumbent_in_full()

    def _best_choice(self, node: Node, children: PossibleChildren) -> int:
        """The choice to branch on.

        For each undecided choice, estimate the share of the gap that closes with it on, and with it
        off. Branch on the choice with the largest product of the two. In a sequential design a
        child also closes by becoming infeasible, so its share of the way there is added.
        """
        search = self._search
        estimate = search.estimate
        node_loss = estimate.loss(bits_of(node.state.zeros, children.zeros.shape[1])[None])
        child_losses = estimate.loss(children.zeros).clip(node_loss)
        if search.minimises_control_cost:
            rises = children.price_rises + estimate.cost(child_losses) - estimate.cost(node_loss)
            towards_infeasible = 0.0
        else:
            rises = children.price_rises
            loss_left = np.maximum(1 - node_loss, _LEAST_LOSS_TO_INFEASIBILITY)
            towards_infeasible = (child_losses - node_loss) / loss_left

        gap = search.threshold - node.bound
        if not math.isfinite(gap):  # With no incumbent, the rises are compared with each other.
            total_rise = rises.sum()
            gap = total_rise if total_rise else 1
        shares = towards_infeasible + rises / gap
        tie_break = _TIE_BREAK * (shares + min(shares.max(), 1))
        scores = np.minimum(shares, 1) + tie_break + _LEAST_SCORE
        log_products = np.log(scores).reshape(2, -1).sum(axis=0)
        return int(children.choices[log_products.argmax()])

    def _offer(self, record: Record) -> None:
        """Offer a solved SDP's point on the cheapest topology that leaves its cells free."""
        search = self._search
        logic = self._logic
        if record.point is None and record.solution is None:
            return
        least_objective = search.total(search.price(logic.negatively_priced), record.value)
        if least_objective > search.objective:
            return
        free_cells = logic.all_cells & ~record.key.zeros
        state = logic.propagate(Decisions(free=free_cells))
        if state is None:
            return
        for chosen in {search.cheapest(state), state.on}:
            if chosen is not None and not logic.zero_cells(chosen) & free_cells:
                search.offer(record, chosen)


class RelaxedLinks:
    """Visits the nodes of a search in which the links are variables of the SDPs."""

    def __init__(self, search_state: SearchState) -> None:
        self._search = search_state
        self._logic = search_state.logic
        self._relaxed_points = 0

    def visit(self, node: Node) -> Visit:
        """Close a node, or split it on its most fractional choice."""
        search = self._search
        logic = self._logic
        state = node.state
        undecided = list(members(logic.all_choices & ~(state.on | state.off)))
        if not undecided:
            bound_of_topology = yield from search.evaluate(state.on)
            return search.close(max(node.bound, bound_of_topology))

        key = Key(state.zeros, state.on, state.off)
        record = yield Query(key, cutoff=search.threshold - search.fixed_price, relaxed=True)
        bound = max(node.bound, record.bound + search.fixed_price)
        if not search.minimises_control_cost:
            bound = max(bound, search.price(logic.greedy(state)))

        choice = undecided[0]
        relaxed = record.relaxed_choices
        if relaxed is not None and bound < search.threshold:
            distance_to_integer = np.minimum(relaxed, 1 - relaxed)[undecided]
            choice = undecided[int(distance_to_integer.argmax())]
            is_integral = distance_to_integer.max() < _INTEGRALITY_TOLERANCE
            if is_integral or self._relaxed_points % _NODES_PER_ROUNDING == 0:
                yield from search.evaluate(mask_of(relaxed > 0.5))
            if self._relaxed_points == 0:
                yield from search.evaluate(logic.all_choices & ~state.off)
            self._relaxed_points += 1

        if bound >= search.threshold:
            return search.close(bound)
        return _split(logic, Node(bound, state), choice)


def _split(logic: Logic, node: Node, choice: int) -> list[Node]:
    """The node's children with the ``choice`` off and on, less any that holds no topology."""
    state = node.state
    bit = 1 << choice
    with_off = logic.propagate(state._replace(off=state.off | bit))
    with_on = logic.propagate(state._replace(on=state.on | bit))
    return [Node(node.bound, child) for child in (with_off, with_on) if child is not None]
