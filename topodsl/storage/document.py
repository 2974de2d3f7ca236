"""Numbers and arrays as JSON, and checked access to them."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from topodsl.errors import FileError
from topodsl.lowering.size import check_room
from topodsl.tables.limits import FileTooLargeError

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
