"""A JSON file that states its kind, its version and the checksum of its content."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from topodsl.errors import FileError
from topodsl.storage.atomic import file_name, write_atomically
from topodsl.storage.document import Field, FilePath

_COMPACT = ",", ":"

_NUMBERS_PER_BYTE = 1
"""Parsed JSON takes about eight times the room of its file, which is one float for each byte."""


@dataclass(frozen=True)
class Envelope:
    """The reader and writer for files of one ``kind``, in versions from 1 to ``newest``.

    The error for a file of another kind says that it "is not ``expected``", and the error for a
    damaged one ends in ``advice``. The header's keys, and the ``separators`` that the checksum is
    taken with, are the same in every version, so that an older reader can recognise a newer file.
    """

    kind: str
    newest: int
    expected: str
    advice: str
    kind_key: str = "kind"
    version_key: str = "format"
    separators: tuple[str, str] = _COMPACT

    def write(self, path: FilePath, content: dict[str, Any], version: int | None = None) -> None:
        """Write the header and ``content``, one field a line. The default version is the newest."""
        header = {self.kind_key: self.kind, self.version_key: version or self.newest}
        try:
            fields = header | {"sha256": self.checksum(content)} | content
        except ValueError:
            raise FileError(f"Cannot write {file_name(path)}: it holds NaN or infinity.") from None
        lines = [f'"{key}": {json.dumps(fields[key], separators=_COMPACT)}' for key in fields]
        write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")

    def read(self, path: FilePath) -> tuple[int, Field]:
        """The version and the content of a file whose kind, version and checksum are right."""
        root = self._parsed(file_name(path))
        version = root[self.version_key].of(int)
        if version > self.newest:
            raise FileError(
                f"{root.file} has {self.version_key} {version}, from a newer topodsl, and this one "
                f"reads up to {self.version_key} {self.newest}. Upgrade topodsl."
            )
        if version < 1:
            root[self.version_key].fail(f"is {version}, and must be 1 or more")
        del root.value[self.kind_key], root.value[self.version_key]
        try:
            intact = root.value.pop("sha256", None) == self.checksum(root.value)
        except (ValueError, RecursionError):
            intact = False
        if not intact:
            root.fail("does not match its checksum, so it was changed after it was saved")
        return version, root

    def checksum(self, content: dict[str, Any]) -> str:
        """SHA-256 of the content, whatever the file's spacing and the order of its keys."""
        text = json.dumps(content, allow_nan=False, separators=self.separators, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def _parsed(self, name: str) -> Field:
        try:
            Field(None, name).check_room(_NUMBERS_PER_BYTE * Path(name).stat().st_size)
            raw = Path(name).read_bytes()
        except FileError:
            raise
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise FileError(f"Cannot read {name}: {cause}.") from error
        foreign = f"{name} is not {self.expected}."
        try:
            content = json.loads(raw)
        except (ValueError, RecursionError) as error:
            if self.kind.encode() not in raw[:100]:
                raise FileError(foreign if raw.strip() else f"{name} is empty.") from None
            Field(None, name, advice=self.advice).fail(
                f"is cut short, or is no longer JSON ({error})"
            )
        if not isinstance(content, dict) or content.get(self.kind_key) != self.kind:
            raise FileError(foreign)
        return Field(content, name, advice=self.advice)
