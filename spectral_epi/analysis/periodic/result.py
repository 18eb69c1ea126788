"""What `analyze` returns for a model with a period."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...base.documents import members
from ...base.errors import MissingMember, ModelError
from ...base.estimate import Estimate, pair_text
from ...base.frozen import FrozenDict
from ...base.functions import AgeFunction
from ...base.result import Result, Table
from ...base.summary import Part, Section
from ...model.model import Model, compiled_of, in_years
from ...model.pools import infected_share
from ...periodic.cycle import Cycle
from .. import tables
from ..finding import HUGE_MULTIPLIER, state_finding
from ..levels.result import PeriodicLevel
from ..levels.summary import state_levels
from ..levels.sums import infected_compartments
from ..result import Analysis, ComplexEstimate
from ..summary import state_rows
from ..time_plot import time_series

NO_GENERATOR = (
    "the model has a period, so the linearisation at this state changes with time and has no eigenvalues. "
    "Use the state's `multipliers`."
)


def _missing(reason: str) -> property:
    def refuse(_: object) -> None:
        raise MissingMember(reason, "state")

    return property(refuse, doc=reason)


@dataclass(frozen=True)
class Multiplier(ComplexEstimate):
    """A Floquet multiplier; one of a conjugate pair."""

    multiplicity: int = 1

    def _document(self) -> dict[str, Any]:
        return super()._document() | members(self, "multiplicity")

    def __repr__(self) -> str:
        if abs(self.value) > HUGE_MULTIPLIER:
            return "over a million" if self.value == abs(self.value) else "over a million in modulus"
        return pair_text(self.value, self.error, f"multiplicity {self.multiplicity}" if self.multiplicity > 1 else "")


@dataclass(frozen=True, eq=False)
class PeriodicState(Result):
    """A solution that repeats after a whole number of the model's periods. What is not an extreme is a mean in time."""

    kind: str  # "disease-free", "endemic" or "extinct"
    verdict: str  # "stable", "unstable" or "undecided"
    reason: str  # why, if undecided
    basis: (
        str  # of the verdict: "count", "iteration", "reproduction number" if disease-free, or "positivity" if extinct
    )
    period: float
    growth_rate: Estimate
    prevalence: Mapping[str, float]  # shares of the whole population
    prevalence_error: Mapping[str, float]
    least: Mapping[str, Estimate]  # of each compartment's share, and of the amount in each pool
    greatest: Mapping[str, Estimate]
    least_infected: Estimate  # of the share in all the infected compartments
    greatest_infected: Estimate
    multipliers: tuple[Multiplier, ...]  # over the state's own period, greatest first
    multiplier_floor: float  # every multiplier of greater modulus is listed
    count: int | None  # how many there are of greater modulus, with both of a pair; None if they were not counted
    pools: Mapping[str, Estimate]
    outcomes: Mapping[str, Estimate]
    population: Estimate | None  # its size; None if any size would do
    mean_age_at_infection: Estimate | None
    invasion_number: Estimate | None  # at the disease-free state
    time: np.ndarray  # one period, from the model's time zero; a campaign's time is there twice
    series: Mapping[str, np.ndarray]  # at those times: each compartment's share, and the amount in each pool
    # These end at any age from which no rate depends on age, and are empty if that is zero or there are no ages.
    profile: Mapping[str, AgeFunction]  # shares of each age
    force: Mapping[str, AgeFunction]
    incidence: Mapping[str, AgeFunction]  # of each flow: a density in age, per person and unit of time
    model: Model
    _cycle: Cycle | None = field(default=None, repr=False)
    # At an endemic state, of each strain that it lacks, by the name of the strain's first force.
    invasion_rates: Mapping[str, Estimate] = field(default_factory=FrozenDict)
    levels: Mapping[str, PeriodicLevel] = field(default_factory=FrozenDict, kw_only=True)  # of every stratum
    totals: Mapping[str, Estimate] = field(default_factory=FrozenDict, kw_only=True)

    spectrum = generator = characteristic = _missing(NO_GENERATOR)
    density = _missing("the model has a period, so its densities change with time. Use `profile`, or `plots.age_time`.")

    @property
    def in_years(self) -> bool:
        return in_years(self.model)

    @property
    def infected(self) -> np.ndarray:
        """The share of the population, at each `time`."""
        return infected_share(self.model, self.series)

    @property
    def infected_compartments(self) -> tuple[str, ...]:
        return infected_compartments(self.model)

    @property
    def ages(self) -> bool:
        """Whether the host has them."""
        return self.model.population.ages

    def plot(self, ax: Any = None) -> Any:
        """The shares through one period."""
        return time_series(self, ax)

    def _document(self) -> dict[str, Any]:
        return {
            **members(self, "kind", "period", "growth_rate", "prevalence", "prevalence_error", "least", "greatest"),
            **members(self, "pools", "population", "totals", "outcomes", "mean_age_at_infection", "invasion_number"),
            **members(self, "invasion_rates", "verdict", "basis"),
            "reason": self.reason or None,
            "multipliers": self.multipliers,
            "count": None if self.count is None else {"outside": self.multiplier_floor, "multipliers": self.count},
            "levels": self.levels,
        }

    def _table(self) -> Table:
        return tables.through_period(self)

    def _summary(self) -> list[Part]:
        rows = state_rows(self, compiled_of(self.model).vital)
        return [state_finding(self), Section("", rows), *state_levels(self.levels, self.infected_compartments)]


def cycle_of(state: PeriodicState) -> Cycle:
    if (cycle := state._cycle) is None:  # noqa: SLF001
        raise ModelError("this state was loaded from a file. Run analyze on its model to compute more from it.")
    return cycle


@dataclass(frozen=True, eq=False)
class PeriodicAnalysis(Analysis):
    """Its `r0` and `reproduction_number` are the periodic ones. Endemic states are in the order of their periods."""

    states: tuple[PeriodicState, ...]  # type: ignore[assignment]
    period: float  # of the rates
    invasion_rate: Estimate  # at which a few cases grow, on average and relative to the population
    unsettled: int  # how many of the search's simulations came near no periodic state

    def _document(self) -> dict[str, Any]:
        numbers = members(self, "settings", "period", "growth_rate", "r0", "reproduction_number", "invasion_rate")
        numbers |= members(self, "scales", "own_numbers", "type_numbers")
        return numbers | members(self, "converged", "warnings", "search", "unsettled", "states")
