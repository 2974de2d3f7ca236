"""Design for a model with its own noise, under output feedback.

Descent works on the exact loop. The MISDP has no room for entries that no gain acts on, so the SDP
methods choose links and a gain on the best predictor, and the gain is then tuned and certified on
the exact loop.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from topodsl import descent
from topodsl.constraints.performance import H2Bound
from topodsl.declarations.model import Model
from topodsl.errors import DeclarationError
from topodsl.lowering.task import Task
from topodsl.methods import Run
from topodsl.reductions.timing import within
from topodsl.results.design import Design
from topodsl.running.result import Solution
from topodsl.running.settings import Settings
from topodsl.uncertainty.exact_loop import best_predictor
from topodsl.uncertainty.lqg import Lqg, lqg

LAGS = (1, 2, 3, 4, 6, 8, 12, 16)
"""The memories that are tried, in this order."""

NEAR, FAR, WORTH = 0.01, 0.05, 0.005
"""A memory is long enough within the first share of LQG, or within the second if two longer ones
save less than the third."""

LONGEST = 300
"""Beyond lag 2, the most entries of ξ that a longer memory may take."""


def with_lqg(task: Task) -> Task:
    """The task of an exact loop, with the first gain and the floor that LQG gives."""
    if (found := _lqg(task)) is None:
        return task
    floor = found.optimal and task.weights() is not None
    return replace(task, start=found.gain, least_cost=found.cost * (1 - 1e-7) if floor else 0.0)


def choose_memory(task_at: Callable[[int], Task]) -> Task:
    """The task of the lag that is lengthened while that pays with all links, from its best gain."""
    tried: list[tuple[float, Task]] = []
    refusals: list[DeclarationError] = []
    for lag in LAGS:
        task = task_at(lag)
        if lag > 2 and task.layout.visible > LONGEST:
            break
        try:
            tried.append(_best_start(with_lqg(task), tried[-1][1] if tried else None))
        except DeclarationError as error:  # A Ce of the user's fits one lag only.
            refusals.append(error)
            continue
        losses = [loss for loss, _ in tried]
        stalled = min(losses[:-2], default=math.inf) <= min(losses) * (1 + WORTH) < 1 + FAR
        if losses[-1] <= 1 + NEAR or stalled:
            break
    if not tried:
        raise DeclarationError(f"{refusals[0]} The lag was left out: pass the one that ξ has.")
    return next(task for loss, task in tried if loss <= min(losses) * (1 + WORTH))


def predictor_task(task: Task, model: Model) -> Task:
    """The task that the SDP methods solve in place of that of an exact loop."""
    found = _lqg(task)
    spread = np.eye(len(model.A)) if found is None else found.spread
    region = best_predictor(task.uncertainty, spread)
    return replace(task, uncertainty=region, start=None, least_cost=0.0)


def h2_alone(task: Task) -> Task:
    """With stability and the H2 cost as its only constraints. With no such cost, unit weights."""
    Ce, De = np.hsplit(_weights(task), [task.layout.size])
    return replace(task, constraints=(task.constraints[0], H2Bound(Ce, De)))


def own_noise_designs(run: Run, model: Model) -> list[Design]:
    """The designs of ``run``, each certified on the exact loop, with gains on ξ alone."""
    designs = run.designs() if run.method == "descent" else _by_predictor(run, model)
    layout = run.tasks[0].layout.controller
    return [
        replace(
            design, layout=layout, gain=None if design.gain is None else design.K[:, : layout.size]
        )
        for design in designs
    ]


def _by_predictor(run: Run, model: Model) -> list[Design]:
    first = predictor_task(run.tasks[0], model)
    tasks = [replace(first, choices=task.choices) for task in run.tasks]
    found = replace(run, tasks=tasks, settings=within(run.settings, 0.8), refine=False).designs()
    return [_on_exact_loop(run, *pair) for pair in zip(run.tasks, found, strict=True)]


def _on_exact_loop(run: Run, task: Task, design: Design) -> Design:
    """The predictor's links, with the best certified gain near the predictor's own."""
    if design.gain is None:
        return _by_descent(run, task, design, "The predictor's MISDP gave no gain")
    K, delta = task.layout.padded(design.K), design.delta
    tuned, solves = descent.refine_gain(task, K, delta, run.settings, restarts=False)
    offers = [tuned, descent.certified(task, 0 * K, delta, run.settings)]
    first = best = min(filter(None, offers), key=_cost, default=None)
    if run.refine or first is None:
        better, more = descent.refine_gain(
            task, K if first is None else first.K, delta, run.settings
        )
        best, solves = min(filter(None, [first, better]), key=_cost, default=None), solves + more
    design = replace(design, sdp_solves=design.sdp_solves + solves)
    if best is None:
        return _by_descent(run, task, design, "The predictor's links failed on the exact loop")
    region = best.certificate.uncertainty
    note = (
        f"The links were chosen on the best predictor of lag {task.layout.lag}, which the status, "
        "the objective and its bound describe."
    )
    region = replace(region, assumptions=(*region.assumptions, note))
    return replace(
        design,
        gain=best.K,
        certificate=replace(best.certificate, uncertainty=region),
        control_cost=None if design.control_cost is None else _cost(best),
        unrefined_cost=_cost(first or best) if run.refine else None,
    )


def _by_descent(run: Run, task: Task, failed: Design, why: str) -> Design:
    """What holds for the predictor proves nothing about the plant, so descent has the last word."""
    if not task.has_objective:
        return failed.without_gain(
            f'{why}, which proves nothing of the plant. Add an H2Bound, and use method="descent". '
            + failed.reason
        )
    settings = replace(run.settings, checkpoint=None)
    again = replace(run, tasks=[task], method="descent", settings=settings, big_m=None)
    (design,) = again.designs()
    reason = f"{why}, so descent took over. {design.reason}".strip()
    solves = design.sdp_solves + failed.sdp_solves
    return replace(design, reason=reason, sdp_solves=solves)


def _cost(solution: Solution) -> float:
    return solution.certificate.cost


def _weights(task: Task) -> np.ndarray:
    declared = task.weights()
    return (
        linalg.block_diag(task.layout.newest, np.eye(task.layout.m))
        if declared is None
        else declared
    )


def _lqg(task: Task) -> Lqg | None:
    return lqg(task.uncertainty, _weights(task))


def _best_start(task: Task, shorter: Task | None) -> tuple[float, Task]:
    """The H2 cost that all links reach, over that of LQG, and the task that starts from there.

    Descent runs from the gain that mimics LQG and, unless that does well, from a ``shorter`` lag's.
    """
    if (ideal := _lqg(task)) is None:
        return math.inf, task
    plain = h2_alone(task)
    starts, best = [task.start], (math.inf, task)
    if shorter is not None and shorter.start is not None:
        starts.append(shorter.start @ shorter.layout.within(task.layout))
    for start in starts:
        found, _ = descent.centralized_design(replace(plain, start=start), Settings("native"))
        if found is not None and (loss := _cost(found) / (ideal.cost or math.inf)) < best[0]:
            best = loss, replace(task, start=found.K)
        if best[0] <= 1 + NEAR:
            break
    return best
