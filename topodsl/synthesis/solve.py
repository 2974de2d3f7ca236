"""A whole solve, from a declared problem to a finished result for each link cost.

One *attempt* runs the method and finishes what it returns. There are two reasons to make another:

- Under `Posterior`, the gain fails on too many drawn plants. The next attempt is more cautious.
- On a model with no noise, rounding has spoilt the predictor. The next one is on the exact loop.

Both change the problem that is solved, and the design says so.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

from topodsl.analysis.fixed_modes.obstacles import obstacle
from topodsl.errors import DeclarationError, warn
from topodsl.numerics.deadline import OutOfTimeError
from topodsl.plant.topology import LinkChoices
from topodsl.synthesis.coupling import coupling_of
from topodsl.synthesis.declared import Declared
from topodsl.synthesis.fast_sampling import UNIT_NOISE, task_on_exact_loop, without_proofs
from topodsl.synthesis.finish import finish
from topodsl.synthesis.methods import Searches, descend
from topodsl.synthesis.own_gain import GivenGain, start_on, verdict_on
from topodsl.synthesis.posterior import PosteriorDraws, RegularisedTask, has_posterior
from topodsl.synthesis.result import OUT_OF_TIME_WITHOUT_GAIN, Result
from topodsl.synthesis.run import CERTIFY, Method, Run
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

MATRICES_TO_SOLVE = 10
"""The fewest square matrices over the loop's states that a solve holds at once. A higher count
would refuse problems that fit in memory."""

POSTERIOR_RETRIES = 2
"""How often a method runs again, with a larger κ, when its gain fails on the drawn plants."""

POSTERIOR_SHARE = 0.8
"""The share of a time limit that an attempt gets under `Posterior`. The rest is for the draws."""


def prepare(
    declared: Declared, priced: Sequence[LinkChoices], method: Method, settings: Settings
) -> Run:
    """The run of a method on a problem, with one task for each of the ``priced`` topologies."""
    declared.check_room(MATRICES_TO_SOLVE, "Solving this problem")
    try:
        declared = declared.resolved_within(settings)
    except OutOfTimeError:
        main_alone = replace(declared, operating_points=declared.operating_points[:1])
        return replace(prepare(main_alone, priced, method, settings), lacks_scenarios=True)
    if method.refines and not declared.task.has_objective:
        raise DeclarationError(
            "refine=True lowers the control cost, and there is none: add an H2Bound."
        )
    tasks = [replace(declared.task, choices=choices) for choices in priced]
    return Run(declared, tasks, method, settings)


def starting_from(run: Run, given: GivenGain) -> Run:
    """The same run, with a gain of the user's as its start."""
    start = start_on(run.tasks[0], given)
    return replace(run, settings=replace(run.settings, start=start))


def solve(run: Run) -> list[Result]:
    """A finished result for each task of the run."""
    try:
        if not run.lacks_scenarios:
            return _solve(run)
    except OutOfTimeError:
        logger.info("The time limit passed while the scenarios were being set up.")
    reason = f"{OUT_OF_TIME_WITHOUT_GAIN} Setting up the scenarios took all of it."
    return [Result(reason=reason)] * len(run.tasks)


def _solve(run: Run) -> list[Result]:
    task = run.tasks[0]
    reason = _obstacle(run.declared)
    if reason:
        return [Result.infeasible(reason)] * len(run.tasks)
    logger.info("Solving by %s, with %d entries in ξ.", run.method.name, task.layout.size)
    if run.method.name == "control_aware" and run.coupling is None:
        run = replace(run, coupling=coupling_of(run.declared))
    # The regularisation is no objective of the user's, so it must not hide that one is missing.
    lacks_objective = run.method.minimises_control_cost and not task.has_objective
    if has_posterior(task) and run.method.name == CERTIFY:
        draws = PosteriorDraws(task, run.settings)
        return draws.with_promises(_solve_despite_rounding(run), [RegularisedTask(task, step=None)])
    if has_posterior(task) and not lacks_objective:
        return _solve_under_posterior(run)
    return _solve_despite_rounding(run)


def _solve_under_posterior(run: Run) -> list[Result]:
    draws = PosteriorDraws(run.tasks[0], run.settings)
    regularised = draws.first_task()
    results = _solve_despite_rounding(run.on(regularised.task).within(POSTERIOR_SHARE))
    solved = [regularised] * len(results)

    for _ in range(POSTERIOR_RETRIES):
        scores = [draws.score(result) for result in results]
        failing = [k for k, score in enumerate(scores) if 0 < score.excess_unstable < math.inf]
        if not failing or run.settings.deadline.passed:
            break
        more_cautious = draws.more_cautious_than(regularised)
        if more_cautious is None:
            break
        regularised = more_cautious
        retry = replace(
            run, tasks=[run.tasks[k] for k in failing], settings=run.settings.without_checkpoint()
        )
        try:
            retried = _solve_despite_rounding(retry.on(regularised.task).within(POSTERIOR_SHARE))
        except OutOfTimeError:
            break
        except KeyboardInterrupt:
            run.settings.deadline.interrupt()
            break
        for k, result in zip(failing, retried, strict=True):
            if draws.score(result) < scores[k]:
                results[k] = result
                solved[k] = regularised

    return draws.with_promises(results, solved)


def _solve_despite_rounding(run: Run) -> list[Result]:
    results = _attempt(run)
    exact_task = task_on_exact_loop(run, results)
    if exact_task is None:
        return results
    warn(UNIT_NOISE)
    retry = replace(run.on(exact_task), settings=run.settings.without_checkpoint())
    return [without_proofs(result) for result in _attempt(retry)]


def _attempt(run: Run) -> list[Result]:
    start = run.settings.start
    verdict = None if start is None else verdict_on(run.tasks[0], start)
    if run.method.name == CERTIFY:
        return finish(run, [Result()], verdict)
    if not run.method.searches:
        return finish(run, descend(run), verdict)
    searches = Searches(run)
    return finish(run, searches.results(), verdict, searches)


def _obstacle(declared: Declared) -> str:
    """The reason why no controller can exist, if a quick test finds one, or else ""."""
    pairs = zip(declared.operating_points, declared.task.operating_points, strict=True)
    for number, (point, task) in enumerate(pairs):
        reason = obstacle(point.model, task.uncertainty)
        if not reason and point.fit is not None and task.uncertainty.multipliers:
            reason = point.fit.noise_obstacle()
        if reason:
            return f"In scenario {number}: {reason}" if number else reason
    return ""
