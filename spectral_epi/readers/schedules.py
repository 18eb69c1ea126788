"""Mortality, fertility and other rates by age."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

from ..errors import ModelError, suggest
from .by_age import Series, series_of
from .grid import grid_of

_KINDS = {
    "rate": re.compile(r"(?i:n?_?m[_(]?x(,n)?\)?|.*(death|mortality)[ _.]rate.*|hazard)"),
    "probability": re.compile(r"(?i:n?_?q[_(]?x(,n)?\)?|.*probability of dying.*|death probability.*)"),
    "survivors": re.compile(r"l[_(]?x\)?|(?i:.*survivors.*|number (of lives|surviving).*)"),
}


@dataclass(frozen=True)
class AgeTable:
    """Each value holds from its age to the next, and the last to `end`."""

    ages: tuple[float, ...]
    values: tuple[float, ...]
    end: float


def _closed_end(series: Series) -> float:
    """Where the last band ends; if its label does not say, it is as wide as the one before."""
    ages, end = series.bands.ages, series.bands.end
    return end if end is not None and end < math.inf else ages[-1] + (ages[-1] - ages[-2] if len(ages) > 1 else 1)


def _kind_of(name: str) -> str | None:
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(name)), None)


def _from_probabilities(series: Series, values: list[float]) -> list[float]:
    limits = [*series.bands.ages, _closed_end(series)]
    while len(values) > 1 and values[-1] == 1:  # everyone dies in an open band, which says nothing of how fast
        values = values[:-1]
    for value, place in zip(values, series.places, strict=False):
        if value >= 1:
            raise ModelError(
                f"{place}: a probability of dying of {value:g} before the last band. If the table is per 1,000, set scale = 0.001.",
                "scale",
            )
    return [-math.log1p(-value) / (limits[k + 1] - limits[k]) for k, value in enumerate(values)]


def _from_survivors(series: Series, values: list[float]) -> list[float]:
    ages = series.bands.ages
    for before, after, place in zip(values, values[1:], series.places[1:], strict=False):
        if after > before:
            raise ModelError(f"{place}: the number of survivors rises. Check that this column is lx.", "kind")
    return [math.log(values[k] / after) / (ages[k + 1] - ages[k]) for k, after in enumerate(values[1:]) if after > 0]


def read_mortality(
    source: Any,
    *,
    kind: str | None = None,
    column: Any = None,
    age_column: Any = None,
    where: Any = None,
    sheet: Any = None,
    scale: float = 1.0,
) -> AgeTable:
    """Hazards from a life table's "rate" (mx), "probability" (qx) or "survivors" (lx), multiplied first by `scale`."""
    if kind is not None and kind not in list(_KINDS):
        raise ModelError(
            f"{kind!r} is not a kind of life table. {suggest(_kind_of(str(kind)) or kind, _KINDS)}", "kind"
        )
    series = series_of(
        grid_of(source, sheet), column, age_column, where, lambda name: _kind_of(name) in ([kind] if kind else _KINDS)
    )
    named = _kind_of(series.name)
    if not (kind or named) or (kind and named and kind != named):
        fault = f"is named like {named!r}" if named else "does not say what it holds"
        raise ModelError(
            f'the column {series.name!r} {fault}. Set "rate" for mx, "probability" for qx, or "survivors" for lx.',
            "kind",
        )
    if series.bands.ages[0] != 0:
        raise ModelError(
            f"{series.places[0]}: the life table starts at age {series.bands.ages[0]:g}. It must start at 0."
        )
    convert = {"probability": _from_probabilities, "survivors": _from_survivors}.get(
        kind or named or "", lambda _, values: values
    )
    hazards = convert(series, [value * scale for value in series.values])
    if not hazards:
        raise ModelError(f"{series.places[0]}: survivors at one age give no death rate. Give at least two ages.")
    return AgeTable(tuple(series.bands.ages[: len(hazards)]), tuple(hazards), math.inf)


def read_fertility(
    source: Any, *, column: Any = None, age_column: Any = None, where: Any = None, sheet: Any = None
) -> AgeTable:
    """Fertility in the file's own unit. An open band at either end is as wide as its neighbour."""
    series = series_of(
        grid_of(source, sheet), column, age_column, where, lambda name: name.lower() in ("asfr", "fertility", "fx")
    )
    ages = list(series.bands.ages)
    if len(ages) > 2 and series.first.exclusive and ages[0] == 0:
        ages[0] = max(2 * ages[1] - ages[2], 0.0)
    return AgeTable(tuple(ages), tuple(series.values), _closed_end(series))


def read_rate(
    source: Any, *, column: Any = None, age_column: Any = None, where: Any = None, sheet: Any = None
) -> AgeTable:
    """Any other rate by age. Its last band is open unless its label closes it."""
    series = series_of(grid_of(source, sheet), column, age_column, where, lambda name: False)
    return AgeTable(tuple(series.bands.ages), tuple(series.values), series.bands.end or math.inf)
