"""Finding the table among the rows of a text file or a sheet.

1. The first filled rows are surveyed. The *numeric* columns are the set of columns that holds the
   most values there, counted over the rows that have values in just those columns.
2. The samples start at the first row that has values in all the numeric columns, or at the damaged
   samples right above it.
3. The rows above are titles, names and units. The one that names the most numeric columns is the
   header.
4. The other rows pass through in batches, so that a long file is never held as a list of rows. A
   row with the wrong number of cells is marked as damaged.
5. Last rows that hold totals or a closing remark are left out.
"""

import array
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from topodsl.data.files.cells import MAX_SHOWN_CHARACTERS, Kind, kind_of, parse_number, trimmed
from topodsl.data.files.guards import check_cells
from topodsl.data.files.table import BATCH_CELLS, Row, Table, TextColumn, append_rows, batches
from topodsl.data.files.timestamps import is_stamp
from topodsl.errors import FileError

SURVEYED_ROWS = 500
"""The samples must start within this many filled rows. Each is slow, as every cell is parsed."""
_MAX_FOOTER_ROWS = 50
"""How many rows are held back from each batch, in case they turn out to be the footer."""
_MAX_SETTING_ROWS = 2
"""Rows of numbers above the names are an instrument's settings if there are at most this many."""
_MAX_NARROW_WIDTH = 10
"""A table with no more columns than this is not taken for transposed, however few its rows."""
_MAX_SHOWN_ROW_CHARACTERS = 80
"""The most characters of a row that a message quotes."""

_SUMMARY_LABEL = re.compile(
    r"(grand )?(totals?|summe|sum|gesamt|mean|average|avg|median|min|max|std|count):?",
    re.IGNORECASE,
)

HeadingReader = Callable[[Row, int], Sequence[Any]]
"""It returns the cells of a row above the samples, given how many names are expected."""


class _Shape(NamedTuple):
    """The headings of a table, and how many cells its rows have."""

    headings: list[list[str]]
    misaligned: str
    """As in `Table`."""
    fewest_cells: int
    """A row of a text file with fewer cells than this is damaged."""
    width: int


