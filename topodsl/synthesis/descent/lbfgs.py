"""Descend to a local minimum within one space of gains.

L-BFGS runs on K and the logarithms of the multipliers. In K it is preconditioned by the
Gauss-Newton Hessian (R + BᵀPB) ⊗ X, restricted to the gains that the space allows. Here R is the
weight on the inputs, P is the cost to go and X is the covariance of ξ. The code writes H for
R + BᵀPB, and calls H ⊗ X the metric. In the logarithms, the preconditioner is diagonal.

The line search shortens a step until the value falls enough, and lengthens it while the slope stays
steep. If it finds no step, L-BFGS forgets its history and tries again, or at the very start damps
the metric. Progress is judged by the pace, which is the larger of the decrease that the gradient
predicts for the next step and the decrease over the last few steps.

A measure has kinks where its worst pole or frequency changes. L-BFGS follows those only if it
remembers long, on a metric that stays fixed.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from topodsl.synthesis.descent.frequency_grid import on_frequency_grid
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.penalties import largest_normals
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Solve, Space, dither, safe_inverse


class _Tuning(NamedTuple):
    memory: int
    """The steps that L-BFGS remembers."""
    pace_values: int
    """The number of values, the latest included, over which the pace is taken."""
    steps_before_giving_up: int


SMOOTH = _Tuning(memory=20, pace_values=4, steps_before_giving_up=3)
"""For an objective without measures."""

KINKED = _Tuning(memory=200, pace_values=10, steps_before_giving_up=8)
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

LONGEST_LOG_STEP = 3
"""The most that one step changes the logarithm of a multiplier."""

LARGEST_LOG = 60
"""The logarithms stay within this of zero, which keeps the multipliers far from overflow."""


class _Secant(NamedTuple):
    """One remembered step."""

    move: np.ndarray
    gradient_change: np.ndarray
    curvature: float
    """The inner product of the other two."""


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


def _lbfgs(
    objective: Objective, space: Space, point: Point, tolerance: float, steps: int, target: float
) -> Point:
    effort = objective.effort
    kinked = objective.has_measures
    tuning = KINKED if kinked else SMOOTH
    tolerance = max(tolerance, objective.resolution)
    history: deque[_Secant] = deque(maxlen=tuning.memory)
    recent_values = deque([point.value], maxlen=tuning.pace_values)
    is_damped = kinked
    has_moved = False
    objective.note(point)
    try:
        for step in range(steps):
            if effort.stopped:
                break
            if not has_moved or (not kinked and step % STEPS_PER_METRIC == 0):
                solve = _metric(objective, space, point, is_damped)
            direction = _direction(point, _with_normals(solve, point.normals), history)

            predicted = -float(direction @ point.gradient)
            pace = max(predicted, recent_values[0] - point.value)
            if pace <= tolerance * point.value or predicted <= 1e-3 * tolerance * point.value:
                break
            too_slow = point.value - target > MOST_PACES_TO_TARGET * pace
            if too_slow and step >= tuning.steps_before_giving_up:
                break

            negligible = 1e-2 * tolerance * point.value
            accepted = _line_search(objective, point, direction, predicted, negligible)
            if accepted is None:
                is_blocked = not has_moved and not predicted <= REAL_DECREASE * point.value
                if is_blocked and not is_damped:
                    is_damped = True  # A nearly singular X may have made the step far too long.
                    continue
                if is_blocked:
                    effort.blocked_descents += 1
                if not history or predicted <= tolerance * point.value:
                    break
                history.clear()
                continue

            next_point, length = accepted
            move = length * direction
            gradient_change = next_point.gradient - point.gradient
            curvature = float(move @ gradient_change)
            if curvature > 1e-8 * length * predicted:  # This keeps the Hessian positive definite.
                history.append(_Secant(move, gradient_change, curvature))
            point = next_point
            has_moved = True
            objective.note(point)
            recent_values.append(point.value)
    except KeyboardInterrupt:
        effort.interrupt()
    return point


def _metric(objective: Objective, space: Space, point: Point, is_damped: bool) -> Solve:
    """The solver of the metric at ``point``, with the `dither` in its X if it ``is_damped``."""
    if not is_damped:
        return space.solver(point.H, point.X)
    damping = dither(objective.plant.stability.dynamics, point.K, point.H, point.X)
    return space.solver(point.H, point.X + damping)


def _with_normals(solve: Solve, normals: tuple[np.ndarray, ...]) -> Solve:
    """The metric with the curvature of the active penalties, by Woodbury's identity.

    Without it, a stiff penalty would take L-BFGS many short steps to learn.
    """
    if not normals:
        return solve
    N = np.array(largest_normals(normals))
    count = len(N)
    solved = np.array([solve(normal) for normal in N])
    flat_solved = solved.reshape(count, -1)
    capacitance_inverse = safe_inverse(2 * np.eye(count) + N.reshape(count, -1) @ flat_solved.T)

    def stiffened(G: np.ndarray) -> np.ndarray:
        coefficients = capacitance_inverse @ (flat_solved @ G.ravel())
        return solve(G) - np.tensordot(coefficients, solved, axes=1)

    return stiffened


def _direction(point: Point, solve: Solve, history: deque[_Secant]) -> np.ndarray:
    """The search direction, from the two passes of L-BFGS over its ``history``."""
    size = point.K.size

    def preconditioned(vector: np.ndarray) -> np.ndarray:
        in_K = solve(vector[:size].reshape(point.K.shape)).ravel() / 2
        in_logs = vector[size:] / (point.curvature + 1e-300)
        return np.concatenate([in_K, in_logs])

    residual = -point.gradient
    coefficients = []
    for move, gradient_change, curvature in reversed(history):
        coefficient = move @ residual / curvature
        coefficients.append(coefficient)
        residual -= coefficient * gradient_change

    direction = preconditioned(residual)
    if history:
        # Scale the preconditioner to the latest step, by a factor of at most 1000.
        _, gradient_change, curvature = history[-1]
        squared_change = gradient_change @ preconditioned(gradient_change)
        direction *= curvature / max(squared_change, 1e-3 * curvature)

    for secant, coefficient in zip(history, reversed(coefficients), strict=True):
        move, gradient_change, curvature = secant
        direction += (coefficient - gradient_change @ direction / curvature) * move
    return direction


def _line_search(
    objective: Objective, point: Point, direction: np.ndarray, predicted: float, negligible: float
) -> tuple[Point, float] | None:
    """A point of sufficient decrease, and the length of the step to it.

    ``predicted`` is the decrease that the gradient predicts for a step of length 1. The search
    fails once the prediction for its step is below the ``negligible`` decrease.
    """
    in_K = direction[: point.K.size].reshape(point.K.shape)
    in_logs = direction[point.K.size :].reshape(point.logs.shape)
    # Even if the multipliers stay as they are, no step is longer than 100.
    longest = LONGEST_LOG_STEP / max(np.abs(in_logs).max(initial=0), 0.03)
    length = min(1.0, longest)
    ceiling = point.value - SUFFICIENT_DECREASE * length * predicted
    accepted = None
    was_shortened = False
    for _ in range(LINE_SEARCH_TRIALS):
        logs = np.clip(point.logs + length * in_logs, -LARGEST_LOG, LARGEST_LOG)
        trial = objective.at(point.K + length * in_K, logs, point, ceiling)
        if trial is not None:
            accepted = (trial, length)
            if was_shortened or LENGTHEN * length > longest:
                break
            if trial.gradient @ direction > -STILL_STEEP * predicted:
                break
            length *= LENGTHEN
            ceiling = trial.value
        elif accepted or objective.effort.stopped or length * predicted < negligible:
            break
        else:
            length *= SHORTEN
            ceiling = point.value - SUFFICIENT_DECREASE * length * predicted
            was_shortened = True
    return accepted
