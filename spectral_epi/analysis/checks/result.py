"""What `check` returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from spectral_epi.base.documents import document, members
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.result import Result
from spectral_epi.base.summary import Part, Section, counted, warning_notes
from spectral_epi.base.text import Rows
from spectral_epi.model.model import Model, compiled_of
from spectral_epi.model.parser import DAYS

from ..levels.summary import grouped
from ..levels.sums import strata_of

_MOST_LEVELS = 6  # that are listed


@dataclass(frozen=True)
class Mixing(Result):
    """A force's bands, if it has any. The numbers are None unless it has a contact matrix."""

    bands: tuple[float, ...] | None  # lower limits
    dropped: tuple[float, ...]  # those that begin at or after the last age
    mean_contacts: float | None  # per person per day
    asymmetry: float | None  # the distance from reciprocity, from 0 to 1, before any `reciprocal = true`
    asymmetry_if_transposed: float | None


@dataclass(frozen=True)
class Reach(Result):
    """Whom a protective flow, or one age of a pulse, moves when there is no disease. Deaths are left aside."""

    key: str
    age: float | None  # None for a flow
    share: float  # of those in the compartment that it leaves, if nothing else moved them
    cohort: float  # of all who were born together; each move counts, so it may exceed 1 if protection wanes
    levels: tuple[str, ...] = field(default=(), kw_only=True)  # in which it moves that share, unless it does in all

    @property
    def label(self) -> str:
        return self.key + ("" if self.age is None else f" at age {self.age:g}")

    def row(self) -> tuple[str, str]:
        label = self.label + (f", in {_abridged(self.levels)}" if self.levels else "")
        return label, f"reaches {self.share:.1%} of its compartment, and {self.cohort:.1%} of a birth cohort"


def _abridged(items: Sequence[str], most: int = 4) -> str:
    return (
        ", ".join(items) if len(items) <= most else f"{', '.join(items[: most - 1])} and {len(items) - most + 1} more"
    )


def _reach_rows(reach: Sequence[Reach]) -> Rows:
    """One that differs among many levels gets a single row."""
    rows: Rows = []
    for label in dict.fromkeys(own.label for own in reach):
        parts = [own for own in reach if own.label == label]
        shares, cohort = [own.share for own in parts], sum(own.cohort for own in parts)
        text = f"reaches {min(shares):.1%} to {max(shares):.1%} by level, and {cohort:.1%} of a birth cohort"
        rows += [(label, text)] if len(parts) > _MOST_LEVELS and parts[0].levels else [own.row() for own in parts]
    return rows


def ages_text(ages: Sequence[float]) -> str:
    shown = [f"{age:g}" for age in ages]
    return ", ".join(shown if len(shown) <= 10 else [*shown[:4], "...", *shown[-2:]])


