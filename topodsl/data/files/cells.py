"""What a cell holds, and turning a column of cells into numbers.

A cell holds a value, a mark for a missing value, text, or nothing. A value is a date, a clock time,
or a number under either decimal mark, perhaps with its thousands grouped.

A cell such as 1,250 fits either mark. Unless the user or the file states it, a column's mark is
found by the first of these rules that applies:

1. Cells that fit only one mark vote, and the majority decides.
2. If no number has a mark at all, or the file is comma-separated and no number holds a comma, the
   mark is the point.
3. If the columns that show a mark all show the same one, it is that.
4. If no number holds a comma, none is a whole number and the delimiter is no semicolon, the mark
   is the point.
5. Otherwise the user is asked.
"""

import contextlib
import datetime
import enum
import itertools
import math
import numbers
import re
import sys
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from topodsl.data.files.table import Cells, Table, batches
from topodsl.data.files.timestamps import is_stamp
from topodsl.errors import FileError

_MAX_VOTES = 200
"""How many cells that fit only one decimal mark are counted before the majority is taken."""
_CELLS_OF_OTHER_COLUMNS = 10 * _MAX_VOTES
"""How far down the other columns votes are looked for. A wide table makes a deep search slow."""
MAX_SHOWN_CHARACTERS = 40
"""The most characters of a cell that a message quotes."""


def _number_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    """A number whose thousands may be grouped by `thousands`, a space or an apostrophe."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    exponent = r"[eEdD][+-]?\d+"  # Fortran writes D
    return re.compile(rf"[+-]?(?:{whole}(?:{fraction})?|[{mark}]\d+)(?:{exponent})?")


_NUMBER = {
    ".": _number_pattern(".", thousands=","),
    ",": _number_pattern(",", thousands="."),
}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}
"""For each decimal mark, what turns a number into the form that `float` reads."""

_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TO_ASCII = _FULL_WIDTH_TO_ASCII | {
    ord("\N{MINUS SIGN}"): ord("-"),
    ord("\N{EN DASH}"): ord("-"),
    ord("\N{NO-BREAK SPACE}"): ord(" "),
    ord("\N{THIN SPACE}"): ord(" "),
    ord("\N{NARROW NO-BREAK SPACE}"): ord(" "),
    ord("\N{RIGHT SINGLE QUOTATION MARK}"): ord("'"),
}
_BOOLEANS = {"true": 1.0, "false": 0.0}
_MISSING = re.compile(
    r"[+-]?(?:nan|inf|infinity)|n/?a|<na>|nat|null|none"
    r"|#n/a|#nv|#[\w/]+[!?]|#{3,}",  # a spreadsheet's errors, such as #DIV/0!
    re.IGNORECASE,
)
_GARBLED = re.compile(r"[+-]?\d+[.,]\d[-+.,\d\seE]*")
"""Numbers that have run together, such as 1.52.3."""
_FITS_EITHER_MARK = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")


class Kind(enum.Enum):
    EMPTY = enum.auto()
    MISSING = enum.auto()
    VALUE = enum.auto()
    TEXT = enum.auto()


def trimmed(cell: Any) -> str:
    """The cell as text, without the padding that exports leave."""
    return "" if cell is None else str(cell).rstrip("\0\x1a").strip()


def parse_number(text: str, decimal: str) -> float | None:
    """The number that `text` stands for with this decimal mark, or None."""
    text = trimmed(text)
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if _NUMBER[decimal].fullmatch(text):
        return float(text.translate(_TO_PYTHON[decimal]))
    return _BOOLEANS.get(text.lower())


def kind_of(cell: Any) -> Kind:
    if isinstance(cell, numbers.Real | datetime.date | datetime.time | datetime.timedelta):
        return Kind.VALUE
    text = trimmed(cell)
    if not text:
        return Kind.EMPTY
    if parse_number(text, ".") is not None or parse_number(text, ",") is not None or is_stamp(text):
        return Kind.VALUE
    if _MISSING.fullmatch(text) or _GARBLED.fullmatch(text):
        return Kind.MISSING
    return Kind.TEXT


def described(cell: Any) -> str:
    """The words with which a message tells what this cell holds."""
    text = trimmed(cell)
    if not text:
        return "is empty"
    if len(text) > MAX_SHOWN_CHARACTERS:
        text = text[:MAX_SHOWN_CHARACTERS] + "…"
    return f"holds {text!r}"


def column_numbers(table: Table, position: int, decimal: str | None) -> np.ndarray:
    """The column's numbers, with NaN where a cell holds none."""
    cells = table.columns[position]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        return cells.astype(float)
    mark = decimal or _decimal_mark(table, position)
    return np.concatenate([_batch_numbers(batch, mark) for batch in batches(cells)])


