"""The numbers positive and tested in each row of a survey, which may stand for one person."""

import math
import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from ..base.errors import ModelError
from .by_age import data_rows
from .columns import Table, is_summary, name_words
from .grid import EMPTY, Row, fold, quoted
from .numerals import readings
from .survey_ages import label_and_units

_POSITIVE = r"(s[eé]ro[ -]?)?pos(iti(ves?|fs?|v[oa]s?|v))?"
_NEGATIVE = r"(s[eé]ro[ -]?)?n[eé]g(ati(ves?|fs?|v[oa]s?|v))?"
_NAMES = {
    "positive": rf"(n[ _.]?)?{_POSITIVE}",
    "negative": rf"(n[ _.]?)?{_NEGATIVE}",
    "tested": r"(n[ _.]?)?(tested|tot(al)?|samples?([ _.]size)?)|n",
    "result": r"((test|igg|sero)[ _.]?)?(result|status|outcome)|igg|immune|résultat|ergebnis|befund|resultado",
    "frequency": r"n|counts?|freq(uency)?|number|people|persons|anzahl|effectif|nombre|número|frecuencia",
}
_COUNTING = rf"(?:{_NAMES['frequency']}|num|no|nb|nr|total|of|de|samples?|tests?|tested)"
_SERVES_AS_WELL = {"positive": "result", "negative": "tested", "tested": "negative"}
_RESULTS = {
    1: re.compile(rf"1([.,]0+)?|\+|{_POSITIVE}|true|t|yes|y|reactive|detected|immune|oui|vrai|ja|wahr|s[ií]|verdadero"),
    0: re.compile(rf"0([.,]0+)?|-|{_NEGATIVE}|false|f|no|n|non[ -]?reactive|not detected|non|faux|nein|falsch|falso"),
}
_NOT_SAMPLED = {*EMPTY, "—", "not sampled", "not tested", "nd", "n.d."}
_NO_RESULT = re.compile(
    r"[eéä]quiv\w*|equívoco|borderline|in(determin|conclus)\w*|unknown|grenzwertig|douteux|dudoso|\+/-|\?"
)


@dataclass(frozen=True)
class Counts:
    table: Table  # the rows that count
    values: list[tuple[float, float]]  # the numbers positive and tested in each
    columns: list[int]
    pooled: bool  # whether rows of one age are to be added up


def _plainly_named(table: Table, key: str) -> list[int]:
    return [k for k, own in enumerate(table.names) if re.fullmatch(_NAMES[key], fold(own))]


def columns_for(table: Table, key: str, name: Any) -> list[int]:
    """A count that no column is plainly named for may have words for a number around its name, as num_positive has."""
    if name is not None:
        return [table.find(name, key)]
    plain = _plainly_named(table, key)
    if plain or key not in _SERVES_AS_WELL or _plainly_named(table, _SERVES_AS_WELL[key]):
        return plain
    pattern = rf"(?:{_COUNTING} )*(?:{_NAMES[key]})(?: (?:n|counts?|total|samples|tests))?"
    return [k for k, own in enumerate(table.names) if "%" not in own and re.fullmatch(pattern, name_words(own))]


def _check_totals(table: Table, hits: int, misses: int, totals: int) -> None:
    """Equivocal results make the two ways of counting the tested differ, and only the user can choose."""
    for row in table.rows:
        some, others, total = (table.grid.value(row, k) for k in (hits, misses, totals))
        if some + others != total:
            raise ModelError(
                f"{table.grid.place(row)}: {some:g} positive and {others:g} negative do not make {total:g} tested. "
                f'Set either negative = "{table.title(misses)}" or tested = "{table.title(totals)}".',
                "tested",
            )


