"""Open a file and hand it to the reader of its format, which its first bytes tell."""

import io
import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from topodsl.errors import FileError
from topodsl.tables import limits
from topodsl.tables.columns import Column, locate
from topodsl.tables.excel import read_workbook
from topodsl.tables.table import Table
from topodsl.tables.text import read_text
from topodsl.tables.variables import read_mat, read_npz

_READABLE = "Save it as CSV, .xlsx, .mat (-v7) or .npz."
_REFUSED = {
    b"\x89HDF": f"an HDF5 file. {_READABLE}",
    b"\xd0\xcf\x11\xe0": f"an old .xls workbook, or one with a password. {_READABLE}",
    b"\x93NUMPY": "a single .npy array. Pass its columns to `Data(u, y)`, or use numpy.savez.",
    b"\x1f\x8b": "compressed with gzip. Unpack it first.",
    b"\xfd7zXZ": "compressed with xz. Unpack it first.",
    b"BZh91AY": "compressed with bzip2. Unpack it first.",
    b"PAR1\x15": f"a Parquet file. {_READABLE}",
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
        return read_workbook(source, content, sheet, lambda table: locate(table, wanted))
    if form == "text":
        return read_text(source, content, wanted, encoding, delimiter)
    return (read_mat if form == "mat" else read_npz)(source, content, wanted)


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
    if not content:
        raise FileError(f"{source} is empty (0 bytes): export it again.")
    return source, content


def _format(source: str, content: bytes) -> str:
    for start, what in _REFUSED.items():
        if content.startswith(start):
            raise FileError(f"{source} is {what}")
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        members = _members(source, content)
        if "xl/workbook.xml" in members:
            limits.check_bytes(source, sum(members.values()), unpacked=True)
            return "xlsx"
        if any(member.endswith(".npy") for member in members):
            return "npz"
        raise FileError(
            f"{source} is a zip archive of {list(members)[:5]}, not .xlsx or .npz. Unpack it, "
            f"or if it is a spreadsheet, save it as .xlsx or CSV."
        )
    head = content[:1024]
    if head[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        raise FileError(
            f"{source} is a MAT file of version 7.3, which is HDF5. Save it with save(name, '-v7')."
        )
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat"
    if Path(source).suffix.lower() == ".mat" and (0 in head[:4] or head.startswith(b"MATLAB 5")):
        return "mat"  # version 4 has no signature
    # Text has no such control bytes, short of UTF-16 and UTF-32, where every other byte is 0.
    wide = head.startswith((b"\xff\xfe", b"\xfe\xff")) or 4 * head.count(0) > len(head)
    if not wide and len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise FileError(f"{source} is binary, in no format that is read here. {_READABLE}")
    return "text"


def _members(source: str, content: bytes) -> dict[str, int]:
    """The members of a zip archive with their declared sizes, past which none is unpacked."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return {member.filename: member.file_size for member in archive.infolist()}
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise FileError(f"{source} is damaged or cut short ({error}): save it again.") from error
