"""Lyapunov equations by doubling, which takes matrix products and little else.

`stationary_covariance` and `stationary_cost` take any loop in any units. `squares` and `gramian`
are the quick halves of the same method, for signals that are scaled already. The squares of a
sparse loop fill in, so a large and sparse loop is instead followed one step at a time.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from topodsl.numerics.products import compressed, congruence, product

DOUBLINGS = 30
"""In `squares`, a loop that has not settled in 2³⁰ steps counts as unstable."""

CANCELLATION = 1e4
"""Beyond this Σ|Fᵢⱼ Fⱼᵢ| a row, squaring loses the eigenvalues unless F is triangular."""

LONG = 250
"""From so many states on, a sparse loop is quicker to step than to square."""

TAIL = 5e-11
"""An impulse response is followed until this share of its energy is left, which is estimated."""

DOUBLING_WORK = 10
"""A certificate by doubling takes as long as about this many times n³ sparse multiplications."""


def squares(F: np.ndarray, tail: float = 1e-11) -> list[np.ndarray] | None:
    """F, F², F⁴, … until the next has a squared norm below ``tail``. ``None`` if F is unstable."""
    powers: list[np.ndarray] = []
    for _ in range(DOUBLINGS):
        size = np.vdot(F, F)
        if size < tail:
            return powers
        if not size < 1e24:
            return None
        powers.append(F)
        if size * size < tail:
            return powers
        F = F @ F
    return None


def gramian(powers: list[np.ndarray], Q: np.ndarray, transposed: bool = False) -> np.ndarray:
    """X = FXFᵀ + Q, or X = FᵀXF + Q, from the `squares` of F."""
    X = Q.copy()
    for F in powers:
        X += F.T @ X @ F if transposed else F @ X @ F.T
    return (X + X.T) / 2


def covariance_bound(F: np.ndarray, Q: np.ndarray, room: np.ndarray) -> np.ndarray | None:
    """An X for which X − FXFᵀ − Q is within half of diag(``room``), by steps of a sparse F.

    It is ``None`` if F is unstable, or so dense or slow that doubling would be quicker.
    """
    n, size = len(F), np.sqrt(room)
    step = compressed(F * size / size[:, None])
    Q = Q / size / size[:, None]
    Q.flat[:: n + 1] += 1
    small = (n * Q.diagonal().max()) ** -0.5
    steps = _settling_time(step, small, DOUBLING_WORK * n**2 // (step.nnz + 10 * n))
    if steps is None or math.isinf(steps):
        return None
    X = Q
    for k in range(2 * int(steps) + 9):
        last, X = X, congruence(step, X)
        X += Q
        if k % 8 == 0 and np.linalg.norm(X - last) < 0.5:
            return (X + X.T) / 2 * size * size[:, None]
    return None


def stationary_covariance(F: np.ndarray, Q: np.ndarray) -> np.ndarray | None:
    """X = FXFᵀ + Q, or ``None`` if F is unstable, even in a mode that Q does not reach."""
    X, stable = _covariances(F[None], Q[None])
    return X[0] if stable[0] else None


def stationary_cost(F: np.ndarray, noise: np.ndarray, C: np.ndarray) -> float:
    """The mean of ‖Cx‖² where x⁺ = Fx + ``noise``·d and d is white. Infinite if F is unstable."""
    if len(F) >= LONG and (cost := _sparse_cost(F, noise, C)) is not None:
        return cost
    return float(_dense_costs(F[None], noise[None], C[None])[0])


def stationary_costs(F: np.ndarray, noise: np.ndarray, C: np.ndarray) -> np.ndarray:
    """`stationary_cost` of each loop in a stack. ``noise`` and C are stacks, or are shared."""
    noise, C = (np.broadcast_to(M, (len(F), *M.shape[-2:])) for M in (noise, C))
    if F.shape[-1] < LONG:
        return _dense_costs(F, noise, C)
    return np.array([stationary_cost(*loop) for loop in zip(F, noise, C, strict=True)])


def _dense_costs(F: np.ndarray, noise: np.ndarray, C: np.ndarray) -> np.ndarray:
    X, stable = _covariances(F, noise @ noise.mT)
    return np.where(stable, np.maximum(np.einsum("kij,kij->k", C @ X, C), 0), math.inf)


def _covariances(F: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X for each loop of a stack, and whether the loop is stable."""
    X, stable, cancels = _doubled(F * 1.0, Q * 1.0, CANCELLATION * F.shape[-1])
    for k in np.flatnonzero(cancels):
        balanced, (scale, _) = linalg.matrix_balance(F[k], permute=False, separate=True)
        triangular, Z = linalg.schur(balanced, output="complex")
        into, back = Z.conj().T / scale, scale[:, None] * Z
        turned, settled, _ = _doubled(
            triangular[None], (into @ Q[k] @ into.conj().T)[None], math.inf
        )
        X[k], stable[k] = (back @ turned[0] @ back.conj().T).real, settled[0]
    return (X + X.mT) / 2, stable


