"""What descent adds to the cost, so that it stays within the constraints.

A barrier keeps a Lyapunov matrix X bounded where no H2 cost does. For an H∞ norm with the outputs C
and the level t it is the entropy −log det(I − CXCᵀ/t). Otherwise it is log(1 + trace X).

A cap on a variance, and a constraint that is held by its measure, get the squared penalty

    stiffness · max(violation + clearance, 0)².

The violation of a cap is the logarithm of the variance over its limit. A measure is what a
constraint's ``measure`` method returns for a closed loop: a list of terms, each a violation and its
gradient in K. The constraint holds if no term is positive. The clearance makes a penalty set in
inside the limit. As the barrier fades, the clearance shrinks and the stiffness grows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from topodsl.analysis.closed_loop import ClosedLoop, Followed, Measure, Term
from topodsl.errors import DeclarationError, ExtensionError
from topodsl.lmi.protocols import OptionalMembers
from topodsl.lmi.recognise.closed_form import Variance
from topodsl.lmi.recognise.reading import Reading
from topodsl.synthesis.descent.point import Plane
from topodsl.synthesis.descent.scaled_plant import ScaledPlant

MOST_CLEARANCE = 0.02
"""The furthest inside its limit that a penalty sets in. More would give away cost."""

STIFFNESS = 0.3
"""The stiffness of a penalty is this times the cost, over the clearance to the power 1.5. A softer
penalty lets the minimum leave the limit, and a stiffer one shortens the steps."""

MOST_ACTIVE_PLANES = 100
"""The most penalties whose curvature joins the metric. Each takes one more solve a step, and as
much memory as K at every point that is kept."""

MOST_INACTIVE_PLANES = 40
"""The most terms without a penalty that a point keeps, so that a step can avoid their limits."""


class Barrier(NamedTuple):
    """A barrier at one Lyapunov matrix X."""

    height: float
    form: np.ndarray
    """Its slope in X, as a quadratic form on [ξ; u]."""
    fall: float
    """The rate at which it falls as the level rises, with X fixed."""


class MeasurePenalty(NamedTuple):
    """The penalty on all the measures of one closed loop."""

    value: float
    slope: np.ndarray
    planes: tuple[Plane, ...]
    """As `Point.planes`."""
    quick_measures: tuple[Measure | None, ...]
    all_hold: bool


@dataclass(frozen=True, eq=False)
class Penalties:
    """The weights and shapes of the barriers and penalties. With no ``barrier``, all are zero."""

    barrier: float = 0.0
    """The weight of the barriers."""
    cost_scale: float = 0.0
    """A typical cost, which is taken where the barrier is set."""
    measure_stiffness: float = 1.0
    """The share of the full stiffness that the measures get, so that it can rise in stages."""
    measure_offset: float = 0.0
    """How far the limits of the measures are moved outwards."""

    def on_cap(
        self, cap: Variance, K: np.ndarray, X: np.ndarray, weights: np.ndarray
    ) -> tuple[float, bool]:
        """The penalty, and whether the cap holds. Its slope in X is added to ``weights``."""
        n = len(X)
        C = cap.root[:, :n] + cap.root[:, n:] @ K
        if cap.spectral:
            variances, directions = np.linalg.eigh(C @ X @ C.T)
        else:
            variances = np.array([np.vdot(C @ X, C)])
            directions = np.eye(len(C))
        # No penalty sets in as low as this, and the logarithm stays finite.
        variances = np.maximum(variances, 0.5)
        holds = bool(variances.max() < 1)

        clearance, stiffness = self._clearance_and_stiffness()
        excess = np.maximum(np.log(variances) + clearance, 0)
        if not clearance or not excess.any():
            return 0.0, holds
        root = directions.T @ cap.root
        weights += root.T * (2 * stiffness * excess / variances) @ root
        return stiffness * float(excess @ excess), holds

    def on_measures(
        self, measured: Iterable[Followed], plant: ScaledPlant, ceiling: float
    ) -> MeasurePenalty:
        """The penalty on the measures of one closed loop, with its slope in the scaled gain.

        Once it is above the ``ceiling`` it counts as infinite, and the rest are not measured.
        """
        clearance, stiffness = self._clearance_and_stiffness()
        scale = math.sqrt(2 * stiffness * self.measure_stiffness)
        onset = self.measure_offset - clearance
        penalty = 0.0
        slope = np.zeros((len(plant.input_scale), len(plant.state_scale)))
        all_hold = True
        planes: list[Plane] = []
        quick_measures = []
        for terms, quick_measure in measured:
            quick_measures.append(quick_measure)
            for violation, gradient in terms:
                all_hold = all_hold and violation <= 0
                if violation == math.inf:
                    penalty = math.inf
                    continue
                plane = Plane(scale * (violation - onset), scale * plant.scaled_slope(gradient))
                planes.append(plane)
                if plane.is_active:
                    penalty += plane.excess**2 / 2
                    slope += plane.excess * plane.normal
                if len(planes) > 2 * (MOST_ACTIVE_PLANES + MOST_INACTIVE_PLANES):
                    planes = list(chief_planes(planes))
            if penalty > ceiling or math.isinf(penalty):
                penalty = math.inf
                break
        return MeasurePenalty(
            value=penalty,
            slope=slope,
            planes=chief_planes(planes),
            quick_measures=tuple(quick_measures),
            all_hold=all_hold,
        )

    def _clearance_and_stiffness(self) -> tuple[float, float]:
        if not self.barrier:
            return 0.0, 0.0
        clearance = min(2 * self.barrier / self.cost_scale, MOST_CLEARANCE)
        return clearance, STIFFNESS * self.cost_scale / clearance**1.5


def chief_planes(planes: Iterable[Plane]) -> tuple[Plane, ...]:
    """The steepest of the active ``planes``, and the others that are nearest to being active.

    The active ones that are left over become one plane, with the sum of their penalties and slopes.
    """
    by_excess = sorted(planes, key=lambda plane: -plane.excess)
    active = [plane for plane in by_excess if plane.is_active]
    inactive = by_excess[len(active) :]
    if len(active) > MOST_ACTIVE_PLANES:
        active.sort(key=lambda plane: -np.linalg.norm(plane.normal))
        left_over = active[MOST_ACTIVE_PLANES - 1 :]
        excess = math.hypot(*(plane.excess for plane in left_over))
        normal = np.sum([plane.excess / excess * plane.normal for plane in left_over], axis=0)
        active[MOST_ACTIVE_PLANES - 1 :] = [Plane(excess, normal)]
    return (*active, *inactive[:MOST_INACTIVE_PLANES])


def barrier_at(outputs: np.ndarray, K: np.ndarray, X: np.ndarray, level: float) -> Barrier:
    """The barrier of a contraction. The ``outputs`` of its H∞ norm act on [ξ; u], if it has any."""
    n = len(X)
    if not len(outputs):
        size = 1 + max(np.trace(X), 0)
        identity_on_states = np.diag(np.arange(outputs.shape[1]) < n)
        return Barrier(height=math.log(size), form=identity_on_states / size, fall=0.0)

    C = outputs[:, :n] + outputs[:, n:] @ K
    shares_of_level, directions = np.linalg.eigh(C @ X @ C.T / level)
    room = np.clip(1 - shares_of_level, 1e-16, 1)
    root = directions.T @ outputs
    return Barrier(
        height=-np.log(room).sum(),
        form=root.T / (level * room) @ root,
        fall=np.sum(1 / room - 1) / level,
    )


def measure_terms(reading: Reading, loop: ClosedLoop) -> Iterable[Term]:
    """Call a constraint's ``measure`` and check its terms. Any error names the constraint."""
    return measured_by(reading.constraint.measure, reading, loop).terms


