"""Check stability and cost under lost messages, on a model of the receivers as they run.

Each receiver has its own copy of the samples that a lossy link has brought it. In each step the
copy moves on by one sample. Its newest is the sender's, or with probability p the one before. With
x for ξ and all the copies, and λ = 1 if a link's message is lost and else 0,

    x⁺ = (F + Σ (λ − p)·DS) x + Ed,    u = (U + Σ (λ − p)·VS) x.

F is the mean loop, and S gives the link's held sample less the fresh one. Take any matrices N ≻ 0,
one for each link, and let X solve the Lyapunov equation

    X = FXFᵀ + EEᵀ + Σ DNDᵀ.

If F is stable and p(1 − p)·SXSᵀ ≺ N for each link, then the loop is stable in the mean square, and
X bounds the covariance of x. That of u is then at most UXUᵀ + Σ VNVᵀ.

`lossy_loop` proposes the N. It uses another model and other equations, and nothing is taken on its
word.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from topodsl.analysis.loss_wiring import Wiring, lossy_entries, sent_signals
from topodsl.analysis.lossy_loop import LossyLoop
from topodsl.analysis.proof import positive_definite
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.numerics.memory import check_matrices
from topodsl.plant.layout import Layout
from topodsl.plant.plant_set import UncertaintySet

MATRICES_HELD = 10
"""About so many matrices over x are held at once."""


class _Copy(NamedTuple):
    """What one receiver keeps of one sender."""

    p: float
    fresh: np.ndarray
    """The entries of ξ that the message of this step holds."""
    places: np.ndarray
    """The places in x of the samples of the step before, indexed [slot, signal], newest first."""
    gains: np.ndarray
    """The gain on the samples of this step, indexed [input, slot, signal]."""


def proved_covariance(plant_set: UncertaintySet, K: np.ndarray) -> np.ndarray | None:
    """A bound on the covariance of [ξ; u] at the centre of a set, under its declared loss.

    It is ``None`` unless the loop is proved stable in the mean square.
    """
    layout = plant_set.layout
    assert layout.loss is not None
    A, B, _ = plant_set.dynamics
    wiring = Wiring(layout, layout.loss, K)
    proposed = LossyLoop(wiring, A, B, plant_set.noise).loss_noise
    if proposed is None:
        return None
    links = list(zip(wiring.receivers.tolist(), wiring.senders.tolist(), strict=True))
    copies, size = _copies(layout, K, links)
    check_matrices(MATRICES_HELD, size, "Checking a loop with lossy links")
    noises = []
    for copy, N in zip(copies, proposed, strict=True):
        noises.append(N[: len(copy.fresh), : len(copy.fresh)])

    # The columns of `signals` and `step` are x, and then each link's (λ − p)·Sx.
    signals, step = _loop(plant_set, K, copies, size)
    disturbance = np.pad(plant_set.noise, ((0, size - layout.size), (0, 0)))

    # X is found with Sx in place of each newest held sample, since SXSᵀ would lose digits.
    to_gaps = _to_gaps(copies, size)
    from_gaps = 2 * sparse.eye_array(size) - to_gaps
    F = to_gaps @ step[:, :size] @ from_gaps
    D = to_gaps @ step[:, size:]
    E = to_gaps @ disturbance
    all_noises = linalg.block_diag(np.zeros((0, 0)), *noises)
    X = stationary_covariance(F, E @ E.T + D @ all_noises @ D.T)
    if X is None:
        return None
    for copy, N in zip(copies, noises, strict=True):
        caused = copy.p * (1 - copy.p) * X[np.ix_(copy.places[0], copy.places[0])]
        if not (positive_definite(N) and positive_definite(N - caused, np.diag(N))):
            return None
    U = signals[:, :size] @ from_gaps
    V = signals[:, size:]
    return U @ X @ U.T + V @ all_noises @ V.T


def proved_cost(plant_set: UncertaintySet, K: np.ndarray, weights: np.ndarray) -> float:
    """A bound on the mean of ‖``weights``·[ξ; u]‖², or infinity if none is proved."""
    covariance = proved_covariance(plant_set, K)
    if covariance is None:
        return math.inf
    return float(np.vdot(weights @ covariance, weights))


def _copies(layout: Layout, K: np.ndarray, links: list[tuple[int, int]]) -> tuple[list[_Copy], int]:
    """The copy that each (receiver, sender) of the ``links`` has, and the length of x."""
    assert layout.loss is not None
    newest, signal_of_entry = sent_signals(layout)
    copies = []
    size = layout.size
    for receiver, sender in links:
        entries = np.flatnonzero((layout.owner == sender) & ~layout.unavailable[receiver])
        slots = layout.depth[entries] - layout.depth[entries].min()
        signals = signal_of_entry[entries]
        count = np.count_nonzero(newest[sender] >= 0)

        fresh = np.zeros(count, dtype=int)
        fresh[signals[slots == 0]] = entries[slots == 0]
        gains = np.zeros((layout.m, slots.max() + 1, count))
        gains[:, slots, signals] = K[:, entries] * (layout.input_owner == receiver)[:, None]
        kept = max(slots.max(), 1)
        places = size + np.arange(kept * count).reshape(kept, count)
        size += places.size
        copies.append(_Copy(float(layout.loss[receiver, sender]), fresh, places, gains))
    return copies, size


def _loop(
    plant_set: UncertaintySet, K: np.ndarray, copies: list[_Copy], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The maps to [ξ; u] and to the undisturbed x⁺, from x and each link's (λ − p)·Sx."""
    layout = plant_set.layout
    assert layout.loss is not None
    n = layout.size
    columns = size + sum(len(copy.fresh) for copy in copies)
    signals = np.zeros((n + layout.m, columns))
    signals[:n, :n] = np.eye(n)
    signals[n:, :n] = K * ~lossy_entries(layout, layout.loss)
    step = np.zeros((size, columns))

    first_noise = size
    for copy in copies:
        count = len(copy.fresh)
        each = np.arange(count)
        newest = np.zeros((count, columns))
        newest[each, copy.fresh] = 1 - copy.p
        newest[each, copy.places[0]] = copy.p
        newest[each, first_noise + each] = 1
        first_noise += count

        older_slots = copy.gains.shape[1] - 1
        signals[n:] += copy.gains[:, 0] @ newest
        signals[n:, copy.places[:older_slots]] += copy.gains[:, 1:]
        step[copy.places[0]] = newest
        step[copy.places[1:], copy.places[:-1]] = 1

    A, B, _ = plant_set.dynamics
    step[:n] = A @ signals[:n] + B @ signals[n:]
    return signals, step


def _to_gaps(copies: list[_Copy], size: int) -> sparse.csr_array:
    """The map that takes the fresh sample off each newest held one. Its inverse adds it back."""
    change = sparse.lil_array(sparse.eye_array(size))
    for copy in copies:
        change[copy.places[0], copy.fresh] = -1
    return change.tocsr()
