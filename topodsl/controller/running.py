"""What the whole controller and an agent's have in common.

This class checks what a user passes in, and collects the messages that are due. The arithmetic of a
step is in `register`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from topodsl.checks import choose_from, keywords_checked
from topodsl.controller.inbox import Inbox
from topodsl.controller.law import Law
from topodsl.controller.register import Readings, Register
from topodsl.controller.samples import as_step, checked_sample
from topodsl.controller.state_space import to_control
from topodsl.errors import DataError, DeclarationError, warn
from topodsl.plant.layout import Agent, Layout

_POLICIES = "raise", "hold"
"""What ``on_missing`` may ask for when a reading or a message is missing."""

_NOUNS = {"u": "inputs", "y": "outputs", "w": "measured signals"}
"""What errors call the signals of each letter."""


class Running:
    """A controller that follows ``law``.

    ``whose`` is what errors call it: "the plant", or "agent 2".
    """

    down: tuple[Agent, ...]
    """The agents whose message or reading was missing in the last step, so that it was held."""
    late: tuple[Agent, ...]
    """The senders whose message, in the last step, was older than their link's delay."""
    timed_out: tuple[Agent, ...]
    """Those of ``down`` whose values have been held for ``timeout`` samples, and are fading."""

    def __init__(self, law: Law, layout: Layout, on_missing: str, whose: str) -> None:
        if not isinstance(on_missing, str) or on_missing not in _POLICIES:
            raise DeclarationError(
                f"Unknown `on_missing` {on_missing!r}. {choose_from(on_missing, _POLICIES)}"
            )
        if law.timeout is not None and on_missing != "hold":
            raise DeclarationError(
                "`timeout` says how long a missing value is held, and by default none is held. "
                'Pass on_missing="hold" as well.'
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

    @property
    def saturated(self) -> np.ndarray:
        """For each of its inputs, whether ``limits`` or ``rate`` cut it in the last step."""
        command = self._register.command
        return command.u != command.demand

    @keywords_checked
    def reset(
        self,
        u: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        measured: ArrayLike | None = None,
        step: int | None = None,
    ) -> None:
        """Forget the history, and start as if the plant had been resting at ``u`` and ``y``.

        The set point becomes ``y``, and the controller returns ``u`` for as long as nothing moves.

        Parameters
        ----------
        u, y : array_like, optional
            The inputs and outputs at rest, in the recording's units. An agent takes its own. Each
            is by default the design's offset.
        measured : array_like, optional
            The measured signals at rest. By default they are the first that are read if ``u`` or
            ``y`` is given, and otherwise their level in the recording.
        step : int, optional
            The number of the present sample, from a clock that all agents share. With it, an agent
            can rejoin alone. By default it is 0, and all agents must be reset in the same sample.
        """
        start = 0 if step is None else as_step(step)
        if start is None or isinstance(step, bool):
            raise DataError(
                f"`step` is the number of the present sample, a whole number from 0 up; got "
                f"{step!r}."
            )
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
        self._register = Register(self._law, rest, start)
        self.down = ()
        self.late = ()
        self.timed_out = ()
        self._inboxes = [
            Inbox(self._law, sender, self._labels[sender], self._hold, start)
            for sender in self._law.senders
        ]
        self._sent: Readings | None = None
        """What the agent's message of this step was made from, if it has made one."""

    @keywords_checked
    def to_control(self, dt: float | bool = True) -> Any:
        """This controller as a linear system of python-control, from y(k) to u(k).

        The compute delay, the links' delays and the filters are inside it. It acts on deviations
        from the design's offset, and has no limits. Its sign is that of u = Kξ, so close the loop
        with ``control.feedback(plant, controller, sign=1)``.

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
            input, and agents pass each other its integrator as ``z[j]``. They pass the command of
            an input with a filter as ``v[i]``.
        """
        return to_control(self._law, dt)

    def _checked(self, name: str, value: Any, letter: str, gaps: bool = False) -> np.ndarray:
        """The argument ``name`` as one sample of the own signals of this ``letter``."""
        what = f"{_NOUNS[letter]} of {self._whose}"
        return checked_sample(name, value, self._law.own.counts[letter], what, gaps)

    def _assumed_input(self) -> np.ndarray:
        """The last input as others know it: from this step's message, or else as commanded."""
        return self._register.command.u if self._sent is None else self._sent.applied

    def _readings(self, y: Any, applied: Any, measured: Any) -> Readings:
        """The readings of this step. What is left out is taken from this step's message."""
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
        y, w = np.split(self._within_valid(np.append(y, w)), [len(y)])
        return Readings(applied=u, y=y, measured=w)

    def _within_valid(self, readings: np.ndarray) -> np.ndarray:
        """The own y and w, with NaN for those outside ``valid``. Without "hold", none may be."""
        valid = self._law.own.valid
        outside = valid.excludes(readings)
        if outside.any() and not self._hold:
            at = int(np.argmax(outside))
            raise DataError(
                f"The reading {readings[at]:g} of {self._law.signals[len(self.K) + at]} is outside "
                f"`valid`, {valid.low[at]:g} to {valid.high[at]:g}. To run on without it, pass "
                'on_missing="hold".'
            )
        return np.where(outside, np.nan, readings)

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

    def _advance(
        self, readings: Readings, messages: Mapping[Any, Any], setpoint: Any
    ) -> np.ndarray:
        """One step on the readings and the messages that are due. An error changes nothing."""
        register = self._register
        deliveries = []
        absent = []
        late = []
        for inbox in self._inboxes:
            delivery = inbox.delivery(messages.get(inbox.sender), register.steps)
            deliveries.append(delivery)
            if delivery.deviations is None:
                absent.append(inbox.position)
            if delivery.late:
                late.append(inbox.position)
        if absent and not self._hold:
            subject = self._whose[0].upper() + self._whose[1:]
            raise DataError(
                f"{subject} hears {[inbox.sender for inbox in self._inboxes]}, but it lacks a "
                f"message from {list(self._labelled(absent))}. Bytes that are damaged or of "
                "another design count as none. Pass {sender: message} for each of its `senders`, "
                'or on_missing="hold" to run on.'
            )
        u = register.advance(readings, deliveries, self._next_setpoint(setpoint))

        # The step has succeeded, so the inboxes may change.
        for inbox, delivery in zip(self._inboxes, deliveries, strict=True):
            inbox.state = delivery.state
        self.down = self._labelled([*absent, *self._law.owner[register.missed > 0]])
        self.late = self._labelled(late)
        self.timed_out = self._labelled(self._law.owner[register.timed_out])
        self._sent = None
        return u

    def _labelled(self, agents: Iterable[int]) -> tuple[Agent, ...]:
        """The agents at these positions, each once and in order."""
        return tuple(self._labels[agent] for agent in sorted(set(agents)))
