"""Figures with a curve, or a bar, for each level."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from age_operators.arrays import Array

from ...base.errors import ModelError, suggest
from ...base.style import PALETTE, axes, chosen, label, legend, series
from .summary import grouped

if TYPE_CHECKING:
    from ..periodic.result import PeriodicState
    from ..result import State

_MOST_CURVES, _HIGHEST = 7, 3  # with more, only the highest and the lowest are told apart
_MOST_LABELS = 16


def levels_by(by: Any, strata: Mapping[str, str], level: Any = None) -> list[str]:
    """The levels of the stratum that a user named."""
    found = grouped(strata)
    if level is not None:
        raise ModelError("give `by` for a curve for each level, or `level` for one level, but not both.", "by")
    if not isinstance(by, str) or by not in found:
        mend = suggest(str(by), found) if found else "The model has no strata."
        raise ModelError(f"there is no stratum {by!r}. {mend}", "by")
    return found[by]


def draw_levels(ax: Any, x: Array, curves: Mapping[str, Array]) -> None:
    named = list(curves)
    if len(curves) > _MOST_CURVES:
        *ranked, lowest = sorted(curves, key=lambda level: -np.abs(curves[level]).max())
        named, others = [*ranked[:_HIGHEST], lowest], ranked[_HIGHEST:]
        for level in others:
            ax.plot(x, curves[level], color="0.75", linewidth=0.6, label=f"{len(others)} others")
    for number, level in enumerate(named):
        ax.plot(x, curves[level], label=label(level), **series(number))


def levels(state: State | PeriodicState, ax: Any = None, *, compartments: Any = None, by: str | None = None) -> Any:
    """The share of each level's people who are infected, or in the named compartments, beside that of all people.

    `by` keeps to one stratum. One with many levels is sorted, and only some of them are labelled.
    """
    strata = {name: level.stratum for name, level in state.levels.items()}
    if not strata:
        raise ModelError("the model has no strata, so there are no levels to draw. Use `profiles`.", "strata")
    names = chosen(compartments or state.infected_compartments, state.prevalence, "compartments")
    shares = {name: sum(level.prevalence[own] for own in names) for name, level in state.levels.items()}
    groups = grouped(strata) if by is None else {by: levels_by(by, strata)}
    ax, start, ticks = axes(ax), 0.0, dict[float, str]()
    for number, (stratum, own) in enumerate(groups.items()):
        own = sorted(own, key=shares.__getitem__, reverse=True) if len(own) > _MOST_LABELS else own
        places = start + np.arange(len(own)) * (height := min(1, _MOST_LABELS / len(own)))
        colour = PALETTE[number % len(PALETTE)]
        ax.barh(places, [shares[name] for name in own], 0.8 * height, color=colour, label=label(stratum))
        labelled = np.linspace(0, len(own) - 1, min(len(own), _MOST_LABELS - 4 * (height < 1))).round().astype(int)
        ticks |= {float(places[k]): label(own[k]) for k in labelled}
        start = places[-1] + 1.5
    ax.axvline(sum(state.prevalence[name] for name in names), color="k", linestyle="--", linewidth=1, label="everyone")
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.set(ylim=(start - 0.8, -0.7), xlabel=f"share of the level in {label(' + '.join(names))}")
    ax.locator_params(axis="x", nbins=4)
    legend(ax)
    return ax
