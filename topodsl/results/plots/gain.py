"""The gain's pattern, block by block."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from topodsl.canvas import INK, PLAIN, axes
from topodsl.plant.layout import Kind, Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 30
_SLANT: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def plot_gain(layout: Layout, K: np.ndarray, ax: Axes | None) -> Axes:
    """Draw |K| on a logarithmic scale, with exact zeros blank and the columns gathered by agent."""
    ax = axes(ax, (7.0, float(np.clip(2.4 + 0.22 * layout.m, 3, 6))))
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, LogNorm

    order = np.argsort(layout.owner, kind="stable")
    size = np.ma.masked_equal(np.abs(K[:, order]), 0)
    top = float(size.max()) if size.count() else 1.0
    bottom = float(np.clip(size.min() if size.count() else 0, top * 1e-4, top / 10))
    # The palest blues are left out, so that a small entry never looks like a zero.
    shades = ListedColormap(colormaps["Blues"](np.linspace(0.2, 1, 256)))
    image = ax.imshow(size, cmap=shades, norm=LogNorm(bottom, top), aspect="auto")
    image.set_interpolation("nearest")
    bar = ax.figure.colorbar(image, ax=ax, pad=0.02, aspect=25)
    bar.set_label("magnitude (blank: exactly 0)", **PLAIN)

    for axis, owner, rule in (
        (ax.xaxis, layout.owner[order], ax.axvline),
        (ax.yaxis, layout.input_owner, ax.axhline),
    ):
        agents, first, count = np.unique(owner, return_index=True, return_counts=True)
        every = -(-len(agents) // _MOST_LABELS)
        labels = [str(layout.label(agent)) for agent in agents[::every]]
        slanted = axis is ax.xaxis and max(map(len, labels)) * len(labels) > 50
        style = PLAIN | (_SLANT if slanted else {})
        axis.set_ticks((first + (count - 1) / 2)[::every], labels, **style)
        if every == 1:
            for edge in first[1:]:
                rule(edge - 0.5, color=INK, linewidth=0.5)
    ax.tick_params(length=0, labelsize="small")
    if layout.size <= _MOST_LABELS:
        above = ax.secondary_xaxis("top")
        entries = [_entry(layout, column) for column in order]
        above.set_xticks(range(layout.size), entries, rotation=90, fontsize="x-small", **PLAIN)
        above.tick_params(length=0)
    ax.set_title(f"The gain K: {size.count()} of {K.size} entries in use", **PLAIN)
    ax.set_xlabel("sender: its signals", **PLAIN)
    ax.set_ylabel("receiver: its inputs", **PLAIN)
    return ax


def _entry(layout: Layout, column: int) -> str:
    """The name of one entry of ξ, such as y2(k−1). An integrator's present value has no time."""
    kind, signal, age, _ = layout.states[column]
    output = "x" if layout.lags is None else "y"
    letter = {Kind.INPUT: "u", Kind.OUTPUT: output, Kind.MEASURED: "w", Kind.INTEGRATOR: "Σy"}[kind]
    now = "" if kind == Kind.INTEGRATOR else "(k)"
    return f"{letter}{signal}{f'(k−{age})' if age else now}"
