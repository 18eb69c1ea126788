"""Shares against time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np

from ..base.errors import ModelError, suggest
from ..base.style import label, legend, needs_log_scale, series, with_unit
from ..model.model import Model, in_years


class TimeSeries(Protocol):
    @property
    def model(self) -> Model: ...
    @property
    def time(self) -> np.ndarray: ...
    @property
    def prevalence(self) -> Mapping[str, Any]: ...  # in time; or means, if it also has `series`


def _panel(ax: Any, simulation: TimeSeries, names: Sequence[str], log: bool | None, depth: float) -> None:
    """Troughs below `depth` times the lowest peak run off a logarithmic plot, which would show little else."""
    curves = [simulation.prevalence[name] for name in names]
    for place, (name, shares) in enumerate(zip(names, curves, strict=True)):
        colour = series(list(simulation.prevalence).index(name))["color"]  # as in the age profiles
        ax.plot(simulation.time, shares, label=label(name), **series(place) | {"color": colour})
    total = np.sum(curves, axis=0)
    if log is None:  # an epidemic may also be one spike that dwarfs all that follows
        late = total[simulation.time >= simulation.time[-1] / 2]
        log = needs_log_scale(curves) or (needs_log_scale([total, late]) and bool((np.diff(late) > 0).any()))
    if log and total.max() > 0:
        shares, peaks = np.concatenate(curves), [curve.max() for curve in curves if curve.max() > 0]
        ax.set(yscale="log", ylim=(max(shares[shares > 0].min() / 2, depth * min(peaks)), 2 * max(peaks)))
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel("share of the population")
    ax.margins(x=0)
    legend(ax)


def time_series(
    simulation: TimeSeries, ax: Any = None, *, compartments: str | Sequence[str] | None = None, log: bool | None = None
) -> Any:
    """The shares in the infected compartments, or in those named, against time.

    A new figure has the other compartments and any pools in panels above, unless some are named.
    The scale is logarithmic if `log`, and by default if a compartment or the later epidemics would lie flat on zero.
    """
    if cycle := getattr(simulation, "series", None):
        model = simulation.model
        shares, amounts = ({name: cycle[name] for name in names} for names in (model.compartments, model.pools))
        simulation = SimpleNamespace(model=model, time=simulation.time, prevalence=shares, pools=amounts)
    infected = [name for name in simulation.prevalence if name in simulation.model.infected] or simulation.prevalence
    names = [compartments] if isinstance(compartments, str) else list(compartments or infected)
    for name in names:
        if name not in simulation.prevalence:
            raise ModelError(f"there is no {name!r} to draw. {suggest(name, simulation.prevalence)}", "compartments")
    if ax is None:
        import matplotlib.pyplot as plt

        others = [] if compartments else [name for name in simulation.prevalence if name not in names]
        pools = {} if compartments else getattr(simulation, "pools", {})
        ratios = [2] * (bool(pools) + bool(others)) + [3]
        figure = plt.figure(figsize=(6.4, 2.8 + 1.2 * len(ratios)), layout="constrained")
        *above, ax = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
        if pools:
            _panel(above[0], SimpleNamespace(time=simulation.time, prevalence=pools), list(pools), log, 1e-4)
            above[0].set_ylabel("amount in the pool")
        if others:
            _panel(above[-1], simulation, others, log, 1e-2)
        figure.align_ylabels()
    _panel(ax, simulation, names, log, 1e-9)
    ax.set_xlabel(with_unit("time", in_years(simulation.model)))
    return ax
