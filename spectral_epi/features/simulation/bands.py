"""New infections by band of age, as outcomes of a model."""

from dataclasses import replace
from typing import Any

import numpy as np

from spectral_epi.base.errors import ModelError, located
from spectral_epi.model.model import Model, compiled_of, require_ages
from spectral_epi.model.parts import Outcome
from spectral_epi.model.rates import Steps, increasing_ages

_MOST_BANDS = 120


def with_bands(model: Model, bands: Any) -> Model:
    """`bands` are their lower limits. The last runs to the oldest age."""
    require_ages(model, "`bands`", "Use [outcomes] for the incidence in time.")
    with located("bands"):
        limits = np.asarray(increasing_ages(bands, _MOST_BANDS)).tolist()
    if limits[-1] >= (oldest := compiled_of(model).demography.max_age):
        raise ModelError(f"the last band starts at {limits[-1]:g}, but ages end at {oldest:g}. Leave it out.", "bands")
    ends = ([end.strip() for end in arrow.replace("→", "->").split("->")] for arrow in model.flows)
    infections = [
        f"{origin} -> {target}"
        for origin, target in ends
        if target in model.infected and origin in model.compartments and origin not in model.infected
    ]
    outcomes = dict(model.outcomes)
    for lo, hi in zip(limits, [*limits[1:], None], strict=True):
        name = f"infections_{lo:.12g}_{'up' if hi is None else f'{hi:.12g}'}"
        if name in model.outcomes:
            raise ModelError(f"the model has an outcome {name!r} already. Rename it, or leave the bands out.", "bands")
        outcomes[name] = Outcome(infections, weight=Steps([lo], [1]) if hi is None else Steps([lo, hi], [1, 0]))
    return replace(model, outcomes=outcomes)
