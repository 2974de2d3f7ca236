"""Polynomials in z and a model's symbols, with integer coefficients, within a budget of work.

Every operation counts the terms that it makes, and raises `TooLong` once the budget is spent. No
count can stop SymPy's factoring, so it is given only short polynomials, and is charged beforehand.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy.polys.galoistools import gf_irreducible_p
from sympy.polys.rings import PolyRing

from topodsl.analysis.fixed_modes.expressions import Row, TooLong

MOST_WORK = 1_500_000
"""How many products of two terms one search may take. That is a second or two."""

_STEPS_IN_BUDGET = 5
"""One step may take the budget divided by this, so that a hopeless one leaves work for others."""

_WORK_OF_A_STEP = 200
"""The least that a step is charged, for keeping its lists."""

_WORK_OF_A_CALL = 4
"""An operation costs about as much as so many terms, however short its polynomials are."""

_BITS_OF_A_TERM = 2048
"""A term counts once more for each time that its coefficient has so many bits."""

_WORK_OF_FACTORING = 10
"""Factoring is charged this for each term, times the degree and the number of variables. It also
seeks a prime beyond the largest coefficient, and is charged the square of that number's bits."""

_MOST_FACTORED_WORK = 200_000
"""A polynomial is not factored if the charge would be greater."""

_MOST_FACTORED_DEGREE = 16
"""Nor if its total degree is higher, since the worst case grows exponentially with it."""

_TRIES_PER_DEGREE = 4
"""One prime in d shows a polynomial of degree d irreducible, so 4d tries fail once in 50 times."""

_PRIMES = list(sympy.primerange(100, 500))
"""Enough primes for those tries at the highest degree."""


class Fraction(NamedTuple):
    """A quotient that is not reduced. The denominator is a product, as a count of its factors."""

    numerator: Any
    denominator: Counter[Any]


