"""PICOS expressions as sparse matrices, and the removal of linear equalities.

All variables are laid side by side in one vector x, whose last entry is 1. An affine expression is
then a sparse matrix M with vec(expression) = Mx, where vec stacks the columns. An LMI of n × n is
such a matrix with n² rows.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from topodsl.errors import ExtensionError

_CANCELLATION = 1e-11
"""A sum below this share of its last term counts as zero. A smaller share would keep rounding
errors as coefficients, and a larger one would drop true coefficients."""
_LEAST_PIVOT = 1e-3
"""A pivot is at least this share of its row's largest coefficient. A larger share gives less
rounding, and less freedom to choose which variable goes."""
_ASYMMETRY_OF_ENTRY = 1e-9
"""Facing coefficients of an LMI may differ by this share of their sizes, which is rounding. A
larger share would let a mistake in a user's LMI be averaged away."""
_ASYMMETRY_OF_LARGEST = 1e-14
"""They may also differ by this share of the LMI's largest coefficient, for those that cancel."""

_Row = dict[int, float]
"""The nonzero coefficients of a linear form, by column."""


class Coordinates:
    """All variables side by side in one vector, followed by a 1 that carries the constants."""

    def __init__(self, variables: Iterable[Any]) -> None:
        self.start: dict[Any, int] = {}
        self.size = 0
        for variable in variables:
            self.start[variable] = self.size
            self.size += variable.dim
        # Each expression is kept beside its matrix, so that no other object can take its id.
        self._cache: dict[int, tuple[Any, sparse.csr_array]] = {}

    def of(self, expression: Any, owner: str = "a constraint") -> sparse.csr_array:
        """The map from that vector to the expression's entries, stacked by columns.

        Errors name ``owner`` as the constraint that wrote the expression.
        """
        if id(expression) not in self._cache:
            self._cache[id(expression)] = (expression, self._matrix_of(expression, owner))
        _, matrix = self._cache[id(expression)]
        return matrix

    def of_symmetric(self, lmi: Any, name: str, owner: str) -> sparse.csr_array:
        """The map to the entries of the LMI of this ``name``, which must be symmetric."""
        entries = self.of(lmi, owner)
        mirror = transposed(entries)
        excess = abs(entries - mirror) - _ASYMMETRY_OF_ENTRY * (abs(entries) + abs(mirror))
        if excess.max() > _ASYMMETRY_OF_LARGEST * abs(entries).max():
            raise ExtensionError(
                f"In {owner}.lower: the LMI {name!r} is not symmetric. Write None below the "
                "diagonal, and G + G.T on it."
            )
        return (entries + mirror) / 2

    def stack(self, expressions: Iterable[Any], owner: str) -> sparse.csr_array:
        """The maps of several expressions, one below the other."""
        return stacked([self.of(expression, owner) for expression in expressions], self.size + 1)

    def value(self, expression: Any, x: np.ndarray) -> np.ndarray:
        """The expression's value at the vector ``x``."""
        entries = self.of(expression) @ x
        return np.ascontiguousarray(entries.reshape(expression.shape, order="F"))

    def span(self, variable: Any) -> slice:
        """Where a variable lies in the vector."""
        return slice(self.start[variable], self.start[variable] + variable.dim)

    def packing(self, variable: Any) -> sparse.csr_array:
        """The map from a variable's entries to what PICOS stores: one triangle, if symmetric."""
        unpacking = self.of(variable)[:, self.span(variable)]
        return sparse.diags_array(1 / unpacking.power(2).sum(axis=0)) @ unpacking.T

    def _matrix_of(self, expression: Any, owner: str) -> sparse.csr_array:
        check_variables(expression, self.start, owner)
        linear, offset = expression.scipy_sparse_matrix_form(self.start, dense_b=True)
        linear = sparse.csr_array(linear)
        linear.resize((len(expression), self.size))
        constant = sparse.csr_array(np.reshape(offset, (-1, 1)))
        matrix = sparse.hstack([linear, constant], "csr")
        if matrix.dtype.kind == "c" or not np.all(np.isfinite(matrix.data)):
            raise ExtensionError(f"{owner}.lower made an expression that is not real and finite.")
        matrix.eliminate_zeros()
        return matrix


