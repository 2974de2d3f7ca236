"""Find out why the MISDP is infeasible, and say so in a sentence or two.

The suspects are tried in this order, and the first that accounts for it is named:

1. The budget and the rules on the links contradict each other.
2. The plant has a fixed mode on the candidate links.
3. The SDP with the fewest zeros is feasible, so a limit on the links or the relaxation is at fault.
4. Stability alone can be certified, so some bound is too tight.
5. It can with no delay on the links.
6. It can on the centre of the set, so there is too much noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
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
from topodsl.synthesis.declared import Declared
from topodsl.synthesis.fixed_modes import fixed_modes_of

TRY_POSTERIOR = (
    "To design for most plausible plants in place of the worst one, declare noise=Posterior(0.95)."
)


class _OutOfTime(Exception):
    """The deadline came before an SDP of the diagnosis was settled."""


class Diagnosis:
    """Relaxes the MISDP's ``task`` one way at a time, until an SDP with all links is feasible."""

    def __init__(self, task: Task, declared: Declared, solver: str, deadline: Deadline) -> None:
        self._task = task
        self._declared = declared
        self._solver = solver
        self._deadline = deadline
        self._where = "even with every candidate link" if task.choices.count else "on these links"
        self._has_late_links = task.layout.delays is not None
        self._is_worst_case = bool(task.uncertainty.multipliers)
        self.solves = 0

    def reason(self, misdp: Misdp) -> str:
        """The cause in words. No cause is named on the word of an SDP that ran out of time."""
        try:
            return self._cause_in_links(misdp) or self._cause_in_lmis()
        except _OutOfTime:
            return "The time limit left no time to find the cause."

    def _cause_in_links(self, misdp: Misdp) -> str:
        """Suspects 1 to 3, or "" if none of them accounts for it."""
        choices = self._task.choices
        rules = self._rules_on_links()
        no_prices = np.zeros(choices.count)
        rows = misdp.link_rows.toarray()
        if cheapest_choices(no_prices, rows, deadline=self._deadline).impossible:
            return (
                f"No choice of links meets {' and '.join(rules)}. The required links alone cost "
                f"{choices.cost[choices.required].sum():g}."
            )
        modes = self._fixed_modes(choices.candidates)
        if modes.classic or (modes.obstructed and not choices.count):
            return f"There is a fixed mode {self._where}. {modes}"
        if (choices.count or misdp.big_m) and self._is_feasible(self._task):
            if misdp.big_m:
                rules.append(f"big_m={misdp.big_m:g}")
            return self._no_topology(rules)
        return ""

    def _cause_in_lmis(self) -> str:
        """Suspects 4 to 6, or else the relaxation."""
        task = self._task
        stability, *others = task.readings
        essential = [stability, *(reading for reading in others if reading.forces_zeros)]
        kept = list(essential)
        if self._has_late_links:
            # A cost restricts nothing, but on late links the relaxation depends on its weights.
            costs = filter(_is_cost_without_limit, task.readings)
            kept += [reading for reading in costs if reading not in essential]
        stabilising = self._only(kept)
        if len(kept) < len(task.readings) and self._is_feasible(stabilising):
            return self._too_tight(essential)
        if self._has_late_links:
            no_delay = replace(task.uncertainty, layout=replace(task.layout, delays=None))
            if self._is_feasible(replace(stabilising, uncertainty=no_delay)):
                return (
                    "The links are too slow for the relaxation: stability cannot be certified "
                    f"{self._where}, though it can with no delay. Try faster links, or "
                    'method="descent".'
                )
        if self._is_worst_case:
            centre = UncertaintySet.point(task.layout, task.uncertainty.centre)
            if self._is_feasible(replace(stabilising, uncertainty=centre)):
                return self._too_noisy(stabilising)
        return (
            f"No gain meets the LMIs {self._where}, though no fixed mode was found. The relaxation "
            "may be too conservative: try other links, Stabilize(extended=True), or "
            'method="descent".'
        )

    def _rules_on_links(self) -> list[str]:
        """The names of the budget and of every constraint that involves δ."""
        budget = self._task.choices.budget
        rules = [] if budget is None else [f"the budget of {budget:g}"]
        for reading in self._task.readings:
            if reading.link_rows.shape[0] or "delta" in reading.symbols:
                rules.append(reading.name)
        return rules

    def _no_topology(self, limits: Sequence[str]) -> str:
        if limits:
            cause = " and ".join(limits)
            advice = "try loosening that"
        else:
            cause = "the relaxation"
            faster = "faster links, " if self._has_late_links else ""
            advice = f'try {faster}another relaxation, or method="descent", which needs none'
        reason = f"No topology is feasible under {cause}: {advice}."
        modes = self._fixed_modes(self._task.choices.required)
        if modes.obstructed:
            return f"{reason} With the fewest links there is a fixed mode. {modes}"
        return f"{reason} {TRY_POSTERIOR}" if self._is_worst_case else reason

    def _too_tight(self, essential: Sequence[Reading]) -> str:
        """Name the bounds that are infeasible beside the ``essential`` constraints alone."""
        bounds = [
            reading
            for reading in self._task.readings
            if reading not in essential and not _is_cost_without_limit(reading)
        ]
        too_tight = []
        for reading in bounds:
            alone = self._only([*essential, reading])
            if len(bounds) > 1 and self._feasible_cost(alone) != math.inf:
                continue
            shown = repr(reading.constraint)
            text = reading.name if "object at" in shown else shown
            if _is_cost(reading):
                least_cost = self._feasible_cost(alone, without_limit=True)
                if 0 < least_cost < math.inf:
                    text += f", which needs gamma above {least_cost**0.5:.5g}"
            too_tight.append(text)
        if too_tight:
            subject = "; ".join(too_tight)
        else:
            subject = " and ".join(reading.name for reading in bounds) + " together"
        reason = (
            f"A bound is too tight, {self._where}: {subject}. Stability alone can be certified."
        )
        return f"{reason} {TRY_POSTERIOR}" if self._is_worst_case else reason

    def _too_noisy(self, stabilising: Task) -> str:
        advice = (
            "Record more or richer data, or use a smaller bound or Confidence. Problem.report() "
            f"gives the largest bound that can be certified with all links. {TRY_POSTERIOR}"
        )
        stability, *structures = stabilising.constraints
        if structures and self._is_feasible(replace(stabilising, constraints=(stability,))):
            return (
                f"Too much noise for {structures[0]!r} {self._where}: it can stabilise the "
                "best-fitting plant, but not every plant that the noise bound admits. An "
                f'unstructured gain can, so try more links, or method="descent". {advice}'
            )
        return (
            "Too much noise: the best-fitting plant can be stabilised, but no one gain is "
            f"certified for every plant that the noise bound admits, {self._where}. {advice}"
        )

    def _fixed_modes(self, delta: np.ndarray) -> FixedModes:
        if self._deadline.passed:
            raise _OutOfTime
        return fixed_modes_of(self._declared, delta, self._deadline)

    def _only(self, readings: Sequence[Reading]) -> Task:
        """The task with nothing but the constraints of these ``readings``, in their order."""
        constraints = tuple(reading.constraint for reading in readings)
        return replace(self._task, constraints=constraints, regularisation=None)

    def _is_feasible(self, task: Task) -> bool:
        return self._feasible_cost(task) < math.inf

    def _feasible_cost(self, task: Task, without_limit: bool = False) -> float:
        """The cost of a feasible point of the SDP that has the fewest zeros.

        It is infinite if that SDP is infeasible, and NaN if the solver cannot tell. With
        ``without_limit``, the last constraint's limit on its cost is dropped, and the cost is the
        least one.
        """
        if self._deadline.passed:
            raise _OutOfTime
        shared, parts = task.lower()
        if without_limit:
            # A limit is a linear row, or an LMI of size 1.
            last = parts[-1]
            last.rows = []
            last.inequalities = [lmi for lmi in last.inequalities if len(lmi.matrix) > 1]
        misdp = Misdp(shared, parts)
        prices = np.zeros(misdp.choice_count) if misdp.coupled else None
        node = misdp.restrict(0, prices=prices)
        outcome = sdp.solve(
            node.program, self._solver, any_point=not without_limit, deadline=self._deadline
        )
        self.solves += 1
        if outcome.status == "failed" and self._deadline.passed:
            raise _OutOfTime
        if outcome.x is None:
            return math.inf if outcome.status == "infeasible" else math.nan
        return node.unit * outcome.value + node.offset


def _is_cost(reading: Reading) -> bool:
    """Whether a constraint asks for nothing but variances in the objective, limited or not."""
    form = reading.form
    if form is None or reading.link_rows.shape[0]:
        return False
    return bool(form.costs) and not form.contractions and not form.caps


def _is_cost_without_limit(reading: Reading) -> bool:
    if reading.form is None or not _is_cost(reading):
        return False
    return all(cost.limit == math.inf for cost in reading.form.costs)
