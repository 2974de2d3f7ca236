"""A controller as a linear system of python-control."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from topodsl.controller.law import Law, Signal
from topodsl.errors import DeclarationError, MissingExtraError


def to_control(law: Law, dt: Any) -> Any:
    """The system from the signals at sample k to the inputs at sample k, with no limits."""
    if dt is not True and not (isinstance(dt, Real) and 0 < float(dt) < np.inf):
        raise DeclarationError(
            f"`dt` is the sampling time, a positive number, or True to leave it open; got "
            f"{dt!r}. The controller runs in discrete time."
        )
    inputs, sums = ([Signal(letter, k) for k in law.positions(letter)] for letter in "uz")
    if not law.K.size and not (law.is_heard and sums):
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

    letters = "uyw" if law.uses_inputs else "yw"
    taken = sorted(
        (s for s in law.signals if s.letter in letters and s not in inputs),
        key=lambda s: (letters.index(s.letter), s.position),
    )
    taken += [s for s, age in law.states if s.letter == "z" and age == 0 and s not in sums]
    taken += [Signal("r", s.position) for s in sums]
    made = inputs + sums if law.is_heard else inputs

    # The state is the past samples and the own integrators. A sample's error reaches an integrator
    # one step after it reaches ξ, so a compute delay adds the integrators a step ahead (age −1).
    state = [(signal, age) for signal, age in law.states if age > 0]
    state += [(signal, -ahead) for ahead in range(law.compute_delay + 1) for signal in sums]
    known = state + [(signal, 0) for signal in taken]
    value = dict(zip(known, np.eye(len(known)), strict=True))

    def stacked(rows: list[np.ndarray]) -> np.ndarray:
        return np.array(rows).reshape(len(rows), len(known))

    u = law.K @ stacked([value[entry] for entry in law.states])
    value |= {(signal, 0): row for signal, row in zip(inputs, u, strict=True)}
    for z in sums:
        error_now = value[Signal("y", z.position), 0] - value[Signal("r", z.position), 0]
        value[z, -law.compute_delay - 1] = value[z, -law.compute_delay] + error_now
    A, B = np.hsplit(stacked([value[signal, age - 1] for signal, age in state]), [len(state)])
    C, D = np.hsplit(stacked([value[signal, 0] for signal in made]), [len(state)])
    names = {"inputs": list(map(str, taken)), "outputs": list(map(str, made))}
    return control.ss(A, B, C, D, dt=dt if dt is True else float(dt), **names)
