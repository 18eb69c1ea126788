"""Figures. Each function takes `ax=None` and returns the Matplotlib axes that it drew on. See docs/outputs.md."""

from .show.age_plots import eigenfunction, force, kernel, profiles
from .show.branch_plots import diagram
from .show.dynamics_plots import orbits, time_series
from .show.serology_plot import serology
from .show.spectrum_plot import spectrum
from .show.sweep_plots import stability_map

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
