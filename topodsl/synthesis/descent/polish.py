"""Converge fully to a local minimum, and prefer a gain that is fit to implement.

A controller with stored samples has many gains of nearly the same cost. In some of them large terms
cancel, so that rounding K or limiting an input upsets the loop. Both act like a noise on the
commands. A gain that such a noise would hurt is therefore optimised again, with a little of that
noise in the objective.
"""

from __future__ import annotations

import math

import numpy as np

from topodsl.synthesis.descent.lbfgs import minimise, reevaluated, restored
from topodsl.synthesis.descent.objective import Objective
from topodsl.synthesis.descent.point import Point
from topodsl.synthesis.descent.spaces import Space

INPUT_NOISE = 1e-4
"""The noise's variance as a share of each input's: an error of 1 % of the signal."""

NOISE_SHARES = (INPUT_NOISE, INPUT_NOISE / 30)
"""The variances that are put into the objective. The second serves if the first costs too much."""

FRAGILE = 0.02
"""A gain is fragile if that noise raises its cost by more than this share."""

ABOUT_THE_SAME = 0.005
"""The share of the cost that may be given up for a gain that is less fragile."""

WORTH_A_ROUND = 0.01
"""On a large loop with measures, a round that saves less than this share of the cost is the last.
The next would save about an eighth of that."""

BARRIER_FADE = 8
"""Each round of `to_full_accuracy` divides the barrier's weight by this."""


def polish(objective: Objective, space: Space, point: Point, steps: int) -> Point:
    """The local minimum below ``point``, or a less fragile gain of about the same cost."""
    point = to_full_accuracy(objective, space, point, steps)
    has_h2_cost = len(objective.plant.stability.weights) > 0
    if objective.layout.fully_available or not point.meets_constraints or not has_h2_cost:
        return point

    for share in NOISE_SHARES:
        if objective.effort.stopped or not fragility(point) > FRAGILE:
            break
        noisy = objective.with_conditions(input_noise=share * _input_variances(objective, point))
        start = noisy.at(point.K, point.logs, point)
        if start is None:
            continue
        minimum = to_full_accuracy(noisy, space, start, steps)
        sturdier = objective.at(minimum.K, minimum.logs, minimum)
        if sturdier is None or not sturdier.meets_constraints:
            continue
        if sturdier.costs.sum() <= point.costs.sum() * (1 + ABOUT_THE_SAME):
            return sturdier if np.all(sturdier.costs <= objective.limits) else point
    return point


def to_full_accuracy(objective: Objective, space: Space, point: Point, steps: int) -> Point:
    """`minimise` to full accuracy, while the barrier fades."""
    if point.logs.shape[1] > 1:
        point = _with_small_multipliers_raised(objective, space, point, steps)

    is_dear = objective.has_measures and objective.is_large_loop
    if objective.has_measures:
        # A measure is dear and has kinks, so it gets fewer rounds. It ends 0.03 % inside its limit.
        rounds = 2
        tolerance = 5e-4 if is_dear else 1e-4
    else:
        rounds = 3
        tolerance = 1e-8
        point = minimise(objective, space, point, tolerance=1e-9, steps=steps)
    if not objective.penalties.barrier:
        return point

    best = point
    for _ in range(rounds):
        if objective.effort.stopped:
            break
        objective = objective.with_penalties(barrier=objective.penalties.barrier / BARRIER_FADE)
        start = reevaluated(objective, point)
        point = minimise(objective, space, start, tolerance=tolerance, steps=steps)
        if objective.has_measures and best.meets_constraints and not point.meets_constraints:
            point = restored(objective, space, point)
        saved = best.costs.sum() - point.costs.sum()
        if point.meets_constraints or not best.meets_constraints:
            best = point
        if is_dear and point.meets_constraints and saved < WORTH_A_ROUND * point.costs.sum():
            break
    return best


def drawn_back(objective: Objective, space: Space, point: Point) -> Point:
    """A polished ``point``, moved further inside the limits of its measures.

    A measure may sample what its certificate checks exactly. Descent levels the samples, and may
    leave a peak between two of them that is just beyond the limit.
    """
    roomier = objective.with_penalties(barrier=objective.penalties.barrier / BARRIER_FADE)
    return restored(roomier, space, reevaluated(roomier, point))


def fragility(point: Point) -> float:
    """The share by which the noise on the commands would raise the cost."""
    input_variances = np.sum(point.K @ point.X * point.K, axis=1)
    return _share_of_cost(INPUT_NOISE * np.diag(point.H) @ input_variances, point)


def cancellation_surcharge(point: Point) -> float:
    """The share of the cost that independent errors of 1 % in the entries of K would add.

    It is capped, so that it decides only between gains of about the same cost.
    """
    rise = INPUT_NOISE * np.diag(point.H) @ point.K**2 @ np.diag(point.X)
    return min(_share_of_cost(rise, point), 2 * ABOUT_THE_SAME)


def _share_of_cost(rise: float, point: Point) -> float:
    cost = point.costs.sum()
    return float(rise / (cost if cost else math.inf))


def _input_variances(objective: Objective, point: Point) -> np.ndarray:
    """The variance of each input.

    With several contractions or operating points, a point's X is the covariance only up to a
    factor, which is restored here.
    """
    visible = objective.layout.visible
    factor = point.variances[0][:visible].sum() / np.diag(point.X)[:visible].sum()
    return factor * np.abs(np.sum(point.K @ point.X * point.K, axis=1))


def _with_small_multipliers_raised(
    objective: Objective, space: Space, point: Point, steps: int
) -> Point:
    """Descend again with the small multipliers raised, and return the better of the two points.

    A multiplier near zero has no slope in its logarithm, so it would never grow by itself.
    """
    count = point.logs.shape[1]
    least = point.logs.max(axis=1, keepdims=True) - math.log(1e3 * count)
    start = objective.at(point.K, np.maximum(point.logs, least), point)
    if start is None:
        return point
    minimum = minimise(objective, space, start, tolerance=1e-7, steps=steps)
    return minimum if minimum.value < point.value else point
