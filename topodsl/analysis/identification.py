"""Everything that a recording says of its plant, each part worked out once."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from topodsl.analysis.noise_limits import too_noisy
from topodsl.analysis.report import DataReport, report
from topodsl.analysis.trial_design import shortened
from topodsl.declarations.data import Data
from topodsl.declarations.layout import Layout
from topodsl.declarations.plant import Plant
from topodsl.uncertainty.build import uncertainty_set
from topodsl.uncertainty.coupling import predictor
from topodsl.uncertainty.cross_checks import CrossCheck, CrossCheckFit, cross_check_fits
from topodsl.uncertainty.lags import choose_layout
from topodsl.uncertainty.region import UncertaintySet


@dataclass(frozen=True, eq=False)
class Identification:
    """The fit of a ``plant`` to its recorded ``data``."""

    plant: Plant
    data: Data
    exogenous: tuple[int, ...] = ()

    def choose_lag(self, deadline: float = math.inf) -> Identification:
        """Choose `layout` and `long_region`, and try no longer lag after the ``deadline``."""
        _ = self.layout, self.long_region
        return self

    @cached_property
    def layout(self) -> Layout:
        """The fit's layout: the declared one, or the one that ``lag="auto"`` stands for."""
        if self.plant.lag != "auto":
            return self.plant.layout
        return shortened(self.plant, choose_layout(self.plant, self.data), self.data)

    @cached_property
    def region(self) -> UncertaintySet:
        """The plants on `layout` that agree with everything declared."""
        return uncertainty_set(self.plant, self.layout, self.data)

    @cached_property
    def long_region(self) -> UncertaintySet | None:
        """A longer fit with its posterior, or ``None`` if `layout` is long enough."""
        return None

    @cached_property
    def predictor(self) -> np.ndarray:
        """The one-step predictor on `layout`, from which the coupling is estimated."""
        return predictor(self.layout, self.data, self.plant)

    def cross_checks(
        self, layout: Layout, K: np.ndarray, weights: np.ndarray, deadline: float = math.inf
    ) -> tuple[CrossCheck, ...]:
        """The cost of a gain, with ``weights`` = [Ce De], on other fits to the recording."""
        fits = self._other_fits
        return tuple(fit.check(layout, K, weights) for fit in fits if time.monotonic() < deadline)

    def too_noisy(self) -> str:
        """Why no gain can be certified for `region` on any links, if that can be proved."""
        return too_noisy(self.plant, self.data, self.region)

    def report(self, solver: str | None = None) -> DataReport:
        """What the recording can support, before any design."""
        return report(self.plant, self.data, solver=solver)

    @cached_property
    def _other_fits(self) -> tuple[CrossCheckFit, ...]:
        return cross_check_fits(self.plant, self.data, self.region)
