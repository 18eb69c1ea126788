"""Stability analysis of epidemic models in continuous age.

The names in `__all__` are the public interface. Each is imported on first use, which keeps start-up short.
"""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "analyses.analyze": ["analyze"],
    "analyses.check": ["check"],
    "analyses.conditions": ["conditions"],
    "analyses.continuation": ["continuation"],
    "analyses.control": ["critical_population", "critical_value"],
    "analyses.convergence": ["convergence"],
    "analyses.curves": ["bifurcation_curve"],
    "analyses.demography": ["host_spectrum"],
    "analyses.fit": ["fit"],
    "analyses.next_generation": ["next_generation"],
    "analyses.nonnormality": ["condition_numbers", "pseudospectrum"],
    "analyses.orbits": ["periodic_orbits"],
    "analyses.rectangle": ["eigenvalues_in"],
    "analyses.semigroup": ["growth_bound"],
    "analyses.sensitivity": ["sensitivity", "sensitivity_by_age"],
    "analyses.simulate": ["simulate"],
    "analyses.sweep": ["sweep"],
    "catalogue": ["example", "example_names"],
    "description.model": ["Contacts", "Force", "Model", "Population", "Vital"],
    "description.modelfile": ["load"],
    "description.rates": ["Function", "Steps"],
    "errors": ["AccuracyError", "ModelError"],
    "results.analysis": ["Analysis", "Eigenvalue", "Spectrum", "State"],
    "results.estimate": ["Estimate"],
    "results.functions": ["AgeFunction"],
    "results.generator": ["Generator"],
    "results.storage": ["load_analysis"],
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
