"""What every result shares: it cannot be changed, it can be pickled, and it is a table."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np

from .estimate import Estimate
from .frozen import frozen

Table = list[list[Any]]  # the headings, and then the rows; None where there is no value


def with_errors(*names: str) -> list[str]:
    """The headings of estimates."""
    return [heading for name in names for heading in (name, f"{name}_error")]


def pairs(*numbers: Estimate | None) -> list[float | None]:
    """The cells of estimates."""
    return [cell for number in numbers for cell in ((number.value, number.error) if number else (None, None))]


def by_columns(headings: Sequence[str], *columns: Any) -> Table:
    return [list(headings), *map(list, zip(*(np.asarray(column).tolist() for column in columns), strict=True))]


def _cells(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Estimate):
        yield from zip(with_errors(name), pairs(value), strict=True)
    elif isinstance(value, complex):
        yield from ((f"{name}_re", value.real), (f"{name}_im", value.imag))
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from _cells(f"{name}_{key}", item)
    elif value is None or isinstance(value, str | Real | np.bool_):
        yield name, value


def by_records(records: Iterable[Mapping[str, Any]]) -> Table:
    """A row for each record, of its numbers, estimates and texts, and of those in its mappings."""
    rows = [dict(cell for item in record.items() if item[0][0] != "_" for cell in _cells(*item)) for record in records]
    headings = list(dict.fromkeys(heading for row in sorted(rows, key=len, reverse=True) for heading in row))
    return [headings, *([row.get(heading) for heading in headings] for row in rows)]


def data_frame(table: Table) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas() needs pandas. Install it with `pip install pandas`.") from None

    frame = pandas.DataFrame(table[1:], columns=range(len(table[0])))
    return frame.astype(dict.fromkeys(frame.columns[frame.isna().all()], float)).set_axis(table[0], axis="columns")


class Result:
    """The base of a frozen dataclass that users are given. Its private fields may hold the solver's own objects."""

    def __post_init__(self) -> None:
        vars(self).update({name: frozen(value) for name, value in vars(self).items() if name[0] != "_"})

    def __getstate__(self) -> tuple[dict[str, Any], bytes]:
        import cloudpickle  # the solver's objects hold closures

        public = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return public, cloudpickle.dumps({name: public.pop(name) for name in list(public) if name[0] == "_"})

    def __setstate__(self, state: tuple[dict[str, Any], bytes]) -> None:
        vars(self).update(frozen(state[0]) | pickle.loads(state[1]))

    def _table(self) -> Table:
        return by_records([vars(self)])

    def to_pandas(self) -> Any:
        """A pandas DataFrame. An estimate takes two columns of numbers, NAME and NAME_error."""
        return data_frame(self._table())
