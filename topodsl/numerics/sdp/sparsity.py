"""Find, from the coefficients alone, what makes a program's Schur complement cheap.

Most of an iteration goes into the Schur complement Hᵢⱼ = Σ tr(Fᵢ W Fⱼ W), where Fᵢ is the
coefficient of variable i in a block. Three structures reduce that work, and a user's LMIs gain from
them as the built-in ones do.

- `Terms`. A matrix variable such as X, G or L gives coefficients Fᵢ that are short sums of terms
  He(v eᵀ) = v eᵀ + e vᵀ. Here e is a unit vector, and v is one of a few vectors, such as the
  columns of A and B. An entry of H is then a few products of entries of one Gram matrix.
  Where G has a full matrix on its right, e is a row of that matrix (`outer_products`).
- `Corner`. Variables that fill a symmetric corner of one LMI and appear nowhere else, as Γ does
  unless ``gamma`` bounds its trace, are eliminated in closed form.
- `Dense`. Bounded scalars with dense coefficients on s rows of one LMI, such as the multipliers of
  `SampleBound`, are eliminated by Woodbury's identity once there are more than s(s + 1)/2. An
  iteration is then linear in their number.

Any other coefficient takes dense products on the rows that it touches. The variables that are never
eliminated are the *main* variables. `schur` holds the equations that use all this.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from topodsl.numerics.sdp.kernels import MAX_TERMS, find_terms, product_with
from topodsl.numerics.sdp.outer_products import VectorTable, as_outer_product
from topodsl.numerics.sdp.program import Conic


class Terms(NamedTuple):
    """Variable i has the coefficient Σ weight[i, s] · He(v eᵀ) over s < number[i].

    v and e are the rows ``vector[i, s]`` and ``unit[i, s]`` of the block's table of vectors. A
    ``number`` of −1 marks a dense coefficient.
    """

    number: np.ndarray
    vector: np.ndarray
    unit: np.ndarray
    weight: np.ndarray

    @property
    def is_dense(self) -> np.ndarray:
        """For each variable, whether its coefficient is no short sum of terms."""
        return self.number < 0


@dataclass(frozen=True, eq=False)
class Corner:
    """Variables, found nowhere else, that fill a principal submatrix of a block, as Γ does."""

    indices: np.ndarray  # the rows of the block that the submatrix takes
    variables: np.ndarray
    entry: np.ndarray  # for each entry of the submatrix, its place in ``variables``
    place: np.ndarray  # for each variable, one of its entries in the flattened submatrix
    value: np.ndarray  # for each variable, its coefficient there
    weight: np.ndarray  # for each variable, the sum of its coefficient's entries
    apply: Callable[[np.ndarray], np.ndarray]  # the whole block's linear map
    adjoint: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Dense:
    """Variables whose coefficients in a block are no short sum of terms, as multipliers' are."""

    variables: np.ndarray
    support: np.ndarray  # the rows of the block that they touch
    coefficients: np.ndarray  # one matrix on the support for each variable
    eliminable: np.ndarray  # which of them may be eliminated: they have a bound, and no other use
    main_coefficients: sparse.csr_array  # a row for each main variable, zero if it is dense here


