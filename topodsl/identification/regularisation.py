"""The regularisation weight κ that a fit calls for, judged by trying gains on plausible plants.

A gain is scored on plants that are drawn from the posterior. Gains are compared first by how far
their share of unstable draws is too large, and then by a high quantile of their cost. κ climbs
through `SCHEDULE` while the Riccati gain is unstable too often or its score improves.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from topodsl.analysis import promise
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.riccati import finite_horizon, lqr
from topodsl.numerics.workers import run_all
from topodsl.plant.plant_set import UncertaintySet

SCHEDULE = tuple(4.0**step for step in range(8))
"""The values of κ that are tried. At 1, the added term is about the loss that the fit's error is
expected to cause."""

WORTH = 0.03
"""A larger κ must lower the drawn plants' cost by this share."""

BEYOND = 12.5
"""κ is chosen on enough draws that this many are expected beyond the promised quantile."""

DRAWS, WORK = 1000, 1e9
"""A check makes `DRAWS` draws, or more at a level close to 1. It makes fewer if the number of draws
times the cube of the length of ξ would exceed `WORK`."""

LARGE, HORIZON = 600, 20
"""From a ξ of `LARGE` entries on, a Riccati equation takes too long. The cost to go over `HORIZON`
steps is used instead, and κ starts at its least value."""


class Score(NamedTuple):
    """How a gain does on the drawn plants. Lower is better, and ``excess`` is compared first.

    ``excess`` is the share of unstable draws beyond the few that are tolerated. ``cost`` is the
    highest cost once that many of the worst draws are left out.
    """

    excess: float
    cost: float


class Regularisation:
    """Runs gains on the plausible plants of ``plant_set``, for the cost ``weights`` = [Ce De].

    With hidden states, no gain reaches the Riccati solution, so none is tried before a method has
    run. The caller then passes the cost to go ``P``.
    """

    def __init__(
        self,
        plant_set: UncertaintySet,
        weights: np.ndarray,
        executor: Executor | None = None,
        P: np.ndarray | None = None,
    ) -> None:
        assert plant_set.plausible is not None
        self.plant_set, self.weights, self.executor = plant_set, weights, executor
        self.level, layout = plant_set.plausible.level, plant_set.layout
        self.affordable = int(np.clip(WORK / layout.size**3, 8, max(DRAWS, 20 / (1 - self.level))))
        A, B, E = plant_set.dynamics
        self._stage = weights.T @ weights
        self._regulator = None
        if layout.size >= LARGE and not layout.plant_states:
            P = finite_horizon(A, B, self._stage, HORIZON)[1]
        elif not layout.plant_states:
            self._regulator = lqr(A, B, self._stage)
        value = self._stage[: len(A), : len(A)] if P is None else P
        value = value if self._regulator is None else self._regulator.P
        self.loss = plant_set.plausible.expected_loss(E.T @ value @ E, layout.size + layout.m)
        self._scores: dict[bytes, Score] = {}

    def gain(self, step: int) -> np.ndarray | None:
        """The Riccati gain of all links at that ``step`` of the schedule, if the fit has one."""
        if self._regulator is None:
            return None
        A, B, _ = self.plant_set.dynamics
        found = lqr(A, B, self._stage + SCHEDULE[step] * self.loss.T @ self.loss, self._regulator.K)
        return None if found is None else found.K

    def first_step(self, deadline: Deadline = NO_DEADLINE) -> int:
        """The index into `SCHEDULE` at which a larger κ stops improving the Riccati gain."""
        chosen, best = 0, Score(math.inf, math.inf)
        for step in range(len(SCHEDULE)):
            if deadline.passed or (K := self.gain(step)) is None:
                break
            score = self.score(K, deadline)
            if score < Score(best.excess, best.cost * (1 - WORTH)):
                chosen, best = step, score
            elif not best.excess:
                break
        return chosen

    def score(self, K: np.ndarray, deadline: Deadline = NO_DEADLINE) -> Score:
        """Score K more strictly than the final check, so that a pass here seldom fails there."""
        if (key := K.tobytes()) not in self._scores:
            count = min(self.affordable, DRAWS, round(BEYOND / (1 - self.level)))
            costs = np.sort(self.costs(K, promise.CHOOSING, count, deadline))
            if len(costs) < count:
                return Score(math.inf, math.inf)
            spared = int(0.45 * (1 - self.level) * len(costs))
            excess = max(int(np.isinf(costs).sum()) - spared, 0) / len(costs)
            self._scores[key] = Score(excess, float(costs[-1 - spared]))
        return self._scores[key]

    def costs(
        self, K: np.ndarray, seed: int, count: int, deadline: Deadline = NO_DEADLINE
    ) -> np.ndarray:
        """The cost of K on ``count`` plants, or on fewer if the ``deadline`` passes."""
        job = partial(_drawn_costs, self.plant_set, K, self.weights, seed, count)
        ways = 1 if self.executor is None else 8
        parts = run_all(job, [slice(k, None, ways) for k in range(ways)], self.executor, deadline)
        return np.concatenate([np.zeros(0), *(part for part in parts if part is not None)])


def _drawn_costs(
    plant_set: UncertaintySet,
    K: np.ndarray,
    weights: np.ndarray,
    seed: int,
    count: int,
    share: slice,
    deadline: Deadline,
) -> np.ndarray:
    return promise.drawn_costs(plant_set, K, weights, seed, count, share, deadline)
