"""The Nesterov-Todd scaling of a primal-dual pair, kept in place of the pair itself."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from topodsl.numerics.sdp.products import congruence, lanczos_least
from topodsl.numerics.sdp.program import Conic


class Scaling:
    """R in each block, with Rᵀ S R = R⁻¹ Z R⁻ᵀ = Λ diagonal, and likewise w s = z / w in each row.

    Near the central path Λ is near a multiple of I however ill-conditioned S and Z are, so steps
    are taken in the scaled space, and R is updated as a product.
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
        # For each entry of a vector of the cone: the eigenvalue of its row and of its column.
        self._left, self._right = np.empty((2, len(conic.constant)), dtype=int)
        first = 0
        for left, right in zip(conic.blocks(self._left), conic.blocks(self._right), strict=True):
            right[:] = np.arange(first, first := first + len(left))
            left[:] = right.T
        self._left[conic.rows] = self._right[conic.rows] = np.arange(first, self.degree)
        self._set(np.ones(self.degree))

    def _set(self, eigenvalues: np.ndarray) -> None:
        self.point = np.zeros(len(self._left))  # Λ
        self.point[self.diagonal] = self.eigenvalues = eigenvalues
        self._flat = np.concatenate([np.zeros(0), *(R.ravel() for R in self.roots)])
        self._transposed = np.concatenate([np.zeros(0), *(R.T.ravel() for R in self.roots)])
        left, right = eigenvalues[self._left], eigenvalues[self._right]
        self._sum, self._whiten = left + right, 1 / np.sqrt(left * right)

    def scale(self, primal: np.ndarray) -> np.ndarray:
        """Rᵀ S R."""
        return congruence(self._sizes, self._transposed, primal, self._flat, self.weights)

    def unscale(self, dual: np.ndarray) -> np.ndarray:
        """R Z̃ Rᵀ, the adjoint of ``scale``."""
        return congruence(self._sizes, self._flat, dual, self._transposed, self.weights)

    def primal(self) -> np.ndarray:
        """S = R⁻ᵀ Λ R⁻¹."""
        result = self.point.copy()
        for R, block in zip(self.roots, self.conic.blocks(result), strict=True):
            inverse = np.linalg.inv(R)
            block[:] = inverse.T @ block @ inverse
        result[self.conic.rows] /= self.weights
        return result

    def quotient(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The Y with Λ Y + Y Λ = first · second + second · first."""
        result, conic = np.empty(len(first)), self.conic
        for n, span in zip(conic.sizes, conic.spans, strict=True):
            block = first[span].reshape(n, n).dot(second[span].reshape(n, n))
            np.add(block, block.T, out=result[span].reshape(n, n))
        result[conic.rows] = 2 * first[conic.rows] * second[conic.rows]
        return result / self._sum

    def recentring(self, S: np.ndarray, Z: np.ndarray, low: float, high: float) -> np.ndarray:
        """What to add to S + Z to move the eigenvalues of (S Z + Z S) / 2 towards [low, high]."""

        def change(values: np.ndarray) -> np.ndarray:
            return np.maximum(values.clip(low, high) - values, -high)

        result = self.quotient(S, Z) * self._sum / 2
        for block in self.conic.blocks(result):
            values, vectors = np.linalg.eigh(block)
            block[:] = (vectors * change(values)) @ vectors.T
        result[self.conic.rows] = change(result[self.conic.rows])
        return 2 * result / self._sum

    def contains(self, vector: np.ndarray) -> bool:
        """Whether a vector is inside the cone."""
        blocks, rows = self.conic.blocks(vector), vector[self.conic.rows]
        return bool((rows > 0).all()) and not any(lapack.dpotrf(block)[1] for block in blocks)

    def rough_reach(self, step: np.ndarray, limit: float) -> float:
        """As ``reach`` and far cheaper, but now and then too large."""
        return -1 / lanczos_least(self._sizes, step * self._whiten, -1 / limit)

    def reach(self, step: np.ndarray, limit: float) -> float:
        """The largest α up to ``limit`` with Λ + α · step in the cone, to a few digits."""
        relative = step * self._whiten
        least = relative[self.conic.rows].min(initial=-1 / limit)
        for block in self.conic.blocks(relative):
            shifted = block.copy()
            shifted.flat[:: len(block) + 1] -= least
            # Cholesky is far cheaper than an eigenvalue, and clears most blocks.
            if lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)[1]:
                values = lapack.dsyevx(block.T, compute_v=False, range="I", iu=1, abstol=1e-3)[0]
                least = min(least, values[0])
        return -1 / least

    def advance(self, primal_step: np.ndarray, dual_step: np.ndarray) -> None:
        """Move to the scaled pair Λ + primal_step, Λ + dual_step, and scale that anew."""
        conic, S, Z = self.conic, self.point + primal_step, self.point + dual_step
        roots, eigenvalues = [], []
        for R, primal, dual in zip(self.roots, conic.blocks(S), conic.blocks(Z), strict=True):
            L, failed = lapack.dpotrf(dual.T, lower=True)
            squares, V, stuck = lapack.dsyevd(L.T.dot(primal).dot(L).T)
            if failed or stuck or not squares[0] > 0:
                raise np.linalg.LinAlgError("the step left the cone")
            eigenvalues.append(np.sqrt(squares))
            roots.append(R.dot(L.dot(V / np.sqrt(eigenvalues[-1]))))
        s, z = S[conic.rows], Z[conic.rows]
        self.roots, self.weights = roots, self.weights * np.sqrt(z / s)
        self._set(np.concatenate([*eigenvalues, np.sqrt(s * z)]))
