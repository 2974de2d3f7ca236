"""The Lyapunov equation X = FXFᵀ + Q of a closed loop x⁺ = Fx + d, where d has the covariance Q.

If F is stable, the solution is the sum X = Q + FQFᵀ + F²Q(F²)ᵀ + ⋯. *Doubling* adds it up with
matrix products and little else. From X = Q, it repeats

    X ← X + FXFᵀ,    F ← F²,

so that after k rounds X holds 2ᵏ terms. It ends when F has vanished. If F does not vanish, the loop
is unstable, even if Q does not reach the mode at fault.

The method comes in four forms:

- `stationary_covariance`, `stationary_cost` and `stationary_costs` take any loop in any units.
  Where squaring F would cancel too many digits, they double its triangular Schur form instead.
- `squares` and `gramian` are the two halves of doubling, with fewer safeguards. They are for
  signals that are scaled already, and let several equations share the powers of one F.
- The squares of a sparse F fill in, so a large and sparse loop is followed one step at a time.
  `covariance_bound` repeats X ← FXFᵀ + Q. `stationary_cost` adds up the energies ‖CFᵏE‖² of the
  impulse responses from the noise matrix E, and estimates the remainder as a geometric series.
  Both first follow one random state, which shows whether F is stable and how many steps it needs.
- If E has few columns and C few rows, the cost of a mid-sized loop needs no X. Doubling gives
  G = Fᵇ and R = [E, FE, …, Fᵇ⁻¹E], and the cost is Σⱼ ‖CGʲR‖². Each *stride* of b samples is then
  a product with few rows. A random row is carried along with C, and vanishes only if F is stable.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from topodsl.numerics.balancing import balanced_with_scale
from topodsl.numerics.products import compressed, congruence, product

# Doubling in scaled signals.

MOST_SQUARES = 30
"""In `squares`, a loop that has not settled in 2³⁰ steps counts as unstable."""

DIVERGED_SQUARED_NORM = 1e24
"""In `squares`, a loop counts as unstable once a power of F has this squared norm."""

# Doubling in any units.

MOST_DOUBLINGS = 40
"""A loop that has not settled in 2⁴⁰ steps counts as unstable."""

VANISHED_ENTRY = 1e-16
"""A power of F has vanished once every entry is below this. A change of units moves this test,
which has room for units that are 10¹⁰ apart."""

DIVERGED_ENTRY = 1e100
"""A loop counts as unstable once a power of F has so large an entry, before a square overflows."""

MOST_CANCELLATION = 1e4
"""Beyond this Σ|Fᵢⱼ Fⱼᵢ| a row, squaring loses the eigenvalues unless F is triangular."""

# Striding through the impulse response of a loop with few noises and outputs.

STATES_TO_STRIDE = range(64, 1000)
"""A smaller loop is doubled as quickly, and a larger one may be too sparse to square."""

STATES_PER_SIGNAL = 6
"""Strides pay if the loop has this many states for each column of E and each row of C."""

STRIDE_DOUBLINGS = 5
"""A stride is 2⁵ samples. A longer one takes more squares and a wider R, and fewer strides."""

SUMMED_STATE = 1e-5
"""Energy falls twice as fast as a state, so the sum may end once the random row is below this."""

MOST_STRIDES = 600
"""A loop that takes longer than this to settle is left to doubling."""

# Following a sparse loop step by step.

MIN_STATES_TO_STEP = 250
"""From so many states on, a sparse loop is quicker to step than to square."""

DOUBLING_WORK = 10
"""A certificate by doubling takes as long as about this many times n³ sparse multiplications."""

STEPS_BETWEEN_TESTS = 8
"""`covariance_bound` tests for convergence this seldom, since a test is a pass over all of X."""

FEWEST_RESPONSE_STEPS = 100
"""If doubling costs less than this many steps of an impulse response, no steps are tried."""

MOST_RESPONSE_STEPS = 20_000
"""A loop that takes longer than this to settle is left to doubling, whatever its size."""

SETTLED_STATE = 1e-12
"""For an impulse response, a state of unit entries has settled once they are all below this."""

DIVERGED_STATE = 1e40
"""A loop counts as unstable once a state of unit entries has grown to this."""

TAIL_SHARE = 5e-11
"""An impulse response is followed until this share of its energy is left, which is estimated."""

POLE_AT_ONE_GAIN = 1e12
"""If (I − F)⁻¹ magnifies a vector by more than this, F counts as having a pole at 1."""


def stationary_covariance(F: np.ndarray, Q: np.ndarray) -> np.ndarray | None:
    """X = FXFᵀ + Q, or ``None`` if F is unstable, even in a mode that Q does not reach."""
    X, stable = _covariances(F[None], Q[None])
    return X[0] if stable[0] else None


def stationary_cost(F: np.ndarray, noise: np.ndarray, C: np.ndarray) -> float:
    """The mean of ‖Cx‖² where x⁺ = Fx + ``noise``·d and d is white. Infinite if F is unstable."""
    if _suits_strides(noise, C):
        cost = _cost_by_strides(F, noise, C)
        if cost is not None:
            return cost
    if len(F) >= MIN_STATES_TO_STEP:
        cost = _sparse_cost(F, noise, C)
        if cost is not None:
            return cost
    return float(_dense_costs(F[None], noise[None], C[None])[0])


def stationary_costs(F: np.ndarray, noise: np.ndarray, C: np.ndarray) -> np.ndarray:
    """`stationary_cost` of each loop in a stack. ``noise`` and C are stacks, or are shared."""
    noise = np.broadcast_to(noise, (len(F), *noise.shape[-2:]))
    C = np.broadcast_to(C, (len(F), *C.shape[-2:]))
    if F.shape[-1] < MIN_STATES_TO_STEP and not _suits_strides(noise, C):
        return _dense_costs(F, noise, C)
    return np.array([stationary_cost(*loop) for loop in zip(F, noise, C, strict=True)])


def is_stable(F: np.ndarray) -> bool:
    """Whether every pole is inside the unit circle. Strides may say so before the poles do."""
    no_noise = np.zeros((len(F), 0))
    if _suits_strides(no_noise, no_noise.T):
        cost = _cost_by_strides(F, no_noise, no_noise.T)
        if cost is not None:
            return math.isfinite(cost)
    return bool(np.abs(np.linalg.eigvals(F)).max() < 1)


def squares(F: np.ndarray, tail: float = 1e-11) -> list[np.ndarray] | None:
    """F, F², F⁴, … until the next has a squared norm below ``tail``. ``None`` if F is unstable."""
    powers: list[np.ndarray] = []
    for _ in range(MOST_SQUARES):
        squared_norm = np.vdot(F, F)
        if squared_norm < tail:
            return powers
        if not squared_norm < DIVERGED_SQUARED_NORM:
            return None
        powers.append(F)
        if squared_norm * squared_norm < tail:  # ‖F²‖ ≤ ‖F‖², so F² need not be formed.
            return powers
        F = F.dot(F)
    return None


def gramian(powers: list[np.ndarray], Q: np.ndarray, transposed: bool = False) -> np.ndarray:
    """X = FXFᵀ + Q, or if ``transposed`` X = FᵀXF + Q, from the `squares` of F."""
    X = Q.copy()
    for F in powers:
        # On small matrices, dot takes half as long as @.
        X += F.T.dot(X).dot(F) if transposed else F.dot(X).dot(F.T)
    return (X + X.T) / 2


def covariance_bound(F: np.ndarray, Q: np.ndarray, room: np.ndarray) -> np.ndarray | None:
    """An X for which X − FXFᵀ − Q is diag(``room``), give or take half, by steps of a sparse F.

    It is ``None`` if F is unstable, or so dense or slow that doubling would be quicker.
    """
    # In units that make diag(room) the identity, the equation to solve is X = FXFᵀ + Q + I.
    n = len(F)
    scale = np.sqrt(room)
    sparse_F = compressed(F * scale / scale[:, None])
    Q = Q / scale / scale[:, None]
    Q.flat[:: n + 1] += 1

    settled_state = (n * Q.diagonal().max()) ** -0.5
    affordable_steps = DOUBLING_WORK * n**2 // (sparse_F.nnz + 10 * n)
    settling_steps = _settling_time(sparse_F, settled_state, affordable_steps)
    if settling_steps is None or math.isinf(settling_steps):
        return None

    X = Q
    for k in range(2 * int(settling_steps) + STEPS_BETWEEN_TESTS + 1):
        previous = X
        X = congruence(sparse_F, previous)
        X += Q
        if k % STEPS_BETWEEN_TESTS == 0 and np.linalg.norm(X - previous) < 0.5:
            return (X + X.T) / 2 * scale * scale[:, None]
    return None


def _dense_costs(F: np.ndarray, noise: np.ndarray, C: np.ndarray) -> np.ndarray:
    """tr(CXCᵀ) for each loop of a stack, or infinity where the loop is unstable."""
    X, stable = _covariances(F, noise @ noise.mT)
    costs = np.einsum("kij,kij->k", C @ X, C)
    return np.where(stable, np.maximum(costs, 0), math.inf)


def _covariances(F: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X for each loop of a stack, and whether the loop is stable."""
    # Multiplying by 1.0 turns integers into floats.
    X, stable, cancels = _doubled(F * 1.0, Q * 1.0, MOST_CANCELLATION * F.shape[-1])
    for k in np.flatnonzero(cancels):
        X[k], stable[k] = _covariance_by_schur_form(F[k], Q[k])
    return (X + X.mT) / 2, stable


