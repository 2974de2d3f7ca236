"""Assemble and factor the Schur complement Hᵢⱼ = Σ tr(Fᵢ W Fⱼ W), where W = R Rᵀ in each block.

For k variables in H, the Cholesky factorisation takes k³/3 operations and 8k² bytes. The early
iterations of a large program do it in single precision, with 4k² more bytes. Everything that is
checked stays in double precision.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.linalg import blas, lapack

from topodsl.numerics.sdp.kernels import add_rows, add_terms
from topodsl.numerics.sdp.rounded import RoundedCholesky
from topodsl.numerics.sdp.sparsity import BlockSparsity, Corner, Dense, Sparsity

ACTIVE = 1e2
"""A multiplier stays in H once its block outweighs its bound by this factor."""
CHUNK = 1 << 19
"""The most entries in a temporary stack of n × n matrices. It trades memory for speed."""
ROUNDED_FROM = 250
"""From this many variables on, factoring in single precision saves time."""
ROUNDED_ERROR = 0.1
"""Single precision is used for as long as a test vector shows a smaller relative error."""
GROWTH = 10
"""That error grows by about this factor in an iteration."""


class Schur:
    """Solves H u = b. Only the main variables and the active multipliers are factored."""

    def __init__(self, structure: Sparsity) -> None:
        self.structure = structure
        rows = structure.rows
        self._rows = rows.indptr.astype(int), rows.indices.astype(int), rows.data
        self._matrix = np.zeros((0, 0))
        self._frozen: np.ndarray | None = None
        self.ridge = 0.0
        self.rounded: RoundedCholesky | None = None
        self._may_round = len(structure.main) >= ROUNDED_FROM

    def factor(self, roots: list[np.ndarray], row_weights: np.ndarray) -> None:
        """Factor H, with the least ridge that lets Cholesky through."""
        self.rounded = None
        while True:
            self._assemble(roots, row_weights)
            H = self._matrix
            if not len(H):
                return
            if self._may_round and self._factor_rounded(roots):
                return
            if self._frozen is None:
                sizes = self._magnitudes(roots)
                self._frozen = np.zeros(self.structure.rows.shape[1], dtype=bool)
                if _cholesky(H) and _independent(H.diagonal(), sizes):
                    return
                # Under the identity scaling, a small pivot means dependent coefficients.
                plain = [np.eye(len(R)) for R in roots]
                self._assemble(plain, np.ones(len(row_weights)))
                self._frozen[self._order[_dependent(self._matrix, self._magnitudes(plain))]] = True
                continue
            if self.ridge:
                H.flat[:: len(H) + 1] += self.ridge * self._magnitudes(roots)
            frozen = np.flatnonzero(self._frozen[self._order])
            H[frozen, frozen] = 1e200  # which holds those variables at zero
            if _cholesky(H):
                return
            self.ridge = max(10 * self.ridge, 2e-16)
            if self.ridge > 1e-6:
                raise np.linalg.LinAlgError("the Schur complement is not positive definite")

    def _factor_rounded(self, roots: list[np.ndarray]) -> bool:
        """Try single precision, and say whether it is accurate enough.

        Once it is not, it is never tried again.
        """
        factors = RoundedCholesky(self._matrix)
        serves = factors.error < ROUNDED_ERROR
        if serves and self._frozen is None:
            serves = _independent(factors.pivots, self._magnitudes(roots))
        if serves:
            self.rounded, self._frozen = factors, np.zeros(self.structure.rows.shape[1], bool)
        self._may_round = serves and GROWTH * factors.error < ROUNDED_ERROR
        return serves

    def _magnitudes(self, roots: list[np.ndarray]) -> np.ndarray:
        """The diagonal of H had no terms cancelled, which sets the size of its rounding errors."""
        result = np.abs(self._matrix.diagonal())
        for block, R in zip(self.structure.blocks, roots, strict=True):
            number, word, unit, weight = block.terms
            norms = np.linalg.norm(block.words @ R, axis=1)
            sizes = np.abs(weight) * norms[word] * norms[unit]
            result[: len(number)] += sizes.sum(axis=1) ** 2
        return result

    def solve(self, b: np.ndarray) -> np.ndarray:
        reduced = b.copy()
        for part in self._eliminated:
            part.reduce(b, reduced)
        u = np.zeros(len(b))
        if self.rounded is not None:
            u[self._order] = self.rounded.solve(reduced[self._order])
        elif len(self._order):
            half = blas.dtrsv(self._matrix.T, reduced[self._order], lower=True)
            u[self._order] = blas.dtrsv(self._matrix.T, half, lower=True, trans=1)
        for part in self._eliminated:
            part.recover(b, u)
        return u

    def _assemble(self, roots: list[np.ndarray], row_weights: np.ndarray) -> None:
        structure = self.structure
        k = structure.rows.shape[1]
        pairs = list(zip(structure.blocks, roots, strict=True))
        groups = [_DensePart(block.dense, R) for block, R in pairs if block.dense]
        self._order = structure.main
        if any(group.dense.loose.any() for group in groups):
            bounds = structure.rows.power(2).T @ row_weights
            self._order = np.concatenate([self._order, *(g.choose(bounds) for g in groups)])
        size = len(self._order)
        position = np.full(k, -1)
        position[self._order] = np.arange(size)
        if len(self._matrix) != size:
            self._matrix = np.empty((size, size))
        H = self._matrix
        H.fill(0)

        self._eliminated: list[_CornerPart | _DensePart] = []
        for block, R in pairs:
            if block.corner:
                self._eliminated.append(corner := _CornerPart(block, block.corner, R))
                corner.add(H)
            else:
                scaled = block.words @ R
                gram = scaled @ scaled.T
                add_terms(H, gram, gram, 2.0, *block.terms)
        add_rows(H, *self._rows, row_weights, position)
        for group in groups:
            group.add(H, position, self._order)
            if group.dropped.any():
                self._eliminated.append(group)


def _cholesky(H: np.ndarray) -> bool:
    """Factor the upper triangle in place, and say whether that worked."""
    return not lapack.dpotrf(H.T, lower=True, clean=False, overwrite_a=True)[1]


def _independent(pivots: np.ndarray, sizes: np.ndarray) -> bool:
    return bool((pivots**2 > 1e-10 * sizes).all())


def _dependent(H: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The columns that pivoted Cholesky finds to be combinations of the others."""
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
    _, pivots, rank, _ = lapack.dpstrf((H * scale * scale[:, None]).T, tol=1e-13, lower=True)
    return pivots[rank:] - 1


