"""One series of values by age, whether the ages run down the rows or across the columns."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from ..base.errors import ModelError, suggest
from .age_column import ages_across, refuse_codes, table_by_age
from .ages import Bands, Label, all_ages, bands_of, finest, parse_label, refuse_date, require_label
from .columns import Table, is_summary
from .grid import EMPTY, FORMULA, MISSING, Grid, Row, fold, quoted
from .limits import upper_columns, with_limits
from .numerals import readings
from .options import check_max_age

_OPEN_CLASS = re.compile(r"y_open|open[- ]ended( age)?( class)?")
_VERY_OLD = 90  # from this age a census may find nobody, and leave the count or the whole row out
_ROUNDED = 1e-3  # how far a total may be from the sum of its parts, which are often rounded to thousands
_OF_AGES = re.compile(r"\d|open|over|old|above|plus|more|rest|adult|elder|älter|más|\+")

Cell = tuple[Row, int]  # a row, and a column of it
NameTest = Callable[[str], object]


@dataclass(frozen=True)
class Series:
    name: str  # of its column
    bands: Bands
    values: list[float]
    places: list[str]
    labels: list[Label]  # youngest first
    headings: list[str]  # of the whole table
    notes: tuple[str, ...]


def _is_sum(total: Row, parts: list[Row], column: int, grid: Grid, tolerance: float = 1e-6) -> bool:
    value, *values = (min(readings(row[column], grid.marks), default=math.nan) for row in (total, *parts))
    return len(parts) > 1 and math.isclose(value, math.fsum(values), rel_tol=tolerance)


def _is_other_measure(rows: list[Row], age: int) -> bool:
    """Whether the last row has words for a label, which do not sound like a band of ages."""
    label = rows[-1][age] or (rows[-1][0] if age and rows[-1][0] != rows[-2][0] else "")
    return label not in ("", FORMULA) and not _OF_AGES.search(re.sub(r"\b(per|pour|je|por) [\d ,.]+", "", fold(label)))


def as_total(place: str) -> str:
    return f"{place} is taken as the total for all ages, and left out. If it is, remove it or label it Total."


def data_rows(table: Table, age: int, column: int, parse: NameTest = parse_label) -> Table:
    """Without totals, and without the summary rows and notes under the table."""

    def is_data(row: Row) -> bool:
        if parse(row[age]) or _OPEN_CLASS.fullmatch(fold(row[age])):
            return True
        if is_summary(row[age]) or (is_summary(row[0]) and not row[age][:1].isdigit()):
            return False
        mistyped = row.filled > 1 and len(row[age]) < 8 and row[age][:1].isdigit() and row[column].lower() in MISSING
        return bool(readings(row[column]) or mistyped) or FORMULA in (row[age], row[column])

    rows, left = [row for row in table.rows if is_data(row)], list[Row]()
    in_words = rows and not parse(rows[0][age]) and not re.search(r"\d", rows[0][age])
    totals = [rows.pop(0)] if in_words and _is_sum(rows[0], rows[1:], column, table.grid, _ROUNDED) else []
    while len(rows) > 2 and not parse(rows[-1][age]):
        if not rows[-1][age] and _is_sum(rows[-1], rows[:-1], column, table.grid):
            rows.pop()
        elif _is_other_measure(rows, age):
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
    notes = [as_total(table.grid.place(row)) for row in totals] + notes[:3]
    return replace(table, rows=rows, notes=(*table.notes, *notes))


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
    steps = {b - a for a, b in pairwise(ages)}
    if len(steps) != 1 or any(label.upper is not None or label.lower % 1 != 0.5 for label in labels):
        return labels
    half = steps.pop() / 2
    if half % 1 != 0.5 or half > ages[0]:
        return labels
    return [Label(label.lower - half, label.lower + half, True) for label in labels]


def _with_empty_ages(grid: Grid, cells: dict[Label, Cell], max_age: float) -> tuple[dict[Label, Cell], list[str]]:
    """With a count of 0 for each of the very old that has a blank, or has no row among single years."""
    empty = {
        label: (row, k)
        for label, (row, k) in cells.items()
        if _VERY_OLD <= label.lower < max_age and row[k].lower() in EMPTY
    }
    if Label(_VERY_OLD - 1) in cells:
        oldest = max(cells, key=lambda label: label.lower)
        covered = {
            age for own in cells if own != oldest for age in range(int(own.lower), int(own.upper or own.lower) + 1)
        }
        absent = [age for age in range(_VERY_OLD, int(oldest.lower)) if age not in covered]
        empty |= dict.fromkeys(map(Label, map(float, absent)), cells[oldest])
    ages = sorted(label.lower for label in empty if label.lower < max_age)
    notes = [f"{grid.name} has no count for age {age:g}, which is taken as 0. If it is, write 0." for age in ages[:1]]
    return cells | {label: (Row(row.line, ["0"] * (k + 1)), k) for label, (row, k) in empty.items()}, notes


def _series(table: Table, name: str, labels: list[Label], cells: list[Cell], max_age: float, census: bool) -> Series:
    """It ends at the first value that is missing, if that is for an age that the model does not reach."""
    grid, notes, kept = table.grid, list(table.notes), finest(labels)
    labels, cells = _from_midpoints([labels[k] for k in kept]), [cells[k] for k in kept]
    if (total := all_ages(labels)) is not None and sum(own.lower == labels[total].lower for own in labels) > 1:
        labels.pop(total)
        notes.append(as_total(grid.place(*cells.pop(total))))
    if census and len(set(labels)) == len(labels):
        filled, told = _with_empty_ages(grid, dict(zip(labels, cells, strict=True)), max_age)
        labels, cells, notes = list(filled), list(filled.values()), notes + told
    places = [grid.place(*cell) for cell in cells]
    bands = bands_of(labels, places)
    missing = [n for n, k in enumerate(bands.order) if cells[k][0][cells[k][1]].lower() in MISSING]
    if (n := min(missing, default=0)) and bands.ages[n] >= max_age:
        bands = Bands(bands.order[:n], bands.ages[:n], bands.ages[n])
    elif n and bands.ages[n] >= 85 and cells[k := bands.order[n]][0][cells[k][1]] != FORMULA:
        raise ModelError(
            f"{places[k]}: the value is missing. Fill it in, or give a max_age of {bands.ages[n]:g} or less."
        )
    values = [grid.value(*cells[k]) for k in bands.order]
    places, labels = [places[k] for k in bands.order], [labels[k] for k in bands.order]
    return Series(name, bands, values, places, labels, table.names, tuple(notes))


def _row_series(table: Table, column: Any, max_age: float, census: bool) -> Series:
    ages = ages_across(table)
    numeric = [row for row in table.rows if any(readings(row[k]) or row[k] == FORMULA for k in ages)]
    table = replace(table, rows=numeric or table.rows[:1])
    if column is not None:
        table = table.where({table.title(0): column})
    table.require_unique([0] * len(table.rows), "there is more than one row of values", ages)
    labels = [require_label(table.names[k], table.grid.name) for k in ages]
    for k, name in enumerate(table.names):
        place = f"{table.grid.name}, the heading of column {k + 1}"
        refuse_date(name, place)
        if k > ages[0] and (k < ages[-1] or re.search(r"\d", name)) and not is_summary(name):
            require_label(name, place)
    return _series(table, table.rows[0][0], labels, [(table.rows[0], k) for k in ages], max_age, census)


def series_of(
    grid: Grid, column: Any, age_column: Any, where: Any, max_age: float, usual: NameTest, census: bool = False
) -> Series:
    """If no `column` is named, it is the only one with numbers, or else the only one with a `usual` name.

    The values of a `census` are counts of people.
    """
    check_max_age(max_age)
    table, ages = table_by_age(grid, age_column)
    selected = table.where(where)
    if not ages:
        return _row_series(selected, column, max_age, census)
    if column is None:
        numeric = selected.value_columns(ages + upper_columns(selected, ages[0]), where)
        named = [k for k in numeric if usual(table.names[k])]
        chosen = table.only(named or numeric, "has no one column of values", "column")
    else:
        chosen = table.find(column, "column")
    age = max([k for k in ages if k < chosen], default=ages[0])  # tables side by side each have their own
    if age == chosen:
        raise ModelError(f"this is the column of ages. {suggest('', table.choices())}", "column")
    selected = data_rows(selected, age, chosen)
    labels = _row_labels(selected, age)
    if age_column is None and all(label.upper is None for label in labels):
        refuse_codes(selected, age, labels, first=(1,))
    unlabelled = any(1 < row.filled < selected.rows[0].filled for row in table.rows)
    if where and len(labels) == 1 and unlabelled and labels[0].upper != math.inf:
        raise ModelError(
            f"{grid.place(selected.rows[0])} is the only row selected. Give its label on every row of its group.",
            "where",
        )
    selected.require_unique(labels, "the same age is given twice", [age, chosen])
    return _series(selected, table.names[chosen], labels, [(row, chosen) for row in selected.rows], max_age, census)
