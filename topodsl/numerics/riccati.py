"""Two Riccati equations: that of the optimal regulator, and that of the worst covariance.

**The regulator.** The plant is ξ⁺ = Aξ + Bu, and ``weights`` is the cost of one step, as a
quadratic form on [ξ; u]. If ξᵀPξ is the cost to go, one step and all that follows it cost

    M = weights + [A B]ᵀ P [A B].

Bellman's equation says that P is the least [I; K]ᵀ M [I; K] over the gains u = Kξ. `lqr` solves it,
even for singular weights, in these steps:

1. Scale each entry of [ξ; u] by what it costs, so that units do not matter.
2. Find a stabilising gain. Unless the caller has one, it comes from `doublings` of the Riccati
   recursion, with a multiple of I added to the weights to make them definite.
3. Improve the gain by policy iteration, on the true weights. The cost to go of K solves the
   Lyapunov equation P = FᵀPF + [I; K]ᵀ weights [I; K], where F = A + BK. The next gain is the best
   one for that P. It ends when the next gain would save nothing but rounding.
4. If M cancels so much that P has too few digits, do step 3 on a square root of P instead.

`bellman` and `finite_horizon` take one step and several steps of the Riccati recursion.

**The worst covariance.** A loop F + ΔW has an unknown Δ, which pays the penalty ΔNΔᵀ.
`worst_covariance` finds the least X that is the maximum over Δ of

    (F + ΔW) X (F + ΔW)ᵀ + Q + ΔVᵀ + VΔᵀ − ΔNΔᵀ.

Newton's method repeats two steps:

1. With Δ fixed, solve that Lyapunov equation for X.
2. With X fixed, take the worst Δ = (FXWᵀ + V) S⁻¹, where S = N − WXWᵀ must be positive definite.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.lyapunov import gramian, squares, stationary_covariance
from topodsl.numerics.products import congruence, sparse_if_quicker

# The regulator's first gain, by doubling.

WEIGHT_RIDGES = (1e-9, 1e-4, 1.0)
"""The multiples of I that are added to the scaled weights, in turn. A small one gives a gain near
the best, and a large one gives a better conditioned doubling."""

MOST_DOUBLINGS = 40
"""The doubling is given up if it has not converged over a horizon of 2⁴⁰ steps."""

VANISHED_TRANSITION = 1e-6
"""The doubling ends at this squared norm of its transition. Policy iteration does the rest."""

DIVERGED_TRANSITION = 1e60
"""The doubling is given up at this squared norm of its transition, before anything overflows."""

DIVERGED_COST = 1e100
"""It is also given up once an entry of P is this large."""

# Policy iteration.

MOST_POLICY_STEPS = 60
"""Policy iteration returns the gain that it has after this many steps."""

ROUNDING_RISE = 1e-9
"""In exact arithmetic, P never rises. If its trace rises by this share, rounding has taken over."""

NEGLIGIBLE_SAVING = 1e-13
"""A gain is optimal if the next would save at most this share of each state's cost to go."""

SAVING_FLOOR = 1e-16
"""So much more may be saved, in scaled units, which lets a state that costs nothing pass."""

SINGULAR_SHARE = 1e-13
"""In the inputs' part of M, a singular value below this share of the largest counts as zero."""

# Policy iteration on a square root of P.

CANCELLED_SHARE = 1e-7
"""Where sums in Bellman's equation cancel to this share, P is kept as its square root."""

ZERO_WEIGHT = 1e-14
"""With the diagonal scaled to one, an eigenvalue of the weights up to this counts as zero."""

ROOT_TAIL = 1e-40
"""The sum for the root goes on until a power of the loop has so small a squared norm."""

ROOT_NEGLIGIBLE_SAVING = 1e-12
"""`NEGLIGIBLE_SAVING`, for the iteration on a root."""

ROOT_SAVING_FLOOR = 1e-20
"""`SAVING_FLOOR`, for the iteration on a root."""

ROOT_SINGULAR_SHARE = 1e-12
"""`SINGULAR_SHARE`, for the inputs' columns of the root of M."""

# The worst covariance.

MOST_NEWTON_STEPS = 25
"""If Newton's method has not converged in this many steps, there is taken to be no solution."""

STALLED_RESIDUAL = 1e-8
"""A residual up to this is accepted once it has stopped falling, whatever the tolerance."""

SEMIDEFINITE_SLACK = 1e-9
"""X counts as semidefinite if it is definite with its diagonal raised by this share."""


