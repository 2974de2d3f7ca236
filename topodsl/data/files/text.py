"""Reading CSV, TSV and tables whose columns are apart by spaces.

This module finds the encoding and the delimiter, and the standard `csv` module cuts the rows.
"""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from topodsl.data.files.cells import Kind, kind
from topodsl.data.files.columns import Column
from topodsl.data.files.labview import is_labview, read_labview
from topodsl.data.files.limits import check_cells
from topodsl.data.files.rows import SURVEY, find_table
from topodsl.data.files.table import BATCH, Row, Table
from topodsl.errors import FileError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CP1252 = "topodsl.cp1252"
"""An error handler for decoding, which reads the bytes that are not UTF-8 as Windows text."""
_BLOCK = 1 << 18
_DELIMITERS = ("\t", ";", "|", ",", " ")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_RUN_TOGETHER = re.compile(r"[-+.,;|\seE]*\d[-+.,;|\seE\d]*")
_COMMENT = re.compile(r"\s*(?:#+|%+|//)\s*")


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_CP1252, _as_cp1252)


def read_text(
    source: str,
    content: bytes,
    wanted: Sequence[Column],
    encoding: str | None,
    delimiter: str | None,
) -> Table:
    """The table in a text file. The `encoding` and the `delimiter` are found if they are None."""
    text = _as_utf8(source, content, encoding).removeprefix(codecs.BOM_UTF8)
    text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    check_cells(source, text.count(b"\n"))
    if is_labview(text):
        declared = re.search(rb"(?m)^Separator([^\n\x80-\xff])", text)
        delimiter = delimiter or (declared[1].decode() if declared else "\t")
        check_cells(source, _cell_count(text, delimiter))
        return read_labview(source, list(_lines(text)), delimiter, wanted)
    if declared := re.match(rb'"?sep=([^\n\x80-\xff])"?\n', text, re.IGNORECASE):
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1].decode()
    delimiter = delimiter or _delimiter(text)
    if delimiter == "\t" and not re.search(rb"^[^\t\n#]", text, re.MULTILINE):
        text = text.removeprefix(b"\t").replace(b"\n\t", b"\n")  # every row is indented
    check_cells(source, _cell_count(text, delimiter))
    comments: dict[int, list[str]] = {}

    def rows() -> Iterator[Row]:
        samples = 0
        for number, cells in _rows(source, text, delimiter):
            if cells and _COMMENT.match(cells[0]) and _is_comment(cells):
                if samples < SURVEY and len(comments) < BATCH:  # it may be the header
                    comments[number] = cells
                cells = []
            samples += bool(cells)
            yield number, cells

    def heading(row: Row, width: int) -> list[str]:
        number, cells = row
        if delimiter == " ":
            return _spaced_names(next(itertools.islice(_lines(text), number - 1, None)), width)
        if number in comments:
            first, *others = comments[number]
            if not others:  # names in a comment are often separated by spaces
                names = _spaced_names(first, width)
                return names if len(names) == width else [first]
            return [_COMMENT.sub("", first, count=1) or first, *others]
        return list(cells)

    table = find_table(source, rows(), delimiter, heading)
    if (top := next(_blocks(text))).decode(errors="ignore").encode() != top:
        hint = (
            " The file is not UTF-8, so its other bytes were read as cp1252: if the names look "
            "wrong, pass its code page, such as encoding='cp1251' or encoding='gbk'."
        )
        return replace(table, name_hint=hint)
    return table


def _blocks(text: bytes) -> Iterator[bytes]:
    """The text in pieces of whole lines."""
    start = 0
    while start < len(text):
        end = text.find(b"\n", start + _BLOCK) + 1 or len(text)
        yield text[start:end]
        start = end


def _lines(text: bytes) -> Iterator[str]:
    """The lines with their line ends. They are decoded a block at a time, to save memory."""
    decoded = (block.decode(errors=_CP1252) for block in _blocks(text))
    return itertools.chain.from_iterable(map(io.StringIO, decoded))


def _cell_count(text: bytes, delimiter: str) -> int:
    if delimiter != " ":
        return text.count(delimiter.encode(errors="replace")) + text.count(b"\n")
    blanks = (np.frombuffer(block, np.uint8) <= ord(" ") for block in _blocks(text))
    return sum(int(np.count_nonzero(blank[1:] > blank[:-1])) for blank in blanks)


def _is_comment(cells: list[str]) -> bool:
    """Whether a row with a comment mark is a comment, and not a sample that starts with #N/A."""
    return kind(cells[0]) is not Kind.MISSING


def _as_utf8(source: str, content: bytes, encoding: str | None) -> bytes:
    """The content in UTF-8. An unknown code page is left alone, since it changes no number."""
    encoding = encoding or _wide_encoding(content)
    if encoding is None:
        return content
    try:
        return content.decode(encoding).encode()
    except LookupError as error:
        raise FileError(
            f"encoding={encoding!r} is not a text encoding: try 'utf-8', 'utf-16' or 'cp1252'."
        ) from error
    except UnicodeError as error:
        raise FileError(
            f"{source} is not valid {encoding} ({error}): it is cut short, or needs "
            f"another `encoding`."
        ) from error


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _rows(source: str, text: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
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
    inner = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(sum(kind(part) is Kind.VALUE for part in parts) > 1 for parts in inner)


def _words(line: str) -> list[str]:
    if "#" in line:
        line = re.sub(r"(?<=\S)\s+# .*", "", line)
    if '"' in line:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    return line.split()


def _spaced_names(line: str, width: int) -> list[str]:
    """Cut a header whose names may hold spaces, in the way that gives one name per column."""
    line = line.strip()
    bare = line[marker.end() :] if (marker := _COMMENT.match(line)) else line
    cuts = (
        _words(bare),
        re.split(r"\s*\t\s*|\s{2,}", bare),
        re.split(r"\s+(?![\s(\[])", bare),
        re.split(r"\s*,\s*", bare),
    )
    return next((names for names in cuts if len(names) == width), cuts[0])


def _delimiter(text: bytes) -> str:
    """The first delimiter that separates the values and leaves no two numbers in one cell."""
    filled = (line[:4000].rstrip("\n") for line in _lines(text) if not line.isspace())
    lines = [
        line
        for line in itertools.islice(filled, SURVEY)
        if re.search(r"\d", line) and not _COMMENT.match(line)
    ][-100:]
    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS}
    most = max(values for values, _ in scores.values())
    for delimiter, (values, clean) in scores.items():
        if clean and 2 * values >= most > 0:
            return delimiter
    return max(scores, key=lambda delimiter: scores[delimiter][0]) if most else " "


def _score(lines: Iterable[str], delimiter: str) -> tuple[int, bool]:
    """How many values this delimiter yields, and whether it separates all those of most lines."""
    values = balance = 0
    for line in lines:
        if delimiter == " ":
            cells = _words(line)
        else:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if len(cells) < 2:
            continue
        # "5 200" may be one number, but beside commas or tabs it is more often two.
        spaced = delimiter in ",\t"
        joined = [
            bool(_RUN_TOGETHER.fullmatch(cell))
            and (kind(cell) is not Kind.VALUE or spaced and " " in cell.strip())
            for cell in cells
        ]
        values += sum(kind(cell) is Kind.VALUE for cell in cells)
        balance += -1 if any(joined) else 1
    return values, balance > 0
