"""Structurally fixed modes: those that stay fixed for generic values of a model's symbols.

1. Each symbol is given a random value modulo a prime, and the dynamics of ξ are built from the
   model in that arithmetic, which is exact and quick at any size.
2. For a component and a random gain K on it, the fixed modes are the roots of

       f(z) = gcd(det(zI − A), det(zI − A − BK)).

3. f is known only modulo the prime, so its roots still need expressions. Symbolic factors of the
   component's det(zI − A) are reduced modulo the prime, the cheapest first. Each one that divides f
   is divided out, and gives its roots.
4. Any roots of f that remain are given symbols such as ``unnamed_1``.

Only step 3 has a budget, so no mode is missed for lack of time.

Floats are read as the decimals that they print as. Anything but a rational function, such as sin(θ)
or sqrt(2), counts as one more free symbol.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import count
from math import prod
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from topodsl.analysis.fixed_modes import modular
from topodsl.analysis.fixed_modes.expressions import Algebra, Row, TooLong, is_unstable, roots
from topodsl.analysis.fixed_modes.graph import Component, Wiring
from topodsl.analysis.fixed_modes.modular import PRIME, Polynomial, times
from topodsl.analysis.fixed_modes.report import UNNAMED_PREFIX
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model

_MOST_RATIONAL_STATES = 24
"""The most states for which a characteristic polynomial is factored over the rationals."""

_RATIONAL_POINT_RANGE = 997
"""For that factoring each symbol takes one of so many small integers, which keeps numbers short."""

_HIGHEST_EXPONENT = 4
"""A power with a larger exponent counts as a symbol of its own, and is never multiplied out."""


class ExactMatrices(NamedTuple):
    """A model whose entries are rational functions of symbols."""

    A: list[Row]
    B: list[Row]
    C: list[Row]
    D: list[Row]


class SymbolicPlant:
    """The dynamics of ξ for a model with symbols, at a random point modulo a prime.

    It is a `scan.ModeFinder`. Ψ is found on the *core* of ξ, which is the fewest samples that
    determine the model's state. The r-th output sample of the core is row ``_output[r]`` of
    C Aᵖ x(k − ℓ) with p = ``_power[r]``, plus terms in the inputs. Under state feedback it is xᵣ.
    """

    def __init__(self, model: Model, layout: Layout) -> None:
        assert model.exact is not None
        self._rng = np.random.default_rng(0)
        self._stand_ins: dict[Any, Any] = {}
        self._residues: dict[Any, int] = {}
        self._roots_of: dict[tuple[int, ...], list[Any]] = {(1,): []}
        self._unnamed_numbers = count(1)

        self.exact = ExactMatrices(
            *(_sparse_rows(matrix, self._rational) for matrix in model.exact)
        )
        names = {str(symbol) for matrix in model.exact for symbol in matrix.free_symbols}
        self.z = sympy.Dummy("z") if "z" in names else sympy.Symbol("z")
        self._algebra = Algebra(self.z)
        self._cached_monic_image = cache(self._monic_image)

        core = _core(model, layout)
        core_places = core.places(layout)
        self.core = core
        self._output = (core.channel[core.is_output] - core.m).tolist()
        self._power = (core.lag - core.age[core.is_output]).tolist()
        self._output_places = core_places[core.is_output]  # where those samples lie in ξ

        A, B, C, D = (
            np.array(_dense(rows, matrix.cols, self._residue), dtype=np.int64)
            for rows, matrix in zip(self.exact, model.exact, strict=True)
        )
        # The pivot states are entries of x on which the core's output samples are independent.
        if layout.lags is None:
            psi = np.hstack([A, B])
            self.pivot_states = list(range(len(A)))
        else:
            psi, self.pivot_states = self._predictor(A, B, C, D)
        psi = np.pad(core.moved(psi, layout), ((0, layout.rows - layout.p), (0, 0)))
        extended_A, extended_B, _ = layout.dynamics(psi)
        self._A = extended_A.astype(np.int64)
        self._B = extended_B.astype(np.int64)
        self.wiring = Wiring(self._A, self._B)

        self.unseen: list[Any] = []
        if len(self.pivot_states) < len(A):
            # The modes that no output sees are those that the model has and the core lacks.
            core_A = self._A[np.ix_(core_places, core_places)]
            unseen = modular.quotient(modular.nonzero_spectrum(A), modular.nonzero_spectrum(core_A))
            if unseen:
                self.unseen = self._named_roots(unseen, None)

    def fixed(self, component: Component) -> list[Any]:
        """The modes of the component that no gain moves, less those known to be stable."""
        A = self._A[np.ix_(component.states, component.states)]
        B = self._B[component.states]
        factor = modular.nonzero_spectrum(A)
        if len(factor) > 1 and component.free.any():
            closed = (A + times(B, self._random_gain(component))) % PRIME
            factor = modular.common_factor(factor, modular.nonzero_spectrum(closed))
        kept = np.flatnonzero(np.isin(self._output_places, component.states)).tolist()
        return self._named_roots(factor, kept)

    def same(self, first: Any, second: Any) -> bool:
        """Whether two modes have the same expression."""
        return bool(first == second)

    def conditional(self, mode: Any) -> bool:
        """Whether the values of the symbols decide if the mode is stable."""
        return is_unstable(mode) is None

    @property
    def variables(self) -> list[Any]:
        """The symbols of `exact`: the model's by name, then those that stand for other terms."""
        stand_ins = list(self._stand_ins.values())
        return sorted(self._residues.keys() - stand_ins, key=str) + stand_ins

    def in_own_terms(self, expression: Any) -> Any:
        """An expression in the `variables`, with the model's own terms put back."""
        return expression.xreplace({symbol: entry for entry, symbol in self._stand_ins.items()})

    # The plant and its gains modulo the prime.

    def _rational(self, entry: Any) -> Any:
        """A rational function of symbols: floats as decimals, a new symbol for anything else."""
        if entry.is_Float:
            return sympy.Rational(repr(float(entry)))
        if entry.is_Rational or entry.is_Symbol:
            return entry
        low_exponents = range(-_HIGHEST_EXPONENT, _HIGHEST_EXPONENT + 1)
        if entry.is_Add or entry.is_Mul or (entry.is_Pow and entry.exp in low_exponents):
            return entry.func(*map(self._rational, entry.args))
        return self._stand_ins.setdefault(entry, sympy.Dummy())

    def _residue(self, entry: Any) -> int:
        """The value of a rational function at the random point."""
        # Division and negative powers use Fermat's theorem, that a^(PRIME − 1) = 1.
        if entry.is_Rational:
            return entry.p * pow(entry.q, PRIME - 2, PRIME) % PRIME
        if entry.is_Add:
            return sum(map(self._residue, entry.args)) % PRIME
        if entry.is_Mul:
            return prod(map(self._residue, entry.args)) % PRIME
        if entry.is_Pow:
            return pow(self._residue(entry.base), int(entry.exp) % (PRIME - 1), PRIME)
        if entry not in self._residues:
            self._residues[entry] = int(self._rng.integers(1, PRIME))
        return self._residues[entry]

    def _predictor(
        self, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray
    ) -> tuple[np.ndarray, list[int]]:
        """Ψ with y(k) = Ψ [ξ(k); u(k)], as `Model.predictor` finds it, and the pivot states.

        For j = 0, …, ℓ, y(k − ℓ + j) = free[j] x(k − ℓ) + forced[j] [u(k − ℓ); …; u(k)]. The rows
        of free[ℓ] are written as combinations of the rows of the core's samples, which removes x.
        """
        lag = self.core.lag
        m = self.core.m
        free = [C]
        markov = [D]
        for _ in range(lag):
            markov.append(times(free[-1], B))
            free.append(times(free[-1], A))
        forced = np.zeros((lag + 1, len(C), m * (lag + 1)), dtype=np.int64)
        for power in range(lag + 1):
            forced[power, :, : m * (power + 1)] = np.hstack(markov[power::-1])

        past = np.array(free)[self._power, self._output]
        rank = len(past)
        reduced, pivots = modular.row_reduced(np.hstack([past.T, free[lag].T]))
        if pivots != list(range(rank)):
            raise DeclarationError(
                f"The lags {list(self.core.lags or ())} fit this model of {len(A)} states in "
                "floating point, but not for generic values of its symbols in exact arithmetic. "
                "Substitute numbers for the symbols, or measure more outputs."
            )
        on_y = reduced[:rank, rank:].T
        on_u = (forced[lag] - times(on_y, forced[self._power, self._output])) % PRIME
        psi = np.hstack([on_u[:, : m * lag], on_y, on_u[:, m * lag :]])
        _, pivot_states = modular.row_reduced(past)
        return psi, pivot_states

    def _random_gain(self, component: Component) -> np.ndarray:
        """A gain on the component's free entries, and in the gain subspace if there is one."""
        shape = component.free.shape
        if component.basis is None:
            return self._rng.integers(PRIME, size=shape) * component.free
        basis = component.basis[:, :, component.states] * component.free
        basis = basis.reshape(len(basis), -1)
        values, positions = np.unique(basis, return_inverse=True)
        residues = [self._residue(sympy.Rational(repr(value))) for value in values.tolist()]
        exact_basis = np.array(residues)[positions].reshape(basis.shape)
        weights = self._rng.integers(PRIME, size=len(basis))
        return times(weights, exact_basis).reshape(shape)

    # Expressions for the roots.

    def _named_roots(self, factor: Polynomial, kept: list[int] | None) -> list[Any]:
        """Steps 3 and 4: the roots of ``factor``, less those that are known to be stable.

        It divides det(zI − A) of the plant truncated to the core's output samples ``kept``, or with
        ``None`` that of the whole model.
        """
        known = self._roots_of
        if tuple(factor) in known:
            return known[tuple(factor)]
        modes: list[Any] = []
        remaining = factor
        for candidate in self._candidates(kept):
            coefficients, image = self._cached_monic_image(candidate)
            while len(image) > 1 and (quotient := modular.quotient(remaining, image)):
                if tuple(image) not in known:
                    known[tuple(image)] = self._unstable_roots(coefficients)
                modes += known[tuple(image)]
                remaining = quotient
            if tuple(remaining) in known:
                break
        else:
            degree = len(remaining) - 1
            names = [f"{UNNAMED_PREFIX}{next(self._unnamed_numbers)}" for _ in range(degree)]
            known[tuple(remaining)] = [sympy.Symbol(name) for name in names]
        modes += known[tuple(remaining)]
        known[tuple(factor)] = modes
        return modes

    def _monic_image(self, candidate: Any) -> tuple[list[Any], Polynomial]:
        """A polynomial's coefficients without its roots at 0, and their monic residues."""
        coefficients = self._algebra.coefficients(candidate)
        while coefficients[-1] == 0:
            coefficients.pop()
        image = [self._residue(term) for term in coefficients]
        while image and image[0] == 0:
            del image[0]
            del coefficients[0]
        return coefficients, [term * modular.reciprocal(image[0]) % PRIME for term in image]

    def _unstable_roots(self, coefficients: list[Any]) -> list[Any]:
        """The roots in the model's own terms, less those that are known to be stable."""
        restored = [self.in_own_terms(term) for term in coefficients]
        return [root for root in roots(restored, self.z) if is_unstable(root) is not False]

    def _candidates(self, kept: list[int] | None) -> Iterator[Any]:
        """Polynomials in z that may divide the fixed one, the cheapest first."""
        z = self.z
        yield z - 1
        yield z + 1

        # Under state feedback the core's samples are states of the model, so A itself is truncated.
        if kept is not None and self.core.lags is None:
            states = kept
            samples = None
        else:
            states = list(range(len(self.exact.A)))
            samples = kept
        pencil = [_pencil_row(z, {i: 1}, self.exact.A[i], states) for i in states]
        yield from self._algebra.factors(pencil)
        if samples is not None:
            yield from self._truncated_factors(samples)
        if len(states) <= _MOST_RATIONAL_STATES:
            yield from self._constant_factors(states, samples)

    def _truncated_factors(self, samples: list[int]) -> Iterator[Any]:
        """The factors of det(zI − A_SS), for the plant truncated to these samples of the core.

        Let P be the rows that give the core's output samples from x, so that PA gives their next
        values. The matrix with the rows of zP − PA in S, and those of P elsewhere, has the
        determinant det(zI − A_SS) det P. So no symbolic inverse is needed.
        """
        observability = self._observability
        if observability is None:
            return
        rows = []
        for r, (power, output) in enumerate(zip(self._power, self._output, strict=True)):
            present = observability[power][output]
            if r in samples:
                following = observability[power + 1][output]
                rows.append(_pencil_row(self.z, present, following, self.pivot_states))
            else:
                rows.append(_pencil_row(sympy.S.One, present, {}, self.pivot_states))
        yield from self._algebra.factors(rows)

    @cached_property
    def _observability(self) -> list[list[Row]] | None:
        """C, CA, …, CAˡ, or None if they exceed the budget."""
        powers = [self.exact.C]
        try:
            for _ in range(self.core.lag):
                powers.append(self._algebra.times(powers[-1], self.exact.A))
        except TooLong:
            return None
        return powers

    def _constant_factors(self, states: list[int], samples: list[int] | None) -> Iterator[Any]:
        """The factors at a rational point. One that also divides modulo the prime has no symbol.

        The model is truncated to the ``states``, and then to the core's ``samples`` if any are
        given.
        """
        point = {
            symbol: sympy.Integer(residue % _RATIONAL_POINT_RANGE + 2)
            for symbol, residue in self._residues.items()
        }

        def at_point(rows: list[Row]) -> sympy.Matrix:
            width = len(self.exact.A)
            return sympy.Matrix(_dense(rows, width, lambda entry: entry.xreplace(point)))

        A_at_point = at_point([self.exact.A[i] for i in states])[:, states]
        C_at_point = at_point(self.exact.C)
        # An entry is not rational if the point makes its denominator zero.
        if not all(entry.is_Rational for entry in (*A_at_point.values(), *C_at_point.values())):
            return
        A = DomainMatrix.from_Matrix(A_at_point).convert_to(sympy.QQ)
        C = DomainMatrix.from_Matrix(C_at_point).convert_to(sympy.QQ)
        if samples is not None:
            on_samples = self._on_core_samples(A, C)
            if on_samples is None:
                return
            A = on_samples.extract(samples, samples)
        polynomial = sympy.Poly(A.charpoly(), self.z, domain=sympy.QQ)
        _, factors = polynomial.factor_list()
        for factor, _ in factors:
            yield factor.as_expr()

    def _on_core_samples(self, A: DomainMatrix, C: DomainMatrix) -> DomainMatrix | None:
        """PAP⁻¹ for the P of `_truncated_factors`, in rationals. None if P is singular."""
        powers = [C]
        for _ in range(self.core.lag):
            powers.append(powers[-1] * A)
        outputs = C.shape[0]
        rows = [
            power * outputs + output
            for power, output in zip(self._power, self._output, strict=True)
        ]
        P = DomainMatrix.vstack(*powers[:-1]).extract(rows, self.pivot_states)
        PA = DomainMatrix.vstack(*powers[1:]).extract(rows, self.pivot_states)
        if P.rank() < len(rows):
            return None
        return PA * P.inv()


