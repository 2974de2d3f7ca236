"""Warn where the M of a Big-M search may have changed its result."""

from __future__ import annotations

from dataclasses import replace

from topodsl.errors import BigMWarning, warn
from topodsl.lmi.task import Task
from topodsl.synthesis.search.pool import Pool, Record
from topodsl.synthesis.search.run import search
from topodsl.synthesis.search.state import SearchState
from topodsl.synthesis.settings import Settings


def warn_of_big_m(task: Task, search_state: SearchState, status: str, settings: Settings) -> int:
    """Issue each warning that applies, and return the number of SDPs that this took."""
    misdp, best = search_state.misdp, search_state.incumbent
    if misdp.big_m is None or not misdp.limits.shape[0]:
        return 0

    def complain(problem: str) -> None:
        advice = "Raise it, or leave big_m out to use exact zeros."
        warn(f"big_m={misdp.big_m:g} {problem}. {advice}", BigMWarning)

    def within(record: Record | None) -> bool:
        return record is not None and record.point is not None and not misdp.binds(record.point)

    if status == "infeasible":
        complain("may be what makes this problem infeasible")
    if best is None:
        return 0
    if not within(best.record):
        complain("binds an entry of G or L, so a better design may have been cut off")

    # The fewest links need the largest G, so they are solved once more with exact zeros.
    choices, price = task.choices, search_state.price(0)
    could_win = best.chosen and search_state.logic.allows(0) and price < search_state.threshold
    own = search_state.pool.records.get(search_state.key(0))
    if status != "optimal" or not could_win or within(own) or search_state.deadline.passed:
        return 0
    exact = replace(task, choices=replace(choices, candidates=choices.required)).misdp()
    fewest = search(
        SearchState(exact, 0 * choices.cost, search_state.control, search_state.gap, Pool(0)),
        Settings(settings.solver, settings.deadline, progress=False),
    )
    if (objective := price + fewest.objective) < search_state.threshold:
        complain(
            f"cut off a better design: with exact zeros, the fewest links reach {objective:.6g}"
        )
    return fewest.sdp_solves
