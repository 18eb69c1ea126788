"""One series of values by age, whether the ages run down the rows or across the columns."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..base.errors import ModelError, suggest
from .ages import Bands, Label, bands_of, finest, parse_label, refuse_date, require_label
from .columns import AGE_WORD, Table, ages_down, first_wide_row, headed, is_summary, name_words
from .grid import EMPTY, FORMULA, MISSING, Grid, Row, fold, quoted
from .limits import upper_columns, with_limits
from .numerals import readings
from .survey_ages import label_and_units, unit_named

_GROUP = re.compile(r"\b(gro?u?p\w*|class\w*|klasse|cat\w*|band|bin|code|id|strat\w+|tranche|index|level)\b")
_LOWER = re.compile(r"\b(from|start|begin|min|low\w*|lo|lb|von|ab|desde|début|inf\w*)\b")
_OPEN_CLASS = re.compile(r"y_open|open[- ]ended( age)?( class)?")
_OF_AGES = re.compile(r"\d|open|over|old|above|plus|more|rest|adult|elder|älter|más|\+")
_OLDEST = 150  # a bare number above this is a year or a code


@dataclass(frozen=True)
class Series:
    name: str  # of its column
    bands: Bands
    values: list[float]
    places: list[str]
    labels: list[Label]  # youngest first
    headings: list[str]  # of the whole table
    notes: tuple[str, ...]


def _could_be_ages(table: Table, column: int, strictly: bool) -> bool:
    """`strictly`, they are whole or half numbers, or ranges."""
    texts = {row[column] for row in table.rows if row.filled > 1 and not is_summary(row[column])}
    labels = [found and found[0] for found in map(label_and_units, texts)]
    return len(texts) > 1 and all(
        label and (not strictly or label.lower < _OLDEST and label.lower % 0.5 == 0) for label in labels
    )


def _are_codes(ages: set[float], first: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the ages only count, with few numbers left out."""
    return (
        all(age % 1 == 0 for age in ages)
        and min(ages) in first
        and max(ages) <= min(len(ages) + 2, 25)
        and len(ages) > 1
    )


def refuse_codes(table: Table, age: int, labels: list[Label], first: tuple[int, ...] = (0, 1)) -> None:
    """Refuse bare ages that count from `first`, in a column that is named as groups."""
    if _GROUP.search(name_words(table.names[age])) and _are_codes({label.lower for label in labels}, first):
        raise ModelError(
            f"{table.grid.name}: the numbers in {table.names[age]!r} look like codes of age groups, not ages. Write "
            "each band as a range, such as 5-9; if they are ages, name the column.",
            "age_column",
        )


def _without_codes(table: Table, ages: list[int]) -> list[int]:
    """A column that only numbers the age groups gives way to one that has their ages."""
    rows = [row for row in table.rows[:2000] if parse_label(row[ages[0]])]
    codes = [label for row in rows if (label := parse_label(row[ages[0]])) and label.upper is None]
    if not rows or len(codes) < len(rows) or not _are_codes({label.lower for label in codes}):
        return ages
    grouped = bool(_GROUP.search(name_words(table.names[ages[0]])))
    for k in (k for k in range(len(table.names)) if k != ages[0]):
        labels = [found[0] for row in rows if (found := label_and_units(row[k])) and found[0].lower < _OLDEST]
        if len(labels) < len(rows) or len(set(labels)) < len(set(codes)) or labels == codes:
            continue
        ranges = any(label.upper is not None for label in labels)
        if ranges or (
            grouped
            and re.search(rf"\b({AGE_WORD}|mid\w*)\b", name_words(table.names[k]))
            and k not in upper_columns(table, ages[0])
        ):
            return [k]
    return ages


def _unnamed_ages(table: Table) -> int:
    """The column of ages, where no name is just that."""
    every = range(len(table.names))
    words = [name_words(name) for name in table.names]
    named = [
        k
        for k in every
        if re.search(rf"\b{AGE_WORD}\b", words[k])
        and (_could_be_ages(table, k, False) or table.numeric(k) and unit_named(words[k]))
    ]
    whole = [k for k in every if _could_be_ages(table, k, True)]
    if len(whole) == 1 or (whole and len(table.names) == 2 and not named):
        return whole[0] if len(named) != 1 else named[0]
    ranges = [k for k in whole if not all(readings(row[k]) for row in table.rows if parse_label(row[k]))]
    ranges += [k for k in whole if k not in ranges and not table.numeric(k)]
    lower = [k for k in named or whole if _LOWER.search(words[k]) and upper_columns(table, k)]
    named = [k for k in named if not any(k in upper_columns(table, j) for j in named)]
    found = next((own for own in (ranges, lower, named) if len(own) == 1), whole)
    return table.only(found, "has no one column that is plainly the age", "age_column")


