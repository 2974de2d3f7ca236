"""The gain as something that runs: one controller for the whole plant, or one for each agent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from topodsl.console import printable
from topodsl.controllers.actuators import Limits
from topodsl.controllers.register import Offset, Register
from topodsl.declarations.arrays import real_array, shape_of
from topodsl.declarations.keywords import keywords_checked
from topodsl.declarations.layout import Agent, Layout
from topodsl.errors import DataError, warn


class Message(NamedTuple):
    """What crosses a link in one step: the sender's u(k−1) and y(k−1), in the recording's units.

    ``step`` counts the sender's steps, so that a receiver can refuse a ``u`` of the wrong age. It
    is ``None`` where no ``u`` is used.
    """

    u: np.ndarray
    y: np.ndarray
    step: int | None = None


class TrackingMessage(NamedTuple):
    """The `Message` of an agent that has integrators or has been given a set point.

    It adds that set point and the integrators' values. Only their owner sums them, so all who
    hear it use the same numbers.
    """

    u: np.ndarray
    y: np.ndarray
    step: int | None
    setpoint: np.ndarray
    integrals: np.ndarray


class _Sender(NamedTuple):
    """What an agent knows of one that it hears."""

    inputs: int
    rest: np.ndarray
    """The operating point of its outputs."""
    sums: np.ndarray
    """Which of the integrators that are heard are its own."""


class _Running:
    _register: Register
    _whose: str
    _shared = False
    """Whether another agent hears this one."""

    @property
    def K(self) -> np.ndarray:
        """The rows and columns of the gain that this controller holds, in their order in K."""
        return self._register.K

    @property
    def setpoint(self) -> np.ndarray:
        """The set point of its outputs: the last that `step` was given, or the operating point."""
        return self._register.setpoint.copy()

    def reset(self) -> None:
        """Forget the history and the set point, as if the plant rested at the operating point."""
        self._register.reset()

    @keywords_checked
    def to_control(self, dt: float | bool = True) -> Any:
        """This controller as a python-control system of sampling time ``dt``, from y(k) to u(k).

        The delay of one sample is inside it, and the sign is that of u = Kξ: close the loop with
        ``control.feedback(plant, controller, sign=1)``. It acts on deviations from the operating
        point, and has no limits. Its signals are named ``u[i]`` and ``y[j]``, for
        ``control.interconnect``. Each integrated output adds its set point ``r[j]`` as a last
        input, and agents pass each other its integrator as ``z[j]``.
        """
        return self._register.to_control(dt, self._shared)

    def _outputs(self, name: str, value: Any) -> np.ndarray:
        return _sample(name, value, len(self._register.setpoint), f"outputs of {self._whose}")

    def _applied(self, applied: ArrayLike | None) -> np.ndarray:
        if applied is None:
            return self._register.command.u.copy()
        return _sample("applied", applied, len(self.K), f"inputs of {self._whose}")

    def _aim(self, setpoint: ArrayLike | None) -> np.ndarray:
        """The set point from now on. It warns as one leaves rest with no integrator to hold it."""
        register = self._register
        if setpoint is None:
            return register.setpoint
        aim, own = self._outputs("setpoint", setpoint), register.own_outputs
        resting = register.unsummed[own] & (register.setpoint == register.level[own])
        loose = register.signals[own][resting & (aim != register.setpoint)] - register.m
        if len(loose):
            warn(
                f"The outputs {loose.tolist()} have a set point and no integrator, so they will "
                "settle off it, unless the plant itself integrates. Add Integral() to the problem "
                "to hold it."
            )
        return aim


class Controller(_Running):
    """u = u₀ + Kξ for the whole plant, with ξ the past of u − u₀ and y − y₀, and the integrators.

    `Design.controller` makes it. ``limits`` is a pair (low, high) that every input stays within.
    """

    _whose = "the plant"

    def __init__(
        self, K: np.ndarray, layout: Layout, offset: Offset, limits: Limits = None
    ) -> None:
        everyone = range(layout.agents)
        self._register = Register(K, layout, offset, limits, everyone, everyone)

    @keywords_checked
    def step(
        self, y: ArrayLike, setpoint: ArrayLike | None = None, applied: ArrayLike | None = None
    ) -> np.ndarray:
        """The next input u(k) from the latest measurement ``y``, which is y(k−1).

        Under state feedback ``y`` is x(k). ``setpoint`` has an entry for each output. It acts from
        the next step on, and stays until another is given. ``applied`` is the input that reached
        the plant, where that is not the one that the last step returned. All are in the
        recording's units. A call that raises leaves the history as it was.
        """
        register = self._register
        sample = np.append(self._applied(applied), self._outputs("y", y))
        return register.advance(sample, register.setpoint, register.integrals, self._aim(setpoint))

    def __repr__(self) -> str:
        return printable(f"Controller({len(self.setpoint)} outputs → {len(self.K)} inputs)")


class AgentController(_Running):
    """uᵢ = u₀ᵢ + Σⱼ Kᵢⱼ ξⱼ, over the agent itself and the senders of its incoming links.

    `Design.controllers` makes them. In each sample, every agent first makes its `message`, and
    then every agent takes a `step`. ``limits`` are those of the whole plant's inputs.
    """

    agent: Agent
    senders: tuple[Agent, ...]
    """The agents whose messages it needs."""
    inputs: slice
    """Where its inputs sit in the plant's u."""
    outputs: slice
    """Where its outputs sit in the plant's y."""

    def __init__(
        self,
        K: np.ndarray,
        layout: Layout,
        offset: Offset,
        delta: np.ndarray,
        agent: int,
        limits: Limits = None,
    ) -> None:
        heard = sorted({agent, *np.flatnonzero(delta[agent]).tolist()})
        self.agent = layout.label(agent)
        self.senders = tuple(layout.label(j) for j in heard if j != agent)
        self.inputs, self.outputs = (
            slice(sum(counts[:agent]), sum(counts[: agent + 1]))
            for counts in (layout.inputs, layout.outputs)
        )
        self._whose = f"agent {self.agent!r}"
        self._shared = bool(np.delete(delta[:, agent], agent).any())
        self._register = register = Register(K, layout, offset, limits, [agent], heard)
        owners = np.append(layout.input_owner, layout.output_owner)[register.signals]
        self._parts = {
            layout.label(j): _Sender(
                layout.inputs[j],
                register.level[(owners == j) & (register.signals >= layout.m)],
                register.summed_by == j,
            )
            for j in heard
        }
        self._told: np.ndarray | None = None
        """The last input, as a message of this step gave it."""

    def reset(self) -> None:
        """Forget the history and the set point. Reset all agents together."""
        super().reset()
        self._told = None

    @keywords_checked
    def message(
        self, y: ArrayLike = (), applied: ArrayLike | None = None
    ) -> Message | TrackingMessage:
        """What to send on each outgoing link, given the agent's own latest measurement ``y``.

        ξⱼ holds past inputs too, so it carries the agent's last input, or ``applied`` if that
        reached the plant instead. The next `step` uses the same. It changes no history.
        """
        own, register = self._own(y, applied), self._register
        self._told = own.u.copy()
        if len(own.integrals) or np.any(own.setpoint != self._parts[self.agent].rest):
            return own
        return Message(own.u, own.y, own.step if len(own.u) and not register.static else None)

    @keywords_checked
    def step(
        self,
        y: ArrayLike = (),
        messages: Mapping[Any, Any] | None = None,
        setpoint: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> np.ndarray:
        """The agent's next input, from its own latest measurement ``y`` and its ``messages``.

        ``messages`` maps each of ``senders`` to its `message`, or to a plain pair (u, y) if it has
        no integrator and no set point. ``setpoint`` and ``applied`` are for the agent's own outputs
        and inputs, and they and the timing are as in `Controller.step`. Those who hear this agent
        need ``applied`` too, so give it to `message`. A call that raises changes no history.
        """
        own, register = self._own(y, applied), self._register
        messages = self._complete({} if messages is None else messages)
        heard = [own if j == self.agent else self._read(j, messages[j]) for j in self._parts]
        told = own.u if self._told is None else self._told
        if self._shared and not register.static and np.any(own.u != told):
            warn(
                f"Agent {self.agent!r} was given an `applied` input that its message did not "
                "carry, so those who hear it take another. Pass it to message(y, applied=...)."
            )
        sums = np.zeros(len(register.sums))
        for part, message in zip(self._parts.values(), heard, strict=True):
            sums[part.sums] = message.integrals
        sample = np.concatenate([m.u for m in heard] + [m.y for m in heard])
        aims = np.concatenate([m.setpoint for m in heard])
        u = register.advance(sample, aims, sums, self._aim(setpoint))
        self._told = None
        return u

    def _own(self, y: ArrayLike, applied: ArrayLike | None) -> TrackingMessage:
        register, u = self._register, self._applied(self._told if applied is None else applied)
        y = self._outputs("y", y)
        return TrackingMessage(u, y, register.steps, self.setpoint, register.integrals.copy())

    def _complete(self, messages: Mapping[Any, Any]) -> Mapping[Any, Any]:
        if not isinstance(messages, Mapping):
            fault = f"`messages` is a {type(messages).__name__}, not a dict"
        else:
            missing = [sender for sender in self.senders if sender not in messages]
            extra = [sender for sender in messages if sender not in self.senders]
            if not missing and not extra:
                return messages
            faults = {"lacks a message": missing, "has no link": extra}
            fault = "it " + " and ".join(f"{how} from {who}" for how, who in faults.items() if who)
        raise DataError(
            f"Agent {self.agent!r} hears {list(self.senders) or 'no other agent'}, but {fault}. "
            "Pass {sender: message} for exactly its `senders`."
        )

    def _read(self, sender: Agent, message: Any) -> TrackingMessage:
        if not isinstance(message, tuple | list) or len(message) not in (2, 3, 5):
            raise DataError(
                f"The message from agent {sender!r} is {message!r}: pass what its message(y) "
                "returned, or a pair (u, y) of its last input and its latest measurement."
            )
        part, (u, y, step) = self._parts[sender], Message(*message[:3])
        if len(message) < 5 and part.sums.any():
            raise DataError(
                f"The message from agent {sender!r} lacks the values of its integrators: pass all "
                "that its message(y) returned."
            )
        if step is not None and step != self._register.steps:
            raise DataError(
                f"The message from agent {sender!r} was made after {step} steps, and agent "
                f"{self.agent!r} has taken {self._register.steps}. In each sample, make every "
                "message before any agent steps, and reset the agents together."
            )

        def checked(field: str, value: Any, count: int, what: str) -> np.ndarray:
            name = f"messages[{sender!r}].{field}"
            return _sample(name, value, count, f"{what} of agent {sender!r}")

        setpoint, integrals = message[3:] or (part.rest, ())
        return TrackingMessage(
            checked("u", u, part.inputs, "inputs"),
            checked("y", y, len(part.rest), "outputs"),
            step,
            checked("setpoint", setpoint, len(part.rest), "outputs"),
            checked("integrals", integrals, int(part.sums.sum()), "integrators"),
        )

    def __repr__(self) -> str:
        return printable(f"AgentController({self.agent!r}, senders={list(self.senders)})")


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
