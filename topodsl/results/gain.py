"""The links and the gain of a design, and the plant that they were made for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from topodsl.analysis.certificate import Certificate
from topodsl.errors import DeclarationError, NoControllerError
from topodsl.numerics.memory import check_matrices
from topodsl.plant.exact_loop import model_loop
from topodsl.plant.layout import Layout, Link
from topodsl.plant.plant import Plant, numeric_model
from topodsl.plant.plant_set import UncertaintySet
from topodsl.synthesis.finish import Status

LOOP_MATRICES = 10
"""About so many matrices over a loop's states are held at once to verify it or to find its cost."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinkedGain:
    """The fields of `Design` that its controllers and its margins need."""

    status: Status
    layout: Layout
    delta: np.ndarray
    """The links as a Boolean matrix indexed [receiver, sender], with a False diagonal."""
    gain: np.ndarray | None = None
    certificate: Certificate | None = None
    offset: tuple[np.ndarray, np.ndarray] | None = None
    """The operating point (u₀, y₀) that was removed from the data."""
    measured_offset: np.ndarray | None = None
    """The level w₀ of the measured signals that agents read for feedforward."""
    reason: str = ""
    """Why there is no controller, or why the status is not ``"optimal"``."""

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

    def _loop(self, plant: Plant | None, purpose: str) -> tuple[Layout, np.ndarray, UncertaintySet]:
        """The state table, gain and plant of a closed loop, with any hidden states included.

        The plant is the model of ``plant``, or the design's own if that is ``None``.
        """
        K, own = self.K, plant is None and self.certificate is not None
        plant_set = self._plant_set if own else self._plant(plant, purpose)
        layout = replace(plant_set.layout, names=self.layout.names)
        return layout, layout.padded(K), plant_set

    @property
    def _plant_set(self) -> UncertaintySet:
        assert self.certificate is not None
        return self.certificate.uncertainty

    def _check_room(self, matrices: int, work: str, plant: Plant | None = None) -> None:
        """Refuse ``work`` if so many matrices over the loop with ``plant`` would not fit."""
        model = plant.model if isinstance(plant, Plant) else None
        if model is None:
            loops = self.certificate.operating_points if self.certificate else ()
            states = max((loop.uncertainty.layout.size for loop in loops), default=0)
        else:
            states = self.layout.size + (0 if self.layout.lags is None else len(model.A))
        check_matrices(matrices, states, f"design.{work}()")

    def _plant(self, plant: Plant | None, purpose: str) -> UncertaintySet:
        """The model of ``plant`` on this design's ξ, under its own noise or else the design's."""
        layout = self.layout
        if not isinstance(plant, Plant):
            raise DeclarationError(f"`plant` must come from Plant.from_state_space; got {plant!r}.")
        if (sum(plant.inputs), sum(plant.outputs)) != (layout.m, layout.p):
            raise DeclarationError(
                f"The plant has {sum(plant.inputs)} inputs and {sum(plant.outputs)} outputs, and "
                f"the design has {layout.m} and {layout.p}: pass the plant that it was made for."
            )
        model = numeric_model(plant, purpose)
        self._check_room(LOOP_MATRICES, purpose, plant)
        return model_loop(model, layout, self._plant_set if self.certificate else None)
