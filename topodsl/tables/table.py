"""What every format is read into: columns of raw cells that remember their rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Cells = Sequence[Any] | np.ndarray
Row = tuple[int, Sequence[Any]]
"""A row's number in its file, from 1, and its cells."""

UNUSABLE = "is not a vector or matrix of real numbers"


@dataclass(frozen=True)
class Variable:
    """A variable of a MATLAB or NumPy file, before it is read."""

    name: str
    load: Callable[[], Any] | str
    """What reads it, or why it is never read."""
    cells: int = 0
    size: int = 0
    """In bytes, once unpacked."""


@dataclass(frozen=True)
class Table:
    """Columns of equal length. An index counts samples from 0, a row number is the file's own."""

    source: str
    columns: Sequence[Cells]
    rows: Sequence[int]
    headings: Sequence[Sequence[str]] = ()
    """The rows above the data, the likeliest header first."""
    groups: dict[str, list[int]] = field(default_factory=dict)
    """Names that stand for several columns, as a matrix's does."""
    faults: dict[int, str] = field(default_factory=dict)
    """By index, what is wrong with a whole row."""
    blanks: dict[int, int] = field(default_factory=dict)
    """By index, the number of an empty row that comes just before that sample."""
    delimiter: str | None = None
    decimal: str | None = None
    """The decimal mark, where the file declares it."""
    clock: int | None = None
    """The time column, where the format fixes it."""
    misaligned: str = ""
    """Why the header cannot be trusted to name the columns, if it cannot."""
    name_hint: str = ""
    empty_hint: str = ""
    remarks: Sequence[str] = ()
    """What was left out on a guess: each becomes a warning."""

    @property
    def names(self) -> Sequence[str]:
        return self.headings[0] if self.headings else ()

    def name(self, position: int) -> str:
        return self.names[position] if position < len(self.names) else ""

    def label(self, position: int) -> str:
        name = self.name(position)
        return f"column {name!r}" if name else f"column {position}"
