"""Shares against time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..base.errors import ModelError
from ..base.style import axes, chosen, label, legend, needs_log_scale, series, with_unit
from ..model.model import in_years
from .levels.plot import draw_levels, levels_by
from .levels.sums import require_level, strata_of


def _panel(
    ax: Any, time: np.ndarray, shares: Mapping[str, Any], names: Sequence[str], log: bool | None, depth: float
) -> None:
    """Troughs below `depth` times the lowest peak run off a logarithmic plot, which would show little else."""
    curves = [shares[name] for name in names]
    for place, name in enumerate(names):
        colour = series(list(shares).index(name))["color"]  # as in the age profiles
        ax.plot(time, shares[name], label=label(name), **series(place) | {"color": colour})
    total = np.sum(curves, axis=0)
    if log is None:  # an epidemic may also be one spike that dwarfs all that follows
        late = total[time >= time[-1] / 2]
        log = needs_log_scale(curves) or (needs_log_scale([total, late]) and bool((np.diff(late) > 0).any()))
    if log and total.max() > 0:
        values, peaks = np.concatenate(curves), [curve.max() for curve in curves if curve.max() > 0]
        ax.set(yscale="log", ylim=(max(values[values > 0].min() / 2, depth * min(peaks)), 2 * max(peaks)))
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.margins(x=0)
    legend(ax)


def _shares(run: Any) -> Mapping[str, np.ndarray]:
    """Of a result or of one of its levels."""
    return getattr(run, "series", None) or run.prevalence


def _by_level(run: Any, ax: Any, levels: Sequence[str], names: Sequence[str], log: bool | None) -> Any:
    curves = {level: np.sum([_shares(run.levels[level])[name] for name in names], axis=0) for level in levels}
    draw_levels(ax := axes(ax), run.time, curves)
    peaks = [curve.max() for curve in curves.values() if curve.max() > 0]
    if peaks and (needs_log_scale(curves.values()) if log is None else log):
        least = min(curve[curve > 0].min(initial=np.inf) for curve in curves.values())
        ax.set(yscale="log", ylim=(max(least / 2, 1e-9 * min(peaks)), 2 * max(peaks)))
    ax.set(xlabel=with_unit("time", in_years(run.model)), ylabel=f"share of the level in {label(' + '.join(names))}")
    ax.margins(x=0)
    legend(ax, title=label(run.levels[levels[0]].stratum))
    return ax


def time_series(
    simulation: Any,
    ax: Any = None,
    *,
    compartments: str | Sequence[str] | None = None,
    log: bool | None = None,
    level: str | None = None,
    by: str | None = None,
) -> Any:
    """The shares in the infected compartments, or in those named, through a simulation, an orbit or a periodic state.

    A simulation without a disease shows its population.
    A new figure has the other compartments and any pools in panels above, unless some are named.
    The scale is logarithmic if `log`, and by default if a compartment or the later epidemics would lie flat on zero.
    With strata, `level` keeps to one level, and `by` draws the sum of the compartments for each level of a stratum.
    """
    if getattr(simulation, "kind", None) == "extinct":
        raise ModelError("the extinct state has nobody to draw. Take another of the states.")
    model, time, cycle = simulation.model, simulation.time, getattr(simulation, "series", None)
    if (level, by) != (None, None) and not hasattr(simulation, "levels"):
        raise ModelError("an orbit keeps no levels. Simulate at its parameters to see them.", "by" if by else "level")
    part = simulation if level is None else simulation.levels[require_level(level, simulation.levels)]
    shares = {name: _shares(part)[name] for name in model.compartments}
    infected = [name for name in shares if name in model.infected]
    names = chosen(compartments or infected or shares, shares, "compartments")
    if by is not None:
        return _by_level(simulation, ax, levels_by(by, strata_of(model), level), names, log)
    if not (model.infected or compartments or level) and cycle is None and hasattr(simulation, "levels"):  # a run
        _panel(ax := axes(ax), time, {"population": simulation.population}, ["population"], log, 1e-9)
        ax.set(xlabel=with_unit("time", in_years(model)), ylabel="population")
        return ax
    whole = "the population" if level is None else f"the level {label(level)}"
    if ax is None:
        import matplotlib.pyplot as plt

        others = [] if compartments else [name for name in shares if name not in names]
        pools = {} if compartments else {name: (cycle or simulation.pools)[name] for name in model.pools}
        ratios = [2 for panel in (pools, others) if panel] + [3]
        figure = plt.figure(figsize=(6.4, 2.8 + 1.2 * len(ratios)), layout="constrained")
        *above, ax = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
        if pools:
            _panel(above[0], time, pools, list(pools), log, 1e-4)
            above[0].set_ylabel("amount in the pool")
        if others:
            _panel(above[-1], time, shares, others, log, 1e-2)
            above[-1].set_ylabel(f"share of {whole}")
        figure.align_ylabels()
    _panel(ax, time, shares, names, log, 1e-9)
    ax.set(xlabel=with_unit("time", in_years(model)), ylabel=f"share of {whole}")
    return ax
