"""From a run to its finished designs, through the stages that its source calls for."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from topodsl.analysis.noise_limits import too_noisy
from topodsl.analysis.obstacles import obstacle
from topodsl.lowering.task import Task
from topodsl.methods import Run
from topodsl.reductions.fast_sampling import model_designs
from topodsl.reductions.memory import own_noise_designs, predictor_task
from topodsl.reductions.posterior import cautious_designs, cautious_task
from topodsl.reductions.source import Source
from topodsl.results.design import Design
from topodsl.uncertainty.cross_checks import warn_of_alarms


def misdp_task(source: Source, task: Task) -> Task:
    """What the SDP methods solve for this task."""
    if task.uncertainty.plausible is not None:
        return cautious_task(task)
    if source.model is not None and task.layout.hidden:
        return predictor_task(task, source.model)
    return task


def designs(source: Source, run: Run) -> list[Design]:
    task = run.tasks[0]
    reason = obstacle(source.model, task.uncertainty)
    if not reason and source.data is not None and task.uncertainty.multipliers:
        reason = too_noisy(source.plant, source.data, source.region)
    if reason:
        none = Design(
            status="infeasible",
            method=run.method,
            layout=task.layout.controller,
            delta=np.zeros_like(task.choices.required),
            lower_bound=math.inf,
            reason=reason,
        )
        found = [none] * len(run.tasks)
    elif task.uncertainty.plausible is not None:
        found = cautious_designs(run)
    elif source.model is not None and task.layout.hidden:
        found = own_noise_designs(run, source.model)
    elif source.model is not None and task.layout.lags is not None:
        found = model_designs(run, source.model)
    else:
        found = run.designs()
    finished = [_finished(source, task, design) for design in found]
    warn_of_alarms([check for design in finished for check in design.cross_checks])
    for design in finished:
        design.warn_of_thin_margin()
    return finished


def _finished(source: Source, task: Task, design: Design) -> Design:
    if source.data is not None:
        design = replace(design, offset=source.data.offset)
    if design.status == "unknown" and task.uncertainty.multipliers:
        hint = "A worst-case design is hard near the most noise that it can bear: try Posterior."
        return replace(design, reason=f"{design.reason} {hint}")
    if design.certificate is None:
        return design
    if (region := design.certificate.uncertainty).layout != task.layout:
        task = replace(task, uncertainty=region)
    if (weights := task.weights()) is not None:
        Ce, De = np.hsplit(weights, [-design.layout.m])
        design = replace(design, cost_weights=(Ce, De))
    weights = np.hstack(design.weights())
    checks = tuple(
        other_fit.check(design.layout, design.K, weights) for other_fit in source.cross_check_fits
    )
    return replace(design, cross_checks=checks)
