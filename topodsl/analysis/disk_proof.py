"""A check of a disk margin that uses no grid of frequencies.

A stable loop has a disk margin above α if at every frequency some diagonal scaling D has

    σ̄(D α(S − I/2) D⁻¹) < 1,

where S is the sensitivity on one side of the plant. The check keeps a list of the intervals of
frequency on which that is not yet proved. The list starts as 0 to π, and these steps are repeated.

1. A few frequencies are sampled in each interval. At the worst of them a scaling D is sought that
   brings σ̄ below 1. If there is none, the check fails.
2. For that constant D, the frequencies at which a singular value equals 1 are found. They are the
   imaginary eigenvalues of a Hamiltonian matrix, once s = (z − 1)/(z + 1) has mapped the unit
   circle to the imaginary axis.
3. The intervals are cut at those frequencies. Within a piece σ̄ stays on one side of 1, so one
   sample settles the whole piece. The pieces with σ̄ < 1 leave the list.

The check passes when the list is empty.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from topodsl.analysis.broken_loop import BrokenLoop, Side, at_plant
from topodsl.numerics.frequency import Resolvent
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.numerics.mu import best_scaling, common_scaling, osborne_scaling, scaled
from topodsl.plant.plant_set import UncertaintySet

MOST_SCALINGS = 400
"""A margin that so many scalings do not prove counts as not met. About ten are usual."""

NEAR_AXIS_SHARE = 0.02
"""An eigenvalue whose real part is below this share of its size is taken for a crossing. One too
many costs a sample, and one too few would void the proof, so this is far above rounding."""

NEAR_AXIS_DISTANCE = 1e-7
"""The real part may be larger by this much, so that a crossing near the frequency 0 is kept too."""

SUFFICIENT_NORM = 0.97
"""A scaling that brings σ̄ below this is not improved further."""

SAMPLES_PER_INTERVAL = 3
"""How many frequencies are sampled inside each unproved interval, to choose the next scaling."""

UNIT_ANGLES = np.geomspace(1e-3, 3, 8)
"""The frequencies from which the signals' units are estimated. They only start the scalings off."""

Interval = tuple[float, float]
"""Two frequencies in radians a sample."""


def has_lyapunov_matrix(F: np.ndarray) -> bool:
    """Whether X = FXFᵀ + I has a solution, which is found without eigenvalues."""
    if not np.all(np.isfinite(F)):
        return False
    return stationary_covariance(F, np.eye(len(F))) is not None


def keeps_disk_margin(plant_set: UncertaintySet, K: np.ndarray, alpha: float, side: Side) -> bool:
    """Whether K stabilises the centre of ``plant_set`` with a disk margin above ``alpha``."""
    A, B, _ = plant_set.dynamics
    if not has_lyapunov_matrix(A + B @ K):
        return False
    response = _Response(at_plant(side, plant_set, K), alpha)
    units = common_scaling(response(UNIT_ANGLES))
    unproved = [(0.0, np.pi)]
    for _ in range(MOST_SCALINGS):
        norm, scaling = _scaling_at_worst_sample(response, unproved, units)
        if not norm < 1:
            return False
        pieces = _cut(unproved, response.crossings(scaling))
        midpoints = np.mean(pieces, axis=1)
        norms = np.linalg.norm(scaled(response(midpoints), scaling), 2, axis=(1, 2))
        proved = norms < 1
        unproved = _joined([pieces[k] for k in np.flatnonzero(~proved)])
        if not unproved:
            return True
    return False


class _Continuous(NamedTuple):
    """S − I/2 = 2C(sI − A)⁻¹B + D, where s = (z − 1)/(z + 1) puts the angle θ at j·tan(θ/2)."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


class _Response:
    """α(S − I/2) of a stable loop, at any frequency."""

    def __init__(self, broken: BrokenLoop, alpha: float) -> None:
        A, B, C = broken
        self._alpha = alpha
        self._eye = np.eye(len(C))
        self._resolvent = Resolvent(A, B)
        self._output = C @ self._resolvent.basis
        inverse = np.linalg.inv(A + np.eye(len(A)))
        self._continuous = _Continuous(
            A=np.eye(len(A)) - 2 * inverse,
            B=inverse @ B,
            C=C @ inverse,
            D=self._eye / 2 - C @ inverse @ B,
        )

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        points = np.exp(1j * angles)
        return self._alpha * (self._output @ self._resolvent(points) + self._eye / 2)

    def crossings(self, scaling: np.ndarray) -> np.ndarray:
        """The angles, in order, at which a singular value may be 1 in this scaling."""
        # The scaled response is C(sI − A)⁻¹B + D.
        weights = np.exp(scaling)
        A = self._continuous.A
        B = self._continuous.B / weights
        C = 2 * self._alpha * weights[:, None] * self._continuous.C
        D = self._alpha * scaled(self._continuous.D, scaling)

        eye = self._eye
        coupling = np.linalg.solve(np.block([[-D, eye], [eye, -D.T]]), linalg.block_diag(C, B.T))
        hamiltonian = linalg.block_diag(A, -A.T) + linalg.block_diag(B, -C.T) @ coupling
        s = np.linalg.eigvals(hamiltonian)
        near_axis = np.abs(s.real) <= NEAR_AXIS_SHARE * np.abs(s) + NEAR_AXIS_DISTANCE
        return np.unique(2 * np.arctan(np.abs(s.imag[near_axis])))


def _scaling_at_worst_sample(
    response: _Response, intervals: list[Interval], units: np.ndarray
) -> tuple[float, np.ndarray]:
    """σ̄ and its scaling, at the sample inside the intervals that Osborne's scaling serves worst."""
    inside = [np.linspace(low, high, SAMPLES_PER_INTERVAL + 2)[1:-1] for low, high in intervals]
    M = response(np.concatenate(inside))
    starts = osborne_scaling(M, units)
    norms = np.linalg.norm(scaled(M, starts), 2, axis=(1, 2))
    worst = int(np.argmax(norms))
    return best_scaling(M[worst], starts[worst], SUFFICIENT_NORM)


def _cut(intervals: list[Interval], angles: np.ndarray) -> list[Interval]:
    """The pieces into which the sorted ``angles`` cut the intervals."""
    pieces: list[Interval] = []
    for low, high in intervals:
        inside = angles[(low < angles) & (angles < high)]
        pieces += pairwise([low, *inside, high])
    return pieces


def _joined(intervals: list[Interval]) -> list[Interval]:
    """The sorted intervals, with those that touch made into one."""
    joined: list[Interval] = []
    for low, high in intervals:
        if joined and joined[-1][1] == low:
            low, _ = joined.pop()
        joined.append((low, high))
    return joined
