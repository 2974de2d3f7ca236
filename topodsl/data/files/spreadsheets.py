"""Reading Excel workbooks with openpyxl."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from topodsl.data.files.columns import Column
from topodsl.data.files.guards import check_cells, optional_module, parsing
from topodsl.data.files.long_format import find_signals
from topodsl.data.files.rows import find_table
from topodsl.data.files.table import Row, Table
from topodsl.errors import FileError

_FORMULA_HINT = " (as is a formula until a spreadsheet program has calculated and saved it)"


def read_workbook(
    source: str, content: bytes, wanted: Sequence[Column], sheet: str | int | None
) -> Table:
    """The table of the one sheet that has the `wanted` columns.

    If no sheet has them, the error is that of the longest, which is likeliest to be the recording.
    """
    tables: dict[str, Table] = {}
    errors: dict[str, FileError] = {}
    sheets = _sheets(source, content, sheet)
    for title, rows in sheets.items():
        try:
            table = find_table(f"{source}, sheet {title!r}", rows)
            find_signals(table, wanted)  # raises if the sheet lacks them
            tables[title] = replace(table, empty_hint=_FORMULA_HINT)
        except FileError as error:
            errors[title] = error

    titles = list(tables)
    if len(titles) == 1:
        return tables[titles[0]]
    if titles:
        raise FileError(
            f"{source} has these columns on the sheets {titles}: choose one, as in "
            f"sheet={titles[0]!r}."
        )
    if not errors:
        raise FileError(f"{source} has no sheet of cells.")
    longest = max(errors, key=lambda title: len(sheets[title]))
    raise errors[longest]


def _sheets(source: str, content: bytes, sheet: str | int | None) -> dict[str, list[Row]]:
    """The rows of the chosen `sheet`, or of every sheet, by title."""
    openpyxl = optional_module(source, "openpyxl", "excel")
    with parsing(f"{source} is a damaged workbook"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would drop when writing.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        try:
            worksheets = _chosen_worksheets(source, book.worksheets, sheet)
            return {worksheet.title: _rows(source, worksheet) for worksheet in worksheets}
        finally:
            book.close()


def _chosen_worksheets(source: str, worksheets: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return worksheets
    wanted = sheet.strip().casefold() if isinstance(sheet, str) else sheet
    for position, worksheet in enumerate(worksheets):
        if wanted in (position, worksheet.title.strip().casefold()):
            return [worksheet]
    raise FileError(
        f"{source} has no sheet {sheet!r}. Its sheets, which count from 0, are "
        f"{[worksheet.title for worksheet in worksheets]}."
    )


def _rows(source: str, worksheet: Any) -> list[Row]:
    """The rows, from the first column that holds anything."""
    worksheet.reset_dimensions()  # some writers declare a wrong size, which would cut the table
    rows = []
    cell_count = 0
    for cells in worksheet.iter_rows(values_only=True):
        cell_count += max(len(cells), 1)
        check_cells(source, cell_count)
        rows.append(cells)
    starts = (start for start in map(_first_filled, rows) if start is not None)
    margin = min(starts, default=0)
    return [(number, cells[margin:]) for number, cells in enumerate(rows, 1)]


def _first_filled(cells: Sequence[Any]) -> int | None:
    for position, cell in enumerate(cells):
        if cell is not None:
            return position
    return None
