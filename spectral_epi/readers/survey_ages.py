"""The ages of a survey's samples: exact, or bands, which may have gaps between them."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from ..base.errors import ModelError
from .ages import OLDEST_AGE, Label, parse_label
from .columns import Table, name_words
from .grid import fold
from .header import HEADER_ROWS

YEARS = {"years": 1.0, "months": 1 / 12, "weeks": 7 / 365.25, "days": 1 / 365.25}
_UNITS = {
    "months": r"months?|mos?|mons?|mn?ths?|mois|monat(?:en?)?|mes(?:es)?",
    "weeks": r"weeks?|wks?|semaines?|wochen?|semanas?",
    "days": r"days?|jours?|tag(?:en?)?|d[ií]as?",
}
_LETTERS = {"months": "m", "weeks": "w", "days": "d"}
_YEAR_WORD = r"\b(years?|yrs?|y|ans?|années|jahren?|años)\b"
_COMPLETED = re.compile(r"complet|birthday|révolu|vollendet|cumplid")
_EXACT = re.compile(r"exa[ck]t|mid|mean|median|cent(re|er)|mitt(e|ler)|moyen|milieu|medi[oa]")


def unit_named(text: str) -> str | None:
    """The unit shorter than a year that a column's name gives."""
    words = name_words(text)
    for unit, pattern in _UNITS.items():
        if re.search(rf"\b(?:{pattern})\b|^(?:age|alter|âge|edad) {_LETTERS[unit]}$", words):
            return unit
    return None


def unit_of(table: Table, age: int) -> str | None:
    """The unit shorter than a year that the header, the title or a column of units gives the ages."""
    if (unit := unit_named(table.names[age])) or re.search(_YEAR_WORD, name_words(table.names[age])):
        return unit
    lines = {row.line for row in table.rows if label_and_units(row[age])}
    for row in (row for row in table.grid.rows[:HEADER_ROWS] + table.grid.rows[-5:] if row.line not in lines):
        text = name_words(" ".join(row.cells))
        for unit, pattern in _UNITS.items():
            phrase = rf"\b(?:ages?|âges?|alter|edad(?:es)?) (?:\w+ ){{0,3}}?(?:in|en) (?:completed )?(?:{pattern})\b"
            if re.search(phrase, text) or re.fullmatch(rf"(?:in |en )?(?:{pattern})", name_words(row[age])):
                return unit
    return None


def _unit_in(text: str) -> tuple[str | None, str]:
    """The short unit that a label has, and the label without it."""
    for unit, pattern in _UNITS.items():
        stripped = re.sub(rf"(?<=[\d+])\s*(?:{pattern}|{_LETTERS[unit]})\b\.?(?: old)?", "", fold(text))
        if stripped != fold(text):
            return unit, stripped
    return None, text


def label_and_units(text: str) -> tuple[Label, str | None, str | None] | None:
    """A label that may name its unit, as "6-11 months" does, with the units of its two ends."""
    unit, stripped = _unit_in(text)
    if not unit:
        unit = "years" if re.search(_YEAR_WORD, name_words(text)) else None
        return (label, unit, unit) if (label := parse_label(text)) else None
    if mixed := re.fullmatch(
        r"(\d+)\s*(?:-|to|bis|à|a)\s*(<\s*)?(\d+)\s*(?:years?|yrs?|y|ans?|jahre?|años?)", stripped
    ):
        return Label(float(mixed[1]), float(mixed[3]), bool(mixed[2])), unit, "years"
    return (label, unit, unit) if (label := parse_label(stripped)) else None


def age_label(text: str) -> Label | None:
    """The label, in whatever unit, unless its number is too great for an age in years."""
    found = label_and_units(text)
    return found[0] if found and found[0].lower < OLDEST_AGE else None


def whole_ages(table: Table, age: int, labels: Sequence[Label]) -> str | None:
    """What bare ages mean: "exact", "completed", or None if they are whole numbers and the file does not say."""
    name, ages = fold(table.names[age]), {label.lower for label in labels}
    if any(lower % 1 for lower in ages) or _EXACT.search(name):
        return "exact"
    if _COMPLETED.search(name) or {0, 1, 2} <= ages:
        return "completed"
    return "exact" if table.grid.bare else None


def spans(
    labels: Sequence[Label], units: Sequence[tuple[float, float]], places: Sequence[str], completed: bool
) -> list[tuple[float, float]]:
    """The lower and upper age of each sample. `units` are the years in one unit, at either end of each label.

    Whether 0-4 ends at 4 or 5 is settled by where the bands that meet do so.
    """
    lowers = [label.lower * unit for label, (unit, _) in zip(labels, units, strict=True)]
    order = sorted(range(len(labels)), key=lowers.__getitem__)
    following = dict(pairwise(order))
    closed = {k: label.upper for k, label in enumerate(labels) if label.upper not in (None, math.inf)}
    stated = {k: upper for k, upper in closed.items() if upper is not None and not labels[k].exclusive}
    votes = [round(lowers[following[k]] / units[k][1] - upper, 6) for k, upper in stated.items() if k in following]
    extra = 0.0 if votes.count(0) > votes.count(1) else 1.0
    only_lower_limits = not closed and labels[order[-1]].upper == math.inf
    uppers = []
    for k, label in enumerate(labels):
        if only_lower_limits and k in following and not label.lower % 1:
            uppers.append(lowers[following[k]])
        elif label.upper is None:
            single_year = (completed or bool(closed)) and not label.lower % 1
            uppers.append(lowers[k] + units[k][1] if single_year else lowers[k])
        else:
            whole = k in stated and not label.upper % 1
            uppers.append((label.upper + extra if whole else label.upper) * units[k][1])
    for k, after in following.items():
        if uppers[k] > lowers[after] + 1e-9:
            raise ModelError(
                f"{places[after]}: the age bands overlap: one band ends at {uppers[k]:g} and the next starts at "
                f"{lowers[after]:g}. Mend the bands."
            )
    return list(zip(lowers, uppers, strict=True))
