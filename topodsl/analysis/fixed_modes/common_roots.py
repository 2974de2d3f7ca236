"""The values of the symbols at which some polynomials in z have a common root.

The equations are split into cases that are each triangular, as in the method of Ritt and Wu.

1. The shortest equation that is left is reduced by the case's pivots. If nothing remains of it, it
   holds already.
2. It is factored, and each factor that can be zero opens a case, in which the earlier ones are not.
3. The factor f becomes a pivot for one variable: for z if it has z, else for a symbol in which it
   is linear, and else for its first symbol. The chain's pivots that f may reduce go back among the
   equations, which makes this Euclid's algorithm.
4. Reducing by f multiplies by its leading coefficient c. So the case assumes c ≠ 0, and a further
   case takes c = 0 with the rest of f.

A case with no equation left has conditions on the symbols, and one polynomial for z. The common
roots are a closed set, so the assumptions of steps 2 and 4 can be dropped wherever the pivots alone
describe an irreducible set. `Solution.provisos` are those that must stay.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from topodsl.analysis.fixed_modes.expressions import TooLong
from topodsl.analysis.fixed_modes.polynomials import Polynomials, leading, variables_of

_Z = 0
"""The position of z among the variables."""


class Pivot(NamedTuple):
    """An equation, polynomial = 0, and the variable that it determines."""

    variable: int
    polynomial: Any

    @property
    def leading(self) -> Any:
        return leading(self.polynomial, self.variable)

    @property
    def is_linear(self) -> bool:
        return bool(self.polynomial.degree(self.variable) == 1)


@dataclass(frozen=True)
class Solution:
    """Where the ``conditions`` hold and no proviso is zero, the roots of ``mode`` are common."""

    conditions: tuple[Pivot, ...]
    mode: Pivot
    provisos: tuple[Any, ...]


@dataclass(frozen=True)
class _Case:
    equations: tuple[Any, ...]
    """Those that are still to be met."""
    nonzero: tuple[Any, ...]
    solved: tuple[Pivot, ...] = ()
    """The pivots that are linear in a symbol, which occurs in no later one."""
    chain: tuple[Pivot, ...] = ()
    """The other pivots, in the order of their variables."""


class RootFinder:
    """Solves systems of equations in one ring. ``can_vanish`` judges a factor by its symbols."""

    def __init__(self, algebra: Polynomials, can_vanish: Callable[[Any], bool]) -> None:
        self.algebra = algebra
        self.can_vanish = can_vanish
        self.gave_up = False
        """Whether a case was left out, because it was too long."""

    def solutions(self, equations: Sequence[Any], nonzero: Sequence[Any]) -> Iterator[Solution]:
        """The common roots at which none of the irreducible polynomials ``nonzero`` is zero.

        A root that is common for all values of the symbols is divided out first.
        """
        cases = [_Case(self._without_common_factor(equations, nonzero), tuple(nonzero))]
        while cases:
            self.algebra.begin_step()
            # Cases with few conditions come first, since those are the likeliest to be met.
            cases.sort(key=lambda case: -len(case.solved) - len(case.chain))
            case = cases.pop()
            try:
                if case.equations:
                    cases.extend(self._split(case))
                elif all(self._reduced(p, case.solved + case.chain) for p in case.nonzero):
                    yield from self._solution(case, nonzero)
            except TooLong:
                self.gave_up = True

    def covers(self, wide: Solution, narrow: Solution, nonzero: Sequence[Any]) -> bool:
        """Whether ``wide`` gives the modes of ``narrow`` wherever that one holds."""
        pivots = (narrow.mode, *narrow.conditions, narrow.mode)
        if any(self._reduced(pivot.polynomial, pivots) for pivot in (*wide.conditions, wide.mode)):
            return False
        known = [*narrow.provisos, *self._factors_under(nonzero, narrow.conditions)]
        for proviso in wide.provisos:
            value = self._reduced(proviso, narrow.conditions)
            if not value or self._vanishing_factors(value, known):
                return False
        return True

    def _without_common_factor(
        self, equations: Sequence[Any], nonzero: Sequence[Any]
    ) -> tuple[Any, ...]:
        for factor in self._vanishing_factors(min(equations, key=_length), nonzero):
            while factor.degree(_Z) > 0:
                quotients = [self.algebra.quotient(equation, factor) for equation in equations]
                if any(quotient is None for quotient in quotients):
                    break
                equations = quotients
        return tuple(equations)

    def _split(self, case: _Case) -> Iterator[_Case]:
        """Steps 1 to 4, for one equation."""
        shortest, *others = sorted(case.equations, key=_length)
        case = replace(case, equations=tuple(others))
        equation = self._reduced(shortest, case.solved + case.chain)
        if not equation:
            yield case
            return
        for factor in sorted(self._vanishing_factors(equation, case.nonzero), key=_length):
            pivot = self._pivot(factor, case.nonzero)
            assumed = self._vanishing_factors(pivot.leading, case.nonzero)
            yield from self._with_pivot(replace(case, nonzero=(*case.nonzero, *assumed)), pivot)
            if assumed:
                power = factor.ring.gens[pivot.variable] ** factor.degree(pivot.variable)
                rest = factor - pivot.leading * power
                yield replace(case, equations=(*others, pivot.leading, rest))
            case = replace(case, nonzero=(*case.nonzero, factor))

    def _pivot(self, factor: Any, nonzero: Sequence[Any]) -> Pivot:
        """Step 3. A symbol is preferred if its coefficient cannot be zero, and is short."""
        options = [Pivot(variable, factor) for variable in variables_of(factor)]
        linear = [pivot for pivot in options if pivot.is_linear]
        if options[0].variable == _Z or not linear:
            return options[0]

        def risk(pivot: Pivot) -> tuple[int, int]:
            variables = [factor.ring.gens[v] for v in variables_of(pivot.leading)]
            return len(pivot.leading), sum(variable not in nonzero for variable in variables)

        return min(linear, key=risk)

    def _with_pivot(self, case: _Case, pivot: Pivot) -> Iterator[_Case]:
        """The case with one more pivot, unless that makes zero what must not be."""
        solves_a_symbol = pivot.is_linear and pivot.variable != _Z
        kept = [old for old in case.chain if old.variable > pivot.variable and not solves_a_symbol]
        equations = [*case.equations, *(old.polynomial for old in case.chain if old not in kept)]
        if pivot.is_linear:
            equations = [self._reduced(equation, [pivot]) for equation in equations]
        case = replace(case, equations=tuple(dict.fromkeys(filter(None, equations))))
        if not solves_a_symbol:
            yield replace(case, chain=(pivot, *kept))
        elif all(self._reduced(polynomial, [pivot]) for polynomial in case.nonzero):
            nonzero = self._factors_under(case.nonzero, [pivot])
            yield replace(case, nonzero=nonzero, solved=(*case.solved, pivot), chain=())

    def _solution(self, case: _Case, nonzero: Sequence[Any]) -> Iterator[Solution]:
        """The finished case, with each solved symbol written in the symbols that stay free."""
        if not case.chain or case.chain[0].variable != _Z:
            return  # Every z is a root, which happens only where a denominator is zero.
        mode, *nonlinear = case.chain
        conditions = []
        for position, pivot in enumerate(case.solved):
            polynomial = self._reduced(pivot.polynomial, case.solved[position + 1 :])
            factors = self.algebra.factors(polynomial)
            factor = next(factor for factor in factors if factor.degree(pivot.variable))
            conditions.append(Pivot(pivot.variable, factor))
        conditions += nonlinear

        assumed = [mode.leading]
        if len(conditions) > 1:
            assumed += [pivot.leading for pivot in conditions]
        if len(nonlinear) > 1:
            assumed += [polynomial for polynomial in case.nonzero if not polynomial.degree(_Z)]
        known = self._factors_under(nonzero, conditions)
        provisos = [factor for p in assumed for factor in self._vanishing_factors(p, known)]
        yield Solution(tuple(conditions), mode, tuple(dict.fromkeys(provisos)))

    def _reduced(self, polynomial: Any, pivots: Iterable[Pivot]) -> Any:
        for pivot in pivots:
            polynomial = self.algebra.remainder(polynomial, pivot.polynomial, pivot.variable)
        return polynomial

    def _factors_under(self, nonzero: Sequence[Any], pivots: Sequence[Pivot]) -> tuple[Any, ...]:
        """The factors of what the ``nonzero`` polynomials become under some pivots."""
        reduced = [self._reduced(polynomial, pivots) for polynomial in nonzero]
        factors = [factor for p in reduced if p for factor in self.algebra.factors(p)]
        return tuple(dict.fromkeys(factors))

    def _vanishing_factors(self, polynomial: Any, nonzero: Sequence[Any]) -> list[Any]:
        """The factors that may be zero. Known ones are divided out first, to spare factoring."""
        for known in nonzero:
            while len(known) > 1 and len(polynomial) > 1:
                quotient = self.algebra.quotient(polynomial, known)
                if quotient is None:
                    break
                polynomial = quotient
        factors = self.algebra.factors(polynomial)
        return [factor for factor in factors if factor not in nonzero and self.can_vanish(factor)]


def _length(polynomial: Any) -> tuple[int, int]:
    """The order in which equations are taken: by their span of powers of z, then by their terms."""
    if not polynomial:
        return 0, 0
    return polynomial.degree(_Z) - polynomial.tail_degree(_Z), len(polynomial)
