"""Reading a time column as numbers, and finding their unit. `time_search` chooses the column.

Dates and clock times become seconds. A clock time is joined to a column of dates beside it, if
those change. Without one, it is taken to start again each day, or each hour for mm:ss.0.

Numbers get their unit by the first of these rules that applies:

1. They are as large as the days that Excel or MATLAB count, and the heading states no other unit of
   time. If their steps are whole seconds and no round fractions of a day, they become seconds.
   Otherwise, under a name for a date, they stay days.
2. The heading states a unit of time.
3. They are as large as a Unix time in s, ms, µs or ns, and the name is not that of a counter.
4. The heading states some other unit, or names a counter, or they go in steps of one and nothing
   says that they are a time. Then they count samples, and the length of a step is unknown.
5. Otherwise they are seconds.
"""

from dataclasses import dataclass

import numpy as np

from topodsl.data.files import timestamps
from topodsl.data.files.cells import column_numbers
from topodsl.data.files.table import Table
from topodsl.data.files.time_names import names_counter, names_date, names_time, stated_unit
from topodsl.data.files.timestamps import DAY
from topodsl.data.sampling import usual_step

# A wider range knows more files by their size, and takes more plain numbers for dates.
_UNIX_SECONDS = (5e8, 5e9)
"""Seconds since 1970, for the years 1985 to 2128."""
_EXCEL_DAYS = (30_000, 70_000)
"""Days since 1900, for the years 1982 to 2091."""
_MATLAB_DAYS = (720_000, 770_000)
"""Days since the year 0, for the years 1971 to 2108."""
_UNIX_UNITS = {"": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
"""The units in which a Unix time is written, as they are printed, and their seconds."""

_WHOLE_SECOND_TOLERANCE = 1e-3
"""A step within this many seconds of a whole number is one. It allows for the rounding of days."""
_ROUND_DECIMALS = 6
"""Steps with no more decimals than this are a plain number's, and not seconds written as days."""
_ROUND_TOLERANCE = 1e-9
"""How far from so round a number a step may lie, which allows for floating-point error."""
_WRAP_SHARE = 0.9
"""A clock has started again if it goes back by more than this share of its period. A lower value
allows a longer gap at midnight, and takes more rows that are out of order for a new day."""


@dataclass(frozen=True)
class TimeColumn:
    """A time column, read in full."""

    position: int
    values: np.ndarray
    """The time of each row since `origin`, or NaN where the cell holds none."""
    unit: str = "s"
    """The unit to print. It is "" for plain numbers that are seconds or count samples."""
    unit_seconds: float | None = 1.0
    """The seconds in one unit, or None if the column only counts samples."""
    origin: float = 0.0
    period: float | None = None
    """The seconds after which a clock without a date starts again."""

    def at(self, indices: np.ndarray) -> np.ndarray:
        """The times of these rows, as a new array. A clock that passes midnight keeps counting."""
        times = self.values[indices]
        if not self.period:
            return times
        known = np.isfinite(times)
        steps = np.diff(times[known], prepend=times[known][:1])
        # Most steps, taken the short way round the dial, tell whether the newest row is first.
        short_steps = (steps + self.period / 2) % self.period - self.period / 2
        direction = -1 if np.sign(short_steps).sum() < 0 else 1
        starts_again = direction * steps < -_WRAP_SHARE * self.period
        times[known] += direction * self.period * np.cumsum(starts_again)
        return times


def read_times(table: Table, position: int, decimal: str | None) -> TimeColumn:
    if timestamps.are_stamps(table.columns[position]):
        return _from_stamps(table, position)
    return _from_numbers(table, position, column_numbers(table, position, decimal))


def _from_stamps(table: Table, position: int) -> TimeColumn:
    cells = table.columns[position]
    seconds, origin = timestamps.column_seconds(cells)
    period = timestamps.period(cells)
    if period == DAY:
        dates = _dates_beside(table, position)
        if dates is not None:
            date_seconds, date_origin = dates
            return TimeColumn(position, seconds + date_seconds, origin=origin + date_origin)
    return TimeColumn(position, seconds, origin=origin, period=period)


def _dates_beside(table: Table, position: int) -> tuple[np.ndarray, float] | None:
    """The seconds and the origin of a neighbouring column of whole days that are not all alike."""
    for cells in table.columns[max(position - 1, 0) : position + 2]:
        if not timestamps.are_stamps(cells) or timestamps.period(cells):
            continue
        seconds, origin = timestamps.column_seconds(cells)
        if np.nan_to_num(seconds).any() and not np.nan_to_num(seconds % DAY).any():
            return seconds, origin
    return None


def _from_numbers(table: Table, position: int, values: np.ndarray) -> TimeColumn:
    """The column with its unit. The rules are numbered as at the top of this module."""
    name = table.name(position)
    unit = stated_unit(table, position)
    known = values[np.isfinite(values)]

    # Rule 1: the days of Excel or MATLAB.
    if unit.seconds in (None, DAY) and (
        _within(known, _EXCEL_DAYS) or _within(known, _MATLAB_DAYS)
    ):
        if _steps_are_seconds_in_days(known):
            seconds = np.round(DAY * (values - known[0]))
            return TimeColumn(position, seconds, origin=DAY * known[0])
        if names_date(name):
            return TimeColumn(position, values, unit="d", unit_seconds=DAY)

    # Rule 2: a stated unit of time.
    if unit.seconds is not None:
        printed = "" if unit.seconds == 1 else unit.name
        return TimeColumn(position, values, unit=printed, unit_seconds=unit.seconds)

    # Rule 3: a Unix time.
    for printed, unit_seconds in _UNIX_UNITS.items():
        if _within(known, _UNIX_SECONDS, unit_seconds) and not names_counter(name):
            return TimeColumn(position, values, unit=printed, unit_seconds=unit_seconds)

    # Rules 4 and 5: a count of samples, or seconds.
    said_to_be_time = names_time(name) or position == table.time_position
    counts = names_counter(name) or (not said_to_be_time and abs(usual_step(values)) == 1)
    if counts or unit.name:
        return TimeColumn(position, values, unit="", unit_seconds=None)
    return TimeColumn(position, values, unit="", unit_seconds=1.0)


def _within(values: np.ndarray, bounds: tuple[float, float], scale: float = 1) -> bool:
    """Whether there are several `values`, and all lie between the `bounds` once scaled."""
    if len(values) < 2:
        return False
    low, high = bounds
    return low < scale * values.min() and scale * values.max() < high


def _steps_are_seconds_in_days(days: np.ndarray) -> bool:
    """Whether the steps are whole seconds, and are not round numbers as they stand."""
    steps = np.diff(days)
    if not np.allclose(DAY * steps, np.round(DAY * steps), rtol=0, atol=_WHOLE_SECOND_TOLERANCE):
        return False
    return not np.allclose(steps, np.round(steps, _ROUND_DECIMALS), rtol=0, atol=_ROUND_TOLERANCE)
