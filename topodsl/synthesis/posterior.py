"""Design under `Posterior`: on the fitted plant, with a price on what the data left uncertain.

A method solves the task with one more H2 term, the regularisation weight κ times the expected loss
from the fit's error. κ is chosen on one set of drawn plants, and the gain is then checked on
another. The status, objective and bound are those of the fit with that term, as documented.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np

from topodsl.analysis import promise
from topodsl.analysis.certificate import Certificate
from topodsl.constraints.performance import H2Bound
from topodsl.identification.regularisation import SCHEDULE, Regularisation, Score
from topodsl.lmi.protocols import labels
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.synthesis.methods import Run
from topodsl.synthesis.reduction import Reduction, Solve
from topodsl.synthesis.result import Result, Solution

logger = logging.getLogger(__name__)

RETRIES = 2
"""How often a method runs again, with a larger κ, when its gain fails on the drawn plants."""

METHOD_SHARE = 0.8
"""The share of a time limit that the rest of the chain gets. What is left is for the draws."""


class Regularised(Reduction):
    """Adds the regularisation to each loop that has a posterior, and finds what it can promise."""

    def __init__(self, run: Run) -> None:
        self._task, settings = run.tasks[0], run.settings
        self._draws: dict[int, Regularisation] = {}
        for k, loop in enumerate(self._task.operating_points):
            if loop.uncertainty.plausible is not None:
                weights = loop.weights()
                weights = np.hstack(H2Bound().weights(loop.layout)) if weights is None else weights
                P = None if loop.lqg is None else loop.lqg.P
                self._draws[k] = Regularisation(loop.uncertainty, weights, settings.executor, P)
        # A checkpoint is of one κ, which must not depend on the time that a call has.
        deadline = settings.within(0.3).deadline if settings.checkpoint is None else NO_DEADLINE
        self._step = max(draws.first_step(deadline) for draws in self._draws.values())

    def apply(self, run: Run) -> Run:
        logger.info("Designing on the fit with the regularisation weight %g.", SCHEDULE[self._step])
        loops = list(self._task.operating_points)
        for k, draws in self._draws.items():
            loss = math.sqrt(SCHEDULE[self._step]) * draws.loss
            term = H2Bound(loss[:, : loops[k].layout.visible], loss[:, loops[k].layout.size :])
            loops[k] = replace(loops[k], constraints=(*loops[k].constraints, term))
        regularised = run.of(self._task.with_operating_points(loops))
        return replace(regularised, settings=run.settings.within(METHOD_SHARE))

    def invert(self, run: Run, results: list[Result], solve: Solve) -> list[Result]:
        weights, deadline = [SCHEDULE[self._step]] * len(results), run.settings.deadline
        for _ in range(RETRIES):
            scores = [self._score(found, deadline) for found in results]
            failing = [k for k, score in enumerate(scores) if 0 < score.excess < math.inf]
            stopped = run.settings.deadline.passed or any(found.interrupted for found in results)
            if not failing or self._step == len(SCHEDULE) - 1 or stopped:
                break
            self._step = min(self._step + 2, len(SCHEDULE) - 1)
            tasks, fresh = [run.tasks[k] for k in failing], replace(run.settings, checkpoint=None)
            again = solve(self.apply(replace(run, tasks=tasks, settings=fresh)))
            for k, found in zip(failing, again, strict=True):
                if self._score(found, deadline) < scores[k]:
                    results[k], weights[k] = found, SCHEDULE[self._step]
        return [self._promised(*pair) for pair in zip(results, weights, strict=True)]

    def _score(self, found: Result, deadline: Deadline) -> Score:
        """The worst share of unstable draws among the loops, and the sum of their costs."""
        if found.solution is None:
            return Score(math.inf, math.inf)
        K = found.solution.K[:, : self._task.layout.visible]
        scores = [
            item.score(item.plant_set.layout.padded(K), deadline) for item in self._draws.values()
        ]
        return Score(max(score.excess for score in scores), sum(score.cost for score in scores))

    def _promised(self, found: Result, weight: float) -> Result:
        """Add the promised cost from fresh draws, or withhold the gain if too few are stable.

        If there is both a refined and an unrefined gain, each is checked at half the risk.
        """
        if found.solution is None:
            return found
        competing = [found.solution, *filter(None, [found.unrefined])]
        checked = [self._checked(item, weight, promise.RISK / len(competing)) for item in competing]
        best = min(checked, key=lambda item: sum(item.certificate.operating_point_costs))
        for loop in best.certificate.operating_points:
            if loop.promise is not None and loop.promised_cost == math.inf:
                assert loop.uncertainty.plausible is not None
                return found.without_gain(
                    f"The best gain found was stable on {loop.promise.stable:.1%} of "
                    f"{loop.promise.draws} plausible plants, too few to promise "
                    f"{loop.uncertainty.plausible.level:g} with {1 - promise.RISK:.0%} confidence. "
                    "Record more or richer data, allow more links, or lower the level."
                )
        return replace(found, solution=best, unrefined=found.unrefined and checked[-1])

    def _checked(self, solution: Solution, weight: float, risk: float) -> Solution:
        loops, K = (
            list(solution.certificate.operating_points),
            solution.K[:, : self._task.layout.visible],
        )
        for k, draws in self._draws.items():
            loops[k] = _with_promise(
                self._task.operating_points[k], loops[k], draws, K, weight, risk
            )
        return replace(solution, certificate=replace(loops[0], scenarios=tuple(loops[1:])))


def _with_promise(
    task: Task,
    certificate: Certificate,
    draws: Regularisation,
    K: np.ndarray,
    weight: float,
    risk: float,
) -> Certificate:
    # The regularisation steers the choice, and is no claim about the plant.
    name = labels([*task.constraints, H2Bound()])[-1]
    certificate = replace(
        certificate, claims=tuple(c for c in certificate.claims if c.name != name)
    )
    count = max(draws.affordable, promise.fewest_draws(draws.level, risk))
    logger.info("Checking the gain on %d plausible plants.", count)
    costs = draws.costs(task.layout.padded(K), promise.CHECKING, count)
    bound, other = promise.quantile_bound(costs, draws.level, risk), task.other_cost(certificate)
    if task.weights() is None and math.isfinite(bound):
        bound = 0.0
    made = promise.Promise(count, float(np.isfinite(costs).mean()), weight, other)
    return replace(certificate, promise=made, promised_cost=bound * (1 + promise.ROUNDING) + other)
