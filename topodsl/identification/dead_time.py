"""The scan for dead time: inputs older than the lag that still explain the residual."""

from __future__ import annotations

import numpy as np

from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.regression import Fit, least_squares
from topodsl.identification.significance import MATTERS, SURE, wilks

OLDEST = 60
"""The oldest input that the residual is tested against."""


@once
def dead_times(found: Equations) -> list[int]:
    """The ages beyond the lag at which an input first acts on an output, in rising order."""
    ages = np.arange(found.layout.lag + 1, min(OLDEST, found.windows.longest // 2) + 1)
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
    heard, width, p = found.heard(group), len(group.columns), len(group.rows)
    columns, older = found.columns(group), found.inputs(heard, ages)
    products, sizes = np.zeros((width + p, len(older.age))), np.zeros(len(older.age))
    for piece in found.pieces(columns.beside(older)):
        Z, Y, old = np.hsplit(piece, [width, width + p])
        products += np.hstack([Z @ fit.whitener.T, Y - Z @ fit.psi.T]).T @ old
        sizes += np.einsum("kj,kj->j", old, old)
    squares = products**2 / np.where(sizes > 0, sizes, np.inf)
    new, left = 1 - squares[:width].sum(axis=0), np.diag(fit.scatter)
    left = np.where(left > 1e-18 * np.sum(fit.Y**2, axis=0), left, np.inf)
    shares = squares[width:] / left[:, None] / np.where(new > 1e-10, new, np.inf)
    tests = shares.size * len(found.groups)
    shares = shares.reshape(p, len(ages), len(heard))
    best, share = shares.argmax(axis=1), shares.max(axis=1)
    telling = (share > MATTERS) & (tests * wilks(1 - share, 1, 1, fit.freedom) < SURE)
    if not len(pairs := np.argwhere(telling)):
        return []

    suspects = columns.beside(older.at(best[telling] * len(heard) + pairs[:, 1]))
    Z, Y, old = np.hsplit(found.windows.condensed(found.samples, suspects), [width, width + p])
    late = []
    for (output, source), sample in zip(pairs, old.T, strict=True):
        others = np.column_stack([Z[:, found.channel[group.columns] != heard[source]], sample])
        without_recent = least_squares(others, Y[:, [output]], found.count).scatter[0, 0]
        if without_recent < fit.scatter[output, output]:
            late.append(int(ages[best[output, source]]))
    return late
