"""The contractions that a gain must meet, in scaled signals.

A `Loop` here is one Lyapunov matrix of one plant. It is not one of a `Task`'s loops, which are the
main plant and its scenarios. The root of a cost or a cap is the matrix C of its form CᵀC.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from topodsl.lmi.recognise.closed_form import Variance
from topodsl.lmi.task import Task
from topodsl.plant.layout import Kind
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.scales import open_loop_scales, typical_loop
from topodsl.synthesis.descent.effort import LARGE
from topodsl.synthesis.descent.goals import Demands

SET_POINT = 1.0
"""The size of `set_point_noise` beside the innovation. On the quadruple tank it costs under 1 %,
and a set-point step needs no more."""


@dataclass(frozen=True, eq=False)
class Loop:
    """The contraction that one Lyapunov matrix must satisfy.

    ``dynamics`` and ``outputs`` act on [ξ; u]. The outputs are the rows of the uncertainty set's
    whitener, followed by the outputs of an H∞ norm. The bound on that squared norm is called the
    level. If the loop has a ``price``, the objective gains that price times the level. Otherwise
    the level is 1.

    ``weights`` holds a quadratic form on [ξ; u] for each cost. The ``caps`` are variances, scaled
    so that each must be at most 1.
    """

    dynamics: np.ndarray
    outputs: np.ndarray
    noise: np.ndarray
    """The covariance of the disturbance."""
    weights: np.ndarray
    caps: tuple[Variance, ...]
    price: float

    @cached_property
    def total(self) -> np.ndarray:
        return self.weights.sum(axis=0)


def signal_scales(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The scale of each entry of [ξ; u], and `Objective.noise_floor`.

    The open loop's scales cost no Riccati equation, and serve unless slow modes put them far off.
    """
    plant_set, layout, n = task.uncertainty, task.layout, task.layout.size
    signal = open_loop_scales(layout, plant_set.centre, plant_set.disturbance)
    both = np.append(signal[layout.channel], signal[: layout.m])
    if n >= LARGE and not layout.plant_states:
        return both, np.ones(n)
    loop = typical_loop(plant_set, task.weights(), task.start)
    deviations = np.append(np.sqrt(np.diag(loop.X)), loop.u)
    if np.abs(np.log10(deviations / both)).max() > 3:
        both = deviations
    return both, 1 / np.maximum(np.diag(loop.prices) * both[:n] ** 2, 1)


def set_point_noise(plant_set: UncertaintySet) -> np.ndarray:
    """For a long fit, a white noise on each integrator, as large as its output's innovation.

    It stands for changes of the set point, which no recorded noise resembles. Without it, a short
    memory tempts descent to use the integrators as a filter, with integral gains of the wrong sign.
    Like the regularisation, it only steers: the promised cost comes from the drawn plants.
    """
    layout = plant_set.layout
    sums = np.flatnonzero((layout.kind == Kind.INTEGRATOR) & (layout.depth == 0))
    if plant_set.plausible is None or plant_set.disturbance is None or not layout.plant_states:
        return np.zeros((layout.size, 0))
    sizes = np.linalg.norm(plant_set.disturbance[layout.signal[sums]], axis=1)
    return np.eye(layout.size)[:, sums] * sizes * SET_POINT


def scaled_loop(
    plant_set: UncertaintySet,
    demands: Demands,
    both: np.ndarray,
    disturbance: np.ndarray,
    several: bool,
) -> Loop:
    """The `Loop` of these ``demands``, with [ξ; u] divided by the scales ``both``.

    The ``disturbance`` is already scaled. If the objective has ``several`` costs, a limit on one of
    them becomes a cap.
    """
    n, given = plant_set.layout.size, demands.contraction
    xi, dynamics, outputs = both[:n], np.hstack(plant_set.dynamics[:2]), plant_set.whitener
    noise = disturbance @ disturbance.T
    if given is not None:
        dynamics = given.gain * dynamics + given.shift
        outputs = np.vstack([given.gain * outputs, given.outputs])
        # A loop with no disturbance may have any, and one on every signal keeps every mode in view.
        noise = given.noise / np.outer(xi, xi) if given.noise.any() else noise + 1e-4 * np.eye(n)
    roots = [cost.root * both for cost in demands.costs]
    weights = np.reshape([root.T @ root for root in roots], (len(roots), len(both), len(both)))
    limited = demands.caps + [cost for cost in demands.costs if several and cost.limit < math.inf]
    caps = tuple(replace(cap, root=cap.root * both / cap.limit**0.5, limit=1.0) for cap in limited)
    dynamics = dynamics * both / xi[:, None]
    return Loop(dynamics, outputs * both, noise, weights, caps, demands.price)
