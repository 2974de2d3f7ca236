"""The lags of noisy data, by an information criterion.

The lags minimise N·log det Σ̂ + c·p·n·N/(N − n − p) on the samples that all candidates share, for N
equations, p outputs and n regressors, summed over the groups of a graph. The last factor keeps
short recordings from overfitting. A worst-case set widens with every unknown, so it gets BIC, with
c = log N. `Posterior` pays little for an unknown, and gains from a lag that absorbs sensor noise,
so it gets AIC, with c = 2, and a price on a long ξ.

Starting from each uniform lag, the oldest sample of one output after another is dropped while that
pays. Under a graph, all outputs keep one lag. If an older input shows dead time, BIC chooses how
far the inputs reach, and the outputs' lags are chosen again.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from topodsl.identification.dead_time import dead_times
from topodsl.identification.equations import Equations, Group
from topodsl.identification.experiment import Experiment
from topodsl.identification.regression import posterior_level, triangle
from topodsl.plant.layout import Layout
from topodsl.plant.past_outputs import TOLERANCE, Lags
from topodsl.plant.plant import layout_at

ROOMY = 40
"""Under AIC, a ξ of up to so many entries is free, as a design on it is quick."""
PRICE = 0.05
"""Beyond that, ξ grows only if the error's variance falls as its size to the power −PRICE."""


def by_criterion(
    experiment: Experiment, candidates: Sequence[Lags], direct: bool
) -> tuple[Layout, str]:
    """The best layout, and in words how it was chosen. ``candidates`` start from lag 1."""
    plant, by_aic = experiment.plant, posterior_level(experiment.data) is not None
    first = experiment.equations(layout_at(plant, 1), direct)

    def affordable(lags: Lags, reach: int) -> bool:
        """Whether it leaves a quarter of the equations, and half as many again as it needs."""
        reach = max(reach, *lags, plant.input_lag or 0)
        needed = needed_equations(first, np.array(lags), reach)
        return experiment.count(reach) >= max(first.count / 4, 1.5 * needed)

    kept = [lags for lags in candidates if max(lags) == 1 or affordable(lags, 0)]
    candidates = kept or candidates[:1]
    largest = max(map(max, candidates))
    table = _Table(experiment, layout_at(plant, largest), direct, by_aic)
    name = "AIC" if by_aic else "BIC"
    score, layout = table.best([layout_at(plant, lags) for lags in candidates])
    edge = ", the largest tried" if max(layout.lags or ()) == largest else ""
    words = f"{name} over lags up to {largest}{edge}, on {table.count} common samples"

    def within(reach: int) -> list[Layout]:
        return [layout_at(plant, lags, reach) for lags in candidates if max(lags) <= reach]

    if experiment.expired():
        return layout, words
    ages = dead_times(experiment.equations(layout, direct))
    furthest = max(ages) + largest if ages else 0
    reaches = [
        reach for reach in range(layout.lag, furthest + 1) if affordable(layout.lags or (), reach)
    ]
    if reaches:
        widest = layout_at(plant, min(largest, reaches[-1]), reaches[-1])
        table = _Table(experiment, widest, direct, by_aic)
        by_bic = copy.copy(table)
        by_bic.by_aic = False
        for _ in range(2):
            options = [layout_at(plant, layout.lags, reach) for reach in reaches]
            layout = table.best(within(min(options, key=by_bic.score).lag))[1]
    else:
        shorter, other = table.best(within(layout.lag))
        if shorter < score - 4 * math.log(table.count):
            layout = other
    if layout.input_lag > (plant.input_lag or 0):
        words += ", with inputs further back for dead time"
    return layout, words


def needed_equations(first: Equations, lags: np.ndarray, input_lag: int) -> int:
    """The unknowns and outputs of the widest group of ``first``, were it to have these lags."""
    layout, data = first.layout, first.data
    own, owners = first.outputs, layout.output_owner
    signals = np.array(layout.inputs) * (input_lag + 1)
    unknowns = first.acts_on @ (signals + np.bincount(owners[own], lags[own], layout.agents))
    measured = data.measured[0].shape[1] * (lags.max() + 1) + lags[first.exogenous.rows].sum()
    needed = max(unknowns[owners[group.rows[0]]] + len(group.rows) for group in first.groups)
    return int(needed + measured + (first.windows.constant in first.regressors.signal))


def penalty(count: int, outputs: int, regressors: int, weight: float) -> float:
    """What the criterion charges for one group's unknowns."""
    return weight * outputs * regressors * count / max(count - regressors - outputs, 1)


def log_determinant(residual: np.ndarray) -> float:
    """That of the scatter of a residual whose outputs have unit length."""
    return 2 * float(np.log(np.abs(np.diag(_floored(residual)))).sum())


class _Table:
    """Scores the layouts that the ``widest`` one holds, on its samples: by AIC if ``by_aic``."""

    def __init__(self, experiment: Experiment, widest: Layout, direct: bool, by_aic: bool) -> None:
        self.experiment, self.by_aic = experiment, by_aic
        self.found = found = experiment.equations(widest, direct)
        self.count = found.count
        self.orders = [found.newest_first(group) for group in found.groups]
        self.triangles = [
            triangle(np.hstack(found.sides(Group(group.rows, order))))
            for group, order in zip(found.groups, self.orders, strict=True)
        ]

    def best(self, layouts: Sequence[Layout]) -> tuple[float, Layout]:
        """The least score and its layout. Without a graph, each layout is pruned first."""
        if not self.found.local:
            plant = self.experiment.plant
            layouts = [layout_at(plant, self._pruned(each), each.lag) for each in layouts]
        return min(((self.score(each), each) for each in layouts), key=lambda pair: pair[0])

    def score(self, layout: Layout) -> float:
        total = 0.0
        for group, R in zip(self.found.groups, self._reduced(layout), strict=True):
            p, width = len(group.rows), R.shape[1] - len(group.rows)
            if len(R) <= width or np.abs(np.diag(R)[:width]).min(initial=1) <= TOLERANCE / 10:
                return math.inf
            total += self.count * log_determinant(R[width:, width:])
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
        return penalty(self.count, p, width, 2 if self.by_aic else math.log(self.count))

    def _price(self, size: int) -> float:
        if not self.by_aic or size <= ROOMY:
            return 0.0
        return PRICE * self.count * len(self.found.outputs) * math.log(size / ROOMY)

    def _pruned(self, layout: Layout) -> Lags:
        """Drop the oldest sample of one output after another, while that lowers the score.

        An output keeps its newest sample, so that its agent still hears it, and some output keeps
        the largest lag.
        """
        (R,), size = self._reduced(layout), layout.size
        lags = np.array(layout.lags)[self.found.outputs]
        p, lag, width = len(lags), lags.max(), R.shape[1] - len(lags)
        past = slice(width - lags.sum(), width)
        if len(R) <= width or not np.diag(R)[past].all():
            return self.experiment.all_lags(lags.tolist())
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
        return self.experiment.all_lags(lags.tolist())


def _floored(root: np.ndarray) -> np.ndarray:
    """A triangular root of the residual's scatter, kept regular where an output fits exactly."""
    return np.asarray(np.linalg.qr(np.vstack([root, 1e-13 * np.eye(root.shape[1])]), mode="r"))
