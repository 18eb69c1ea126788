"""Mathematical symbols in ASCII, for streams whose encoding lacks them."""

from __future__ import annotations

import re
import unicodedata

_SIGNS = {"≤": "<=", "≥": ">=", "≡": "=", "≈": "~", "−": "-", "→": "->", "∫": "integral", "∞": "infinity", "ℝ": "R"}
_LATIN_SIGNS = {"±": "+/-", "×": "x"}  # which the usual code pages have
_SYMBOL = re.compile(f"[Α-ΡΣ-Ωα-ρσ-ω{''.join(_SIGNS)}]")


def _name(symbol: str) -> str:
    if symbol in _SIGNS:
        return _SIGNS[symbol]
    name = unicodedata.name(symbol).split()[-1].replace("LAMDA", "LAMBDA")
    return name.lower() if symbol.islower() else name.title()


def spelled_out(text: str) -> str:
    """Text with Greek letters by name, and mathematical signs in ASCII."""

    def spell(match: re.Match[str]) -> str:
        name, product = _name(match[0]), _SYMBOL.match(text, match.end())
        return f"{name} " if product and name.isalpha() else name

    return _SYMBOL.sub(spell, text)


def spell_unencodable(error: UnicodeError) -> tuple[str, int]:
    """An error handler for `codecs`. What cannot be spelled gets a backslash escape."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = spelled_out(error.object[error.start : error.end]).translate(str.maketrans(_LATIN_SIGNS))
    return text.encode("ascii", "backslashreplace").decode(), error.end