def find_table(
    source: str,
    rows: Iterable[Row],
    delimiter: str | None = None,
    read_heading: HeadingReader = lambda row, width: row[1],
) -> Table:
    """The table in `rows`, which come from a text file if there is a `delimiter`.

    A stray delimiter shifts cells, so each row of a text file must have the right number of them.
    """
    top_rows: list[Row] = []
    empty_counts = array.array("i")
    filled = _filled_rows(rows, top_rows, empty_counts)
    surveyed = list(itertools.islice(filled, SURVEYED_ROWS))
    remarks: list[str] = []
    start, numeric = _start_of_samples(source, surveyed, delimiter, remarks)
    first_number, first_cells = surveyed[start]
    above = [(number, cells) for number, cells in top_rows if number < first_number]
    above = above[-SURVEYED_ROWS:]
    shape = _shape(above, surveyed[start:], numeric, delimiter, read_heading)
    # Where the samples themselves start with text, a repeated word does not show a second header.
    header_words = {} if kind_of(first_cells[0]) is Kind.TEXT else _first_words(above)

    columns = [TextColumn() if delimiter else [] for _ in range(shape.width)]
    row_numbers = array.array("i")
    faults: dict[int, str] = {}
    body = batches(itertools.chain(surveyed[start:], filled), BATCH_CELLS // shape.width + 1)
    for batch in _without_footer(source, body, numeric, remarks):
        first_index = len(row_numbers)
        check_cells(source, shape.width * (first_index + len(batch)))
        batch_numbers, batch_cells = zip(*batch, strict=True)
        if delimiter:
            faults |= _ragged_rows(batch_cells, first_index, shape.fewest_cells, shape.width)
        faults |= _repeated_header_rows(batch_cells, first_index, header_words)
        append_rows(columns, batch_cells)
        row_numbers.extend(batch_numbers)
    if len(row_numbers) < 2:
        raise FileError(
            f"{source} holds no table of numbers: only row {first_number} has any, and a recording "
            f"has one row per sample."
        )
    name_hint = _transposed_hint(shape, first_cells, len(row_numbers))
    if name_hint:
        remarks.append(f"{source} is read as {len(row_numbers)} samples.{name_hint}")
    return Table(
        source,
        columns,
        row_numbers,
        headings=shape.headings,
        faults=faults,
        blanks=_blanks(empty_counts[start + 1 : start + len(row_numbers)], row_numbers),
        delimiter=delimiter,
        misaligned=shape.misaligned,
        name_hint=name_hint,
        remarks=remarks,
    )


def _transposed_hint(shape: _Shape, first_cells: Sequence[Any], row_count: int) -> str:
    """A sentence on a table that is wider than long, unless names or stamps show its layout."""
    if shape.width <= max(row_count, _MAX_NARROW_WIDTH):
        return ""
    header = shape.headings[0] if shape.headings else []
    names = sum(kind_of(name) is Kind.TEXT for name in header)
    stamps = sum(map(is_stamp, first_cells))
    if 2 * names > shape.width or 0 < 2 * stamps < shape.width:
        return ""
    return (
        f" It has {row_count} rows and {shape.width} columns, so it may be transposed: if each row "
        f"is a signal, save it with one row for each sample."
    )


def _filled_rows(
    rows: Iterable[Row], top_rows: list[Row], empty_counts: array.array
) -> Iterator[Row]:
    """The rows that hold anything.

    Along the way, `empty_counts` gets the number of empty rows before each of them, and `top_rows`
    gets the file's first rows. Those include the empty ones, since a comment may hold the header.
    """
    empty = 0
    for row in rows:
        if len(empty_counts) < SURVEYED_ROWS and empty < SURVEYED_ROWS:
            top_rows.append(row)
        if any(map(trimmed, row[1])):
            empty_counts.append(empty)
            empty = 0
            yield row
        else:
            empty += 1


# Where the samples start.


def _start_of_samples(
    source: str, rows: Sequence[Row], delimiter: str | None, remarks: list[str]
) -> tuple[int, list[int]]:
    """The index in `rows` of the first sample, damaged or not, and the numeric columns.

    Warnings go to `remarks`.
    """
    kinds = [[kind_of(cell) for cell in cells] for _, cells in rows]
    value_columns = [_positions_of_values(row_kinds) for row_kinds in kinds]
    counts = Counter(filter(None, value_columns))
    if not counts:
        raise _no_numbers_error(source, rows, delimiter)
    usual = max(counts, key=lambda columns: counts[columns] * len(columns))
    numeric = sorted(usual)
    numeric_kinds = [_kinds_at(row_kinds, numeric) for row_kinds in kinds]

    start = next(index for index, columns in enumerate(value_columns) if columns >= usual)
    if len(numeric) > 1:
        start = _past_settings(rows, numeric_kinds, start)
    while start > 0 and _is_damaged_sample(numeric_kinds[start - 1]):
        if numeric_kinds[start - 1][0] is Kind.TEXT and _is_setting(rows, start - 1):
            break
        start -= 1
    if start == 0 and _first_row_counts_columns(rows):
        start = 1
        remarks.append(
            f"{source}, row {rows[0][0]} only counts the columns, so it is read as their names, "
            f"not as a sample. If it is a sample, put a header above it."
        )

    doubtful = _first_value_under_names(numeric_kinds[:start])
    if doubtful is not None:
        remarks.append(
            f"{source}, row {rows[doubtful][0]} looks like a damaged sample, but is taken as part "
            f"of the header: the samples start at row {rows[start][0]}."
        )
    return start, numeric


def _no_numbers_error(source: str, rows: Sequence[Row], delimiter: str | None) -> FileError:
    if not rows:
        return FileError(f"{source} holds no rows of numbers: it is empty.")
    _, cells = rows[0]
    advice = " If it has some, pass its `delimiter` or `encoding`." if delimiter else ""
    return FileError(f"{source} holds no rows of numbers: it starts with {_shown(cells)}.{advice}")


def _positions_of_values(kinds: Sequence[Kind]) -> frozenset[int]:
    return frozenset(position for position, kind in enumerate(kinds) if kind is Kind.VALUE)


def _kinds_at(kinds: Sequence[Kind], positions: Sequence[int]) -> list[Kind]:
    return [kinds[position] if position < len(kinds) else Kind.EMPTY for position in positions]


def _all_are(kinds: Sequence[Kind], kind: Kind) -> bool:
    return kinds.count(kind) == len(kinds)


def _past_settings(rows: Sequence[Row], numeric_kinds: list[list[Kind]], start: int) -> int:
    """The start of the samples, if the numbers at `start` are settings, and otherwise `start`.

    They are an instrument's settings if no names stand above them, and they are soon followed by
    an empty row, a row of names and a sample.
    """
    if any(_all_are(kinds, Kind.TEXT) for kinds in numeric_kinds[:start]):
        return start
    last = min(start + _MAX_SETTING_ROWS, len(rows) - 2)
    for index in range(start + 1, last + 1):
        follows_empty_row = rows[index][0] > rows[index - 1][0] + 1
        holds_names = _all_are(numeric_kinds[index], Kind.TEXT)
        precedes_sample = _all_are(numeric_kinds[index + 1], Kind.VALUE)
        if follows_empty_row and holds_names and precedes_sample:
            return index + 1
    return start


def _is_setting(rows: Sequence[Row], index: int) -> bool:
    """Whether a row of labels and numbers right above the samples is a setting, and no sample.

    It is if an empty row parts it from them, or if it has one label before each of its numbers.
    """
    numbers = [number for number, _ in rows[index : index + 3]]
    if len(numbers) == 3 and numbers[1] - numbers[0] > numbers[2] - numbers[1]:
        return True
    cells = [trimmed(cell) for cell in rows[index][1] if trimmed(cell)]
    labels = cells[::2]
    return len(labels) > 1 and len(set(labels)) == 1 and kind_of(labels[0]) is Kind.TEXT


def _is_damaged_sample(kinds: list[Kind]) -> bool:
    """Whether a row with these kinds in the numeric columns is a sample rather than a heading."""
    if kinds[0] is Kind.VALUE:
        return True
    texts = kinds.count(Kind.TEXT)
    values = kinds.count(Kind.VALUE)
    if texts == 0:
        return values > 0 or Kind.MISSING in kinds
    return values >= texts and Kind.EMPTY not in kinds


def _first_value_under_names(numeric_kinds: list[list[Kind]]) -> int | None:
    """The index of the first row that stands below a row of names and starts with a value."""
    under_names = False
    for index, kinds in enumerate(numeric_kinds):
        if _all_are(kinds, Kind.TEXT):
            under_names = True
        elif under_names and kinds[0] is Kind.VALUE:
            return index
    return None


def _first_row_counts_columns(rows: Sequence[Row]) -> bool:
    """Whether the first row is 0, 1, 2, …, as pandas writes for columns with no names.

    After a cell that is no value, as over an index, the count may also start at 1. Without such a
    cell the row could be a sample, so it is taken for names only above numbers that are not whole.
    """
    first_row = [trimmed(cell) for cell in rows[0][1]]
    has_index = kind_of(first_row[0]) is not Kind.VALUE
    counted = first_row[1:] if has_index else first_row
    if len(counted) < 2 or len(rows) < 3:
        return False
    from_zero = counted == [str(k) for k in range(len(counted))]
    if has_index:
        return from_zero or counted == [str(k + 1) for k in range(len(counted))]
    if not from_zero:
        return False
    below = (trimmed(cell) for _, cells in rows[1:] for cell in cells)
    return any(
        not text.lstrip("-").isdigit() and parse_number(text, ".") is not None for text in below
    )


# The headings.


def _shape(
    above: Sequence[Row],
    samples: Sequence[Row],
    numeric: Sequence[int],
    delimiter: str | None,
    read_heading: HeadingReader,
) -> _Shape:
    """The table's shape, from the rows `above` the samples and from the first `samples`."""
    widths = [len(cells) for _, cells in samples if not _footer_label(cells, numeric)]
    usual_width = Counter(widths).most_common(1)[0][0] if widths else 0
    numeric_width = max(numeric) + 1
    # Whitespace cannot mark an empty cell, so there every row needs all of its cells.
    spaced = delimiter == " "
    fewest_cells = usual_width if spaced else numeric_width

    headings = [[trimmed(cell) for cell in read_heading(row, fewest_cells)] for row in above]
    headings = _likeliest_first([names for names in headings if any(names)], numeric)
    misaligned = ""
    if delimiter and headings:
        header = headings[0]
        if spaced:
            headings = [names for names in headings if len(names) == fewest_cells]
        else:
            headings = [names for names in headings if len(names) >= fewest_cells]
        is_title = sum(map(bool, header)) <= 1
        if not headings and not is_title:
            misaligned = (
                f"its header {_shown(header)} has {len(header)} cells and its rows have "
                f"{usual_width}"
            )

    sample_width = usual_width if delimiter else max(widths, default=0)
    header_width = len(headings[0]) if headings else 0
    return _Shape(
        headings=headings,
        misaligned=misaligned,
        fewest_cells=fewest_cells,
        width=max(sample_width, numeric_width, header_width),
    )


def _likeliest_first(headings: list[list[str]], numeric: Sequence[int]) -> list[list[str]]:
    """The headings, sorted by how many different names they give to the numeric columns.

    Units and titles give fewer. Of two that give as many, one without numbers comes first.
    """

    def merit(heading: list[str]) -> tuple[int, bool]:
        names = {heading[position] for position in numeric if position < len(heading)} - {""}
        has_no_values = all(kind_of(name) is not Kind.VALUE for name in names)
        return len(names), has_no_values

    return sorted(headings, key=merit, reverse=True)


def _first_words(above: Sequence[Row]) -> dict[str, int]:
    """The row number of each word that starts a row above the samples."""
    return {cells[0]: number for number, cells in above if cells and kind_of(cells[0]) is Kind.TEXT}


# The body and the footer.


def _without_footer(
    source: str, body: Iterable[list[Row]], numeric: Sequence[int], remarks: list[str]
) -> Iterator[list[Row]]:
    """The batches of rows, less the footer, of which each row gets a remark."""
    held: list[Row] = []
    for batch in body:
        if len(held) > _MAX_FOOTER_ROWS:
            yield held[:-_MAX_FOOTER_ROWS]
        held = held[-_MAX_FOOTER_ROWS:] + batch
    while len(held) > 1:
        number, cells = held[-1]
        label = _footer_label(cells, numeric)
        if not label:
            break
        held.pop()
        remarks.append(f"{source}, row {number} ({label!r}) is no sample and is left out.")
    yield held


def _footer_label(cells: Sequence[Any], numeric: Sequence[int]) -> str:
    """The first text of a row that holds totals or a closing remark, and "" for any other row.

    A remark is all text, and has fewer cells than there are numeric columns.
    """
    filled = [cell for cell in cells if trimmed(cell)]
    if kind_of(filled[0]) is not Kind.TEXT:
        return ""
    label = trimmed(filled[0])
    is_remark = len(filled) < len(numeric) and all(kind_of(cell) is Kind.TEXT for cell in filled)
    if is_remark or _SUMMARY_LABEL.fullmatch(label):
        return label[:MAX_SHOWN_CHARACTERS]
    return ""


def _ragged_rows(
    rows: Sequence[Sequence[str]], first_index: int, fewest: int, most: int
) -> dict[int, str]:
    """The faults of rows with too few cells, or with something in a cell too many."""
    # Rows of one length share a message, which saves memory where most rows are ragged.
    lengths = set(map(len, rows))
    messages = {length: f"it has {length} cells where the table has {most}" for length in lengths}
    return {
        index: messages[len(cells)]
        for index, cells in enumerate(rows, first_index)
        if len(cells) < fewest or (len(cells) > most and any(map(trimmed, cells[most:])))
    }


def _repeated_header_rows(
    rows: Sequence[Sequence[Any]], first_index: int, header_words: dict[str, int]
) -> dict[int, str]:
    """The faults of rows in which a logger wrote its settings again for a later run."""
    faults = {}
    for index, cells in enumerate(rows, first_index):
        if cells[0] in header_words and Kind.VALUE in map(kind_of, cells):
            number = header_words[cells[0]]
            faults[index] = (
                f"it starts with {trimmed(cells[0])!r}, as row {number} of the header does"
            )
    return faults


def _blanks(empty_counts: Sequence[int], row_numbers: Sequence[int]) -> dict[int, int]:
    """The empty rows between samples, except those that a double-spaced file has everywhere.

    `empty_counts` has the number of empty rows before each sample but the first.
    """
    everywhere = min(empty_counts) if len(empty_counts) > 2 else 0
    after_blank = np.flatnonzero(np.asarray(empty_counts) > everywhere) + 1
    return {index: row_numbers[index] - 1 for index in after_blank.tolist()}


def _shown(cells: Sequence[Any]) -> str:
    """A row, as messages quote it."""
    text = " ".join(map(trimmed, cells))
    if len(text) > _MAX_SHOWN_ROW_CHARACTERS:
        text = text[:_MAX_SHOWN_ROW_CHARACTERS] + "…"
    return repr(text)
