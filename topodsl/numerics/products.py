"""Matrix products that skip the zeros of a large and sparse factor.

`product` and `congruence` take the factor F in either form, and choose the quicker way. A caller
that uses one F many times passes it through `sparse_if_quicker` first, so that its zeros are found
once.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from scipy import sparse

MIN_SPARSE_SIZE = 500
"""With fewer rows or columns than this, a dense product is quicker than finding the zeros."""

MAX_SPARSE_DENSITY = 0.04
"""Above this share of nonzero entries, a dense product is quicker."""

MIN_COMPILED_WORK = 500_000
"""From this many multiplications on, a product is worth loading the compiled kernel for."""

STRIP_ROWS = 64
"""`congruence` works on this many rows at a time, which stay in the processor's cache."""

Matrix: TypeAlias = np.ndarray | sparse.csr_array


def compressed(M: np.ndarray) -> sparse.csr_array:
    """M in compressed rows. SciPy's own conversion takes several times as long."""
    places = np.flatnonzero(M != 0)
    rows, columns = np.divmod(places, M.shape[1])
    row_starts = np.searchsorted(rows, np.arange(len(M) + 1))
    return sparse.csr_array((M[rows, columns].astype(float), columns, row_starts), shape=M.shape)


def sparse_if_quicker(M: Matrix) -> Matrix:
    """M in compressed rows if that makes products with it quicker, and else M as it is."""
    if not isinstance(M, np.ndarray) or min(M.shape) < MIN_SPARSE_SIZE:
        return M
    if np.count_nonzero(M != 0) < MAX_SPARSE_DENSITY * M.size:
        return compressed(M)
    return M


def product(F: Matrix, X: np.ndarray) -> np.ndarray:
    """F X."""
    F = sparse_if_quicker(F)
    if isinstance(F, np.ndarray) or F.nnz * X.shape[1] < MIN_COMPILED_WORK:
        return F @ X
    return _rows_times(F, 0, F.shape[0], X)


def congruence(F: Matrix, X: np.ndarray) -> np.ndarray:
    """F X Fᵀ."""
    F = sparse_if_quicker(F)
    if isinstance(F, np.ndarray):
        return F @ X @ F.T
    rows = F.shape[0]
    X = np.ascontiguousarray(X, dtype=float)
    result = np.empty((rows, rows))
    for first in range(0, rows, STRIP_ROWS):
        # A strip of F X Fᵀ is (F (strip of F X)ᵀ)ᵀ, so the sparse factor is always on the left.
        strip = _rows_times(F, first, min(first + STRIP_ROWS, rows), X)
        result[first : first + STRIP_ROWS] = _rows_times(F, 0, rows, strip.T).T
    return result


def _rows_times(F: sparse.csr_array, first: int, end: int, X: np.ndarray) -> np.ndarray:
    """F[first:end] X, by the compiled kernel."""
    from topodsl.numerics.sparse_kernel import rows_times  # Importing numba is slow.

    if F.shape[1] != len(X):
        raise ValueError(f"A matrix of {F.shape[1]} columns cannot multiply one of {len(X)} rows.")
    result = np.empty((end - first, X.shape[1]))
    X = np.ascontiguousarray(X, dtype=float)
    rows_times(F.indptr[first : end + 1], F.indices, F.data, X, result)
    return result
