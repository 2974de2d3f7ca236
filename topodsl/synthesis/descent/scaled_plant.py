"""The plant of one operating point in scaled signals, with the contractions that a gain must meet.

Each entry of ξ and of u is divided by its typical size, so that units never reach the descent. A
contraction is the Lyapunov inequality that one Lyapunov matrix must satisfy. The first is always
that of stability. A decay rate or an H∞ norm adds one of its own.

The root of a cost or of a cap is the matrix C of its quadratic form CᵀC on [ξ; u].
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
from topodsl.synthesis.descent.effort import LARGE_STATES
from topodsl.synthesis.descent.goals import Demands, Goals

SET_POINT_NOISE = 1.0
"""The size of `_set_point_noise` beside the innovation. On the quadruple tank it costs under 1 %,
and a set-point step needs no more."""

MOST_DECADES_OFF = 3
"""The open loop's scales serve while they are within so many decades of a typical closed loop's."""

STAND_IN_NOISE = 1e-4
"""The variance that is added to every entry of ξ in a contraction that has no disturbance."""


@dataclass(frozen=True, eq=False)
class ScaledContraction:
    """The contraction that one Lyapunov matrix must satisfy."""

    dynamics: np.ndarray
    """The map from [ξ; u] to the next ξ."""
    outputs: np.ndarray
    """Rows on [ξ; u]: those of the plant set's whitener, and then the outputs of an H∞ norm."""
    noise: np.ndarray
    """The covariance of the disturbance."""
    weights: np.ndarray
    """A quadratic form on [ξ; u] for each cost that rests on this Lyapunov matrix."""
    caps: tuple[Variance, ...]
    """Variances that are scaled so that each must be at most 1."""
    level_price: float
    """What the objective charges for the level, which is the bound on the squared H∞ norm.

    If the price is zero, the level is fixed at 1.
    """

    @cached_property
    def total_weight(self) -> np.ndarray:
        return self.weights.sum(axis=0)


@dataclass(frozen=True, eq=False)
class ScaledPlant:
    """One operating point's plants, with ξ divided by ``state_scale`` and u by ``input_scale``."""

    plant_set: UncertaintySet
    """The plants in their own units. Every field below the two scales is in scaled signals."""
    state_scale: np.ndarray
    input_scale: np.ndarray
    E: np.ndarray
    """Where the uncertainty enters ξ."""
    noise: np.ndarray
    """Where the disturbance enters ξ."""
    noise_floor: np.ndarray
    """The share of `Conditions.floor` that disturbs each entry of ξ: less where it costs much."""
    contractions: tuple[ScaledContraction, ...]
    """One for each of `Goals.demands`, in the same order."""
    rough_cost: np.ndarray
    """A quadratic form on [ξ; u] that resembles the cost, even if that is no H2 norm."""
    typical_weight: float
    """A typical entry of ``rough_cost``."""

    @classmethod
    def of(cls, goals: Goals, main: ScaledPlant | None = None) -> ScaledPlant:
        """The plant of ``goals``. A scenario shares K with ``main``, and so takes K's scales."""
        task = goals.task
        plant_set = task.uncertainty
        layout = task.layout

        scales, noise_floor = _signal_scales(task)
        if main is not None:
            scales[: layout.visible] = main.state_scale[: layout.visible]
            scales[layout.size :] = main.input_scale
        state_scale = scales[: layout.size]

        noise = np.hstack([plant_set.noise, _set_point_noise(plant_set)]) / state_scale[:, None]
        several_costs = len(goals.limits) > 1 or main is not None or bool(task.scenarios)
        contractions = tuple(
            _scaled_contraction(plant_set, demands, scales, noise, several_costs)
            for demands in goals.demands
        )
        rough_cost = _rough_cost(goals, contractions, scales)
        return cls(
            plant_set=plant_set,
            state_scale=state_scale,
            input_scale=scales[layout.size :],
            E=plant_set.dynamics[2] / state_scale[:, None],
            noise=noise,
            noise_floor=noise_floor,
            contractions=contractions,
            rough_cost=rough_cost,
            typical_weight=_typical_weight(task, rough_cost),
        )

    @property
    def stability(self) -> ScaledContraction:
        """The contraction of stability, whose ``dynamics`` are the plant's own [A B]."""
        return self.contractions[0]

    def scaled(self, K: np.ndarray) -> np.ndarray:
        """A gain in the plant's units, as a gain on the scaled signals."""
        return K * self.state_scale / self.input_scale[:, None]

    def unscaled(self, K: np.ndarray) -> np.ndarray:
        """A gain on the scaled signals, as a gain in the plant's units."""
        return K / self.state_scale * self.input_scale[:, None]

    def scaled_slope(self, slope: np.ndarray) -> np.ndarray:
        """A gradient in the gain in the plant's units, as a gradient in the scaled gain."""
        return slope * self.input_scale[:, None] / self.state_scale


