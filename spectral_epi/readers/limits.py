"""Columns that give the upper limit or the width of each age band."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from ..base.errors import ModelError
from .ages import Label, parse_label
from .columns import AGE_WORD, Table, is_key_name, name_words
from .grid import EMPTY, fold
from .numerals import readings

_UPPER = re.compile(
    r"\b(to|end(ing|e)?|max(imum)?|upper|upp?r?|u[bl]?|hi(gh(er|est)?)?|top|stop|until|till?|thr(ough|u)|last|oldest"
    r"|bis|ober\w*|höchst\w*|hasta|fin(al)?|sup(erior|érieure?)?|máx(im[oa])?|à)\b"
)
_WIDTH = re.compile(r"\b(\w*width|span|len(gth)?|interval|\w*breite|largeur|amplitude?|ancho|anchura)\b")
_FILLER = re.compile(rf"\b({AGE_WORD}|gro?u?p|band|class|bin|limit|bound|lim|interval|in|years?|yrs?|of|the|de|d)\b")
_OPEN = {*EMPTY, "inf", "+", "∞", "-1"}


def _is_named(name: str, pattern: re.Pattern[str]) -> bool:
    """Whether the name has such a word, and otherwise only words about age bands."""
    words = name_words(name)
    return bool(pattern.search(words)) and not _FILLER.sub("", pattern.sub("", words)).strip()


def _starts_and_values(table: Table, age: int, column: int) -> list[tuple[float, float, float]]:
    """For each age but the last: that age, the next, and the number in the column."""
    values = {
        label.lower: min(numbers)
        for row in table.rows
        if (label := parse_label(row[age])) and (numbers := readings(row[column], table.grid.marks))
    }
    return [(start, following, values[start]) for start, following in pairwise(sorted(values))]


def _is_upper(table: Table, age: int, column: int, by_numbers: bool) -> bool:
    name = table.names[column]
    if not (by_numbers or _is_named(name, _UPPER)):
        return False
    rows = _starts_and_values(table, age, column)
    if _is_named(name, _UPPER):  # a bare "upper" may be the end of a confidence interval
        within = sum(start <= value <= following for start, following, value in rows)
        return bool(re.search(rf"\b{AGE_WORD}\b", name_words(name))) or 2 * within > len(rows)
    meets = sum(start < value and following - 1 <= value <= following for start, following, value in rows)
    return meets > 1 and 2 * meets >= len(rows) and all(start <= value <= following for start, following, value in rows)


def upper_columns(table: Table, age: int) -> list[int]:
    """Those that are named as upper limits."""
    return [k for k in range(len(table.names)) if k != age and _is_upper(table, age, k, False)]


def _limits(table: Table, column: int) -> list[float]:
    return [math.inf if fold(row[column]) in _OPEN else table.grid.value(row, column) for row in table.rows]


def _with_uppers(table: Table, labels: list[Label], column: int) -> list[Label]:
    limits = _limits(table, column)
    for row, label, limit in zip(table.rows, labels, limits, strict=True):
        if limit < label.lower:
            raise ModelError(f"{table.grid.place(row, column)}: the band ends before it starts. Correct it.")
    exclusive = bool(re.search(r"\b(excl\w*|under|unter|below)\b", name_words(table.names[column])))
    return [Label(label.lower, limit, exclusive) for label, limit in zip(labels, limits, strict=True)]


def _with_widths(table: Table, labels: list[Label], age: int, column: int) -> list[Label] | None:
    """None unless the column is named as a width, or its numbers lead from each age to the next."""
    steps = _starts_and_values(table, age, column)
    widths = {width for _, _, width in steps}
    within = sum(start + width <= following + 1e-9 for start, following, width in steps)
    named = _is_named(table.names[column], _WIDTH) and table.numeric(column)
    meets = sum(math.isclose(start + width, following) for start, following, width in steps)
    centred = sum(math.isclose(a + (one + other) / 2, b) for (a, b, one), (_, _, other) in pairwise(steps))
    fits = meets > 1 and within == len(steps)
    named = named and 2 * max(within, centred) >= len(steps)  # a "length" may be that of a body
    if not (named or (fits and 2 * meets >= len(steps) and widths != {1})):
        return None
    halves = any(label.lower % 1 == 0.5 for label in labels) and all(width % 1 == 0 for width in widths)
    middle = centred > meets or halves or re.search(r"mid|cent|mitte|milieu|medi", fold(table.names[age]))
    return [
        Label(max(label.lower - width / 2, 0), label.lower + width / 2, True)
        if middle and width < math.inf
        else Label(label.lower, label.lower + width, True)
        for label, width in zip(labels, _limits(table, column), strict=True)
    ]


def with_limits(table: Table, age: int, labels: list[Label], spare: Sequence[int] = ()) -> list[Label]:
    """Bare ages with the upper limits that another column gives.

    The `spare` columns, which have no other use, are judged by their numbers too, and may hold widths.
    """
    if any(label.upper is not None for label in labels):
        return labels
    spare = [k for k in spare if table.names[k] and not is_key_name(table.names[k])]
    uppers = upper_columns(table, age) or [k for k in spare if _is_upper(table, age, k, True)]
    if len(uppers) == 1 or (uppers and spare):
        return _with_uppers(table, labels, uppers[0])
    return next(filter(None, (_with_widths(table, labels, age, k) for k in spare)), labels)
