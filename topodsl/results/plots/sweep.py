"""The trade-off between links and control cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

from topodsl.canvas import BLUE, INK, ORANGE, PLAIN_TEXT, axes, chart, legend, plain_log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.ticker import Locator

_MOST_LINEAR_PRICE_RANGE = 20
"""Prices that span more than this factor get a logarithmic axis."""

_MOST_LINEAR_COST_RANGE = 10
"""The same for the control costs."""


class SweepPoint(NamedTuple):
    """One design of a sweep: its number of links, the cost per link, and its control costs."""

    links: int
    price: float
    control_cost: float | None
    true_cost: float | None


def plot_sweep(points: Sequence[SweepPoint], ax: Axes | None) -> Axes:
    """Draw the control cost against the links, or with no such cost the links against price."""
    ax = axes(ax)
    if any(point.control_cost is None for point in points):
        _draw_links_against_price(ax, points)
    else:
        _draw_cost_against_links(ax, points)
    return ax


def _draw_links_against_price(ax: Axes, points: Sequence[SweepPoint]) -> None:
    points = sorted(points, key=lambda point: (point.price, point.links))
    prices = [point.price for point in points]
    links = [point.links for point in points]
    ax.plot(prices, links, "o-", color=BLUE)
    chart(ax, "Links against their cost", "cost per link", "links")
    ax.yaxis.set_major_locator(_ticks_at_whole_numbers())
    if 0 < _MOST_LINEAR_PRICE_RANGE * prices[0] < prices[-1]:
        ax.set_xscale("log")


def _draw_cost_against_links(ax: Axes, points: Sequence[SweepPoint]) -> None:
    points = sorted(points, key=lambda point: (point.links, -point.price))
    links = [point.links for point in points]
    bounds = [point.control_cost for point in points if point.control_cost is not None]
    true_costs = [point.true_cost for point in points if point.true_cost is not None]

    lines = ax.plot(links, bounds, "o-", color=BLUE, markersize=5)
    labels = ["bound on the control cost, marked with the cost per link"]
    if true_costs:
        lines += ax.plot(links, true_costs, "s--", color=ORANGE, markersize=5)
        unstable = " (none where unstable)" if math.inf in true_costs else ""
        labels.append(f"cost on the given plant{unstable}")
    _mark_prices(ax, points)

    chart(ax, "Control cost against links", "links", "control cost")
    legend(ax, lines, labels, loc="upper right")
    ax.xaxis.set_major_locator(_ticks_at_whole_numbers())
    if 0 < _MOST_LINEAR_COST_RANGE * min(bounds) < max(bounds):
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis, fine=True)
    ax.margins(x=0.08, y=0.12)


def _mark_prices(ax: Axes, points: Sequence[SweepPoint]) -> None:
    """Write the price beside each point. Points that coincide share one range of prices."""
    for _, group in groupby(points, key=lambda point: (point.links, f"{point.control_cost:.3g}")):
        dearest, *cheaper = group
        assert dearest.control_cost is not None
        text = f"{dearest.price:.4g}"
        if cheaper:
            text = f"{cheaper[-1].price:.4g} to {text}"
        ax.annotate(
            text,
            xy=(dearest.links, dearest.control_cost),
            xytext=(4, 5),
            textcoords="offset points",
            fontsize="small",
            color=INK,
            **PLAIN_TEXT,
        )


def _ticks_at_whole_numbers() -> Locator:
    from matplotlib.ticker import MaxNLocator

    return MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
