"""One operating point: a declared plant, with its model or the fit to its recording."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from topodsl.data.data import Data, with_episodes
from topodsl.errors import DataError, DataWarning, DeclarationError, warn
from topodsl.identification.identification import Identification
from topodsl.identification.plant_sets import model_set
from topodsl.identification.regression import check_columns
from topodsl.numerics.deadline import Deadline
from topodsl.plant.exact_loop import exact_loop
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model
from topodsl.plant.noise import Neighbours, physical_graph
from topodsl.plant.other_models import check_one_noise
from topodsl.plant.plant import Plant, layout_at, layout_with_memory, numeric_model
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.systems import SAMPLING_TOLERANCE

_SECONDS_OF_UNITS = (1e-9, 1e-7, 1e-6, 1e-3, 1, 60, 3600, 86400)
"""The units that a time column of bare numbers may count, from nanoseconds to days."""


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
        wanted_signals = sum(plant.feedforward or ())
        recorded_signals = 0 if data is None else data.measured[0].shape[1]
        if wanted_signals > recorded_signals:
            raise DataError(
                f"`feedforward` adds up to {wanted_signals}, but the data has {recorded_signals} "
                "measured signal(s). Pass them as Data(u, y, measured=w)."
            )
        if data is None:
            return cls(plant, data=None, fit=None)
        check_columns(sum(plant.inputs), sum(plant.outputs), data)
        _warn_of_other_sampling_time(plant.dt, data)
        return cls(plant, data, _identification(plant, data))

    def with_lag_chosen(self, deadline: Deadline) -> OperatingPoint:
        """This point with its fit's lag chosen, or a copy if the ``deadline`` cut that short."""
        if self.fit is None:
            return self
        fit = self.fit.choose_lag(deadline)
        return self if fit is self.fit else replace(self, fit=fit)

    @cached_property
    def model(self) -> Model | None:
        """The model that a design rests on. Data overrules it."""
        model = self.plant.model
        if model is None or self.fit is not None:
            return None
        return model if self.plant.lag is None else model.seen_part

    @cached_property
    def dt(self) -> float | None:
        """The declared sampling time, or else the recording's."""
        if self.plant.dt:
            return self.plant.dt
        if self.data is None or self.data.sampling is None:
            return None
        return self.data.sampling.seconds

    @property
    def chooses_memory(self) -> bool:
        """Whether the memory is left open, so that it is chosen by the cost that it reaches."""
        if self.plant.lag != "auto" or self.plant.memory is not None:
            return False
        if self.fit is None:
            return self.has_hidden_states
        return self.fit.long_plant_set is not None

    @property
    def has_hidden_states(self) -> bool:
        """Whether it is a model with noise of its own, under output feedback."""
        return self.model is not None and self.model.has_noise and self.plant.lag is not None

    def layout(self, memory: int | None = None) -> Layout:
        """The samples that the controller keeps: ``memory`` of them, or else as declared."""
        if memory is None:
            memory = self.plant.memory
        if memory is None:
            return replace(self._predictor_layout(), dt=self.dt)
        return replace(layout_with_memory(self.plant, memory), dt=self.dt)

    def layout_of_whole_fit(self) -> Layout:
        """The samples of a controller whose memory is as long as the fit, with none hidden."""
        if self.fit is None or self.fit.long_plant_set is None:
            return self._predictor_layout()
        return self._at_lags_of(self.fit.long_plant_set.layout)

    def plant_set(self, layout: Layout) -> UncertaintySet:
        """The plants that agree with everything declared, beside a controller of that layout."""
        if self.fit is not None:
            return (self.fit.long_plant_set or self.fit.plant_set).beside(layout)
        declared_model = numeric_model(self.plant, "A design without data")
        assert self.model is not None
        check_one_noise(self.plant)
        if declared_model.has_noise:
            plant_set = exact_loop(self.model, layout)
        else:
            plant_set = self._exact_predictor.beside(layout)
        unseen_modes = len(declared_model.A) - len(self.model.A)
        if not unseen_modes:
            return plant_set
        return plant_set.assuming(
            f"The model has {unseen_modes} mode(s) on the unit circle that no output sees, such as "
            "a grid's common angle. They are left out, and nothing keeps them from drifting."
        )

    def shifted_model(self) -> Model | None:
        """The model whose output is the newest sample that the next input may use."""
        if self.model is None or self.plant.compute_delay or self.plant.lag is None:
            return self.model
        return self.model.one_sample_ahead()

    @cached_property
    def _exact_predictor(self) -> UncertaintySet:
        """A model with no noise of its own, as its exact predictor."""
        return model_set(self.plant, self._predictor_layout())

    def _predictor_layout(self) -> Layout:
        """The samples that predict the outputs, at the declared lag or the one that is chosen."""
        if not isinstance(self.plant.lag, str):
            return layout_at(self.plant, self.plant.lag)
        model = self.shifted_model()
        if model is not None:
            return layout_at(self.plant, model.shortest_lags())
        assert self.fit is not None
        return self._at_lags_of(self.fit.layout)

    def _at_lags_of(self, fitted: Layout) -> Layout:
        """The declared agents at the lags of a fit, which may have one more agent."""
        assert fitted.lags is not None
        output_lags = fitted.lags[: sum(self.plant.outputs)]
        return layout_at(self.plant, output_lags, fitted.lag)


