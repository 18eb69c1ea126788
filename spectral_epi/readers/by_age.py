"""One series of values by age, whether the ages run down the rows or across the columns."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..errors import ModelError, suggest
from .ages import Bands, Label, bands_of, parse_label, require_label
from .columns import Table, ages_down, first_wide_row, headed
from .grid import Grid, Row, fold
from .numerals import readings

SUMMARY = re.compile(r"(total|all|sum|unk|not stated|tfr|source|note)\b.*")
_OLDEST = 150  # a bare number above this is a year or a code


@dataclass(frozen=True)
class Series:
    name: str  # of its column
    bands: Bands
    values: list[float]
    places: list[str]
    first: Label


def _could_be_ages(texts: list[str]) -> bool:
    labels = [parse_label(text) for text in texts]
    return len(set(texts)) > 1 and all(label and label.lower < _OLDEST for label in labels)


def table_by_age(grid: Grid, age_column: Any) -> tuple[Table, list[int]]:
    """The table and its columns of ages; there are none if the ages run across."""
    if found := ages_down(grid, age_column):
        return found
    first = first_wide_row(grid)
    head = grid.rows[first]
    table = headed(
        grid,
        first,
        first + any(cell and not readings(cell) for cell in head.cells[1:]) or first + (not parse_label(head[0])),
    )
    if age_column is not None:
        return table, [table.find(age_column, "age_column")]
    if len(_across(table)) > 2 and table.rows[0] is not head:
        return table, []
    columns = [k for k in range(len(table.names)) if _could_be_ages([row[k] for row in table.rows if row.filled > 1])]
    whole = [
        k
        for k in columns
        if all((label := parse_label(row[k])) and label.lower % 0.5 == 0 for row in table.rows if row.filled > 1)
    ]
    return table, [
        table.only(
            whole[:1] if len(table.names) == 2 else whole, "has no one column that is plainly the age", "age_column"
        )
    ]


def _across(table: Table) -> list[int]:
    return [k for k, name in enumerate(table.names) if (label := parse_label(name)) and label.lower < _OLDEST]


def data_rows(table: Table, age: int, column: int) -> Table:
    """Without totals, and without the notes under the table."""

    def is_data(row: Row) -> bool:
        return not SUMMARY.fullmatch(fold(row[age] or row[0])) and bool(parse_label(row[age]) or readings(row[column]))

    rows = [row for row in table.rows if is_data(row)]
    if not rows:
        raise ModelError(
            f"{table.grid.name} has no ages in its column {table.title(age)!r}. {suggest('', table.choices())}",
            "age_column",
        )
    return replace(table, rows=rows)


def _series(grid: Grid, name: str, labels: list[Label], cells: list[tuple[Row, int]]) -> Series:
    places = [grid.place(*cell) for cell in cells]
    bands = bands_of(labels, places)
    return Series(
        name,
        bands,
        [grid.value(*cells[k]) for k in bands.order],
        [places[k] for k in bands.order],
        labels[bands.order[0]],
    )


def _row_series(table: Table, column: Any) -> Series:
    ages = _across(table)
    table = replace(table, rows=[row for row in table.rows if any(readings(row[k]) for k in ages)] or table.rows[:1])
    if column is not None:
        table = table.where({table.title(0): column})
    table.require_unique([0] * len(table.rows), "there is more than one row of values", ages)
    labels = [require_label(table.names[k], table.grid.name) for k in ages]
    for k in range(ages[0], len(table.names)):
        if k not in ages and (k < ages[-1] or re.search(r"\d", table.names[k])):
            require_label(table.names[k], f"{table.grid.name}, the heading of column {k + 1}")
    return _series(table.grid, table.rows[0][0], labels, [(table.rows[0], k) for k in ages])


def series_of(grid: Grid, column: Any, age_column: Any, where: Any, usual: Callable[[str], bool]) -> Series:
    """If no `column` is named, it is the only one with numbers, or else the only one with a `usual` name."""
    table, ages = table_by_age(grid, age_column)
    selected = table.where(where)
    if not ages:
        return _row_series(selected, column)
    if column is None:
        filters = [table.find(name, "where") for name in where or {}]
        numeric = [k for k, name in enumerate(table.names) if name and k not in ages + filters and selected.numeric(k)]
        chosen = table.only(
            [k for k in numeric if usual(table.names[k])] or numeric, "has no one column of values", "column"
        )
    else:
        chosen = table.find(column, "column")
    age = max([k for k in ages if k < chosen], default=ages[0])  # tables side by side each have their own
    if age == chosen:
        raise ModelError(f"this is the column of ages. {suggest('', table.choices())}", "column")
    selected = data_rows(selected, age, chosen)
    labels = [require_label(row[age], grid.place(row, age)) for row in selected.rows]
    selected.require_unique(labels, "the same age is given twice", [age, chosen])
    return _series(grid, table.names[chosen], labels, [(row, chosen) for row in selected.rows])
