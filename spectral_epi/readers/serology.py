"""Counts of seropositive people by age."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import ModelError
from .ages import Label, bands_of
from .by_age import data_rows, row_labels, table_by_age
from .columns import Table
from .grid import fold, grid_of
from .options import check_options

_NAMES = {
    "positive": r"(n[ _.]?)?(sero)?pos(itives?)?",
    "negative": r"(n[ _.]?)?(sero)?neg(atives?)?",
    "tested": r"(n[ _.]?)?(tested|tot(al)?|samples?([ _.]size)?)|n",
}


@dataclass(frozen=True, eq=False)
class Serology:
    ages: np.ndarray  # the midpoints of bands
    positive: np.ndarray
    tested: np.ndarray

    def __post_init__(self) -> None:
        for name in ("ages", "positive", "tested"):
            values = np.array(getattr(self, name), dtype=float)
            values.flags.writeable = False
            object.__setattr__(self, name, values)


def _column(table: Table, key: str, name: Any) -> list[int]:
    return (
        [k for k, own in enumerate(table.names) if re.fullmatch(_NAMES[key], fold(own))]
        if name is None
        else [table.find(name, key)]
    )


def _midpoints(labels: list[Label], places: list[str]) -> list[float]:
    """Bare ages stand as they are, and may have gaps."""
    if all(label.upper is None for label in labels):
        return [label.lower for label in labels]
    bands = bands_of(labels, places)
    if bands.end == math.inf:
        raise ModelError(
            f"{places[bands.order[-1]]}: an open band has no midpoint. Write it as a range, such as 60-79."
        )
    limits = [*bands.ages, bands.end or bands.ages[-1] + 1]
    return [(limits[k] + limits[k + 1]) / 2 for k in map(bands.order.index, range(len(labels)))]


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


def read_serology(
    source: Any,
    *,
    age_column: Any = None,
    positive: Any = None,
    negative: Any = None,
    tested: Any = None,
    where: Any = None,
    sheet: Any = None,
) -> Serology:
    """A table with the age, the number `positive`, and the number `negative` or `tested`."""
    check_options(where, age_column=age_column, positive=positive, negative=negative, tested=tested, sheet=sheet)
    grid = grid_of(source, sheet)
    table, ages = table_by_age(grid, age_column)
    age = table.only(ages[:1], "has no column of ages", "age_column")
    hits = table.only(_column(table, "positive", positive), "has no one column of positives", "positive")
    totals = [] if negative is not None and tested is None else _column(table, "tested", tested)
    rest = table.only(
        totals or _column(table, "negative", negative), "has no one column of the number tested, or negative", "tested"
    )
    if len({age, hits, rest}) < 3:
        raise ModelError(f"{grid.name}: the ages and the two counts need a column each. Name three.", "positive")
    table = data_rows(table.where(where), age, hits)
    if totals and (negative is None) == (tested is None):
        for misses in _column(table, "negative", negative)[:1]:
            _check_totals(table, hits, misses, rest)
    labels = row_labels(table, age)
    table.require_unique(labels, "the same age is given twice", [age, hits, rest])
    counts = np.array([[grid.value(row, k) for k in (hits, rest)] for row in table.rows])
    counts[:, 1] += 0 if totals else counts[:, 0]
    for row, (some, total) in zip(table.rows, counts, strict=True):
        if some > total or some % 1 or total % 1:
            raise ModelError(
                f"{grid.place(row)}: {some:g} positive of {total:g} tested. Give whole numbers of people, not shares."
            )
    midpoints = np.array(_midpoints(labels, [grid.place(row) for row in table.rows]))
    order = np.argsort(midpoints)
    return Serology(midpoints[order], counts[order, 0], counts[order, 1])