class Polynomials:
    """The arithmetic of one search. The ``variables`` are SymPy symbols, and z is the first."""

    def __init__(self, variables: Sequence[Any]) -> None:
        self.ring = PolyRing(variables, sympy.ZZ)
        self.z = self.ring.gens[0]
        self.work = 0
        self._limit = MOST_WORK
        self.denominators: dict[Any, None] = {}
        """Every polynomial that `fraction` has divided by, in order."""
        self._factors: dict[Any, list[Any]] = {}

    def begin_step(self) -> None:
        """Give the next step its share of the budget, or raise `TooLong` if none is left."""
        self._limit = min(self.work + MOST_WORK // _STEPS_IN_BUDGET, MOST_WORK)
        self.charge(_WORK_OF_A_STEP)

    def charge(self, work: int) -> None:
        """Count some work that is about to be done."""
        work += _WORK_OF_A_CALL
        if self.work + work > self._limit:
            raise TooLong
        self.work += work

    def times(self, left: Any, right: Any) -> Any:
        """A product, in this ring or another."""
        self.charge(_size(left) * _size(right))
        return left * right

    def product(self, factors: Iterable[Any]) -> Any:
        """The product of any number of polynomials."""
        result = self.ring.one
        for factor in factors:
            result = self.times(result, factor)
        return result

    def fraction(self, entry: Any) -> Fraction:
        """A SymPy expression, which must be a rational function of the variables."""
        if entry.is_Rational:
            return Fraction(self.ring(entry.p), Counter([self.ring(entry.q)]))
        if entry.is_Symbol:
            return Fraction(self.ring(entry), Counter())
        if entry.is_Add:
            numerators, denominator = self.over_one_denominator(entry.args)
            return Fraction(sum(numerators, self.ring.zero), denominator)
        if entry.is_Mul:
            parts = [self.fraction(factor) for factor in entry.args]
        else:
            base = self.fraction(entry.base)
            if entry.exp < 0:
                self.denominators[base.numerator] = None
                base = Fraction(
                    self.product(base.denominator.elements()), Counter([base.numerator])
                )
            parts = [base] * abs(int(entry.exp))
        numerator = self.product(part.numerator for part in parts)
        return Fraction(numerator, sum((part.denominator for part in parts), Counter()))

    def over_one_denominator(self, entries: Iterable[Any]) -> tuple[list[Any], Counter[Any]]:
        """The numerators of SymPy expressions over a common denominator, and that denominator."""
        parts = [self.fraction(sympy.sympify(entry)) for entry in entries]
        common: Counter[Any] = Counter()
        for part in parts:
            common |= part.denominator
        numerators = [
            self.product([part.numerator, *(common - part.denominator).elements()])
            for part in parts
        ]
        return numerators, common

    def remainder(self, whole: Any, divisor: Any, variable: int) -> Any:
        """The pseudo-remainder r in cᵏ·whole = q·divisor + r, for the divisor's `leading` c."""
        degree = divisor.degree(variable)
        self.charge(len(whole) // _WORK_OF_A_CALL)
        while whole.degree(variable) >= degree:
            shift = self.ring.gens[variable] ** (whole.degree(variable) - degree)
            multiple = self.times(leading(whole, variable) * shift, divisor)
            whole = normalised(self.times(leading(divisor, variable), whole) - multiple)
        return whole

    def quotient(self, whole: Any, divisor: Any) -> Any | None:
        """``whole / divisor``, or None if that leaves a remainder."""
        result = self.ring.zero
        while whole:
            self.charge(len(whole))
            powers = self.ring.monomial_div(whole.LM, divisor.LM)
            if powers is None or whole.LC % divisor.LC:
                return None
            term = self.ring({powers: whole.LC // divisor.LC})
            result += term
            whole = whole - self.times(term, divisor)
        return result

    def factors(self, polynomial: Any) -> list[Any]:
        """The distinct irreducible factors of a nonzero polynomial, each `normalised`."""
        self.charge(len(polynomial))
        if polynomial not in self._factors:
            lowest = polynomial.tail_degrees()
            single = [gen for gen, power in zip(self.ring.gens, lowest, strict=True) if power]
            rest = normalised(polynomial.quo_term((lowest, 1)))
            self._factors[polynomial] = single + self._longer_factors(rest)
        return self._factors[polynomial]

    def _longer_factors(self, polynomial: Any) -> list[Any]:
        """The factors of a polynomial that no variable divides."""
        if polynomial.is_ground:
            return []
        used = variables_of(polynomial)
        if self._is_plainly_irreducible(polynomial):
            return [polynomial]
        degree = max(sum(powers) for powers in polynomial)
        bits = int(polynomial.max_norm()).bit_length()
        work = _WORK_OF_FACTORING * len(polynomial) * degree * len(used) + bits**2
        if work > _MOST_FACTORED_WORK or degree > _MOST_FACTORED_DEGREE:
            raise TooLong
        self.charge(work)
        small_ring = PolyRing([self.ring.symbols[variable] for variable in used], sympy.ZZ)
        _, factors = polynomial.set_ring(small_ring).factor_list()
        return [normalised(factor.set_ring(self.ring)) for factor, _ in factors]

    def _is_plainly_irreducible(self, polynomial: Any) -> bool:
        """A quick proof for most irreducible polynomials that no variable divides.

        If some power of v has a single term as its coefficient, every factor contains v. A product
        then stays a product when numbers modulo a prime are put in for the other variables.
        """
        options = [
            variable
            for variable in variables_of(polynomial)
            if 1 in Counter(powers[variable] for powers in polynomial).values()
        ]
        if not options:
            return False
        variable = min(options, key=polynomial.degree)
        degree = polynomial.degree(variable)
        if degree == 1 or degree > _MOST_FACTORED_DEGREE:
            return bool(degree == 1)
        for prime in _PRIMES[: _TRIES_PER_DEGREE * degree]:
            self.charge(len(polynomial) + degree**3)
            point = np.random.default_rng(prime).integers(1, prime, self.ring.ngens).tolist()
            point[variable] = 1
            image = [0] * (degree + 1)
            for powers, number in polynomial.items():
                value = prod(pow(x, k, prime) for x, k in zip(point, powers, strict=True) if k)
                position = degree - powers[variable]
                image[position] = (image[position] + number * value) % prime
            if image[0] and gf_irreducible_p(image, prime, sympy.ZZ):
                return True
        return False

    def minors(self, rows: Sequence[Row], optional: Collection[int], one: Any) -> dict[int, Any]:
        """The nonzero minors that take all rows, and leave out no column but ``optional`` ones.

        Each key is a bit mask of the minor's columns. It is Laplace's expansion, row by row, in the
        ring whose unit is ``one``.
        """
        last_row = {column: i for i, row in enumerate(rows) for column in row}
        minors = {0: one}
        required = 0
        for i, row in enumerate(rows):
            required |= sum(1 << j for j in row if last_row[j] == i and j not in optional)
            grown: dict[int, Any] = {}
            for used, minor in minors.items():
                self.charge(len(row) // _WORK_OF_A_CALL)
                for column, entry in row.items():
                    columns = used | 1 << column
                    if columns == used or required & ~columns:
                        continue
                    inversions = (used >> column).bit_count()
                    term = self.times(minor, -entry if inversions % 2 else entry)
                    grown[columns] = grown[columns] + term if columns in grown else term
            minors = {columns: minor for columns, minor in grown.items() if minor}
        return minors


def leading(polynomial: Any, variable: int) -> Any:
    """The coefficient of the highest power of a variable, which is a polynomial in the others."""
    return polynomial.coeff_wrt(variable, polynomial.degree(variable))


def normalised(polynomial: Any) -> Any:
    """The multiple whose coefficients have no common divisor, and whose first is positive."""
    _, primitive = polynomial.primitive()
    return -primitive if primitive.LC < 0 else primitive


def variables_of(polynomial: Any) -> list[int]:
    """The positions of the variables that occur in a polynomial."""
    return [variable for variable, degree in enumerate(polynomial.degrees()) if degree > 0]


def _size(polynomial: Any) -> int:
    return sum(1 + int(value).bit_length() // _BITS_OF_A_TERM for value in polynomial.values())
