"""The next-generation operator of a model, with or without a period."""

from ..base.progress import computation
from ..equations.discretization import Settings, tolerance_for
from ..model.model import Model, require_disease, require_model, varies_in_time
from ..steady.threshold import require_population, thresholds
from .generations import NextGeneration
from .periodic.generations import periodic_next_generation


def next_generation(
    model: Model, *, controls: bool = True, tol: float | None = None, method: str = "chebyshev"
) -> NextGeneration:
    """The next-generation operator at the disease-free state. With `controls=False` its radius is R0.

    `tol` is 1e-9 by default. For a model with a `period` it is 1e-7, the numbers are the periodic ones, and `method`
    has no effect.
    """
    require_model(model)
    require_disease(model, "next_generation")
    settings = Settings(tolerance_for(model, tol), method)
    with computation("next generation", model.file):
        if model.period is not None and varies_in_time(model):
            return periodic_next_generation(model, bool(controls), settings.tol)
        threshold = thresholds(model, settings)[bool(controls)]
    require_population(threshold)
    return NextGeneration(threshold.number, threshold)
