"""Finding the signals in a table, also where it has one row for each tag and instant.

A table is taken to be in that long format, as in `Time,Tag,Value`, if a wanted name is no column
and there is a column of tags. Such a column holds text or is named for tags, and its entries occur
twice or more on average. It must hold a wanted name, or else be named for tags in a table that also
has a column named for values.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from topodsl.data.files.cells import Kind, kind_of, trimmed
from topodsl.data.files.columns import Column, folded, locate, matches, not_among
from topodsl.data.files.table import Cells, Table
from topodsl.data.files.time_names import names_counter, names_time, words
from topodsl.data.files.timestamps import is_stamp
from topodsl.errors import FileError

_TAG_WORDS = {"tag", "tagname", "signal", "channel", "sensor", "variable", "point", "id"}
_VALUE_WORDS = {"value", "val", "reading", "wert", "messwert", "valeur", "valor"}
_CELLS_EXAMINED = 100
"""How many first cells tell whether a column holds numbers. More cost time in every column."""


@dataclass(frozen=True)
class Signal:
    """Where a signal's samples are: in a column, and in long format only in its tag's rows."""

    position: int
    tag: str = ""
    indices: np.ndarray | None = field(default=None, compare=False)

    def label(self, table: Table) -> str:
        """The signal, as messages name it."""
        return f"tag {self.tag!r}" if self.tag else table.label(self.position)


class _TagColumn(NamedTuple):
    position: int
    counts: Counter[str]
    """How often each entry occurs."""


def find_signals(table: Table, wanted: Sequence[Column]) -> list[list[Signal]]:
    """The signals that each wanted name or position stands for."""
    try:
        located = locate(table, wanted)
    except FileError:
        unknown_names = [
            column
            for column in wanted
            if isinstance(column, str) and not matches(column, table.names)
        ]
        if table.misaligned or not unknown_names:
            raise
        tag_column = _tag_column(table, unknown_names)
        if tag_column is None:
            raise
    else:
        return [[Signal(position) for position in positions] for positions in located]
    return _long_format_signals(table, wanted, unknown_names, tag_column)


def _long_format_signals(
    table: Table, wanted: Sequence[Column], tag_names: list[str], tag_column: _TagColumn
) -> list[list[Signal]]:
    """The signals, where those of the `wanted` that are among `tag_names` are tags."""
    tags, code_of_entry = _merged_spellings(tag_column.counts)
    entries = map(trimmed, table.columns[tag_column.position])
    codes = np.fromiter(map(code_of_entry.get, entries), np.int32)
    value_position = _value_column(table, tag_column.position)

    signals = []
    for column in wanted:
        if column in tag_names:
            code = _code_of_name(table, str(column), tags)
            indices = np.flatnonzero(codes == code)
            signals.append([Signal(position=value_position, tag=tags[code], indices=indices)])
        else:
            signals += find_signals(table, [column])
    return signals


def _code_of_name(table: Table, name: str, tags: list[str]) -> int:
    fitting = matches(name, tags)
    if not fitting:
        raise FileError(f"{table.source} has no {not_among('tag', name, tags)}")
    if len(fitting) > 1:
        raise FileError(
            f"{table.source}: {name!r} fits the tags {[tags[code] for code in fitting]}. "
            f"Give the full name of one."
        )
    return fitting[0]


def _tag_column(table: Table, names: list[str]) -> _TagColumn | None:
    """The column of tags that holds most of these names. Telling headings count as one name."""
    best = None
    best_score = 0
    for position, cells in enumerate(table.columns):
        named_for_tags = not _TAG_WORDS.isdisjoint(words(table.name(position)))
        if not named_for_tags and kind_of(cells[0]) is not Kind.TEXT:
            continue
        counts = Counter(map(trimmed, cells))
        if 2 * len(counts) > len(cells):
            continue
        score = sum(bool(matches(name, list(counts))) for name in names)
        if named_for_tags and _named_for_values(table):
            score += 1
        if score > best_score:
            best = _TagColumn(position=position, counts=counts)
            best_score = score
    return best


def _merged_spellings(counts: Counter[str]) -> tuple[list[str], dict[str, int]]:
    """The tags, and for each entry its code, which is the position of its tag among them.

    An entry is a misspelling of another if it differs only in case, spacing or a final point, and
    occurs less than half as often.
    """
    tags: list[str] = []
    codes: dict[str, int] = {}
    commonest_spellings: dict[str, str] = {}
    for entry, count in counts.most_common():
        commonest = commonest_spellings.setdefault(folded(entry).rstrip("."), entry)
        if 2 * count < counts[commonest]:
            codes[entry] = codes[commonest]
        else:
            codes[entry] = len(tags)
            tags.append(entry)
    return tags, codes


def _named_for_values(table: Table) -> list[int]:
    """The positions of the columns whose names end in a word for a value."""
    positions = []
    for position in range(len(table.columns)):
        name_words = words(table.name(position))
        if name_words and (name_words[-1] in _VALUE_WORDS or name_words[-1].endswith("value")):
            positions.append(position)
    return positions


def _value_column(table: Table, tag_position: int) -> int:
    """The column that is named for values, or else the only one that holds other numbers."""
    numeric = [
        position
        for position, cells in enumerate(table.columns)
        if position != tag_position and _holds_numbers(cells)
    ]
    if table.names:
        candidates = [position for position in _named_for_values(table) if position in numeric]
        if not candidates:
            candidates = [
                position for position in numeric if _may_name_values(table.name(position))
            ]
    else:
        # Numbers in the first column are the time.
        candidates = [position for position in numeric if position > 0]
    if len(candidates) != 1:
        raise FileError(
            f"{table.source} has its tags in {table.label(tag_position)}, but {len(candidates)} "
            f"columns could hold their values. Name exactly one of its columns 'Value'."
        )
    return candidates[0]


def _holds_numbers(cells: Cells) -> bool:
    first_cells = cells[:_CELLS_EXAMINED]
    return any(kind_of(cell) is Kind.VALUE and not is_stamp(cell) for cell in first_cells)


def _may_name_values(name: str) -> bool:
    return bool(name) and not names_time(name) and not names_counter(name)
