"""The shift register behind every controller: the part of ξ that some agents' signals fill."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from topodsl.controllers.actuators import Actuators, Command, Limits, bounds
from topodsl.declarations.layout import Layout
from topodsl.errors import DataError, DeclarationError, MissingExtraError

Offset = tuple[np.ndarray, np.ndarray] | None


class Register:
    """u = u₀ + Kξ for the inputs of the ``driven`` agents, from the signals of the ``heard`` ones.

    It keeps only those rows and columns of K, and only those entries of ξ and the offset. It sums
    only the integrators of the driven agents, and is told the others in each step.

    A set point enters an integrated output's integrator and nothing else, so a step in it gives
    the input no kick. For any other output, it is taken off all of that output's samples in ξ.
    """

    def __init__(
        self,
        K: np.ndarray,
        layout: Layout,
        offset: Offset,
        limits: Limits,
        driven: Sequence[int],
        heard: Sequence[int],
    ) -> None:
        self.m, self.static = layout.m, layout.lags is None
        self.rows = np.flatnonzero(np.isin(layout.input_owner, driven))
        columns = np.flatnonzero(np.isin(layout.owner, heard))
        self.K = K[np.ix_(self.rows, columns)]
        self.K.flags.writeable = False

        owners = np.append(layout.input_owner, layout.output_owner)
        self.signals = np.flatnonzero(np.isin(owners, heard))
        """Positions in [u; y] of the signals that one sample holds."""
        own = np.isin(owners[self.signals], driven)
        self.own_inputs = own & (self.signals < self.m)
        self.own_outputs = own & (self.signals >= self.m)
        level = np.zeros(len(owners)) if offset is None else np.concatenate(offset)
        self.level, self.rest = level[self.signals], level[self.rows]
        self.actuators = Actuators(*(side[self.rows] for side in bounds(limits, level[: self.m])))

        integrated = self.m + np.array(layout.integrators, dtype=int)
        integrated = integrated[np.isin(integrated, self.signals)]
        self.summed = np.searchsorted(self.signals, integrated)
        """For each integrator that is heard, its output's place in a sample."""
        self.summed_by, self.own_sums = owners[integrated], own[self.summed]
        self.unsummed = (self.signals >= self.m) & ~np.isin(self.signals, integrated)

        # The next ξ is a selection from [ξ; sample]: each entry takes its signal, one step newer.
        recorded = columns[columns < layout.recorded]
        entries = list(zip(layout.channel[recorded], layout.age[recorded], strict=True))
        sources = entries + [(signal, -1 if self.static else 0) for signal in self.signals]
        place = {entry: k for k, entry in enumerate(sources)}
        self.source = np.array([place[signal, age - 1] for signal, age in entries], dtype=int)
        self.signal_of = np.searchsorted(self.signals, layout.channel[recorded])
        self.reset()

    def reset(self) -> None:
        nothing = np.zeros(len(self.rows))
        self.past, self.sums = np.zeros(len(self.source)), np.zeros(len(self.summed))
        self.command = Command(self.rest, self.rest, nothing, nothing)
        self.setpoint = self.level[self.own_outputs]
        self.integrals = self.sums[self.own_sums]
        """The driven agents' integrators, as the next ξ will hold them."""
        self.steps = 0

    def advance(
        self, sample: np.ndarray, aims: np.ndarray, sums: np.ndarray, setpoint: np.ndarray
    ) -> np.ndarray:
        """Shift one sample of ``signals`` in, and return the next input.

        ``aims`` and ``sums`` are the set points and integrators of all who are heard, as their
        last step left them. ``setpoint`` is the driven agents' from now on.
        """
        aim = np.append(self.level[self.signals < self.m], aims)
        with np.errstate(over="ignore", invalid="ignore"):
            past = np.append(self.past, sample - self.level)[self.source]
            moved = np.where(self.unsummed, aim - self.level, 0)[self.signal_of]
            linear = self.rest + self.K @ np.append(past - moved, sums)
            push = self.K[:, len(past) :] @ (sums - self.sums)
            command = self.actuators.command(linear, push, self.command, sample[self.own_inputs])
            aim[self.own_outputs] = setpoint
            integrals = (sums + (sample - aim)[self.summed])[self.own_sums]
        if not np.isfinite(np.append(command.demand, integrals)).all():
            raise DataError(
                f"The input overflows at step {self.steps}, with signals as large as "
                f"{np.abs(np.append(sample, aim)).max():.3g}. Check that the loop is closed on "
                "the plant that the design was made for, then call reset()."
            )
        self.past, self.sums, self.integrals, self.setpoint = past, sums, integrals, setpoint
        self.command, self.steps = command, self.steps + 1
        return command.u.copy()

    def to_control(self, dt: Any, shared: bool) -> Any:
        """`advance` with no limits, as a system. If ``shared``, its integrators are outputs too."""
        if dt is not True and not (isinstance(dt, Real) and 0 < float(dt) < np.inf):
            raise DeclarationError(
                f"`dt` is the sampling time, a positive number, or True to leave it open; got "
                f"{dt!r}. The controller runs in discrete time."
            )
        outputs, own = self.signals[self.summed] - self.m, self.own_sums
        if not self.K.size and not (shared and own.any()):
            raise DeclarationError(
                "This agent has no input, or no signal to act on, so it has no system to export. "
                "Leave it out of the interconnection."
            )
        try:
            import control
        except ImportError as error:
            raise MissingExtraError(
                'to_control needs python-control, the extra "control": pip install ".[control]".'
            ) from error
        given = self.signals >= self.m if self.static else ~self.own_inputs
        taken = [f"u[{k}]" if k < self.m else f"y[{k - self.m}]" for k in self.signals[given]]
        taken += [f"z[{j}]" for j in outputs[~own]] + [f"r[{j}]" for j in outputs[own]]
        made = [f"u[{k}]" for k in self.rows]
        if shared:
            made += [f"z[{j}]" for j in outputs[own]]
        following, produced = self._linear(given)
        n, produced = len(following), produced[: len(made)]
        parts = following[:, :n], following[:, n:], produced[:, :n], produced[:, n:]
        return control.ss(*parts, dt=dt if dt is True else float(dt), inputs=taken, outputs=made)

    def _linear(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next state, and [u; own integrators], as matrices on [state; inputs].

        The state is the samples in ξ, the own integrators, and those a step ahead. Under state
        feedback it is the integrators alone. The inputs are the ``given`` signals, the others'
        integrators, and the own set points.
        """
        own, delayed = self.own_sums, int(not self.static)
        sizes = [delayed * len(self.past), own.sum(), delayed * own.sum()]
        sizes += [given.sum(), len(own) - own.sum(), own.sum()]
        past, z, ahead, signals, others, r = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        sample, sums = np.zeros((len(given), sum(sizes))), np.zeros((len(own), sum(sizes)))
        sample[given], sums[own], sums[~own] = signals, z, others
        error = sample[self.summed[own]] - r
        if self.static:
            return z + error, np.vstack([self.K @ np.vstack([sample[self.signal_of], sums]), z])
        sample[self.own_inputs] = u = self.K @ np.vstack([past, sums])
        shifted = np.vstack([past, sample])[self.source]
        return np.vstack([shifted, ahead, ahead + error]), np.vstack([u, z])
