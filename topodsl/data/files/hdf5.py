"""Reading HDF5 files with h5py, and among them MAT files of version 7.3.

MATLAB stores a struct as a group, and every array with its axes reversed. A cell array is a dataset
of references, and so is each field of a struct array. Links to other files are never followed.
"""

import functools
import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from topodsl.data.files import limits
from topodsl.data.files.columns import Column
from topodsl.data.files.libraries import optional_module, parsing
from topodsl.data.files.table import Table
from topodsl.data.files.variables import MATLAB_HINT, MATLAB_OBJECT, Variable, side_by_side

_REFERENCE_CELLS = 100
"""Following a reference is slow, so it counts as this many cells towards the limit."""


def read_hdf5(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    h5py = optional_module(source, "h5py", "hdf5")
    with parsing(f"{source} is a damaged HDF5 file"), h5py.File(io.BytesIO(content)) as file:
        # MATLAB keeps the contents of cells and objects in the groups #refs# and #subsystem#.
        variables = [_variable(name, node) for name, node in _members(file) if name[0] != "#"]
        hint = MATLAB_HINT if content.startswith(b"MATLAB") else ""
        return side_by_side(source, variables, wanted, hint)


def _members(group: Any) -> list[tuple[str, Any]]:
    import h5py

    inside = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return [(name, group[name]) for name in inside]


def _variable(name: str, node: Any) -> Variable:
    if "MATLAB_object_decode" in node.attrs and _is_dataset(node):
        return Variable(name, MATLAB_OBJECT)
    cells = size = 0
    for dataset in _datasets(node):
        cells += dataset.size * (_REFERENCE_CELLS if _refers(dataset) else 1)
        size += dataset.nbytes
        if cells > limits.MAX_CELLS:
            break
    return Variable(name, functools.partial(_value, node), cells, size)


def _is_dataset(node: Any) -> bool:
    return hasattr(node, "shape")


def _refers(node: Any) -> bool:
    import h5py

    return _is_dataset(node) and h5py.check_ref_dtype(node.dtype) is not None


def _is_unusable(node: Any) -> bool:
    if _is_dataset(node):
        marked = "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs
        return bool(marked or not node.size or node.external or node.is_virtual)
    return "MATLAB_sparse" in node.attrs or not hasattr(node, "keys")


def _datasets(node: Any) -> Iterator[Any]:
    """The datasets that `_value` would read. Each comes before any of it is read."""
    if _is_unusable(node):
        return
    if not _is_dataset(node):
        for _, member in _members(node):
            yield from _datasets(member)
        return
    yield node
    if _refers(node):
        for reference in np.ravel(node[()]):
            yield from _datasets(node.file[reference])


def _value(node: Any) -> Any:
    """The node, in the form in which scipy.io returns a variable of an older MAT file."""
    if _is_unusable(node):
        return np.empty(0)
    if not _is_dataset(node):
        members = _members(node)
        fields = {name: _value(member) for name, member in members}
        if members and all(_refers(m) and "MATLAB_class" not in m.attrs for _, m in members):
            elements = zip(*(field.ravel("F") for field in fields.values()), strict=True)
            return [dict(zip(fields, element, strict=True)) for element in elements]
        return fields
    if _refers(node):
        references = np.asarray(node[()]).T
        items = (_value(node.file[reference]) for reference in references.flat)
        return np.atleast_1d(np.fromiter(items, object).reshape(references.shape).squeeze())
    array = np.asarray(node[()])
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return array.T.astype("<u2").tobytes().decode("utf-16-le", "replace")
    if array.dtype.names == ("real", "imag"):
        return np.empty(0)
    if array.dtype.kind in "SO" and isinstance(array.flat[0], bytes):
        array = np.strings.decode(array.astype(bytes), errors="replace")
    return array.item() if array.size == 1 else array.T if "MATLAB_class" in node.attrs else array
