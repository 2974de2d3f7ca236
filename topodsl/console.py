"""Make text safe for standard output, which may be as limited as a Windows pipe in cp1252."""

from __future__ import annotations

import re
import sys
import unicodedata

_ASCII_SPELLINGS = {
    "−": "-",
    "–": "-",
    "·": "*",
    "×": "x",
    "⊗": "x",
    "′": "'",
    "≻": ">",
    "≺": "<",
    "⟨": "<",
    "⟩": ">",
    "ᵀ": "'",
    "²": "^2",
    "³": "^3",
    "⁻": "^-",
    "⁺": "+",
    "½": "1/2",
    "…": "...",
    "‖": "||",
    "≤": "<=",
    "≥": ">=",
    "⪯": "<=",
    "⪰": ">=",
    "≠": "!=",
    "≈": "~",
    "±": "+/-",
    "∞": "inf",
    "→": "->",
    "⇒": "=>",
    "←": "<-",
    "↔": "<->",
    "√": "sqrt ",
    "∑": "sum",
    "∈": "in",
    "λ": "lambda",
    "Λ": "Lambda",
    "°": "deg",
}
"""The signs whose spelling `_in_ascii` cannot work out from their Unicode name or form."""

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str, encoding: str | None = None) -> str:
    """``text``, with each sign that the encoding lacks spelt out: ξ as xi, and ≤ as <=.

    The encoding is by default that of standard output. Control characters other than tabs and line
    feeds are escaped, since text from a file could otherwise send commands to the terminal.
    """
    if not encoding:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = _CONTROL_CHARACTER.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
    if _fits(text, encoding):
        return text
    return "".join(sign if _fits(sign, encoding) else _in_ascii(sign) for sign in text)


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def _in_ascii(sign: str) -> str:
    """A sign's listed spelling, its Greek name, its form without accents, or else its escape."""
    if sign in _ASCII_SPELLINGS:
        return _ASCII_SPELLINGS[sign]
    match unicodedata.name(sign, "").split():
        case ["GREEK", case, "LETTER", name]:
            return name.lower() if case == "SMALL" else name.title()
    decomposed = unicodedata.normalize("NFKD", sign)
    unaccented = "".join(c for c in decomposed if not unicodedata.combining(c))
    if unaccented.isascii():
        return unaccented
    return sign.encode("ascii", "backslashreplace").decode()
