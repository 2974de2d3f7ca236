"""A compiled product of a sparse and a dense matrix, which is about twice as quick as SciPy's.

It stands in a file of its own because numba is slow to import.
"""

from __future__ import annotations

import contextlib

import numba
import numpy as np


@numba.njit(nogil=True, fastmath={"contract"})
def rows_times(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, X: np.ndarray, out: np.ndarray
) -> None:
    """Write the product of compressed sparse rows and X into ``out``, four terms at a time."""
    width = X.shape[1]
    for i in range(len(starts) - 1):
        row, first, end = out[i], starts[i], starts[i + 1]
        odd = first + (end - first) % 4
        if odd == first:
            for j in range(width):
                row[j] = 0.0
        else:
            a, p = values[first], X[columns[first]]
            for j in range(width):
                row[j] = a * p[j]
        for k in range(first + 1, odd):
            a, p = values[k], X[columns[k]]
            for j in range(width):
                row[j] += a * p[j]
        for k in range(odd, end, 4):
            a, b, c, d = values[k], values[k + 1], values[k + 2], values[k + 3]
            p, q, r, s = X[columns[k]], X[columns[k + 1]], X[columns[k + 2]], X[columns[k + 3]]
            for j in range(width):
                row[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]


with contextlib.suppress(RuntimeError):  # There may be nowhere to write the cache.
    rows_times.enable_caching()
