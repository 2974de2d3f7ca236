"""The damping of the oscillating poles against their frequency."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from topodsl.canvas import BLUE, INK, ORANGE, PLAIN, axes, chart, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Points = tuple[np.ndarray, np.ndarray]
"""Frequencies, and the damping ratios at them."""


def plot_poles(closed: Points, opened: Points, unit: str, ax: Axes | None) -> Axes:
    """The poles with control as dots, and those without it as crosses."""
    ax = axes(ax)
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    handles = [
        *ax.plot(closed[0], 100 * closed[1], "o", color=BLUE, markersize=6, clip_on=False),
        *ax.plot(opened[0], 100 * opened[1], "x", color=ORANGE, markersize=7, mew=1.6),
    ]
    chart(ax, "Oscillating poles", f"frequency ({unit})", "damping ratio (%)")
    labels = [
        f"{name}: " + (f"least {100 * damping.min():.1f} %" if len(damping) else "none oscillates")
        for name, (_, damping) in (("with control", closed), ("without control", opened))
    ]
    legend(ax, handles, labels, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    frequency, damping = np.append(closed[0], opened[0]), np.append(closed[1], opened[1])
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.set_ylim(100 * damping.min(initial=0) - 5, 103)
    if not len(frequency):
        ax.text(0.5, 0.5, "No pole oscillates.", ha="center", transform=ax.transAxes, **PLAIN)
    elif (span := frequency.max() / frequency.min()) > 10:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 1000 else (1,)))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.set_xlim(0, 1.1 * frequency.max())
    return ax
