"""The envelope that designs and checkpoints share."""

from dataclasses import replace

import pytest

from topodsl.data.json_files import Envelope
from topodsl.errors import FileError

NOTES = Envelope("topodsl notes", 2, "a file of notes", "Write them again.")


def test_the_reader_learns_the_version_and_gets_the_content_alone(tmp_path):
    path = tmp_path / "notes.json"
    for asked, version in (None, 2), (1, 1):
        NOTES.write(path, {"a": [1, {"b": "δ"}]}, asked)
        found, root = NOTES.read(path)
        assert (found, root.value) == (version, {"a": [1, {"b": "δ"}]})
    with pytest.raises(FileError, match=r"`a\[1\].b` is text.*Write them again"):
        root["a"].entries()[1]["b"].of_type(int)


def test_other_kinds_and_newer_versions_are_told_apart(tmp_path):
    path = tmp_path / "notes.json"
    NOTES.write(path, {})
    with pytest.raises(FileError, match="format 2.*up to format 1.*Upgrade"):
        replace(NOTES, newest=1).read(path)
    with pytest.raises(FileError, match="is not a file of notes"):
        replace(NOTES, kind="topodsl other").read(path)
    with pytest.raises(FileError, match="NaN"):
        NOTES.write(path, {"a": float("nan")})
    assert NOTES.read(path)[0] == 2
