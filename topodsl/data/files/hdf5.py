"""Listing the variables of HDF5 files, which include netCDF 4 and MAT files of version 7.3.

They are read by h5py. A *node* is a dataset or a group. Links to other files are never followed.

MATLAB stores a struct as a group, and every array with its axes reversed. A cell array is a dataset
of references, and so is each field of a struct array.

A dataset's attributes are read as the CF conventions define them. Its values are
`scale_factor` · stored + `add_offset`, those stored as `_FillValue` or `missing_value` are missing,
and `units` is their unit.
"""

import functools
import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from topodsl.data.files import guards
from topodsl.data.files.columns import Column
from topodsl.data.files.guards import optional_module, parsing
from topodsl.data.files.table import Table
from topodsl.data.files.variables import (
    MATLAB_HINT,
    MATLAB_OBJECT,
    Unreadable,
    Variable,
    side_by_side,
)

_CELLS_PER_REFERENCE = 100
"""Following an HDF5 reference is slow, so it counts as this many cells towards the limit."""
_BARE_DIMENSION = "This is a netCDF dimension but not"
"""How netCDF's name for a dataset starts, if that has a length and no values."""


def read_hdf5(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    h5py = optional_module(source, "h5py", "hdf5")
    with parsing(f"{source} is a damaged HDF5 file"), h5py.File(io.BytesIO(content)) as file:
        # MATLAB keeps the contents of cells and objects in the groups #refs# and #subsystem#.
        variables = [_hdf5_variable(name, node) for name, node in _members(file) if name[0] != "#"]
        hint = MATLAB_HINT if content.startswith(b"MATLAB") else ""
        return side_by_side(source, variables, wanted, hint)


def _hdf5_variable(name: str, node: Any) -> Variable:
    if "MATLAB_object_decode" in node.attrs and _is_dataset(node):
        return Variable(name, refusal=MATLAB_OBJECT)
    cell_count = 0
    byte_count = 0
    units = {}
    for dataset in _datasets(node):
        cells_per_entry = _CELLS_PER_REFERENCE if _holds_references(dataset) else 1
        cell_count += dataset.size * cells_per_entry
        byte_count += dataset.nbytes
        unit = _text_attribute(dataset, "units") or _text_attribute(dataset, "unit")
        if unit and dataset.name:
            units[dataset.name.strip("/").replace("/", ".")] = unit
        if cell_count > guards.MAX_CELLS:
            break
    load = functools.partial(_node_value, node)
    return Variable(name, load=load, cell_count=cell_count, byte_count=byte_count, units=units)


def _text_attribute(node: Any, name: str) -> str:
    """The attribute, or "" if the node has none that is text."""
    values = np.ravel(node.attrs.get(name, ""))
    if len(values) != 1:
        return ""
    if isinstance(values[0], bytes):
        return values[0].decode(errors="replace")
    return values[0] if isinstance(values[0], str) else ""


def _members(group: Any) -> list[tuple[str, Any]]:
    """The names and nodes in a group, without its soft links and its links to other files."""
    import h5py

    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return [(name, group[name]) for name in names]


def _is_dataset(node: Any) -> bool:
    return hasattr(node, "shape")


def _holds_references(node: Any) -> bool:
    import h5py

    return _is_dataset(node) and h5py.check_ref_dtype(node.dtype) is not None


def _is_unusable(node: Any) -> bool:
    if not _is_dataset(node):
        return "MATLAB_sparse" in node.attrs or not hasattr(node, "keys")
    if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
        return True
    if _text_attribute(node, "NAME").startswith(_BARE_DIMENSION):
        return True
    return bool(not node.size or node.external or node.is_virtual)


def _datasets(node: Any) -> Iterator[Any]:
    """The datasets that `_node_value` would read. Each comes before any of it is read."""
    if _is_unusable(node):
        return
    if not _is_dataset(node):
        for _, member in _members(node):
            yield from _datasets(member)
        return
    yield node
    if _holds_references(node):
        for reference in np.ravel(node[()]):
            yield from _datasets(node.file[reference])


def _node_value(node: Any) -> Any:
    """The node, in the form in which scipy.io returns a variable of an older MAT file."""
    if "MATLAB_object_decode" in node.attrs and _is_dataset(node):
        return Unreadable(MATLAB_OBJECT)
    if _is_unusable(node):
        return np.empty(0)
    if not _is_dataset(node):
        return _struct_value(node)
    if _holds_references(node):
        references = np.asarray(node[()]).T
        values = (_node_value(node.file[reference]) for reference in references.flat)
        cell_array = np.fromiter(values, object).reshape(references.shape)
        return np.atleast_1d(cell_array.squeeze())
    return _array_value(node)


def _struct_value(group: Any) -> dict[str, Any] | list[dict[str, Any]]:
    """A struct as a dict of its fields, and a struct array as a list of such dicts."""
    members = _members(group)
    fields = {name: _node_value(member) for name, member in members}
    # A field that is a cell array holds references too, but it states its class.
    is_struct_array = bool(members) and all(
        _holds_references(member) and "MATLAB_class" not in member.attrs for _, member in members
    )
    if not is_struct_array:
        return fields
    elements = zip(*(field.ravel("F") for field in fields.values()), strict=True)
    return [dict(zip(fields, element, strict=True)) for element in elements]


def _array_value(dataset: Any) -> Any:
    array = np.asarray(dataset[()])
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return array.T.astype("<u2").tobytes().decode("utf-16-le", "replace")
    if array.dtype.names == ("real", "imag"):
        return np.empty(0)
    if array.dtype.kind in "SO" and isinstance(array.flat[0], bytes):
        array = np.strings.decode(array.astype(bytes), errors="replace")
    if array.dtype.kind in "iuf":
        array = _unpacked(array, dataset.attrs)
    if array.size == 1:
        return array.item()
    return array.T if "MATLAB_class" in dataset.attrs else array


def _unpacked(stored: np.ndarray, attributes: Any) -> np.ndarray:
    """The values that the stored numbers stand for, with NaN for the missing ones."""
    values = stored
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale = _as_written(attributes.get("scale_factor", 1))
        offset = _as_written(attributes.get("add_offset", 0))
        values = scale * stored.astype(float) + offset
    for name in ("_FillValue", "missing_value"):
        is_missing = np.isin(stored, attributes.get(name, []))
        if is_missing.any():
            values = np.where(is_missing, np.nan, values)
    return values


def _as_written(attribute: Any) -> float:
    """The number by its shortest digits, so that 0.01 in single precision stays 0.01."""
    (number,) = np.ravel(attribute)
    return float(number if isinstance(number, bytes) else str(number))
