"""Counts of seropositive people by age, from a row for each age or for each person."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.errors import ModelError, suggest
from ..base.result import by_columns, data_frame
from .age_column import refuse_codes, table_by_age
from .ages import Label, all_ages, finest, require_label
from .by_age import as_total
from .columns import Table
from .grid import fold, quoted
from .limits import with_limits
from .options import open_grid
from .survey_ages import YEARS, label_and_units, spans, unit_of, whole_ages
from .survey_counts import Counts, columns_for, counts_by_age, counts_by_person, lists_people


@dataclass(frozen=True, eq=False)
class Serology:
    """A sample stands for the ages from `lower` to `upper`; without them, for the exact age in `ages`."""

    ages: np.ndarray  # the midpoints of bands; the lower limit of an open one
    positive: np.ndarray
    tested: np.ndarray
    lower: np.ndarray = None  # type: ignore[assignment]
    upper: np.ndarray = None  # type: ignore[assignment]
    notes: tuple[str, ...] = ()  # about how the file was read; `fit` gives them as warnings

    def __post_init__(self) -> None:
        for name in ("ages", "positive", "tested", "lower", "upper"):
            given = getattr(self, name)
            values = np.array(self.ages if given is None and name in ("lower", "upper") else given, dtype=float)
            values.flags.writeable = False
            object.__setattr__(self, name, values)

    def to_pandas(self) -> Any:
        """A pandas DataFrame with a row for each sample."""
        columns = self.ages, self.lower, self.upper, self.positive, self.tested
        return data_frame(by_columns(["age", "lower", "upper", "positive", "tested"], *columns))


def _pool(keys: Sequence[Hashable], counts: Counts) -> tuple[list[int], np.ndarray]:
    """The first row with each key, and the counts of all that have it."""
    first: dict[Hashable, int] = {}
    owners = [first.setdefault(key, k) for k, key in enumerate(keys)]
    sums = np.zeros((len(keys), 2))
    np.add.at(sums, owners, counts.values)
    return list(first.values()), sums


def _settle_unit(table: Table, age: int, age_unit: str | None, named: bool) -> tuple[str, list[str]]:
    if age_unit or not (unit := unit_of(table, age)):
        return age_unit or "years", []
    start = f"{table.grid.name}: the ages in {table.names[age]!r} are in {unit}"
    if named:
        return "years", [f"{start}, and are used as they stand. If the model is in years, give --age-unit {unit}."]
    return unit, [f"{start}, and were turned into years. If the model is in {unit} too, give --age-unit years."]


def _in_years(label: Label, units: tuple[float, float]) -> Label:
    return Label(label.lower * units[0], label.upper and label.upper * units[1])


def _samples(counts: Counts, age: int, meaning: str | None, unit: str, notes: list[str], named: bool) -> Serology:
    table, grid = counts.table, counts.table.grid
    parsed = [
        label_and_units(row[age]) or (require_label(row[age], grid.place(row, age)), None, None) for row in table.rows
    ]
    spare = [k for k in range(len(table.names)) if k not in (age, *counts.columns)]
    labels: list[Label] = with_limits(table, age, [label for label, _, _ in parsed], spare)
    units = [(YEARS[first or unit], YEARS[second or unit]) for _, first, second in parsed]
    for k in (k for k in spare if re.fullmatch(r"(age[ _.]?)?units?", fold(table.names[k]))):
        own = [label_and_units(f"1 {row[k]}") for row in table.rows]
        units = [(YEARS[found[1] or unit],) * 2 if found else old for found, old in zip(own, units, strict=True)]
    keys = list(zip(labels, units, strict=True))
    if not counts.pooled:
        table.require_unique(keys, "the same age is given twice", [age, *counts.columns])
    kept, sums = _pool(keys, counts)
    if not counts.pooled and len(set(units)) == 1:
        kept = finest(labels)
    if not counts.pooled and (total := all_ages([_in_years(*keys[k]) for k in kept])) is not None:
        others = kept[:total] + kept[total + 1 :]
        if (sums[kept[total]] >= sums[others].sum(axis=0)).all():  # or else it is a mistyped band, which is refused
            notes.append(as_total(grid.place(table.rows[kept[total]])))
            kept = others
    if all(labels[k].upper is None for k in kept):
        if not named:
            refuse_codes(table, age, [labels[k] for k in kept])
        start = f"{grid.name}: the ages are whole numbers, and were taken as"
        if meaning is None and (meaning := whole_ages(table, age, labels)) != "exact":
            notes.append(
                f"{start} completed {unit}, so that 3 means from 3 to 4. If they are exact, give --ages exact."
                if meaning
                else f"{start} exact. If they are completed {unit}, so that 3 means from 3 to 4, give "
                "--ages completed; if they begin bands, write those as ranges."
            )
    places = [grid.place(table.rows[k]) for k in kept]
    lower, upper = np.array(
        spans([labels[k] for k in kept], [units[k] for k in kept], places, meaning == "completed")
    ).T
    order = np.argsort(lower)
    lower, upper, sums = lower[order], upper[order], sums[kept][order]
    middle = np.where(upper < math.inf, (lower + upper) / 2, lower)
    return Serology(middle, sums[:, 0], sums[:, 1], lower, upper, (*table.notes, *notes))


def read_serology(
    source: Any,
    *,
    age_column: Any = None,
    positive: Any = None,
    negative: Any = None,
    tested: Any = None,
    where: Any = None,
    sheet: Any = None,
    encoding: str | None = None,
    ages: str | None = None,
    age_unit: str | None = None,
) -> Serology:
    """A table with the age, the number `positive`, and the number `negative` or `tested`; or with a row a person.

    Whole `ages` are "exact" or "completed". Ages in an `age_unit` of "months", "weeks" or "days" become years.
    """
    for key, value, choices in (("ages", ages, ["exact", "completed"]), ("age_unit", age_unit, list(YEARS))):
        if value is not None and value not in choices:
            raise ModelError(f"{quoted(str(value))} is not allowed. {suggest(value, choices)}", key)
    names = {"age_column": age_column, "positive": positive, "negative": negative, "tested": tested}
    table, columns = table_by_age(open_grid(source, sheet, encoding, where, **names), age_column, any_unit=True)
    age = table.only(columns[:1], "has no column of ages", "age_column")
    positives = columns_for(table, "positive", positive) or columns_for(table, "result", None)
    hits = table.only(positives, "has no one column of positives", "positive")
    selected = table.where(where)
    if negative is None and tested is None and age != hits and lists_people(selected, hits):
        counts = counts_by_person(selected, age, hits)
    else:
        counts = counts_by_age(selected, age, hits, negative, tested)
    unit, notes = _settle_unit(table, age, age_unit, age_column is not None)
    return _samples(counts, age, ages, unit, notes, age_column is not None)
