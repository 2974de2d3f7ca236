"""The summaries of a design's recordings as JSON, and back."""

from __future__ import annotations

from typing import Any

from topodsl.data.json_files import Field
from topodsl.results.files.certificate import LARGEST_COUNT
from topodsl.results.recordings import RecordingSummary, SuspectSamples


def packed_recordings(recordings: tuple[RecordingSummary, ...] | None) -> list[Any] | None:
    """The summaries as JSON. They are null for a design from a file that did not keep them."""
    if recordings is None:
        return None
    return [
        recording._asdict() | {"findings": [finding._asdict() for finding in recording.findings]}
        for recording in recordings
    ]


def read_recordings(field: Field) -> tuple[RecordingSummary, ...] | None:
    """The summaries that `packed_recordings` wrote."""
    if field.is_null:
        return None
    return tuple(map(_read_recording, field.entries()))


def _read_recording(field: Field) -> RecordingSummary:
    return RecordingSummary(
        operating_point=field["operating_point"].whole_number(0, LARGEST_COUNT),
        samples=field["samples"].whole_number(0, LARGEST_COUNT),
        episodes=field["episodes"].whole_number(0, LARGEST_COUNT),
        sampling=field["sampling"].of_type(str),
        findings=tuple(map(_read_finding, field["findings"].entries())),
    )


def _read_finding(field: Field) -> SuspectSamples:
    return SuspectSamples(
        kind=field["kind"].of_type(str),
        column=field["column"].of_type(str),
        samples=field["samples"].whole_number(0, LARGEST_COUNT),
        description=field["description"].of_type(str),
        advice=field["advice"].of_type(str),
    )
