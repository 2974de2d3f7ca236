"""The whole page: its head, its sections in order, and its list of contents."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element, tostring

import topodsl
from topodsl.canvas import counted
from topodsl.data.dt_source import dt_in_words
from topodsl.errors import DeclarationError
from topodsl.results.report import description, responses, robustness
from topodsl.results.report.analysis import Analysis
from topodsl.results.report.markup import element, name, paragraph
from topodsl.results.report.pictures import Gallery
from topodsl.results.report.style import STYLE
from topodsl.results.report.summary import summary

if TYPE_CHECKING:
    from topodsl.results.design import Design

_NOTHING_FROM_OUTSIDE = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
"""The policy by which a browser runs no script on the page, and fetches nothing for it."""


def page(design: Design, title: Any, point_names: Any) -> str:
    """The HTML of the report on ``design``, for the arguments of `Design.write_report`."""
    if not isinstance(title, str):
        raise DeclarationError(f"`title` must be a string; got {title!r}.")
    # A missing matplotlib is found before the long work. With no gain there is nothing to draw.
    gallery = None if design.gain is None else Gallery()
    analysis = Analysis.of(design, point_names)

    sections = []
    if gallery is not None:
        sections += [description.links(analysis, gallery), description.promises(analysis)]
    if analysis.points and gallery is not None:
        sections += [
            robustness.margins(analysis),
            robustness.damping(analysis, gallery),
            robustness.outages(analysis),
            responses.against_frequency(analysis, gallery),
            responses.against_time(analysis, gallery),
        ]
    sections.append(description.data(analysis))
    if gallery is None or design.layout.agents > description.MOST_AGENTS_UP_FRONT:
        sections.append(description.agents(analysis))

    head = element(
        "head",
        element("meta", charset="utf-8"),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("meta", **{"http-equiv": "Content-Security-Policy"}, content=_NOTHING_FROM_OUTSIDE),
        element("title", title),
        element("style", STYLE),
    )
    body = element(
        "body",
        element("header", element("h1", name(title)), _subtitle(analysis), _contents(sections)),
        element("main", summary(analysis), sections),
        element("footer", _origin()),
    )
    html = tostring(element("html", head, body, lang="en"), encoding="unicode", method="html")
    return f"<!DOCTYPE html>\n{html}\n"


def _subtitle(analysis: Analysis) -> Element:
    design = analysis.design
    parts = [counted(design.layout.agents, "agent")]
    if design.gain is not None:
        parts.append(counted(len(design.links), "link"))
    if len(analysis.points) > 1:
        parts.append(counted(len(analysis.points), "operating point"))
    sampling_time = dt_in_words(design.dt, design.dt_source) if design.dt else "not known"
    parts.append(f"sampling time {sampling_time}")
    return paragraph(" · ".join(parts))


def _contents(sections: list[Element]) -> Element:
    return element(
        "nav", [element("a", part[0].text, href=f"#{part.get('id')}") for part in sections]
    )


def _origin() -> str:
    return (
        f"Written by topodsl {topodsl.__version__}. Every figure is that of a linear model or fit, "
        "with no input at a limit. Simulate the largest disturbances before switching on."
    )
