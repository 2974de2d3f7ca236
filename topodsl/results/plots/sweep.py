"""The trade-off between links and control cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

from topodsl.canvas import BLUE, INK, ORANGE, PLAIN, axes, chart, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SweepPoint(NamedTuple):
    """One design of a sweep."""

    links: int
    price: float
    bound: float | None
    true_cost: float | None


def plot_sweep(points: Sequence[SweepPoint], ax: Axes | None) -> Axes:
    """Draw the control cost against the links, or with no such cost the links against price."""
    ax = axes(ax)
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

    whole = MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    if any(point.bound is None for point in points):
        prices, links = zip(*sorted((point.price, point.links) for point in points), strict=True)
        ax.plot(prices, links, "o-", color=BLUE)
        chart(ax, "Links against their cost", "cost per link", "links")
        ax.yaxis.set_major_locator(whole)
        if 0 < 20 * prices[0] < prices[-1]:
            ax.set_xscale("log")
        return ax

    points = sorted(points, key=lambda point: (point.links, -point.price))
    counts, bounds = [point.links for point in points], [point.bound or 0.0 for point in points]
    lines = {"bound on the control cost, marked with the cost per link": (bounds, "o-", BLUE)}
    if points[0].true_cost is not None:
        costs = [point.true_cost or 0.0 for point in points]
        unstable = " (none where unstable)" if math.inf in costs else ""
        lines[f"cost on the given plant{unstable}"] = costs, "s--", ORANGE
    drawn = [ax.plot(counts, y, style, color=c, markersize=5)[0] for y, style, c in lines.values()]
    for _, same in groupby(points, lambda point: (point.links, f"{point.bound:.3g}")):
        first, *rest = same
        ax.annotate(
            (f"{rest[-1].price:.4g} to " if rest else "") + f"{first.price:.4g}",
            (first.links, first.bound or 0.0),
            (4, 5),
            textcoords="offset points",
            fontsize="small",
            color=INK,
            **PLAIN,
        )
    chart(ax, "Control cost against links", "links", "control cost")
    legend(ax, drawn, list(lines), loc="upper right")
    ax.xaxis.set_major_locator(whole)
    if 0 < 10 * min(bounds) < max(bounds):
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.margins(x=0.08, y=0.12)
    return ax
