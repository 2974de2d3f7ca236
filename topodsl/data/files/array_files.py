"""Listing the variables of MATLAB and NumPy files, with their sizes, before any is loaded.

Each reader makes a `Variable` for each name in the file. `variables` then loads those that fit
within the limits, and lays them side by side.

**MAT files up to version 7** are read by scipy.io. It unpacks a variable whatever its size, and can
crash on a damaged one. So this module walks over the file's elements, learns each variable's name
and size, and checks it before scipy reads it.

**NumPy's .npz archives** state each array's shape in its header. Pickled objects are never loaded,
since they can run code.
"""

import functools
import io
import itertools
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from topodsl.data.files.columns import Column
from topodsl.data.files.guards import check_cells, parsing
from topodsl.data.files.modelica import is_modelica_result, read_modelica
from topodsl.data.files.table import Table
from topodsl.data.files.variables import (
    MATLAB_HINT,
    MATLAB_OBJECT,
    NOT_A_MATRIX,
    Variable,
    side_by_side,
)

# What the MAT format fixes. A file is a header and then elements, each a tag and a body.
_HEADER_BYTES = 128
_TAG_BYTES = 8
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_MATRIX_TYPE = 14
_COMPRESSED_TYPE = 15
_NUMBER_AND_TEXT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CLASS_MASK = 0xFF
_COMPLEX_FLAG = 0x800
_TEXT_CLASS = 4
_SPARSE_CLASS = 5
_NUMERIC_CLASSES = range(6, 16)
_FUNCTION_CLASS = 16
_OPAQUE_CLASS = 17
_ELEMENTS_OF_CLASS = {_TEXT_CLASS: 4, _SPARSE_CLASS: 6} | dict.fromkeys(_NUMERIC_CLASSES, 4)
"""How many elements a real array has: flags, shape, name and data, and if sparse its indices."""

_COMPRESSED_BLOCK_BYTES = 1 << 14
"""How many compressed bytes are unpacked at once. It bounds the memory that a check takes."""
_ARRAY_HEAD_BYTES = 1024
"""How much of a compressed variable is unpacked to learn its class, shape and name."""


# MAT files up to version 7.


class _Element(NamedTuple):
    type_code: int
    body: memoryview


