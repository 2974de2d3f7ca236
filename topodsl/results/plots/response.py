"""The closed loop's response over time, to a disturbance or to a step in the set point.

Both pictures start from rest, and simulate the plant Ψ under a disturbance d:

    y(k) = Ψ [ξ(k); u(k)] + d(k),    ξ(k+1) = A ξ(k) + B u(k) + E y(k),

where A, B and E shift the newest samples into ξ.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from topodsl.canvas import axes, chart, legend
from topodsl.checks import choose_from, is_whole, real_array, shape_of
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Layout
from topodsl.results.gain import GainOnPlant

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SETTLED_SHARE = 0.01
"""A mode has settled once it has decayed to this share, and a signal once it stays within this
share of its range from where it ends."""

_LEAST_SETTLING_STEPS = 15
"""Even a deadbeat loop is drawn for so many samples, to show that it stays at rest."""

_MOST_SETTLING_STEPS = 2000
"""A slow loop is simulated for no more samples than this, which bounds the time."""

_UNSTABLE_STEPS = 50
"""An unstable loop never settles, and is drawn for so many samples."""

_SLOWDOWN_BY_LIMITS = 8
"""Limits slow a loop by an amount that only a run can tell, so a step runs this many times longer.
"""

_SHOWN_PER_SETTLING_TIME = 1.2
"""That run is then cut at this many times the samples that it took to settle."""

_LARGEST_STATE = 1e100
"""A run stops once a state is larger than this, before an unstable loop overflows."""

_COLOURS = 10
"""The colours in matplotlib's cycle. Further lines repeat them with other dashes."""

_LINES_PER_LEGEND_COLUMN = 17
"""The legend gains a column for every so many lines, to stay within the figure's height."""

_DASHES = ("-", "--", ":")
_SIGNAL_NAMES = {"y": "output", "u": "input"}


def plot_response(
    gain_on_plant: GainOnPlant, *, signal: str, disturbance: Any, steps: int | None, ax: Axes | None
) -> Axes:
    """Draw each output or input under u = Kξ, for the arguments of `Design.plot_response`."""
    layout, K, plant_set = gain_on_plant
    _check_signal(signal)
    radius = _spectral_radius(gain_on_plant)
    d = _disturbance_rows(disturbance, layout, plant_set.disturbance)
    steps = _horizon(steps, radius, driven_steps=len(d))
    u, y = _simulate(layout, plant_set.centre, lambda xi, _: K @ xi, d, steps)

    unstable = "" if radius < 1 else "unstable, "
    title = f"Closed-loop response ({unstable}spectral radius {radius:.4g})"
    y_label = f"{_SIGNAL_NAMES[signal]}, from the operating point"
    values = y if signal == "y" else u
    return _draw_signals(layout, values, signal, title, y_label, ax)


def plot_setpoint(
    gain_on_plant: GainOnPlant,
    *,
    step: Callable[..., np.ndarray],
    operating_point: tuple[np.ndarray, np.ndarray],
    setpoint: Any,
    signal: str,
    steps: int | None,
    ax: Axes | None,
) -> Axes:
    """Draw the outputs or inputs in the recording's units, as they leave the operating point.

    ``step`` is the method of a new controller with the gain K, so the picture obeys its limits.
    Any measured signals stay at their level, which ``step`` must supply by itself.
    """
    layout = gain_on_plant.layout
    psi = gain_on_plant.plant_set.centre
    _check_signal(signal)
    wanted_outputs = real_array("setpoint", setpoint)
    u0, y0 = operating_point

    def law(_: np.ndarray, y: np.ndarray) -> np.ndarray:
        return step(y + y0, setpoint=wanted_outputs) - u0

    radius = _spectral_radius(gain_on_plant)
    horizon = _horizon(steps, radius, driven_steps=1)
    no_disturbance = np.zeros((0, len(psi)))
    if steps is None and radius < 1:
        u, y = _simulate(layout, psi, law, no_disturbance, _SLOWDOWN_BY_LIMITS * horizon)
        shown = _steps_until_settled(np.hstack([u, y]))
        u = u[:shown]
        y = y[:shown]
    else:
        u, y = _simulate(layout, psi, law, no_disturbance, horizon)

    title = "Set-point step" if radius < 1 else f"Set-point step (unstable, radius {radius:.4g})"
    if signal == "u":
        return _draw_signals(layout, u + u0, signal, title, "input", ax)
    ax = _draw_signals(layout, y + y0, signal, title, "output, with its set point dotted", ax)
    for line, level in zip(ax.lines[-layout.p :], wanted_outputs.ravel(), strict=True):
        ax.axhline(level, color=line.get_color(), linestyle=":", linewidth=1)
    return ax


def _check_signal(signal: Any) -> None:
    if not isinstance(signal, str) or signal not in _SIGNAL_NAMES:
        raise DeclarationError(f"Unknown `signal` {signal!r}. {choose_from(signal, _SIGNAL_NAMES)}")