def _core(model: Model, layout: Layout) -> Layout:
    """The samples that Ψ depends on: the shortest lags of the model, and no other states."""
    lags = layout.lags
    if lags is not None:
        lags = tuple(np.bincount(layout.signal[layout.is_output], minlength=layout.p).tolist())
        if np.less_equal(model.shortest_lags(), lags).all():
            lags = model.shortest_lags()
    return Layout(layout.inputs, layout.outputs, lags, layout.names)


def _sparse_rows(matrix: Any, convert: Callable[[Any], Any]) -> list[Row]:
    """The rows of a SymPy matrix, with each entry converted and the zeros left out."""
    rows: list[Row] = [{} for _ in range(matrix.rows)]
    for (i, j), entry in sorted(matrix.todok().items()):
        value = convert(entry)
        if value != 0:
            rows[i][j] = value
    return rows


def _dense(rows: list[Row], width: int, convert: Callable[[Any], Any]) -> list[list[Any]]:
    """The rows as lists, with each entry converted and the zeros filled in."""
    return [[convert(row[j]) if j in row else 0 for j in range(width)] for row in rows]


def _pencil_row(z: Any, present: Row, following: Row, columns: list[int]) -> Row:
    """z·present − following on these columns, with each entry as a sum of terms."""
    row = {}
    for j in columns:
        if j in present or j in following:
            terms = sympy.Add.make_args(present.get(j, 0))
            row[j] = sympy.Add(*(z * term for term in terms)) - following.get(j, 0)
    return row