@cache
def _packing(size: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The upper triangle, and the factors that make packing it preserve inner products."""
    upper = np.triu_indices(size)
    return upper, np.where(upper[0] == upper[1], 1, np.sqrt(2))


class _CornerPart:
    """A block with its free corner c eliminated.

    Split W = Ŵ + W̃, with Ŵ = W[:, c] W[c, c]⁻¹ W[c, :]. Eliminating the corner subtracts
    tr(Fᵢ Ŵ Fⱼ Ŵ), which leaves tr(Fᵢ W̃ Fⱼ (W̃ + 2Ŵ)), free of cancellation.
    """

    def __init__(self, block: BlockSparsity, corner: Corner, R: np.ndarray) -> None:
        self.block, self.corner = block, corner
        size = len(corner.indices)
        packed, reflectors, _, _ = lapack.dgeqrf(R[corner.indices].T)
        self.rotated = lapack.dormqr("R", "N", packed, reflectors, R, 32 * len(R))[0]
        inverse = lapack.dtrtri(self.rotated[corner.indices, :size] * np.tri(size), lower=True)[0]
        self.inverse = inverse.T @ inverse  # W[c, c]⁻¹
        self.lift = self.rotated[:, :size] @ inverse  # W[:, c] W[c, c]⁻¹

    def add(self, H: np.ndarray) -> None:
        size = len(self.inverse)
        scaled = self.block.words @ self.rotated
        inside, outside = scaled[:, :size], scaled[:, size:]
        rest = outside @ outside.T
        both = rest + 2 * (inside @ inside.T)
        add_terms(H, rest, both, 1.0, *self.block.terms)
        add_terms(H, both, rest, 1.0, *self.block.terms)

    def reduce(self, b: np.ndarray, reduced: np.ndarray) -> None:
        corner = self.corner
        self.target = (b[corner.variables] / corner.weight)[corner.entry]
        reduced -= corner.adjoint(self.lift.dot(self.target).dot(self.lift.T).ravel())

    def recover(self, b: np.ndarray, u: np.ndarray) -> None:
        corner, n = self.corner, len(self.lift)
        moved = corner.apply(u).reshape(n, n)
        step = self.inverse.dot(self.target).dot(self.inverse)
        step -= self.lift.T.dot(moved).dot(self.lift)
        u[corner.variables] = (step + step.T).ravel()[corner.place] / (2 * corner.value)


class _DensePart:
    """The dense coefficients of a block, scaled on their support: the rows of B.

    Their part of H is B Bᵀ + D, with D diagonal from their bounds. Where they outnumber the
    columns of B, Woodbury's identity eliminates them at a cost linear in their number. It needs
    D⁻¹, so the few whose bound is far from binding stay in H.
    """

    def __init__(self, dense: Dense, R: np.ndarray) -> None:
        self.dense = dense
        basis, triangle = np.linalg.qr(R[dense.support].T)
        self.lift = R @ basis
        size = len(triangle)
        self.upper, self.stretch = _packing(size)
        scaled = triangle @ dense.coefficients @ triangle.T
        self.B = scaled.reshape(-1, size * size).take(self.upper[0] * size + self.upper[1], axis=1)
        self.B *= self.stretch
        self.dropped = np.zeros(len(self.B), dtype=bool)

    def choose(self, bounds: np.ndarray) -> np.ndarray:
        """Decide which loose multipliers to eliminate, and return the others."""
        dense, D = self.dense, bounds[self.dense.variables]
        if not dense.loose.any():
            return dense.variables[:0]
        ratios = dense.loose * np.einsum("ij,ij->i", self.B, self.B) / np.where(dense.loose, D, 1)
        # No more can be independent than B has columns, so no more are kept.
        self.dropped = dense.loose & (ratios <= max(ACTIVE, np.sort(ratios)[-self.B.shape[1] - 1]))
        self.root = np.sqrt(D[self.dropped])
        return dense.variables[dense.loose & ~self.dropped]

    def add(self, H: np.ndarray, position: np.ndarray, order: np.ndarray) -> None:
        kept, at = self.B[~self.dropped], position[self.dense.variables[~self.dropped]]
        main = self.dense.others.shape[0]
        if self.dropped.any():
            self.order, self.variables = order, self.dense.variables[self.dropped]
            self.weighted = self.B[self.dropped] / self.root[:, None]
            identity = np.eye(self.B.shape[1])
            core = np.linalg.cholesky(identity + self.weighted.T @ self.weighted)
            inverse = lapack.dtrtri(core, lower=True)[0]
            self.core = inverse.T @ inverse
            self.coupling = np.zeros((len(H), len(identity)))
            self.coupling[:main] = self._against_main(identity)
            cross = self.coupling[:main] @ kept.T
            self.coupling[at] = kept
            H -= self.coupling @ (identity - self.core) @ self.coupling.T
        else:
            cross = self._against_main(kept)
        H[:main, at] += cross
        H[at, :main] += cross.T
        H[np.ix_(at, at)] += kept @ kept.T

    def _against_main(self, vectors: np.ndarray) -> np.ndarray:
        """The inner products of the scaled main coefficients with rows like those of B."""
        (n, size), (row, column) = self.lift.shape, self.upper
        result = np.empty((self.dense.others.shape[0], len(vectors)))
        for low in range(0, len(vectors), step := max(CHUNK // n**2, 1)):
            chunk = vectors[low : low + step] / self.stretch
            square = np.empty((len(chunk), size, size))
            square[:, row, column] = square[:, column, row] = chunk
            lifted = (self.lift @ square @ self.lift.T).reshape(len(chunk), -1)
            result[:, low : low + step] = self.dense.others @ lifted.T
        return result

    def reduce(self, b: np.ndarray, reduced: np.ndarray) -> None:
        self.image = self.core @ (self.weighted.T @ (b[self.variables] / self.root))
        reduced[self.order] -= self.coupling @ self.image

    def recover(self, b: np.ndarray, u: np.ndarray) -> None:
        image = self.image + self.core @ (self.coupling.T @ u[self.order])
        u[self.variables] = (b[self.variables] / self.root - self.weighted @ image) / self.root
