"""Find good designs early, by a local search on the estimate of the cost.

A topology's *score* is its estimated objective, which needs no SDP. With the performance loss s and
the least cost c₀ of `estimate`, it is

    price + c₀ / (1 − s)²                    for codesign,
    price + penalty · max(s − aim, 0)        for a sequential design.

One *attempt* takes these steps.

1. Draw the estimate's weights at random, more widely after each attempt that failed.
2. From the incumbent, move to the neighbouring topology with the best score until none is better.
   The first attempts start from the cheapest topology too.
3. Make a few random moves from the best topology so far, and descend again. Repeat this.
4. Of the topologies that were met, take the best that is untried and may beat the incumbent. It
   alone gets an SDP, from which the estimate learns.

The attempts come before the nodes of the tree, until several in a row have failed. After that they
take a small share of the SDPs.

A block of G is free where everyone who hears one agent also hears the other. So the links that pay
are transitive: cliques, and cliques that listen to other cliques. Most moves keep them so. On large
problems the first attempts look at cliques alone: those have the fewest links for the blocks that
they free, and an estimate that has not met one rates them poorly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from topodsl.lmi.link_program import ROW_TOLERANCE
from topodsl.numerics.bitsets import bits_of, mask_of
from topodsl.synthesis.search.state import SearchState, Visit

_CANDIDATE_ACCURACY = 0.01
"""The relative accuracy to which a candidate is solved. A winner is solved in full later."""

_CHOICES_PER_FAILURE = 6
"""The attempts come first until one in a row has failed for every so many choices, and one more."""

_LATE_ATTEMPTS_PER_SDP = 0.04
"""After that, so many attempts are made for each SDP of the search. They do not raise its bound."""

_CHOICES_PER_CLIQUE_ATTEMPT = 40
"""For every so many choices of link, one of the first attempts looks at cliques alone."""

_TRIES_FROM_CHEAPEST = 3
"""Until so many topologies have been tried, an attempt also starts from the cheapest one."""

_LEAST_SPREAD = 0.5
"""The weights are drawn with this share of their deviation, and up to all of it after failures."""

_RESTARTS = 4
"""How often an attempt descends again from near its best topology. Each costs time, but no SDP."""

_MOVES_PER_RESTART = 3
"""The random moves before such a descent. With too few, it falls back to where it came from."""

_MOST_PAIRS = 200
"""The most pairs of agents that one step looks at, which bounds its time and memory."""

_CANDIDATES_PER_STEP = 20
"""So many of the best neighbours of each step are kept, in case the very best was tried before."""

_LEAST_IMPROVEMENT = 1e-9
"""A step must lower the score by this share, so that rounding cannot keep a descent going."""

_ESTIMATE_ALLOWANCE = 0.02
"""A candidate is solved unless its estimate is worse than the incumbent by more than this share."""

_FIRST_AIM = 0.8
"""A sequential design first aims at this performance loss, to be likely to be feasible."""

_LATER_AIM = 0.97
"""Once an attempt has succeeded, it aims at this loss, to save links."""

_PENALTY_PER_TOTAL_PRICE = 3
"""A loss above the aim is charged at this many times the price of all links together."""

_FORBIDDEN_SCORE = np.finfo(float).max / 2
"""The score of a topology that breaks a rule on the links. It is finite, so that sums with it are
too."""


class LocalMinimum(NamedTuple):
    """Where a descent ended, with a Boolean for each choice."""

    score: float
    topology: np.ndarray


class LocalSearch:
    """The attempts of one search, whose cheapest topology is ``cheapest``.

    Within an attempt a topology is an array of Booleans, so that many are scored at once.
    """

    def __init__(self, search_state: SearchState, cheapest: int) -> None:
        self._search = search_state
        self._logic = search_state.logic
        self._cheapest = bits_of(cheapest, self._logic.count)
        self._rng = np.random.default_rng(0)

        choices = search_state.choices
        # Links that are no choice have a negative option, and so come first among the unique ones.
        _, first_links = np.unique(choices.option.ravel(), return_index=True)
        self._link_of_choice = first_links[-self._logic.count :]
        self._agent_pairs = np.argwhere(choices.candidates | choices.candidates.T)

        self._tried: set[int] = set()
        self._failures_allowed = 1 + self._logic.count // _CHOICES_PER_FAILURE
        self._failures_in_a_row = 0
        self._attempts = 0
        self._late_attempts = 0
        self._has_succeeded = False

    @property
    def is_due(self) -> bool:
        """Whether an attempt is worth more than the tree's next SDP."""
        if self._failures_in_a_row < self._failures_allowed:
            return True
        return self._late_attempts + 1 <= _LATE_ATTEMPTS_PER_SDP * self._search.solves

    def attempt(self) -> Visit:
        """Propose one topology and solve its SDP. It adds no node to the tree."""
        search = self._search
        objective_before = search.objective
        if self._failures_in_a_row >= self._failures_allowed:
            self._late_attempts += 1
        self._attempts += 1
        # It counts as a failure until its SDP is back, since other attempts may start meanwhile.
        self._failures_in_a_row += 1

        chosen = self._proposal()
        if chosen is not None:
            self._tried.add(chosen)
            yield from search.evaluate(chosen, _CANDIDATE_ACCURACY)
        if search.objective < objective_before:
            self._failures_in_a_row = 0
            self._has_succeeded = True
        return []

    @property
    def _cliques_only(self) -> bool:
        if not self._search.minimises_control_cost:
            return False
        candidates = self._search.choices.candidates
        is_early = self._attempts <= self._logic.count // _CHOICES_PER_CLIQUE_ATTEMPT
        return is_early and np.array_equal(candidates, candidates.T)

    def _proposal(self) -> int | None:
        """The untried topology that looks best, if it looks better than the incumbent."""
        weights = self._search.estimate.draw_weights(self._rng, self._spread())
        candidates: dict[int, float] = {}
        minima = [self._descend(start, weights, candidates) for start in self._starts()]
        best = min(minima, key=lambda minimum: minimum.score)
        for _ in range(_RESTARTS):
            if self._search.deadline.passed:
                return None
            start = best.topology
            for _ in range(_MOVES_PER_RESTART):
                start = self._rng.choice(self._neighbours(start))
            minimum = self._descend(start, weights, candidates)
            if minimum.score < best.score:
                best = minimum
        return self._best_untried(candidates)

    def _spread(self) -> float:
        """The share of their deviation by which the drawn weights differ from the estimate."""
        if not self._tried:
            return 0.0
        failed_share = self._failures_in_a_row / self._failures_allowed
        return min(_LEAST_SPREAD + (1 - _LEAST_SPREAD) * failed_share, 1)

    def _starts(self) -> list[np.ndarray]:
        incumbent = self._search.incumbent
        if incumbent is None or self._cliques_only:
            return [self._cheapest]
        starts = [bits_of(incumbent.chosen, self._logic.count)]
        if len(self._tried) < _TRIES_FROM_CHEAPEST:
            starts.append(self._cheapest)
        return starts

    def _descend(
        self, topology: np.ndarray, weights: np.ndarray, candidates: dict[int, float]
    ) -> LocalMinimum:
        """Move to the best neighbour until none is better. Note the good ones in ``candidates``."""
        score = self._scores(topology[None], weights)[0]
        while not self._search.deadline.passed:
            nearby = np.vstack([topology, self._neighbours(topology)])
            scores = self._scores(nearby, weights)
            ranking = np.argsort(scores, kind="stable")[:_CANDIDATES_PER_STEP]
            for k in ranking:
                candidates[mask_of(nearby[k])] = scores[k]
            best = ranking[0]
            improves = scores[best] < score - _LEAST_IMPROVEMENT * abs(score)
            if not improves:
                break
            score = scores[best]
            topology = nearby[best]
        return LocalMinimum(score, topology)

    def _best_untried(self, candidates: dict[int, float]) -> int | None:
        """The topology with the best score among those that deserve an SDP."""
        search = self._search
        score_limit = search.threshold - search.fixed_price
        if self._cliques_only:
            score_limit = _FORBIDDEN_SCORE
        elif search.minimises_control_cost:
            score_limit += _ESTIMATE_ALLOWANCE * abs(score_limit)
        for chosen in sorted(candidates, key=candidates.__getitem__):
            if candidates[chosen] >= score_limit:
                break
            if chosen not in self._tried and search.is_open(chosen):
                return chosen
        return None

    def _neighbours(self, topology: np.ndarray) -> np.ndarray:
        """A row for each topology that is one move away."""
        choices = self._search.choices
        pairs = self._agent_pairs
        if len(pairs) > _MOST_PAIRS:
            pairs = self._rng.choice(pairs, _MOST_PAIRS, replace=False)
        deltas = _after_each_move(choices.delta(topology), pairs)
        if choices.bidirectional or self._cliques_only:
            deltas &= deltas.mT
        return deltas.reshape(len(deltas), -1)[:, self._link_of_choice]

    def _scores(self, topologies: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The estimated objective of each topology, less the price of the required links."""
        logic = self._logic
        estimate = self._search.estimate
        loss = estimate.loss(logic.zero_cells_of_each(topologies, ~topologies), weights)
        scores = topologies @ logic.prices
        if self._search.minimises_control_cost:
            scores += estimate.cost(loss)
        else:
            aim = _LATER_AIM if self._has_succeeded else _FIRST_AIM
            penalty = _PENALTY_PER_TOTAL_PRICE * np.abs(logic.prices).sum()
            scores += penalty * (loss - aim).clip(0)
        slacks = topologies @ logic.rows[:, :-1].T + logic.rows[:, -1]
        breaks_a_rule = (slacks < -ROW_TOLERANCE).any(axis=1)
        return np.where(breaks_a_rule, _FORBIDDEN_SCORE, scores)


def _after_each_move(delta: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """A stack of δ, indexed [move, receiver, sender], each one move from ``delta``. Some repeat.

    The moves of one agent are made for every agent, and those of two for each (a, b) of ``pairs``.
    """
    # Row i of each of these is a set of agents: i itself, those it hears, those that hear it, and
    # those that do both.
    itself = np.eye(len(delta), dtype=bool)
    hears = delta | itself
    heard_by = hears.T
    clique = hears & heard_by

    def links(receivers: np.ndarray, senders: np.ndarray) -> np.ndarray:
        """For each move, all links from its set of senders to its set of receivers."""
        return receivers[:, :, None] & senders[:, None, :]

    hears_nobody = hears & ~itself[:, :, None]
    sends_to_nobody = hears & ~itself[:, None, :]
    isolated = hears_nobody & sends_to_nobody

    a, b = pairs.T
    a_isolated = isolated[a]
    a_hears_as_b = links(itself[a], hears[b])
    a_is_heard_as_b = links(heard_by[b], itself[a])
    a_listens_to_b = hears | links(heard_by[a], hears[b])
    a_stops_listening = hears & ~links(clique[a], clique[b])
    return np.concatenate(
        [
            hears_nobody,
            sends_to_nobody,
            isolated,
            hears & ~links(itself, clique),  # An agent leaves its clique, but still sends to it,
            hears & ~links(clique, itself),  # or still hears it.
            hears ^ links(itself[a], itself[b]),  # One link is added or dropped.
            a_listens_to_b,  # Whoever hears a hears all that b does.
            a_listens_to_b | links(heard_by[b], hears[a]),  # Two cliques merge.
            a_stops_listening,  # One clique stops hearing another,
            a_stops_listening | links(clique[b], clique[a]),  # and is heard by it instead.
            a_isolated | a_hears_as_b | a_is_heard_as_b,  # An agent moves to another's clique,
            a_isolated | a_hears_as_b,  # or only listens there,
            a_isolated | a_is_heard_as_b,  # or only sends there.
        ]
    )
