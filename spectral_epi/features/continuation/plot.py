"""Bifurcation diagrams."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from spectral_epi.base.style import VERDICT_COLOURS, axes, label, series

if TYPE_CHECKING:
    from .result import BifurcationCurve, Diagram

_DASHES = {"stable": "-", "unstable": "--", "undecided": ":"}
_MARKERS = {"transcritical": "s", "fold": "D", "hopf": "o"}


def diagram(result: Diagram, ax: Any = None) -> Any:
    """The share infected along each branch, solid where it is stable, with the bifurcations marked."""
    ax, named = axes(ax), set[str]()

    def once(name: str) -> str | None:
        first = name not in named
        named.add(name)
        return name if first else None

    for branch in result.branches:
        for verdict, first, last in branch.stretches():
            part = slice(first, last + 1)
            ax.plot(
                branch.parameter[part],
                branch.infected[part],
                _DASHES[verdict],
                color=VERDICT_COLOURS[verdict],
                label=once(verdict),
            )
    for point in result.points:
        name = once(point.kind.replace("hopf", "Hopf"))
        ax.plot(
            point.parameter.value,
            point.infected,
            _MARKERS[point.kind],
            color="black",
            markerfacecolor="white",
            label=name,
            zorder=3,
        )
    if 0 < 30 * result.range[0] < result.range[1]:
        ax.set_xscale("log")
    ax.set(xlabel=label(result.name), ylabel="share of the population infected")
    if named:
        ax.legend(frameon=False)
    return ax


def curve(result: BifurcationCurve, ax: Any = None) -> Any:
    """A curve of folds or Hopf points in the plane of two parameters."""
    ax = axes(ax)
    ax.plot(*result.values.T, label=result.kind.replace("hopf", "Hopf"), **series(len(ax.lines)))
    ax.set(xlabel=label(result.names[0]), ylabel=label(result.names[1]))
    ax.legend(frameon=False)
    return ax
