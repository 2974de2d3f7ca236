"""What the heading of a column says about time: whether it names a time, and in which unit."""

import re
import unicodedata

from topodsl.tables.table import Table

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
    r"t|ts|tout|\w*(?:time|stamp|zeit)s?|zeitstempel|date|datum|elapsed|epoch|utc|tiempo|fecha"
    r"|hora|temps|heure|tempo|tijd|tid|czas|aika|время|дата|时间|時間|時刻|日時|시간"
)
_COUNTER_WORD = re.compile(r"k|n|i|id|no|nr|(?:sample|scan|step|row|record|count|tick)s?|index|idx")
_BRACKETS = re.compile(r"[(\[]\s*([^()\[\]\d\s][^()\[\]]*?)\s*[)\]]$")


def words(name: str) -> list[str]:
    """The words of a name in lower case, without digits: "timeMs_2" has "time" and "ms"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def names_time(name: str) -> bool:
    """Whether the name holds a word for time, or ends in a unit of time."""
    found = words(name)
    unit = bool(found) and found[-1] in _SECONDS and "/" not in name
    return unit or any(map(_TIME_WORD.fullmatch, found))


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
    for found in run_together, *others:
        if len(found) == 1 and found[0] in _SECONDS:
            return found[0], _SECONDS[found[0]]
    bracketed = _BRACKETS.search(name)
    return (bracketed[1] if bracketed else ""), None
