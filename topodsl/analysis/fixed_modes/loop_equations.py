"""Polynomials in z and a model's symbols, whose common roots are the fixed modes of a component.

A motion zᵏ of the loop solves the plant's equations M(z)·[ξ; u] = 0, and the gain's u − Kξ = 0. The
determinant of both is a polynomial in the entries of K, and z is a fixed mode where all of its
coefficients are zero. By Laplace's expansion, each coefficient is a sum of largest minors of M.

Ψ has denominators, so M never holds it. It takes the model's state x as further unknowns.

- For classic modes, x(k+1) = Ax + Bu runs beside ξ, which only stores y = Cx + Du. That holds at
  all values of the symbols, and includes the modes that no output sees.
- For a component of a closed set, x(k − ℓ), …, x(k) are the states that agree with the component's
  samples, and with zero for all other samples. That multiplies the determinant by det P, where P
  gives the samples from x(k − ℓ). So it says nothing where det P = 0.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import sympy
from sympy.polys.rings import PolyRing

from topodsl.analysis.fixed_modes.expressions import Row, TooLong
from topodsl.analysis.fixed_modes.graph import Component, GainPattern, Wiring
from topodsl.analysis.fixed_modes.polynomials import Polynomials, normalised, variables_of
from topodsl.analysis.fixed_modes.symbolic import SymbolicPlant
from topodsl.plant.layout import Layout

_MOST_GAINS = 60
"""The most gains of one component. Each is a variable, and every term has a power of each."""


class LoopEquations:
    """The equations of one plant. Their unknowns are numbered: ξ, then u, then each copy of x."""

    def __init__(self, plant: SymbolicPlant, layout: Layout, algebra: Polynomials) -> None:
        self._plant = plant
        self._layout = layout
        self._algebra = algebra
        self._z = algebra.ring.symbols[0]
        self._order = len(plant.exact.A)
        self._inputs = list(range(layout.size, layout.size + layout.m))
        # By entry of ξ, the row of Ψ that gives its next value. A measured signal's row is zero.
        entries, rows = np.nonzero(layout.shift.E[:, : layout.p])
        self._predicted = dict(zip(entries.tolist(), rows.tolist(), strict=True))

    def classic(self, delta: np.ndarray) -> Iterator[tuple[list[Row], Component]]:
        """The components of the loop with every gain on the links δ, each with its equations."""
        layout = self._layout
        exact = self._plant.exact
        x = self._state(0)
        following = self._following(x)
        if layout.lags is not None:
            for i in range(self._order):
                following[x[i]] = _on(exact.A[i], x) | _on(exact.B[i], self._inputs)

        # The inputs have places among the states here, but no dynamics, so no component has them.
        size = x[-1] + 1
        pattern = np.zeros((size, size), dtype=bool)
        for unknown, row in following.items():
            pattern[unknown, list(row)] = True
        wiring = Wiring(pattern, pattern[:, self._inputs])
        free = np.pad(self._needed(layout.pattern(delta)), ((0, 0), (0, size - layout.size)))
        gains = GainPattern(free)
        for component in wiring.components(wiring.closed_loop(gains), gains, np.arange(size)):
            yield self._motion(following, component.states.tolist()), component

    def truncated(self, component: Component) -> tuple[list[Row], Component]:
        """The equations of a component of a closed set, and the component with fewer gains."""
        states = component.states.tolist()
        rows = self._motion(self._following(self._state(self._plant.core.lag)), states)
        if self._layout.lags is not None:
            rows += self._window(states)
        if component.basis is not None:
            return rows, component
        free = np.zeros((self._layout.m, self._layout.size), dtype=bool)
        free[:, states] = component.free
        return rows, Component(component.states, self._needed(free)[:, states], None)

    def det_P(self, nonzero: Collection[Any]) -> Any:
        """det P, up to factors that are ``nonzero``."""
        rows = self._eliminated(self._polynomial_rows(self._window([])), (), nonzero)
        (minor,) = self._algebra.minors(rows, (), self._algebra.ring.one).values()
        return minor

    def coefficients(
        self, rows: list[Row], component: Component, nonzero: Collection[Any]
    ) -> list[Any]:
        """The loop's determinant as a polynomial in the gains: its distinct coefficients."""
        algebra = self._algebra
        gain_rows, one = self._gain_rows(component)
        shared = {column for row in gain_rows for column in row}
        unused_inputs = set(self._inputs) - shared
        rows = [{j: entry for j, entry in row.items() if j not in unused_inputs} for row in rows]
        plant_rows = self._eliminated(self._polynomial_rows(rows), shared, nonzero)
        plant_minors = algebra.minors(plant_rows, shared, algebra.ring.one)
        all_columns = sum(1 << column for column in shared.union(*plant_rows))

        terms_by_gains: dict[Any, list[tuple[int, int]]] = defaultdict(list)
        for columns, minor in algebra.minors(gain_rows, shared, one).items():
            others = all_columns & ~columns
            if others in plant_minors:
                inversions = sum((others >> j).bit_count() for j in shared if columns >> j & 1)
                for powers, weight in minor.items():
                    terms_by_gains[powers].append((others, weight * (-1) ** inversions))
        sums = []
        for terms in dict.fromkeys(map(tuple, terms_by_gains.values())):
            parts = [algebra.times(plant_minors[key], algebra.ring(w)) for key, w in terms]
            sums.append(normalised(sum(parts, algebra.ring.zero)))
        return list(dict.fromkeys(filter(None, sums)))

    # The plant's equations, as rows of SymPy expressions.

    def _state(self, copy: int) -> list[int]:
        """The unknowns of one copy of x."""
        first = self._layout.size + self._layout.m + copy * self._order
        return list(range(first, first + self._order))

    def _following(self, x: list[int]) -> dict[int, Row]:
        """The next value of each entry of ξ, where the unknowns ``x`` are the present state."""
        exact = self._plant.exact
        known = np.hstack([self._layout.shift.A, self._layout.shift.B])
        following = {
            entry: {j: _decimal(row[j]) for j in np.flatnonzero(row).tolist()}
            for entry, row in enumerate(known)
        }
        for entry, i in self._predicted.items():
            if self._layout.lags is None:
                x = self._plant.core.places(self._layout).tolist()
                following[entry] |= _on(exact.A[i], x) | _on(exact.B[i], self._inputs)
            else:
                following[entry] |= _on(exact.C[i], x) | _on(exact.D[i], self._inputs)
        return following

    def _motion(self, following: dict[int, Row], states: list[int]) -> list[Row]:
        """(next value) − z·(value) = 0 for these states, with the other states at zero."""
        others = following.keys() - states
        rows = []
        for state in states:
            row = {j: entry for j, entry in following[state].items() if j not in others}
            rows.append(row | {state: row.get(state, 0) - self._z})
        return rows

    def _window(self, states: list[int]) -> list[Row]:
        """The equations of x(k − ℓ), …, x(k), where ξ is zero outside these states."""
        exact = self._plant.exact
        core = self._plant.core
        places = core.places(self._layout).tolist()
        samples = zip(core.channel.tolist(), core.age.tolist(), strict=True)
        place = dict(zip(samples, places, strict=True))
        rows = []
        for copy in range(core.lag):
            age = core.lag - copy
            x = self._state(copy)
            u = [place[i, age] for i in range(core.m)]
            for i, following in enumerate(self._state(copy + 1)):
                rows.append(_on(exact.A[i], x) | _on(exact.B[i], u) | {following: -1})
            for i in range(core.p):
                if (core.m + i, age) in place:
                    rows.append(
                        _on(exact.C[i], x) | _on(exact.D[i], u) | {place[core.m + i, age]: -1}
                    )
        # What no output sees of x(k − ℓ) is left at zero too.
        unseen = set(np.delete(self._state(0), self._plant.pivot_states).tolist())
        zero = unseen | (set(places) - set(states))
        return [{j: entry for j, entry in row.items() if j not in zero} for row in rows]

    # The gain's equations.

    def _needed(self, free: np.ndarray) -> np.ndarray:
        """The pattern less gains that do nothing new, since a delay only divides by z ≠ 0.

        An input needs one sample of each signal, and none of itself.
        """
        layout = self._layout
        is_newer = (layout.channel[:, None] == layout.channel) & (
            layout.depth[:, None] < layout.depth
        )
        is_own_sample = layout.channel == np.arange(layout.m)[:, None]
        return free & ~(free @ is_newer) & ~is_own_sample

    def _gain_rows(self, component: Component) -> tuple[list[Row], Any]:
        """The rows of Kξ − u for the inputs that act, and the unit of the ring of their gains."""
        free = component.free
        if component.basis is None:
            basis = [{(i, j): sympy.S.One} for i, j in np.argwhere(free).tolist()]
        else:
            matrices = component.basis[:, :, component.states] * free
            basis = [
                {(i, j): _decimal(K[i, j]) for i, j in np.argwhere(K).tolist()}
                for K in matrices
                if K.any()
            ]
        if len(basis) > _MOST_GAINS:
            raise TooLong
        ring = PolyRing(sympy.symbols(f"k:{len(basis) + 1}"), sympy.ZZ)
        rows: dict[int, Row] = {}
        for gain, matrix in zip(ring.gens, basis, strict=False):
            scale = sympy.ilcm(1, *(entry.q for entry in matrix.values()))
            for (i, j), entry in matrix.items():
                row = rows.setdefault(i, {self._inputs[i]: -ring.one})
                column = int(component.states[j])
                row[column] = row.get(column, ring.zero) + gain * int(entry * scale)
        return list(rows.values()), ring.one

    # Rows of polynomials.

    def _polynomial_rows(self, rows: list[Row]) -> list[Row]:
        """The rows, each multiplied by its denominator."""
        cleared = []
        for row in rows:
            numerators, _ = self._algebra.over_one_denominator(row.values())
            cleared.append({j: p for j, p in zip(row, numerators, strict=True) if p})
        return cleared

    def _eliminated(
        self, rows: list[Row], kept: Collection[int], nonzero: Collection[Any]
    ) -> list[Row]:
        """Fewer rows with the same minors, up to one factor that is never zero.

        Each unknown that is not ``kept`` goes if it has a coefficient that cannot be zero.
        """
        algebra = self._algebra
        zero = algebra.ring.zero
        safe = {i for i, variable in enumerate(algebra.ring.gens) if variable in nonzero}
        while True:
            algebra.charge(sum(map(len, rows)))
            pivots = [
                (len(row), i, j)
                for i, row in enumerate(rows)
                for j, entry in row.items()
                if j not in kept and len(entry) == 1 and safe.issuperset(variables_of(entry))
            ]
            if not pivots:
                return rows
            _, position, column = min(pivots)
            pivot_row = rows.pop(position)
            for i, row in enumerate(rows):
                if column in row:
                    combined = {
                        j: algebra.times(pivot_row[column], row.get(j, zero))
                        - algebra.times(row[column], pivot_row.get(j, zero))
                        for j in row | pivot_row
                    }
                    rows[i] = _without_common_term(combined, safe)


def _without_common_term(row: Row, variables: Collection[int]) -> Row:
    """The nonzero entries, divided by their greatest common term in these variables."""
    row = {j: entry for j, entry in row.items() if entry}
    lowest = np.min([entry.tail_degrees() for entry in row.values()], axis=0).tolist()
    powers = tuple(power if i in variables else 0 for i, power in enumerate(lowest))
    number = sympy.igcd(0, *(entry.content() for entry in row.values()))
    return {j: entry.quo_term((powers, number)) for j, entry in row.items()}


def _on(row: Row, unknowns: list[int]) -> Row:
    """A row of the model, with its columns renamed."""
    return {unknowns[j]: entry for j, entry in row.items()}


def _decimal(number: float) -> Any:
    return sympy.Rational(repr(float(number)))
