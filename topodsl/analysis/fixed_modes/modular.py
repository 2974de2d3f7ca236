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


def reciprocal(residue: int) -> int:
    """The residue whose product with this nonzero one is 1."""
    return pow(int(residue), -1, PRIME)


def row_reduced(matrix: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The reduced row echelon form, and its pivot columns."""
    matrix = matrix.copy()
    pivots: list[int] = []
    for column in range(matrix.shape[1]):
        row = len(pivots)
        nonzero = np.flatnonzero(matrix[row:, column])
        if not nonzero.size:
            continue
        other = row + nonzero[0]
        matrix[[row, other]] = matrix[[other, row]]
        pivot_row = matrix[row] * reciprocal(matrix[row, column]) % PRIME
        matrix = (matrix - np.outer(matrix[:, column], pivot_row)) % PRIME
        matrix[row] = pivot_row
        pivots.append(column)
    return matrix, pivots


def nonzero_spectrum(A: np.ndarray) -> Polynomial:
    """det(zI − A) without its roots at 0.

    A is brought to Hessenberg form H. The polynomial pₖ of H's leading k × k block then follows
    from p₀ = 1 and

        pₖ₊₁ = z·pₖ − Σ H[i, k] · H[i+1, i] ⋯ H[k, k−1] · pᵢ,    summed over i ≤ k.
    """
    H = _hessenberg(A)
    n = len(A)
    # Column k holds pₖ, the lowest power first.
    minors = np.zeros((n + 1, n + 1), dtype=np.int64)
    minors[0, 0] = 1
    subdiagonal_products = np.ones(n, dtype=np.int64)
    for k in range(n):
        subdiagonal_products[:k] = subdiagonal_products[:k] * H[k, k - 1] % PRIME
        weights = subdiagonal_products[: k + 1] * H[: k + 1, k] % PRIME
        minors[1:, k + 1] = minors[:-1, k]
        minors[:, k + 1] = (minors[:, k + 1] - times(minors[:, : k + 1], weights)) % PRIME
    lowest_power = np.flatnonzero(minors[:, n])[0]
    return minors[lowest_power:, n][::-1].tolist()


def _hessenberg(A: np.ndarray) -> np.ndarray:
    """A matrix that is similar to A and zero below its subdiagonal, by elimination."""
    H = A.copy()
    for k in range(1, len(A) - 1):
        nonzero = np.flatnonzero(H[k:, k - 1])
        if not nonzero.size:
            continue
        other = k + nonzero[0]
        H[[k, other]] = H[[other, k]]
        H[:, [k, other]] = H[:, [other, k]]
        ratios = H[k + 1 :, k - 1] * reciprocal(H[k, k - 1]) % PRIME
        H[k + 1 :] = (H[k + 1 :] - np.outer(ratios, H[k])) % PRIME
        H[:, k] = (H[:, k] + times(H[:, k + 1 :], ratios)) % PRIME
    return H


def common_factor(first: Polynomial, second: Polynomial) -> Polynomial:
    """The monic greatest common divisor."""
    return [int(term) for term in gf_gcd(ZZ.map(first), ZZ.map(second), PRIME, ZZ)]


def quotient(whole: Polynomial, factor: Polynomial) -> Polynomial | None:
    """``whole / factor``, or None if that leaves a remainder."""
    result, remainder = gf_div(ZZ.map(whole), ZZ.map(factor), PRIME, ZZ)
    return None if remainder else [int(term) for term in result]
