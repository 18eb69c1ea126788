"""The points of a sweep, from a grid or a table, and a path through them from neighbour to neighbour."""

import bisect
import itertools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from spectral_epi.base.errors import ModelError, located, suggest
from spectral_epi.model.model import Model
from spectral_epi.model.rates import as_list, describe, finite_number, is_number
from spectral_epi.readers.grid import grid_of
from spectral_epi.readers.header import headed
from spectral_epi.readers.numerals import readings

Point = tuple[float, ...]
MOST_POINTS = 1_000_000
_ROUNDING = 1e-13  # the command line keeps 14 digits of a range
_FORMS = 'Give a grid such as {"beta": [1, 2, 3]}, a list of dicts, a data frame, or the path of a CSV file.'


def _names(model: Model, names: Iterable[Any]) -> tuple[str, ...]:
    names = tuple(names)
    if not names:
        raise ModelError(f"no parameter is varied. {_FORMS}")
    for name in names:
        if not isinstance(name, str) or name not in model.parameters:
            raise ModelError(f"the model has no parameter {name!r}. {suggest(name, model.parameters)}")
        if names.count(name) > 1:
            raise ModelError(f"{name!r} is given twice. Remove one.")
    return names


def _require_size(count: int) -> None:
    if not 0 < count <= MOST_POINTS:
        raise ModelError(f"there are {count:,} points. Give from 1 to {MOST_POINTS:,}.")


def _from_grid(model: Model, grid: Mapping[str, Any]) -> tuple[tuple[str, ...], list[Point]]:
    names, axes = _names(model, grid), []
    for name, values in grid.items():
        with located(name):
            listed = [values] if is_number(values) else as_list(values, MOST_POINTS)
            axes.append(dict.fromkeys(map(finite_number, listed)))
    _require_size(math.prod(map(len, axes)))
    return names, list(itertools.product(*axes))


def _from_records(model: Model, records: Sequence[Any]) -> tuple[tuple[str, ...], list[Point]]:
    _require_size(len(records))
    if not all(isinstance(record, Mapping) for record in records):
        raise ModelError(f"the points do not name their parameters. {_FORMS}")
    names, points = _names(model, records[0]), []
    for number, record in enumerate(records, 1):
        if set(record) != set(names):
            raise ModelError(f"point {number} has {list(record)}, but the first has {list(names)}. Give each the same.")
        try:
            points.append(tuple(finite_number(record[name]) for name in names))
        except ModelError as error:
            raise ModelError(f"point {number}: {error.problem}") from None
    return names, points


def _from_file(model: Model, path: Any) -> tuple[tuple[str, ...], list[Point]]:
    table = headed(grid_of(path), 0, 1)
    columns = range(not table.names[0], len(table.names))  # R and pandas put row labels under a blank heading
    with located(file=table.grid.name):
        names = _names(model, [table.names[k] for k in columns])
        _require_size(len(table.rows))

    def value(row: Any, column: int) -> float:
        values = readings(row[column], table.grid.marks)
        if len(values) != 1 or not abs(min(values)) <= 1e300:
            fault = f"{row[column]!r} is not a plain finite number. Write one such as 0.5, with no thousands marks."
            raise ModelError(f"{table.grid.place(row, column)}: {fault}")
        return values.pop()

    return names, [tuple(value(row, k) for k in columns) for row in table.rows]


def read_points(model: Model, source: Any) -> tuple[tuple[str, ...], list[Point]]:
    """The names of the parameters that are varied, and their values at each point."""
    if isinstance(source, str | os.PathLike):
        return _from_file(model, source)
    with located("points"):
        if isinstance(source, Mapping):
            return _from_grid(model, source)
        if hasattr(source, "columns") and hasattr(source, "iloc"):
            _names(model, source.columns)
            return _from_records(model, source.to_dict("records"))
        if not isinstance(source, Iterable):
            raise ModelError(f"{describe(source)} is not a set of points. {_FORMS}")
        return _from_records(model, list(itertools.islice(source, MOST_POINTS + 1)))


def _rounded_to(axis: list[float], value: float) -> float:
    """The value of a sorted axis that differs from `value` only by rounding, or else `value`."""
    k = bisect.bisect(axis, value)
    nearest = min(axis[max(k - 1, 0) : k + 1], key=lambda other: abs(other - value))
    scale = max(abs(value), min(-axis[0], axis[-1]))  # a range that crosses zero loses digits there
    return nearest if abs(nearest - value) <= _ROUNDING * scale else value


def matching(old: Iterable[Point], asked: Sequence[Point]) -> list[Point]:
    """Each old point, or in its place the point of `asked` that is the same but for rounding."""
    axes, wanted = [sorted(set(values)) for values in zip(*asked, strict=True)], set(asked)
    return [near if (near := tuple(map(_rounded_to, axes, point))) in wanted else point for point in old]


def _serpentine(points: list[Point], axes: list[int], backwards: bool) -> list[Point]:
    axis, *inner = axes
    points = sorted(points, key=lambda point: point[axis])
    if inner and len(points) > 1:
        slabs = [list(slab) for _, slab in itertools.groupby(points, lambda point: point[axis])]
        if 2 * len(slabs) > len(points):  # scattered, so cut slabs of equal size
            size = math.ceil(len(points) ** (1 - 1 / len(axes)))
            slabs = [points[k : k + size] for k in range(0, len(points), size)]
        points = [point for k, slab in enumerate(slabs) for point in _serpentine(slab, inner, k % 2 == 1)]
    return points[::-1] if backwards else points


def path_through(points: Iterable[Point]) -> list[Point]:
    """The distinct points, in serpentine order: back and forth along the parameter that has the most values."""
    distinct = list(dict.fromkeys(points))
    if not distinct:
        return []
    counts = [len(set(values)) for values in zip(*distinct, strict=True)]
    return _serpentine(distinct, sorted(range(len(counts)), key=counts.__getitem__), False)
