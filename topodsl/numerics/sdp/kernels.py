"""The compiled inner steps of the native solver.

They are here because a call to NumPy or SciPy would cost more than their arithmetic. Each is one
function, with its steps written out, since a call between compiled functions has a cost too.

A sparse matrix is passed as SciPy's three arrays ``indptr``, ``indices`` and ``data``. A vector of
the cone is passed with the ``sizes`` of its blocks. He(M) stands for M + Mᵀ.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numba
import numpy as np
from scipy import sparse

MAX_TERMS = 4
"""A coefficient that needs more terms is treated as dense. The work of `add_terms` grows with the
square of the number of terms."""

SAME_VECTOR = 2e-15
"""Two vectors count as one if every entry agrees to this share, which allows for rounding only."""

SAME_CHECKSUM = 1e-13
"""Two vectors are compared entry by entry only if their checksums agree to this share."""

TILE = 96
"""`add_terms` works on this many columns at a time, whose gathered factors stay in the cache."""

LANCZOS_STEPS = 12
"""The most steps for one block. More would estimate its least eigenvalue better, at more cost."""

LANCZOS_BREAKDOWN = 1e-8
"""Lanczos's method ends early if a new direction is shorter than this share of the block's norm."""

EIGENVALUE_PRECISION = 1e-3
"""The least eigenvalue is bisected to this share, which is enough for the length of a step."""

FLUSH_TO_ZERO = 1e-12
"""In single precision a smaller entry becomes zero, since subnormal products of it are slow."""


def compiled(function: Callable) -> Callable:
    """Compile a function with numba on its first call, and cache it on disk if that is possible."""
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)  # type: ignore[call-overload]
    except RuntimeError:  # There is nowhere to write the cache.
        return numba.njit(**options)(function)  # type: ignore[call-overload]


# Products with vectors of the cone.


def product_with(matrix: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """The function x ↦ matrix @ x."""
    rows = matrix.tocsr()
    indptr = rows.indptr.astype(np.uintp)
    indices = rows.indices.astype(np.uint32)
    return partial(_product, indptr, indices, rows.data)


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
    """The symmetric part of left · M · right in each block M, and the rows times ``weights``.

    ``left`` and ``right`` hold one flattened matrix for each block, as ``vector`` does.
    """
    result = np.empty(len(vector))
    start = 0
    for n in sizes:
        end = start + n * n
        left_product = np.dot(left[start:end].reshape(n, n), vector[start:end].reshape(n, n))
        product = np.dot(left_product, right[start:end].reshape(n, n))
        out = result[start:end].reshape(n, n)
        for i in range(n):
            for j in range(n):
                out[i, j] = (product[i, j] + product[j, i]) / 2
        start = end
    for i in range(len(weights)):
        result[start + i] = weights[i] * vector[start + i]
    return result


@compiled
def lanczos_least(sizes: np.ndarray, vector: np.ndarray, least: float) -> float:
    """The least of ``least``, the rows, and each block's least eigenvalue estimated from above."""
    alpha = np.zeros(LANCZOS_STEPS)
    beta = np.zeros(LANCZOS_STEPS + 1)
    start = 0
    for n in sizes:
        block = vector[start : start + n * n].reshape(n, n)
        start += n * n

        # Reduce the block to a tridiagonal matrix, with alpha on its diagonal and beta beside it.
        q = np.empty(n)
        previous_q = np.zeros(n)
        for i in range(n):
            q[i] = (-1.0 if i * i % 7 < 2 else 1.0) / np.sqrt(n)  # any irregular unit vector
        steps = 0
        norm_bound = 0.0
        while steps < min(n, LANCZOS_STEPS):
            image = np.dot(block, q)
            along_q = 0.0
            squared_length = 0.0
            for i in range(n):
                along_q += image[i] * q[i]
            for i in range(n):
                image[i] -= along_q * q[i] + beta[steps] * previous_q[i]
                squared_length += image[i] * image[i]
            alpha[steps] = along_q
            beta[steps + 1] = np.sqrt(squared_length)
            steps += 1
            norm_bound = max(norm_bound, abs(along_q) + beta[steps - 1] + beta[steps])
            if not beta[steps] > LANCZOS_BREAKDOWN * norm_bound:
                break
            for i in range(n):
                previous_q[i] = q[i]
                q[i] = image[i] / beta[steps]

        # Bisect for the largest shift that leaves the tridiagonal matrix positive definite. The
        # first shift is the least so far, so a block that does not lower it takes one test.
        floor = -norm_bound
        shift = least
        while least - floor > EIGENVALUE_PRECISION * abs(least) and np.isfinite(floor):
            pivot = 1.0
            for i in range(steps):
                if pivot > 0:
                    pivot = alpha[i] - shift - beta[i] * beta[i] / pivot
            if pivot > 0:
                floor = shift
            else:
                least = shift
            shift = (floor + least) / 2
    for i in range(start, len(vector)):
        least = min(least, vector[i])
    return least


