"""The public names. Editors and type checkers read them here, and so does `__init__.py`."""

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
from .base.version import __version__ as __version__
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
from .features.scenarios.compare import compare as compare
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
    Stratum as Stratum,
    Total as Total,
    Vital as Vital,
)
from .model.rates import Function as Function, Steps as Steps
