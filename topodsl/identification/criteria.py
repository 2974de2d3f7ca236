"""The lags of noisy data, by an information criterion.

For a group with N equations, p outputs, n regressors and the residual covariance Σ̂, the score is

    N·log det Σ̂ + c·p·n·N / (N − n − p),

and the scores of a graph's groups add up. The last factor keeps short recordings from overfitting.
A worst-case set widens with every unknown, so it gets BIC, with c = log N. `Posterior` pays little
for an unknown, and gains from a lag that absorbs sensor noise, so it gets AIC, with c = 2, and a
price on a long ξ.

1. Keep the candidates that leave enough equations, and factor the longest once. All are scored
   from that factor, on the samples that they share.
2. From each candidate, drop the oldest sample of one output after another, while that lowers the
   score. Under a graph this step is left out, and all outputs keep one lag.
3. Take the layout with the least score.
4. If an older input shows dead time, let BIC choose how far the inputs reach, and then choose the
   outputs' lags again. Do that twice. With no such input, the outputs may still get shorter lags
   than the inputs, if that scores clearly better.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from topodsl.identification.equations import Equations, Group
from topodsl.identification.experiment import Experiment
from topodsl.identification.regression import posterior_level, triangle
from topodsl.identification.residual_tests import dead_times
from topodsl.plant.layout import Layout
from topodsl.plant.past_outputs import RANK_TOLERANCE, Lags
from topodsl.plant.plant import layout_at

AIC_WEIGHT = 2
"""The c of AIC."""
FREE_STATES = 40
"""Under AIC, a ξ of up to so many entries has no price, as a design on it is quick."""
STATE_PRICE = 0.05
"""Beyond that, ξ grows only if the error's variance falls as its size to the power −STATE_PRICE."""
MIN_EQUATION_SHARE = 0.25
"""A lag must leave this share of the equations of lag 1, as all lags are scored on those left."""
MIN_EQUATIONS_PER_UNKNOWN = 1.5
"""A lag must also leave so many times the equations that it needs, to guard against overfitting."""
INPUT_LAG_EVIDENCE = 4
"""With no sign of dead time, inputs outreach the outputs only if that saves this times log N."""
RESIDUAL_FLOOR = 1e-13
"""The least relative residual that is scored. It keeps log det finite where an output is exact."""


def by_criterion(
    experiment: Experiment, candidates: Sequence[Lags], direct: bool
) -> tuple[Layout, str]:
    """The best layout, and in words how it was chosen. ``candidates`` start from lag 1."""
    plant = experiment.plant
    by_aic = posterior_level(experiment.data) is not None
    at_lag_one = experiment.equations(layout_at(plant, 1), direct)
    affordable = [
        lags for lags in candidates if max(lags) == 1 or _affordable(experiment, at_lag_one, lags)
    ]
    candidates = affordable if affordable else candidates[:1]
    largest = max(map(max, candidates))
    scorer = _Scorer(experiment, layout_at(plant, largest), direct, by_aic)
    score, layout = scorer.best([layout_at(plant, lags) for lags in candidates])

    name = "AIC" if by_aic else "BIC"
    at_edge = ", the largest tried" if max(layout.lags or ()) == largest else ""
    description = f"{name} over lags up to {largest}{at_edge}, on {scorer.count} common samples"
    if experiment.expired():
        return layout, description

    late_ages = dead_times(experiment.equations(layout, direct))
    furthest = max(late_ages) + largest if late_ages else 0
    input_lags = [
        input_lag
        for input_lag in range(layout.lag, furthest + 1)
        if _affordable(experiment, at_lag_one, layout.lags or (), input_lag)
    ]
    if input_lags:
        widest = layout_at(plant, min(largest, input_lags[-1]), input_lags[-1])
        scorer = _Scorer(experiment, widest, direct, by_aic)
        for _ in range(2):
            input_lag = scorer.best_input_lag(layout.lags, input_lags)
            _, layout = scorer.best_with_input_lag(candidates, input_lag)
    else:
        shorter_score, shorter = scorer.best_with_input_lag(candidates, layout.lag)
        if shorter_score < score - INPUT_LAG_EVIDENCE * math.log(scorer.count):
            layout = shorter
    if layout.input_lag > (plant.input_lag or 0):
        description += ", with inputs further back for dead time"
    return layout, description