# The Schur complement.


@compiled
def find_terms(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    start: int,
    vectors: np.ndarray,
    number: np.ndarray,
    vector: np.ndarray,
    unit: np.ndarray,
    weight: np.ndarray,
) -> int:
    """Write each variable's coefficient in one block as a short sum of terms weight · He(v eᵀ).

    The sparse matrix has a row for each variable, in which the block begins at column ``start``.
    The last four arguments are the fields of a `Terms` to fill in. The table ``vectors`` arrives
    holding the unit vectors, and gains each v that is no multiple of an earlier one. The result is
    the number of its rows that are in use.

    Each term takes the row and the column that hold the most of the remaining nonzeros. So the
    unit vectors e are a greedy vertex cover of the nonzeros.
    """
    capacity, n = vectors.shape
    in_use = n
    checksums = np.zeros(capacity)
    degree = np.zeros(n)
    v = np.zeros(n)
    most_nonzeros = 2 * MAX_TERMS * n
    row = np.zeros(most_nonzeros, np.int64)
    column = np.zeros(most_nonzeros, np.int64)
    value = np.zeros(most_nonzeros)
    for i in range(len(number)):
        # List the nonzeros of this variable's coefficient.
        remaining = 0
        for at in range(indptr[i], indptr[i + 1]):
            place = indices[at] - start
            if 0 <= place < n * n:
                if remaining == len(value):
                    number[i] = -1
                    break
                row[remaining] = place // n
                column[remaining] = place % n
                value[remaining] = data[at]
                remaining += 1

        in_use_before = in_use
        while remaining and number[i] >= 0:
            if number[i] == MAX_TERMS or in_use == capacity:
                number[i] = -1
                in_use = in_use_before
                break

            # Find the row with the most nonzeros.
            for j in range(n):
                degree[j] = 0.0
                v[j] = 0.0
            fullest = row[0]
            for k in range(remaining):
                degree[row[k]] += 1
                if degree[row[k]] >= degree[fullest]:
                    fullest = row[k]

            # Move that row into v, and strike it and its column from the list.
            kept = 0
            for k in range(remaining):
                if row[k] == fullest:
                    # He counts the diagonal twice.
                    v[column[k]] = value[k] / 2 if column[k] == fullest else value[k]
                elif column[k] != fullest:
                    row[kept] = row[k]
                    column[kept] = column[k]
                    value[kept] = value[k]
                    kept += 1
            remaining = kept

            # Make the first nonzero of v one. If it is the only one, v is that unit vector.
            index = 0
            scale = 0.0
            checksum = 0.0
            nonzeros = 0
            for j in range(n):
                if v[j] != 0:
                    if not nonzeros:
                        index = j
                        scale = v[j]
                    nonzeros += 1
                    v[j] /= scale
                    checksum += abs(v[j]) * (j + 1)

            # Look any other v up in the table, and add it if it is new.
            if nonzeros > 1:
                index = in_use
                for w in range(n, in_use):
                    if abs(checksums[w] - checksum) <= SAME_CHECKSUM * checksum:
                        same = True
                        for j in range(n):
                            same &= abs(vectors[w, j] - v[j]) <= SAME_VECTOR * abs(v[j])
                        if same:
                            index = w
                            break
                if index == in_use:
                    checksums[in_use] = checksum
                    for j in range(n):
                        vectors[in_use, j] = v[j]
                    in_use += 1

            term = number[i]
            vector[i, term] = index
            unit[i, term] = fullest
            weight[i, term] = scale
            number[i] += 1
    return in_use


