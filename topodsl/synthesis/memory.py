"""Choose how many samples a controller keeps, where the plant does not settle that.

The memory grows through `MEMORIES`, and each is judged by the H2 cost that all links reach with it,
as a multiple of the LQG cost. The shortest memory that does about as well as the best one is taken.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from topodsl.constraints.performance import H2Bound
from topodsl.errors import DeclarationError
from topodsl.lmi.task import Task
from topodsl.plant.lqg import lqg
from topodsl.synthesis.descent.refinement import centralized_cost
from topodsl.synthesis.settings import Settings

logger = logging.getLogger(__name__)

MEMORIES = (1, 2, 3, 4, 6, 8, 12, 16)
"""The memories that are tried, in this order."""

NEAR_LQG = 0.01
"""A memory is long enough once its cost is within this share of LQG."""

FAR_FROM_LQG = 0.05
"""While a model's cost is more than this share above LQG, longer memories are still tried."""

WORTH = 0.005
"""A longer memory pays if it lowers a model's cost by this share."""

WORTH_ON_A_FIT = 0.02
"""The share that replaces `WORTH` on a fit. LQG exploits the fit's errors, so a smaller saving is
not real."""

LONGEST = 300
"""A memory longer than 2 is tried only if the controller's ξ has at most this many entries."""


def with_lqg(task: Task) -> Task:
    """A task with hidden states, with the floor and the first gain that LQG gives."""
    if not task.layout.plant_states or (found := lqg(task.uncertainty, _weights(task))) is None:
        return task
    return replace(task, start=found.gain, lqg=found)


def h2_alone(task: Task) -> Task:
    """The task with stability and its H2 cost alone. Unit weights serve if it has no such cost."""
    Ce, De = np.hsplit(_weights(task), [task.layout.size])
    return replace(task, constraints=(task.constraints[0], H2Bound(Ce, De)))


def choose_memory(task_at: Callable[[int], Task], settings: Settings) -> Task:
    """The task of the chosen memory, which starts from its best gain with all links."""
    tried: list[tuple[float, Task]] = []
    refusals: list[DeclarationError] = []
    worth = WORTH
    for memory in MEMORIES:
        if tried and settings.deadline.passed:
            break
        task = task_at(memory)
        if memory > 2 and task.layout.visible > LONGEST:
            break
        try:
            tried.append(_best_start(with_lqg(task), tried[-1][1] if tried else None, settings))
        except DeclarationError as error:  # A Ce of the user's fits one memory only.
            refusals.append(error)
            continue
        losses = [loss for loss, _ in tried]
        logger.info("With a memory of %d, all links cost %.4g times LQG.", memory, losses[-1])
        if task.uncertainty.plausible is None:
            stalled = (
                min(losses[:-2], default=math.inf) <= min(losses) * (1 + worth) < 1 + FAR_FROM_LQG
            )
        else:
            worth = WORTH_ON_A_FIT
            stalled = min(losses[:-1], default=math.inf) <= min(losses) * (1 + worth) < math.inf
        if losses[-1] <= 1 + NEAR_LQG or stalled or not task.layout.plant_states:
            break
    if not tried:
        raise DeclarationError(f"{refusals[0]} The lag was left out: pass the one that ξ has.")
    return next(task for loss, task in tried if loss <= min(losses) * (1 + worth))


def _weights(task: Task) -> np.ndarray:
    declared = task.weights()
    unit = linalg.block_diag(task.layout.newest, np.eye(task.layout.m))
    return unit if declared is None else declared


def _best_start(task: Task, shorter: Task | None, settings: Settings) -> tuple[float, Task]:
    """The H2 cost with all links as a multiple of LQG's, and the task with that gain as start.

    Descent begins at the gain that mimics LQG. Unless that comes within `NEAR_LQG`, it also begins
    at the gain of the ``shorter`` memory.
    """
    if task.lqg is None:
        return (math.inf if task.layout.plant_states else 1.0), task
    plain, starts, best = h2_alone(task), [task.start], (math.inf, task)
    if shorter is not None and shorter.start is not None:
        starts.append(shorter.layout.moved(shorter.start, task.layout))
    for start in starts:
        found = centralized_cost(replace(plain, start=start), settings)
        if found is not None and (loss := found[1] / (task.lqg.cost or math.inf)) < best[0]:
            best = loss, replace(task, start=found[0])
        if best[0] <= 1 + NEAR_LQG or settings.deadline.passed:
            break
    return best
