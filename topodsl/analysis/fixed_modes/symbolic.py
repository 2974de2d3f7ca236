"""Structurally fixed modes: those that stay fixed for generic values of a model's symbols.

They are the roots of the greatest common divisor of det(zI − A) and det(zI − A − BK). It is
computed with random values for the symbols and for K, modulo a prime, which is quick at any size.
Symbolic factors of the open loop are then matched against that polynomial, to give its roots their
expressions. Only this second step has a budget.

Floats are read as the decimals that they print as. Anything but a rational function, such as sin(θ)
or sqrt(2), counts as one more free symbol.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import count
from math import prod
from typing import Any

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from topodsl.analysis.fixed_modes import modular
from topodsl.analysis.fixed_modes.expressions import Algebra, Row, TooLong, is_unstable, roots
from topodsl.analysis.fixed_modes.graph import Component, Wiring
from topodsl.analysis.fixed_modes.modular import PRIME, Polynomial, times
from topodsl.analysis.fixed_modes.report import UNNAMED
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model

_RATIONAL_SIZE = 24
"""The most states for which a characteristic polynomial is factored over the rationals."""


class SymbolicPlant:
    """The dynamics of ξ for a model with symbols, at a random point modulo a prime."""

    def __init__(self, model: Model, layout: Layout) -> None:
        assert model.exact is not None
        self._rng = np.random.default_rng(0)
        self._stand_ins: dict[Any, Any] = {}
        self._residues: dict[Any, int] = {}
        self._known: dict[tuple[int, ...], list[Any]] = {(1,): []}
        self._unnamed = count(1)
        self._exact = [_rows(matrix, self._rational) for matrix in model.exact]
        taken = {str(symbol) for matrix in model.exact for symbol in matrix.free_symbols}
        self._algebra = Algebra(sympy.Dummy("z") if "z" in taken else sympy.Symbol("z"))
        self._image = cache(self._monic_image)

        # Entry r of the outputs in the core is C[output] Aᵖᵒʷᵉʳ x(k − ℓ), plus terms in the inputs.
        self._layout = core = _core(model, layout)
        self._output = (core.channel[core.is_output] - core.m).tolist()
        self._power = (core.lag - core.age[core.is_output]).tolist()
        places = core.places(layout)
        self._places = places[core.is_output]  # where those entries lie in ξ
        A, B, C, D = (
            np.array(_dense(rows, matrix.cols, self._residue), dtype=np.int64)
            for rows, matrix in zip(self._exact, model.exact, strict=True)
        )
        self._columns = list(range(len(A)))
        on_core = np.hstack([A, B]) if layout.lags is None else self._predictor(A, B, C, D)
        psi = np.pad(core.moved(on_core, layout), ((0, layout.rows - layout.p), (0, 0)))
        self._A, self._B = (part.astype(np.int64) for part in layout.dynamics(psi)[:2])
        self.wiring = Wiring(self._A, self._B)
        self.unseen: list[Any] = []
        if len(self._columns) < len(A):
            seen = self._A[np.ix_(places, places)]
            unseen = modular.quotient(*map(modular.nonzero_spectrum, (A, seen)))
            self.unseen = self._named(unseen or [1], None)

    def fixed(self, component: Component) -> list[Any]:
        A, B = self._A[np.ix_(component.states, component.states)], self._B[component.states]
        factor = modular.nonzero_spectrum(A)
        if len(factor) > 1 and component.free.any():
            closed = (A + times(B, self._gain(component))) % PRIME
            factor = modular.common_factor(factor, modular.nonzero_spectrum(closed))
        return self._named(factor, np.flatnonzero(np.isin(self._places, component.states)).tolist())

    def same(self, first: Any, second: Any) -> bool:
        return bool(first == second)

    def conditional(self, mode: Any) -> bool:
        return is_unstable(mode) is None

    def _gain(self, component: Component) -> np.ndarray:
        if component.basis is None:
            return self._rng.integers(PRIME, size=component.free.shape) * component.free
        basis = (component.basis[:, :, component.states] * component.free).reshape(
            len(component.basis), -1
        )
        values, where = np.unique(basis, return_inverse=True)
        exact = np.array([self._residue(sympy.Rational(repr(value))) for value in values.tolist()])
        weights = self._rng.integers(PRIME, size=len(basis))
        return times(weights, exact[where].reshape(basis.shape)).reshape(component.free.shape)

    def _predictor(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> np.ndarray:
        """Ψ with y(k) = Ψ [ξ(k); u(k)], as `Model.predictor` finds it in floats."""
        lag, m = self._layout.lag, self._layout.m
        free, markov = [C], [D]
        for _ in range(lag):
            markov.append(times(free[-1], B))
            free.append(times(free[-1], A))
        forced = np.zeros((lag + 1, len(C), m * (lag + 1)), dtype=np.int64)
        for power in range(lag + 1):
            forced[power, :, : m * (power + 1)] = np.hstack(markov[power::-1])
        past, rank = np.array(free)[self._power, self._output], len(self._power)
        reduced, pivots = modular.row_reduced(np.hstack([past.T, free[lag].T]))
        if pivots != list(range(rank)):
            raise DeclarationError(
                f"The lags {list(self._layout.lags or ())} fit this model of {len(A)} states in "
                "floating point, but not for generic values of its symbols in exact arithmetic. "
                "Substitute numbers for the symbols, or measure more outputs."
            )
        self._columns = modular.row_reduced(past)[1]
        on_y = reduced[:rank, rank:].T
        on_u = (forced[lag] - times(on_y, forced[self._power, self._output])) % PRIME
        return np.hstack([on_u[:, : m * lag], on_y, on_u[:, m * lag :]])

    def _named(self, factor: Polynomial, kept: list[int] | None) -> list[Any]:
        """Expressions for the roots of ``factor``, less those that are known to be stable.

        It divides the characteristic polynomial of the open loop truncated to the outputs ``kept``,
        or with ``None`` that of the whole model.
        """
        if (whole := tuple(factor)) in self._known:
            return self._known[whole]
        modes: list[Any] = []
        for candidate in self._candidates(kept):
            coefficients, image = self._image(candidate)
            while len(image) > 1 and (rest := modular.quotient(factor, image)):
                if tuple(image) not in self._known:
                    self._known[tuple(image)] = self._unstable_roots(coefficients)
                factor, modes = rest, modes + self._known[tuple(image)]
            if tuple(factor) in self._known:
                break
        else:
            names = [f"{UNNAMED}{next(self._unnamed)}" for _ in factor[1:]]
            self._known[tuple(factor)] = [sympy.Symbol(name) for name in names]
        self._known[whole] = modes + self._known[tuple(factor)]
        return self._known[whole]

    def _monic_image(self, candidate: Any) -> tuple[list[Any], Polynomial]:
        """A polynomial's coefficients without its roots at 0, and their monic residues."""
        coefficients = self._algebra.coefficients(candidate)
        while coefficients[-1] == 0:
            coefficients.pop()
        image = [self._residue(term) for term in coefficients]
        while image and not image[0]:
            del image[0], coefficients[0]
        return coefficients, [term * pow(image[0], -1, PRIME) % PRIME for term in image]

    def _unstable_roots(self, coefficients: list[Any]) -> list[Any]:
        meaning = {symbol: entry for entry, symbol in self._stand_ins.items()}
        found = roots([term.xreplace(meaning) for term in coefficients], self._algebra.z)
        return [root for root in found if is_unstable(root) is not False]

    def _candidates(self, kept: list[int] | None) -> Iterator[Any]:
        """Polynomials in z that may divide the fixed one, the cheapest first."""
        z, A = self._algebra.z, self._exact[0]
        yield from (z - 1, z + 1)
        own = kept is not None and self._layout.lags is None
        states = kept if kept is not None and own else list(range(len(A)))
        yield from self._algebra.factors([_pencil(z, {i: 1}, A[i], states) for i in states])
        if kept is not None and not own and (seen := self._observed) is not None:
            # With P and PA the rows that give ξ now and next, this is det(zI − A_SS) det P.
            rows = [
                _pencil(z, seen[power][output], seen[power + 1][output], self._columns)
                if r in kept
                else _pencil(sympy.S.One, seen[power][output], {}, self._columns)
                for r, (power, output) in enumerate(zip(self._power, self._output, strict=True))
            ]
            yield from self._algebra.factors(rows)
        if len(states) <= _RATIONAL_SIZE:
            yield from self._constants(states, None if own else kept)

    @cached_property
    def _observed(self) -> list[list[Row]] | None:
        """C, CA, …, CAˡ."""
        powers = [self._exact[2]]
        try:
            for _ in range(self._layout.lag):
                powers.append(self._algebra.times(powers[-1], self._exact[0]))
        except TooLong:
            return None
        return powers

    def _constants(self, states: list[int], kept: list[int] | None) -> Iterator[Any]:
        """The factors at a rational point. One that also divides modulo the prime has no symbol."""
        point = {symbol: sympy.Integer(value % 997 + 2) for symbol, value in self._residues.items()}
        size = len(self._exact[0])

        def at_point(rows: list[Row]) -> sympy.Matrix:
            return sympy.Matrix(_dense(rows, size, lambda e: e.xreplace(point)))

        given = at_point([self._exact[0][i] for i in states])[:, states], at_point(self._exact[2])
        if not all(entry.is_Rational for matrix in given for entry in matrix.values()):
            return
        A, C = (DomainMatrix.from_Matrix(matrix).convert_to(sympy.QQ) for matrix in given)
        if kept is not None:
            powers = [C]
            for _ in range(self._layout.lag):
                powers.append(powers[-1] * A)
            picks = [k * C.shape[0] + j for k, j in zip(self._power, self._output, strict=True)]
            now = DomainMatrix.vstack(*powers[:-1]).extract(picks, self._columns)
            then = DomainMatrix.vstack(*powers[1:]).extract(picks, self._columns)
            if now.rank() < len(picks):
                return
            A = (then * now.inv()).extract(kept, kept)
        polynomial = sympy.Poly(A.charpoly(), self._algebra.z, domain=sympy.QQ)
        yield from (part.as_expr() for part, _ in polynomial.factor_list()[1])

    def _rational(self, entry: Any) -> Any:
        """A rational function of symbols: floats as decimals, a new symbol for anything else."""
        if entry.is_Float:
            return sympy.Rational(repr(float(entry)))
        if entry.is_Rational or entry.is_Symbol:
            return entry
        if entry.is_Add or entry.is_Mul or (entry.is_Pow and entry.exp in range(-4, 5)):
            return entry.func(*map(self._rational, entry.args))
        return self._stand_ins.setdefault(entry, sympy.Dummy())

    def _residue(self, entry: Any) -> int:
        """The value of a rational function at the random point."""
        if entry.is_Rational:
            return entry.p * pow(entry.q, PRIME - 2, PRIME) % PRIME
        if entry.is_Add or entry.is_Mul:
            return (sum if entry.is_Add else prod)(map(self._residue, entry.args)) % PRIME
        if entry.is_Pow:
            return pow(self._residue(entry.base), int(entry.exp) % (PRIME - 1), PRIME)
        if entry not in self._residues:
            self._residues[entry] = int(self._rng.integers(1, PRIME))
        return self._residues[entry]


