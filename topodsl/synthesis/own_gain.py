"""A gain of the user's own: its links, and its certificate or the reason why it has none.

`Problem.certify` returns such a gain as a design. `Problem.solve` takes it as a start.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.checks import shape_of
from topodsl.errors import DeclarationError
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import NO_DEADLINE
from topodsl.plant.layout import Layout
from topodsl.synthesis.descent.goals import names
from topodsl.synthesis.descent.link_prices import LinkPrices
from topodsl.synthesis.descent.objective import Objective, objective_of
from topodsl.synthesis.descent.penalties import shortfalls
from topodsl.synthesis.descent.refinement import certified_on
from topodsl.synthesis.result import Solution
from topodsl.synthesis.settings import Start


class GivenGain(NamedTuple):
    """A gain as the user passed it. Only a design brings its ``layout`` and its links ``delta``."""

    argument: str
    K: np.ndarray
    layout: Layout | None = None
    delta: np.ndarray | None = None


class Verdict(NamedTuple):
    """A gain's solution, or else the ``reason`` why it has none."""

    solution: Solution | None
    reason: str = ""


def start_on(task: Task, given: GivenGain) -> Start:
    """The gain on the task's ξ, with the links that it uses and those that are required."""
    layout = task.layout.controller
    K = _on_layout(given, layout)
    delta = task.choices.required.copy()
    if given.delta is not None:
        delta |= given.delta & task.choices.candidates
    inputs, entries = np.nonzero(K)
    delta[layout.input_owner[inputs], layout.owner[entries]] = True
    np.fill_diagonal(delta, False)
    if task.choices.bidirectional:
        delta |= delta.T
    return Start(K=K, delta=delta)


def verdict_on(task: Task, start: Start) -> Verdict:
    """Certify that very gain. No time limit cuts this short, since a solve must not end worse."""
    reason = _fault_of_topology(task, start)
    if reason:
        return Verdict(None, reason)
    objective = objective_of(task, NO_DEADLINE)
    reason = _fault_of_rules(objective, start)
    if reason:
        return Verdict(None, reason)
    solution = _certified(objective, start)
    if solution is not None:
        return Verdict(solution)
    return Verdict(None, _fault_of_loops(task, start) or _uncertified_part(task, start))


def _on_layout(given: GivenGain, layout: Layout) -> np.ndarray:
    name = given.argument
    theirs = given.layout
    if theirs is None:
        if given.K.shape != (layout.m, layout.size):
            raise DeclarationError(
                f"`{name}` is {shape_of(given.K)}, and it must be {layout.m} × {layout.size}: a "
                "row for each input, and a column for each entry of problem.layout.states."
            )
        return given.K

    if (theirs.inputs, theirs.outputs) != (layout.inputs, layout.outputs):
        raise DeclarationError(
            f"`{name}` is for agents with {list(theirs.inputs)} inputs and {list(theirs.outputs)} "
            f"outputs, and this plant's have {list(layout.inputs)} and {list(layout.outputs)}."
        )
    is_state_feedback = layout.lags is None
    if theirs.compute_delay != layout.compute_delay or (theirs.lags is None) != is_state_feedback:
        raise DeclarationError(
            f"`{name}` feeds back other signals than this problem does: they differ in "
            "`compute_delay`, or one feeds back the state and the other the outputs."
        )
    if given.K[:, theirs.places(layout) < 0].any():
        raise DeclarationError(
            f"`{name}` acts on samples or integrators that this problem's controller does not "
            f"keep. Give the plant memory={theirs.lag}, with the same Integral and feedforward."
        )
    return theirs.moved(given.K, layout)


def _certified(objective: Objective, start: Start) -> Solution | None:
    return certified_on(objective, objective.layout.padded(start.K), start.delta)


def _fault_of_topology(task: Task, start: Start) -> str:
    """How the gain's links break the topology, or else ""."""
    layout = task.layout.controller
    choices = task.choices
    forbidden = layout.links(start.delta & ~choices.candidates)
    if forbidden:
        sender, receiver = forbidden[0]
        return f"The gain uses the link {sender} → {receiver}, which the topology does not offer."
    inputs, entries = np.nonzero(start.K * ~layout.pattern(start.delta))
    if len(inputs):
        sender = layout.label(layout.owner[entries[0]])
        receiver = layout.label(layout.input_owner[inputs[0]])
        return (
            f"Column {entries[0]} of the gain is a sample that is newer than the delay of the link "
            f"{sender} → {receiver} allows."
        )
    return ""


def _fault_of_rules(objective: Objective, start: Start) -> str:
    """How the gain's links break the budget or a rule on the links, or else ""."""
    task = objective.goals.task
    choices = task.choices
    link_cost = float(choices.cost[start.delta].sum())
    if LinkPrices.of(objective, choices, objective.limits).allows(choices.chosen(start.delta)):
        return ""
    if choices.budget is not None and link_cost > choices.budget:
        return f"The gain's links cost {link_cost:g}, and the budget is {choices.budget:g}."
    rules = names(r for r in task.readings if r.link_rows.shape[0] or r.auxiliary)
    return f"The gain's links break a rule of {rules}."


def _fault_of_loops(task: Task, start: Start) -> str:
    """Where the gain is unstable, or what it reaches of the measures that it misses, or else ""."""
    missed = []
    for number, point in enumerate(task.operating_points):
        where = f" in scenario {number}" if number else ""
        loop = ClosedLoop(point.uncertainty, start.K, start.delta)
        if not loop.radius < 1:
            return (
                f"The gain does not stabilise the plant{where}: the loop has a pole of magnitude "
                f"{loop.radius:.6g}. Mind the sign, which is u = Kξ and not u = −Kξ."
            )
        missed += [phrase + where for phrase in shortfalls(point.held_by_measure, loop)]
    return f"The gain reaches {'; '.join(missed)}." if missed else ""


def _uncertified_part(task: Task, start: Start) -> str:
    """Name the first constraint that, with those before it, leaves the gain no certificate."""
    for count, reading in enumerate(task.readings[: len(task.constraints)], 1):
        wanted = {earlier.name for earlier in task.readings[:count]}
        part = task.keeping(lambda other, wanted=wanted: other.name in wanted)  # type: ignore[misc]
        if _certified(objective_of(part, NO_DEADLINE), start) is not None:
            continue
        if count > 1:
            return f"The gain is stable, but no certificate was found that it meets {reading.name}."
        break
    if task.layout.loss is not None:
        return "The gain was not shown to be stable in the mean square, under the declared loss."
    if task.uncertainty.multipliers:
        return "The gain stabilises the fit, but was not shown to stabilise every plant of the set."
    return "The loop is stable, but its certificate is too ill conditioned to pass the check."
