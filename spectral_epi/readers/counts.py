"""Counts of cases as surveillance publishes them: by age, by time, or by both."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.errors import ModelError
from ..base.result import by_columns, data_frame
from .ages import finest, is_band, require_label
from .columns import AGE_WORD, Table, is_summary, name_words
from .grid import EMPTY, grid_of
from .header import first_wide_row, headed
from .limits import upper_columns, with_limits
from .options import check_options
from .periods import period_columns, periods
from .survey_ages import YEARS, label_and_units, spans
from .wording import with_plain_labels

_COUNT_NAME = re.compile(r"\b(cases?|counts?|notifications?|reports?|reported|deaths|admissions|number|n)\b")
_LABEL = re.compile(r"(\w+[- /])?<?\d\S*( \S+){0,2}")  # of a row that has no count, as against a note
_NO_COUNT = re.compile(r"\b(rates?|per|incidence|percent\w*|population|cum\w*)\b")


@dataclass(frozen=True, eq=False)
class Counts:
    """Each count is of the ages from `lower` to `upper`, and of the times from `start` to `end`.

    Without ages it is of everyone. Without times, which are then NaN, it is of one unit of time.
    """

    counts: np.ndarray
    lower: np.ndarray = None  # type: ignore[assignment]
    upper: np.ndarray = None  # type: ignore[assignment]
    start: np.ndarray = None  # type: ignore[assignment]
    end: np.ndarray = None  # type: ignore[assignment]
    notes: tuple[str, ...] = ()  # about how the file was read; `fit` gives them as warnings

    def __post_init__(self) -> None:
        defaults = {"counts": math.nan, "lower": 0.0, "upper": math.inf, "start": math.nan, "end": math.nan}
        for name, default in defaults.items():
            given = getattr(self, name)
            try:
                values = np.array(default if given is None else given, dtype=float)
                object.__setattr__(self, name, np.broadcast_to(values, len(self.counts)))
            except (TypeError, ValueError):
                raise ModelError("counts, ages and times must be lists of numbers of one length.", "counts") from None
        in_time = np.isfinite(self.end - self.start) & (self.start < self.end)
        if not (len(self.counts) and (np.isfinite(self.counts) & (self.counts >= 0)).all()):
            raise ModelError("give one or more counts, each of zero or more.", "counts")
        if not ((self.lower >= 0) & (self.lower < self.upper)).all():
            raise ModelError("each band of age needs 0 <= lower < upper.", "counts")
        if not (in_time.all() or np.isnan([self.start, self.end]).all()):
            raise ModelError("each count needs a start before its end, or else none may have times.", "counts")

    @property
    def timed(self) -> bool:
        return not np.isnan(self.start[0])

    @property
    def bands(self) -> list[tuple[float, float]]:
        """Those that occur, in order."""
        return sorted(set(zip(self.lower.tolist(), self.upper.tolist(), strict=True)))

    def to_pandas(self) -> Any:
        """A pandas DataFrame with a row for each count."""
        columns = self.lower, self.upper, self.start, self.end, self.counts
        return data_frame(by_columns(["lower", "upper", "start", "end", "count"], *columns))


def _bands(texts: list[str], places: list[str], labels: list[Any] | None = None) -> list[tuple[float, float] | None]:
    """The ages of each label; None for a band that is the sum of others."""
    parsed = [
        label_and_units(text) or (require_label(text, place), None, None)
        for text, place in zip(texts, places, strict=True)
    ]
    units = [(YEARS[first or "years"], YEARS[second or "years"]) for _, first, second in parsed]
    keys = list(zip(labels or [label for label, _, _ in parsed], units, strict=True))
    distinct = list(dict.fromkeys(keys))
    if len(set(units)) == 1:
        distinct = [distinct[k] for k in finest([label for label, _ in distinct])]
    where = [places[keys.index(key)] for key in distinct]
    found = spans([label for label, _ in distinct], [unit for _, unit in distinct], where, True)
    if exact := [place for place, (lower, upper) in zip(where, found, strict=True) if lower == upper]:
        raise ModelError(f"{exact[0]}: a count needs a band of ages, and this is one exact age. Write it as 5-9.")
    return list(map(dict(zip(distinct, found, strict=True)).get, keys))


def _count_column(table: Table, column: Any, taken: list[int], outcome: str | None) -> int:
    if column is not None:
        return table.find(column, "column")
    free = [k for k, name in enumerate(table.names) if name and k not in taken]
    words = {k: name_words(table.names[k]) for k in free}
    numbers = [k for k in free if not _NO_COUNT.search(words[k]) and table.numeric(k)]
    named = [k for k in free if _COUNT_NAME.search(words[k]) and not _NO_COUNT.search(words[k])]
    own = [k for k in free if outcome and words[k] == name_words(outcome)]
    return table.only(own or named or numbers, "has no one column of counts", "column")


def read_counts(
    source: Any,
    *,
    column: Any = None,
    age_column: Any = None,
    origin: Any = None,
    where: Any = None,
    sheet: Any = None,
    encoding: str | None = None,
    outcome: str | None = None,
) -> Counts:
    """A table with a `column` of counts, and bands of age, times, or both. The bands may also run across.

    `origin` is the date or the number that is the model's time zero: for dates, by default 1 January of the first year.
    A column that is named as the `outcome` is preferred. An empty cell is left out, and is not a zero.
    """
    check_options(where, column=column, age_column=age_column, sheet=sheet)
    grid = grid_of(source, sheet, encoding, [column, age_column, *(where or {})])
    first = first_wide_row(grid)
    table = headed(grid, first, first + 1)
    if not period_columns(table):  # dates would be taken for mangled bands of age
        table = headed(grid := with_plain_labels(grid), first := first_wide_row(grid), first + 1)
    timing, table = period_columns(table), table.where(where)
    ages = [k for k, name in enumerate(table.names) if re.search(rf"\b{AGE_WORD}\b", name_words(name))]
    across = [k for k in range(len(table.names)) if column is None and is_band(table.names[k])]
    ages = [table.find(age_column, "age_column")] if age_column is not None else [k for k in ages if k not in across]
    labelling = [*timing.values(), *ages[:1]]
    if not labelling:
        raise ModelError(
            f"{grid.name} has no column of ages or of times. Name one age; or from and to, date, week, month or year.",
            "counts",
        )
    totals = [row for row in table.rows if row.filled > 1 and any(is_summary(row[k]) for k in labelling)]
    rows_with_data = (row for row in table.rows if row.filled > 1 or any(_LABEL.fullmatch(row[k]) for k in labelling))
    table = replace(table, rows=[row for row in rows_with_data if row not in totals])
    if not table.rows:
        raise ModelError(f"{grid.name} has no counts by age or by time. Give some besides the total.", "counts")
    for k in labelling:
        table = table.filled_down(k)
    notes = list(table.notes)
    if unknown := [row for row in totals if any(re.search("unk|not stated", row[k].lower()) for k in labelling)]:
        notes.append(f"{grid.place(unknown[0])}: cases of unknown age or time were left out, as if not reported.")
    times = periods(table, timing, origin, notes) if timing else [(math.nan, math.nan)] * len(table.rows)
    if across and not ages:
        bands = _bands([table.names[k] for k in across], [grid.place(grid.rows[first], k) for k in across])
        cells = [
            (row, k, band, time)
            for row, time in zip(table.rows, times, strict=True)
            for k, band in zip(across, bands, strict=True)
        ]
    else:
        bands, taken = [(0.0, math.inf)] * len(table.rows), [*labelling, *ages]
        if ages:
            texts, places = [row[ages[0]] for row in table.rows], [grid.place(row, ages[0]) for row in table.rows]
            uppers = upper_columns(table, ages[0])
            labels = with_limits(table, ages[0], list(map(require_label, texts, places))) if uppers else None
            bands, taken = _bands(texts, places, labels), taken + uppers
        taken += [table.find(name, "where") for name in where or {}]
        counted = _count_column(table, column, taken, outcome)
        cells = [(row, counted, band, time) for row, band, time in zip(table.rows, bands, times, strict=True)]
    cells = [cell for cell in cells if cell[2]]
    keys = [(band, str(time)) for _, _, band, time in cells]
    used = [*labelling, *(k for _, k, _, _ in cells[: len(table.names)])]
    replace(table, rows=[cell[0] for cell in cells]).require_unique(keys, "the same age and time is given twice", used)
    if missing := [(row, k) for row, k, _, _ in cells if row[k].lower() in EMPTY]:
        more = f", and {len(missing) - 1} more," if len(missing) > 1 else ""
        notes.append(f"{grid.place(*missing[0])}{more} has no count. It was left out, and not taken as zero.")
    rows = [(grid.value(row, k), *band, *time) for row, k, band, time in cells if band and row[k].lower() not in EMPTY]
    if not rows:
        raise ModelError(f"{grid.name} has no counts. Fill them in.", "counts")
    if any(row[0] % 1 for row in rows):
        notes.append(f"{grid.name}: some counts are not whole numbers. If they are rates, the intervals are wrong.")
    counts, lower, upper, start, end = np.array(rows).T
    return Counts(counts, lower, upper, start, end, tuple(notes))
