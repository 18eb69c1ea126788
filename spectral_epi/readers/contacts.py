"""Contact matrices: bare, labelled or long."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import ModelError, suggest
from .ages import bands_of, parse_label, require_label
from .by_age import SUMMARY
from .columns import Table, first_wide_row, headed
from .grid import MISSING, Grid, Row, grid_of
from .numerals import readings


_CONTACT = re.compile(r"contact(?!or|er)|cnt|target|alter|(?<![a-z])to(?![a-z])")


@dataclass(frozen=True, eq=False)
class ContactTable:
    """`values` is oriented as in the file. `ages` are the bands' lower limits, or None if the file has no labels."""

    ages: tuple[float, ...] | None
    values: np.ndarray


def _age_columns(table: Table) -> list[int]:
    """The columns of a long table that list the same ages, each several times."""
    lists = {
        k: frozenset(map(parse_label, texts))
        for k in range(len(table.names))
        if 1 < len(texts := table.distinct(k)) <= len(table.rows) / 2 + 1
    }
    lists = {k: labels for k, labels in lists.items() if None not in labels}
    return [
        k
        for k, labels in lists.items()
        if any(j != k and len(labels & other) > len(labels) / 2 for j, other in lists.items())
    ]


def _long(table: Table, pair: list[int], column: Any, where: Any) -> ContactTable:
    grid, selected = table.grid, table.where(where)
    if column is None:
        filters = [table.find(name, "where") for name in where or {}]
        numeric = [k for k, name in enumerate(table.names) if name and k not in pair + filters and selected.numeric(k)]
        chosen = table.only(numeric, "has no one column of contacts", "column")
    else:
        chosen = table.find(column, "column")
    keys = [tuple(require_label(row[k], grid.place(row, k)) for k in pair) for row in selected.rows]
    selected.require_unique(keys, "the same pair of ages is given twice", [*pair, chosen])
    places = {label: grid.place(row) for key, row in zip(keys, selected.rows, strict=True) for label in key}
    bands = bands_of(list(places), list(places.values()))
    index = {label: bands.order.index(k) for k, label in enumerate(places)}
    values = np.full((len(index), len(index)), np.nan)
    for (first, second), row in zip(keys, selected.rows, strict=True):
        values[index[first], index[second]] = grid.value(row, chosen)
    for i, j in np.argwhere(np.isnan(values))[:1]:
        raise ModelError(
            f"{grid.name} has no row for the ages {bands.ages[i]:g} and {bands.ages[j]:g}. Add it, with 0 if there are no contacts."
        )
    return ContactTable(tuple(bands.ages), values)


def _is_heading(cells: list[str], room: bool) -> bool:
    """Whether cells are labels. Numbers are taken so only if they rise, and the matrix is square without them."""
    if sum(not readings(cell) and cell.lower() not in MISSING for cell in cells) > len(cells) / 2:
        return True
    labels = [parse_label(cell) for cell in cells]
    lowers = [label.lower for label in labels if label and label.lower.is_integer()]
    return (room or not all(map(readings, cells))) and len(lowers) == len(cells) > 1 and lowers == sorted(set(lowers))


def _labels(cells: list[str], places: list[str]) -> tuple[list[int], tuple[float, ...] | None]:
    """The order of the bands, and their ages; None if the labels only number them."""
    numbers = [re.sub(r"^[A-Za-z]+[._ ]?|^\[,?|,?\]$", "", cell) for cell in cells]
    if any(numbers == [str(k + start) for k in range(len(cells))] for start in (0, 1)):
        return list(range(len(cells))), None
    bands = bands_of(list(map(require_label, cells, places)), places)
    return bands.order, tuple(bands.ages)


