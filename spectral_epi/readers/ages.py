"""Age labels, and the bands that a list of them makes."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

from ..base.errors import ModelError
from .grid import FORMULA, NOT_CALCULATED, quoted
from .numerals import readings

_N = r"(\d+(?:[.,]\d+)?)"
_TOP = r"(\d+(?:\.\d+)?|inf)"
OLDEST_AGE = 150  # in years; a bare number above this is a year or a code
_OLDEST = 1e5  # in any unit
_PREFIX = re.compile(r"^(?:(?:contact|participant|part|cnt|asfr|age[sd]?|gro?u?p|years?|from)[ _.:]*)+")
_YEARS = r"(?:years?|ans?|jahr(?:en?)?|a[ñn]os?)"
_ENGLISH = {  # for the words of French, German and Spanish labels
    r"^(?:de|von|entre) (?=\d)": "",
    r"\b(?:unter|moins d[e'’] ?|menos de|menor(?:es)? de)\s*": "under ",
    r"\b(?:und|oder|et|ou|y|o) (?:älter|mehr|darüber|plus|m[aá]s)\b": "+",
    r"\b(?:und|oder|et|ou|y|o) (?:jünger|weniger|moins|menos)\b": "and under",
    r"^ab (?=\d)": ">=",
    r"(?<=[\ds]) [àa] (?=\d|under)": "-",
}
_DATE = re.compile(
    r"\d{1,2}[-/. ][a-zäé]{3}\.?|[a-zäé]{3}[-/. ]+\d\d|\d{4}-\d\d-\d\d.*|\d\d?[/.]\d\d?[/.]\d{2,4}", re.I
)


@dataclass(frozen=True)
class Label:
    lower: float
    upper: float | None = None  # as written; None for a bare age, inf for an open band
    exclusive: bool = False  # known not to include `upper`

    def end(self, extra: float) -> float | None:
        """Where the band ends; None for a bare age. `extra` is 1 if 0-4 ends at 5, and 0 if at 4."""
        return self.upper if self.upper is None or self.exclusive else self.upper + extra


@lru_cache(maxsize=4096)
def parse_label(text: str) -> Label | None:
    text = text.strip().lower().replace("&lt;", "<").replace("&gt;", ">")
    if re.fullmatch(r"\d+(?:\.\d+)?(?:e[-+]\d+)?", text):
        return Label(float(text)) if float(text) < _OLDEST else None
    text = re.sub(r"^contact\.age\.group\.(?=\.|\d+\.$)", "x", text)  # socialmixr's prefix, after R renames it
    text = _PREFIX.sub("", text)
    for words, english in _ENGLISH.items():
        text = re.sub(words, english, text)
    if mangled := re.fullmatch(r"x\.(\d+)\.+(\d+|inf)\.", text):  # R's name for [0,5)
        return Label(float(mangled[1]), float(mangled[2]), True)
    if mangled := re.fullmatch(rf"x(\d+)\.+(\d*)(?:\.{_YEARS})?", text):  # for 0-4 and 70+
        text = f"{mangled[1]}-{mangled[2]}" if mangled[2] else f"{mangled[1]}+"
    text = re.sub(rf"^x\.(?=\d+(\.{_YEARS})?$)", "<", text)
    text = re.sub(r"[ ._]*(?<![a-z])(?:ans?|jahr(?:en?)?|a[ñn]os?)\b(?: alt)?|(?<=\d)-?jährige?", "", text)
    text = re.sub(r"^(?:age[sd]?|x|y)[ _.]*|[ ._]*(?:years?(?: old)?|yrs?|y)\b", "", text).strip()
    text = re.sub(r"\s*(?:[-‐‑‒–—−_ð]|to|bis)\s*", "-", text)
    if match := re.fullmatch(rf"[\[(]\s*(\d+(?:\.\d+)?)\s*[,;-]\s*{_TOP}\s*([\])])", text):
        return Label(float(match[1]), float(match[2]), match[3] == ")")
    forms = {
        "bare": _N,
        "range": rf"{_N}-{_N}|(\d\d?) (\d\d?)",
        "up to": rf"{_N}-(?:<|under|less than)\s*{_N}",
        "open": rf"{_N}\s*-?(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more|up))|(?:>=|≥|ge)\s*{_N}",
        "below": rf"(?:<|under|less than|lt)\s*{_N}",
        "through": rf"(?:<=|≤|le)\s*{_N}|{_N}\s*(?:and|or|&) (?:under|younger|less|below)",
    }
    for form, pattern in forms.items():
        if match := re.fullmatch(pattern, text):
            ages = [float(group.replace(",", ".")) for group in match.groups() if group]
            labels = {"bare": Label(ages[0]), "range": Label(ages[0], ages[-1]), "open": Label(ages[0], math.inf)}
            labels |= {"below": Label(0.0, ages[0], True), "through": Label(0.0, ages[0] + 1, True)}
            labels["up to"] = Label(ages[0], ages[-1], True)
            return labels[form] if ages[0] <= ages[-1] < _OLDEST else None
    return None


def is_band(text: str) -> bool:
    """Whether it is a label of ages that could not be a number."""
    return bool(parse_label(text)) and not readings(text)


def age_cells(cells: Sequence[str]) -> list[int]:
    """The places of those that are labels of ages."""
    return [k for k, cell in enumerate(cells) if parse_label(cell)]


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def refuse_date(text: str, place: str) -> None:
    if is_date(text):
        raise ModelError(
            f"{place}: {text!r} is a date; a spreadsheet has rewritten an age band. "
            "Type it again as text, such as '5-9."
        )


def require_label(text: str, place: str) -> Label:
    if label := parse_label(text):
        return label
    refuse_date(text, place)
    if text == FORMULA:
        raise ModelError(f"{place}: {NOT_CALCULATED}")
    if not text:
        raise ModelError(f"{place}: the age is missing. Fill it in.")
    raise ModelError(f"{place}: {quoted(text)} is not an age or an age band. Write it as 5, 5-9, [5,10) or 70+.")


@dataclass(frozen=True)
class Bands:
    order: list[int]  # of the labels, youngest first
    ages: list[float]
    end: float | None  # of the last band: None if its label does not say


def _gap(place: str, start: float, stop: float) -> ModelError:
    return ModelError(
        f"{place}: there is a gap in the ages, from {start:g} to {stop:g}. "
        "Add the missing row, or write each band as a range."
    )


def check_even(labels: Sequence[Label], places: Sequence[str]) -> None:
    """Vital rates come in even steps, after 0 and 1 if abridged, so one double step is a missing row wherever it is."""
    if any(label.upper is not None for label in labels[1:-1]):
        return
    ages = [label.lower for label in labels]
    start = 2 if ages[:3] == [0, 1, 5] else 0
    steps = [b - a for a, b in pairwise(ages[start:])]
    if len(steps) > 3 and steps.count(step := min(steps)) == len(steps) - 1 and 2 * step in steps:
        k = start + steps.index(2 * step)
        raise _gap(places[k + 1], ages[k] + step, ages[k + 1])


def _check_spacing(labels: Sequence[Label], places: Sequence[str]) -> None:
    """Bare ages give no upper limits, but a missing row shows as one long step among equal ones."""
    steps = [b.lower - a.lower for a, b in pairwise(labels)]
    for k in range(1, len(steps) - 1):
        regular = steps[max(k - 2, 0) : k] + steps[k + 1 : k + 3]
        if labels[k].upper is None and steps[k - 1] == steps[k + 1] < steps[k] and regular.count(steps[k + 1]) > 2:
            raise _gap(places[k + 1], labels[k].lower + steps[k - 1], labels[k + 1].lower)


def _subtotals(labels: Sequence[Label], extra: float) -> set[int]:
    """The bands that two or more others fill exactly."""
    bare = sorted(label.lower for label in labels if label.upper is None)
    steps = {b - a for a, b in pairwise(bare)}
    step = steps.pop() if len(steps) == 1 else 1.0
    ends = [label.lower + step if (end := label.end(extra)) is None else end for label in labels]
    spans = sorted((label.lower, end) for label, end in zip(labels, ends, strict=True))
    found = set()
    for k, label in enumerate(labels):
        reached = {label.lower}
        for span in spans if label.upper is not None else ():
            if span[0] in reached and span != (label.lower, ends[k]):
                reached.add(span[1])
        if ends[k] > label.lower and ends[k] in reached:
            found.add(k)
    return found


def finest(labels: Sequence[Label]) -> list[int]:
    """The labels to keep, where a table has groups of ages as well as their parts."""
    dropped = max(_subtotals(labels, 1.0), _subtotals(labels, 0.0), key=len)
    return [k for k in range(len(labels)) if k not in dropped]


def all_ages(labels: Sequence[Label]) -> int | None:
    """The index of a band within which two or more others, and all of them, begin."""
    first, last = min(label.lower for label in labels), max(label.lower for label in labels)
    spanning = [k for k, label in enumerate(labels) if label.lower == first and (label.upper or 0) >= last > first]
    return spanning[0] if len(spanning) == 1 and len(labels) > 2 else None


def bands_of(labels: Sequence[Label], places: Sequence[str]) -> Bands:
    """Whether 0-4 ends at 4 or 5 is settled by where the next band starts, the same way throughout."""
    order = sorted(range(len(labels)), key=lambda k: labels[k].lower)
    labels, places = [labels[k] for k in order], [places[k] for k in order]
    if all(label.upper == math.inf for label in labels):  # 0-, 5-, 15- are lower limits
        labels[:-1] = [Label(label.lower) for label in labels[:-1]]
    if len(labels) > 1 and labels[0].upper == math.inf and labels[1].lower == labels[0].lower + 1:
        labels[0] = replace(labels[0], upper=None)  # 12- at the head of a fertility table means 12 and under
    pairs = list(zip(labels, labels[1:], places[1:], strict=False))
    votes = [b.lower - a.upper for a, b, _ in pairs if a.upper is not None and not a.exclusive]
    extra = 0.0 if votes.count(0) > votes.count(1) else 1.0
    for before, after, place in pairs:
        if after.lower == before.lower:
            raise ModelError(f"{place}: age {after.lower:g} is given twice. Remove one.")
        if before.upper is None and after.upper not in (None, math.inf) and after.lower > before.lower + 1:
            raise _gap(place, before.lower + 1, after.lower)  # among ranges, a bare age is a single year
        if (end := before.end(extra)) is not None and end != after.lower:
            fault = "there is a gap in the ages" if end < after.lower else "the age bands overlap"
            raise ModelError(
                f"{place}: {fault}: one band ends at {end:g} and the next starts at {after.lower:g}. Mend the bands."
            )
    _check_spacing(labels, places)
    return Bands(order, [label.lower for label in labels], labels[-1].end(extra))
