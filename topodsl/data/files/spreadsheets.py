"""Reading the binary formats that hold a table: Excel with openpyxl, and Parquet with pyarrow."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from topodsl.data.files.columns import Column
from topodsl.data.files.guards import check_bytes, check_cells, optional_module, parsing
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


def read_parquet(source: str, content: bytes) -> Table:
    arrow = optional_module(source, "pyarrow", "parquet")
    parquet = optional_module(source, "pyarrow.parquet", "parquet")
    with parsing(f"{source} is a damaged Parquet file"):
        metadata = parquet.read_metadata(arrow.BufferReader(content))
        _check_parquet_size(source, metadata)
        # As a dictionary, text that repeats takes no more memory than it does in the file.
        all_columns = range(metadata.num_columns)
        file = parquet.ParquetFile(arrow.BufferReader(content), read_dictionary=all_columns)
        table = file.read(use_threads=False)
        columns = [_parquet_cells(arrow, column.combine_chunks()) for column in table.columns]
    # pandas makes up such a name for an index that has none.
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    return Table(source, columns, rows=range(1, table.num_rows + 1), headings=[names])


def _check_parquet_size(source: str, metadata: Any) -> None:
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    chunks = [group.column(number) for group in groups for number in range(group.num_columns)]
    check_cells(source, sum(chunk.num_values for chunk in chunks))
    check_bytes(source, sum(group.total_byte_size for group in groups), unpacked=True)
    if metadata.num_rows < 2:
        raise FileError(f"{source} has {metadata.num_rows} rows, and needs one per sample.")


def _parquet_cells(arrow: Any, column: Any) -> np.ndarray:
    if arrow.types.is_dictionary(column.type):
        # A null gets the code −1, and so the None at the end.
        entries = np.array([*column.dictionary.to_pylist(), None], object)
        codes = column.indices.cast("int64").fill_null(-1).to_numpy()
        return entries[codes]
    if arrow.types.is_decimal(column.type):
        column = column.cast("string").cast("float64")  # the direct cast rounds less exactly
    if arrow.types.is_nested(column.type):
        # A list or a struct is no sample. The name of its type stands in, for the error to quote.
        return np.full(len(column), str(column.type), object)
    return column.to_numpy(zero_copy_only=False)
