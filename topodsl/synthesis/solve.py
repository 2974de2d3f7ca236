"""The chain of reductions for a run, and the designs that its results make."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from topodsl.analysis.fixed_modes.obstacles import obstacle
from topodsl.identification.cross_checks import warn_of_alarms
from topodsl.lmi.task import Task
from topodsl.results.design import Design
from topodsl.results.robustness import warn_of_thin_margin
from topodsl.synthesis.fast_sampling import ModelAsPredictor
from topodsl.synthesis.finish import Completion, check_refinable
from topodsl.synthesis.methods import Run
from topodsl.synthesis.misdp_task import misdp_reductions
from topodsl.synthesis.operating_points import OperatingPoint
from topodsl.synthesis.posterior import Regularised
from topodsl.synthesis.reduction import Reduction
from topodsl.synthesis.result import Result

logger = logging.getLogger(__name__)


def designs(sources: Sequence[OperatingPoint], run: Run) -> list[Design]:
    """A design for each task of ``run``, whose loops come from the ``sources``."""
    check_refinable(run)
    if reason := _obstacle(sources, run.tasks[0]):
        results = [Result("infeasible", lower_bound=math.inf, reason=reason)] * len(run.tasks)
    else:
        logger.info("Solving by %s, with %d entries in ξ.", run.method, run.tasks[0].layout.size)
        results = _solved(run, sources[0])
    finished = [_design(sources[0], run, *pair) for pair in zip(run.tasks, results, strict=True)]
    warn_of_alarms([check for design in finished for check in design.cross_checks])
    for design in finished:
        warn_of_thin_margin(design)
    return finished


def misdp_task(run: Run) -> Task:
    """The task that an SDP method is given at the end of the chain."""
    for reduction in _chain(run, None):
        run = reduction.apply(run)
    return run.tasks[0]


def _chain(run: Run, source: OperatingPoint | None) -> list[Reduction]:
    """The reductions from the declared problem down to the method."""
    task, chain = run.tasks[0], list[Reduction]()
    # The regularisation is no objective of the user's, so it must not hide that one is missing.
    lacking = run.minimises_control_cost and not task.has_objective
    if not lacking and any(loop.uncertainty.plausible for loop in task.operating_points):
        chain.append(Regularised(run))
    if source and source.model and not source.model.has_noise and task.layout.lags:
        chain.append(ModelAsPredictor(source.model, _solved))
    below = [] if run.method == "descent" else misdp_reductions(task)
    return [*chain, Completion(all(reduction.exact for reduction in below)), *below]


def _solved(run: Run, source: OperatingPoint | None = None) -> list[Result]:
    return _through(_chain(run, source), run)


def _through(chain: Sequence[Reduction], run: Run) -> list[Result]:
    if not chain:
        return run.results()
    solve = partial(_through, chain[1:])
    return chain[0].invert(run, solve(chain[0].apply(run)), solve)


def _obstacle(sources: Sequence[OperatingPoint], task: Task) -> str:
    """The reason why no controller can exist, if a quick test finds one, or else ""."""
    for number, (source, loop) in enumerate(zip(sources, task.operating_points, strict=True)):
        reason = obstacle(source.model, loop.uncertainty)
        if not reason and source.fit is not None and loop.uncertainty.multipliers:
            reason = source.fit.too_noisy()
        if reason:
            return f"In scenario {number}: {reason}" if number else reason
    return ""


def _design(source: OperatingPoint, run: Run, task: Task, found: Result) -> Design:
    layout, data, reason = task.layout.controller, source.data, found.reason
    if found.status == "unknown" and task.uncertainty.multipliers:
        reason += (
            " A worst-case design is hard near the most noise that it can bear: try Posterior."
        )
    design = Design(
        status=found.status,
        method=run.method,
        layout=layout,
        delta=np.zeros_like(task.choices.required),
        objective=float(found.objective),
        lower_bound=float(found.lower_bound),
        sdp_solves=found.sdp_solves,
        reason=reason,
        offset=None if data is None else data.offset,
        measured_offset=data.measured_offset[: layout.q] if data and layout.q else None,
    )
    if (solution := found.solution) is None:
        return design
    certificate, unrefined = solution.certificate, found.unrefined
    if certificate.uncertainty.layout != task.layout:
        task = replace(task, uncertainty=certificate.uncertainty)
    costs, weights = certificate.operating_point_costs if task.has_objective else (), task.weights()
    design = replace(
        design,
        delta=solution.delta,
        gain=solution.K[:, : layout.size],
        certificate=certificate,
        control_cost=float(np.mean(costs)) if costs else None,
        scenario_costs=costs,
        unrefined_cost=None
        if unrefined is None
        else float(np.mean(unrefined.certificate.operating_point_costs)),
        link_cost=float(task.choices.cost[solution.delta].sum()),
        cost_weights=None
        if weights is None
        else (weights[:, : -layout.m], weights[:, -layout.m :]),
        promise=certificate.promise,
    )
    if source.fit is None:
        return design
    weights = np.hstack(design.weights())
    checks = source.fit.cross_checks(layout, design.K, weights, run.settings.deadline)
    return replace(design, cross_checks=checks)
