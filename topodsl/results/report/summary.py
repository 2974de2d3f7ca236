"""The top of the page: the verdict, what needs attention, and the main figures."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sized
from xml.etree.ElementTree import Element

from topodsl.analysis.margins import SLOW_RADIUS
from topodsl.canvas import counted
from topodsl.results.report.analysis import Analysis, Mode, Point, least_damped
from topodsl.results.report.markup import (
    Content,
    bullets,
    element,
    listed,
    name,
    number,
    paragraph,
    percent,
)
from topodsl.results.robustness import THIN_MARGIN

_MOST_POINTS_NAMED = 5
"""A remark names so many operating points, and counts the rest."""

_STATUS_IN_WORDS = {
    "optimal": "The design is proved optimal for the declared problem",
    "feasible": "The design meets the declared demands, and may not be the best that does",
    "infeasible": "There is no controller: it is proved that none solves the declared problem",
    "unknown": "There is no controller: none was found, and it is not proved that none exists",
}


def summary(analysis: Analysis) -> Content:
    """The verdict, and below it the main figures if there are any."""
    if not analysis.points:
        return _verdict(analysis)
    return [_verdict(analysis), element("div.tiles", _tiles(analysis))]


def _verdict(analysis: Analysis) -> Element:
    design = analysis.design
    verification = analysis.verification
    status = _STATUS_IN_WORDS[design.status]
    concerns = list(_concerns(analysis))
    if design.gain is None:
        headline = f"{status}."
        detail = design.reason
    elif verification is None:
        headline = "The gain is not verified."
        detail = "The design has no certificate, so it holds no plant on which to analyse the gain."
    elif not verification:
        headline = "The certificate does NOT verify."
        detail = f"These checks failed: {', '.join(verification.failed)}."
    else:
        headline = "The certificate verifies."
        detail = f"{status}."
        if concerns:
            detail += " These points need attention:"

    kind = ".attention" if concerns else ""
    if not verification:
        kind = ".failed"
    opening = paragraph(element("strong", headline), " ", detail)
    return element(f"div.verdict{kind}", opening, bullets(concerns) if concerns else None)


def _concerns(analysis: Analysis) -> Iterator[Content]:
    """What a reviewer should look at, each with a link to its section."""
    design = analysis.design
    for anchor, text, applies in _LOOP_CONCERNS:
        names = [name(point.name) for point in analysis.points if applies(point)]
        if not names:
            continue
        where: Content = None
        if len(analysis.points) > 1:
            everywhere = len(names) == len(analysis.points)
            places = "every operating point" if everywhere else listed(names, _MOST_POINTS_NAMED)
            where = [" (", places, ")"]
        yield [element("a", text, href=f"#{anchor}"), where, "."]

    remarks = []
    if analysis.points:
        margins = analysis.points[0].margins
        if not margins.controller_stable:
            remarks.append(("margins", "The controller is unstable by itself"))
        elif margins.controller_radius > SLOW_RADIUS:
            remarks.append(("margins", "The controller has a very slow pole of its own"))
        if not design.K.any():
            remarks.append(("promises", "The gain is zero, so there is no control at all"))
        elif _costs_more_than_no_control(analysis):
            remarks.append(("promises", "The promised cost is above that of no control"))
    if any(check.alarming for check in design.cross_checks):
        remarks.append(("data", "The loop is unstable on another fit to the same recording"))
    if design.dt_source in ("size", "assumed"):
        remarks.append(("data", "The sampling time rests on a unit that was only assumed"))
    findings = sum(len(recording.findings) for recording in design.recordings or ())
    if findings:
        remarks.append(("data", f"The data has suspect samples: {counted(findings, 'finding')}"))
    for anchor, text in remarks:
        yield [element("a", text, href=f"#{anchor}"), "."]


def _fails_in_outage(point: Point, outages: Sized) -> bool:
    return point.margins.stable and bool(outages)


_LOOP_CONCERNS: list[tuple[str, str, Callable[[Point], bool]]] = [
    ("margins", "The loop is unstable", lambda point: not point.margins.stable),
    (
        "margins",
        f"The disk margin at the inputs is below {THIN_MARGIN}",
        lambda point: point.margins.stable and point.margins.disk < THIN_MARGIN,
    ),
    (
        "margins",
        f"The disk margin at the sensors is below {THIN_MARGIN}",
        lambda point: point.margins.stable and point.margins.output_disk < THIN_MARGIN,
    ),
    (
        "margins",
        "One more sample of delay makes the loop unstable",
        lambda point: (
            point.margins.stable and min(point.margins.input_delay, point.margins.link_delay) == 0
        ),
    ),
    (
        "outages",
        "The failure of one link can make the loop unstable",
        lambda point: _fails_in_outage(point, point.margins.outages),
    ),
    (
        "outages",
        "One agent that goes off the network can make the loop unstable",
        lambda point: _fails_in_outage(point, point.margins.site_outages),
    ),
    (
        "outages",
        "The failure of a declared group of links makes the loop unstable",
        lambda point: _fails_in_outage(point, point.margins.group_outages),
    ),
    (
        "outages",
        "The loop is unstable with all links down",
        lambda point: point.margins.stable and not point.survives_blackout,
    ),
]
"""Each concern's section and its words, and whether it applies at an operating point."""


def _costs_more_than_no_control(analysis: Analysis) -> bool:
    design = analysis.design
    if design.cost_weights is None or design.promise is None or not design.scenario_costs:
        return False
    promised_h2_cost = design.scenario_costs[0] - design.promise.other_cost
    return design.open_loop_cost is not None and promised_h2_cost > design.open_loop_cost


def _tiles(analysis: Analysis) -> Iterator[Element]:
    design = analysis.design
    points = analysis.points
    if design.control_cost is not None:
        heading = "Certified cost" if design.promise is None else "Promised cost"
        yield _tile(heading, number(design.control_cost, 4), _cost_remark(analysis))

    least = "Least disk margin" if len(points) > 1 else "Disk margin"
    at_inputs = min(point.margins.disk for point in points)
    at_outputs = min(point.margins.output_disk for point in points)
    yield _tile(least, f"{at_inputs:.2f}", f"at the inputs, and {at_outputs:.2f} at the sensors")

    closed = _least_damping([least_damped(point.poles.closed, analysis.band) for point in points])
    if closed is not None:
        uncontrolled = _least_damping([least_damped(p.poles.open, analysis.band) for p in points])
        remark = "nothing oscillates" if uncontrolled is None else percent(uncontrolled)
        in_band = "" if analysis.band is None else " in the band"
        yield _tile(f"Least damping{in_band}", percent(closed), f"{remark} with no control")

    if design.links:
        vital = {link for point in points for link in point.margins.outages}
        remark = f"{len(vital)} of them must not fail" if vital else "any one of them may fail"
        yield _tile("Links", str(len(design.links)), remark)


def _cost_remark(analysis: Analysis) -> str:
    design = analysis.design
    if len(analysis.points) > 1:
        return "the mean over the operating points"
    if design.cost_weights is None or design.open_loop_cost is None:
        return "as certified"
    if math.isinf(design.open_loop_cost):
        return "unbounded with no control"
    return f"{number(design.open_loop_cost, 4)} with no control"


def _least_damping(modes: list[Mode | None]) -> float | None:
    return min((mode.damping for mode in modes if mode is not None), default=None)


def _tile(heading: str, figure: str, remark: str) -> Element:
    return element("div", element("span", heading), element("b", figure), element("span", remark))
