"""The plant as a user declares it: its agents, their lags, and a model if one is known.

`Plant` checks its arguments when it is made. `layout_at` turns it into a state table.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any
from unicodedata import category

import numpy as np

from topodsl.checks import (
    MOST_STATES,
    check_count,
    covariance,
    flag,
    is_whole,
    keywords_checked,
    real_number,
    set_frozen_fields,
)
from topodsl.console import printable
from topodsl.errors import DeclarationError, TooLargeError
from topodsl.plant.layout import Layout
from topodsl.plant.model import Model, read_model
from topodsl.plant.noise import Neighbours, Prior, physical_graph, priors
from topodsl.plant.realisation import matrices_of
from topodsl.plant.symbols import has_symbols, substituted, with_exact_dt

Lag = int | Sequence[int] | str
Priors = Prior | Sequence[Prior] | None


@keywords_checked
@dataclass(frozen=True, eq=False, repr=False)
class Plant:
    """The agents of a plant whose dynamics come from data.

    For a known model, use `from_state_space` or `from_control`.

    Parameters
    ----------
    inputs, outputs : list of int
        How many inputs and outputs each agent has. Either may be 0.
    lag : int, list of int or "auto"
        How many past samples the fit uses to predict the next output: one number, one for each
        output, or ``"auto"`` to choose from the data.
    prior : Neighbours, NormBound or a list of them, optional
        What is known of the dynamics besides the data.
    names : list of str, optional
        Names by which links and reports call the agents.
    input_lag : int, optional
        Lets the inputs reach further back than the outputs, as dead time needs.
    feedthrough : bool, optional
        Whether u(k) acts on y(k). By default the data decides.
    disturbance_cov : float, matrix or "residual", optional
        The covariance of the equation error d that costs are for. ``"residual"`` is that of the
        fit. The default is ``"residual"`` under `Posterior`, and otherwise I.
    memory : int, optional
        How many past samples the controller keeps. By default it equals a ``lag`` that was given,
        and is chosen under ``"auto"``.
    dt : float, optional
        The seconds that a sample takes. A file's time column supplies it too.
    compute_delay : {1, 0}
        With 1, u(k) is computed from the outputs up to y(k − 1), which leaves a whole sample for
        computing. With 0, it is computed from y(k), as a PI block does.
    feedforward : list of int, optional
        For each agent, how many of the data's ``measured`` signals it reads, in their order. They
        join ξ, travel over links, and carry no cost.
    model : Model, optional
        For `from_state_space` to fill.

    Examples
    --------
    >>> from topodsl import Plant
    >>> Plant(inputs=[1, 1], outputs=[1, 2], lag="auto", names=["boiler", "turbine"], memory=3)
    Plant(inputs=[1, 1], outputs=[1, 2], lag='auto', names=['boiler', 'turbine'], memory=3)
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
    memory: int | None = None
    dt: float | None = None
    compute_delay: int = 1
    feedforward: Sequence[int] | None = None
    model: Model | None = None

    def __post_init__(self) -> None:
        inputs = _counts("inputs", self.inputs, "agent")
        outputs = _counts("outputs", self.outputs, "agent")
        if len(inputs) != len(outputs):
            raise DeclarationError(
                f"`inputs` lists {len(inputs)} agents and `outputs` lists {len(outputs)}: give "
                "both one count for each agent, 0 where it has none."
            )
        check_count(len(inputs), "agents")
        check_count(sum(inputs) + sum(outputs), "inputs and outputs")
        if not isinstance(self.model, Model | None):
            raise DeclarationError("Leave `model` out, and use Plant.from_state_space.")
        state_feedback = self.lag is None and self.model is not None and self.model.measures_state
        set_frozen_fields(
            self,
            inputs=inputs,
            outputs=outputs,
            lag=None if state_feedback else _checked_lag(self.lag, sum(outputs)),
            prior=priors(self.prior),
            names=_checked_names(self.names, len(inputs)),
            feedthrough=None if self.feedthrough is None else flag("feedthrough", self.feedthrough),
            disturbance_cov=_checked_disturbance(self.disturbance_cov, sum(outputs)),
            dt=None if self.dt is None else real_number("dt", self.dt),
        )
        self._check_lags()
        self._check_controller()
        for prior in self.prior:
            if isinstance(prior, Neighbours):
                physical_graph(prior, layout_at(self, None))  # It refuses an unknown agent.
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
        load_cov: Any = None,
        dt: float | None = None,
        compute_delay: int = 1,
    ) -> Plant:
        """The discrete-time model x(k+1) = A·x + B·u + w, y = C·x + D·u + v.

        Declare the plant's noise, and costs are for that noise. With none declared, they are for
        an error on each output's equation.

        Parameters
        ----------
        A, B, C, D : matrix
            Without ``C`` the controller feeds back the state, and ``outputs`` counts each agent's
            states. Matrices with sympy symbols, or Boolean zero patterns, serve
            `Problem.fixed_modes`, and `subs` puts numbers in. ``dt`` may be in those symbols too.
        lag : int or list of int, optional
            With noise, how many past samples the controller keeps; left out, it is lengthened
            while that pays. With none, it is the shortest that predicts y exactly.
        process_cov, sensor_cov : float or matrix, optional
            The covariances of w and v in one sample.
        load_cov : float or matrix, optional
            The covariance of a white load that adds to the inputs.
        inputs, outputs, prior, names, feedthrough, disturbance_cov, dt, compute_delay
            As in `Plant`.

        Returns
        -------
        Plant

        Examples
        --------
        >>> from topodsl import Plant
        >>> A, B = [[0.9, 0.1], [0.0, 0.8]], [[1, 0], [0, 1]]
        >>> Plant.from_state_space(A, B, inputs=[1, 1], outputs=[1, 1], load_cov=0.01)
        Plant(inputs=[1, 1], outputs=[1, 1], state feedback, model of 2 states with its noise)
        """
        check_count(max(getattr(A, "shape", ()), default=0), "states")
        model = read_model(A, B, C, D, process_cov, sensor_cov, load_cov)
        if has_symbols(dt):
            model = with_exact_dt(model, dt)
            dt = None
        choose_lag = lag is None or _is_auto(lag)
        if C is None and not choose_lag:
            raise DeclarationError(
                "State feedback has no lag. Leave `lag` out, or pass C=np.eye(n) to feed back "
                "past samples of the state."
            )
        if C is None:
            lag = None
        elif choose_lag and model.has_noise:
            lag = "auto"
        elif choose_lag:
            _check_sizes(model, inputs, outputs, state_feedback=False)
            if model.symbolic:
                model = replace(model, lag_left_open=True)
            lag = _shortest_lag(model, compute_delay)
        return cls(
            inputs=inputs,
            outputs=outputs,
            lag=lag,
            prior=prior,
            names=names,
            feedthrough=feedthrough,
            disturbance_cov=disturbance_cov,
            dt=dt,
            compute_delay=compute_delay,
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
        load_cov: Any = None,
        compute_delay: int = 1,
    ) -> Plant:
        """A model from python-control, whose outputs the controller feeds back.

        Parameters
        ----------
        sys : control.StateSpace or control.TransferFunction
            The plant. A transfer function has no states, so its noise is ``load_cov`` and
            ``sensor_cov``.
        dt : float, optional
            The seconds between samples, at which a continuous-time system is sampled with a
            zero-order hold.
        inputs, outputs, lag, prior, names, feedthrough, compute_delay
            As in `from_state_space`.
        process_cov, sensor_cov, load_cov, disturbance_cov
            As in `from_state_space`.

        Returns
        -------
        Plant

        Examples
        --------
        >>> import control
        >>> from topodsl import Plant
        >>> lag = control.tf(2, [10, 1])
        >>> Plant.from_control(lag, inputs=[1], outputs=[1], dt=0.5, load_cov=1, sensor_cov=0.01).dt
        0.5
        """
        matrices = matrices_of(sys, dt, needs_states=process_cov is not None)
        if sys.dt and sys.dt is not True:  # The system is discrete, with a sampling time.
            dt = sys.dt
        return cls.from_state_space(
            *matrices,
            inputs=inputs,
            outputs=outputs,
            lag=lag,
            prior=prior,
            names=names,
            process_cov=process_cov,
            sensor_cov=sensor_cov,
            feedthrough=feedthrough,
            disturbance_cov=disturbance_cov,
            load_cov=load_cov,
            dt=dt,
            compute_delay=compute_delay,
        )

    @keywords_checked
    def subs(self, values: Mapping[Any, Any]) -> Plant:
        """The plant with values put in for the symbols of its model.

        It keeps all that was declared. A lag that was left out is chosen again for the new model.

        Parameters
        ----------
        values : dict
            By sympy symbol or by its name, a number or an expression in symbols. All are put in at
            once. Symbols that are left out stay.

        Returns
        -------
        Plant
            A numeric plant if no symbol is left, and else a symbolic one.

        Examples
        --------
        >>> import sympy
        >>> from topodsl import Plant
        >>> a, b = sympy.symbols("a b")
        >>> plant = Plant.from_state_space([[a]], [[b]], inputs=[1], outputs=[1])
        >>> plant.subs({a: 1.5, "b": 2}).model.A
        array([[1.5]])
        """
        model, dt = substituted(self.model, values)
        lag = _shortest_lag(model, self.compute_delay) if model.lag_left_open else self.lag
        if not model.symbolic:
            model = replace(model, lag_left_open=False)
        return replace(self, model=model, lag=lag, dt=self.dt if dt is None else dt)

    @property
    def layout(self) -> Layout:
        """Where each agent's signals sit in ξ."""
        if isinstance(self.lag, str):
            raise DeclarationError(
                'With lag="auto" the problem sets the layout: see Problem.layout.'
            )
        if self.memory is None:
            return layout_at(self, self.lag)
        return layout_with_memory(self, self.memory)

    def __repr__(self) -> str:
        parts = [f"inputs={list(self.inputs)}", f"outputs={list(self.outputs)}"]
        parts.append("state feedback" if self.lag is None else f"lag={self.lag!r}")
        parts += [f"prior={prior!r}" for prior in self.prior]
        if self.names:
            parts.append(f"names={list(self.names)}")
        for name in "input_lag", "feedthrough", "memory", "dt", "feedforward":
            value = getattr(self, name)
            if value is not None:
                parts.append(f"{name}={value}")
        if not self.compute_delay:
            parts.append("compute_delay=0")
        if self.model:
            noise = " with its noise" if self.model.has_noise else ""
            parts.append(f"model of {len(self.model.A)} states{noise}")
        return printable(f"Plant({', '.join(parts)})")

    def _check_lags(self) -> None:
        """Check ``input_lag`` against ``lag``, and the length of the ξ that they give."""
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
            set_frozen_fields(self, input_lag=int(self.input_lag))
        input_lag = longest if self.input_lag is None else self.input_lag
        past_inputs = input_lag * sum(self.inputs)
        past_outputs = sum(self.lag) if isinstance(self.lag, tuple) else longest * sum(self.outputs)
        check_state_size(past_inputs + past_outputs, "lag")

    def _check_controller(self) -> None:
        """Check ``memory``, ``compute_delay`` and ``feedforward``."""
        if self.lag is None and (self.memory is not None or self.feedforward is not None):
            raise DeclarationError(
                "State feedback keeps no past samples: leave `memory` and `feedforward` out, or "
                "pass C=np.eye(n)."
            )
        if self.memory is not None:
            if not is_whole(self.memory) or self.memory < 1:
                raise DeclarationError(
                    f"`memory` must be a whole number from 1 up; got {self.memory!r}."
                )
            set_frozen_fields(self, memory=int(self.memory))
            check_state_size(self.memory * (sum(self.inputs) + sum(self.outputs)), "memory")
        if not is_whole(self.compute_delay) or self.compute_delay not in (0, 1):
            raise DeclarationError(
                f"`compute_delay` must be 0 or 1; got {self.compute_delay!r}. A longer delay is "
                "dead time of the plant."
            )
        if self.feedthrough and not self.compute_delay:
            raise DeclarationError(
                "With compute_delay=0, u(k) is computed from y(k), so it cannot act on y(k): "
                "leave `feedthrough` out."
            )
        if self.feedforward is not None:
            set_frozen_fields(self, feedforward=_counts("feedforward", self.feedforward, "agent"))
            check_count(sum(self.feedforward), "signals for feedforward")
            if len(self.feedforward) != len(self.inputs):
                raise DeclarationError(
                    f"`feedforward` lists {len(self.feedforward)} agents and the plant has "
                    f"{len(self.inputs)}: give one count for each, 0 where it reads none."
                )

    def _check_model(self, model: Model) -> None:
        """Check that the model agrees with the agents, ``feedthrough`` and ``lag``."""
        _check_sizes(model, self.inputs, self.outputs, state_feedback=self.lag is None)
        if model.sensor_cov is not None and self.lag is None:
            raise DeclarationError(
                "State feedback measures x exactly, so it has no `sensor_cov`. To measure x with "
                "noise, pass C=np.eye(n)."
            )
        if self.feedthrough is False and model.D.any():
            raise DeclarationError("feedthrough=False, but the model's `D` is not zero: drop one.")
        if self.lag is not None and not self.compute_delay:
            model = model.one_sample_ahead()
        if model.has_noise or self.lag is None or isinstance(self.lag, str):
            return
        layout = layout_at(self, self.lag)
        lags = layout.lags or ()
        shortest = model.shortest_lags()
        model.predictor(layout)  # It refuses lags that are too short.
        if sum(lags) > sum(shortest):
            raise DeclarationError(
                f"lag={self.lag} is too long: it keeps {sum(lags)} past outputs, and the model "
                f"needs {sum(shortest)}. Leave `lag` out, or pass lag={list(shortest)}. With "
                "`process_cov` or `sensor_cov`, any lag will do."
            )


