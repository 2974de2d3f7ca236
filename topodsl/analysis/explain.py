"""What is known of why a problem is infeasible."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from topodsl import solvers
from topodsl.constraints.performance import H2Bound
from topodsl.constraints.stability import Stabilize
from topodsl.constraints.structure import Structure
from topodsl.lowering.master import Master
from topodsl.lowering.protocols import Constraint, labels
from topodsl.lowering.task import Task
from topodsl.modes import FixedModes
from topodsl.search.logic import Logic, State
from topodsl.uncertainty.region import UncertaintySet


class Diagnosis:
    """Relax the problem one way at a time, until an SDP with every candidate link is feasible."""

    def __init__(
        self, task: Task, modes: Callable[[np.ndarray], FixedModes], solver: str, deadline: float
    ) -> None:
        self._task, self._modes, self._solver, self._deadline = task, modes, solver, deadline
        self.solves = 0

    def reason(self, master: Master) -> str:
        task, choices = self._task, self._task.choices
        logic = Logic([], master.link_rows, np.zeros(choices.count))
        rules = f"the budget of {choices.budget:g}" if choices.budget is not None else ""
        rules = " and ".join(filter(None, [rules, *_link_rules(master)]))
        if logic.cheapest(State()) is None:
            return (
                f"No choice of links meets {rules}. The required links alone cost "
                f"{choices.cost[choices.required].sum():g}."
            )
        where = "even with every candidate link" if choices.count else "on these links"
        report = self._modes(choices.candidates)
        if report.classic or (report.obstructed and not choices.count):
            return f"There is a fixed mode {where}. {report}"
        if (choices.count or master.big_m) and self._least(task) < math.inf:
            limits = [rules] * bool(rules) + ([f"big_m={master.big_m:g}"] if master.big_m else [])
            report = self._modes(choices.required)
            example = f" With the fewest links there is a fixed mode. {report}" * report.obstructed
            cause = " and ".join(limits) or "the relaxation"
            return f"No topology is feasible under {cause}: try loosening that.{example}"
        core = [c for c in task.constraints if isinstance(c, Stabilize | Structure)]
        stabilising = replace(task, constraints=tuple(core))
        if len(core) < len(task.constraints) and self._least(stabilising) < math.inf:
            return self._too_tight(core, where)
        if task.uncertainty.multipliers:
            centre = UncertaintySet.point(task.layout, task.uncertainty.centre)
            if self._least(replace(stabilising, uncertainty=centre)) < math.inf:
                return self._too_noisy(stabilising, where)
        if time.monotonic() >= self._deadline:
            return "The time limit left no time to find the cause."
        return (
            f"No gain meets the LMIs {where}, though no fixed mode was found. The relaxation may "
            'be too conservative: try other links, Stabilize(extended=True), or method="descent".'
        )

    def _too_noisy(self, task: Task, where: str) -> str:
        advice = (
            "Record more or richer data, or use a smaller bound or Confidence. Problem.report() "
            "gives the largest bound that can be certified with all links."
        )
        free = replace(task, constraints=(Stabilize(),))
        if len(task.constraints) > 1 and self._least(free) < math.inf:
            return (
                f"Too much noise for {task.constraints[1]!r} {where}: it can stabilise the "
                "best-fitting plant, but not every plant that the noise bound admits. An "
                f'unstructured gain can, so try more links, or method="descent". {advice}'
            )
        return (
            "Too much noise: the best-fitting plant can be stabilised, but no one gain is "
            f"certified for every plant that the noise bound admits, {where}. {advice}"
        )

    def _too_tight(self, core: Sequence[Constraint], where: str) -> str:
        task, culprits = self._task, []
        extras = [
            (name, constraint)
            for name, constraint in zip(labels(task.constraints), task.constraints, strict=True)
            if not isinstance(constraint, Stabilize | Structure)
            and not (isinstance(constraint, H2Bound) and constraint.gamma is None)
        ]
        for name, constraint in extras:
            alone = replace(task, constraints=(*core, constraint))
            if len(extras) > 1 and self._least(alone) != math.inf:
                continue
            text = repr(constraint) if "object at" not in repr(constraint) else name
            if isinstance(constraint, H2Bound):
                free = H2Bound(*constraint.weights(task.layout))
                least = self._least(replace(task, constraints=(*core, free)), optimise=True)
                text += f", which needs gamma above {least**0.5:.5g}" * (0 < least < math.inf)
            culprits.append(text)
        subject = "; ".join(culprits) or f"{' and '.join(name for name, _ in extras)} together"
        return f"A bound is too tight, {where}: {subject}. Stability alone can be certified."

    def _least(self, task: Task, optimise: bool = False) -> float:
        """A cost that is reached with the fewest zeros: infinite if infeasible, NaN if unknown."""
        left = self._deadline - time.monotonic()
        if left <= 0:
            return math.nan
        master = task.master()
        prices = np.zeros(master.count) if master.coupled else None
        sdp = master.restrict(0, prices=prices)
        limit = left if math.isfinite(left) else None
        outcome = solvers.solve(sdp.program, self._solver, any_point=not optimise, time_limit=limit)
        self.solves += 1
        if outcome.x is None:
            return math.inf if outcome.status == "infeasible" else math.nan
        return sdp.unit * outcome.value + sdp.offset


def _link_rules(master: Master) -> list[str]:
    delta = master.shared.variables.get("delta")
    return [
        part.name
        for part in master.parts
        if any(delta in row.variables for row in [*part.rows, *part.equalities])
    ]
