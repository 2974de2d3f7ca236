"""The result of evaluating the objective at one gain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from topodsl.analysis.closed_loop import Measure
from topodsl.synthesis.descent.inner_sdp import InnerSolution


class Plane(NamedTuple):
    """A term of a measure to first order, scaled by the stiffness of its penalty.

    After a change D of the gain, that penalty is max(``excess`` + ⟨``normal``, D⟩, 0)² / 2. So an
    active one adds ``normal`` ⊗ ``normal`` to the Hessian in K.
    """

    excess: float
    normal: np.ndarray

    @property
    def is_active(self) -> bool:
        return self.excess > 0


@dataclass(frozen=True, eq=False)
class Point:
    """A gain K and multipliers at which every contraction holds, with the objective there.

    Such a gain is called feasible. It may still miss a cap, a measure or a general constraint,
    since those are held by penalties. Everything is in scaled signals.

    The Gauss-Newton Hessian of the value is 2·H ⊗ X in K, and about diag(``curvature``) in
    ``logs``.
    """

    K: np.ndarray
    logs: np.ndarray
    """The logarithms of the multipliers, in one row for each contraction."""
    value: float
    """What is minimised: the cost, plus the barriers and penalties."""
    costs: np.ndarray
    """Each term of the control cost, in the order of `Objective.limits`."""
    gradient: np.ndarray
    """The gradient of the value in K and then in ``logs``, as one vector."""
    H: np.ndarray
    X: np.ndarray
    curvature: np.ndarray
    worst_perturbations: tuple[np.ndarray, ...]
    """For each contraction, the Δ of `worst_covariance`."""
    variances: np.ndarray
    """For each contraction, the diagonal of its Lyapunov matrix."""
    levels: tuple[float, ...]
    """For each contraction, the bound on its squared H∞ norm."""
    meets_constraints: bool
    """Whether the caps, the measures and the general constraints are all met."""
    inner: InnerSolution | None
    """The solution of the inner SDP, if there are general constraints."""
    planes: tuple[Plane, ...] = ()
    """The terms of the measures that have a penalty, or are near to having one."""
    quick_measures: tuple[Measure | None, ...] | None = None
    """For each measure, one of only its parts that are near their limits here, if that is known."""
    per_operating_point: tuple[Point, ...] = ()
    """With scenarios, the evaluation at each operating point. Otherwise it is empty."""

    @property
    def slope(self) -> np.ndarray:
        """The gradient in K."""
        return self.gradient[: self.K.size].reshape(self.K.shape)

    @property
    def is_at_a_limit(self) -> bool:
        """Whether some measure has a penalty."""
        return any(plane.is_active for plane in self.planes)

    @property
    def penalty(self) -> float:
        """The part of ``value`` that is no cost: the penalties and the barriers."""
        return float(self.value - self.costs.sum())
