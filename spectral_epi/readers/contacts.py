"""Contact matrices: bare, labelled or long."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.errors import ModelError, suggest
from .ages import Label, age_cells, all_ages, bands_of, is_band, parse_label, require_label
from .by_age import as_total
from .columns import Table, is_summary
from .contact_labels import (
    is_unknown,
    left_out,
    participants_by_header,
    participants_by_names,
    sum_of,
    without_prefix,
    without_unknown,
)
from .grid import MISSING, Grid, Row, quoted
from .header import first_wide_row, headed
from .numerals import readings
from .options import open_grid
from .printed import unwrapped
from .tables import ContactTable

_CONTACT = re.compile(r"contact(?!or|er)|cnt|target|alter|(?<![a-z])to(?![a-z])")


def _age_columns(table: Table) -> list[int]:
    """The columns of a long table that list the same ages, each several times."""
    lists = {
        k: frozenset(parse_label(text) for text in texts if not is_unknown(text))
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
        chosen = table.only(selected.value_columns(pair, where), "has no one column of contacts", "column")
    else:
        chosen = table.find(column, "column")
    if len({*pair, chosen}) < 3:
        key = "column" if chosen in pair else "age_columns"
        raise ModelError(f"{grid.name}: the two ages and the contacts need a column each. Name three.", key)
    unknown = [row for row in selected.rows if any(is_unknown(row[k]) for k in pair)]
    selected = replace(selected, rows=[row for row in selected.rows if row not in unknown] or unknown)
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
            f"{grid.name} has no row for the ages {bands.ages[i]:g} and {bands.ages[j]:g}. "
            "Add it, with 0 if there are no contacts."
        )
    counted = any(set(index) == {Label(k + start) for k in range(len(index))} for start in (0, 1))
    notes = left_out(grid, "the rows of unknown age are", sum_of(grid, [row[chosen] for row in unknown]), values.sum())
    participants = participants_by_names(*(table.names[k] for k in pair))
    return ContactTable(None if counted else tuple(bands.ages), values, participants, notes)


def _is_heading(cells: list[str], room: bool) -> bool:
    """Whether cells are labels. Numbers must rise from 0 or count from 1, and leave a square matrix."""
    if sum(not readings(cell) and cell.lower() not in MISSING for cell in cells) > len(cells) / 2:
        return True
    labels = [parse_label(cell) for cell in cells]
    lowers = [label.lower for label in labels if label and label.lower.is_integer()]
    if not (len(lowers) == len(cells) > 1 and lowers == sorted(set(lowers))):
        return False
    return not all(map(readings, cells)) or (room and (lowers[0] == 0 or lowers[-1] == len(cells)))


def _labels(cells: list[str], places: list[str]) -> tuple[list[int], tuple[float, ...] | None]:
    """The order of the bands, and their ages; None if the labels only number them."""
    numbers = [re.sub(r"^[A-Za-z]+[._ ]?|^\[,?|,?\]$", "", cell) for cell in cells]
    if any(numbers == [str(k + start) for k in range(len(cells))] for start in (0, 1)):
        return list(range(len(cells))), None
    bands = bands_of(list(map(require_label, cells, places)), places)
    return bands.order, tuple(bands.ages)


def _square(grid: Grid, body: list[Row], side: int) -> np.ndarray:
    size = len(body)
    for row in body:
        if len(row.cells) - side < size or any(row.cells[side + size :]):
            raise ModelError(
                f"{grid.place(row)} has {len(row.cells) - side} values, but there are {size} rows. "
                "A contact matrix must be square."
            )
    return np.array([[grid.value(row, side + k) for k in range(size)] for row in body])


def _wide(grid: Grid, rows: list[Row]) -> ContactTable:
    width = len(rows[-1].cells)
    corner = len(rows) > 1 and not readings(rows[0][0])
    short = len(rows) > 1 and len(rows[0].cells) == width - 1 and len(rows) == width  # R leaves out the corner
    mirrored = corner and rows[0].cells[0 if short else 1 :] == [row[0] for row in rows[1:]]
    mirrored = mirrored and bool(parse_label(rows[1][0]))
    skips_corner = corner and not short and (len(rows) == width or not parse_label(rows[0][0]))
    headings = rows[0].cells[1:] if skips_corner else rows[0].cells
    head = mirrored or _is_heading(headings, corner or short or len(rows) == width + 1)
    body = rows[1:] if head else rows
    if not body:
        raise ModelError(f"{grid.name} has no rows below its header. Give a table with data in it.")
    side = mirrored or _is_heading([row[0] for row in body], width == len(body) + 1)
    values = _square(grid, body, side)
    unlabelled = list(range(len(body))), None
    down = _labels([row[0] for row in body], [grid.place(row, 0) for row in body]) if side else unlabelled
    places = [grid.place(rows[0], k + side) for k in range(len(body))]
    across = _labels(rows[0].cells[-len(body) :], places) if head else unlabelled
    if down[1] and across[1] and down[1] != across[1]:
        age = min(set(down[1]) ^ set(across[1]))
        side_with = "rows" if age in down[1] else "columns"
        raise ModelError(f"{grid.name}: only the {side_with} have a band from age {age:g}. Give both the same bands.")
    down, across = down if down[1] else across, across if across[1] else down
    return ContactTable(down[1], values[np.ix_(down[0], across[0])])


def _labelled_part(rows: list[Row]) -> list[Row]:
    """Under a header of age bands, only the columns that it labels and the one that labels the rows."""
    bands = age_cells(rows[0].cells)
    others = [k for k in range(len(rows[0].cells)) if k not in bands]
    if len(bands) != len(rows) - 1 or len(bands) < 2 or len(rows[0].cells) != len(rows[1].cells):
        return rows
    labelled = [k for k in others if all(parse_label(row[k]) for row in rows[1:])]
    side = [k for k in labelled if any(is_band(row[k]) for row in rows[1:])]
    return [Row(row.line, [row[k] for k in side[:1] + bands]) for row in rows] if side else rows


def _is_note(row: Row) -> bool:
    if len(row.cells) > 1 and all(cell.lower() in MISSING for cell in row.cells):
        return False
    return not any(map(readings, row.cells[1:])) and (row.filled < 2 or not parse_label(row[0]))


def _is_words(row: Row) -> bool:
    return not any(readings(cell) or parse_label(cell) or (cell and cell.lower() in MISSING) for cell in row.cells)


def _is_total(row: Row) -> bool:
    return is_summary(row[0]) and not any(map(is_band, row.cells))


def _matrix_rows(grid: Grid) -> list[Row]:
    """Without titles, a second row of headings, totals and notes."""
    rows = grid.rows[first_wide_row(grid) :]
    while len(rows) > 1 and _is_note(rows[-1]):
        rows = rows[:-1]
    while len(rows) > 2 and _is_total(rows[-1]) and rows[-1][0] != rows[-2][0]:
        rows = rows[:-1]
    if len(rows) > 2 and _is_words(rows[0]) and _is_words(rows[1]):
        rows = [max(rows[:2], key=lambda row: row.filled), *rows[2:]]
    return rows


def _without_units(grid: Grid, rows: list[Row]) -> tuple[list[Row], tuple[str, ...]]:
    """A row of words between the header and the numbers gives their unit, of which `per` and `scale` know nothing."""
    words = [cell for row in rows[1:2] for cell in row.cells if cell.lower() not in MISSING]
    if len(rows) < 3 or not words or not _is_words(Row(0, words)):
        return rows, ()
    note = (
        f"{grid.place(rows[1])} is taken as a row of units ({quoted(words[-1])}), and left out. "
        "Check that `per` agrees with it, and remove it."
    )
    return [rows[0], *rows[2:]], (note,)


def _without_total(grid: Grid, rows: list[Row]) -> tuple[list[Row], tuple[str, ...]]:
    """Without the one row that has no column, if it is labelled with words or with all the ages."""
    bands = [label for cell in rows[0].cells if (label := parse_label(cell))]
    extra = [row for row in rows[1:] if parse_label(row[0]) not in bands]
    if len(extra) != 1 or not 1 < len(bands) == len(rows) - 2:
        return rows, ()
    (total,) = extra
    label = parse_label(total[0])
    if not (all_ages([label, *bands]) == 0 if label else re.fullmatch(r"\D+", total[0])):
        return rows, ()
    return [row for row in rows if row is not total], () if is_summary(total[0]) else (as_total(grid.place(total)),)


def _one_of_stack(grid: Grid, rows: list[Row], where: Any) -> list[Row]:
    """The matrix that `where` selects, if several stand one above another under a header of age bands."""
    bands = age_cells(rows[0].cells)
    if not 2 <= len(bands) < len(rows) / 2 or len(rows[0].cells) != len(rows[1].cells) or readings(rows[0][0]):
        return rows
    table = headed(replace(grid, rows=rows), 0, 1).where(where)
    labels = {parse_label(table.names[k]) for k in bands}
    for side in (k for k in range(len(table.names)) if set(map(parse_label, table.distinct(k))) == labels):
        table.require_unique([row[side] for row in table.rows], "the same age is given twice", [side, *bands])
        return [Row(row.line, [row[k] for k in (side, *bands)]) for row in (rows[0], *table.rows)]
    return rows


def _is_short_long(grid: Grid, rows: list[Row]) -> bool:
    """A long table of two bands has four rows, so it can be as wide as it is high."""
    if len(rows) != 5 or any(re.search(r"\d", cell) for cell in rows[0].cells):
        return False
    return len(_age_columns(_filled_down(headed(replace(grid, rows=rows), 0, 1)))) == 2


def _filled_down(table: Table) -> Table:
    """With the age that stands only on the first row of its group on every row."""
    for k in range(len(table.names)):
        if all(parse_label(cell) or not cell for cell in table.distinct(k)) and k + 1 < len(table.names):
            table = table.filled_down(k, evenly=True)
    return table


def read_contacts(
    source: Any,
    *,
    column: Any = None,
    age_columns: Any = None,
    where: Any = None,
    sheet: Any = None,
    encoding: str | None = None,
) -> ContactTable:
    """A square matrix. In a long table the first of the two `age_columns` gives its rows."""
    grid = open_grid(source, sheet, encoding, where, unwrapped, column=column)
    if grid.bare:
        return _read(grid, grid.rows, column, age_columns, where)
    (head, *body), units = _without_units(grid, _matrix_rows(grid))
    rows, notes = without_unknown(grid, [without_prefix(head), *body])
    rows, total = _without_total(grid, rows)
    table = _read(grid, rows, column, age_columns, where)
    participants = table.participants or participants_by_header(head, rows[0])
    return replace(table, participants=participants, notes=grid.notes + units + total + table.notes + notes)


def _read(grid: Grid, rows: list[Row], column: Any, age_columns: Any, where: Any) -> ContactTable:
    plain = age_columns is None and column is None and not where
    if grid.bare and plain and len(rows[0].cells) >= min(len(rows), 4):
        return ContactTable(None, _square(grid, rows, 0))
    if age_columns is None and column is None and (chosen := _one_of_stack(grid, rows, where)) is not rows:
        return _wide(grid, chosen)
    rows = _labelled_part(rows)
    named = not grid.bare and any(cell and not readings(cell) and not parse_label(cell) for cell in rows[0].cells)
    if plain and not grid.bare and len(rows) <= len(rows[-1].cells) + named and not _is_short_long(grid, rows):
        return _wide(grid, rows)
    table = _filled_down(headed(replace(grid, rows=rows), 0, int(named)))
    if age_columns is not None:
        if not isinstance(age_columns, list | tuple) or len(age_columns) != 2:
            raise ModelError(f"expected the names of two columns. {suggest('', table.choices())}", "age_columns")
        return _long(table, [table.find(name, "age_columns") for name in age_columns], column, where)
    pair = _age_columns(table)
    if len(pair) == 2:
        if _CONTACT.search(table.names[pair[0]].lower()) and not _CONTACT.search(table.names[pair[1]].lower()):
            fault = f"{grid.name} has the contact's age, {table.names[pair[0]]!r}, before the participant's"
            raise ModelError(
                f"{fault}. Name the two columns, with the one that is to give the rows first.", "age_columns"
            )
        return _long(table, pair, column, where)
    if pair or where or column is not None:
        raise ModelError(
            f"{grid.name} has no plain pair of age columns. Name two. {suggest('', table.choices())}", "age_columns"
        )
    return ContactTable(None, _square(grid, rows, 0)) if grid.bare else _wide(grid, rows)
