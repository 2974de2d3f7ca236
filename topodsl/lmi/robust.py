"""LMIs that hold for every plant of the uncertainty set.

The plants of the set are Ψ = Ψ̂ + ΘT, where Ψ̂ is the centre and T whitens the data. For any of them,

    AG + BL = ÂG + B̂L + EΘV,    with V = T [G; L].

A constraint writes its LMI as if the plant were known, and three steps make it robust.

1. `Uncertain` carries the term EΘV through the constraint's sums and products.
2. `complete_blocks` fills in the block matrix, and splits it as M + UΘV + (UΘV)ᵀ. M is the matrix
   for the centre, and U says in which rows Θ enters.
3. `robustify` replaces Θ by multipliers, with the S-procedure. For `Stabilize` this gives the LMI
   of the paper's Theorem 1, after a congruence.
"""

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
    """A PICOS expression as it is, and a number or an array as a constant."""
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

    # NumPy leaves ``array * ctx.AG`` to this class.
    __array_ufunc__ = None
    # PICOS declares these abstract. It never calls them, since no problem holds an `Uncertain`.
    Subtype = _get_subtype = _predict = _get_mutables = _get_value = None
    _is_convex = _is_concave = _replace_mutables = _freeze_mutables = None

    def __init__(
        self, nominal: Any, left: np.ndarray | None, mirrored: np.ndarray | None = None
    ) -> None:
        super().__init__("Uncertain Expression", nominal.string)
        self.nominal = nominal
        self.left = left
        self.mirrored = mirrored

    @property
    def shape(self) -> tuple[int, int]:
        return self.nominal.shape

    @property
    def T(self) -> Uncertain:
        return Uncertain(self.nominal.T, left=self.mirrored, mirrored=self.left)

    def __add__(self, other: Any) -> Uncertain:
        if not isinstance(other, Uncertain):
            shift = other if np.isscalar(other) else expression(other)
            return Uncertain(self.nominal + shift, self.left, self.mirrored)
        left = _sum(self.left, other.left)
        mirrored = _sum(self.mirrored, other.mirrored)
        return Uncertain(self.nominal + other.nominal, left, mirrored)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Uncertain:
        return self + -other

    def __rsub__(self, other: Any) -> Uncertain:
        return -self + other

    def __mul__(self, factor: Any) -> Uncertain:
        if not isinstance(factor, Real):
            return self.T.__rmul__(factor.T).T
        number = float(factor)
        left = None if self.left is None else number * self.left
        mirrored = None if self.mirrored is None else number * self.mirrored
        return Uncertain(number * self.nominal, left, mirrored)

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

    __rrshift__ = __lshift__
    __rlshift__ = __rshift__


