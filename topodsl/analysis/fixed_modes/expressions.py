"""Symbolic determinants, factors and roots, within a budget so that none of them can hang.

Every expression is kept as an expanded sum, and the budget counts the terms that products make.
A determinant is factored in three steps.

1. The matrix is permuted to block triangular form, so that its determinant is the product of those
   of its diagonal blocks.
2. The determinant of each block is expanded by minors. A block that exceeds the budget is left out.
3. SymPy factors the result if it is short. Otherwise it stays whole.
"""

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

_TERMS_AFTER_BUDGET = 30
"""How many it may take once the report's terms are spent, so that small blocks are still named."""

_MOST_FACTORED_TERMS = 60
"""A polynomial with more terms is not factored, since no budget can stop SymPy once it starts."""

_MOST_FACTORED_SYMBOLS = 10
"""Nor is a polynomial with more symbols than this."""

_LONGEST_SIMPLIFIED = 40
"""A discriminant of so many operations or more is left as it is, since expanding it may be slow."""

_LONGEST_SIGN_TEST = 20
"""SymPy is not asked for the sign of a mode of more operations, which then counts as unknown."""


class TooLong(Exception):
    """An expression would have too many terms to be worth writing out."""


class Algebra:
    """Expanded products, which raise `TooLong` once they have made too many terms."""

    def __init__(self, z: sympy.Symbol) -> None:
        self.z = z
        self._terms_made = 0
        self._term_limit = 0
        self._factors_by_block: dict[object, list[Any]] = {}

    def times(self, rows: Sequence[Row], matrix: Sequence[Row]) -> list[Row]:
        """A product of sparse matrices."""
        self._renew_limit()
        result = []
        for row in rows:
            terms: dict[int, list[Any]] = {}
            for k, left in row.items():
                for column, right in matrix[k].items():
                    terms.setdefault(column, []).extend(self._product_terms(left, right))
            sums = {column: sympy.Add(*summands) for column, summands in terms.items()}
            result.append({column: total for column, total in sums.items() if total != 0})
        return result

    def factors(self, rows: Sequence[Row]) -> Iterator[Any]:
        """The factors of a nonsingular matrix's determinant that contain z and fit the budget."""
        for block in _diagonal_blocks(rows):
            if not any(entry.has(self.z) for row in block for entry in row.values()):
                continue
            key = tuple(tuple(row.items()) for row in block)
            if key not in self._factors_by_block:
                try:
                    self._factors_by_block[key] = self._factored(self._determinant(block))
                except TooLong:
                    self._factors_by_block[key] = []
            yield from self._factors_by_block[key]

    def coefficients(self, polynomial: Any) -> list[Any]:
        """The coefficients of a sum of terms c·zᵏ, the highest power first."""
        by_degree: dict[int, list[Any]] = {}
        for term in sympy.Add.make_args(polynomial):
            coefficient, power = term.as_independent(self.z, as_Add=False)
            degree = 0 if power == 1 else int(power.as_base_exp()[1])
            by_degree.setdefault(degree, []).append(coefficient)
        return [sympy.Add(*by_degree.get(k, [])) for k in range(max(by_degree), -1, -1)]

    def _renew_limit(self) -> None:
        """Give the next product or determinant its share of the budget."""
        allowed = _TERMS_AT_ONCE if self._terms_made < _TERMS_IN_ALL else _TERMS_AFTER_BUDGET
        self._term_limit = self._terms_made + allowed

    def _product_terms(self, left: Any, right: Any) -> list[Any]:
        """The terms of the expanded product of two sums, which count against the budget."""
        left_terms = sympy.Add.make_args(left)
        right_terms = sympy.Add.make_args(right)
        count = len(left_terms) * len(right_terms)
        if self._terms_made + count > self._term_limit:
            raise TooLong
        self._terms_made += count
        return [a * b for a in left_terms for b in right_terms]

    def _determinant(self, rows: Sequence[Row]) -> Any:
        """Laplace's expansion, with the minors of the rows so far kept by their set of columns."""
        self._renew_limit()
        minors = {0: sympy.S.One}  # each key is a bit mask of the columns that the minor uses
        for row in rows:
            terms: dict[int, list[Any]] = {}
            for used, minor in minors.items():
                for column, entry in row.items():
                    bit = 1 << column
                    if used & bit:
                        continue
                    inversions = (used >> column).bit_count()
                    signed = -entry if inversions % 2 else entry
                    terms.setdefault(used | bit, []).extend(self._product_terms(minor, signed))
            minors = {used: sympy.Add(*summands) for used, summands in terms.items()}
        return sympy.Add(*minors.values())

    def _factored(self, polynomial: Any) -> list[Any]:
        """The factors that contain z, or the polynomial itself if it is too long to factor."""
        if (
            len(sympy.Add.make_args(polynomial)) > _MOST_FACTORED_TERMS
            or len(polynomial.free_symbols) > _MOST_FACTORED_SYMBOLS
        ):
            return [polynomial]
        _, factors = sympy.factor_list(sympy.numer(sympy.together(polynomial)))
        return [sympy.expand(factor) for factor, _ in factors if factor.has(self.z)]


def _diagonal_blocks(rows: Sequence[Row]) -> list[list[Row]]:
    """The diagonal blocks once rows and columns are permuted to triangular, smallest first."""
    # A matching of rows with columns puts a nonzero entry at each place on the diagonal. Row i is
    # the node ~i, which is negative and so differs from every column.
    entries = [(~i, column) for i, row in enumerate(rows) for column in row]
    row_nodes = [~i for i in range(len(rows))]
    partner = nx.bipartite.hopcroft_karp_matching(nx.Graph(entries), row_nodes)

    graph = nx.DiGraph((partner[row_node], column) for row_node, column in entries)
    components = [sorted(columns) for columns in nx.strongly_connected_components(graph)]
    components.sort(key=lambda columns: (len(columns), columns))
    blocks = []
    for columns in components:
        matched_rows = [rows[~partner[column]] for column in columns]
        blocks.append([_on_columns(row, columns) for row in matched_rows])
    return blocks


def _on_columns(row: Row, columns: list[int]) -> Row:
    """The row's entries in these columns, which are numbered anew from 0."""
    return {k: row[column] for k, column in enumerate(columns) if column in row}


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
    if sympy.count_ops(discriminant) < _LONGEST_SIMPLIFIED:
        discriminant = sympy.factor_terms(sympy.expand(discriminant))
    return [(-b + sign * sympy.sqrt(discriminant)) / (2 * a) for sign in (1, -1)]


def is_unstable(mode: Any) -> bool | None:
    """Whether |mode| ≥ 1, by its value or by the assumptions on its symbols. None if unknown."""
    if not mode.free_symbols:
        # `roots` gives numbers to 20 digits, so one on the unit circle may fall just short of it.
        return bool(abs(mode.evalf(30)) > 1 - sympy.Rational(1, 10**18))
    if sympy.count_ops(mode) > _LONGEST_SIGN_TEST or not mode.is_real:
        return None
    minus_one = sympy.together(mode - 1)
    plus_one = sympy.together(mode + 1)
    if minus_one.is_nonnegative or plus_one.is_nonpositive:
        return True
    if minus_one.is_negative and plus_one.is_positive:
        return False
    return None