@dataclass(frozen=True, eq=False)
class BlockSparsity:
    """The structure of one LMI. It has a corner only if it has no dense coefficient."""

    vectors: np.ndarray  # the table of vectors, one in each row, with the unit vectors first
    terms: Terms  # of the main variables
    corner: Corner | None
    dense: Dense | None


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The structure of a whole program."""

    main: np.ndarray  # the variables that are always in the factored matrix
    blocks: list[BlockSparsity]
    rows: sparse.csr_array  # the coefficients of the nonnegative rows


class _BlockTerms(NamedTuple):
    """A block with the terms of all the variables, before the main ones are known."""

    span: slice
    size: int
    vectors: np.ndarray
    terms: Terms


def find_sparsity(conic: Conic) -> Sparsity:
    """Split every coefficient into terms, and choose the variables that can be eliminated."""
    k = len(conic.cost)
    blocks = [
        _split_into_terms(conic, span, n) for span, n in zip(conic.spans, conic.sizes, strict=True)
    ]
    rows = conic.matrix[conic.rows]
    may_fill_corner, only_bounded = _elimination_candidates(blocks, rows)

    is_main = np.ones(k, dtype=bool)
    corners = []
    supports = []
    for block in blocks:
        corner = None
        support = np.zeros(0, dtype=int)
        is_dense = block.terms.is_dense
        if is_dense.any():
            support = _dense_support(conic, block)
            eliminable = is_dense & only_bounded
            dimension = len(support) * (len(support) + 1) / 2  # of the symmetric matrices on it
            if eliminable.sum() > dimension:
                is_main[eliminable] = False
        else:
            corner = _corner(conic, block, may_fill_corner)
            if corner is not None:
                is_main[corner.variables] = False
        corners.append(corner)
        supports.append(support)

    main = np.flatnonzero(is_main)
    structures = [
        BlockSparsity(
            vectors=block.vectors,
            terms=Terms(*(field[main] for field in block.terms)),
            corner=corner,
            dense=_dense(conic, block, support, is_main) if len(support) else None,
        )
        for block, corner, support in zip(blocks, corners, supports, strict=True)
    ]
    return Sparsity(main=main, blocks=structures, rows=rows)


def _split_into_terms(conic: Conic, span: slice, n: int) -> _BlockTerms:
    """The terms of every variable in the n × n block that lies at ``span``."""
    k = len(conic.cost)
    capacity = 8 * n + 64  # Beyond this many vectors, the dense path is no slower.
    vectors = np.eye(capacity, n)
    terms = Terms(
        number=np.zeros(k, int),
        vector=np.zeros((k, MAX_TERMS), int),
        unit=np.zeros((k, MAX_TERMS), int),
        weight=np.zeros((k, MAX_TERMS)),
    )
    indptr = conic.adjoint.indptr.astype(int)
    indices = conic.adjoint.indices.astype(int, copy=False)
    in_use = find_terms(indptr, indices, conic.adjoint.data, span.start, vectors, *terms)
    # Clear the terms that were written before a coefficient turned out to be dense.
    is_dense = terms.is_dense
    terms.vector[is_dense] = 0
    terms.weight[is_dense] = 0
    block = _BlockTerms(span=span, size=n, vectors=vectors[:in_use], terms=terms)
    if is_dense.sum() <= n:  # So few cost little as they are.
        return block
    return _with_outer_products(conic, block, capacity)


def _with_outer_products(conic: Conic, block: _BlockTerms, capacity: int) -> _BlockTerms:
    """The block with one term for each outer product, if many dense coefficients may be such."""
    n = block.size
    coefficients = sparse.csr_array(conic.adjoint[:, block.span])
    # A coefficient with no zero on the diagonal of its support, as a multiplier's, is passed over.
    on_diagonal = np.diff(coefficients[:, :: n + 1].indptr)
    may_be_product = np.diff(coefficients.indptr) > on_diagonal**2
    if np.sum(block.terms.is_dense & may_be_product) <= n:
        return block

    # The old table is full of pieces of those products, so a new one is made.
    terms = Terms(*(field.copy() for field in block.terms))
    table = VectorTable(n, capacity)
    is_in_pieces = (terms.number > 1) & (terms.vector >= n).any(axis=1)
    is_product = np.zeros(len(terms.number), dtype=bool)
    for i in np.flatnonzero((terms.is_dense | is_in_pieces) & may_be_product):
        entries = slice(coefficients.indptr[i], coefficients.indptr[i + 1])
        F = np.zeros(n * n)
        F[coefficients.indices[entries]] = coefficients.data[entries]
        product = as_outer_product(F.reshape(n, n))
        if product is None or not table.has_room_for_a_term:
            continue
        is_product[i] = True
        terms.number[i] = 1
        terms.vector[i] = terms.unit[i] = terms.weight[i] = 0
        terms.vector[i, 0] = table.index_of(product.v)
        terms.unit[i, 0] = table.index_of(product.w)
        terms.weight[i, 0] = product.weight

    # The other variables keep their terms, whose vectors follow those of the products.
    has_old_vector = ~is_product[:, None] & (terms.vector >= n)
    old_rows, places = np.unique(terms.vector[has_old_vector], return_inverse=True)
    terms.vector[has_old_vector] = len(table.vectors) + places
    vectors = np.vstack([table.vectors, block.vectors[old_rows]])
    return block._replace(vectors=vectors, terms=terms)


def _elimination_candidates(
    blocks: list[_BlockTerms], rows: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """Two masks of the variables that are in just one block.

    Those of the first are in no row. Those of the second are in rows, but only in bounds, which
    are the rows that hold no other variable.
    """
    k = rows.shape[1]
    block_counts = np.zeros(k, dtype=int)
    for block in blocks:
        block_counts += block.terms.number != 0
    in_one_block = block_counts == 1

    row_lengths = np.diff(rows.indptr)
    entries_of_shared_rows = np.repeat(row_lengths > 1, row_lengths)
    in_a_row = np.bincount(rows.indices, minlength=k) > 0
    shares_a_row = np.bincount(rows.indices[entries_of_shared_rows], minlength=k) > 0
    return in_one_block & ~in_a_row, in_one_block & in_a_row & ~shares_a_row


def _corner(conic: Conic, block: _BlockTerms, candidates: np.ndarray) -> Corner | None:
    """The corner that some of the ``candidates`` fill, one to each entry, if there is one."""
    terms = block.terms
    # A single term of two unit vectors is one entry of the block and its mirror image.
    has_unit_vectors = np.maximum(terms.vector[:, 0], terms.unit[:, 0]) < block.size
    is_one_entry = (terms.number == 1) & has_unit_vectors
    variables = np.flatnonzero(candidates & is_one_entry)
    row = terms.vector[variables, 0]
    column = terms.unit[variables, 0]

    # Those on the diagonal mark out the corner. From here on, rows and columns count within it.
    indices = np.unique(row[row == column])
    size = len(indices)
    index_in_corner = np.full(block.size, -1)
    index_in_corner[indices] = np.arange(size)
    inside = (index_in_corner[row] >= 0) & (index_in_corner[column] >= 0)
    variables = variables[inside]
    row = index_in_corner[row[inside]]
    column = index_in_corner[column[inside]]

    entry = np.full((size, size), -1)
    entry[row, column] = np.arange(len(variables))
    entry[column, row] = np.arange(len(variables))
    if size < 2 or len(variables) != size * (size + 1) // 2 or (entry < 0).any():
        return None

    weight = 2 * terms.weight[variables, 0]
    matrix = conic.matrix[block.span]
    return Corner(
        indices=indices,
        variables=variables,
        entry=entry,
        place=row * size + column,
        value=np.where(row == column, weight, weight / 2),
        weight=weight,
        apply=product_with(matrix),
        adjoint=product_with(matrix.T),
    )


def _dense_support(conic: Conic, block: _BlockTerms) -> np.ndarray:
    """The rows of a block that its dense coefficients touch."""
    touched = abs(conic.matrix[block.span]) @ block.terms.is_dense.astype(float)
    return np.flatnonzero(touched.reshape(block.size, block.size).any(axis=0))


def _dense(conic: Conic, block: _BlockTerms, support: np.ndarray, is_main: np.ndarray) -> Dense:
    """The dense coefficients of a block, cut down to their ``support``."""
    matrix = conic.matrix[block.span]
    is_dense = block.terms.is_dense
    variables = np.flatnonzero(is_dense)
    places = (support[:, None] * block.size + support).ravel()
    entries = matrix[places][:, variables]
    coefficients = entries.T.toarray(order="C").reshape(-1, len(support), len(support))
    main = np.flatnonzero(is_main)
    main_coefficients = sparse.diags_array(1.0 - is_dense[main]) @ matrix[:, main].T
    return Dense(
        variables=variables,
        support=support,
        coefficients=coefficients,
        eliminable=~is_main[variables],
        main_coefficients=main_coefficients.tocsr(),
    )
