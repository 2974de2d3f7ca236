"""matplotlib's drawings as SVG elements of the page.

Their text stays text, so the browser draws a name in any script with its own fonts. A legend is
taken out of its picture and set as HTML, where long names can wrap. No figure is known to pyplot,
so none is left open.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element, fromstring, tostring

from topodsl.canvas import require_matplotlib
from topodsl.results.report.markup import Content, element, name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PANEL = (4.4, 3.0)
"""The inches of a picture. Two fit side by side on a page, and one is still legible on a phone."""

WIDE = (5.6, 3.1)
"""The inches of a picture that stands alone."""

_REM_PER_POINT = 0.086
"""The scale at which a picture is shown, if the page is wide enough."""

_SETTINGS: dict[str, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "topodsl",
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
}

_DASH_PATTERNS = {"-": "none", "--": "5 2", ":": "1.5 2"}
_MARKER_SIGNS = {"o": "●", "x": "✕", ">": "▶"}


class Gallery:
    """The pictures of one page, whose SVG elements need identifiers that differ."""

    def __init__(self) -> None:
        require_matplotlib()
        self._numbers = count(1)

    def figure(
        self,
        caption: Content,
        *drawings: Callable[[Axes], object],
        size: tuple[float, float] = PANEL,
    ) -> Element:
        """A picture for each of ``drawings``, side by side. They share a legend if theirs agree."""
        with _own_settings():
            from matplotlib.figure import Figure

            pictures = []
            legends = []
            for draw in drawings:
                ax = Figure(figsize=size, layout="constrained").add_subplot()
                draw(ax)
                legends.append(_take_legend(ax))
                pictures.append(self._svg(ax))
        shared_legend = None
        if len({None if legend is None else tostring(legend) for legend in legends}) == 1:
            shared_legend = legends[0]
            legends = [None] * len(pictures)
        panels = [element("div", *pair) for pair in zip(pictures, legends, strict=True)]
        grid = element("div.panels" if len(panels) > 1 else "div", panels)
        return element("figure", grid, shared_legend, element("figcaption", caption))

    def _svg(self, ax: Axes) -> Element:
        text = io.StringIO()
        figure: Any = ax.figure
        figure.savefig(text, format="svg", bbox_inches="tight", transparent=True)
        svg = fromstring(text.getvalue())
        _make_inline(svg, prefix=f"p{next(self._numbers)}-")
        points_wide = float(svg.attrib["width"].removesuffix("pt"))
        svg.attrib = {
            "class": "picture",
            "viewBox": svg.attrib["viewBox"],
            "style": f"max-width:{_REM_PER_POINT * points_wide:.1f}rem",
        }
        return svg


@contextmanager
def _own_settings() -> Iterator[None]:
    """Draw in matplotlib's default style, whatever the user has set."""
    from matplotlib import style

    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        # matplotlib's own font only measures the text. A layout that a very long name defeats is
        # mended by the tight bounding box.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        yield


def _make_inline(parent: Element, prefix: str) -> None:
    """Drop what only an SVG file needs, and put ``prefix`` before each identifier."""
    for child in list(parent):
        child.tag = child.tag.rpartition("}")[2]
        if child.tag in ("metadata", "style"):
            parent.remove(child)
        else:
            _make_inline(child, prefix)
    parent.tag = parent.tag.rpartition("}")[2]
    attributes = {}
    for key, value in parent.attrib.items():
        plain_key = key.rpartition("}")[2]
        if plain_key == "id":
            value = prefix + value
        elif plain_key in ("href", "clip-path"):
            value = value.replace("#", f"#{prefix}", 1)
        attributes[plain_key] = value
    parent.attrib = attributes


def _take_legend(ax: Axes) -> Element | None:
    """Remove the legend from ``ax``, and return it as HTML."""
    box = ax.get_legend()
    if box is None:
        return None
    box.remove()
    entries = [
        element("li", _swatch(line), name(text.get_text()))
        for line, text in zip(box.legend_handles, box.get_texts(), strict=True)
    ]
    return element("ul.legend", entries) if entries else None


def _swatch(line: Any) -> Element:
    """A short piece of a matplotlib line, or its marker."""
    from matplotlib.colors import to_hex

    colour = to_hex(line.get_color())
    if line.get_marker() in _MARKER_SIGNS:
        return element("span.marker", _MARKER_SIGNS[line.get_marker()], style=f"color:{colour}")
    stroke = {
        "d": "M0 4H22",
        "stroke": colour,
        "stroke-width": f"{max(line.get_linewidth(), 2):g}",
        "stroke-dasharray": _DASH_PATTERNS[line.get_linestyle()],
    }
    return element("svg.swatch", element("path", **stroke), viewBox="0 0 22 8")
