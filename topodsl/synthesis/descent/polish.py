"""Converge fully to a local minimum, and prefer a gain that is fit to implement.

A controller with stored samples has many gains of nearly the same cost. In some of them large terms
cancel, so that rounding K or limiting an input upsets the loop. Both act like a noise on the
commands. A gain that such a noise would hurt is therefore optimised again, with a little of that
noise in the objective.
"""

from __future__ import annotations

import math

import numpy as np

from topodsl.synthesis.descent.lbfgs import minimise
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Space

INPUT_NOISE = 1e-4
"""The noise's variance as a share of each input's: an error of 1 % of the signal."""

FRAGILE = 0.02
"""A gain is fragile if that noise raises its cost by more than this share."""

ABOUT_THE_SAME = 0.005
"""The share of the cost that may be given up for a gain that is less fragile."""


def polish(objective: Objective, space: Space, point: Point, steps: int) -> Point:
    """The local minimum below ``point``, or a less fragile gain of about the same cost."""
    point = to_full_accuracy(objective, space, point, steps)
    if (
        objective.layout.fully_available
        or not point.meets_constraints
        or not len(objective.plant.stability.weights)
    ):
        return point
    for share in INPUT_NOISE, INPUT_NOISE / 30:
        if objective.effort.stopped or not fragility(point) > FRAGILE:
            break
        noisy = objective.with_conditions(input_noise=share * _input_variances(objective, point))
        if (found := noisy.at(point.K, point.logs, point)) is None:
            continue
        found = to_full_accuracy(noisy, space, found, steps)
        found = objective.at(found.K, found.logs, found)
        if (
            found
            and found.meets_constraints
            and found.costs.sum() <= point.costs.sum() * (1 + ABOUT_THE_SAME)
        ):
            return found if np.all(found.costs <= objective.limits) else point
    return point


def fragility(point: Point) -> float:
    """The share by which the noise on the commands would raise the cost."""
    raised = INPUT_NOISE * np.diag(point.H) @ np.sum(point.K @ point.X * point.K, axis=1)
    return float(raised / (point.costs.sum() or math.inf))


def cancellation_surcharge(point: Point) -> float:
    """The share of the cost that independent errors of 1 % in the entries of K would add.

    It is capped, so that it decides only between gains of about the same cost.
    """
    raised = INPUT_NOISE * np.diag(point.H) @ point.K**2 @ np.diag(point.X)
    return min(float(raised / (point.costs.sum() or math.inf)), 2 * ABOUT_THE_SAME)


def _input_variances(objective: Objective, point: Point) -> np.ndarray:
    """The variance of each input.

    With several loops, a point's X is the covariance only up to a factor, which is restored here.
    """
    seen = objective.layout.visible
    factor = point.variances[0][:seen].sum() / np.diag(point.X)[:seen].sum()
    return factor * np.abs(np.sum(point.K @ point.X * point.K, axis=1))


def to_full_accuracy(objective: Objective, space: Space, point: Point, steps: int) -> Point:
    """`minimise` to full accuracy, while the barrier fades.

    A multiplier near zero has no slope in its logarithm, so the small ones are raised first.
    """
    if point.logs.shape[1] > 1:
        least = point.logs.max(axis=1, keepdims=True) - math.log(1e3 * point.logs.shape[1])
        if raised := objective.at(point.K, np.maximum(point.logs, least), point):
            raised = minimise(objective, space, raised, tolerance=1e-7, steps=steps)
            point = min(point, raised, key=lambda item: item.value)
    # A measure is dear and has kinks, so it gets fewer rounds, and ends 0.03 % inside its limit.
    rounds, tolerance = (2, 1e-4) if objective.has_measures else (3, 1e-8)
    if not objective.has_measures:
        point = minimise(objective, space, point, tolerance=1e-9, steps=steps)
    best = point
    for _ in range(rounds if objective.penalties.barrier else 0):
        if objective.effort.stopped:
            break
        objective = objective.with_penalties(barrier=objective.penalties.barrier / 8)
        start = objective.at(point.K, point.logs, point) or point
        point = minimise(objective, space, start, tolerance=tolerance, steps=steps)
        best = point if point.meets_constraints or not best.meets_constraints else best
    return best
