"""Find out why a problem is infeasible, and say so in a sentence or two."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from topodsl.analysis.fixed_modes import FixedModes
from topodsl.lmi.link_program import cheapest_choices
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.recognise.reading import Reading
from topodsl.lmi.task import Task
from topodsl.numerics import sdp
from topodsl.numerics.deadline import Deadline
from topodsl.plant.plant_set import UncertaintySet

POSTERIOR = (
    "To design for most plausible plants in place of the worst one, declare noise=Posterior(0.95)."
)


class _OutOfTime(Exception):
    """The deadline came before an SDP of the diagnosis was settled."""


class Diagnosis:
    """Relax the problem one way at a time, until an SDP with every candidate link is feasible."""

    def __init__(
        self, task: Task, modes: Callable[[np.ndarray], FixedModes], solver: str, deadline: Deadline
    ) -> None:
        self._task, self._modes, self._solver, self._deadline = task, modes, solver, deadline
        self.solves = 0

    def reason(self, misdp: Misdp) -> str:
        """The cause in words. No cause is named on the word of an SDP that ran out of time."""
        try:
            return self._cause(misdp)
        except _OutOfTime:
            return "The time limit left no time to find the cause."

    def _cause(self, misdp: Misdp) -> str:
        task, choices = self._task, self._task.choices
        late = task.layout.delays is not None
        rules = [] if choices.budget is None else [f"the budget of {choices.budget:g}"]
        rules += [r.name for r in task.readings if r.link_rows.shape[0] or "delta" in r.symbols]
        rows = misdp.link_rows.toarray()
        if cheapest_choices(np.zeros(choices.count), rows, deadline=self._deadline).impossible:
            return (
                f"No choice of links meets {' and '.join(rules)}. The required links alone cost "
                f"{choices.cost[choices.required].sum():g}."
            )
        where = "even with every candidate link" if choices.count else "on these links"
        self._check_time()
        report = self._modes(choices.candidates)
        if report.classic or (report.obstructed and not choices.count):
            return f"There is a fixed mode {where}. {report}"
        if (choices.count or misdp.big_m) and self._least(task) < math.inf:
            limits = rules + ([f"big_m={misdp.big_m:g}"] if misdp.big_m else [])
            self._check_time()
            report = self._modes(choices.required)
            example = f" With the fewest links there is a fixed mode. {report}"
            example = example if report.obstructed else ""
            if task.uncertainty.multipliers and not report.obstructed:
                example = f" {POSTERIOR}"
            cause, advice = " and ".join(limits) or "the relaxation", "try loosening that"
            if not limits:
                faster = "faster links, " if late else ""
                advice = f'try {faster}another relaxation, or method="descent", which needs none'
            return f"No topology is feasible under {cause}: {advice}.{example}"
        core = [task.readings[0], *(reading for reading in task.readings[1:] if reading.zeros)]
        # A cost restricts nothing, but on late links the relaxation depends on its weights.
        kept = core + [r for r in task.readings if late and r not in core and _only_costs(r)]
        stabilising = self._only(kept)
        if len(kept) < len(task.constraints) and self._least(stabilising) < math.inf:
            return self._too_tight(core, where)
        if late:
            instant = replace(task.uncertainty, layout=replace(task.layout, delays=None))
            if self._least(replace(stabilising, uncertainty=instant)) < math.inf:
                return (
                    f"The links are too slow for the relaxation: stability cannot be certified "
                    f'{where}, though it can with no delay. Try faster links, or method="descent".'
                )
        if task.uncertainty.multipliers:
            centre = UncertaintySet.point(task.layout, task.uncertainty.centre)
            if self._least(replace(stabilising, uncertainty=centre)) < math.inf:
                return self._too_noisy(stabilising, where)
        return (
            f"No gain meets the LMIs {where}, though no fixed mode was found. The relaxation may "
            'be too conservative: try other links, Stabilize(extended=True), or method="descent".'
        )

    def _too_noisy(self, task: Task, where: str) -> str:
        advice = (
            "Record more or richer data, or use a smaller bound or Confidence. Problem.report() "
            "gives the largest bound that can be certified with all links. " + POSTERIOR
        )
        free = replace(task, constraints=task.constraints[:1])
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

    def _too_tight(self, core: Sequence[Reading], where: str) -> str:
        culprits = []
        extras = [r for r in self._task.readings if r not in core and not _only_costs(r)]
        for reading in extras:
            alone = self._only([*core, reading])
            if len(extras) > 1 and self._least(alone) != math.inf:
                continue
            shown = repr(reading.constraint)
            text = reading.name if "object at" in shown else shown
            if _only_costs(reading, limited=True):
                least = self._least(alone, unlimited=True)
                if 0 < least < math.inf:
                    text += f", which needs gamma above {least**0.5:.5g}"
            culprits.append(text)
        subject = "; ".join(culprits) or f"{' and '.join(r.name for r in extras)} together"
        reason = f"A bound is too tight, {where}: {subject}. Stability alone can be certified."
        return f"{reason} {POSTERIOR}" if self._task.uncertainty.multipliers else reason

    def _check_time(self) -> None:
        if self._deadline.passed:
            raise _OutOfTime

    def _only(self, readings: Sequence[Reading]) -> Task:
        return replace(self._task, constraints=tuple(reading.constraint for reading in readings))

    def _least(self, task: Task, unlimited: bool = False) -> float:
        """The cost of a feasible point of the SDP that has the fewest zeros.

        It is infinite if that SDP is infeasible, and NaN if the solver cannot tell. With
        ``unlimited``, the last constraint's limits on its cost are dropped, and the cost is the
        least one.
        """
        self._check_time()
        shared, parts = task.lower()
        if unlimited:
            parts[-1].rows = []
            parts[-1].inequalities = [i for i in parts[-1].inequalities if len(i.matrix) > 1]
        misdp = Misdp(shared, parts)
        prices = np.zeros(misdp.count) if misdp.coupled else None
        node = misdp.restrict(0, prices=prices)
        outcome = sdp.solve(
            node.program, self._solver, any_point=not unlimited, deadline=self._deadline
        )
        self.solves += 1
        if outcome.status == "failed":
            self._check_time()
        if outcome.x is None:
            return math.inf if outcome.status == "infeasible" else math.nan
        return node.unit * outcome.value + node.offset


def _only_costs(reading: Reading, limited: bool = False) -> bool:
    """Whether it asks for nothing but variances in the objective, which may be ``limited``."""
    form = reading.form
    if (
        form is None
        or not form.costs
        or form.contractions
        or form.caps
        or reading.link_rows.shape[0]
    ):
        return False
    return limited or all(cost.limit == math.inf for cost in form.costs)
