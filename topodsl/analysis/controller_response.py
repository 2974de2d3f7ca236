"""The frequency response of the controller alone, and its parts.

Let U(z) be the response of ξ to the command v through the stored commands, and V(z) its response to
the newest readings through the stored outputs and the integrators. With the filters F(z), the
controller is

    u = F (I − KU)⁻¹ KV y.

An entry of depth d responds as z⁻ᵈ times the newest entry of its signal. So KU and KV are
polynomials in 1/z, apart from the integrators' factor 1 / (z − 1).
"""

from __future__ import annotations

import math

import numpy as np

from topodsl.plant.layout import Kind, Layout


def filter_response(layout: Layout, angles: np.ndarray) -> np.ndarray:
    """The diagonal of F, by [angle, input]."""
    response = np.ones((len(angles), layout.m), dtype=complex)
    for i in range(layout.m):
        system = layout.filter_of(i)
        if system is not None:
            response[:, i] = system.response(np.exp(1j * angles))
    return response


def on_commands(layout: Layout, matrix: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """``matrix`` · U at each angle, for a matrix on ξ."""
    one_sample = np.exp(-1j * angles)[:, None, None]
    return one_sample * _on_entries(Kind.INPUT, layout.m, layout, matrix, angles)


def on_readings(layout: Layout, matrix: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """``matrix`` · V at each angle. With an integrator, it is not finite at the angle 0."""
    response = _on_entries(Kind.OUTPUT, layout.p, layout, matrix, angles)
    if layout.integrators:
        summed = list(layout.integrators)
        on_sums = _on_entries(Kind.INTEGRATOR, layout.p, layout, matrix, angles)
        with np.errstate(all="ignore"):
            response[:, :, summed] += on_sums[:, :, summed] / np.expm1(1j * angles)[:, None, None]
    return response


def on_sensed(layout: Layout, matrix: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """`on_readings`, with a further column for each signal for feedforward."""
    response = on_readings(layout, matrix, angles)
    if not layout.q:
        return response
    feedforward = _on_entries(Kind.MEASURED, layout.q, layout, matrix, angles)
    return np.concatenate([response, feedforward], axis=2)


def entry_responses(layout: Layout, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How each visible entry of ξ responds to the one signal that it stores or sums.

    The first result is that signal's place among the commands, then the newest readings, and then
    the newest signals for feedforward. The second is the response, by [angle, entry].
    """
    kind = layout.kind[: layout.visible]
    signal = layout.signal[: layout.visible]
    is_command = kind == Kind.INPUT
    delays = layout.depth[: layout.visible] + is_command
    values = np.exp(-1j * np.outer(angles, delays))
    with np.errstate(all="ignore"):
        values[:, kind == Kind.INTEGRATOR] /= np.expm1(1j * angles)[:, None]
    first_place = layout.m * ~is_command + layout.p * (kind == Kind.MEASURED)
    return first_place + signal, values


def controller_response(layout: Layout, K: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """From the outputs y(k) to the plant's inputs u(k), by [angle, input, output]."""
    memory = np.eye(layout.m) - on_commands(layout, K, angles)
    commands = np.linalg.solve(memory, on_readings(layout, K, angles))
    compute_delay = np.exp(-1j * layout.compute_delay * angles)[:, None]
    return (compute_delay * filter_response(layout, angles))[:, :, None] * commands


def steady_gain(layout: Layout, K: np.ndarray) -> float:
    """The largest singular value of the response at z = 1. An integrator makes it infinite."""
    if K[:, layout.kind == Kind.INTEGRATOR].any():
        return math.inf
    zero = np.zeros(1)
    memory = np.eye(layout.m) - on_commands(layout, K, zero)[0].real
    readings = _on_entries(Kind.OUTPUT, layout.p, layout, K, zero)[0].real
    try:
        commands = np.linalg.solve(memory, readings)
    except np.linalg.LinAlgError:  # One of the controller's own poles is 1.
        return math.inf
    filters = map(layout.filter_of, range(layout.m))
    filter_gains = np.array([1.0 if system is None else system.steady_gain for system in filters])
    return float(np.linalg.norm(filter_gains[:, None] * commands, 2))


def _on_entries(
    kind: Kind, signals: int, layout: Layout, matrix: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """For each of the ``signals`` of one kind, the sum of its columns times z to the −depth."""
    entries = np.flatnonzero(layout.kind[: layout.visible] == kind)
    depths = layout.depth[entries]
    count = depths.max(initial=0) + 1
    taps = np.zeros((count, len(matrix), signals))
    taps[depths, :, layout.signal[entries]] = matrix[:, entries].T
    delays = np.exp(-1j * np.outer(angles, np.arange(count)))
    return (delays @ taps.reshape(count, -1)).reshape(len(angles), len(matrix), signals)
