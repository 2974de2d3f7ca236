"""The plant: its agents, and a model if one is known."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from topodsl.console import printable
from topodsl.declarations.arrays import covariance, flag, is_whole, settle
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.layout import Layout
from topodsl.declarations.model import Model, read_model
from topodsl.declarations.noise import Neighbours, Prior, priors
from topodsl.declarations.realisation import matrices_of
from topodsl.errors import DeclarationError, TooLargeError

Lag = int | Sequence[int] | str
Priors = Prior | Sequence[Prior] | None

LONGEST = 20_000
"""The most entries of ξ. One matrix over so many takes 3 GB, and every method holds dozens."""


@keywords_checked
@dataclass(frozen=True, eq=False, repr=False)
class Plant:
    """Agents with ``inputs[i]`` inputs and ``outputs[i]`` outputs, whose dynamics come from data.

    ``lag`` is how many past samples determine the next output: one number, one for each output,
    or ``"auto"`` to choose from the data. ``input_lag`` lets the inputs reach further back, as dead
    time needs. ``prior`` is what is known of the dynamics besides the data, and ``names`` lets
    links and reports call the agents by name.

    ``feedthrough`` says whether u(k) acts on y(k); ``None`` decides from the data.
    ``disturbance_cov`` is the covariance of the equation error d in the costs: a number, a matrix,
    or ``"residual"`` for that of the fit. ``None`` is I, or ``"residual"`` under `Posterior`.
    ``model`` is for `from_state_space` to fill.
    """

    inputs: Sequence[int]
    outputs: Sequence[int]
    lag: Lag | None
    """``None`` under state feedback."""
    prior: Any = None
    """A tuple of priors."""
    names: Sequence[str] | None = None
    _: KW_ONLY
    input_lag: int | None = None
    feedthrough: bool | None = None
    disturbance_cov: Any = None
    """``None``, ``"residual"`` or a matrix."""
    model: Model | None = None

    def __post_init__(self) -> None:
        inputs = _counts("inputs", self.inputs, "agent")
        outputs = _counts("outputs", self.outputs, "agent")
        if len(inputs) != len(outputs):
            raise DeclarationError(
                f"`inputs` lists {len(inputs)} agents and `outputs` lists {len(outputs)}: give "
                "both one count for each agent, 0 where it has none."
            )
        if not isinstance(self.model, Model | None):
            raise DeclarationError("Leave `model` out, and use Plant.from_state_space.")
        static = self.lag is None and self.model is not None and self.model.measures_state
        settle(
            self,
            inputs=inputs,
            outputs=outputs,
            lag=None if static else _lag(self.lag, sum(outputs)),
            prior=priors(self.prior),
            names=_names(self.names, len(inputs)),
            feedthrough=None if self.feedthrough is None else flag("feedthrough", self.feedthrough),
            disturbance_cov=_disturbance(self.disturbance_cov, sum(outputs)),
        )
        self._check_lags()
        for prior in self.prior:
            if isinstance(prior, Neighbours):
                prior.acts_on(self.layout_at(None))
        if self.model is not None:
            self._check_model(self.model)

    @classmethod
    @keywords_checked
    def from_state_space(
        cls,
        A: Any,
        B: Any,
        C: Any = None,
        D: Any = None,
        *,
        inputs: Sequence[int],
        outputs: Sequence[int],
        lag: Lag | None = None,
        prior: Priors = None,
        names: Sequence[str] | None = None,
        process_cov: Any = None,
        sensor_cov: Any = None,
        feedthrough: bool | None = None,
        disturbance_cov: Any = None,
    ) -> Plant:
        """The discrete-time model x(k+1) = A·x + B·u + w, y = C·x + D·u + v.

        Without ``C`` the controller feeds back the state, and ``outputs`` counts each agent's
        states. ``process_cov`` and ``sensor_cov`` are the covariances of w and v in one sample,
        each a matrix or a number. With either, costs are for that noise, and ``lag`` is the
        controller's memory, lengthened while that pays if it is left out. With neither, costs are
        for an error on each output's equation, and ``lag`` is inferred.

        ``inputs``, ``outputs``, ``prior``, ``names``, ``feedthrough`` and ``disturbance_cov`` are
        as in `Plant`. Matrices with sympy symbols, or Boolean zero patterns, serve
        `Problem.fixed_modes`.
        """
        model = read_model(A, B, C, D, process_cov, sensor_cov)
        inferred = lag is None or (isinstance(lag, str) and lag == "auto")
        if C is None and not inferred:
            raise DeclarationError(
                "State feedback has no lag. Leave `lag` out, or pass C=np.eye(n) to feed back "
                "past samples of the state."
            )
        if C is None:
            lag = None
        elif inferred and model.has_noise:
            lag = "auto"
        elif inferred:
            _check_sizes(model, inputs, outputs, static=False)
            shortest = model.shortest_lags()
            lag = shortest[0] if len(set(shortest)) == 1 else shortest
        return cls(
            inputs,
            outputs,
            lag,
            prior,
            names,
            feedthrough=feedthrough,
            disturbance_cov=disturbance_cov,
            model=model,
        )

    @classmethod
    @keywords_checked
    def from_control(
        cls,
        sys: Any,
        *,
        inputs: Sequence[int],
        outputs: Sequence[int],
        lag: Lag | None = None,
        prior: Priors = None,
        names: Sequence[str] | None = None,
        dt: float | None = None,
        process_cov: Any = None,
        sensor_cov: Any = None,
        feedthrough: bool | None = None,
        disturbance_cov: Any = None,
    ) -> Plant:
        """The model ``sys``, a state space or transfer function of python-control.

        The controller feeds back its outputs. A continuous-time system is sampled every ``dt``,
        with a zero-order hold. ``inputs``, ``outputs``, ``lag``, ``prior``, ``names``,
        ``process_cov``, ``sensor_cov``, ``feedthrough`` and ``disturbance_cov`` are as in
        `from_state_space`.
        """
        return cls.from_state_space(
            *matrices_of(sys, dt, own_states=process_cov is not None),
            inputs=inputs,
            outputs=outputs,
            lag=lag,
            prior=prior,
            names=names,
            process_cov=process_cov,
            sensor_cov=sensor_cov,
            feedthrough=feedthrough,
            disturbance_cov=disturbance_cov,
        )

    @property
    def layout(self) -> Layout:
        """Where each agent's signals sit in ξ."""
        if isinstance(self.lag, str):
            raise DeclarationError(
                'With lag="auto" the problem sets the layout: see Problem.layout.'
            )
        return self.layout_at(self.lag)

    def layout_at(self, lag: int | Sequence[int] | None, input_lag: int = 0) -> Layout:
        """The layout of these agents at another ``lag``, with inputs back to ``input_lag``."""
        names = None if self.names is None else tuple(self.names)
        sizes = tuple(self.inputs), tuple(self.outputs)
        if lag is None:
            return Layout(*sizes, None, names)
        lags = (lag,) * sum(self.outputs) if isinstance(lag, int) else tuple(lag)
        reach = max(input_lag, self.input_lag or 0)
        return Layout(*sizes, lags, names, reach if reach > max(lags) else 0)

    def numeric_model(self, purpose: str) -> Model:
        """The model, or an error that says why ``purpose`` cannot have one."""
        if self.model is None:
            raise DeclarationError(
                f"{purpose} needs a model, and this plant has only sizes: make it with "
                "Plant.from_state_space."
            )
        if self.model.symbolic:
            raise DeclarationError(
                f"{purpose} needs numbers, and this model has symbols or is a zero pattern. It "
                "serves Problem.fixed_modes only: substitute values, or add data."
            )
        return self.model

    def __repr__(self) -> str:
        parts = [f"inputs={list(self.inputs)}", f"outputs={list(self.outputs)}"]
        parts.append("state feedback" if self.lag is None else f"lag={self.lag!r}")
        parts += [f"prior={prior!r}" for prior in self.prior]
        if self.names:
            parts.append(f"names={list(self.names)}")
        for name in "input_lag", "feedthrough":
            if (value := getattr(self, name)) is not None:
                parts.append(f"{name}={value}")
        if self.model:
            noise = " with its noise" if self.model.has_noise else ""
            parts.append(f"model of {len(self.model.A)} states{noise}")
        return printable(f"Plant({', '.join(parts)})")

    def _check_lags(self) -> None:
        if self.lag is None and (self.input_lag is not None or self.feedthrough):
            raise DeclarationError(
                "State feedback has no past inputs and no feedthrough: leave `input_lag` and "
                "`feedthrough` out."
            )
        longest = 1 if self.lag is None or isinstance(self.lag, str) else int(np.max(self.lag))
        if self.input_lag is not None:
            if not is_whole(self.input_lag) or self.input_lag < longest:
                raise DeclarationError(
                    f"`input_lag` must be a whole number from {longest} up, since inputs reach at "
                    f"least as far back as outputs; got {self.input_lag!r}."
                )
            settle(self, input_lag=int(self.input_lag))
        past = sum(self.lag) if isinstance(self.lag, tuple) else longest * sum(self.outputs)
        if (size := (self.input_lag or longest) * sum(self.inputs) + past) > LONGEST:
            raise TooLargeError(
                f"At this lag ξ has {size:,} entries, and one matrix over them takes "
                f"{8e-9 * size**2:.3g} GB. Shorten the lag, or sample more slowly."
            )

    def _check_model(self, model: Model) -> None:
        _check_sizes(model, self.inputs, self.outputs, static=self.lag is None)
        if model.sensor_cov is not None and self.lag is None:
            raise DeclarationError(
                "State feedback measures x exactly, so it has no `sensor_cov`. To measure x with "
                "noise, pass C=np.eye(n)."
            )
        if self.feedthrough is False and model.D.any():
            raise DeclarationError("feedthrough=False, but the model's `D` is not zero: drop one.")
        if model.has_noise or self.lag is None or isinstance(self.lag, str):
            return
        lags, shortest = self.layout.lags or (), model.shortest_lags()
        model.predictor(self.layout)
        if sum(lags) > sum(shortest):
            raise DeclarationError(
                f"lag={self.lag} is too long: it keeps {sum(lags)} past outputs, and the model "
                f"needs {sum(shortest)}. Leave `lag` out, or pass lag={list(shortest)}. With "
                "`process_cov` or `sensor_cov`, any lag will do."
            )


