"""Symbolic determinants, factors and roots, within a budget so that none of them can hang."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import networkx as nx
import sympy

Row = dict[int, Any]
"""The nonzero entries of a matrix row, by column."""

_TERMS_IN_ALL = 5_000
"""How many terms one report may expand. More would name more modes, and take longer."""
_TERMS_AT_ONCE = 1_500
"""How many of them one product or determinant may take."""
_FACTOR_TERMS, _FACTOR_SYMBOLS = 60, 10


class TooLong(Exception):
    """An expression would have too many terms to be worth writing out."""


class Algebra:
    """Expanded products, which raise `TooLong` once they have made too many terms."""

    def __init__(self, z: sympy.Symbol) -> None:
        self.z = z
        self._spent, self._stop = 0, 0
        self._factors: dict[object, list[Any]] = {}

    def times(self, rows: Sequence[Row], matrix: Sequence[Row]) -> list[Row]:
        """A product of sparse matrices."""
        self._allow()
        result = []
        for row in rows:
            terms: dict[int, list[Any]] = {}
            for k, left in row.items():
                for column, right in matrix[k].items():
                    terms.setdefault(column, []).extend(self._terms(left, right))
            sums = {column: sympy.Add(*parts) for column, parts in terms.items()}
            result.append({column: total for column, total in sums.items() if total != 0})
        return result

    def factors(self, rows: Sequence[Row]) -> Iterator[Any]:
        """The factors of a nonsingular matrix's determinant that contain z and fit the budget."""
        for block in _diagonal_blocks(rows):
            if not any(entry.has(self.z) for row in block for entry in row.values()):
                continue
            if (key := tuple(tuple(row.items()) for row in block)) not in self._factors:
                try:
                    self._factors[key] = self._split(self._determinant(block))
                except TooLong:
                    self._factors[key] = []
            yield from self._factors[key]

    def coefficients(self, polynomial: Any) -> list[Any]:
        """The coefficients of a sum of terms c·zᵏ, the highest power first."""
        by_power: dict[int, list[Any]] = {}
        for term in sympy.Add.make_args(polynomial):
            factor, power = term.as_independent(self.z, as_Add=False)
            by_power.setdefault(0 if power == 1 else int(power.as_base_exp()[1]), []).append(factor)
        return [sympy.Add(*by_power.get(k, [])) for k in range(max(by_power), -1, -1)]

    def _allow(self) -> None:
        self._stop = self._spent + (_TERMS_AT_ONCE if self._spent < _TERMS_IN_ALL else 30)

    def _terms(self, left: Any, right: Any) -> list[Any]:
        first, second = sympy.Add.make_args(left), sympy.Add.make_args(right)
        if self._spent + len(first) * len(second) > self._stop:
            raise TooLong
        self._spent += len(first) * len(second)
        return [a * b for a in first for b in second]

    def _determinant(self, rows: Sequence[Row]) -> Any:
        """Laplace's expansion, with the minors of the rows so far kept by their set of columns."""
        self._allow()
        minors = {0: sympy.S.One}
        for row in rows:
            terms: dict[int, list[Any]] = {}
            for used, minor in minors.items():
                for column, entry in row.items():
                    if not used >> column & 1:
                        signed = -entry if (used >> column).bit_count() % 2 else entry
                        terms.setdefault(used | 1 << column, []).extend(self._terms(minor, signed))
            minors = {used: sympy.Add(*parts) for used, parts in terms.items()}
        return sympy.Add(*minors.values())

    def _split(self, polynomial: Any) -> list[Any]:
        size = len(sympy.Add.make_args(polynomial))
        if size > _FACTOR_TERMS or len(polynomial.free_symbols) > _FACTOR_SYMBOLS:
            return [polynomial]
        _, parts = sympy.factor_list(sympy.numer(sympy.together(polynomial)))
        return [sympy.expand(part) for part, _ in parts if part.has(self.z)]


def _diagonal_blocks(rows: Sequence[Row]) -> list[list[Row]]:
    """The diagonal blocks once rows and columns are permuted to triangular, smallest first."""
    entries = nx.Graph((~i, column) for i, row in enumerate(rows) for column in row)
    partner = nx.bipartite.hopcroft_karp_matching(entries, [~i for i in range(len(rows))])
    graph = nx.DiGraph((partner[~i], column) for i, row in enumerate(rows) for column in row)
    parts = sorted(map(sorted, nx.strongly_connected_components(graph)), key=lambda c: (len(c), c))
    return [
        [
            {k: rows[~partner[i]][j] for k, j in enumerate(part) if j in rows[~partner[i]]}
            for i in part
        ]
        for part in parts
    ]


def roots(coefficients: Sequence[Any], z: sympy.Symbol) -> list[Any]:
    """The roots of a polynomial in z.

    They are formulas up to degree 2. Beyond that they are numbers if the polynomial has no symbol,
    and else ``root(p, k)``, which stands for root number k of p.
    """
    degree = len(coefficients) - 1
    if degree > 2 and not any(term.free_symbols for term in coefficients):
        numbers = sympy.Poly([term.evalf(60) for term in coefficients], z)
        return [root.evalf(20) for root in numbers.nroots(n=30, maxsteps=2000)]
    if degree > 2:
        polynomial = sympy.Add(*(term * z ** (degree - k) for k, term in enumerate(coefficients)))
        return [sympy.Function("root")(polynomial, k) for k in range(degree)]
    if degree == 1:
        return [-coefficients[1] / coefficients[0]]
    a, b, c = coefficients
    discriminant = b**2 - 4 * a * c
    if sympy.count_ops(discriminant) < 40:
        discriminant = sympy.factor_terms(sympy.expand(discriminant))
    return [(-b + sign * sympy.sqrt(discriminant)) / (2 * a) for sign in (1, -1)]


def is_unstable(mode: Any) -> bool | None:
    """Whether |mode| ≥ 1, by its value or by the assumptions on its symbols. None if unknown."""
    if not mode.free_symbols:
        return bool(abs(mode.evalf(30)) > 1 - sympy.Rational(1, 10**18))
    if sympy.count_ops(mode) > 20 or not mode.is_real:
        return None
    above, below = sympy.together(mode - 1), sympy.together(mode + 1)
    if above.is_nonnegative or below.is_nonpositive:
        return True
    return False if above.is_negative and below.is_positive else None
