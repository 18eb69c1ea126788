"""Numbers as they are typed, with either decimal mark."""

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SPACED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[ \u00a0\u202f'’][0-9]{3})+(?:[.,][0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]*)?")
_SWAP = str.maketrans(".,", ",.")


def number(text: str, decimal: str) -> float | None:
    """The value of `text` if `decimal` is the decimal mark and the other mark groups thousands; else None."""
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    text = text.replace("−", "-")
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^-0-9.,]", "", text)
    text = text.translate(_SWAP) if decimal == "," else text
    text = text.replace(",", "") if "," in text and _GROUPED.fullmatch(text) else text
    return float(text) if _PLAIN.fullmatch(text) else None


def readings(text: str, marks: Iterable[str] = ".,") -> set[float]:
    """Every value that `text` could have."""
    return {value for mark in marks if (value := number(text, mark)) is not None}


def decimal_marks(cells: Iterable[str], delimiter: str) -> str:
    """The decimal marks that a file may be using: both, if nothing settles what its points or commas mean."""
    cells = list(cells)
    commas = any(readings(cell) for cell in cells if "," in cell)
    if not commas and delimiter != ";":
        return "."
    proven = {
        mark
        for cell in cells
        for mark, other in (".,", ",.")
        if number(cell, mark) is not None and number(cell, other) is None
    }
    return "".join(sorted(proven)) or {";": "," if commas else ".,", ",": "."}.get(delimiter, ".,")
