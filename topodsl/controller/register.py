"""A running controller's memory, and the arithmetic of one step. `c_templates` is the same in C."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from topodsl.controller.law import SHORT_GAP, Law
from topodsl.controller.messages import FullMessage
from topodsl.errors import DataError


class Rest(NamedTuple):
    """The values from which a controller counts the deviations of its own signals.

    A NaN in ``measured`` stands for the first good reading of that signal.
    """

    u: np.ndarray
    y: np.ndarray
    measured: np.ndarray


class Register:
    """The state of a controller that follows ``law``, starting from ``rest``.

    A signal whose new sample is missing keeps its last value, and its integrator stands still.
    When it returns after a long gap, its whole past is set to the fresh value, so that the gain
    does not take the jump for a fast change. An input with integral action takes no step at all
    from that jump, because its integrators have been making up for the missing signal.
    """

    def __init__(self, law: Law, rest: Rest) -> None:
        self.law, self.rest, self.steps = law, rest, 0
        self.past = np.zeros((len(law.signals), law.slots))
        """Each signal's deviations from rest, the newest first."""
        self.missed = np.zeros(len(law.signals), int)
        """For how many samples in a row each signal has been missing."""
        self.setpoint, self.integrals = rest.y, np.zeros(len(law.summed))
        self.command = law.actuators.at_rest(rest.u)

    def own(self, applied: np.ndarray, y: np.ndarray, measured: np.ndarray) -> FullMessage:
        """The controller's own signals in this step. It changes nothing."""
        level = np.where(np.isnan(self.rest.measured), measured, self.rest.measured)
        rest = np.concatenate([self.rest.u, self.rest.y, level])
        setpoint, integrals = self.setpoint.copy(), self.integrals.copy()
        return FullMessage(applied, y, self.steps, setpoint, integrals, measured, rest)

    def advance(self, own: FullMessage, heard: list[np.ndarray], aim: np.ndarray) -> np.ndarray:
        """Take in one sample and return the next input, or raise and change nothing.

        ``heard`` has each sender's deviations, with NaN for what is missing. ``aim`` is the set
        point from now on.
        """
        law = self.law
        with np.errstate(over="ignore", invalid="ignore"):
            sample = np.concatenate([own.deviations(), *heard])
            missing = np.isnan(sample)
            returned = ~missing & (self.missed > SHORT_GAP)
            before = np.where(returned[:, None], sample[:, None], self.past)
            jump = law.gain @ (before - self.past)[law.row, law.slot]
            past = np.column_stack([np.where(missing, before[:, 0], sample), before[:, :-1]])

            values, earlier = past[law.row, law.slot], past[law.row, law.slot + 1]
            linear = self.rest.u + law.gain @ values
            push = law.gain @ np.where(law.on_integrator, values - earlier, 0)
            command = law.actuators.command(linear, push, jump, self.command, own.u)
            error = np.where(np.isnan(own.y), 0, own.y - aim)
            integrals = self.integrals + error[law.summed]
        if not np.isfinite(np.append(command.demand, integrals)).all():
            raise DataError(
                f"The input overflows at step {self.steps}, with signals as large as "
                f"{np.nanmax(np.abs(np.append(sample, aim))):.3g}. Check that the loop is closed "
                "on the plant that the design was made for, then call reset()."
            )
        self.rest = self.rest._replace(measured=own.rest[len(own.u) + len(own.y) :])
        self.past, self.missed = past, np.where(missing, self.missed + 1, 0)
        self.setpoint, self.integrals, self.command = aim, integrals, command
        self.steps += 1
        return command.u.copy()