def _core(model: Model, layout: Layout) -> Layout:
    """The samples that Ψ depends on: the shortest lags of the model, and no other states."""
    lags = layout.lags
    if lags is not None:
        lags = tuple(np.bincount(layout.signal[layout.is_output], minlength=layout.p).tolist())
        if np.less_equal(model.shortest_lags(), lags).all():
            lags = model.shortest_lags()
    return Layout(layout.inputs, layout.outputs, lags, layout.names)


def _rows(matrix: Any, convert: Callable[[Any], Any]) -> list[Row]:
    rows: list[Row] = [{} for _ in range(matrix.rows)]
    for (i, j), entry in sorted(matrix.todok().items()):
        if (value := convert(entry)) != 0:
            rows[i][j] = value
    return rows


def _dense(rows: list[Row], width: int, convert: Callable[[Any], Any]) -> list[list[Any]]:
    return [[convert(row[j]) if j in row else 0 for j in range(width)] for row in rows]


def _pencil(z: Any, now: Row, then: Row, columns: list[int]) -> Row:
    """z·now − then on these columns, as sums of terms."""
    return {
        j: sympy.Add(*(z * term for term in sympy.Add.make_args(now.get(j, 0)))) - then.get(j, 0)
        for j in columns
        if j in now or j in then
    }