@dataclass(frozen=True, eq=False)
class Regulator:
    """A stabilising gain u = Kξ, and its cost to go ξᵀPξ.

    ``optimal`` says that P solves Bellman's equation to rounding, so that it bounds every
    stabilising gain from below. It is false where rounding, the deadline or the limit on steps
    ended the iteration first.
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
    n = len(A)
    dynamics = np.hstack([A, B])
    scale = _cost_scales(dynamics, weights)
    if not np.isfinite(scale).all():
        return None
    state_scale = scale[:n]
    input_scale = scale[n:]
    dynamics = dynamics * state_scale[:, None] / scale
    weights = weights / scale / scale[:, None]

    def first_gains() -> Iterator[np.ndarray | None]:
        """The gains to start from, in scaled units. Each is worked out only if it is needed."""
        if not weights[:n].any():  # A stable plant is then best left alone, at no cost at all.
            yield np.zeros(B.T.shape)
        if start is not None:
            yield start * input_scale[:, None] / state_scale
        for ridge in WEIGHT_RIDGES:
            yield _gain_by_doubling(dynamics, weights + ridge * np.eye(len(weights)), deadline)
        yield np.zeros(B.T.shape)

    for K in first_gains():
        if deadline.passed:
            break
        if K is None:
            continue
        scaled = _policy_iteration(dynamics, weights, K, deadline)
        if scaled is not None:
            return Regulator(
                K=scaled.K * state_scale / input_scale[:, None],
                P=scaled.P * state_scale * state_scale[:, None],
                optimal=scaled.optimal,
            )
    return None


class Doubling(NamedTuple):
    """The Riccati recursion after its horizon was doubled."""

    transition: np.ndarray  # of the state, over the whole horizon
    rise: np.ndarray  # what this doubling added to P
    P: np.ndarray


def doublings(A: np.ndarray, G: np.ndarray, P: np.ndarray) -> Iterator[Doubling]:
    """The recursion P ← Q + AᵀP(I + GP)⁻¹A over horizons of 2, 4, 8, … steps, from P = Q.

    G is BR⁻¹Bᵀ, less EEᵀ in a game. With J = (I + GP)⁻¹, each doubling makes these changes at once:

        P ← P + AᵀPJA,    G ← G + AJGAᵀ,    A ← AJA.

    The transition A vanishes as P nears the stabilising solution. The sequence ends only if I + GP
    is singular.
    """
    identity = np.eye(len(A))
    while True:
        try:
            JA, JG = np.hsplit(np.linalg.solve(identity + G @ P, np.hstack([A, G])), 2)
        except np.linalg.LinAlgError:
            return
        rise = A.T @ P @ JA
        G = G + A @ JG @ A.T
        A = A @ JA
        rise = (rise + rise.T) / 2
        G = (G + G.T) / 2
        P = P + rise
        yield Doubling(transition=A, rise=rise, P=P)


def bellman(
    dynamics: np.ndarray, weights: np.ndarray, P: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best gain for one step of ``dynamics`` = [A B] that ends in the cost P, and its cost."""
    n = len(P)
    M = weights + dynamics.T @ P @ dynamics
    K = -_solve_semidefinite(M[n:, n:], M[n:, :n])
    return K, closed_loop_weights(M, K)


