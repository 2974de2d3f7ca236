"""A quick look for a thin disk margin in a loop that is too large to sample closely.

A few frequencies are solved by factorisation, on a subset of the inputs. Both can only
overstate the margin, so a thin one that is found is real, while a narrow peak can be missed.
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

ANGLES = np.append(np.geomspace(0.01, 1, 9), [1.5, 2.2, np.pi])
"""The frequencies, in radians a sample. Each costs one factorisation."""

MOST_INPUTS = 32
"""How many inputs are looked at together. Each costs one solve at each frequency."""

POWER_STEPS = 3
"""The steps of power iteration that choose those inputs. Each costs two solves."""

DENSE = 0.05
"""A closed loop with more than this share of nonzero entries is quicker to factor as it is."""


def margin_at_most(loop: ClosedLoop, thin: float) -> float:
    """A bound from above on the disk margin, or infinity if it finds none below ``thin``."""
    K, B = sparse.csr_array(loop.K), sparse.csc_array(loop.B)
    A, top = sparse.csc_array(loop.region.dynamics[0]) + B @ K, 0.0
    if A.nnz > DENSE * loop.layout.size**2:
        A, K = loop.A, loop.K
    for z in np.exp(1j * ANGLES):
        M = _submatrix(loop.layout, A, B, K, z)[None]
        if norm_bound(M)[0] > max(top, 1 / thin):
            top = max(top, lower_bound(scaled(M[0], common_scaling(M))))
    return 1 / top if top * thin > 1 else math.inf


def _submatrix(layout: Layout, A: Any, B: Any, K: Any, z: complex) -> np.ndarray:
    """S − I/2 at z, on the inputs that take most part in its largest eigenvalue in any units."""
    stored, solve = stored_inputs(layout), _solver(A, z)
    delays = z ** -layout.age[stored], (stored, layout.signal[stored])
    memory = sparse.eye_array(layout.m) - K @ sparse.csc_array(delays, shape=B.shape)

    def times(v: np.ndarray) -> np.ndarray:
        return (w := memory @ v) + K @ solve(B @ w, "N") - v / 2

    chosen = inputs = np.arange(layout.m)
    if layout.m > MOST_INPUTS:
        left = right = np.exp(1j * inputs**2)
        for _ in range(POWER_STEPS):
            right = times(right)
            left = memory.T @ (left + B.T @ solve(K.T @ left, "T")) - left / 2
        chosen = np.argsort(np.abs(left * right))[-MOST_INPUTS:]
    return times((inputs[:, None] == chosen) + 0j)[chosen]


def _solver(A: Any, z: complex) -> Callable[[np.ndarray, str], np.ndarray]:
    """A function that solves with zI − A for ``"N"``, and with its transpose for ``"T"``."""
    if sparse.issparse(A):
        return splu(sparse.csc_array(z * sparse.eye_array(A.shape[0]) - A)).solve
    factors = linalg.lu_factor(z * np.eye(len(A)) - A, check_finite=False)
    return lambda v, side: linalg.lu_solve(factors, v, "NT".index(side), check_finite=False)
