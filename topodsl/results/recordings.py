"""What a design remembers of the recordings that it was made from, for its report."""

from __future__ import annotations

from typing import NamedTuple

from topodsl.data.data import Data


class SuspectSamples(NamedTuple):
    """A `Finding` with a count in place of its rows, which mean nothing without the recording."""

    kind: str
    column: str
    """The column's name as it was written, or words such as "y[1]"."""
    samples: int
    description: str
    advice: str


class RecordingSummary(NamedTuple):
    """The size of a recording, its time column in words, and what screening found in it."""

    operating_point: int
    """0 for the main plant's recording, and k for that of scenario k."""
    samples: int
    episodes: int
    sampling: str
    findings: tuple[SuspectSamples, ...]


def summary_of(data: Data, operating_point: int) -> RecordingSummary:
    """What is kept of the recording ``data``."""
    findings = [
        SuspectSamples(
            kind=finding.kind,
            column=data._labels.short_name(finding.position),
            samples=len(finding.rows),
            description=finding.description,
            advice=finding.advice,
        )
        for finding in data.findings
    ]
    return RecordingSummary(
        operating_point=operating_point,
        samples=sum(len(u) for u, _ in data.episodes),
        episodes=len(data.episodes),
        sampling="" if data.sampling is None else f"{data.sampling}, {data.sampling.origin}",
        findings=tuple(findings),
    )
