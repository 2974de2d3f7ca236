"""Reading Parquet files with pyarrow."""

from typing import Any

import numpy as np

from topodsl.data.files import limits
from topodsl.data.files.libraries import optional_module, parsing
from topodsl.data.files.table import Table
from topodsl.errors import FileError


def read_parquet(source: str, content: bytes) -> Table:
    arrow = optional_module(source, "pyarrow", "parquet")
    parquet = optional_module(source, "pyarrow.parquet", "parquet")
    with parsing(f"{source} is a damaged Parquet file"):
        metadata = parquet.read_metadata(arrow.BufferReader(content))
        groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
        chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
        limits.check_cells(source, sum(chunk.num_values for chunk in chunks))
        limits.check_bytes(source, sum(group.total_byte_size for group in groups), unpacked=True)
        if metadata.num_rows < 2:
            raise FileError(f"{source} has {metadata.num_rows} rows, and needs one per sample.")
        # As a dictionary, text that repeats takes no more memory than it does in the file.
        every = range(metadata.num_columns)
        file = parquet.ParquetFile(arrow.BufferReader(content), read_dictionary=every)
        table = file.read(use_threads=False)
        columns = [_cells(arrow, column.combine_chunks()) for column in table.columns]
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    return Table(source, columns, range(1, table.num_rows + 1), [names])


def _cells(arrow: Any, column: Any) -> np.ndarray:
    if arrow.types.is_dictionary(column.type):
        values = np.array([*column.dictionary.to_pylist(), None], object)
        return values[column.indices.cast("int64").fill_null(-1).to_numpy()]
    if arrow.types.is_decimal(column.type):
        column = column.cast("string").cast("float64")  # the direct cast rounds less exactly
    if arrow.types.is_nested(column.type):
        return np.full(len(column), str(column.type), object)
    return column.to_numpy(zero_copy_only=False)
