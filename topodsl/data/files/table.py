"""The table that every format is read into: columns of raw cells, with their row numbers."""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Cells = Sequence[Any] | np.ndarray
Row = tuple[int, Sequence[Any]]
"""A row's number in its file, counted from 1, and its cells."""

BATCH_CELLS = 50_000
"""How many cells are held as Python objects at once. More would cost memory and gain no speed."""


@dataclass(frozen=True)
class Table:
    """Columns of equal length.

    Throughout this folder, a *position* counts columns from 0, an *index* counts the rows of data
    from 0, and a *row* is the number that an editor would show.
    """

    source: str
    """The file, as messages name it."""
    columns: Sequence[Cells]
    rows: Sequence[int]
    """The row number of each index."""
    headings: Sequence[Sequence[str]] = ()
    """The rows above the data. The one that is most likely the header comes first."""
    groups: dict[str, list[int]] = field(default_factory=dict)
    """Names that stand for several columns, such as that of a matrix, with their positions."""
    faults: dict[int, str] = field(default_factory=dict)
    """For the index of each damaged row, what is wrong with it."""
    blanks: dict[int, int] = field(default_factory=dict)
    """For each index that follows an empty row, the number of that row."""
    delimiter: str | None = None
    """What separates the cells of a text file, where " " is any whitespace. Else it is None."""
    decimal: str | None = None
    """The decimal mark, where the file declares it."""
    clocks: dict[int, int] = field(default_factory=dict)
    """For the position of each signal, that of its time column, where the format fixes it."""
    units: dict[int, str] = field(default_factory=dict)
    """The units that the file gives apart from its headings, by position."""
    index_position: int = 0
    """The position of a frame's index. It is judged as the first column, where a CSV has it."""
    unread: dict[str, str] = field(default_factory=dict)
    """The variables that could not be read, each with the reason."""
    misaligned: str = ""
    """Why the header cannot be trusted to name the columns, if it cannot."""
    name_hint: str = ""
    """What to add to the message that a name was not found."""
    empty_hint: str = ""
    """What to add to the message that a cell is empty."""
    remarks: Sequence[str] = ()
    """Warnings about rows that were left out on a guess."""

    @property
    def names(self) -> Sequence[str]:
        """The header. It may be shorter or longer than the table is wide."""
        return self.headings[0] if self.headings else ()

    def name(self, position: int) -> str:
        """The column's name in the header, or "" if it has none."""
        return self.names[position] if position < len(self.names) else ""

    def label(self, position: int) -> str:
        """The column, as messages name it."""
        name = self.name(position)
        return f"column {name!r}" if name else f"column {position}"


class TextColumn(Sequence[Any]):
    """The cells of one column of a text file, in about as much memory as they take in the file.

    A string for each cell would take some 60 bytes more. So each batch of cells is kept as one
    string, joined by carriage returns, which the reader has removed from the file. The batch that
    was indexed last is also kept as a list, so that reading cells in order splits it only once.
    """

    def __init__(self) -> None:
        self._batches: list[str] = []
        self._starts = [0]
        self._split_batch = -1
        self._split_cells: list[str] = []

    def extend(self, cells: Sequence[str]) -> None:
        self._batches.append("\r".join(cells))
        self._starts.append(len(self) + len(cells))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(batch.split("\r") for batch in self._batches)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(itertools.islice(self, *index.indices(len(self))))
        batch = bisect.bisect(self._starts, index) - 1
        if batch != self._split_batch:
            self._split_cells = self._batches[batch].split("\r")
            self._split_batch = batch
        return self._split_cells[index - self._starts[batch]]


def batches(items: Iterable[Any], size: int = BATCH_CELLS) -> Iterator[list[Any]]:
    """The items in lists of `size`. The last list may be shorter."""
    remaining = iter(items)
    while batch := list(itertools.islice(remaining, size)):
        yield batch


def append_rows(columns: Sequence[Any], rows: Sequence[Sequence[Any]]) -> None:
    """Add rows to the columns. A short row is padded with empty cells, and a long one is cut."""
    transposed = itertools.zip_longest(*rows, fillvalue="")
    for column in columns:
        cells = next(transposed, None)
        column.extend(cells if cells else [""] * len(rows))
