"""Run one search from start to end, within its limits, and say what it proved."""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from topodsl.errors import FileError, warn
from topodsl.numerics.sdp import Outcome
from topodsl.numerics.workers import Workers
from topodsl.synthesis.progress import Progress
from topodsl.synthesis.result import Result
from topodsl.synthesis.search.checkpoint import Checkpoint
from topodsl.synthesis.search.logic import State
from topodsl.synthesis.search.pool import Query
from topodsl.synthesis.search.state import SearchState, Visit
from topodsl.synthesis.search.tree import Tree
from topodsl.synthesis.settings import Settings

_log = logging.getLogger(__name__)


def search(search_state: SearchState, settings: Settings, file: Checkpoint | None = None) -> Result:
    """Return the best solution and a proved bound, even after the deadline or an interrupt."""
    _log.info(
        "Branch and bound over %d choices of link, on SDPs of up to %d variables.",
        search_state.logic.count,
        search_state.misdp.size,
    )
    search_state.deadline = settings.deadline
    earlier = -math.inf if file is None else file.bound
    workers: Workers[Outcome] = Workers(settings.executor, settings.deadline)
    tree, progress = Tree(search_state, workers, settings.solver), Progress(settings.progress)
    next_report = 1

    def save(final: bool) -> None:
        try:
            if file is not None:
                (file.save if final else file.tick)(tree.bound)
        except FileError as error:
            warn(f"{error} The search goes on without it.")

    def tick() -> None:
        nonlocal next_report
        bound = max(tree.bound, earlier)
        progress.update(tree.nodes, search_state.objective, bound)
        if search_state.solves >= next_report:
            next_report = min(2 * search_state.solves, search_state.solves + 1000)
            _log.info("Lower bound %.6g after %d SDPs.", bound, search_state.solves)
        save(final=False)

    interrupted, synthesised = False, search_state.control or not search_state.misdp.has_objective
    try:
        if file is not None and file.hint is not None:
            tree.complete(_tried(search_state, file.hint))
        # A sequential design takes the cheapest topology if it can, whatever the gap.
        if not search_state.control and (chosen := search_state.cheapest(State())) is not None:
            tree.complete(_tried(search_state, chosen))
        tree.run(tick)
        if not synthesised and search_state.incumbent is not None:
            tree.complete(_synthesise(search_state, search_state.incumbent.chosen))
            record = search_state.pool.records.get(search_state.key(search_state.incumbent.chosen))
            synthesised = record is not None and record.status == "optimal"
    except KeyboardInterrupt:
        interrupted = True
    finally:
        workers.close()
        progress.update(tree.nodes, search_state.objective, max(tree.bound, earlier))
        progress.close()
        save(final=True)

    best, bound = search_state.incumbent, min(max(tree.bound, earlier), search_state.objective)
    _log.info(
        "The search ended at objective %.6g and lower bound %.6g, after %d nodes and %d SDPs.",
        search_state.objective,
        bound,
        tree.nodes,
        search_state.solves,
    )
    if interrupted:
        reason = "The search was interrupted."
    elif search_state.deadline.passed:
        reason = "The time limit was reached."
    else:
        reason = _unsettled(search_state)
    if best is None and bound == math.inf:
        result = Result.infeasible("No gain meets the LMIs.", search_state.solves)
        return replace(result, interrupted=interrupted)
    return Result(
        solution=None if best is None else best.solution,
        objective=search_state.objective,
        lower_bound=bound,
        may_be_optimal=synthesised,
        reason=reason,
        interrupted=interrupted,
        sdp_solves=search_state.solves,
    )


def _tried(search_state: SearchState, chosen: int) -> Visit:
    yield from search_state.evaluate(chosen)
    return []


def _synthesise(search_state: SearchState, chosen: int) -> Visit:
    """The second stage of a sequential design: the best gain on the chosen links."""
    search_state.offer((yield Query(search_state.key(chosen))), chosen)
    return []


def _unsettled(search_state: SearchState) -> str:
    failed = sum(record.status == "failed" for record in search_state.pool.records.values())
    if failed:
        return (
            f"The solver could not settle {failed} SDP(s), which proves nothing about them. The "
            "problem may lie on the edge of feasibility: loosen a bound, or try another solver."
        )
    if not search_state.rejected:
        return "The gap that is left is the accuracy of the SDP solver."
    return (
        "A solution of the SDP did not pass the check of its certificate. If a constraint of your "
        "own has a verify method, see that it agrees with its lower method."
    )
