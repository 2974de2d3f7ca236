"""The damping of the oscillating poles against their frequency."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from topodsl.canvas import BLUE, INK, ORANGE, PLAIN_TEXT, axes, chart, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINEAR_RANGE = 10
"""Frequencies that span more than this factor get a logarithmic axis."""

_MOST_RANGE_WITH_FINE_TICKS = 1000
"""From this factor up, that axis has room for ticks at the powers of ten alone."""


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
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    frequency_range = frequency.max() / frequency.min()
    if frequency_range > _MOST_LINEAR_RANGE:
        ticks_per_decade = (1, 2, 5) if frequency_range < _MOST_RANGE_WITH_FINE_TICKS else (1,)
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=ticks_per_decade))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.set_xlim(0, 1.1 * frequency.max())
