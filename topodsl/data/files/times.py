"""Reading a time column as numbers, and finding their unit.

Dates and clock times become seconds. A clock time is joined to a column of dates beside it. Numbers
have the unit that the heading states. Without one they are seconds, unless they are the size of a
Unix time in a finer unit, or of the days that Excel or MATLAB count, or they count samples.
"""

from dataclasses import dataclass

import numpy as np

from topodsl.data.files import timestamps
from topodsl.data.files.decimals import floats
from topodsl.data.files.table import Table
from topodsl.data.files.time_names import names_counter, names_time, stated_unit, words
from topodsl.data.files.timestamps import DAY
from topodsl.data.sampling import usual_step

_UNIX_SECONDS = 5e8, 5e9
_EXCEL_DAYS = 30_000, 70_000
_MATLAB_DAYS = 720_000, 770_000


@dataclass(frozen=True)
class TimeColumn:
    position: int
    values: np.ndarray
    """The time of each row since `origin`, or NaN where the cell holds none."""
    unit: str = "s"
    unit_seconds: float | None = 1.0
    origin: float = 0.0
    period: float | None = None
    """The seconds after which a clock without a date starts again."""

    def at(self, indices: np.ndarray) -> np.ndarray:
        """The times of these rows. A clock that passes midnight keeps counting."""
        times = self.values[indices]
        if self.period:
            known = np.isfinite(times)
            steps = np.diff(times[known], prepend=times[known][:1])
            shortest = (steps + self.period / 2) % self.period - self.period / 2
            sign = -1 if np.sign(shortest).sum() < 0 else 1
            times[known] += sign * self.period * np.cumsum(sign * steps < -0.9 * self.period)
        return times


def read_times(table: Table, position: int, decimal: str | None) -> TimeColumn:
    cells = table.columns[position]
    if not timestamps.are_stamps(cells):
        return _numeric(table, position, floats(table, position, decimal))
    values, origin = timestamps.column_seconds(cells)
    period = timestamps.period(cells)
    for beside in table.columns[max(position - 1, 0) : position + 2] if period == DAY else ():
        if timestamps.are_stamps(beside) and not timestamps.period(beside):
            days, first = timestamps.column_seconds(beside)
            if np.nan_to_num(days).any() and not np.nan_to_num(days % DAY).any():
                return TimeColumn(position, values + days, origin=origin + first)
    return TimeColumn(position, values, origin=origin, period=period)


def _numeric(table: Table, position: int, values: np.ndarray) -> TimeColumn:
    name = table.name(position)
    unit, seconds = stated_unit(table, position)
    known = values[np.isfinite(values)]

    def within(bounds: tuple[float, float], scale: float = 1) -> bool:
        return len(known) > 1 and bounds[0] < scale * known.min() <= scale * known.max() < bounds[1]

    if seconds in (None, DAY) and (within(_EXCEL_DAYS) or within(_MATLAB_DAYS)):
        steps = np.diff(known)
        whole_seconds = np.allclose(DAY * steps, np.round(DAY * steps), rtol=0, atol=1e-3)
        if whole_seconds and not np.allclose(steps, np.round(steps, 6), rtol=0, atol=1e-9):
            return TimeColumn(position, np.round(DAY * (values - known[0])), origin=DAY * known[0])
        if {"date", "datum", "datetime", "datenum"} & set(words(name)):
            return TimeColumn(position, values, "d", DAY)
    if seconds is not None:
        return TimeColumn(position, values, "" if seconds == 1 else unit, seconds)
    for finer, scale in ("", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9):
        if within(_UNIX_SECONDS, scale) and not names_counter(name):
            return TimeColumn(position, values, finer, scale)
    timed = names_time(name) or position == table.clock
    counted = names_counter(name) or not timed and abs(usual_step(values)) == 1
    return TimeColumn(position, values, "", None if unit or counted else 1.0)
