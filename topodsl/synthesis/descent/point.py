"""The result of evaluating the objective at one gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from topodsl.synthesis.descent.general_constraints import Inner


@dataclass(frozen=True, eq=False)
class Point:
    """A point is a gain K and multipliers at which every loop contracts, with the objective there.

    ``logs`` holds the logarithms of the multipliers, in one row for each `Loop`. ``costs`` holds
    each term of the control cost. ``value`` is what is minimised: the cost plus the barriers and
    penalties. ``gradient`` is its gradient in K and then in ``logs``. Its Gauss-Newton Hessian is
    2·H ⊗ X in K, and about diag(``curvature``) in ``logs``.

    For each loop, ``worst`` holds the worst perturbation, ``variances`` the diagonal of its X, and
    ``levels`` the bound on its squared H∞ norm. ``inner`` is the SDP of the general constraints, if
    there are any. ``kept`` is true if the caps, the measures and the general constraints are all
    met.
    """

    K: np.ndarray
    logs: np.ndarray
    value: float
    costs: np.ndarray
    gradient: np.ndarray
    H: np.ndarray
    X: np.ndarray
    curvature: np.ndarray
    worst: tuple[np.ndarray, ...]
    variances: np.ndarray
    levels: tuple[float, ...]
    kept: bool
    inner: Inner | None
    normals: tuple[np.ndarray, ...] = ()
    """For each active penalty on a measure, an N that adds N ⊗ N to the Hessian in K."""
    parts: tuple[Point, ...] = ()
    """With scenarios, the point of each loop."""

    @property
    def slope(self) -> np.ndarray:
        """The gradient in K."""
        return self.gradient[: self.K.size].reshape(self.K.shape)

    @property
    def penalty(self) -> float:
        """The part of ``value`` that is no cost: the penalties and the barriers."""
        return float(self.value - self.costs.sum())
