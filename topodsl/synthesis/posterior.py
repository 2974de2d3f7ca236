"""Design under `Posterior`: on the fitted plant, with a price on what the data left uncertain.

1. Each operating point that has a posterior gets one more H2 term, its *regularisation*. That is a
   weight κ times the loss that the fit's error is expected to cause.
2. κ is first chosen for the Riccati gain, on one set of drawn plants.
3. `solve` runs the method, and runs it again with a larger κ if too many of those plants are
   unstable under its gain.
4. The gain is checked on another set of drawn plants, which gives the promised cost. If Ctrl-C ends
   that check, the gain is kept, and is certified on the fit alone.

The status, objective and bound are those of the fit with its regularisation.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from topodsl.analysis import promise
from topodsl.analysis.certificate import Certificate
from topodsl.constraints.performance import H2Bound
from topodsl.identification.plant_sets import without_promise
from topodsl.identification.regularisation import SCHEDULE, WORST_SCORE, Regularisation, Score
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.synthesis.result import Result, Solution
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

CHOICE_SHARE = 0.3
"""The share of a time limit in which the first κ must be chosen."""

STEPS_PER_RETRY = 2
"""How far along `SCHEDULE` each retry goes. Retries are few, so each takes a long stride."""

UNCHECKED = (
    "The gain was not checked on drawn plants, so nothing is promised beyond the fit. Solve again "
    "before you use it."
)


@dataclass(frozen=True, eq=False)
class RegularisedTask:
    """A ``task`` with the regularisation whose weight κ is at this ``step`` of `SCHEDULE`."""

    task: Task
    step: int | None
    """It is ``None`` for a gain of the user's, which no regularisation has steered."""

    @property
    def weight(self) -> float:
        return 0.0 if self.step is None else SCHEDULE[self.step]


def has_posterior(task: Task) -> bool:
    return any(point.uncertainty.plausible is not None for point in task.operating_points)


