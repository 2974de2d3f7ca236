"""Opening a file, unpacking it, and passing it to the reader of its format.

The first bytes tell the compression and the format. The file's name matters only where a format
has no signature. A compressed file is never unpacked beyond the limit on bytes.
"""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from topodsl.data.files.array_files import read_mat, read_npz
from topodsl.data.files.columns import Column
from topodsl.data.files.comtrade_files import is_comtrade, read_comtrade
from topodsl.data.files.guards import check_bytes, file_bytes, optional_module, parsing
from topodsl.data.files.hdf5 import read_hdf5
from topodsl.data.files.parquet import read_parquet
from topodsl.data.files.refusals import (
    refuse_by_member,
    refuse_by_signature,
    refuse_unless_text_table,
)
from topodsl.data.files.spreadsheets import read_workbook
from topodsl.data.files.table import Table
from topodsl.data.files.tdms import read_tdms
from topodsl.data.files.text import read_text
from topodsl.errors import FileError

_UNPACKED_BLOCK_BYTES = 1 << 20
"""How much is unpacked between two checks of the size, and so how far the limit can be overrun."""
_MAX_LISTED_MEMBERS = 5
"""The most members of a zip archive that a message lists."""


class _Compression(NamedTuple):
    name: str
    signatures: tuple[bytes, ...]
    open: Callable[[io.BytesIO], Any]


_COMPRESSIONS = (
    _Compression("gzip", (b"\x1f\x8b",), gzip.open),
    _Compression("bzip2", tuple(b"BZh%d1AY" % level for level in range(1, 10)), bz2.open),
    _Compression("xz", (b"\xfd7zXZ",), lzma.open),
)
_ZSTANDARD_SIGNATURE = b"\x28\xb5\x2f\xfd"
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_MAT_5_VERSIONS = (b"\x00\x01IM", b"\x01\x00MI")
"""The version field of a MAT file of versions 5 to 7, in either byte order."""
_MAT_7_3_VERSIONS = (b"\x00\x02IM", b"\x02\x00MI")
_HDF5_SIGNATURE = b"\x89HDF"
_HDF5_OFFSETS = (0, *(2**power for power in range(9, 28)))
"""Where an HDF5 file may have its signature: first, or after a block of the user's own."""
_TDMS_SIGNATURE = b"TDSm"
_FORMATS_OF_OPTION = {
    "encoding": ("text", "COMTRADE"),
    "delimiter": ("text",),
    "sheet": ("xlsx",),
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
    if not isinstance(path, str | os.PathLike):
        raise FileError(
            f"`path` is a {type(path).__name__}: give the path of a file. Arrays and frames go "
            f"to `Data(u, y)`."
        )
    source = os.fsdecode(path)
    content = _unpacked(source, file_bytes(source))
    if not content:
        raise FileError(f"{source} is empty (0 bytes): export it again.")

    file_format = _format(source, content)
    options = {"encoding": encoding, "delimiter": delimiter, "sheet": sheet}
    for keyword, formats in _FORMATS_OF_OPTION.items():
        if options[keyword] is not None and file_format not in formats:
            raise FileError(
                f"`{keyword}` is for {formats[0]} files and {source} is {file_format}: drop it."
            )

    if file_format == "text":
        return read_text(source, content, wanted, encoding, delimiter)
    if file_format == "xlsx":
        return read_workbook(source, content, wanted, sheet)
    if file_format == "Parquet":
        return read_parquet(source, content)
    if file_format == "mat":
        return read_mat(source, content, wanted)
    if file_format == "HDF5":
        return read_hdf5(source, content, wanted)
    if file_format == "TDMS":
        return read_tdms(source, content, wanted)
    if file_format == "COMTRADE":
        return read_comtrade(source, content, encoding)
    return read_npz(source, content, wanted)


def _format(source: str, content: bytes) -> str:
    """The name of the format, as messages give it. One that is not read is refused."""
    if is_comtrade(source, content):
        return "COMTRADE"
    if content.startswith(_ZIP_SIGNATURES):
        zip_format = _zip_format(source, content)
        if zip_format is not None:
            return zip_format
    mat_version = content[124:128]
    if mat_version in _MAT_5_VERSIONS:
        return "mat"
    refuse_by_signature(source, content)

    if content.startswith(b"PAR1\x15"):
        return "Parquet"
    if content.startswith(_TDMS_SIGNATURE):
        return "TDMS"
    is_hdf5 = any(content.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS)
    if is_hdf5 or mat_version in _MAT_7_3_VERSIONS:
        return "HDF5"
    # Version 4 has no signature, and a later file may be cut short before its version.
    named_mat = ".mat" in Path(source.lower()).suffixes
    if named_mat and (0 in content[:4] or content.startswith(b"MATLAB 5")):
        return "mat"
    refuse_unless_text_table(source, content)
    return "text"


def _zip_format(source: str, content: bytes) -> str | None:
    """The format of a zip archive: "xlsx", "npz", or None if it is neither."""
    with parsing(f"{source} is damaged or cut short"):
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if any(member.filename == "xl/workbook.xml" for member in members):
        # zipfile unpacks no member beyond the size that it declares.
        check_bytes(source, sum(member.file_size for member in members), unpacked=True)
        return "xlsx"
    if any(member.filename.endswith(".npy") for member in members):
        return "npz"
    refuse_by_member(source, [member.filename for member in members])
    return None


def _unpacked(source: str, content: bytes) -> bytes:
    """The file within a compressed one. Any other file is returned as it is."""
    for compression in _COMPRESSIONS:
        if content.startswith(compression.signatures):
            with parsing(f"{source} is a damaged {compression.name} file"):
                return _read_within_limit(source, compression.open(io.BytesIO(content)))
    if content.startswith(_ZSTANDARD_SIGNATURE):
        arrow = optional_module(source, "pyarrow", "parquet")
        with parsing(f"{source} is a damaged Zstandard file"):
            stream = arrow.input_stream(arrow.BufferReader(content), "zstd")
            return _read_within_limit(source, stream)
    if content.startswith(_ZIP_SIGNATURES) and _zip_format(source, content) is None:
        with parsing(f"{source} is a damaged zip archive"):
            return _only_member(source, zipfile.ZipFile(io.BytesIO(content)))
    return content


def _only_member(source: str, archive: zipfile.ZipFile) -> bytes:
    names = [name for name in archive.namelist() if not _is_clutter(name)]
    if len(names) != 1:
        raise FileError(
            f"{source} is a zip archive of {names[:_MAX_LISTED_MEMBERS]}, not of one recording. "
            f"Unpack it, or if it is a spreadsheet, save it as .xlsx or CSV."
        )
    check_bytes(source, archive.getinfo(names[0]).file_size, unpacked=True)
    return _read_within_limit(source, archive.open(names[0]))


def _is_clutter(name: str) -> bool:
    """Whether a member of an archive is a folder, or one of the files that macOS adds."""
    return name.endswith(("/", ".DS_Store")) or name.startswith("__MACOSX/")


def _read_within_limit(source: str, stream: Any) -> bytes:
    content = io.BytesIO()
    with stream:
        while block := stream.read(_UNPACKED_BLOCK_BYTES):
            content.write(block)
            check_bytes(source, content.tell(), unpacked=True)
    return content.getvalue()
