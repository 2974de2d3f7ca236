"""LMIs that hold for every plant of the uncertainty set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import picos
from scipy import sparse

from topodsl.errors import ExtensionError
from topodsl.plant.plant_set import UncertaintySet, multiplier_terms


def constant(name: str, value: Any) -> Any:
    """A PICOS constant that is stored sparse, which keeps products with variables quick."""
    matrix = np.atleast_2d(np.asarray(value, dtype=float))
    return picos.Constant(name, sparse.csc_matrix(matrix), matrix.shape)


def expression(value: Any) -> Any:
    return value if isinstance(value, picos.expressions.Expression) else constant("const", value)


class Relation(NamedTuple):
    """A comparison with an `Uncertain` side: ``greater`` ≻ 0 if ``definite``, and else ≥ 0."""

    greater: Any
    definite: bool


class Uncertain(picos.expressions.Expression):
    """An expression that depends on the unknown plant, as `Context.AG` does.

    Its value is ``nominal + left·ΘV + (mirrored·ΘV)ᵀ`` with V = T[G; L], and a part that is absent
    is ``None``. It can be scaled, multiplied from the left by an array, transposed, and added to
    another expression. It derives from PICOS's class so that Python lets it handle ``G - ctx.AG``.
    """

    __array_ufunc__ = None
    Subtype = _get_subtype = _predict = _get_mutables = _get_value = None
    _is_convex = _is_concave = _replace_mutables = _freeze_mutables = None

    def __init__(
        self, nominal: Any, left: np.ndarray | None, mirrored: np.ndarray | None = None
    ) -> None:
        super().__init__("Uncertain Expression", nominal.string)
        self.nominal, self.left, self.mirrored = nominal, left, mirrored

    @property
    def shape(self) -> tuple[int, int]:
        return self.nominal.shape

    @property
    def T(self) -> Uncertain:
        return Uncertain(self.nominal.T, self.mirrored, self.left)

    def __add__(self, other: Any) -> Uncertain:
        if not isinstance(other, Uncertain):
            shift = other if np.isscalar(other) else expression(other)
            return Uncertain(self.nominal + shift, self.left, self.mirrored)
        left, mirrored = _sum(self.left, other.left), _sum(self.mirrored, other.mirrored)
        return Uncertain(self.nominal + other.nominal, left, mirrored)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Uncertain:
        return self + -other

    def __rsub__(self, other: Any) -> Uncertain:
        return -self + other

    def __mul__(self, factor: Any) -> Uncertain:
        if not isinstance(factor, Real):
            return self.T.__rmul__(factor.T).T
        parts = (None if U is None else float(factor) * U for U in (self.left, self.mirrored))
        return Uncertain(float(factor) * self.nominal, *parts)

    def __truediv__(self, divisor: float) -> Uncertain:
        return self * (1 / divisor)

    def __neg__(self) -> Uncertain:
        return self * -1

    def __rmul__(self, factor: Any) -> Uncertain:
        if isinstance(factor, picos.expressions.Expression):
            if not factor.constant:
                raise ExtensionError("the product of ctx.AG and a variable is not affine")
            factor = factor.np2d if len(factor) > 1 else factor.value
        if np.ndim(factor) == 0:
            return self * float(factor)
        if self.left is None or self.mirrored is not None:
            raise ExtensionError(
                "a matrix multiplies ctx.AG from the left, or ctx.AG.T from the right"
            )
        return Uncertain(constant("M", factor) * self.nominal, np.atleast_2d(factor) @ self.left)

    __rmatmul__ = __rmul__

    def __rshift__(self, other: Any) -> Relation:
        return Relation(self - other, definite=True)

    def __lshift__(self, other: Any) -> Relation:
        return Relation(other - self, definite=True)

    __rrshift__, __rlshift__ = __lshift__, __rshift__


def _sum(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second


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
    """Complete a block matrix that is given by one triangle or by both.

    A block that is ``None`` is the transpose of the one that faces it, or zero if that is ``None``
    too.
    """
    count = len(given)
    if not all(isinstance(row, list | tuple) and len(row) == count for row in given) or not count:
        raise ExtensionError("an LMI takes a square list of lists of blocks, such as [[M]]")
    blocks: list[list[Any]] = [[None] * count for _ in given]
    lefts: dict[tuple[int, int], np.ndarray] = {}
    for a, b in np.ndindex(count, count):
        entry = given[a][b]
        if isinstance(entry, Uncertain):
            if not (given[b][a] is None or isinstance(given[b][a], Uncertain)):
                raise ExtensionError("a block with ctx.AG must face None or its transpose")
            if a == b and not np.array_equal(entry.left, entry.mirrored):  # type: ignore[arg-type]
                raise ExtensionError("ctx.AG goes off the diagonal, or on it as ctx.AG + ctx.AG.T")
            for place, U in ((a, b), entry.left), ((b, a), entry.mirrored):
                if U is not None:
                    lefts[place] = U
            blocks[a][b] = entry.nominal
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


def robustify(grid: Grid, plant_set: UncertaintySet, V: Any) -> tuple[Any, sparse.csc_array]:
    """M + UΘV + (UΘV)ᵀ ≻ 0 holds on the whole set if, for some Π = Σ τₖΠₖ with τ ≥ 0,

        [ M − UΠ₂₂Uᵀ   Vᵀ − UΠ₂₁ ]
        [     ·          −Π₁₁    ] ≻ 0.

    This is the paper's LMI after a congruence. The result is that matrix at τ = 0, and the
    coefficients of τ in its entries. They stay out of PICOS, which is slow on thousands of dense
    terms. Where the plant enters several block columns, each has its own Π.
    """
    rows, columns, inner = len(plant_set.whitener), list(grid.entering), sum(grid.sizes)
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
        on_V, U = np.eye(size, rows, -inner - k * rows), grid.entering[b]
        U = np.pad(U, ((0, size - inner), (0, 0)))
        used = np.flatnonzero(on_V.any(axis=1) | U.any(axis=1))
        dense = -multiplier_terms(plant_set, on_V[used], U[used])
        packed = sparse.coo_array(((dense + dense.mT) / 2).reshape(len(dense), -1))
        place = (used[:, None] * size + used).ravel()[packed.col]
        terms.append(sparse.csc_array((packed.data, (place, packed.row)), (size**2, len(dense))))
    return matrix, sparse.hstack(terms, format="csc")
