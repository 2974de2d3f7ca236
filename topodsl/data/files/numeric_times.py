"""Finding the unit of a time column that holds numbers.

The first of these rules that applies decides.

1. The heading states no unit of time, and the digits spell dates or clock times, as in
   202603010100. They become seconds.
2. They are as large as the days that Excel, MATLAB or the Julian date count, and the heading states
   no other unit of time. If their steps are whole seconds or milliseconds and no round fractions of
   a day, they become seconds. Otherwise, under a name for a date, they stay days. Steps that are
   tiny and not round fit days and seconds alike, so their unit is unknown.
3. The heading states a unit of time, or a setting above the column gives its step with a unit.
4. They are as large as the count of a known epoch, such as a Unix time in s, ms, µs or ns, the name
   is not that of a counter, and the step is credible in that unit.
5. The heading states some other unit, or names a counter, or they go in steps of one and nothing
   says that they are a time. Then they count samples, and the unit is unknown.
6. They are assumed to be seconds if their size and their step are credible as such. Otherwise the
   unit is unknown.

A step is *credible* if it is at most an hour, a whole number of minutes up to a day, or a whole
number of days. Counts of µs or ns since some start give other steps if they are read as seconds.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from topodsl.data.files.cells import column_numbers, trimmed
from topodsl.data.files.table import Cells, Table
from topodsl.data.files.time_names import (
    Unit,
    names_counter,
    names_date,
    names_time,
    stated_unit,
    unit_of_stated_step,
)
from topodsl.data.files.times import TimeColumn
from topodsl.data.files.timestamps import DAY, HOUR
from topodsl.data.sampling import Basis, jumps, usual_step


class _Epoch(NamedTuple):
    """A way to write a date as one number."""

    unit: str
    """As it is printed."""
    unit_seconds: float
    start: float
    """The date of its zero, in seconds since 1970."""


_YEAR_1 = -719_162 * DAY
_DAY_COUNTS = (
    _Epoch("d", DAY, -25_569 * DAY),  # Excel
    _Epoch("d", DAY, -719_529 * DAY),  # MATLAB
    _Epoch("d", DAY, -2_440_587.5 * DAY),  # the Julian date
)
_TICK_COUNTS = (
    _Epoch("", 1.0, 0.0),
    _Epoch("", 1.0, _YEAR_1),
    _Epoch("ms", 1e-3, 0.0),
    _Epoch("µs", 1e-6, 0.0),
    _Epoch("× 100 ns", 1e-7, -134_774 * DAY),  # Windows, from 1601
    _Epoch("× 100 ns", 1e-7, _YEAR_1),  # .NET, whose counts are also Unix times in ns around 1990
    _Epoch("ns", 1e-9, 0.0),
)
"""The first that fits is taken."""

# A wider range knows more files by their size, and takes more plain numbers for dates.
_DATES_OF_TICKS = (5e8, 5e9)
"""The years 1985 to 2128, in seconds since 1970."""
_DATES_OF_DAYS = (3.8e8, 3.85e9)
"""The years 1982 to 2091."""
_YEARS_OF_DIGITS = (1970, 2099)

_DATE_DIGITS = (8, 10, 12, 14)
"""The lengths of yyyymmdd, and of that with the hour, the minute and the second after it."""
_WHOLE_SECOND_TOLERANCE = 1e-3
"""A step within this many seconds of a whole number is one. It allows for the rounding of days."""
_WHOLE_MILLISECOND_TOLERANCE = 2e-5
"""The same for milliseconds. MATLAB's days are exact to half of it."""
_ROUND_DECIMALS = 6
"""Steps with no more decimals than this are a plain number's, and not seconds written as days."""
_ROUND_TOLERANCE = 1e-9
"""How far from so round a number a step may lie, which allows for floating-point error."""
_TINY_STEP = 1e-3
"""Beside a count of days, a step below this is likelier a minute or less than a millisecond."""
_LONG_STEP_TOLERANCE = 10.0
"""A step within this many seconds of whole minutes or days is that long. It allows for jitter."""
_EXACT_FLOATS = 2**53
"""Whole numbers from here up lose digits as floats."""


