"""A start from a census: its number of people at each age, with the shares of the compartments from another start."""

from dataclasses import replace
from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.base.errors import ModelError, located
from spectral_epi.equations.problem import Problem
from spectral_epi.model.model import require_ages
from spectral_epi.model.programmes import pyramid_bands

from .start import Start, stable_density


def on_census(problem: Problem, start: Start, pyramid: Any) -> Start:
    """People are spread evenly within each band, but in the last they thin out with age as the host does."""
    require_ages(problem.model, "a start from a pyramid", "Give the number in each compartment.")
    host = problem.host
    with located("pyramid"):
        if problem.model.population.pyramid is not None:
            raise ModelError("the model holds its own pyramid fixed. Give it a life table and fertility instead.")
        limits, counts = pyramid_bands(pyramid, host.cutoff)
    oldest = counts[-1] / (host.shares(limits)[-1] * host.births * host.size)
    even = np.append(counts[:-1] / np.diff(limits), 0.0)

    def field(ages: Array) -> Array:
        values, band = start.field(ages), np.searchsorted(limits, ages, side="right") - 1
        people = np.where(ages < limits[-1], even[band] / np.maximum(stable_density(problem, ages), 1e-100), oldest)
        return values * (people / (values.sum(axis=1) + 1e-300))[:, None]

    account = f"the pyramid, with each age's shares from {start.account}"
    return replace(start, field=field, edges=np.r_[start.edges, limits[1:]], account=account, computed=None)
