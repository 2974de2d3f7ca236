"""Finding the table among the rows of a text file or a sheet.

The samples start at the first row that has values in the usual columns. The rows above it are
titles, names and units, and the one that names the most columns is the header. Last rows that hold
totals or a closing remark are left out. Only the first rows are examined closely. The others pass
through in batches, so that a long file is never held as a list of rows.
"""

import array
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from topodsl.data.files.cells import Kind, kind, number, trimmed
from topodsl.data.files.limits import check_cells
from topodsl.data.files.table import BATCH, Row, Table, TextColumn, append_rows, batches
from topodsl.errors import FileError

SURVEY = 500
"""The samples must start within this many filled rows."""
_LONGEST_FOOTER = 50

_SUMMARY = re.compile(
    r"(grand )?(totals?|summe|sum|gesamt|mean|average|avg|median|min|max|std|count):?",
    re.IGNORECASE,
)


def find_table(
    source: str,
    rows: Iterable[Row],
    delimiter: str | None = None,
    heading: Callable[[Row, int], Sequence[Any]] = lambda row, width: row[1],
) -> Table:
    """The table in `rows`, which come from a text file if there is a `delimiter`.

    A stray delimiter shifts cells, so each row of a text file must have the right number of them.
    `heading` returns the cells of a row above the samples, given how many names are expected.
    """
    top: list[Row] = []
    skipped = array.array("i")
    remaining = _filled(rows, top, skipped)
    filled = list(itertools.islice(remaining, SURVEY))
    start, numeric = _first_sample(source, filled, delimiter)
    remarks = []
    if start == 0 and _is_numbering(filled):
        start = 1
        remarks.append(
            f"{source}, row {filled[0][0]} only counts the columns, so it is read as their names, "
            f"not as a sample. If it is a sample, put a header above it."
        )
    remarks += [
        f"{source}, row {row} looks like a damaged sample, but is taken as part of the header: "
        f"the samples start at row {filled[start][0]}."
        for row in _damaged_above(filled[:start], numeric)[:1]
    ]
    first = filled[start]
    widths = [len(cells) for _, cells in filled[start:] if not _footer(cells, numeric)] or [0]
    width = Counter(widths).most_common(1)[0][0]
    needed = max(numeric) + 1
    above = [row for row in top if row[0] < first[0]][-SURVEY:]
    named = width if delimiter == " " else needed
    headings = [[trimmed(cell) for cell in heading(row, named)] for row in above]
    headings = _ranked([names for names in headings if any(names)], numeric)
    misaligned = ""
    if delimiter and headings:
        header = headings[0]
        most = named if delimiter == " " else math.inf
        headings = [names for names in headings if named <= len(names) <= most]
        if not headings and sum(map(bool, header)) > 1:
            misaligned = (
                f"its header {_shown(header)} has {len(header)} cells and its rows have {width}"
            )
    if delimiter is None:
        width = max(widths)
    width = max(width, needed, len(headings[0]) if headings else 0)

    columns = [TextColumn() if delimiter else [] for _ in range(width)]
    numbers = array.array("i")
    faults: dict[int, str] = {}
    settings = _settings(above) if kind(first[1][0]) is not Kind.TEXT else {}
    body = itertools.chain(filled[start:], remaining)
    for batch in _without_footer(source, batches(body, BATCH // width + 1), numeric, remarks):
        check_cells(source, width * (len(numbers) + len(batch)))
        batch_numbers, cells = zip(*batch, strict=True)
        if delimiter:
            faults |= _ragged(cells, len(numbers), named, width)
        faults |= _repeated(cells, len(numbers), settings)
        append_rows(columns, cells)
        numbers.extend(batch_numbers)
    if len(numbers) < 2:
        raise FileError(
            f"{source} holds no table of numbers: only row {first[0]} has any, and a recording "
            f"has one row per sample."
        )
    return Table(
        source,
        columns,
        numbers,
        headings=headings,
        faults=faults,
        blanks=_blanks(skipped[start + 1 : start + len(numbers)], numbers),
        delimiter=delimiter,
        misaligned=misaligned,
        remarks=remarks,
    )


def _filled(rows: Iterable[Row], top: list[Row], skipped: array.array) -> Iterator[Row]:
    """The rows that hold anything.

    Along the way, `skipped` gets the number of empty rows before each of them, and `top` gets the
    first rows of the file. Those include the empty ones, since a comment may hold the header.
    """
    empty = 0
    for row in rows:
        if len(skipped) < SURVEY and empty < SURVEY:
            top.append(row)
        if any(map(trimmed, row[1])):
            skipped.append(empty)
            empty = 0
            yield row
        else:
            empty += 1


def _without_footer(
    source: str, body: Iterable[list[Row]], numeric: Sequence[int], remarks: list[str]
) -> Iterator[list[Row]]:
    """The batches of rows, less the footer, of which each row gets a remark."""
    held: list[Row] = []
    for batch in body:
        if len(held) > _LONGEST_FOOTER:
            yield held[:-_LONGEST_FOOTER]
        held = held[-_LONGEST_FOOTER:] + batch
    while len(held) > 1 and (footer := _footer(held[-1][1], numeric)):
        remarks.append(f"{source}, row {held.pop()[0]} ({footer!r}) is no sample and is left out.")
    yield held


def _first_sample(source: str, rows: Sequence[Row], delimiter: str | None) -> tuple[int, list[int]]:
    """The index of the first sample, a damaged one included, and the columns that hold values."""
    kinds = [[kind(cell) for cell in cells] for _, cells in rows]
    held = [frozenset(at for at, k in enumerate(row) if k is Kind.VALUE) for row in kinds]
    counts = Counter(filter(None, held))
    if not counts:
        found = f"starts with {_shown(rows[0][1])}" if rows else "is empty"
        fix = " If it has some, pass its `delimiter` or `encoding`." if rows and delimiter else ""
        raise FileError(f"{source} holds no rows of numbers: it {found}.{fix}")
    usual = max(counts, key=lambda columns: counts[columns] * len(columns))
    numeric = sorted(usual)
    start = next(index for index, columns in enumerate(held) if columns >= usual)
    # If names follow a few lone rows of numbers, those rows were an instrument's settings.
    for index in range(start + 1, len(rows) - 1):
        named = len(numeric) > 1 and _at(kinds[index], numeric).count(Kind.TEXT) == len(numeric)
        if named and rows[index][0] > rows[index - 1][0] + 1 and index - start < 3:
            earlier = (_at(row, numeric).count(Kind.TEXT) == len(numeric) for row in kinds[:start])
            if held[index + 1] >= usual and not any(earlier):
                start = index + 1
                break
    while start and _is_damaged_sample(_at(kinds[start - 1], numeric)):
        start -= 1
    return start, numeric


def _at(kinds: Sequence[Kind], positions: Sequence[int]) -> list[Kind]:
    return [kinds[at] if at < len(kinds) else Kind.EMPTY for at in positions]


def _is_damaged_sample(kinds: list[Kind]) -> bool:
    texts, values = kinds.count(Kind.TEXT), kinds.count(Kind.VALUE)
    if kinds[0] is Kind.VALUE or not texts:
        return bool(values) or Kind.MISSING in kinds
    return values >= texts and Kind.EMPTY not in kinds


def _damaged_above(above: Sequence[Row], numeric: Sequence[int]) -> list[int]:
    """The rows between the names and the first sample that start with a value."""
    kinds = [_at([kind(cell) for cell in cells], numeric) for _, cells in above]
    named = next((at for at, row in enumerate(kinds) if set(row) == {Kind.TEXT}), len(kinds))
    return [above[at][0] for at in range(named, len(kinds)) if kinds[at][0] is Kind.VALUE]


def _is_numbering(rows: Sequence[Row]) -> bool:
    """Whether the first row is 0, 1, 2, …, as pandas writes for columns with no names."""
    first = [trimmed(cell) for cell in rows[0][1]]
    labelled = kind(first[0]) is not Kind.VALUE
    counted = first[labelled:]
    if len(counted) < 2 or len(rows) < 3:
        return False
    if counted not in ([str(at + base) for at in range(len(counted))] for base in (0, labelled)):
        return False
    below = [trimmed(cell) for _, cells in rows[1:] for cell in cells[labelled:]]
    whole = all(text.lstrip("-").isdigit() or number(text, ".") is None for text in below)
    return labelled or not whole


def _footer(cells: Sequence[Any], numeric: Sequence[int]) -> str:
    """The label of a last row that holds totals or a closing remark."""
    first, *others = (cell for cell in cells if trimmed(cell))
    if kind(first) is not Kind.TEXT:
        return ""
    lone = len(numeric) > 1 and not any(kind(cell) is not Kind.TEXT for cell in others)
    remark = lone and len(others) + 1 < len(numeric)
    return trimmed(first)[:40] if remark or _SUMMARY.fullmatch(trimmed(first)) else ""


def _ranked(headings: list[list[str]], numeric: Sequence[int]) -> list[list[str]]:
    """The headings, sorted by how many columns they name. Units and titles name fewer."""

    def named(names: list[str]) -> tuple[int, bool]:
        over = {names[at] for at in numeric if at < len(names)} - {""}
        return len(over), all(kind(name) is not Kind.VALUE for name in over)

    return sorted(headings, key=named, reverse=True)


def _ragged(rows: Sequence[Sequence[str]], start: int, least: int, most: int) -> dict[int, str]:
    """The faults of rows with too few or too many cells. The first row has the index `start`."""
    messages = {n: f"it has {n} cells where the table has {most}" for n in set(map(len, rows))}
    return {
        index: messages[len(cells)]
        for index, cells in enumerate(rows, start)
        if len(cells) < least or len(cells) > most and any(map(trimmed, cells[most:]))
    }


def _settings(above: Sequence[Row]) -> dict[str, int]:
    """The row number of each word that starts a row above the samples."""
    return {cells[0]: row for row, cells in above if cells and kind(cells[0]) is Kind.TEXT}


def _repeated(
    rows: Sequence[Sequence[Any]], start: int, settings: dict[str, int]
) -> dict[int, str]:
    """The faults of rows in which a logger wrote its settings again for a later run."""
    return {
        index: f"it starts with {trimmed(cells[0])!r}, as row {row} of the header does"
        for index, cells in enumerate(rows, start)
        if (row := settings.get(cells[0])) and Kind.VALUE in map(kind, cells)
    }


def _blanks(skipped: Sequence[int], numbers: Sequence[int]) -> dict[int, int]:
    """The empty rows between samples, except those that a double-spaced file has everywhere."""
    usual = min(skipped) if len(skipped) > 2 else 0
    later = np.flatnonzero(np.asarray(skipped) > usual) + 1
    return {index: numbers[index] - 1 for index in later.tolist()}


def _shown(cells: Sequence[Any]) -> str:
    text = " ".join(map(trimmed, cells))
    return repr(text if len(text) <= 80 else f"{text[:80]}…")
