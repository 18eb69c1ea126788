"""Figures. Each function takes `ax=None` and returns the Matplotlib axes that it drew on. See docs/outputs.md."""

from .analysis.age_plots import eigenfunction, force, kernel, profiles
from .analysis.spectrum_plot import spectrum
from .features.continuation.plot import diagram
from .features.serology.plot import serology
from .features.simulation.plot import orbits, time_series
from .features.sweep.plot import stability_map

__all__ = [
    "diagram",
    "eigenfunction",
    "force",
    "kernel",
    "orbits",
    "profiles",
    "serology",
    "spectrum",
    "stability_map",
    "time_series",
]
