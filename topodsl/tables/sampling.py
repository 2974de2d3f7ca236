"""The time column: its steps, where they break, and how even the rest are."""

from dataclasses import dataclass

import numpy as np

from topodsl.errors import FileError
from topodsl.tables import timestamps
from topodsl.tables.decimals import floats
from topodsl.tables.table import Table
from topodsl.tables.time_names import names_counter, names_time, stated_unit

UNEVEN = 0.01
"""Steps that stray further than this fraction from their median are uneven."""
WARNED = 0.1
"""Beyond this fraction they draw a warning."""
JUMP = 1.5
"""A step of more than this many medians is nearer to two samples than to one: a gap."""


@dataclass(frozen=True)
class Sampling:
    """The steps of a time column within episodes: in seconds for dates and clock times
    (`unit` is then "s"), and otherwise in the column's own unit."""

    median: float
    least: float
    greatest: float
    unit: str = ""
    unit_seconds: float | None = 1.0

    @property
    def seconds(self) -> float | None:
        """The usual step in seconds, or None if the column only counts samples."""
        return None if self.unit_seconds is None else self.median * self.unit_seconds

    @property
    def jitter(self) -> float:
        """max |step − median| / median."""
        return max(self.greatest - self.median, self.median - self.least) / self.median

    @property
    def uneven(self) -> bool:
        """Whether some step is more than 1 % off the median."""
        return self.jitter > UNEVEN

    def __str__(self) -> str:
        step = f"{self.median:.4g} {self.unit}".strip()
        if not self.uneven:
            return f"even sampling: step {step}"
        return (
            f"uneven sampling: median step {step}, from {self.least:.4g} to {self.greatest:.4g} "
            f"(up to {100 * self.jitter:.1f} % off)"
        )


def read_times(table: Table, position: int, decimal: str | None) -> tuple[np.ndarray, str]:
    """The time of each sample, NaN where a cell holds none, and its unit if that is known."""
    cells = table.columns[position]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        return (cells - cells[np.argmin(np.isnat(cells))]) / np.timedelta64(1, "s"), "s"
    stamped = [cell for cell in cells[:100] if timestamps.is_stamp(cell)]
    if 2 * len(stamped) < len(cells[:100]):
        return _from_serial(floats(table, position, decimal))
    readings = []
    for day_first in (True, False):
        whole, fraction = np.array([timestamps.seconds(c, day_first=day_first) for c in cells]).T
        known = np.isfinite(whole)
        times = whole - whole[np.argmax(known)] + fraction
        if period := timestamps.period(stamped[0]):
            wraps = np.diff(times[known], prepend=0.0) < -0.9 * period
            times[known] += period * np.cumsum(wraps)
        readings.append((np.sum(~known), np.abs(np.diff(times[known])).sum(), times))
    # Of day first and month first, the wrong one has impossible dates or leaps by months.
    return min(readings, key=lambda reading: reading[:2])[2], "s"


def unit_seconds(table: Table, position: int, times: np.ndarray) -> float | None:
    """The seconds in one unit of a numeric time column, or None if it only counts samples."""
    name = table.name(position)
    unit, seconds = stated_unit(table, position)
    if unit or names_counter(name):
        return seconds
    timed = names_time(name) or position == table.clock
    return None if not timed and np.nanmedian(np.diff(times)) == 1 else 1.0


def _from_serial(times: np.ndarray) -> tuple[np.ndarray, str]:
    """Seconds, if these are a spreadsheet's dates: days since 1900, whole seconds apart."""
    known = times[np.isfinite(times)]
    if len(known) < 2 or not 30_000 < known.min() <= known.max() < 70_000:
        return times, ""
    steps = np.diff(known)
    whole_seconds = np.allclose(86400 * steps, np.round(86400 * steps), rtol=0, atol=1e-3)
    if not whole_seconds or np.allclose(steps, np.round(steps, 6), rtol=0, atol=1e-9):
        return times, ""
    return np.round(86400 * (times - known[0])), "s"


def usual_step(table: Table, position: int, times: np.ndarray) -> float:
    """The median step, which must be positive. NaN where no two neighbours have a time."""
    steps = np.diff(times)
    steps = np.sort(steps[np.isfinite(steps)])
    step = float(steps[(len(steps) - 1) // 2]) if len(steps) else np.nan
    where = f"{table.source}: time ({table.label(position)})"
    if step < 0:
        raise FileError(
            f"{where} mostly runs backwards. Sort the rows oldest first, or pass time=False if "
            f"that column is not time."
        )
    if step == 0:
        raise FileError(
            f"{where} mostly repeats from row to row, so it is too coarse to show gaps. Name a "
            f"finer column as `time`, or pass time=False to take the rows as evenly spaced."
        )
    return step


def jumps(times: np.ndarray, step: float) -> np.ndarray:
    """The indices of samples that do not follow the one before: late, repeated or earlier."""
    steps = np.diff(times)
    return np.flatnonzero((steps > JUMP * step) | (steps <= 0)) + 1
