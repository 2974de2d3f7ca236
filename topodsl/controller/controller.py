"""The gain as something that runs: one controller for the whole plant, or one for each agent.

These classes check what a user passes in, and collect the messages that are due. The arithmetic of
a step is in `register`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from topodsl.checks import choose_from, keywords_checked
from topodsl.console import printable
from topodsl.controller.law import Law
from topodsl.controller.messages import FullMessage, Inbox, Message, TrackingMessage, checked_sample
from topodsl.controller.register import Register
from topodsl.controller.state_space import to_control
from topodsl.errors import DataError, DeclarationError, warn
from topodsl.plant.layout import Agent, Layout

_POLICIES = "raise", "hold"
"""What ``on_missing`` may ask for when a reading or a message is missing."""

_NOUNS = {"u": "inputs", "y": "outputs", "w": "measured signals"}
"""What errors call the signals of each letter."""


class _Running:
    """What the whole controller and an agent's have in common.

    ``whose`` is what errors call it: "the plant", or "agent 2".
    """

    down: tuple[Agent, ...]
    """The agents whose message or reading was missing in the last step, so that it was held."""

    def __init__(self, law: Law, layout: Layout, on_missing: str, whose: str) -> None:
        if not isinstance(on_missing, str) or on_missing not in _POLICIES:
            raise DeclarationError(
                f"Unknown `on_missing` {on_missing!r}. {choose_from(on_missing, _POLICIES)}"
            )
        self._law = law
        self._hold = on_missing == "hold"
        self._whose = whose
        self._labels = {j: layout.label(j) for j in [*law.owner.tolist(), *law.senders]}
        self.reset()

    @property
    def K(self) -> np.ndarray:
        """The rows and columns of the gain that this controller holds, in their order in K."""
        return self._law.K

    @property
    def setpoint(self) -> np.ndarray:
        """The set point of its outputs: the last that `step` was given, or their values at rest."""
        return self._register.setpoint.copy()

    @keywords_checked
    def reset(
        self,
        u: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        measured: ArrayLike | None = None,
    ) -> None:
        """Forget the history, and start as if the plant had been resting at ``u`` and ``y``.

        The set point becomes ``y``, and the controller returns ``u`` for as long as nothing moves.
        Agents count their steps from here, so reset all of them in the same sample.

        Parameters
        ----------
        u, y : array_like, optional
            The inputs and outputs at rest, in the recording's units. An agent takes its own. Each
            is by default the operating point.
        measured : array_like, optional
            The measured signals at rest. By default they are the first that are read if ``u`` or
            ``y`` is given, and otherwise their level in the recording.
        """
        rest = self._law.operating_point(self._law.own)
        if u is not None or y is not None:
            # The register replaces each NaN by the first good reading.
            rest = rest._replace(measured=np.full(len(rest.measured), np.nan))
        if u is not None:
            rest = rest._replace(u=self._checked("u", u, letter="u"))
        if y is not None:
            rest = rest._replace(y=self._checked("y", y, letter="y"))
        if measured is not None:
            rest = rest._replace(measured=self._checked("measured", measured, letter="w"))
        self._register = Register(self._law, rest)
        self.down = ()
        self._inboxes = [
            Inbox(self._law, source, self._labels[sender], self._hold)
            for sender, source in self._law.senders.items()
        ]
        self._sent: FullMessage | None = None
        """The agent's own signals as its message of this step gave them, if it has made one."""

    @keywords_checked
    def to_control(self, dt: float | bool = True) -> Any:
        """This controller as a linear system of python-control, from y(k) to u(k).

        The compute delay and the links' delays are inside it. It acts on deviations from the
        operating point, and has no limits. Its sign is that of u = Kξ, so close the loop with
        ``control.feedback(plant, controller, sign=1)``.

        Parameters
        ----------
        dt : float or True, optional
            The sampling time, such as ``design.dt``. True leaves it open, so that the system
            connects to a plant of any sampling time.

        Returns
        -------
        control.StateSpace
            Its signals are named ``u[i]``, ``y[j]`` and, if measured, ``w[j]``, for
            ``control.interconnect``. Each integrated output adds its set point ``r[j]`` as a last
            input, and agents pass each other its integrator as ``z[j]``.
        """
        return to_control(self._law, dt)

    def _checked(self, name: str, value: Any, letter: str, gaps: bool = False) -> np.ndarray:
        """The argument ``name`` as one sample of the own signals of this ``letter``."""
        what = f"{_NOUNS[letter]} of {self._whose}"
        return checked_sample(name, value, self._law.own.counts[letter], what, gaps)

    def _assumed_input(self) -> np.ndarray:
        """The last input as others know it: from this step's message, or else as commanded."""
        return self._register.command.u if self._sent is None else self._sent.u

    def _own_signals(self, y: Any, applied: Any, measured: Any) -> FullMessage:
        """The own signals of this step. What is left out is taken from this step's message."""
        if applied is None:
            u = self._assumed_input()
        else:
            read_back = self._checked("applied", applied, letter="u", gaps=self._hold)
            u = np.where(np.isnan(read_back), self._register.command.u, read_back)
        y = self._checked("y", y, letter="y", gaps=self._hold)
        measured_count = self._law.own.counts["w"]
        if measured is not None:
            w = self._checked("measured", measured, letter="w", gaps=self._hold)
        elif self._sent is not None:
            w = self._sent.measured
        elif measured_count == 0:
            w = np.zeros(0)
        else:
            raise DataError(
                f"The design feeds forward {measured_count} measured signal(s) of {self._whose}: "
                "pass their latest sample as `measured`."
            )
        return self._register.own_signals(u.copy(), y, w)

    def _next_setpoint(self, given: ArrayLike | None) -> np.ndarray:
        """The set point from this step on. It warns when one leaves rest and has no integrator."""
        register = self._register
        if given is None:
            return register.setpoint
        setpoint = self._checked("setpoint", given, letter="y")
        leaving_rest = (register.setpoint == register.rest.y) & (setpoint != register.setpoint)
        leaving_rest[self._law.integrated] = False
        if leaving_rest.any():
            outputs = self._law.positions("y")[leaving_rest].tolist()
            warn(
                f"The outputs {outputs} have a set point and no integrator, so they will settle "
                "off it, unless the plant itself integrates. Add Integral() to the problem to hold "
                "it."
            )
        return setpoint

    def _advance(self, own: FullMessage, messages: Mapping[Any, Any], setpoint: Any) -> np.ndarray:
        """One step on the own signals and the messages that are due. An error changes nothing."""
        register = self._register
        deliveries = []
        heard = []
        absent = []
        for sender, inbox in zip(self._law.senders, self._inboxes, strict=True):
            delivery = inbox.delivery(messages.get(inbox.sender), register.steps)
            deliveries.append(delivery)
            if delivery.due is None:
                absent.append(sender)
                heard.append(np.full(inbox.size, np.nan))
            else:
                heard.append(delivery.due)
        if absent and not self._hold:
            subject = self._whose[0].upper() + self._whose[1:]
            raise DataError(
                f"{subject} hears {[inbox.sender for inbox in self._inboxes]}, but it lacks a "
                f"message from {[self._labels[sender] for sender in absent]}. Pass "
                '{sender: message} for each of its `senders`, or on_missing="hold" to run on.'
            )
        u = register.advance(own, heard, self._next_setpoint(setpoint))

        # The step has succeeded, so the inboxes may change.
        for inbox, delivery in zip(self._inboxes, deliveries, strict=True):
            inbox.waiting = delivery.waiting
        down = {*absent, *self._law.owner[register.missed > 0].tolist()}
        self.down = tuple(self._labels[agent] for agent in sorted(down))
        self._sent = None
        return u


