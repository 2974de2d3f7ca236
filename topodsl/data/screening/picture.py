"""The signals of a recording, one above the other, with their suspect stretches marked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from topodsl.canvas import BLUE, GREY, INK, ORANGE, PLAIN, axes, chart, counted, legend
from topodsl.data.screening.column import stretches
from topodsl.data.screening.findings import Finding, Labels, unusable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SIGNALS = 24
"""More signals than this cannot be read in one picture. Those with findings go first."""
_COLOURS = {
    "dropout": "#c0262d",
    "spike": ORANGE,
    "stuck": "#7b3fa0",
    "clipped": "#2a8a5a",
    "interpolated": "#b89b00",
    "held": "#8c564b",
}
_HEIGHT = 0.7
"""The share of its strip that a signal's range fills."""


def plot_recording(
    signals: Sequence[np.ndarray], labels: Labels, findings: Sequence[Finding], ax: Axes | None
) -> Axes:
    """Draw the stacked inputs, outputs and measured ``signals``, each on a scale of its own."""
    columns = [column for signal in signals for column in signal.T]
    m, p, _ = labels.widths
    suspect = {finding.position for finding in findings}
    by_need = sorted(range(len(columns)), key=lambda at: (at not in suspect, not m <= at < m + p))
    shown = sorted(by_need[:MOST_SIGNALS])
    ax = axes(ax, (9.0, 1.6 + 0.6 * len(shown)))
    starts = np.cumsum([len(rows) for rows in labels.rows])[:-1]
    time = np.insert(np.arange(len(columns[0]), dtype=float), starts, np.nan)
    ticks, marks = [], {}
    for strip, position in enumerate(shown):
        x, own = columns[position], [f for f in findings if f.position == position]
        # A spike would flatten the rest of its signal, so it is drawn at the edge of its strip.
        sound = x[~unusable(own, len(x))]
        low, high = (sound.min(), sound.max()) if len(sound) else (x.min(), x.max())
        scaled = _HEIGHT * (x - (low + high) / 2) / (high - low or 1)
        height = np.clip(scaled, -0.46, 0.46) - strip
        colour = BLUE if m <= position < m + p else INK
        ax.plot(time, np.insert(height, starts, np.nan), color=colour, linewidth=0.7)
        for finding in own:
            marks[finding.kind] = _mark(ax, finding, height, strip)
        ticks.append(f"{labels.short(position)}\n{low:.4g} to {high:.4g}")
    ax.vlines(starts - 0.5, 0.5 - len(shown), 0.5, color=GREY, linewidth=0.6, linestyle=":")
    ax.set_yticks(-np.arange(len(shown)), ticks, fontsize="small", **PLAIN)
    ax.set_ylim(0.45 - len(shown), 0.55)
    ax.margins(x=0.01)
    title = f"Recording with {counted(len(findings), 'finding')}"
    if len(shown) < len(columns):
        title += f" ({len(shown)} of {len(columns)} signals shown)"
    chart(ax, title, "sample", "")
    ax.grid(False, axis="y")
    if marks:
        legend(ax, list(marks.values()), list(marks), loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _mark(ax: Axes, finding: Finding, height: np.ndarray, strip: int) -> object:
    """Shade the finding's stretches, and return what stands for it in the legend."""
    colour, rows = _COLOURS[finding.kind], finding.rows
    mask = np.zeros(len(height), dtype=bool)
    mask[rows] = True
    if finding.kind in ("interpolated", "held"):
        # The true samples among the filled rows are too close together to show.
        mask[1:-1] |= mask[:-2] & mask[2:]
    first, end = stretches(mask)
    spans = list(zip(first - 0.5, end - first, strict=True))
    shade = ax.broken_barh(spans, (-strip - 0.48, 0.96), color=colour, alpha=0.25, linewidth=0)
    if finding.kind not in ("dropout", "spike"):
        return shade
    return ax.scatter(first, height[first], s=22, color=colour, zorder=3)
