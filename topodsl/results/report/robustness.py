"""The sections on what the loop can bear at each operating point: margins, damping and outages."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

import numpy as np

from topodsl.analysis.margins import Margins
from topodsl.analysis.modes import Modes
from topodsl.canvas import BLUE
from topodsl.results.plots.poles import PolePoints, plot_poles
from topodsl.results.report.analysis import Analysis, Band, Point, least_damped
from topodsl.results.report.markup import (
    Content,
    bad,
    element,
    facts,
    link,
    listed,
    name,
    note,
    number,
    paragraph,
    percent,
    section,
    table,
)
from topodsl.results.report.pictures import WIDE, Gallery
from topodsl.results.robustness import THIN_MARGIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTROLLER_ROWS = ("controller", "slowest pole", "steady gain")
"""The rows of the printed margins that are the same at every operating point."""

_MOST_STATES_WITH_LOSS = 300
"""The loss that a larger loop bears is left out, since it would take most of the report's time."""

_MOST_NAMED = 12
"""A cell names so many links or agents, and counts the rest."""


def margins(analysis: Analysis) -> Element:
    """A row of margins for each operating point, and the figures of the controller alone."""
    design = analysis.design
    heads = ["Operating point", "Disk, inputs", "Disk, sensors", "Gain", "Phase", "Input delay"]
    explanation = (
        "A disk margin holds at all inputs, or at all sensors, at once. The one at the inputs "
        "allows each input's gain to lie between the two factors, or its phase to move that far. A "
        "delay is the most further samples that leave the loop stable."
    )
    largest_loop = max(point.loop.layout.size for point in analysis.points)
    with_loss = bool(design.links) and largest_loop <= _MOST_STATES_WITH_LOSS
    if design.links:
        heads.append("Link delay")
    if with_loss:
        heads.append("Loss")
        explanation += (
            " The loss is the largest share of messages on all links that leaves it stable in the "
            "mean square."
        )
    elif design.links:
        explanation += " The loss that so large a loop bears is left to design.margins().loss."
    rows = [
        [name(point.name), *_margin_cells(point.margins, with_loss)][: len(heads)]
        for point in analysis.points
    ]
    of_controller = [
        (heading.capitalize(), text)
        for heading, text in analysis.points[0].margins._rows()
        if heading in _CONTROLLER_ROWS
    ]
    return section(
        "margins", "Margins", table(heads, rows, "numbers"), note(explanation), facts(of_controller)
    )


def _margin_cells(margins: Margins, with_loss: bool) -> list[Content]:
    if not margins.stable:
        return [bad("UNSTABLE"), *["–"] * 6]
    low, high = margins.gain
    return [
        _disk(margins.disk),
        _disk(margins.output_disk),
        f"{low:.2f} to {number(high)}",
        f"±{margins.phase:.0f}°",
        _delay(margins.input_delay, margins.dt),
        _delay(margins.link_delay, margins.dt),
        _loss(margins) if with_loss else "–",
    ]


def _loss(margins: Margins) -> str:
    return "any" if margins.loss == 1 else percent(math.floor(100 * margins.loss) / 100, 0)


def _disk(margin: float) -> Content:
    return bad(f"{margin:.3f}") if margin < THIN_MARGIN else f"{margin:.3f}"


def _delay(samples: float, dt: float | None) -> Content:
    if math.isinf(samples):
        return "any"
    if not samples:
        return bad("0")
    return [str(samples), element("small", f" ({number(samples * dt)} s)") if dt else None]