def layout_at(plant: Plant, lag: int | Sequence[int] | None, input_lag: int = 0) -> Layout:
    """The state table of a plant's agents at any ``lag``, where ``None`` is state feedback.

    The inputs reach back to ``input_lag``, or to the plant's own, if that is further.
    """
    if lag is None:
        return Layout(plant.inputs, plant.outputs, names=plant.names, dt=plant.dt)
    lags = (lag,) * sum(plant.outputs) if isinstance(lag, int) else tuple(lag)
    layout = Layout(
        plant.inputs,
        plant.outputs,
        lags=lags,
        names=plant.names,
        input_lag=max(input_lag, plant.input_lag or 0),
        dt=plant.dt,
    )
    if plant.feedforward is not None:
        layout = layout.with_measured(plant.feedforward, layout.lag)
    return layout if plant.compute_delay else layout.with_compute_delay(0)


def layout_with_memory(plant: Plant, memory: int) -> Layout:
    """The state table of a controller that keeps ``memory`` samples."""
    return layout_at(plant, memory).with_memory(memory)


def numeric_model(plant: Plant, purpose: str) -> Model:
    """The model, or an error that says why ``purpose`` has none."""
    if plant.model is None:
        raise DeclarationError(
            f"{purpose} needs a model, and this plant has only sizes: make it with "
            "Plant.from_state_space."
        )
    if plant.model.symbolic:
        raise DeclarationError(
            f"{purpose} needs numbers, and this model has symbols or is a zero pattern. It "
            "serves Problem.fixed_modes only: substitute values with plant.subs, or add data."
        )
    return plant.model


