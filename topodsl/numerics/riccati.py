"""Riccati equations: the regulator's by doubling, and the worst case's by Newton's method."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.lyapunov import gramian, squares, stationary_covariance
from topodsl.numerics.products import congruence, thinned

SQUARED_LOSS = 1e-7
"""Where sums in Bellman's equation cancel to this share, P is kept as its square root."""


@dataclass(frozen=True, eq=False)
class Regulator:
    """A stabilising gain u = Kξ, and its cost to go ξᵀPξ.

    ``optimal`` says that P solves Bellman's equation to rounding, so that it bounds every
    stabilising gain from below. It is false only where rounding ended the iteration first.
    """

    K: np.ndarray
    P: np.ndarray
    optimal: bool


def lqr(
    A: np.ndarray,
    B: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray | None = None,
    deadline: Deadline = NO_DEADLINE,
) -> Regulator | None:
    """The best stabilising gain for semidefinite ``weights`` on [ξ; u]. ``None`` if none is found.

    Policy iteration settles it, from the gain ``start`` if that stabilises, and else from the gain
    that doubling finds for slightly larger weights. The Kalman predictor is the dual: its gain is
    −Kᵀ and its error's covariance P, from ``lqr(A.T, C.T, the covariance of [w; v])``. The
    ``deadline`` ends it with the gain that it has, if any.
    """
    n, dynamics = len(A), np.hstack([A, B])
    size = _sizes(dynamics, weights)
    dynamics, weights = dynamics * size[:n, None] / size, weights / size / size[:, None]

    def starts() -> Iterator[np.ndarray | None]:
        if not weights[:n].any():  # A stable plant is then best left alone, at no cost at all.
            yield np.zeros(B.T.shape)
        if start is not None:
            yield start * size[n:, None] / size[:n]
        for floor in (1e-9, 1e-4, 1.0):
            yield _doubled(dynamics, weights + floor * np.eye(len(weights)), deadline)
        yield np.zeros(B.T.shape)

    for K in starts():
        if deadline.passed:
            break
        if K is not None and (found := _iterated(dynamics, weights, K, deadline)):
            K, P = found.K * size[:n] / size[n:, None], found.P * size[:n] * size[:n, None]
            return Regulator(K, P, found.optimal)
    return None


