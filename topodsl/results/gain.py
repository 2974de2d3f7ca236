"""The links and the gain of a design, and the plants on which that gain can be tried."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.data.dt_source import DtSource
from topodsl.errors import DeclarationError, NoControllerError
from topodsl.numerics.memory import check_matrices
from topodsl.plant.layout import Layout, Link
from topodsl.plant.other_models import check_names, model_beside
from topodsl.plant.plant import Plant, numeric_model
from topodsl.plant.plant_set import UncertaintySet
from topodsl.synthesis.finish import Status

LOOP_MATRICES = 10
"""About so many matrices over a loop's states are held at once to verify it or to find its cost."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinkedGain:
    """The part of `Design` on which all others build: its links, its gain and its certificate.

    A private method's ``purpose`` is the name of the public method that it serves, for its errors.
    """

    status: Status
    layout: Layout
    delta: np.ndarray
    """The links as a Boolean matrix indexed [receiver, sender], with a False diagonal."""
    gain: np.ndarray | None = None
    certificate: Certificate | None = None
    offset: tuple[np.ndarray, np.ndarray] | None = None
    """The levels (u₀, y₀) that were removed from the data."""
    measured_offset: np.ndarray | None = None
    """The level w₀ of the measured signals that agents read for feedforward."""
    reason: str = ""
    """Why there is no controller, or why the status is not ``"optimal"``."""
    dt_source: DtSource | None = None
    """Where `dt` came from."""

    @property
    def dt(self) -> float | None:
        """The seconds that a sample takes, or ``None`` if nothing declared them."""
        return self.layout.dt

    @property
    def K(self) -> np.ndarray:
        """The gain in u = Kξ, exactly zero off the links."""
        if self.gain is None:
            raise NoControllerError(
                f"This design has no controller: its status is {self.status!r}. {self.reason}"
            )
        return self.gain

    @property
    def links(self) -> list[Link]:
        """The links that were built, as (sender, receiver) pairs."""
        return self.layout.links(self.delta)

    @property
    def _plant_set(self) -> UncertaintySet:
        """The plants that the design was made for, at the main operating point."""
        assert self.certificate is not None
        return self.certificate.uncertainty

    def _given_or_own_plant(self, plant: Plant | None, purpose: str) -> UncertaintySet:
        """The model of ``plant`` beside the gain, or the design's own plant if that is ``None``."""
        _ = self.K  # Without a controller there is no loop, and this says why.
        if plant is not None:
            return self._plant_set_of(plant, purpose)
        if self.certificate is None:
            raise DeclarationError(
                "This design has a gain but no certificate, so it does not hold the plant that it "
                f"was made for. Pass a model as design.{purpose}(plant=...)."
            )
        return self._plant_set

    def _plant_set_of(self, plant: Plant | None, purpose: str) -> UncertaintySet:
        """The model of ``plant`` on this design's ξ, under its own noise or else the design's."""
        layout = self.layout
        if not isinstance(plant, Plant):
            raise DeclarationError(f"`plant` must come from Plant.from_state_space; got {plant!r}.")
        if not self._has_signals_of(plant):
            raise DeclarationError(
                f"The plant has {sum(plant.inputs)} inputs and {sum(plant.outputs)} outputs, and "
                f"the design has {layout.m} and {layout.p}: pass the plant that it was made for."
            )
        check_names(plant.names, layout.names, "the design")
        numeric_model(plant, purpose)
        self._check_room(LOOP_MATRICES, purpose, plant)
        designed_for = None if self.certificate is None else self._plant_set
        return model_beside(plant, layout, designed_for)

    def _has_signals_of(self, plant: Plant) -> bool:
        """Whether the plant has as many inputs and outputs as the design."""
        return sum(plant.inputs) == self.layout.m and sum(plant.outputs) == self.layout.p

    def _check_room(self, matrices: int, purpose: str, plant: Plant | None = None) -> None:
        """Refuse the work if so many matrices over the loop with ``plant`` would not fit."""
        check_matrices(matrices, self._states_of_loop(plant), f"design.{purpose}()")

    def _states_of_loop(self, plant: Plant | None) -> int:
        """The states of the loop with the model of ``plant``, or of the design's largest loop."""
        if isinstance(plant, Plant) and plant.model is not None:
            if self.layout.lags is None:  # Under state feedback, ξ is the plant's state.
                return self.layout.size
            return self.layout.size + len(plant.model.A)
        if self.certificate is None:
            return 0
        return max(point.uncertainty.layout.size for point in self.certificate.operating_points)