def table_by_age(grid: Grid, age_column: Any, any_unit: bool = False) -> tuple[Table, list[int]]:
    """The table and its columns of ages; there are none if the ages run across."""
    if found := ages_down(grid, age_column):
        table, ages = found
        return table.filled_down(ages[0], evenly=True), ages if age_column is not None else _without_codes(table, ages)
    first = first_wide_row(grid)
    head = grid.rows[first]
    named = not parse_label(head[0]) or any(cell and not readings(cell) for cell in head.cells[1:])
    table = headed(grid, first, first + (named and not grid.bare))
    if age_column is not None:
        return table, [table.find(age_column, "age_column")]
    across = [table.names[k] for k in _across(table)]
    if table.rows[0] is not head and len(across) > (2 if all(map(readings, across)) else 1):
        return table, []
    age = _without_codes(table, [_unnamed_ages(table)])[0]
    if not any_unit and unit_named(table.names[age]):
        raise ModelError(
            f"{grid.name}: the ages in {table.names[age]!r} are not in years. "
            "Convert them, or name this column if the model uses the same unit.",
            "age_column",
        )
    return table, [age]


def _across(table: Table) -> list[int]:
    return [k for k, name in enumerate(table.names) if (label := parse_label(name)) and label.lower < _OLDEST]


def _is_sum(rows: list[Row], column: int) -> bool:
    """Whether the last row has the sum of the others."""
    values = [min(readings(row[column]), default=math.nan) for row in rows]
    return len(rows) > 2 and math.isclose(values[-1], math.fsum(values[:-1]), rel_tol=1e-6)


def data_rows(table: Table, age: int, column: int, parse: Callable[[str], object] = parse_label) -> Table:
    """Without totals, and without the summary rows and notes under the table."""

    def is_data(row: Row) -> bool:
        if parse(row[age]) or FORMULA in (row[age], row[column]) and not is_summary(row[age] or row[0]):
            return True
        if is_summary(row[age]) or (
            not re.search(r"\d", row[age]) and is_summary(row[0]) and not _OPEN_CLASS.fullmatch(fold(row[age]))
        ):
            return False
        mistyped = row.filled > 1 and len(row[age]) < 8 and row[age][:1].isdigit() and row[column].lower() in MISSING
        return bool(readings(row[column]) or mistyped)

    rows, left = [row for row in table.rows if is_data(row)], []
    while len(rows) > 2 and not parse(text := rows[-1][age]) and text != FORMULA:
        if not text and _is_sum(rows, column):
            rows.pop()
        elif (
            (text or rows[-1][0])
            and not _OF_AGES.search(re.sub(r"\b(per|pour|je|por) [\d ,.]+", "", fold(text or rows[-1][0])))
            and (text or age and rows[-1][0] != rows[-2][0])
        ):
            left.insert(0, rows.pop())
        else:
            break
    if not any(parse(row[age]) for row in rows) and (left or not rows):
        raise ModelError(
            f"{table.grid.name} has no ages in its column {table.title(age)!r}. {suggest('', table.choices())}",
            "age_column",
        )
    notes = [
        f"{table.grid.place(row)}: {quoted(row[age] or row[0])} is not an age, so the row is left out." for row in left
    ]
    return replace(table, rows=rows, notes=(*table.notes, *notes[:3]))


def _row_labels(table: Table, age: int) -> list[Label]:
    """The age band of each row. Eurostat's open class follows the last single year."""
    last = max((label.lower for row in table.rows if (label := parse_label(row[age]))), default=0)
    labels = [
        Label(last + 1, math.inf)
        if _OPEN_CLASS.fullmatch(fold(row[age]))
        else require_label(row[age], table.grid.place(row, age))
        for row in table.rows
    ]
    return with_limits(table, age, labels)