def check_state_size(size: int, cause: str) -> None:
    """Refuse a ξ of ``size`` entries if no matrix over it would fit, and name the ``cause``."""
    if size > MOST_STATES:
        gigabytes = 8e-9 * min(size**2, 1e300)  # A larger integer would overflow a float.
        raise TooLargeError(
            f"At this {cause} ξ has {size:,} entries, and one matrix over them takes "
            f"{gigabytes:.3g} GB. Shorten the {cause}, or sample more slowly."
        )


def _check_sizes(model: Model, inputs: Any, outputs: Any, state_feedback: bool) -> None:
    """Check that the agents' inputs and outputs add up to the model's."""
    m = model.B.shape[1]
    p = len(model.C)
    _check_total("inputs", inputs, m, f"`B` has {m} columns")
    reason = f"`A` has {p} states" if state_feedback else f"`C` has {p} rows"
    _check_total("outputs", outputs, p, reason)


def _check_total(name: str, counts: Any, expected: int, reason: str) -> None:
    total = sum(_counts(name, counts, "agent"))
    if total != expected:
        raise DeclarationError(f"`{name}` adds up to {total}, but {reason}. Match them.")


def _shortest_lag(model: Model, compute_delay: int) -> int | tuple[int, ...]:
    """The shortest lag that predicts y exactly: one number, if it is the same for all outputs."""
    if not compute_delay:
        model = model.one_sample_ahead()
    lags = model.shortest_lags()
    return lags[0] if len(set(lags)) == 1 else lags


