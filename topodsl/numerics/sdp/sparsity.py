"""Find, from the coefficients alone, what makes a program's Schur complement cheap.

Most of an iteration goes into the Schur complement Hᵢⱼ = Σ tr(Fᵢ W Fⱼ W). Three structures reduce
that work, and a user's LMIs gain from them as the built-in ones do.

- A matrix variable such as X, G or L gives coefficients Fᵢ that are short sums of terms
  v eᵀ + e vᵀ. Here e is a unit vector, and v is one of a few vectors, called *words*, such as the
  columns of A and B. An entry of H is then a few products of entries of one Gram matrix.
- Variables that fill a symmetric corner of one LMI and appear nowhere else, as Γ does unless
  ``gamma`` bounds its trace, are eliminated in closed form.
- Bounded scalars with dense coefficients on s rows of one LMI, such as the multipliers of
  `SampleBound`, are eliminated by Woodbury's identity once there are more than s(s + 1)/2. An
  iteration is then linear in their number.

Any other coefficient takes dense products on the rows that it touches.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from topodsl.numerics.sdp.kernels import MAX_TERMS, find_terms
from topodsl.numerics.sdp.products import product_with
from topodsl.numerics.sdp.program import Conic


class Terms(NamedTuple):
    """Variable i has the coefficient Σ weight[i, s] · He(v eᵀ) over s < count[i].

    v is the word ``word[i, s]`` and e the unit vector ``unit[i, s]``. A count of −1 means dense.
    """

    number: np.ndarray
    word: np.ndarray
    unit: np.ndarray
    weight: np.ndarray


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
    loose: np.ndarray  # which of them may be eliminated: they have a bound, and no other use
    others: sparse.csr_array  # the coefficients of the main variables that are not dense here


@dataclass(frozen=True, eq=False)
class BlockSparsity:
    words: np.ndarray  # one in each row, the unit vectors first
    terms: Terms  # of the main variables
    corner: Corner | None
    dense: Dense | None


@dataclass(frozen=True, eq=False)
class Sparsity:
    main: np.ndarray  # the variables that are always in the factored matrix
    blocks: list[BlockSparsity]
    rows: sparse.csr_array


def discover(conic: Conic) -> Sparsity:
    k = len(conic.cost)
    found = [_terms(conic, span.start, n) for span, n in zip(conic.spans, conic.sizes, strict=True)]
    rows = conic.matrix[conic.rows]
    lengths = np.diff(rows.indptr)
    in_rows = np.bincount(rows.indices, minlength=k) > 0
    coupled = np.bincount(rows.indices[np.repeat(lengths > 1, lengths)], minlength=k) > 0
    in_one_block = sum((terms.number != 0 for _, terms in found), np.zeros(k, dtype=int)) == 1

    is_main = np.ones(k, dtype=bool)
    corners, supports = [], []
    for (_, terms), span, n in zip(found, conic.spans, conic.sizes, strict=True):
        dense = terms.number < 0
        corner = None if dense.any() else _corner(conic, span, terms, in_one_block & ~in_rows, n)
        if corner:
            is_main[corner.variables] = False
        support = np.zeros(0, dtype=int)
        if dense.any():
            touched = abs(conic.matrix[span]) @ dense.astype(float)
            support = np.flatnonzero(touched.reshape(n, n).any(axis=0))
            loose = dense & in_one_block & in_rows & ~coupled
            if loose.sum() > len(support) * (len(support) + 1) / 2:  # they outnumber their span
                is_main[loose] = False
        corners.append(corner)
        supports.append(support)

    main = np.flatnonzero(is_main)
    blocks = []
    for (words, terms), span, corner, support in zip(
        found, conic.spans, corners, supports, strict=True
    ):
        dense = terms.number < 0
        group = _dense(conic.matrix[span], dense, support, is_main) if len(support) else None
        kept = Terms(*(field[main] for field in terms))
        blocks.append(BlockSparsity(words, kept, corner, group))
    return Sparsity(main, blocks, rows)


def _terms(conic: Conic, start: int, n: int) -> tuple[np.ndarray, Terms]:
    k, adjoint = len(conic.cost), conic.adjoint
    words = np.eye(8 * n + 64, n)  # beyond this many words, the dense path is no slower
    shape = (k, MAX_TERMS)
    terms = Terms(np.zeros(k, int), np.zeros(shape, int), np.zeros(shape, int), np.zeros(shape))
    arrays = adjoint.indptr.astype(int), adjoint.indices.astype(int, copy=False), adjoint.data
    known = find_terms(*arrays, start, words, *terms)
    dense = terms.number < 0
    terms.word[dense] = terms.weight[dense] = 0  # what was found before giving up
    return words[:known], terms


def _corner(conic: Conic, span: slice, terms: Terms, private: np.ndarray, n: int) -> Corner | None:
    variables = np.flatnonzero(private & (terms.number == 1) & (terms.word[:, 0] < n))
    row, column = terms.word[variables, 0], terms.unit[variables, 0]
    indices = np.unique(row[row == column])
    local = np.full(n, -1)
    local[indices] = np.arange(size := len(indices))
    inside = (local[row] >= 0) & (local[column] >= 0)
    variables, row, column = variables[inside], local[row[inside]], local[column[inside]]
    entry = np.full((size, size), -1)
    entry[row, column] = entry[column, row] = np.arange(len(variables))
    if size < 2 or len(variables) != size * (size + 1) // 2 or (entry < 0).any():
        return None
    weight = 2 * terms.weight[variables, 0]
    value = np.where(row == column, weight, weight / 2)
    matrix = conic.matrix[span]
    maps = product_with(matrix), product_with(matrix.T)
    return Corner(indices, variables, entry, row * size + column, value, weight, *maps)


def _dense(
    matrix: sparse.csr_array, dense: np.ndarray, support: np.ndarray, is_main: np.ndarray
) -> Dense:
    n, size = round(matrix.shape[0] ** 0.5), len(support)
    variables = np.flatnonzero(dense)
    entries = matrix[(support[:, None] * n + support).ravel()][:, variables]
    coefficients = entries.T.toarray(order="C").reshape(-1, size, size)
    main = np.flatnonzero(is_main)
    others = sparse.diags_array(1.0 - dense[main]) @ matrix[:, main].T
    return Dense(variables, support, coefficients, ~is_main[variables], others.tocsr())
