"""The host's own spectrum: how its age profile returns to the stable one."""

from dataclasses import dataclass

from ..base.errors import ModelError
from ..base.estimate import Estimate, about
from ..base.progress import computation
from ..base.result import Result, Table
from ..base.summary import Part, Section
from ..equations.discretization import Settings
from ..model.model import Model, require_ages, require_model
from ..model.parts import Force, Stratum, Vital
from ..model.rates import as_part
from ..steady.search.states import disease_free_state
from ..steady.spectrum.stability import stability
from ..steady.threshold import thresholds
from . import tables
from .conversion import growth_rate_of, spectrum_of
from .result import Spectrum
from .summary import spectrum_rows


@dataclass(frozen=True, eq=False)
class HostSpectrum(Result):
    """The spectrum of the linearised ratio system is `lotka` and `scaling` (Lemma 2.2 of Inaba 2007)."""

    growth_rate: Estimate
    lotka: Spectrum  # the other roots of the Euler-Lotka equation, less the growth rate
    scaling: Estimate  # minus the growth rate; its eigenfunction changes only the population's size

    def _table(self) -> Table:
        return tables.eigenvalues(self.lotka.eigenvalues)

    def _summary(self) -> list[Part]:
        finding = f"The population's growth rate is {about(self.growth_rate)}."
        if (mode := self.lotka.dominant) and mode.damping_time:
            finding += f" Its age profile returns to the stable one with a damping time of {about(mode.damping_time)}"
            finding += f", in waves of period {about(mode.period)}." if mode.period else "."
        rows = [("growth rate", self.growth_rate), ("scaling mode", self.scaling), *spectrum_rows(self.lotka)]
        return [finding, Section("", rows)]


def host_spectrum(model: Model, *, modes: int = 3, tol: float = 1e-9, method: str = "chebyshev") -> HostSpectrum:
    """The rightmost Lotka modes of the model's `population`."""
    require_model(model)
    require_ages(model, "the host's spectrum", "Its size settles at the rate of its mortality.")
    with computation("host spectrum", model.file):
        if model.totals:
            raise ModelError("this population sets its own size, and `analyze` gives its modes. Use that.", "totals")
        if model.population.pyramid is not None:
            raise ModelError("a pyramid is held fixed, so it has no modes. Give a life table.", "population.pyramid")
        if model.population.fertility is None:
            raise ModelError(
                "with constant births the age profile settles in one lifetime, and has no modes. Give it fertility.",
                "population",
            )
        # A homogeneous system with a disease that nobody catches has exactly the host's modes.
        force = "_".join(["unused", *(name.partition(".")[0] for name in model.parameters), *model.functions])
        healthy = Model(
            ["host", "ill"],
            ["ill"],
            model.population,
            {force: Force("ill", 0.0)},
            {"host -> ill": force},
            model.parameters,
            vital={"ill": Vital(fertility=0.0)},
            functions=model.functions,
            strata={name: Stratum(as_part(Stratum, own).levels) for name, own in model.strata.items()},
        )
        state = disease_free_state(thresholds(healthy, Settings(tol, method, modes=modes))[1])
        growth = growth_rate_of(state)
        return HostSpectrum(growth, spectrum_of(stability(state)), Estimate(-growth.value, growth.error))
