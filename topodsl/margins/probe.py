"""A quick look for a thin disk margin in a loop that is too large to sample closely.

A few frequencies are solved by sparse factorisation, on a subset of the inputs. Both can only
overstate the margin, so a thin one that is found is real, while a narrow peak can be missed.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from topodsl.margins.closed_loop import ClosedLoop
from topodsl.margins.realisation import stored_inputs
from topodsl.numerics.structured import common_scaling, lower_bound, norm_bound, scaled

ANGLES = np.append(np.geomspace(0.01, 1, 9), [1.5, 2.2, np.pi])
"""The frequencies, in radians a sample. Each costs one factorisation."""

MOST_INPUTS = 32
"""How many inputs are looked at together. Each costs one solve at each frequency."""


def margin_at_most(loop: ClosedLoop, thin: float) -> float:
    """A bound from above on the disk margin, or infinity if it finds none below ``thin``."""
    layout, stored = loop.layout, stored_inputs(loop.layout)
    K, B = sparse.csr_array(loop.K), sparse.csc_array(loop.B)
    A, eye = sparse.csc_array(loop.region.dynamics[0]) + B @ K, sparse.eye_array(layout.size)
    top = 0.0
    for z in np.exp(1j * ANGLES):
        delays = z ** -layout.age[stored], (stored, layout.signal[stored])
        memory = sparse.eye_array(layout.m) - K @ sparse.csc_array(delays, shape=B.shape)
        solve = splu(sparse.csc_array(z * eye - A)).solve

        def times_M(
            v: np.ndarray, solve: Callable = solve, memory: np.ndarray = memory
        ) -> np.ndarray:
            return (w := memory @ v) + K @ solve(B @ w) - v / 2

        chosen = np.arange(layout.m)
        if layout.m > MOST_INPUTS:
            # The inputs that take most part in the largest eigenvalue, whatever their units.
            left = right = np.exp(1j * chosen**2)
            for _ in range(3):
                right = times_M(right)
                left = memory.T @ (left + B.T @ solve(K.T @ left, "T")) - left / 2
            chosen = np.argsort(np.abs(left * right))[-MOST_INPUTS:]
        M = times_M((np.arange(layout.m)[:, None] == chosen) + 0j)[None, chosen]
        if norm_bound(M)[0] > max(top, 1 / thin):
            top = max(top, lower_bound(scaled(M[0], common_scaling(M))))
    return 1 / top if top * thin > 1 else math.inf
