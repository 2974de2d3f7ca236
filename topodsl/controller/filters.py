"""The filters between a controller's commands v and its inputs u, as one system.

    f(k+1) = A f(k) + B v(k),    u(k) = C f(k) + D v(k).

Both v and u are deviations from rest here. So f = 0 is at rest wherever the controller was reset,
and switching on gives no bump.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from topodsl.plant.layout import Layout

_WEAK_STEADY_GAIN = 0.01
"""A steady gain below this share of the gain on white noise says little of which command gives an
input. The filter is then treated as a washout, unless integrators have to work through it."""


class Filters(NamedTuple):
    """The filters of some inputs. ``A`` is block diagonal, and an input with none has D = 1."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    """The diagonal alone."""
    input_of_state: np.ndarray
    """For each state, the place of its input among these inputs."""
    present: np.ndarray
    """Whether each input has a filter."""
    inverse_gain: np.ndarray
    """The steady command that moves each input by 1. It is 0 for a washout, which has none."""
    runs_free: np.ndarray
    """Whether the input has a washout, behind commands that settle sooner than it does."""


def filters_of(
    layout: Layout, inputs: np.ndarray, on_integrators: np.ndarray, command_radius: float
) -> Filters:
    """The filters of the plant's ``inputs``, of which some have a gain ``on_integrators``."""
    whole = layout.input_filter
    states = np.flatnonzero(np.isin(layout.filter_input, inputs))
    present = np.isin(inputs, layout.filter_input)

    inverse_gain = np.ones(len(inputs))
    runs_free = np.zeros(len(inputs), bool)
    for place in np.flatnonzero(present):
        system = layout.filter_of(int(inputs[place]))
        assert system is not None
        least_gain = 0 if on_integrators[place] else _WEAK_STEADY_GAIN * system.white_noise_gain
        passes_constants = abs(system.steady_gain) > least_gain
        inverse_gain[place] = 1 / system.steady_gain if passes_constants else 0
        is_slower = np.abs(np.linalg.eigvals(system.A)).max() > command_radius
        runs_free[place] = is_slower and not passes_constants

    return Filters(
        A=whole.A[np.ix_(states, states)],
        B=whole.B[np.ix_(states, inputs)],
        C=whole.C[np.ix_(inputs, states)],
        D=np.diag(whole.D)[inputs],
        input_of_state=np.searchsorted(inputs, layout.filter_input[states]),
        present=present,
        inverse_gain=inverse_gain,
        runs_free=runs_free,
    )
