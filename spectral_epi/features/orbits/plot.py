"""Branches of periodic orbits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spectral_epi.base.style import VERDICT_COLOURS, axes, label, legend

from ..continuation.plot import mark_bifurcation

if TYPE_CHECKING:
    from .result import Orbit, OrbitBifurcation, OrbitBranch


def _extremes(own: Orbit | OrbitBifurcation) -> tuple[float, float, float]:
    return float(own.parameter), float(own.least_infected), float(own.greatest_infected)


def orbits(branch: OrbitBranch, ax: Any = None) -> Any:
    """The least and greatest share infected along a branch of orbits, filled where they are stable."""
    ax, hopf = axes(ax), branch.hopf
    points = map(_extremes, branch.orbits)
    first = _extremes(branch.origin) if branch.origin else (hopf.parameter, hopf.height, hopf.height)
    line = np.array([first, *points], dtype=float)
    ax.plot(line[:, 0], line[:, 1:], color="#999999", linewidth=0.8, zorder=1)
    for verdict, colour in VERDICT_COLOURS.items():
        if len(own := line[1:][[orbit.verdict == verdict for orbit in branch.orbits]]):
            name = f"{verdict} orbits:\nleast and greatest"
            style = {"color": colour, "markerfacecolor": colour if verdict == "stable" else "white", "markersize": 4}
            marker = {"stable": "o", "unstable": "^", "undecided": "x"}[verdict]
            ax.plot(np.repeat(own[:, 0], 2), own[:, 1:].ravel(), marker, label=name, **style)
    mark_bifurcation(ax, hopf, hopf.height)
    for point in branch.points:
        for height in _extremes(point)[1:]:
            mark_bifurcation(ax, point, height)  # type: ignore[arg-type]
    for doubled in branch.doubled:
        orbits(doubled, ax)
    ax.set(xlabel=label(hopf.name), ylabel="share of the population infected" if hopf.model.infected else "population")
    legend(ax)
    return ax
