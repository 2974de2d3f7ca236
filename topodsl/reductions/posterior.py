"""Design under `Posterior`: on the fitted plant, with a price on what the data left uncertain.

A method solves the task with one more H2 term, κ times the expected loss from the fit's error. κ is
chosen on one set of drawn plants, and the gain is then checked on another.
"""

from __future__ import annotations

import math
import time
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from topodsl import descent
from topodsl.analysis.regularisation import SCHEDULE, Regularisation, Score
from topodsl.certificates import promise
from topodsl.constraints.performance import H2Bound
from topodsl.lowering.protocols import labels
from topodsl.lowering.task import Task
from topodsl.methods import Run
from topodsl.reductions.timing import within
from topodsl.results.design import Design

RETRIES = 2
"""How often a method runs again, with more caution, when its gain fails on the drawn plants."""


@dataclass(frozen=True, eq=False)
class _Attempt:
    """What a method made of a task under the caution κ, and that design refined if asked for."""

    caution: float
    design: Design
    refined: Design | None


def cautious_designs(run: Run) -> list[Design]:
    """The designs of ``run``, each with the cost that it keeps on most plausible plants."""
    needs_objective = run.refine or run.method in ("codesign", "descent")
    if needs_objective and not run.tasks[0].has_objective:
        return run.designs()  # which refuses, as the caution is no objective of the user's
    judge, settings = _Judge(run.tasks[0], run.settings.executor), run.settings
    # A checkpoint is of one κ, which must not depend on the time that a call has.
    step = judge.regularisation.first_step(
        settings.deadline if settings.checkpoint is None else math.inf
    )
    attempts = _attempts(run, judge, SCHEDULE[step])
    for _ in range(RETRIES):
        scores = [judge.score(attempt) for attempt in attempts]
        failing = [k for k, score in enumerate(scores) if 0 < score.excess < math.inf]
        if not failing or step == len(SCHEDULE) - 1 or time.monotonic() >= settings.deadline:
            break
        step = min(step + 2, len(SCHEDULE) - 1)
        tasks, fresh = [run.tasks[k] for k in failing], replace(settings, checkpoint=None)
        again = _attempts(replace(run, tasks=tasks, settings=fresh), judge, SCHEDULE[step])
        for k, attempt in zip(failing, again, strict=True):
            attempts[k] = min(attempts[k], attempt, key=judge.score)
    return [judge.promised(attempt) for attempt in attempts]


def cautious_task(task: Task) -> Task:
    """The task that a method is given first."""
    judge = _Judge(task, None)
    return judge.with_caution(task, SCHEDULE[judge.regularisation.first_step()])


def _attempts(run: Run, judge: _Judge, caution: float) -> list[_Attempt]:
    tasks = [judge.with_caution(task, caution) for task in run.tasks]
    solving = within(run.settings, 0.8)
    designs = replace(run, tasks=tasks, settings=solving, refine=False).designs()
    attempts, name = [], labels(tasks[0].constraints)[-1]
    for task, design in zip(tasks, designs, strict=True):
        refined = None
        if run.refine and run.method != "descent" and design.gain is not None:
            better, solves = descent.refine_gain(task, design.K, design.delta, run.settings)
            design = refined = replace(design, sdp_solves=design.sdp_solves + solves)
            if better is not None:
                refined = replace(design, gain=better.K, certificate=better.certificate)
        attempts.append(
            _Attempt(caution, _without(name, design), refined and _without(name, refined))
        )
    return attempts


def _without(name: str, design: Design) -> Design:
    """The caution steers the choice, and is no claim about the plant."""
    if design.certificate is None:
        return design
    claims = tuple(claim for claim in design.certificate.claims if claim.name != name)
    return replace(design, certificate=replace(design.certificate, claims=claims))


class _Judge:
    """Puts the caution into a task, and a method's gains on trial."""

    def __init__(self, task: Task, executor: Executor | None) -> None:
        declared = task.weights()
        self.task, self.has_cost = task, declared is not None
        weights = np.hstack(H2Bound().weights(task.layout)) if declared is None else declared
        self.regularisation = Regularisation(task.uncertainty, weights, executor)

    def with_caution(self, task: Task, caution: float) -> Task:
        Ce, De = np.hsplit(math.sqrt(caution) * self.regularisation.loss, [task.layout.size])
        return replace(task, constraints=(*task.constraints, H2Bound(Ce, De)))

    def score(self, attempt: _Attempt) -> Score:
        K = (attempt.refined or attempt.design).gain
        return Score(math.inf, math.inf) if K is None else self.regularisation.score(K)

    def promised(self, attempt: _Attempt) -> Design:
        """The design with the cost that fresh draws bear out, or no gain if too few are stable.

        Where a refined gain competes with the first, each is checked at half the risk.
        """
        competing = [design for design in (attempt.design, attempt.refined) if design is not None]
        if attempt.design.gain is None:
            return attempt.design
        risk = promise.RISK / len(competing)
        count = max(
            self.regularisation.affordable, promise.fewest_draws(self.regularisation.level, risk)
        )
        drawn = [
            self.regularisation.costs(design.K, promise.CHECKING, count) for design in competing
        ]
        bounds = [promise.quantile_bound(costs, self.regularisation.level, risk) for costs in drawn]
        best = min(range(len(competing)), key=lambda k: (bounds[k], -k))
        design, stable = competing[best], float(np.isfinite(drawn[best]).mean())
        if math.isinf(bounds[best]):
            reason = (
                f"The best gain found was stable on {stable:.1%} of {count} plausible plants, too "
                f"few to promise {self.regularisation.level:g} with {1 - promise.RISK:.0%} "
                "confidence. Record more or richer data, allow more links, or lower the level."
            )
            return design.without_gain(reason)
        costs = [self._control_cost(*pair) for pair in zip(competing, bounds, strict=True)]
        return replace(
            design,
            control_cost=costs[best],
            unrefined_cost=costs[0] if attempt.refined else None,
            promise=promise.Promise(count, stable, attempt.caution, self._other_cost(design)),
        )

    def _control_cost(self, design: Design, bound: float) -> float | None:
        if self.has_cost:
            return bound * (1 + promise.ROUNDING) + self._other_cost(design)
        return self._other_cost(design) if self.task.has_objective else None

    def _other_cost(self, design: Design) -> float:
        assert design.certificate is not None
        return self.task.other_cost(design.certificate)
