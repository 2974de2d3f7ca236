"""A running controller's memory, and the arithmetic of one step. The exported C repeats it.

A step does four things:

1. It shifts one new sample of every signal into ``past``.
2. It applies the gain to ``past``, as `law` describes.
3. It passes the result through the actuators' filters, limits and anti-windup.
4. It updates the controller's own integrators and filters for the next step, z ← Az + Bs.

A signal whose new sample is missing keeps its last value, and its integrator stands still. Once it
has been held for ``timeout`` samples, its whole past fades to rest. When it returns after that,
after a long run of bad readings or after an outage of its link, it starts afresh: its whole past is
set to the fresh value, so that the gain does not take the jump for a fast change.

An input with integral action does not move when a signal fades or starts afresh, because its
integrators have been making up for the missing signal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from topodsl.controller.actuators import FADING, Request
from topodsl.controller.inbox import Delivery
from topodsl.controller.law import SHORT_GAP, Law
from topodsl.controller.messages import RejoinMessage, deviations
from topodsl.controller.settings import Levels
from topodsl.errors import DataError

_AFRESH = SHORT_GAP + 1
"""The ``gap`` of a signal that is to start afresh."""


class Readings(NamedTuple):
    """What a controller is given in one step, with NaN for a bad y or w."""

    applied: np.ndarray
    y: np.ndarray
    measured: np.ndarray


class Register:
    """The state of a controller that follows ``law``, from ``rest`` at the step ``start``.

    Attributes
    ----------
    rest : Levels
        The values from which it counts the deviations of its own signals. A NaN among the measured
        signals stands for the first good reading of that signal.
    start, steps : int
        The numbers of its first step and of its next.
    past : ndarray
        Each signal's deviations from rest, the newest first, indexed [row, slot].
    missed : ndarray
        For how many samples in a row each signal has been missing.
    gap : ndarray
        How many bad readings of each signal have come since its last good one. Above `SHORT_GAP`,
        the next good one starts afresh.
    timed_out : ndarray
        Whether each signal faded in the last step.
    setpoint : ndarray
        The r of its own outputs, which enters ``past`` in the next step.
    z : ndarray
        The states of its own integrators, which do too, and then those of its filters.
    command : Command
        The last inputs, and the state of their anti-windup.
    """

    def __init__(self, law: Law, rest: Levels, start: int) -> None:
        self.law = law
        self.rest = rest
        self.start = start
        self.steps = start
        self.past = np.zeros((len(law.signals), law.slots))
        self.missed = np.zeros(len(law.signals), int)
        self.gap = np.zeros(len(law.signals), int)
        self.timed_out = np.zeros(len(law.signals), bool)
        self.setpoint = rest.y
        self.z = np.zeros(len(law.A))
        self.command = law.actuators.at_rest(rest.u)

    def own_signals(self, readings: Readings) -> RejoinMessage:
        """The controller's own signals in this step, in arrays of their own. It changes nothing."""
        rest = self.rest
        measured_at_rest = np.where(np.isnan(rest.measured), readings.measured, rest.measured)
        return RejoinMessage(
            u=self.law.actuators.remembered(self.command, readings.applied, rest.u).copy(),
            y=readings.y.copy(),
            step=self.steps,
            setpoint=self.setpoint.copy(),
            integrals=self.z[: len(self.law.integrated)].copy(),
            measured=readings.measured.copy(),
            rest=np.concatenate([rest.u, rest.y, measured_at_rest]),
            start=self.start,
        )

    def advance(
        self, readings: Readings, deliveries: list[Delivery], setpoint: np.ndarray
    ) -> np.ndarray:
        """Take in one sample and return the next input, or raise and change nothing.

        ``deliveries`` has an entry for each sender. ``setpoint`` holds from this step on.
        """
        law = self.law
        with np.errstate(over="ignore", invalid="ignore"):
            # 1. Shift the sample in. `jump` is what fading and starting afresh do to the inputs.
            own = self.own_signals(readings)
            sample, came, gap = self._gathered(own, deliveries)
            missing = np.isnan(sample)
            timed_out = missing & (self.missed >= (law.timeout or np.inf))
            starts_afresh = ~missing & (gap > SHORT_GAP)
            old_past = np.where(timed_out[:, None], FADING * self.past, self.past)
            old_past = np.where(starts_afresh[:, None], sample[:, None], old_past)
            jump = law.gain @ (old_past - self.past)[law.row, law.slot]
            newest = np.where(missing, old_past[:, 0], sample)
            past = np.column_stack([newest, old_past[:, :-1]])

            # 2. Apply the gain.
            values = past[law.row, law.slot]
            last_values = past[law.row, law.slot + 1]
            request = Request(
                rest=self.rest.u,
                linear=self.rest.u + law.gain @ values,
                push=law.gain @ np.where(law.on_integrator, values - last_values, 0),
                jump=jump,
                from_filter=law.actuators.filters.C @ self.z[len(law.integrated) :],
                blind=law.sensors @ timed_out,
            )

            # 3. Filter and limit the inputs.
            command = law.actuators.command(request, last=self.command, applied=readings.applied)

            # 4. Update the integrators and the filters.
            error = np.where(np.isnan(own.y), 0, own.y - setpoint)
            z = law.A @ self.z + law.B @ np.append(error[law.integrated], command.v - self.rest.u)

        if not np.isfinite(np.concatenate([command.response, command.demand, z])).all():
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
        self.gap = np.where(missing, gap + came, 0)
        self.gap[timed_out] = _AFRESH
        self.timed_out = timed_out
        self.setpoint = setpoint
        self.z = z
        self.command = command
        self.steps += 1
        return command.u.copy()

    def _gathered(
        self, own: RejoinMessage, deliveries: list[Delivery]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each signal its new sample or NaN, whether its source spoke, and its ``gap``."""
        law = self.law
        sample = np.full(len(law.signals), np.nan)
        sample[law.own.rows] = deviations(own)
        came = np.ones(len(sample), bool)
        gap = self.gap.copy()
        for source, delivery in zip(law.senders.values(), deliveries, strict=True):
            if delivery.deviations is None:
                came[source.rows] = False
            else:
                sample[source.rows] = delivery.deviations
            if delivery.afresh:
                gap[source.rows] = _AFRESH
        return sample, came, gap
