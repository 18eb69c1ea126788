"""One series of values by age, whether the ages run down the rows or across the columns."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..base.errors import ModelError, suggest
from .ages import Bands, Label, bands_of, parse_label, refuse_date, require_label
from .columns import Table, ages_down, first_wide_row, headed
from .grid import MISSING, Grid, Row, fold
from .numerals import readings

SUMMARY = re.compile(r"(total|all|sum|unk|not stated|tfr|source|note)\b.*")
_UPPER_NAME = re.compile(r"age[ _.]*(?:gro?u?p[ _.]*)?(?:to|end|max|upper|hi(?:gh)?)|(?:upper|max|end)(?:[ _.]age)?")
_SHORT_UNIT = re.compile(r"month|week|day", re.I)
_OLDEST = 150  # a bare number above this is a year or a code


@dataclass(frozen=True)
class Series:
    name: str  # of its column
    bands: Bands
    values: list[float]
    places: list[str]
    labels: list[Label]  # youngest first
    headings: list[str]  # of the whole table


def _could_be_ages(texts: list[str]) -> bool:
    labels = [parse_label(text) for text in texts]
    return len(set(texts)) > 1 and all(label and label.lower < _OLDEST for label in labels)


def table_by_age(grid: Grid, age_column: Any) -> tuple[Table, list[int]]:
    """The table and its columns of ages; there are none if the ages run across."""
    if found := ages_down(grid, age_column):
        return found
    first = first_wide_row(grid)
    head = grid.rows[first]
    named = not parse_label(head[0]) or any(cell and not readings(cell) for cell in head.cells[1:])
    table = headed(grid, first, first + (named and not grid.bare))
    if age_column is not None:
        return table, [table.find(age_column, "age_column")]
    across = [table.names[k] for k in _across(table)]
    if table.rows[0] is not head and len(across) > (2 if all(map(readings, across)) else 1):
        return table, []
    columns = [k for k in range(len(table.names)) if _could_be_ages([row[k] for row in table.rows if row.filled > 1])]
    whole = [
        k
        for k in columns
        if all((label := parse_label(row[k])) and label.lower % 0.5 == 0 for row in table.rows if row.filled > 1)
    ]
    age = table.only(
        whole[:1] if len(table.names) == 2 else whole, "has no one column that is plainly the age", "age_column"
    )
    if _SHORT_UNIT.search(table.names[age]):
        raise ModelError(
            f"{grid.name}: the ages in {table.names[age]!r} are not in years. "
            "Convert them, or name this column if the model uses the same unit.",
            "age_column",
        )
    return table, [age]


def _across(table: Table) -> list[int]:
    return [k for k, name in enumerate(table.names) if (label := parse_label(name)) and label.lower < _OLDEST]


def data_rows(table: Table, age: int, column: int) -> Table:
    """Without totals, and without the notes under the table."""

    def is_data(row: Row) -> bool:
        mistyped = row.filled > 1 and len(row[age]) < 8 and row[age][:1].isdigit() and row[column].lower() in MISSING
        return not SUMMARY.fullmatch(fold(row[age] or row[0])) and bool(
            parse_label(row[age]) or readings(row[column]) or mistyped
        )

    rows = [row for row in table.rows if is_data(row)]
    if not rows:
        raise ModelError(
            f"{table.grid.name} has no ages in its column {table.title(age)!r}. {suggest('', table.choices())}",
            "age_column",
        )
    return replace(table, rows=rows)


def upper_columns(table: Table) -> list[int]:
    return [k for k, name in enumerate(table.names) if _UPPER_NAME.fullmatch(fold(name))]


def row_labels(table: Table, age: int) -> list[Label]:
    """The age band of each row, with its upper limit if that has a column of its own."""
    grid, uppers = table.grid, [k for k in upper_columns(table) if k != age]
    labels = [require_label(row[age], grid.place(row, age)) for row in table.rows]
    if len(uppers) != 1 or any(label.upper is not None for label in labels):
        return labels
    limits = [
        math.inf if fold(row[uppers[0]]) in {*MISSING, "inf"} else grid.value(row, uppers[0]) for row in table.rows
    ]
    for row, label, limit in zip(table.rows, labels, limits, strict=True):
        if limit < label.lower:
            raise ModelError(f"{grid.place(row, uppers[0])}: the band ends before it starts. Correct it.")
    return [Label(label.lower, limit) for label, limit in zip(labels, limits, strict=True)]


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


def _series(table: Table, name: str, labels: list[Label], cells: list[tuple[Row, int]]) -> Series:
    grid, labels = table.grid, _from_midpoints(labels)
    places = [grid.place(*cell) for cell in cells]
    bands = bands_of(labels, places)
    return Series(
        name,
        bands,
        [grid.value(*cells[k]) for k in bands.order],
        [places[k] for k in bands.order],
        [labels[k] for k in bands.order],
        table.names,
    )


def _row_series(table: Table, column: Any) -> Series:
    ages = _across(table)
    table = replace(table, rows=[row for row in table.rows if any(readings(row[k]) for k in ages)] or table.rows[:1])
    if column is not None:
        table = table.where({table.title(0): column})
    table.require_unique([0] * len(table.rows), "there is more than one row of values", ages)
    labels = [require_label(table.names[k], table.grid.name) for k in ages]
    for k, name in enumerate(table.names):
        place = f"{table.grid.name}, the heading of column {k + 1}"
        refuse_date(name, place)
        if k > ages[0] and (k < ages[-1] or re.search(r"\d", name)) and not SUMMARY.fullmatch(fold(name)):
            require_label(name, place)
    return _series(table, table.rows[0][0], labels, [(table.rows[0], k) for k in ages])


def series_of(grid: Grid, column: Any, age_column: Any, where: Any, usual: Callable[[str], bool]) -> Series:
    """If no `column` is named, it is the only one with numbers, or else the only one with a `usual` name."""
    table, ages = table_by_age(grid, age_column)
    selected = table.where(where)
    if not ages:
        return _row_series(selected, column)
    if column is None:
        filters = [table.find(name, "where") for name in where or {}]
        numeric = selected.value_columns(ages + filters + upper_columns(table))
        chosen = table.only(
            [k for k in numeric if usual(table.names[k])] or numeric, "has no one column of values", "column"
        )
    else:
        chosen = table.find(column, "column")
    age = max([k for k in ages if k < chosen], default=ages[0])  # tables side by side each have their own
    if age == chosen:
        raise ModelError(f"this is the column of ages. {suggest('', table.choices())}", "column")
    selected = data_rows(selected, age, chosen)
    labels = row_labels(selected, age)
    selected.require_unique(labels, "the same age is given twice", [age, chosen])
    return _series(table, table.names[chosen], labels, [(row, chosen) for row in selected.rows])
