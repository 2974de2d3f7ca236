"""Warn where the M of a Big-M search may have changed its result."""

from __future__ import annotations

from dataclasses import replace

from topodsl.errors import BigMWarning, warn
from topodsl.lmi.misdp import Misdp
from topodsl.lmi.task import Task
from topodsl.synthesis.result import Result
from topodsl.synthesis.search.pool import Pool, Record
from topodsl.synthesis.search.run import search
from topodsl.synthesis.search.state import SearchState
from topodsl.synthesis.settings import Settings

_FEWEST_LINKS = 0
"""The topology in which every choice is off, so that only the required links are built."""


def warn_of_big_m(task: Task, search_state: SearchState, status: str, settings: Settings) -> int:
    """Issue each warning that applies, and return the number of SDPs that this took."""
    misdp = search_state.misdp
    if misdp.big_m is None or not misdp.limits.shape[0]:
        return 0

    if status == "infeasible":
        _warn(misdp, "may be what makes this problem infeasible")
    incumbent = search_state.incumbent
    if incumbent is None:
        return 0
    if not _is_clear_of_limits(misdp, incumbent.record):
        _warn(misdp, "binds an entry of G or L, so a better design may have been cut off")

    # The fewest links need the largest G, so they are solved once more with exact zeros.
    if status != "optimal" or incumbent.chosen == _FEWEST_LINKS:
        return 0
    if not _may_cut_off_fewest_links(search_state) or search_state.deadline.passed:
        return 0
    fewest = _solve_fewest_links_exactly(task, search_state, settings)
    objective = search_state.price(_FEWEST_LINKS) + fewest.objective
    if objective < search_state.threshold:
        _warn(
            misdp,
            f"cut off a better design: with exact zeros, the fewest links reach {objective:.6g}",
        )
    return fewest.sdp_solves


def _warn(misdp: Misdp, effect: str) -> None:
    advice = "Raise it, or leave big_m out to use exact zeros."
    warn(f"big_m={misdp.big_m:g} {effect}. {advice}", BigMWarning)


def _is_clear_of_limits(misdp: Misdp, record: Record | None) -> bool:
    """Whether the SDP gave a point, and no Big-M row binds there."""
    return record is not None and record.point is not None and not misdp.binds(record.point)


def _may_cut_off_fewest_links(search_state: SearchState) -> bool:
    """Whether the fewest links could beat the incumbent, and M may have limited their gain."""
    if not search_state.logic.allows(_FEWEST_LINKS):
        return False
    is_cheap_enough = search_state.price(_FEWEST_LINKS) < search_state.threshold
    record = search_state.pool.records.get(search_state.key(_FEWEST_LINKS))
    return is_cheap_enough and not _is_clear_of_limits(search_state.misdp, record)


def _solve_fewest_links_exactly(
    task: Task, search_state: SearchState, settings: Settings
) -> Result:
    """The result on the required links alone, with exact zeros. Its objective has no prices."""
    choices = task.choices
    required_only = replace(choices, candidates=choices.required)
    exact_state = SearchState(
        misdp=replace(task, choices=required_only).misdp(),
        prices=0 * choices.cost,
        minimises_control_cost=search_state.minimises_control_cost,
        gap=search_state.gap,
        pool=Pool(0),
    )
    return search(exact_state, Settings(settings.solver, settings.deadline, progress=False))
