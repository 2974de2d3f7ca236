"""The equations that a recording gives, and their fit. Every noise model rests on this one fit.

Each sample k that has a full past in its episode gives one equation,

    y(k) = Ψ [ξ(k); u(k)] + Γ [w(k); w(k−1); …] + d(k).

Stacked with a row for each equation, that is Y = Z [Ψ Γ]ᵀ + D. These Z and Y are the transposes of
the paper's. Γ is the effect of the measured signals w, and of a constant if one is fitted. It is
fitted and then left aside.

1. Outputs that may depend on the same columns of Z form a `Group`. Without a graph there is one.
2. Each group is fitted by least squares on its own columns: [Ψ̂ Γ̂] = YᵀZ (ZᵀZ)⁻¹.
3. The groups' fits are put together, with zeros for the columns that an output may not use.
4. The residual is Y − Z [Ψ̂ Γ̂]ᵀ, and its *scatter* is its sum of squares and products.
5. The fit is *exact* if the residual is only rounding. For that test each equation is scaled so
   that the late samples of an unstable run do not drown the early ones.

A signal that an agent reads for feedforward is *exogenous*: it stands among the outputs, so that
its past is in ξ, but nothing in the plant acts on it. It is in no group. To the groups it is one
more measured signal, and its own rows of Ψ are an autoregression.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from topodsl.data.data import Data
from topodsl.identification import regression
from topodsl.identification.autoregression import Autoregression, autoregression
from topodsl.identification.regression import Fit
from topodsl.identification.windows import SHORT_LOG_ROWS, Columns, Windows
from topodsl.plant.layout import Layout

UNWEIGHTED_GROWTH = 1e4
"""A long log whose signals grow by less than this is not weighted, which spares a pass over it."""

Function = TypeVar("Function", bound=Callable[..., Any])


def once(function: Function) -> Function:
    """Keep a function's results in the ``memo`` of its first argument.

    The other arguments are the key, so they must be hashable, and passed by position.
    """

    @functools.wraps(function)
    def remembered(owner: Any, *arguments: Hashable) -> Any:
        key = (remembered, *arguments)
        if key not in owner.memo:
            owner.memo[key] = function(owner, *arguments)
        return owner.memo[key]

    return cast(Function, remembered)


@dataclass(frozen=True, eq=False)
class Group:
    """The outputs ``rows``, and the ``columns`` of Z that may act on them."""

    rows: np.ndarray
    columns: np.ndarray

    def split(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Z and Y from the group's [Z Y]."""
        return matrix[:, : len(self.columns)], matrix[:, len(self.columns) :]


