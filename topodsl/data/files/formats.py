"""Opening a file, and passing it to the reader of its format. Its first bytes tell the format."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from topodsl.data.files import limits
from topodsl.data.files.columns import Column
from topodsl.data.files.compression import ZIP, unpacked, zip_format
from topodsl.data.files.excel import read_workbook
from topodsl.data.files.hdf5 import read_hdf5
from topodsl.data.files.long_format import find_signals
from topodsl.data.files.matlab import read_mat
from topodsl.data.files.npz import read_npz
from topodsl.data.files.parquet import read_parquet
from topodsl.data.files.table import Table
from topodsl.data.files.text import read_text
from topodsl.errors import FileError

_READABLE = "Save it as CSV, .xlsx, .mat, Parquet or .npz."
_REFUSED = {
    b"\xd0\xcf\x11\xe0": f"an old .xls workbook, or one with a password. {_READABLE}",
    b"\x93NUMPY": "a single .npy array. Pass its columns to `Data(u, y)`, or use numpy.savez.",
    b"%PDF-": f"a PDF. {_READABLE}",
    b"version https://git-lfs": "a Git LFS pointer, not the recording. Run `git lfs pull`.",
}


def read_table(
    path: Any,
    wanted: Sequence[Column],
    *,
    encoding: str | None,
    delimiter: str | None,
    sheet: str | int | None,
) -> Table:
    """The table at `path`. `wanted` picks among the sheets or variables where there are several."""
    source, content = _content(path)
    form = _format(source, content)
    for keyword, value, needs in (
        ("encoding", encoding, "text"),
        ("delimiter", delimiter, "text"),
        ("sheet", sheet, "xlsx"),
    ):
        if value is not None and form != needs:
            raise FileError(f"`{keyword}` is for {needs} files and {source} is {form}: drop it.")
    if form == "xlsx":
        return read_workbook(source, content, sheet, lambda table: find_signals(table, wanted))
    if form == "text":
        return read_text(source, content, wanted, encoding, delimiter)
    if form == "Parquet":
        return read_parquet(source, content)
    return {"mat": read_mat, "HDF5": read_hdf5, "npz": read_npz}[form](source, content, wanted)


def _content(path: Any) -> tuple[str, bytes]:
    if not isinstance(path, str | os.PathLike):
        raise FileError(
            f"`path` is a {type(path).__name__}: give the path of a file. Arrays and frames go "
            f"to `Data(u, y)`."
        )
    source = os.fsdecode(path)
    try:
        with open(os.path.expanduser(source), "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            limits.check_bytes(source, size)
            content = stream.read(size or limits.MAX_BYTES + 1)  # a pipe has no size
    except FileError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        start = "" if Path(source).is_absolute() else f" A relative path starts at {Path.cwd()}."
        raise FileError(f"Cannot read {source}: {reason}.{start}") from error
    limits.check_bytes(source, len(content))
    content = unpacked(source, content)
    if not content:
        raise FileError(f"{source} is empty (0 bytes): export it again.")
    return source, content


def _format(source: str, content: bytes) -> str:
    for start, what in _REFUSED.items():
        if content.startswith(start):
            raise FileError(f"{source} is {what}")
    if content.startswith(ZIP) and (form := zip_format(source, content)):
        return form
    head = content[:1024]
    if head.startswith(b"PAR1\x15"):
        return "Parquet"
    if head.startswith(b"\x89HDF") or head[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        return "HDF5"
    if head[257:263] in (b"ustar\0", b"ustar "):
        raise FileError(f"{source} is a tar archive. Unpack it first.")
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat"
    if ".mat" in Path(source.lower()).suffixes and (0 in head[:4] or head.startswith(b"MATLAB 5")):
        return "mat"  # version 4 has no signature
    # Text has few control bytes, except in UTF-16 and UTF-32, where every other byte is 0.
    wide = head.startswith((b"\xff\xfe", b"\xfe\xff")) or 4 * head.count(0) > len(head)
    if not wide and len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise FileError(f"{source} is binary, in no format that is read here. {_READABLE}")
    return "text"