def read_mat(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    with parsing(f"{source} is not a readable MAT file"):
        order = _BYTE_ORDERS.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
        if order is None:
            variables = list(_mat_4_variables(content))
        else:
            variables = list(_mat_5_variables(content, order))
    if order is None and is_modelica_result([variable.name for variable in variables], wanted):
        check_cells(source, max(variable.cell_count for variable in variables))
        return read_modelica(source, functools.partial(_load_as_stored, content), wanted)
    return side_by_side(source, variables, wanted, MATLAB_HINT)


def _mat_4_variables(content: bytes) -> Iterator[Variable]:
    import scipy.io

    for name, shape, array_class in scipy.io.whosmat(io.BytesIO(content)):
        if array_class == "sparse":
            yield Variable(name, refusal=NOT_A_MATRIX)
        else:
            load = functools.partial(_load_with_scipy, content, name)
            yield Variable(name, load=load, cell_count=math.prod(shape))


def _mat_5_variables(content: bytes, order: str) -> Iterator[Variable]:
    """The variables of a file of version 5 to 7. `order` is its byte order, as `struct` has it."""
    header = content[:_HEADER_BYTES]
    for element in _elements(memoryview(content)[_HEADER_BYTES:], order):
        head, byte_count = _array_head(element, order)
        flags, second, third = (part.body for part in itertools.islice(_elements(head, order), 3))
        array_class = struct.unpack_from(f"{order}I", flags)[0] & _CLASS_MASK
        # The shape comes second and the name third, but an opaque object has no shape.
        if array_class == _OPAQUE_CLASS:
            yield Variable(bytes(second).decode("latin-1"), refusal=MATLAB_OBJECT)
            continue
        name = bytes(third).decode("latin-1")
        if array_class in (_TEXT_CLASS, _SPARSE_CLASS, _FUNCTION_CLASS):
            yield Variable(name, refusal=NOT_A_MATRIX)
        elif name:  # the variable with no name holds the contents of MATLAB's objects
            shape = struct.unpack(f"{order}{len(second) // 4}I", second)
            load = functools.partial(_check_and_load, header, order, element, byte_count, name)
            yield Variable(name, load=load, cell_count=math.prod(shape), byte_count=byte_count)


def _array_head(element: _Element, order: str) -> tuple[memoryview, int]:
    """The start of a variable's array, and the bytes that all of it takes once unpacked."""
    if element.type_code == _MATRIX_TYPE:
        return element.body, len(element.body)
    if element.type_code != _COMPRESSED_TYPE:
        raise ValueError(f"an element has the unknown type {element.type_code}")
    first_block = element.body[:_COMPRESSED_BLOCK_BYTES]
    start = zlib.decompressobj().decompress(first_block, _ARRAY_HEAD_BYTES)
    _, byte_count = struct.unpack_from(f"{order}II", start)
    return memoryview(start)[_TAG_BYTES:], byte_count


def _elements(view: memoryview, order: str) -> Iterator[_Element]:
    offset = 0
    while offset + _TAG_BYTES <= len(view):
        type_code, size = struct.unpack_from(f"{order}II", view, offset)
        small_size = type_code >> 16
        if small_size:  # a small element is stored in the second half of its tag
            start = offset + 4
            yield _Element(type_code & 0xFFFF, view[start : start + min(small_size, 4)])
            offset += _TAG_BYTES
            continue
        start = offset + _TAG_BYTES
        if start + size > len(view):
            raise ValueError("it is cut short")
        yield _Element(type_code, view[start : start + size])
        padding = 0 if type_code == _COMPRESSED_TYPE else -size % 8
        offset = start + size + padding


def _check_and_load(
    header: bytes, order: str, element: _Element, byte_count: int, name: str
) -> Any:
    """One variable, read as a file of its own. Raises ValueError if it is damaged.

    A wrong type code crashes scipy's reader. In a compressed variable, the checksum finds it.
    """
    if element.type_code == _COMPRESSED_TYPE:
        _check_compressed(element.body, byte_count)
    else:
        _check_array(element, order)
    tag = struct.pack(f"{order}II", element.type_code, len(element.body))
    return _load_with_scipy(header + tag + element.body, name)


def _check_compressed(body: memoryview, declared_bytes: int) -> None:
    stream = zlib.decompressobj()
    unpacked_bytes = 0
    for start in range(0, len(body), _COMPRESSED_BLOCK_BYTES):
        unpacked_bytes += len(stream.decompress(body[start : start + _COMPRESSED_BLOCK_BYTES]))
        if unpacked_bytes > declared_bytes + _COMPRESSED_BLOCK_BYTES:
            raise ValueError("it unpacks to more than it declares")


def _check_array(element: _Element, order: str) -> None:
    """Check that an array of numbers or text has all its data, also within cells and structs."""
    if element.type_code != _MATRIX_TYPE:
        raise ValueError(f"an element has the unknown type {element.type_code}")
    children = list(_elements(element.body, order))
    if not children:
        return
    (flags,) = struct.unpack_from(f"{order}I", children[0].body)
    nested = [child for child in children if child.type_code not in _NUMBER_AND_TEXT_TYPES]
    expected = _ELEMENTS_OF_CLASS.get(flags & _CLASS_MASK)
    if expected is not None:
        if flags & _COMPLEX_FLAG:
            expected += 1
        if nested or len(children) < expected:
            raise ValueError("an array's data is damaged")
    for child in nested:
        _check_array(child, order)


def _load_with_scipy(content: bytes, name: str) -> Any:
    import scipy.io

    return scipy.io.loadmat(io.BytesIO(content), variable_names=[name], simplify_cells=True)[name]


def _load_as_stored(content: bytes, name: str) -> np.ndarray:
    import scipy.io

    stream = io.BytesIO(content)
    return scipy.io.loadmat(stream, variable_names=[name], chars_as_strings=False)[name]


# NumPy's archives.


def read_npz(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        with parsing(f"{source} is a damaged .npz file"):
            variables = [_npz_variable(archive, member) for member in members]
        return side_by_side(source, variables, wanted)


def _npz_variable(archive: zipfile.ZipFile, member: str) -> Variable:
    def load() -> np.ndarray:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with archive.open(member) as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    name = member.removesuffix(".npy")
    if dtype.hasobject:
        return Variable(name, refusal="holds pickled objects, which are never loaded")
    cell_count = math.prod(shape)
    return Variable(name, load=load, cell_count=cell_count, byte_count=cell_count * dtype.itemsize)