@compiled
def add_terms(
    H: np.ndarray,
    P: np.ndarray,
    Q: np.ndarray,
    factor: float,
    number: np.ndarray,
    vector: np.ndarray,
    unit: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Add factor · (P[v, v′] Q[e, e′] + P[e, v′] Q[v, e′]) for each two terms He(v eᵀ), He(v′ e′ᵀ).

    The last four arguments are the fields of a `Terms`, whose weights multiply each addition. With
    P = Q the Gram matrix of the vectors under W, and factor 2, the sum is tr(Fᵢ W Fⱼ W). Only the
    upper triangle of H is valid afterwards.
    """
    P_tile = np.zeros((len(P), TILE))
    Q_tile = np.zeros((len(P), TILE))
    for tile_start in range(0, len(number), TILE):
        width = min(TILE, len(number) - tile_start)
        for column_term in range(MAX_TERMS):
            # Find the stretch of the tile whose variables have so many terms.
            begin = width
            end = 0
            for j in range(width):
                if number[tile_start + j] > column_term:
                    begin = min(begin, j)
                    end = j + 1
            if not end:
                break
            first_column = tile_start + begin
            length = end - begin

            # Gather P[v′, :] and Q[e′, :] for them, which makes the innermost loop contiguous.
            for j in range(length):
                variable = first_column + j
                v = vector[variable, column_term]
                e = unit[variable, column_term]
                scale = factor * weight[variable, column_term]
                for w in range(len(P)):
                    P_tile[w, j] = P[v, w]
                    Q_tile[w, j] = scale * Q[e, w]

            for i in range(tile_start + end):
                out = H[i, first_column : first_column + length]
                for row_term in range(number[i]):
                    v = vector[i, row_term]
                    e = unit[i, row_term]
                    scale = weight[i, row_term]
                    for j in range(length):
                        out[j] += scale * (
                            P_tile[v, j] * Q_tile[e, j] + P_tile[e, j] * Q_tile[v, j]
                        )


@compiled
def add_rows(
    H: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    position: np.ndarray,
) -> None:
    """Add Σᵣ weights[r] aᵣ aᵣᵀ, over the rows aᵣ of a sparse matrix, to the upper triangle of H.

    ``position`` gives each variable's place in H, and is negative for those that H leaves out.
    """
    for r in range(len(weights)):
        for a in range(indptr[r], indptr[r + 1]):
            i = position[indices[a]]
            if i >= 0:
                for b in range(indptr[r], indptr[r + 1]):
                    j = position[indices[b]]
                    if j >= i:
                        H[i, j] += weights[r] * data[a] * data[b]


@compiled
def scale_to_single(H: np.ndarray, D: np.ndarray, out: np.ndarray) -> None:
    """Write the upper triangle of diag(D) H diag(D) into ``out``, which has single precision."""
    for i in range(len(H)):
        row = H[i, i:]
        column_scales = D[i:]
        out_row = out[i, i:]
        row_scale = D[i]
        for j in range(len(row)):
            entry = row[j] * row_scale * column_scales[j]
            out_row[j] = 0.0 if abs(entry) < FLUSH_TO_ZERO else entry
