"""Whether any gain is certified over one ellipsoid of plants, with no SDP.

The ellipsoid is Ψ = Ψ̂ + S^½ Θ T with ‖Θ‖ ≤ 1. The stability LMI has a solution with all links
exactly if some K brings the H∞ norm from S^½ w to z = T [ξ; u] below 1: a linear-quadratic game.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from topodsl.declarations.layout import Layout
from topodsl.uncertainty.regression import Fit, sample_weights

ROOM = 1e-5
"""The game is played on a set larger by this share, so that its solution is strictly feasible."""
FLOOR = 1e-9
"""The least cost of a state, relative to the greatest. A mode that grew in the data costs less."""


class Game:
    """The fit in coordinates where the stage cost is xᵀQx + ‖v‖² − ‖w‖², whatever the units.

    x is ξ whitened by the samples with their growth evened out, and v is the last rows of z.
    """

    def __init__(self, layout: Layout, fit: Fit) -> None:
        n, R = layout.size, fit.factor
        A, B, E = layout.dynamics(fit.psi)
        even = fit.Z[:, :n] * sample_weights(fit.Z)[:, None]
        to_xi = np.asarray(np.linalg.qr(even, mode="r")).T
        to_z = linalg.solve_triangular(R[:n, :n], to_xi, trans="T")
        moved = np.hstack([A @ to_xi + B @ R[:n, n:].T @ to_z, B @ R[n:, n:].T, E])
        whitened = linalg.solve_triangular(to_xi, moved, lower=True)
        self.A, self.B, self.E = np.split(whitened, [n, n + layout.m], axis=1)
        self.Q = to_z.T @ to_z
        self.hopeless = float(np.linalg.norm(to_z @ self.E, 2) ** -2)
        """With S above this times I, the first step of the game is lost already."""

    def certifiable(self, shape: np.ndarray) -> bool | None:
        """``True`` if a checked gain serves S = ``shape``, ``False`` if none serves (1 + ROOM)S.

        Doubling gives the game's value P over 1, 2, 4, … steps. Any certificate keeps those values
        rising and EᵀPE below I, so a horizon at which they do not is a proof. ``None`` is neither.
        """
        sizes = np.sqrt(np.maximum(np.diag(shape), 1e-300))
        values, vectors = np.linalg.eigh(shape / sizes / sizes[:, None])
        E = self.E * sizes @ vectors * np.sqrt(np.maximum(values, 0))
        wider, identity = E * np.sqrt(1 + ROOM), np.eye(len(E))
        A, G = self.A, self.B @ self.B.T - wider @ wider.T
        P = self.Q + FLOOR * self.Q.max() * identity
        for _ in range(50):
            if not _definite(np.eye(E.shape[1]) - wider.T @ P @ wider):
                return False
            try:
                on_A, on_G = np.hsplit(np.linalg.solve(identity + G @ P, np.hstack([A, G])), 2)
            except np.linalg.LinAlgError:
                return None
            rise, G, A = A.T @ P @ on_A, G + A @ on_G @ A.T, A @ on_A
            rise, G = (rise + rise.T) / 2, (G + G.T) / 2
            if not _definite(rise + 1e-6 * P.max() * identity):
                return False
            P = P + rise
            if not P.max() < 1e12 * self.Q.max():
                return None
            if np.abs(A).max() < 1e-10:
                return self._checked((1 + ROOM) * P, E) or None
        return None

    def _checked(self, P: np.ndarray, E: np.ndarray) -> bool:
        """The bounded-real inequality, for the gain that P gives."""
        A, B, room = self.A, self.B, np.eye(E.shape[1]) - E.T @ P @ E
        if not (_definite(P) and _definite(room)):
            return False
        worst = P + P @ E @ np.linalg.solve(room, E.T @ P)
        K = -np.linalg.solve(np.eye(B.shape[1]) + B.T @ worst @ B, B.T @ worst @ A)
        closed = A + B @ K
        return _definite(P - closed.T @ worst @ closed - self.Q - K.T @ K)


def _definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False
