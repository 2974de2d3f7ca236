"""Run one search from start to end, within its limits, and say what it proved.

1. Try the links that a checkpoint hints at, and those of a centre and of the user's start. A
   sequential design also tries the cheapest ones.
2. Run the tree, reporting its progress and saving the checkpoint between its steps.
3. For a sequential design, find the best gain on the links that were chosen.
"""

from __future__ import annotations

import logging
import math
import time
from dataclasses import replace

from topodsl.errors import FileError, warn
from topodsl.numerics.sdp import Outcome
from topodsl.numerics.workers import Workers
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import INTERRUPTED, OUT_OF_TIME, QUICKER_WAYS, Result, relative_gap
from topodsl.synthesis.search.checkpoint import Checkpoint
from topodsl.synthesis.search.logic import Decisions
from topodsl.synthesis.search.pool import Query
from topodsl.synthesis.search.state import SearchState, Visit
from topodsl.synthesis.search.tree import Tree
from topodsl.synthesis.settings import Settings, Start

_log = logging.getLogger(__name__)

_MOST_SDPS_PER_LOG_LINE = 1000
"""The bound is logged whenever the number of SDPs has doubled, or has grown by this many."""

_PATIENT_SECONDS = 30.0
"""A search that is younger than this is not judged, since its first bounds say little."""

_HOPELESS_SECONDS = 6 * 3600.0
"""A search that is on course to take longer than this is warned of."""

_MOST_SDPS_ON_FIRST_BOUND = 64
"""The bound on a control cost stands still for the first SDPs. After so many, that is telling."""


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
        _try_first_topologies(search_state, tree, file, settings.start)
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
        bound_is_of_misdp=True,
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
        self._outlook = _Outlook(search_state)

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
        self._outlook.update(bound)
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


class _Outlook:
    """Warns, once, of a search with no time limit that will plainly not end.

    The bound of branch and bound rises by about the same amount each time that the number of SDPs
    doubles. So the last such rise says how many more doublings the gap will take.
    """

    def __init__(self, search_state: SearchState) -> None:
        self._search = search_state
        self._is_watching = not search_state.deadline.is_set
        self._started_at = time.monotonic() if self._is_watching else math.nan
        self._solves_at_start = search_state.solves
        self._solves_at_next_look = 1
        self._earlier_bound = -math.inf

    def update(self, bound: float) -> None:
        solves = self._search.solves - self._solves_at_start
        if not self._is_watching or solves < self._solves_at_next_look:
            return
        rise = bound - self._earlier_bound
        self._earlier_bound = bound
        self._solves_at_next_look = 2 * solves
        seconds = time.monotonic() - self._started_at
        objective = self._search.objective
        if seconds < _PATIENT_SECONDS or not 0 < objective - bound < math.inf:
            return
        # A bound on the links alone stands still and then jumps, so no rise there means nothing.
        stands_still = self._search.minimises_control_cost and solves >= _MOST_SDPS_ON_FIRST_BOUND
        doublings_in_reach = math.log2(_HOPELESS_SECONDS / seconds)
        is_hopeless = objective - bound > doublings_in_reach * rise if rise > 0 else stands_still
        if is_hopeless:
            self._is_watching = False
            warn(
                f"After {solves} SDPs in {seconds:.0f} s the gap is still "
                f"{relative_gap(objective, bound):.0%}, and at this pace the search will take many "
                f"hours. Ctrl-C or a `time_limit` returns its best design so far. {QUICKER_WAYS}"
            )


def _try_first_topologies(
    search_state: SearchState, tree: Tree, file: Checkpoint | None, start: Start | None
) -> None:
    def evaluate(chosen: int) -> Visit:
        yield from search_state.evaluate(chosen)
        return []

    if file is not None and file.hint is not None:
        tree.complete(evaluate(file.hint))
    if start is not None:
        search_state.begin_with(start.delta, solution=None)
    for chosen in search_state.first_topologies:
        tree.complete(evaluate(chosen))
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
