"""Assemble and factor the Schur complement H, with which each Newton step solves H u = b.

Let Fᵢ be the coefficient of variable i in a block, and W = R Rᵀ the scaling of that block. Let a be
the coefficients of a nonnegative row, and w its scaling. Summed over the blocks and the rows,

    Hᵢⱼ = Σ tr(Fᵢ W Fⱼ W) + Σ w² aᵢ aⱼ.

`Schur.factor` takes these steps, with the structure that `sparsity` found:

1. Choose the variables of H. They are the main ones, and the multipliers whose bound is far from
   binding. The other multipliers and the corners are eliminated.
2. Add each block's terms, from the Gram matrix of its vectors under W. `_CornerPart` does so for a
   block with a corner. Then add the rows, and the dense coefficients of each `_DensePart`.
3. Factor H by Cholesky. For k variables, that takes k³/3 operations and 8k² bytes. The early
   iterations of a large program do it in single precision, with 4k² more bytes. Everything that is
   checked stays in double precision.
4. If the first factorisation has tiny pivots, find the variables whose coefficients depend on the
   others', and hold them at zero from then on.
5. If Cholesky fails, add a ridge to the diagonal, and raise it until Cholesky succeeds.

`Schur.solve` takes the eliminated variables out of b, solves with the factors, and then recovers
those variables. Only the upper triangle of H is ever valid.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from topodsl.numerics.sdp.kernels import add_rows, add_terms, scale_to_single
from topodsl.numerics.sdp.sparsity import BlockSparsity, Corner, Dense, Sparsity

KEPT_MULTIPLIER_RATIO = 1e2
"""A multiplier stays in H once its block outweighs its bound by this factor."""

MOST_CHUNK_ENTRIES = 1 << 19
"""The most entries in a temporary stack of n × n matrices. It trades memory for speed."""

SINGLE_PRECISION_FROM = 250
"""From this many variables on, factoring in single precision saves time."""

SINGLE_PRECISION_ERROR = 0.1
"""Single precision is used for as long as a test vector shows a smaller relative error."""

ERROR_GROWTH = 10
"""That error grows by about this factor in an iteration."""

SUSPECT_PIVOT = 1e-10
"""A squared pivot below this share of its diagonal entry starts the search for dependent
variables, which costs two more factorisations."""

DEPENDENT_PIVOT = 1e-13
"""In that search, a squared pivot below this share marks a variable as dependent."""

HELD_AT_ZERO = 1e200
"""A diagonal entry so large that the solution is zero in that variable."""

FIRST_RIDGE = 2e-16
"""The first ridge, as a share of each diagonal entry, is about one rounding error."""

RIDGE_GROWTH = 10
"""Each failure raises the ridge by this factor. It trades retries against a needless ridge."""

LARGEST_RIDGE = 1e-6
"""If H needs a larger ridge than this, the solve is given up."""


class Schur:
    """Solves H u = b, for one scaling after another.

    Attributes
    ----------
    ridge : float
        The share of its diagonal that is added to H. It never falls.
    single_precision : SinglePrecisionCholesky or None
        The present factors, if they have single precision.
    """

    def __init__(self, structure: Sparsity) -> None:
        self.structure = structure
        self.ridge = 0.0
        self.single_precision: SinglePrecisionCholesky | None = None
        self._variable_count = structure.rows.shape[1]
        self._row_starts = structure.rows.indptr.astype(int)
        self._row_indices = structure.rows.indices.astype(int)
        self._may_use_single = len(structure.main) >= SINGLE_PRECISION_FROM
        self._H = np.zeros((0, 0))  # Its factor in double precision overwrites it.
        self._variables = structure.main  # those of H, in its order
        self._eliminated: list[_CornerPart | _DensePart] = []
        self._is_dependent: np.ndarray | None = None  # unknown until the first factorisation

    def factor(self, roots: list[np.ndarray], row_weights: np.ndarray) -> None:
        """Factor H for each block's R and each row's w², with the least ridge that will do."""
        self.single_precision = None
        while True:
            self._assemble(roots, row_weights)  # A failed factorisation has overwritten H.
            if not len(self._H):
                return
            if self._may_use_single and self._factor_in_single_precision(roots):
                return
            if self._is_dependent is None:
                if self._factor_if_independent(roots):
                    return
                self._find_dependent_variables(roots, row_weights)
            else:
                if self._factor_with_ridge(roots, self._is_dependent):
                    return
                self._raise_ridge()

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The u with H u = b, in all the variables of the program."""
        reduced = b.copy()
        for part in self._eliminated:
            part.reduce(b, reduced)
        u = np.zeros(len(b))
        if self.single_precision is not None:
            u[self._variables] = self.single_precision.solve(reduced[self._variables])
        elif len(self._variables):
            L = self._H.T
            forward = blas.dtrsv(L, reduced[self._variables], lower=True)
            u[self._variables] = blas.dtrsv(L, forward, lower=True, trans=1)
        for part in self._eliminated:
            part.recover(b, u)
        return u

    def _assemble(self, roots: list[np.ndarray], row_weights: np.ndarray) -> None:
        """Choose the variables of H, and fill in its upper triangle."""
        structure = self.structure
        blocks = list(zip(structure.blocks, roots, strict=True))
        dense_parts = [_DensePart(block.dense, R) for block, R in blocks if block.dense]
        self._variables = structure.main
        if any(part.dense.eliminable.any() for part in dense_parts):
            row_diagonal = structure.rows.power(2).T @ row_weights
            kept = [part.choose_multipliers(row_diagonal) for part in dense_parts]
            self._variables = np.concatenate([structure.main, *kept])

        size = len(self._variables)
        position = np.full(self._variable_count, -1)
        position[self._variables] = np.arange(size)
        if len(self._H) != size:
            self._H = np.empty((size, size))
        H = self._H
        H.fill(0)

        self._eliminated = []
        for block, R in blocks:
            if block.corner:
                corner_part = _CornerPart(block, block.corner, R)
                self._eliminated.append(corner_part)
                corner_part.add_to(H)
            else:
                scaled = block.vectors @ R
                gram = scaled @ scaled.T
                add_terms(H, gram, gram, 2.0, *block.terms)
        add_rows(H, self._row_starts, self._row_indices, structure.rows.data, row_weights, position)
        for part in dense_parts:
            part.add_to(H, position, self._variables)
            if part.is_eliminated.any():
                self._eliminated.append(part)

    def _factor_in_single_precision(self, roots: list[np.ndarray]) -> bool:
        """Try single precision, and say whether it is accurate enough.

        Once it is not, or would not be in the next iteration, it is never tried again.
        """
        factors = SinglePrecisionCholesky(self._H)
        accurate = factors.error < SINGLE_PRECISION_ERROR
        if accurate and self._is_dependent is None:
            accurate = _are_independent(factors.pivots, self._uncancelled_diagonal(roots))
        if accurate:
            self.single_precision = factors
            self._is_dependent = np.zeros(self._variable_count, dtype=bool)
        self._may_use_single = accurate and ERROR_GROWTH * factors.error < SINGLE_PRECISION_ERROR
        return accurate

    def _factor_if_independent(self, roots: list[np.ndarray]) -> bool:
        """Factor H as it is, and say whether that worked with no suspect pivot."""
        diagonal = self._uncancelled_diagonal(roots)
        if not (_cholesky(self._H) and _are_independent(self._H.diagonal(), diagonal)):
            return False
        self._is_dependent = np.zeros(self._variable_count, dtype=bool)
        return True

    def _find_dependent_variables(self, roots: list[np.ndarray], row_weights: np.ndarray) -> None:
        """Judge under the identity scaling, where a small pivot means dependent coefficients."""
        identities = [np.eye(len(R)) for R in roots]
        self._assemble(identities, np.ones(len(row_weights)))
        columns = _dependent_columns(self._H, self._uncancelled_diagonal(identities))
        self._is_dependent = np.zeros(self._variable_count, dtype=bool)
        self._is_dependent[self._variables[columns]] = True

    def _factor_with_ridge(self, roots: list[np.ndarray], is_dependent: np.ndarray) -> bool:
        """Factor H with the present ridge and no dependent variable. Say whether that worked."""
        H = self._H
        if self.ridge:
            H.flat[:: len(H) + 1] += self.ridge * self._uncancelled_diagonal(roots)
        dependent = np.flatnonzero(is_dependent[self._variables])
        H[dependent, dependent] = HELD_AT_ZERO
        return _cholesky(H)

    def _raise_ridge(self) -> None:
        self.ridge = max(RIDGE_GROWTH * self.ridge, FIRST_RIDGE)
        if self.ridge > LARGEST_RIDGE:
            raise np.linalg.LinAlgError("the Schur complement is not positive definite")

    def _uncancelled_diagonal(self, roots: list[np.ndarray]) -> np.ndarray:
        """The diagonal of H had no terms cancelled, which sets the size of its rounding errors."""
        diagonal = np.abs(self._H.diagonal())
        for block, R in zip(self.structure.blocks, roots, strict=True):
            terms = block.terms
            norms = np.linalg.norm(block.vectors @ R, axis=1)
            term_norms = np.abs(terms.weight) * norms[terms.vector] * norms[terms.unit]
            diagonal[: len(term_norms)] += term_norms.sum(axis=1) ** 2
        return diagonal


