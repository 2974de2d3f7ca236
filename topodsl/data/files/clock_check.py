"""Checking a time column of numbers against the dates or clock times in the same rows.

A heading can be wrong about a unit, and bare numbers have none. Dates need no heading, so they
outrank numbers. The numbers are often finer, so they are kept wherever the dates bear them out.

1. The *pace* is the dates' seconds for one unit of the numbers. It is measured over the n steps in
   which neither column jumps, and is known to about one part in n. Coarse dates, which repeat, are
   used only from their first change to their last.
2. If the pace agrees with the numbers' unit, that unit is confirmed.
3. If not, and the numbers are an elapsed time in a stated unit, they are kept. A simulation's time
   and the time of day may both be right. So is a column that the user has chosen.
4. Otherwise the dates decide. Even dates replace the numbers. Others give them their unit: a usual
   one that agrees with the pace, or else the pace itself if that is known well, or else none.

A warning names the two columns wherever they disagree.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from topodsl.data.files.table import Table
from topodsl.data.files.time_names import UNITS_OF_TIME
from topodsl.data.files.times import TimeColumn
from topodsl.data.sampling import EVEN_TOLERANCE, STEP_TOLERANCE, single_steps, usual_step

_MAX_TICKS = 2.5
"""Rounded dates may move by two of their usual changes in one step. More than this is a jump."""
_MAX_ELAPSED = 1e8
"""Numbers that start above this count from some distant epoch, and not from a run's start."""


class _Pace(NamedTuple):
    seconds: float
    """The dates' seconds for one unit of the numbers."""
    error: float
    """By what fraction that may be off."""
    step: float
    """The numbers' mean step."""
    jumps: np.ndarray
    """The samples at which only the dates jump."""
    even: bool
    """Whether the dates move by a single step wherever they do not jump."""

    def agrees(self, unit_seconds: float) -> bool:
        ratio = max(self.seconds / unit_seconds, unit_seconds / self.seconds)
        return ratio <= 1 + STEP_TOLERANCE + self.error


def checked_by_dates(
    table: Table, numbers: TimeColumn, dates: TimeColumn, indices: np.ndarray, user_chose: bool
) -> tuple[TimeColumn, str]:
    """The time column to use for the rows `indices`, and a warning or ""."""
    number_times = numbers.at(indices)
    date_seconds = dates.at(indices) * (dates.unit_seconds or np.nan)
    pace = _pace(number_times, date_seconds)
    if pace is None:
        return numbers, ""
    of_numbers = table.label(numbers.position)
    of_dates = table.label(dates.position)

    if numbers.unit_seconds is None:
        return (numbers if user_chose else _by_dates(numbers, dates, pace)), ""
    if pace.agrees(numbers.unit_seconds):
        confirmed = numbers if numbers.basis == "stated" else replace(numbers, basis=dates.basis)
        if user_chose or not len(pace.jumps):
            return confirmed, ""
        return confirmed, (
            f"{table.source}, row {table.rows[indices[pace.jumps[0]]]}: {of_dates} jumps and "
            f"{of_numbers}, which is taken as the time, does not. If samples are missing there, "
            f"pass time={dates.position}. If not, pass time={numbers.position}."
        )

    is_elapsed = numbers.basis == "stated" and np.nanmin(np.abs(number_times)) < _MAX_ELAPSED
    if is_elapsed and user_chose:
        return numbers, ""
    disagreement = (
        f"{table.source} has two clocks that disagree: a step is "
        f"{pace.step * numbers.unit_seconds:.4g} s by {of_numbers}, and "
        f"{pace.step * pace.seconds:.4g} s by {of_dates}."
    )
    if is_elapsed or user_chose:
        return numbers, (
            f"{disagreement} The first is taken. If the second is right, pass "
            f"time={dates.position}."
        )
    return _by_dates(numbers, dates, pace), (
        f"{disagreement} The second is trusted, since it holds dates or clock times. If the first "
        f"is right, pass time={numbers.position}."
    )


def _pace(numbers: np.ndarray, seconds: np.ndarray) -> _Pace | None:
    """How fast the dates' `seconds` pass beside the `numbers`, or None if too few rows tell."""
    known = np.flatnonzero(np.isfinite(numbers) & np.isfinite(seconds))
    direction = np.sign(usual_step(numbers[known]))
    number_steps = direction * np.diff(numbers[known])
    date_steps = direction * np.diff(seconds[known])
    changes = np.flatnonzero(date_steps > 0)
    if not len(changes):
        return None

    regular = single_steps(number_steps, abs(usual_step(numbers[known])))
    tick = np.quantile(date_steps[changes], 0.5, method="lower")
    date_jumps = (date_steps < 0) | (date_steps > _MAX_TICKS * tick)
    used = regular & ~date_jumps
    is_coarse = np.any(date_steps[used] == 0)
    if is_coarse:
        used[: changes[0] + 1] = False
        used[changes[-1] + 1 :] = False
    if not date_steps[used].any():
        return None

    is_single = single_steps(date_steps, tick)
    mostly_single = not is_coarse and np.mean(is_single[used]) > 1 - STEP_TOLERANCE
    if mostly_single:  # Then a double step is a missing sample, and no effect of rounding.
        date_jumps = ~is_single
        used &= is_single
    return _Pace(
        seconds=float(date_steps[used].sum() / number_steps[used].sum()),
        error=1 / int(used.sum()),
        step=float(number_steps[used].mean()),
        jumps=known[1:][regular & date_jumps],
        even=bool(mostly_single),
    )


def _by_dates(numbers: TimeColumn, dates: TimeColumn, pace: _Pace) -> TimeColumn:
    """The time column, where the dates decide."""
    if pace.even:
        return dates
    for unit_seconds, unit in UNITS_OF_TIME.items():
        if abs(pace.seconds / unit_seconds - 1) <= min(pace.error + EVEN_TOLERANCE, STEP_TOLERANCE):
            return replace(numbers, unit=unit, unit_seconds=unit_seconds, basis=dates.basis)
    if pace.error > EVEN_TOLERANCE:
        return replace(numbers, unit="", unit_seconds=None)
    seconds = pace.seconds * (numbers.values - np.nanmin(numbers.values))
    return TimeColumn(numbers.position, seconds, basis=dates.basis)