def _affordable(
    experiment: Experiment, at_lag_one: Equations, lags: Lags, input_lag: int = 0
) -> bool:
    """Whether these lags leave enough equations to be scored."""
    input_lag = max(input_lag, *lags, experiment.plant.input_lag or 0)
    needed = needed_equations(at_lag_one, np.array(lags), input_lag)
    least = max(MIN_EQUATION_SHARE * at_lag_one.count, MIN_EQUATIONS_PER_UNKNOWN * needed)
    return experiment.equation_count(input_lag) >= least


def needed_equations(equations: Equations, lags: np.ndarray, input_lag: int) -> int:
    """The unknowns and outputs of the widest group of ``equations``, were it to have these lags."""
    layout = equations.layout
    owner = layout.output_owner
    outputs = equations.outputs
    # The samples that each agent has, and then those that may act on each agent.
    input_samples = np.array(layout.inputs) * (input_lag + 1)
    output_samples = np.bincount(owner[outputs], weights=lags[outputs], minlength=layout.agents)
    unknowns = equations.acts_on @ (input_samples + output_samples)
    widest = max(unknowns[owner[group.rows[0]]] + len(group.rows) for group in equations.groups)

    measured_samples = equations.data.measured[0].shape[1] * (lags.max() + 1)
    exogenous_samples = lags[equations.exogenous.rows].sum()
    has_constant = equations.windows.constant in equations.regressors.signal
    return int(widest + measured_samples + exogenous_samples + has_constant)


def penalty(count: int, outputs: int, regressors: int, weight: float) -> float:
    """What the criterion charges for one group's unknowns, with c = ``weight``."""
    return weight * outputs * regressors * count / max(count - regressors - outputs, 1)


def log_determinant(residual: np.ndarray) -> float:
    """log det of the scatter of a residual whose outputs have unit length."""
    return 2 * float(np.log(np.abs(np.diag(_floored_root(residual)))).sum())


def _floored_root(residual: np.ndarray) -> np.ndarray:
    """A triangular root of the residual's scatter, kept regular where an output fits exactly."""
    floor = RESIDUAL_FLOOR * np.eye(residual.shape[1])
    return np.asarray(np.linalg.qr(np.vstack([residual, floor]), mode="r"))


