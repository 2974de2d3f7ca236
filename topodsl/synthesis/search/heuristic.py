"""Find good designs early by a local search on the estimate of the cost.

Only the topology where the local search ends gets an SDP. The attempts run before the tree does,
until there has been one miss in a row for every six choices of link. After that they take a small
share of the SDPs. On large problems the first attempts look at cliques alone: those have the fewest
links for the blocks that they free, and an estimate that has not met one rates them poorly.
"""

from __future__ import annotations

import numpy as np

from topodsl.lmi.link_program import SLACK
from topodsl.numerics.bitsets import bits_of, mask_of
from topodsl.synthesis.search.moves import neighbours
from topodsl.synthesis.search.state import SearchState, Visit

_ROUGH = 0.01
"""The relative accuracy to which a candidate is solved."""
_SHARE = 0.04
"""After the first run of misses, this many attempts are made for each SDP of the search."""
_HOPE = 0.02
"""A candidate is solved unless its estimate is worse than the incumbent by more than this share."""
_KICKS = 4
"""How often an attempt starts again, a few random moves from its best topology."""
_CLIQUES = 40
"""For every this many choices of link, one of the first attempts looks at cliques alone."""
_PAIRS = 200
"""The most pairs of agents that one step of the local search looks at."""
_SAFE = 0.8
"""A sequential design aims its first topology at this strain, to be likely to be feasible."""
_DARING = 0.97
"""Once it has a feasible topology, it aims at this strain, to save links."""


class LocalSearch:
    """Each attempt draws weights for the estimate, minimises it, and solves the SDP at the end."""

    def __init__(self, search_state: SearchState, start: int) -> None:
        self.search_state, self._logic = search_state, search_state.logic
        self._start, self._rng = bits_of(start, search_state.logic.count), np.random.default_rng(0)
        option = search_state.choices.option.ravel()
        self._links = np.unique(option, return_index=True)[1][-search_state.logic.count :]
        self._pairs = np.argwhere(
            search_state.choices.candidates | search_state.choices.candidates.T
        )
        self._tried: set[int] = set()
        self._patience = 1 + search_state.logic.count // 6
        self._attempts = self._misses = self._late_attempts = self._successes = 0

    @property
    def due(self) -> bool:
        """Whether an attempt is worth more than the tree's next SDP."""
        late = self._late_attempts + 1 <= _SHARE * self.search_state.solves
        return self._misses < self._patience or late

    @property
    def _cliques_only(self) -> bool:
        choices = self.search_state.choices
        possible = self.search_state.control and np.array_equal(
            choices.candidates, choices.candidates.T
        )
        return possible and self._attempts <= self._logic.count // _CLIQUES

    def attempt(self) -> Visit:
        search_state, before = self.search_state, self.search_state.objective
        self._late_attempts += self._misses >= self._patience
        self._attempts, self._misses = self._attempts + 1, self._misses + 1
        if (chosen := self._proposal()) is not None:
            self._tried.add(chosen)
            yield from search_state.evaluate(chosen, _ROUGH)
        if search_state.objective < before:
            self._misses, self._successes = 0, self._successes + 1
        return []

    def _proposal(self) -> int | None:
        """The untried topology that looks best, if it looks better than the incumbent."""
        search_state, logic, best = self.search_state, self._logic, self.search_state.incumbent
        boldness = min(0.5 + self._misses / self._patience / 2, 1) if self._tried else 0.0
        weights = search_state.estimate.drawn(self._rng, boldness)
        seen: dict[int, float] = {}

        def descend(start: np.ndarray) -> tuple[float, np.ndarray]:
            score = self._scores(start[None], weights)[0]
            while not search_state.deadline.passed:
                around = np.vstack([start, self._around(start)])
                scores = self._scores(around, weights)
                order = np.argsort(scores, kind="stable")[:20]
                seen.update((mask_of(around[k]), scores[k]) for k in order)
                if not scores[order[0]] < score - 1e-9 * abs(score):
                    break
                score, start = scores[order[0]], around[order[0]]
            return score, start

        held = None if best is None else bits_of(best.chosen, logic.count)
        starts = [] if held is None or self._cliques_only else [held]
        if not starts or len(self._tried) < 3:
            starts.append(self._start)
        least = min(map(descend, starts), key=lambda end: end[0])
        for _ in range(_KICKS):
            if search_state.deadline.passed:
                return None
            start = least[1]
            for _ in range(3):
                start = self._rng.choice(self._around(start))
            least = min(least, descend(start), key=lambda end: end[0])

        limit = search_state.threshold - search_state.fixed_price
        if self._cliques_only:
            limit = np.finfo(float).max / 2
        elif search_state.control:
            limit += _HOPE * abs(limit)
        for chosen in sorted(seen, key=seen.__getitem__):
            if seen[chosen] >= limit:
                break
            if chosen not in self._tried and search_state.is_open(chosen):
                return chosen
        return None

    def _around(self, chosen: np.ndarray) -> np.ndarray:
        pairs = self._pairs
        if len(pairs) > _PAIRS:
            pairs = self._rng.choice(pairs, _PAIRS, replace=False)
        deltas = neighbours(self.search_state.choices.delta(chosen), pairs)
        if self.search_state.choices.bidirectional or self._cliques_only:
            deltas &= deltas.mT
        return deltas.reshape(len(deltas), -1)[:, self._links]

    def _scores(self, chosen: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The estimated objective of each topology, less the price of the required links."""
        logic, estimate = self._logic, self.search_state.estimate
        strain, scores = (
            estimate.strain(logic.patterns(chosen, ~chosen), weights),
            chosen @ logic.prices,
        )
        if self.search_state.control:
            scores += estimate.cost(strain)
        else:
            aim = _DARING if self._successes else _SAFE
            scores += 3 * np.abs(logic.prices).sum() * (strain - aim).clip(0)
        broken = (chosen @ logic.rows[:, :-1].T + logic.rows[:, -1] < -SLACK).any(axis=1)
        return np.where(broken, np.finfo(float).max / 2, scores)