class Controller(_Running):
    """The law u = u₀ + Kξ for the whole plant. `Design.controller` makes it.

    ξ holds the past of u − u₀, y − y₀ and any measured signals, and the integrators.

    Attributes
    ----------
    down : tuple
        Under ``on_missing="hold"``, the agents that had a bad reading in the last step.
    """

    def __init__(self, law: Law, layout: Layout, on_missing: str) -> None:
        super().__init__(law, layout, on_missing, whose="the plant")

    @keywords_checked
    def step(
        self,
        y: ArrayLike,
        setpoint: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        *,
        measured: ArrayLike | None = None,
    ) -> np.ndarray:
        """Take the latest measurement and return the next input.

        All values are in the recording's units. A call that raises leaves the history as it was.

        Parameters
        ----------
        y : array_like
            The outputs y(k−1). With ``compute_delay=0`` they are y(k), and under state feedback
            they are x(k).
        setpoint : array_like, optional
            An entry for each output. It acts from the next step on, and stays until another is
            given.
        applied : array_like, optional
            The input that reached the plant, if that is not the one that the last step returned.
        measured : array_like, optional
            The measured signals that agents read for feedforward, sampled with ``y``.

        Returns
        -------
        ndarray
            The input u(k).
        """
        own = self._own_signals(y, applied, measured)
        return self._advance(own, messages={}, setpoint=setpoint)

    def __repr__(self) -> str:
        return printable(f"Controller({len(self.setpoint)} outputs → {len(self.K)} inputs)")


