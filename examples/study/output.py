"""The command line, tables and figures that the study's scripts share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

GREY = "#9a9a9a"
STYLES = {
    "co-design": {"color": "#0072b2", "marker": "o"},
    "control-aware": {"color": "#d55e00", "marker": "s"},
    "control-aware, refined": {"color": "#cc79a7", "marker": "D"},
    "descent": {"color": "#009e73", "marker": "^"},
}


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options of every script."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small size that takes seconds")
    options.add_argument("--out", type=Path, default=Path(), help="the folder for the figures")
    return options


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table. ``None`` shows as a dash, and a tuple as a / b."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * (width - 1) + ":" for width in widths])
    print(f"{title}\n")
    for line in lines:
        print("| " + " | ".join(map(str.rjust, line, widths)) + " |")
    print(flush=True)


def figure(path: Path, widths: Sequence[float], size: tuple[float, float]) -> Iterator[Any]:
    """A loop that runs once, on a row of axes, and saves them; without matplotlib it is skipped."""
    try:
        from matplotlib.figure import Figure
        from PIL import Image
    except ImportError:
        print(f'{path.name} is not drawn, since matplotlib is missing: pip install ".[plot]"')
        return
    canvas = Figure(figsize=size, dpi=100, layout="constrained")
    row = canvas.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    for ax in row:
        ax.spines[["top", "right"]].set_visible(False)
    yield row
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path)
    with Image.open(path) as picture:  # Without its alpha channel the file is smaller.
        opaque = picture.convert("RGB")
    opaque.save(path, optimize=True)
    print(f"Drew {path}")


def log_scale(ax: Any) -> None:
    """A logarithmic y axis with plain numbers."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7)
    ax.yaxis.set_major_locator(LogLocator(subs=steps))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())


def _cell(value: Any) -> str:
    if isinstance(value, tuple):
        return " / ".join(map(_cell, value))
    if isinstance(value, float):
        return f"{value:.1f}" if math.isfinite(value) else "∞"
    return "-" if value is None else str(value)
