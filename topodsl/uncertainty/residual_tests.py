"""What a fit's residual says against the assumptions of a design."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from topodsl.declarations.plant import Plant
from topodsl.uncertainty.equations import Equations, Group, fits_constant
from topodsl.uncertainty.regression import Fit, basis, least_squares, unit_columns
from topodsl.uncertainty.significance import any_of, association, screen, wilks
from topodsl.uncertainty.whiteness import whiteness

SURE = 1e-4
"""A p-value below this, with every test counted, raises a doubt."""
MATTERS = 0.05
"""A doubt also needs this share of the residual's variance to be explained."""
OLDEST = 60
"""The oldest input that the residual is tested against."""


class FailedTest(NamedTuple):
    """What the residual shows, and how to mend the ``option`` that is at fault."""

    option: str
    finding: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}"


def failed_tests(plant: Plant, found: Equations) -> list[FailedTest]:
    """Those with a remedy, the most basic first. ``lag="auto"`` has weighed dead time already."""
    raised = [offset_test(found), _graph_test(found)]
    if plant.lag != "auto":
        raised.append(_dead_time_test(found))
    return [failure for failure in raised if failure is not None]


def whiteness_of(found: Equations) -> float:
    """The p-value of the test that the residual is white."""
    return any_of([whiteness(fit.residual, found.lengths, fit.Z) for fit in found.fits])


def offset_test(found: Equations) -> FailedTest | None:
    """A constant in the equations means that the operating point is no equilibrium."""
    data, constant = found.data, np.ones((len(found.Z), 1))
    signals = np.hstack([data.u, data.y])
    if np.all(np.abs(signals.mean(axis=0)) <= 1e-3 * signals.std(axis=0)):
        return None  # It is the mean already, and nothing better can be advised.
    others = np.ones(len(found.ages), dtype=bool)
    if fits_constant(data):
        others[found.width] = False
    value = any_of(
        [
            association(found.Y[:, group.rows], constant, basis(found.columns(group, others)))
            for group in found.groups
        ]
    )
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


def dead_times(found: Equations) -> list[int]:
    """The ages beyond the lag at which an input first acts on an output, in rising order."""
    lag = found.layout.lag
    ages = np.arange(lag + 1, min(OLDEST, (max(found.lengths) + lag) // 2) + 1)
    if found.layout.lags is None or not len(ages):
        return []
    late: set[int] = set()
    for group, fit in zip(found.groups, found.fits, strict=True):
        late.update(_late_inputs(found, group, fit, ages))
    return sorted(late)


def _late_inputs(found: Equations, group: Group, fit: Fit, ages: np.ndarray) -> list[int]:
    """An old sample must explain the residual, and do more than all of that input's recent ones.

    One that does less is the tail of a slow response.
    """
    known, heard = basis(fit.Z), found.heard(group)
    older = unit_columns(found.inputs(group, ages).reshape(len(fit.Z), -1))
    new = np.sum(older**2, axis=0) - np.sum((known.T @ older) ** 2, axis=0)
    residual = unit_columns(fit.residual)
    residual[:, np.diag(fit.scatter) <= 1e-18 * np.sum(fit.Y**2, axis=0)] = 0
    shares = (residual.T @ older) ** 2 / np.where(new > 1e-10, new, np.inf)
    tests = shares.size * len(found.groups)
    shares = shares.reshape(len(group.rows), len(ages), len(heard))
    best, share = shares.argmax(axis=1), shares.max(axis=1)
    telling = (share > MATTERS) & (tests * wilks(1 - share, 1, 1, fit.freedom) < SURE)
    late = []
    for output, source in np.argwhere(telling):
        Z = np.column_stack([fit.Z, older[:, best[output, source] * len(heard) + source]])
        recent = np.flatnonzero(found.channel[group.columns] == heard[source])
        y = fit.Y[:, [output]]
        without_recent = least_squares(np.delete(Z, recent, axis=1), y).scatter[0, 0]
        if without_recent < fit.scatter[output, output]:
            late.append(int(ages[best[output, source]]))
    return late


def missing_edges(found: Equations) -> list[tuple[int, int]]:
    """Pairs (j, i) outside the graph where the signals of j explain the residual of i the most."""
    if not found.local:
        return []
    layout, edges = found.layout, []
    owner = np.append(layout.owner, layout.input_owner)
    used = np.unique(np.concatenate([group.columns for group in found.groups]))
    used = used[used < found.width]
    signals = np.zeros((len(found.Z), layout.agents, np.bincount(owner[used]).max()))
    for agent in range(layout.agents):
        own = basis(found.Z[:, used[owner[used] == agent]])
        signals[:, agent, : own.shape[1]] = own
    for group, fit in zip(found.groups, found.fits, strict=True):
        known = basis(fit.Z)
        if (residual := basis(fit.Y, known)).size:
            values, left = screen(residual, known, signals)
            j = int(np.lexsort((left, values))[0])
            if values[j] * layout.agents * len(found.groups) < SURE and left[j] < 1 - MATTERS:
                edges.append((left[j], j, int(layout.output_owner[group.rows[0]])))
    return [(j, i) for _, j, i in sorted(edges)]


def _graph_test(found: Equations) -> FailedTest | None:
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


def _dead_time_test(found: Equations) -> FailedTest | None:
    if not (ages := dead_times(found)):
        return None
    return FailedTest(
        "input_lag",
        f"The input of {ages[-1]} samples back explains part of the residual, as under dead time, "
        f"but the inputs reach back only {found.layout.lag}.",
        f"Pass Plant(input_lag={ages[-1]}).",
    )
