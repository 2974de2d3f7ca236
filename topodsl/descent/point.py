"""What one evaluation of the landscape gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from topodsl.descent.general_constraints import Inner


@dataclass(frozen=True, eq=False)
class Point:
    """A gain and multipliers, a row of ``logs`` for each loop, at which every loop contracts.

    ``costs`` has each term of the objective, and ``value`` is what is minimised. Its Gauss-Newton
    Hessian is 2·H ⊗ X in K, and about diag(``curvature``) in the logarithms. Each loop has its
    ``worst`` perturbation, the diagonal of its X in ``variances``, and one of the ``levels``.
    ``kept`` says that the caps, the measures and the general constraints are met too.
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
