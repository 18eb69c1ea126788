"""Bifurcation diagrams."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spectral_epi.base.style import VERDICT_COLOURS, axes, label, legend

from .labels import label_curves

if TYPE_CHECKING:
    from .result import Diagram, SpecialPoint

_DASHES = {"stable": "-", "unstable": "--", "undecided": ":"}
_MARKERS = {"transcritical": "s", "fold": "D", "hopf": "o", "period-doubling": "v", "torus": "p"}


def _name(branch: Any) -> str:
    """Its period, and with several strains the first few compartments that it lacks."""
    period, absent = branch.points[len(branch.points) // 2].period, ", ".join(map(label, branch.absent[:3]))
    return f"period {period:g}" + (f", no {absent}" if absent else "")


def mark_bifurcation(ax: Any, point: SpecialPoint, height: float) -> None:
    marker, name = _MARKERS[point.kind], point.kind.replace("hopf", "Hopf")
    ax.plot(point.parameter.value, height, marker, color="black", markerfacecolor="white", label=name, zorder=3)


def diagram(result: Diagram, ax: Any = None, *, outcome: str | None = None) -> Any:
    """The share infected, or an `outcome`, along each branch: solid where stable, with the bifurcations marked.

    For a model with a period it is the greatest share in a cycle, or the outcome's mean.
    """
    ax, periodic = axes(ax), result.model.period is not None
    named = []
    for branch in result.branches:
        if branch.kind == "extinct" and result.model.infected:  # it would lie on the disease-free branch
            continue
        heights = [point.height for point in branch.points] if outcome is None else branch.outcome(outcome)
        if outcome is None and not result.model.infected:
            heights = np.array([point.population for point in branch.points], dtype=float)
        if periodic and branch.kind == "endemic":
            named.append((_name(branch), np.column_stack([branch.parameter, heights])))
        for verdict, first, last in branch.stretches():
            part, colour = slice(first, last + 1), VERDICT_COLOURS[verdict]
            ax.plot(branch.parameter[part], heights[part], _DASHES[verdict], color=colour, label=verdict)
    for point in result.points:
        mark_bifurcation(ax, point, point.height if outcome is None else point.outcomes[outcome].value)
    if 0 < 30 * result.range[0] < result.range[1]:
        ax.set_xscale("log")
    share = "greatest share of the population infected" if periodic else "share of the population infected"
    share = share if result.model.infected else "mean population" if periodic else "population"
    ax.set(xlabel=label(result.name), ylabel=share if outcome is None else label(outcome))
    legend(ax)
    label_curves(ax, named)
    return ax
