"""A quick look for a thin disk margin in a loop that is too large to sample closely.

The disk margin is 1 / max μ(S − I/2), where S is the sensitivity at the plant's inputs. Let U(z)
be the response of the stored commands, as in `controller_response`. Then

    (I + K(zI − A − BK)⁻¹B) (I − KU)

is the sensitivity before the filters. Each input has its own filter, so this has the same μ as S.

At each of a few frequencies, these steps bound μ from below.

1. zI − A − BK is factored, as a sparse matrix if it has few entries.
2. If there are many inputs, power iteration finds those that take most part in the largest
   eigenvalue of S − I/2, and only their rows and columns are computed.
3. μ of that submatrix is bounded from below. It is itself at most μ of the whole matrix.

Each step can only overstate the margin. So a thin one that is found is real, while a narrow peak
can be missed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from topodsl.analysis.broken_loop import stored_inputs
from topodsl.analysis.closed_loop import ClosedLoop
from topodsl.numerics.mu import common_scaling, lower_bound, norm_bound, scaled
from topodsl.plant.layout import Layout

PROBED_ANGLES = np.append(np.geomspace(0.01, 1, 9), [1.5, 2.2, np.pi])
"""The frequencies, in radians a sample. Each costs one factorisation."""

MOST_INPUTS = 32
"""How many inputs are looked at together. Each costs one solve at each frequency."""

POWER_STEPS = 3
"""The steps of power iteration that choose those inputs. Each costs two solves."""

DENSE_SHARE = 0.05
"""A closed loop with more than this share of nonzero entries is quicker to factor as it is."""


def margin_at_most(loop: ClosedLoop, thin: float) -> float:
    """A bound from above on the disk margin, or infinity if it finds none below ``thin``."""
    K = sparse.csr_array(loop.K)
    B = sparse.csc_array(loop.B)
    closed = sparse.csc_array(loop.region.dynamics[0]) + B @ K
    if closed.nnz > DENSE_SHARE * loop.layout.size**2:
        closed = loop.A
        K = loop.K

    peak = 0.0
    for z in np.exp(1j * PROBED_ANGLES):
        M = _submatrix(loop.layout, closed, B, K, z)
        stack = M[None]
        # The cheap bound from above shows where the one from below is worth computing.
        if norm_bound(stack)[0] > max(peak, 1 / thin):
            peak = max(peak, lower_bound(scaled(M, common_scaling(stack))))
    return 1 / peak if peak * thin > 1 else math.inf


def _submatrix(layout: Layout, closed: Any, B: Any, K: Any, z: complex) -> np.ndarray:
    """S − I/2 at z, on the inputs that take most part in its largest eigenvalue in any units.

    ``closed`` is A + BK. The matrices may be sparse or dense.
    """
    stored = stored_inputs(layout)
    solve = _solver(closed, z)
    delays = z ** -layout.age[stored]
    U = sparse.csc_array((delays, (stored, layout.signal[stored])), shape=B.shape)
    memory = sparse.eye_array(layout.m) - K @ U

    def times(v: np.ndarray) -> np.ndarray:
        """(S − I/2) v."""
        w = memory @ v
        return w + K @ solve(B @ w, "N") - v / 2

    def transposed_times(v: np.ndarray) -> np.ndarray:
        """(S − I/2)ᵀ v."""
        return memory.T @ (v + B.T @ solve(K.T @ v, "T")) - v / 2

    inputs = np.arange(layout.m)
    chosen = inputs
    if layout.m > MOST_INPUTS:
        left = right = np.exp(1j * inputs**2)  # an irregular start that is the same in every run
        for _ in range(POWER_STEPS):
            right = times(right)
            left = transposed_times(left)
        participation = np.abs(left * right)
        chosen = np.argsort(participation)[-MOST_INPUTS:]
    unit_vectors = (inputs[:, None] == chosen).astype(complex)
    return times(unit_vectors)[chosen]


def _solver(A: Any, z: complex) -> Callable[[np.ndarray, str], np.ndarray]:
    """A function that solves with zI − A for ``"N"``, and with its transpose for ``"T"``."""
    if sparse.issparse(A):
        return splu(sparse.csc_array(z * sparse.eye_array(A.shape[0]) - A)).solve
    factors = linalg.lu_factor(z * np.eye(len(A)) - A, check_finite=False)

    def solve(v: np.ndarray, side: str) -> np.ndarray:
        return linalg.lu_solve(factors, v, trans=1 if side == "T" else 0, check_finite=False)

    return solve
