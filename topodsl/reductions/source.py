"""What a plant and its recording give, whatever is then asked of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from topodsl.analysis.trial_design import shortened
from topodsl.declarations.data import Data
from topodsl.declarations.layout import Layout
from topodsl.declarations.model import Model
from topodsl.declarations.plant import Plant
from topodsl.errors import DeclarationError
from topodsl.uncertainty.build import uncertainty_set
from topodsl.uncertainty.cross_checks import CrossCheckFit, cross_check_fits
from topodsl.uncertainty.exact_loop import exact_loop
from topodsl.uncertainty.lags import choose_layout
from topodsl.uncertainty.region import UncertaintySet


@dataclass(frozen=True, eq=False)
class Source:
    """Each part is worked out once, and shared by the problems that `Problem.add` derives."""

    plant: Plant
    data: Data | None

    @property
    def model(self) -> Model | None:
        """The model that a design rests on. Data overrules it."""
        return self.plant.model if self.data is None else None

    @property
    def needs_exact_loop(self) -> bool:
        return self.model is not None and self.model.has_noise and self.plant.lag is not None

    @cached_property
    def layout(self) -> Layout:
        """With no integrators. Where a model leaves the lag open, the shortest exact one."""
        if self.plant.lag != "auto":
            return self.plant.layout
        if self.data is not None:
            return shortened(self.plant, choose_layout(self.plant, self.data), self.data)
        assert self.model is not None
        return self.plant.layout_at(self.model.shortest_lags())

    @cached_property
    def region(self) -> UncertaintySet:
        return self.region_on(self.layout)

    def region_on(self, layout: Layout) -> UncertaintySet:
        plant = self.plant
        if self.model is None or not self.model.has_noise:
            return uncertainty_set(plant, layout, self.data)
        if plant.disturbance_cov is not None:
            raise DeclarationError(
                "The model has its own noise, so the cost is for that: leave `disturbance_cov` "
                "out, or leave out `process_cov` and `sensor_cov`."
            )
        return exact_loop(plant.numeric_model("A design without data"), layout)

    @cached_property
    def cross_check_fits(self) -> tuple[CrossCheckFit, ...]:
        return () if self.data is None else cross_check_fits(self.plant, self.data, self.region)
