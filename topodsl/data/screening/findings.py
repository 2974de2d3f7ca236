"""What screening finds in a recording, and the words in which the user is told."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from topodsl.console import printable

LEFT_OUT = {"dropout": "a dropout", "spike": "a spike", "stuck": "a stuck sensor"}
"""The kinds of suspect sample that a statistical fit leaves out, each with its name in prose."""
LISTED = 8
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

    def column(self, position: int) -> str:
        """Words such as "column 1 of `y`", or "column 'T2' of `y`"."""
        signal, index = self._place(position)
        return f"column {self.names[position] or index!r} of `{signal}`"

    def short(self, position: int) -> str:
        """The column's name, or else words such as "y[1]"."""
        return self.names[position] or "{}[{}]".format(*self._place(position))

    def _place(self, position: int) -> tuple[str, int]:
        signal = int(np.searchsorted(np.cumsum(self.widths), position, side="right"))
        return ("u", "y", "measured")[signal], position - sum(self.widths[:signal])

    def where(self, samples: np.ndarray) -> str:
        """Words such as "rows 4, 9 and 20 to 35", for rising indices of the stacked episodes."""
        starts = np.cumsum([0, *map(len, self.rows)])
        episode = np.searchsorted(starts, samples, side="right") - 1
        cuts = np.flatnonzero((np.diff(samples) > 1) | (np.diff(episode) > 0)) + 1
        bounds, parts = [0, *cuts, len(samples)], []
        for first, end in pairwise(bounds[: LISTED + 1]):
            number = episode[first]
            low, high = (self.rows[number][samples[at] - starts[number]] for at in (first, end - 1))
            within = f" of episode {number}" if len(self.rows) > 1 and not self.of_file else ""
            parts.append(f"{low}{within}" if low == high else f"{low} to {high}{within}")
        if len(cuts) >= LISTED:
            parts.append(f"{len(samples) - cuts[LISTED - 1]} more")
        source = " of the file" if self.of_file else ""
        return f"{'row' if len(samples) == 1 else 'rows'} {listed(parts)}{source}"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def messages(findings: Sequence[Finding]) -> list[str]:
    """The warnings to give. Findings with the same kind and advice share one."""
    groups: dict[tuple[str, str], list[Finding]] = {}
    for finding in findings:
        groups.setdefault((finding.kind, finding.advice), []).append(finding)
    texts = []
    for (_, advice), group in groups.items():
        sentences = [finding.description for finding in group[:LISTED]]
        if others := [finding.column for finding in group[LISTED:]]:
            sentences.append(f"`data.findings` has the like for {listed(others)}.")
        texts.append(" ".join([*sentences, advice]))
    return texts


def missed_samples(
    findings: Sequence[Finding], labels: Labels, n: int, starts: Sequence[int]
) -> str:
    """A warning if every n-th row from ``starts`` is mostly not a true sample, or else ""."""
    bounds = np.cumsum([0, *map(len, labels.rows)])
    kept = np.concatenate(
        [np.arange(a + first, b, n) for (a, b), first in zip(pairwise(bounds), starts, strict=True)]
    )
    for finding in findings:
        if finding.period and n % finding.period == 0 and np.isin(kept, finding.rows).mean() > 0.5:
            return (
                f"With this `start`, every({n}) keeps {finding.kind} rows of {finding.column}, and "
                f"not its true samples. {finding.advice}"
            )
    return ""


def unusable(findings: Sequence[Finding], samples: int) -> np.ndarray:
    """For each sample, whether a statistical fit should leave out the equations that touch it."""
    mask = np.zeros(samples, dtype=bool)
    for finding in findings:
        if finding.kind in LEFT_OUT:
            mask[finding.rows] = True
    return mask


def first_sound(findings: Sequence[Finding], signal: np.ndarray, position: int) -> np.ndarray:
    """Each column's first sample that is no dropout or spike. The first has this ``position``."""
    row = signal[0].copy()
    wrong = [finding for finding in findings if finding.kind in ("dropout", "spike")]
    for column in {f.position - position for f in wrong if f.rows[0] == 0} & set(range(len(row))):
        own = [finding for finding in wrong if finding.position == position + column]
        row[column] = signal[unusable(own, len(signal)).argmin(), column]
    return row


def note(findings: Sequence[Finding], left_out: int, equations: int, cut: bool) -> str:
    """What a design assumes of the suspect samples. ``cut`` says whether any were left out."""
    causes = [f for f in findings if cut and f.kind in LEFT_OUT]
    sentences = []
    if causes:
        sentences.append(
            f"{left_out} of the {equations} equations are left out of the fit, because they touch "
            f"suspect samples ({_summary(causes)})."
        )
    if kept := [finding for finding in findings if finding not in causes]:
        sentences.append(f"Suspect samples were kept in the fit ({_summary(kept)}).")
    return " ".join(sentences)


def _summary(findings: Sequence[Finding]) -> str:
    parts = [
        f"{LEFT_OUT.get(finding.kind, f'{finding.kind} samples')} in {finding.column}"
        for finding in findings[:LISTED]
    ]
    if len(findings) > LISTED:
        parts.append(f"{len(findings) - LISTED} more in `data.findings`")
    return listed(parts)
