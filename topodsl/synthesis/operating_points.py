"""From a declared plant, with its model or its recording, to the generalized plant of a loop."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from topodsl.data.data import Data, with_episodes
from topodsl.errors import DataError, DeclarationError
from topodsl.identification.identification import Identification
from topodsl.identification.plant_sets import uncertainty_set
from topodsl.identification.regression import check_columns
from topodsl.numerics.deadline import Deadline
from topodsl.plant.exact_loop import exact_loop
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model
from topodsl.plant.noise import Neighbours, physical_graph
from topodsl.plant.plant import Plant, layout_at, layout_with_memory, numeric_model
from topodsl.plant.plant_set import UncertaintySet


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A plant and the ``fit`` to its recording, or with no recording its model.

    Each part is worked out once, and is shared by the problems that `Problem.add` derives.
    """

    plant: Plant
    data: Data | None
    fit: Identification | None

    @classmethod
    def of(cls, plant: Plant, data: Data | None) -> OperatingPoint:
        if data is None and plant.model is None:
            raise DeclarationError(
                "This plant has only sizes, so its dynamics must come from data: pass "
                "data=Data(u, y), or make the plant with Plant.from_state_space."
            )
        read = sum(plant.feedforward or ())
        if read > (recorded := 0 if data is None else data.measured[0].shape[1]):
            raise DataError(
                f"`feedforward` adds up to {read}, but the data has {recorded} measured "
                "signal(s). Pass them as Data(u, y, measured=w)."
            )
        if data is not None:
            check_columns(sum(plant.inputs), sum(plant.outputs), data)
        return cls(plant, data, None if data is None else _identification(plant, data))

    def by(self, deadline: Deadline) -> OperatingPoint:
        """This source with the fit's lag chosen, or a copy if the ``deadline`` cut that short."""
        fit = self.fit and self.fit.choose_lag(deadline)
        return self if fit is self.fit else replace(self, fit=fit)

    @cached_property
    def model(self) -> Model | None:
        """The model that a design rests on. Data overrules it."""
        if self.fit is not None or (model := self.plant.model) is None:
            return None
        return model if self.plant.lag is None else model.seen_part

    @cached_property
    def dt(self) -> float | None:
        """The declared sampling time, or else the recording's."""
        sampling = None if self.data is None else self.data.sampling
        return self.plant.dt or (None if sampling is None else sampling.seconds)

    @property
    def chooses_memory(self) -> bool:
        """Whether the memory is left open, so that it is chosen by the cost that it reaches."""
        if self.plant.lag != "auto" or self.plant.memory is not None:
            return False
        return self.has_hidden_states if self.fit is None else self.fit.long_plant_set is not None

    @property
    def has_hidden_states(self) -> bool:
        """Whether it is a model with noise of its own, under output feedback."""
        return self.model is not None and self.model.has_noise and self.plant.lag is not None

    def layout(self, memory: int | None = None) -> Layout:
        """The samples that the controller keeps: ``memory`` of them, or else as declared."""
        plant, memory = self.plant, memory or self.plant.memory
        layout = self._predicting() if memory is None else layout_with_memory(plant, memory)
        return replace(layout, dt=self.dt)

    def loop(self, layout: Layout) -> UncertaintySet:
        """The plants that agree with everything declared, beside a controller of that layout."""
        if self.fit is not None:
            return (self.fit.long_plant_set or self.fit.plant_set).beside(layout)
        plant, whole = self.plant, numeric_model(self.plant, "A design without data")
        assert self.model is not None
        if not whole.has_noise:
            plant_set = self._predictor.beside(layout)
        elif plant.disturbance_cov is None:
            plant_set = exact_loop(self.model, layout)
        else:
            raise DeclarationError(
                "The model has its own noise, so the cost is for that: leave `disturbance_cov` "
                "out, or leave out `process_cov`, `sensor_cov` and `load_cov`."
            )
        if not (unseen := len(whole.A) - len(self.model.A)):
            return plant_set
        return plant_set.assuming(
            f"The model has {unseen} mode(s) on the unit circle that no output sees, such as a "
            "grid's common angle. They are left out, and nothing keeps them from drifting."
        )

    def whole_fit(self) -> Layout:
        """The samples of a controller whose memory is as long as the fit, with none hidden."""
        longer = self.fit and self.fit.long_plant_set
        return self._holding(longer.layout) if longer else self._predicting()

    def shifted_model(self) -> Model | None:
        """The model whose output is the newest sample that the next input may use."""
        if self.model is None or self.plant.compute_delay or self.plant.lag is None:
            return self.model
        return self.model.one_sample_ahead()

    @cached_property
    def _predictor(self) -> UncertaintySet:
        """A model with no noise of its own, as its exact predictor."""
        return uncertainty_set(self.plant, self._predicting())

    def _predicting(self) -> Layout:
        """The samples that predict the outputs, at the declared lag or the one that is chosen."""
        plant = self.plant
        if not isinstance(plant.lag, str):
            return layout_at(plant, plant.lag)
        if (model := self.shifted_model()) is not None:
            return layout_at(plant, model.shortest_lags())
        assert self.fit is not None
        return self._holding(self.fit.layout)

    def _holding(self, fitted: Layout) -> Layout:
        assert fitted.lags is not None
        return layout_at(self.plant, fitted.lags[: sum(self.plant.outputs)], fitted.lag)


