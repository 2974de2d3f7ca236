"""The Nesterov-Todd scaling of a primal-dual pair, kept in place of the pair itself.

For positive definite S and Z, there is a matrix R with

    Rᵀ S R = R⁻¹ Z R⁻ᵀ = Λ,

where Λ is diagonal. R is a root of the W = R Rᵀ for which W S W = Z. A nonnegative row has a weight
w in its place, with w s = z / w. Near the central path Λ is near a multiple of I, however
ill-conditioned S and Z are. So steps are taken in the scaled space, and R is updated as a product.
When a step leads to the scaled pair S̃ and Z̃, the update is:

1. Factor Z̃ = L Lᵀ.
2. Decompose Lᵀ S̃ L = V Λ² Vᵀ, which gives the new Λ.
3. Replace R by R L V Λ^(−½).
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from topodsl.numerics.sdp.kernels import congruence, lanczos_least
from topodsl.numerics.sdp.program import Conic

EIGENVALUE_TOLERANCE = 1e-3
"""`max_step` finds an eigenvalue to within this. A step stops well short of the cone's edge, so
more digits would be wasted."""


class Scaling:
    """The scaling of every block and row of a program.

    Attributes
    ----------
    roots : list of ndarray
        R for each block.
    weights : ndarray
        w for each row.
    point : ndarray
        Λ as a vector of the cone. It is both the scaled S and the scaled Z.
    diagonal, eigenvalues : ndarray
        Where the diagonals and the rows lie in a vector of the cone, and Λ's entries there.
    degree : int
        The number of those entries.
    """

    def __init__(self, conic: Conic) -> None:
        """Start from S = Z = I."""
        self.conic = conic
        rows = np.arange(conic.rows.start, conic.rows.stop)
        self.diagonal = np.concatenate([conic.diagonal, rows])
        self.degree = len(self.diagonal)
        self._sizes = np.array(conic.sizes, dtype=int)
        self.roots = [np.eye(n) for n in conic.sizes]
        self.weights = np.ones(len(rows))
        self._i, self._j = _eigenvalue_indices(conic)
        self._set_point(np.ones(self.degree))

    def _set_point(self, eigenvalues: np.ndarray) -> None:
        """Take a new Λ, and work out what the other methods need of it and of the roots."""
        self.eigenvalues = eigenvalues
        self.point = np.zeros(len(self._i))
        self.point[self.diagonal] = eigenvalues
        self._flat_R = np.concatenate([np.zeros(0), *(R.ravel() for R in self.roots)])
        self._flat_Rt = np.concatenate([np.zeros(0), *(R.T.ravel() for R in self.roots)])
        lambda_i = eigenvalues[self._i]
        lambda_j = eigenvalues[self._j]
        # Entry by entry, these two turn Y into Λ Y + Y Λ and into Λ^(−½) Y Λ^(−½).
        self._pair_sums = lambda_i + lambda_j
        self._whitening = 1 / np.sqrt(lambda_i * lambda_j)

    def scale(self, primal: np.ndarray) -> np.ndarray:
        """Rᵀ S R."""
        return congruence(self._sizes, self._flat_Rt, primal, self._flat_R, self.weights)

    def unscale(self, dual: np.ndarray) -> np.ndarray:
        """R Z̃ Rᵀ, the adjoint of ``scale``."""
        return congruence(self._sizes, self._flat_R, dual, self._flat_Rt, self.weights)

    def primal(self) -> np.ndarray:
        """S = R⁻ᵀ Λ R⁻¹."""
        S = self.point.copy()
        for R, block in zip(self.roots, self.conic.blocks(S), strict=True):
            inverse = np.linalg.inv(R)
            block[:] = inverse.T @ block @ inverse
        S[self.conic.rows] /= self.weights
        return S

    def quotient(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The Y with Λ Y + Y Λ = first · second + second · first."""
        conic = self.conic
        right_side = np.empty(len(first))
        for n, span in zip(conic.sizes, conic.spans, strict=True):
            product = first[span].reshape(n, n).dot(second[span].reshape(n, n))
            np.add(product, product.T, out=right_side[span].reshape(n, n))
        right_side[conic.rows] = 2 * first[conic.rows] * second[conic.rows]
        return right_side / self._pair_sums

    def recentring(self, S: np.ndarray, Z: np.ndarray, low: float, high: float) -> np.ndarray:
        """What to add to S + Z to move the eigenvalues of (S Z + Z S) / 2 towards [low, high]."""

        def move(values: np.ndarray) -> np.ndarray:
            """The way into the interval. A very large value comes down by no more than ``high``."""
            return np.maximum(values.clip(low, high) - values, -high)

        # This starts as (S Z + Z S) / 2, and each block is replaced by the change that it needs.
        change = self.quotient(S, Z) * self._pair_sums / 2
        for block in self.conic.blocks(change):
            values, vectors = np.linalg.eigh(block)
            block[:] = (vectors * move(values)) @ vectors.T
        change[self.conic.rows] = move(change[self.conic.rows])
        return 2 * change / self._pair_sums

    def contains(self, vector: np.ndarray) -> bool:
        """Whether a vector is inside the cone."""
        if not (vector[self.conic.rows] > 0).all():
            return False
        return all(lapack.dpotrf(block)[1] == 0 for block in self.conic.blocks(vector))

    def max_step(self, step: np.ndarray, limit: float) -> float:
        """The largest α up to ``limit`` with Λ + α · step in the cone, to a few digits.

        It is −1 over the least eigenvalue of Λ^(−½) · step · Λ^(−½).
        """
        whitened = step * self._whitening
        least = whitened[self.conic.rows].min(initial=-1 / limit)
        for block in self.conic.blocks(whitened):
            # Cholesky is far cheaper than an eigenvalue, and shows that most blocks have none less.
            shifted = block.copy()
            shifted.flat[:: len(block) + 1] -= least
            _, has_less = lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
            if has_less:
                values = lapack.dsyevx(
                    block.T, compute_v=False, range="I", iu=1, abstol=EIGENVALUE_TOLERANCE
                )[0]
                least = min(least, values[0])
        return -1 / least

    def estimated_max_step(self, step: np.ndarray, limit: float) -> float:
        """As `max_step` and far cheaper, but now and then too large."""
        return -1 / lanczos_least(self._sizes, step * self._whitening, -1 / limit)

    def advance(self, primal_step: np.ndarray, dual_step: np.ndarray) -> None:
        """Move to the scaled pair Λ + primal_step, Λ + dual_step, and scale that anew.

        No array is changed in place, so a shallow copy keeps the scaling as it was.
        """
        conic = self.conic
        S = self.point + primal_step
        Z = self.point + dual_step
        roots = []
        eigenvalues = []
        for R, S_block, Z_block in zip(self.roots, conic.blocks(S), conic.blocks(Z), strict=True):
            L, cholesky_failed = lapack.dpotrf(Z_block.T, lower=True)
            squares, V, eigenvalues_failed = lapack.dsyevd(L.T.dot(S_block).dot(L).T)
            if cholesky_failed or eigenvalues_failed or not squares[0] > 0:
                raise np.linalg.LinAlgError("the step left the cone")
            block_eigenvalues = np.sqrt(squares)
            eigenvalues.append(block_eigenvalues)
            roots.append(R.dot(L.dot(V / np.sqrt(block_eigenvalues))))
        s = S[conic.rows]
        z = Z[conic.rows]
        self.roots = roots
        self.weights = self.weights * np.sqrt(z / s)
        self._set_point(np.concatenate([*eigenvalues, np.sqrt(s * z)]))


def _eigenvalue_indices(conic: Conic) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a vector of the cone, which eigenvalue goes with its row and its column."""
    of_row = np.empty(len(conic.constant), dtype=int)
    of_column = np.empty(len(conic.constant), dtype=int)
    first = 0
    for row_block, column_block in zip(conic.blocks(of_row), conic.blocks(of_column), strict=True):
        end = first + len(column_block)
        column_block[:] = np.arange(first, end)
        row_block[:] = column_block.T
        first = end
    nonnegative_rows = np.arange(first, first + conic.rows.stop - conic.rows.start)
    of_row[conic.rows] = nonnegative_rows
    of_column[conic.rows] = nonnegative_rows
    return of_row, of_column
