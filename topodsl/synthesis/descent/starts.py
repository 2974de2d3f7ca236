"""Feasible points to descend from."""

from __future__ import annotations

import math

import numpy as np

from topodsl.numerics.bisection import bisect
from topodsl.synthesis.descent.lbfgs import minimise
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Space


def carried(objective: Objective, space: Space, point: Point, rounds: int) -> Point | None:
    """A feasible point of ``space`` near a ``point`` of another. ``rounds`` is as in `enter`.

    The metric's own projection is right for a small loss. After a large one it leans too hard on
    correlations that no longer hold, so a damped projection is tried too.
    """
    K = space.nearest(point.K, point.H, point.X)
    best = objective.at(K, point.logs, point)
    for ridge in (0.01, 1.0):
        if K is point.K or (best and best.value < 1.02 * point.value) or objective.effort.stopped:
            break
        K = space.nearest(point.K, point.H, point.X + ridge * np.diag(np.diag(point.X)))
        best = objective.at(K, point.logs, point, best.value if best else math.inf) or best
    if best or objective.effort.stopped or not (rounds or point.logs.size):
        return best
    return enter(objective, space, K, point.logs, rounds)


def shaken(
    objective: Objective, space: Space, point: Point, rng: np.random.Generator, rounds: int = 12
) -> Point | None:
    """A feasible point with the gains of a few inputs scaled at random, entry by entry.

    Sparse gains have many local minima, which differ in the dynamics of single controllers.
    """
    rows = rng.random(len(point.K)) < rng.choice([0.5, 2, 4]) / len(point.K)
    rows[rng.integers(len(rows))] = True
    K = point.K * (1 + 0.5 * rows[:, None] * rng.standard_normal(point.K.shape))
    return enter(objective, space, space.nearest(K, point.H, point.X), point.logs, rounds)


def enter(
    objective: Objective, space: Space, K: np.ndarray, logs: np.ndarray, rounds: int
) -> Point | None:
    """A feasible point at or near K, or ``None`` if none is found in so many ``rounds``.

    If K is infeasible, the loops are discounted until it is not. Each round then descends, and
    takes back as much of the discount as the new gain can bear.
    """
    if point := _loosened(objective, K, logs):
        return point
    eased, gap = objective.with_conditions(floor=1e-4), 0.005
    while rounds and point is None and gap < 1e6 and not objective.effort.stopped:
        gap *= 3
        point = _loosened(eased.discounted(gap), K, logs)
    stride = gap
    for _ in range(rounds):
        if point is None or objective.effort.stopped:
            break
        eased = eased.discounted(gap)
        eased = eased.with_barrier(1.0, point)
        if (start := eased.at(point.K, point.logs, point)) is None:
            break
        point = minimise(eased, space, start, tolerance=1e-3, steps=12)
        stride, further, left = 2 * stride, None, gap
        while further is None and stride > 1e-6 * (1 + gap) and not objective.effort.stopped:
            left = max(gap - stride, 0.0)
            trial = eased.discounted(left)
            further = _loosened(trial, point.K, point.logs, 30 * point.value)
            stride = min(stride, gap) / (1 if further else 2)
        if further and not left:
            return _loosened(objective, further.K, further.logs)
        point, gap = further, left
    return None


def brink(objective: Objective, K: np.ndarray, logs: np.ndarray) -> Point | None:
    """The point of an infeasible K under a discount that only just makes it feasible.

    The worst mode dominates the cost there, so the gradient shows why K is infeasible.
    """
    points: list[Point] = []

    def feasible(gap: float) -> bool:
        if point := None if objective.effort.stopped else objective.discounted(gap).at(K, logs):
            points.append(point)
        return point is not None

    low, high = 0.0, 0.02
    while not feasible(high):
        low, high = high, 4 * high
        if high > 1e3:
            return None
    bisect(feasible, high, low, (high - low) / 10)
    return points[-1]


def _loosened(
    objective: Objective, K: np.ndarray, logs: np.ndarray, ceiling: float = math.inf
) -> Point | None:
    """Evaluate K, and try again with larger multipliers if that fails.

    Larger multipliers raise the bound, but can only help the stability LMI to hold.
    """
    for lift in (0.0, 1.0, 3.0) if logs.size else (0.0,):
        if point := objective.at(K, logs + lift, ceiling=ceiling):
            return point
        if objective.effort.stopped:
            break
    return None
