"""Bounds on the structured singular value μ(M), for diagonal complex perturbations.

For every positive diagonal D, and every diagonal Q whose entries have modulus one,

    ρ(QM) ≤ μ(M) ≤ σ̄(DMD⁻¹).

A *scaling* is kept as the logarithms d of D's diagonal. The least upper bound is approached in
three steps, each of which starts from the one before:

1. `common_scaling` takes the units out of a whole stack of matrices, such as a frequency response.
2. `osborne_scaling` minimises the Frobenius norm of each matrix in place of σ̄. That is quick,
   smooth in M and nearly the best. The squared norm is the sum of Wᵢⱼ = |Mᵢⱼ|² exp(2dᵢ − 2dⱼ),
   which is convex. In the variable 2d, its gradient is W's row sums less its column sums, and its
   Hessian is the Laplacian of the weights W + Wᵀ. Newton's method minimises it.
3. `best_scaling` minimises σ̄ itself, for one matrix. σ̄ is not smooth where singular values tie, so
   L-BFGS minimises the Schatten norm (Σσᵢᵖ)^(1/p), which falls towards σ̄ as p is raised.

`lower_bound` gives a ρ(QM), and `norm_bound` is a cheap upper bound on σ̄. `osborne_gradients`
differentiates the bound of step 2 with respect to the matrix.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

MOST_NEWTON_STEPS = 60
"""The most steps of Osborne's scaling. A triangular M takes about 20, and others about 3."""

LONGEST_NEWTON_STEP = 2
"""No entry of 2d moves further in one step, since exponentials soon leave their quadratic model."""

NEGLIGIBLE_DECREASE = 1e-7
"""Osborne's scaling ends once a step gains less than this share of the squared Frobenius norm."""

LAPLACIAN_RIDGE = 1e-11
"""This share of a Laplacian's summed degrees is added to its diagonal. It is singular without,
since a common factor of D changes nothing."""

ABOVE_ZERO = 1e-300
"""Added to a divisor, so that a matrix of zeros causes no division by zero."""

SCHATTEN_POWERS = (16.0, 128.0, 1024.0, 16384.0)
"""`best_scaling` minimises these Schatten norms in turn. The last is within 0.02 % of σ̄ when ten
singular values tie, and a higher one takes more steps."""

LONGEST_MOVE = 20
"""`best_scaling` keeps d this near to its start, since a triangular M has no finite best d."""

NEGLIGIBLE_WEIGHT = 1e-6
"""Once (σ₂/σ̄)ᵖ is below this, the Schatten norm is as good as σ̄, and no higher p is tried."""


def scaled(M: np.ndarray, d: np.ndarray) -> np.ndarray:
    """DMD⁻¹, for one matrix or a stack."""
    D = np.exp(d)
    return M * (D[..., :, None] / D[..., None, :])


def common_scaling(M: np.ndarray) -> np.ndarray:
    """One scaling for a whole stack, which takes out the units of its rows and columns."""
    typical = np.sqrt(_squared_moduli(M).mean(axis=0))
    balancing_factors = lapack.dgebal(typical, scale=1, permute=0)[3]
    return osborne_scaling(typical[None], -np.log(balancing_factors))[0]


def osborne_scaling(M: np.ndarray, start: np.ndarray) -> np.ndarray:
    """For each matrix of a stack, the scaling of least Frobenius norm, by Newton's method."""
    squared_moduli = _squared_moduli(M)
    twice_d = 2 * start + np.zeros(M.shape[:2])  # A shared start is copied for each matrix.
    ones = np.ones(M.shape[-1])
    for _ in range(MOST_NEWTON_STEPS):
        W = scaled(squared_moduli, twice_d)
        row_sums = W @ ones
        column_sums = ones @ W
        gradient = row_sums - column_sums
        step = np.linalg.solve(_laplacian(W, row_sums + column_sums), gradient[..., None])[..., 0]
        squared_norms = row_sums @ ones
        decrease = ((step * gradient) @ ones / (squared_norms + ABOVE_ZERO)).max()
        moves = np.abs(step)
        if moves.max() > LONGEST_NEWTON_STEP:
            longest_moves = moves.max(axis=1, keepdims=True)
            step *= LONGEST_NEWTON_STEP / np.maximum(LONGEST_NEWTON_STEP, longest_moves)
        twice_d -= step
        if not decrease > NEGLIGIBLE_DECREASE:
            break
    return twice_d / 2


def osborne_gradients(N: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Γ with d(log σ) = Re Σ conj(Γ)∘dN, for some singular values σ of N, in Osborne's scaling.

    ``left`` and ``right`` hold in their rows the singular vectors u and v. At a fixed scaling, Γ
    would be uvᴴ/σ. But the scaling follows dN, and log σ has the slope |u|² − |v|² in it. One solve
    with the Hessian of Osborne's scaling gives the term that allows for that.
    """
    outer = left[:, :, None] * right.conj()[:, None, :]
    sigma = (outer.conj() * N).real.sum(axis=(1, 2), keepdims=True)
    W = _squared_moduli(N)
    slope = _squared_moduli(left) - _squared_moduli(right)
    (hessian,) = _laplacian(W[None], (W.sum(axis=0) + W.sum(axis=1))[None])
    adjoint = np.linalg.solve(hessian, slope.T).T[:, :, None]
    return outer / sigma - (adjoint - adjoint.mT) * N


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
    if len(M) == 1:  # No scaling changes it.
        return float(abs(M[0, 0])), start
    box = [(centre - LONGEST_MOVE, centre + LONGEST_MOVE) for centre in start]
    d = start
    best_d = start
    best_norm = float(np.linalg.norm(scaled(M, d), 2))
    for power in SCHATTEN_POWERS:
        if best_norm <= enough or best_norm <= (1 + tolerance) * lower_bound(scaled(M, d)):
            break
        d = minimize(
            _log_schatten_norm,
            d,
            args=(M, power),
            method="L-BFGS-B",
            jac=True,
            bounds=box,
            options={"gtol": 1e-5, "ftol": 1e-10, "maxcor": 30},
        ).x
        sigma = np.linalg.svd(scaled(M, d), compute_uv=False)
        if float(sigma[0]) < best_norm:
            best_norm = float(sigma[0])
            best_d = d
        if (sigma[1] / sigma[0]) ** power < NEGLIGIBLE_WEIGHT:
            break
        # Even if all n singular values tie, the Schatten norm is only n^(1/p) times σ̄.
        if math.log(len(M)) / power < tolerance:
            break
    return best_norm, best_d


def _log_schatten_norm(d: np.ndarray, M: np.ndarray, power: float) -> tuple[float, np.ndarray]:
    """The logarithm of the Schatten norm of DMD⁻¹, and its gradient in d."""
    U, sigma, Vh = np.linalg.svd(scaled(M, d))
    weights = (sigma / sigma[0]) ** power
    gradient = (_squared_moduli(U) - _squared_moduli(Vh.T)) @ weights / weights.sum()
    return np.log(sigma[0]) + np.log(weights.sum()) / power, gradient


def _squared_moduli(M: np.ndarray) -> np.ndarray:
    return M.real**2 + M.imag**2


def _laplacian(W: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The Laplacian of the weights W + Wᵀ, for a stack, with a ridge that makes it invertible."""
    L = -W - W.mT
    diagonals = np.einsum("kii->ki", L)  # a view that can be written to
    diagonals += degrees + LAPLACIAN_RIDGE * degrees.sum(axis=1, keepdims=True) + ABOVE_ZERO
    return L
