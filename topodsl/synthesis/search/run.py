"""Run one search from start to end, within its limits, and say what it proved.

1. Try the topology that a checkpoint hints at. A sequential design also tries the cheapest one.
2. Run the tree, reporting its progress and saving the checkpoint between its steps.
3. For a sequential design, find the best gain on the links that were chosen.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from topodsl.errors import FileError, warn
from topodsl.numerics.sdp import Outcome
from topodsl.numerics.workers import Workers
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import INTERRUPTED, OUT_OF_TIME, Result
from topodsl.synthesis.search.checkpoint import Checkpoint
from topodsl.synthesis.search.logic import Decisions
from topodsl.synthesis.search.pool import Query
from topodsl.synthesis.search.state import SearchState, Visit
from topodsl.synthesis.search.tree import Tree
from topodsl.synthesis.settings import Settings

_log = logging.getLogger(__name__)

_MOST_SDPS_PER_LOG_LINE = 1000
"""The bound is logged whenever the number of SDPs has doubled, or has grown by this many."""


def search(search_state: SearchState, settings: Settings, file: Checkpoint | None = None) -> Result:
    """Return the best solution and a proved bound, even after the deadline or an interrupt."""
    _log.info(
        "Branch and bound over %d choices of link, on SDPs of up to %d variables.",
        search_state.logic.count,
        search_state.misdp.continuous_count,
    )
    search_state.deadline = settings.deadline
    workers: Workers[Outcome] = Workers(settings.executor, settings.deadline)
    tree = Tree(search_state, workers, settings.solver)
    monitor = _Monitor(search_state, tree, Progress(settings.progress), file)

    interrupted = False
    has_best_gain = search_state.minimises_control_cost or not search_state.misdp.has_objective
    try:
        _try_first_topologies(search_state, tree, file)
        tree.run(monitor.update)
        if not has_best_gain:
            has_best_gain = _find_best_gain(search_state, tree)
    except KeyboardInterrupt:
        interrupted = True
    finally:
        workers.close()
        monitor.close()

    bound = min(monitor.bound, search_state.objective)
    _log.info(
        "The search ended at objective %.6g and lower bound %.6g, after %d nodes and %d SDPs.",
        search_state.objective,
        bound,
        tree.nodes,
        search_state.solves,
    )
    reason = _reason_for_ending(search_state, tree, interrupted)
    incumbent = search_state.incumbent
    if incumbent is None and bound == math.inf:
        result = Result.infeasible("No gain meets the LMIs.", search_state.solves)
        return replace(result, interrupted=interrupted)
    return Result(
        solution=None if incumbent is None else incumbent.solution,
        objective=search_state.objective,
        lower_bound=bound,
        may_be_optimal=has_best_gain,
        reason=reason,
        interrupted=interrupted,
        sdp_solves=search_state.solves,
    )


class _Monitor:
    """Keeps the progress line, the log and the checkpoint up to date with a tree."""

    def __init__(
        self, search_state: SearchState, tree: Tree, progress: Progress, file: Checkpoint | None
    ) -> None:
        self._search = search_state
        self._tree = tree
        self._progress = progress
        self._file = file
        self._earlier_bound = -math.inf if file is None else file.bound
        self._solves_at_next_log = 1
        self._save_has_failed = False

    @property
    def bound(self) -> float:
        """The best lower bound of this run, and of the run that it resumes."""
        return max(self._tree.bound, self._earlier_bound)

    def update(self) -> None:
        bound = self.bound
        solves = self._search.solves
        self._progress.update(self._tree.nodes, self._search.objective, bound)
        if solves >= self._solves_at_next_log:
            self._solves_at_next_log = min(2 * solves, solves + _MOST_SDPS_PER_LOG_LINE)
            _log.info("Lower bound %.6g after %d SDPs.", bound, solves)
        self._save(only_if_due=True)

    def close(self) -> None:
        self._progress.update(self._tree.nodes, self._search.objective, self.bound)
        self._progress.close()
        self._save(only_if_due=False)

    def _save(self, only_if_due: bool) -> None:
        if self._file is None:
            return
        try:
            if only_if_due:
                self._file.save_if_due(self._tree.bound)
            else:
                self._file.save(self._tree.bound)
        except FileError as error:
            if not self._save_has_failed:
                warn(f"{error} The search goes on without it.")
            self._save_has_failed = True


def _try_first_topologies(search_state: SearchState, tree: Tree, file: Checkpoint | None) -> None:
    def evaluate(chosen: int) -> Visit:
        yield from search_state.evaluate(chosen)
        return []

    if file is not None and file.hint is not None:
        tree.complete(evaluate(file.hint))
    if not search_state.minimises_control_cost:
        # A sequential design takes the cheapest topology if it can, whatever the gap.
        cheapest = search_state.cheapest(Decisions())
        if cheapest is not None:
            tree.complete(evaluate(cheapest))


def _find_best_gain(search_state: SearchState, tree: Tree) -> bool:
    """The second stage of a sequential design. Return whether the best gain was proved."""

    def solve_in_full(chosen: int) -> Visit:
        record = yield Query(search_state.key(chosen))
        search_state.offer(record, chosen)
        return []

    if search_state.incumbent is None:
        return False
    tree.complete(solve_in_full(search_state.incumbent.chosen))
    record = search_state.pool.records.get(search_state.key(search_state.incumbent.chosen))
    return record is not None and record.status == "optimal"


def _reason_for_ending(search_state: SearchState, tree: Tree, interrupted: bool) -> str:
    """Why a gap is left, if one is."""
    if interrupted:
        return INTERRUPTED
    if search_state.deadline.passed:
        return OUT_OF_TIME
    failed = sum(record.status == "failed" for record in search_state.pool.records.values())
    if failed:
        gave_up = "The search gave up with links still to try. " if tree.gave_up else ""
        return (
            f"{gave_up}The solver could not settle {failed} SDP(s), which proves nothing about "
            "them. The problem may lie on the edge of feasibility: loosen a bound, or try another "
            "solver."
        )
    if search_state.rejected_points:
        return (
            "A solution of the SDP did not pass the check of its certificate. If a constraint of "
            "your own has a verify method, see that it agrees with its lower method."
        )
    return "The gap that is left is the accuracy of the SDP solver."