def why_no_number(table: Table, position: int, index: int) -> str:
    """Why this cell gave no finite number."""
    cell = table.columns[position][index]
    holds = f"{table.label(position)} {described(cell)}"
    text = trimmed(cell)
    if not text:
        return holds + table.empty_hint
    mark = _only_fitting_mark(text)
    if mark and math.isfinite(_number_or_nan(text, mark)):
        return f"{holds}, which needs decimal={mark!r}, and the column is read with the other mark"
    trailing_minus = text.endswith("-") and len(text) > 1
    bracketed = text.startswith("(") and text.endswith(")")
    if trailing_minus or bracketed:
        return f"{holds}, which is not a number (a negative one starts with a minus sign)"
    return f"{holds}, which is not a finite number"


def _batch_numbers(cells: list[Any], mark: str) -> np.ndarray:
    # Most cells are plain numbers, which `float` reads quickly. But it would also accept 1_000,
    # and under a decimal comma it would misread the point that groups thousands.
    with contextlib.suppress(TypeError, ValueError):
        text = "\r".join(cells)
        if "_" not in text and (mark == "." or "." not in text):
            with_points = cells if mark == "." else text.replace(",", ".").split("\r")
            return np.fromiter(map(float, with_points), float, len(cells))
    return np.fromiter((_number_or_nan(cell, mark) for cell in cells), float, len(cells))


def _number_or_nan(cell: Any, mark: str) -> float:
    if isinstance(cell, numbers.Real):
        return math.nan if isinstance(cell, int) and abs(cell) > sys.float_info.max else float(cell)
    value = parse_number(trimmed(cell), mark)
    return math.nan if value is None else value


def _decimal_mark(table: Table, position: int) -> str:
    """The column's decimal mark, by the rules at the top of this module."""
    cells = table.columns[position]
    votes = _votes(cells)
    if votes:
        return votes.most_common(1)[0][0]

    # No cell has voted, so each number that has a mark fits both.
    ambiguous = (text for text in _with_a_mark(cells) if parse_number(text, ".") is not None)
    first_ambiguous = next(ambiguous, None)
    if first_ambiguous is None:
        return "."
    with_comma = (text for text in _with_a_mark(cells) if "," in text and parse_number(text, "."))
    first_with_comma = next(with_comma, None)
    if not first_with_comma and table.delimiter == ",":
        return "."

    marks_shown: set[str] = set()
    for column in table.columns:
        marks_shown.update(_votes(column[:_CELLS_OF_OTHER_COLUMNS]))
    if len(marks_shown) == 1:
        return marks_shown.pop()

    # Three decimals in every row are a number format, but 1.200 beside 950 may mean 1200.
    has_whole = any(isinstance(cell, str) and cell.strip(" +-").isdigit() for cell in cells)
    if not first_with_comma and not has_whole and table.delimiter != ";":
        return "."
    raise _ambiguous_mark_error(table, position, first_with_comma or first_ambiguous)


def _ambiguous_mark_error(table: Table, position: int, text: str) -> FileError:
    index = next(index for index, cell in enumerate(table.columns[position]) if cell == text)
    with_point = parse_number(text, ".")
    with_comma = parse_number(text, ",")
    return FileError(
        f"{table.source}, row {table.rows[index]}: {table.label(position)} {described(text)}, "
        f"which is {with_point:g} with a decimal point and {with_comma:g} with a decimal "
        f"comma, and no other cell settles it. Pass decimal='.' or decimal=','."
    )


def _votes(cells: Cells) -> Counter[str]:
    """For each decimal mark, how many of the first cells that fit only one mark fit that one."""
    candidates = itertools.filterfalse(_FITS_EITHER_MARK.fullmatch, _with_a_mark(cells))
    marks = filter(None, map(_only_fitting_mark, candidates))
    return Counter(itertools.islice(marks, _MAX_VOTES))


def _with_a_mark(cells: Iterable[Any]) -> Iterable[str]:
    return (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))


def _only_fitting_mark(text: str) -> str | None:
    fitting = [mark for mark in ".," if parse_number(text, mark) is not None]
    return fitting[0] if len(fitting) == 1 else None
