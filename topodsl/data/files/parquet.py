"""Reading Parquet files with pyarrow.

pandas stores a frame's index after its columns, or a regular one in the metadata alone. Either way
it becomes a last column here, so that it shifts no position. It is judged as a first column,
where a CSV file has it.
"""

import json
import re
from typing import Any

import numpy as np

from topodsl.data.files.guards import check_bytes, check_cells, optional_module, parsing
from topodsl.data.files.table import Table
from topodsl.errors import FileError

_PERIODS = {
    "Y": "Y A",
    "3M": "Q",
    "M": "M",
    "W": "W",
    "D": "D",
    "h": "h H",
    "m": "min T",
    "s": "s S",
    "ms": "ms L",
    "us": "us U",
    "ns": "ns N",
}
"""For each of NumPy's units, the names of pandas for periods that are counted in it."""
_UNIT_OF_PERIOD = {name: unit for unit, names in _PERIODS.items() for name in names.split()}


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
        columns = [
            _cells(arrow, field, column.combine_chunks())
            for field, column in zip(table.schema, table.columns, strict=True)
        ]
        # pandas makes up such a name for an index that has none.
        names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
        index_position = 0
        index = next(iter((table.schema.pandas_metadata or {}).get("index_columns", [])), None)
        if index in table.column_names:
            index_position = table.column_names.index(index)
        elif isinstance(index, dict) and _is_informative(index, table.num_rows):
            index_position = len(columns)
            columns.append(np.arange(index["start"], index["stop"], index["step"]))
            names.append(str(index["name"] or ""))
    rows = range(1, table.num_rows + 1)
    return Table(source, columns, rows, headings=[names], index_position=index_position)


def _is_informative(index: dict[str, Any], row_count: int) -> bool:
    """Whether a regular index says more than the rows' order, and still fits the table."""
    if index["name"] is None and index["step"] == 1:
        return False
    return len(range(index["start"], index["stop"], index["step"])) == row_count


def _check_parquet_size(source: str, metadata: Any) -> None:
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    cell_count = sum(group.num_rows for group in groups) * metadata.num_columns
    # Only lists need the chunks' own counts, and pyarrow ends the process on a damaged chunk.
    for number in range(metadata.num_columns):
        if metadata.schema.column(number).max_repetition_level:
            cell_count += sum(group.column(number).num_values for group in groups)
    check_cells(source, cell_count)
    check_bytes(source, sum(group.total_byte_size for group in groups), unpacked=True)
    if metadata.num_rows < 2:
        raise FileError(f"{source} has {metadata.num_rows} rows, and needs one per sample.")


def _period_frequency(field: Any) -> str | None:
    """The frequency of a column of pandas' periods. pyarrow knows the type only with pandas."""
    if getattr(field.type, "extension_name", "") == "pandas.period":
        return field.type.freq
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None


def _period_starts(column: Any, frequency: str) -> np.ndarray:
    """Dates that are as far apart as the periods. "15min" counts minutes, and "W-SUN" weeks."""
    unit = _UNIT_OF_PERIOD.get(re.sub(r"^\d+|-.*", "", frequency))
    if unit is None:
        return np.full(len(column), f"period[{frequency}]", object)
    counts = getattr(column, "storage", column).fill_null(np.iinfo(np.int64).min).to_numpy()
    dates = counts.astype(f"M8[{unit}]")
    return dates.astype("M8[D]") if unit in ("Y", "3M", "M", "W") else dates


def _cells(arrow: Any, field: Any, column: Any) -> np.ndarray:
    frequency = _period_frequency(field)
    if frequency is not None:
        return _period_starts(column, frequency)
    if arrow.types.is_time(column.type):
        column = column.cast("string")  # Python's clock times cannot hold nanoseconds.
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