def _covariance_by_schur_form(F: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, bool]:
    """X and whether F is stable, in a basis where F is triangular and its squares cannot cancel."""
    balanced, scale = balanced_with_scale(F)
    triangular, Z = linalg.schur(balanced, output="complex")
    to_schur = Z.conj().T / scale
    from_schur = scale[:, None] * Z
    sums = _doubled(triangular[None], (to_schur @ Q @ to_schur.conj().T)[None], math.inf)
    return (from_schur @ sums.X[0] @ from_schur.conj().T).real, sums.stable[0]


class _Sums(NamedTuple):
    """What doubling found for each loop of a stack."""

    X: np.ndarray  # zero where the loop did not settle
    stable: np.ndarray  # whether the powers of F vanished
    cancels: np.ndarray  # whether doubling stopped at a square that would cancel too much


def _doubled(F: np.ndarray, X: np.ndarray, most_cancellation: float) -> _Sums:
    """Double a stack of loops, from X = Q. A loop leaves the stack as soon as it is decided.

    The tests of the trace and of cancellation do not depend on the units of the states.
    """
    n = F.shape[-1]
    sums = np.zeros_like(X)
    stable = np.zeros(len(F), dtype=bool)
    cancels = np.zeros(len(F), dtype=bool)
    undecided = np.arange(len(F))
    with np.errstate(all="ignore"):
        for _ in range(MOST_DOUBLINGS):
            magnitudes = np.abs(F)
            largest = magnitudes.max(axis=(1, 2), initial=0)
            settled = largest < VANISHED_ENTRY
            # The trace of a stable F is below n, so a much larger one shows instability early.
            may_be_stable = (largest < DIVERGED_ENTRY) & (np.abs(np.einsum("kii->k", F)) <= 2 * n)
            goes_on = ~settled & may_be_stable
            cancellation = np.einsum("kij,kji->k", magnitudes, magnitudes)
            cancels[undecided] = goes_on & (cancellation > most_cancellation)
            goes_on &= ~cancels[undecided]
            if not goes_on.all():
                sums[undecided[settled]] = X[settled]
                stable[undecided[settled]] = True
                undecided = undecided[goes_on]
                F = F[goes_on]
                X = X[goes_on]
            if not len(undecided):
                break
            X = X + F @ X @ F.conj().mT
            F = F @ F
    return _Sums(X=sums, stable=stable, cancels=cancels)


