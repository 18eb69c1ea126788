"""Figures. Each function takes `ax=None` and returns the Matplotlib axes that it drew on. See docs/outputs.md."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

from .analysis import age_plots, spectrum_plot, time_plot
from .analysis.kernel_plot import kernel
from .analysis.levels import plot as levels_plot
from .analysis.periodic.result import PeriodicState
from .analysis.result import Eigenvalue, Spectrum, State
from .base.errors import require_type
from .features.continuation import plot as continuation_plot
from .features.continuation.result import Diagram
from .features.orbits import plot as orbits_plot
from .features.orbits.result import Orbit, OrbitBranch
from .features.serology import plot as serology_plot
from .features.serology.result import Fit
from .features.simulation import age_time_plot
from .features.simulation.result import Simulation
from .features.sweep import plot as sweep_plot
from .features.sweep.result import Sweep

__all__ = [
    "age_time",
    "diagram",
    "eigenfunction",
    "force",
    "kernel",
    "levels",
    "multipliers",
    "orbits",
    "profiles",
    "serology",
    "spectrum",
    "stability_map",
    "time_series",
]

Arguments = ParamSpec("Arguments")


def _checked(draw: Callable[Arguments, Any], source: str, *kinds: type) -> Callable[Arguments, Any]:
    """`draw`, refusing a first argument that is none of `kinds`."""

    @wraps(draw)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Any:
        require_type(inspect.signature(draw).bind(*arguments, **keywords).args[0], kinds, f"Take one from {source}.")
        return draw(*arguments, **keywords)

    checked.__module__ = __name__  # where pickle looks for it
    return checked


age_time = _checked(age_time_plot.age_time, "simulate(...)", Simulation, PeriodicState)
diagram = _checked(continuation_plot.diagram, "continuation(...)", Diagram)
eigenfunction = _checked(age_plots.eigenfunction, "state.spectrum.eigenvalues", Eigenvalue)
force = _checked(age_plots.force, "analyze(model).states", State, PeriodicState)
levels = _checked(levels_plot.levels, "analyze(model).states", State, PeriodicState)
multipliers = _checked(spectrum_plot.multipliers, "the states of a model with a period", PeriodicState)
orbits = _checked(orbits_plot.orbits, "periodic_orbits(...)", OrbitBranch)
profiles = _checked(age_plots.profiles, "analyze(model).states", State, PeriodicState)
serology = _checked(serology_plot.serology, "fit(model, serology, ...)", Fit)
spectrum = _checked(spectrum_plot.spectrum, "state.spectrum, or with a period plot the multipliers", Spectrum, State)
stability_map = _checked(sweep_plot.stability_map, "sweep(...)", Sweep)
time_series = _checked(time_plot.time_series, "simulate(...)", Simulation, Orbit, PeriodicState)
