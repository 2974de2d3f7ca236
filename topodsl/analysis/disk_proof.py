"""A check of a disk margin that uses no grid of frequencies.

For one constant scaling D, the frequencies at which a singular value of D(S − I/2)D⁻¹ equals 1/α
are eigenvalues of a Hamiltonian matrix. Between two of them σ̄ stays on one side of 1/α, so one
sample settles the whole interval. Scalings are tried until their intervals cover 0 to π, or until
a frequency turns up that no scaling serves.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from topodsl.analysis.broken_loop import at_inputs
from topodsl.numerics.frequency import Resolvent
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.numerics.mu import best_scaling, common_scaling, osborne_scaling, scaled
from topodsl.plant.plant_set import UncertaintySet

MOST_SCALINGS = 400
"""A margin that so many scalings do not prove counts as not met. About ten are usual."""

NEAR_AXIS = 0.02
"""An eigenvalue whose real part is below this share of its size is taken for a crossing. One too
many costs a sample, and one too few would void the proof, so this is far above rounding."""

ROOM = 0.97
"""A scaling that brings σ̄ below this share of 1/α is not improved further."""


def has_lyapunov_matrix(F: np.ndarray) -> bool:
    """Whether X = FXFᵀ + I has a solution, which is found without eigenvalues."""
    return bool(np.all(np.isfinite(F))) and stationary_covariance(F, np.eye(len(F))) is not None


def keeps_disk_margin(plant_set: UncertaintySet, K: np.ndarray, alpha: float) -> bool:
    """Whether K stabilises the centre of ``plant_set`` with a disk margin above ``alpha``."""
    if not has_lyapunov_matrix(plant_set.dynamics[0] + plant_set.dynamics[1] @ K):
        return False
    A, B, C = at_inputs(plant_set, K)
    resolvent, eye = Resolvent(A, B), np.eye(len(K))
    output = C @ resolvent.basis

    def response(angles: np.ndarray) -> np.ndarray:
        return alpha * (output @ resolvent(np.exp(1j * angles)) + eye / 2)

    # The same response in s = (z − 1)/(z + 1), which puts the angle θ at s = j·tan(θ/2).
    inverse = np.linalg.inv(A + np.eye(len(A)))
    A, B, C, D = np.eye(len(A)) - 2 * inverse, inverse @ B, C @ inverse, eye / 2 - C @ inverse @ B
    units = common_scaling(response(np.geomspace(1e-3, 3, 8)))
    unproved = [(0.0, np.pi)]
    for _ in range(MOST_SCALINGS):
        inside = np.concatenate([np.linspace(*span, 5)[1:-1] for span in unproved])
        M = response(inside)
        starts = osborne_scaling(M, units)
        worst = int(np.argmax(np.linalg.norm(scaled(M, starts), 2, axis=(1, 2))))
        norm, d = best_scaling(M[worst], starts[worst], ROOM)
        if not norm < 1:
            return False
        weight = np.exp(d)
        cuts = _crossings(A, B / weight, 2 * alpha * weight[:, None] * C, alpha * scaled(D, d))
        pieces: list[tuple[float, float]] = []
        for low, high in unproved:
            ends = [low, *cuts[(low < cuts) & (cuts < high)], high]
            pieces += zip(ends[:-1], ends[1:], strict=True)
        norms = np.linalg.norm(scaled(response(np.mean(pieces, axis=1)), d), 2, axis=(1, 2))
        unproved = _joined([span for span, top in zip(pieces, norms, strict=True) if not top < 1])
        if not unproved:
            return True
    return False


def _crossings(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> np.ndarray:
    """The angles, in order, at which a singular value of C(sI − A)⁻¹B + D may be 1."""
    eye = np.eye(len(D))
    coupling = np.linalg.solve(np.block([[-D, eye], [eye, -D.T]]), linalg.block_diag(C, B.T))
    s = np.linalg.eigvals(linalg.block_diag(A, -A.T) + linalg.block_diag(B, -C.T) @ coupling)
    return np.unique(2 * np.arctan(np.abs(s.imag[np.abs(s.real) <= NEAR_AXIS * np.abs(s) + 1e-7])))


def _joined(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    joined: list[tuple[float, float]] = []
    for low, high in spans:
        joined.append((joined.pop()[0] if joined and joined[-1][1] == low else low, high))
    return joined