def measured_by(measure: Measure | None, reading: Reading, loop: ClosedLoop) -> Followed:
    """The checked terms of a ``measure`` of that constraint, which also serves the next gains."""
    if measure is None:
        return Followed([], None)
    return _checked(lambda loop: Followed(measure(loop), measure), reading, loop)


def measured_near_limits(reading: Reading, loop: ClosedLoop) -> Followed:
    """The checked terms of a constraint, with the quickest measure that it has for nearby gains."""
    method = OptionalMembers(reading.constraint).measure_near_limits
    if method is None:
        return measured_by(reading.constraint.measure, reading, loop)
    return _checked(method, reading, loop)


def _checked(
    method: Callable[[ClosedLoop], Followed], reading: Reading, loop: ClosedLoop
) -> Followed:
    name = f"{reading.name}.measure"
    try:
        pairs, quick_measure = method(loop)
        terms = [(float(value), np.asarray(gradient, dtype=float)) for value, gradient in pairs]
    except np.linalg.LinAlgError:
        return Followed([(np.inf, 0 * loop.K)], None)
    except (DeclarationError, MemoryError):
        raise
    except Exception as error:
        raise ExtensionError(
            f"{name} raised {type(error).__name__}: {error}. It must return pairs of a number and "
            "its gradient in K."
        ) from error
    for _, gradient in terms:
        if gradient.shape != loop.K.shape:
            raise ExtensionError(
                f"{name} returned a gradient of shape {gradient.shape}, and it must have the shape "
                f"{loop.K.shape} of loop.K."
            )
    terms = [(np.inf if math.isnan(value) else value, gradient) for value, gradient in terms]
    return Followed(terms, quick_measure)


def shortfalls(readings: Sequence[Reading], loop: ClosedLoop) -> list[str]:
    """In words, what the closed loop reaches of each constraint that it misses."""
    phrases = []
    for reading in readings:
        worst = max((violation for violation, _ in measure_terms(reading, loop)), default=0)
        if worst > 0:
            reached = OptionalMembers(reading.constraint).reached
            phrases.append(reached(loop) if reached else f"a term of {worst:.3g} in {reading.name}")
    return phrases