def _from_midpoints(labels: list[Label]) -> list[Label]:
    """Evenly spaced ages such as 17.5, 22.5 and 27.5 are the middles of their bands."""
    ages = sorted(label.lower for label in labels)
    steps = {b - a for a, b in zip(ages, ages[1:], strict=False)}
    if len(steps) != 1 or any(label.upper is not None or label.lower % 1 != 0.5 for label in labels):
        return labels
    half = steps.pop() / 2
    if half % 1 != 0.5 or half > ages[0]:
        return labels
    return [Label(label.lower - half, label.lower + half, True) for label in labels]


def _series(table: Table, name: str, labels: list[Label], cells: list[tuple[Row, int]], max_age: float) -> Series:
    """It ends at the first value that is missing, if that is for an age that the model does not reach."""
    kept = finest(labels)
    grid, labels, cells = table.grid, _from_midpoints([labels[k] for k in kept]), [cells[k] for k in kept]
    places = [grid.place(*cell) for cell in cells]
    bands = bands_of(labels, places)
    missing = [n for n, k in enumerate(bands.order) if cells[k][0][cells[k][1]].lower() in MISSING]
    if missing and (n := missing[0]) and bands.ages[n] >= max_age:
        bands = Bands(bands.order[:n], bands.ages[:n], bands.ages[n])
    elif missing and missing[0] and bands.ages[missing[0]] >= 85:
        row, column = cells[bands.order[missing[0]]]
        if row[column].lower() in EMPTY:
            mend = f"Fill it in, or give a max_age of {bands.ages[missing[0]]:g} or less."
            raise ModelError(f"{grid.place(row, column)}: the value is missing. {mend}")
    return Series(
        name,
        bands,
        [grid.value(*cells[k]) for k in bands.order],
        [places[k] for k in bands.order],
        [labels[k] for k in bands.order],
        table.names,
        table.notes,
    )


def _row_series(table: Table, column: Any, max_age: float) -> Series:
    ages = _across(table)
    table = replace(
        table,
        rows=[row for row in table.rows if any(readings(row[k]) or row[k] == FORMULA for k in ages)] or table.rows[:1],
    )
    if column is not None:
        table = table.where({table.title(0): column})
    table.require_unique([0] * len(table.rows), "there is more than one row of values", ages)
    labels = [require_label(table.names[k], table.grid.name) for k in ages]
    for k, name in enumerate(table.names):
        place = f"{table.grid.name}, the heading of column {k + 1}"
        refuse_date(name, place)
        if k > ages[0] and (k < ages[-1] or re.search(r"\d", name)) and not is_summary(name):
            require_label(name, place)
    return _series(table, table.rows[0][0], labels, [(table.rows[0], k) for k in ages], max_age)


def series_of(
    grid: Grid, column: Any, age_column: Any, where: Any, usual: Callable[[str], bool], max_age: float
) -> Series:
    """If no `column` is named, it is the only one with numbers, or else the only one with a `usual` name."""
    table, ages = table_by_age(grid, age_column)
    selected = table.where(where)
    if not ages:
        return _row_series(selected, column, max_age)
    if column is None:
        filters = [table.find(name, "where") for name in where or {}]
        numeric = selected.value_columns(ages + filters + upper_columns(selected, ages[0]))
        chosen = table.only(
            [k for k in numeric if usual(table.names[k])] or numeric, "has no one column of values", "column"
        )
    else:
        chosen = table.find(column, "column")
    age = max([k for k in ages if k < chosen], default=ages[0])  # tables side by side each have their own
    if age == chosen:
        raise ModelError(f"this is the column of ages. {suggest('', table.choices())}", "column")
    selected = data_rows(selected, age, chosen)
    labels = _row_labels(selected, age)
    if age_column is None and all(label.upper is None for label in labels):
        refuse_codes(selected, age, labels, first=(1,))
    if where and len(labels) == 1 < len(table.rows) and labels[0].upper != math.inf:
        raise ModelError(
            f"{grid.place(selected.rows[0])} is the only row selected. Give its label on every row of its group.",
            "where",
        )
    selected.require_unique(labels, "the same age is given twice", [age, chosen])
    return _series(table, table.names[chosen], labels, [(row, chosen) for row in selected.rows], max_age)
