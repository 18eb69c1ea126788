"""What every result shares: it cannot be changed, it can be pickled, and it has a table and a summary."""

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np

from .arithmetic import require_no_overflow
from .estimate import ALL_DIGITS, SUMMARY_DIGITS, Estimate, digits_limited
from .frozen import frozen
from .summary import Part, Section, Summary, summary_of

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


class Summarised:
    """Printed as its summary, and shown so in a notebook. A subclass gives `_summary`, or else a short `__repr__`."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        if "__repr__" not in vars(cls):  # or `dataclass` would write one
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def _summary(self) -> list[Part]:
        """The finding in plain sentences, and then sections and notes. `str` of an estimate has the right digits."""
        if type(self).__repr__ is not Summarised.__repr__:
            return [Section(repr(self))]
        rows: list[tuple[str, object]] = []
        for name, value in vars(self).items():
            items = value.items() if isinstance(value, Mapping) else [("", value)]
            rows += [(f"{name} {key}".replace("_", " ").strip(), item) for key, item in items if name[0] != "_"]
        return [Section("", [(name, f"{x:.6g}" if isinstance(x, float | complex) else x) for name, x in rows])]

    def summary(self, *, all_digits: bool = False) -> Summary:
        """The finding and the numbers as text: to six digits, or to all that their errors support."""
        with digits_limited(ALL_DIGITS if all_digits else SUMMARY_DIGITS):
            return summary_of(self._summary())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_() if type(self).__repr__ is Summarised.__repr__ else None


class Result(Summarised):
    """The base of a frozen dataclass that users are given. Its private fields may hold the solver's own objects."""

    def __post_init__(self) -> None:
        require_no_overflow(vars(self))
        vars(self).update({name: frozen(value) for name, value in vars(self).items() if name[0] != "_"})

    def __getstate__(self) -> tuple[dict[str, Any], bytes]:
        import cloudpickle  # the solver's objects hold closures

        public = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return public, cloudpickle.dumps({name: public.pop(name) for name in list(public) if name[0] == "_"})

    def __setstate__(self, state: tuple[dict[str, Any], bytes]) -> None:
        vars(self).update(frozen(state[0]) | pickle.loads(state[1]))

    def _document(self) -> dict[str, Any]:
        """What stands for it within a JSON document."""
        return {name: value for name, value in vars(self).items() if name[0] != "_"}

    def _table(self) -> Table:
        return by_records([vars(self)])

    def to_pandas(self) -> Any:
        """A pandas DataFrame. An estimate takes two columns of numbers, NAME and NAME_error."""
        return data_frame(self._table())
