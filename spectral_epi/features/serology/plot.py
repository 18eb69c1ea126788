"""Seroprevalence by age, observed and fitted."""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from spectral_epi.base.style import PALETTE, axes, legend, with_unit
from spectral_epi.model.model import in_years

if TYPE_CHECKING:
    from .result import Fit


def serology(fit: Fit, ax: Any = None) -> Any:
    """The fitted curve with its confidence band, and each sample's share with its Wilson interval."""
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
        label = f"fitted, {100 * fit.level:g}% band"
        ax.fill_between(ages, *fit.band(ages), color=PALETTE[0], alpha=0.25, linewidth=0, label=label)
    ax.set_xlabel(with_unit("age", in_years(fit.model)))
    ax.set(ylabel="share seropositive", xlim=(0, ages[-1] or None), ylim=(0, None))
    legend(ax, below=True)
    return ax
