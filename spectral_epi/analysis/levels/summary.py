"""Levels in a summary: a table with a row for each, and a sentence on those that sustain transmission."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from ...base.estimate import Estimate, shows_all_digits
from ...base.summary import Part, Section, listed
from .result import Level
from .sums import strata_of

if TYPE_CHECKING:
    from ..result import Analysis

_MOST_ROWS, _HIGHEST, _LOWEST = 12, 6, 2  # of one stratum: with more levels, only the extremes are shown
_MOST_NAMED = 4


def grouped(strata: Mapping[str, str]) -> dict[str, list[str]]:
    """From each level's stratum, each stratum's levels."""
    return {name: [level for level in strata if strata[level] == name] for name in dict.fromkeys(strata.values())}


def level_table(
    title: str,
    headings: Sequence[str],
    strata: Mapping[str, str],
    cells: Callable[[str], Iterable[object]],
    rank: Callable[[str], float],
    whole: bool = False,
) -> Section:
    """A long stratum is in the order of `rank`, and is cut short unless it is `whole` or all digits are shown."""
    rows: list[list[object]] = [["level", *headings]]
    for stratum, levels in grouped(strata).items():
        long = len(levels) > _MOST_ROWS
        levels = sorted(levels, key=rank, reverse=True) if long else levels
        own: list[list[object]] = [[f"{stratum} {level}", *cells(level)] for level in levels]
        if long and not (whole or shows_all_digits()):
            own[_HIGHEST:-_LOWEST] = [[f"({len(own) - _HIGHEST - _LOWEST} more)", *[""] * len(headings)]]
        rows += own
    return Section(title, rows, headings=True)


def state_levels(
    levels: Mapping[str, Level], infected: Sequence[str] | None = None, whole: bool = False
) -> list[Section]:
    """The compartments in which somebody is. A long stratum is ranked by the `infected`, or else by its sizes."""
    if not levels:
        return []
    first = next(iter(levels.values()))
    names = [name for name in first.prevalence if any(level.prevalence[name] for level in levels.values())]

    def cells(name: str) -> list[Estimate]:
        level = levels[name]
        shares = (Estimate(level.prevalence[name], level.prevalence_error[name]) for name in names)
        return [Estimate(level.share, level.share_error), *shares, *level.outcomes.values()]

    def rank(name: str) -> float:
        return sum(levels[name].prevalence[own] for own in infected or ()) or levels[name].share

    strata = {name: level.stratum for name, level in levels.items()}
    title = "By level, among its own people"
    return [level_table(title, ["share of all", *names, *first.outcomes], strata, cells, rank, whole)]


def number_tables(analysis: Analysis, whole: bool = False) -> list[Section]:
    own, types = analysis.own_numbers, analysis.type_numbers
    if not own:
        return []
    title, headings = "Which levels sustain transmission", ["R within the level", "type reproduction number"]
    strata = strata_of(analysis.model)
    return [level_table(title, headings, strata, lambda k: (own[k], types[k]), lambda k: own[k].value, whole)]


def _named(levels: list[str], joint: str = "and") -> str:
    if len(levels) > _MOST_NAMED:
        return f"{len(levels)} levels" if joint == "and" else f"any of {len(levels)} levels"
    return levels[0] if len(levels) == 1 else f"{', '.join(levels[:-1])} {joint} {levels[-1]}"


def number_finding(analysis: Analysis) -> list[Part]:
    number = analysis.reproduction_number
    if not analysis.own_numbers or not number.value - number.error > 1:
        return []
    alone = [level for level, own in analysis.own_numbers.items() if own.value - own.error > 1]
    enough = [level for level, own in analysis.type_numbers.items() if own.value + own.error < float("inf")]
    first = "No level was found to sustain transmission alone."
    if alone:
        first = f"Transmission sustains itself within {_named(alone) if len(alone) > _MOST_NAMED else listed(alone)}."
    if enough:
        return [f"{first} Preventing enough infections in {_named(enough, 'or')} alone would bring R below 1."]
    return [f"{first} Preventing infections in one level alone cannot bring R below 1."]
