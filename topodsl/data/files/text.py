"""Reading CSV, TSV and tables whose columns are apart by spaces.

1. The text is brought to UTF-8 with plain line ends. It stays bytes, and is decoded a block at a
   time, to save memory.
2. The delimiter is the user's, or the one that the file declares. Otherwise each usual one is tried
   on some lines, and the first that separates their values cleanly is taken.
3. The standard `csv` module cuts the rows. A comment counts as an empty row, but is kept in case it
   holds the names of the columns.
4. `rows.find_table` finds the header and the samples.
"""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from topodsl.data.files.cells import Kind, kind_of
from topodsl.data.files.columns import Column
from topodsl.data.files.guards import check_cells
from topodsl.data.files.labview import is_labview, read_labview
from topodsl.data.files.rows import SURVEYED_ROWS, find_table
from topodsl.data.files.table import BATCH_CELLS, Row, Table
from topodsl.errors import FileError

_BLOCK_BYTES = 1 << 18
"""How much text is decoded at once. Larger blocks take more memory, and smaller ones more calls."""
_ENCODING_PROBE_BYTES = 4096
"""How many first bytes tell whether a file without a byte order mark is UTF-16."""
_SCORED_LINES = 100
"""On how many lines each delimiter is tried. They are the last of those surveyed, since titles come
first. More lines cost time, and fewer let a few odd ones decide."""
_SCORED_CHARACTERS = 4000
"""How much of each such line is used, so that a very wide file is no slower to judge."""
_MAX_KEPT_COMMENTS = BATCH_CELLS
"""The most comments that are kept as possible headers, which bounds their memory."""