def finite_horizon(
    A: np.ndarray, B: np.ndarray, weights: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first gain and the cost to go P of the best control over so many ``steps``.

    P lies below that of `lqr`, and on a large and sparse plant it takes far less time. The gain
    need not stabilise.
    """
    n = len(A)
    transposed_dynamics = sparse_if_quicker(np.vstack([A.T, B.T]))
    K = np.zeros(B.T.shape)
    P = np.zeros(A.shape)
    for _ in range(steps):
        M = weights + congruence(transposed_dynamics, P)
        K = -_solve_semidefinite(M[n:, n:], np.eye(len(K))) @ M[n:, :n]
        P = M[:n, :n] + M[:n, n:] @ K
        P = (P + P.T) / 2
    return K, P


def closed_loop_weights(weights: np.ndarray, K: np.ndarray) -> np.ndarray:
    """[I; K]ᵀ weights [I; K], which is what a quadratic form on [ξ; u] becomes under u = Kξ."""
    n = K.shape[1]
    gain = sparse_if_quicker(K)
    if not isinstance(gain, np.ndarray):
        return congruence(sparse.hstack([sparse.eye_array(n), gain.T], format="csr"), weights)
    right_product = weights[:, :n] + weights[:, n:] @ K
    return right_product[:n] + K.T @ right_product[n:]


def _solve_semidefinite(H: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """The least solution of HY = ``right_side`` for a semidefinite H, whatever its units."""
    scale = np.sqrt(np.abs(np.diag(H)))
    scale = np.where(scale > 0, scale, 1)[:, None]
    return np.linalg.lstsq(H / scale / scale.T, right_side / scale, rcond=SINGULAR_SHARE)[0] / scale


def _cost_scales(dynamics: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The root of what a unit of each entry of [ξ; u] soon costs. It follows a change of units.

    An entry costs its own weight or what it does to the states in one step, whichever is more. If
    both are zero, it takes its cost from the states that it drives, once they have one. An entry
    that never reaches the cost is scaled by what drives it.
    """
    n = len(dynamics)
    squared_dynamics = dynamics**2
    cost = np.abs(np.diag(weights)).astype(float)
    cost = np.maximum(cost, cost[:n] @ squared_dynamics)
    known = cost > 0
    for _ in cost:  # Each round settles an entry, unless the numbers have overflowed.
        if known.all():
            break
        inferred = cost[:n] @ squared_dynamics
        if not inferred[~known].any():
            excitation = squared_dynamics[:, known] @ (1 / cost[known])
            inferred[:n] = np.divide(1, excitation, out=np.zeros(n), where=excitation > 0)
        if not inferred[~known].any():  # Nothing ties the rest to the cost, so any scale will do.
            inferred[np.argmin(known)] = 1.0
        cost = np.where(known, cost, inferred)
        known = cost > 0
    return np.sqrt(cost)


def _gain_by_doubling(
    dynamics: np.ndarray, weights: np.ndarray, deadline: Deadline
) -> np.ndarray | None:
    """About the best gain for definite weights, or ``None`` if the doubling diverges."""
    n = len(dynamics)
    A = dynamics[:, :n]
    B = dynamics[:, n:]
    Q = weights[:n, :n]
    S = weights[:n, n:]
    R = weights[n:, n:]
    # Measuring the input from −R⁻¹Sᵀξ removes the cross weight S.
    R_inverse_St, R_inverse_Bt = np.hsplit(np.linalg.solve(R, np.hstack([S.T, B.T])), 2)
    recursion = doublings(A - B @ R_inverse_St, B @ R_inverse_Bt, Q - S @ R_inverse_St)
    for transition, _, P in islice(recursion, MOST_DOUBLINGS):
        squared_norm = np.vdot(transition, transition)
        bounded = squared_norm < DIVERGED_TRANSITION and np.abs(P).max() < DIVERGED_COST
        if not bounded or deadline.passed:
            break
        if squared_norm < VANISHED_TRANSITION:
            K, _ = bellman(dynamics, weights, P)
            return K
    return None


def _policy_iteration(
    dynamics: np.ndarray, weights: np.ndarray, K: np.ndarray, deadline: Deadline
) -> Regulator | None:
    """Policy iteration from K, or ``None`` unless K stabilises."""
    n = len(dynamics)
    A = dynamics[:, :n]
    B = dynamics[:, n:]
    best: Regulator | None = None
    for _ in range(MOST_POLICY_STEPS):
        stage_cost = closed_loop_weights(weights, K)
        P = stationary_covariance((A + B @ K).T, stage_cost)
        if P is None:
            break
        if best is not None and np.trace(P) > np.trace(best.P) * (1 + ROUNDING_RISE):
            break
        M = weights + dynamics.T @ P @ dynamics
        if _loses_digits(M, P):
            by_roots = _policy_iteration_by_roots(dynamics, weights, K)
            if by_roots is not None:
                return by_roots
        # Solving for the step gives the nearest of several best gains, which still stabilises.
        slope = M[n:, :n] + M[n:, n:] @ K
        step = -_solve_semidefinite(M[n:, n:], slope)
        savings = -np.einsum("ij,ij->j", step, slope)
        negligible = NEGLIGIBLE_SAVING * np.abs(np.diag(P)) + SAVING_FLOOR
        best = Regulator(K=K, P=P, optimal=bool((savings <= negligible).all()))
        if best.optimal or deadline.passed:
            break
        K = K + step
    return best


def _loses_digits(M: np.ndarray, P: np.ndarray) -> bool:
    """Whether Bellman's form M on [ξ; u] nearly cancels, in P or between the inputs."""
    n = len(P)
    scale = np.sqrt(np.abs(np.diag(M)))
    costs_to_go = np.diag(P)
    if np.any((costs_to_go > 0) & (costs_to_go < CANCELLED_SHARE * scale[:n] ** 2)):
        return True
    inputs = n + np.flatnonzero(scale[n:])
    if not len(inputs):
        return False
    H = M[np.ix_(inputs, inputs)] / np.outer(scale[inputs], scale[inputs])
    _, failed = lapack.dpotrf(H - CANCELLED_SHARE * np.eye(len(H)))
    return failed != 0


def _policy_iteration_by_roots(
    dynamics: np.ndarray, weights: np.ndarray, K: np.ndarray
) -> Regulator | None:
    """Policy iteration on a square root S of P = SᵀS, from a stabilising K.

    Where one state weighs 10¹⁴ times as much as another, P has no digits left for the light one,
    and the inputs seem to have nothing to gain from it. S loses only half as many.

    The doubling P ← P + FᵀPF becomes a QR factorisation of [S; SF]. With WᵀW = ``weights``, the
    root of M is [W; S[A B]], and the next gain solves a least-squares problem with it.
    """
    n = len(dynamics)
    W = _root_of_weights(weights)
    if not len(W):
        return None
    best = None
    for _ in range(MOST_POLICY_STEPS):
        I_K = np.vstack([np.eye(n), K])
        powers = squares(dynamics @ I_K, ROOT_TAIL)
        if powers is None:
            break
        S = W @ I_K
        for F in powers:
            S = np.asarray(np.linalg.qr(np.vstack([S, S @ F]), mode="r"))
        root_of_M = np.vstack([W, S @ dynamics])
        input_columns = root_of_M[:, n:]
        scale = np.linalg.norm(input_columns, axis=0)
        scale[scale == 0] = 1
        step = np.linalg.lstsq(input_columns / scale, root_of_M @ I_K, rcond=ROOT_SINGULAR_SHARE)[0]
        step = -step / scale[:, None]
        savings = np.sum((input_columns @ step) ** 2, axis=0)
        P = S.T @ S
        negligible = ROOT_NEGLIGIBLE_SAVING * np.diag(P) + ROOT_SAVING_FLOOR
        best = Regulator(K=K, P=P, optimal=bool((savings <= negligible).all()))
        if best.optimal:
            break
        K = K + step
    return best


def _root_of_weights(weights: np.ndarray) -> np.ndarray:
    """A matrix W of full row rank with WᵀW = ``weights``."""
    scale = np.sqrt(np.abs(np.diag(weights)))
    divisor = np.where(scale == 0, 1, scale)
    values, vectors = np.linalg.eigh(weights / np.outer(divisor, divisor))
    keep = values > ZERO_WEIGHT
    return (vectors[:, keep] * np.sqrt(values[keep])).T * scale


@dataclass(frozen=True, eq=False)
class Covariance:
    """What `worst_covariance` finds."""

    X: np.ndarray
    perturbation: np.ndarray  # the worst perturbation Δ
    powers: list[np.ndarray]  # the `squares` of F + ΔW
    inflated: np.ndarray  # X + XWᵀS⁻¹WX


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

    The right side is the maximum over Δ that the module's docstring gives. Newton's method starts
    from Δ = ``guess``, or from zero if the loop is unstable with that. Its iterates rise towards X,
    so it gives up once S is indefinite or, with ``limit`` = (C, c), once ⟨C, X⟩ > c. It ends when
    the next Δ would add at most ``tolerance`` times the trace of Q to the right side's trace.
    """
    is_perturbed = len(W) > 0
    tail = tolerance / 10
    worst = np.zeros(V.shape) if guess is None else guess
    powers = squares(F + worst @ W if is_perturbed else F, tail)
    if powers is None and guess is not None and is_perturbed:
        worst = np.zeros(V.shape)
        powers = squares(F, tail)

    previous_residual = math.inf
    for _ in range(MOST_NEWTON_STEPS):
        if powers is None:
            return None
        disturbance = Q
        if is_perturbed:
            cross = worst @ (V - worst @ N / 2).T  # With its transpose, this is ΔVᵀ + VΔᵀ − ΔNΔᵀ.
            disturbance = Q + cross + cross.T
        X = gramian(powers, disturbance)
        if limit is not None:
            C, largest_cost = limit
            if np.vdot(C, X) > largest_cost:
                return None
        if not is_perturbed:
            return Covariance(X=X, perturbation=worst, powers=powers, inflated=X)

        XW = X @ W.T
        S = N - W @ XW
        S_inverse = _definite_inverse(S)
        if S_inverse is None:
            return None
        next_worst = (F @ XW + V) @ S_inverse
        residual = np.vdot((next_worst - worst) @ S, next_worst - worst) / np.trace(Q)
        if residual <= tolerance or previous_residual <= residual <= STALLED_RESIDUAL:
            # If Δ steadies a loop that is unstable without it, the solution is indefinite.
            indefinite = lapack.dpotrf(X + np.diag(SEMIDEFINITE_SLACK * np.diag(X)), lower=True)[1]
            if indefinite:
                return None
            return Covariance(
                X=X, perturbation=worst, powers=powers, inflated=X + XW @ S_inverse @ XW.T
            )
        worst = next_worst
        previous_residual = residual
        powers = squares(F + worst @ W, tail)
    return None


def _definite_inverse(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse of a symmetric matrix, or ``None`` unless it is positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return None
    inverse_factor, _ = lapack.dtrtri(factor, lower=True)
    return inverse_factor.T @ inverse_factor