@dataclass(frozen=True, eq=False)
class Check(Result):
    model: Model
    life_expectancy: Estimate  # at birth; NaN with a pyramid, which gives none
    net_reproduction: Estimate | None  # None for a stationary host
    growth_rate: Estimate  # Lotka's, from the population's own rates
    mean_age: float
    population_size: float | None  # of a stationary host
    infectious_period: float
    latent_period: float
    mixing: Mapping[str, Mixing]
    warnings: tuple[str, ...]
    _in_years: bool
    reach: tuple[Reach, ...] = field(default=(), kw_only=True)
    levels: Mapping[str, float] = field(default_factory=dict, kw_only=True)  # shares of the people, without disease

    def _level_rows(self) -> Rows:
        rows: Rows = []
        for stratum, levels in grouped(strata_of(self.model)).items() if self.levels else ():
            sizes = {level: f"{100 * self.levels[level]:.3g}%" for level in levels}
            least, most = (pick(levels, key=self.levels.__getitem__) for pick in (min, max))
            text = ", ".join(f"{level} {size}" for level, size in sizes.items())
            if len(levels) > _MOST_LEVELS:
                span = f"from {sizes[least]} ({least}) to {sizes[most]} ({most})"
                text = f"{len(levels)} levels, {f'each {sizes[most]}' if sizes[least] == sizes[most] else span}"
            rows.append((f"stratum {stratum}", text))
        return rows

    def _period(self, time: float) -> str:
        if time == math.inf:
            return "lifelong"
        return f"{time:.4g}" + (f" ({time * DAYS:.4g} days, if the unit is a year)" if self._in_years else "")

    def rows(self) -> Rows:
        """The numbers, as labels and text."""
        host, observed = self.model.population, self.model.population.pyramid is not None
        closed = self.mean_age == math.inf
        rows: Rows = [("ages", f"0 to {host.max_age:g}" if host.ages else "none")]
        if not (observed or closed):
            rows.append(("life expectancy", str(self.life_expectancy)))
        if host.ages:
            rows.append(("mean age", f"{self.mean_age:.4g}"))
        if compiled_of(self.model).density_dependent:
            rows.append(("population size", "set by its own rates: see `analyze`"))
        elif not host.ages:
            by_tau = [name for i, name in enumerate(self.model.compartments) if i in compiled_of(self.model).by_tau]
            size = self.population_size and f"{self.population_size:,.7g}" + (" (closed)" if closed else "")
            rows.append(("population size", size) if size else ("growth rate", str(self.growth_rate)))
            rows.append(("followed in tau", ", ".join(by_tau) or "none: these are ordinary differential equations"))
        elif observed:
            rows.append(("growth rate", "0 (the pyramid is held fixed)"))
            rows.append(("population size", f"{self.population_size:,.9g}"))
        elif self.net_reproduction:
            rows += [("net reproduction", str(self.net_reproduction)), ("growth rate", str(self.growth_rate))]
        else:
            rows += [("growth rate", "0 (stationary)"), ("population size", f"{self.population_size:,.7g}")]
        if totals := ", ".join(self.model.totals):
            rows.append(("totals", f"{totals} (these numbers take them as roughly steady)"))
        rows += self._level_rows()
        if self.latent_period > 0:
            rows.append(("latent period", self._period(self.latent_period)))
        if self.model.infected:
            rows.append(("infectious period", self._period(self.infectious_period)))
        for name, mixing in self.mixing.items() if host.ages else ():
            bands = mixing.bands and f"{len(mixing.bands)} band(s), from the ages {ages_text(mixing.bands)}"
            rows.append((f"force {name}", bands or "a kernel without bands"))
            if mixing.dropped:
                rows.append(("  bands dropped", ages_text(mixing.dropped)))
            if contacts := self.model.forces[name].contacts:
                distance = f"{mixing.asymmetry:.1%} ({mixing.asymmetry_if_transposed:.1%} if transposed)"
                adjusted = ", then made reciprocal" if contacts.reciprocal else ""
                rows.append(("  participants", f"in the {contacts.participants}"))
                rows.append(("  mean contacts", f"{mixing.mean_contacts:.4g} per person per day"))
                rows.append(("  distance from reciprocity", distance + adjusted))
        return rows + _reach_rows(self.reach)

    def to_dict(self) -> dict[str, Any]:
        """The document that `spectral-epi check --json` prints."""
        return document(
            model=self.model.name,
            **members(self.model, "compartments", "infected", "parameters", "checksums"),
            max_age=self.model.population.max_age,
            **members(self, "life_expectancy", "net_reproduction", "growth_rate", "mean_age", "population_size"),
            **members(self, "infectious_period", "latent_period", "warnings", "reach", "mixing", "levels"),
        )

    def _summary(self) -> list[Part]:
        model = self.model
        rows: Rows = [
            ("compartments", f"{', '.join(model.compartments)} (infected: {', '.join(model.infected) or 'none'})")
        ]
        if model.pools:
            rows.append(("pools", ", ".join(model.pools)))
        rows += self.rows() + [("" if k else "files read", name) for k, name in enumerate(model.checksums)]
        finding = f"The model was read, with {counted(len(self.warnings), 'warning')}."
        finding = finding if self.warnings else "The model was read. No warnings."
        return [finding, Section(model.name, rows), *warning_notes(self.warnings)]
