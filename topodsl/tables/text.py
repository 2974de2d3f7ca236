"""CSV, TSV and whitespace tables: find the encoding and the delimiter, and cut rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from topodsl.errors import FileError
from topodsl.tables.cells import Kind, kind
from topodsl.tables.columns import Column
from topodsl.tables.labview import is_labview, read_labview
from topodsl.tables.limits import check_cells
from topodsl.tables.rows import SURVEY, find_table
from topodsl.tables.table import Row, Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_DELIMITERS = ("\t", ";", "|", ",", " ")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_RUN_TOGETHER = re.compile(r"[-+.,;|\seE]*\d[-+.,;|\seE\d]*")
_COMMENT = re.compile(r"\s*(?:#+|%+|//)\s*")


def read_text(
    source: str,
    content: bytes,
    wanted: Sequence[Column],
    encoding: str | None,
    delimiter: str | None,
) -> Table:
    text, guessed = _decoded(source, content, encoding)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    check_cells(source, text.count("\n"))
    if is_labview(text):
        return read_labview(source, text, delimiter, wanted)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = delimiter or _delimiter(text)
    if delimiter == "\t" and not re.search(r"^[^\t\n#]", text, re.MULTILINE):
        text = re.sub(r"(?m)^\t", "", text)  # a tab before every row indents it
    check_cells(source, _cell_count(text, delimiter))
    rows, comments = [], {}
    for number, cells in _rows(source, text, delimiter):
        if cells and _COMMENT.match(cells[0]) and _is_comment(cells):
            comments[number] = cells
            cells = []
        rows.append((number, cells))

    def heading(row: Row, width: int) -> list[str]:
        number, cells = row
        if delimiter == " ":
            return _spaced_names(text.split("\n", number)[number - 1], width)
        if number in comments:
            first, *others = comments[number]
            if not others:  # a comment's names are often apart by spaces, whatever the rows use
                names = _spaced_names(first, width)
                return names if len(names) == width else [first]
            return [_COMMENT.sub("", first, count=1) or first, *others]
        return list(cells)

    table = find_table(source, rows, delimiter, heading)
    if guessed:
        hint = (
            " The file is not UTF-8, so its other bytes were read as cp1252: if the names look "
            "wrong, pass its code page, such as encoding='cp1251' or encoding='gbk'."
        )
        return replace(table, name_hint=hint)
    return table


def _cell_count(text: str, delimiter: str) -> int:
    if delimiter != " ":
        return text.count(delimiter) + text.count("\n")
    blank = np.frombuffer(text.encode(errors="replace"), np.uint8) <= ord(" ")
    return int(np.count_nonzero(blank[1:] > blank[:-1]))


def _is_comment(cells: list[str]) -> bool:
    """#N/A in the first column starts a damaged sample, not a comment."""
    return kind(cells[0]) is not Kind.MISSING


def _decoded(source: str, content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether a code page was guessed. No code page changes an ASCII number."""
    encoding = encoding or _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise FileError(
            f"encoding={encoding!r} is not a text encoding: try 'utf-8', 'utf-16' or 'cp1252'."
        ) from error
    except UnicodeError as error:
        if encoding:
            raise FileError(
                f"{source} is not valid {encoding} ({error}): it is cut short, or needs "
                f"another `encoding`."
            ) from error
        text = content.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
        return text.removeprefix("\ufeff"), True
    return text.removeprefix("\ufeff"), False


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _rows(source: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text)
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


def _delimiter(text: str) -> str:
    """The first delimiter that cuts out values and leaves no numbers run together."""
    filled = (line[:4000].rstrip("\n") for line in io.StringIO(text) if not line.isspace())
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
    """How many values this delimiter cuts out, and whether most lines come apart cleanly."""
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
