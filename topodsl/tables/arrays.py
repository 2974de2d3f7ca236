"""MATLAB and NumPy files: variables, whose longer side is time, laid side by side as columns."""

import io
import math
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from topodsl.errors import FileError, TopodslError
from topodsl.tables.columns import Column, matches
from topodsl.tables.limits import check_bytes, check_cells
from topodsl.tables.matfile import check_elements
from topodsl.tables.table import Table

_UNUSABLE = "is not a vector or matrix of real numbers"

Variables = dict[str, np.ndarray | str]
"""By name, a matrix with samples in rows, or why the variable is none."""


def read_mat(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    import scipy.io

    try:
        check_elements(source, content)
        listed = scipy.io.whosmat(io.BytesIO(content))
        check_cells(source, sum(math.prod(shape) for _, shape, _ in listed))
        loaded = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except TopodslError:
        raise
    except Exception as error:  # scipy raises half a dozen types on a damaged file
        raise FileError(
            f"{source} is not a readable MAT file ({error}): save it again, with save(name, '-v7')."
        ) from error
    variables: Variables = {}
    for name, value in loaded.items():
        if not name.startswith("__"):
            variables.update(_flattened(name, value))
    hint = " MATLAB tables and timeseries cannot be read: save their numbers as plain arrays."
    return _side_by_side(source, variables, wanted, hint)


def read_npz(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    variables: Variables = {}
    count = 0
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for member in archive.namelist():
                if not member.endswith(".npy"):
                    continue
                name = member.removesuffix(".npy")
                with archive.open(member) as stream:
                    shape, _, dtype = _npy_header(stream)
                    if dtype.hasobject:
                        variables[name] = "holds pickled objects, which are never loaded"
                        continue
                    check_cells(source, count := count + math.prod(shape))
                    check_bytes(source, math.prod(shape) * dtype.itemsize, unpacked=True)
                    stream.seek(0)
                    array = np.lib.format.read_array(stream, allow_pickle=False)
                variables.update(_flattened(name, array))
    except TopodslError:
        raise
    except Exception as error:  # from zipfile, zlib or the header's parser
        raise FileError(f"{source} is a damaged .npz file ({error}): save it again.") from error
    return _side_by_side(source, variables, wanted, "")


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
        yield name, _UNUSABLE
    elif array.ndim == 1:
        yield name, array[:, None]
    else:
        yield name, array.T if array.shape[0] < array.shape[1] else array


def _side_by_side(source: str, variables: Variables, wanted: Sequence[Column], hint: str) -> Table:
    """The variables as long as those that are named, or the longest if none is."""
    names = list(variables)
    lengths = {}
    for column in wanted:
        found = matches(column.partition("[")[0], names) if isinstance(column, str) else []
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
    check_cells(source, sum(value.size for value in usable.values()))
    length = max(lengths.values() or map(len, usable.values()))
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
