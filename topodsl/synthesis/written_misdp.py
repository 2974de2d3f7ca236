"""The MISDP of a declared problem as a user sees it: in print, in PICOS, or in a file."""

from __future__ import annotations

from typing import Any

import picos

from topodsl.lmi.big_m import big_m_problem
from topodsl.lmi.task import Task
from topodsl.synthesis.coupling import coupling_of
from topodsl.synthesis.declared import Declared
from topodsl.synthesis.misdp_task import misdp_task
from topodsl.synthesis.posterior import PosteriorDraws, has_posterior
from topodsl.synthesis.run import (
    SDP_METHODS,
    check_needs_of,
    checked_big_m,
    link_prices,
    method_name,
)
from topodsl.synthesis.settings import Settings

MATRICES_TO_LOWER = 50
"""The fewest square matrices over the loop's states that PICOS holds at once. A higher count would
refuse problems that fit in memory."""


def first_task_searched(declared: Declared) -> Task:
    """The task that an SDP method is given at its first attempt."""
    task = declared.task
    if has_posterior(task):
        task = PosteriorDraws(task, Settings("native")).first_task().task
    return misdp_task(task).task


def picos_misdp(declared: Declared, method: Any, big_m: Any) -> picos.Problem:
    """The MISDP with Big-M rows and a method's objective, for the arguments of `Problem.lower`."""
    declared.check_room(MATRICES_TO_LOWER, "Writing the mixed-integer SDP")
    task = first_task_searched(declared)
    shared, parts = task.lower()
    if method is None:
        method = "codesign" if declared.task.has_objective else "min_links"
    check_needs_of(method_name(method, SDP_METHODS), task, parts)
    coupling = coupling_of(declared) if method == "control_aware" else None
    prices = link_prices(method, task.choices, coupling)
    return big_m_problem(shared, parts, checked_big_m(big_m), prices, method == "codesign")
