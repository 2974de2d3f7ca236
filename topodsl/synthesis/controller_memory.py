"""Choose how many samples a controller keeps, where the plant does not settle that.

1. The memory grows through `MEMORIES`. For each, descent finds the H2 cost with all links, as a
   multiple of the LQG cost.
2. The growth ends when that is near 1, or when longer memories have stopped paying.
3. The shortest memory that does about as well as the best one is taken.

On a long fit the descents run on its truncation, as in `small_fit`.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from topodsl.analysis.lossy_loop import mean_cost
from topodsl.constraints.performance import H2Bound
from topodsl.errors import DeclarationError
from topodsl.identification.regularisation import RICCATI_STATE_LIMIT
from topodsl.lmi.task import Task
from topodsl.plant.lqg import lqg
from topodsl.synthesis import descent
from topodsl.synthesis.settings import Settings
from topodsl.synthesis.small_fit import moved_gain, on_small_fits

logger = logging.getLogger(__name__)

MEMORIES = (1, 2, 3, 4, 6, 8, 12, 16)
"""The memories that are tried, in this order."""

NEAR_LQG = 0.01
"""A memory is long enough once its cost is within this share of LQG."""

FAR_FROM_LQG = 0.05
"""While a model's cost is more than this share above LQG, longer memories are still tried."""

LEAST_SAVING_ON_A_MODEL = 0.005
"""A longer memory pays if it lowers a model's cost by this share."""

LEAST_SAVING_ON_A_FIT = 0.02
"""The same share on a fit. LQG exploits the fit's errors, so a smaller saving is not real."""

LONGEST_STATE = 300
"""A memory longer than 2 is tried only if the controller's ξ has at most this many entries, since
each trial is a descent."""


class _Trial(NamedTuple):
    """The task of one memory, and its H2 cost with all links as a multiple of LQG's."""

    task: Task
    relative_cost: float
    whole: Task
    """The task as it was declared. The other one is on its small fit, if it has one."""


def with_lqg(task: Task) -> Task:
    """A task with hidden states, with the lower bound and the first gain that LQG gives."""
    if not task.layout.plant_states:
        return task
    if task.layout.size >= RICCATI_STATE_LIMIT and not task.layout.unshaped.plant_states:
        return task  # Filters and weights alone are not worth so large a Riccati equation.
    controller = lqg(task.uncertainty, _weights(task))
    if controller is None:
        return task
    return replace(task, start=controller.gain, lqg=controller)


def h2_alone(task: Task) -> Task:
    """The task with stability and its H2 cost alone. Unit weights serve if it has no such cost."""
    Ce, De = np.hsplit(_weights(task), [task.layout.size])
    stability = task.constraints[0]
    return replace(task, constraints=(stability, H2Bound(Ce, De)), regularisation=None)


def choose_memory(task_at: Callable[[int], Task], settings: Settings) -> Task:
    """The task of the chosen memory, which starts from its best gain with all links."""
    trials: list[_Trial] = []
    refusals: list[DeclarationError] = []
    for memory in MEMORIES:
        if trials and settings.deadline.passed:
            break
        shorter = trials[-1].task if trials else None
        try:
            task = task_at(memory)
            if memory > 2 and task.layout.visible > LONGEST_STATE:
                break
            trial = _tried(task, shorter, settings)
        except DeclarationError as error:  # A Ce of the user's fits one memory only.
            refusals.append(error)
            continue
        trials.append(trial)
        logger.info(
            "With a memory of %d, all links cost %.4g times LQG.", memory, trial.relative_cost
        )
        if trial.relative_cost <= 1 + NEAR_LQG or not task.layout.plant_states:
            break
        if _has_stalled(trials):
            break
    if not trials:
        if len(refusals) > 1 and str(refusals[0]) == str(refusals[-1]):
            raise refusals[0]  # Its cause is not the memory.
        raise DeclarationError(f"{refusals[0]} The lag was left out: pass the one that ξ has.")
    good_enough = _about_the_best(trials)
    return _on_whole_fit(next(trial for trial in trials if trial.relative_cost <= good_enough))


def _on_whole_fit(trial: _Trial) -> Task:
    """The task of a trial, with its declared plants again if it ran on a small fit."""
    if trial.task.uncertainty is trial.whole.uncertainty:
        return trial.task
    whole = with_lqg(trial.whole)
    if trial.task.start is None:
        return whole
    return replace(whole, start=moved_gain(trial.task.start, whole))


def _has_stalled(trials: list[_Trial]) -> bool:
    """Whether the latest memory, or on a model the latest two, have brought no real saving."""
    costs = [trial.relative_cost for trial in trials]
    good_enough = _about_the_best(trials)
    if _is_fit(trials[-1].whole):
        return min(costs[:-1], default=math.inf) <= good_enough < math.inf
    return min(costs[:-2], default=math.inf) <= good_enough < 1 + FAR_FROM_LQG


def _about_the_best(trials: list[_Trial]) -> float:
    """The highest relative cost on which the best trial makes no real saving."""
    least_saving = LEAST_SAVING_ON_A_FIT if _is_fit(trials[-1].whole) else LEAST_SAVING_ON_A_MODEL
    return min(trial.relative_cost for trial in trials) * (1 + least_saving)


def _is_fit(task: Task) -> bool:
    return task.uncertainty.plausible is not None


def _weights(task: Task) -> np.ndarray:
    """[Ce De] of the H2 cost, or else unit weights on the newest outputs and the inputs."""
    weights = task.weights()
    if weights is None:
        return linalg.block_diag(task.layout.newest, np.eye(task.layout.m))
    return weights


def _tried(whole: Task, shorter: Task | None, settings: Settings) -> _Trial:
    """The trial of one memory, whose task starts from the best gain that was found.

    Descent begins at the gain that mimics LQG. Unless that comes within `NEAR_LQG`, it also begins
    at the gain of the ``shorter`` memory.
    """
    small = on_small_fits(whole)
    task = with_lqg(whole if small is None else small)
    descend = descent.centralized_cost if small is None else _rough_centralized_cost
    if task.lqg is None:
        # With no hidden state, the controller knows all that LQG does.
        return _Trial(task, math.inf if task.layout.plant_states else 1.0, whole)
    h2_task = h2_alone(task)
    starts = [task.start]
    if shorter is not None and shorter.start is not None:
        starts.append(shorter.layout.moved(shorter.start, task.layout))
    best = _Trial(task, math.inf, whole)
    for start in starts:
        descended = descend(replace(h2_task, start=start), settings)
        if descended is not None:
            K, cost = descended
            relative_cost = cost / task.lqg.cost if task.lqg.cost else 0.0
            if relative_cost < best.relative_cost:
                best = _Trial(replace(task, start=K), relative_cost, whole)
        if best.relative_cost <= 1 + NEAR_LQG or settings.deadline.passed:
            break
    return best


def _rough_centralized_cost(task: Task, settings: Settings) -> tuple[np.ndarray, float] | None:
    """An unpolished gain with every link, and its H2 cost. A fit's errors exceed what is left."""
    K = descent.uncertified_centralized_gain(task, settings)
    return None if K is None else (K, mean_cost(task.uncertainty, K, _weights(task)))
