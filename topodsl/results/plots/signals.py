"""The outputs or the inputs of a loop against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from topodsl.canvas import axes, chart, legend
from topodsl.checks import choose_from
from topodsl.errors import DeclarationError
from topodsl.plant.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = 10
"""The colours in matplotlib's cycle. Further lines repeat them with other dashes."""

_LINES_PER_LEGEND_COLUMN = 17
"""The legend gains a column for every so many lines, to stay within the figure's height."""

_DASHES = ("-", "--", ":")

SIGNAL_NAMES = {"y": "output", "u": "input"}


def check_signal(signal: Any) -> None:
    """Refuse a ``signal`` other than "y" and "u"."""
    if not isinstance(signal, str) or signal not in SIGNAL_NAMES:
        raise DeclarationError(f"Unknown `signal` {signal!r}. {choose_from(signal, SIGNAL_NAMES)}")


def draw_signals(
    layout: Layout,
    values: np.ndarray,
    signal: str,
    title: str,
    y_label: str,
    ax: Axes | None,
    dt: float | None = None,
) -> Axes:
    """Draw each column of ``values`` under its agent's name, against time if ``dt`` is known."""
    owners = layout.output_owner if signal == "y" else layout.input_owner
    ax = axes(ax, (7.0, 4.0))
    from matplotlib.ticker import MaxNLocator

    times = np.arange(len(values)) * (dt or 1)
    lines = []
    labels = []
    for k, agent in enumerate(owners):
        cycle, colour = divmod(k, _COLOURS)
        (line,) = ax.plot(
            times,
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
    chart(ax, title, "time (s)" if dt else "sample", y_label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=not dt, steps=[1, 2, 5, 10]))
    ax.margins(x=0.01)
    return ax


def draw_setpoints(ax: Axes, setpoints: np.ndarray) -> None:
    """Add a dotted line for each column of ``setpoints`` to the outputs that were just drawn."""
    for line, levels in zip(ax.lines[-setpoints.shape[1] :], setpoints.T, strict=True):
        style: dict[str, Any] = {"linestyle": ":", "linewidth": 1, "drawstyle": "steps-post"}
        ax.plot(line.get_xdata(), levels, color=line.get_color(), **style)
    ax.set_ylabel("output, with its set point dotted")
