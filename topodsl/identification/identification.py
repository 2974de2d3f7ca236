"""Everything that a recording says of its plant, each part worked out once.

1. `Identification.layout` is the declared lag, or the one that the data supports.
2. `Identification.plant_set` holds the plants on that layout that agree with the noise model.
3. Under `Posterior` with ``lag="auto"``, `Identification.long_plant_set` may be a longer fit that
   predicts clearly better. A design then rests on it, and its controller keeps the shorter memory.
4. `Identification.cross_checks` runs the finished gain on other fits to the same recording.

Nothing is computed until it is asked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from topodsl.data.data import Data
from topodsl.errors import DataWarning, warn
from topodsl.identification.coupling import fitted_predictor
from topodsl.identification.cross_checks import (
    EXTRA_LAGS,
    EXTRA_LAGS_AFTER_LONG_FIT,
    CrossCheck,
    CrossCheckFit,
    other_fits,
)
from topodsl.identification.experiment import Experiment
from topodsl.identification.lags import check_exact
from topodsl.identification.noise_limits import noise_obstacle
from topodsl.identification.plant_sets import fitted_set
from topodsl.identification.report import DataReport, examine
from topodsl.identification.trial_design import (
    auto_layout,
    long_layout,
    long_layout_candidate,
    rejected_long_fit_note,
)
from topodsl.numerics.deadline import NO_DEADLINE, Deadline
from topodsl.numerics.machine import available_memory
from topodsl.numerics.memory import memory_errors_named
from topodsl.plant.layout import Layout
from topodsl.plant.plant import Plant
from topodsl.plant.plant_set import UncertaintySet

CUT_SHORT = (
    "The time limit ended the choice of lag early, so the fit may be too short for the plant. "
    "Allow more time, or pass the lag."
)


@dataclass(frozen=True, eq=False)
class Identification:
    """The fit of a plant to its recording, without the recording's suspect samples.

    Parameters
    ----------
    plant : Plant
        The agents, the lag and the priors.
    data : Data
        The recording.
    exogenous : sequence of int, optional
        The positions in y of signals for feedforward. They depend on their own past alone, and
        every other output may depend on their past. An `EnergyBound` has no rows for them, and
        their rows of a ``disturbance_cov`` give way to their fitted innovation.
    shifted : bool, optional
        Whether each row holds u(k) and y(k + 1), as for ``compute_delay=0``.
    """

    plant: Plant
    data: Data
    exogenous: Sequence[int] = ()
    shifted: bool = False

    @memory_errors_named()
    def choose_lag(self, deadline: Deadline = NO_DEADLINE) -> Identification:
        """Choose `layout` and the lag of `long_plant_set`, and try no longer lag after a deadline.

        Parameters
        ----------
        deadline : Deadline, optional
            When the choice must end.

        Returns
        -------
        Identification
            This one, if the choice was completed. Otherwise it is a copy that holds the shortened
            choice and says so in its assumptions, and this one is as it was.
        """
        if self.plant.lag != "auto" or self._experiment.cut_short:
            return self
        timed = self._experiment.until(deadline)
        # These calls leave every choice in the copy's memo.
        check_exact(timed)
        long_layout(timed)
        if not timed.cut_short:
            self._experiment.memo.update(timed.memo)
            return self

        # The choices stand, and what is worked out from them later has no time limit.
        timed.deadline = NO_DEADLINE
        shortened = replace(self)
        vars(shortened).update(_experiment=timed)
        warn(CUT_SHORT, DataWarning)
        return shortened

    @cached_property
    @memory_errors_named()
    def layout(self) -> Layout:
        """The fit's layout: the declared one, or the one that ``lag="auto"`` stands for."""
        if self.plant.lag != "auto":
            return self.plant.layout
        check_exact(self._experiment)
        return auto_layout(self._experiment).layout

    @cached_property
    @memory_errors_named()
    def plant_set(self) -> UncertaintySet:
        """The plants on `layout` that agree with everything declared."""
        plant_set = self._fitted(self.layout, warns=self.long_plant_set is None)
        if self.plant.lag != "auto":
            return plant_set
        note = rejected_long_fit_note(self._experiment)
        return plant_set.assuming(note) if note else plant_set

    @cached_property
    @memory_errors_named()
    def long_plant_set(self) -> UncertaintySet | None:
        """A longer fit with its posterior, or ``None`` if `layout` is long enough.

        Only `Posterior` with ``lag="auto"`` takes one. Its warnings replace those of `plant_set`.
        """
        if self.plant.lag != "auto":
            return None
        check_exact(self._experiment)
        layout = long_layout(self._experiment)
        return None if layout is None else self._fitted(layout, warns=True)

    @cached_property
    @memory_errors_named()
    def predictor(self) -> np.ndarray:
        """The one-step predictor on `layout`, from which the coupling is estimated."""
        return fitted_predictor(self._experiment, self.layout)

    @memory_errors_named()
    def cross_checks(
        self, layout: Layout, K: np.ndarray, weights: np.ndarray, deadline: Deadline = NO_DEADLINE
    ) -> tuple[CrossCheck, ...]:
        """Run a gain on other fits to the recording, which are as long as the longest fit.

        Parameters
        ----------
        layout : Layout
            The controller's states, with no hidden ones.
        K, weights : ndarray
            The gain on those states, and the cost's [Ce De].
        deadline : Deadline, optional
            After it, no further check is started.

        Returns
        -------
        tuple of CrossCheck
        """
        longest = self.plant_set if self.long_plant_set is None else self.long_plant_set
        made = self._other_fits
        all_fits = other_fits(self._experiment, longest, self._extra_lags)
        remaining = islice(all_fits, len(made), None)
        checks: list[CrossCheck] = []
        while not deadline.passed:
            if len(checks) == len(made):
                made.append(next(remaining, None))
            fit = made[len(checks)]
            if fit is None:
                break
            checks.append(fit.check(layout, K, weights, deadline))
        return tuple(checks)

    @memory_errors_named()
    def noise_obstacle(self) -> str:
        """Why no gain can be certified for `plant_set` on any links, if that can be proved."""
        return noise_obstacle(self._experiment, self.plant_set)

    @memory_errors_named()
    def report(self, solver: str | None = None) -> DataReport:
        """What the recording can support. ``solver`` runs the SDPs that a `NormBound` calls for."""
        return examine(self._experiment, solver)

    @cached_property
    def _experiment(self) -> Experiment:
        return Experiment(self.plant, self.data, self.exogenous, available_memory, self.shifted)

    @cached_property
    def _other_fits(self) -> list[CrossCheckFit | None]:
        """The fits for cross-checks that have been made so far, then ``None`` if none is left."""
        return []

    @property
    def _extra_lags(self) -> tuple[int, ...]:
        """What a cross-check may add to the lag. A long fit that was rejected is tried first."""
        if self.long_plant_set is not None:
            return EXTRA_LAGS_AFTER_LONG_FIT
        if self.plant.lag != "auto":
            return EXTRA_LAGS
        rejected = long_layout_candidate(self._experiment)
        if rejected is None:
            return EXTRA_LAGS
        extra = rejected.lag - self.layout.lag
        return (extra, *EXTRA_LAGS) if extra > EXTRA_LAGS[0] else EXTRA_LAGS

    def _fitted(self, layout: Layout, warns: bool) -> UncertaintySet:
        plant_set, warnings = fitted_set(self._experiment, layout)
        if warns:
            for message in warnings:
                warn(message, DataWarning)
        return plant_set.assuming(CUT_SHORT) if self._experiment.cut_short else plant_set
