"""What a constraint's ``verify`` method is given, and the check of a robust Lyapunov inequality.

Most constraints claim that X ≻ 0, and that F(Θ) X F(Θ)ᵀ ≺ R for every plant of a set. The code
calls the bound R ``room``. A plant of the set is Ψ = centre + ΘT, so its closed loop is

    F(Θ) = F + EΘW,    where F = A + BK at the centre, and W = T [I; K].

The check takes three steps, and needs no solver.

1. The certificate's weights τ must be nonnegative. The multiplier Π = Σ τₖΠₖ then has
   [Θ I] Π [Θ I]ᵀ ⪰ 0 for every plant of the set.
2. The matrix of the S-procedure is formed:

       M = [ R − FXFᵀ − EΠ₂₂Eᵀ   −FXWᵀ − EΠ₂₁ ]
           [         ·           −WXWᵀ − Π₁₁  ]

   Since [I EΘ] M [I EΘ]ᵀ = R − F(Θ) X F(Θ)ᵀ − E [Θ I] Π [Θ I]ᵀ Eᵀ, the claim follows from M ≻ 0.
   For a single plant T has no rows, and M is R − FXFᵀ.
3. X and M must be positive definite by more than rounding. Each is scaled by the size of the terms
   on its diagonal, so that units do not matter, and must then have a Cholesky factor.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from topodsl.numerics.products import congruence, product
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet, multiplier_blocks

MOST_ASYMMETRY = 5e-9
"""How far an entry of a scaled matrix may be from its symmetric part, by rounding."""

LEAST_EIGENVALUE = 1e-15
"""A scaled matrix counts as definite if its eigenvalues exceed this, which is a few roundings."""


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
        if C is not None:
            F = np.vstack([F, C])
        M, size = s_procedure_matrix(plant_set, self.K, F, X, room, tau)
        return positive_definite(X) and positive_definite(M, size)


def s_procedure_matrix(
    plant_set: UncertaintySet,
    K: np.ndarray,
    F: np.ndarray,
    X: np.ndarray,
    room: np.ndarray,
    tau: np.ndarray,
    gain: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix M of the module's docstring, and the size of the terms on its diagonal.

    M is definite only if F X Fᵀ ≺ ``room`` on the whole set. F is taken at the centre. Its first
    rows move with the plant by EΘW, where W = ``gain``·T [I; K], and any further rows are known.
    """
    n = len(X)
    T = gain * plant_set.whitener
    known_rows = len(F) - n
    E = np.pad(plant_set.dynamics[2], ((0, known_rows), (0, 0)))
    E_Pi22_E, E_Pi21, minus_Pi11 = multiplier_blocks(plant_set, tau, E)

    # The terms in X are [F; W] X [F; W]ᵀ.
    if len(T):
        terms_in_X = congruence(np.vstack([F, T[:, :n] + T[:, n:] @ K]), X)
    else:
        terms_in_X = congruence(F, X)
    upper_size = np.abs(np.diag(room)) + np.abs(np.diag(E_Pi22_E))
    lower_size = np.abs(np.diag(minus_Pi11))

    if len(T):
        M = np.block([[room - E_Pi22_E, -E_Pi21], [-E_Pi21.T, minus_Pi11]])
    else:
        M = room - E_Pi22_E
    M -= terms_in_X
    return M, np.append(upper_size, lower_size) + np.abs(np.diag(terms_in_X))


def positive_definite(matrix: np.ndarray, size: np.ndarray | None = None) -> bool:
    """Whether the matrix is symmetric, and positive definite by more than rounding.

    If the matrix is a difference of larger terms, ``size`` is the sum of their magnitudes along
    the diagonal, since those set the rounding. By default it is the matrix's own diagonal.
    """
    if size is None:
        size = np.diag(matrix)
    if not (np.all(np.isfinite(matrix)) and np.all(size > 0)):
        return False
    scaled = matrix / np.sqrt(np.outer(size, size))
    symmetric = (scaled + scaled.T) / 2
    if np.abs(scaled - symmetric).max() > MOST_ASYMMETRY:
        return False
    symmetric.flat[:: len(symmetric) + 1] -= LEAST_EIGENVALUE
    # The transpose is in Fortran's order, so LAPACK factors it with no copy.
    _, failed = lapack.dpotrf(symmetric.T, overwrite_a=True)
    return not failed