def _cholesky(H: np.ndarray) -> bool:
    """Factor the upper triangle in place, and say whether that worked."""
    _, failed = lapack.dpotrf(H.T, lower=True, clean=False, overwrite_a=True)
    return not failed


def _are_independent(pivots: np.ndarray, diagonal: np.ndarray) -> bool:
    return bool((pivots**2 > SUSPECT_PIVOT * diagonal).all())


def _dependent_columns(H: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The columns that pivoted Cholesky finds to be combinations of the others."""
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    _, order, rank, _ = lapack.dpstrf(
        (H * scale * scale[:, None]).T, tol=DEPENDENT_PIVOT, lower=True
    )
    return order[rank:] - 1  # LAPACK counts from 1.


class SinglePrecisionCholesky:
    """D H D ≈ L Lᵀ, for the upper triangle of H, with D making the diagonal 1. H is left as it is.

    It is twice as fast as double precision, and accurate enough for the early iterations. ``error``
    is the most that L⁻¹ D H D L⁻ᵀ moves an entry of a vector of signs, and is not finite if there
    is no factor.
    """

    def __init__(self, H: np.ndarray) -> None:
        self._D = 1 / np.sqrt(H.diagonal())
        self._L = np.empty(H.shape, np.float32).T
        scale_to_single(H, self._D, self._L.T)
        _, failed = lapack.spotrf(self._L, lower=True, clean=False, overwrite_a=True)
        self.error = np.inf if failed else self._test_error(H)

    @property
    def pivots(self) -> np.ndarray:
        """The diagonal of the factor of H."""
        return self._L.diagonal() / self._D

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._backward(self._forward(b))

    def _test_error(self, H: np.ndarray) -> float:
        signs = np.where(np.arange(len(H)) ** 2 % 7 < 2, -1.0, 1.0)  # any irregular pattern
        image = self._forward(blas.dsymv(1.0, H.T, self._backward(signs), lower=True))
        return abs(image - signs).max()

    def _forward(self, b: np.ndarray) -> np.ndarray:
        """L⁻¹ D b."""
        return blas.strsv(self._L, self._D * b, lower=True)

    def _backward(self, b: np.ndarray) -> np.ndarray:
        """D L⁻ᵀ b."""
        return self._D * blas.strsv(self._L, b, lower=True, trans=1)


class _CornerPart:
    """A block with its free corner c eliminated.

    Split W = Ŵ + W̃, with Ŵ = W[:, c] W[c, c]⁻¹ W[c, :]. Eliminating the corner subtracts
    tr(Fᵢ Ŵ Fⱼ Ŵ), which leaves tr(Fᵢ W̃ Fⱼ (W̃ + 2Ŵ)), free of cancellation. To get the two parts, R
    is rotated until its rows c are zero beyond the first columns. Those columns are then a root of
    Ŵ, and the others a root of W̃.

    The corner's entries of b make up a symmetric matrix T. If the other variables change the block
    by U, the corner changes by W[c, c]⁻¹ T W[c, c]⁻¹ − Jᵀ U J, where J = W[:, c] W[c, c]⁻¹.
    """

    def __init__(self, block: BlockSparsity, corner: Corner, R: np.ndarray) -> None:
        self.block = block
        self.corner = corner
        size = len(corner.indices)
        reflectors, reflector_scales, _, _ = lapack.dgeqrf(R[corner.indices].T)
        workspace = 32 * len(R)
        self.rotated_R = lapack.dormqr("R", "N", reflectors, reflector_scales, R, workspace)[0]
        corner_root = self.rotated_R[corner.indices, :size] * np.tri(size)
        inverse_root, _ = lapack.dtrtri(corner_root, lower=True)
        self.corner_inverse = inverse_root.T @ inverse_root  # W[c, c]⁻¹
        self.J = self.rotated_R[:, :size] @ inverse_root

    def add_to(self, H: np.ndarray) -> None:
        size = len(self.corner.indices)
        scaled = self.block.vectors @ self.rotated_R
        inside = scaled[:, :size]
        outside = scaled[:, size:]
        outside_gram = outside @ outside.T  # of the vectors under W̃
        mixed_gram = outside_gram + 2 * (inside @ inside.T)  # and under W̃ + 2Ŵ
        add_terms(H, outside_gram, mixed_gram, 1.0, *self.block.terms)
        add_terms(H, mixed_gram, outside_gram, 1.0, *self.block.terms)

    def reduce(self, b: np.ndarray, reduced: np.ndarray) -> None:
        """Take the corner's share out of the ``reduced`` right side, and keep T for `recover`."""
        corner = self.corner
        self.T = (b[corner.variables] / corner.weight)[corner.entry]
        reduced -= corner.adjoint(self.J.dot(self.T).dot(self.J.T).ravel())

    def recover(self, b: np.ndarray, u: np.ndarray) -> None:
        """Fill in the corner's entries of u, once the others are known."""
        corner = self.corner
        n = len(self.J)
        U = corner.apply(u).reshape(n, n)
        change = self.corner_inverse.dot(self.T).dot(self.corner_inverse)
        change -= self.J.T.dot(U).dot(self.J)
        u[corner.variables] = (change + change.T).ravel()[corner.place] / (2 * corner.value)


class _Packing(NamedTuple):
    """How a symmetric matrix is packed into a vector, so that inner products are preserved."""

    row: np.ndarray  # of each entry of the upper triangle
    column: np.ndarray
    factor: np.ndarray  # 1 on the diagonal, and √2 off it


@cache
def _packing(size: int) -> _Packing:
    row, column = np.triu_indices(size)
    return _Packing(row=row, column=column, factor=np.where(row == column, 1, np.sqrt(2)))


class _DensePart:
    """The dense coefficients of a block, scaled on their support and packed into the rows of B.

    Their part of H is B Bᵀ + D, with D diagonal from their bounds. Where they outnumber the
    columns of B, Woodbury's identity eliminates them at a cost linear in their number. It needs
    D⁻¹, so the few whose bound is far from binding stay in H.

    Let E be the rows of D^(−½) B for the eliminated multipliers. Let C have a row like those of B
    for each variable of H, so that C Bᵀ couples the two groups. The elimination subtracts from H

        C (I − N) Cᵀ,    where N = (I + EᵀE)⁻¹.
    """

    def __init__(self, dense: Dense, R: np.ndarray) -> None:
        self.dense = dense
        basis, triangle = np.linalg.qr(R[dense.support].T)
        self.support_root = R @ basis  # the part of R that the dense coefficients see
        size = len(triangle)
        self.packing = _packing(size)
        scaled = triangle @ dense.coefficients @ triangle.T
        upper_triangle = self.packing.row * size + self.packing.column
        self.B = scaled.reshape(-1, size * size).take(upper_triangle, axis=1)
        self.B *= self.packing.factor
        self.is_eliminated = np.zeros(len(self.B), dtype=bool)

    def choose_multipliers(self, row_diagonal: np.ndarray) -> np.ndarray:
        """Decide which of the eliminable multipliers to eliminate, and return the others.

        ``row_diagonal`` is what the rows add to the diagonal of H, for every variable.
        """
        variables = self.dense.variables
        eliminable = self.dense.eliminable
        if not eliminable.any():
            return variables[:0]
        D = row_diagonal[variables]
        block_diagonal = np.einsum("ij,ij->i", self.B, self.B)
        ratios = eliminable * block_diagonal / np.where(eliminable, D, 1)
        # No more can be independent than B has columns, so no more are kept.
        most_kept = self.B.shape[1]
        threshold = max(KEPT_MULTIPLIER_RATIO, np.sort(ratios)[-most_kept - 1])
        self.is_eliminated = eliminable & (ratios <= threshold)
        self.root_D = np.sqrt(D[self.is_eliminated])
        return variables[eliminable & ~self.is_eliminated]

    def add_to(self, H: np.ndarray, position: np.ndarray, variables_of_H: np.ndarray) -> None:
        """Add the dense variables that stay in H, at their ``position``. Eliminate the others."""
        kept_B = self.B[~self.is_eliminated]
        kept_at = position[self.dense.variables[~self.is_eliminated]]
        main_count = self.dense.main_coefficients.shape[0]
        if self.is_eliminated.any():
            self.variables_of_H = variables_of_H
            self.eliminated = self.dense.variables[self.is_eliminated]
            self.E = self.B[self.is_eliminated] / self.root_D[:, None]
            identity = np.eye(self.B.shape[1])
            root = np.linalg.cholesky(identity + self.E.T @ self.E)
            inverse_root, _ = lapack.dtrtri(root, lower=True)
            self.N = inverse_root.T @ inverse_root
            self.C = np.zeros((len(H), len(identity)))
            self.C[:main_count] = self._products_with_main(identity)
            cross = self.C[:main_count] @ kept_B.T
            self.C[kept_at] = kept_B
            H -= self.C @ (identity - self.N) @ self.C.T
        else:
            cross = self._products_with_main(kept_B)
        H[:main_count, kept_at] += cross
        H[kept_at, :main_count] += cross.T
        H[np.ix_(kept_at, kept_at)] += kept_B @ kept_B.T

    def _products_with_main(self, packed: np.ndarray) -> np.ndarray:
        """The inner products of the scaled main coefficients with rows like those of B."""
        n, size = self.support_root.shape
        row, column, factor = self.packing
        main_coefficients = self.dense.main_coefficients
        products = np.empty((main_coefficients.shape[0], len(packed)))
        chunk_length = max(MOST_CHUNK_ENTRIES // n**2, 1)
        for start in range(0, len(packed), chunk_length):
            chunk = slice(start, start + chunk_length)
            triangles = packed[chunk] / factor
            unpacked = np.empty((len(triangles), size, size))
            unpacked[:, row, column] = triangles
            unpacked[:, column, row] = triangles
            unscaled = self.support_root @ unpacked @ self.support_root.T
            products[:, chunk] = main_coefficients @ unscaled.reshape(len(triangles), -1).T
        return products

    def reduce(self, b: np.ndarray, reduced: np.ndarray) -> None:
        """Take C y out of the ``reduced`` right side, and keep y = N Eᵀ D^(−½) b for `recover`."""
        self.y = self.N @ (self.E.T @ (b[self.eliminated] / self.root_D))
        reduced[self.variables_of_H] -= self.C @ self.y

    def recover(self, b: np.ndarray, u: np.ndarray) -> None:
        """Fill in the eliminated multipliers' entries of u, once the others are known."""
        y = self.y + self.N @ (self.C.T @ u[self.variables_of_H])
        u[self.eliminated] = (b[self.eliminated] / self.root_D - self.E @ y) / self.root_D
