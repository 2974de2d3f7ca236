"""The sections that say what a design is: its links, its promises and its data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

import numpy as np

from topodsl.analysis.certificate import Claim, Snapshot
from topodsl.canvas import counted
from topodsl.lmi.protocols import OptionalMembers
from topodsl.results.design_text import summary_rows
from topodsl.results.plots.gain import plot_gain
from topodsl.results.plots.links import plot_links
from topodsl.results.recordings import RecordingSummary
from topodsl.results.report.analysis import Analysis
from topodsl.results.report.markup import (
    Content,
    bad,
    bullets,
    element,
    facts,
    listed,
    name,
    note,
    number,
    paragraph,
    percent,
    section,
    table,
)
from topodsl.results.report.pictures import Gallery

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS_SHOWN_ELSEWHERE = {
    "links",
    "sampling time",
    "disk margin",
    "scenarios",
    "cross-check",
    "assumes",
}
"""These rows of the printed design have a fuller place of their own on the page."""

MOST_AGENTS_UP_FRONT = 12
"""With more agents, their table goes to the end of the page, and their pictures are larger."""


def links(analysis: Analysis, gallery: Gallery) -> Element:
    """Pictures of the links and the gain, with the table of the agents if they are few."""
    is_short = analysis.layout.agents <= MOST_AGENTS_UP_FRONT
    listing = _agents_table(analysis) if is_short else None
    return section(
        "links", "Links", _pictures(analysis, gallery), listing, facts(_timing(analysis))
    )


def agents(analysis: Analysis) -> Element:
    """The table of the agents, as a section of its own."""
    return section("agents", "Agents", _agents_table(analysis))


def _agents_table(analysis: Analysis) -> Element:
    design = analysis.design
    layout = design.layout
    heads = ["Agent", "Inputs", "Outputs"]
    if design.gain is not None:
        heads.append("Hears")
    rows = []
    for agent in range(layout.agents):
        label = name(layout.label(agent))
        row: list[Content] = [label, str(layout.inputs[agent]), str(layout.outputs[agent])]
        if design.gain is not None:
            row.append(_senders(analysis, agent))
        rows.append(row)
    return table(heads, rows, "words")


def _senders(analysis: Analysis, receiver: int) -> Content:
    """Whom an agent hears. A link's delay and loss are given if not all links share them."""
    design = analysis.design
    layout = design.layout
    senders: list[Content] = []
    for sender in np.flatnonzero(design.delta[receiver]).tolist():
        remarks = []
        if layout.delays is not None and _shared(layout.delays, design.delta) is None:
            remarks.append(f"delay {layout.delays[receiver, sender]}")
        if layout.loss is not None and _shared(layout.loss, design.delta) is None:
            remarks.append(f"loss {percent(layout.loss[receiver, sender])}")
        remark = element("small", f" ({', '.join(remarks)})") if remarks else None
        senders.append([name(layout.label(sender)), remark])
    return listed(senders) or "no other agent"


def _shared(matrix: np.ndarray, delta: np.ndarray) -> float | None:
    """The value that all links have, or ``None`` if they differ or there is no link."""
    values = np.unique(matrix[delta])
    return values.item() if len(values) == 1 else None


def _timing(analysis: Analysis) -> Iterator[tuple[str, str]]:
    """How the controller runs, and the network that it was designed for."""
    design = analysis.design
    layout = design.layout
    newest = "y(k−1)" if layout.compute_delay else "y(k)"
    if layout.lags is None:
        law = "State feedback: u(k) is computed from x(k)."
    else:
        law = f"u(k) is computed from {newest} and older samples."
    if layout.integrators:
        law += f" It has {counted(len(layout.integrators), 'integrator')}."
    if layout.q:
        law += f" It feeds forward {counted(layout.q, 'measured signal')}."
    yield "Control law", f"{law} The gain K is {layout.m} × {layout.size}."
    if not design.links:
        return

    delay = 0 if layout.delays is None else _shared(layout.delays, design.delta)
    if delay is None:
        yield "Delay", "As the table of agents gives for each link, in samples."
    elif delay:
        yield "Delay", f"A message takes up to {counted(int(delay), 'sample')} on every link."
    else:
        yield "Delay", "A message arrives within its own sample."
    loss = 0 if layout.loss is None else _shared(layout.loss, design.delta)
    if loss is None:
        yield "Loss", "As the table of agents gives for each link."
    elif loss:
        yield "Loss", f"Every link loses {percent(loss)} of its messages."