def counts_by_age(table: Table, age: int, hits: int, negative: Any, tested: Any) -> Counts:
    grid = table.grid
    totals = [] if negative is not None and tested is None else columns_for(table, "tested", tested)
    others = totals or columns_for(table, "negative", negative)
    rest = table.only(others, "has no one column of the number tested, or negative", "tested")
    if len({age, hits, rest}) < 3:
        raise ModelError(f"{grid.name}: the ages and the two counts need a column each. Name three.", "positive")

    def unsampled(row: Row) -> bool:
        cells = {"" if fold(row[k]) in _NOT_SAMPLED else row[k] for k in (hits, rest)}
        return cells == {""} or (cells == {"", "0"} and bool(totals))

    table = data_rows(table, age, hits, label_and_units)
    table = replace(table, rows=[row for row in table.rows if not unsampled(row)] or table.rows)
    if totals and (negative is None) == (tested is None):
        for misses in columns_for(table, "negative", negative)[:1]:
            _check_totals(table, hits, misses, rest)
    values = []
    for row in table.rows:
        some = grid.value(row, hits)
        total = grid.value(row, rest) + (0 if totals else some)
        if some > total or some % 1 or total % 1:
            raise ModelError(
                f"{grid.place(row)}: {some:g} positive of {total:g} tested. Give whole numbers of people, not shares."
            )
        values.append((some, total))
    used = [hits, rest, *columns_for(table, "negative", None), *columns_for(table, "tested", None)]
    return Counts(table, values, used, all(total == 1 for _, total in values))


def _result(text: str) -> int | None:
    return next((value for value, pattern in _RESULTS.items() if pattern.fullmatch(fold(text))), None)


def _only_numbers_rows(table: Table, column: int) -> bool:
    """Whether a column such as `sample` or `n` has each row's number or code, and not a count."""
    values = [min(readings(row[column]), default=math.nan) for row in table.rows]
    rising = all(a < b for a, b in pairwise(values))
    return not table.numeric(column) or (len(values) > 9 and (rising or len(set(values)) == len(values) > 30))


def lists_people(table: Table, hits: int) -> bool:
    """Whether the column holds results, and no other the number tested."""
    cells = [row[hits] for row in table.rows if fold(row[hits]) not in EMPTY]
    results = sum(_result(cell) is not None for cell in cells)
    if results and not any(map(readings, cells)):
        return True
    counts = columns_for(table, "tested", None) + columns_for(table, "negative", None)
    coded = len(set(cells)) <= 3 < len(cells) / 3  # such as 1 and 2, which is refused with its cause
    return all(_only_numbers_rows(table, k) for k in counts) and (results > 0.9 * len(cells) or (coded and not counts))


def counts_by_person(table: Table, age: int, hits: int) -> Counts:
    """A row for each person; or for each age and result, with the number of people in another column."""
    grid, rows = table.grid, [row for row in table.rows if row.filled > 1]
    rows = [row for row in rows if _result(row[hits]) is not None or not (is_summary(row[age]) or is_summary(row[0]))]
    signs = any(row[hits] == "+" for row in rows)
    known = [
        row
        for row in rows
        if fold(row[age]) not in EMPTY
        and not is_summary(row[age])
        and (fold(row[hits]) not in EMPTY or (signs and row[hits] == "-"))
        and not _NO_RESULT.fullmatch(fold(row[hits]))
    ]
    for row in known:
        if _result(row[hits]) is None:
            raise ModelError(
                f"{grid.place(row, hits)}: {quoted(row[hits])} is not one person's result. Write 1 for positive and 0 "
                "for negative; if the rows are counts, name the column of the number tested.",
                "positive",
            )
    if not known:
        raise ModelError(f"{grid.name} has nobody with both an age and a result. Check the columns.", "positive")
    note = f"{grid.name}: {len(rows) - len(known)} row(s) with no age or no clear result are left out."
    table = replace(table, rows=known, notes=(*table.notes, note) if len(known) < len(rows) else table.notes)
    weights = [
        k for k in columns_for(table, "frequency", None) if k not in (age, hits) and not _only_numbers_rows(table, k)
    ]
    numbers = [grid.value(row, weights[0]) if weights else 1.0 for row in known]
    pairs = {(row[age], _result(row[hits])) for row in known}
    if not weights and len(pairs) == len(known) == 2 * len(table.distinct(age)) > 4:
        raise ModelError(f"{grid.name} has one row for each age and result. Head the numbers of people 'count'.")
    values = [(number * (_result(row[hits]) or 0), number) for row, number in zip(known, numbers, strict=True)]
    return Counts(table, values, [hits, *weights], True)
