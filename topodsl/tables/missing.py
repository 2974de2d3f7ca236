"""Numbers that stand where a sample is missing, and a historian's flags that say so."""

import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from topodsl.errors import FileError
from topodsl.tables.cells import trimmed
from topodsl.tables.columns import bare
from topodsl.tables.table import Table

_NINES = re.compile(r"-9{2,}(\.9+|\.25)?|9{3,}(\.9+)?")
_CODES = {-127, -6999, -7999, -8888, -9998, -3276.8, 3276.7, 6553.5} | {
    end for bits in (15, 31) for end in (-(2**bits), 1 - 2**bits, 2**bits - 1, 2 * 2**bits - 1)
}
_HUGE = 1e30
_APART = 10
"""A marker is this many times further from a column's values than any two neighbours are."""

_FLAGS = re.compile(r"(?P<signal>.*?)[-.:/]?(?:quality|qual|qc|status|flag)(?:code)?\.?\d*")
_BAD = re.compile(r"bad.*|uncertain.*|questionable|invalid", re.DOTALL)
_OPC_GOOD = 192


def as_markers(missing: Any) -> list[float]:
    """One number or several, as a list."""
    listed = isinstance(missing, Iterable) and not isinstance(missing, str | bytes)
    values = list(missing) if listed else [missing]
    if any(isinstance(value, bool) or not isinstance(value, Real) for value in values):
        raise FileError(
            f"missing={missing!r} is not understood: list the numbers that mark a gap, as in "
            f"missing=[-9999]. Text and empty cells are gaps already."
        )
    return [float(value) for value in values]


def marked(column: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    """Which samples equal a marker, as it is or as single precision stores it."""
    with np.errstate(over="ignore"):
        return np.isin(column, np.append(markers, np.array(markers, np.float32)))


def suspects(column: np.ndarray) -> list[float]:
    """The values that loggers use as markers, where they lie far from all the column's others."""
    values = np.unique(column[np.isfinite(column)])
    if np.sum(np.abs(values) >= _HUGE) > 3:
        return []  # that is the size of this signal
    low, high = 0, len(values)
    while low < high and _is_customary(values[low]):
        low += 1
    while low < high and _is_customary(values[high - 1]):
        high -= 1
    rest = values[low:high]
    if len(rest) < 2:
        # A signal that switches between two levels may well use 999 or 65535 as one of them.
        if len(values) > 1 and not rest.any():
            return []
        return [float(value) for value in values[:low] if value <= -999 and _nines(value)]
    spacing, margin = np.diff(rest).max(), np.ptp(rest) / 2
    below = _beyond(rest[0], values[:low][::-1], spacing, margin if rest[0] < 0 else 0)
    return below + _beyond(rest[-1], values[high:], spacing, margin)


def _nines(value: float) -> bool:
    return _NINES.fullmatch(_spelled(value)) is not None


def _spelled(value: float) -> str:
    """The shortest digits that give this value back, in single precision if that holds it."""
    single = abs(value) < _HUGE and value % 1 and float(np.float32(value)) == value
    return str(np.float32(value) if single else value).removesuffix(".0")


def _is_customary(value: float) -> bool:
    return abs(value) >= _HUGE or _nines(value) or float(_spelled(value)) in _CODES


def _beyond(edge: float, outer: np.ndarray, spacing: float, margin: float) -> list[float]:
    """The ``outer`` values, which run away from ``edge``, from their first leap on."""
    for at, step in enumerate(np.abs(np.diff(outer, prepend=edge))):
        if step > max(_APART * spacing, margin):
            return outer[at:].tolist()
        spacing = max(spacing, step)
    return []


def listing(markers: Iterable[float]) -> str:
    return f"missing=[{', '.join(dict.fromkeys(map(_spelled, markers)))}]"


def flagged(table: Table, position: int) -> dict[int, str]:
    """By index, the flag of each sample of this column that the file itself calls bad."""
    at = _flag_column(table, position)
    if at is None:
        return {}
    flags = [trimmed(cell) for cell in table.columns[at]]
    words = {flag.casefold() for flag in set(flags)}
    bad = {word for word in words if _BAD.fullmatch(word)}
    if "g" in words:
        bad |= {"b", "u", "q"}
    codes = {word: float(word) for word in words if re.fullmatch(r"\d+(\.0*)?", word)}
    # OPC keeps the quality in bits 6 and 7. A measured quality would take many more values.
    coded = _OPC_GOOD in codes.values() and len(codes) == len(words - {""}) <= 8
    if coded and "qual" in bare(table.name(at)):
        bad |= {word for word, code in codes.items() if code % 256 < _OPC_GOOD}
    return {index: flag for index, flag in enumerate(flags) if flag.casefold() in bad}


def _flag_column(table: Table, position: int) -> int | None:
    """The flags named after this signal, else those beside it, else the row's only ones."""
    width = len(table.columns)
    if not table.names:
        return position + 1 if position + 1 < width else None
    found = {at: _FLAGS.fullmatch(bare(table.name(at))) for at in range(width) if at != position}
    owners = {at: match["signal"] for at, match in found.items() if match}
    name = bare(table.name(position))
    for at, owner in owners.items():
        if owner and name in (owner, f"{owner}value", f"{owner}.value"):
            return at
    if owners.get(position + 1) == "":
        return position + 1
    last = max(at for at in range(width) if table.name(at) or at == position)
    return last if owners == {last: ""} else None