def _suits_strides(noise: np.ndarray, C: np.ndarray) -> bool:
    """Whether a loop, or each of a stack, has the sizes for `_cost_by_strides`."""
    n, noises = noise.shape[-2:]
    return n in STATES_TO_STRIDE and n >= STATES_PER_SIGNAL * (noises + C.shape[-2])


def _cost_by_strides(F: np.ndarray, noise: np.ndarray, C: np.ndarray) -> float | None:
    """Σⱼ ‖CGʲR‖² of the module's docstring. ``None`` if F is too slow, or its squares cancel."""
    n = len(F)
    G = F * 1.0
    R = noise
    rows = np.vstack([C, np.random.default_rng(0).standard_normal(n)])
    total = 0.0
    with np.errstate(all="ignore"):
        for _ in range(STRIDE_DOUBLINGS):
            magnitudes = np.abs(G)
            if not np.einsum("ij,ji->", magnitudes, magnitudes) <= MOST_CANCELLATION * n:
                return None
            R = np.hstack([R, G @ R])
            G = G @ G
        for _ in range(MOST_STRIDES):
            response = rows[:-1] @ R
            energy = float(np.vdot(response, response))
            total += energy
            largest = np.abs(rows[-1]).max()
            if largest < SUMMED_STATE and energy <= SETTLED_STATE * total:
                rows = rows[-1:]  # The sum is complete, and the random row goes on alone.
            if largest < SETTLED_STATE and len(rows) == 1:
                return total
            if not largest < DIVERGED_STATE:
                return math.inf
            rows = rows @ G
    return None


