"""The JSON files in which designs and checkpoints are saved.

An `Envelope` writes and reads one kind of file. The file states its kind, its version and the
checksum of its content, and it is written whole or not at all. `packed_number` and `packed_array`
turn numbers into JSON. The reader gets the content as a `Field`, which checks each value that is
taken from it, and names the place of a wrong one.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import shutil
import stat
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from topodsl.data.files.guards import FileTooLargeError
from topodsl.errors import FileError
from topodsl.numerics.memory import check_room

FilePath = str | os.PathLike[str]

_NUMBERS_PER_BYTE = 1
"""Parsed JSON takes about eight times the room of its file, which is one float for each byte."""
_MAX_ARRAY_ENTRIES = 2**28
"""A shape with more entries than this, which is 2 GB of floats, is taken for damage."""
_MAX_ARRAY_AXES = 3
"""A shape with more axes than this is taken for damage."""
_KIND_WITHIN_BYTES = 100
"""A file that is no JSON is a damaged one of ours if it states its kind this early."""
_MAX_DRAFT_STEM = 100
"""How many characters of a file's name go into its draft's, since a name's length is limited."""

_ANY_WRITE_PERMISSION = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_COMPACT_SEPARATORS = (",", ":")
_TYPE_IN_WORDS = {
    dict: "an object",
    list: "a list",
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    type(None): "null",
}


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
    separators: tuple[str, str] = _COMPACT_SEPARATORS

    def write(self, path: FilePath, content: dict[str, Any], version: int | None = None) -> None:
        """Write the header and ``content``, one field a line. The default version is the newest."""
        try:
            checksum = self.checksum(content)
        except ValueError:
            raise FileError(f"Cannot write {file_name(path)}: it holds NaN or infinity.") from None
        header = {
            self.kind_key: self.kind,
            self.version_key: version or self.newest,
            "sha256": checksum,
        }
        lines = [
            f'"{key}": {json.dumps(value, separators=_COMPACT_SEPARATORS)}'
            for key, value in (header | content).items()
        ]
        write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")

    def read(self, path: FilePath) -> tuple[int, Field]:
        """The version and the content of a file whose kind, version and checksum are right."""
        root = self._parsed(file_name(path))
        version = root[self.version_key].of_type(int)
        if version > self.newest:
            raise FileError(
                f"{root.file} has {self.version_key} {version}, from a newer topodsl, and this one "
                f"reads up to {self.version_key} {self.newest}. Upgrade topodsl."
            )
        if version < 1:
            root[self.version_key].fail(f"is {version}, and must be 1 or more")

        del root.value[self.kind_key]
        del root.value[self.version_key]
        stated_checksum = root.value.pop("sha256", None)
        try:
            intact = stated_checksum == self.checksum(root.value)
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
        """The whole file, header included, if it is JSON and of this kind."""
        raw = _file_bytes(name)
        wrong_kind = f"{name} is not {self.expected}."
        try:
            content = json.loads(raw)
        except (ValueError, RecursionError) as error:
            if self.kind.encode() in raw[:_KIND_WITHIN_BYTES]:
                whole_file = Field(None, name, advice=self.advice)
                whole_file.fail(f"is cut short, or is no longer JSON ({error})")
            raise FileError(wrong_kind if raw.strip() else f"{name} is empty.") from None
        if not isinstance(content, dict) or content.get(self.kind_key) != self.kind:
            raise FileError(wrong_kind)
        return Field(content, name, advice=self.advice)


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
    entries = array[np.tril_indices(len(array))] if symmetric else array.ravel()
    nonzero = np.flatnonzero(entries.view(np.uint64))
    if 2 * len(nonzero) < len(entries):
        packed["index"] = nonzero.tolist()
        entries = entries[nonzero]
    packed["data"] = entries.tolist()
    return packed