def from_numbers(table: Table, position: int, decimal: str | None, is_time: bool) -> TimeColumn:
    """The column with its unit. `is_time` says that it is a time, whatever its heading."""
    name = table.name(position)
    values = column_numbers(table, position, decimal)
    step = abs(usual_step(values))
    unit = stated_unit(table, position)
    if unit.seconds is None:
        unit = unit_of_stated_step(table, position, step) or unit
    unknown = TimeColumn(position, values, unit="", unit_seconds=None, basis="assumed")

    if unit.seconds is None and not names_counter(name):
        spelled = _from_digits(position, values)
        if spelled is not None:
            return spelled

    if unit.seconds in (None, DAY):
        days = _from_days(unknown, name, unit)
        if days is not None:
            return days

    cells = table.columns[position]
    if unit.seconds is not None:
        printed = "" if unit.seconds == 1 else unit.name
        stated = replace(unknown, unit=printed, unit_seconds=unit.seconds, basis="stated")
        return _with_all_digits(stated, cells)

    if names_counter(name):
        return unknown
    for epoch in _TICK_COUNTS:
        if _are_dates(values, epoch, _DATES_OF_TICKS) and _is_credible(step * epoch.unit_seconds):
            return _with_all_digits(_counted_from(epoch, unknown), cells)

    counts_samples = step == 1 and not is_time and not names_time(name)
    too_large = np.any(np.abs(values[np.isfinite(values)]) > _DATES_OF_TICKS[1])
    if unit.name or counts_samples or too_large or not _is_credible(step):
        return unknown
    return replace(unknown, unit_seconds=1.0)


def _counted_from(epoch: _Epoch, column: TimeColumn) -> TimeColumn:
    return replace(
        column, unit=epoch.unit, unit_seconds=epoch.unit_seconds, origin=epoch.start, basis="size"
    )


def _are_dates(values: np.ndarray, epoch: _Epoch, bounds: tuple[float, float]) -> bool:
    """Whether there are several `values`, and as counts of this epoch all lie within `bounds`."""
    known = values[np.isfinite(values)]
    if len(known) < 2:
        return False
    earliest, latest = ((bound - epoch.start) / epoch.unit_seconds for bound in bounds)
    return bool(earliest < known.min() and known.max() < latest)


def _is_credible(seconds: float) -> bool:
    if not HOUR < seconds < math.inf:
        return True
    whole = DAY if seconds > DAY else 60
    return abs(math.remainder(seconds, whole)) <= _LONG_STEP_TOLERANCE


def _with_all_digits(column: TimeColumn, cells: Cells) -> TimeColumn:
    """The column counted from its first whole second, if a float cannot hold its whole numbers."""
    assert column.unit_seconds is not None
    known = np.flatnonzero(np.isfinite(column.values)).tolist()
    if not known or column.values[known[0]] < _EXACT_FLOATS or column.unit_seconds >= 1:
        return column
    try:
        counts = [int(trimmed(cells[index])) for index in known]
    except ValueError:
        return column
    per_second = round(1 / column.unit_seconds)
    first_second = counts[0] // per_second
    values = column.values.copy()
    values[known] = [float(count - first_second * per_second) for count in counts]
    return replace(column, values=values, origin=column.origin + first_second)


# Rule 1: digits that spell a date or a clock time.


def _from_digits(position: int, values: np.ndarray) -> TimeColumn | None:
    """The column in seconds, if its digits spell dates or clock times."""
    known = np.isfinite(values)
    numbers = values[known]
    if len(numbers) < 2 or numbers.min() < 0:
        return None
    is_dated = len(str(int(numbers.max()))) in _DATE_DIGITS
    spelled = _spelled_dates(numbers) if is_dated else _spelled_clock(numbers)
    if spelled is None:
        return None
    whole, fraction = spelled
    seconds = np.full(len(values), np.nan)
    seconds[known] = whole - whole[0] + fraction
    return TimeColumn(position, seconds, origin=float(whole[0]), period=None if is_dated else DAY)


