"""Options come straight from TOML, so their types are checked before a file is opened."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from ..base.errors import ModelError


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


def names_in(where: Any, *names: Any) -> list[Any]:
    """The texts that the options look for in a file."""
    return [*names, *(where or {}), *(where or {}).values()]


def check_max_age(max_age: Any) -> None:
    if isinstance(max_age, bool) or not isinstance(max_age, Real) or not float(max_age) > 0:
        raise ModelError(f"expected a positive number, but got {max_age!r}.", "max_age")


def check_scale(scale: Any) -> None:
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 <= float(scale) < math.inf:
        raise ModelError(f"expected a finite number of zero or more, but got {scale!r}.", "scale")
