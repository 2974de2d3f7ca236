"""Reading the results of Dymola and OpenModelica, which are MAT files of version 4.

The matrix `data_2` holds the time and the signals, and `data_1` the parameters. For each variable
in `name`, `dataInfo` gives its matrix and its column, counted from 1 and negative where the
variable is that column's opposite. `Aclass` says whether all these are stored transposed.

An instant is written twice at an event, and often at the end. Its last row is kept.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from topodsl.data.files.columns import Column, locate, shortened
from topodsl.data.files.guards import parsing
from topodsl.data.files.table import Table
from topodsl.errors import FileError

_MATRICES = ("Aclass", "name", "dataInfo", "data_2")
_PARAMETER_MATRIX = 1
"""The number by which `dataInfo` refers to `data_1`."""


def is_modelica_result(variable_names: Collection[str], wanted: Sequence[Column]) -> bool:
    """Whether the file is such a result, and the user does not ask for its matrices themselves."""
    asks_for_matrices = all(str(column).startswith("data_2") for column in wanted)
    return all(name in variable_names for name in _MATRICES) and not asks_for_matrices


def read_modelica(source: str, load: Callable[[str], Any], wanted: Sequence[Column]) -> Table:
    """The table of the result's signals. `load` returns a matrix, one of text as characters."""
    with parsing(f"{source} is a damaged Modelica result"):
        kind, characters, places, samples = map(load, _MATRICES)
        if "".join(kind[-1]).startswith("binTrans"):
            characters = characters.T
            places = places.T
            samples = samples.T
        varies = places[:, 0] != _PARAMETER_MATRIX
        names = ["".join(row).strip("\0 ") for row in characters[varies]]
        signed_columns = places[varies, 1].astype(int).tolist()
        is_last_of_instant = np.append(np.diff(samples[:, 0]) != 0, True)
        samples = samples[is_last_of_instant]
        columns = [samples[:, abs(column) - 1] for column in signed_columns]
        time_position = signed_columns.index(1)

    if not all(isinstance(column, str) for column in wanted):
        raise FileError(
            f"{source} is a Dymola or OpenModelica result, whose signals have no fixed order. "
            f"Choose them by name from {shortened(names)}."
        )
    table = Table(
        source,
        columns,
        rows=(np.flatnonzero(is_last_of_instant) + 1).tolist(),
        headings=[names],
        clocks=dict.fromkeys(range(len(columns)), time_position),
        units={time_position: "s"},
        name_hint=" A parameter is no signal, and is not listed.",
    )
    opposites = {at for (at,) in locate(table, wanted) if signed_columns[at] < 0}
    signed = [-column if at in opposites else column for at, column in enumerate(columns)]
    return replace(table, columns=signed)
