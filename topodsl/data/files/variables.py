"""Laying the variables of a MATLAB, HDF5 or NumPy file side by side, as the columns of a table.

1. The variables are loaded as far as the limits allow, the needed ones first. One that is not
   needed may be anything, even damaged.
2. Each is taken apart into matrices, whose longer side is time. A field of a struct is named
   `log.u`, and an element of a cell array or struct array `log[0]`.
3. The matrices that the user names fix the recording's length. If none is named, the longest does.
4. Every matrix of that length gives its columns to the table.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from topodsl.data.files.columns import Column, matches, shortened
from topodsl.data.files.guards import check_bytes, check_cells, parsing
from topodsl.data.files.table import Table
from topodsl.errors import FileError

NOT_A_MATRIX = "is not a vector or matrix of real numbers"
MATLAB_OBJECT = "is a MATLAB table or another object that only MATLAB can read"
MATLAB_HINT = " MATLAB tables and timeseries cannot be read: save their numbers as plain arrays."

Matrix = np.ndarray | str
"""A matrix with samples in rows, or the reason why there is none."""
Aliases = dict[str, list[str]]
"""Each name by which matrices can be asked for, with the matrices that it stands for."""


@dataclass(frozen=True)
class Variable:
    """A variable of a file, before it is loaded."""

    name: str
    load: Callable[[], Any] | None = None
    refusal: str = ""
    """Why it is never loaded, if it has no `load`."""
    cell_count: int = 0
    byte_count: int = 0
    """Its bytes, once unpacked."""
    units: dict[str, str] = field(default_factory=dict)
    """The unit of each matrix in it for which the file gives one."""


@dataclass(frozen=True)
class Unreadable:
    """What stands for a field of a loaded variable, if the field cannot be read."""

    reason: str


def side_by_side(
    source: str, variables: list[Variable], wanted: Sequence[Column], hint: str = ""
) -> Table:
    """A table of the variables that are as long as the wanted ones, or else of the longest."""
    simulink_labels: dict[str, str] = {}
    matrices, load_errors = _load(source, variables, wanted, simulink_labels)
    aliases = _aliases(list(matrices), simulink_labels)
    length = _wanted_length(source, matrices, aliases, wanted)
    if load_errors and length is None:
        raise load_errors[0]  # the wanted names may be among its fields

    usable = {name: matrix for name, matrix in matrices.items() if not isinstance(matrix, str)}
    listed = shortened(list(matrices))
    if not usable:
        raise FileError(f"{source} holds no vector or matrix of numbers, only {listed}.{hint}")
    plain = {name: matrix for name, matrix in usable.items() if _is_plain_array(name, matrix)}
    if length is None:
        candidates = plain if plain else usable
        length = max(map(len, candidates.values()))
    # Positions count through the plain arrays first, so that no cell array shifts them.
    kept = {name: matrix for name, matrix in (plain | usable).items() if len(matrix) == length}
    check_cells(source, sum(matrix.size for matrix in kept.values()))

    columns: list[np.ndarray] = []
    header: list[str] = []
    positions = {}
    for name, matrix in kept.items():
        width = matrix.shape[1]
        positions[name] = range(len(columns), len(columns) + width)
        header += [name] if width == 1 else [f"{name}[{k}]" for k in range(width)]
        columns += list(matrix.T)
    units = {
        position: unit
        for variable in variables
        for name, unit in variable.units.items()
        for position in positions.get(name, ())
    }
    reasons = {name: matrix for name, matrix in matrices.items() if isinstance(matrix, str)}
    return Table(
        source,
        columns,
        rows=range(1, length + 1),
        headings=[header],
        groups=_groups(aliases, positions),
        units=units,
        unread={name: reason for name, reason in reasons.items() if reason != NOT_A_MATRIX},
        name_hint=f" Its variables are {listed}.{hint}",
    )


def _is_plain_array(name: str, matrix: np.ndarray) -> bool:
    """Whether a matrix is no text, and comes from no cell array or struct array."""
    return "[" not in name and matrix.dtype.kind not in "OU"


def _groups(aliases: Aliases, positions: dict[str, range]) -> dict[str, list[int]]:
    """The positions that each alias stands for, given those of each matrix in the table.

    The header names the single columns of a matrix. Those of any other alias are named here.
    """
    groups = {}
    single_columns = {}
    for alias, names in aliases.items():
        if not all(name in positions for name in names):
            continue
        groups[alias] = [position for name in names for position in positions[name]]
        if alias not in positions:
            for k, position in enumerate(groups[alias]):
                single_columns[f"{alias}[{k}]"] = [position]
    return single_columns | groups


def _load(
    source: str,
    variables: list[Variable],
    wanted: Sequence[Column],
    simulink_labels: dict[str, str],
) -> tuple[dict[str, Matrix], list[FileError]]:
    """The matrices of every variable that fits within the limits, and the errors of the others.

    Such an error is raised if the variable is needed. The matrices are in the file's order.
    """
    needed = _needed(variables, wanted)

    def needed_then_smallest(number: int) -> tuple[bool, int]:
        return number not in needed, variables[number].byte_count

    loaded: list[dict[str, Matrix]] = [{} for _ in variables]
    errors = []
    cell_count = 0
    byte_count = 0
    for number in sorted(range(len(variables)), key=needed_then_smallest):
        variable = variables[number]
        if variable.load is None:
            loaded[number] = {variable.name: variable.refusal}
            continue
        try:
            subject = f"{source}, with {variable.name!r},"
            check_cells(subject, cell_count + variable.cell_count)
            check_bytes(subject, byte_count + variable.byte_count, unpacked=True)
            cell_count += variable.cell_count
            byte_count += variable.byte_count
            with parsing(f"{source}: {variable.name!r} is damaged"):
                loaded[number] = dict(_matrices_in(variable.name, variable.load(), simulink_labels))
        except FileError as error:
            if number in needed:
                raise
            loaded[number] = {variable.name: "is too large, or damaged"}
            errors.append(error)

    matrices: dict[str, Matrix] = {}
    for matrices_of_variable in loaded:
        matrices |= matrices_of_variable
    return matrices, errors


def _needed(variables: list[Variable], wanted: Sequence[Column]) -> set[int]:
    """The numbers of the variables that hold the wanted columns.

    All are needed where a column is chosen by position, since one that is left out would shift it.
    """
    names = [variable.name for variable in variables]
    needed: set[int] = set()
    for column in wanted:
        if not isinstance(column, str):
            return set(range(len(variables)))
        without_index = column.partition("[")[0]
        fitting = matches(without_index, names)
        if not fitting:
            without_field = without_index.partition(".")[0]
            fitting = matches(without_field, names)
        needed.update(fitting)
    return needed


def _matrices_in(
    name: str, value: Any, simulink_labels: dict[str, str]
) -> Iterator[tuple[str, Matrix]]:
    """The matrices within a value. `simulink_labels` gets the label of each signal that has one."""
    dtype = getattr(value, "dtype", np.dtype(float))
    fields = value if isinstance(value, dict) else dtype.names
    if isinstance(value, Unreadable):
        yield name, value.reason
    elif type(value).__name__ == "MatlabOpaque":  # how scipy.io returns an object
        yield name, MATLAB_OBJECT
    elif fields:
        if "values" in fields and "label" in fields and isinstance(value["label"], str):
            simulink_labels[f"{name}.values"] = value["label"].strip("<>")
        for key in fields:
            yield from _matrices_in(f"{name}.{key}", value[key], simulink_labels)
    elif isinstance(value, list) or dtype.kind == "O":
        yield from _matrices_in_cells(name, value, simulink_labels)
    else:
        yield name, _as_matrix(value, dtype_kinds="biufmMU")


def _matrices_in_cells(
    name: str, cells: Any, simulink_labels: dict[str, str]
) -> Iterator[tuple[str, Matrix]]:
    """The matrices within a cell array or a struct array."""
    elements = cells if isinstance(cells, list) else list(cells.ravel("F"))
    if all(map(_is_single_value, elements)):
        if _starts_with_names(cells):
            for position, heading in enumerate(cells[0]):
                yield f"{name}.{heading}", cells[1:, [position]]
        else:
            yield name, _as_matrix(cells, dtype_kinds="O")
    elif all(map(_is_struct_of_one_sample, elements)):
        for key in elements[0]:
            column = np.fromiter((element.get(key) for element in elements), object)
            yield f"{name}.{key}", column[:, None]
    else:
        for k, element in enumerate(elements):
            yield from _matrices_in(f"{name}[{k}]", element, simulink_labels)


def _is_single_value(value: Any) -> bool:
    """Whether this is one number, one text or an empty cell."""
    return (
        np.isscalar(value)
        or isinstance(value, Unreadable)
        or (isinstance(value, np.ndarray) and not value.size)
    )


def _is_struct_of_one_sample(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_is_single_value, value.values()))


def _starts_with_names(cells: Any) -> bool:
    """Whether a cell array is a row of names with at least two rows under it."""
    if np.ndim(cells) != 2 or len(cells) <= 2:
        return False
    return all(isinstance(cell, str) for cell in cells[0])


def _as_matrix(value: Any, dtype_kinds: str) -> Matrix:
    """The value with its longer side down, if it is a vector or matrix of one of these kinds."""
    if not isinstance(value, np.ndarray):
        return NOT_A_MATRIX
    array = np.squeeze(value)
    if array.dtype.kind not in dtype_kinds or array.ndim not in (1, 2) or not array.size:
        return NOT_A_MATRIX
    if array.ndim == 1:
        return array[:, None]
    return array.T if array.shape[0] < array.shape[1] else array


def _aliases(names: list[str], simulink_labels: dict[str, str]) -> Aliases:
    """The names by which these matrices can be asked for.

    A name without its indices stands for all the elements. A Simulink signal also goes by its
    label, and a lone one also by `signals[0]`, an index that is lost in loading.
    """
    aliases: Aliases = {}
    for name in names:
        without_indices = re.sub(r"\[\d+\]", "", name)
        with_lost_index = re.sub(r"\bsignals\.values$", "signals[0].values", name)
        label = simulink_labels.get(name) or name
        for alias in {without_indices, with_lost_index, label}:
            aliases.setdefault(alias, []).append(name)
    return aliases | {name: [name] for name in names}


def _wanted_length(
    source: str, matrices: dict[str, Matrix], aliases: Aliases, wanted: Sequence[Column]
) -> int | None:
    """The number of samples that the matrices wanted by name share, or None if none is."""
    lengths = {}
    for column in wanted:
        if not isinstance(column, str):
            continue
        for name in _matrices_named(column, matrices, aliases):
            matrix = matrices[name]
            if isinstance(matrix, str):
                raise FileError(f"{source}: {name!r} {matrix}. Save it as a numeric array.")
            lengths[name] = len(matrix)
    if len(set(lengths.values())) > 1:
        raise FileError(
            f"{source}: the variables differ in their number of samples, {lengths}. "
            f"Save one value of each for every sample."
        )
    return next(iter(lengths.values()), None)


def _matrices_named(column: str, matrices: dict[str, Matrix], aliases: Aliases) -> list[str]:
    """The matrices that a wanted name stands for. There are none if it fits several aliases."""
    alias_names = list(aliases)
    fitting = matches(column, alias_names)
    if not fitting:
        without_last_index = re.sub(r"\[\d+\]$", "", column)
        fitting = matches(without_last_index, alias_names)
    if len(fitting) == 1:
        return aliases[alias_names[fitting[0]]]

    # The name may be a field of a variable that was not loaded, whose reason the user needs.
    variable_name = re.split(r"[.\[]", column)[0]
    if not fitting and isinstance(matrices.get(variable_name), str):
        return [variable_name]
    return []
