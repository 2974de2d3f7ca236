"""Run one of the four methods on each task of a run. `finish` completes what they return."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from topodsl.analysis.fixed_modes import Screen
from topodsl.errors import TooLargeError
from topodsl.lmi.link_rules import ForcedZeros
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.task import Task
from topodsl.numerics.memory import check_sdp_memory
from topodsl.synthesis import small_fit
from topodsl.synthesis.baselines import CentralizedGain, leaves_gain_free
from topodsl.synthesis.misdp_task import misdp_task
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import Result, Solution
from topodsl.synthesis.run import Run, check_needs_of
from topodsl.synthesis.search.checkpoint import Checkpoint
from topodsl.synthesis.search.first_designs import begin_with_first_designs
from topodsl.synthesis.search.logic import Decisions, Logic
from topodsl.synthesis.search.pool import Pool
from topodsl.synthesis.search.run import search
from topodsl.synthesis.search.state import SearchState
from topodsl.synthesis.settings import Settings

SEARCH_SHARE = 0.8
"""The share of a time limit that the searches get if their gains are still to be tuned or refined.
"""


def descend(run: Run) -> list[Result]:
    """What descent finds for each task."""
    progress = Progress(run.settings.progress)
    try:
        return small_fit.descend(run.tasks, run.settings, progress)
    finally:
        progress.close()


class Searches:
    """Branch and bound for each task of a run, on one MISDP and one pool of solved SDPs.

    ``run`` is on the task that the MISDP holds, and ``held`` says how that differs from the
    declared one. The other members tell `finish` what the searches have learnt.
    """

    def __init__(self, run: Run) -> None:
        self.held = misdp_task(run.tasks[0])
        if run.method.refine or not self.held.is_whole:
            run = run.within(SEARCH_SHARE)
        self.run = run.on(self.held.task)
        self.centralized = CentralizedGain(self.run.tasks[0], run.settings, run.method.gap)
        self.ran_out_of_time: list[bool] = []
        """For each task, whether its search used all of its share of the time."""
        self.latest_state: SearchState | None = None
        self._logics: list[Logic] = []

    def results(self) -> list[Result]:
        """Search each task in turn, with an equal share of the time that is left."""
        run = self.run
        settings = run.settings
        has_time = not settings.deadline.passed
        has_checkpoint = settings.checkpoint is not None
        if has_time and run.method.big_m is None and not has_checkpoint:
            optimum = self.centralized.as_optimum()
            if optimum is not None:
                return [self._without_search(task, *optimum) for task in run.tasks]

        misdp = self.misdp
        pool = Pool(len(misdp.switches.cells))
        screen = Screen(run.tasks[0].uncertainty, misdp.switches.forced_zeros, settings.deadline)
        if has_time or has_checkpoint:
            root = self.centralized.as_root(misdp)
            if root is not None:
                pool.add(root)

        results = []
        for done, task in enumerate(run.tasks):
            if misdp.coupled:
                # The link prices are then part of each SDP, so no task can reuse another's.
                pool = Pool(len(misdp.switches.cells))
            result = self._search(task, pool, screen, settings.within(1 / (len(run.tasks) - done)))
            if result.interrupted:
                settings.deadline.interrupt()
            results.append(result)
        return results

    @cached_property
    def misdp(self) -> Misdp:
        task = self.run.tasks[0]
        solver = self.run.settings.solver
        _check_size_before_lowering(task, solver)
        shared, parts = task.lower()
        check_needs_of(self.run.method.name, task, parts)
        misdp = Misdp(shared, parts, self.run.method.big_m)
        lmi_sizes = [math.isqrt(lmi.shape[0]) for lmi in misdp.lmis]
        check_sdp_memory(misdp.continuous_count, lmi_sizes, solver)
        return misdp

    def least_price(self, index: int) -> float:
        """The price of the cheapest links that the rules allow, for the task at this ``index``."""
        task = self.run.tasks[index]
        logic = self._logics[index]
        cheapest = logic.cheapest(Decisions())
        if cheapest is None:
            return math.inf
        return self.run.price_of(task, task.choices.required) + logic.price(cheapest)

    @property
    def all_links(self) -> np.ndarray | None:
        """δ with every candidate link, or ``None`` if the budget or a rule forbids that."""
        logic = self._logics[0]
        if not logic.allows(logic.all_choices):
            return None
        choices = self.run.tasks[0].choices
        return choices.delta(np.ones(choices.count, dtype=bool))

    @property
    def all_links_leave_gain_free(self) -> bool:
        """Whether every candidate link may be built, and that leaves G and L with no zero."""
        logic = self._logics[0]
        if not logic.allows(logic.all_choices) or logic.zero_cells(logic.all_choices):
            return False
        return leaves_gain_free(self.misdp.switches, self.misdp.parts)

    def _search(self, task: Task, pool: Pool, screen: Screen, settings: Settings) -> Result:
        method = self.run.method
        prices = self.run.prices(task)
        state = SearchState(
            self.misdp, prices, method.minimises_control_cost, method.gap, pool, screen
        )
        checkpoint = None
        if settings.checkpoint is not None:
            checkpoint = Checkpoint(settings.checkpoint, state, method.name)
        begin_with_first_designs(state, task, settings)
        result = search(state, settings, checkpoint)
        self.ran_out_of_time.append(settings.deadline.passed)
        self.latest_state = state
        self._logics.append(state.logic)
        return result

    def _without_search(self, task: Task, solution: Solution, cost_bound: float) -> Result:
        """The result of a solution that is known to be optimal. Refining would not change it."""
        method = self.run.method
        price = self.run.price_of(task, solution.delta)
        cost = solution.certificate.cost
        return Result(
            solution=solution,
            objective=method.objective(price, cost),
            lower_bound=method.objective(price, min(cost_bound, cost)),
            may_be_optimal=True,
            unrefined=solution if method.refine else None,
        )


def _check_size_before_lowering(task: Task, solver: str) -> None:
    """Refuse an SDP that cannot fit in memory, judged by X, G and the LMI of stability."""
    n = task.layout.size
    lmi_sizes = [2 * n]
    without_G = n * (n + 1) // 2 + task.uncertainty.multipliers
    entries_of_G = n * n if task.extended else 0
    try:
        check_sdp_memory(without_G + entries_of_G, lmi_sizes, solver)
    except TooLargeError:
        # It may still fit once the zeros of G are left out.
        check_sdp_memory(without_G, lmi_sizes, solver)
        zeros = ForcedZeros(task.layout, task.choices, task.structures, task.extended)
        check_sdp_memory(without_G + zeros.switches.size, lmi_sizes, solver)
