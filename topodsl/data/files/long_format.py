"""Finding the signals in a table, also where it has one row for each tag and instant.

A table is taken to be in that long format, as in `Time,Tag,Value`, if a wanted name is no column
but is an entry of a column of tags.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from topodsl.data.files.cells import Kind, kind, trimmed
from topodsl.data.files.columns import Column, folded, locate, matches, not_among
from topodsl.data.files.table import Table
from topodsl.data.files.time_names import names_counter, names_time, words
from topodsl.data.files.timestamps import is_stamp
from topodsl.errors import FileError

_TAG_WORDS = {"tag", "tagname", "signal", "channel", "sensor", "variable", "point", "id"}
_VALUE_WORDS = {"value", "val", "reading", "wert", "messwert", "valeur", "valor"}


@dataclass(frozen=True)
class Signal:
    """Where a signal's samples are: in a column, and in long format only in its tag's rows."""

    position: int
    tag: str = ""
    indices: np.ndarray | None = field(default=None, compare=False)


def find_signals(table: Table, wanted: Sequence[Column]) -> list[list[Signal]]:
    """The signals that each wanted name or position stands for."""
    try:
        return [[Signal(at) for at in positions] for positions in locate(table, wanted)]
    except FileError:
        names = [c for c in wanted if isinstance(c, str) and not matches(c, table.names)]
        found = None if table.misaligned or not names else _tag_column(table, names)
        if found is None:
            raise
    position, counts = found
    tags, code_of = _spellings(counts)
    codes = np.fromiter(map(code_of.get, map(trimmed, table.columns[position])), np.int32)
    values = _value_column(table, position)

    def tagged(name: str) -> Signal:
        fitting = matches(name, tags)
        if not fitting:
            raise FileError(f"{table.source} has no {not_among('tag', name, tags)}")
        if len(fitting) > 1:
            raise FileError(
                f"{table.source}: {name!r} fits the tags {[tags[code] for code in fitting]}. "
                f"Give the full name of one."
            )
        return Signal(values, tags[fitting[0]], np.flatnonzero(codes == fitting[0]))

    return [
        [tagged(str(column))] if column in names else find_signals(table, [column])[0]
        for column in wanted
    ]


def _tag_column(table: Table, names: list[str]) -> tuple[int, Counter[str]] | None:
    """The position of the column that holds most of these names, and its entries' counts."""
    best, most = None, 0
    for at, cells in enumerate(table.columns):
        named = bool(_TAG_WORDS & set(words(table.name(at))))
        if not named and kind(cells[0]) is not Kind.TEXT:
            continue
        tags = Counter(map(trimmed, cells))
        if 2 * len(tags) > len(cells):
            continue
        count = sum(bool(matches(name, list(tags))) for name in names)
        count += named and bool(_named_as_values(table))
        if count > most:
            best, most = (at, tags), count
    return best


def _spellings(counts: Counter[str]) -> tuple[list[str], dict[str, int]]:
    """The tags, and for each entry the position of its tag among them.

    An entry that differs from a much commoner one only in case or spacing is the same tag.
    """
    tags: list[str] = []
    codes: dict[str, int] = {}
    commonest: dict[str, str] = {}
    for entry, count in counts.most_common():
        usual = commonest.setdefault(folded(entry).rstrip("."), entry)
        if 2 * count < counts[usual]:
            codes[entry] = codes[usual]
        else:
            codes[entry] = len(tags)
            tags.append(entry)
    return tags, codes


def _named_as_values(table: Table) -> list[int]:
    positions = range(len(table.columns))
    return [at for at in positions if _VALUE_WORDS & set(words(table.name(at))[-1:])]


def _value_column(table: Table, tags: int) -> int:
    """The column that is named for values, or else the only one that holds other numbers."""
    numeric = [
        at
        for at, cells in enumerate(table.columns)
        if at != tags and any(kind(c) is Kind.VALUE and not is_stamp(c) for c in cells[:100])
    ]
    if table.names:
        named = {at: table.name(at) for at in numeric if table.name(at)}
        others = [at for at, name in named.items() if not names_time(name) | names_counter(name)]
        found = [at for at in _named_as_values(table) if at in numeric] or others
    else:
        found = [at for at in numeric if at > 0]  # numbers in the first column are the time
    if len(found) != 1:
        raise FileError(
            f"{table.source} has its tags in {table.label(tags)}, but {len(found)} columns could "
            f"hold their values. Name exactly one of its columns 'Value'."
        )
    return found[0]
