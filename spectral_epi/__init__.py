"""Stability analysis of epidemic models in continuous age.

The names in `__all__` are the public interface. Each is imported on first use, which keeps start-up short.
"""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "analysis.analyze": ["analyze"],
    "analysis.checks.check": ["check"],
    "features.conditions.conditions": ["conditions"],
    "features.continuation.diagram": ["continuation"],
    "features.control.critical": ["critical_population", "critical_value"],
    "features.diagnostics.convergence": ["convergence"],
    "features.continuation.two_parameters": ["bifurcation_curve"],
    "analysis.demography": ["host_spectrum"],
    "features.serology.fit": ["fit"],
    "analysis.next_generation": ["next_generation"],
    "features.diagnostics.nonnormality": ["condition_numbers", "pseudospectrum"],
    "features.orbits.periodic_orbits": ["periodic_orbits"],
    "analysis.rectangle": ["eigenvalues_in"],
    "features.diagnostics.semigroup": ["growth_bound"],
    "features.control.sensitivity": ["sensitivity", "sensitivity_by_age"],
    "features.simulation.simulate": ["simulate"],
    "features.sweep.sweep": ["sweep"],
    "model.catalogue": ["example", "example_names"],
    "model.model": ["Contacts", "Force", "Model", "Population", "Vital"],
    "model.modelfile": ["load"],
    "model.rates": ["Function", "Steps"],
    "base.errors": ["AccuracyError", "ModelError"],
    "analysis.result": ["Analysis", "Eigenvalue", "Spectrum", "State"],
    "base.estimate": ["Estimate"],
    "base.functions": ["AgeFunction"],
    "analysis.generator": ["Generator"],
    "report.storage": ["load_analysis"],
}
_MODULES = ["models", "plots", "readers"]
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
