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
    """Write the product of compressed sparse rows and X into ``out``.

    Each row of the product is a weighted sum of rows of X. Its terms are added four at a time,
    which takes a quarter of the passes over the row. The terms that are left over go first.
    """
    width = X.shape[1]
    for i in range(len(starts) - 1):
        row = out[i]
        first = starts[i]
        end = starts[i + 1]
        first_of_fours = first + (end - first) % 4

        # The first term that is left over overwrites the row, which saves clearing it.
        if first_of_fours == first:
            for j in range(width):
                row[j] = 0.0
        else:
            a0 = values[first]
            x0 = X[columns[first]]
            for j in range(width):
                row[j] = a0 * x0[j]
        for k in range(first + 1, first_of_fours):
            a0 = values[k]
            x0 = X[columns[k]]
            for j in range(width):
                row[j] += a0 * x0[j]

        for k in range(first_of_fours, end, 4):
            a0 = values[k]
            a1 = values[k + 1]
            a2 = values[k + 2]
            a3 = values[k + 3]
            x0 = X[columns[k]]
            x1 = X[columns[k + 1]]
            x2 = X[columns[k + 2]]
            x3 = X[columns[k + 3]]
            for j in range(width):
                row[j] += a0 * x0[j] + a1 * x1[j] + a2 * x2[j] + a3 * x3[j]


with contextlib.suppress(RuntimeError):  # There may be nowhere to write the cache.
    rows_times.enable_caching()
