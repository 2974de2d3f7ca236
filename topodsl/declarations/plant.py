"""The plant: its agents, and a model if one is known."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import linalg

from topodsl.declarations.arrays import real_array
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.layout import Layout
from topodsl.declarations.model import Model, read_model
from topodsl.declarations.noise import NormBound, priors
from topodsl.errors import DeclarationError, MissingExtraError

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
        """The discrete-time model x(k+1) = Ax + Bu, y = Cx + Du.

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
            *_matrices(sys), inputs=inputs, outputs=outputs, lag=lag, prior=prior, names=names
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


def _matrices(sys: Any) -> tuple[np.ndarray, ...]:
    """A, B, C and D of a python-control system."""
    try:
        import control
    except ImportError as error:
        raise MissingExtraError(
            'from_control needs python-control, the extra "control": pip install ".[control]".'
        ) from error
    if not isinstance(sys, control.StateSpace | control.TransferFunction):
        raise DeclarationError(
            f"`sys` must come from control.ss or control.tf; got a {type(sys).__name__}. For "
            "plain matrices use Plant.from_state_space."
        )
    if not sys.isdtime(strict=True):
        raise DeclarationError(
            f"`sys` is not a discrete-time system (dt={sys.dt}). Discretise it, as in "
            "control.c2d(sys, sampling_time), or make it with dt=True if it is discrete already."
        )
    is_space = isinstance(sys, control.StateSpace)
    matrices = (sys.A, sys.B, sys.C, sys.D) if is_space else _realised(sys.num, sys.den)
    if not len(matrices[0]):
        raise DeclarationError("`sys` is a static gain, with no dynamics to control.")
    return matrices


def _realised(numerators: Any, denominators: Any) -> tuple[np.ndarray, ...]:
    """Each output in observer form, then only the states that the inputs reach.

    python-control realises a transfer matrix only with slycot. The poles that several outputs
    share must be merged, since no controller could move their copies.
    """
    rows = [_observer_form(*row) for row in zip(numerators, denominators, strict=True)]
    A, C = (linalg.block_diag(*(row[k] for row in rows)) for k in (0, 2))
    B, D = (np.vstack([row[k] for row in rows]) for k in (1, 3))
    if not B.any():
        return A[:0, :0], B[:0], C[:, :0], D
    # Rounding blurs which states are reached: take the fewest that keep the frequency response,
    # as far as the coefficients determine it.
    points = np.outer([1.001, 1.5], np.exp(1j * np.geomspace(1e-3, 3, 12 + len(A) // len(C))))
    z = points.reshape(-1, 1, 1)
    responses = np.linalg.solve(z * np.eye(len(A)) - A, B)
    wanted = C @ responses
    blur = 1e-8 + 1e-14 * np.max([_condition(z, row[0]) for row in rows if len(row[0])], axis=0)
    allowed = blur * np.sqrt(abs(wanted).max(1, keepdims=True) * abs(wanted).max(2, keepdims=True))
    units = np.concatenate([np.full(len(row[0]), abs(row[1]).sum() or 1) for row in rows])
    states = responses / units[:, None]
    states /= blur * np.maximum(np.linalg.norm(states, axis=1, keepdims=True), 1e-300)
    basis = linalg.svd(np.hstack([*states.real, *states.imag]), full_matrices=False)[0]
    for order in range(1, min(len(A), basis.shape[1])):
        right, left = units[:, None] * basis[:, :order], basis[:, :order].T / units
        a, b, c = left @ A @ right, left @ B, C @ right
        if np.all(abs(c @ np.linalg.solve(z * np.eye(order) - a, b) - wanted) <= allowed):
            return a, b, c, D
    return A, B, C, D


def _condition(z: np.ndarray, A: np.ndarray) -> np.ndarray:
    return np.linalg.cond(z * np.eye(len(A)) - A).reshape(z.shape)


def _observer_form(numerators: Any, denominators: Any) -> tuple[np.ndarray, ...]:
    """One row of a transfer matrix, over the product of its distinct denominators."""
    factors: list[np.ndarray] = []
    common, tops = np.ones(1), []
    for top, bottom in zip(numerators, denominators, strict=True):
        top, bottom = real_array("sys", top) / bottom[0], real_array("sys", bottom) / bottom[0]
        if len(top) > len(bottom):
            raise DeclarationError(
                f"`sys` is not causal: a numerator has degree {len(top) - 1} and its denominator "
                f"{len(bottom) - 1}. Multiply it by a delay."
            )
        same = [len(f) == len(bottom) and np.allclose(f, bottom, 1e-12, 1e-14) for f in factors]
        if not any(same):
            factors.append(bottom)
            common = np.convolve(common, bottom)
        tops.append((top, [*same, True].index(True)))
    n = len(common) - 1
    over = np.zeros((n + 1, len(tops)))
    for column, (top, own) in enumerate(tops):
        for factor in factors[:own] + factors[own + 1 :]:
            top = np.convolve(top, factor)
        over[n + 1 - len(top) :, column] = top
    A = np.eye(n, k=1) - np.outer(common[1:], np.eye(1, n))
    return A, over[1:] - np.outer(common[1:], over[0]), np.eye(1, n), over[:1]


def _whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _counts(name: str, values: Any, each: str) -> tuple[int, ...]:
    counts = list(values) if np.iterable(values) else []
    if not all(_whole(count) and count >= 0 for count in counts) or not any(counts):
        raise DeclarationError(
            f"`{name}` must list a whole number for each {each}, none negative and not all 0, "
            f"such as [1, 2, 1]; got {values!r}."
        )
    return tuple(int(count) for count in counts)


def _lag(lag: Any, outputs: int) -> int | tuple[int, ...] | str:
    if isinstance(lag, str) and lag == "auto":
        return lag
    if _whole(lag) and lag >= 1:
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
