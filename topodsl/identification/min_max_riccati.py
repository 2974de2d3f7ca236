"""Whether any gain is certified over one ellipsoid of plants, with no SDP.

The ellipsoid is Ψ = Ψ̂ + S^½ Θ T with ‖Θ‖ ≤ 1. The stability LMI has a solution with all links
exactly if some K brings the H∞ norm from S^½ w to z = T [ξ; u] below 1. A min-max Riccati
equation decides that, in which u minimises a quadratic cost and w maximises it.
"""

from __future__ import annotations

from itertools import islice

import numpy as np
from scipy import linalg

from topodsl.identification.equations import Equations
from topodsl.numerics.riccati import doublings
from topodsl.plant.layout import Layout

ROOM = 1e-5
"""The equation is solved for a set larger by this share, which makes it strictly feasible."""
FLOOR = 1e-9
"""The least cost of a state, relative to the greatest. A mode that grew in the data costs less."""


class MinMaxRiccati:
    """The plant ``psi`` where the stage cost is xᵀQx + ‖v‖² − ‖w‖², whatever the units.

    x is ξ whitened by the samples with their growth evened out, and v is the part of z that u sets.
    """

    def __init__(self, found: Equations, psi: np.ndarray, whitener: np.ndarray) -> None:
        layout, n, m = found.layout, found.layout.size, found.layout.m
        apart = found.local or found.exogenous.rows.size  # Then ξ need not have full rank.
        even = (found.thinned() if apart else found).evened(found.whole)[0][:, :n]
        if apart:
            sizes = np.linalg.norm(even, axis=0)
            to_xi = np.diag(np.where(sizes > 0, sizes, 1))
        else:
            to_xi = np.asarray(np.linalg.qr(even, mode="r")).T
        T = whitener if whitener[:, n:].any() else _undelayed(layout, whitener)
        T = np.hstack([T[:, n:], T[:, :n] @ to_xi])
        # An input that is known to act on nothing may cost anything.
        idle = np.eye(m, m + n) * ~T.any(axis=0)
        R = np.asarray(np.linalg.qr(np.vstack([T, idle]), mode="r"))
        A, B, E = layout.dynamics(psi)
        B = linalg.solve_triangular(R[:m, :m], B.T, trans="T").T
        moved = np.hstack([A @ to_xi - B @ R[:m, m:], B, E])
        whitened = linalg.solve_triangular(to_xi, moved, lower=True)
        self.A, self.B, self.E = np.split(whitened, [n, n + m], axis=1)
        self.Q = R[m:, m:].T @ R[m:, m:]
        self.hopeless = float(np.linalg.norm(R[m:, m:] @ self.E, 2) ** -2)
        """With S above this times I, no gain is certified even over a single step."""

    def certifiable(self, shape: np.ndarray) -> bool | None:
        """``True`` if a checked gain serves S = ``shape``, ``False`` if none can, else ``None``."""
        sizes = np.sqrt(np.maximum(np.diag(shape), 1e-300))
        values, vectors = np.linalg.eigh(shape / sizes / sizes[:, None])
        E = self.E * sizes @ vectors * np.sqrt(np.maximum(values, 0))
        if isinstance(P := self._value(E * np.sqrt(1 + ROOM)), np.ndarray):
            return self._checked((1 + ROOM) * P, E) or None
        return False if P is False and self._value(E) is False else None

    def _value(self, E: np.ndarray) -> np.ndarray | bool | None:
        """The min-max value P, ``False`` if there is none, or ``None`` if rounding hides that.

        Doubling gives the value over 1, 2, 4, … steps. Any certificate keeps those values rising
        and EᵀPE below I, so a horizon at which they do not is a proof.
        """
        identity, limit = np.eye(len(E)), np.eye(E.shape[1])
        first = self.Q + FLOOR * self.Q.max() * identity
        if not _definite(limit - E.T @ first @ E):
            return False
        for A, rise, P in islice(doublings(self.A, self.B @ self.B.T - E @ E.T, first), 50):
            if not _definite(rise + 1e-6 * (P - rise).max() * identity):
                return False
            if not P.max() < 1e12 * self.Q.max():
                return None
            if np.abs(A).max() < 1e-10:
                return P
            if not _definite(limit - E.T @ P @ E):
                return False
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


def _undelayed(layout: Layout, whitener: np.ndarray) -> np.ndarray:
    """With no feedthrough, z misses u(k). Its part that is u(k−1) alone can count a step sooner."""
    n, m = layout.size, layout.m
    last = np.flatnonzero((layout.channel < m) & (layout.age == 1))
    order = np.append(np.delete(np.arange(n), last), last)
    T = np.zeros((n + m, n + m))
    T[:n, order] = np.linalg.qr(np.vstack([whitener[:, order], np.zeros((n, n))]), mode="r")
    T[n - m : n] /= np.sqrt(2)
    T[n:, n:] = T[n - m : n, last]
    return T


def _definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False
