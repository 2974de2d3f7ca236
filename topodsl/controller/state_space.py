"""A controller as a linear system of python-control.

A *sample* is a signal at an age: (y[2], 1) is y₂(k − 1). The system's state is the samples of ξ
that are older than k, and the controller's own integrators. Its inputs are samples of age 0.

Every sample is written as a row of coefficients on [state; inputs]. The rows of the controller's
own u(k) follow from u = Kξ, and those of its next integrators from z ← z + y − r. In one step every
sample ages by one, so the rows of the state's samples at one age less are [A B]. The rows of the
system's outputs are [C D].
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
    if dt is not True and not (isinstance(dt, Real) and 0 < float(dt) < np.inf):
        raise DeclarationError(
            f"`dt` is the sampling time, a positive number, or True to leave it open; got "
            f"{dt!r}. The controller runs in discrete time."
        )
    own_inputs = [Signal("u", position) for position in law.positions("u")]
    own_integrators = [Signal("z", position) for position in law.positions("z")]
    sent_integrators = own_integrators if law.is_heard else []
    if not law.K.size and not sent_integrators:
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

    system_inputs = _system_inputs(law, own_inputs, own_integrators)
    system_outputs = own_inputs + sent_integrators
    state = _system_state(law, own_integrators)
    variables = state + [(signal, 0) for signal in system_inputs]
    row_of = dict(zip(variables, np.eye(len(variables)), strict=True))

    def rows(samples: list[Sample]) -> np.ndarray:
        stacked = np.array([row_of[sample] for sample in samples])
        return stacked.reshape(len(samples), len(variables))

    for signal, row in zip(own_inputs, law.K @ rows(law.states), strict=True):
        row_of[signal, 0] = row
    newest_age = -law.compute_delay
    for z in own_integrators:
        tracking_error = row_of[Signal("y", z.position), 0] - row_of[Signal("r", z.position), 0]
        row_of[z, newest_age - 1] = row_of[z, newest_age] + tracking_error

    A, B = np.hsplit(rows([(signal, age - 1) for signal, age in state]), [len(state)])
    C, D = np.hsplit(rows([(signal, 0) for signal in system_outputs]), [len(state)])
    return control.ss(
        A,
        B,
        C,
        D,
        dt=dt if dt is True else float(dt),
        inputs=[str(signal) for signal in system_inputs],
        outputs=[str(signal) for signal in system_outputs],
    )


def _system_inputs(
    law: Law, own_inputs: list[Signal], own_integrators: list[Signal]
) -> list[Signal]:
    """The senders' u, every y and w, the senders' z, and the set points of the own integrators."""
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
    return readings + heard_integrators + setpoints


def _system_state(law: Law, own_integrators: list[Signal]) -> list[Sample]:
    """The past samples, and then the own integrators.

    An output's error reaches its integrator one step after it reaches ξ. So with a compute delay,
    the state also holds the integrators one step ahead, at age −1.
    """
    state = [(signal, age) for signal, age in law.states if age > 0]
    for steps_ahead in range(law.compute_delay + 1):
        state += [(z, -steps_ahead) for z in own_integrators]
    return state
