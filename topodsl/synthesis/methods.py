"""Run one of the four methods on tasks that it can solve as they are."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from topodsl.analysis.fixed_modes import FixedModes, Screen
from topodsl.errors import TooLargeError, TopodslError
from topodsl.lmi.link_rules import ForcedZeros
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import PAST_DEADLINE, Deadline
from topodsl.numerics.memory import check_memory
from topodsl.synthesis import descent
from topodsl.synthesis.baselines import BaselineGains
from topodsl.synthesis.infeasibility import Diagnosis
from topodsl.synthesis.objectives import check_parts, link_prices
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import Result, Solution
from topodsl.synthesis.search.big_m_warnings import warn_of_big_m
from topodsl.synthesis.search.checkpoint import Checkpoint
from topodsl.synthesis.search.pool import Pool
from topodsl.synthesis.search.run import INTERRUPTED, search
from topodsl.synthesis.search.state import SearchState
from topodsl.synthesis.settings import Settings


def _check_size(task: Task, solver: str) -> None:
    """Refuse an SDP that cannot fit in memory, before the LMIs are lowered."""
    layout, n = task.layout, task.layout.size
    variables = n * (n + 1) // 2 + task.uncertainty.multipliers
    try:
        check_memory(variables + (n * n if task.extended else 0), [2 * n], solver)
    except TooLargeError:
        # It may still fit once the zeros of G are left out.
        check_memory(variables, [2 * n], solver)
        zeroing = [item.constraint for item in task.readings if item.zeros]
        left = ForcedZeros(layout, task.choices, zeroing, task.extended).switches.size
        check_memory(variables + left, [2 * n], solver)


@dataclass(frozen=True, eq=False)
class Run:
    """One call of `Problem.solve` or `Problem.sweep`. Its ``tasks`` differ in link cost alone."""

    tasks: Sequence[Task]
    method: str
    settings: Settings
    refine: bool
    gap: float
    big_m: float | None
    coupling: Callable[[], np.ndarray]
    modes: Callable[[np.ndarray], FixedModes]

    def of(self, task: Task) -> Run:
        """The same run on another ``task``, at each of the link costs."""
        return replace(self, tasks=[replace(task, choices=own.choices) for own in self.tasks])

    def prices(self, task: Task) -> np.ndarray:
        """The coefficient of each link in the method's objective."""
        return link_prices(self.method, task.choices, self.coupling)

    @property
    def minimises_control_cost(self) -> bool:
        """Whether the control cost is part of the objective, beside the links."""
        return self.method in ("codesign", "descent")

    def results(self) -> list[Result]:
        """What the method finds for each task."""
        if self.method != "descent":
            return self._searched()
        progress = Progress(self.settings.progress)
        try:
            return descent.descend(self.tasks, self.settings, progress)
        finally:
            progress.close()

    def _searched(self) -> list[Result]:
        baselines = BaselineGains(self.tasks[0], self.settings, self.gap)
        deadline, resumable = self.settings.deadline, self.settings.checkpoint is not None
        timely = not self.settings.deadline.passed
        if timely and self.big_m is None and not resumable and (known := baselines.outright()):
            return [self._outright(task, *known) for task in self.tasks]
        misdp, results, explained = self._misdp(), [], ""
        pool = Pool(len(misdp.switches.cells))
        screen = Screen(self.tasks[0].uncertainty, misdp.switches.forced_zeros, deadline)
        if (timely or resumable) and (root := baselines.root(misdp)):
            pool.add(root)
        for done, task in enumerate(self.tasks):
            settings = replace(self.settings, deadline=deadline).within(
                1 / (len(self.tasks) - done)
            )
            pool = Pool(len(misdp.switches.cells)) if misdp.coupled else pool
            control = self.minimises_control_cost
            search_state = SearchState(misdp, self.prices(task), control, self.gap, pool, screen)
            path = settings.checkpoint
            file = None if path is None else Checkpoint(path, search_state, self.method)
            found = search(search_state, settings, file)
            if found.reason == INTERRUPTED:
                deadline = PAST_DEADLINE
            try:
                found = self._completed(task, search_state, baselines, found, settings)
                if found.status == "infeasible":
                    found = replace(found, reason=explained or "No gain meets the LMIs.")
                    if not explained:
                        found = self._explained(task, misdp, found, deadline)
                    explained = found.reason
            except KeyboardInterrupt:
                deadline = PAST_DEADLINE
            results.append(replace(found, interrupted=deadline < self.settings.deadline))
        return results

    def _outright(self, task: Task, solution: Solution, bound: float) -> Result:
        """The result that needs no search. Refining it would change nothing."""
        price, cost = float(self.prices(task)[solution.delta].sum()), solution.certificate.cost
        found = Result("optimal", solution, price, price)
        if self.minimises_control_cost:
            found = replace(found, objective=price + cost, lower_bound=price + min(bound, cost))
        return replace(found, unrefined=solution) if self.refine else found

    def _misdp(self) -> Misdp:
        task, solver = self.tasks[0], self.settings.solver
        _check_size(task, solver)
        shared, parts = task.lower()
        check_parts(task, parts, self.method)
        misdp = Misdp(shared, parts, self.big_m)
        check_memory(misdp.size, [math.isqrt(lmi.shape[0]) for lmi in misdp.lmis], solver)
        return misdp

    def _completed(
        self,
        task: Task,
        search_state: SearchState,
        baselines: BaselineGains,
        found: Result,
        settings: Settings,
    ) -> Result:
        """The result of a search, with what the gains that need no search add to it."""
        found = baselines.bounded(search_state, found)
        if self.big_m is not None:
            solves = warn_of_big_m(task, search_state, found, settings)
            return replace(found, sdp_solves=found.sdp_solves + solves)
        stopped = found.reason == INTERRUPTED or settings.deadline.passed
        if found.status == "optimal" or (stopped and found.status != "infeasible"):
            return found
        return baselines.mended(search_state, found)

    def _explained(self, task: Task, misdp: Misdp, found: Result, deadline: Deadline) -> Result:
        diagnosis = Diagnosis(task, self.modes, self.settings.solver, deadline)
        try:
            reason = diagnosis.reason(misdp)
        except TopodslError as error:  # infeasibility stays a status
            reason = f"{found.reason} The cause could not be looked into: {error}"
        return replace(found, reason=reason, sdp_solves=found.sdp_solves + diagnosis.solves)
