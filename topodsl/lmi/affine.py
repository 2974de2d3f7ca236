"""PICOS expressions as sparse matrices, and the removal of linear equalities."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from topodsl.errors import ExtensionError


class Coordinates:
    """All variables side by side in one vector, followed by a 1 that carries the constants."""

    def __init__(self, variables: Iterable[Any]) -> None:
        self.start: dict[Any, int] = {}
        self.size = 0
        for variable in variables:
            self.start[variable] = self.size
            self.size += variable.dim
        self._known: dict[int, tuple[Any, sparse.csr_array]] = {}

    def of(self, expression: Any, owner: str = "a constraint") -> sparse.csr_array:
        """The map from that vector to the expression's entries, stacked by columns."""
        if id(expression) not in self._known:
            if strays := [v.name for v in expression.variables if v not in self.start]:
                raise ExtensionError(
                    f"{owner}.lower uses the variable {strays[0]!r}, which its context did not "
                    "make. Create variables with ctx.variable."
                )
            linear, offset = expression.scipy_sparse_matrix_form(self.start, dense_b=True)
            linear = sparse.csr_array(linear)
            linear.resize((len(expression), self.size))
            whole = sparse.hstack([linear, sparse.csr_array(np.reshape(offset, (-1, 1)))], "csr")
            if whole.dtype.kind == "c" or not np.all(np.isfinite(whole.data)):
                raise ExtensionError(
                    f"{owner}.lower made an expression that is not real and finite."
                )
            whole.eliminate_zeros()
            self._known[id(expression)] = expression, whole
        return self._known[id(expression)][1]

    def stack(self, expressions: Iterable[Any], owner: str) -> sparse.csr_array:
        return stacked([self.of(item, owner) for item in expressions], self.size + 1)

    def value(self, expression: Any, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((self.of(expression) @ x).reshape(expression.shape, order="F"))

    def span(self, variable: Any) -> slice:
        return slice(self.start[variable], self.start[variable] + variable.dim)


def stacked(matrices: Iterable[Any], width: int) -> sparse.csr_array:
    return sparse.csr_array(sparse.vstack([sparse.csr_array((0, width)), *matrices], "csr"))


def eliminate(equalities: sparse.csr_array, free: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Solve ``equalities @ x = 0`` for as many of the first ``free`` entries of x as it fixes.

    The result is T with x = Ty, where y is what is left of x, and the equalities that bind the
    other entries alone, in terms of y. The latest variable of a row goes first, so that auxiliary
    variables give way to G and L.
    """
    width = equalities.shape[1]
    lengths = np.diff(equalities.indptr)
    alone = equalities.indices[equalities.indptr[:-1][lengths == 1]]
    solved: dict[int, dict[int, float]] = {k: {} for k in alone[alone < free].tolist()}
    leftover = []

    def resolved(row: dict[int, float]) -> dict[int, float]:
        while pivots := [k for k in row if k in solved]:
            for pivot in pivots:
                factor = row.pop(pivot, 0.0)
                if not factor:
                    continue
                for k, value in solved[pivot].items():
                    total = row.pop(k, 0.0) + factor * value
                    if abs(total) > 1e-11 * abs(factor * value):
                        row[k] = total
        return row

    ends, indices, data = (
        a.tolist() for a in (equalities.indptr, equalities.indices, equalities.data)
    )
    for start, end in zip(ends, ends[1:], strict=False):
        if end - start == 1 and solved.get(indices[start]) == {}:
            continue
        row = resolved(dict(zip(indices[start:end], data[start:end], strict=True)))
        sizes = {k: abs(value) for k, value in row.items() if k < free}
        if sizes:
            least = 1e-3 * max(sizes.values())
            pivot = max(k for k, size in sizes.items() if size >= least)
            factor = -row.pop(pivot)
            solved[pivot] = {k: value / factor for k, value in row.items()}
        elif row:
            leftover.append(row)

    kept = np.setdiff1d(np.arange(width), list(solved))
    rows = {k: resolved(solved[k]) for k in reversed(solved) if solved[k]}
    T = _matrix(rows, (width, width)) + sparse.eye_array(width)
    rest = _matrix({i: resolved(row) for i, row in enumerate(leftover)}, (len(leftover), width))
    return sparse.csr_array(T[:, kept]), sparse.csr_array(rest[:, kept])


def _matrix(rows: dict[int, dict[int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    triples = np.reshape([(i, k, v) for i, row in rows.items() for k, v in row.items()], (-1, 3))
    return sparse.csr_array((triples[:, 2], tuple(triples[:, :2].T.astype(int))), shape)
