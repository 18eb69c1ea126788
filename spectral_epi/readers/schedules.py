"""Mortality, fertility and other rates by age."""

import math
import re
from typing import Any

from ..base.errors import CENSUS, ModelError, suggest
from .ages import check_even
from .by_age import Series, series_of
from .options import check_options, check_scale, open_grid
from .tables import AgeTable

_KINDS = {
    "rate": re.compile(r"(?i:n?_?m[_(]?x(,n)?\)?|.*(death|mortality)[ _.]?rate.*|hazard)"),
    "probability": re.compile(r"(?i:n?_?q[_(]?x(,n)?\)?|.*probability of dying.*|death probability.*|probdeath)"),
    "survivors": re.compile(r"l[_(]?x\)?|LX|(?i:.*survivors.*|number (of lives|surviving).*|lx - .*)"),
}
_OTHER_MEASURE = re.compile(r"(n?[dpaeT]|nL)[_(]?x(,n)?\)?( - .*)?")
_FERTILITY = re.compile(r"(?i:asfr|fertility|fx)")
_COUNTED = re.compile(r"(?i:pop(ulation)?|census|counts?|people|persons)")
_PERSON_YEARS = re.compile(r"L[_(]?x(,n)?\)?")


def _closed_end(series: Series) -> float:
    """Where the last band ends; if its label does not say, it is as wide as the one before."""
    ages, end = series.bands.ages, series.bands.end
    return end if end is not None and end < math.inf else ages[-1] + (ages[-1] - ages[-2] if len(ages) > 1 else 1)


def _kind_of(name: str) -> str | None:
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(name)), None)


def _settle_kind(series: Series, kind: str | None, where: Any) -> str:
    """The column's name says what it holds; in a long table, the indicator that `where` selects does."""
    selected = [str(value) for value in (where or {}).values()]
    names = [series.name, *(value for value in selected if not re.fullmatch("[A-Z]{2}", value))]  # MX is Mexico
    has_survivors = any(_kind_of(name) == "survivors" for name in series.headings)
    for name in names:
        if _OTHER_MEASURE.fullmatch(name) or (has_survivors and _PERSON_YEARS.fullmatch(name)):
            key = "column" if name == series.name else "where"
            raise ModelError(f"{series.places[0]}: {name!r} is not mx, qx or lx. Choose one of those.", key)
    if not any(map(_kind_of, names)) and _COUNTED.fullmatch(series.name):
        raise ModelError(f"{series.places[0]}: {series.name!r} seems to count people. {CENSUS}", "column")
    name = next(filter(_kind_of, names), series.name)
    named = _kind_of(name)
    if (settled := kind or named) and named in (None, settled):
        return settled
    fault = f"is named like {named!r}" if named else "does not say what it holds"
    raise ModelError(
        f'{series.places[0]}: {name!r} {fault}. Set "rate" for mx, "probability" for qx, or "survivors" for lx.', "kind"
    )


def _from_probabilities(series: Series, values: list[float]) -> list[float]:
    limits = [*series.bands.ages, _closed_end(series)]
    while len(values) > 1 and values[-1] == 1:  # everyone dies in an open band, which says nothing of how fast
        values = values[:-1]
    for value, place in zip(values, series.places, strict=False):
        if value >= 1:
            raise ModelError(
                f"{place}: a probability of dying of {value:g} before the last band. "
                "If the table is per 1,000, set scale = 0.001.",
                "scale",
            )
    return [-math.log1p(-value) / (limits[k + 1] - limits[k]) for k, value in enumerate(values)]


def _from_survivors(series: Series, values: list[float]) -> list[float]:
    ages = series.bands.ages
    for before, after, place in zip(values, values[1:], series.places[1:], strict=False):
        if after > before:
            raise ModelError(f"{place}: the number of survivors rises. Check that this column is lx. {CENSUS}", "kind")
    alive = [value for value in values if value > 0]
    while len(alive) > 2 and alive[-1] == alive[-2] < 1e-3 * alive[0]:  # level only by rounding: not immortal
        alive.pop()
    return [math.log(alive[k] / after) / (ages[k + 1] - ages[k]) for k, after in enumerate(alive[1:])]


def _last_age(series: Series, hazards: list[float]) -> float:
    """Where the death rates stop. A last bare age begins an open band, unless people would outlive 100 on average."""
    ages = series.bands.ages
    if len(hazards) < len(ages):
        return ages[len(hazards)]
    if series.bands.end is not None:
        return series.bands.end
    return _closed_end(series) if hazards[-1] * (100 - ages[-1]) < 1 and len(ages) > 3 else math.inf


def read_mortality(
    source: Any,
    *,
    kind: str | None = None,
    column: Any = None,
    age_column: Any = None,
    where: Any = None,
    sheet: Any = None,
    scale: float = 1.0,
    encoding: str | None = None,
    max_age: float = math.inf,
) -> AgeTable:
    """Hazards from a life table's "rate" (mx), "probability" (qx) or "survivors" (lx), multiplied first by `scale`.

    Values from `max_age` on may be missing.
    """
    check_options(None, kind=kind)
    check_scale(scale)
    if kind is not None and kind not in list(_KINDS):
        raise ModelError(
            f"{kind!r} is not a kind of life table. {suggest(_kind_of(str(kind)) or kind, _KINDS)}", "kind"
        )
    usual = [kind] if kind else _KINDS
    grid = open_grid(source, sheet, encoding, where, column=column, age_column=age_column)
    series = series_of(grid, column, age_column, where, max_age, lambda name: _kind_of(name) in usual)
    kind = _settle_kind(series, kind, where)
    check_even(series.labels, series.places)
    if series.bands.ages[0] != 0:
        raise ModelError(
            f"{series.places[0]}: the life table starts at age {series.bands.ages[0]:g}. It must start at 0."
        )
    convert = {"probability": _from_probabilities, "survivors": _from_survivors}.get(kind, lambda _, values: values)
    hazards = convert(series, [value * scale for value in series.values])
    if not hazards:
        raise ModelError(f"{series.places[0]}: survivors at one age give no death rate. Give at least two ages.")
    ages = tuple(series.bands.ages[: len(hazards)])
    return AgeTable(ages, tuple(hazards), math.inf, series.notes, _last_age(series, hazards))


def read_fertility(
    source: Any,
    *,
    column: Any = None,
    age_column: Any = None,
    where: Any = None,
    sheet: Any = None,
    encoding: str | None = None,
    max_age: float = math.inf,
) -> AgeTable:
    """Fertility in the file's own unit. An open band at either end is as wide as its neighbour."""
    grid = open_grid(source, sheet, encoding, where, column=column, age_column=age_column)
    series = series_of(grid, column, age_column, where, max_age, _FERTILITY.fullmatch)
    check_even(series.labels, series.places)
    ages = list(series.bands.ages)
    if len(ages) > 2 and series.labels[0].exclusive and ages[0] == 0:
        ages[0] = max(2 * ages[1] - ages[2], 0.0)
    return AgeTable(tuple(ages), tuple(series.values), _closed_end(series), series.notes)


def read_rate(
    source: Any,
    *,
    column: Any = None,
    age_column: Any = None,
    where: Any = None,
    sheet: Any = None,
    encoding: str | None = None,
    max_age: float = math.inf,
) -> AgeTable:
    """Any other rate by age. Its last band is open unless its label closes it."""
    grid = open_grid(source, sheet, encoding, where, column=column, age_column=age_column)
    series = series_of(grid, column, age_column, where, max_age, lambda name: False)
    return AgeTable(tuple(series.bands.ages), tuple(series.values), series.bands.end or math.inf, series.notes)
