"""Make text safe for standard output, which may be as limited as a Windows pipe in cp1252."""

from __future__ import annotations

import re
import sys
import unicodedata

_PLAIN = {
    **dict(zip("−–·×⊗′≻≺⟨⟩", "--*xx'><<>", strict=True)),
    **{"ᵀ": "'", "²": "^2", "³": "^3", "⁻": "^-", "⁺": "+", "½": "1/2", "…": "...", "‖": "||"},
    **{"≤": "<=", "≥": ">=", "⪯": "<=", "⪰": ">=", "≠": "!=", "≈": "~", "±": "+/-", "∞": "inf"},
    **{"→": "->", "←": "<-", "↔": "<->", "√": "sqrt ", "∑": "sum", "∈": "in", "λ": "lambda"},
    **{"Λ": "Lambda", "°": "deg"},
}

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str, encoding: str | None = None) -> str:
    """``text``, with each sign that the encoding lacks spelt out: ξ as xi, and ≤ as <=.

    The encoding is by default that of standard output. Control characters other than tabs and line
    feeds are escaped, since text from a file could otherwise send commands to the terminal.
    """
    encoding = encoding or getattr(sys.stdout, "encoding", None) or "utf-8"
    text = _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)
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
    if sign in _PLAIN:
        return _PLAIN[sign]
    match unicodedata.name(sign, "").split():
        case ["GREEK", case, "LETTER", name]:
            return name.lower() if case == "SMALL" else name.title()
    bare = "".join(c for c in unicodedata.normalize("NFKD", sign) if not unicodedata.combining(c))
    return bare if bare.isascii() else sign.encode("ascii", "backslashreplace").decode()