class AgentController(_Running):
    """The law uᵢ = u₀ᵢ + Σⱼ Kᵢⱼ ξⱼ of one agent, over itself and the senders of its links.

    `Design.controllers` makes them. In each sample, every agent first makes its `message`, and
    then every agent takes a `step`.

    Attributes
    ----------
    agent : int or str
        Its name, or its position if it has none.
    senders : tuple
        The agents whose messages it needs.
    inputs, outputs, measured : slice
        Where its own signals sit in the plant's u, y and w.
    down : tuple
        Under ``on_missing="hold"``, the senders whose values it had to hold in the last step, and
        the agent itself if one of its own readings was bad.
    """

    def __init__(self, law: Law, layout: Layout, on_missing: str, agent: int) -> None:
        self.agent = layout.label(agent)
        self.senders = tuple(layout.label(j) for j in law.senders)
        self.inputs = _slice_of(agent, layout.input_owner)
        self.outputs = _slice_of(agent, layout.output_owner)
        self.measured = _slice_of(agent, layout.measured_owner)
        sends_input = law.uses_inputs and layout.inputs[agent] > 0
        self._sends_step = sends_input or layout.delays is not None or on_missing == "hold"
        """Whether the age of its messages can matter, so that even a short one names its step."""
        super().__init__(law, layout, on_missing, whose=f"agent {self.agent!r}")

    @keywords_checked
    def message(
        self,
        y: ArrayLike = (),
        applied: ArrayLike | None = None,
        *,
        measured: ArrayLike | None = None,
    ) -> Message | TrackingMessage | FullMessage:
        """Make what the agent sends on each of its outgoing links. It changes no history.

        Parameters
        ----------
        y : array_like
            The latest sample of the agent's own outputs.
        applied : array_like, optional
            What reached the plant of the agent's last input. The next `step` uses the same.
        measured : array_like, optional
            The latest sample of the agent's own measured signals. The next `step` uses the same.

        Returns
        -------
        tuple
            A named tuple with as many of the fields ``u``, ``y``, ``step``, ``setpoint``,
            ``integrals``, ``measured`` and ``rest`` as the receivers need. Its ``to_json()`` gives
            it as text.
        """
        own = self._own_signals(y, applied, measured)
        self._sent = own._replace(u=own.u.copy(), measured=own.measured.copy())
        # The message takes the shortest form from which a receiver can fill in the other fields.
        u0, y0, _ = self._law.operating_point(self._law.own)
        if len(own.measured) or np.any(own.rest != np.append(u0, y0)):
            return own
        if len(own.integrals) or np.any(own.setpoint != y0):
            return TrackingMessage(
                u=own.u, y=own.y, step=own.step, setpoint=own.setpoint, integrals=own.integrals
            )
        return Message(u=own.u, y=own.y, step=own.step if self._sends_step else None)

    @keywords_checked
    def step(
        self,
        y: ArrayLike = (),
        messages: Mapping[Any, Any] | None = None,
        setpoint: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        *,
        measured: ArrayLike | None = None,
    ) -> np.ndarray:
        """Take the agent's latest measurement and what has arrived, and return its next input.

        Over a link of delay d, step k uses the sender's message of step k − d. One that comes
        sooner is kept until then, and one that comes later is ignored. A call that raises leaves
        the history as it was, and keeps none of its messages.

        Parameters
        ----------
        y, setpoint, applied, measured : array_like
            As in `Controller.step`, for the agent's own signals. Those who hear this agent need
            ``applied`` too, so give it to `message`.
        messages : dict, optional
            By sender, the message that has arrived since the last step, or a list of them in any
            order. A plain pair (u, y) will do from a sender that has nothing else to tell, and
            counts as made in this step.

        Returns
        -------
        ndarray
            The agent's own inputs.
        """
        own = self._own_signals(y, applied, measured)
        messages = {} if messages is None else messages
        self._check_senders(messages)
        others_use_input = self._law.is_heard and self._law.uses_inputs
        if others_use_input and np.any(own.u != self._assumed_input()):
            warn(
                f"Agent {self.agent!r} was given an `applied` input that its message did not "
                "carry, so those who hear it take another. Pass it to message(y, applied=...)."
            )
        return self._advance(own, messages, setpoint)

    def _check_senders(self, messages: Any) -> None:
        """Refuse ``messages`` unless it is a dict whose keys are all senders."""
        if isinstance(messages, Mapping):
            unlinked = [sender for sender in messages if sender not in self.senders]
            if not unlinked:
                return
            fault = f"it has no link from {unlinked}"
        else:
            fault = f"`messages` is a {type(messages).__name__}, not a dict"
        senders = list(self.senders) if self.senders else "no other agent"
        raise DataError(
            f"Agent {self.agent!r} hears {senders}, but {fault}. "
            "Pass {sender: message} for exactly its `senders`."
        )

    def __repr__(self) -> str:
        return printable(f"AgentController({self.agent!r}, senders={list(self.senders)})")


def _slice_of(agent: int, owners: np.ndarray) -> slice:
    """Where an agent's signals sit among signals whose ``owners`` are in agent order."""
    start, stop = np.searchsorted(owners, [agent, agent + 1]).tolist()
    return slice(start, stop)
