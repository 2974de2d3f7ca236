"""The closed loop's response to a step in the set point."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from topodsl.checks import real_array
from topodsl.plant.layout import Layout
from topodsl.results.plots.response import check_signal, draw, horizon, simulate, spectral_radius

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SETTLED = 0.01
"""A signal has settled once it stays within this share of its range from where it ends."""


def plot_setpoint(
    layout: Layout,
    K: np.ndarray,
    psi: np.ndarray,
    step: Callable[..., np.ndarray],
    offset: tuple[np.ndarray, np.ndarray] | None,
    setpoint: Any,
    signal: str,
    steps: int | None,
    ax: Axes | None,
) -> Axes:
    """Draw the outputs or inputs of the plant Ψ in the recording's units, as it leaves rest.

    ``step`` is the method of a new controller with the gain K, so the picture obeys its limits.
    Any measured signals stay at their level, which ``step`` must supply by itself.
    """
    check_signal(signal)
    aim = real_array("setpoint", setpoint)
    u0, y0 = offset or (np.zeros(layout.m), np.zeros(layout.p))
    radius = spectral_radius(layout, K, psi)
    # Limits slow the loop by an amount that only a run can tell.
    length = horizon(steps, radius, 1) * (8 if steps is None and radius < 1 else 1)
    calm = np.zeros((0, len(psi)))
    u, y = simulate(layout, psi, lambda _, y: step(y + y0, setpoint=aim) - u0, calm, length)
    if steps is None and radius < 1:
        both = np.hstack([u, y])
        moving = np.abs(both - both[-1]) > _SETTLED * np.ptp(both, axis=0)
        shown = 15 + int(1.2 * np.flatnonzero(moving.any(axis=1)).max(initial=0))
        u, y = u[:shown], y[:shown]

    title = "Set-point step" if radius < 1 else f"Set-point step (unstable, radius {radius:.4g})"
    if signal == "u":
        return draw(layout, u + u0, signal, title, "input", ax)
    ax = draw(layout, y + y0, signal, title, "output, with its set point dotted", ax)
    for line, level in zip(ax.lines[-layout.p :], aim.ravel(), strict=True):
        ax.axhline(level, color=line.get_color(), linestyle=":", linewidth=1)
    return ax