def _warn_of_other_sampling_time(dt: float | None, data: Data) -> None:
    """Warn if the recording's times contradict the declared ``dt``, which stands.

    Bare numbers do not if they count the samples, or if they give ``dt`` in a usual unit.
    """
    sampling = data.sampling
    if dt is None or sampling is None or sampling.seconds is None:
        return
    agreeing = [sampling.seconds]
    if sampling.basis == "assumed":
        if sampling.seconds == 1:
            return
        agreeing = [sampling.seconds * unit for unit in _SECONDS_OF_UNITS]
    if not any(math.isclose(dt, seconds, rel_tol=SAMPLING_TOLERANCE) for seconds in agreeing):
        warn(
            f"The plant declares dt={dt:g} s, but the recording's samples are {sampling.seconds:g} "
            f"s apart, {sampling.origin}. The gain is for the recording's step, and every figure "
            f"in seconds or Hz uses dt={dt:g}. Leave `dt` out, or correct it.",
            DataWarning,
        )


def _identification(plant: Plant, data: Data) -> Identification:
    """Fit the plant, after rewriting the recording for `compute_delay` and `feedforward`.

    With compute_delay=0, the outputs are moved one sample earlier. The signals for feedforward
    become the outputs of one more agent, which has no input and on which nothing acts.
    """
    shifted = not plant.compute_delay and plant.lag is not None
    q = sum(plant.feedforward or ())
    if not shifted and not q:
        return Identification(replace(plant, memory=None) if plant.memory else plant, data)

    rewritten = _rewritten(data, int(shifted), q)
    changes: dict[str, Any] = {
        "memory": None,
        "feedforward": None,
        "model": None,
        "compute_delay": 1,
    }
    if shifted:
        changes["feedthrough"] = True
    if q:
        changes |= _with_extra_agent(plant, q)
    p = sum(plant.outputs)
    exogenous_outputs = tuple(range(p, p + q))
    return Identification(replace(plant, **changes), rewritten, exogenous_outputs, shifted)


def _rewritten(data: Data, shift: int, q: int) -> Data:
    """The recording with its first ``q`` measured signals as outputs, ``shift`` samples early."""
    screened = data.screened
    ranges = np.ptp(np.vstack(screened.measured)[:, :q], axis=0)
    constant_signals = np.flatnonzero(ranges == 0)
    if len(constant_signals):
        raise DataError(
            f"Measured signal {constant_signals[0]} never moves in the log, so its effect cannot "
            "be learnt for `feedforward`. Record while it varies, or leave it out."
        )
    episodes = []
    for (u, y), w in zip(screened.episodes, screened.measured, strict=True):
        outputs = np.hstack([y, w[:, :q]])
        episodes.append((u[: len(u) - shift], outputs[shift:], w[shift:, q:]))
    u0, y0 = data.offset
    w0 = data.measured_offset
    return with_episodes(screened, episodes, (u0, np.append(y0, w0[:q])), w0[q:])


def _with_extra_agent(plant: Plant, q: int) -> dict[str, Any]:
    """The fields of a plant with one more agent, whose ``q`` outputs are read for feedforward."""
    extra_agent = len(plant.inputs)
    priors = []
    for prior in plant.prior:
        if isinstance(prior, Neighbours):
            acts_on = physical_graph(prior, layout_at(plant, None))
            edges = [(int(j), int(i)) for i, j in np.argwhere(acts_on)]
            edges += [(extra_agent, agent) for agent in range(extra_agent)]
            prior = Neighbours(edges)
        priors.append(prior)

    fields: dict[str, Any] = {
        "inputs": (*plant.inputs, 0),
        "outputs": (*plant.outputs, q),
        "prior": priors,
    }
    if isinstance(plant.lag, tuple):
        fields["lag"] = plant.lag + (max(plant.lag),) * q
    if plant.names:
        fields["names"] = (*plant.names, "feedforward of " + ", ".join(plant.names))
    if isinstance(plant.disturbance_cov, np.ndarray):
        # The fit puts in the innovation of those signals.
        fields["disturbance_cov"] = np.pad(plant.disturbance_cov, (0, q))
    return fields
