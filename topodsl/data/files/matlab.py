"""Reading MAT files up to version 7 with scipy.io. `hdf5` reads version 7.3.

scipy.io unpacks a variable whatever its size, and can crash on a damaged one. So this module walks
over the file's elements, learns each variable's name and size, and checks it before scipy reads it.
"""

import functools
import io
import itertools
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

from topodsl.data.files.columns import Column
from topodsl.data.files.libraries import parsing
from topodsl.data.files.table import Table
from topodsl.data.files.variables import (
    MATLAB_HINT,
    MATLAB_OBJECT,
    UNUSABLE,
    Variable,
    side_by_side,
)

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_COMPLEX = 0x800
# For each class of array, how many elements a real one has: its flags, shape, name and data.
_PARTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)
_CHUNK = 1 << 14
_OPAQUE = 17
_NOT_NUMBERS = {4, 5, 16}  # text, sparse matrices and functions


def read_mat(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    with parsing(f"{source} is not a readable MAT file"):
        variables = list(_variables(content))
    return side_by_side(source, variables, wanted, MATLAB_HINT)


def _variables(content: bytes) -> Iterator[Variable]:
    """The variables, of which only the names and sizes are read."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER - 2 : _HEADER])
    if order is None:
        yield from _version_4(content)
        return
    for code, body in _elements(memoryview(content)[_HEADER:], order):
        head, size = body, len(body)
        if code == _COMPRESSED:
            start = zlib.decompressobj().decompress(body[:_CHUNK], 1024)
            head, size = memoryview(start)[8:], struct.unpack_from(f"{order}II", start)[1]
        elif code != _MATRIX:
            raise ValueError(f"an element has the unknown type {code}")
        flags, second, third = (part for _, part in itertools.islice(_elements(head, order), 3))
        kind = struct.unpack_from(f"{order}I", flags)[0] & 0xFF
        name = bytes(second if kind == _OPAQUE else third).decode("latin-1")
        if kind == _OPAQUE:
            yield Variable(name, MATLAB_OBJECT)
        elif kind in _NOT_NUMBERS:
            yield Variable(name, UNUSABLE)
        elif name:  # the variable with no name holds the contents of MATLAB's objects
            cells = math.prod(struct.unpack(f"{order}{len(second) // 4}I", second))
            load = functools.partial(
                _checked_and_loaded, content[:_HEADER], order, code, body, size, name
            )
            yield Variable(name, load, cells, size)


def _version_4(content: bytes) -> Iterator[Variable]:
    import scipy.io

    for name, shape, kind in scipy.io.whosmat(io.BytesIO(content)):
        if kind == "sparse":
            yield Variable(name, UNUSABLE)
        else:
            yield Variable(name, functools.partial(_loaded, content, name), math.prod(shape))


def _checked_and_loaded(
    header: bytes, order: str, code: int, body: memoryview, size: int, name: str
) -> Any:
    """One variable, read as a file of its own. Raises ValueError if it is damaged.

    A wrong type code crashes scipy's reader. In a compressed variable, the checksum finds it.
    """
    if code == _COMPRESSED:
        stream, total = zlib.decompressobj(), 0
        for start in range(0, len(body), _CHUNK):
            total += len(stream.decompress(body[start : start + _CHUNK]))
            if total > size + _CHUNK:
                raise ValueError("it unpacks to more than it declares")
    else:
        _check_array(code, body, order)
    return _loaded(header + struct.pack(f"{order}II", code, len(body)) + body, name)


def _loaded(content: bytes, name: str) -> Any:
    import scipy.io

    return scipy.io.loadmat(io.BytesIO(content), variable_names=[name], simplify_cells=True)[name]


def _elements(view: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(view):
        code, size = struct.unpack_from(f"{order}II", view, at)
        if code >> 16:  # a small element is stored within its tag
            yield code & 0xFFFF, view[at + 4 : at + 4 + min(code >> 16, 4)]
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
