"""What the heading of a column says about time. No rule here looks at the column's cells.

A name can speak of time in three degrees, which `time_evidence` weighs against the cells:

- It is a *plain* name of time, such as `t`, `Time (s)` or `timestamp` (`plainly_named_column`).
- It *names only time*: each of its words is a word or a unit of time, as in `Date/Time`, `Zeit` and
  `tout` (`names_only_time`).
- It *names time* among other things, or ends in a unit of time, as `Valve time` and `age_ms` do
  (`names_time`).

A capital T, as in `T`, `T1`, `Ts` or `T_out`, is a temperature and none of the three. The exception
is a plain name in the first column, so a leading `T` is the time.

A name can also say that the column counts samples (`names_counter`), which signal it is the time of
(`is_time_of`), and its unit (`stated_unit`).
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from topodsl.data.files.cells import Kind, kind_of, parse_number
from topodsl.data.files.columns import bare
from topodsl.data.files.table import Table

_UNITS_BY_SECONDS = {
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-6: "us μs usec μsec micros microsecond microseconds",
    1e-3: "ms msec millis millisec millisecond milliseconds",
    1.0: "s sec secs sek second seconds sekunden",
    60.0: "min mins minute minutes minuten",
    3600.0: "h hr hrs hour hours std stunden",
    86400.0: "d day days tage",
}
_SECONDS_IN_UNIT = {
    unit: seconds for seconds, units in _UNITS_BY_SECONDS.items() for unit in units.split()
}
UNITS_OF_TIME = {seconds: units.split()[0] for seconds, units in _UNITS_BY_SECONDS.items()}
"""The symbol of each usual unit, by its seconds."""
_STEP_WORD = re.compile(r"dt|sampl.*|cycle.*|interval|period|step|increment|abtast.*|zyklus.*")
"""Matched against one of the `words` of a setting that gives the sampling time."""
_STATED_STEP_TOLERANCE = 0.01
"""A setting is a column's step if the two differ by at most this fraction."""

_PLAIN_NAME = re.compile(
    r"(?:t|time|timestamp|datetime|elapsedtime)(?:/?(?:s|sec|seconds|ms|min))?"
)
"""Matched against a whole name as `bare` gives it: in lower case, without a unit in brackets."""
_TIME_WORD = re.compile(
    r"t|ts|tout|\w*(?:time|stamp|zeit)s?|zeitstempel|date|datenum|datum|elapsed|epoch|utc"
    r"|tiempo|fecha|hora|temps|heure|tempo|tijd|tid|czas|aika|время|дата|时间|時間|時刻|日時|시간"
)
"""Matched against one of a name's `words`."""
_COUNTER_WORD = re.compile(r"k|n|i|id|no|nr|(?:sample|scan|step|row|record|count|tick)s?|index|idx")
"""Matched against the last of a name's `words`."""
_CALENDAR_WORDS = {"date", "datum", "datetime", "datenum"}
_TIME_AFFIX = "(?:t|time|timestamp|datetime|date|zeit)"
"""What is put before or after a signal's name to name its time column."""
_TEMPERATURE = re.compile(r"T_?(?:s|min|out)?\d*")
"""Matched against a whole name as it is written, without a unit in brackets."""
_BRACKETED_UNIT = re.compile(r"[(\[]\s*([^()\[\]\d\s][^()\[\]]*?)\s*[)\]]$")
"""Brackets at the end of a name. Those that start with a digit hold an index, as in "u[0]"."""


class Unit(NamedTuple):
    """The unit that a heading states."""

    name: str
    """It is "" if the heading states none."""
    seconds: float | None
    """Its length, or None if it is no known unit of time."""


def words(name: str) -> list[str]:
    """The words of a name in lower case, without digits: "timeMs_2" has "time" and "ms"."""
    normalised = unicodedata.normalize("NFKC", name)
    camel_case_split = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", normalised)
    return re.findall(r"[^\W\d_]+", camel_case_split.casefold())


def core_words(name: str) -> list[str]:
    """The words of a name, less its struct and its unit of time: "log.time_ms" has "time".

    A column of a matrix, such as "log[0]", has no name of its own and so no words.
    """
    if re.search(r"\[\d+\]$", name):
        return []
    last_field = re.sub(r"^.*\.(?=[A-Za-z])", "", name)
    return [word for word in words(last_field) if word not in _SECONDS_IN_UNIT]