def _sparse_cost(F: np.ndarray, noise: np.ndarray, C: np.ndarray) -> float | None:
    """The energy of the impulse responses, step by step. ``None`` if doubling would be quicker."""
    nonzeros = np.count_nonzero(F != 0) + np.count_nonzero(C != 0)
    work_of_doubling = 8 * len(F) ** 3
    work_of_step = nonzeros * (noise.shape[1] + 8) + 1
    affordable_steps = min(int(work_of_doubling / work_of_step), MOST_RESPONSE_STEPS)
    if affordable_steps < FEWEST_RESPONSE_STEPS:
        return None
    sparse_F = compressed(F)
    sparse_C = compressed(C)
    settling_steps = _settling_time(sparse_F, SETTLED_STATE, affordable_steps)
    if settling_steps is None:
        return math.inf if _has_pole_at_one(sparse_F) else None
    if math.isinf(settling_steps):
        return math.inf
    return _impulse_energy(sparse_F, noise, sparse_C, int(settling_steps))


def _impulse_energy(
    F: sparse.csr_array, noise: np.ndarray, C: sparse.csr_array, settling_steps: int
) -> float:
    """Σ ‖C Fᵏ ``noise``‖² for a stable F, over at most twice its ``settling_steps``.

    The energy that is still to come falls off like a geometric series. If the last two windows of
    steps held the energies a and then b, the remainder is b² / (a − b).
    """
    window = max(settling_steps // 20, 4)
    response = np.ascontiguousarray(noise)
    energies = []
    total = 0.0
    remainder = 0.0
    for k in range(2 * settling_steps + 1):
        output = product(C, response)
        energies.append(float(np.vdot(output, output)))
        total += energies[-1]
        if 4 * k > settling_steps and k > 2 * window:
            earlier = sum(energies[-2 * window : -window])
            latest = sum(energies[-window:])
            if latest < earlier:
                # However steep the fall, the test expects a tenth of the last window to remain.
                windows_to_come = max(latest / (earlier - latest), 0.1)
                if latest * windows_to_come < TAIL_SHARE * total:
                    remainder = latest * latest / (earlier - latest)
                    break
        response = product(F, response)
    return math.fsum(energies) + remainder


def _has_pole_at_one(F: sparse.csr_array) -> bool:
    """Whether inverse iteration finds a pole too near 1 for doubling to tell it from unstable.

    A network with no anchor has one, and doubling would take its longest to give up on it.
    """
    try:
        factors = splu(sparse.csc_array(sparse.eye_array(F.shape[0]) - F))
    except RuntimeError:  # I − F is exactly singular.
        return True
    x = np.random.RandomState(0).standard_normal(F.shape[0])
    for _ in range(3):
        x = factors.solve(x / np.abs(x).max())
    return bool(np.abs(x).max() > POLE_AT_ONE_GAIN)


def _settling_time(F: sparse.csr_array, settled_state: float, most_steps: int) -> float | None:
    """After how many steps F has brought a state of unit entries below ``settled_state``.

    It is infinite if the state grows without bound, and ``None`` if ``most_steps`` decide nothing.
    The state that is tried is random, so it holds some of every mode.
    """
    state = np.random.RandomState(0).standard_normal(F.shape[0])
    for steps in range(0, most_steps + 1, 4):
        largest = np.abs(state).max()
        if largest < settled_state:
            return steps
        if not largest < DIVERGED_STATE:
            return math.inf
        state = F @ (F @ (F @ (F @ state)))
    return None
