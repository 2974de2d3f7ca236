"""What the heading of a column says about time: whether it names a time, and in which unit."""

import re
import unicodedata
from collections.abc import Sequence

from topodsl.data.files.cells import Kind, kind
from topodsl.data.files.columns import bare
from topodsl.data.files.table import Table

_SECONDS = {
    word: seconds
    for seconds, words in {
        1e-9: "ns nsec nanos nanosecond nanoseconds",
        1e-6: "us μs usec μsec micros microsecond microseconds",
        1e-3: "ms msec millis millisec millisecond milliseconds",
        1.0: "s sec secs sek second seconds sekunden",
        60.0: "min mins minute minutes minuten",
        3600.0: "h hr hrs hour hours std stunden",
        86400.0: "d day days tage",
    }.items()
    for word in words.split()
}
_TIME_WORD = re.compile(
    r"t|ts|tout|\w*(?:time|stamp|zeit)s?|zeitstempel|date|datenum|datum|elapsed|epoch|utc|tiempo|fecha"
    r"|hora|temps|heure|tempo|tijd|tid|czas|aika|время|дата|时间|時間|時刻|日時|시간"
)
_PLAIN = re.compile(r"(?:t|time|timestamp|datetime|elapsedtime)(?:/?(?:s|sec|seconds|ms|min))?")
_TEMPERATURE = re.compile(r"T_?(?:s|min|out)?\d*")
_COUNTER_WORD = re.compile(r"k|n|i|id|no|nr|(?:sample|scan|step|row|record|count|tick)s?|index|idx")
_BRACKETS = re.compile(r"[(\[]\s*([^()\[\]\d\s][^()\[\]]*?)\s*[)\]]$")


def words(name: str) -> list[str]:
    """The words of a name in lower case, without digits: "timeMs_2" has "time" and "ms"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def own_words(name: str) -> list[str]:
    """The words of a name, less its struct and its unit of time. A column of a matrix has none."""
    field = "" if re.search(r"\[\d+\]$", name) else re.sub(r"^.*\.(?=[A-Za-z])", "", name)
    return [word for word in words(field) if word not in _SECONDS]


def plainly_named(table: Table, signals: Sequence[int]) -> int | None:
    """The first column that is plainly named as time and is no signal."""
    for names in table.headings:
        over = [kind(names[at]) if at < len(names) else Kind.EMPTY for at in signals]
        if names is not table.names and set(over) != {Kind.TEXT}:
            continue  # this row is a title or a setting, such as "Time,10:32"
        for at, name in enumerate(names[: len(table.columns)]):
            temperature = at > 0 and _is_temperature(name)
            if at not in signals and _PLAIN.fullmatch(bare(name)) and not temperature:
                return at
    return None


def _is_temperature(name: str) -> bool:
    return _TEMPERATURE.fullmatch(_BRACKETS.sub("", name).strip()) is not None


def names_only_time(name: str) -> bool:
    """Whether the name has only words for time and its units, as "Date/Time" and "tout" do."""
    found = [word for word in own_words(name) if word != "in"]
    return bool(found) and all(map(_TIME_WORD.fullmatch, found)) and not _is_temperature(name)


def is_time_of(name: str, signal: str) -> bool:
    """Whether a time column is named after a signal, as "t_u" is, or is in the same struct."""
    holder, dot, _ = name.rpartition(".")
    word = "(?:t|time|timestamp|datetime|date|zeit)"
    own = re.escape(re.sub(r"\W*valuey?$", "", bare(signal)))
    after = bool(own) and re.fullmatch(rf"{word}\W*{own}|{own}\W*{word}", bare(name))
    return bool(after) or bool(dot) and signal.startswith(holder + dot)


def names_time(name: str) -> bool:
    """Whether the name holds a word for time, or ends in a unit of time."""
    found = words(name)
    unit = bool(found) and found[-1] in _SECONDS and "/" not in name
    return not _is_temperature(name) and (unit or any(map(_TIME_WORD.fullmatch, found)))


def names_counter(name: str) -> bool:
    """Whether the name ends in a word for a count of samples."""
    return any(map(_COUNTER_WORD.fullmatch, words(name)[-1:]))


def stated_unit(table: Table, position: int) -> tuple[str, float | None]:
    """The unit in a column's name or in a row of units, and its length in seconds.

    The unit is "" if none is stated, and the length is None if it is no known unit of time.
    """
    name = table.name(position)
    others = [words(row[position]) for row in table.headings[1:] if position < len(row)]
    run_together = [re.sub(r"^time|^t(?=ms|min|sec)", "", word) for word in words(name)[-1:]]
    rate = "/" in name and not names_only_time(name)
    for found in () if rate else (run_together, *others):
        if len(found) == 1 and found[0] in _SECONDS:
            return found[0], _SECONDS[found[0]]
    bracketed = _BRACKETS.search(name)
    return (bracketed[1] if bracketed else ""), None
