"""What screening finds in a recording, and the words in which the user is told."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from topodsl.console import printable

LEFT_OUT_KINDS = {"dropout": "a dropout", "spike": "a spike", "stuck": "a stuck sensor"}
"""The kinds of suspect sample that a statistical fit leaves out, each with its name in prose."""
_MAX_LISTED = 8
"""How many stretches of rows, or findings of one kind, a message spells out."""


@dataclass(frozen=True, eq=False)
class Finding:
    """Suspect samples of one kind in one column of a recording.

    Attributes
    ----------
    kind : str
        One of "interpolated", "held", "dropout", "spike", "stuck" and "clipped".
    column : str
        The column, by its header or its name in a frame where that is known.
    rows : numpy.ndarray
        The suspect samples, as indices of ``data.y``: from 0, with the episodes stacked.
    advice : str
        What to do about them.
    description : str
        What was seen, and in which rows of the user's own array or file.
    position : int
        The column's index among the inputs, outputs and measured signals, taken in that order.
    period : int
        How many rows lie between the true samples of a column that is filled in on a grid, else 0.
    """

    kind: str
    column: str
    rows: np.ndarray
    advice: str
    description: str
    position: int
    period: int = 0

    def __str__(self) -> str:
        return printable(f"{self.description} {self.advice}")

    def __repr__(self) -> str:
        return printable(f"Finding({self.kind!r}, {self.column}, {len(self.rows)} rows)")


@dataclass(frozen=True, eq=False)
class Labels:
    """What the user calls the columns and rows of a recording.

    ``names`` has an entry for each input, output and measured signal, which is empty where the
    column has no name. ``rows`` numbers the samples of each episode. With ``of_file`` those are the
    rows of a file, and otherwise they count from 0 within their episode.
    """

    widths: tuple[int, int, int]
    names: Sequence[str]
    rows: Sequence[Sequence[int] | np.ndarray]
    of_file: bool = False

    @property
    def episode_bounds(self) -> np.ndarray:
        """Where each episode starts among the stacked samples, and then where the last ends."""
        return np.cumsum([0, *map(len, self.rows)])

    def column(self, position: int) -> str:
        """Words such as "column 1 of `y`", or "column 'T2' of `y`"."""
        signal, index = self._signal_and_index(position)
        name = self.names[position]
        return f"column {name!r} of `{signal}`" if name else f"column {index} of `{signal}`"

    def short_name(self, position: int) -> str:
        """The column's name, or else words such as "y[1]"."""
        if self.names[position]:
            return self.names[position]
        signal, index = self._signal_and_index(position)
        return f"{signal}[{index}]"

    def where(self, samples: np.ndarray) -> str:
        """Words such as "rows 4, 9 and 20 to 35", for rising indices of the stacked episodes."""
        starts = self.episode_bounds
        episodes = np.searchsorted(starts, samples, side="right") - 1
        # Cut the samples into stretches of consecutive rows within one episode.
        cuts = np.flatnonzero((np.diff(samples) > 1) | (np.diff(episodes) > 0)) + 1
        bounds = [0, *cuts[:_MAX_LISTED], len(samples)]

        phrases = []
        for first, end in pairwise(bounds[: _MAX_LISTED + 1]):
            episode = episodes[first]
            first_row = self.rows[episode][samples[first] - starts[episode]]
            last_row = self.rows[episode][samples[end - 1] - starts[episode]]
            phrase = f"{first_row}" if first_row == last_row else f"{first_row} to {last_row}"
            if len(self.rows) > 1 and not self.of_file:
                phrase += f" of episode {episode}"
            phrases.append(phrase)
        if len(cuts) >= _MAX_LISTED:
            phrases.append(f"{len(samples) - bounds[_MAX_LISTED]} more")

        noun = "row" if len(samples) == 1 else "rows"
        source = " of the file" if self.of_file else ""
        return f"{noun} {_listed(phrases)}{source}"

    def _signal_and_index(self, position: int) -> tuple[str, int]:
        m, p, _ = self.widths
        if position < m:
            return "u", position
        if position < m + p:
            return "y", position - m
        return "measured", position - m - p


def left_out_samples(findings: Sequence[Finding], samples: int) -> np.ndarray:
    """For each sample, whether a statistical fit should leave out the equations that touch it."""
    mask = np.zeros(samples, dtype=bool)
    for finding in findings:
        if finding.kind in LEFT_OUT_KINDS:
            mask[finding.rows] = True
    return mask


def first_sound_row(findings: Sequence[Finding], signal: np.ndarray, position: int) -> np.ndarray:
    """Each column's first sample that is no dropout or spike. The columns start at ``position``."""
    row = signal[0].copy()
    outliers = [finding for finding in findings if finding.kind in ("dropout", "spike")]
    for column in range(len(row)):
        in_column = [finding for finding in outliers if finding.position == position + column]
        if any(finding.rows[0] == 0 for finding in in_column):
            first_sound = left_out_samples(in_column, len(signal)).argmin()
            row[column] = signal[first_sound, column]
    return row


def warning_texts(findings: Sequence[Finding]) -> list[str]:
    """The warnings to give. Findings with the same kind and advice share one."""
    groups: dict[tuple[str, str], list[Finding]] = {}
    for finding in findings:
        groups.setdefault((finding.kind, finding.advice), []).append(finding)
    texts = []
    for (_, advice), group in groups.items():
        sentences = [finding.description for finding in group[:_MAX_LISTED]]
        other_columns = [finding.column for finding in group[_MAX_LISTED:]]
        if other_columns:
            sentences.append(f"`data.findings` has the like for {_listed(other_columns)}.")
        texts.append(" ".join([*sentences, advice]))
    return texts


def missed_samples_warning(
    findings: Sequence[Finding], labels: Labels, n: int, starts: Sequence[int]
) -> str:
    """A warning if every n-th row from ``starts`` is mostly not a true sample, or else ""."""
    episodes = zip(pairwise(labels.episode_bounds), starts, strict=True)
    kept = np.concatenate([np.arange(first + start, end, n) for (first, end), start in episodes])
    for finding in findings:
        fits_grid = finding.period > 0 and n % finding.period == 0
        if fits_grid and np.isin(kept, finding.rows).mean() > 0.5:
            return (
                f"With this `start`, every({n}) keeps {finding.kind} rows of {finding.column}, and "
                f"not its true samples. {finding.advice}"
            )
    return ""


def assumption_note(findings: Sequence[Finding], left_out: int, equations: int, cut: bool) -> str:
    """What a design assumes of the suspect samples. ``cut`` says whether any were left out."""
    removed = [finding for finding in findings if cut and finding.kind in LEFT_OUT_KINDS]
    kept = [finding for finding in findings if finding not in removed]
    sentences = []
    if removed:
        sentences.append(
            f"{left_out} of the {equations} equations are left out of the fit, because they touch "
            f"suspect samples ({_summary(removed)})."
        )
    if kept:
        sentences.append(f"Suspect samples were kept in the fit ({_summary(kept)}).")
    return " ".join(sentences)


def _summary(findings: Sequence[Finding]) -> str:
    phrases = []
    for finding in findings[:_MAX_LISTED]:
        fault = LEFT_OUT_KINDS.get(finding.kind, f"{finding.kind} samples")
        phrases.append(f"{fault} in {finding.column}")
    if len(findings) > _MAX_LISTED:
        phrases.append(f"{len(findings) - _MAX_LISTED} more in `data.findings`")
    return _listed(phrases)


def _listed(phrases: Sequence[str]) -> str:
    """Words such as "a, b and c"."""
    *others, last = phrases
    return f"{', '.join(others)} and {last}" if others else last
