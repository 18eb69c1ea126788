"""What `analyze` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.documents import document, members, plain
from ..base.errors import ModelError, located
from ..base.estimate import Estimate, pair_text
from ..base.functions import AgeFunction
from ..base.result import Result, Table, data_frame
from ..base.summary import Part, Section
from ..model.mixing import choice
from ..model.model import Model
from ..steady.equilibrium import Equilibrium
from ..steady.spectrum.loops import characteristic
from ..steady.spectrum.stability import Stability
from ..steady.stored import StoredState, restore_equilibrium, restore_stability
from . import age_plots, spectrum_plot, tables
from .finding import spectrum_finding, state_finding
from .generator import Generator, generator_of
from .levels.result import SteadyLevel
from .levels.summary import state_levels
from .report.saving import save_analysis
from .since_entry import SinceEntryDensity, density_of
from .summary import analysis_summary, spectrum_rows, state_rows


@dataclass(frozen=True, eq=False)
class ComplexEstimate(Result):
    """A complex number, and the radius within which it is known."""

    value: complex
    error: float

    def __complex__(self) -> complex:
        return self.value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.value, dtype)

    def _document(self) -> dict[str, Any]:
        return {"re": self.value.real, "im": self.value.imag, "error": self.error}


@dataclass(frozen=True, eq=False)
class Eigenvalue(ComplexEstimate):
    """One of a conjugate pair. `drift` is its change between the two resolutions that gave its error.

    `eigenfunction` holds the compartments that take part in its loop of feedback, as shares of each age.
    Those that are closer than the tolerance are one with a `multiplicity`, and with one of their eigenfunctions.
    An epidemic cycle may be a `band` of many eigenvalues. Its value then describes the decay of their sum, its error
    says how well that is defined, and its eigenfunction is the oscillation at that frequency.
    """

    drift: float
    converged: bool
    eigenfunction: Mapping[str, AgeFunction]
    band: bool = False
    multiplicity: int = field(default=1, kw_only=True)
    # With strata: the part of the eigenfunction in each level. Those of a stratum add up to it, and may cancel.
    levels: Mapping[str, Mapping[str, AgeFunction]] = field(default_factory=dict, kw_only=True)
    strata: Mapping[str, str] = field(default_factory=dict, kw_only=True)  # of the levels
    ages: bool = field(default=True, kw_only=True)  # without them, the eigenfunction is a constant for each compartment
    in_years: bool = field(default=False, kw_only=True)  # whether the model says that this is its unit of time

    @property
    def period(self) -> Estimate | None:
        frequency = self.value.imag
        return (
            Estimate(2 * math.pi / frequency, 2 * math.pi * self.error / frequency**2)
            if frequency > self.error
            else None
        )

    @property
    def damping_time(self) -> Estimate | None:
        """The time in which it decays by a factor e; None unless it decays."""
        rate = -self.value.real
        return Estimate(1 / rate, self.error / (rate * (rate - self.error))) if rate > self.error else None

    def _document(self) -> dict[str, Any]:
        return super()._document() | members(self, "drift", "converged", "multiplicity")

    def _table(self) -> Table:
        return tables.eigenvalues([self])

    def __repr__(self) -> str:
        remarks = "a band of modes" if self.band else "", "" if self.converged else "not converged"
        times = f"multiplicity {self.multiplicity}" if self.multiplicity > 1 else ""
        return pair_text(self.value, self.error, times, *remarks)


@dataclass(frozen=True, eq=False)
class Spectrum(Result):
    """Every eigenvalue to the right of the line Re z = `right_of`, where the winding number is `roots`."""

    eigenvalues: tuple[Eigenvalue, ...]  # rightmost first, one of each conjugate pair
    right_of: float
    roots: int  # counts both of a pair, and a multiple one as often as its multiplicity
    bound: Estimate
    essential_edge: Estimate | None  # on unbounded ages, everything to the left of this is spectrum
    cycle: Eigenvalue | None  # the epidemic cycle, which need not be the rightmost mode
    in_years: bool = field(default=False, kw_only=True)  # whether the model says that this is its unit of time

    @property
    def dominant(self) -> Eigenvalue | None:
        return self.eigenvalues[0] if self.eigenvalues else None

    def _table(self) -> Table:
        return tables.eigenvalues(self.eigenvalues, self.cycle)

    def plot(self, ax: Any = None) -> Any:
        return spectrum_plot.spectrum(self, ax=ax)

    def _summary(self) -> list[Part]:
        return [spectrum_finding(self), Section("", spectrum_rows(self))]


@dataclass(frozen=True, eq=False)
class State(Result):
    """A steady state, or with `[vital]` an exponential solution."""

    kind: str  # "disease-free", "endemic", "boundary" or "extinct"
    verdict: str  # "stable", "unstable" or "undecided"
    reason: str  # why, if undecided
    growth_rate: Estimate
    prevalence: Mapping[str, float]  # shares of the whole population
    prevalence_error: Mapping[str, float]
    profile: Mapping[str, AgeFunction]  # shares of each age
    density: Mapping[str, AgeFunction]  # densities in age, which together integrate to one
    force: Mapping[str, AgeFunction]
    mean_age_at_infection: Estimate | None
    spectrum: Spectrum
    invasion_number: Estimate | None = None  # of the infected at the disease-free state, of the others at a boundary
    _stored: StoredState | None = field(default=None, repr=False)
    pools: Mapping[str, Estimate] = field(default_factory=dict, kw_only=True)  # the amount in each
    totals: Mapping[str, Estimate] = field(default_factory=dict, kw_only=True)
    outcomes: Mapping[str, Estimate] = field(default_factory=dict, kw_only=True)  # per person
    # Of each flow "FROM -> TO": a density in age, per person of the whole population and unit of time.
    incidence: Mapping[str, AgeFunction] = field(default_factory=dict, kw_only=True)
    population: Estimate | None = field(default=None, kw_only=True)  # its size; None if any size would do
    levels: Mapping[str, SteadyLevel] = field(default_factory=dict, kw_only=True)  # of every stratum
    infected_compartments: tuple[str, ...] = field(default=(), kw_only=True)
    # Without ages, `density` and `incidence` are in tau, the time since entry, and `profile` and `force` are constant.
    ages: bool = field(default=True, kw_only=True)
    in_years: bool = field(default=False, kw_only=True)  # whether the model says that this is its unit of time

    def generator(self, *, panels: Any = None, degree: int | None = None, method: str | None = None) -> Generator:
        """A + F'[v*], by default on the mesh that resolves the dominant eigenvalue. `panels` is a number, or edges."""
        return generator_of(equilibrium_of(self), stability_of(self), panels, degree, method)

    def since_entry(self, name: str, *, level: str | None = None) -> SinceEntryDensity:
        """The density in age and tau of a compartment that depends on tau, in the whole host or in one level."""
        return density_of(equilibrium_of(self).fine, name, level)

    def characteristic(self, z: complex) -> complex:
        """det(I - K(z)), whose zeros are the eigenvalues."""
        return characteristic(equilibrium_of(self), complex(z))

    def _document(self) -> dict[str, Any]:
        spectrum, cycle = self.spectrum, self.spectrum.cycle
        return {
            **members(self, "kind", "growth_rate", "prevalence", "prevalence_error", "pools", "population", "outcomes"),
            **members(self, "totals", "mean_age_at_infection", "invasion_number", "verdict"),
            "reason": self.reason or None,
            "spectral_bound": spectrum.bound,
            **members(spectrum, "essential_edge", "eigenvalues"),
            "count": members(spectrum, "right_of", "roots"),
            "cycle": cycle and plain(cycle) | members(cycle, "period", "damping_time", "band"),
            "levels": self.levels,
        }

    def _table(self) -> Table:
        return tables.profiles(self)

    def plot(self, ax: Any = None) -> Any:
        return age_plots.profiles(self, ax=ax)

    def _summary(self) -> list[Part]:
        return [
            state_finding(self),
            Section("", state_rows(self)),
            *state_levels(self.levels, self.infected_compartments),
        ]


