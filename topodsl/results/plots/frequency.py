"""The gains of a controller and of its loop's sensitivities, against frequency."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from topodsl.canvas import BLUE, GREY, INK, ORANGE, axes, chart, legend, plain_log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RANGE_SHOWN = 1e4
"""The axis reaches down to this factor below each curve's peak, since a zero of a filter would
otherwise squeeze all that matters into a strip."""

_HEADROOM = 1.3
"""The axis goes this factor beyond the curves."""


class FrequencyGains(NamedTuple):
    """At each frequency, the largest gain of the controller and of the two sensitivities."""

    frequency: np.ndarray
    unit: str
    controller: np.ndarray
    at_inputs: np.ndarray
    at_outputs: np.ndarray


def plot_frequency(gains: FrequencyGains, is_stable: bool, ax: Axes | None) -> Axes:
    """Draw the three gains on logarithmic axes, with the sensitivities' peaks in the legend."""
    ax = axes(ax, (6.4, 4.4))
    frequency = gains.frequency
    lines = ax.plot(frequency, gains.controller, color=INK)
    lines += ax.plot(frequency, gains.at_inputs, color=BLUE)
    lines += ax.plot(frequency, gains.at_outputs, color=ORANGE, linestyle="--")
    labels = [
        "controller, from y to u" if gains.controller.any() else "controller: zero",
        f"sensitivity at the inputs: peak {np.nanmax(gains.at_inputs):.3g}",
        f"sensitivity at the outputs: peak {np.nanmax(gains.at_outputs):.3g}",
    ]
    title = "Frequency response" if is_stable else "Frequency response (the loop is unstable)"
    frequency_chart(ax, title, gains.unit)
    mark_unit_gain(ax)
    legend(ax, lines, labels, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    return ax


def frequency_chart(ax: Axes, title: str, unit: str) -> None:
    """Put the curves that were drawn on logarithmic axes."""
    curves = [np.asarray(line.get_ydata()) for line in ax.lines]
    positive = [curve[curve > 0] for curve in curves if np.any(curve > 0)]
    highest = max((curve.max() for curve in positive), default=1)
    floors = [max(curve.min(), curve.max() / _MOST_RANGE_SHOWN) for curve in positive]
    ax.set_ylim(min(floors, default=1) / _HEADROOM, highest * _HEADROOM)
    ax.set(xscale="log", yscale="log")
    ax.margins(x=0)
    chart(ax, title, f"frequency ({unit})", "largest gain")
    plain_log_ticks(ax.xaxis, fine=False)
    plain_log_ticks(ax.yaxis, fine=True)


def mark_unit_gain(ax: Axes) -> None:
    """Draw the line of gain 1, above which a sensitivity amplifies a disturbance."""
    ax.axhline(1, color=GREY, linewidth=1, zorder=1)
