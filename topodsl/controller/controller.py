"""The gain as something that runs: one controller for the whole plant, or one for each agent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from topodsl.checks import keywords_checked
from topodsl.console import printable
from topodsl.controller.law import Law
from topodsl.controller.messages import AnyMessage, Origin, shortest_form, with_origin
from topodsl.controller.running import Running
from topodsl.errors import DataError, warn
from topodsl.plant.layout import Layout


class Controller(Running):
    """The law u = u₀ + Kξ for the whole plant. `Design.controller` makes it.

    ξ holds the past of u − u₀, y − y₀ and any measured signals, and the integrators. A filter
    acts on Kξ, and ξ then holds the past of what entered the filter.

    Attributes
    ----------
    down : tuple
        Under ``on_missing="hold"``, the agents that had a bad reading in the last step.
    timed_out : tuple
        Those of them whose reading has been bad for over ``timeout`` samples. If it is an output,
        their inputs fade to rest, or stand still where they have integral action.
    saturated : ndarray
        For each input, whether ``limits`` or ``rate`` cut it in the last step.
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
        readings = self._readings(y, applied, measured)
        return self._advance(readings, messages={}, setpoint=setpoint)

    def __repr__(self) -> str:
        return printable(f"Controller({len(self.setpoint)} outputs → {len(self.K)} inputs)")


class AgentController(Running):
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
    timed_out : tuple
        Those of ``down`` whose values have been held for ``timeout`` samples, and are fading. If
        one is an output of the agent itself, its inputs fade to rest, or stand still where they
        have integral action.
    late : tuple
        The senders whose message, in the last step, was older than their link's delay.
    saturated : ndarray
        For each of its inputs, whether ``limits`` or ``rate`` cut it in the last step.
    """

    def __init__(self, law: Law, layout: Layout, on_missing: str, agent: int) -> None:
        self._position = agent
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
    ) -> AnyMessage:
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
            ``integrals``, ``measured``, ``rest`` and ``start`` as the receivers need. Its
            ``to_bytes()`` is for any agent, in Python or in C, and ``to_json()`` gives it as text.
        """
        self._sent = self._readings(y, applied, measured)
        own = self._register.own_signals(self._sent)
        level = self._law.operating_point(self._law.own)
        origin = Origin(
            identity=self._law.identity, sender=self._position, step=own.step, level=level
        )
        return with_origin(shortest_form(own, level, self._sends_step), origin)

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
        sooner is kept until then. Under ``on_missing="hold"``, the newest of those that come later
        stands in for it. A call that raises leaves the history as it was, and keeps none of its
        messages.

        Parameters
        ----------
        y, setpoint, applied, measured : array_like
            As in `Controller.step`, for the agent's own signals. Those who hear this agent need
            ``applied`` too, so give it to `message`.
        messages : dict, optional
            By sender, the message that has arrived since the last step, or a list of them in any
            order. A plain pair (u, y) will do from a sender that has nothing else to tell, and
            counts as made in this step. Bytes that are short, damaged, or of another design or
            sender count as no message.

        Returns
        -------
        ndarray
            The agent's own inputs.
        """
        readings = self._readings(y, applied, measured)
        messages = {} if messages is None else messages
        self._check_senders(messages)
        others_use_input = self._law.is_heard and self._law.uses_inputs
        if others_use_input and np.any(readings.applied != self._assumed_input()):
            warn(
                f"Agent {self.agent!r} was given an `applied` input that its message did not "
                "carry, so those who hear it take another. Pass it to message(y, applied=...)."
            )
        return self._advance(readings, messages, setpoint)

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
