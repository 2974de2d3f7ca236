"""Whether a design survives being computed in 32 bits.

Rounding does three things, and each is checked.

1. A constant may be too large or too small for the type.
2. The gain and the filters become slightly different ones.
3. Each reading, sum and state is off by up to half its last digit. That is taken for white noise of
   the variance ε²·(mean square of the number) / 12, where ε is the step from 1 to the next number.
   The mean square counts the operating point, and for a sum it is that of all its terms.

The last two are tried at each operating point, on the loop of the plant's states x, the past
commands c and the filters' states f:

    v = Kₓx + K_c c,    u = Cf + Dv,
    x⁺ = Ax + Bu + Ed,    c⁺ = shift(c, v),    f⁺ = A_f f + B_f v.

With the rounded constants and that noise, the loop must be stable, and the variance of each input
and each output must stay within `MOST_CHANGE` of the exact loop's.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, NoReturn

import numpy as np

from topodsl.controller.c.precision import Precision
from topodsl.controller.settings import Settings
from topodsl.errors import DeclarationError
from topodsl.numerics.lyapunov import stationary_covariance
from topodsl.plant.layout import Kind
from topodsl.plant.plant_set import UncertaintySet
from topodsl.plant.realisation import Matrices

MOST_CHANGE = 0.01
"""Rounding may change a signal's variance by this share. More would show in the design's cost."""

_HEADROOM = 1e6
"""A constant must be this far inside the type's range, since it is multiplied and summed."""

_UNEXCITED = 1e-12
"""A signal with less than this share of the largest variance of its kind does not move at all."""


class _Loop(NamedTuple):
    """The closed loop on [x; c; f], and how signals are read off it and noise enters it."""

    F: np.ndarray
    disturbance: np.ndarray
    """How d enters."""
    at_commands: np.ndarray
    """How noise on v enters."""
    at_inputs: np.ndarray
    """How noise on u enters."""
    commands: np.ndarray
    """The rows of v."""
    inputs: np.ndarray
    """The rows of u."""
    outputs: np.ndarray
    """The rows of the newest y."""


def check_rounding(
    settings: Settings, plant_sets: Iterable[UncertaintySet], precision: Precision
) -> None:
    """Refuse a design that this ``precision`` would break on the centre of any of its sets."""
    _check_range(settings, precision)
    for number, plant_set in enumerate(plant_sets):
        where = f" in scenario {number}" if number else ""
        _check_loop(settings, plant_set.unshaped, precision, where)


def _check_range(settings: Settings, precision: Precision) -> None:
    largest = precision.largest / _HEADROOM
    smallest = float(np.finfo(precision.dtype).tiny) * _HEADROOM
    constants = {
        "gain": settings.K,
        "operating point": np.concatenate(settings.levels),
        "filter": np.concatenate([matrix.ravel() for matrix in settings.layout.input_filter]),
    }
    for noun, values in constants.items():
        size = np.abs(values).max(initial=0)
        if size > largest or (noun == "gain" and 0 < size < smallest):
            _refuse(f"the {noun} has entries of size {size:.3g}", "Rescale the signals")
    most_moved = precision.rounded(settings.levels.u) + settings.rate
    for i in np.flatnonzero(precision.rounded(most_moved) == precision.rounded(settings.levels.u)):
        _refuse(f"the `rate` of input {i} is below its last digit", "Allow a larger rate")


