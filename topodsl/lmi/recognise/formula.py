"""Affine expressions that are only ever evaluated, and so are quick at any size.

PICOS stores an expression as a matrix on all entries of its variables, so a product with an n × n
variable has up to n³ coefficients. A `Formula` stores each term as two functions: the linear map
itself, which gives values, and its adjoint, which gives the coefficients of one entry.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import picos

from topodsl.lmi.affine import Coordinates
from topodsl.lmi.robust import Relation, Uncertain
from topodsl.numerics.products import product

Map = Callable[[np.ndarray], np.ndarray]


class Term(NamedTuple):
    """A linear map of one ``variable``, and its adjoint."""

    variable: Any
    forward: Map
    adjoint: Map

    @property
    def symbol(self) -> str:
        return self.variable.name


class Formula(picos.expressions.AffineExpression):
    """An affine expression, ``offset`` plus ``terms``, that can stand in for one of PICOS.

    It supports the common operations. Any other operation raises an error, because the object has
    none of the internal state of a PICOS expression.
    """

    __hash__ = object.__hash__
    string = ""

    def __init__(self, offset: np.ndarray, terms: tuple[Term, ...] = (), name: str = "") -> None:
        self.offset = offset
        self.terms = terms
        self.name = name

    @classmethod
    def variable(cls, name: str, shape: Any) -> Formula:
        """A variable of its own. A whole number for ``shape`` gives a column, as in PICOS."""
        if isinstance(shape, int):
            shape = (shape, 1)
        rows, columns = shape
        if rows < 1 or columns < 1:
            raise ValueError("a variable needs an entry")
        variable = cls(np.zeros(shape), name=name)
        variable.terms = (Term(variable, forward=np.asarray, adjoint=np.asarray),)
        return variable

    @classmethod
    def of(cls, value: Any) -> Formula:
        """A number, a matrix or an affine PICOS expression as a formula."""
        if isinstance(value, Formula):
            return value
        if isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 2):
            return cls(np.array(value, ndmin=2, copy=None).astype(float, casting="safe"))
        if value.constant:
            return cls.of(value.np2d)
        shape = value.shape
        coordinates = Coordinates(value.variables)
        coefficients = coordinates.of(value)

        def term(variable: Any) -> Term:
            matrix = coefficients @ coordinates.of(variable).T
            return Term(
                variable,
                forward=lambda V: (matrix @ V.ravel("F")).reshape(shape, order="F"),
                adjoint=lambda W: (W.ravel("F") @ matrix).reshape(variable.shape, order="F"),
            )

        offset = coefficients[:, [-1]].toarray().reshape(shape, order="F")
        return cls(offset, tuple(map(term, value.variables)))

    @property
    def symbols(self) -> set[str]:
        return {term.symbol for term in self.terms}

    @property
    def variables(self) -> frozenset[Any]:
        return frozenset(term.variable for term in self.terms)

    def without(self, symbols: set[str]) -> Formula:
        """The formula with these variables set to zero."""
        terms = tuple(term for term in self.terms if term.symbol not in symbols)
        return Formula(self.offset, terms)

    def at(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The terms without the offset. A variable with no value is zero."""
        total = np.zeros(self.shape)
        for term in self.terms:
            if term.symbol in values:
                total += term.forward(values[term.symbol])
        return total

    def slopes(self, entry: tuple[int, int] = (0, 0)) -> dict[str, np.ndarray]:
        """The coefficients of each variable that one ``entry`` depends on."""
        unit = np.zeros(self.shape)
        unit[entry] = 1
        slopes: dict[str, np.ndarray] = {}
        for term in self.terms:
            slopes[term.symbol] = slopes.get(term.symbol, 0) + term.adjoint(unit)
        return {symbol: slope for symbol, slope in slopes.items() if slope.any()}

    def _mapped(self, forward: Map, adjoint: Map) -> Formula:
        """This formula after one more linear map, which is given with its adjoint."""

        def term(inner: Term) -> Term:
            return Term(
                inner.variable,
                forward=lambda V: forward(inner.forward(V)),
                adjoint=lambda W: inner.adjoint(adjoint(W)),
            )

        return Formula(forward(self.offset), tuple(map(term, self.terms)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.offset.shape

    @property
    def refined(self) -> Formula:
        return self

    def renamed(self, string: str) -> Formula:
        return self

    @property
    def T(self) -> Formula:
        return self._mapped(np.transpose, np.transpose)

    @property
    def tr(self) -> Formula:
        size = len(self.offset)
        return self._mapped(lambda V: np.trace(V).reshape(1, 1), lambda W: W * np.eye(size))

    def __len__(self) -> int:
        return self.offset.size

    def __getitem__(self, key: Any) -> Formula:
        if not isinstance(key, tuple):
            raise TypeError("a single index needs PICOS")
        rows, columns = (
            np.arange(length)[index].ravel() for length, index in zip(self.shape, key, strict=True)
        )
        where = np.ix_(rows, columns)

        def scattered(W: np.ndarray) -> np.ndarray:
            whole = np.zeros(self.shape)
            np.add.at(whole, where, W)
            return whole

        return self._mapped(lambda V: V[where], scattered)

    def __add__(self, other: Any) -> Formula:
        if isinstance(other, Uncertain):
            return NotImplemented
        other = Formula.of(np.full(self.shape, other) if isinstance(other, Real) else other)
        if other.shape != self.shape:
            raise TypeError("the shapes differ")
        return Formula(self.offset + other.offset, self.terms + other.terms)

    def __mul__(self, other: Any) -> Formula:
        other = Formula.of(other)
        if other.terms and self.terms:
            raise TypeError("the product is not affine")
        if other.terms:
            # The constant is on the left. Transposing puts it on the right.
            return (other.T * self.T).T
        M = other.offset
        # A factor of 1 × 1, on either side, scales the other.
        if M.size == 1:
            return self._mapped(lambda V: V * M, lambda W: W * M)
        if len(self) == 1:
            return self._mapped(lambda V: V * M, lambda W: np.sum(W * M, keepdims=True))
        return self._mapped(lambda V: product(M.T, V.T).T, lambda W: product(M, W.T).T)

    def __radd__(self, other: Any) -> Formula:
        return self + other

    def __rmul__(self, other: Any) -> Formula:
        return Formula.of(other) * self

    def __neg__(self) -> Formula:
        return self * -1

    def __sub__(self, other: Any) -> Formula:
        return self + -other

    def __rsub__(self, other: Any) -> Formula:
        return -self + other

    def __truediv__(self, divisor: float) -> Formula:
        return self * (1 / divisor)

    def __ge__(self, other: Any) -> Relation:
        return Relation(self - other, definite=False)

    def __le__(self, other: Any) -> Relation:
        return Relation(other - self, definite=False)

    def __eq__(self, other: object) -> bool:
        raise TypeError("an equality needs PICOS")
