"""Checks on a MAT file's tagged elements, for what scipy.io takes on trust."""

import struct
import zlib
from collections.abc import Iterator

from topodsl.tables.limits import check_bytes

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_COMPLEX = 0x800
# By array class, the elements of a real array: flags, shape, name, then its data.
_PARTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)
_CHUNK = 1 << 14


def check_elements(source: str, content: bytes) -> None:
    """Refuse a file that unpacks past the limit, and raise ValueError for a damaged one.

    A wrong type code crashes scipy's reader. Compressed variables have a checksum against that.
    """
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER - 2 : _HEADER])
    if order is None:
        return
    total = 0
    for code, body in _elements(memoryview(content)[_HEADER:], order):
        if code == _COMPRESSED:
            stream = zlib.decompressobj()
            for start in range(0, len(body), _CHUNK):
                total += len(stream.decompress(body[start : start + _CHUNK]))
                check_bytes(source, total, unpacked=True)
        else:
            _check_array(code, body, order)


def _elements(view: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(view):
        code, size = struct.unpack_from(f"{order}II", view, at)
        if code >> 16:  # up to four bytes share the tag's eight
            yield code & 0xFFFF, view[at + 4 : at + 8]
            size = 0
        elif at + 8 + size > len(view):
            raise ValueError("it is cut short")
        else:
            yield code, view[at + 8 : at + 8 + size]
        at += 8 + size + (0 if code == _COMPRESSED else -size % 8)


def _check_array(code: int, body: memoryview, order: str) -> None:
    if code != _MATRIX:
        raise ValueError(f"an element has the unknown type {code}")
    parts = list(_elements(body, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    nested = [part for part in parts if part[0] not in _PLAIN]
    if (due := _PARTS.get(flags & 0xFF)) and (nested or len(parts) < due + bool(flags & _COMPLEX)):
        raise ValueError("an array's data is damaged")
    for part in nested:
        _check_array(*part, order)
