"""Figures of convergence, growth in time and pseudospectra."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spectral_epi.base.estimate import about
from spectral_epi.base.style import PALETTE, axes, label, legend, with_conjugates, with_unit

if TYPE_CHECKING:
    from .convergence_result import Convergence, Series
    from .nonnormality_result import Pseudospectrum
    from .semigroup_result import GrowthBound, Transient

QUANTITIES = {
    "r0": "relative error in R0",
    "prevalence": "greatest relative error in a prevalence",
    "profile": "L1 error in the age profiles",
    "eigenvalue": "error in the dominant eigenvalue",
}
_METHOD_STYLES = {"chebyshev": {"linestyle": "--", "markerfacecolor": "white"}, "galerkin": {"linestyle": "-"}}
_MARKERS = "os^Dv<>p"


def _draw_series(ax: Any, series: Series, quantity: str, place: int) -> None:
    """An error of exactly zero has no place on the scale, so it is marked at the foot."""
    sizes = np.array([getattr(trial, series.varied) for trial in series.trials])
    errors = np.array([trial.errors[quantity] for trial in series.trials])
    name, colour = series.name, PALETTE[place % len(PALETTE)]
    if (observed := series.observed[quantity]) is not None:
        name += f": order {observed:.1f}" if series.expected else f": {observed:.2f} digits a degree"
    style = {"marker": _MARKERS[place % len(_MARKERS)], "markersize": 4, **_METHOD_STYLES[series.method]}
    ax.plot(sizes, np.where(errors > 0, errors, np.nan), color=colour, label=name, **style)
    if len(exact := sizes[errors == 0]):
        foot = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(exact, 0 * exact, "v", color="0.4", markersize=5, label="an error of 0", **foot)


def _draw_slope(ax: Any, series: Series, quantity: str) -> None:
    """The theoretical order, just under the two finest meshes whose errors can show it."""
    trials = series.measured(quantity)[-2:]
    if not series.expected or len(trials) < 2:
        return
    order, widths = series.expected[quantity], np.array([trial.width for trial in trials])
    line = trials[0].errors[quantity] / 2.5 * (widths / widths[0]) ** order
    ax.plot(widths, line, color="0.35", linewidth=0.7, label="slope of the theoretical order")
    ax.annotate(str(order), (widths[1], line[1]), (-2, -3), textcoords="offset points", ha="right", size="x-small")


def convergence(study: Convergence, quantity: str, against: str, ax: Any = None) -> Any:
    from matplotlib.ticker import LogLocator

    ax = axes(ax)
    shown = [series for series in study.series if series.varied == against]
    if not any(np.isfinite(trial.errors[quantity]) for series in shown for trial in series.trials):
        ax.text(0.5, 0.5, f"no {QUANTITIES[quantity]} to show", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    degrees = sorted({series.degree or 0 for series in shown})
    for number, series in enumerate(shown):
        _draw_series(ax, series, quantity, number if series.degree is None else degrees.index(series.degree))
    for series in shown:
        _draw_slope(ax, series, quantity)
    floor = max(shown[0].floors[quantity], 1e-16)
    ax.axhline(floor, color="0.6", linewidth=0.8, linestyle=":", label="error of the reference")
    name = QUANTITIES[quantity]
    ax.set(yscale="log", ylabel=with_unit(name, study.in_years, "per year") if quantity == "eigenvalue" else name)
    if against == "width":
        ax.set(xscale="log", xlabel=with_unit("widest panel", study.in_years))
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter="")
    else:
        ax.set(xlabel="degree", xticks=[trial.degree for trial in shown[0].trials])
    legend(ax, below=True, fontsize="x-small", ncols=2 if len(shown) > 3 else 1)
    return ax


def convergence_figure(study: Convergence) -> Any:
    import matplotlib.pyplot as plt

    quantities = study.series[0].floors
    figure, grid = plt.subplots(2, len(quantities), figsize=(4.25 * len(quantities), 9), layout="constrained")
    for row, against in zip(grid, ("width", "degree"), strict=True):
        for ax, quantity in zip(row, quantities, strict=True):
            convergence(study, quantity, against, ax)
    figure.suptitle(label(study.title))
    return figure


def growth(result: GrowthBound, ax: Any = None) -> Any:
    ax = axes(ax)
    ax.set(xlabel="time", ylabel="log10 of the perturbation's L1 norm")
    if not len(result.times):
        ax.text(0.5, 0.5, "no feedback sets the growth bound", ha="center", transform=ax.transAxes)
        return ax
    times, logs, bound = result.times, result.log_norms / np.log(10), result.spectral_bound.value
    ax.plot(times, logs, color=PALETTE[0], label=f"evolved in time: rate {about(result.rate)}")
    line = logs[-1] + bound * (times[[0, -1]] - times[-1]) / np.log(10)
    ax.plot(times[[0, -1]], line, "--", color=PALETTE[1], label=f"spectral bound: {about(result.spectral_bound)}")
    legend(ax, below=True)
    return ax


def transient(result: Transient, ax: Any = None) -> Any:
    ax = axes(ax)
    ax.plot(result.times[1:], result.norms[1:], color=PALETTE[0])
    ax.plot([max(result.time, result.times[1])], [result.amplification.value], "o", color=PALETTE[1])
    ax.set(xscale="log", xlabel="time", ylabel="L1 norm relative to the start,\nwithout any exponential growth")
    ax.set_ylim(bottom=0)
    where = "" if result.age is None else f" near age {result.age:.3g}"
    change = "exchanged" if len(result.compartments) > 1 else "changed"
    ax.set_title(f"{' and '.join(map(label, result.compartments))} {change}{where}", size="medium")
    return ax


def pseudospectrum(result: Pseudospectrum, ax: Any = None) -> Any:
    from matplotlib.ticker import MaxNLocator

    ax = axes(ax)
    logs = np.log10(np.maximum(result.distance, 1e-300))
    least = max(logs.min(), np.quantile(logs, 0.02) - 1)
    levels = MaxNLocator(12).tick_values(least, logs.max())
    filled = ax.contourf(result.real, result.imag, np.maximum(logs, least), levels, cmap="viridis")
    ax.contour(result.real, result.imag, logs, levels, colors="white", linewidths=0.4, linestyles="solid")
    ax.figure.colorbar(filled, ax=ax, label="log10 of 1 / resolvent norm")
    real, imaginary = with_conjugates(result.eigenvalues)
    ax.plot(real, imaginary, "o", color=PALETTE[1], markeredgecolor="white", label="listed eigenvalues")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(xlim=result.real[[0, -1]], ylim=result.imag[[0, -1]])
    ax.set(xlabel="Re z", ylabel="Im z")
    legend(ax, below=True)
    if not result.converged:
        ax.set_title(f"not converged: relative error {result.error:.1e}")
    return ax
