"""Stability analysis of epidemic models in continuous age.

The public names are listed twice: as imports for editors and type checkers, and as a table from which each is imported
on first use, which keeps start-up short.
"""

import importlib
from typing import TYPE_CHECKING

from .base.version import __version__ as __version__

if TYPE_CHECKING:
    from . import models as models, plots as plots, readers as readers
    from .analysis.analyze import analyze as analyze
    from .analysis.checks.check import check as check
    from .analysis.demography import host_spectrum as host_spectrum
    from .analysis.generator import Generator as Generator
    from .analysis.next_generation import next_generation as next_generation
    from .analysis.periodic.result import PeriodicAnalysis as PeriodicAnalysis, PeriodicState as PeriodicState
    from .analysis.report.loading import load_analysis as load_analysis
    from .analysis.result import Analysis as Analysis, Eigenvalue as Eigenvalue, Spectrum as Spectrum, State as State
    from .base.errors import AccuracyError as AccuracyError, ModelError as ModelError
    from .base.estimate import Estimate as Estimate
    from .base.functions import AgeFunction as AgeFunction
    from .features.conditions.conditions import conditions as conditions
    from .features.continuation.diagram import continuation as continuation
    from .features.continuation.two_parameters import bifurcation_curve as bifurcation_curve
    from .features.control.critical import critical_population as critical_population, critical_value as critical_value
    from .features.control.sensitivity import sensitivity as sensitivity, sensitivity_by_age as sensitivity_by_age
    from .features.diagnostics.convergence import convergence as convergence
    from .features.diagnostics.nonnormality import (
        condition_numbers as condition_numbers,
        pseudospectrum as pseudospectrum,
    )
    from .features.diagnostics.semigroup import growth_bound as growth_bound
    from .features.operators.operator import AgeOperator as AgeOperator
    from .features.operators.rectangle import eigenvalues_in as eigenvalues_in
    from .features.orbits.diagram import orbit_diagram as orbit_diagram
    from .features.orbits.periodic_orbits import periodic_orbits as periodic_orbits
    from .features.serology.fit import fit as fit
    from .features.simulation.simulate import simulate as simulate
    from .features.sweep.sweep import sweep as sweep
    from .model.catalogue import example as example, example_names as example_names
    from .model.model import Model as Model
    from .model.modelfile import load as load
    from .model.parts import (
        Contacts as Contacts,
        Force as Force,
        Outcome as Outcome,
        Population as Population,
        Pulse as Pulse,
        Pyramid as Pyramid,
        Vital as Vital,
    )
    from .model.rates import Function as Function, Steps as Steps
else:
    _HOMES = {
        "analysis.analyze": ["analyze"],
        "analysis.checks.check": ["check"],
        "analysis.demography": ["host_spectrum"],
        "analysis.generator": ["Generator"],
        "analysis.next_generation": ["next_generation"],
        "analysis.periodic.result": ["PeriodicAnalysis", "PeriodicState"],
        "features.operators.rectangle": ["eigenvalues_in"],
        "analysis.report.loading": ["load_analysis"],
        "analysis.result": ["Analysis", "Eigenvalue", "Spectrum", "State"],
        "base.errors": ["AccuracyError", "ModelError"],
        "base.estimate": ["Estimate"],
        "base.functions": ["AgeFunction"],
        "features.conditions.conditions": ["conditions"],
        "features.continuation.diagram": ["continuation"],
        "features.continuation.two_parameters": ["bifurcation_curve"],
        "features.control.critical": ["critical_population", "critical_value"],
        "features.control.sensitivity": ["sensitivity", "sensitivity_by_age"],
        "features.diagnostics.convergence": ["convergence"],
        "features.diagnostics.nonnormality": ["condition_numbers", "pseudospectrum"],
        "features.diagnostics.semigroup": ["growth_bound"],
        "features.operators.operator": ["AgeOperator"],
        "features.orbits.diagram": ["orbit_diagram"],
        "features.orbits.periodic_orbits": ["periodic_orbits"],
        "features.serology.fit": ["fit"],
        "features.simulation.simulate": ["simulate"],
        "features.sweep.sweep": ["sweep"],
        "model.catalogue": ["example", "example_names"],
        "model.model": ["Model"],
        "model.modelfile": ["load"],
        "model.parts": ["Contacts", "Force", "Outcome", "Population", "Pulse", "Pyramid", "Vital"],
        "model.rates": ["Function", "Steps"],
    }
    _MODULES = ["models", "plots", "readers"]
    _HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
    __all__ = sorted([*_HOME_OF, *_MODULES])

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOME_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