class _Scorer:
    """Scores the layouts that the ``widest`` one holds, on its samples: by AIC if ``by_aic``."""

    def __init__(self, experiment: Experiment, widest: Layout, direct: bool, by_aic: bool) -> None:
        equations = experiment.equations(widest, direct)
        self.experiment = experiment
        self.equations = equations
        self.count = equations.count
        self.by_aic = by_aic
        self.groups = [
            Group(group.rows, equations.newest_first(group)) for group in equations.groups
        ]
        """The groups, with the past outputs as their last columns."""
        self.triangles = [triangle(np.hstack(equations.sides(group))) for group in self.groups]

    def best(self, layouts: Sequence[Layout]) -> tuple[float, Layout]:
        """The least score and its layout. Without a graph, each layout is pruned first."""
        if not self.equations.has_graph:
            plant = self.experiment.plant
            layouts = [layout_at(plant, self._pruned(layout), layout.lag) for layout in layouts]
        scored = [(self.score(layout), layout) for layout in layouts]
        return min(scored, key=lambda pair: pair[0])

    def best_with_input_lag(
        self, candidates: Sequence[Lags], input_lag: int
    ) -> tuple[float, Layout]:
        """The `best` of the candidates within ``input_lag``, with inputs that reach so far back."""
        plant = self.experiment.plant
        within = [lags for lags in candidates if max(lags) <= input_lag]
        return self.best([layout_at(plant, lags, input_lag) for lags in within])

    def best_input_lag(self, lags: Lags | None, input_lags: Sequence[int]) -> int:
        """The best of the ``input_lags`` for outputs of these ``lags``, always by BIC."""
        by_bic = copy.copy(self)
        by_bic.by_aic = False
        layouts = [layout_at(self.experiment.plant, lags, input_lag) for input_lag in input_lags]
        return min(layouts, key=by_bic.score).lag

    def score(self, layout: Layout) -> float:
        """The criterion, which is infinite if the layout's regressors are dependent."""
        total = 0.0
        for group, R in zip(self.groups, self._triangles_of(layout), strict=True):
            p = len(group.rows)
            width = R.shape[1] - p
            if len(R) <= width or np.abs(np.diag(R)[:width]).min(initial=1) <= RANK_TOLERANCE / 10:
                return math.inf
            total += self.count * log_determinant(R[width:, width:])
            total += self._penalty(p, width)
        return total + self._price(layout.size)

    def _triangles_of(self, layout: Layout) -> list[np.ndarray]:
        """For each group, R of the regressors that ``layout`` keeps, and y(k)."""
        kept = self.equations.ages <= oldest_ages(self.equations, layout)
        triangles = []
        for group, R in zip(self.groups, self.triangles, strict=True):
            columns = np.append(kept[group.columns], [True] * len(group.rows))
            triangles.append(np.asarray(np.linalg.qr(R[:, columns], mode="r")))
        return triangles

    def _penalty(self, p: int, width: int) -> float:
        weight = AIC_WEIGHT if self.by_aic else math.log(self.count)
        return penalty(self.count, p, width, weight)

    def _price(self, size: int) -> float:
        """What AIC adds for a ξ of this size."""
        if not self.by_aic or size <= FREE_STATES:
            return 0.0
        outputs = len(self.equations.outputs)
        return STATE_PRICE * self.count * outputs * math.log(size / FREE_STATES)

    def _pruned(self, layout: Layout) -> Lags:
        """Drop the oldest sample of one output after another, while that lowers the score.

        Dropping a regressor returns to the residual the part e of y(k) that it alone explained. The
        scatter S becomes S + eeᵀ, so log det S rises by log(1 + eᵀS⁻¹e), and no refit is needed.
        """
        (R,) = self._triangles_of(layout)
        lags = np.array(layout.lags)[self.equations.outputs]
        p = len(lags)
        longest = lags.max()
        size = layout.size
        width = R.shape[1] - p
        past = slice(width - lags.sum(), width)
        if len(R) <= width or not np.diag(R)[past].all():
            return self.experiment.all_lags(lags.tolist())

        # position[age − 1, j] is where yⱼ(k − age) stands among the past outputs.
        is_held = np.arange(1, longest + 1)[:, None] <= lags
        position = np.cumsum(is_held).reshape(longest, p) - 1
        # Row i is the direction that only past output i explains. `explained` holds y(k).
        unique_directions = linalg.solve_triangular(R[past, past], np.eye(lags.sum()))
        explained = R[past, width:]
        scatter_root = _floored_root(R[width:, width:])
        while (droppable := _droppable(lags, longest)).size:
            directions = unique_directions[position[lags[droppable] - 1, droppable]]
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            lost = directions @ explained
            losses = np.sum(linalg.solve_triangular(scatter_root, lost.T, trans="T") ** 2, axis=0)
            best = int(np.argmin(losses))
            saved = self._penalty(p, width) - self._penalty(p, width - 1)
            saved += self._price(size) - self._price(size - 1)
            if self.count * math.log1p(losses[best]) > saved:
                break
            unique_directions -= np.outer(unique_directions @ directions[best], directions[best])
            scatter_root = np.asarray(np.linalg.qr(np.vstack([scatter_root, lost[best]]), mode="r"))
            lags[droppable[best]] -= 1
            width -= 1
            size -= 1
        return self.experiment.all_lags(lags.tolist())


def oldest_ages(equations: Equations, layout: Layout) -> np.ndarray:
    """For each column of ``equations``, the oldest age at which ``layout`` holds its signal."""
    lags = layout.lags or ()
    # The last entry is for channel −1: the measured signals reach as far as the longest lag.
    by_channel = np.array([*[layout.lag] * layout.m, *lags, max(lags)])
    return by_channel[equations.channel]


def _droppable(lags: np.ndarray, longest: int) -> np.ndarray:
    """The outputs that may lose their oldest sample.

    An output keeps its newest sample, so that its agent still reads it, and some output keeps the
    ``longest`` lag.
    """
    longest_is_shared = sum(lags == longest) > 1
    return np.flatnonzero((lags > 1) & ((lags < longest) | longest_is_shared))
