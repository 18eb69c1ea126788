"""Stability maps, and maps of an outcome."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from spectral_epi.analysis.finding import healthy_text
from spectral_epi.base.errors import ModelError, suggest
from spectral_epi.base.style import axes, label, legend, with_unit
from spectral_epi.model.model import in_years
from spectral_epi.model.programmes import named

from .rows import outcome_columns

if TYPE_CHECKING:
    from .result import Sweep

# A regime's name in the legend, colour and marker. The colours differ in lightness, and a black curve shows on each.
_STYLES = {
    "disease-free": ("disease-free state stable", "#E6F1F8", "o"),
    "endemic": ("endemic state stable", "#7DB8DE", "s"),
    "boundary": ("boundary state stable", "#2E9E7E", "v"),
    "extinct": ("the population dies out", "#8A7F72", "<"),
    "period 1": ("stable with the model's period", "#7DB8DE", "s"),
    "period 2": ("stable with twice the period", "#2E9E7E", "v"),
    "longer": ("stable with a longer period", "#8C6BB1", "p"),
    "multistable": ("several stable states", "#EBD95A", "D"),
    "no stable state": ("no stable state", "#C8560A", "^"),
    "mixed": ("varies with the others", "#C98BB0", "h"),
    "undecided": ("undecided", "#C4C4C4", "P"),
    "failed": ("failed", "#4D4D4D", "X"),
}
_OUTLINE = {"edgecolors": "0.2", "linewidths": 0.5}


def _chosen(result: Sweep, asked: np.ndarray, parameters: Sequence[str] | str | None) -> list[int]:
    if parameters is None:
        return [k for k, values in enumerate(asked.T) if np.ptp(values) > 0][:2] or [0]
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in names:
        if name not in result.names:
            raise ModelError(f"{name!r} was not varied. {suggest(name, result.names)}", "parameters")
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise ModelError("a map has one or two axes. Name one parameter, or two different ones.", "parameters")
    return [result.names.index(name) for name in names]


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether the values are spread more evenly on a log scale, and widely enough for it to matter."""
    values = np.unique(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 8 * values[0]:
        return False
    even = np.linspace(0, 1, len(values))
    linear, logarithmic = (np.abs((x - x[0]) / np.ptp(x) - even).max() for x in (values, np.log(values)))
    return bool(logarithmic < linear)


def _edges(values: np.ndarray) -> np.ndarray:
    logarithmic = _is_logarithmic(values)
    x = np.log(values) if logarithmic else values
    edges = np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]]
    return np.exp(edges) if logarithmic else edges


def _markers(ax: Any, places: np.ndarray, regimes: np.ndarray, **options: Any) -> None:
    size = float(np.clip(6000 / max(len(places), 1), 4, 30))
    for regime, (name, colour, marker) in _STYLES.items():
        if (own := regimes == regime).any():
            ax.scatter(*places[own].T, size, colour, marker=marker, label=name, **_OUTLINE, **options)


def _cells(ax: Any, x: np.ndarray, y: np.ndarray, places: np.ndarray, regimes: np.ndarray) -> None:
    from matplotlib.colors import ListedColormap

    found: dict[tuple[int, int], str] = {}
    for (a, b), regime in zip(places, regimes, strict=True):
        cell = int(np.searchsorted(y, b)), int(np.searchsorted(x, a))
        found[cell] = regime if found.get(cell, regime) == regime else "mixed"
    codes = np.full((len(y), len(x)), np.nan)
    for cell, regime in found.items():
        codes[cell] = list(_STYLES).index(regime)
    colours = ListedColormap([colour for _, colour, _ in _STYLES.values()])
    ax.pcolormesh(_edges(x), _edges(y), codes, cmap=colours, vmin=-0.5, vmax=len(_STYLES) - 0.5, rasterized=True)
    for regime, (name, colour, _) in _STYLES.items():
        if regime in found.values():
            ax.scatter([], [], 70, colour, marker="s", label=name, **_OUTLINE)


