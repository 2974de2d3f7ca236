"""Finding the samples that a logger marks as missing, by a number such as −9999 or by a flag.

A value looks like a marker if it is a customary one, and lies ten times further from the column's
other values than any two neighbours among them do. It must also lie half of their range away,
unless it is below values of which none is negative. The customary ones are runs of nines, the ends
of the 16-bit and 32-bit integers, sizes from 1e30 up, and the codes of some common instruments.

A signal's flags are in a column whose name ends in Quality, Qual, QC, Status or Flag. It is the one
that starts with the signal's name, or else the next column, or else the last column if no other is
so named. In a file with no header, the flags are in the next column. The bad flags are:

- Bad…, Uncertain…, Questionable and Invalid;
- B, U and Q, in a column that also holds G;
- OPC codes below 192, in a column named for quality that holds 192 and at most 8 codes.

A column whose name ends in Valid or Validity is found in the same way. If it holds 1, true or yes,
then 0, false and no are bad flags too.
"""

import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from topodsl.data.files.cells import trimmed
from topodsl.data.files.columns import bare
from topodsl.data.files.table import Cells, Table, batches
from topodsl.errors import FileError

_NINES = re.compile(r"-9{2,}(\.9+|\.25)?|9{3,}(\.9+)?")
_INSTRUMENT_CODES = {-127, -6999, -7999, -8888, -9998, -3276.8, 3276.7, 6553.5}
_ENDS_OF_16_BITS = {-(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1}
_ENDS_OF_32_BITS = {-(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1}
_CUSTOMARY_CODES = _INSTRUMENT_CODES | _ENDS_OF_16_BITS | _ENDS_OF_32_BITS
_HUGE_MARKER = 1e30
"""Any value of this size or more is a customary marker, as the largest float of a format is."""
_MAX_HUGE_MARKERS = 3
"""A column with more different huge values than this is a signal that is itself that large."""
_MIN_LEAP = 10
"""A marker is this many times further from a column's values than any two neighbours are. A lower
value finds markers nearer to the signal, and refuses more true samples."""
_LARGEST_LONE_MARKER = -999
"""In a column with no spacing to judge by, only runs of nines from here down are markers."""

_FLAG_NAME = re.compile(r"(?P<signal>.*?)[-.:/]?(?:quality|qual|qc|status|flag)(?:code)?\.?\d*")
_VALIDITY_NAME = re.compile(r"(?P<signal>.*?)[-.:/]?(?:is)?(?:valid|validity)\.?\d*")
_VALID = {"1", "1.0", "true", "yes"}
_NOT_VALID = {"0", "0.0", "false", "no"}
_BAD_WORD = re.compile(r"bad.*|uncertain.*|questionable|invalid", re.DOTALL)
_MAY_HOLD_FLAG = re.compile("(?i)[bguq]|inv")
"""Found in every flag that is a word or a letter, and in no plain number."""
_OPC_GOOD = 192
"""OPC keeps the quality in bits 6 and 7 of a code's lowest byte, and both are set if it is good."""
_MAX_OPC_CODES = 8
"""A column with more different values than this holds the quality of a product, and no codes."""


class Flags(NamedTuple):
    """The column in which a file flags one signal's samples."""

    position: int
    bad: np.ndarray
    """For each row, whether its flag is a bad one."""


def as_markers(missing: Any) -> list[float]:
    """One number or several, as a list."""
    several = isinstance(missing, Iterable) and not isinstance(missing, str | bytes)
    values = list(missing) if several else [missing]
    if any(isinstance(value, bool) or not isinstance(value, Real) for value in values):
        raise FileError(
            f"missing={missing!r} is not understood: list the numbers that mark a gap, as in "
            f"missing=[-9999]. Text and empty cells are gaps already."
        )
    try:
        return [float(value) for value in values]
    except OverflowError as error:
        raise FileError("`missing` has a number beyond 1.8e308, which no cell can hold.") from error


def missing_argument(markers: Iterable[float]) -> str:
    """The argument that lists these markers, as the user would type it."""
    distinct = dict.fromkeys(map(_digits, markers))
    return f"missing=[{', '.join(distinct)}]"


def marked(column: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    """Which samples equal a marker, as it is or as single precision stores it."""
    with np.errstate(over="ignore"):
        in_single_precision = np.array(markers, np.float32)
        return np.isin(column, np.append(markers, in_single_precision))


def suspected_markers(column: np.ndarray) -> list[float]:
    """The values that loggers use as markers, where they lie far from all the column's others."""
    values = np.unique(column[np.isfinite(column)])
    if np.sum(np.abs(values) >= _HUGE_MARKER) > _MAX_HUGE_MARKERS:
        return []

    # Set aside the customary markers at both ends of the sorted values.
    first = 0
    end = len(values)
    while first < end and _is_customary(values[first]):
        first += 1
    while first < end and _is_customary(values[end - 1]):
        end -= 1
    lowest = values[:first]
    ordinary = values[first:end]
    highest = values[end:]

    if len(ordinary) < 2:
        # A signal that switches between two levels may well use 999 or 65535 as one of them.
        if len(values) > 1 and not ordinary.any():
            return []
        return [float(v) for v in lowest if v <= _LARGEST_LONE_MARKER and _is_nines(v)]

    spacing = np.diff(ordinary).max()
    margin = np.ptp(ordinary) / 2
    margin_below = margin if ordinary[0] < 0 else 0
    below = _beyond_a_leap(ordinary[0], lowest[::-1], spacing, margin_below)
    above = _beyond_a_leap(ordinary[-1], highest, spacing, margin)
    return below + above


def _beyond_a_leap(edge: float, outer: np.ndarray, spacing: float, margin: float) -> list[float]:
    """Those `outer` values that lie beyond a leap. They are in order of distance from `edge`.

    A leap is far longer than the widest `spacing` before it, and longer than `margin`.
    """
    for index, step in enumerate(np.abs(np.diff(outer, prepend=edge))):
        if step > max(_MIN_LEAP * spacing, margin):
            return outer[index:].tolist()
        spacing = max(spacing, step)
    return []


def _is_customary(value: float) -> bool:
    if abs(value) >= _HUGE_MARKER:
        return True
    return _is_nines(value) or float(_digits(value)) in _CUSTOMARY_CODES


def _is_nines(value: float) -> bool:
    return _NINES.fullmatch(_digits(value)) is not None


def _digits(value: float) -> str:
    """The shortest digits that give this value back, in single precision if that holds it."""
    has_fraction = abs(value) < _HUGE_MARKER and value % 1 != 0
    if has_fraction and float(np.float32(value)) == value:
        return str(np.float32(value)).removesuffix(".0")
    return str(value).removesuffix(".0")


def names_flags(name: str) -> bool:
    """Whether a column of this name may hold the flags of a signal."""
    return any(pattern.fullmatch(bare(name)) for pattern in (_FLAG_NAME, _VALIDITY_NAME))


def find_flags(table: Table, signal_position: int) -> Flags | None:
    """This signal's flags, if it has a column of them and that could call a sample bad."""
    for flag_name in (_FLAG_NAME, _VALIDITY_NAME):
        position = _flag_column(table, signal_position, flag_name)
        if position is None:
            continue
        cells = table.columns[position]
        bad_flags = _bad_flags(_distinct_flags(cells), table.name(position))
        if bad_flags:
            bad = np.fromiter((trimmed(cell).casefold() in bad_flags for cell in cells), bool)
            return Flags(position=position, bad=bad)
    return None


def _flag_column(table: Table, signal_position: int, flag_name: re.Pattern[str]) -> int | None:
    """The position of the flags that belong to this signal, if it has any."""
    width = len(table.columns)
    next_position = signal_position + 1
    if not table.names:
        return next_position if next_position < width else None

    # For each column of flags, the signal that its name starts with, which may be "".
    owners = {}
    for position in range(width):
        match = flag_name.fullmatch(bare(table.name(position)))
        if match and position != signal_position:
            owners[position] = match["signal"]

    signal_name = bare(table.name(signal_position))
    for position, owner in owners.items():
        if owner and signal_name in (owner, f"{owner}value", f"{owner}.value"):
            return position
    if owners.get(next_position) == "":
        return next_position
    named = [position for position in range(width) if table.name(position)]
    last = max([signal_position, *named])
    return last if owners == {last: ""} else None


def _distinct_flags(cells: Cells) -> set[str]:
    """The different entries of a column of flags, in lower case."""
    flags: set[str] = set()
    for batch in batches(cells):
        # A column of many different numbers holds no flags, and they need not all be kept.
        may_be_codes = len(flags) <= _MAX_OPC_CODES + 1
        if may_be_codes or _MAY_HOLD_FLAG.search("".join(map(str, batch))):
            flags |= {trimmed(cell).casefold() for cell in set(batch)}
    return flags


def _bad_flags(flags: set[str], column_name: str) -> set[str]:
    """The flags that call a sample bad, in a column that holds these `flags`."""
    bad = {flag for flag in flags if _BAD_WORD.fullmatch(flag)}
    if "g" in flags:
        bad |= {"b", "u", "q"}
    if _VALIDITY_NAME.fullmatch(bare(column_name)) and flags & _VALID:
        bad |= flags & _NOT_VALID

    codes = {flag: float(flag) for flag in flags if re.fullmatch(r"\d+(\.0*)?", flag)}
    only_codes = len(codes) == len(flags - {""})
    are_opc_codes = only_codes and len(codes) <= _MAX_OPC_CODES and _OPC_GOOD in codes.values()
    if are_opc_codes and "qual" in bare(column_name):
        bad |= {flag for flag, code in codes.items() if code % 256 < _OPC_GOOD}
    return bad
