"""Exact linear algebra modulo a prime, on integer arrays.

A nonzero polynomial of degree d vanishes at a random point with probability at most d / PRIME, so
one random point stands for generic values of all symbols and gains at once.
"""

from __future__ import annotations

import numpy as np
from sympy import ZZ
from sympy.polys.galoistools import gf_div, gf_gcd

PRIME = 2**31 - 1
"""Small enough that a product of two residues fits in 64 bits."""

Polynomial = list[int]
"""Coefficients, the highest power first."""


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A matrix product, with the right factor split in halves so that no sum overflows."""
    high, low = np.divmod(right, 2**16)
    return (left @ high % PRIME * 2**16 + left @ low) % PRIME


def row_reduced(matrix: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The reduced row echelon form, and its pivot columns."""
    matrix, pivots = matrix.copy(), list[int]()
    for column in range(matrix.shape[1]):
        row = len(pivots)
        if (below := np.flatnonzero(matrix[row:, column])).size:
            matrix[[row, row + below[0]]] = matrix[[row + below[0], row]]
            unit = matrix[row] * pow(int(matrix[row, column]), -1, PRIME) % PRIME
            matrix = (matrix - np.outer(matrix[:, column], unit)) % PRIME
            matrix[row] = unit
            pivots.append(column)
    return matrix, pivots


def nonzero_spectrum(A: np.ndarray) -> Polynomial:
    """det(zI − A) without its roots at 0, by reduction to Hessenberg form."""
    H, n = A.copy(), len(A)
    for k in range(1, n - 1):
        if (below := np.flatnonzero(H[k:, k - 1])).size:
            swap = [k, k + below[0]]
            H[swap] = H[swap[::-1]]
            H[:, swap] = H[:, swap[::-1]]
            ratios = H[k + 1 :, k - 1] * pow(int(H[k, k - 1]), -1, PRIME) % PRIME
            H[k + 1 :] = (H[k + 1 :] - np.outer(ratios, H[k])) % PRIME
            H[:, k] = (H[:, k] + times(H[:, k + 1 :], ratios)) % PRIME
    # Column k holds the polynomial of the leading k × k block, the lowest power first.
    minors, chain = np.zeros((n + 1, n + 1), dtype=np.int64), np.ones(n, dtype=np.int64)
    minors[0, 0] = 1
    for k in range(n):
        chain[:k] = chain[:k] * H[k, k - 1] % PRIME
        minors[1:, k + 1] = minors[:-1, k]
        lower = times(minors[:, : k + 1], chain[: k + 1] * H[: k + 1, k] % PRIME)
        minors[:, k + 1] = (minors[:, k + 1] - lower) % PRIME
    return minors[np.flatnonzero(minors[:, n])[0] :, n][::-1].tolist()


def common_factor(first: Polynomial, second: Polynomial) -> Polynomial:
    return [int(term) for term in gf_gcd(ZZ.map(first), ZZ.map(second), PRIME, ZZ)]


def quotient(whole: Polynomial, factor: Polynomial) -> Polynomial | None:
    """``whole / factor``, or None if that leaves a remainder."""
    result, remainder = gf_div(ZZ.map(whole), ZZ.map(factor), PRIME, ZZ)
    return None if remainder else [int(term) for term in result]
