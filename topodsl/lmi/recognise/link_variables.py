"""Find the variables of a constraint that never touch the gain, and the rules that they write.

A variable touches the gain if it is in an LMI or a call of `Context.zero`, or if it shares a row
with X, G, L or a variable that does. The others are *auxiliary*. Their rows bind only them and δ,
so they are a rule on the links, which `lmi.auxiliary` settles by a linear program.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from topodsl.lmi.affine import Coordinates, stacked
from topodsl.lmi.auxiliary import AuxiliaryPoint, AuxiliaryRules
from topodsl.lmi.lowered import LoweredConstraint


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """One constraint's auxiliary variables z, and its ``rules`` on them and on δ by columns."""

    rules: AuxiliaryRules
    shapes: dict[str, tuple[int, int]]
    """The shape of each variable, by the name that `Proof.values` has."""
    entries: dict[str, sparse.csr_array]
    """The map from z to each variable's entries, by the same names."""

    def at(self, delta: np.ndarray) -> AuxiliaryPoint | None:
        """The cheapest z on the links δ, or ``None`` if none is found."""
        with_diagonal = delta | np.eye(len(delta), dtype=bool)
        return self.rules.at(with_diagonal.ravel(order="F"))

    def values(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable at the point ``z``."""
        return {
            name: (self.entries[name] @ z).reshape(shape, order="F")
            for name, shape in self.shapes.items()
        }


def symbols_of(expression: Any) -> set[str]:
    """The names of the variables in a formula or a PICOS expression."""
    return {variable.name for variable in expression.variables}


def connected(start: Iterable[str], groups: Iterable[set[str]]) -> set[str]:
    """The symbols of ``start``, and all that a chain of overlapping ``groups`` joins to them."""
    reached = set(start)
    distinct = set(map(frozenset, groups))
    while True:
        joining = {group for group in distinct if group & reached}
        if not joining:
            return reached
        reached = reached.union(*joining)
        distinct -= joining


def auxiliary_of(part: LoweredConstraint, symbols: set[str], delta: Any) -> Auxiliary:
    """The rules on the auxiliary variables with these ``symbols``. ``part`` is written in PICOS."""
    variables = {
        name: variable for name, variable in part.variables.items() if variable.name in symbols
    }
    coordinates = Coordinates([*variables.values(), delta])
    size = coordinates.size - delta.dim

    def rows_among(expressions: Sequence[Any]) -> sparse.csr_array:
        own = [expression for expression in expressions if symbols_of(expression) & symbols]
        return coordinates.stack(own, part.name)

    equalities = rows_among(part.equalities)
    rows = stacked([rows_among(part.rows), equalities, -equalities], coordinates.size + 1)

    # A term of the objective may hold any other variable as well.
    others = {variable for term in part.objective for variable in term.variables}
    others -= set(variables.values())
    with_others = Coordinates([*variables.values(), *others])
    cost = with_others.stack(part.objective, part.name).sum(axis=0)[:size]
    return Auxiliary(
        rules=AuxiliaryRules(A=rows[:, :size], B=rows[:, size:], cost=cost),
        shapes={name: variable.shape for name, variable in variables.items()},
        entries={name: coordinates.of(variable)[:, :size] for name, variable in variables.items()},
    )
