"""The gain as something that runs: one controller for the whole plant, or one for each agent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from topodsl.declarations.arrays import real_array, shape_of
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.layout import Agent, Layout
from topodsl.errors import DataError
from topodsl.results.register import Offset, Register


class Message(NamedTuple):
    """What crosses a link in one step: the sender's u(k−1) and y(k−1), in the recording's units.

    ``step`` counts the sender's steps, so that a receiver can refuse a ``u`` of the wrong age. It
    is ``None`` where no ``u`` is used.
    """

    u: np.ndarray
    y: np.ndarray
    step: int | None = None


class _Running:
    _register: Register

    @property
    def K(self) -> np.ndarray:
        """The rows and columns of the gain that this controller holds, in their order in K."""
        return self._register.K

    def reset(self) -> None:
        """Forget the history, as if the plant had rested at the operating point."""
        self._register.reset()

    @keywords_checked
    def to_control(self, dt: float | bool = True) -> Any:
        """This controller as a python-control system of sampling time ``dt``, from y(k) to u(k).

        The delay of one sample is inside it, and the sign is that of u = Kξ: close the loop with
        ``control.feedback(plant, controller, sign=1)``. It acts on deviations from the operating
        point. Its signals are named ``u[i]`` and ``y[j]``, for ``control.interconnect``.
        """
        return self._register.to_control(dt)


class Controller(_Running):
    """u = u₀ + Kξ for the whole plant, with ξ the past of u − u₀ and y − y₀.

    `Design.controller` makes it.
    """

    def __init__(self, K: np.ndarray, layout: Layout, offset: Offset) -> None:
        everyone = range(layout.agents)
        self._register, self._outputs = Register(K, layout, offset, everyone, everyone), layout.p

    @keywords_checked
    def step(self, y: ArrayLike) -> np.ndarray:
        """The next input u(k) from the latest measurement ``y``, which is y(k−1).

        Under state feedback ``y`` is x(k). A call that raises leaves the history as it was.
        """
        y = _sample("y", y, self._outputs, "outputs of the plant")
        return self._register.advance(np.concatenate([self._register.u, y]))

    def __repr__(self) -> str:
        return f"Controller({self._outputs} outputs → {len(self.K)} inputs)"


class AgentController(_Running):
    """uᵢ = u₀ᵢ + Σⱼ Kᵢⱼ ξⱼ, over the agent itself and the senders of its incoming links.

    `Design.controllers` makes them. In each sample, every agent first makes its `message`, and
    then every agent takes a `step`.
    """

    agent: Agent
    senders: tuple[Agent, ...]
    """The agents whose messages it needs."""
    inputs: slice
    """Where its inputs sit in the plant's u."""
    outputs: slice
    """Where its outputs sit in the plant's y."""

    def __init__(
        self, K: np.ndarray, layout: Layout, offset: Offset, delta: np.ndarray, agent: int
    ) -> None:
        heard = sorted({agent, *np.flatnonzero(delta[agent]).tolist()})
        self.agent = layout.label(agent)
        self.senders = tuple(layout.label(j) for j in heard if j != agent)
        self.inputs, self.outputs = (
            slice(sum(counts[:agent]), sum(counts[: agent + 1]))
            for counts in (layout.inputs, layout.outputs)
        )
        self._sizes = {layout.label(j): (layout.inputs[j], layout.outputs[j]) for j in heard}
        self._register = Register(K, layout, offset, [agent], heard)

    @keywords_checked
    def message(self, y: ArrayLike = ()) -> Message:
        """What to send on each outgoing link, given the agent's own latest measurement ``y``.

        ξⱼ holds past inputs too, so it carries the agent's last input. It changes no history.
        """
        register, (inputs, outputs) = self._register, self._sizes[self.agent]
        y = _sample("y", y, outputs, f"outputs of agent {self.agent!r}")
        step = register.steps if inputs and not register.static else None
        return Message(register.u.copy(), y, step)

    @keywords_checked
    def step(self, y: ArrayLike = (), messages: Mapping[Any, Any] | None = None) -> np.ndarray:
        """The agent's next input, from its own latest measurement ``y`` and its ``messages``.

        ``messages`` maps each of ``senders`` to its `message`, or to a plain pair (u, y). The
        timing is that of `Controller.step`. A call that raises leaves the history as it was.
        """
        own, messages = self.message(y), self._complete({} if messages is None else messages)
        heard = [own if j == self.agent else self._read(j, messages[j]) for j in self._sizes]
        return self._register.advance(np.concatenate([m.u for m in heard] + [m.y for m in heard]))

    def _complete(self, messages: Mapping[Any, Any]) -> Mapping[Any, Any]:
        if not isinstance(messages, Mapping):
            fault = f"`messages` is a {type(messages).__name__}, not a dict"
        else:
            missing = [sender for sender in self.senders if sender not in messages]
            extra = [sender for sender in messages if sender not in self.senders]
            if not missing and not extra:
                return messages
            faults = [f"lacks a message from {missing}"] * bool(missing)
            faults += [f"has no link from {extra}"] * bool(extra)
            fault = "it " + " and ".join(faults)
        raise DataError(
            f"Agent {self.agent!r} hears {list(self.senders) or 'no other agent'}, but {fault}. "
            "Pass {sender: message} for exactly its `senders`."
        )

    def _read(self, sender: Agent, message: Any) -> Message:
        if not isinstance(message, tuple | list) or len(message) not in (2, 3):
            raise DataError(
                f"The message from agent {sender!r} is {message!r}: pass what its message(y) "
                "returned, or a pair (u, y) of its last input and its latest measurement."
            )
        u, y, step = Message(*message)
        if step is not None and step != self._register.steps:
            raise DataError(
                f"The message from agent {sender!r} was made after {step} steps, and agent "
                f"{self.agent!r} has taken {self._register.steps}. In each sample, make every "
                "message before any agent steps, and reset the agents together."
            )
        inputs, outputs = self._sizes[sender]
        return Message(
            _sample(f"messages[{sender!r}].u", u, inputs, f"inputs of agent {sender!r}"),
            _sample(f"messages[{sender!r}].y", y, outputs, f"outputs of agent {sender!r}"),
        )

    def __repr__(self) -> str:
        return f"AgentController({self.agent!r}, senders={list(self.senders)})"


def _sample(name: str, value: Any, count: int, what: str) -> np.ndarray:
    """One sample of ``count`` signals, given as a vector, a row or a column."""
    array = real_array(name, value, DataError)
    if array.size != count or np.squeeze(array).ndim > 1:
        found = f"has length {array.size}" if array.ndim == 1 else f"is {shape_of(array)}"
        raise DataError(
            f"`{name}` {found}: pass one sample, a vector with an entry for each of the {count} "
            f"{what}."
        )
    return array.ravel()
