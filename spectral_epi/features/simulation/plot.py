"""Shares against time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from spectral_epi.base.style import axes, label, series

_LOWEST = 1e-12  # deeper troughs run off the plot, which would otherwise show little else


class TimeSeries(Protocol):
    @property
    def time(self) -> np.ndarray: ...
    @property
    def prevalence(self) -> Mapping[str, np.ndarray]: ...
    @property
    def infected(self) -> np.ndarray: ...


def time_series(simulation: TimeSeries, ax: Any = None) -> Any:
    """Each compartment's share against time, on a logarithmic scale."""
    ax = axes(ax)
    for number, (name, shares) in enumerate(simulation.prevalence.items()):
        ax.plot(
            simulation.time, np.where(shares > 0, shares, np.nan), label=label(name), linewidth=1.2, **series(number)
        )
    ax.set(xlabel="time (years)", ylabel="share of the population", yscale="log")
    shares = np.concatenate(list(simulation.prevalence.values()))
    floor = min(_LOWEST, 1e-3 * simulation.infected.max() or _LOWEST)
    ax.set_ylim(max(shares[shares > 0].min() / 2, floor), 2)
    ax.margins(x=0)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
