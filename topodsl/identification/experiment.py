"""A plant with its recording, from which the equations at any lag are taken.

`Experiment.equations` sets up the regression for a layout in three steps.

1. List the candidate regressors: ξ(k), u(k), a constant if one is fitted, and the measured signals
   w(k), w(k−1), … as far back as the outputs reach.
2. Among the constant, the exogenous signals and the measured signals, leave out each sample that
   follows from those before it, as the older samples of a sinusoid do.
3. Give each output the regressors that the graph of `Neighbours` allows it. Outputs with the same
   regressors form a group.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from topodsl.data.data import Data
from topodsl.identification import regression
from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.windows import Columns, Windows
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.plant.layout import Layout
from topodsl.plant.noise import Neighbours, Posterior, physical_graph
from topodsl.plant.past_outputs import Lags
from topodsl.plant.plant import Plant, layout_at

SPARE_LAGS = 10
"""A long log's window reaches so much further back than the fit, for its tests and cross-checks."""
FIRST_WINDOW_LAG = 20
"""Under "auto" a window reaches at least this far back, so that one serves all the short lags."""


class Experiment:
    """The ``plant`` and its ``recorded`` data, with everything that has been worked out from them.

    ``exogenous`` lists the outputs that are really signals for feedforward. ``free_memory`` returns
    the bytes that a fit may still take. In a log that is ``shifted``, each row holds the outputs of
    the next sample.
    """

    def __init__(
        self,
        plant: Plant,
        recorded: Data,
        exogenous: Sequence[int] = (),
        free_memory: Callable[[], float] = lambda: math.inf,
        shifted: bool = False,
    ) -> None:
        self.plant = plant
        self.recorded = recorded
        self.exogenous = np.array(sorted(exogenous), dtype=int)
        self.free_memory = free_memory
        self.shifted = shifted
        self.memo: dict[Hashable, Any] = {}
        """The results of the functions that are marked `once`."""
        self.deadline = NO_DEADLINE
        self.cut_short = False
        """Whether some choice has been given up at the deadline."""

    @cached_property
    def data(self) -> Data:
        """The recording without its suspect samples, which is what gets fitted."""
        data = self.recorded.screened
        regression.check_units(data)
        return data

    @cached_property
    def windows(self) -> Windows:
        regression.check_columns(sum(self.plant.inputs), sum(self.plant.outputs), self.data)
        return Windows(self.data, self.free_memory)

    @cached_property
    def acts_on(self) -> np.ndarray:
        """Whether agent j may act on agent i by every `Neighbours` prior, indexed [i, j]."""
        layout = layout_at(self.plant, None)
        graphs = [np.ones((layout.agents, layout.agents))]
        for prior in self.plant.prior:
            if isinstance(prior, Neighbours):
                graphs.append(physical_graph(prior, layout))
        return np.all(graphs, axis=0)

    @cached_property
    def fits_constant(self) -> bool:
        """Whether the equations get a constant, as one more measured signal.

        The operating point of a real recording is seldom an equilibrium. Left without a constant,
        the long lags of `Posterior` make one from a mode at 1, which no input can move. Any noise
        model needs one if the operating point was given without the level of the measured signals.
        """
        data = self.data
        if regression.posterior_level(data) is not None:
            return True
        has_measured = data.measured[0].size + self.exogenous.size > 0
        offset_is_from_data = data.offset_rule[1] in ("first", "mean")
        return has_measured and data.measured_rule == "assumed" and not offset_is_from_data

    def under_posterior(self, level: float) -> Experiment:
        """The same experiment, as if `Posterior(level)` had been declared."""
        if regression.posterior_level(self.data) == level:
            return self
        return self._redeclared(level)

    @once
    def _redeclared(self, level: float) -> Experiment:
        data = self.recorded.under(Posterior(level))
        other = Experiment(
            self.plant, data, self.exogenous.tolist(), self.free_memory, self.shifted
        )
        # If screening removed nothing from either, they have the same samples.
        if other.data is data and self.data is self.recorded:
            other.windows = self.windows
        return other

    def until(self, deadline: Deadline) -> Experiment:
        """A copy that gives up its choices at the ``deadline``, and keeps its results to itself."""
        _ = self.windows, self.acts_on  # Made before the copy, so that the two share them.
        timed = copy.copy(self)
        timed.memo = dict(self.memo)
        timed.deadline = deadline
        return timed

    def expired(self) -> bool:
        """Whether the deadline has passed. Ask only where work is left that will be given up."""
        if self.deadline.passed:
            self.cut_short = True
            return True
        return False

    def equation_count(self, lag: int) -> int:
        """The number of equations at this lag."""
        return int(np.count_nonzero(self.windows.step >= lag))

    def all_lags(self, lags: Sequence[int]) -> Lags:
        """The ``lags`` of the plant's own outputs, with the longest for each exogenous signal."""
        every_lag = np.full(len(lags) + len(self.exogenous), max(lags))
        plant_outputs = np.setdiff1d(np.arange(len(every_lag)), self.exogenous)
        every_lag[plant_outputs] = lags
        return tuple(every_lag.tolist())

    def equations(self, layout: Layout, direct: bool = True, constant: bool = False) -> Equations:
        """Every episode's equations. Without ``direct``, u(k) does not act on y(k).

        With ``constant`` they have one whatever the noise model.
        """
        windows = self.windows
        width = layout.size + layout.m
        samples = np.flatnonzero(windows.step >= layout.lag + 1 - layout.compute_delay)
        spare_lags = SPARE_LAGS
        if self.plant.lag == "auto":
            spare_lags = max(SPARE_LAGS, FIRST_WINDOW_LAG - layout.lag)

        candidates = self._candidates(layout, constant or self.fits_constant)
        usable = self._independent(layout, candidates, samples, spare_lags)
        # A column of [ξ; u] keeps its place in Z even if no output may use it.
        kept = np.flatnonzero(usable | (np.arange(len(usable)) < width))
        regressors = candidates.at(kept)
        usable = usable[kept]
        if not direct:
            usable[layout.size : width] = False

        is_exogenous = np.isin(regressors.signal, layout.m + self.exogenous)
        is_constant = regressors.signal == windows.constant
        return Equations(
            layout=layout,
            data=self.data,
            windows=windows,
            samples=samples,
            regressors=regressors,
            acts_on=self.acts_on,
            groups=self._groups(layout, usable, is_exogenous),
            exogenous=Group(self.exogenous, np.flatnonzero((is_exogenous | is_constant) & usable)),
            spare_lags=spare_lags,
        )

    def _candidates(self, layout: Layout, constant: bool) -> Columns:
        """The columns ξ(k), u(k), the ``constant`` if there is one, and w(k), w(k−1), …."""
        m = layout.m
        constants = np.full(int(constant), self.windows.constant)
        measured = np.arange(m + layout.p, self.windows.constant)
        depth = max(layout.lags or (0,)) + 1
        signal = np.concatenate([layout.channel, np.arange(m), constants, np.tile(measured, depth)])

        newest_ages = np.zeros(m + len(constants), dtype=int)
        measured_ages = np.repeat(np.arange(depth), len(measured))
        # With no compute delay ξ(k) holds y(k), so the equation predicts the sample after u(k).
        ahead = 1 - layout.compute_delay
        ages = np.concatenate([layout.age, newest_ages, measured_ages]) + ahead
        return Columns(signal, ages, ages)

    def _independent(
        self, layout: Layout, candidates: Columns, samples: np.ndarray, spare_lags: int
    ) -> np.ndarray:
        """False for each sample of an exogenous or measured signal that adds no rank.

        The constant is taken first, then the exogenous signals, and then the measured signals.
        Within each kind the newest samples come first.
        """
        is_exogenous = np.isin(candidates.signal, layout.m + self.exogenous)
        is_constant = candidates.signal == self.windows.constant
        is_measured = np.arange(len(candidates.age)) >= layout.size + layout.m
        tested = np.flatnonzero(is_exogenous | is_measured)
        order = np.lexsort([candidates.age[tested], ~is_exogenous[tested], ~is_constant[tested]])
        tested = tested[order]

        independent = np.ones(len(candidates.age), dtype=bool)
        if not is_constant[tested].all():
            condensed = self.windows.condensed(samples, candidates.at(tested), spare_lags)
            independent[tested] = regression.independent(condensed)
        return independent

    def _groups(
        self, layout: Layout, usable: np.ndarray, is_exogenous: np.ndarray
    ) -> tuple[Group, ...]:
        """The plant's own outputs, gathered by which of the ``usable`` columns may act on them."""
        width = layout.size + layout.m
        column_owner = np.append(layout.owner, layout.input_owner)
        # What the plant does not act on may act on every agent, whatever the graph.
        acts_everywhere = is_exogenous | (np.arange(len(usable)) >= width)
        by_columns: dict[bytes, tuple[list[int], np.ndarray]] = {}
        for row in np.setdiff1d(np.arange(layout.p), self.exogenous).tolist():
            allowed = acts_everywhere.copy()
            allowed[:width] |= self.acts_on[layout.output_owner[row], column_owner]
            columns = np.flatnonzero(allowed & usable)
            rows, _ = by_columns.setdefault(columns.tobytes(), ([], columns))
            rows.append(row)
        return tuple(Group(np.array(rows), columns) for rows, columns in by_columns.values())