@dataclass(frozen=True, eq=False)
class Equations:
    """Z has the rows [ξ(k), u(k), w(k), w(k−1), …], and Y the rows that they predict.

    Neither is held. Each group takes its own part of them from the recording's ``windows``.
    """

    layout: Layout
    data: Data
    windows: Windows
    samples: np.ndarray
    """For each equation, the position in the recording of the sample that it predicts."""
    regressors: Columns
    """The columns of Z."""
    acts_on: np.ndarray
    """The graph of `Neighbours`, indexed [i, j], and all True without one."""
    groups: tuple[Group, ...]
    exogenous: Group
    """The exogenous signals, and the columns of their autoregression."""
    spare_lags: int
    """How much further back than these columns a window of a long log should reach."""
    memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def count(self) -> int:
        """The number of equations."""
        return len(self.samples)

    @property
    def is_long(self) -> bool:
        """Whether there are so many equations that a triangle stands in for their rows."""
        return self.count > SHORT_LOG_ROWS

    @property
    def width(self) -> int:
        """The length of [ξ; u]. Later columns are measured signals."""
        return self.layout.size + self.layout.m

    @property
    def first_step(self) -> int:
        """How many samples each episode spends before its first equation."""
        return self.layout.lag + 1 - self.layout.compute_delay

    @cached_property
    def has_graph(self) -> bool:
        """Whether a graph rules some dependence out."""
        return not self.acts_on.all()

    # What each column of Z is.

    @cached_property
    def ages(self) -> np.ndarray:
        """For each column, how many samples older than u(k) it is."""
        return self.regressors.age - (1 - self.layout.compute_delay)

    @cached_property
    def channel(self) -> np.ndarray:
        """For each column, its signal's position in [u; y], or −1 if that is a measured one."""
        return np.where(np.arange(len(self.ages)) < self.width, self.regressors.signal, -1)

    @cached_property
    def is_input(self) -> np.ndarray:
        """For each column, whether it is a sample of an input."""
        return (self.channel >= 0) & (self.channel < self.layout.m)

    @cached_property
    def is_exogenous(self) -> np.ndarray:
        """For each column, whether it is a sample of a signal for feedforward."""
        return np.isin(self.channel, self.layout.m + self.exogenous.rows)

    @cached_property
    def is_output(self) -> np.ndarray:
        """For each column, whether it is a sample of one of the plant's own outputs."""
        return (self.channel >= self.layout.m) & ~self.is_exogenous

    @cached_property
    def is_measured(self) -> np.ndarray:
        """For each column, whether it is the constant, a measured signal or an exogenous one."""
        return ~self.is_input & ~self.is_output

    @cached_property
    def is_direct(self) -> np.ndarray:
        """For each column, whether it is part of u(k)."""
        return self.is_input & (self.ages == 0)

    @cached_property
    def outputs(self) -> np.ndarray:
        """The plant's own outputs, which are those that are not exogenous."""
        return np.setdiff1d(np.arange(self.layout.p), self.exogenous.rows)

    @property
    def plant_signals(self) -> np.ndarray:
        """The positions in [u; y] of the inputs and of the plant's own outputs."""
        return np.append(np.arange(self.layout.m), self.layout.m + self.outputs)

    @property
    def has_measured(self) -> bool:
        """Whether there is a measured signal or an exogenous one."""
        return bool(self.data.measured[0].size or self.exogenous.rows.size)

    @property
    def has_direct(self) -> bool:
        """Whether u(k) may act on y(k)."""
        return any(self.is_direct[group.columns].any() for group in self.groups)

    @cached_property
    def whole(self) -> Group:
        """Every output and every column."""
        return Group(np.arange(self.layout.p), np.arange(len(self.ages)))

    def newest_first(self, group: Group) -> np.ndarray:
        """The group's columns: measured signals, inputs and then outputs, each by age."""
        columns = group.columns
        order = np.lexsort([self.ages[columns], self.is_input[columns], self.is_output[columns]])
        return columns[order]

    def acting_inputs(self, group: Group) -> np.ndarray:
        """The inputs that may act on the group."""
        input_columns = group.columns[self.is_input[group.columns]]
        return np.unique(self.channel[input_columns])

    def around_agent(self, group: Group) -> str:
        """Words that say which agent's equations a message is about, if they are fitted apart."""
        if not self.has_graph:
            return ""
        agent = self.layout.output_owner[group.rows[0]]
        return f" around agent {self.layout.label(agent)!r}"

    # The samples.

    def columns(self, group: Group) -> Columns:
        """The group's regressors, and then its outputs."""
        now = np.zeros_like(group.rows)
        targets = Columns(self.layout.m + group.rows, now, now)
        return self.regressors.at(group.columns).beside(targets)

    def input_columns(self, inputs: np.ndarray, ages: Iterable[int]) -> Columns:
        """These ``inputs`` at one age after another. They are zero before their episode."""
        column_ages = np.repeat(np.fromiter(ages, int), len(inputs)) + 1 - self.layout.compute_delay
        return Columns(np.resize(inputs, len(column_ages)), column_ages, column_ages)

    def condensed(self, columns: Columns) -> np.ndarray:
        """These columns over all equations, or for a long log fewer rows that stand for them."""
        return self.windows.condensed(self.samples, columns, self.spare_lags)

    def pieces(self, columns: Columns) -> Iterator[np.ndarray]:
        """Blocks of rows over which the inner products of these columns add up."""
        return self.windows.pieces(self.samples, columns)

    def sides(self, group: Group) -> tuple[np.ndarray, np.ndarray]:
        """The two sides Z and Y of the group's equations, `condensed`."""
        return self._long_sides(group) if self.is_long else self.written_out(group)

    @once
    def _long_sides(self, group: Group) -> tuple[np.ndarray, np.ndarray]:
        return group.split(self.condensed(self.columns(group)))

    def written_out(self, group: Group) -> tuple[np.ndarray, np.ndarray]:
        """The group's Z and Y with a row for each equation, however many there are."""
        return group.split(self.windows.written_out(self.samples, self.columns(group)))

    def weighted_sides(self, group: Group) -> tuple[np.ndarray, np.ndarray]:
        """The group's `sides`, with the rows weighted to even out the growth of an unstable run."""
        if self.is_long:
            return self._long_weighted_sides(group)
        Z, Y = self.sides(group)
        weights = regression.sample_weights(Z)[:, None]
        return Z * weights, Y * weights

    @once
    def _long_weighted_sides(self, group: Group) -> tuple[np.ndarray, np.ndarray]:
        columns = self.columns(group)
        width = len(group.columns)
        peaks = self.windows.peaks[columns.signal[:width]]
        # `early_sizes` reads 2·width rows that move. The others allow for a start at rest.
        early_samples = self.samples[: 4 * width + 256]
        early_rows = self.windows.written_out(early_samples, columns)[:, :width]
        early_sizes = regression.early_sizes(early_rows, peaks)
        if np.all(peaks <= UNWEIGHTED_GROWTH * early_sizes):
            return self.sides(group)
        blocks = (
            block * regression.sample_weights(block[:, :width], early_sizes)[:, None]
            for block in self.windows.blocks(self.samples, columns)
        )
        return group.split(self.windows.triangle(blocks, len(columns.age)))

    def thinned(self, most: int = SHORT_LOG_ROWS) -> Equations:
        """At most so many of the equations, taken from all over the recording."""
        if self.count <= most:
            return self
        chosen = np.random.RandomState(0).permutation(self.count)[:most]
        return replace(self, samples=self.samples[np.sort(chosen)])

    # The fit.

    def fit(self, group: Group) -> Fit:
        """The group's least-squares fit. Its regressors must have full rank."""
        return regression.least_squares(*self.sides(group), self.count)

    def weighted_fit(self, group: Group) -> Fit:
        """The fit with growth evened out, which suits samples that have no noise."""
        return regression.least_squares(*self.weighted_sides(group), self.count)

    @cached_property
    def fits(self) -> list[Fit]:
        """The least-squares fit of each group."""
        return [self.fit(group) for group in self.groups]

    @cached_property
    def autoregression(self) -> Autoregression:
        """How the exogenous signals follow from their own past."""
        group = self.exogenous
        signal = np.searchsorted(self.layout.m + group.rows, self.regressors.signal[group.columns])
        ages = np.where(self.is_exogenous, self.regressors.age, 0)[group.columns]
        return autoregression(self.fit(group), signal, ages, lambda psi: self.errors(group, psi))

    def assembled(self, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """A matrix like [Ψ Γ] from each group's block of it, with zeros elsewhere."""
        matrix = np.zeros((self.layout.p, len(self.ages)))
        for group, block in zip(self.groups, blocks, strict=True):
            matrix[np.ix_(group.rows, group.columns)] = block
        return matrix

    def completed(self, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """[Ψ Γ] from each group's block of it, and the autoregression of the exogenous signals."""
        matrix = self.assembled(blocks)
        if self.exogenous.rows.size:
            matrix[np.ix_(self.exogenous.rows, self.exogenous.columns)] = self.autoregression.psi
        return matrix

    @cached_property
    def coefficients(self) -> np.ndarray:
        """[Ψ̂ Γ̂]."""
        return self.completed(fit.psi for fit in self.fits)

    @property
    def psi(self) -> np.ndarray:
        """Ψ̂, the coefficients of [ξ; u]."""
        return self.coefficients[:, : self.width]

    def errors(self, group: Group, psi: np.ndarray) -> np.ndarray:
        """The group's Y − ZΨᵀ, with a row for each equation."""
        blocks = self.windows.blocks(self.samples, self.columns(group))
        return np.vstack([Y - Z @ psi.T for Z, Y in map(group.split, blocks)])

    @cached_property
    def residual(self) -> np.ndarray:
        """What the fit leaves in each equation. It is zero for an exogenous signal."""
        residual = np.zeros((self.count, self.layout.p))
        for group, fit in zip(self.groups, self.fits, strict=True):
            residual[:, group.rows] = self.errors(group, fit.psi) if self.is_long else fit.residual
        return residual

    @cached_property
    def scatter(self) -> np.ndarray:
        """The residual's sum of squares and products."""
        if len(self.groups[0].rows) == self.layout.p:
            return self.fits[0].scatter
        return self.residual.T @ self.residual

    @property
    def least_energy(self) -> float:
        """The least d with which `EnergyBound(d)` admits the fit."""
        return max(float(np.linalg.eigvalsh(self.scatter)[-1]), 0.0)

    @cached_property
    def exact(self) -> np.ndarray | None:
        """Ψ if the plant's outputs fit to rounding, or else ``None``."""
        predictors = []
        for group in self.groups:
            predictor = regression.exact_predictor(self.weighted_fit(group))
            if predictor is None:
                return None
            predictors.append(predictor)
        return self.completed(predictors)[:, : self.width]
