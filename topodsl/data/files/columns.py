"""Finding the columns that the user chooses by name or by position."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from topodsl.data.files.table import Table
from topodsl.errors import FileError

Column = str | int

_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])$")


def as_columns(keyword: str, given: Any, *, optional: bool = False) -> list[Column]:
    """One name or position, or several, as a list."""
    if optional and given is None:
        return []
    listed = isinstance(given, Iterable) and not isinstance(given, str | bytes | set | frozenset)
    columns = list(given) if listed else [given]
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | int | np.integer):
            raise FileError(
                f"`{keyword}` has {column!r}: give column names, or positions from 0, in a list."
            )
    if not columns and not optional:
        raise FileError(f"`{keyword}` is empty: give at least one column.")
    return [str(column) if isinstance(column, str) else int(column) for column in columns]


def folded(name: str) -> str:
    """A name in lower case, without its spaces."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\u200b\ufeff]+", "", letters)


def bare(name: str) -> str:
    """A name in lower case, without its spaces and its unit."""
    return folded(_UNIT.sub("", unicodedata.normalize("NFKC", name).strip()))


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of `name` among `names`, by the strictest comparison that finds it.

    The name is compared as written, then in any case and spacing, then with the others less their
    units, and last with the final field of names such as "log.u".
    """
    if not (key := folded(name)):
        return []
    tests: tuple[Callable[[str], bool], ...] = (
        lambda other: other == name.strip(),
        lambda other: folded(other) == key,
        lambda other: bare(other) == key,
        lambda other: folded(other).endswith(f".{key}"),
    )
    for test in tests:
        if found := [at for at, other in enumerate(names) if test(other)]:
            return found
    return []


def with_header(table: Table, columns: Sequence[Column]) -> Table:
    """The table, with the row above the data that holds most of these names as its header."""
    names = [column for column in columns if isinstance(column, str)]
    ranked = sorted(table.headings, key=lambda row: sum(not matches(name, row) for name in names))
    return replace(table, headings=ranked)


def locate(table: Table, columns: Sequence[Column]) -> list[list[int]]:
    """The positions that each column stands for. All names come from one row of the file."""
    header = with_header(table, columns).names
    return [
        _named(table, header, column) if isinstance(column, str) else [_counted(table, column)]
        for column in columns
    ]


def _counted(table: Table, position: int) -> int:
    width = len(table.columns)
    if not 0 <= position < width:
        fix = " If it has more, pass its `delimiter`." if table.delimiter else ""
        raise FileError(
            f"{table.source} has no column {position}: positions count from 0, and its last is "
            f"{width - 1}.{fix}"
        )
    return position


def _named(table: Table, header: Sequence[str], name: str) -> list[int]:
    if table.misaligned:
        raise FileError(
            f"{table.source}: {table.misaligned}, so {name!r} cannot be placed. Choose columns "
            f"by position, mend the header, or pass the right `delimiter`."
        )
    groups = list(table.groups)
    if len(found := matches(name, groups)) == 1:
        return table.groups[groups[found[0]]]
    found = matches(name, header[: len(table.columns)])
    if len(found) == 1:
        return found
    if found:
        raise FileError(
            f"{table.source}: {name!r} fits the columns {[header[at] for at in found]}, at "
            f"positions {found}. Give the full name or the position of one."
        )
    if not header:
        raise FileError(
            f"{table.source} has no header to find {name!r} in: choose columns by position, "
            f"from 0 to {len(table.columns) - 1}."
        )
    raise FileError(f"{table.source} has no {not_among('column', name, header)}{table.name_hint}")


def not_among(noun: str, name: str, names: Iterable[str]) -> str:
    """The end of a message that a name was not found, with the names that were and the closest."""
    known = [other[:60] for other in names if other]
    spelled = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), spelled, n=1)
    guess = f" Did you mean {spelled[close[0]]!r}?" if close else ""
    return f"{noun} {name!r}. Its {noun}s are {shortened(known)}.{guess}"


def shortened(names: list[str]) -> list[str]:
    return [*names[:30], "…"] if len(names) > 30 else names
