"""Finding the samples that a logger marks as missing, by a number such as −9999 or by a flag.

A value looks like a marker if it is a customary one, and lies ten times further from the column's
other values than any two neighbours among them do. The customary ones are runs of nines, the ends
of the 16-bit and 32-bit integers, sizes from 1e30 up, and the codes of some common instruments.

A signal's flags are in a column whose name ends in Quality, Qual, QC, Status or Flag. It is the one
that starts with the signal's name, or else the next column, or else the last column if no other is
so named. In a file with no header, the flags are in the next column. The bad flags are:

- Bad…, Uncertain…, Questionable and Invalid;
- B, U and Q, in a column that also holds G;
- OPC codes below 192, in a column named for quality that holds 192 and at most 8 codes.
"""

import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from topodsl.data.files.cells import trimmed
from topodsl.data.files.columns import bare
from topodsl.data.files.table import Table, batches
from topodsl.errors import FileError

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
_OPC_CODES = 8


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
        return []  # the signal itself is that large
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
    return _NINES.fullmatch(_digits(value)) is not None


def _digits(value: float) -> str:
    """The shortest digits that give this value back, in single precision if that holds it."""
    single = abs(value) < _HUGE and value % 1 and float(np.float32(value)) == value
    return str(np.float32(value) if single else value).removesuffix(".0")


def _is_customary(value: float) -> bool:
    return abs(value) >= _HUGE or _nines(value) or float(_digits(value)) in _CODES


def _beyond(edge: float, outer: np.ndarray, spacing: float, margin: float) -> list[float]:
    """Those `outer` values that lie beyond a leap. They are in order of distance from `edge`."""
    for at, step in enumerate(np.abs(np.diff(outer, prepend=edge))):
        if step > max(_APART * spacing, margin):
            return outer[at:].tolist()
        spacing = max(spacing, step)
    return []


def listing(markers: Iterable[float]) -> str:
    return f"missing=[{', '.join(dict.fromkeys(map(_digits, markers)))}]"


def flagged(table: Table, position: int) -> tuple[int, np.ndarray] | None:
    """The position of this column's flags and the rows that they call bad, if there are any."""
    at = _flag_column(table, position)
    if at is None:
        return None
    words: set[str] = set()
    for batch in batches(table.columns[at]):
        # A column of many different numbers holds no flags, and they need not all be kept.
        if len(words) <= _OPC_CODES + 1 or re.search("(?i)[bguq]|inv", "".join(map(str, batch))):
            words |= {trimmed(cell).casefold() for cell in set(batch)}
    bad = {word for word in words if _BAD.fullmatch(word)}
    if "g" in words:
        bad |= {"b", "u", "q"}
    codes = {word: float(word) for word in words if re.fullmatch(r"\d+(\.0*)?", word)}
    # OPC keeps the quality in bits 6 and 7. A measured quality would take many more values.
    coded = _OPC_GOOD in codes.values() and len(codes) == len(words - {""}) <= _OPC_CODES
    if coded and "qual" in bare(table.name(at)):
        bad |= {word for word, code in codes.items() if code % 256 < _OPC_GOOD}
    if not bad:
        return None
    return at, np.fromiter((trimmed(cell).casefold() in bad for cell in table.columns[at]), bool)


def _flag_column(table: Table, position: int) -> int | None:
    """The position of the flags that belong to this signal, if it has any."""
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
