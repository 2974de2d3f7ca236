"""Unpacking a compressed file, such as .csv.gz, but never beyond the limit on bytes."""

import bz2
import gzip
import io
import lzma
import zipfile
from typing import Any

from topodsl.data.files import limits
from topodsl.data.files.libraries import optional_module, parsing
from topodsl.errors import FileError

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OPENERS: dict[str, tuple[bytes | tuple[bytes, ...], Any]] = {
    "gzip": (b"\x1f\x8b", gzip.open),
    "bzip2": (tuple(b"BZh%d1AY" % level for level in range(1, 10)), bz2.open),
    "xz": (b"\xfd7zXZ", lzma.open),
}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def unpacked(source: str, content: bytes) -> bytes:
    """The file within a compressed one. Any other file is returned as it is."""
    for method, (signature, opener) in _OPENERS.items():
        if content.startswith(signature):
            with parsing(f"{source} is a damaged {method} file"):
                return _read(source, opener(io.BytesIO(content)))
    if content.startswith(_ZSTANDARD):
        arrow = optional_module(source, "pyarrow", "parquet")
        with parsing(f"{source} is a damaged Zstandard file"):
            return _read(source, arrow.input_stream(arrow.BufferReader(content), "zstd"))
    if content.startswith(ZIP) and zip_format(source, content) is None:
        with parsing(f"{source} is a damaged zip archive"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            names = [name for name in archive.namelist() if not _is_clutter(name)]
            if len(names) != 1:
                raise FileError(
                    f"{source} is a zip archive of {names[:5]}, not of one recording. Unpack it, "
                    f"or if it is a spreadsheet, save it as .xlsx or CSV."
                )
            limits.check_bytes(source, archive.getinfo(names[0]).file_size, unpacked=True)
            return _read(source, archive.open(names[0]))
    return content


def zip_format(source: str, content: bytes) -> str | None:
    """The format of a zip archive: "xlsx", "npz", or None if it is neither."""
    with parsing(f"{source} is damaged or cut short"):
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if any(member.filename == "xl/workbook.xml" for member in members):
        # zipfile unpacks no member beyond the size that it declares.
        limits.check_bytes(source, sum(member.file_size for member in members), unpacked=True)
        return "xlsx"
    return "npz" if any(member.filename.endswith(".npy") for member in members) else None


def _is_clutter(name: str) -> bool:
    return name.endswith(("/", ".DS_Store")) or name.startswith("__MACOSX/")


def _read(source: str, stream: Any) -> bytes:
    content = io.BytesIO()
    with stream:
        while block := stream.read(1 << 20):
            content.write(block)
            limits.check_bytes(source, content.tell(), unpacked=True)
    return content.getvalue()