def _pictures(analysis: Analysis, gallery: Gallery) -> Content:
    design = analysis.design
    layout = analysis.layout

    def draw_links(ax: Axes) -> None:
        plot_links(layout, design.delta, design._coupled_plant, None, None, ax).set_title("")

    draw_gain = partial(plot_gain, layout, design.K)
    is_large = layout.agents > MOST_AGENTS_UP_FRONT
    return [
        gallery.figure(
            "Who hears whom. An arrow points from the sender to the receiver.",
            draw_links,
            size=(7.5, 6.5) if is_large else (5.6, 3.2),
        ),
        gallery.figure(
            "The gain has a block for each link, and is exactly zero elsewhere.",
            draw_gain,
            size=(7.5, 5.5) if is_large else (6.4, 3.4),
        ),
    ]


def promises(analysis: Analysis) -> Element:
    """The costs, the constraints with their checks, and the assumptions."""
    design = analysis.design
    rows: list[tuple[str, list[str]]] = []
    for heading, text in summary_rows(design, math.inf):
        if heading:
            rows.append((heading, []))
        rows[-1][1].append(text)
    shown = [("status", [f'{design.status}, by the method "{design.method}"'])]
    shown += [row for row in rows if row[0] not in _ROWS_SHOWN_ELSEWHERE]
    content: list[Content] = [facts((head.capitalize(), " ".join(texts)) for head, texts in shown)]

    if analysis.points and design.certificate is not None:
        claims = [_claim_row(analysis, claim) for claim in design.certificate.claims]
        content += [
            element("h3", "Constraints"),
            table(["Constraint", "What it asks", "Check"], claims, "words"),
            note("Each was checked again for this page, with no solver."),
        ]
    if design.assumptions:
        content += [element("h3", "Assumptions"), bullets(design.assumptions)]
    return section("promises", "What is promised and assumed", content)


def _claim_row(analysis: Analysis, claim: Claim) -> list[Content]:
    constraint = claim.constraint
    verification = analysis.verification
    assert verification is not None
    if isinstance(constraint, Snapshot):
        declaration = claim.name
        meaning = "Its inequalities, as they were recorded at this gain."
    else:
        has_own_repr = type(constraint).__repr__ is not object.__repr__
        declaration = repr(constraint) if has_own_repr else claim.name
        meaning = OptionalMembers(constraint).maths or _first_line(type(constraint).__doc__)
    outcomes = [
        passed
        for check, passed in verification.checks.items()
        if check.partition(" in scenario ")[0] == claim.name
    ]
    verdict = "holds" if all(outcomes) else bad("FAILS")
    return [element("code", declaration), meaning, verdict if outcomes else "not checked"]


def _first_line(docstring: str | None) -> str:
    return (docstring or "").strip().partition("\n")[0].replace("`", "")


def data(analysis: Analysis) -> Element:
    """The recordings with their findings, and the design on other fits to them."""
    design = analysis.design
    content: list[Content] = []
    if design.recordings is None:
        content.append(
            paragraph(
                "This design does not hold the findings of its data, as a file from an earlier "
                "release does not. If it was made from a recording, its assumptions name any "
                "suspect samples."
            )
        )
    elif not design.recordings:
        content.append(paragraph("The design rests on a model, and on no recording."))
    for recording in design.recordings or ():
        if len(analysis.points) > 1 or recording.operating_point:
            content.append(element("h3", name(analysis.name_of_point(recording.operating_point))))
        content.append(_recording(recording))
    if design.cross_checks:
        content.append(_cross_checks(analysis))
    return section("data", "Data", content)


def _recording(recording: RecordingSummary) -> Content:
    size = f"The recording has {recording.samples:,} samples"
    if recording.episodes > 1:
        size += f" in {recording.episodes:,} episodes"
    if recording.sampling:
        size += f", with {recording.sampling}"
    if not recording.findings:
        return paragraph(f"{size}. Screening found no suspect samples.")
    rows: list[list[Content]] = [
        [finding.kind, name(finding.column), f"{finding.samples:,}", finding.description]
        for finding in recording.findings
    ]
    advice = dict.fromkeys(finding.advice for finding in recording.findings)
    return [
        paragraph(f"{size}. Screening found these suspect samples."),
        table(["Finding", "Column", "Samples", "What was seen"], rows, "words"),
        map(note, advice),
    ]


def _cross_checks(analysis: Analysis) -> Content:
    rows = []
    for check in analysis.design.cross_checks:
        outcome: Content = f"stable, at a cost of {number(check.cost, 4)}"
        if check.alarming:
            outcome = bad("UNSTABLE")
        elif math.isinf(check.cost):
            outcome = "unstable, but this fit is too poor to judge by"
        rows.append([check.fit, outcome])
    return [
        element("h3", "Cross-checks"),
        table(["Fit", "The loop on it"], rows, "words"),
        note(
            "The same gain on other fits to the main recording. Costs that agree speak for the fit."
        ),
    ]
