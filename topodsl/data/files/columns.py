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
"""A column as the user chooses it: by its name, or by its position from 0."""

_MAX_LISTED_NAMES = 30
"""The most names that a message lists. A historian's export may have thousands."""
_MAX_LISTED_LENGTH = 60
"""The most characters of each name in such a list."""

_TRAILING_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])$")


def as_columns(keyword: str, given: Any, *, optional: bool = False) -> list[Column]:
    """One name or position, or several, as a list. A set is refused, since it has no order."""
    if optional and given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | set | frozenset)
    columns = list(given) if several else [given]
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | int | np.integer):
            raise FileError(
                f"`{keyword}` has {column!r}: give column names, or positions from 0, in a list."
            )
    if not columns and not optional:
        raise FileError(f"`{keyword}` is empty: give at least one column.")
    return [str(column) if isinstance(column, str) else int(column) for column in columns]


def folded(name: str) -> str:
    """A name in lower case, without its spaces and underscores."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\u200b\ufeff]+", "", letters)


def bare(name: str) -> str:
    """A folded name without its unit: "Heater 1 (%)" gives "heater1"."""
    normalised = unicodedata.normalize("NFKC", name).strip()
    return folded(_TRAILING_UNIT.sub("", normalised))


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of `name` among `names`, by the strictest comparison that finds it.

    The name is compared as written, then in any case and spacing, then with the others less their
    units, and last with the final field of names such as "log.u".
    """
    key = folded(name)
    if not key:
        return []
    comparisons: tuple[Callable[[str], bool], ...] = (
        lambda other: other == name.strip(),
        lambda other: folded(other) == key,
        lambda other: bare(other) == key,
        lambda other: folded(other).endswith(f".{key}"),
    )
    for fits in comparisons:
        positions = [position for position, other in enumerate(names) if fits(other)]
        if positions:
            return positions
    return []


def with_header(table: Table, columns: Sequence[Column]) -> Table:
    """The table, with the row above the data that holds most of these names as its header."""
    names = [column for column in columns if isinstance(column, str)]

    def names_lacking(heading: Sequence[str]) -> int:
        return sum(not matches(name, heading) for name in names)

    return replace(table, headings=sorted(table.headings, key=names_lacking))


def locate(table: Table, columns: Sequence[Column]) -> list[list[int]]:
    """The positions that each column stands for. All names come from one row of the file."""
    header = with_header(table, columns).names
    located = []
    for column in columns:
        if isinstance(column, str):
            located.append(_positions_named(table, header, column))
        else:
            _check_position(table, column)
            located.append([column])
    return located


def _check_position(table: Table, position: int) -> None:
    width = len(table.columns)
    if not 0 <= position < width:
        advice = " If it has more, pass its `delimiter`." if table.delimiter else ""
        raise FileError(
            f"{table.source} has no column {position}: positions count from 0, and its last is "
            f"{width - 1}.{advice}"
        )


def _positions_named(table: Table, header: Sequence[str], name: str) -> list[int]:
    """The positions of the one group of this name, or else that of the one column."""
    if table.misaligned:
        raise FileError(
            f"{table.source}: {table.misaligned}, so {name!r} cannot be placed. Choose columns "
            f"by position, mend the header, or pass the right `delimiter`."
        )
    group_names = list(table.groups)
    fitting_groups = matches(name, group_names)
    if len(fitting_groups) == 1:
        return table.groups[group_names[fitting_groups[0]]]

    positions = matches(name, header[: len(table.columns)])
    if len(positions) == 1:
        return positions
    if positions:
        fitting_names = [header[position] for position in positions]
        raise FileError(
            f"{table.source}: {name!r} fits the columns {fitting_names}, at "
            f"positions {positions}. Give the full name or the position of one."
        )
    if not header:
        raise FileError(
            f"{table.source} has no header to find {name!r} in: choose columns by position, "
            f"from 0 to {len(table.columns) - 1}.{table.name_hint}"
        )
    raise FileError(f"{table.source} has no {not_among('column', name, header)}{table.name_hint}")


def not_among(noun: str, name: str, names: Iterable[str]) -> str:
    """The end of a message that a name was not found, with the names that were and the closest."""
    known = [other[:_MAX_LISTED_LENGTH] for other in names if other]
    spellings = {other.casefold(): other for other in known}
    closest = difflib.get_close_matches(name.casefold(), spellings, n=1)
    guess = f" Did you mean {spellings[closest[0]]!r}?" if closest else ""
    return f"{noun} {name!r}. Its {noun}s are {shortened(known)}.{guess}"


def shortened(names: list[str]) -> list[str]:
    """As many of the names as a message lists."""
    if len(names) > _MAX_LISTED_NAMES:
        return [*names[:_MAX_LISTED_NAMES], "…"]
    return names
