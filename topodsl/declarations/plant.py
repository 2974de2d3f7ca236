"""The plant: its agents, and a model if one is known."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from topodsl.declarations.arrays import is_whole
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.layout import Layout
from topodsl.declarations.model import Model, read_model
from topodsl.declarations.noise import NormBound, priors
from topodsl.declarations.realisation import matrices_of
from topodsl.errors import DeclarationError

Lag = int | Sequence[int] | str
Priors = NormBound | Sequence[NormBound] | None


@keywords_checked
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Plant:
    """Agents with ``inputs[i]`` inputs and ``outputs[i]`` outputs, whose dynamics come from data.

    ``lag`` is how many past samples determine the next output: one number, one for each output,
    or ``"auto"`` to choose from the data. ``prior`` is what is known of the dynamics besides the
    data, and ``names`` lets links and reports call the agents by name.
    """

    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    lag: int | tuple[int, ...] | str | None
    """``None`` under state feedback."""
    prior: tuple[NormBound, ...]
    names: tuple[str, ...] | None
    model: Model | None = None

    def __init__(
        self,
        inputs: Sequence[int],
        outputs: Sequence[int],
        lag: Lag,
        prior: Priors = None,
        names: Sequence[str] | None = None,
    ) -> None:
        sizes = _counts("inputs", inputs, "agent"), _counts("outputs", outputs, "agent")
        if len(sizes[0]) != len(sizes[1]):
            raise DeclarationError(
                f"`inputs` lists {len(sizes[0])} agents and `outputs` lists {len(sizes[1])}: give "
                "both one count for each agent, 0 where it has none."
            )
        vars(self).update(
            inputs=sizes[0],
            outputs=sizes[1],
            lag=_lag(lag, sum(sizes[1])),
            prior=priors(prior),
            names=_names(names, len(sizes[0])),
        )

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
    ) -> Plant:
        """The discrete-time model x(k+1) = A·x + B·u, y = C·x + D·u.

        ``inputs``, ``outputs``, ``prior`` and ``names`` are as in `Plant`, and ``lag`` is inferred.
        Without ``C`` the controller feeds back the state, and ``outputs`` counts each agent's
        states. Matrices with sympy symbols, or Boolean zero patterns, serve `Problem.fixed_modes`.
        """
        model = read_model(A, B, C, D)
        plant = cls(inputs, outputs, "auto" if lag is None else lag, prior, names)
        for name, counts, found, where in (
            ("inputs", plant.inputs, model.B.shape[1], "`B` has {} columns"),
            (
                "outputs",
                plant.outputs,
                len(model.C),
                "`A` has {} states" if C is None else "`C` has {} rows",
            ),
        ):
            if sum(counts) != found:
                raise DeclarationError(
                    f"`{name}` adds up to {sum(counts)}, but {where.format(found)}. Match them."
                )
        vars(plant)["model"] = model
        if C is None:
            if plant.lag != "auto":
                raise DeclarationError(
                    "State feedback has no lag. Leave `lag` out, or pass C=np.eye(n) to feed back "
                    "past samples of the state."
                )
            vars(plant)["lag"] = None
            return plant
        shortest = model.shortest_lags()
        if plant.lag == "auto":
            vars(plant)["lag"] = shortest[0] if len(set(shortest)) == 1 else shortest
        model.predictor(plant.layout)
        if sum(plant.layout.lags or ()) > sum(shortest):
            raise DeclarationError(
                f"lag={lag} is too long: it keeps {sum(plant.layout.lags or ())} past outputs, and "
                f"the model needs {sum(shortest)}. Leave `lag` out, or pass lag={list(shortest)}."
            )
        return plant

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
    ) -> Plant:
        """The model ``sys``, a discrete-time state space or transfer function of python-control.

        The controller feeds back its outputs. ``inputs``, ``outputs``, ``lag``, ``prior`` and
        ``names`` are as in `from_state_space`.
        """
        return cls.from_state_space(
            *matrices_of(sys), inputs=inputs, outputs=outputs, lag=lag, prior=prior, names=names
        )

    @property
    def layout(self) -> Layout:
        """Where each agent's signals sit in ξ."""
        if isinstance(self.lag, str):
            raise DeclarationError('With lag="auto" the data sets the layout: see Problem.layout.')
        lags = (self.lag,) * sum(self.outputs) if isinstance(self.lag, int) else self.lag
        return Layout(self.inputs, self.outputs, lags, self.names)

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
        parts += [f"names={list(self.names)}"] if self.names else []
        parts += [f"model of {len(self.model.A)} states"] if self.model else []
        return f"Plant({', '.join(parts)})"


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
