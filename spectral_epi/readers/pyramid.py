"""Observed counts of people by age."""

import math
import os
import re
from collections.abc import Mapping
from itertools import product
from typing import Any

from ..base.errors import ModelError
from .age_column import table_by_age
from .ages import check_even
from .by_age import Series, series_of
from .columns import Table
from .grid import Grid, fold, grid_of
from .options import check_options, check_scale
from .tables import AgeTable
from .wording import with_plain_labels

_COUNT = r"(?:pop(?:ulation)?[ _.]*)?(?:{})(?:[ _.]*(?:pop(?:ulation)?|number))?(?: ?\(.*\))?"
_MALE = re.compile(_COUNT.format(r"m|h|males?|men|hommes?|masculin[oe]?|männer|männlich|hombres?|varones"))
_FEMALE = re.compile(_COUNT.format(r"f|w|females?|women|femmes?|f[ée]m[ie]nin[oe]?|frauen|weiblich|mujer(?:es)?"))
_BOTH = re.compile(_COUNT.format(r"t|total|all|both(?: sexes)?|persons|ensemble|insgesamt|ambos sexos"))
_PEOPLE = re.compile(r"pop(?:ulation)?|counts?|bevölkerung|población")
_MANY_OLDER = 70  # so many people are older than this that an open band from a lower age outnumbers the band before
_ALIKE = 1.2  # the ratio within which the counts of two neighbouring bands of one width lie


def _sexes(names: list[str]) -> list[str]:
    """The name for males and that for females, if there is one of each."""
    found = [[name for name in names if pattern.fullmatch(fold(name))] for pattern in (_MALE, _FEMALE)]
    return found[0] + found[1] if len(found[0]) == len(found[1]) == 1 else []


def _sexes_in_rows(table: Table) -> dict[str, list[str]]:
    """The selection of both sexes, if a column has nothing but them and their total."""
    for k, name in enumerate(table.names):
        values = [value for value in dict.fromkeys(row[k] for row in table.rows if row.filled > 1) if value]
        sexes = _sexes(values)
        if name and sexes and all(value in sexes or _BOTH.fullmatch(fold(value)) for value in values):
            return {table.title(k): sexes}
    return {}


def _listed(value: Any, key: str) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values or len(set(map(fold, values))) < len(values):
        raise ModelError("expected one name, or a list of different names to sum.", key)
    return values


def _sum(parts: list[Series]) -> list[float]:
    for part in parts[1:]:
        if part.bands.ages != parts[0].bands.ages:
            age = min(set(part.bands.ages) ^ set(parts[0].bands.ages))
            raise ModelError(f"{part.places[0]}: only some of the counts to sum have a band from age {age:g}. Add it.")
    return [math.fsum(counts) for counts in zip(*(part.values for part in parts), strict=True)]


def _sources(source: Any) -> list[Any]:
    """A list of paths or data frames is one of tables to sum. Any other list has the rows of one table."""
    tables = list(source) if isinstance(source, list | tuple) else []
    if not tables or not all(isinstance(own, str | os.PathLike) or hasattr(own, "columns") for own in tables):
        return [source]
    paths = [os.path.realpath(own) for own in tables if isinstance(own, str | os.PathLike)]
    if len(set(paths)) < len(paths):
        raise ModelError("the same file is named twice. Remove one.", "file")
    return tables


def _is_count(name: str) -> bool:
    return bool(_BOTH.fullmatch(fold(name)) or _PEOPLE.fullmatch(fold(name)))


def _parts(
    grid: Grid, columns: list[Any], age_column: Any, choices: dict[Any, list[Any]], max_age: float
) -> list[Series]:
    """The series of one table that are to be summed."""
    table, ages = table_by_age(grid, age_column)
    if ages or columns == [None]:
        filtered = {table.find(name, "where") for name in choices}
        sexes = {
            name: both for name, both in _sexes_in_rows(table).items() if table.find(name, "where") not in filtered
        }
        choices = choices | sexes
    if ages and columns == [None]:
        columns = [*_sexes(table.choices())] or columns
    parts = [
        series_of(grid, name, age_column, dict(zip(choices, values, strict=True)), max_age, _is_count, census=True)
        for name, values in product(columns, product(*choices.values()))
    ]
    if len({part.places[0] for part in parts}) < len(parts):
        raise ModelError(f"{parts[0].places[0]}: the same counts are named twice. Remove one.", "column")
    return parts


def _last_age(ages: list[float], counts: list[float], end: float | None) -> float:
    """Where the counts stop. A last bare age begins an open band, unless it has too few people for one."""
    if end is not None or len(ages) < 4:
        return end or math.inf
    stop = 2 * ages[-1] - ages[-2]
    return stop if stop <= _MANY_OLDER and counts[-1] < _ALIKE * counts[-2] else math.inf


def read_pyramid(
    source: Any,
    *,
    column: Any = None,
    age_column: Any = None,
    where: Any = None,
    sheet: Any = None,
    scale: float = 1.0,
    encoding: str | None = None,
    max_age: float = math.inf,
) -> AgeTable:
    """The number of people in each band, times `scale`. The last band is open unless its label closes it.

    `source`, `column`, and each value of `where`, may be a list to sum. Males and females are summed unless one is
    selected.
    """
    check_options(None if isinstance(where, Mapping) else where, age_column=age_column, sheet=sheet)
    check_scale(scale)
    columns = _listed(column, "column")
    choices = {name: _listed(value, f"where.{name}") for name, value in (where or {}).items()}
    for name, values in product(columns, product(*choices.values())):
        check_options(dict(zip(choices, values, strict=True)), column=name)
    names = [age_column, *columns, *choices, *sum(choices.values(), [])]
    grids = [with_plain_labels(grid_of(own, sheet, encoding, names)) for own in _sources(source)]
    parts = [part for grid in grids for part in _parts(grid, columns, age_column, choices, max_age)]
    counts, first = _sum(parts), parts[0]
    check_even(first.labels, first.places)
    if first.bands.ages[0] != 0:
        raise ModelError(f"{first.places[0]}: the counts start at age {first.bands.ages[0]:g}. They must start at 0.")
    return AgeTable(
        tuple(first.bands.ages),
        tuple(scale * count for count in counts),
        first.bands.end or math.inf,
        tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        _last_age(first.bands.ages, counts, first.bands.end),
    )
