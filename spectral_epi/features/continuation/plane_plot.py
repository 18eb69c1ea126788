"""Curves, points and regions in the plane of two parameters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.base.style import PALETTE, axes, label, legend
from spectral_epi.curves.axis import LENGTH, Axis
from spectral_epi.periodic.doubling import MOST_DOUBLED

from .labels import label_curves

if TYPE_CHECKING:
    from .curve_result import BifurcationCurve, CodimensionTwoPoint
    from .plane_result import PlaneDiagram

_CURVES = {  # a name, a colour and a width, which tells them apart in grey
    "transcritical": ("threshold", "black", 1.0),
    "invasion": ("invasion of another state", "#7B3294", 1.2),
    "fold": ("fold", PALETTE[0], 1.5),
    "hopf": ("Hopf", PALETTE[1], 2.1),
    "period-doubling": ("period doubling", PALETTE[1], 1.9),
    "torus": ("torus", PALETTE[2], 1.8),
}
_OF_CYCLES = {"fold": "F", "period-doubling": "PD", "torus": "NS", "transcritical": "T"}  # before their multiple
_DASHES = {"subcritical": (0, (3, 1.5)), "backward": (0, (5, 2.5)), "undecided": ":"}
_POINTS = {  # the usual abbreviation, a name and a marker
    "backward": ("BB", "backward bifurcation begins", "s"),
    "cusp": ("CP", "cusp", "^"),
    "bogdanov-takens": ("BT", "Bogdanov\N{EN DASH}Takens", "D"),
    "bautin": ("GH", "Bautin", "o"),
    "double-hopf": ("HH", "double Hopf", "p"),
    "zero-hopf": ("ZH", "zero-Hopf", "v"),
}
_VISIBLE = 0.005  # of the box
_SHADES = {"disease-free": "#F3F3EC", "endemic": "#CFE5F3", "none": "#F8D3B0", "undecided": "white"}
_SHADES["1-cycle"] = _SHADES["endemic"]
_MORE_SHADES = [
    "#A9D8C2",
    "#D5B3D0",
    "#F1E596",
    "#9DB8DA",
    "#C9B99E",
    "#BFBFBF",
    "#EFA9A9",
    "#7FC4C9",
    "#B9CF7C",
    "#B0A0DC",
    "#E6B866",
    "#F6DDEB",
]


def _stretches(curve: BifurcationCurve) -> Iterator[tuple[str | None, Array]]:
    """The parts of its outline that have one criticality."""
    outline, start = curve.outline, 0
    per_step = (len(outline) - 1) // max(len(curve.values) - 1, 1)
    of_steps = [
        max(pair, key=lambda word: (word is not None, word != "undecided")) for pair in pairwise(curve.criticality)
    ]
    for word, steps in groupby(of_steps):
        end = start + per_step * len(list(steps))
        yield word, outline[start : end + 1]
        start = end


def _mark(ax: Any, points: Sequence[CodimensionTwoPoint], order: slice = slice(None)) -> list[tuple[str, Array]]:
    """Returns their labels."""
    labels = []
    for point in points:
        (short, name, marker), place = _POINTS[point.kind], np.array([point.parameter, point.second])[order]
        style = {"color": "black", "markerfacecolor": "white", "markersize": 5, "zorder": 6, "clip_on": False}
        ax.plot(*place, marker, label=f"{short}: {name}", **style)
        labels.append((short, place[None]))
    return labels


def _shade(ax: Any, result: PlaneDiagram, box: Sequence[Axis], numbers: Array) -> None:
    grids = [[axis.value(position) for position in np.linspace(0, LENGTH, len(numbers))] for axis in box]
    names = np.array([region.label for region in result.regions])
    others = sorted(set(names) - _SHADES.keys(), key=lambda name: (len(name), name))
    nothing = "no steady state is stable" if not result.periodic else f"no stable 1- to {MOST_DOUBLED}-cycle"
    shades = _SHADES | {name: _MORE_SHADES[k % len(_MORE_SHADES)] for k, name in enumerate(others)}
    for name in (name for name in shades if name in names):
        hatch = "//" if name == "undecided" else None
        ax.contourf(*grids, 1.0 * (names == name)[numbers].T, [0.5, 1.5], colors=[shades[name]], hatches=[hatch])
        text = {"none": nothing, "undecided": "undecided"}.get(name, f"stable: {label(name)}")
        ax.fill([], [], facecolor=shades[name], edgecolor="0.6", linewidth=0.5, hatch=hatch, label=text)


def plane(result: PlaneDiagram, numbers: Array | None, ax: Any = None) -> Any:
    """`numbers` has the region of each pixel."""
    from matplotlib.ticker import LogLocator

    if ax is None:
        (ax := axes()).figure.set_size_inches(7.6, 4.6)
    box = Axis(result.name, *result.range), Axis(result.second, *result.second_range)
    labels = []
    for own in sorted(
        result.curves, key=lambda own: ((own.multiple or 1) > MOST_DOUBLED, list(_CURVES).index(own.kind))
    ):
        invasion = own.kind == "transcritical" and own.branch != "disease-free"
        name, colour, width = _CURVES["invasion" if invasion else own.kind]
        name = "the population just persists" if own.branch == "extinct" else name
        if own.multiple:
            name = f"{_OF_CYCLES[own.kind]}k: {name}, k-cycle"
            if own.multiple <= MOST_DOUBLED:
                labels.append((f"{_OF_CYCLES[own.kind]}{own.multiple}", own.outline))
            else:
                name, colour, width = "bifurcation of a longer cycle", "0.45", 0.5
        for word, points in _stretches(own):
            style = {"color": colour, "linewidth": width, "linestyle": _DASHES.get(word or "", "-")}
            shows = (np.ptp(points, axis=0) > _VISIBLE * np.ptp([result.range, result.second_range], axis=1)).any()
            text = f"{name}, {word}" if word else name
            ax.plot(*points.T, label=text if shows or word != "undecided" else None, zorder=5 - width, **style)
    labels += _mark(ax, result.codim2)
    if numbers is not None:
        _shade(ax, result, box, numbers)
    for axis, letter, ticks in zip(box, "xy", (ax.xaxis, ax.yaxis), strict=True):
        if 0 < 30 * axis.lo < axis.hi:
            ax.set(**{f"{letter}scale": "log"})
            ticks.set(major_locator=LogLocator(), major_formatter="{x:g}")
        ax.set(**{f"{letter}lim": (axis.lo, axis.hi), f"{letter}label": label(axis.name)})
    legend(ax, ncols=1)
    label_curves(ax, labels)
    return ax


def curve(result: BifurcationCurve, ax: Any = None) -> Any:
    """One curve. Over a stability map, it keeps the map's axes."""
    from matplotlib.patheffects import withStroke

    ax, names = axes(ax), [label(name) for name in result.names]
    order = slice(None, None, -1 if [ax.get_ylabel(), ax.get_xlabel()] == names else 1)
    ax.plot(
        *result.values.T[order],
        {"hopf": "-", "fold": "--"}.get(result.kind, "-."),
        color="black",
        path_effects=[withStroke(linewidth=3.2, foreground="white")],
        label=f"{_CURVES[result.kind][0]} curve",
        scalex=not ax.collections,
        scaley=not ax.collections,
        zorder=5,
    )
    labels = _mark(ax, result.codim2, order)
    ax.set(xlabel=names[order][0], ylabel=names[order][1])
    legend(ax)
    label_curves(ax, labels)
    return ax
