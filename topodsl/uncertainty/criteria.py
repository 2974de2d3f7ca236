"""The lags of noisy data, by an information criterion."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from topodsl.declarations.data import Data
from topodsl.declarations.layout import Layout
from topodsl.declarations.past_outputs import TOLERANCE, Lags
from topodsl.declarations.plant import Plant
from topodsl.uncertainty.equations import Equations, count_equations, equations, fits_constant
from topodsl.uncertainty.regression import posterior_level, triangle
from topodsl.uncertainty.residual_tests import dead_times

ROOMY, PRICE = 40, 0.05
"""Under AIC, ξ grows beyond so many entries only if the error's variance falls as size^−PRICE."""


def by_criterion(
    plant: Plant, data: Data, candidates: Sequence[Lags], direct: bool
) -> tuple[Layout, str]:
    """The best layout, and in words how it was chosen. ``candidates`` start from lag 1.

    A worst-case set widens with every unknown, so it gets the sparing BIC. `Posterior` pays little
    for an unknown, and its controller gains from a lag that absorbs sensor noise, so it gets AIC.
    """
    lavish = posterior_level(data) is not None
    first = equations(plant, plant.layout_at(1), data, direct)
    candidates = [
        lags for lags in candidates if max(lags) == 1 or _affordable(first, plant.layout_at(lags))
    ] or candidates[:1]
    largest = max(map(max, candidates))
    table = _Table(equations(plant, plant.layout_at(largest), data, direct), lavish)
    name = "AIC" if lavish else "BIC"
    score, layout = table.best([plant.layout_at(lags) for lags in candidates], plant)
    edge = ", the largest tried" if max(layout.lags or ()) == largest else ""
    words = f"{name} over lags up to {largest}{edge}, on {table.count} common samples"

    def within(reach: int) -> list[Layout]:
        return [plant.layout_at(lags, reach) for lags in candidates if max(lags) <= reach]

    ages = dead_times(equations(plant, layout, data, direct))
    furthest = max(ages) + largest if ages else 0
    reaches = [
        reach
        for reach in range(layout.lag, furthest + 1)
        if _affordable(first, plant.layout_at(layout.lags, reach))
    ]
    if reaches:
        found = equations(
            plant, plant.layout_at(min(largest, reaches[-1]), reaches[-1]), data, direct
        )
        strict, table = _Table(found, False), _Table(found, lavish)
        for _ in range(2):
            options = [plant.layout_at(layout.lags, reach) for reach in reaches]
            layout = table.best(within(min(options, key=strict.score).lag), plant)[1]
    else:
        shorter, other = table.best(within(layout.lag), plant)
        if shorter < score - 4 * math.log(table.count):
            layout = other
    if layout.input_lag > (plant.input_lag or 0):
        words += ", with inputs further back for dead time"
    return layout, words


def _affordable(first: Equations, layout: Layout) -> bool:
    """Whether it leaves a quarter of the equations, and half as many again as any group needs."""
    agents = np.append(layout.owner, layout.input_owner)
    unknowns = first.acts_on @ np.bincount(agents, minlength=layout.agents)
    measured = first.data.measured[0].shape[1] * (max(layout.lags or ()) + 1) + fits_constant(
        first.data
    )
    owners = layout.output_owner
    needed = max(unknowns[owners[group.rows[0]]] + len(group.rows) for group in first.groups)
    count = count_equations(first.data, layout.lag)
    return bool(count >= max(len(first.Z) / 4, 1.5 * (needed + measured)))


