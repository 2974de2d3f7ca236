"""Reading NumPy's .npz archives. Pickled objects are never loaded, since they can run code."""

import io
import math
import zipfile
from collections.abc import Sequence

import numpy as np

from topodsl.data.files.columns import Column
from topodsl.data.files.libraries import parsing
from topodsl.data.files.table import Table
from topodsl.data.files.variables import Variable, side_by_side


def read_npz(source: str, content: bytes, wanted: Sequence[Column]) -> Table:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        with parsing(f"{source} is a damaged .npz file"):
            variables = [_variable(archive, member) for member in members]
        return side_by_side(source, variables, wanted)


def _variable(archive: zipfile.ZipFile, member: str) -> Variable:
    def load() -> np.ndarray:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with archive.open(member) as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    name, cells = member.removesuffix(".npy"), math.prod(shape)
    if dtype.hasobject:
        return Variable(name, "holds pickled objects, which are never loaded")
    return Variable(name, load, cells, cells * dtype.itemsize)
