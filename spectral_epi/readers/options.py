"""The options that all readers share. They come straight from TOML, so their types are checked."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from ..base.errors import ModelError
from .grid import Grid, grid_of
from .wording import with_plain_labels


def _is_name(value: Any) -> bool:
    return isinstance(value, str | Real) and not isinstance(value, bool)


def check_options(where: Any, **names: Any) -> None:
    """`names` are the options that each name one column or sheet."""
    for key, name in names.items():
        if name is not None and not _is_name(name):
            raise ModelError(f"expected one name, in quotes, but got {name!r}.", key)
    if where is not None and not isinstance(where, Mapping):
        raise ModelError('expected a table of columns and values, such as { name = "Niger" }.', "where")
    for column, value in (where or {}).items():
        if isinstance(value, list | tuple | Mapping):
            raise ModelError(
                f"expected one value, but got {value!r}. A column name with a dot in it needs quotes.",
                f"where.{column}",
            )


def open_grid(
    source: Any, sheet: Any, encoding: Any, where: Any, prepare: Callable[[str], str] = str, **columns: Any
) -> Grid:
    """`columns` are the options that each name one. `prepare` rewrites the text of a file before it is split."""
    check_options(where, **columns, sheet=sheet)
    if isinstance(source, Grid):  # read once, for all its years
        return source
    names = [*columns.values(), *(where or {}), *(where or {}).values()]
    return with_plain_labels(grid_of(source, sheet, encoding, names, prepare))


def check_max_age(max_age: Any) -> None:
    if isinstance(max_age, bool) or not isinstance(max_age, Real) or not float(max_age) > 0:
        raise ModelError(f"expected a positive number, but got {max_age!r}.", "max_age")


def check_scale(scale: Any) -> None:
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 <= float(scale) < math.inf:
        raise ModelError(f"expected a finite number of zero or more, but got {scale!r}.", "scale")
