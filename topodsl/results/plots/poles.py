"""The damping of the oscillating poles against their frequency."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from topodsl.canvas import BLUE, INK, ORANGE, PLAIN_TEXT, axes, chart, legend, plain_log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINEAR_RANGE = 10
"""Frequencies that span more than this factor get a logarithmic axis."""


class PolePoints(NamedTuple):
    """The frequency and the damping ratio of each oscillating pole."""

    frequency: np.ndarray
    damping: np.ndarray


def plot_poles(
    controlled: PolePoints, uncontrolled: PolePoints, unit: str, ax: Axes | None
) -> Axes:
    """Draw the poles with control as dots, and those without it as crosses."""
    ax = axes(ax)
    (dots,) = ax.plot(
        controlled.frequency, 100 * controlled.damping, "o", color=BLUE, markersize=6, clip_on=False
    )
    (crosses,) = ax.plot(
        uncontrolled.frequency, 100 * uncontrolled.damping, "x", color=ORANGE, markersize=7, mew=1.6
    )
    chart(ax, "Oscillating poles", f"frequency ({unit})", "damping ratio (%)")
    labels = [
        f"with control: {_least_damping(controlled)}",
        f"without control: {_least_damping(uncontrolled)}",
    ]
    legend(ax, [dots, crosses], labels, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)

    damping = np.append(controlled.damping, uncontrolled.damping)
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.set_ylim(100 * damping.min(initial=0) - 5, 103)
    frequency = np.append(controlled.frequency, uncontrolled.frequency)
    if len(frequency):
        _scale_frequency_axis(ax, frequency)
    else:
        ax.text(0.5, 0.5, "No pole oscillates.", ha="center", transform=ax.transAxes, **PLAIN_TEXT)
    return ax


def _least_damping(poles: PolePoints) -> str:
    if not len(poles.damping):
        return "none oscillates"
    return f"least {100 * poles.damping.min():.1f} %"


def _scale_frequency_axis(ax: Axes, frequency: np.ndarray) -> None:
    if frequency.max() > _MOST_LINEAR_RANGE * frequency.min():
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis, fine=True)
    else:
        ax.set_xlim(0, 1.1 * frequency.max())