def _signal_scales(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The scale of each entry of [ξ; u], and `ScaledPlant.noise_floor`.

    The open loop's scales cost no Riccati equation, and serve unless slow modes put them far off.
    """
    plant_set = task.uncertainty
    layout = task.layout
    n = layout.size
    channel_scales = open_loop_scales(layout, plant_set.centre, plant_set.disturbance)
    scales = np.append(channel_scales[layout.channel], channel_scales[: layout.m])
    if n >= LARGE_STATES and not layout.plant_states:
        return scales, np.ones(n)

    loop = typical_loop(plant_set, task.weights(), task.start)
    deviations = np.append(np.sqrt(np.diag(loop.X)), loop.input_scale)
    if np.abs(np.log10(deviations / scales)).max() > MOST_DECADES_OFF:
        scales = deviations
    cost_of_unit_noise = np.diag(loop.prices) * scales[:n] ** 2
    return scales, 1 / np.maximum(cost_of_unit_noise, 1)


def _set_point_noise(plant_set: UncertaintySet) -> np.ndarray:
    """For a long fit, a white noise on each integrator, as large as its output's innovation.

    It stands for changes of the set point, which no recorded noise resembles. Without it, a short
    memory tempts descent to use the integrators as a filter, with integral gains of the wrong sign.
    Like the regularisation, it only steers: the promised cost comes from the drawn plants.
    """
    layout = plant_set.layout
    if plant_set.plausible is None or plant_set.disturbance is None or not layout.plant_states:
        return np.zeros((layout.size, 0))
    integrators = np.flatnonzero((layout.kind == Kind.INTEGRATOR) & (layout.depth == 0))
    innovations = np.linalg.norm(plant_set.disturbance[layout.signal[integrators]], axis=1)
    return np.eye(layout.size)[:, integrators] * innovations * SET_POINT_NOISE


def _scaled_contraction(
    plant_set: UncertaintySet,
    demands: Demands,
    scales: np.ndarray,
    disturbance: np.ndarray,
    several_costs: bool,
) -> ScaledContraction:
    """The contraction of these ``demands``, with [ξ; u] divided by the ``scales``.

    The ``disturbance`` is already scaled. If the objective has ``several_costs``, a limit on one of
    them becomes a cap.
    """
    n = plant_set.layout.size
    state_scale = scales[:n]
    dynamics = np.hstack(plant_set.dynamics[:2])
    outputs = plant_set.whitener
    noise = disturbance @ disturbance.T

    written = demands.contraction
    if written is not None:
        dynamics = written.gain * dynamics + written.shift
        outputs = np.vstack([written.gain * outputs, written.outputs])
        if written.noise.any():
            noise = written.noise / np.outer(state_scale, state_scale)
        else:
            # Any disturbance will do here, and one on every signal keeps every mode in view.
            noise = noise + STAND_IN_NOISE * np.eye(n)

    roots = [cost.root * scales for cost in demands.costs]
    weights = np.reshape([root.T @ root for root in roots], (len(roots), len(scales), len(scales)))

    limited = list(demands.caps)
    if several_costs:
        limited += [cost for cost in demands.costs if cost.limit < math.inf]
    caps = [replace(cap, root=cap.root * scales / cap.limit**0.5, limit=1.0) for cap in limited]

    dynamics = dynamics * scales / state_scale[:, None]
    return ScaledContraction(
        dynamics=dynamics,
        outputs=outputs * scales,
        noise=noise,
        weights=weights,
        caps=tuple(caps),
        level_price=demands.level_price,
    )


def _rough_cost(
    goals: Goals, contractions: tuple[ScaledContraction, ...], scales: np.ndarray
) -> np.ndarray:
    """The H2 costs, plus the outputs of each priced H∞ norm as if they were H2 costs too."""
    whitener_rows = len(goals.task.uncertainty.whitener)
    forms = [contraction.total_weight for contraction in contractions]
    for contraction in contractions:
        C = contraction.outputs[whitener_rows:] * contraction.level_price**0.5
        forms.append(C.T @ C)
    rough_cost = np.sum(forms, axis=0)

    if goals.general:
        # The inner SDP may hold H2 terms too, which no contraction shows.
        root = goals.task.weights()
        if root is not None:
            rough_cost = (root * scales).T @ (root * scales)
    return rough_cost if rough_cost.any() else np.eye(len(scales))


def _typical_weight(task: Task, rough_cost: np.ndarray) -> float:
    """The largest weight on an entry of ξ that is no past input, or else the least positive one."""
    layout = task.layout
    diagonal = np.diag(rough_cost)
    largest = diagonal[: layout.size][layout.channel >= layout.m].max()
    return largest if largest else diagonal[diagonal > 0].min()