def _sum(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """The sum of two matrices, where ``None`` stands for zero."""
    if first is None:
        return second
    if second is None:
        return first
    return first + second


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A symmetric block matrix M + Σ UΘV + (UΘV)ᵀ, with a term for each uncertain block column."""

    blocks: list[list[Any]]
    """The blocks of M."""
    sizes: list[int]
    """The height of each block row."""
    uncertain_columns: dict[int, np.ndarray]
    """The U of each block column b that holds Θ. Its V is T[G; L] in that column, and else zero."""
    text: list[list[str]]
    """The blocks for printing, with a dot for those below the diagonal."""

    @property
    def uncertain_on_diagonal(self) -> bool:
        """Whether Θ enters a block of the diagonal."""
        starts = np.cumsum([0, *self.sizes])
        return any(U[starts[b] : starts[b + 1]].any() for b, U in self.uncertain_columns.items())


def complete_blocks(given: Sequence[Sequence[Any]]) -> BlockMatrix:
    """Complete a block matrix that is given by one triangle or by both.

    A block that is ``None`` is the transpose of the one that faces it, or zero if that is ``None``
    too.
    """
    count = len(given)
    is_square = all(isinstance(row, list | tuple) and len(row) == count for row in given)
    if not is_square or not count:
        raise ExtensionError("an LMI takes a square list of lists of blocks, such as [[M]]")
    blocks, left_factors = _nominal_and_uncertain(given)
    if any(blocks[a][a] is None for a in range(count)):
        raise ExtensionError("an LMI needs every block of its diagonal")
    sizes = [blocks[a][a].shape[0] for a in range(count)]
    _fill_and_check(blocks, sizes)

    starts = np.cumsum([0, *sizes])
    uncertain_columns: dict[int, np.ndarray] = {}
    for (a, b), left in left_factors.items():
        U = uncertain_columns.setdefault(b, np.zeros((starts[-1], left.shape[1])))
        U[starts[a] : starts[a + 1]] = left
    text = [
        [block.string if a <= b else "·" for b, block in enumerate(row)]
        for a, row in enumerate(blocks)
    ]
    return BlockMatrix(blocks=blocks, sizes=sizes, uncertain_columns=uncertain_columns, text=text)


def _nominal_and_uncertain(
    given: Sequence[Sequence[Any]],
) -> tuple[list[list[Any]], dict[tuple[int, int], np.ndarray]]:
    """The blocks for the centre, and the factor to the left of ΘV in each block that has one.

    A block that is not given stays ``None``. A plain 0 off the diagonal counts as not given.
    """
    count = len(given)
    blocks: list[list[Any]] = [[None] * count for _ in given]
    left_factors: dict[tuple[int, int], np.ndarray] = {}
    for a, b in np.ndindex(count, count):
        block = given[a][b]
        if not isinstance(block, Uncertain):
            omitted = block is None or (np.isscalar(block) and block == 0 and a != b)
            if not omitted:
                blocks[a][b] = expression(block)
            continue
        facing = given[b][a]
        if not (facing is None or isinstance(facing, Uncertain)):
            raise ExtensionError("a block with ctx.AG must face None or its transpose")
        if a == b and not np.array_equal(block.left, block.mirrored):  # type: ignore[arg-type]
            raise ExtensionError("ctx.AG goes off the diagonal, or on it as ctx.AG + ctx.AG.T")
        if block.left is not None:
            left_factors[a, b] = block.left
        if block.mirrored is not None:
            left_factors[b, a] = block.mirrored
        blocks[a][b] = block.nominal
    return blocks, left_factors


def _fill_and_check(blocks: list[list[Any]], sizes: Sequence[int]) -> None:
    """Fill in each block that is ``None``, and refuse one that is not affine or does not fit."""
    for a, b in np.ndindex(len(sizes), len(sizes)):
        shape = (sizes[a], sizes[b])
        if blocks[a][b] is None:
            facing = blocks[b][a]
            blocks[a][b] = _zeros(*shape) if facing is None else facing.T
        block = blocks[a][b]
        if not isinstance(block, picos.expressions.AffineExpression):
            raise ExtensionError(f"block ({a}, {b}) of an LMI is not affine in the variables")
        if block.shape != shape:
            raise ExtensionError(
                f"block ({a}, {b}) of an LMI is {block.shape}, where the diagonal calls for {shape}"
            )


def robustify(
    written: BlockMatrix, plant_set: UncertaintySet, V: Any
) -> tuple[Any, sparse.csc_array]:
    """M + UΘV + (UΘV)ᵀ ≻ 0 holds on the whole set if, for some Π = Σ τₖΠₖ with τ ≥ 0,

        [ M − UΠ₂₂Uᵀ   Vᵀ − UΠ₂₁ ]
        [     ·          −Π₁₁    ] ≻ 0.

    This is the paper's LMI after a congruence. The result is that matrix at τ = 0, and the
    coefficients of τ in its entries. They stay out of PICOS, which is slow on thousands of dense
    terms. Where the plant enters several block columns, each has its own Π and its own border.
    """
    height = len(plant_set.whitener)
    matrix = _bordered(written, V, height)
    size_of_M = sum(written.sizes)
    size = size_of_M + height * len(written.uncertain_columns)
    terms = []
    for k, U in enumerate(written.uncertain_columns.values()):
        # Π enters as −[J U] Π [J U]ᵀ, where J picks the rows of this column's border.
        J = np.eye(size, height, -size_of_M - k * height)
        padded_U = np.pad(U, ((0, size - size_of_M), (0, 0)))
        terms.append(_multiplier_coefficients(plant_set, J, padded_U))
    return matrix, sparse.hstack(terms, format="csc")


def robust_text(written: BlockMatrix, E: np.ndarray) -> list[list[str]]:
    """The blocks of the matrix of `robustify`, for printing.

    Where the plant enters several block columns, each further Π has one more prime.
    """
    count = len(written.sizes)
    size = count + len(written.uncertain_columns)
    text = [["0" if a <= b else "·" for b in range(size)] for a in range(size)]
    for a, row in enumerate(written.text):
        text[a][:count] = row
    for k, (column, U) in enumerate(written.uncertain_columns.items()):
        Pi = "Π" + "'" * k
        border = count + k
        text[column][border] = "Vᵀ"
        text[border][border] = f"-{Pi}₁₁"
        factors = _factor_names(U, written.sizes, E)
        for a, left in factors.items():
            text[a][border] = _less(text[a][border], f"{left}·{Pi}₂₁")
            for b, right in factors.items():
                if a <= b:
                    text[a][b] = _less(text[a][b], f"{left}·{Pi}₂₂·{right}ᵀ")
    return text


def _factor_names(U: np.ndarray, sizes: Sequence[int], E: np.ndarray) -> dict[int, str]:
    """By block row, a name for each block of U that is not zero. It is "E" if that is its value."""
    names = {}
    for a, block in enumerate(np.split(U, np.cumsum(sizes)[:-1])):
        if block.any():
            names[a] = "E" if np.array_equal(block, E) else f"U{a + 1}"
    return names


def _less(block: str, term: str) -> str:
    return f"-{term}" if block == "0" else f"{block} - {term}"


def _bordered(written: BlockMatrix, V: Any, height: int) -> Any:
    """The robust LMI at τ = 0, with a border of ``height`` rows for each uncertain block column:

    [ M   Vᵀ ]
    [ V   0  ]
    """
    borders = [
        [V if a == b else _zeros(height, width) for a, width in enumerate(written.sizes)]
        for b in written.uncertain_columns
    ]
    corner = [_zeros(height, height)] * len(borders)
    top = [row + [border[a].T for border in borders] for a, row in enumerate(written.blocks)]
    bottom = [border + corner for border in borders]
    return picos.block(top + bottom)


def _multiplier_coefficients(
    plant_set: UncertaintySet, J: np.ndarray, U: np.ndarray
) -> sparse.csc_array:
    """A column vec(−[J U] Πₖ [J U]ᵀ) for each k. Only the nonzero rows are multiplied out."""
    size = len(J)
    used = np.flatnonzero(J.any(axis=1) | U.any(axis=1))
    dense = -multiplier_terms(plant_set, J[used], U[used])
    count = len(dense)
    on_used = sparse.coo_array(((dense + dense.mT) / 2).reshape(count, -1))
    positions = (used[:, None] * size + used).ravel()[on_used.col]
    return sparse.csc_array((on_used.data, (positions, on_used.row)), (size**2, count))


def _zeros(height: int, width: int) -> Any:
    return constant("0", np.zeros((height, width)))
