"""Bifurcation diagrams."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from spectral_epi.base.style import VERDICT_COLOURS, axes, label, legend

if TYPE_CHECKING:
    from .result import BifurcationCurve, Diagram

_DASHES = {"stable": "-", "unstable": "--", "undecided": ":"}
_MARKERS = {"transcritical": "s", "fold": "D", "hopf": "o"}


def diagram(result: Diagram, ax: Any = None, *, outcome: str | None = None) -> Any:
    """The share infected, or an `outcome`, along each branch: solid where stable, with the bifurcations marked."""
    ax = axes(ax)
    for branch in result.branches:
        for verdict, first, last in branch.stretches():
            part = slice(first, last + 1)
            ax.plot(
                branch.parameter[part],
                (branch.infected if outcome is None else branch.outcome(outcome))[part],
                _DASHES[verdict],
                color=VERDICT_COLOURS[verdict],
                label=verdict,
            )
    for point in result.points:
        ax.plot(
            point.parameter.value,
            point.infected if outcome is None else point.outcomes[outcome].value,
            _MARKERS[point.kind],
            color="black",
            markerfacecolor="white",
            label=point.kind.replace("hopf", "Hopf"),
            zorder=3,
        )
    if 0 < 30 * result.range[0] < result.range[1]:
        ax.set_xscale("log")
    ax.set(
        xlabel=label(result.name),
        ylabel="share of the population infected" if outcome is None else label(outcome),
    )
    legend(ax)
    return ax


def curve(result: BifurcationCurve, ax: Any = None) -> Any:
    """A curve of folds or Hopf points in the plane of two parameters. Over a stability map, it keeps the map's axes."""
    from matplotlib.patheffects import withStroke

    ax, names = axes(ax), [label(name) for name in result.names]
    order = slice(None, None, -1 if [ax.get_ylabel(), ax.get_xlabel()] == names else 1)
    ax.plot(
        *result.values.T[order],
        "-" if result.kind == "hopf" else "--",
        color="black",
        path_effects=[withStroke(linewidth=3.2, foreground="white")],
        label=f"{result.kind.replace('hopf', 'Hopf')} curve",
        scalex=not ax.collections,
        scaley=not ax.collections,
        zorder=5,
    )
    ax.set(xlabel=names[order][0], ylabel=names[order][1])
    legend(ax)
    return ax