class PosteriorDraws:
    """The plausible plants of each operating point of a ``task`` that has a posterior."""

    def __init__(self, task: Task, settings: Settings) -> None:
        self._task = task
        self._settings = settings
        self._draws: dict[int, Regularisation] = {}
        """By the position of the operating point."""
        for k, point in enumerate(task.operating_points):
            if point.uncertainty.plausible is None:
                continue
            weights = point.weights()
            if weights is None:
                weights = np.hstack(H2Bound().weights(point.layout))
            cost_to_go = None if point.lqg is None else point.lqg.P
            self._draws[k] = Regularisation(
                point.uncertainty, weights, settings.executor, cost_to_go
            )

    def first_task(self) -> RegularisedTask:
        """The task with the κ that the Riccati gain calls for, or after Ctrl-C with the least."""
        deadline = self._settings.deadline.share(CHOICE_SHARE)
        if self._settings.checkpoint is not None:
            # A checkpoint is of one κ, which must not depend on the time that a call has.
            deadline = NO_DEADLINE
        try:
            step = max(draws.best_step(deadline) for draws in self._draws.values())
        except KeyboardInterrupt:
            self._settings.deadline.interrupt()
            step = 0
        return self._regularised(step)

    def more_cautious_than(self, tried: RegularisedTask) -> RegularisedTask | None:
        """The task with a larger κ, or ``None`` at the end of the schedule."""
        last_step = len(SCHEDULE) - 1
        if tried.step is None or tried.step == last_step:
            return None
        return self._regularised(min(tried.step + STEPS_PER_RETRY, last_step))

    def score(self, result: Result) -> Score:
        """The worst share of unstable draws among the operating points, and their summed cost."""
        if result.solution is None:
            return WORST_SCORE
        K = result.solution.K[:, : self._task.layout.visible]
        try:
            scores = [
                draws.score(draws.plant_set.layout.padded(K), self._settings.deadline)
                for draws in self._draws.values()
            ]
        except KeyboardInterrupt:
            self._settings.deadline.interrupt()
            return WORST_SCORE
        return Score(
            excess_unstable=max(score.excess_unstable for score in scores),
            cost=sum(score.cost for score in scores),
        )

    def with_promises(
        self, results: Sequence[Result], solved: Sequence[RegularisedTask]
    ) -> list[Result]:
        """Each result with its promise, or with none from the moment of a Ctrl-C on."""
        pairs = list(zip(results, solved, strict=True))
        finished = []
        try:
            for result, task in pairs:
                finished.append(self.with_promise(result, task))
        except KeyboardInterrupt:
            self._settings.deadline.interrupt()
        unchecked = [self._unchecked(result, task) for result, task in pairs[len(finished) :]]
        return finished + unchecked

    def _unchecked(self, result: Result, solved: RegularisedTask) -> Result:
        """The result with a certificate that speaks of the fits alone."""
        if result.solution is None:
            return result

        def on_the_fit(_: int, certificate: Certificate) -> Certificate:
            return replace(certificate, uncertainty=without_promise(certificate.uncertainty))

        unrefined = result.unrefined
        if unrefined is not None:
            unrefined = self._with_certificates(unrefined, solved, on_the_fit)
        return replace(
            result,
            solution=self._with_certificates(result.solution, solved, on_the_fit),
            unrefined=unrefined,
            may_be_optimal=False,
            reason=f"{result.reason} {UNCHECKED}".strip(),
        )

    def with_promise(self, result: Result, solved: RegularisedTask) -> Result:
        """Add the promised cost from fresh draws, or withhold the gain if too few are stable.

        If there is both a refined and an unrefined gain, each is checked at half the risk, and the
        one that promises less is kept.
        """
        if result.solution is None:
            return result
        if result.unrefined is None:
            unrefined = None
            best = self._checked(result.solution, solved, promise.QUANTILE_RISK)
        else:
            refined = self._checked(result.solution, solved, promise.QUANTILE_RISK / 2)
            unrefined = self._checked(result.unrefined, solved, promise.QUANTILE_RISK / 2)
            best = min(refined, unrefined, key=_promised_cost)
        for certificate in best.certificate.operating_points:
            if certificate.promised_cost == math.inf:
                return Result(
                    lower_bound=result.lower_bound,
                    reason=_too_few_stable(certificate),
                    sdp_solves=result.sdp_solves,
                )
        return replace(result, solution=best, unrefined=unrefined)

    def _regularised(self, step: int) -> RegularisedTask:
        logger.info("Designing on the fit with the regularisation weight %g.", SCHEDULE[step])
        points = list(self._task.operating_points)
        for k, draws in self._draws.items():
            layout = points[k].layout
            loss = math.sqrt(SCHEDULE[step]) * draws.loss_factor
            term = H2Bound(Ce=loss[:, : layout.visible], De=loss[:, layout.size :])
            points[k] = replace(points[k], regularisation=term)
        return RegularisedTask(self._task.with_operating_points(points), step)

    def _checked(self, solution: Solution, solved: RegularisedTask, risk: float) -> Solution:
        """The solution, with a promise in the certificate of each point that has a posterior."""
        K = solution.K[:, : self._task.layout.visible]
        promised = partial(self._promised, K=K, weight=solved.weight, risk=risk)
        return self._with_certificates(solution, solved, promised)

    def _with_certificates(
        self,
        solution: Solution,
        solved: RegularisedTask,
        final: Callable[[int, Certificate], Certificate],
    ) -> Solution:
        """The solution, with the ``final`` certificate of each point k that has a posterior."""
        certificates = list(solution.certificate.operating_points)
        for k in self._draws:
            # The regularisation steers the choice, and is no claim about the plant.
            certificate = solved.task.operating_points[k].without_regularisation(certificates[k])
            certificates[k] = final(k, certificate)
        main, *scenarios = certificates
        return replace(solution, certificate=replace(main, scenarios=tuple(scenarios)))

    def _promised(
        self, k: int, certificate: Certificate, K: np.ndarray, weight: float, risk: float
    ) -> Certificate:
        """The certificate of operating point ``k``, with what K costs on fresh draws."""
        point = self._task.operating_points[k]
        draws = self._draws[k]
        count = max(draws.affordable_draws, promise.fewest_draws(draws.level, risk))
        logger.info("Checking the gain on %d plausible plants.", count)
        costs = draws.costs(point.layout.padded(K), promise.CHECKING_SEED, count)
        h2_cost = promise.quantile_bound(costs, draws.level, risk)
        if point.weights() is None and math.isfinite(h2_cost):
            h2_cost = 0.0  # With no H2 term declared, the draws test stability alone.
        other_cost = point.other_cost(certificate)
        stable_share = float(np.isfinite(costs).mean())
        return replace(
            certificate,
            promise=promise.Promise(count, stable_share, weight, other_cost),
            promised_cost=h2_cost * (1 + promise.COST_ROUNDING) + other_cost,
        )


def _promised_cost(solution: Solution) -> float:
    return sum(solution.certificate.operating_point_costs)


def _too_few_stable(certificate: Certificate) -> str:
    checked = certificate.promise
    posterior = certificate.uncertainty.plausible
    assert checked is not None and posterior is not None
    return (
        f"The gain was stable on {checked.stable:.1%} of {checked.draws} plausible "
        f"plants, too few to promise {posterior.level:g} with {1 - promise.QUANTILE_RISK:.0%} "
        "confidence. Record more or richer data, allow more links, or lower the level."
    )
