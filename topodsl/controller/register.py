"""A running controller's memory, and the arithmetic of one step. `c_templates` is the same in C.

A step does four things:

1. It shifts one new sample of every signal into ``past``.
2. It applies the gain to ``past``, as `law` describes.
3. It passes the result through the actuators' limits and anti-windup.
4. It updates the controller's own integrators for the next step, z ← z + y − r.

A signal whose new sample is missing keeps its last value, and its integrator stands still. When it
returns after a long gap, its whole past is set to the fresh value, so that the gain does not take
the jump for a fast change. An input with integral action takes no step at all from that jump,
because its integrators have been making up for the missing signal.
"""

from __future__ import annotations

import numpy as np

from topodsl.controller.law import SHORT_GAP, Law, Levels
from topodsl.controller.messages import FullMessage
from topodsl.errors import DataError


class Register:
    """The state of a controller that follows ``law``, starting from ``rest``.

    Attributes
    ----------
    rest : Levels
        The values from which it counts the deviations of its own signals. A NaN among the measured
        signals stands for the first good reading of that signal.
    steps : int
        How many steps it has taken.
    past : ndarray
        Each signal's deviations from rest, the newest first, indexed [row, slot].
    missed : ndarray
        For how many samples in a row each signal has been missing.
    setpoint, integrals : ndarray
        The r and z of its own outputs, which enter ``past`` in the next step.
    command : Command
        The last inputs, and the state of their anti-windup.
    """

    def __init__(self, law: Law, rest: Levels) -> None:
        self.law = law
        self.rest = rest
        self.steps = 0
        self.past = np.zeros((len(law.signals), law.slots))
        self.missed = np.zeros(len(law.signals), int)
        self.setpoint = rest.y
        self.integrals = np.zeros(len(law.integrated))
        self.command = law.actuators.at_rest(rest.u)

    def own_signals(self, applied: np.ndarray, y: np.ndarray, measured: np.ndarray) -> FullMessage:
        """The controller's own signals in this step. It changes nothing."""
        measured_at_rest = np.where(np.isnan(self.rest.measured), measured, self.rest.measured)
        return FullMessage(
            u=applied,
            y=y,
            step=self.steps,
            setpoint=self.setpoint.copy(),
            integrals=self.integrals.copy(),
            measured=measured,
            rest=np.concatenate([self.rest.u, self.rest.y, measured_at_rest]),
        )

    def advance(
        self, own: FullMessage, heard: list[np.ndarray], setpoint: np.ndarray
    ) -> np.ndarray:
        """Take in one sample and return the next input, or raise and change nothing.

        ``own`` comes from `own_signals`. ``heard`` has each sender's deviations, with NaN for what
        is missing. ``setpoint`` holds from this step on.
        """
        law = self.law
        with np.errstate(over="ignore", invalid="ignore"):
            # 1. Shift the sample in. `jump` is what the signals that start afresh do to the inputs.
            sample = np.concatenate([own.deviations(), *heard])
            missing = np.isnan(sample)
            starts_afresh = ~missing & (self.missed > SHORT_GAP)
            old_past = np.where(starts_afresh[:, None], sample[:, None], self.past)
            jump = law.gain @ (old_past - self.past)[law.row, law.slot]
            newest = np.where(missing, old_past[:, 0], sample)
            past = np.column_stack([newest, old_past[:, :-1]])

            # 2. Apply the gain. `push` is what the integrators have added since the last step.
            values = past[law.row, law.slot]
            last_values = past[law.row, law.slot + 1]
            linear = self.rest.u + law.gain @ values
            push = law.gain @ np.where(law.on_integrator, values - last_values, 0)

            # 3. Limit the inputs.
            command = law.actuators.command(linear, push, jump, last=self.command, applied=own.u)

            # 4. Update the integrators.
            error = np.where(np.isnan(own.y), 0, own.y - setpoint)
            integrals = self.integrals + error[law.integrated]

        if not np.isfinite(np.append(command.demand, integrals)).all():
            largest = np.nanmax(np.abs(np.append(sample, setpoint)))
            raise DataError(
                f"The input overflows at step {self.steps}, with signals as large as "
                f"{largest:.3g}. Check that the loop is closed on the plant that the design was "
                "made for, then call reset()."
            )

        # The state changes only here, after the last thing that can fail.
        self.rest = self.rest._replace(measured=own.rest[len(own.u) + len(own.y) :])
        self.past = past
        self.missed = np.where(missing, self.missed + 1, 0)
        self.setpoint = setpoint
        self.integrals = integrals
        self.command = command
        self.steps += 1
        return command.u.copy()
