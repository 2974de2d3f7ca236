"""The gain's pattern, block by block."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from topodsl.canvas import INK, PLAIN_TEXT, axes
from topodsl.plant.layout import Kind, Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MOST_LABELS = 30
"""An axis gets no more labels than this, so that they do not overlap."""

_MOST_UPRIGHT_CHARACTERS = 50
"""The agents' names along the bottom are slanted if they would take more characters than this."""

_SMALLEST_SHARE_SHADED = 1e-4
"""The colours reach down to at most this share of the largest entry, to keep their contrast."""

_LEAST_SHADED_RANGE = 10
"""They span at least this factor, so that entries of about one size look alike."""

_PALEST_BLUE = 0.2
"""The blues below this are left out, so that a small entry never looks like a zero."""

_SLANTED: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def plot_gain(layout: Layout, K: np.ndarray, ax: Axes | None) -> Axes:
    """Draw |K| on a logarithmic scale, with exact zeros blank and the columns gathered by agent."""
    height_in_inches = float(np.clip(2.4 + 0.22 * layout.m, 3, 6))
    ax = axes(ax, (7.0, height_in_inches))
    columns = np.argsort(layout.owner, kind="stable")
    magnitudes = np.ma.masked_equal(np.abs(K[:, columns]), 0)
    _draw_magnitudes(ax, magnitudes)

    _label_agents(ax.xaxis, ax.axvline, layout, layout.owner[columns], may_slant=True)
    _label_agents(ax.yaxis, ax.axhline, layout, layout.input_owner, may_slant=False)
    ax.tick_params(length=0, labelsize="small")
    if layout.size <= _MOST_LABELS:
        top_axis = ax.secondary_xaxis("top")
        names = [_state_name(layout, column) for column in columns]
        top_axis.set_xticks(
            range(layout.size), names, rotation=90, fontsize="x-small", **PLAIN_TEXT
        )
        top_axis.tick_params(length=0)

    ax.set_title(f"The gain K: {magnitudes.count()} of {K.size} entries in use", **PLAIN_TEXT)
    ax.set_xlabel("sender: its signals", **PLAIN_TEXT)
    ax.set_ylabel("receiver: its inputs", **PLAIN_TEXT)
    return ax


def _draw_magnitudes(ax: Axes, magnitudes: np.ma.MaskedArray) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, LogNorm

    has_entries = magnitudes.count() > 0
    largest = float(magnitudes.max()) if has_entries else 1.0
    smallest = magnitudes.min() if has_entries else 0
    palest = np.clip(smallest, largest * _SMALLEST_SHARE_SHADED, largest / _LEAST_SHADED_RANGE)
    shades = ListedColormap(colormaps["Blues"](np.linspace(_PALEST_BLUE, 1, 256)))
    image = ax.imshow(magnitudes, cmap=shades, norm=LogNorm(float(palest), largest), aspect="auto")
    image.set_interpolation("nearest")
    colour_bar = ax.figure.colorbar(image, ax=ax, pad=0.02, aspect=25)
    colour_bar.set_label("magnitude (blank: exactly 0)", **PLAIN_TEXT)


def _label_agents(
    axis: Axis, draw_line: Callable[..., Any], layout: Layout, owners: np.ndarray, may_slant: bool
) -> None:
    """Name the agents at the middles of their blocks. If all are named, part them by lines."""
    agents, starts, sizes = np.unique(owners, return_index=True, return_counts=True)
    middles = starts + (sizes - 1) / 2
    stride = math.ceil(len(agents) / _MOST_LABELS)
    labels = [str(layout.label(agent)) for agent in agents[::stride]]
    style = PLAIN_TEXT
    if may_slant and max(map(len, labels)) * len(labels) > _MOST_UPRIGHT_CHARACTERS:
        style = PLAIN_TEXT | _SLANTED
    axis.set_ticks(middles[::stride], labels, **style)
    if stride == 1:
        for start in starts[1:]:
            draw_line(start - 0.5, color=INK, linewidth=0.5)


def _state_name(layout: Layout, column: int) -> str:
    """The name of one entry of ξ, such as y2(k−1).

    An integrator's present value has no time. Of a filtered input, ξ holds the command v.
    """
    state = layout.states[column]
    letters = {
        Kind.INPUT: "u",
        Kind.OUTPUT: "x" if layout.lags is None else "y",
        Kind.MEASURED: "w",
        Kind.INTEGRATOR: "Σy",
    }
    is_command = state.kind == Kind.INPUT and layout.filter_of(state.signal) is not None
    letter = "v" if is_command else letters[state.kind]
    name = f"{letter}{state.signal}"
    if state.age:
        return f"{name}(k−{state.age})"
    if state.kind == Kind.INTEGRATOR:
        return name
    return f"{name}(k)"