def _spelled_dates(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The whole seconds since 1970 and their fractions, if all numbers are dates like 20260301."""
    missing_digits = max(_DATE_DIGITS) - len(str(int(numbers.max())))
    fraction = numbers % 1
    if missing_digits and fraction.any():
        return None
    date, clock = np.divmod(numbers.astype(np.int64) * 10**missing_digits, 1_000_000)
    year = date // 10_000
    month = date // 100 % 100
    day = date % 100
    first_year, last_year = _YEARS_OF_DIGITS
    if not np.all((first_year <= year) & (year <= last_year) & (month >= 1) & (month <= 12)):
        return None
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    seconds = _clock_seconds(clock)
    if seconds is None or np.any(days.astype("M8[M]") != months):
        return None
    return DAY * days.astype(np.int64) + seconds, fraction


def _spelled_clock(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The whole seconds and their fractions, if the numbers are clock times like 235954.

    Many plain numbers could be. So the jumps that they have as numbers must vanish, and one
    alone is not enough unless the first number shows its hour.
    """
    if numbers.max() >= 240_000:
        return None
    fraction = numbers % 1
    whole = _clock_seconds(numbers.astype(np.int64))
    jumps_needed = 1 if numbers[0] >= 10_000 else 2
    if whole is None or _jump_count(numbers) < jumps_needed:
        return None
    unbroken = np.unwrap(whole + fraction, period=DAY)
    return None if _jump_count(unbroken) else (whole, fraction)


def _clock_seconds(clock: np.ndarray) -> np.ndarray | None:
    """The seconds that numbers like hhmmss stand for, or None unless all are clock times."""
    hour = clock // 10_000
    minute = clock // 100 % 100
    second = clock % 100
    if hour.max() > 24 or minute.max() > 59 or second.max() > 59:
        return None
    return HOUR * hour + 60 * minute + second


def _jump_count(times: np.ndarray) -> int:
    rising = times if usual_step(times) > 0 else -times
    return len(jumps(rising, usual_step(rising)))


# Rule 2: counts of days.


def _from_days(column: TimeColumn, name: str, unit: Unit) -> TimeColumn | None:
    """What becomes of a `column` of unknown unit if it may count days, and otherwise None."""
    values = column.values
    epoch = next((e for e in _DAY_COUNTS if _are_dates(values, e, _DATES_OF_DAYS)), None)
    if epoch is None:
        return None
    known = values[np.isfinite(values)]
    steps = np.diff(known)
    is_tiny = 0 < abs(usual_step(known)) < _TINY_STEP
    decimals = _decimals_of_seconds(steps, is_tiny)
    basis: Basis = "size" if unit.seconds is None else "stated"
    if decimals is not None:
        seconds = np.round(DAY * (values - known[0]), decimals)
        origin = round(epoch.start + DAY * known[0], decimals)
        return TimeColumn(column.position, seconds, origin=origin, basis=basis)
    if names_date(name):
        return replace(_counted_from(epoch, column), basis=basis)
    if is_tiny and unit.seconds is None and not _is_round_step(np.mean(steps)):
        return column
    return None


def _decimals_of_seconds(steps: np.ndarray, is_tiny: bool) -> int | None:
    """0 if these days are whole seconds, 3 if milliseconds, and None if neither or if round."""
    if _are_rounded(steps, _ROUND_DECIMALS, _ROUND_TOLERANCE):
        return None
    if _are_rounded(DAY * steps, 0, _WHOLE_SECOND_TOLERANCE):
        return 0
    if is_tiny and _are_rounded(DAY * steps, 3, _WHOLE_MILLISECOND_TOLERANCE):
        return 3
    return None


def _are_rounded(numbers: np.ndarray, decimals: int, tolerance: float) -> bool:
    return np.allclose(numbers, np.round(numbers, decimals), rtol=0, atol=tolerance)


def _is_round_step(step: float) -> bool:
    """Whether the step has at most two significant digits, as one that a person has set does."""
    return math.isclose(step, float(f"{step:.2g}"), rel_tol=1e-4)