def _check_loop(
    settings: Settings, plant: UncertaintySet, precision: Precision, where: str
) -> None:
    filters = settings.layout.input_filter
    rounded_filters = Matrices(*map(precision.rounded, filters))
    if np.any(np.abs(np.linalg.eigvals(rounded_filters.A)) >= 1):
        _refuse("a filter is no longer stable", "Sample more slowly, or lower the filter's order")
    exact = _loop(plant, settings.K, filters)
    rounded = _loop(plant, precision.rounded(settings.K), rounded_filters)

    X = stationary_covariance(exact.F, exact.disturbance @ exact.disturbance.T)
    if X is None:
        _refuse(f"the loop{where} is too near instability to tell", "Ask for more margin")
    noise = np.hstack([rounded.disturbance, _noise(settings, plant, rounded, X, precision)])
    rounded_X = stationary_covariance(rounded.F, noise @ noise.T)
    if rounded_X is None:
        _refuse(f"the loop{where} is unstable", "Sample more slowly, or lower a filter's order")

    for letter, exact_rows, rounded_rows in (
        ("y", exact.outputs, rounded.outputs),
        ("u", exact.inputs, rounded.inputs),
    ):
        variance = _variances(exact_rows, X)
        change = np.abs(_variances(rounded_rows, rounded_X) - variance)
        is_excited = variance > _UNEXCITED * variance.max(initial=0)
        for j in np.flatnonzero(is_excited & (change > MOST_CHANGE * variance)):
            _refuse(
                f"the variance of {letter}[{j}]{where} changes by "
                f"{100 * change[j] / variance[j]:.3g} %, where {100 * MOST_CHANGE:g} % is allowed",
                "Count the signals from nearer their operating point, sample more slowly, or lower "
                "a filter's order",
            )


def _loop(plant: UncertaintySet, K: np.ndarray, filters: Matrices) -> _Loop:
    """The loop of the module's equations. The plant's table holds u where the controller has v."""
    layout = plant.layout
    A, B, _ = plant.dynamics
    stored = np.flatnonzero(layout.kind[: layout.visible] == Kind.INPUT)
    sizes = [layout.size, len(stored), len(filters.A)]
    x, c, f = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])

    # These rows pick what the controller holds, in the order of K's columns.
    held = x[: layout.visible].copy()
    held[stored] = c
    commands = K @ held
    inputs = filters.C @ f + filters.D @ commands

    at_inputs = x.T @ B
    at_commands = at_inputs @ filters.D + c.T @ layout.shift.B[stored] + f.T @ filters.B
    F = x.T @ A @ x + c.T @ layout.shift.A[np.ix_(stored, stored)] @ c + f.T @ filters.A @ f
    return _Loop(
        F=F + at_inputs @ filters.C @ f + at_commands @ commands,
        disturbance=x.T @ plant.noise,
        at_commands=at_commands,
        at_inputs=at_inputs,
        commands=commands,
        inputs=inputs,
        outputs=layout.newest @ x,
    )


def _noise(
    settings: Settings, plant: UncertaintySet, loop: _Loop, X: np.ndarray, precision: Precision
) -> np.ndarray:
    """How rounding enters the loop, as white noise of unit variance. X is the loop's covariance."""
    layout = settings.layout
    filters = layout.input_filter
    level_u = settings.levels.u
    mean_square = np.diag(X)
    first_filter_state = len(X) - len(filters.A)
    of_filters = mean_square[first_filter_state:]

    # An integrator's channel follows those of u, y and w, and it has no level.
    levels = np.concatenate([*settings.levels, np.zeros(len(layout.integrators))])
    of_levels = np.square(settings.K) @ np.square(levels[layout.channel])
    on_commands = np.square(loop.commands) @ mean_square + of_levels + level_u**2
    on_inputs = np.square(filters.C) @ of_filters + _variances(loop.inputs, X) + level_u**2

    on_states = np.zeros(len(X))
    sums = np.flatnonzero((plant.layout.kind == Kind.INTEGRATOR) & (plant.layout.age == 0))
    on_states[sums] = mean_square[sums]
    on_states[first_filter_state:] = np.square(filters.A) @ of_filters + of_filters

    columns = [
        loop.at_commands * np.sqrt(np.abs(on_commands)),
        loop.at_inputs * np.sqrt(np.abs(on_inputs)),
        np.diag(np.sqrt(np.abs(on_states))),
    ]
    return float(np.finfo(precision.dtype).eps) / np.sqrt(12) * np.hstack(columns)


def _variances(rows: np.ndarray, X: np.ndarray) -> np.ndarray:
    return np.sum((rows @ X) * rows, axis=1)


def _refuse(fault: str, advice: str) -> NoReturn:
    raise DeclarationError(
        f'With dtype="float32", rounding breaks this design: {fault}. {advice}, or export it with '
        'dtype="float64".'
    )