class _Table:
    """Scores the layouts that ``found`` holds, on its samples.

    The score is N·log det Σ̂ + c·p·w·N/(N − w − p) for p outputs and w regressors, summed over the
    groups, with c = 2 or log N. The last factor keeps short recordings from overfitting.
    """

    def __init__(self, found: Equations, lavish: bool) -> None:
        self.found, self.count, self.lavish = found, len(found.Z), lavish
        self.orders = [found.newest_first(group) for group in found.groups]
        self.triangles = [
            triangle(np.hstack([found.Z[:, order], found.Y[:, group.rows]]))
            for group, order in zip(found.groups, self.orders, strict=True)
        ]

    def best(self, layouts: Sequence[Layout], plant: Plant) -> tuple[float, Layout]:
        """Without a graph, each is pruned first."""
        if not self.found.local:
            layouts = [plant.layout_at(self._pruned(each), each.lag) for each in layouts]
        return min(((self.score(each), each) for each in layouts), key=lambda pair: pair[0])

    def score(self, layout: Layout) -> float:
        total = 0.0
        for group, R in zip(self.found.groups, self._reduced(layout), strict=True):
            p, width = len(group.rows), R.shape[1] - len(group.rows)
            if len(R) <= width or np.abs(np.diag(R)[:width]).min(initial=1) <= TOLERANCE / 10:
                return math.inf
            total += 2 * self.count * np.log(np.abs(np.diag(_floored(R[width:, width:])))).sum()
            total += self._penalty(p, width)
        return total + self._price(layout.size)

    def _reduced(self, layout: Layout) -> list[np.ndarray]:
        """For each group, R of the regressors that ``layout`` keeps, and y(k)."""
        lags = layout.lags or ()
        oldest = np.array([*[layout.lag] * layout.m, *lags, max(lags)])
        kept = self.found.ages <= oldest[self.found.channel]
        return [
            np.asarray(np.linalg.qr(R[:, np.append(kept[order], [True] * len(group.rows))], "r"))
            for group, order, R in zip(self.found.groups, self.orders, self.triangles, strict=True)
        ]

    def _penalty(self, p: int, width: int) -> float:
        weight = 2 if self.lavish else math.log(self.count)
        return weight * p * width * self.count / max(self.count - width - p, 1)

    def _price(self, size: int) -> float:
        if not self.lavish or size <= ROOMY:
            return 0.0
        return PRICE * self.count * self.found.layout.p * math.log(size / ROOMY)

    def _pruned(self, layout: Layout) -> Lags:
        """Drop the oldest sample of one output after another, while that lowers the score.

        An output keeps its newest sample, so that its agent still hears it, and some output keeps
        the largest lag.
        """
        (R,), lags, size = self._reduced(layout), np.array(layout.lags), layout.size
        p, lag, width = len(lags), lags.max(), R.shape[1] - len(lags)
        past = slice(width - lags.sum(), width)
        if len(R) <= width or not np.diag(R)[past].all():
            return tuple(lags.tolist())
        position = np.cumsum(np.arange(1, lag + 1)[:, None] <= lags).reshape(lag, p) - 1
        # Row j is the direction that only regressor j explains. `explained` is y(k) along those.
        alone = linalg.solve_triangular(R[past, past], np.eye(lags.sum()))
        explained, root = R[past, width:], _floored(R[width:, width:])
        while (free := np.flatnonzero((lags > 1) & ((lags < lag) | (sum(lags == lag) > 1)))).size:
            directions = alone[position[lags[free] - 1, free]]
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            lost = directions @ explained
            sizes = np.sum(linalg.solve_triangular(root, lost.T, trans="T") ** 2, axis=0)
            best = int(np.argmin(sizes))
            saved = self._penalty(p, width) - self._penalty(p, width - 1)
            saved += self._price(size) - self._price(size - 1)
            if self.count * math.log1p(sizes[best]) > saved:
                break
            alone -= np.outer(alone @ directions[best], directions[best])
            root = np.asarray(np.linalg.qr(np.vstack([root, lost[best]]), mode="r"))
            lags[free[best]] -= 1
            width, size = width - 1, size - 1
        return tuple(lags.tolist())


def _floored(root: np.ndarray) -> np.ndarray:
    """A triangular root of the residual's scatter, kept regular where an output fits exactly."""
    return np.asarray(np.linalg.qr(np.vstack([root, 1e-13 * np.eye(root.shape[1])]), mode="r"))
