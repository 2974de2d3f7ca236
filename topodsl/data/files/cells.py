"""What one cell holds: a number under either decimal mark, a time, a missing value or text."""

import datetime
import enum
import numbers
import re
from typing import Any

from topodsl.data.files.timestamps import is_stamp

_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {
    ord(odd): ord(plain)
    for odds, plain in (("\u2212\u2013", "-"), ("\u00a0\u2009\u202f", " "), ("\u2019", "'"))
    for odd in odds
}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    return re.compile(rf"[+-]?(?:{whole}(?:{fraction})?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}
_SWITCH = {"true": 1.0, "false": 0.0}
_MISSING = re.compile(
    r"[+-]?(?:nan|inf|infinity)|n/?a|<na>|nat|null|none|#n/a|#nv|#[\w/]+[!?]|#{3,}", re.IGNORECASE
)
_GARBLED = re.compile(r"[+-]?\d+[.,]\d[-+.,\d\seE]*")


class Kind(enum.Enum):
    EMPTY = enum.auto()
    MISSING = enum.auto()
    VALUE = enum.auto()
    TEXT = enum.auto()


def trimmed(cell: Any) -> str:
    """The cell as text, without the padding that exports leave."""
    return "" if cell is None else str(cell).rstrip("\0\x1a").strip()


def number(text: str, decimal: str) -> float | None:
    """The number that `text` stands for with this decimal mark, or None."""
    text = trimmed(text)
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if _NUMBER[decimal].fullmatch(text):
        return float(text.translate(_TO_PYTHON[decimal]))
    return _SWITCH.get(text.lower())


def kind(cell: Any) -> Kind:
    if isinstance(cell, numbers.Real | datetime.date | datetime.time | datetime.timedelta):
        return Kind.VALUE
    text = trimmed(cell)
    if not text:
        return Kind.EMPTY
    if number(text, ".") is not None or number(text, ",") is not None or is_stamp(text):
        return Kind.VALUE
    return Kind.MISSING if _MISSING.fullmatch(text) or _GARBLED.fullmatch(text) else Kind.TEXT


def described(cell: Any) -> str:
    """The words with which a message tells what this cell holds."""
    text = trimmed(cell)
    if not text:
        return "is empty"
    return f"holds {text if len(text) <= 40 else text[:40] + '…'!r}"