def _identification(plant: Plant, data: Data) -> Identification:
    """Fit the plant, after rewriting the recording for `compute_delay` and `feedforward`.

    With compute_delay=0, the outputs are moved one sample earlier. The signals for feedforward
    become the outputs of one more agent, which has no input and on which nothing acts.
    """
    shift, q = int(not plant.compute_delay and plant.lag is not None), sum(plant.feedforward or ())
    if not shift and not q:
        return Identification(replace(plant, memory=None) if plant.memory else plant, data)
    clean, episodes = data.screened, []
    if len(still := np.flatnonzero(np.ptp(np.vstack(clean.measured)[:, :q], axis=0) == 0)):
        raise DataError(
            f"Measured signal {still[0]} never moves in the log, so its effect cannot be learnt "
            "for `feedforward`. Record while it varies, or leave it out."
        )
    for (u, y), w in zip(clean.episodes, clean.measured, strict=True):
        episodes.append((u[: len(u) - shift], np.hstack([y, w[:, :q]])[shift:], w[shift:, q:]))
    (u0, y0), w0 = data.offset, data.measured_offset
    moved = with_episodes(clean, episodes, (u0, np.append(y0, w0[:q])), w0[q:])
    changes: dict[str, Any] = dict.fromkeys(["memory", "feedforward", "model"])
    changes["compute_delay"] = 1
    changes |= {"feedthrough": True} if shift else {}
    changes |= _with_extra_agent(plant, q) if q else {}
    return Identification(
        replace(plant, **changes), moved, tuple(range(len(y0), len(y0) + q)), bool(shift)
    )


def _with_extra_agent(plant: Plant, q: int) -> dict[str, object]:
    """The fields of a plant with one more agent, whose ``q`` outputs are read for feedforward."""
    agents, cov, lag = len(plant.inputs), plant.disturbance_cov, plant.lag
    priors, to_all = list(plant.prior), [(agents, i) for i in range(agents)]
    for k, prior in enumerate(priors):
        if isinstance(prior, Neighbours):
            graph = physical_graph(prior, layout_at(plant, None))
            priors[k] = Neighbours([(int(j), int(i)) for i, j in np.argwhere(graph)] + to_all)
    if isinstance(cov, np.ndarray):
        cov = np.pad(cov, (0, q))  # The fit puts in the innovation of those signals.
    return {
        "inputs": (*plant.inputs, 0),
        "outputs": (*plant.outputs, q),
        "lag": (*lag, *[max(lag)] * q) if isinstance(lag, tuple) else lag,
        "names": plant.names and (*plant.names, "feedforward of " + ", ".join(plant.names)),
        "prior": priors,
        "disturbance_cov": cov,
    }