def is_solved(state: State) -> bool:
    """Whether more can be computed from a state, which is not so if it was loaded from a file."""
    return state._stored is not None  # noqa: SLF001


def _stored(state: State) -> StoredState:
    if (stored := state._stored) is None:  # noqa: SLF001
        raise ModelError(
            "this state was loaded from a file. Run analyze on its model to compute more from it. "
            "(Nothing more follows from the limit of a population that dies out, or a state without its vectors.)"
        )
    return stored


def equilibrium_of(state: State) -> Equilibrium:
    return restore_equilibrium(_stored(state))


def stability_of(state: State) -> Stability:
    return restore_stability(_stored(state))


@dataclass(frozen=True, eq=False)
class Analysis(Result):
    model: Model
    growth_rate: Estimate  # of the population without disease
    r0: Estimate
    reproduction_number: Estimate  # with the controls in force
    scales: Mapping[str, Estimate]  # of each force, as given or as calibrated
    stable_profile: AgeFunction
    states: tuple[State, ...]  # any disease-free one, then endemic from the least infected, then boundary, then extinct
    search: str  # how the endemic states were looked for
    warnings: tuple[str, ...]
    converged: bool  # whether the accuracy asked for was reached
    settings: Mapping[str, Any]
    search_in_doubt: bool = field(default=False, kw_only=True)  # whether `search` says that a state may be missing
    # By level, with the controls in force: R if only its people were infected, and its type reproduction number.
    own_numbers: Mapping[str, Estimate] = field(default_factory=dict, kw_only=True)
    type_numbers: Mapping[str, Estimate] = field(default_factory=dict, kw_only=True)

    @property
    def disease_free(self) -> State:
        if self.states[0].kind != "disease-free":
            if np.isnan(self.r0.value):
                raise ModelError("the population has no steady size without disease. See `states`.", "population")
            raise ModelError("infection is imported, so no state is free of disease. See `states`.", "forces")
        return self.states[0]

    @property
    def endemic(self) -> tuple[State, ...]:
        return tuple(state for state in self.states if state.kind == "endemic")

    @property
    def boundary(self) -> tuple[State, ...]:
        return tuple(state for state in self.states if state.kind == "boundary")

    def _document(self) -> dict[str, Any]:
        numbers = members(self, "settings", "growth_rate", "r0", "reproduction_number", "scales")
        return numbers | members(self, "own_numbers", "type_numbers", "converged", "warnings", "search", "states")

    def to_dict(self) -> dict[str, Any]:
        """The document that `spectral-epi analyze --json` prints."""
        return document(model=self.model.name, parameters=self.model.parameters, **self._document())

    def save(self, path: Any) -> None:
        """Write the whole result as versioned JSON, which `load_analysis` reads."""
        save_analysis(self, path)

    def to_csv(self, folder: Any) -> list[Any]:
        """Write each table of `to_pandas` as a CSV file, and return their paths."""
        return tables.write_tables(self, folder)

    def to_pandas(self, table: str = "states") -> Any:
        """One table as a pandas DataFrame: "states", "eigenvalues", "profiles" or "summary".

        With a period, "multipliers" and "cycles" take the place of "eigenvalues". With strata there are also "levels"
        and "level_profiles", and with a period "level_cycles".
        """
        builders = tables.builders_for(self)
        with located("table"):
            return data_frame(builders[choice(table, builders)](self))

    def report(self, path: Any) -> None:
        """Write one self-contained HTML page."""
        from .report.page import write_report  # on first use, which keeps start-up short

        write_report(self, path)

    def _summary(self) -> list[Part]:
        return analysis_summary(self)