def check_variables(expression: Any, known: Container[Any], owner: str) -> None:
    """Refuse an expression of the constraint ``owner`` that has a variable which is not known."""
    for variable in expression.variables:
        if variable not in known:
            raise ExtensionError(
                f"{owner}.lower uses the variable {variable.name!r}, which its context did not "
                "make. Create variables with ctx.variable, each time that lower runs."
            )


def stacked(matrices: Iterable[Any], width: int) -> sparse.csr_array:
    """The matrices one below the other. If there are none, it has no rows and ``width`` columns."""
    return sparse.csr_array(sparse.vstack([sparse.csr_array((0, width)), *matrices], "csr"))


def side_of(lmi: sparse.sparray) -> int:
    """The n of an n × n expression, from the map to its entries."""
    return round(lmi.shape[0] ** 0.5)


def transposed(lmi: sparse.csr_array) -> sparse.csr_array:
    """The map to the entries of a square expression's transpose."""
    n = side_of(lmi)
    return lmi[np.arange(n * n).reshape(n, n).T.ravel()]


def eliminate(equalities: sparse.csr_array, free: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Solve ``equalities @ x = 0`` for as many of the first ``free`` entries of x as it fixes.

    The result is T with x = Ty, where y is what is left of x, and the equalities that bind the
    other entries alone, in terms of y.

    This is Gaussian elimination, one row at a time. The latest variable of a row goes first, so
    that auxiliary variables give way to G and L.
    """
    width = equalities.shape[1]
    # Most rows say that one variable is zero. Those are solved all at once.
    lengths = np.diff(equalities.indptr)
    zero_variables = equalities.indices[equalities.indptr[:-1][lengths == 1]]
    solved: dict[int, _Row] = {k: {} for k in zero_variables[zero_variables < free].tolist()}
    unsolved: list[_Row] = []

    columns = equalities.indices.tolist()
    coefficients = equalities.data.tolist()
    for start, end in pairwise(equalities.indptr.tolist()):
        if end - start == 1 and solved.get(columns[start]) == {}:
            continue
        row = dict(zip(columns[start:end], coefficients[start:end], strict=True))
        row = _substituted(row, solved)
        sizes = {k: abs(value) for k, value in row.items() if k < free}
        if sizes:
            least = _LEAST_PIVOT * max(sizes.values())
            pivot = max(k for k, size in sizes.items() if size >= least)
            divisor = -row.pop(pivot)
            solved[pivot] = {k: value / divisor for k, value in row.items()}
        elif row:
            unsolved.append(row)

    # A row may hold variables that later rows solved for, so substitute back from the last one.
    kept = np.setdiff1d(np.arange(width), list(solved))
    solutions = {k: _substituted(solved[k], solved) for k in reversed(solved) if solved[k]}
    T = _matrix(solutions, (width, width)) + sparse.eye_array(width)
    remaining_rows = {i: _substituted(row, solved) for i, row in enumerate(unsolved)}
    remaining = _matrix(remaining_rows, (len(unsolved), width))
    return sparse.csr_array(T[:, kept]), sparse.csr_array(remaining[:, kept])


def _substituted(row: _Row, solved: dict[int, _Row]) -> _Row:
    """Replace each solved variable of ``row`` by its solution, in place, and return the row."""
    while pivots := [k for k in row if k in solved]:
        for pivot in pivots:
            factor = row.pop(pivot, 0.0)
            if not factor:
                continue
            for k, value in solved[pivot].items():
                total = row.pop(k, 0.0) + factor * value
                if abs(total) > _CANCELLATION * abs(factor * value):
                    row[k] = total
    return row


def _matrix(rows: dict[int, _Row], shape: tuple[int, int]) -> sparse.csr_array:
    triples = np.reshape(
        [(i, k, value) for i, row in rows.items() for k, value in row.items()], (-1, 3)
    )
    positions = tuple(triples[:, :2].T.astype(int))
    return sparse.csr_array((triples[:, 2], positions), shape)
