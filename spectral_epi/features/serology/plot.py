"""The data of a fit beside what it expects, and their residuals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from spectral_epi.base.errors import ModelError
from spectral_epi.base.style import PALETTE, axes, chosen, label, legend, with_unit
from spectral_epi.model.model import in_years
from spectral_epi.model.programmes import band_name

if TYPE_CHECKING:
    from .result import Fit


def serology(fit: Fit, ax: Any = None) -> Any:
    """The fitted curve with its confidence band, and each sample's share with its Wilson interval."""
    if fit.serology is None or fit.seroprevalence is None:
        raise ModelError("this fit has no serology. Draw it with its own plot().", "fit")
    ax, data, z = axes(ax), fit.serology, NormalDist().inv_cdf((1 + fit.level) / 2)
    share, weight = data.positive / data.tested, z * z / data.tested
    centre = (share + weight / 2) / (1 + weight)
    half = np.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    ax.vlines(data.ages, centre - half, centre + half, color="0.65", linewidth=0.9)
    ax.hlines(share, data.lower, data.upper, color="0.65", linewidth=0.9)
    ax.plot(data.ages, share, "o", color="black", markersize=3.5, label=f"observed, {100 * fit.level:g}% intervals")
    ages = np.linspace(0, min(1.04 * data.upper.max(), fit.seroprevalence.edges[-1]), 600)
    ax.plot(ages, fit.seroprevalence(ages), color=PALETTE[0], linewidth=2, label=f"fitted, R0 = {fit.r0}")
    if not np.isnan([(own.lower, own.upper) for own in fit.parameters.values()]).any():
        name = f"fitted, {100 * fit.level:g}% band"
        ax.fill_between(ages, *fit.band(ages), color=PALETTE[0], alpha=0.25, linewidth=0, label=name)
    ax.set_xlabel(with_unit("age", in_years(fit.model)))
    ax.set(ylabel="share seropositive", xlim=(0, ages[-1] or None), ylim=(0, None))
    legend(ax, below=True)
    return ax


def _by_band(fit: Fit, ax: Any) -> Iterator[tuple[np.ndarray, np.ndarray, dict[str, Any]]]:
    """For each series of counts, its rows, their places on the axis, and its style. It labels that axis."""
    assert fit.counts
    data, bands = fit.counts.data, fit.counts.data.bands
    ax.set_xlabel(with_unit("time" if data.timed else "age", in_years(fit.model)))
    if not data.timed:
        rows, every = np.lexsort((data.upper, data.lower)), 1 + len(data.counts) // 9
        names = [band_name(data.lower[k], data.upper[k]).replace(" and over", "+").replace(" to ", "–") for k in rows]
        ax.set_xticks(np.arange(len(rows))[::every], names[::every])
        yield rows, np.arange(len(rows)), {"color": PALETTE[0]}
    for k, band in enumerate(bands if data.timed else ()):
        rows = np.flatnonzero((data.lower == band[0]) & (data.upper == band[1]))
        rows = rows[data.start[rows].argsort()]
        name = {"label": f"ages {band_name(*band)}"} if len(bands) > 1 else {}
        yield rows, (data.start + data.end)[rows] / 2, {"color": PALETTE[k % len(PALETTE)], **name}


def _counts(fit: Fit, ax: Any) -> Any:
    assert fit.counts
    for rows, places, style in _by_band(fit, ax):
        ax.plot(places, fit.counts.fitted[rows], **{"label": "fitted"} | style)
        dots = {"color": style["color"]} if "label" in style else {"color": "black", "label": "observed"}
        ax.plot(places, fit.counts.data.counts[rows], "o", markersize=3.5 if len(rows) < 60 else 2, **dots)
    ax.set(ylabel=label(fit.counts.outcome), ylim=(0, None))
    legend(ax, below=True)
    return ax


def _residual_axes(ax: Any) -> Any:
    """If the model is right, about 19 in 20 lie in the shaded band."""
    ax.axhspan(-1.96, 1.96, color="0.92", zorder=0)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_ylabel("deviance residual")
    return ax


def _count_residuals(fit: Fit, ax: Any) -> Any:
    assert fit.counts
    for rows, places, style in _by_band(fit, ax):
        ax.plot(places, fit.counts.residuals[rows], "o", markersize=3, **style)
    return _residual_axes(ax)


def _serology_residuals(fit: Fit, ax: Any) -> Any:
    assert fit.serology
    ax.plot(fit.serology.ages, fit.serology_residuals, "o", markersize=3, color=PALETTE[0])
    ax.set(xlabel=with_unit("age", in_years(fit.model)), xlim=(0, None))
    return _residual_axes(ax)


def panels(fit: Fit) -> dict[str, Callable[[Fit, Any], Any]]:
    """Those that its data have: each fit, and then its residuals."""
    of_serology = {"serology": serology, "serology residuals": _serology_residuals} if fit.serology else {}
    return of_serology | ({"counts": _counts, "count residuals": _count_residuals} if fit.counts else {})


def figure(fit: Fit, ax: Any, of: str | None) -> Any:
    """Returns the first of its axes."""
    drawn = panels(fit)
    if ax is not None or of is not None:
        return drawn[chosen(of or list(drawn), drawn, "of")[0]](fit, axes(ax))
    import matplotlib.pyplot as plt

    whole = plt.figure(figsize=(2.8 * len(drawn) + 0.8, 6.2), layout="constrained")
    grid = whole.subplots(2, len(drawn) // 2, squeeze=False, height_ratios=[2, 1])
    for draw, own in zip(drawn.values(), grid.T.ravel(), strict=True):
        draw(fit, own)
    for above, below in grid.T:
        below.set_xlim(above.get_xlim())
    return grid[0, 0]
