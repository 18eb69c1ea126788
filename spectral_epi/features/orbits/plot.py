"""Branches of periodic orbits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spectral_epi.base.style import VERDICT_COLOURS, axes, label, legend

if TYPE_CHECKING:
    from .result import OrbitBranch


def orbits(branch: OrbitBranch, ax: Any = None) -> Any:
    """The least and greatest share infected along a branch of orbits, filled where they are stable."""
    ax, hopf = axes(ax), branch.hopf
    ends = [(hopf.parameter.value, hopf.infected, hopf.infected)]
    points = [
        (orbit.parameter.value, orbit.least_infected.value, orbit.greatest_infected.value) for orbit in branch.orbits
    ]
    line = np.array(ends + points)
    ax.plot(line[:, 0], line[:, 1:], color="#999999", linewidth=0.8, zorder=1)
    for verdict, colour in VERDICT_COLOURS.items():
        chosen = np.array(
            [point for point, orbit in zip(points, branch.orbits, strict=True) if orbit.verdict == verdict]
        )
        if len(chosen):
            name = f"{verdict} orbits:\nleast and greatest"
            style = {"color": colour, "markerfacecolor": colour if verdict == "stable" else "white", "markersize": 4}
            marker = {"stable": "o", "unstable": "^", "undecided": "x"}[verdict]
            ax.plot(np.repeat(chosen[:, 0], 2), chosen[:, 1:].ravel(), marker, label=name, **style)
    ax.plot(*ends[0][:2], "o", color="black", markerfacecolor="white", label="Hopf", zorder=3)
    ax.set(xlabel=label(hopf.name), ylabel="share of the population infected")
    legend(ax)
    return ax
