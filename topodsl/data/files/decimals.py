"""Turning a column of cells into floats.

The decimal mark is the one that the user states, or else the one that the column shows. A cell such
as 1,250 fits either mark. If all its cells are like that, the other columns decide.
"""

import contextlib
import itertools
import math
import numbers
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from topodsl.data.files.cells import described, number, trimmed
from topodsl.data.files.table import Table, batches
from topodsl.errors import FileError

_VOTES = 200
"""How many cells that fit only one decimal mark are counted before the majority is taken."""
_EITHER_MARK = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")


def floats(table: Table, position: int, decimal: str | None) -> np.ndarray:
    """The column's numbers, with NaN where a cell holds none."""
    cells = table.columns[position]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        return cells.astype(float)
    mark = decimal or _mark(table, position)
    return np.concatenate([_batch_floats(batch, mark) for batch in batches(cells)])


def _batch_floats(cells: list[Any], mark: str) -> np.ndarray:
    # Most cells are plain numbers, which `float` reads quickly. But it would also accept 1_000.
    with contextlib.suppress(TypeError, ValueError):
        text = "\r".join(cells)
        if "_" not in text and (mark == "." or "." not in text):
            plain = cells if mark == "." else text.replace(",", ".").split("\r")
            return np.fromiter(map(float, plain), float, len(cells))
    return np.fromiter((_float(cell, mark) for cell in cells), float, len(cells))


def complaint(table: Table, position: int, index: int) -> str:
    """Why this cell gave no finite number."""
    cell = table.columns[position][index]
    said = f"{table.label(position)} {described(cell)}"
    text = trimmed(cell)
    if not text:
        return said + table.empty_hint
    mark = _only_mark(text)
    if mark and math.isfinite(_float(text, mark)):
        return f"{said}, which needs decimal={mark!r}, and the column is read with the other mark"
    if text.endswith("-") and len(text) > 1 or text.startswith("(") and text.endswith(")"):
        return f"{said}, which is not a number (a negative one starts with a minus sign)"
    return f"{said}, which is not a finite number"


def _float(cell: Any, mark: str) -> float:
    if isinstance(cell, numbers.Real):
        return float(cell)
    value = number(trimmed(cell), mark)
    return math.nan if value is None else value


def _marked(cells: Iterable[Any]) -> Iterable[str]:
    return (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))


def _only_mark(text: str) -> str | None:
    fitting = [mark for mark in ".," if number(text, mark) is not None]
    return fitting[0] if len(fitting) == 1 else None


def _votes(cells: Iterable[Any]) -> Counter[str]:
    telling = itertools.filterfalse(_EITHER_MARK.fullmatch, _marked(cells))
    return Counter(itertools.islice(filter(None, map(_only_mark, telling)), _VOTES))


def _mark(table: Table, position: int) -> str:
    """The decimal mark that the column shows, or else the one that all other columns agree on."""
    cells = table.columns[position]
    if votes := _votes(cells):
        return votes.most_common(1)[0][0]
    ambiguous = next((text for text in _marked(cells) if number(text, ".") is not None), None)
    if ambiguous is None:
        return "."
    commas = next((text for text in _marked(cells) if "," in text and number(text, ".")), None)
    if not commas and table.delimiter == ",":
        return "."
    shown = {mark for column in table.columns for mark in _votes(column[: 10 * _VOTES])}
    if len(shown) == 1:
        return shown.pop()
    # Three decimals in every row are a number format, but 1.200 beside 950 may mean 1200.
    whole = any(isinstance(cell, str) and cell.strip(" +-").isdigit() for cell in cells)
    if not commas and not whole and table.delimiter != ";":
        return "."
    text = commas or ambiguous
    row = table.rows[next(index for index, cell in enumerate(cells) if cell == text)]
    raise FileError(
        f"{table.source}, row {row}: {table.label(position)} {described(text)}, which is "
        f"{number(text, '.'):g} with a decimal point and {number(text, ','):g} with a decimal "
        f"comma, and no other cell settles it. Pass decimal='.' or decimal=','."
    )