def damping(analysis: Analysis, gallery: Gallery) -> Element:
    """The cost and the least damped pole at each operating point, and a picture of all poles."""
    design = analysis.design
    points = analysis.points
    band = analysis.band
    unit = points[0].poles.unit
    has_costs = len(design.scenario_costs) == len(points) > 1

    heads = ["Operating point", "Least damping", "With no control", "Spectral radius"]
    explanation = f"Each damping ratio is followed by its pole's frequency, in {unit}."
    if band is not None:
        heads[1:3] = ["Least damping in the band", "At any frequency", "In the band, no control"]
        low, high = band
        explanation += f" The band in which damping was asked for is {low:g} to {high:g} Hz."
    if has_costs:
        heads.append("Cost, at most")
    rows = []
    for k, point in enumerate(points):
        closed = point.poles.closed
        row = [name(point.name), _least(closed, band, unit)]
        if band is not None:
            row.append(_least(closed, None, unit))
        row += [_least(point.poles.open, band, unit), number(closed.radius, 5)]
        if has_costs:
            row.append(number(design.scenario_costs[k], 4))
        rows.append(row)

    controlled = _all_poles([point.poles.closed for point in points])
    uncontrolled = _all_poles([point.poles.open for point in points])

    def draw(ax: Axes) -> None:
        plot_poles(controlled, uncontrolled, unit, ax)
        if band is not None:
            shown = ax.get_xlim()
            ax.axvspan(max(band[0], shown[0]), band[1], color=BLUE, alpha=0.07, linewidth=0)
            ax.set_xlim(shown)

    picture = None
    if len(controlled.damping) or len(uncontrolled.damping):
        where = " at all operating points" if len(points) > 1 else ""
        shading = "" if band is None else " The band is shaded."
        picture = gallery.figure(f"The oscillating poles{where}.{shading}", draw, size=WIDE)
    title = "Damping and cost" if has_costs else "Damping"
    return section("damping", title, table(heads, rows, "numbers"), note(explanation), picture)


def _least(modes: Modes, band: Band | None, unit: str) -> Content:
    mode = least_damped(modes, band)
    if mode is None:
        return "none oscillates"
    short_unit = " Hz" if unit == "Hz" else ""
    return [percent(mode.damping), element("small", f" at {number(mode.frequency)}{short_unit}")]


def _all_poles(of_each_point: list[Modes]) -> PolePoints:
    return PolePoints(
        frequency=np.concatenate([modes.frequency for modes in of_each_point]),
        damping=np.concatenate([modes.damping for modes in of_each_point]),
    )


def outages(analysis: Analysis) -> Element:
    """For each operating point, the failures of links that leave the loop unstable."""
    design = analysis.design
    if not design.links:
        return section("outages", "Outages", paragraph("The design has no link that could fail."))
    groups = design._declared_groups()
    heads = ["Operating point", "Any one link down", "Any one agent off the network"]
    if groups:
        heads.append("Any one declared group down")
    heads.append("All links down")
    rows = [_outage_row(point, has_groups=bool(groups)) for point in analysis.points]

    label = design.layout.label
    index = design.layout.index
    declared = []
    for k, group in enumerate(groups, 1):
        members = [
            link((label(index(sender)), label(index(receiver)))) for sender, receiver in group
        ]
        declared.append((f"Group {k}", listed(members)))
    explanation = (
        "While a link is down, its receiver holds the last values that it got. An agent that is "
        "off the network loses all of its links, and goes on with its own measurements."
    )
    return section(
        "outages",
        "Outages",
        table(heads, rows, "words"),
        note(explanation),
        facts(declared) if declared else None,
    )


def _outage_row(point: Point, has_groups: bool) -> list[Content]:
    margins = point.margins
    row = [
        name(point.name),
        _outcome([link(pair) for pair in margins.outages]),
        _outcome([name(agent) for agent in margins.site_outages]),
    ]
    if has_groups:
        groups = [["(", listed(list(map(link, group))), ")"] for group in margins.group_outages]
        row.append(_outcome(groups))
    return [*row, "stable" if point.survives_blackout else bad("unstable")]


def _outcome(unstable: Sequence[Content]) -> Content:
    if not unstable:
        return "stable"
    without = " without " if len(unstable) == 1 else " without any one of "
    return [bad("unstable"), without, listed(unstable, _MOST_NAMED)]
