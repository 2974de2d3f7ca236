"""A plant with its recording, from which the equations at any lag are taken."""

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

SPARE = 10
"""A long log's window reaches so much further back than the fit, for its tests and cross-checks."""
FIRST_WINDOW = 20
"""Under "auto" it reaches at least this far back, so that one window serves all the short lags."""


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
        self.shifted = shifted
        self.plant, self.recorded, self.free_memory = plant, recorded, free_memory
        self.exogenous = np.array(sorted(exogenous), dtype=int)
        self.memo: dict[Hashable, Any] = {}
        self.deadline = NO_DEADLINE
        self.cut_short = False
        """Whether some choice has been given up at the deadline."""

    @cached_property
    def data(self) -> Data:
        """The recording without its suspect samples, which is what gets fitted."""
        return self.recorded.screened

    @cached_property
    def windows(self) -> Windows:
        regression.check_columns(sum(self.plant.inputs), sum(self.plant.outputs), self.data)
        return Windows(self.data, self.free_memory)

    @cached_property
    def acts_on(self) -> np.ndarray:
        """Whether agent j may act on agent i by every `Neighbours` prior, indexed [i, j]."""
        layout, priors = layout_at(self.plant, None), self.plant.prior
        graphs = [
            physical_graph(prior, layout) for prior in priors if isinstance(prior, Neighbours)
        ]
        return np.all([np.ones((layout.agents, layout.agents)), *graphs], axis=0)

    @cached_property
    def fits_constant(self) -> bool:
        """Whether the equations get a constant, as one more measured signal.

        The operating point of a real recording is seldom an equilibrium. Left without a constant,
        the long lags of `Posterior` make one from a mode at 1, which no input can move. Any noise
        model needs one if the operating point was given without the level of the measured signals.
        """
        data = self.data
        measured = data.measured[0].size + self.exogenous.size > 0
        guessed = data.measured_rule == "assumed" and data.offset_rule[1] not in ("first", "mean")
        return regression.posterior_level(data) is not None or (measured and guessed)

    def under_posterior(self, level: float) -> Experiment:
        """The same experiment, as if `Posterior(level)` had been declared."""
        return self if regression.posterior_level(self.data) == level else self._under(level)

    @once
    def _under(self, level: float) -> Experiment:
        data = self.recorded.under(Posterior(level))
        other = Experiment(
            self.plant, data, self.exogenous.tolist(), self.free_memory, self.shifted
        )
        if other.data is data and self.data is self.recorded:
            other.windows = self.windows
        return other

    def until(self, deadline: Deadline) -> Experiment:
        """A copy that gives up its choices at the ``deadline``, and keeps its results to itself."""
        _ = self.windows, self.acts_on
        hurried = copy.copy(self)
        hurried.memo, hurried.deadline = dict(self.memo), deadline
        return hurried

    def expired(self) -> bool:
        """Whether the deadline has passed. Ask only where work is left that will be given up."""
        if self.deadline.passed:
            self.cut_short = True
            return True
        return False

    def count(self, lag: int) -> int:
        """The number of equations at this lag."""
        return int(np.count_nonzero(self.windows.step >= lag))

    def all_lags(self, lags: Sequence[int]) -> Lags:
        """The ``lags`` of the plant's own outputs, with the longest for each exogenous signal."""
        every = np.full(len(lags) + len(self.exogenous), max(lags))
        every[np.setdiff1d(np.arange(len(every)), self.exogenous)] = lags
        return tuple(every.tolist())

    def equations(self, layout: Layout, direct: bool = True, constant: bool = False) -> Equations:
        """Every episode's equations. Without ``direct``, u(k) does not act on y(k).

        With ``constant`` they have one whatever the noise model. The measured signals reach as far
        back as the outputs. A sample of one that follows from newer ones, as those of a sinusoid
        do, is left out.
        """
        windows, m, ahead = self.windows, layout.m, 1 - layout.compute_delay
        samples, width = np.flatnonzero(windows.step >= layout.lag + ahead), layout.size + m
        spare = max(SPARE, FIRST_WINDOW - layout.lag) if self.plant.lag == "auto" else SPARE
        measured, depth = np.arange(m + layout.p, windows.constant), max(layout.lags or (0,)) + 1
        level = np.full(int(constant or self.fits_constant), windows.constant)
        signal = np.concatenate([layout.channel, np.arange(m), level, np.tile(measured, depth)])
        ages = np.repeat(np.arange(depth), len(measured))
        ages = np.concatenate([layout.age, np.zeros(m + len(level), dtype=int), ages]) + ahead
        columns = Columns(signal, ages, ages)

        is_exogenous, is_level = np.isin(signal, m + self.exogenous), signal == windows.constant
        given = np.flatnonzero(is_exogenous | (np.arange(len(ages)) >= width))
        given = given[np.lexsort([ages[given], ~is_exogenous[given], ~is_level[given]])]
        usable = np.ones(len(ages), dtype=bool)
        if len(given) > len(level):
            condensed = windows.condensed(samples, columns.at(given), spare)
            usable[given] = regression.independent(condensed)
        kept = np.flatnonzero(usable | (np.arange(len(ages)) < width))
        is_exogenous, is_level, usable = is_exogenous[kept], is_level[kept], usable[kept]
        if not direct:
            usable[layout.size : width] = False

        # What the plant does not act on may act on every agent, whatever the graph.
        owner = np.append(layout.owner, layout.input_owner)
        everywhere = is_exogenous | (kept >= width)
        alike: dict[bytes, tuple[list[int], np.ndarray]] = {}
        for row in np.setdiff1d(np.arange(layout.p), self.exogenous).tolist():
            allowed = everywhere.copy()
            allowed[:width] |= self.acts_on[layout.output_owner[row], owner]
            places = np.flatnonzero(allowed & usable)
            alike.setdefault(places.tobytes(), ([], places))[0].append(row)
        groups = tuple(Group(np.array(rows), allowed) for rows, allowed in alike.values())
        exogenous = Group(self.exogenous, np.flatnonzero((is_exogenous | is_level) & usable))
        regressors = columns.at(kept)
        return Equations(
            layout, self.data, windows, samples, regressors, self.acts_on, groups, exogenous, spare
        )
