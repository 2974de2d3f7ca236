"""The steps from a task to its designs."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from topodsl import descent
from topodsl.analysis.explain import Diagnosis
from topodsl.errors import DeclarationError, TooLargeError, TopodslError
from topodsl.lowering.link_logic import ForcedZeros
from topodsl.lowering.master import Master
from topodsl.lowering.size import check_memory
from topodsl.lowering.task import Task
from topodsl.methods.baseline_gains import BaselineGains
from topodsl.methods.objectives import check_parts, link_prices
from topodsl.modes import FixedModes, Screen
from topodsl.results.design import Design
from topodsl.running.progress import Progress
from topodsl.running.result import RunResult, Solution
from topodsl.running.settings import Settings
from topodsl.search.big_m_warnings import warn_of_big_m
from topodsl.search.checkpoint import Checkpoint
from topodsl.search.pool import Pool
from topodsl.search.run import INTERRUPTED, search
from topodsl.search.search_state import SearchState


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

    def designs(self) -> list[Design]:
        if self.method != "descent":
            return self._searched()
        progress = Progress(self.settings.progress)
        try:
            found = descent.descend(self.tasks, self.settings, progress)
        finally:
            progress.close()
        return [self._design(*pair, True) for pair in zip(self.tasks, found, strict=True)]

    def _searched(self) -> list[Design]:
        baselines = BaselineGains(self.tasks[0], self.settings, self.gap)
        deadline, resumable = self.settings.deadline, self.settings.checkpoint is not None
        timely = time.monotonic() < deadline
        if timely and self.big_m is None and not resumable and (known := baselines.outright()):
            return [self._outright(task, *known) for task in self.tasks]
        master, designs, explained = self._master(), [], ""
        pool = Pool(len(master.switches.cells))
        screen = Screen(self.tasks[0].uncertainty, master.switches.forced_zeros)
        if (timely or resumable) and (root := baselines.root(master)):
            pool.add(root)
        for done, task in enumerate(self.tasks):
            start = time.monotonic()
            share = (deadline - start) / (len(self.tasks) - done)
            settings = replace(self.settings, deadline=start + share * (0.9 if self.refine else 1))
            prices = link_prices(self.method, task.choices, self.coupling)
            pool = Pool(len(master.switches.cells)) if master.coupled else pool
            search_state = SearchState(
                master, prices, self.method == "codesign", self.gap, pool, screen
            )
            path = settings.checkpoint
            file = None if path is None else Checkpoint(path, search_state, self.method)
            found = search(search_state, settings, file)
            if found.reason == INTERRUPTED:
                deadline = -math.inf
            design = self._design(task, found, master.has_objective)
            try:
                found = self._completed(task, search_state, baselines, found, settings)
                design = self._design(task, found, master.has_objective)
                if found.status == "infeasible":
                    design = replace(design, reason=explained or "No gain meets the LMIs.")
                    if not explained:
                        design = self._explained(task, master, design, deadline)
                    explained = design.reason
                if self.refine and time.monotonic() < deadline:
                    design = self._refined(task, found, design, start + share)
            except KeyboardInterrupt:
                deadline = -math.inf
            designs.append(design)
        return designs

    def _outright(self, task: Task, solution: Solution, bound: float) -> Design:
        """The design that needs no search. Refining it would change nothing."""
        price = float(link_prices(self.method, task.choices, self.coupling)[solution.delta].sum())
        found = RunResult("optimal", solution, price, price)
        if self.method == "codesign":
            cost = solution.certificate.cost
            found = replace(found, objective=price + cost, lower_bound=price + min(bound, cost))
        design = self._design(task, found, True)
        return replace(design, unrefined_cost=design.control_cost) if self.refine else design

    def _master(self) -> Master:
        task, solver = self.tasks[0], self.settings.solver
        _check_size(task, solver)
        shared, parts = task.lower()
        check_parts(task, parts, self.method)
        if self.refine and not any(part.objective for part in parts):
            raise DeclarationError(
                "refine=True lowers the control cost, and there is none: add an H2Bound."
            )
        master = Master(shared, parts, self.big_m)
        check_memory(master.size, [math.isqrt(lmi.shape[0]) for lmi in master.lmis], solver)
        return master

    def _completed(
        self,
        task: Task,
        search_state: SearchState,
        baselines: BaselineGains,
        found: RunResult,
        settings: Settings,
    ) -> RunResult:
        """The result of a search, with what the gains that need no search add to it."""
        found = baselines.bounded(search_state, found)
        if self.big_m is not None:
            solves = warn_of_big_m(task, search_state, found, settings)
            return replace(found, sdp_solves=found.sdp_solves + solves)
        stopped = found.reason == INTERRUPTED or time.monotonic() >= settings.deadline
        if found.status == "optimal" or (stopped and found.status != "infeasible"):
            return found
        return baselines.mended(search_state, found)

    def _explained(self, task: Task, master: Master, design: Design, deadline: float) -> Design:
        diagnosis = Diagnosis(task, self.modes, self.settings.solver, deadline)
        try:
            reason = diagnosis.reason(master)
        except TopodslError as error:  # infeasibility stays a status
            reason = f"{design.reason} The cause could not be looked into: {error}"
        return replace(design, reason=reason, sdp_solves=design.sdp_solves + diagnosis.solves)

    def _refined(self, task: Task, found: RunResult, design: Design, deadline: float) -> Design:
        if found.solution is None:
            return design
        better, solves = descent.refine(
            task, found.solution, solver=self.settings.solver, deadline=deadline
        )
        return replace(
            design,
            gain=better.K,
            certificate=better.certificate,
            control_cost=better.certificate.cost,
            unrefined_cost=design.control_cost,
            sdp_solves=design.sdp_solves + solves,
        )

    def _design(self, task: Task, found: RunResult, has_cost: bool) -> Design:
        design = Design(
            status=found.status,
            method=self.method,
            layout=task.layout,
            delta=np.zeros_like(task.choices.required),
            objective=float(found.objective),
            lower_bound=float(found.lower_bound),
            sdp_solves=found.sdp_solves,
            reason=found.reason,
        )
        if (solution := found.solution) is None:
            return design
        return replace(
            design,
            delta=solution.delta,
            gain=solution.K,
            certificate=solution.certificate,
            control_cost=solution.certificate.cost if has_cost else None,
            link_cost=float(task.choices.cost[solution.delta].sum()),
        )
