"""Elements of a page, and numbers as it shows them. A string is always text, and never markup."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from copy import copy
from typing import TypeAlias
from xml.etree.ElementTree import Element

from topodsl.console import printable
from topodsl.plant.layout import Agent, Link

Content: TypeAlias = "str | Element | None | Iterable[Content]"

_NOT_IN_XML = re.compile("[\ufffe\uffff]")

_MOST_ROWS_UNBROKEN = 12
"""A table of up to so many rows is printed on one sheet."""


def legible(text: str) -> str:
    """``text``, with an escape for each character that a page cannot hold."""
    return _NOT_IN_XML.sub(lambda match: ascii(match[0])[1:-1], printable(text, "utf-8"))


def element(selector: str, *content: Content, **attributes: str) -> Element:
    """An element, from a ``selector`` such as "td" or "td.bad", which also gives its classes."""
    tag, *classes = selector.split(".")
    if classes:
        attributes["class"] = " ".join(classes)
    parent = Element(tag, attributes)
    _append(parent, content)
    return parent


def _append(parent: Element, content: Content) -> None:
    if isinstance(content, Element):
        # An element holds the text that follows it, so each use needs a copy.
        parent.append(copy(content))
    elif isinstance(content, str) and len(parent):
        parent[-1].tail = (parent[-1].tail or "") + legible(content)
    elif isinstance(content, str):
        parent.text = (parent.text or "") + legible(content)
    elif content is not None:
        for part in content:
            _append(parent, part)


def section(anchor: str, title: str, *content: Content) -> Element:
    """A section, which the list of contents finds by its ``anchor``."""
    return element("section", element("h2", title), content, id=anchor)


def paragraph(*content: Content) -> Element:
    return element("p", content)


def note(*content: Content) -> Element:
    """A paragraph in small type, which explains the table or picture above it."""
    return element("p.note", content)


def bullets(items: Iterable[Content]) -> Element:
    return element("ul", [element("li", item) for item in items])


def table(heads: Sequence[str], rows: Iterable[Sequence[Content]], kind: str) -> Element:
    """A table whose first column names its rows.

    On a narrow screen, one of the ``kind`` "numbers" scrolls, and one of "words" has a line for
    each cell.
    """
    body = []
    for first, *others in rows:
        cells = [
            element("td", cell, **{"data-head": head})
            for head, cell in zip(heads[1:], others, strict=True)
        ]
        body.append(element("tr", element("th", first, scope="row"), cells))
    head = element("tr", [element("th", head, scope="col") for head in heads])
    whole = element(f"table.{kind}", element("thead", head), element("tbody", body))
    return element("div.scroll.short" if len(body) <= _MOST_ROWS_UNBROKEN else "div.scroll", whole)


def facts(rows: Iterable[tuple[Content, Content]]) -> Element:
    """Pairs of a name and its text."""
    return element("dl", [[element("dt", name), element("dd", text)] for name, text in rows])


def bad(*content: Content) -> Element:
    """Text that a reviewer must not miss."""
    return element("strong.bad", content)


def name(label: Agent) -> Element:
    """A name of the user's. It keeps its spaces, and its script cannot reorder its neighbours."""
    return element("bdi", str(label), dir="ltr")


def link(pair: Link) -> Element:
    sender, receiver = pair
    return element("span", name(sender), "\N{NO-BREAK SPACE}→\N{NO-BREAK SPACE}", name(receiver))


def listed(items: Sequence[Content], most: int | None = None) -> list[Content]:
    """The items with commas between them. Beyond the ``most``, they are only counted."""
    parts: list[Content] = []
    for item in items[:most]:
        parts += [", ", item]
    if most is not None and len(items) > most:
        parts.append(f" and {len(items) - most} more")
    return parts[1:]


def number(value: float, digits: int = 3) -> str:
    """So many significant digits, with no exponent for an everyday size."""
    if math.isinf(value):
        return "∞"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:g}"


def percent(share: float, decimals: int = 1) -> str:
    return f"{100 * share:.{decimals}f}\N{NO-BREAK SPACE}%".replace("-", "−")