@dataclass(frozen=True)
class Field:
    """A value from a file. If it is not what the reader asks for, the error names its place."""

    value: Any
    file: str
    place: str = ""
    """The path to the value within the file, such as "claims[2].cost"."""
    advice: str = "Restore it from a copy, or solve and save the design again."

    def fail(self, fault: str) -> NoReturn:
        """Refuse the file as damaged. ``fault`` is a predicate, such as "is missing"."""
        subject = f"`{self.place}`" if self.place else "it"
        raise FileError(f"{self.file} is damaged: {subject} {fault}. {self.advice}") from None

    def check_room(self, numbers: float) -> None:
        """Refuse the file if reading this value would hold more ``numbers`` than fit in memory."""
        work = f"Reading `{self.place}` of {self.file}" if self.place else f"Reading {self.file}"
        advice = "Check that it is the right file, or allow the process more memory."
        check_room(numbers, work, advice, FileTooLargeError)

    def of_type(self, *kinds: type) -> Any:
        """The value, which must be of one of these types. The error names only the first."""
        if type(self.value) not in kinds:
            actual = _TYPE_IN_WORDS[type(self.value)]
            self.fail(f"is {actual}, and must be {_TYPE_IN_WORDS[kinds[0]]}")
        return self.value

    def __getitem__(self, key: str) -> Field:
        child = self._child(self.of_type(dict).get(key), f".{key}")
        if key not in self.value:
            child.fail("is missing")
        return child

    @property
    def is_null(self) -> bool:
        return self.value is None

    def entries(self, count: int | None = None) -> list[Field]:
        """The entries of a list, of which there must be ``count`` if that is given."""
        entries = self.of_type(list)
        if count is not None and count != len(entries):
            self.fail(f"has {len(entries)} entries, and must have {count}")
        return [self._child(entry, f"[{k}]") for k, entry in enumerate(entries)]

    def tuple_of(self, kind: type) -> tuple[Any, ...]:
        """The values of a list, which must all be of this type."""
        return tuple(entry.of_type(kind) for entry in self.entries())

    def number(self) -> float:
        """What `packed_number` wrote."""
        if self.value in ("inf", "-inf"):
            return float(self.value)
        try:
            return float(self.of_type(float, int))
        except OverflowError:
            self.fail("is too large for a float")

    def whole_number(self, least: int, most: int) -> int:
        """A whole number from ``least`` to ``most``."""
        if not least <= self.of_type(int) <= most:
            self.fail(f"is {self.value}, and must be from {least} to {most}")
        return self.value

    def positions(self, count: int) -> np.ndarray:
        """A list of different positions among ``count`` things."""
        positions = [entry.whole_number(0, count - 1) for entry in self.entries()]
        if len(set(positions)) < len(positions):
            self.fail("lists a position twice")
        return np.array(positions, dtype=int)

    def array(self, *wanted: int | None) -> np.ndarray:
        """What `packed_array` wrote, of the shape ``wanted`` if given. ``None`` is any length."""
        shape = self["shape"].tuple_of(int)
        if wanted and not _has_shape(shape, wanted):
            needed = ", ".join("any" if size is None else str(size) for size in wanted)
            self.fail(f"has the shape {list(shape)}, and must have [{needed}]")
        symmetric = self["symmetric"].of_type(bool)
        if not _is_possible(shape, symmetric):
            self.fail(f"has the impossible shape {list(shape)}")

        size = math.prod(shape)
        if not symmetric:
            return self._entries(size, numbers_needed=size).reshape(shape)
        # The triangle, its indices and the full matrix are all held at once.
        n = shape[0]
        triangle = self._entries(n * (n + 1) // 2, numbers_needed=3 * size)
        array = np.zeros(shape)
        lower = np.tril_indices(n)
        array[lower] = triangle
        array.T[lower] = triangle
        return array

    def _entries(self, count: int, numbers_needed: int) -> np.ndarray:
        """The ``count`` entries of a packed array, with the zeros that were left out."""
        data = self["data"]._numbers(float)
        index = None
        if "index" in self.value:
            index = self["index"]._numbers(int)
            if np.any(index < 0) or np.any(np.diff(index, append=count) <= 0):
                self["index"].fail(f"must rise from 0 up, and stay below {count}")
        stored = count if index is None else len(index)
        if len(data) != stored:
            self["data"].fail(f"has {len(data)} entries, and must have {stored}")

        # A few bytes of a file can stand for any number of zeros.
        self.check_room(numbers_needed)
        if index is None:
            return data
        entries = np.zeros(count)
        entries[index] = data
        return entries

    def _numbers(self, kind: type) -> np.ndarray:
        """A list of numbers as an array. Whole numbers may stand for floats."""
        if not set(map(type, self.of_type(list))) <= {kind, int}:
            # Only a list with a wrong entry is walked through, to name that entry.
            for entry in self.entries():
                entry.of_type(kind, int)
        try:
            return np.array(self.value, dtype=kind)
        except OverflowError:
            self.fail("holds a number that is too large")

    def _child(self, value: Any, step: str) -> Field:
        place = (self.place + step).lstrip(".")
        return Field(value=value, file=self.file, place=place, advice=self.advice)


def _has_shape(shape: tuple[int, ...], wanted: tuple[int | None, ...]) -> bool:
    if len(shape) != len(wanted):
        return False
    return all(want is None or want == size for want, size in zip(wanted, shape, strict=True))


def _is_possible(shape: tuple[int, ...], symmetric: bool) -> bool:
    if len(shape) > _MAX_ARRAY_AXES or any(size < 0 for size in shape):
        return False
    # An empty axis counts as 1, so that it cannot hide a huge one.
    if math.prod(max(size, 1) for size in shape) > _MAX_ARRAY_ENTRIES:
        return False
    is_square = len(shape) == 2 and shape[0] == shape[1]
    return is_square or not symmetric


def file_name(path: object) -> str:
    """The path as text. Anything that is no path is refused."""
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"`path` must be the name of a file; got {path!r}.")
    name = os.fsdecode(path)
    if "\0" in name:
        raise FileError(f"`path` is {name!r}, and no file's name can hold a NUL character.")
    try:
        os.fsencode(name)
    except UnicodeError:
        raise FileError(f"`path` is {name!r}, which this file system cannot encode.") from None
    return name


def check_replaceable(path: FilePath) -> None:
    """Refuse a path at which a new file would take the place of something that must stay."""
    name = file_name(path)
    try:
        mode = os.stat(name).st_mode
    except OSError:  # Nothing is there, or writing will say what is wrong.
        return
    if stat.S_ISDIR(mode):
        raise FileError(f"Cannot write {name}: it is a directory. Give the name of a file.")
    if not stat.S_ISREG(mode):
        raise FileError(f"Cannot write {name}: it is a pipe or a device. Give the name of a file.")
    # An administrator has access to every file, so the file's own mode is asked too.
    if not mode & _ANY_WRITE_PERMISSION or not os.access(name, os.W_OK):
        raise FileError(f"Cannot write {name}: it is read-only. Choose another name.")


def write_atomically(path: FilePath, text: str) -> None:
    """Replace ``path`` in one step, so that a kill leaves either the old file or the new."""
    check_replaceable(path)
    target = Path(os.path.realpath(file_name(path)))
    draft = target.parent / f".{target.name[:_MAX_DRAFT_STEM]}.{uuid.uuid4().hex}.tmp"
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


def _file_bytes(name: str) -> bytes:
    """The file's bytes, if there is room in memory to parse them."""
    try:
        Field(None, name).check_room(_NUMBERS_PER_BYTE * Path(name).stat().st_size)
        return Path(name).read_bytes()
    except FileError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise FileError(f"Cannot read {name}: {cause}.") from error