_DELIMITERS = ("\t", ";", "|", ",", " ")
"""In order of preference. The last two may also stand within a number."""
_BYTE_ORDER_MARKS = {  # UTF-32 comes first, since one of its marks starts with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LABVIEW_SEPARATOR = re.compile(rb"(?m)^Separator([^\n\x80-\xff])")
_EXCEL_SEPARATOR = re.compile(rb'"?sep=([^\n\x80-\xff])"?\n', re.IGNORECASE)
_UNINDENTED_LINE = re.compile(rb"^[^\t\n#]", re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_ONLY_NUMBERS = re.compile(r"[-+.,;|\seE]*\d[-+.,;|\seE\d]*")
"""One number, or several with any of the usual delimiters between them."""
_COMMENT_MARK = re.compile(r"\s*(?:#+|%+|//)\s*")

_CODE_PAGE_HINT = (
    " The file is not UTF-8, so its other bytes were read as cp1252: if the names look "
    "wrong, pass its code page, such as encoding='cp1251' or encoding='gbk'."
)
_CP1252_FALLBACK = "topodsl.cp1252"
"""An error handler for decoding, which reads the bytes that are not UTF-8 as Windows text."""


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_CP1252_FALLBACK, _as_cp1252)


def read_text(
    source: str,
    content: bytes,
    wanted: Sequence[Column],
    encoding: str | None,
    delimiter: str | None,
) -> Table:
    """The table in a text file. The `encoding` and the `delimiter` are found if they are None."""
    text = plain_text(source, content, encoding)
    check_cells(source, text.count(b"\n"))

    if is_labview(text):
        if delimiter is None:
            declared = _LABVIEW_SEPARATOR.search(text)
            delimiter = declared[1].decode() if declared else "\t"
        check_cells(source, _cell_count(text, delimiter))
        return read_labview(source, list(_lines(text)), delimiter, wanted)

    declared = _EXCEL_SEPARATOR.match(text)
    if declared:
        text = text[declared.end() - 1 :]  # The line end stays, so that rows keep their numbers.
    if delimiter is None:
        delimiter = declared[1].decode() if declared else _find_delimiter(text)
    if delimiter == "\t" and not _UNINDENTED_LINE.search(text):
        text = text.removeprefix(b"\t").replace(b"\n\t", b"\n")
    check_cells(source, _cell_count(text, delimiter))

    reader = _RowReader(source, text, delimiter)
    table = find_table(source, reader.rows(), delimiter, reader.heading)
    if not _starts_as_utf8(text):
        return replace(table, name_hint=table.name_hint + _CODE_PAGE_HINT)
    return table


# The encoding.


def plain_text(source: str, content: bytes, encoding: str | None) -> bytes:
    """The content in UTF-8 with plain line ends. Decode it with `decoded`."""
    text = _as_utf8(source, content, encoding).removeprefix(codecs.BOM_UTF8)
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def decoded(text: bytes) -> str:
    return text.decode(errors=_CP1252_FALLBACK)


def _as_utf8(source: str, content: bytes, encoding: str | None) -> bytes:
    """The content in UTF-8. An unknown code page is left alone, since it changes no number."""
    if not encoding:
        encoding = _wide_encoding(content)
    if encoding is None:
        return content
    try:
        return content.decode(encoding).encode()
    except UnicodeError as error:
        raise FileError(
            f"{source} is not valid {encoding} ({error}): it is cut short, or needs "
            f"another `encoding`."
        ) from error
    except (LookupError, ValueError) as error:
        raise FileError(
            f"encoding={encoding!r} is not a text encoding: try 'utf-8', 'utf-16' or 'cp1252'."
        ) from error


def _wide_encoding(content: bytes) -> str | None:
    """The encoding, if it is UTF-16 or UTF-32. Unmarked UTF-16 has a 0 in every other byte."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:_ENCODING_PROBE_BYTES]
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(head) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _starts_as_utf8(text: bytes) -> bool:
    first_block = next(_blocks(text))
    return first_block.decode(errors="ignore").encode() == first_block


def _blocks(text: bytes) -> Iterator[bytes]:
    """The text in pieces of whole lines."""
    start = 0
    while start < len(text):
        line_end = text.find(b"\n", start + _BLOCK_BYTES)
        end = len(text) if line_end < 0 else line_end + 1
        yield text[start:end]
        start = end


def _lines(text: bytes) -> Iterator[str]:
    """The lines with their line ends."""
    return itertools.chain.from_iterable(io.StringIO(decoded(block)) for block in _blocks(text))


# The delimiter.


class _Score(NamedTuple):
    """How well a delimiter cuts some lines."""

    values: int
    """How many values it yields."""
    clean: bool
    """Whether most of the lines that it cuts have no cell with two numbers in it."""


def _find_delimiter(text: bytes) -> str:
    """The first clean delimiter that yields half the values of the best, or else the best."""
    filled = (line[:_SCORED_CHARACTERS].rstrip("\n") for line in _lines(text) if not line.isspace())
    surveyed = itertools.islice(filled, SURVEYED_ROWS)
    with_digits = [
        line for line in surveyed if re.search(r"\d", line) and not _COMMENT_MARK.match(line)
    ]
    lines = with_digits[-_SCORED_LINES:]

    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS}
    most_values = max(score.values for score in scores.values())
    if most_values == 0:
        return " "
    for delimiter, score in scores.items():
        if score.clean and 2 * score.values >= most_values:
            return delimiter
    return max(scores, key=lambda delimiter: scores[delimiter].values)


def _score(lines: Iterable[str], delimiter: str) -> _Score:
    values = 0
    clean_lines = 0
    unclean_lines = 0
    for line in lines:
        if delimiter == " ":
            cells = _words(line)
        else:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if len(cells) < 2:
            continue
        values += sum(kind_of(cell) is Kind.VALUE for cell in cells)
        if any(_holds_several_numbers(cell, delimiter) for cell in cells):
            unclean_lines += 1
        else:
            clean_lines += 1
    return _Score(values=values, clean=clean_lines > unclean_lines)


def _holds_several_numbers(cell: str, delimiter: str) -> bool:
    if not _ONLY_NUMBERS.fullmatch(cell):
        return False
    if kind_of(cell) is not Kind.VALUE:
        return True
    # "5 200" may be one number, but beside commas or tabs it is more often two.
    return delimiter in ",\t" and " " in cell.strip()


def _cell_count(text: bytes, delimiter: str) -> int:
    """About how many cells the text has, without cutting it."""
    if delimiter != " ":
        return text.count(delimiter.encode(errors="replace")) + text.count(b"\n")
    word_ends = 0
    for block in _blocks(text):
        is_blank = np.frombuffer(block, np.uint8) <= ord(" ")
        word_ends += int(np.count_nonzero(is_blank[1:] > is_blank[:-1]))
    return word_ends


# The rows.


class _RowReader:
    """The rows of a text, and the names in those that stand above the samples."""

    def __init__(self, source: str, text: bytes, delimiter: str) -> None:
        self._source = source
        self._text = text
        self._delimiter = delimiter
        self._comments: dict[int, list[str]] = {}

    def rows(self) -> Iterator[Row]:
        """Every row. A comment has no cells, and an early one is kept for `heading`."""
        filled_rows = 0
        for number, cells in _cut_rows(self._source, self._text, self._delimiter):
            # A sample that starts with #N/A is no comment.
            if cells and _COMMENT_MARK.match(cells[0]) and kind_of(cells[0]) is not Kind.MISSING:
                if filled_rows < SURVEYED_ROWS and len(self._comments) < _MAX_KEPT_COMMENTS:
                    self._comments[number] = cells
                cells = []
            if cells:
                filled_rows += 1
            yield number, cells

    def heading(self, row: Row, width: int) -> list[str]:
        """The names in a row above the samples, where `width` names are expected."""
        number, cells = row
        if self._delimiter == " ":
            line = next(itertools.islice(_lines(self._text), number - 1, None))
            return _spaced_names(line, width)
        if number not in self._comments:
            return list(cells)

        first, *others = self._comments[number]
        if others:
            without_mark = _COMMENT_MARK.sub("", first, count=1)
            # A mark that stands alone, such as "#", is itself the name of its column.
            return [without_mark if without_mark else first, *others]
        names = _spaced_names(first, width)  # names in a comment are often separated by spaces
        return names if len(names) == width else [first]


def _cut_rows(source: str, text: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with the number of the line on which it starts."""
    lines = _lines(text)
    if delimiter == " ":
        yield from enumerate(map(_words, lines), 1)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_samples(cells, delimiter):
                raise csv.Error(f"it runs on to row {reader.line_num}")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise FileError(
            f"{source}, row {number}: a cell does not end ({error}). Close or remove the "
            f'quote (") that opens it, or pass the right `delimiter`.'
        ) from error


def _swallows_samples(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds samples, as it does after an unclosed quote."""
    for cell in cells:
        for line in cell.split("\n")[1:]:
            values = sum(kind_of(piece) is Kind.VALUE for piece in line.split(delimiter))
            if values > 1:
                return True
    return False


def _words(line: str) -> list[str]:
    """The cells of a line that are apart by whitespace, up to a comment at its end."""
    if "#" in line:
        line = re.sub(r"(?<=\S)\s+# .*", "", line)
    if '"' in line:
        return [quoted or unquoted for quoted, unquoted in _WORD.findall(line)]
    return line.split()


def _spaced_names(line: str, width: int) -> list[str]:
    """Cut a header whose names may hold spaces, in the way that gives one name per column."""
    line = line.strip()
    mark = _COMMENT_MARK.match(line)
    if mark:
        line = line[mark.end() :]
    at_every_space = _words(line)
    at_tabs_and_wide_spaces = re.split(r"\s*\t\s*|\s{2,}", line)
    not_before_units = re.split(r"\s+(?![\s(\[])", line)
    at_commas = re.split(r"\s*,\s*", line)
    for names in at_every_space, at_tabs_and_wide_spaces, not_before_units, at_commas:
        if len(names) == width:
            return names
    return at_every_space
