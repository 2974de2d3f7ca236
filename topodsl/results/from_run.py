"""Turn the finished results of a run into the designs that a user receives."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from topodsl.constraints.structure import relaxation_name
from topodsl.data.dt_source import source_of
from topodsl.errors import warn
from topodsl.identification.cross_checks import warn_of_alarms
from topodsl.lmi.task import Task
from topodsl.results.design import Design
from topodsl.results.recordings import summary_of
from topodsl.results.robustness import warn_of_thin_margin
from topodsl.synthesis.finish import Status, cause_of_early_end, reason_of, status_of
from topodsl.synthesis.result import Result, Solution
from topodsl.synthesis.run import Run


def designs_of(run: Run, results: list[Result]) -> list[Design]:
    """A design for each task of the run. It warns of failed cross-checks and thin margins."""
    designs = [
        _design_of(run, task, result) for task, result in zip(run.tasks, results, strict=True)
    ]
    try:
        for index, design in enumerate(designs):
            designs[index] = _cross_checked(design, run)
        warn_of_alarms([check for design in designs for check in design.cross_checks])
        for design in designs:
            warn_of_thin_margin(design)
    except KeyboardInterrupt:
        warn(
            "Ctrl-C ended the last checks, so the design may lack its cross-checks, and a thin "
            "margin would not have been warned of: see design.margins()."
        )
    return designs


def _design_of(run: Run, task: Task, result: Result) -> Design:
    status = status_of(result, run.method.gap)
    early_end = cause_of_early_end(result, status, run.settings.deadline)
    design = _without_gain(
        run, task, result, status, reason_of(result, status, task, run.method, early_end)
    )
    if result.solution is None:
        return design
    if early_end and not result.solution.K.any():
        warn(
            f"{early_end} The gain returned is K = 0, which is no control at all, since nothing "
            "better had been certified by then. Allow more time."
        )
    return _with_gain(design, task, result.solution, result.unrefined)


def _without_gain(run: Run, task: Task, result: Result, status: Status, reason: str) -> Design:
    """The fields that every design has."""
    layout = task.layout.controller
    data = run.declared.main.data
    measured_offset = None
    if data is not None and layout.q:
        measured_offset = data.measured_offset[: layout.q]
    return Design(
        status=status,
        method=run.method.name,
        layout=layout,
        delta=np.zeros_like(task.choices.required),
        objective=float(result.objective),
        lower_bound=float(result.lower_bound),
        bound_holds_under=_scope_of_bound(run, task) if result.bound_is_of_misdp else "",
        sdp_solves=result.sdp_solves,
        reason=reason,
        offset=None if data is None else data.offset,
        measured_offset=measured_offset,
        dt_source=source_of(run.declared.main.plant.dt, data),
        recordings=tuple(
            summary_of(point.data, number)
            for number, point in enumerate(run.declared.operating_points)
            if point.data is not None
        ),
    )


def _scope_of_bound(run: Run, task: Task) -> str:
    """What a search's bound rests on besides the constraints, in words."""
    choices = task.choices
    has_zeros = choices.count or not task.layout.pattern(choices.required).all()
    structures = task.structures if has_zeros else []
    limits = [f"the relaxation {relaxation_name(structure)}" for structure in structures]
    if run.method.big_m is not None:
        limits.append(f"big_m={run.method.big_m:g}")
    return " and ".join(limits)


def _with_gain(
    design: Design, task: Task, solution: Solution, unrefined: Solution | None
) -> Design:
    """The design with a solution's links, gain, certificate and costs."""
    layout = design.layout
    certificate = solution.certificate
    if certificate.uncertainty.layout != task.layout:
        # Under fast sampling the gain may be certified on the exact model, which has more states.
        task = replace(task, uncertainty=certificate.uncertainty)
    costs = certificate.operating_point_costs if task.has_objective else ()
    weights = task.weights()
    cost_weights = None
    if weights is not None:
        cost_weights = (weights[:, : -layout.m], weights[:, -layout.m :])
    unrefined_cost = None
    if unrefined is not None:
        unrefined_cost = float(np.mean(unrefined.certificate.operating_point_costs))
    return replace(
        design,
        delta=solution.delta,
        gain=solution.K[:, : layout.size],
        certificate=certificate,
        control_cost=float(np.mean(costs)) if costs else None,
        scenario_costs=costs,
        unrefined_cost=unrefined_cost,
        link_cost=float(task.choices.cost[solution.delta].sum()),
        cost_weights=cost_weights,
        promise=certificate.promise,
    )


def _cross_checked(design: Design, run: Run) -> Design:
    """A design from data, with what its gain does on other fits to the same recording."""
    fit = run.declared.main.fit
    if fit is None or design.gain is None:
        return design
    weights = design._weights_on(design.layout.shaped)
    checks = fit.cross_checks(design.layout, design.K, weights, run.settings.deadline)
    return replace(design, cross_checks=checks)
