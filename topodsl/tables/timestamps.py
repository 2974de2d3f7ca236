"""Dates and clock times as seconds. Only their differences are ever used."""

import datetime
import functools
import math
import re
from typing import Any

_DAY = 86400.0
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    r"|\d\d?[- ][a-z]{3,9}[- ]\d\d(?:\d\d)?|[a-z]{3,9} \d\d?,? \d{4}"
)
_CLOCK = (
    r"(?P<first>\d{1,4}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_STAMP = re.compile(rf"(?=.)(?:(?P<date>{_DATE})(?:$|t|_|,? +))?(?:{_CLOCK})?", re.IGNORECASE)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def is_stamp(cell: Any) -> bool:
    if isinstance(cell, str):
        return _STAMP.fullmatch(cell.strip()) is not None
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta)


def period(cell: Any) -> float | None:
    """The seconds after which a clock with no date starts again, or None if there is a date."""
    if isinstance(cell, datetime.time):
        return _DAY
    match = _STAMP.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if match is None or match["date"]:
        return None
    return 3600.0 if match["fraction"] and not match["third"] else _DAY


def seconds(cell: Any, *, day_first: bool) -> tuple[float, float]:
    """Whole seconds and their fraction, apart so that no digit is lost. NaN for no time."""
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds(), 0.0
    text = cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)
    match = _STAMP.fullmatch(text.strip())
    if match is None:
        return math.nan, 0.0
    whole = _DAY * _day(match["date"], day_first) if match["date"] else 0.0
    if match["first"] is None:
        return whole, 0.0
    first, second = int(match["first"]), int(match["second"])
    if match["half"]:
        first = first % 12 + (12 if match["half"].lower() == "pm" else 0)
    if match["fraction"] and not match["third"]:  # a spreadsheet's mm:ss.0
        whole += 60 * first + second
    else:
        whole += 3600 * first + 60 * second + int(match["third"] or 0)
    if match["sign"]:
        zone = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        whole += zone if match["sign"] == "-" else -zone
    return whole, float(f"0.{match['fraction'] or 0}")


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
