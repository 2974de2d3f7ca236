"""A controller as a linear system of python-control.

A *sample* is a signal at an age: (y[2], 1) is y₂(k − 1). The system's state is the samples of ξ
that are older than k, and the controller's own integrators and filters. Its inputs are samples of
age 0.

Every sample is written as a row of coefficients on [state; inputs]. The rows of the controller's
own commands follow from Kξ, and those of its next integrators and filters from z ← Az + Bs. In one
step every sample ages by one, so the rows of the state's samples at one age less are [A B]. The
rows of the system's outputs are [C D].

Two more letters appear here: v is the command of an input with a filter, and f is a filter's state.
"""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from topodsl.controller.law import Law, Signal
from topodsl.errors import DeclarationError, MissingExtraError

Sample = tuple[Signal, int]
"""A signal and its age."""


def to_control(law: Law, dt: Any) -> Any:
    """The system from the signals at sample k to the inputs at sample k, with no limits."""
    if dt is not True and not (isinstance(dt, Real) and 0 < dt < np.inf):  # type: ignore[operator]
        raise DeclarationError(
            f"`dt` is the sampling time, a positive number, or True to leave it open; got "
            f"{dt!r}. The controller runs in discrete time."
        )
    own_inputs = [Signal("u", position) for position in law.positions("u")]
    own_commands = [law.as_command(signal) for signal in own_inputs]
    own_integrators = [Signal("z", position) for position in law.positions("z")]
    system_inputs = _system_inputs(law, own_inputs, own_integrators)
    system_outputs = list(own_inputs)
    if law.is_heard and law.uses_inputs:
        system_outputs += [signal for signal in own_commands if signal.letter == "v"]
    if law.is_heard:
        system_outputs += own_integrators
    if not system_inputs or not system_outputs:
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

    filters = law.actuators.filters
    xi = [(law.as_command(signal), age) for signal, age in law.states]
    filter_states = [(Signal("f", number), 0) for number in range(len(filters.A))]
    state = _samples_in_state(law, xi, own_integrators) + filter_states
    variables = state + _at_age(system_inputs, 0)
    row_of = dict(zip(variables, np.eye(len(variables)), strict=True))

    def rows(samples: list[Sample]) -> np.ndarray:
        stacked = np.array([row_of[sample] for sample in samples])
        return stacked.reshape(len(samples), len(variables))

    commands = law.K @ rows(xi)
    inputs = filters.C @ rows(filter_states) + filters.D[:, None] * commands
    row_of.update(zip(_at_age(own_commands, 0), commands, strict=True))
    row_of.update(zip(_at_age(own_inputs, 0), inputs, strict=True))

    outputs = rows([(Signal("y", z.position), 0) for z in own_integrators])
    setpoints = rows([(Signal("r", z.position), 0) for z in own_integrators])
    z = _at_age(own_integrators, -law.compute_delay) + filter_states
    next_z = law.A @ rows(z) + law.B @ np.vstack([outputs - setpoints, commands])
    row_of.update(zip([(signal, age - 1) for signal, age in z], next_z, strict=True))

    A, B = np.hsplit(rows([(signal, age - 1) for signal, age in state]), [len(state)])
    C, D = np.hsplit(rows(_at_age(system_outputs, 0)), [len(state)])
    return control.ss(
        A,
        B,
        C,
        D,
        dt=dt if dt is True else float(dt),
        inputs=[str(signal) for signal in system_inputs],
        outputs=[str(signal) for signal in system_outputs],
    )


def _at_age(signals: list[Signal], age: int) -> list[Sample]:
    return [(signal, age) for signal in signals]


def _system_inputs(
    law: Law, own_inputs: list[Signal], own_integrators: list[Signal]
) -> list[Signal]:
    """The senders' u or v, every y and w, the senders' z, and the own integrators' set points."""
    letters = "uyw" if law.uses_inputs else "yw"
    readings = [
        signal for signal in law.signals if signal.letter in letters and signal not in own_inputs
    ]
    readings.sort(key=lambda signal: (letters.index(signal.letter), signal.position))
    heard_integrators = [
        signal
        for signal, age in law.states
        if signal.letter == "z" and age == 0 and signal not in own_integrators
    ]
    setpoints = [Signal("r", z.position) for z in own_integrators]
    return [law.as_command(signal) for signal in readings] + heard_integrators + setpoints


def _samples_in_state(law: Law, xi: list[Sample], own_integrators: list[Signal]) -> list[Sample]:
    """The past samples, and then the own integrators.

    An output's error reaches its integrator one step after it reaches ξ. So with a compute delay,
    the state also holds the integrators one step ahead, at age −1.
    """
    state = [(signal, age) for signal, age in xi if age > 0]
    for steps_ahead in range(law.compute_delay + 1):
        state += _at_age(own_integrators, -steps_ahead)
    return state
