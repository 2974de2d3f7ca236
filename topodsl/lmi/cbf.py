"""Write a lowered MISDP in the Conic Benchmark Format (CBF), version 1.

The file keeps to what every version of SCIP-SDP reads: free scalar variables, each cone of rows
once with L+ before L=, lower triangles, and ASCII lines below 512 bytes. The writer of PICOS is not
used because it does not keep that order, prints, renames the file and does not write atomically.

In the format's symbols, the problem is to minimise aᵀx + b (OBJACOORD, OBJBCOORD) subject to
Ax + B ≥ 0 or = 0 (ACOORD, BCOORD), and to Σⱼ xⱼHⱼ + D ⪰ 0 for each LMI (HCOORD, DCOORD).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import picos
from scipy import sparse

from topodsl.console import printable
from topodsl.data.json_files import FilePath, write_atomically
from topodsl.lmi.affine import Coordinates, stacked
from topodsl.plant.layout import Kind, Layout, State

_LONGEST_COMMENT = 250
"""The characters that a comment keeps, so that a long name leaves its line below 512 bytes."""


class _Scalars:
    """The file's scalar variables. Each is one entry of a PICOS variable, and δ comes first."""

    def __init__(self, misdp: picos.Problem) -> None:
        self.delta = misdp.variables["delta"]
        others = [variable for variable in misdp.variables.values() if variable is not self.delta]
        variables = [self.delta, *others]
        self.coordinates = Coordinates(variables)
        self.count = self.coordinates.size
        # PICOS holds the entries off the diagonal of a symmetric variable times √2.
        weights = []
        for variable in variables:
            entries = self.coordinates.of(variable)[:, self.coordinates.span(variable)]
            weights.append(entries.max(axis=0).toarray())
        self._divisors = np.append(np.concatenate(weights, axis=None), 1)

    def coefficients(self, expression: Any) -> sparse.csr_array:
        """A row for each entry of the expression, whose last column is its constant."""
        matrix = self.coordinates.of(expression).copy()
        matrix.data /= self._divisors[matrix.indices]
        return matrix


def write_cbf(path: FilePath, misdp: picos.Problem, layout: Layout) -> None:
    """Write what `Problem.lower` returns. δ comes first, and each scalar is a matrix entry."""
    scalars = _Scalars(misdp)
    count = scalars.count
    rows_by_cone, lmis = _rows_and_lmis(misdp, scalars)
    cones = [f"{cone} {group.shape[0]}" for cone, group in rows_by_cone.items() if group.shape[0]]
    rows = stacked(rows_by_cone.values(), count + 1).tocoo()
    on_variable = rows.col < count
    cost = scalars.coefficients(misdp.objective.function).toarray()[0]
    lmi_coefficients, lmi_constants = _lmi_lines(lmis, scalars)
    sections = {
        "VER": ["1"],
        "OBJSENSE": ["MIN"],
        "VAR": [f"{count} 1", f"F {count}"],
        "INT": _counted(range(scalars.delta.dim)),
        "PSDCON": _counted([lmi.shape[0] for lmi in lmis]),
        "CON": [f"{rows.shape[0]} {len(cones)}", *cones],
        "OBJACOORD": _counted([f"{k} {cost[k]}" for k in np.flatnonzero(cost[:count])]),
        "OBJBCOORD": [str(cost[count])] if cost[count] else [],
        "ACOORD": _counted(_lines(on_variable, rows.row, rows.col, rows.data)),
        "BCOORD": _counted(_lines(~on_variable, rows.row, rows.data)),
        "HCOORD": _counted(lmi_coefficients),
        "DCOORD": _counted(lmi_constants),
    }
    header = "\n".join(map(_comment, _legend(layout, scalars.coordinates, lmis)))
    blocks = ["\n".join([keyword, *lines]) for keyword, lines in sections.items() if lines]
    write_atomically(path, "\n\n".join([header, *blocks]) + "\n")


