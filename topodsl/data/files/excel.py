"""Reading Excel workbooks with openpyxl."""

import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from topodsl.data.files.libraries import optional_module, parsing
from topodsl.data.files.limits import check_cells
from topodsl.data.files.rows import find_table
from topodsl.data.files.table import Row, Table
from topodsl.errors import FileError

_FORMULAS = " (as is a formula until a spreadsheet program has calculated and saved it)"


def read_workbook(
    source: str, content: bytes, sheet: str | int | None, check: Callable[[Table], object]
) -> Table:
    """The table of the one sheet that has the columns. `check` raises if a table lacks them."""
    tables: dict[str, Table] = {}
    refusals: list[tuple[int, FileError]] = []
    for title, rows in _sheets(source, content, sheet).items():
        try:
            table = find_table(f"{source}, sheet {title!r}", rows)
            check(table)
            tables[title] = replace(table, empty_hint=_FORMULAS)
        except FileError as error:
            refusals.append((len(rows), error))
    if len(tables) > 1:
        raise FileError(
            f"{source} has these columns on the sheets {list(tables)}: choose one, as in "
            f"sheet={next(iter(tables))!r}."
        )
    if tables:
        return tables.popitem()[1]
    if not refusals:
        raise FileError(f"{source} has no sheet of cells.")
    raise max(refusals, key=lambda refusal: refusal[0])[1]


def _sheets(source: str, content: bytes, sheet: str | int | None) -> dict[str, list[Row]]:
    openpyxl = optional_module(source, "openpyxl", "excel")
    with parsing(f"{source} is a damaged workbook"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would drop when writing.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        try:
            return {page.title: _rows(source, page) for page in _chosen(source, book, sheet)}
        finally:
            book.close()


def _chosen(source: str, book: Any, sheet: str | int | None) -> list[Any]:
    pages = book.worksheets
    if sheet is None:
        return list(pages)
    wanted = sheet.strip().casefold() if isinstance(sheet, str) else sheet
    for position, page in enumerate(pages):
        if wanted in (position, page.title.strip().casefold()):
            return [page]
    raise FileError(
        f"{source} has no sheet {sheet!r}. Its sheets, which count from 0, are "
        f"{[page.title for page in pages]}."
    )


def _rows(source: str, page: Any) -> list[Row]:
    """The rows, from the first column that holds anything."""
    page.reset_dimensions()  # some writers declare a wrong size, which would cut the table
    rows, count = [], 0
    for cells in page.iter_rows(values_only=True):
        check_cells(source, count := count + max(len(cells), 1))
        rows.append(cells)
    starts = (next((at for at, c in enumerate(cells) if c is not None), None) for cells in rows)
    margin = min((start for start in starts if start is not None), default=0)
    return [(number, cells[margin:]) for number, cells in enumerate(rows, 1)]
