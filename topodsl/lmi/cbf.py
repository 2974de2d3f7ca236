"""Write a lowered MISDP in the Conic Benchmark Format (CBF), version 1.

The file keeps to what every version of SCIP-SDP reads: free scalar variables, each cone of rows
once with L+ before L=, lower triangles, and ASCII lines below 512 bytes. The writer of PICOS is not
used because it does not keep that order, prints, renames the file and does not write atomically.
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


def write_cbf(path: FilePath, misdp: picos.Problem, layout: Layout) -> None:
    """Write what `Problem.lower` returns. δ comes first, and each scalar is a matrix entry."""
    delta = misdp.variables["delta"]
    variables = [delta, *(other for other in misdp.variables.values() if other is not delta)]
    coordinates = Coordinates(variables)
    size = coordinates.size
    # PICOS holds the entries off the diagonal of a symmetric variable times √2.
    weights = [coordinates.of(v)[:, coordinates.span(v)].max(axis=0).toarray() for v in variables]
    divisors = np.append(np.concatenate(weights, axis=None), 1)

    def affine(expression: Any) -> sparse.csr_array:
        matrix = coordinates.of(expression).copy()
        matrix.data /= divisors[matrix.indices]
        return matrix

    inequalities, equalities, lmis = [affine(delta), affine(1 - delta)], [], []
    for constraint in misdp.constraints.values():
        if isinstance(constraint, picos.constraints.LMIConstraint):
            lmis.append(constraint.psd)
        elif constraint.is_equality():
            equalities.append(affine(constraint.lhs - constraint.rhs))
        else:
            inequalities.append(affine(constraint.greater - constraint.smaller))
    groups = {"L+": stacked(inequalities, size + 1), "L=": stacked(equalities, size + 1)}
    cones = [f"{cone} {group.shape[0]}" for cone, group in groups.items() if group.shape[0]]
    rows = stacked(groups.values(), size + 1).tocoo()
    cost = affine(misdp.objective.function).toarray()[0]
    used = np.flatnonzero(cost[:size])

    linear = rows.col < size
    on_lmis, lmi_constants = [], []
    for number, lmi in enumerate(lmis):
        entries = affine(lmi).tocoo()
        column, row = np.divmod(entries.row, lmi.shape[0])
        keep = (row >= column) & (entries.col < size)
        on_lmis += _lines(keep, number, entries.col, row, column, entries.data)
        keep = (row >= column) & (entries.col == size)
        lmi_constants += _lines(keep, number, row, column, entries.data)
    sections = {
        "VER": ["1"],
        "OBJSENSE": ["MIN"],
        "VAR": [f"{size} 1", f"F {size}"],
        "INT": _counted(range(delta.dim)),
        "PSDCON": _counted([lmi.shape[0] for lmi in lmis]),
        "CON": [f"{rows.shape[0]} {len(cones)}", *cones],
        "OBJACOORD": _counted([f"{k} {cost[k]}" for k in used]),
        "OBJBCOORD": [str(cost[size])] if cost[size] else [],
        "ACOORD": _counted(_lines(linear, rows.row, rows.col, rows.data)),
        "BCOORD": _counted(_lines(~linear, rows.row, rows.data)),
        "HCOORD": _counted(on_lmis),
        "DCOORD": _counted(lmi_constants),
    }
    header = "\n".join(map(_comment, _legend(layout, coordinates, lmis)))
    blocks = ["\n".join([keyword, *lines]) for keyword, lines in sections.items() if lines]
    write_atomically(path, "\n\n".join([header, *blocks]) + "\n")


def _legend(layout: Layout, coordinates: Coordinates, lmis: Sequence[Any]) -> Iterator[str]:
    yield "A topodsl MISDP. Its gain is K = L inv(G), or L inv(X) if it has no G."
    yield f"Variable r + {layout.agents} s is delta[r, s], which is 1 if agent r hears agent s."
    for agent, name in enumerate(layout.names or ()):
        yield f"Agent {agent}: {name}"
    if layout.delays is not None:
        for sender, receiver in np.argwhere(layout.delays.T).tolist():
            late = layout.delays[receiver, sender]
            yield f"The link from agent {sender} to agent {receiver} has a delay of {late}."
        yield "The delays are zeros of G and L. The LMIs may hold both times one invertible matrix."
    yield "The columns of K, G and L stand for these states, and any further ones are the plant's."
    for number, state in enumerate(layout.states[: layout.visible]):
        yield f"State {number}: {_name(layout, state)} of agent {state.owner}"
    for variable, start in coordinates.start.items():
        rows, columns = variable.shape
        part = "its upper triangle " if variable.dim < rows * columns else ""
        where = f"Variables {start} to {start + variable.dim - 1}"
        yield f"{where}: {variable.name}, {rows} x {columns}, {part}by columns"
    for number, lmi in enumerate(lmis):
        yield f"PSDCON {number}: {lmi.string}"


def _name(layout: Layout, state: State) -> str:
    output = "x" if layout.lags is None else "y"
    letters = {Kind.INPUT: "u", Kind.MEASURED: "w", Kind.INTEGRATOR: f"the sum of {output}"}
    return f"{letters.get(state.kind, output)}{state.signal}(k{-state.age or ''})"


def _comment(text: str) -> str:
    return "# " + printable(" ".join(text.split()), "ascii")[:250]


def _lines(keep: np.ndarray, *fields: Any) -> list[str]:
    """A line of the ``fields`` for each entry that is kept."""
    columns = [np.broadcast_to(field, keep.shape)[keep].tolist() for field in fields]
    return [" ".join(map(str, line)) for line in zip(*columns, strict=True)]


def _counted(items: Sequence[object]) -> list[str]:
    return [str(item) for item in (len(items), *items)] if items else []
