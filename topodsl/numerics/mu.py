"""The upper bound min σ̄(DMD⁻¹), over diagonal D, of the structured singular value μ(M).

A scaling is kept as the logarithms d of D's diagonal. Osborne's scaling minimises the Frobenius
norm in place of σ̄. It is quick, smooth in M and nearly the best. `best_scaling` goes on from it.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

NEWTON_STEPS = 60
"""The most steps of Osborne's scaling. A triangular M takes about 20, and others about 3."""

NEGLIGIBLE = 1e-7
"""Osborne's scaling ends once a step gains less than this share of the squared Frobenius norm."""

POWERS = (16.0, 128.0, 1024.0, 16384.0)
"""`best_scaling` minimises these Schatten norms in turn. The last is within 0.02 % of σ̄ when ten
singular values tie, and a higher one takes more steps."""


def scaled(M: np.ndarray, d: np.ndarray) -> np.ndarray:
    """DMD⁻¹, for one matrix or a stack."""
    D = np.exp(d)
    return M * (D[..., :, None] / D[..., None, :])


def common_scaling(M: np.ndarray) -> np.ndarray:
    """One scaling for a whole stack, which takes out the units of its rows and columns."""
    size = np.sqrt(_squared(M).mean(axis=0))
    rough = -np.log(lapack.dgebal(size, scale=1, permute=0)[3])
    return osborne_scaling(size[None], rough)[0]


def osborne_scaling(M: np.ndarray, start: np.ndarray) -> np.ndarray:
    """For each matrix of a stack, the scaling of least Frobenius norm, by Newton's method."""
    squares, doubled, ones = _squared(M), 2 * start + np.zeros(M.shape[:2]), np.ones(M.shape[-1])
    for _ in range(NEWTON_STEPS):
        W = scaled(squares, doubled)
        rows, columns = W @ ones, ones @ W
        step = np.linalg.solve(_laplacian(W, rows + columns), (rows - columns)[..., None])[..., 0]
        gain = ((step * (rows - columns)) @ ones / (rows @ ones + 1e-300)).max()
        if (size := np.abs(step)).max() > 2:
            step *= 2 / np.maximum(2, size.max(axis=1, keepdims=True))
        doubled -= step
        if not gain > NEGLIGIBLE:
            break
    return doubled / 2


def osborne_gradients(N: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Γ with d(log σ) = Re Σ conj(Γ)∘dN, for a stack of matrices N in Osborne's scaling.

    ``left`` and ``right`` hold a pair of singular vectors for each. Γ allows for the move of the
    scaling that follows dN.
    """
    outer = left[:, :, None] * right.conj()[:, None, :]
    sigma = (outer.conj() * N).real.sum(axis=(1, 2), keepdims=True)
    W, tilt = _squared(N), _squared(left) - _squared(right)
    pull = np.linalg.solve(_laplacian(W, W.sum(axis=1) + W.sum(axis=2)), tilt[..., None])
    return outer / sigma - (pull - pull.mT) * N


def norm_bound(N: np.ndarray) -> np.ndarray:
    """(Σσ⁸)^⅛ for each matrix of a stack, which bounds σ̄ at the price of two products."""
    gram = N.conj().mT @ N
    entries = (gram @ gram).reshape(len(N), -1)
    return np.vecdot(entries, entries).real ** 0.125


def lower_bound(N: np.ndarray) -> float:
    """A spectral radius ρ(QN) ≤ μ(N), for diagonal phases Q that line up N's singular vectors."""
    U, _, Vh = np.linalg.svd(N)
    phases = np.exp(-1j * np.angle(U[:, 0] * Vh[0]))
    return float(np.abs(np.linalg.eigvals(phases[:, None] * N)).max())


def best_scaling(
    M: np.ndarray, start: np.ndarray, enough: float = 0.0, tolerance: float = 1e-6
) -> tuple[float, np.ndarray]:
    """The least σ̄(DMD⁻¹) of one matrix and its scaling, or the first that is below ``enough``.

    It also stops within a relative ``tolerance`` of a lower bound on μ.
    """

    def norm(d: np.ndarray, power: float) -> tuple[float, np.ndarray]:
        U, sigma, Vh = np.linalg.svd(scaled(M, d))
        shares = (sigma / sigma[0]) ** power
        slope = (_squared(U) - _squared(Vh.T)) @ shares / shares.sum()
        return np.log(sigma[0]) + np.log(shares.sum()) / power, slope

    d, box = start, [(centre - 20, centre + 20) for centre in start]
    best = float(np.linalg.norm(scaled(M, d), 2)), d
    for power in POWERS:
        if best[0] <= enough or best[0] <= (1 + tolerance) * lower_bound(scaled(M, d)):
            break
        options = {"gtol": 1e-5, "ftol": 1e-10, "maxcor": 30}
        d = minimize(norm, d, (power,), "L-BFGS-B", jac=True, bounds=box, options=options).x
        sigma = np.linalg.svd(scaled(M, d), compute_uv=False)
        best = min(best, (float(sigma[0]), d), key=lambda pair: pair[0])
        if (sigma[1] / sigma[0]) ** power < 1e-6 or math.log(len(M)) / power < tolerance:
            break
    return best


def _squared(M: np.ndarray) -> np.ndarray:
    return M.real**2 + M.imag**2


def _laplacian(W: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """That of the weights W + Wᵀ, made invertible by a trace of the identity."""
    L = -W - W.mT
    np.einsum("kii->ki", L)[:] += degrees + 1e-11 * degrees.sum(axis=1, keepdims=True) + 1e-300
    return L
