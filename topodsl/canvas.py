"""What the pictures share: their axes, their colours, and text that is shown as typed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from topodsl.errors import DeclarationError, MissingExtraError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

BLUE = "#1f5fa8"
ORANGE = "#d9730d"
GREY = "#b4b4b4"
INK = "#222222"
GRID_GREY = "#e8e8e8"

PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keywords that keep matplotlib from reading a name as TeX."""

_MOST_RANGE_WITH_FINE_TICKS = 1000
"""From this factor up, a logarithmic axis has room for ticks at the powers of ten alone."""


def require_matplotlib() -> None:
    """Say what to install if matplotlib is absent."""
    try:
        import matplotlib.axes  # noqa: F401
    except ImportError as error:
        raise MissingExtraError(
            'Pictures need matplotlib, the extra "plot": pip install ".[plot]".'
        ) from error


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """``ax``, or the axes of a new figure of ``size`` inches."""
    require_matplotlib()
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        _, new_axes = pyplot.subplots(figsize=size, layout="constrained")
        return new_axes
    if not isinstance(ax, Axes):
        raise DeclarationError(
            f"`ax` must be one matplotlib Axes, as in `fig, ax = plt.subplots()`; got "
            f"{type(ax).__name__}."
        )
    return ax


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """A legend of plain text. Labels are set afterwards, as matplotlib drops those like "_x"."""
    box = ax.legend(handles, ["-"] * len(labels), frameon=False, fontsize="small", **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **PLAIN_TEXT)


def chart(ax: Axes, title: str, x: str, y: str) -> None:
    """Name a chart and its axes, and lighten its frame."""
    ax.set_title(title, **PLAIN_TEXT)
    ax.set_xlabel(x, **PLAIN_TEXT)
    ax.set_ylabel(y, **PLAIN_TEXT)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=GRID_GREY)
    ax.set_axisbelow(True)


def plain_log_ticks(axis: Axis, fine: bool) -> None:
    """Label a logarithmic axis with plain numbers.

    With ``fine``, an axis of few decades has ticks at 2 and 5 times the powers of ten as well.
    """
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

    low, high = axis.get_view_interval()
    if high < 10 * low:  # It may then hold no power of ten.
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif fine and high < _MOST_RANGE_WITH_FINE_TICKS * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def counted(count: int, noun: str) -> str:
    """A count in words: "no links", "1 link" or "2 links"."""
    if count == 0:
        return f"no {noun}s"
    if count == 1:
        return f"1 {noun}"
    return f"{count} {noun}s"