def _doubled(
    F: np.ndarray, X: np.ndarray, cancellation: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a stack: the sums, which of them settled, and which met a square that cancels too much.

    A change of units moves no test but the last power's smallness, which has room for 10¹⁰.
    """
    sums, left, n = np.zeros_like(X), np.arange(len(F)), F.shape[-1]
    stable, cancels = np.zeros((2, len(F)), dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(DOUBLINGS + 10):
            size = np.abs(F)
            largest = size.max(axis=(1, 2), initial=0)
            settled = largest < 1e-16
            going = ~settled & (largest < 1e100) & (np.abs(np.einsum("kii->k", F)) <= 2 * n)
            cancels[left] = going & (np.einsum("kij,kji->k", size, size) > cancellation)
            if not (going := going & ~cancels[left]).all():
                sums[left[settled]], stable[left[settled]] = X[settled], True
                left, F, X = left[going], F[going], X[going]
            if not len(left):
                break
            X, F = X + F @ X @ F.conj().mT, F @ F
    return sums, stable, cancels


def _sparse_cost(F: np.ndarray, noise: np.ndarray, C: np.ndarray) -> float | None:
    """The energy of the impulse responses, step by step. ``None`` if doubling would be quicker."""
    n, entries = len(F), np.count_nonzero(F != 0) + np.count_nonzero(C != 0)
    affordable = min(int(8 * n**3 / (entries * (noise.shape[1] + 8) + 1)), 20_000)
    if affordable < 100:
        return None
    step, seen = compressed(F), compressed(C)
    steps = _settling_time(step, 1e-12, affordable)
    if steps is None:
        return math.inf if _has_pole_at_one(step) else None
    if math.isinf(steps):
        return math.inf
    window, total, tail = max(int(steps) // 20, 4), 0.0, 0.0
    response, energies = np.ascontiguousarray(noise), []
    for k in range(2 * int(steps) + 1):
        output = product(seen, response)
        energies.append(float(np.vdot(output, output)))
        total += energies[-1]
        if 4 * k > steps and k > 2 * window:
            # The energy that is still to come falls off like a geometric series.
            last, before = sum(energies[-window:]), sum(energies[-2 * window : -window])
            if last < before and last * max(last / (before - last), 0.1) < TAIL * total:
                tail = last * last / (before - last)
                break
        response = product(step, response)
    return math.fsum(energies) + tail


def _has_pole_at_one(F: sparse.csr_array) -> bool:
    """Whether inverse iteration finds a pole too near 1 for doubling to tell it from unstable.

    A network with no anchor has one, and doubling would take its longest to give up on it.
    """
    try:
        solve = splu(sparse.csc_array(sparse.eye_array(F.shape[0]) - F)).solve
    except RuntimeError:  # It is exactly singular.
        return True
    x = np.random.RandomState(0).standard_normal(F.shape[0])
    for _ in range(3):
        x = solve(x / np.abs(x).max())
    return bool(np.abs(x).max() > 1e12)


def _settling_time(F: sparse.csr_array, small: float, most: int) -> float | None:
    """After how many steps F has made a state of unit entries ``small``, if within the ``most``.

    It is infinite if the state grows without bound. The state that is tried is random, so it holds
    some of every mode.
    """
    probe = np.random.RandomState(0).standard_normal(F.shape[0])
    for steps in range(0, most + 1, 4):
        if (size := np.abs(probe).max()) < small:
            return steps
        if not size < 1e40:
            return math.inf
        probe = F @ (F @ (F @ (F @ probe)))
    return None
