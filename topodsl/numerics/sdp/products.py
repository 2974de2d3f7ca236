"""Compiled products for the inner steps, where a call to NumPy or SciPy costs more than its sums.

A vector of the cone is taken with the ``sizes`` of its blocks, and so are the flattened roots R.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from topodsl.numerics.sdp.kernels import compiled

LANCZOS_STEPS = 12


def product_with(matrix: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """The function x ↦ matrix @ x."""
    rows = matrix.tocsr()
    return partial(
        _product, rows.indptr.astype(np.uintp), rows.indices.astype(np.uint32), rows.data
    )


@compiled
def _product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray
) -> np.ndarray:
    result = np.empty(len(indptr) - 1)
    for i in range(len(result)):
        total = 0.0
        for at in range(indptr[i], indptr[i + 1]):
            total += data[at] * x[indices[at]]
        result[i] = total
    return result


@compiled
def congruence(
    sizes: np.ndarray, left: np.ndarray, vector: np.ndarray, right: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The symmetric part of left · M · right in each block M, and the rows times ``weights``."""
    result, low = np.empty(len(vector)), 0
    for n in sizes:
        high = low + n * n
        half = np.dot(left[low:high].reshape(n, n), vector[low:high].reshape(n, n))
        whole, out = np.dot(half, right[low:high].reshape(n, n)), result[low:high].reshape(n, n)
        for i in range(n):
            for j in range(n):
                out[i, j] = (whole[i, j] + whole[j, i]) / 2
        low = high
    for i in range(len(weights)):
        result[low + i] = weights[i] * vector[low + i]
    return result


@compiled
def lanczos_least(sizes: np.ndarray, vector: np.ndarray, least: float) -> float:
    """The least of ``least``, the rows, and each block's least eigenvalue estimated from above."""
    alpha, beta, low = np.zeros(LANCZOS_STEPS), np.zeros(LANCZOS_STEPS + 1), 0
    for n in sizes:
        block, q, before = vector[low : low + n * n].reshape(n, n), np.empty(n), np.zeros(n)
        low += n * n
        for i in range(n):
            q[i] = (-1.0 if i * i % 7 < 2 else 1.0) / np.sqrt(n)  # any irregular unit vector
        steps, size = 0, 0.0
        while steps < min(n, LANCZOS_STEPS):
            image, along, square = np.dot(block, q), 0.0, 0.0
            for i in range(n):
                along += image[i] * q[i]
            for i in range(n):
                image[i] -= along * q[i] + beta[steps] * before[i]
                square += image[i] * image[i]
            alpha[steps], beta[steps + 1] = along, np.sqrt(square)
            steps += 1
            size = max(size, abs(along) + beta[steps - 1] + beta[steps])
            if not beta[steps] > 1e-8 * size:
                break
            for i in range(n):
                before[i], q[i] = q[i], image[i] / beta[steps]
        # Bisect for the largest shift that leaves the tridiagonal matrix positive definite.
        floor, shift = -size, least
        while least - floor > 1e-3 * abs(least) and np.isfinite(floor):
            pivot = 1.0
            for i in range(steps):
                if pivot > 0:
                    pivot = alpha[i] - shift - beta[i] * beta[i] / pivot
            floor, least = (shift, least) if pivot > 0 else (floor, shift)
            shift = (floor + least) / 2
    for i in range(low, len(vector)):
        least = min(least, vector[i])
    return least