def _check_sizes(model: Model, inputs: Any, outputs: Any, static: bool) -> None:
    for name, counts, found, where in (
        ("inputs", inputs, model.B.shape[1], "`B` has {} columns"),
        ("outputs", outputs, len(model.C), "`A` has {} states" if static else "`C` has {} rows"),
    ):
        if (total := sum(_counts(name, counts, "agent"))) != found:
            raise DeclarationError(
                f"`{name}` adds up to {total}, but {where.format(found)}. Match them."
            )


def _disturbance(given: Any, outputs: int) -> np.ndarray | str | None:
    if isinstance(given, str) and given != "residual":
        raise DeclarationError(
            f'`disturbance_cov` takes a number, a matrix or "residual"; got {given!r}.'
        )
    if given is None or isinstance(given, str):
        return given
    if not (matrix := covariance("disturbance_cov", given, outputs, "outputs")).any():
        raise DeclarationError("`disturbance_cov` is zero, so every gain would cost nothing.")
    return matrix


def _counts(name: str, values: Any, each: str) -> tuple[int, ...]:
    counts = list(values) if np.iterable(values) else []
    if not all(is_whole(count) and count >= 0 for count in counts) or not any(counts):
        raise DeclarationError(
            f"`{name}` must list a whole number for each {each}, none negative and not all 0, "
            f"such as [1, 2, 1]; got {values!r}."
        )
    return tuple(int(count) for count in counts)


def _lag(lag: Any, outputs: int) -> int | tuple[int, ...] | str:
    if isinstance(lag, str) and lag == "auto":
        return lag
    if is_whole(lag) and lag >= 1:
        return int(lag)
    if isinstance(lag, str) or not isinstance(lag, Iterable):
        raise DeclarationError(
            f'`lag` must be a whole number from 1 up, one for each output, or "auto"; got {lag!r}.'
        )
    lags = _counts("lag", lag, "output")
    if len(lags) != outputs:
        raise DeclarationError(
            f"`lag` lists {len(lags)} lags and the plant has {outputs} outputs: give one for each."
        )
    return lags


def _names(names: Any, agents: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    given = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else []
    if (
        not all(isinstance(name, str) for name in given)
        or not len(set(given)) == len(given) == agents
    ):
        raise DeclarationError(
            f"`names` must list {agents} different strings, one for each agent; got {names!r}."
        )
    return tuple(str(name) for name in given)
