"""Reading dates and clock times as seconds. Only their differences are ever used.

A date such as 01/02/2026 is read both day first and month first. The wrong order gives impossible
dates or leaps of a month, so the order that keeps the rows closest together is taken.

The name of a time zone matters only where it changes within a file. So an unknown name counts as
UTC, and a change that is missed in that way shows as a jump in time.
"""

import datetime
import functools
import math
import re
from typing import Any

import numpy as np

from topodsl.data.files.table import Cells

DAY = 86400.0
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    r"|\d\d?[- ][a-z]{3,9}[- ]\d\d(?:\d\d)?|[a-z]{3,9} \d\d?,? \d{4}"
)
_CLOCK = (
    r"(?P<first>\d{1,4}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<half>[ap]m\b)? ?(?P<zone>z|utc|(?-i:[A-Z]{2,5}))?"
    r" ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?: ?[(\[]?(?P<label>(?-i:[A-Z]{3,5})|[a-z]+(?:/[a-z_-]+)+)[)\]]?)?"
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_STAMP = re.compile(
    rf"(?=.)(?:(?:{_WEEKDAY})?(?P<date>{_DATE})(?:$|t|_|,? +))?(?:{_CLOCK})?", re.IGNORECASE
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE_HOURS = {
    name: hours
    for hours, names in {
        -9: "AKST",
        -8: "PST AKDT",
        -7: "MST PDT",
        -6: "CST MDT",
        -5: "EST CDT",
        -4: "EDT AST",
        -3.5: "NST",
        -3: "ADT",
        -2.5: "NDT",
        1: "CET MEZ BST WEST",
        2: "CEST MESZ EET",
        3: "EEST",
        9.5: "ACST",
        10: "AEST",
        10.5: "ACDT",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
    }.items()
    for name in names.split()
}
_HEAD = 100


def is_stamp(cell: Any) -> bool:
    if isinstance(cell, str):
        return _STAMP.fullmatch(cell.strip()) is not None
    clock = datetime.date | datetime.time | datetime.timedelta
    return isinstance(cell, clock | np.datetime64 | np.timedelta64)


def are_stamps(cells: Cells) -> bool:
    """Whether most of the first cells that are not empty are dates or clock times."""
    head = [cell for cell in cells[:_HEAD] if cell is not None and str(cell).strip()]
    return 2 * sum(map(is_stamp, head)) >= len(head) > 0


def period(cells: Cells) -> float | None:
    """The seconds after which these clock times start again, or None if they have dates."""
    cell = next(filter(is_stamp, cells))
    if isinstance(cell, datetime.time):
        return DAY
    match = _STAMP.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if match is None or match["date"]:
        return None
    return 3600.0 if match["fraction"] and not match["third"] else DAY


def column_seconds(cells: Cells) -> tuple[np.ndarray, float]:
    """The seconds of each cell since an origin, and that origin. A cell with no time gives NaN."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        second = np.timedelta64(1, "s")
        start = cells[np.argmin(np.isnat(cells))].astype(f"{cells.dtype.kind}8[s]")
        return (cells - start) / second, float(start.astype(np.int64))
    *readings, fraction = np.fromiter(map(seconds, cells), np.dtype((float, 3)), len(cells)).T

    def scatter(whole: np.ndarray) -> tuple[int, float]:
        known = np.isfinite(whole)
        return int(np.sum(~known)), np.abs(np.diff(whole[known])).sum()

    whole = min(readings, key=scatter)
    origin = whole[np.argmax(np.isfinite(whole))]
    return whole - origin + fraction, float(origin)


def seconds(cell: Any) -> tuple[float, float, float]:
    """The whole seconds if the day comes first, those if the month does, and the fraction.

    The fraction is kept apart so that none of its digits is lost.
    """
    if isinstance(cell, datetime.timedelta):
        return 0.0, 0.0, cell.total_seconds()
    text = cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)
    match = _STAMP.fullmatch(text.strip())
    if match is None:
        return math.nan, math.nan, 0.0
    date, first, second, third, fraction, half, zone, sign, hours, minutes, label = match.groups()
    whole = 0.0
    if first is not None:
        first = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
        if fraction and not third:  # a spreadsheet's mm:ss.0
            whole = 60 * first + int(second)
        else:
            whole = 3600 * first + 60 * int(second) + int(third or 0)
        if sign:
            whole -= int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes or 0))
        else:
            whole -= 3600 * _ZONE_HOURS.get(zone or label, 0)
    days = (_day(date, True), _day(date, False)) if date else (0, 0)
    return whole + DAY * days[0], whole + DAY * days[1], float(f"0.{fraction}") if fraction else 0.0


@functools.lru_cache(maxsize=1024)
def _day(date: str, day_first: bool) -> float:
    a, b, c = re.split(r"[-/., ]+", date.lower())
    if a.isdigit() and len(a) == 4:
        year, month, day = a, b, c
    elif b.isalpha() or (day_first and a.isdigit()):
        day, month, year = a, b, c
    else:
        month, day, year = a, b, c
    try:
        count = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        return datetime.date(int(year) + 2000 * (len(year) == 2), count, int(day)).toordinal()
    except ValueError:
        return math.nan
