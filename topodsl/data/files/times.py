"""A time column, and reading one that holds dates or clock times. `time_search` chooses the column.

Dates and clock times become seconds. A clock time is joined to a column of dates beside it, if
those change. Without one, it is taken to start again each day, or each hour for mm:ss.0.
"""

from dataclasses import dataclass

import numpy as np

from topodsl.data.files import timestamps
from topodsl.data.files.table import Table
from topodsl.data.files.timestamps import DAY
from topodsl.data.sampling import Basis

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
    """The seconds in one unit, or None if that is not known, as for a count of samples."""
    origin: float = 0.0
    """In seconds, whatever the unit. Those of a date count from 1970."""
    basis: Basis = "stamps"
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

    def in_terms_of(self, other: "TimeColumn", indices: np.ndarray) -> np.ndarray:
        """The times of these rows, in the unit of the `other` column and from its origin.

        If either unit is unknown, the two are taken to be the same.
        """
        if self.unit_seconds is None or other.unit_seconds is None:
            return self.at(indices)
        scale = self.unit_seconds / other.unit_seconds
        return scale * self.at(indices) + (self.origin - other.origin) / other.unit_seconds


def from_stamps(table: Table, position: int) -> TimeColumn:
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