def _wide(grid: Grid, rows: list[Row]) -> ContactTable:
    width = len(rows[-1].cells)
    corner = len(rows) > 1 and not readings(rows[0][0])
    short = len(rows) > 1 and len(rows[0].cells) == width - 1 and len(rows) == width  # R leaves out the corner
    head = _is_heading(
        rows[0].cells[corner and not short and (len(rows) == width or not parse_label(rows[0][0])) :],
        corner or short or len(rows) == width + 1,
    )
    body = rows[head:]
    if not body:
        raise ModelError(f"{grid.name} has no rows below its header. Give a table with data in it.")
    side = _is_heading([row[0] for row in body], width == len(body) + 1)
    for row in body:
        if (
            len(row.cells) - side != len(body)
            and any(row.cells[side + len(body) :])
            or len(row.cells) - side < len(body)
        ):
            raise ModelError(
                f"{grid.place(row)} has {len(row.cells) - side} values, but there are {len(body)} rows. A contact matrix must be square."
            )
    values = np.array([[grid.value(row, side + k) for k in range(len(body))] for row in body])
    unlabelled = list(range(len(body))), None
    down = _labels([row[0] for row in body], [grid.place(row, 0) for row in body]) if side else unlabelled
    across = (
        _labels(rows[0].cells[-len(body) :], [grid.place(rows[0], k + side) for k in range(len(body))])
        if head
        else unlabelled
    )
    if down[1] and across[1] and down[1] != across[1]:
        raise ModelError(
            f"{grid.name}: the rows have the ages {list(down[1])} and the columns {list(across[1])}. Give both the same bands."
        )
    down, across = down if down[1] else across, across if across[1] else down
    return ContactTable(down[1], values[np.ix_(down[0], across[0])])


def _labelled_part(rows: list[Row]) -> list[Row]:
    """Under a header of age bands, only the columns that it labels and the one that labels the rows."""
    bands = [k for k, cell in enumerate(rows[0].cells) if parse_label(cell)]
    others = [k for k in range(len(rows[0].cells)) if k not in bands]
    if len(bands) != len(rows) - 1 or len(bands) < 2 or len(rows[0].cells) != len(rows[1].cells):
        return rows
    side = [k for k in others if all(parse_label(row[k]) for row in rows[1:]) and not all(readings(row[k]) for row in rows[1:])]
    return [Row(row.line, [row[k] for k in side[:1] + bands]) for row in rows] if side else rows


def read_contacts(
    source: Any, *, column: Any = None, age_columns: Any = None, where: Any = None, sheet: Any = None
) -> ContactTable:
    """A square matrix. In a long table the first of the two `age_columns` gives its rows."""
    grid = grid_of(source, sheet)
    first = first_wide_row(grid)
    rows = grid.rows[first:]
    while (
        len(rows) > 1
        and not any(map(readings, rows[-1].cells[1:]))
        and (rows[-1].filled < 2 or not parse_label(rows[-1][0]))
    ):
        rows = rows[:-1]  # notes
    if len(rows) > 2 and SUMMARY.fullmatch(rows[-1][0].lower()):
        rows = rows[:-1]
    rows = _labelled_part(rows)
    named = any(cell and not readings(cell) and not parse_label(cell) for cell in rows[0].cells)
    if age_columns is None and column is None and not where and len(rows) <= len(rows[-1].cells) + named:
        return _wide(grid, rows)
    table = headed(replace(grid, rows=rows), 0, int(named))
    if age_columns is not None:
        if not isinstance(age_columns, list | tuple) or len(age_columns) != 2:
            raise ModelError(f"expected the names of two columns. {suggest('', table.choices())}", "age_columns")
        return _long(table, [table.find(name, "age_columns") for name in age_columns], column, where)
    pair = _age_columns(table)
    if len(pair) == 2:
        if _CONTACT.search(table.names[pair[0]].lower()) and not _CONTACT.search(table.names[pair[1]].lower()):
            fault = f"{grid.name} has the contact's age, {table.names[pair[0]]!r}, before the participant's"
            raise ModelError(f"{fault}. Name the two columns, with the one that is to give the rows first.", "age_columns")
        return _long(table, pair, column, where)
    if pair or where or column is not None:
        raise ModelError(
            f"{grid.name} has no plain pair of age columns. Name two. {suggest('', table.choices())}", "age_columns"
        )
    return _wide(grid, rows)
