"""Counts of seropositive people by age, from a row for each age or for each person."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import ModelError, suggest
from .ages import Label, finest, require_label
from .by_age import data_rows, refuse_codes, table_by_age
from .columns import Table, is_summary
from .grid import EMPTY, Row, fold, grid_of, quoted
from .limits import with_limits
from .numerals import readings
from .options import check_options, names_in
from .survey_ages import YEARS, label_and_units, spans, unit_of, whole_ages

_POSITIVE = r"(s[eé]ro[ -]?)?pos(iti(ves?|fs?|v[oa]s?|v))?"
_NEGATIVE = r"(s[eé]ro[ -]?)?n[eé]g(ati(ves?|fs?|v[oa]s?|v))?"
_NAMES = {
    "positive": rf"(n[ _.]?)?{_POSITIVE}",
    "negative": rf"(n[ _.]?)?{_NEGATIVE}",
    "tested": r"(n[ _.]?)?(tested|tot(al)?|samples?([ _.]size)?)|n",
    "result": r"((test|igg|sero)[ _.]?)?(result|status|outcome)|igg|immune|résultat|ergebnis|befund|resultado",
    "frequency": r"n|counts?|freq(uency)?|number|people|persons|anzahl|effectif|nombre|número|frecuencia",
}
_RESULTS = {
    1: re.compile(rf"1([.,]0+)?|\+|{_POSITIVE}|true|t|yes|y|reactive|detected|immune|oui|vrai|ja|wahr|s[ií]|verdadero"),
    0: re.compile(rf"0([.,]0+)?|-|{_NEGATIVE}|false|f|no|n|non[ -]?reactive|not detected|non|faux|nein|falsch|falso"),
}
_NO_RESULT = re.compile(
    r"[eéä]qui[v]\w*|equívoco|borderline|in(determin|conclus)\w*|unknown|grenzwertig|douteux|dudoso|\+/-|\?"
)


@dataclass(frozen=True, eq=False)
class Serology:
    """A sample stands for the ages from `lower` to `upper`; without them, for the exact age in `ages`."""

    ages: np.ndarray  # the midpoints of bands; the lower limit of an open one
    positive: np.ndarray
    tested: np.ndarray
    lower: np.ndarray = None  # type: ignore[assignment]
    upper: np.ndarray = None  # type: ignore[assignment]
    notes: tuple[str, ...] = ()  # about how the file was read; `fit` gives them as warnings

    def __post_init__(self) -> None:
        for name in ("ages", "positive", "tested", "lower", "upper"):
            given = getattr(self, name)
            values = np.array(self.ages if given is None and name in ("lower", "upper") else given, dtype=float)
            values.flags.writeable = False
            object.__setattr__(self, name, values)


@dataclass(frozen=True)
class _Counts:
    table: Table  # the rows that count
    values: list[tuple[float, float]]  # the numbers positive and tested in each
    columns: list[int]
    pooled: bool  # whether rows of one age are to be added up


def _column(table: Table, key: str, name: Any) -> list[int]:
    return (
        [k for k, own in enumerate(table.names) if re.fullmatch(_NAMES[key], fold(own))]
        if name is None
        else [table.find(name, key)]
    )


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


def _by_age(table: Table, age: int, hits: int, negative: Any, tested: Any) -> _Counts:
    grid = table.grid
    totals = [] if negative is not None and tested is None else _column(table, "tested", tested)
    rest = table.only(
        totals or _column(table, "negative", negative), "has no one column of the number tested, or negative", "tested"
    )
    if len({age, hits, rest}) < 3:
        raise ModelError(f"{grid.name}: the ages and the two counts need a column each. Name three.", "positive")

    def unsampled(row: Row) -> bool:
        blank = [fold(row[k]) in {*EMPTY, "not sampled", "not tested", "nd", "n.d."} for k in (hits, rest)]
        return (
            all(blank)
            or (blank[0] and bool(totals) and row[rest] == "0")
            or (blank[1] and bool(totals) and row[hits] == "0")
        )

    table = data_rows(table, age, hits, label_and_units)
    table = replace(table, rows=[row for row in table.rows if not unsampled(row)] or table.rows)
    if totals and (negative is None) == (tested is None):
        for misses in _column(table, "negative", negative)[:1]:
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
    used = [hits, rest, *_column(table, "negative", None), *_column(table, "tested", None)]
    return _Counts(table, values, used, all(total == 1 for _, total in values))


def _result(text: str) -> int | None:
    return next((value for value, pattern in _RESULTS.items() if pattern.fullmatch(fold(text))), None)


def _lists_people(table: Table, hits: int) -> bool:
    """Whether the column holds results, and no other the number tested. A column `sample` may only number them."""
    cells = [row[hits] for row in table.rows if fold(row[hits]) not in EMPTY]
    if 2 * sum(_result(cell) is not None for cell in cells) <= len(cells):
        return (
            not any(_column(table, key, None) for key in ("tested", "negative"))
            and len(set(cells)) <= 3 < len(cells) / 3
        )
    if not any(map(readings, cells)):
        return True
    numbering = [
        k
        for k in _column(table, "tested", None)
        if fold(table.names[k]) in ("sample", "n") and len(table.distinct(k)) == len(table.rows) > 9
    ]
    counts = [k for key in ("tested", "negative") for k in _column(table, key, None) if k not in numbering]
    return not counts and (not numbering or all(_result(cell) is not None for cell in cells))


def _by_person(table: Table, age: int, hits: int) -> _Counts:
    """A row for each person; or for each age and result, with the number of people in another column."""
    grid, rows = table.grid, [row for row in table.rows if row.filled > 1 and not is_summary(row[age] or row[0])]
    signs = any(row[hits] == "+" for row in rows)
    known = [
        row
        for row in rows
        if fold(row[age]) not in EMPTY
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
    notes = [f"{grid.name}: {len(rows) - len(known)} row(s) with no age or no clear result are left out."]
    table = replace(table, rows=known, notes=tuple(notes * (len(known) < len(rows))))
    weights = [k for k in _column(table, "frequency", None) if k not in (age, hits) and table.numeric(k)]
    weights = [
        k
        for k in weights
        if len(known) < 10
        or sorted(grid.value(row, k) - min(grid.value(r, k) for r in known[:1]) for row in known)
        != list(range(len(known)))
    ]
    numbers = [grid.value(row, weights[0]) if weights else 1.0 for row in known]
    pairs = {(row[age], _result(row[hits])) for row in known}
    if not weights and len(pairs) == len(known) == 2 * len(table.distinct(age)) > 4:
        raise ModelError(f"{grid.name} has one row for each age and result. Head the numbers of people 'count'.")
    values = [(number * (_result(row[hits]) or 0), number) for row, number in zip(known, numbers, strict=True)]
    return _Counts(table, values, [hits, *weights], True)


def _pool(keys: Sequence[Hashable], counts: _Counts) -> tuple[list[int], np.ndarray]:
    """The first row with each key, and the counts of all that have it."""
    first: dict[Hashable, int] = {}
    owners = [first.setdefault(key, k) for k, key in enumerate(keys)]
    sums = np.zeros((len(keys), 2))
    np.add.at(sums, owners, counts.values)
    return list(first.values()), sums


def _settle_unit(table: Table, age: int, age_unit: str | None, named: bool) -> tuple[str, list[str]]:
    if age_unit or not (unit := unit_of(table, age)):
        return age_unit or "years", []
    start = f"{table.grid.name}: the ages in {table.names[age]!r} are in {unit}"
    if named:
        return "years", [f"{start}, and are used as they stand. If the model is in years, give --age-unit {unit}."]
    return unit, [f"{start}, and were turned into years. If the model is in {unit} too, give --age-unit years."]


def _samples(counts: _Counts, age: int, meaning: str | None, unit: str, notes: list[str], named: bool) -> Serology:
    table, grid = counts.table, counts.table.grid
    parsed = [
        label_and_units(row[age]) or (require_label(row[age], grid.place(row, age)), None, None) for row in table.rows
    ]
    spare = [k for k in range(len(table.names)) if k not in (age, *counts.columns)]
    labels: list[Label] = with_limits(table, age, [label for label, _, _ in parsed], spare)
    units = [(YEARS[first or unit], YEARS[second or unit]) for _, first, second in parsed]
    for k in (k for k in spare if re.fullmatch(r"(age[ _.]?)?units?", fold(table.names[k]))):
        own = [label_and_units(f"1 {row[k]}") for row in table.rows]
        units = [(YEARS[found[1] or unit],) * 2 if found else old for found, old in zip(own, units, strict=True)]
    keys = list(zip(labels, units, strict=True))
    if not counts.pooled:
        table.require_unique(keys, "the same age is given twice", [age, *counts.columns])
    kept, sums = _pool(keys, counts)
    if not counts.pooled and len(set(units)) == 1:
        kept = finest(labels)
    if all(label.upper is None for label in labels):
        if not named:
            refuse_codes(table, age, labels)
        start = f"{grid.name}: the ages are whole numbers, and were taken as"
        if meaning is None and (meaning := whole_ages(table, age, labels)) != "exact":
            notes.append(
                f"{start} completed {unit}, so that 3 means from 3 to 4. If they are exact, give --ages exact."
                if meaning
                else f"{start} exact. If they are completed {unit}, so that 3 means from 3 to 4, give "
                "--ages completed; if they begin bands, write those as ranges."
            )
    places = [grid.place(table.rows[k]) for k in kept]
    lower, upper = np.array(
        spans([labels[k] for k in kept], [units[k] for k in kept], places, meaning == "completed")
    ).T
    order = np.argsort(lower)
    middle = np.where(upper < math.inf, (lower + upper) / 2, lower)
    columns = (middle, sums[kept, 0], sums[kept, 1], lower, upper)
    return Serology(*(column[order] for column in columns), notes=(*table.notes, *notes))


def read_serology(
    source: Any,
    *,
    age_column: Any = None,
    positive: Any = None,
    negative: Any = None,
    tested: Any = None,
    where: Any = None,
    sheet: Any = None,
    encoding: str | None = None,
    ages: str | None = None,
    age_unit: str | None = None,
) -> Serology:
    """A table with the age, the number `positive`, and the number `negative` or `tested`; or with a row a person.

    Whole `ages` are "exact" or "completed". Ages in an `age_unit` of "months", "weeks" or "days" become years.
    """
    check_options(where, age_column=age_column, positive=positive, negative=negative, tested=tested, sheet=sheet)
    for key, value, choices in (("ages", ages, ["exact", "completed"]), ("age_unit", age_unit, list(YEARS))):
        if value is not None and value not in choices:
            raise ModelError(f"{quoted(str(value))} is not allowed. {suggest(value, choices)}", key)
    grid = grid_of(source, sheet, encoding, names_in(where, age_column, positive, negative, tested))
    table, columns = table_by_age(grid, age_column, any_unit=True)
    age = table.only(columns[:1], "has no column of ages", "age_column")
    hits = table.only(
        _column(table, "positive", positive) or _column(table, "result", None),
        "has no one column of positives",
        "positive",
    )
    selected = table.where(where)
    if negative is None and tested is None and age != hits and _lists_people(selected, hits):
        counts = _by_person(selected, age, hits)
    else:
        counts = _by_age(selected, age, hits, negative, tested)
    unit, notes = _settle_unit(
        replace(table, rows=[row for row in table.rows if label_and_units(row[age])]),
        age,
        age_unit,
        age_column is not None,
    )
    return _samples(counts, age, ages, unit, notes, age_column is not None)
