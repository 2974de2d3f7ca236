"""What a fit's residual says against the assumptions of a design.

Each p-value counts all the tests of its kind. A constant in the equations needs p < 1e-8. An agent
outside the graph, or an old input, must explain 5 % of a residual at p < 1e-4.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from topodsl.identification.dead_time import dead_times
from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.regression import basis
from topodsl.identification.significance import MATTERS, SURE, any_of, association, screen
from topodsl.identification.windows import SHORT, Columns


class FailedTest(NamedTuple):
    """What the residual shows, and how to mend the ``option`` that is at fault."""

    option: str
    finding: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}"


@once
def offset_test(found: Equations) -> FailedTest | None:
    """A constant in the equations means that the operating point is no equilibrium.

    Where the level of the measured signals was not declared, the operating point need only be an
    equilibrium at some level that they took in the recording.
    """
    data, windows = found.data, found.windows
    signals = windows.signals[np.append(np.arange(found.layout.m), found.layout.m + found.outputs)]
    if all(abs(signal.mean()) <= 1e-3 * signal.std() for signal in signals):
        return None  # It is the mean already, and nothing better can be advised.
    sides = [_with_constant(found, group) for group in found.groups]

    def p_value(levels: np.ndarray) -> float:
        tests = [
            association(Y, one, basis(Z - one * levels[signal]), found.count)
            for signal, Z, Y, one in sides
        ]
        return any_of(tests)

    value = p_value(np.zeros(len(windows.signals)))
    if value < SURE**2 and found.has_measured and data.measured_rule == "assumed":
        value = max(value, p_value(_resting_levels(found, sides)))
    if value >= SURE**2:
        return None
    declared = "zero, as no `offset` is declared"
    if "first" in data.offset_rule:
        declared = 'the first row, by offset="first"'
    elif any(data.offset_rule):
        declared = "the declared `offset`"
    return FailedTest(
        "offset",
        f"The operating point ({declared}) is no equilibrium: the equations call for a constant "
        f"(p = {value:.2g}).",
        'Pass offset="mean", or an equilibrium (u0, y0).',
    )


def _with_constant(found: Equations, group: Group) -> tuple[np.ndarray, ...]:
    """The signal of each regressor but the constant, and then those regressors, Y and 1."""
    constant, now = found.windows.constant, np.zeros(1, dtype=int)
    others = group.columns[found.regressors.signal[group.columns] != constant]
    columns = found.columns(Group(group.rows, others)).beside(Columns(now + constant, now, now))
    return columns.signal[: len(others)], *np.hsplit(found.condensed(columns), [len(others), -1])


def _resting_levels(found: Equations, sides: list[tuple[np.ndarray, ...]]) -> np.ndarray:
    """The levels of the measured signals, within their range, that leave the least constant."""
    signals, m = found.windows.signals, found.layout.m
    free = np.append(m + found.exogenous.rows, np.arange(m + found.layout.p, len(signals) - 1))
    free = np.array([j for j in free if np.ptp(signals[j]) > 0], dtype=int)
    levels, rows = np.zeros(len(signals)), []
    for signal, Z, Y, one in sides:
        Z = np.hstack([Z, one])
        sizes = np.maximum(np.linalg.norm(Z, axis=0), 1e-300)
        psi = np.linalg.lstsq(Z / sizes, Y)[0] / sizes[:, None]
        spread = np.linalg.norm(Y - Z @ psi, axis=0) + 1e-9 * np.linalg.norm(Y, axis=0) + 1e-300
        gains = psi[:-1].T @ (signal[:, None] == free)
        rows.append(np.column_stack([gains, -psi[-1]]) / spread[:, None])
    if free.size:
        low, high = signals[free].min(axis=1), signals[free].max(axis=1)
        gains, constant = np.hsplit(np.vstack(rows), [-1])
        span = high - low
        bounds = low / span, high / span
        levels[free] = span * optimize.lsq_linear(gains * span, constant[:, 0], bounds, "bvls").x
    return levels


def missing_edges(found: Equations) -> list[tuple[int, int]]:
    """Pairs (j, i) outside the graph where the signals of j explain the residual of i the most.

    An effect that matters shows in a few thousand equations, so a long log is thinned to those.
    """
    if not found.local:
        return []
    found = found.thinned(max(SHORT, 10 * max(len(group.columns) for group in found.groups)))
    layout, edges = found.layout, []
    owner = np.append(layout.owner, layout.input_owner)
    used = np.unique(np.concatenate([group.columns for group in found.groups]))
    used = used[~found.is_measured[used]]
    signals = np.zeros((found.count, layout.agents, np.bincount(owner[used]).max()))
    for agent in range(layout.agents):
        columns = found.regressors.at(used[owner[used] == agent])
        own = basis(found.windows.written_out(found.samples, columns))
        signals[:, agent, : own.shape[1]] = own
    for group in found.groups:
        Z, Y = found.written_out(group)
        if (residual := basis(Y, known := basis(Z))).size:
            values, left = screen(residual, known, signals)
            j = int(np.lexsort((left, values))[0])
            if values[j] * layout.agents * len(found.groups) < SURE and left[j] < 1 - MATTERS:
                edges.append((left[j], j, int(layout.output_owner[group.rows[0]])))
    return [(j, i) for _, j, i in sorted(edges)]


@once
def graph_test(found: Equations) -> FailedTest | None:
    """An agent that helps to predict another is missing from that one's neighbours."""
    if not (edges := missing_edges(found)):
        return None
    label = found.layout.label
    shown = ", ".join(f"({label(j)!r}, {label(i)!r})" for j, i in edges[:5])
    more = f" and {len(edges) - 5} more" if len(edges) > 5 else ""
    return FailedTest(
        "prior",
        "The data contradicts the graph of Neighbours: the first agent helps to predict the second "
        f"in {shown}{more}.",
        "Add these edges to the graph.",
    )


def dead_time_test(found: Equations) -> FailedTest | None:
    """An old input that explains the residual calls for a longer `input_lag`."""
    if not (ages := dead_times(found)):
        return None
    return FailedTest(
        "input_lag",
        f"The input of {ages[-1]} samples back explains part of the residual, as under dead time, "
        f"but the inputs reach back only {found.layout.lag}.",
        f"Pass Plant(input_lag={ages[-1]}).",
    )
