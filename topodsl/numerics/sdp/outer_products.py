"""Recognise the coefficients F = v wᵀ + w vᵀ in which neither vector is a unit vector.

They come from a product A·G·S with full matrices on both sides of the variable G. `find_terms`
takes them as dense, though each is one term of the Schur complement.

1. A row r with Fᵣᵣ = 0 has vᵣ = 0 or wᵣ = 0, so it is a multiple of one of the vectors. Call that
   vector w, and scale it so that its largest entry, at c, is 1.
2. Column c of F is v + w·v_c, and F_cc = 2v_c. That gives v.
3. The term is kept if it gives F back to rounding.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-13
"""A term must give back its coefficient to this share of the largest entry, and two vectors count
as one if they agree as well. More would spoil the Newton steps, and less would miss true terms."""


class OuterProduct(NamedTuple):
    """The matrix weight · (v wᵀ + w vᵀ). The largest entry of each vector is 1."""

    weight: float
    v: np.ndarray
    w: np.ndarray


def as_outer_product(F: np.ndarray) -> OuterProduct | None:
    """A symmetric matrix as one term, if the steps of the module's docstring find that it is."""
    row_sizes = np.abs(F).max(axis=1)
    usable_sizes = np.where(F.diagonal() == 0, row_sizes, 0)
    if not usable_sizes.any():
        return None
    row = F[usable_sizes.argmax()]
    c = np.abs(row).argmax()
    w = row / row[c]
    v = F[:, c] - w * F[c, c] / 2
    half = np.outer(v, w)
    if np.abs(half + half.T - F).max() > _ROUNDING * row_sizes.max():
        return None
    weight = v[np.abs(v).argmax()]
    return OuterProduct(weight=weight, v=v / weight, w=w)


class VectorTable:
    """Up to ``capacity`` different vectors of length n, which begin with the unit vectors."""

    def __init__(self, n: int, capacity: int) -> None:
        self._in_use = n
        self._vectors = np.eye(capacity, n)
        self._probe = np.sqrt(np.arange(2, n + 2))
        self._checksums = self._vectors @ self._probe

    @property
    def vectors(self) -> np.ndarray:
        return self._vectors[: self._in_use]

    @property
    def has_room_for_a_term(self) -> bool:
        return self._in_use + 2 <= len(self._vectors)

    def index_of(self, vector: np.ndarray) -> int:
        """The row that holds a vector whose largest entry is 1. It is added if it is new."""
        checksum = vector @ self._probe
        nearest = int(np.abs(self._checksums[: self._in_use] - checksum).argmin())
        if np.abs(self._vectors[nearest] - vector).max() <= _ROUNDING:
            return nearest
        self._vectors[self._in_use] = vector
        self._checksums[self._in_use] = checksum
        self._in_use += 1
        return self._in_use - 1
