"""LMIs that hold for every plant of the uncertainty set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import picos
from scipy import sparse

from topodsl.errors import ExtensionError
from topodsl.uncertainty.region import UncertaintySet


def constant(name: str, value: Any) -> Any:
    """A PICOS constant that is stored sparse, which keeps products with variables quick."""
    matrix = np.atleast_2d(np.asarray(value, dtype=float))
    return picos.Constant(name, sparse.csc_matrix(matrix), matrix.shape)


def expression(value: Any) -> Any:
    return value if isinstance(value, picos.expressions.Expression) else constant("const", value)


@dataclass(frozen=True, eq=False)
class Uncertain:
    """``nominal + left·Θ·T[G; L]``, which depends on the plant. `Context.AG` is one.

    It can be scaled, multiplied from the left by an array, shifted by an expression, transposed.
    """

    nominal: Any
    left: np.ndarray
    transposed: bool = False
    __array_ufunc__ = None

    @property
    def T(self) -> Uncertain:
        return replace(self, transposed=not self.transposed)

    def __add__(self, other: Any) -> Uncertain:
        shift = expression(other)
        return replace(self, nominal=self.nominal + (shift.T if self.transposed else shift))

    def __sub__(self, other: Any) -> Uncertain:
        return self + -expression(other)

    def __mul__(self, factor: float) -> Uncertain:
        return replace(self, nominal=float(factor) * self.nominal, left=float(factor) * self.left)

    def __truediv__(self, divisor: float) -> Uncertain:
        return self * (1 / divisor)

    def __neg__(self) -> Uncertain:
        return self * -1

    def __rmul__(self, factor: Any) -> Uncertain:
        if np.ndim(factor) == 0:
            return self * factor
        if self.transposed:
            raise ExtensionError("multiply ctx.AG by a matrix before transposing it")
        return Uncertain(constant("M", factor) * self.nominal, np.atleast_2d(factor) @ self.left)

    __rmatmul__ = __rmul__


@dataclass(frozen=True, eq=False)
class Grid:
    """A symmetric block matrix, and where the plant enters it.

    ``entering[b]`` is the U of the term UΘV, whose V is T[G; L] in block column b.
    """

    blocks: list[list[Any]]
    sizes: list[int]
    entering: dict[int, np.ndarray]
    text: list[list[str]]


def read_grid(given: Sequence[Sequence[Any]]) -> Grid:
    """Complete a block matrix given by one triangle or both. ``None`` mirrors, or is zero."""
    count = len(given)
    if not all(isinstance(row, list | tuple) and len(row) == count for row in given) or not count:
        raise ExtensionError("an LMI takes a square list of lists of blocks, such as [[M]]")
    blocks: list[list[Any]] = [[None] * count for _ in given]
    lefts: dict[tuple[int, int], np.ndarray] = {}
    for a, b in np.ndindex(count, count):
        entry = given[a][b]
        if isinstance(entry, Uncertain):
            if a == b or not (given[b][a] is None or isinstance(given[b][a], Uncertain)):
                raise ExtensionError("ctx.AG goes off the diagonal, facing None or its transpose")
            lefts[(b, a) if entry.transposed else (a, b)] = entry.left
            blocks[a][b] = entry.nominal.T if entry.transposed else entry.nominal
        elif entry is not None and not (np.isscalar(entry) and entry == 0 and a != b):
            blocks[a][b] = expression(entry)
    if any(blocks[a][a] is None for a in range(count)):
        raise ExtensionError("an LMI needs every block of its diagonal")
    sizes = [blocks[a][a].shape[0] for a in range(count)]
    text = [["·" if a > b else "0" for b in range(count)] for a in range(count)]
    for a, b in np.ndindex(count, count):
        if blocks[a][b] is None:
            mirror = blocks[b][a]
            zero = np.zeros((sizes[a], sizes[b]))
            blocks[a][b] = constant("0", zero) if mirror is None else mirror.T
        if not isinstance(blocks[a][b], picos.expressions.AffineExpression):
            raise ExtensionError(f"block ({a}, {b}) of an LMI is not affine in the variables")
        if blocks[a][b].shape != (sizes[a], sizes[b]):
            raise ExtensionError(
                f"block ({a}, {b}) of an LMI is {blocks[a][b].shape}, where the diagonal calls for "
                f"{(sizes[a], sizes[b])}"
            )
        if a <= b:
            text[a][b] = blocks[a][b].string
    starts = np.cumsum([0, *sizes])
    entering: dict[int, np.ndarray] = {}
    for (a, b), left in lefts.items():
        U = entering.setdefault(b, np.zeros((starts[-1], left.shape[1])))
        U[starts[a] : starts[a + 1]] = left
    return Grid(blocks, sizes, entering, text)


def robustify(grid: Grid, region: UncertaintySet, V: Any) -> tuple[Any, sparse.csc_array]:
    """M + UΘV + (UΘV)ᵀ ≻ 0 holds on the whole set if, for some Π = Σ τₖΠₖ with τ ≥ 0,

        [ M − UΠ₂₂Uᵀ   Vᵀ − UΠ₂₁ ]
        [     ·          −Π₁₁    ] ≻ 0.

    This is the paper's LMI after a congruence. The result is that matrix at τ = 0, and the
    coefficients of τ in its entries. They stay out of PICOS, which is slow on thousands of dense
    terms. Where the plant enters several block columns, each has its own Π.
    """
    rows, columns, inner = len(region.whitener), list(grid.entering), sum(grid.sizes)
    size = inner + rows * len(columns)
    border = [
        [V if a == b else constant("0", np.zeros((rows, n))) for a, n in enumerate(grid.sizes)]
        for b in columns
    ]
    corner = [constant("0", np.zeros((rows, rows)))] * len(columns)
    top = [row + [edge[a].T for edge in border] for a, row in enumerate(grid.blocks)]
    matrix = picos.block(top + [edge + corner for edge in border])
    terms = []
    for k, b in enumerate(columns):
        frame = np.zeros((size, rows + region.layout.p))
        frame[:inner, rows:] = grid.entering[b]
        frame[inner + k * rows : inner + (k + 1) * rows, :rows] = np.eye(rows)
        used = np.flatnonzero(frame.any(axis=1))
        frame = frame[used]
        v = region.samples.reshape(-1, frame.shape[1]) @ frame.T
        ball = region.radius**2 * frame[:, rows:] @ frame[:, rows:].T
        dense = np.concatenate([-frame @ region.forms @ frame.T, v[:, :, None] * v[:, None] - ball])
        packed = sparse.coo_array(((dense + dense.mT) / 2).reshape(len(dense), -1))
        place = (used[:, None] * size + used).ravel()[packed.col]
        terms.append(sparse.csc_array((packed.data, (place, packed.row)), (size**2, len(dense))))
    return matrix, sparse.hstack(terms, format="csc")