def plainly_named_column(table: Table, signal_positions: Sequence[int]) -> int | None:
    """The position of the first column that has a plain name of time and is no signal.

    The header is searched first, and then every other heading that has text over all the signals.
    A heading that has not is a title or a setting, such as "Time,10:32".
    """
    for heading in table.headings:
        if heading is not table.names and not _has_text_over(heading, signal_positions):
            continue
        for position, name in enumerate(heading[: len(table.columns)]):
            if position in signal_positions:
                continue
            if position > 0 and _is_temperature(name):
                continue
            if _PLAIN_NAME.fullmatch(bare(name)):
                return position
    return None


def names_only_time(name: str) -> bool:
    """Whether the name has only words for time and its units, as "Date/Time" and "t in s" do."""
    remaining = [word for word in core_words(name) if word != "in"]
    if not remaining or _is_temperature(name):
        return False
    return all(map(_TIME_WORD.fullmatch, remaining))


def names_time(name: str) -> bool:
    """Whether the name holds a word for time, or ends in a unit of time and is no rate like l/s."""
    name_words = words(name)
    if not name_words or _is_temperature(name):
        return False
    if name_words[-1] in _SECONDS_IN_UNIT and "/" not in name:
        return True
    return any(map(_TIME_WORD.fullmatch, name_words))


def names_date(name: str) -> bool:
    """Whether the name holds a word for a date."""
    return not _CALENDAR_WORDS.isdisjoint(words(name))


def names_counter(name: str) -> bool:
    """Whether the name ends in a word for a count of samples."""
    name_words = words(name)
    return bool(name_words) and _COUNTER_WORD.fullmatch(name_words[-1]) is not None


def is_time_of(name: str, signal_name: str) -> bool:
    """Whether a time column is named after a signal, as "t_u" is, or is in the same struct.

    A "Value" or "ValueY" at the end of the signal's name does not count, so "FC1 Time" is the time
    of "FC1 ValueY".
    """
    struct, dot, _ = name.rpartition(".")
    if dot and signal_name.startswith(struct + dot):
        return True
    stem = re.escape(re.sub(r"\W*valuey?$", "", bare(signal_name)))
    if not stem:
        return False
    named_after_signal = rf"{_TIME_AFFIX}\W*{stem}|{stem}\W*{_TIME_AFFIX}"
    return re.fullmatch(named_after_signal, bare(name)) is not None


def stated_unit(table: Table, position: int) -> Unit:
    """The unit that the headings state for a column.

    A unit of time is the last word of the name, or else the only word of a cell in another
    heading. A rate such as "flow l/s" has none. Any other unit is known only by its brackets.
    A unit that the file gives apart from the headings comes first.
    """
    given = words(table.units.get(position, "").partition(" since ")[0])
    if given:
        symbol = " ".join(given)
        return Unit(name=symbol, seconds=_SECONDS_IN_UNIT.get(symbol))
    name = table.name(position)
    is_rate = "/" in name and not names_only_time(name)
    if not is_rate:
        for word in _possible_units(table, position):
            if word in _SECONDS_IN_UNIT:
                return Unit(name=word, seconds=_SECONDS_IN_UNIT[word])
    bracketed = _BRACKETED_UNIT.search(name)
    return Unit(name=bracketed[1] if bracketed else "", seconds=None)


def unit_of_stated_step(table: Table, position: int, step: float) -> Unit | None:
    """The unit of a setting above the column that gives its `step`, as "SampleTime[ms];2" does."""
    for heading in table.headings:
        if position + 1 >= len(heading):
            continue
        setting = words(heading[position])
        if not any(map(_STEP_WORD.fullmatch, setting)) or setting[-1] not in _SECONDS_IN_UNIT:
            continue
        value = parse_number(heading[position + 1].replace(",", "."), ".")
        if value is not None and math.isclose(value, step, rel_tol=_STATED_STEP_TOLERANCE):
            return Unit(name=setting[-1], seconds=_SECONDS_IN_UNIT[setting[-1]])
    return None


def _possible_units(table: Table, position: int) -> list[str]:
    """The words above a column that stand where a unit would, the likeliest first."""
    possible = []
    name_words = words(table.name(position))
    if name_words:
        # The unit may be run together with the word for time, as in "timems" and "tmin".
        possible.append(re.sub(r"^time|^t(?=ms|min|sec)", "", name_words[-1]))
    for heading in table.headings[1:]:
        cell_words = words(heading[position]) if position < len(heading) else []
        if len(cell_words) == 1:
            possible.append(cell_words[0])
    return possible


def _has_text_over(heading: Sequence[str], positions: Sequence[int]) -> bool:
    return all(
        position < len(heading) and kind_of(heading[position]) is Kind.TEXT
        for position in positions
    )


def _is_temperature(name: str) -> bool:
    without_unit = _BRACKETED_UNIT.sub("", name).strip()
    return _TEMPERATURE.fullmatch(without_unit) is not None