def doublings(
    A: np.ndarray, G: np.ndarray, P: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Over 2, 4, 8, … steps of P ← Q + AᵀP(I + GP)⁻¹A from P = Q: the transition, P's rise, and P.

    G is BR⁻¹Bᵀ, less EEᵀ in a game. The transition vanishes as P nears the stabilising solution.
    The sequence ends only if I + GP is singular.
    """
    identity = np.eye(len(A))
    while True:
        try:
            on_A, on_G = np.hsplit(np.linalg.solve(identity + G @ P, np.hstack([A, G])), 2)
        except np.linalg.LinAlgError:
            return
        rise, G, A = A.T @ P @ on_A, G + A @ on_G @ A.T, A @ on_A
        rise, G = (rise + rise.T) / 2, (G + G.T) / 2
        P = P + rise
        yield A, rise, P


def bellman(
    dynamics: np.ndarray, weights: np.ndarray, P: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best gain for one step of ``dynamics`` = [A B] that ends in the cost P, and its cost."""
    n, M = len(P), weights + dynamics.T @ P @ dynamics
    K = -_solved(M[n:, n:], M[n:, :n])
    return K, closed(M, K)


def finite_horizon(
    A: np.ndarray, B: np.ndarray, weights: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first gain and the cost to go P of the best control over so many ``steps``.

    P lies below that of `lqr`, and on a large and sparse plant it takes far less time. The gain
    need not stabilise.
    """
    n, backward = len(A), thinned(np.vstack([A.T, B.T]))
    K, P = np.zeros(B.T.shape), np.zeros(A.shape)
    for _ in range(steps):
        M = weights + congruence(backward, P)
        K = -_solved(M[n:, n:], np.eye(len(K))) @ M[n:, :n]
        P = M[:n, :n] + M[:n, n:] @ K
        P = (P + P.T) / 2
    return K, P


def closed(weights: np.ndarray, K: np.ndarray) -> np.ndarray:
    """[I; K]ᵀ weights [I; K]."""
    n = K.shape[1]
    if not isinstance(gain := thinned(K), np.ndarray):
        return congruence(sparse.hstack([sparse.eye_array(n), gain.T], format="csr"), weights)
    half = weights[:, :n] + weights[:, n:] @ K
    return half[:n] + K.T @ half[n:]


def _solved(H: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The least solution for a semidefinite H, whatever its units."""
    size = np.sqrt(np.abs(np.diag(H)))
    size = np.where(size > 0, size, 1)[:, None]
    return np.linalg.lstsq(H / size / size.T, right / size, rcond=1e-13)[0] / size


def _sizes(dynamics: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The root of what a unit of each entry of [ξ; u] soon costs. It follows a change of units.

    An entry that never reaches the cost is measured by what drives it.
    """
    n, reach, cost = len(dynamics), dynamics**2, np.abs(np.diag(weights)).astype(float)
    cost = np.maximum(cost, cost[:n] @ reach)
    while not (known := cost > 0).all():
        found = cost[:n] @ reach
        if not found[~known].any():
            driven = reach[:, known] @ (1 / cost[known])
            found[:n] = np.divide(1, driven, out=np.zeros(n), where=driven > 0)
        if not found[~known].any():
            found[np.argmin(known)] = 1.0
        cost = np.where(known, cost, found)
    return np.sqrt(cost)


def _doubled(dynamics: np.ndarray, weights: np.ndarray, deadline: Deadline) -> np.ndarray | None:
    """About the gain for definite weights, or ``None`` if the doubling diverges."""
    n = len(dynamics)
    A, B = dynamics[:, :n], dynamics[:, n:]
    Q, S, R = weights[:n, :n], weights[:n, n:], weights[n:, n:]
    myopic, spread = np.hsplit(np.linalg.solve(R, np.hstack([S.T, B.T])), 2)
    for transition, _, P in islice(doublings(A - B @ myopic, B @ spread, Q - S @ myopic), 40):
        size = np.vdot(transition, transition)
        if not (size < 1e60 and np.abs(P).max() < 1e100) or deadline.passed:
            break
        if size < 1e-6:
            return bellman(dynamics, weights, P)[0]
    return None


def _iterated(
    dynamics: np.ndarray, weights: np.ndarray, K: np.ndarray, deadline: Deadline
) -> Regulator | None:
    """Policy iteration from K, or ``None`` unless K stabilises."""
    n, found = len(dynamics), None
    for _ in range(60):
        stage = closed(weights, K)
        P = stationary_covariance((dynamics[:, :n] + dynamics[:, n:] @ K).T, stage)
        if P is None or (found and np.trace(P) > np.trace(found.P) * (1 + 1e-9)):
            break
        M = weights + dynamics.T @ P @ dynamics
        if _loses_digits(M, P) and (rooted := _iterated_by_roots(dynamics, weights, K)):
            return rooted
        # Of several best gains, the nearest is the one that still stabilises.
        slope = M[n:, :n] + M[n:, n:] @ K
        step = -_solved(M[n:, n:], slope)
        saving = -np.einsum("ij,ij->j", step, slope)
        found = Regulator(K, P, bool((saving <= 1e-13 * np.abs(np.diag(P)) + 1e-16).all()))
        if found.optimal or deadline.passed:
            break
        K = K + step
    return found


def _loses_digits(M: np.ndarray, P: np.ndarray) -> bool:
    """Whether Bellman's form M on [ξ; u] nearly cancels, in P or between the inputs."""
    n, size = len(P), np.sqrt(np.abs(np.diag(M)))
    if np.any((np.diag(P) > 0) & (np.diag(P) < SQUARED_LOSS * size[:n] ** 2)):
        return True
    inputs = n + np.flatnonzero(size[n:])
    H = M[np.ix_(inputs, inputs)] / np.outer(size[inputs], size[inputs])
    return bool(len(H)) and lapack.dpotrf(H - SQUARED_LOSS * np.eye(len(H)))[1] != 0


def _iterated_by_roots(
    dynamics: np.ndarray, weights: np.ndarray, K: np.ndarray
) -> Regulator | None:
    """Policy iteration on a square root S of P, from a stabilising K.

    Where one state weighs 10¹⁴ times as much as another, P has no digits left for the light one,
    and the inputs seem to have nothing to gain from it. S loses only half as many.
    """
    n, found = len(dynamics), None
    size = np.sqrt(np.abs(np.diag(weights)))
    values, vectors = np.linalg.eigh(weights / np.outer(size + (size == 0), size + (size == 0)))
    W = (vectors[:, values > 1e-14] * np.sqrt(values[values > 1e-14])).T * size
    for _ in range(60):
        frame = np.vstack([np.eye(n), K])
        if not len(W) or (powers := squares(dynamics @ frame, 1e-40)) is None:
            break
        S = W @ frame
        for F in powers:
            S = np.asarray(np.linalg.qr(np.vstack([S, S @ F]), mode="r"))
        rows = np.vstack([W, S @ dynamics])
        scale = np.linalg.norm(rows[:, n:], axis=0)
        scale[scale == 0] = 1
        step = -np.linalg.lstsq(rows[:, n:] / scale, rows @ frame, rcond=1e-12)[0] / scale[:, None]
        saving, P = np.sum((rows[:, n:] @ step) ** 2, axis=0), S.T @ S
        found = Regulator(K, P, bool((saving <= 1e-12 * np.diag(P) + 1e-20).all()))
        if found.optimal:
            break
        K = K + step
    return found


def inverse(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse of a symmetric matrix, or ``None`` unless it is positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return None
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root


@dataclass(frozen=True, eq=False)
class Covariance:
    """X, the worst perturbation Δ, the `squares` of F + ΔW, and X + XWᵀS⁻¹WX."""

    X: np.ndarray
    worst: np.ndarray
    powers: list[np.ndarray]
    inflated: np.ndarray


def worst_covariance(
    F: np.ndarray,
    W: np.ndarray,
    Q: np.ndarray,
    V: np.ndarray,
    N: np.ndarray,
    *,
    guess: np.ndarray | None = None,
    limit: tuple[np.ndarray, float] | None = None,
    tolerance: float = 1e-10,
) -> Covariance | None:
    """The least X = Q + FXFᵀ + (FXWᵀ + V) S⁻¹ (FXWᵀ + V)ᵀ with S = N − WXWᵀ ≻ 0, if there is one.

    The right side is the maximum over Δ of (F + ΔW) X (F + ΔW)ᵀ + Q + ΔVᵀ + VΔᵀ − ΔNΔᵀ. Newton's
    method alternates between X and Δ, from Δ = ``guess``. Its iterates rise towards X, so it gives
    up once S is indefinite or, with ``limit`` = (C, c), once ⟨C, X⟩ > c.
    """
    worst = np.zeros(V.shape) if guess is None else guess
    powers = squares(F + worst @ W if len(W) else F, tolerance / 10)
    if powers is None and guess is not None and len(W):
        worst, powers = np.zeros(V.shape), squares(F, tolerance / 10)
    last = math.inf
    for _ in range(25):
        if powers is None:
            return None
        cross = worst @ (V - worst @ N / 2).T
        X = gramian(powers, Q + cross + cross.T)
        if limit is not None and np.vdot(limit[0], X) > limit[1]:
            return None
        if not len(W):
            return Covariance(X, worst, powers, X)
        XW = X @ W.T
        S = N - W @ XW
        if (S_inverse := inverse(S)) is None:
            return None
        better = (F @ XW + V) @ S_inverse
        residual = np.vdot((better - worst) @ S, better - worst) / np.trace(Q)
        if residual <= tolerance or last <= residual <= 1e-8:
            # If Δ steadies a loop that is unstable without it, the solution is indefinite.
            if lapack.dpotrf(X + np.diag(1e-9 * np.diag(X)), lower=True)[1]:
                return None
            return Covariance(X, worst, powers, X + XW @ S_inverse @ XW.T)
        worst, last = better, residual
        powers = squares(F + worst @ W, tolerance / 10)
    return None
