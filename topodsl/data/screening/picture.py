"""The signals of a recording, one above the other, with their suspect stretches marked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from topodsl.canvas import BLUE, GREY, INK, ORANGE, PLAIN_TEXT, axes, chart, counted, legend
from topodsl.data.screening.column import stretches
from topodsl.data.screening.findings import Finding, Labels, left_out_samples

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_SIGNALS = 24
"""More signals than this cannot be read in one picture. Those with findings go first."""
_COLOURS = {
    "dropout": "#c0262d",
    "spike": ORANGE,
    "stuck": "#7b3fa0",
    "clipped": "#2a8a5a",
    "interpolated": "#b89b00",
    "held": "#8c564b",
}

# Each signal has a strip of height 1. Strip number k is centred on −k.
_RANGE_HEIGHT = 0.7
"""The share of its strip that a signal's range fills."""
_MAX_EXCURSION = 0.46
"""How far from the centre of its strip a sample is drawn, so that it stays within the shading."""
_SHADE_HALF_HEIGHT = 0.48
"""How far the shading reaches from the centre, which leaves a gap between two strips."""


def plot_recording(
    signals: Sequence[np.ndarray], labels: Labels, findings: Sequence[Finding], ax: Axes | None
) -> Axes:
    """Draw the stacked inputs, outputs and measured ``signals``, each on a scale of its own."""
    columns = [column for signal in signals for column in signal.T]
    m, p, _ = labels.widths
    outputs = range(m, m + p)
    shown = _shown_positions(len(columns), outputs, findings)
    ax = axes(ax, (9.0, 1.6 + 0.6 * len(shown)))

    # A NaN before each later episode breaks the line there.
    starts = labels.episode_bounds[1:-1]
    time = np.insert(np.arange(len(columns[0]), dtype=float), starts, np.nan)
    tick_labels = []
    legend_entries = {}
    for strip, position in enumerate(shown):
        x = columns[position]
        in_column = [finding for finding in findings if finding.position == position]
        low, high = _sound_range(x, in_column)
        height = _height_in_strip(x, low, high) - strip
        colour = BLUE if position in outputs else INK
        ax.plot(time, np.insert(height, starts, np.nan), color=colour, linewidth=0.7)
        for finding in in_column:
            legend_entries[finding.kind] = _mark(ax, finding, height, strip)
        tick_labels.append(f"{labels.short_name(position)}\n{low:.4g} to {high:.4g}")

    ax.vlines(starts - 0.5, 0.5 - len(shown), 0.5, color=GREY, linewidth=0.6, linestyle=":")
    ax.set_yticks(-np.arange(len(shown)), tick_labels, fontsize="small", **PLAIN_TEXT)
    ax.set_ylim(0.45 - len(shown), 0.55)
    ax.margins(x=0.01)
    title = f"Recording with {counted(len(findings), 'finding')}"
    if len(shown) < len(columns):
        title += f" ({len(shown)} of {len(columns)} signals shown)"
    chart(ax, title, "sample", "")
    ax.grid(False, axis="y")
    if legend_entries:
        handles = list(legend_entries.values())
        legend(ax, handles, list(legend_entries), loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _shown_positions(count: int, outputs: range, findings: Sequence[Finding]) -> list[int]:
    """The signals to draw. Of too many, the suspect ones are kept first, and then the outputs."""
    suspect = {finding.position for finding in findings}

    def rank(position: int) -> tuple[bool, bool]:
        return position not in suspect, position not in outputs

    return sorted(sorted(range(count), key=rank)[:_MAX_SIGNALS])


def _sound_range(x: np.ndarray, findings: Sequence[Finding]) -> tuple[float, float]:
    """The least and greatest sample that a fit would keep. A spike would flatten the others."""
    sound = x[~left_out_samples(findings, len(x))]
    if not len(sound):
        sound = x
    return sound.min(), sound.max()


def _height_in_strip(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """The samples about the centre of a strip. One far outside the range is drawn at the edge."""
    span = high - low if high > low else 1
    with np.errstate(over="ignore"):
        height = _RANGE_HEIGHT * (x - (low + high) / 2) / span
    return np.clip(height, -_MAX_EXCURSION, _MAX_EXCURSION)


def _mark(ax: Axes, finding: Finding, height: np.ndarray, strip: int) -> object:
    """Shade the finding's stretches, and return what stands for it in the legend."""
    colour = _COLOURS[finding.kind]
    mask = np.zeros(len(height), dtype=bool)
    mask[finding.rows] = True
    if finding.kind in ("interpolated", "held"):
        # The true samples among the filled rows are too close together to show.
        mask[1:-1] |= mask[:-2] & mask[2:]
    first, end = stretches(mask)
    spans = list(zip(first - 0.5, end - first, strict=True))
    band = (-strip - _SHADE_HALF_HEIGHT, 2 * _SHADE_HALF_HEIGHT)
    shade = ax.broken_barh(spans, band, color=colour, alpha=0.25, linewidth=0)
    if finding.kind not in ("dropout", "spike"):
        return shade
    # The shading of one sample is too thin to see, so it also gets a dot.
    return ax.scatter(first, height[first], s=22, color=colour, zorder=3)
