"""Where the table lies among rows of cells: titles, header and units above, a footer below."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from topodsl.errors import FileError
from topodsl.tables.cells import Kind, kind, number, trimmed
from topodsl.tables.limits import check_cells
from topodsl.tables.table import Row, Table

SURVEY = 500
"""The samples must start within this many filled rows."""

_SUMMARY = re.compile(
    r"(grand )?(totals?|summe|sum|gesamt|mean|average|avg|median|min|max|std|count):?",
    re.IGNORECASE,
)


def find_table(
    source: str,
    rows: Sequence[Row],
    delimiter: str | None = None,
    heading: Callable[[Row, int], Sequence[Any]] = lambda row, width: row[1],
) -> Table:
    """The table in `rows`. With a `delimiter`, a stray one can shift cells, so rows are counted.

    `heading` gives the cells of a row above the samples, knowing how many names are due.
    """
    filled = [row for row in rows if any(map(trimmed, row[1]))]
    start, numeric = _first_sample(source, filled[:SURVEY], delimiter)
    remarks = []
    if start == 0 and _is_numbering(filled[:SURVEY]):
        start = 1
        remarks.append(
            f"{source}, row {filled[0][0]} only counts the columns, so it is read as their names, "
            f"not as a sample. If it is a sample, put a header above it."
        )
    remarks += [
        f"{source}, row {row} looks like a damaged sample, but is taken as part of the header: "
        f"the samples start at row {filled[start][0]}."
        for row in _stranded(filled[:start], numeric)[:1]
    ]
    body = filled[start:]
    while len(body) > 1 and (footer := _footer(body[-1][1], numeric)):
        remarks.append(f"{source}, row {body.pop()[0]} ({footer!r}) is no sample and is left out.")

    if len(body) < 2:
        raise FileError(
            f"{source} holds no table of numbers: only row {body[0][0]} has any, and a recording "
            f"has one row per sample."
        )

    width = Counter(len(cells) for _, cells in body[:SURVEY]).most_common(1)[0][0]
    needed = max(numeric) + 1
    above = [row for row in rows[: body[0][0]] if row[0] < body[0][0]][-SURVEY:]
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
        width = max(len(cells) for _, cells in body)
    width = max(width, needed, len(headings[0]) if headings else 0)
    check_cells(source, width * len(body))

    columns = [[cells[at] if at < len(cells) else "" for _, cells in body] for at in range(width)]
    numbers = [number for number, _ in body]
    return Table(
        source,
        columns,
        numbers,
        headings=headings,
        faults=(_ragged(body, named, width) if delimiter else {}) | _repeated(above, body),
        blanks=_blanks(rows, numbers),
        delimiter=delimiter,
        misaligned=misaligned,
        remarks=remarks,
    )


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
    # Names after a few lone rows of numbers: those were settings, as instruments write them.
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


def _stranded(above: Sequence[Row], numeric: Sequence[int]) -> list[int]:
    """Rows that start with a value, below a row of names, yet above the first sample."""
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
    """Rows that name the most columns come first: names beat units, groups and titles."""

    def named(names: list[str]) -> tuple[int, bool]:
        over = {names[at] for at in numeric if at < len(names)} - {""}
        return len(over), all(kind(name) is not Kind.VALUE for name in over)

    return sorted(headings, key=named, reverse=True)


def _ragged(body: Sequence[Row], least: int, most: int) -> dict[int, str]:
    return {
        index: f"it has {len(cells)} cells where the table has {most}"
        for index, (_, cells) in enumerate(body)
        if len(cells) < least or len(cells) > most and any(map(trimmed, cells[most:]))
    }


def _repeated(above: Sequence[Row], body: Sequence[Row]) -> dict[int, str]:
    """Settings that a logger wrote again for a later run. Their numbers are no samples."""
    if kind(body[0][1][0]) is Kind.TEXT:
        return {}
    labels = {cells[0]: row for row, cells in above if cells and kind(cells[0]) is Kind.TEXT}
    return {
        index: f"it starts with {trimmed(cells[0])!r}, as row {labels[cells[0]]} of the header does"
        for index, (_, cells) in enumerate(body)
        if cells[0] in labels and Kind.VALUE in map(kind, cells)
    }


def _blanks(rows: Sequence[Row], numbers: Sequence[int]) -> dict[int, int]:
    """Empty rows between samples. Those of a double-spaced file mean nothing."""
    order = {number: index for index, (number, _) in enumerate(rows)}
    steps = [order[b] - order[a] for a, b in zip(numbers, numbers[1:], strict=False)]
    usual = min(steps) if len(steps) > 2 else 1
    return {
        index: rows[order[numbers[index]] - 1][0]
        for index, step in enumerate(steps, 1)
        if step > usual
    }


def _shown(cells: Sequence[Any]) -> str:
    text = " ".join(map(trimmed, cells))
    return repr(text if len(text) <= 80 else f"{text[:80]}…")
