"""Descend to a local minimum within one space of gains.

L-BFGS runs on K and the logarithms of the multipliers. In K it is preconditioned by the
Gauss-Newton Hessian (R + BᵀPB) ⊗ X, restricted to the gains that the space allows. Here R is the
weight on the inputs, P is the cost to go and X is the covariance of ξ. The code writes H for
R + BᵀPB, and calls H ⊗ X the metric. In the logarithms, the preconditioner is diagonal.

Each step comes from a `StepModel`, which adds to that Hessian the limits of any measures. Of those,
only the parts that are near their limits are evaluated at each step, as `following` describes.

The line search shortens a step until the value falls enough, and lengthens it while the slope stays
steep. If it finds no step, L-BFGS forgets its history and tries again, or at the very start damps
the metric. Progress is judged by the pace, which is the larger of the decrease that the gradient
predicts for the next step and the decrease over the last few steps.

A measure has kinks where its worst pole or frequency changes. So L-BFGS then remembers longer, on a
metric that stays fixed.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from topodsl.synthesis.descent.following import Following, agree
from topodsl.synthesis.descent.frequency_grid import on_frequency_grid
from topodsl.synthesis.descent.inverse_hessian import InverseHessian, Secant
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Plane, Point
from topodsl.synthesis.descent.spaces import Solve, Space, dither
from topodsl.synthesis.descent.step_model import Step, StepModel


class _Tuning(NamedTuple):
    memory: int
    """The steps that L-BFGS remembers."""
    scaling_steps: int
    """The latest steps whose curvature scales the preconditioner."""
    pace_values: int
    """The number of values, the latest included, over which the pace is taken."""
    steps_before_giving_up: int


SMOOTH = _Tuning(memory=20, scaling_steps=1, pace_values=4, steps_before_giving_up=3)
"""For an objective without measures."""

KINKED = _Tuning(memory=200, scaling_steps=5, pace_values=10, steps_before_giving_up=8)
"""For an objective with measures."""

STEPS_PER_METRIC = 3
"""The steps between two factorisations of the metric, if the objective is smooth."""

MOST_PACES_TO_TARGET = 6
"""A descent gives up if its target is further away than so many times its pace."""

GRID_TOLERANCE = 1e-6
"""The finest tolerance that a descent on a frequency grid is held to."""

LINE_SEARCH_TRIALS = 14
"""The most evaluations of one line search."""

SUFFICIENT_DECREASE = 1e-4
"""A step must achieve this share of the decrease that the gradient predicts for it."""

REAL_DECREASE = 0.01
"""A start is no minimum if its slope promises this share of the value. A smaller share would take
the rounding of an ill-conditioned minimum for a failure of the descent."""

STILL_STEEP = 0.9
"""A step is lengthened while the slope at its end is above this share of that at its start."""

LENGTHEN = 3
"""The factor by which a step grows."""

SHORTEN = 0.35
"""The factor by which a step shrinks."""

SHORTEN_WITH_CUTS = 0.7
"""The factor if the trial has given cuts, which turn the step away from what spoilt it. With
`SHORTEN` in its place, a descent on the 39-bus grid gained a quarter less in as many steps."""

TRIALS_WITH_CUTS = 6
"""After so many trials, a step shrinks by `SHORTEN` whatever the cuts."""

RESTORING_TRIALS = 5
"""The most evaluations of `restored`. Its first step does nearly all of the way."""

LONGEST_LOG_STEP = 3
"""The most that one step changes the logarithm of a multiplier."""

LARGEST_LOG = 60
"""The logarithms stay within this of zero, which keeps the multipliers far from overflow."""


def minimise(
    objective: Objective,
    space: Space,
    point: Point,
    *,
    tolerance: float,
    steps: int,
    target: float = math.inf,
) -> Point:
    """Descend from ``point`` until the pace is below the share ``tolerance`` of the value.

    The descent takes at most ``steps`` steps, and gives up early if its pace is too slow to reach
    the value ``target``. At the deadline or on Ctrl-C, it returns the point that it has reached.
    """
    on_grid = None if objective.effort.stopped else on_frequency_grid(objective, point)
    if on_grid is None:
        return _lbfgs(objective, space, point, tolerance, steps, target)

    start = reevaluated(on_grid, point)
    tolerance = max(tolerance, GRID_TOLERANCE)
    least = minimise(on_grid, space, start, tolerance=tolerance, steps=steps, target=target)
    exact = objective.at(least.K, least.logs, point, point.value)
    if exact is not None:
        return exact
    if least.value < (1 - REAL_DECREASE) * start.value:
        objective.effort.blocked_descents += 1
    return point


def reevaluated(objective: Objective, point: Point) -> Point:
    """The same gain and multipliers under this ``objective``, or ``point`` if they fail there."""
    fresh = objective.at(point.K, point.logs, point)
    return point if fresh is None else fresh


def restored(objective: Objective, space: Space, point: Point) -> Point:
    """``point`` after a few steps that only lower its penalties, with no regard to the cost.

    Each is the shortest move in the metric that brings the planes of the measures to their limits.
    """
    solve = _metric(objective, space, point, is_damped=True)
    length = 1.0
    for _ in range(RESTORING_TRIALS):
        if objective.effort.stopped or not point.is_at_a_limit:
            break
        hessian = InverseHessian(point, solve, history=(), scaling_steps=1)
        move = length * StepModel(point, hessian).restoring_move()
        K = point.K + move[: point.K.size].reshape(point.K.shape)
        trial = objective.at(K, point.logs, point)
        if trial is not None and trial.penalty < point.penalty:
            point = trial
        else:
            length *= SHORTEN
    return point


def _lbfgs(
    objective: Objective, space: Space, point: Point, tolerance: float, steps: int, target: float
) -> Point:
    descent = _Descent(objective, space, point, max(tolerance, objective.resolution), target)
    with objective.effort.until_ctrl_c():
        for step in range(steps):
            if objective.effort.stopped:
                break
            if not descent.take_step(step) and descent.passes_check():
                break
        descent.passes_check()
    return descent.following.checked


class _Descent:
    """The state of one call of `minimise`."""

    def __init__(
        self, objective: Objective, space: Space, start: Point, tolerance: float, target: float
    ) -> None:
        self.following = Following(objective, start)
        self._objective = objective
        self._space = space
        self._point = start
        self._tolerance = tolerance
        self._target = target
        self._is_kinked = objective.has_measures
        self._tuning = KINKED if self._is_kinked else SMOOTH
        self._history: deque[Secant] = deque(maxlen=self._tuning.memory)
        self._recent_values = deque([start.value], maxlen=self._tuning.pace_values)
        self._cuts: list[Plane] = []
        self._is_damped = self._is_kinked
        self._has_moved = False

    def take_step(self, number: int) -> bool:
        """Try one step, and return whether the descent should go on."""
        point = self._point
        if not self._has_moved or (not self._is_kinked and number % STEPS_PER_METRIC == 0):
            self._solve = _metric(self._objective, self._space, point, self._is_damped)
        hessian = InverseHessian(point, self._solve, self._history, self._tuning.scaling_steps)
        model = StepModel(point, hessian, self._cuts)
        had_cuts = bool(self._cuts)
        self._cuts = []

        full_step = model.step(1.0)
        least_decrease = self._tolerance * point.value
        pace = max(full_step.predicted, self._recent_values[0] - point.value)
        if pace <= least_decrease or full_step.predicted <= 1e-3 * least_decrease:
            return had_cuts  # Old cuts may be all that stands in the way.
        too_slow = point.value - self._target > MOST_PACES_TO_TARGET * pace
        if too_slow and number >= self._tuning.steps_before_giving_up:
            return False

        negligible = 1e-2 * least_decrease
        accepted = _line_search(self.following.objective, point, model, full_step, negligible)
        if accepted is None:
            return self._recover(full_step.predicted)
        self._move(model, *accepted)
        return True

    def passes_check(self) -> bool:
        """Check the point on the whole objective, and return whether that changed nothing."""
        followed = self._point
        self._go_on_from(self.following.check(followed))
        return agree(followed, self._point)

    def _recover(self, predicted: float) -> bool:
        """After a line search has failed: change the model, and return whether to try again."""
        value = self._point.value
        is_blocked = not self._has_moved and not predicted <= REAL_DECREASE * value
        if is_blocked and not self._is_damped:
            self._is_damped = True  # A nearly singular X may have made the step far too long.
            return True
        if is_blocked:
            self._objective.effort.blocked_descents += 1
        if not self._history or predicted <= self._tolerance * value:
            return False
        self._history.clear()
        return True

    def _move(self, model: StepModel, step: Step, end: Point) -> None:
        gradient_change = model.gradient_change(step, end)
        if step.move @ gradient_change > 1e-8 * step.predicted:  # This keeps the Hessian definite.
            self._history.append(Secant(step.move, gradient_change))
        self._cuts = model.cuts_after(step)
        self._point = end
        self._has_moved = True
        self._recent_values.append(end.value)
        self._go_on_from(self.following.after_step(end))

    def _go_on_from(self, point: Point) -> None:
        """Take the point that a check has given. If its value is higher, the pace starts anew."""
        if not agree(self._point, point):
            self._cuts = []
            self._recent_values = deque([point.value], maxlen=self._tuning.pace_values)
        self._point = point


def _metric(objective: Objective, space: Space, point: Point, is_damped: bool) -> Solve:
    """The solver of the metric at ``point``, with the `dither` in its X if it ``is_damped``."""
    if not is_damped:
        return space.solver(point.H, point.X)
    damping = dither(objective.plant.stability.dynamics, point.K, point.H, point.X)
    return space.solver(point.H, point.X + damping)


def _line_search(
    objective: Objective, point: Point, model: StepModel, full_step: Step, negligible: float
) -> tuple[Step, Point] | None:
    """A step of sufficient decrease, and the point at its end.

    The search fails once the decrease that is predicted for its step is ``negligible``.
    """
    size = point.K.size
    # Even if the multipliers stay as they are, no step is longer than 100.
    longest = LONGEST_LOG_STEP / max(np.abs(full_step.move[size:]).max(initial=0), 0.03)
    length = min(1.0, longest)
    step = full_step if length == 1 else model.step(length)
    ceiling = point.value - SUFFICIENT_DECREASE * step.predicted
    accepted = None
    was_shortened = False
    for number in range(LINE_SEARCH_TRIALS):
        K = point.K + step.move[:size].reshape(point.K.shape)
        logs = point.logs + step.move[size:].reshape(point.logs.shape)
        crossed: list[Plane] = []
        trial = objective.at(K, np.clip(logs, -LARGEST_LOG, LARGEST_LOG), point, ceiling, crossed)
        if trial is not None:
            accepted = (step, trial)
            if was_shortened or LENGTHEN * length > longest:
                break
            if trial.gradient @ step.move > -STILL_STEEP * step.predicted:
                break
            length *= LENGTHEN
            step = model.step(length)
            ceiling = trial.value
        elif accepted or objective.effort.stopped or step.predicted < negligible:
            break
        else:
            has_new_cuts = model.cut_off(step, crossed)
            length *= SHORTEN_WITH_CUTS if has_new_cuts and number < TRIALS_WITH_CUTS else SHORTEN
            step = model.step(length)
            ceiling = point.value - SUFFICIENT_DECREASE * max(step.predicted, 0)
            was_shortened = True
    return accepted
