"""Age labels with words that the readers do not know. Their place among the other labels tells what they mean."""

import math
import re
from collections import Counter
from dataclasses import replace
from itertools import zip_longest

from .ages import OLDEST_AGE, Label, is_date
from .columns import AGE_WORD, is_summary, name_words
from .grid import Grid, Row, quoted
from .header import HEADER_ROWS, first_wide_row
from .numerals import readings
from .survey_ages import age_label, label_and_units

_WITH_UNIT = re.compile(r"(\d{1,3}(?: ?[-–—~〜] ?\d{1,3})?\+?) ?([^\x00-@\s–—〜][^\d\s]*)")  # as in 5-9 anni
_ONE_NUMBER = re.compile(r"(?![<≤])(?=>|.*[^\W\d].*[^\W\d])\D*(\d{1,3})[^\d%]*")  # with two letters or more, or after >
_ADULT = 15  # ages go at least this far; doses, waves and other small counts with a word do not
_HEADING = 5  # the cells at the start of a row or column that may name it


def _next_age(labels: list[Label]) -> tuple[float, float] | None:
    """The last age that the labels name, and the least at which a further band begins; None if they are no ages."""
    closed = [label for label in labels if label.upper != math.inf]
    starts = [label.lower for label in closed]
    last = max(closed, key=lambda label: label.lower, default=Label(0))
    if last.upper is not None:
        meets = any(label.upper in starts and not label.exclusive and label.upper != label.lower for label in closed)
        return last.upper, last.upper + (not (last.exclusive or meets))
    in_order = sorted(starts) in (starts, starts[::-1]) or len(starts) > _ADULT
    return (last.lower, last.lower + 1) if len(starts) > 1 and in_order else None


def _without_unit(unknown: list[str]) -> dict[str, str]:
    """Labels such as "5-9 anni", without their word. After a single number the word must recur, or it may be "over"."""
    matches = [match for text in unknown if (match := _WITH_UNIT.fullmatch(text))]
    words = Counter(match[2] for match in matches)
    last = max((int(match[1]) for match in matches if match[1].isdigit()), default=0)
    plain = {
        match[0]: re.sub("[~〜]", "-", match[1])
        for match in matches
        if not match[1].isdigit() or words[match[2]] > 1 or 0 < int(match[1]) < last
    }
    return plain if len(set(plain.values())) == len(plain) > 1 and all(map(age_label, plain.values())) else {}


def _open_band(unknown: list[str], last: float, following: float) -> dict[str, str]:
    """The one label that goes on from the others, as "85 and over" and "over 84" do.

    After a gap its number must come first, unlike that of a rate "per 100".
    """
    numbers = {text: int(match[1]) for text in unknown if (match := _ONE_NUMBER.fullmatch(text))}
    found = {
        text: f"{max(number, following):g}+"
        for text, number in numbers.items()
        if number in (last, following) or (following < number < OLDEST_AGE and text[0].isdigit())
    }
    return found if len(found) == 1 else {}


def _rewritten(texts: list[str]) -> dict[str, str]:
    """What to write for the labels of one row or column, if it has ages."""
    unknown = [text for text in texts if _WITH_UNIT.fullmatch(text) or _ONE_NUMBER.fullmatch(text)]
    unknown = [text for text in unknown if not (label_and_units(text) or is_date(text) or is_summary(text))]
    if not unknown:
        return {}
    plain = _without_unit(unknown)
    labels = [label for text in texts if (label := age_label(plain.get(text, text)))]
    if not (top := _next_age(labels)) or (plain and not _ADULT <= top[1] < OLDEST_AGE):
        return {}
    if any(label.upper == math.inf and label.lower >= top[1] for label in labels):
        return plain
    return plain | _open_band([text for text in unknown if text not in plain], *top)


def _is_headed_as_ages(texts: list[str]) -> bool:
    named = any(re.search(rf"\b{AGE_WORD}\b", name_words(text)) for text in texts[:_HEADING])
    return named and sum(bool(re.search(r"\d", text)) for text in texts[: 2 * _HEADING]) > 1


def _notes(name: str, rewritten: dict[str, str]) -> list[str]:
    return [
        f"{name}: {quoted(old)} is taken as the open band {new}. If it is, write it so."
        if new.endswith("+") and not old.startswith(new)
        else f"{name}: labels such as {quoted(old)} are taken as ages in years. If they are, write them as {new}."
        for old, new in {new.endswith("+"): (old, new) for old, new in reversed(rewritten.items())}.values()
    ]


def with_plain_labels(grid: Grid) -> Grid:
    """With "5-9" for "5-9 anni", and "100+" for one number and some words that go on from the last band."""
    rows = [row for row in grid.rows[first_wide_row(grid) :] if row.filled > 1]
    while rows and not any(map(readings, rows[-1].cells)):  # notes under the table
        rows.pop()
    columns = zip_longest(*(row.cells for row in rows), fillvalue="")
    lines = [list(dict.fromkeys(line)) for line in (*columns, *(row.cells for row in rows[:HEADER_ROWS]))]
    named = [line for line in lines if _is_headed_as_ages(line)]
    rewritten: dict[str, str] = {}
    for line in named or lines:
        rewritten |= _rewritten(line)
    if not rewritten:
        return grid
    plain = [Row(row.line, [rewritten.get(cell, cell) for cell in row.cells]) for row in grid.rows]
    return replace(grid, rows=plain, notes=tuple(_notes(grid.name, rewritten)))