def _rows_and_lmis(
    misdp: picos.Problem, scalars: _Scalars
) -> tuple[dict[str, sparse.csr_array], list[Any]]:
    """The linear rows by the name of their cone, with 0 ≤ δ ≤ 1 first, and the LMIs' matrices."""
    inequalities = [scalars.coefficients(scalars.delta), scalars.coefficients(1 - scalars.delta)]
    equalities = []
    lmis = []
    for constraint in misdp.constraints.values():
        if isinstance(constraint, picos.constraints.LMIConstraint):
            lmis.append(constraint.psd)
        elif constraint.is_equality():
            equalities.append(scalars.coefficients(constraint.lhs - constraint.rhs))
        else:
            inequalities.append(scalars.coefficients(constraint.greater - constraint.smaller))
    width = scalars.count + 1
    return {"L+": stacked(inequalities, width), "L=": stacked(equalities, width)}, lmis


def _lmi_lines(lmis: Sequence[Any], scalars: _Scalars) -> tuple[list[str], list[str]]:
    """The lines of HCOORD and of DCOORD."""
    coefficients = []
    constants = []
    for number, lmi in enumerate(lmis):
        entries = scalars.coefficients(lmi).tocoo()
        column, row = np.divmod(entries.row, lmi.shape[0])
        lower = row >= column
        on_variable = entries.col < scalars.count
        coefficients += _lines(lower & on_variable, number, entries.col, row, column, entries.data)
        constants += _lines(lower & ~on_variable, number, row, column, entries.data)
    return coefficients, constants


def _legend(layout: Layout, coordinates: Coordinates, lmis: Sequence[Any]) -> Iterator[str]:
    """The comments that tell a reader of the file what its variables and LMIs stand for."""
    yield "A topodsl MISDP. Its gain is K = L inv(G), or L inv(X) if it has no G."
    yield f"Variable r + {layout.agents} s is delta[r, s], which is 1 if agent r hears agent s."
    for agent, name in enumerate(layout.names or ()):
        yield f"Agent {agent}: {name}"
    if layout.delays is not None:
        for sender, receiver in np.argwhere(layout.delays.T).tolist():
            delay = layout.delays[receiver, sender]
            yield f"The link from agent {sender} to agent {receiver} has a delay of {delay}."
        yield "The delays are zeros of G and L. The LMIs may hold both times one invertible matrix."
    yield "Under a centre, the LMIs hold G and L times one invertible matrix, which cancels in K."
    yield "The columns of K, G and L stand for these states, and any further ones are the plant's."
    for number, state in enumerate(layout.states[: layout.visible]):
        yield f"State {number}: {_state_name(layout, state)} of agent {state.owner}"
    for variable, start in coordinates.start.items():
        rows, columns = variable.shape
        triangle = "its upper triangle " if variable.dim < rows * columns else ""
        where = f"Variables {start} to {start + variable.dim - 1}"
        yield f"{where}: {variable.name}, {rows} x {columns}, {triangle}by columns"
    for number, lmi in enumerate(lmis):
        yield f"PSDCON {number}: {lmi.string}"


def _state_name(layout: Layout, state: State) -> str:
    output = "x" if layout.lags is None else "y"
    letters = {Kind.INPUT: "u", Kind.MEASURED: "w", Kind.INTEGRATOR: f"the sum of {output}"}
    time = f"k{-state.age}" if state.age else "k"
    return f"{letters.get(state.kind, output)}{state.signal}({time})"


def _comment(text: str) -> str:
    one_line = " ".join(text.split())
    return "# " + printable(one_line, "ascii")[:_LONGEST_COMMENT]


def _lines(keep: np.ndarray, *fields: Any) -> list[str]:
    """A line of the ``fields`` for each entry that is kept."""
    columns = [np.broadcast_to(field, keep.shape)[keep].tolist() for field in fields]
    return [" ".join(map(str, line)) for line in zip(*columns, strict=True)]


def _counted(lines: Sequence[object]) -> list[str]:
    """The lines of a section after their count, or nothing if there are none."""
    if not lines:
        return []
    return [str(len(lines)), *map(str, lines)]