def _is_auto(lag: Any) -> bool:
    return isinstance(lag, str) and lag == "auto"


def _checked_disturbance(given: Any, outputs: int) -> np.ndarray | str | None:
    if isinstance(given, str) and given != "residual":
        raise DeclarationError(
            f'`disturbance_cov` takes a number, a matrix or "residual"; got {given!r}.'
        )
    if given is None or isinstance(given, str):
        return given
    matrix = covariance("disturbance_cov", given, outputs, "outputs")
    if not matrix.any():
        raise DeclarationError("`disturbance_cov` is zero, so every gain would cost nothing.")
    return matrix


def _counts(name: str, values: Any, counted_for: str) -> tuple[int, ...]:
    """The argument ``name`` as whole numbers, one for each agent or for each output."""
    counts = list(values) if np.iterable(values) else []
    if not all(is_whole(count) and count >= 0 for count in counts) or not any(counts):
        raise DeclarationError(
            f"`{name}` must list a whole number for each {counted_for}, none negative and not all "
            f"0, such as [1, 2, 1]; got {values!r}."
        )
    return tuple(int(count) for count in counts)


def _checked_lag(lag: Any, outputs: int) -> int | tuple[int, ...] | str:
    if _is_auto(lag):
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


def _checked_names(names: Any, agents: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    given = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else []
    all_strings = all(isinstance(name, str) for name in given)
    if not all_strings or len(given) != agents or len(set(given)) != agents:
        raise DeclarationError(
            f"`names` must list {agents} different strings, one for each agent; got {names!r}."
        )
    for name in given:
        if any(_is_unprintable(character) for character in name):
            raise DeclarationError(
                f"The name {name!a} holds a control character, which would pass into the terminal "
                "and into exported files. Use printable characters."
            )
    return tuple(str(name) for name in given)


def _is_unprintable(character: str) -> bool:
    """Whether it is a control character, a lone surrogate, or the noncharacter FFFE or FFFF."""
    return category(character) in ("Cc", "Cs") or character in "\ufffe\uffff"
