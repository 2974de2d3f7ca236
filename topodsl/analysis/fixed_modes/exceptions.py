"""The conditions on a model's symbols under which a further mode is fixed.

1. The components are those of the loop with every gain on the links, and then those that the scan
   met in the closed sets of G.
2. `loop_equations` gives the polynomials whose common roots are a component's fixed modes.
3. `common_roots` finds the values of the symbols at which they share a root z ≠ 0 that they do not
   share in general. No denominator of the model may be zero there.
4. A solution is dropped if another covers it, if the symbols' assumptions or their being real
   plainly rule it out, or if its mode is known to be stable.

All steps share the budget of `polynomials`. What was found before it ran out is kept.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import sympy

from topodsl.analysis.fixed_modes.common_roots import Pivot, RootFinder, Solution
from topodsl.analysis.fixed_modes.expressions import Row, TooLong, is_unstable, roots
from topodsl.analysis.fixed_modes.graph import Component
from topodsl.analysis.fixed_modes.loop_equations import LoopEquations
from topodsl.analysis.fixed_modes.polynomials import Polynomials
from topodsl.analysis.fixed_modes.report import ExceptionalMode, Exceptions
from topodsl.analysis.fixed_modes.symbolic import SymbolicPlant
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model

_MOST_STATES = 60
"""A model with more states is not searched, since the budget would not last."""

_MOST_SYMBOLS = 40
"""Nor is one with more symbols. Every term holds a power of each, so they slow all arithmetic."""

_LONGEST_SIGN_TEST = 8
"""SymPy is not asked whether a factor of more terms can be zero."""

_WORK_OF_AN_EXPRESSION = 200
"""The charge for each term that is made a SymPy expression, whose assumptions are then asked."""

_TOO_LONG = (
    "The search for such values gave up, because its expressions grew too long. Put in numbers for "
    "some symbols with plant.subs."
)
_SETS_LEFT = "The search for such values left out the closed sets that were not tested."
_FILTERS_LEFT = "The search for such values left out those that put a mode on a filter's zero."


def find_exceptions(
    model: Model,
    layout: Layout,
    delta: np.ndarray,
    components: Sequence[Component] | None,
    known: Sequence[Any],
    sets_left: bool,
) -> Exceptions:
    """The exceptions on the links δ, beyond the ``known`` modes that are fixed in general.

    ``components`` are those that only the closed sets have, or ``None`` without a relaxation.
    ``sets_left`` says whether the scan left closed sets untested.
    """
    if len(model.A) > _MOST_STATES:
        return Exceptions(modes=[], gaps=[_TOO_LONG])
    plant = SymbolicPlant(model, layout)
    if len(plant.variables) > _MOST_SYMBOLS:
        return Exceptions(modes=[], gaps=[_TOO_LONG])
    search = _Search(plant, layout)
    try:
        search.run(delta, components)
    except TooLong:
        search.finder.gave_up = True

    gaps = [_TOO_LONG] if search.finder.gave_up else []
    if search.other_lags:
        where = " or ".join(f"{expression} = 0" for expression in search.other_lags)
        sought = "design-dependent modes" if search.keeps_every_output else "modes"
        gaps.append(
            f"Where {where}, the plant needs other lags, so the search gave up on its {sought}. "
            "Test that case with plant.subs."
        )
    if sets_left:
        gaps.append(_SETS_LEFT)
    if len(layout.blocked_modes):
        gaps.append(_FILTERS_LEFT)
    modes = [entry for entries in search.entries.values() for entry in entries]
    modes = [entry for entry in modes if entry.classic or entry.mode not in known]
    modes.sort(key=lambda entry: (not entry.classic, len(entry.conditions)))
    return Exceptions(modes=modes, gaps=gaps)


class _Search:
    """One search, and what it has found so far."""

    def __init__(self, plant: SymbolicPlant, layout: Layout) -> None:
        self._plant = plant
        self._layout = layout
        self._algebra = Polynomials([plant.z, *plant.variables])
        self._equations = LoopEquations(plant, layout, self._algebra)
        self._can_vanish = cache(self._may_be_zero)
        self._nonzero: list[Any] = []
        self.finder = RootFinder(self._algebra, self._can_vanish)
        self.entries: dict[tuple[Solution, bool], list[ExceptionalMode]] = {}
        """By solution and by whether it is classic, an entry for each of its modes."""
        self.other_lags: list[Any] = []
        """Expressions at whose zeros ξ does not determine the model's state."""
        self.keeps_every_output = layout.lags is None or all(layout.lags)

    def run(self, delta: np.ndarray, components: Sequence[Component] | None) -> None:
        """Steps 1 to 4."""
        self._nonzero = self._never_zero()
        if not self.keeps_every_output:
            self._exclude_other_lags()  # An output that ξ lacks may be needed there.
        for rows, component in self._equations.classic(delta):
            self._solve(rows, component, classic=True)
        if components is None:
            return
        if self._layout.lags is not None:
            self._exclude_other_lags()
        for component in components:
            self._solve(*self._equations.truncated(component), classic=False)

    def _never_zero(self) -> list[Any]:
        """z, the symbols that are assumed not to be zero, and the factors of denominators."""
        algebra = self._algebra
        for matrix in self._plant.exact:
            for row in matrix:
                for entry in row.values():
                    algebra.fraction(entry)
        if not all(algebra.denominators):
            raise TooLong  # A denominator is zero for all values, so there is no plant to search.
        symbols = [symbol for symbol in algebra.ring.gens[1:] if not self._can_vanish(symbol)]
        factors = [factor for base in algebra.denominators for factor in algebra.factors(base)]
        return list(dict.fromkeys([algebra.z, *symbols, *factors]))

    def _exclude_other_lags(self) -> None:
        self._algebra.begin_step()
        for factor in self._algebra.factors(self._equations.det_P(self._nonzero)):
            if factor not in self._nonzero and self._can_vanish(factor):
                self._nonzero.append(factor)
                self.other_lags.append(self._expression(factor))

    def _solve(self, rows: list[Row], component: Component, classic: bool) -> None:
        """Steps 2 to 4 for one component. The others are still tried if it is too long."""
        self._algebra.begin_step()
        try:
            coefficients = self._equations.coefficients(rows, component, self._nonzero)
            for solution in self.finder.solutions(coefficients, self._nonzero):
                self._add(solution, classic)
        except TooLong:
            self.finder.gave_up = True

    def _add(self, solution: Solution, classic: bool) -> None:
        """Step 4. Classic solutions come first, and only a classic one may replace them."""
        self._algebra.begin_step()
        if any(self._covers(old, solution) for old, _ in self.entries):
            return
        entries = list(self._entries(solution, classic))
        if not entries:
            return
        for old, was_classic in list(self.entries):
            if was_classic == classic and self._covers(solution, old):
                del self.entries[old, was_classic]
        self.entries[solution, classic] = entries

    def _covers(self, wide: Solution, narrow: Solution) -> bool:
        with suppress(TooLong):  # An entry too many does no harm.
            return self.finder.covers(wide, narrow, self._nonzero)
        return False

    # From polynomials to the model's own terms.

    def _entries(self, solution: Solution, classic: bool) -> Iterator[ExceptionalMode]:
        relations = [self._equation(pivot) for pivot in solution.conditions]
        relations += [sympy.Ne(self._expression(proviso), 0) for proviso in solution.provisos]
        if sympy.false in relations:
            return
        conditions = [relation for relation in relations if relation != sympy.true]
        polynomial = solution.mode.polynomial
        powers = range(polynomial.degree(0), -1, -1)
        coefficients = [self._expression(polynomial.coeff_wrt(0, power)) for power in powers]
        for mode in roots(coefficients, self._plant.z):
            if is_unstable(mode) is not False:
                yield ExceptionalMode(conditions=conditions, mode=mode, classic=classic)

    def _equation(self, pivot: Pivot) -> Any:
        """A condition, solved for its symbol if that takes no division by what may be zero."""
        polynomial = pivot.polynomial
        if pivot.is_linear and len(pivot.leading) == 1:
            divisors = self._algebra.factors(pivot.leading)
            if all(divisor in self._nonzero for divisor in divisors):
                symbol = self._expression(polynomial.ring.gens[pivot.variable])
                rest = self._expression(polynomial.coeff_wrt(pivot.variable, 0))
                return sympy.Eq(symbol, -rest / self._expression(pivot.leading))
        positive = polynomial.ring({powers: c for powers, c in polynomial.items() if c > 0})
        return sympy.Eq(self._expression(positive), self._expression(positive - polynomial))

    def _expression(self, polynomial: Any) -> Any:
        self._algebra.charge(_WORK_OF_AN_EXPRESSION * len(polynomial))
        return self._plant.in_own_terms(polynomial.as_expr())

    def _may_be_zero(self, factor: Any) -> bool:
        """False if the factor is plainly not zero for real symbols that meet their assumptions."""
        if factor.degree(0) or len(factor) > _LONGEST_SIGN_TEST:
            return True
        expression = self._expression(factor)
        real = {s: sympy.Dummy(real=True) for s in expression.free_symbols if s.is_real is None}
        return expression.xreplace(real).is_zero is not False