def _bounds(ax: Any, places: np.ndarray, regimes: np.ndarray) -> None:
    """Spectral bounds against one parameter. A point that has none is marked along the foot."""
    known = np.isfinite(places[:, 1])
    ax.axhline(0, color="black", linewidth=0.6)
    _markers(ax, places[known], regimes[known], zorder=3)
    feet = np.column_stack([places[~known, 0], np.zeros((~known).sum())])
    _markers(ax, feet, regimes[~known], transform=ax.get_xaxis_transform(), clip_on=False, zorder=3)
    ax.update_datalim(feet)
    sizes = np.abs(places[known & (places[:, 1] != 0), 1])
    if len(sizes) and sizes.max() > 50 * (small := np.quantile(sizes, 0.25)):
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(max(small, 1e-6 * sizes.max()))))


def _name_axes(ax: Any, result: Sweep, chosen: list[int], values: list[np.ndarray]) -> None:
    for k, own, name in zip(chosen, values, "xy", strict=False):
        ax.set(**{f"{name}label": label(result.names[k]), f"{name}scale": "log" if _is_logarithmic(own) else "linear"})


def outcome_map(result: Sweep, outcome: str, ax: Any = None, parameters: Sequence[str] | str | None = None) -> Any:
    """An outcome of each row's state: against one parameter, or in colour over two."""
    column = named(dict(zip(result.model.outcomes, outcome_columns(result.model), strict=True)), outcome)
    asked = np.array([*result.points, *result.pending])
    chosen = _chosen(result, asked, parameters)
    ax, places, heights = axes(ax), asked[: len(result), chosen], np.array(result[column], dtype=float)
    values, title = [np.unique(asked[:, k]) for k in chosen], f"{label(outcome)}, per person"
    _name_axes(ax, result, chosen, values)
    if len(chosen) == 1:
        _markers(ax, np.column_stack([places, heights]), _regimes(result))
        ax.set_ylabel(title)
        legend(ax, below=True)
    elif min(map(len, values)) > 1 and len(values[0]) * len(values[1]) == len(asked):
        cells = np.full((len(values[1]), len(values[0])), np.nan)
        cells[values[1].searchsorted(places[:, 1]), values[0].searchsorted(places[:, 0])] = heights
        ax.figure.colorbar(ax.pcolormesh(*map(_edges, values), cells, rasterized=True), ax=ax, label=title)
    else:
        ax.figure.colorbar(ax.scatter(*places.T, c=heights, **_OUTLINE), ax=ax, label=title)
    return ax


def _regimes(result: Sweep) -> np.ndarray:
    return np.where(np.isin(result["regime"], list(_STYLES)), result["regime"], "longer")


def stability_map(result: Sweep, ax: Any = None, *, parameters: Sequence[str] | str | None = None) -> Any:
    """Which states are stable at each point: as cells for a grid, and as markers for scattered points.

    The axes are the first two parameters that vary, or those named. With one, the other axis is the spectral bound.
    """
    asked = np.array([*result.points, *result.pending])
    chosen = _chosen(result, asked, parameters)
    ax, regimes, places = axes(ax), _regimes(result), asked[: len(result), chosen]
    values = [np.unique(asked[:, k]) for k in chosen]
    _name_axes(ax, result, chosen, values)
    if len(chosen) == 1:
        places = np.column_stack([places, result["spectral_bound"]])
        _bounds(ax, places, regimes)
        ax.set_ylabel(with_unit("spectral bound", in_years(result.model), "per year"))
    elif min(map(len, values)) > 1 and len(values[0]) * len(values[1]) <= 1.5 * len(asked):
        _cells(ax, values[0], values[1], places, regimes)
    else:
        _markers(ax, places, regimes)
    if (inaccurate := result["status"] == "inaccurate").any():
        ring = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.7, "clip_on": False, "zorder": 4}
        ax.scatter(*places[inaccurate].T, np.clip(16000 / len(places), 8, 80), label="inaccurate", **ring)
    for artist in ax.get_legend_handles_labels()[0]:
        artist.set_label(artist.get_label().replace("disease-free", healthy_text(result.model)))
    ax.autoscale_view()
    legend(ax)
    return ax
