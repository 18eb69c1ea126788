"""Figures. Each function takes `ax=None` and returns the Matplotlib axes that it drew on. See docs/outputs.md."""

from .show.age_plots import eigenfunction, force, kernel, profiles
from .show.serology_plot import serology
from .show.spectrum_plot import spectrum

__all__ = ["eigenfunction", "force", "kernel", "profiles", "serology", "spectrum"]
