"""Shares against time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..base.style import chosen, label, legend, needs_log_scale, series, with_unit
from ..model.model import in_years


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
    ax.set_ylabel("share of the population")
    ax.margins(x=0)
    legend(ax)


def time_series(
    simulation: Any, ax: Any = None, *, compartments: str | Sequence[str] | None = None, log: bool | None = None
) -> Any:
    """The shares in the infected compartments, or in those named, through a simulation, an orbit or a periodic state.

    A new figure has the other compartments and any pools in panels above, unless some are named.
    The scale is logarithmic if `log`, and by default if a compartment or the later epidemics would lie flat on zero.
    """
    model, time, cycle = simulation.model, simulation.time, getattr(simulation, "series", None)
    shares = {name: (cycle or simulation.prevalence)[name] for name in model.compartments}
    infected = [name for name in shares if name in model.infected]
    names = chosen(compartments or infected or shares, shares, "compartments")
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
        figure.align_ylabels()
    _panel(ax, time, shares, names, log, 1e-9)
    ax.set_xlabel(with_unit("time", in_years(model)))
    return ax
