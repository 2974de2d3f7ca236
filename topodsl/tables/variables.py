"""MATLAB and NumPy files: variables, whose longer side is time, laid side by side as columns."""

import io
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from topodsl.errors import FileError
from topodsl.tables import limits
from topodsl.tables.columns import Column, matches
from topodsl.tables.matlab import mat_variables
from topodsl.tables.table import UNUSABLE, Table, Variable

Matrices = dict[str, np.ndarray | str]
"""By name, a matrix with samples in rows, or why the variable is none."""


def read_mat(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    try:
        stored = list(mat_variables(content))
    except Exception as error:  # scipy and zlib raise half a dozen types on a damaged file
        raise FileError(
            f"{source} is not a readable MAT file ({error}): save it again, with save(name, '-v7')."
        ) from error
    hint = " MATLAB tables and timeseries cannot be read: save their numbers as plain arrays."
    return _side_by_side(source, _variables(source, stored, wanted), wanted, hint)


def read_npz(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        try:
            stored = [_npy_variable(archive, member) for member in members]
        except Exception as error:  # from zipfile, zlib or the header's parser
            raise FileError(f"{source} is a damaged .npz file ({error}): save it again.") from error
        return _side_by_side(source, _variables(source, stored, wanted), wanted, "")


def _npy_variable(archive: zipfile.ZipFile, member: str) -> Variable:
    def load() -> np.ndarray:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with archive.open(member) as stream:
        shape, _, dtype = _npy_header(stream)
    name, cells = member.removesuffix(".npy"), math.prod(shape)
    if dtype.hasobject:
        return Variable(name, "holds pickled objects, which are never loaded")
    return Variable(name, load, cells, cells * dtype.itemsize)


def _variables(source: str, stored: list[Variable], wanted: Sequence[Column]) -> Matrices:
    """Every variable that fits within the limits. One that does not is an error only if needed.

    All are needed where columns are counted, since a variable that is left out shifts the count.
    """
    names = [item.name for item in stored]
    needed: set[int] = set()
    for column in wanted:
        if isinstance(column, str):
            needed.update(_meant(column, names))
        else:
            needed.update(range(len(stored)))
    found: list[Matrices] = [{} for _ in stored]
    cells = size = 0
    for at in sorted(range(len(stored)), key=lambda at: (at not in needed, stored[at].size)):
        item = stored[at]
        if isinstance(item.load, str):
            found[at][item.name] = item.load
            continue
        try:
            limits.check_cells(f"{source}, with {item.name!r},", cells + item.cells)
            limits.check_bytes(f"{source}, with {item.name!r},", size + item.size, unpacked=True)
            cells, size = cells + item.cells, size + item.size
            found[at].update(_fields(source, item.name, item.load))
        except FileError:
            if at in needed:
                raise
            found[at][item.name] = "is too large, or damaged"
    return {name: value for variables in found for name, value in variables.items()}


def _meant(column: str, names: list[str]) -> list[int]:
    """Where the variable is that a column names, or that holds the field that it names."""
    name = column.partition("[")[0]
    holder = name.partition(".")[0]
    return matches(name, names) or [at for at in matches(holder, names) if "." not in names[at]]


def _fields(source: str, name: str, load: Callable[[], Any]) -> Matrices:
    try:
        return dict(_flattened(name, load()))
    except Exception as error:  # whatever the format's reader makes of the damage
        raise FileError(f"{source}: {name!r} is damaged ({error}): save it again.") from error


def _npy_header(stream: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | str]]:
    """The variable as a matrix, or each field of a struct as `name.field`."""
    fields = value if isinstance(value, dict) else getattr(value, "dtype", np.dtype(float)).names
    if fields:
        for field in fields:
            yield from _flattened(f"{name}.{field}", value[field])
        return
    array = np.squeeze(value) if isinstance(value, np.ndarray) else np.empty(())
    if array.dtype.kind not in "biufmM" or array.ndim not in (1, 2) or not array.size:
        yield name, UNUSABLE
    elif array.ndim == 1:
        yield name, array[:, None]
    else:
        yield name, array.T if array.shape[0] < array.shape[1] else array


def _side_by_side(source: str, variables: Matrices, wanted: Sequence[Column], hint: str) -> Table:
    """The variables as long as those that are named, or the longest if none is."""
    names = list(variables)
    lengths = {}
    for column in wanted:
        found = _meant(column, names) if isinstance(column, str) else []
        if len(found) == 1:
            name = names[found[0]]
            if isinstance(value := variables[name], str):
                raise FileError(f"{source}: {name!r} {value}. Save it as a numeric array.")
            lengths[name] = len(value)
    if len(set(lengths.values())) > 1:
        raise FileError(
            f"{source}: the variables differ in their number of samples, {lengths}. "
            f"Save one value of each for every sample."
        )
    usable = {name: value for name, value in variables.items() if not isinstance(value, str)}
    if not usable:
        raise FileError(f"{source} holds no vector or matrix of numbers, only {names}.{hint}")
    length = max(lengths.values() or map(len, usable.values()))
    limits.check_cells(source, sum(value.size for value in usable.values() if len(value) == length))
    columns: list[np.ndarray] = []
    header: list[str] = []
    groups = {}
    for name, value in usable.items():
        if len(value) == length:
            width = value.shape[1]
            groups[name] = list(range(len(columns), len(columns) + width))
            header += [name] if width == 1 else [f"{name}[{at}]" for at in range(width)]
            columns += list(value.T)
    hint = f" Its variables are {names}.{hint}"
    return Table(source, columns, range(1, length + 1), [header], groups, name_hint=hint)
