"""The regularisation weight κ that a fit calls for, judged by trying gains on plausible plants.

A gain that is best for the fit may drive the plant where the fit is poor. The fit's error adds
e = (Ψ − Ψ̂) [ξ; u] to the disturbance, so the stage cost gets the term

    κ ‖F [ξ; u]‖²,    where ‖F [ξ; u]‖² is the posterior's mean of eᵀ EᵀPE e.

P is the fit's cost to go, and E is how a disturbance enters ξ.

1. For a κ of the `SCHEDULE`, take the Riccati gain of the fit, with all links and that term.
2. Run the gain on plants that are drawn from the posterior. Its `Score` says first by how much its
   share of unstable draws is too large, and then gives a high quantile of its cost.
3. Go on to the next κ while the best gain so far is unstable too often, or the score improves.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import replace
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
MIN_COST_DROP = 0.03
"""A larger κ must lower the drawn plants' cost by this share."""
TOLERATED_RISK_SHARE = 0.45
"""A score tolerates this share of the failures that the level allows, so that a gain which passes
here seldom fails the final check."""

CHOOSING_TAIL_DRAWS = 12.5
"""κ is chosen on enough draws that this many are expected beyond the promised quantile."""
CHECKING_TAIL_DRAWS = 20
"""At a level close to 1, a check makes enough draws that this many are expected beyond it."""
USUAL_DRAWS = 1000
"""The draws of a check at any other level, and the most on which κ is chosen."""
MAX_DRAW_WORK = 1e9
"""There are fewer draws if their number times the cube of the length of ξ would exceed this."""
MIN_DRAWS = 8
"""There are so many however long ξ is."""
JOBS = 8
"""The jobs among which an executor shares the draws."""

RICCATI_STATE_LIMIT = 600
"""From a ξ of so many entries on, a Riccati equation takes too long, and κ starts at its least."""
HORIZON = 20
"""The cost to go over so many steps then stands in for the Riccati solution."""


class Score(NamedTuple):
    """How a gain does on the drawn plants. Lower is better, and the fields count in their order.

    ``excess_unstable`` is the share of unstable draws beyond the few that are tolerated.
    ``cost`` is the highest cost once that many of the worst draws are left out.
    """

    excess_unstable: float
    cost: float


WORST_SCORE = Score(excess_unstable=math.inf, cost=math.inf)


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
        layout = plant_set.layout
        self.plant_set = plant_set
        self.weights = weights
        self.executor = executor
        self.level = plant_set.plausible.level
        most_draws = max(USUAL_DRAWS, CHECKING_TAIL_DRAWS / (1 - self.level))
        self.affordable_draws = int(np.clip(MAX_DRAW_WORK / layout.size**3, MIN_DRAWS, most_draws))
        """How many draws a check can afford."""

        A, B, E = plant_set.dynamics
        self._stage_cost = weights.T @ weights
        self._regulator = None
        if not layout.plant_states:
            if layout.size >= RICCATI_STATE_LIMIT:
                P = finite_horizon(A, B, self._stage_cost, HORIZON)[1]
            else:
                self._regulator = lqr(A, B, self._stage_cost)
        if self._regulator is not None:
            P = self._regulator.P
        elif P is None:
            P = self._stage_cost[: len(A), : len(A)]
        self.loss_factor = plant_set.plausible.expected_loss(E.T @ P @ E, layout.size + layout.m)
        """The F of the added term."""
        self._scores: dict[bytes, Score] = {}

    def gain(self, step: int) -> np.ndarray | None:
        """The Riccati gain of all links at that ``step`` of the schedule, if the fit has one."""
        if self._regulator is None:
            return None
        A, B, _ = self.plant_set.dynamics
        stage_cost = self._stage_cost + SCHEDULE[step] * self.loss_factor.T @ self.loss_factor
        regulator = lqr(A, B, stage_cost, self._regulator.K)
        return None if regulator is None else regulator.K

    def best_step(self, deadline: Deadline = NO_DEADLINE, steps: int = len(SCHEDULE)) -> int:
        """Of the first ``steps`` of `SCHEDULE`, the one where κ stops helping the Riccati gain."""
        layout = self.plant_set.layout
        if layout.loss is not None and self._regulator is not None:
            # The Riccati gain is made for links that lose nothing, so it is judged on those.
            lossless = replace(self.plant_set, layout=replace(layout, loss=None))
            return Regularisation(lossless, self.weights, self.executor).best_step(deadline, steps)
        best_step = 0
        best = WORST_SCORE
        for step in range(steps):
            if deadline.passed:
                break
            K = self.gain(step)
            if K is None:
                break
            score = self.score(K, deadline)
            if score < Score(
                excess_unstable=best.excess_unstable, cost=best.cost * (1 - MIN_COST_DROP)
            ):
                best_step = step
                best = score
            elif best.excess_unstable == 0:
                break
        return best_step

    def score(self, K: np.ndarray, deadline: Deadline = NO_DEADLINE) -> Score:
        """The score of K, which is the worst possible if the ``deadline`` cuts the draws short."""
        key = K.tobytes()
        if key in self._scores:
            return self._scores[key]
        count = min(
            self.affordable_draws, USUAL_DRAWS, round(CHOOSING_TAIL_DRAWS / (1 - self.level))
        )
        costs = np.sort(self.costs(K, promise.CHOOSING_SEED, count, deadline))
        if len(costs) < count:
            return WORST_SCORE
        tolerated = int(TOLERATED_RISK_SHARE * (1 - self.level) * len(costs))
        unstable = int(np.isinf(costs).sum())
        excess = max(unstable - tolerated, 0) / len(costs)
        self._scores[key] = Score(excess_unstable=excess, cost=float(costs[-1 - tolerated]))
        return self._scores[key]

    def costs(
        self, K: np.ndarray, seed: int, count: int, deadline: Deadline = NO_DEADLINE
    ) -> np.ndarray:
        """The cost of K on ``count`` plants, or on fewer if the ``deadline`` passes."""
        job = partial(_drawn_costs, self.plant_set, K, self.weights, seed, count)
        jobs = 1 if self.executor is None else JOBS
        shares = [slice(k, None, jobs) for k in range(jobs)]
        results = run_all(job, shares, self.executor, deadline)
        finished = [costs for costs in results if costs is not None]
        return np.concatenate([np.zeros(0), *finished])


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
