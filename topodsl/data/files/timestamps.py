"""Reading dates and clock times as seconds. Only their differences are ever used.

A *stamp* is a cell that holds a date, a clock time or both, as text or as an object.

A date such as 01/02/2026 is read both day first and month first. The wrong order gives impossible
dates or leaps of a month. So the order that leaves fewer cells unread is taken, and of two that
leave as many, the one that keeps the rows closest together.

A stamp in a rarer form, such as 20260301T143000, is first rewritten in a usual one.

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

HOUR = 3600.0
DAY = 86400.0

_CELLS_EXAMINED = 100
"""How many first cells tell whether a column holds stamps. More cost time in every column."""

_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?"  # 2026-03-01
    r"|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"  # 01.03.2026 or 3/1/26
    r"|\d\d?[- ][a-z]{3,9}[- ]\d\d(?:\d\d)?"  # 1-Mar-2026
    r"|[a-z]{3,9} \d\d?,? \d{4}"  # March 1, 2026
)
_CLOCK = (
    r"(?P<first>\d{1,4}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?"  # 14:30 or 14:30:00
    r"(?:[.,](?P<fraction>\d+))?"  # .250
    r" ?(?P<half>[ap]m\b)?"  # PM
    r" ?(?P<zone>z|utc|(?-i:[A-Z]{2,5}))?"  # Z or CET
    r" ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"  # +01:00
    r"(?: ?[(\[]?(?P<label>(?-i:[A-Z]{3,5})|[a-z]+(?:/[a-z_-]+)+)[)\]]?)?"  # [Europe/Berlin]
)
_STAMP = re.compile(
    rf"(?=.)(?:(?:{_WEEKDAY})?(?P<date>{_DATE})(?:$|t|_|,? +))?(?:{_CLOCK})?", re.IGNORECASE
)
"""A date, a clock time or both. The leading (?=.) keeps it from matching an empty cell."""

_RARER_FORMS = {
    # 20260301T143000, 20260301_143000 and 20260301 14:30:00
    r"((?:19|20)\d\d)(\d\d)(\d\d)[t_ -](\d\d):?(\d\d):?(\d\d)(.*)": r"\1-\2-\3 \4:\5:\6\7",
    # 20260301T1430
    r"((?:19|20)\d\d)(\d\d)(\d\d)[t_ ](\d\d):?(\d\d)(z?)": r"\1-\2-\3 \4:\5\6",
    # 14:30:00:250, with or without a date
    r"(.*\d:\d\d:\d\d):(\d{3}(?:\d{3})?(?:\D.*)?)": r"\1.\2",
    # 2026-03-01-14:30:00, as a PLC writes it after DT#, and 2026-03-01_14-30-00
    rf"(?:l?dt#)?({_DATE})(?:[-:t_ ]| - )(\d\d?)[-.:](\d\d)[-.:](\d\d)(.*)": r"\1 \2:\3:\4\5",
    rf"({_DATE})(?:-| - )(\d\d?:\d\d)": r"\1 \2",
    # Sun Mar  1 14:30:00 2026, perhaps with a zone before the year
    rf"(?:{_WEEKDAY})?([a-z]{{3}}) +(\d\d?) (\d\d?:\d\d.*) (\d{{4}})": r"\2-\1-\4 \3",
    # 01/Mar/2026:14:30:00 and 01MAR2026:14:30:00
    r"(\d\d?)/?([a-z]{3})/?(\d{4})[: ](\d\d?:.*)": r"\1-\2-\3 \4",
    # 2026-Mar-01 14:30:00
    r"(\d{4})[-/ ]([a-z]{3})[-/ ](\d\d?) (\d\d?:.*)": r"\3-\2-\1 \4",
    r"(\d{4})年(\d\d?)月(\d\d?)日 ?(.*)": r"\1-\2-\3 \4",
}
"""Each pattern matches a whole cell, and its template gives the cell in a usual form."""
_REWRITES = [(re.compile(form, re.IGNORECASE), usual) for form, usual in _RARER_FORMS.items()]
_LONGEST_STAMP = 80
"""No longer text is tried against the rarer forms, which would be slow on it."""
_DURATION = re.compile(r"(-?\d{1,6})(?: days?,? \+?|\.)(\d\d?):([0-5]\d):([0-5]\d)(\.\d+)?")
"""Days and a clock time, as in 0 days 00:00:01 from pandas or 1.00:00:01 from .NET."""
_ORDINAL_OF_1970 = datetime.date(1970, 1, 1).toordinal()

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES_BY_OFFSET = {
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
}
_HOURS_AHEAD_OF_UTC = {
    zone: hours for hours, zones in _ZONES_BY_OFFSET.items() for zone in zones.split()
}


def _parsed(text: str) -> re.Match[str] | None:
    """The match of `_STAMP` on the text, or on its usual form."""
    match = _STAMP.fullmatch(text)
    if match is not None or len(text) > _LONGEST_STAMP:
        return match
    for form, usual in _REWRITES:
        rarer = form.fullmatch(text)
        if rarer is not None:
            text = rarer.expand(usual).strip()
            match = _STAMP.fullmatch(text)
            if match is not None:
                return match
    return None


def is_stamp(cell: Any) -> bool:
    if isinstance(cell, str):
        text = cell.strip()
        return _parsed(text) is not None or _DURATION.fullmatch(text) is not None
    python_types = datetime.date | datetime.time | datetime.timedelta
    return isinstance(cell, python_types | np.datetime64 | np.timedelta64)


def are_stamps(cells: Cells) -> bool:
    """Whether at least half of the first cells that are not empty are stamps."""
    filled = [cell for cell in cells[:_CELLS_EXAMINED] if cell is not None and str(cell).strip()]
    if not filled:
        return False
    return 2 * sum(map(is_stamp, filled)) >= len(filled)


def period(cells: Cells) -> float | None:
    """The seconds after which these clock times start again, or None if they have dates.

    The first stamp decides.
    """
    cell = next(filter(is_stamp, cells))
    if isinstance(cell, datetime.time):
        return DAY
    if not isinstance(cell, str):
        return None
    match = _parsed(cell.strip())
    if match is None or match["date"]:
        return None
    if match["fraction"] and not match["third"]:  # a spreadsheet's mm:ss.0
        return HOUR
    return DAY


def column_seconds(cells: Cells) -> tuple[np.ndarray, float]:
    """The seconds of each cell since an origin, and that origin. A cell with no time gives NaN.

    The origin is the whole second of the first stamp, counted from 1970 if that has a date.
    """
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        first_stamp = cells[np.argmin(np.isnat(cells))]
        start = first_stamp.astype(f"{cells.dtype.kind}8[s]")
        return (cells - start) / np.timedelta64(1, "s"), float(start.astype(np.int64))

    readings = np.fromiter(map(cell_seconds, cells), np.dtype((float, 3)), len(cells))
    day_first, month_first, fraction = readings.T
    whole = min(day_first, month_first, key=_misfit)
    origin = whole[np.argmax(np.isfinite(whole))]
    return whole - origin + fraction, float(origin)


def _misfit(seconds: np.ndarray) -> tuple[int, float]:
    """How badly an order of day and month fits: the cells unread, then the sum of the steps."""
    known = np.isfinite(seconds)
    unread = int(np.sum(~known))
    return unread, np.abs(np.diff(seconds[known])).sum()


def cell_seconds(cell: Any) -> tuple[float, float, float]:
    """The whole seconds if the day comes first, those if the month does, and the fraction.

    The fraction is kept apart so that none of its digits is lost. This runs once for each row of
    a file, so it is one function and returns a plain tuple.
    """
    if isinstance(cell, datetime.timedelta):
        return 0.0, 0.0, cell.total_seconds()
    text = cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)
    match = _parsed(text.strip())
    if match is None:
        return _duration_seconds(text.strip())
    date, first, second, third, digits, half, zone, sign, hours, minutes, label = match.groups()

    clock = 0.0
    if first is not None:
        leading = int(first)
        if half:
            leading %= 12
            if half.lower() == "pm":
                leading += 12
        if digits and not third:  # a spreadsheet's mm:ss.0
            clock = 60 * leading + int(second)
        else:
            clock = 3600 * leading + 60 * int(second) + int(third or 0)
        if sign:
            offset = 3600 * int(hours) + 60 * int(minutes or 0)
            clock -= offset if sign == "+" else -offset
        else:
            clock -= 3600 * _HOURS_AHEAD_OF_UTC.get(zone or label, 0)

    fraction = float(f"0.{digits}") if digits else 0.0
    if not date:
        return clock, clock, fraction
    day_first = clock + DAY * _day_number(date, True)
    month_first = clock + DAY * _day_number(date, False)
    return day_first, month_first, fraction


def _duration_seconds(text: str) -> tuple[float, float, float]:
    """As `cell_seconds`, for a duration with days. Any other text gives NaN."""
    match = _DURATION.fullmatch(text)
    if match is None:
        return math.nan, math.nan, 0.0
    days, hours, minutes, seconds, fraction = match.groups()
    whole = DAY * int(days) + HOUR * int(hours) + 60 * int(minutes) + int(seconds)
    return whole, whole, float(fraction or 0)


@functools.lru_cache(maxsize=1024)
def _day_number(date: str, day_first: bool) -> float:
    """The date in days since 1970, or NaN if there is no such date.

    `day_first` matters only if the month is a number and the year comes last.
    """
    left, middle, right = re.split(r"[-/., ]+", date.lower())
    if left.isdigit() and len(left) == 4:
        year = left
        month = middle
        day = right
    elif middle.isalpha() or (day_first and left.isdigit()):
        day = left
        month = middle
        year = right
    else:
        month = left
        day = middle
        year = right
    century = 2000 if len(year) == 2 else 0
    try:
        month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        ordinal = datetime.date(century + int(year), month_number, int(day)).toordinal()
        return ordinal - _ORDINAL_OF_1970
    except ValueError:
        return math.nan