def _disturbance_rows(disturbance: Any, layout: Layout, root: np.ndarray | None) -> np.ndarray:
    """The disturbance as a row for each sample, with an entry for each row of Ψ.

    ``root`` is a square root of the covariance of d. If it is known, a disturbance that is given as
    one number is a pulse of that many standard deviations.
    """
    d = real_array("disturbance", disturbance)
    outputs = layout.p
    if d.ndim == 0 and root is not None:
        deviations = np.linalg.norm(root, axis=1)
        return d * deviations[None]
    rows = np.full((1, outputs), d) if d.ndim == 0 else np.atleast_2d(d)
    if rows.ndim != 2 or rows.shape[1] not in (outputs, outputs + layout.q):
        message = (
            f"`disturbance` has the shape {shape_of(d)} and the plant has {outputs} outputs: pass "
            f"a number or {outputs} of them for a pulse, or one row of {outputs} for each sample."
        )
        if layout.q:
            message += f" Each may go on with the {layout.q} measured signals."
        raise DeclarationError(message)
    return np.pad(rows, [(0, 0), (0, layout.rows - rows.shape[1])])


def _spectral_radius(gain_on_plant: GainOnPlant) -> float:
    layout, K, plant_set = gain_on_plant
    A, B, _ = layout.dynamics(plant_set.centre)
    return float(np.abs(np.linalg.eigvals(A + B @ K)).max())


def _horizon(steps: int | None, radius: float, driven_steps: int) -> int:
    """The user's ``steps``, or enough for the loop to settle once nothing drives it."""
    if steps is not None:
        if not is_whole(steps) or steps < 2:
            raise DeclarationError(f"`steps` must be a whole number from 2 up; got {steps!r}.")
        return int(steps)
    if radius < 1:
        settling = math.log(_SETTLED_SHARE) / math.log(radius) if radius > 0 else 0
        return driven_steps + int(np.clip(settling, _LEAST_SETTLING_STEPS, _MOST_SETTLING_STEPS))
    return driven_steps + _UNSTABLE_STEPS


def _steps_until_settled(signals: np.ndarray) -> int:
    """How many rows show every column settle, with some to spare."""
    is_moving = np.abs(signals - signals[-1]) > _SETTLED_SHARE * np.ptp(signals, axis=0)
    last_move = np.flatnonzero(is_moving.any(axis=1)).max(initial=0)
    return _LEAST_SETTLING_STEPS + int(_SHOWN_PER_SETTLING_TIME * last_move)


def _simulate(
    layout: Layout,
    psi: np.ndarray,
    law: Callable[[np.ndarray, np.ndarray], np.ndarray],
    d: np.ndarray,
    steps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows u(k) and y(k) of the loop in which ``law`` maps ξ and the newest y to the next u.

    With no compute delay, as under state feedback, y(0) = d(0) already acts on u(0).
    """
    A, B, E = layout.shift
    xi = np.zeros(layout.size)
    u = np.zeros(layout.m)
    inputs = []
    outputs = []
    for k in range(steps):
        disturbance = d[k] if k < len(d) else 0
        y = psi @ np.append(xi, u) + disturbance
        xi = A @ xi + B @ u + E @ y
        next_u = law(xi, y[: layout.p])
        inputs.append(u if layout.compute_delay else next_u)
        outputs.append(y[: layout.p])
        u = next_u
        if np.abs(xi).max() > _LARGEST_STATE:
            break
    return np.array(inputs), np.array(outputs)


def _draw_signals(
    layout: Layout, values: np.ndarray, signal: str, title: str, y_label: str, ax: Axes | None
) -> Axes:
    """Draw a line for each column of ``values``, under its agent's name."""
    owners = layout.output_owner if signal == "y" else layout.input_owner
    ax = axes(ax, (7.0, 4.0))
    from matplotlib.ticker import MaxNLocator

    lines = []
    labels = []
    for k, agent in enumerate(owners):
        cycle, colour = divmod(k, _COLOURS)
        (line,) = ax.plot(
            values[:, k],
            color=f"C{colour}",
            linestyle=_DASHES[cycle % len(_DASHES)],
            linewidth=1.4 if len(owners) <= _COLOURS else 1.0,
            drawstyle="default" if signal == "y" else "steps-post",
        )
        label = layout.names[agent] if layout.names else f"agent {agent}"
        if np.sum(owners == agent) > 1:
            label += f", {signal}{k}"
        lines.append(line)
        labels.append(label)

    if len(lines) <= _COLOURS * len(_DASHES):  # Beyond that, two lines would look the same.
        columns = 1 + len(lines) // _LINES_PER_LEGEND_COLUMN
        legend(ax, lines, labels, loc="upper left", bbox_to_anchor=(1, 1), ncol=columns)
    chart(ax, title, "sample", y_label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.margins(x=0.01)
    return ax
