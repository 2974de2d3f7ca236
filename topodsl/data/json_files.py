"""A JSON file that states its kind, its version and the checksum of its content.

Numbers and arrays as JSON, and checked access to them.

Write a file whole or not at all.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from topodsl.data.files.limits import FileTooLargeError
from topodsl.errors import FileError
from topodsl.numerics.memory import check_room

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


FilePath = str | os.PathLike[str]

_MOST_ENTRIES = 2**28
_WORDS = {
    dict: "an object",
    list: "a list",
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    type(None): "null",
}


def packed_number(value: float | None) -> float | str | None:
    """A number as JSON holds it. JSON has no infinity, so that is written as text."""
    if value is None:
        return None
    return str(float(value)) if math.isinf(value) else float(value)


def packed_array(value: Any) -> dict[str, Any] | None:
    """An array as JSON holds it: its shape, and its entries row by row.

    Of a symmetric matrix only the lower triangle is kept. If most entries are zero, only the
    others are kept, with their positions.
    """
    if value is None:
        return None
    array = np.array(value, dtype=float, order="C")
    bits = array.view(np.uint64)  # Comparing bits keeps the sign of a zero.
    symmetric = array.ndim == 2 and len(array) > 1 and np.array_equal(bits, bits.T)
    packed: dict[str, Any] = {"shape": list(array.shape), "symmetric": symmetric}
    if symmetric:
        array = array[np.tril_indices(len(array))]
    entries = array.ravel()
    index = np.flatnonzero(entries.view(np.uint64))
    if 2 * len(index) < len(entries):
        packed["index"], entries = index.tolist(), entries[index]
    return packed | {"data": entries.tolist()}


@dataclass(frozen=True)
class Field:
    """A value from a file. If it is not what the reader asks for, the error names its place."""

    value: Any
    file: str
    place: str = ""
    advice: str = "Restore it from a copy, or solve and save the design again."

    def fail(self, fault: str) -> NoReturn:
        subject = f"`{self.place}`" if self.place else "it"
        raise FileError(f"{self.file} is damaged: {subject} {fault}. {self.advice}") from None

    def check_room(self, numbers: float) -> None:
        """Refuse the file if reading this value would hold more ``numbers`` than fit in memory."""
        work = f"Reading `{self.place}` of {self.file}" if self.place else f"Reading {self.file}"
        advice = "Check that it is the right file, or allow the process more memory."
        check_room(numbers, work, advice, FileTooLargeError)

    def of(self, *kinds: type) -> Any:
        if type(self.value) not in kinds:
            self.fail(f"is {_WORDS[type(self.value)]}, and must be {_WORDS[kinds[0]]}")
        return self.value

    def __getitem__(self, key: str) -> Field:
        child = self._child(self.of(dict).get(key), f".{key}")
        if key not in self.value:
            child.fail("is missing")
        return child

    @property
    def null(self) -> bool:
        return self.value is None

    def each(self, count: int | None = None) -> list[Field]:
        """The entries of a list, of which there must be ``count`` if that is given."""
        entries = self.of(list)
        if count not in (None, len(entries)):
            self.fail(f"has {len(entries)} entries, and must have {count}")
        return [self._child(entry, f"[{k}]") for k, entry in enumerate(entries)]

    def tuple_of(self, kind: type) -> tuple[Any, ...]:
        return tuple(entry.of(kind) for entry in self.each())

    def number(self) -> float:
        try:
            return float(self.value if self.value in ("inf", "-inf") else self.of(float, int))
        except OverflowError:
            self.fail("is too large for a float")

    def whole(self, least: int, most: int) -> int:
        if not least <= self.of(int) <= most:
            self.fail(f"is {self.value}, and must be from {least} to {most}")
        return self.value

    def positions(self, count: int) -> np.ndarray:
        """A list of different positions among ``count`` things."""
        found = [entry.whole(0, count - 1) for entry in self.each()]
        if len(set(found)) < len(found):
            self.fail("lists a position twice")
        return np.array(found, dtype=int)

    def array(self, *wanted: int | None) -> np.ndarray:
        """What `packed_array` wrote, of the shape ``wanted`` if given. ``None`` is any length."""
        shape = self["shape"].tuple_of(int)
        if wanted and (
            len(shape) != len(wanted)
            or any(want not in (None, size) for want, size in zip(wanted, shape, strict=True))
        ):
            needed = ", ".join("any" if want is None else str(want) for want in wanted)
            self.fail(f"has the shape {list(shape)}, and must have [{needed}]")
        symmetric = self["symmetric"].of(bool)
        if (
            len(shape) > 3
            or min(shape, default=0) < 0
            or math.prod(max(size, 1) for size in shape) > _MOST_ENTRIES
            or (symmetric and (len(shape) != 2 or shape[0] != shape[1]))
        ):
            self.fail(f"has the impossible shape {list(shape)}")
        count = shape[0] * (shape[0] + 1) // 2 if symmetric else math.prod(shape)
        data, index = self["data"]._numbers(float), None
        if "index" in self.value:
            index = self["index"]._numbers(int)
            if np.any(index < 0) or np.any(np.diff(index, append=count) <= 0):
                self["index"].fail(f"must rise from 0 up, and stay below {count}")
        if len(data) != (stored := count if index is None else len(index)):
            self["data"].fail(f"has {len(data)} entries, and must have {stored}")
        # A few bytes of a file can stand for any number of zeros.
        self.check_room((3 if symmetric else 1) * math.prod(shape))
        entries = np.zeros(count)
        entries[slice(None) if index is None else index] = data
        if not symmetric:
            return entries.reshape(shape)
        array, lower = np.zeros(shape), np.tril_indices(shape[0])
        array[lower] = array.T[lower] = entries
        return array

    def _child(self, value: Any, step: str) -> Field:
        return Field(value, self.file, (self.place + step).lstrip("."), self.advice)

    def _numbers(self, kind: type) -> np.ndarray:
        if not set(map(type, self.of(list))) <= {kind, int}:
            for entry in self.each():
                entry.of(kind, int)
        try:
            return np.array(self.value, dtype=kind)
        except OverflowError:
            self.fail("holds a number that is too large")


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Replace ``path`` in one step, so that a kill leaves either the old file or the new."""
    target = Path(os.path.realpath(file_name(path)))
    draft = target.parent / f".{target.name[:100]}.{uuid.uuid4().hex}.tmp"
    try:
        try:
            with open(draft, "x", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"Cannot write {os.fspath(path)}: {error.strerror or error}.") from error


def file_name(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"`path` must be the name of a file; got {path!r}.")
    return os.fspath(path)
