"""Begin a search with the designs that its constraints name, such as a relaxation's centre."""

from __future__ import annotations

import contextlib

import numpy as np

from topodsl.lmi.protocols import OptionalMembers
from topodsl.lmi.task import Task
from topodsl.numerics.deadline import OutOfTimeError
from topodsl.synthesis import descent
from topodsl.synthesis.result import Solution
from topodsl.synthesis.search.state import SearchState
from topodsl.synthesis.settings import Settings


def begin_with_first_designs(state: SearchState, task: Task, settings: Settings) -> None:
    """Have the search solve each design's links first, with its gain as an incumbent meanwhile."""
    for constraint in task.constraints:
        first_design = OptionalMembers(constraint).first_design
        design = None if first_design is None else first_design(task.layout)
        if design is None:
            continue
        K, delta = design
        solution = None
        if state.misdp.big_m is None:  # Only the SDP can tell whether a gain fits within M.
            solution = _certified(task, K, delta, settings)
        state.begin_with(delta, solution)


def _certified(task: Task, K: np.ndarray, delta: np.ndarray, settings: Settings) -> Solution | None:
    """The gain with its certificate, if the topology has its links and it meets the constraints."""
    choices = task.choices
    links = choices.delta(choices.chosen(delta))
    if K[~task.layout.pattern(links)].any():
        return None
    with contextlib.suppress(OutOfTimeError):
        return descent.certify_gain(task, K, links, settings)
    return None
