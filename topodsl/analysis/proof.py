"""What a constraint's ``verify`` method is given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from topodsl.numerics.products import congruence, product
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet, multiplier_blocks


@dataclass(frozen=True, eq=False)
class Proof:
    """The gain, and one constraint's share of the certificate, as NumPy arrays.

    ``X`` is the Lyapunov matrix of `Stabilize`. ``values`` holds the constraint's own variables by
    name, the result of `Context.lyapunov` as ``"X"``, and the multipliers of each robust LMI under
    that LMI's name. ``cost`` is what the constraint added to the objective.
    """

    K: np.ndarray
    delta: np.ndarray
    X: np.ndarray
    values: Mapping[str, np.ndarray]
    cost: float
    uncertainty: UncertaintySet

    @property
    def layout(self) -> Layout:
        """What each entry of ξ holds."""
        return self.uncertainty.layout

    @property
    def E(self) -> np.ndarray:
        """How the disturbance of unit covariance enters ξ."""
        return self.uncertainty.noise

    def contracts(
        self,
        name: str,
        X: np.ndarray,
        room: np.ndarray,
        C: np.ndarray | None = None,
        *,
        centre: float = 0.0,
    ) -> bool:
        """Check that X ≻ 0 and F X Fᵀ ≺ ``room`` for every plant of the set, with F = A + BK.

        Parameters
        ----------
        name : str
            The name of the robust LMI whose multipliers prove it.
        X, room : ndarray
            The Lyapunov matrix, and the bound on F X Fᵀ.
        C : ndarray, optional
            Further rows, which make F = [A + BK; C].
        centre : float, default 0
            This multiple of I is subtracted from A.

        Returns
        -------
        bool
        """
        plant_set = self.uncertainty
        A, B, _ = plant_set.dynamics
        tau = np.ravel(self.values.get(name, np.zeros(0)))
        if len(tau) != plant_set.multipliers or not np.all(tau >= 0):
            return False
        F = A + product(B, self.K)
        F.flat[:: len(A) + 1] -= centre
        F = F if C is None else np.vstack([F, C])
        margin = contraction_margin(plant_set, self.K, F, X, room, tau)
        return positive_definite(X) and positive_definite(*margin)


def contraction_margin(
    plant_set: UncertaintySet,
    K: np.ndarray,
    F: np.ndarray,
    X: np.ndarray,
    room: np.ndarray,
    tau: np.ndarray,
    gain: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix that is definite only if F X Fᵀ ≺ ``room`` on the set, and the size of its terms.

    F is taken at the centre, and its first rows move with the plant by EΘW, W = ``gain``·T [I; K]:

        [ room − FXFᵀ − EΠ₂₂Eᵀ   −FXWᵀ − EΠ₂₁ ]
        [          ·             −WXWᵀ − Π₁₁  ]
    """
    n, T = len(X), gain * plant_set.whitener
    E = np.pad(plant_set.dynamics[2], ((0, len(F) - n), (0, 0)))
    spread, cross, ball = multiplier_blocks(plant_set, tau, E)
    used = congruence(np.vstack([F, T[:, :n] + T[:, n:] @ K]) if len(T) else F, X)
    size = np.append(np.abs(np.diag(room)) + np.abs(np.diag(spread)), np.abs(np.diag(ball)))
    matrix = np.block([[room - spread, -cross], [-cross.T, ball]]) if len(T) else room - spread
    matrix -= used
    return matrix, size + np.abs(np.diag(used))


def positive_definite(matrix: np.ndarray, size: np.ndarray | None = None) -> bool:
    """Whether it is symmetric, and definite beyond the rounding of terms of diagonal ``size``."""
    size = np.diag(matrix) if size is None else size
    if not (np.all(np.isfinite(matrix)) and np.all(size > 0)):
        return False
    unit = matrix / np.sqrt(np.outer(size, size))
    even = (unit + unit.T) / 2
    if np.abs(unit - even).max() > 5e-9:
        return False
    even.flat[:: len(even) + 1] -= 1e-15
    return not lapack.dpotrf(even.T, overwrite_a=True)[1]
