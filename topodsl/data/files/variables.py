"""Laying the variables of a MATLAB, HDF5 or NumPy file side by side, as the columns of a table.

The longer side of a matrix is time. A field of a struct is named `log.u`, and an element of a cell
array or struct array `log[0]`. A variable that is not needed may be anything, even damaged.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from topodsl.data.files import limits
from topodsl.data.files.columns import Column, matches, shortened
from topodsl.data.files.libraries import parsing
from topodsl.data.files.table import Table
from topodsl.errors import FileError

UNUSABLE = "is not a vector or matrix of real numbers"
MATLAB_OBJECT = "is a MATLAB table or another object that only MATLAB can read"
MATLAB_HINT = " MATLAB tables and timeseries cannot be read: save their numbers as plain arrays."

Matrices = dict[str, np.ndarray | str]
"""For each name, a matrix with samples in rows, or the reason why there is none."""


@dataclass(frozen=True)
class Variable:
    """A variable of a file, before it is loaded."""

    name: str
    load: Callable[[], Any] | str
    """The function that loads it, or the reason why it is never loaded."""
    cells: int = 0
    size: int = 0
    """Its bytes, once unpacked."""


def side_by_side(
    source: str, variables: list[Variable], wanted: Sequence[Column], hint: str = ""
) -> Table:
    """A table of the variables that are as long as the wanted ones, or else of the longest."""
    labels: dict[str, str] = {}
    matrices, skipped = _loaded(source, variables, wanted, labels)
    aliases = _aliases(list(matrices), labels)
    lengths = _lengths(source, matrices, aliases, wanted)
    if skipped and not lengths:
        raise skipped[0]  # the wanted names may be among its fields
    usable = {name: value for name, value in matrices.items() if not isinstance(value, str)}
    listed = shortened(list(matrices))
    if not usable:
        raise FileError(f"{source} holds no vector or matrix of numbers, only {listed}.{hint}")
    # Positions count through the plain arrays first, so that no cell array shifts them.
    plain = {n: v for n, v in usable.items() if "[" not in n and v.dtype.kind not in "OU"}
    length = max(lengths or map(len, (plain or usable).values()))
    kept = {name: value for name, value in (plain | usable).items() if len(value) == length}
    limits.check_cells(source, sum(value.size for value in kept.values()))
    columns: list[np.ndarray] = []
    header: list[str] = []
    positions = {}
    for name, value in kept.items():
        width = value.shape[1]
        positions[name] = range(len(columns), len(columns) + width)
        header += [name] if width == 1 else [f"{name}[{at}]" for at in range(width)]
        columns += list(value.T)
    groups = {
        alias: [at for name in names for at in positions[name]]
        for alias, names in aliases.items()
        if all(name in kept for name in names)
    }
    others = [(alias, group) for alias, group in groups.items() if alias not in kept]
    groups = {f"{name}[{k}]": [at] for name, group in others for k, at in enumerate(group)} | groups
    hint = f" Its variables are {listed}.{hint}"
    return Table(source, columns, range(1, length + 1), [header], groups, name_hint=hint)


def _loaded(
    source: str, variables: list[Variable], wanted: Sequence[Column], labels: dict[str, str]
) -> tuple[Matrices, list[FileError]]:
    """Every variable that fits within the limits, and the errors of the others.

    Such an error is raised if the variable is needed. All are needed where columns are chosen by
    position, since a variable that is left out would shift the positions.
    """
    names = [variable.name for variable in variables]
    needed: set[int] = set()
    for column in wanted:
        if isinstance(column, str):
            name = column.partition("[")[0]
            needed.update(matches(name, names) or matches(name.partition(".")[0], names))
        else:
            needed.update(range(len(variables)))
    found: list[Matrices] = [{} for _ in variables]
    skipped = []
    cells = size = 0
    for at in sorted(range(len(variables)), key=lambda at: (at not in needed, variables[at].size)):
        item = variables[at]
        if isinstance(item.load, str):
            found[at][item.name] = item.load
            continue
        try:
            limits.check_cells(f"{source}, with {item.name!r},", cells + item.cells)
            limits.check_bytes(f"{source}, with {item.name!r},", size + item.size, unpacked=True)
            cells, size = cells + item.cells, size + item.size
            with parsing(f"{source}: {item.name!r} is damaged"):
                found[at] = dict(_flattened(item.name, item.load(), labels))
        except FileError as error:
            if at in needed:
                raise
            found[at][item.name] = "is too large, or damaged"
            skipped.append(error)
    return {name: value for matrices in found for name, value in matrices.items()}, skipped


def _flattened(
    name: str, value: Any, labels: dict[str, str]
) -> Iterator[tuple[str, np.ndarray | str]]:
    """The matrices within a variable. `labels` gets the name that Simulink gave each signal."""
    dtype = getattr(value, "dtype", np.dtype(float))
    if fields := value if isinstance(value, dict) else dtype.names:
        if "values" in fields and "label" in fields and isinstance(value["label"], str):
            labels[f"{name}.values"] = value["label"].strip("<>")
        for field in fields:
            yield from _flattened(f"{name}.{field}", value[field], labels)
    elif isinstance(value, list) or dtype.kind == "O":
        yield from _elements(name, value, labels)
    else:
        yield name, _matrix(value, "biufmMU")


def _elements(
    name: str, cells: Any, labels: dict[str, str]
) -> Iterator[tuple[str, np.ndarray | str]]:
    """The matrices within a cell array or a struct array."""

    def single(item: Any) -> bool:
        return np.isscalar(item) or isinstance(item, np.ndarray) and not item.size

    items = cells if isinstance(cells, list) else list(cells.ravel("F"))
    if all(map(single, items)):  # one value in each cell, perhaps under a row of names
        matrix = _matrix(cells, "O")
        header = cells[0] if np.ndim(cells) == 2 and len(cells) > 2 else [None]
        if all(isinstance(cell, str) for cell in header):
            yield from ((f"{name}.{cell}", cells[1:, [at]]) for at, cell in enumerate(header))
        else:
            yield name, matrix
    elif all(isinstance(item, dict) and all(map(single, item.values())) for item in items):
        for field in items[0]:  # one struct for each sample
            column = np.fromiter((item.get(field) for item in items), object)
            yield f"{name}.{field}", column[:, None]
    else:
        for at, item in enumerate(items):
            yield from _flattened(f"{name}[{at}]", item, labels)


def _matrix(value: Any, kinds: str) -> np.ndarray | str:
    array = np.squeeze(value) if isinstance(value, np.ndarray) else np.empty(())
    if array.dtype.kind not in kinds or array.ndim not in (1, 2) or not array.size:
        return UNUSABLE
    if array.ndim == 1:
        return array[:, None]
    return array.T if array.shape[0] < array.shape[1] else array


def _aliases(names: list[str], labels: dict[str, str]) -> dict[str, list[str]]:
    """Each name by which matrices can be asked for, with the matrices that it stands for.

    A name without its indices stands for all the elements. A Simulink signal also goes by its
    label, and a lone one also by `signals[0]`, an index that is lost in loading.
    """
    aliases: dict[str, list[str]] = {}
    for name in names:
        indexed = re.sub(r"\bsignals\.values$", "signals[0].values", name)
        for alias in {re.sub(r"\[\d+\]", "", name), indexed, labels.get(name) or name}:
            aliases.setdefault(alias, []).append(name)
    return aliases | {name: [name] for name in names}


def _lengths(
    source: str, matrices: Matrices, aliases: dict[str, list[str]], wanted: Sequence[Column]
) -> set[int]:
    """The number of samples that the matrices wanted by name share. It is empty if none is."""
    known, lengths = list(aliases), {}
    for column in wanted:
        if not isinstance(column, str):
            continue
        found = matches(column, known) or matches(re.sub(r"\[\d+\]$", "", column), known)
        holder = re.split(r"[.\[]", column)[0]
        if not found and isinstance(matrices.get(holder), str):
            found = [known.index(holder)]
        for name in aliases[known[found[0]]] if len(found) == 1 else []:
            if isinstance(value := matrices[name], str):
                raise FileError(f"{source}: {name!r} {value}. Save it as a numeric array.")
            lengths[name] = len(value)
    if len(set(lengths.values())) > 1:
        raise FileError(
            f"{source}: the variables differ in their number of samples, {lengths}. "
            f"Save one value of each for every sample."
        )
    return set(lengths.values())
