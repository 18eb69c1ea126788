"""What `simulate` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spectral_epi.analysis.levels.summary import level_table
from spectral_epi.analysis.levels.sums import per_person, places_in
from spectral_epi.analysis.time_plot import time_series
from spectral_epi.base.documents import document
from spectral_epi.base.errors import ModelError, located
from spectral_epi.base.estimate import Estimate, about, percent
from spectral_epi.base.files import csv_text, write_atomically
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.progress import computation
from spectral_epi.base.result import Result, Table, by_columns
from spectral_epi.base.style import axes, label, legend, series as line_style, with_unit
from spectral_epi.base.summary import Part, Section, warning_notes
from spectral_epi.equations.outcomes import named_flows
from spectral_epi.equations.problem import Problem
from spectral_epi.model.model import Model, compiled_of, in_years, require_ages
from spectral_epi.model.pools import infected_share
from spectral_epi.model.programmes import counts_people, find_arrow, named

from .cohorts import cohorts, rates_at
from .history import History
from .levels import SimulatedLevel
from .outcomes import campaign_totals
from .start import Start

_MOST_POINTS = 2_000_000


def numbers_within(values: Any, most: float, key: str, least: float = 0.0) -> np.ndarray:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not ((numbers >= least) & (numbers <= most)).all():
        raise ModelError(f"give numbers from {least:g} to {most:g}.", key)
    return numbers


@dataclass(frozen=True, eq=False)
class Simulation(Result):
    model: Model
    start: str  # in words
    time: np.ndarray
    prevalence: Mapping[str, np.ndarray]  # shares of the whole population
    prevalence_error: Mapping[str, np.ndarray]
    population: np.ndarray  # people
    population_error: np.ndarray
    error: float  # the greatest, relative to the peak of a compartment or outcome; `tol` applies to this
    warnings: tuple[str, ...]
    converged: bool
    interrupted: bool
    _history: History = field(repr=False)
    _start: Start = field(repr=False)
    _crude: History | None = field(default=None, repr=False, kw_only=True)  # the end of the run that gave the errors
    _bounded_until: float = field(default=np.inf, repr=False, kw_only=True)  # see `polynomials.damped`
    _first: Problem | None = field(default=None, repr=False, kw_only=True)  # of the first run, if this continues it
    pools: Mapping[str, np.ndarray] = field(default_factory=FrozenDict, kw_only=True)  # the amount in each
    pool_error: Mapping[str, np.ndarray] = field(default_factory=FrozenDict, kw_only=True)
    outcomes: Mapping[str, np.ndarray] = field(default_factory=FrozenDict, kw_only=True)  # per person
    outcome_error: Mapping[str, np.ndarray] = field(default_factory=FrozenDict, kw_only=True)
    cumulative: Mapping[str, float] = field(default_factory=FrozenDict, kw_only=True)  # people, over the whole run
    cumulative_error: Mapping[str, float] = field(default_factory=FrozenDict, kw_only=True)
    discount: float = field(default=0.0, kw_only=True)  # the rate at which those are discounted to its start
    _totals: Any = field(default=None, repr=False, kw_only=True)  # those two, with each level's parts as well
    _unit: float = field(default=1.0, repr=False, kw_only=True)  # the people that one of the model's stands for
    levels: Mapping[str, SimulatedLevel] = field(default_factory=FrozenDict, kw_only=True)  # of every stratum

    @property
    def infected(self) -> np.ndarray:
        """The share in all the infected compartments."""
        return infected_share(self.model, self.prevalence)

    def _by_name(self, values: np.ndarray, shape: tuple[int, ...]) -> dict[str, Any]:
        rows = self._history.problem.by_compartment(values).T
        return {name: row.reshape(shape)[()] for name, row in zip(self.model.compartments, rows, strict=True)}

    def prevalence_at(self, times: Any, *, level: str | None = None) -> dict[str, Any]:
        """The shares at any times within the run: of everyone, or of the people in one `level`."""
        times = numbers_within(times, self.time[-1], "times", self._start.time)
        return self._by_name(per_person(*self._people(times.ravel(), level)), times.shape)

    def _people(self, times: np.ndarray, level: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The shares (time, place) of the whole population that are in a level, and their sum."""
        problem = self._history.problem
        shares = np.exp(self._history.logs(times)[0][:, : problem.width]) * places_in(problem, level)
        return shares, np.ones((1, 1)) if level is None else shares.sum(axis=1, keepdims=True)

    def _cohorts(
        self, ages: Any, time: Any, level: str | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, ...]]:
        """Flat ages and times, the values (time, age, compartment), and the shape in which they were asked for."""
        require_ages(self.model, "a profile by age", "Use `prevalence_at`, and [outcomes] for the incidence in time.")
        end, places = self._history.problem.host.end, places_in(self._history.problem, level)
        ages = numbers_within(ages, end, "ages")
        times = numbers_within(self.time[-1] if time is None else time, self.time[-1], "time", self._start.time)
        if ages.size * times.size > _MOST_POINTS:
            raise ModelError(f"these ages and times make more than {_MOST_POINTS:,} points. Ask for fewer.", "time")
        shape, inside, times = times.shape + ages.shape, np.minimum(ages.ravel(), end * (1 - 1e-14)), times.ravel()
        with computation("age profiles"):
            values = cohorts(self._history, self._start, np.tile(inside, len(times)), times.repeat(len(inside)))
        return inside, times, values.reshape(len(times), len(inside), values.shape[1]) * places, shape

    def density_at(self, ages: Any, time: Any = None, *, level: str | None = None) -> dict[str, Any]:
        """People per year of age in each compartment, at the end unless `time` is given.

        With several times, arrays are (time, age). Ask for all the ages and times at once.
        """
        ages, times, values, shape = self._cohorts(ages, time, level)
        host = self._history.problem.host
        stable = self._unit * host.births * host.discounted(ages) * np.exp(host.growth_rate * times)[:, None]
        return self._by_name((values * stable[..., None]).reshape(-1, values.shape[-1]), shape)

    def profile_at(self, ages: Any, time: Any = None, *, level: str | None = None) -> dict[str, Any]:
        """Each compartment's share of the people of each age; zero where there is nobody."""
        _, _, values, shape = self._cohorts(ages, time, level)
        living = values.sum(axis=-1, keepdims=True)
        return self._by_name((values / np.where(living > 0, living, 1)).reshape(-1, values.shape[-1]), shape)

    def incidence_at(self, flow: str | None, ages: Any, time: Any = None, *, level: str | None = None) -> Any:
        """The density in age of a flow "FROM -> TO", per person of the whole population and unit of time.

        With None for the flow, that of all new infections. In a `level`, it is per person of that level.
        """
        history, problem = self._history, self._history.problem
        if flow is None:
            pairs: list[Any] = [(i, j) for i, j in problem.driven if problem.infected[j] and not problem.infected[i]]
        else:
            with located("flow"):
                pairs = find_arrow(flow, named_flows(problem), "flow")
        ages, times, values, shape = self._cohorts(ages, time, level)
        people = problem.host.profile(ages) * np.exp(-history.logs(times)[1])[:, None]
        people = per_person(people, self._people(times, level)[1])
        return (people * (values * rates_at(history, pairs, ages, times)).sum(axis=-1)).reshape(shape)[()]

    def _table(self) -> Table:
        names = (*self.model.compartments, *self.pools, *(f"outcome_{name}" for name in self.outcomes), "population")
        columns = [*self.prevalence.values(), *self.pools.values(), *self.outcomes.values(), self.population]
        columns += [*self.prevalence_error.values(), *self.pool_error.values(), *self.outcome_error.values()]
        columns.append(self.population_error)
        rows = by_columns(["time", *names, *(f"{name}_error" for name in names)], self.time, *columns)
        for name, level in self.levels.items():
            headings, *cells = level._table()  # noqa: SLF001
            for row, more in zip(rows, [[f"{heading}.{name}" for heading in headings], *cells], strict=True):
                row += more
        return rows

    def to_csv(self, path: Any) -> None:
        """One row for each time."""
        write_atomically(path, csv_text(self._table()), self.model)

    def to_dict(self) -> dict[str, Any]:
        """The document that `spectral-epi simulate --json` prints."""
        own = self._document()
        return document(model=own.pop("model").name, parameters=self.model.parameters, **own)

    def plot(self, ax: Any = None, *, outcome: str | None = None) -> Any:
        """The shares in time, or an `outcome`."""
        return time_series(self, ax) if outcome is None else plot_outcome({"": self}, outcome, ax)

    def _level_tables(self) -> list[Section]:
        strata = {name: level.stratum for name, level in self.levels.items()}

        def cells(name: str) -> list[Estimate]:
            level = self.levels[name]
            sick, errors = (infected_share(self.model, own) for own in (level.prevalence, level.prevalence_error))
            outcomes = (Estimate(values[-1], level.outcome_error[key][-1]) for key, values in level.outcomes.items())
            infected = (Estimate(sick[k], errors[k]) for k in (sick.argmax(), -1))
            return [*infected, Estimate(level.share[-1], level.share_error[-1]), *outcomes]

        headings = ["greatest infected", "infected", "share of all", *self.outcomes]
        title = f"By level, among its own people: the greatest, and at time {self.time[-1]:g}"
        return [level_table(title, headings, strata, cells, lambda name: cells(name)[0].value)] if strata else []

    def _summary(self) -> list[Part]:
        series = [(f"share in {name}", self.prevalence[name], self.prevalence_error[name]) for name in self.prevalence]
        series += [(f"amount in {name}", amounts, self.pool_error[name]) for name, amounts in self.pools.items()]
        people, unit = (self.population, ", in people") if is_in_people(self) else (1.0, "")
        for name, values in self.outcomes.items():
            of_size = np.where(bool(unit) & (values > 0), self.population_error / self.population, 0.0)
            errors = people * (self.outcome_error[name] + values * of_size)
            series.append((f"outcome {name}{unit}", people * values, errors))
        rows: list[list[object]] = [["", f"at time {self.time[-1]:g}", "least", "greatest"]]
        for name, values, errors in [*series, ("population", self.population, self.population_error)]:
            rows.append([name, *(Estimate(values[k], errors[k]) for k in (-1, values.argmin(), values.argmax()))])
        errors = infected_share(self.model, self.prevalence_error)
        peak, (start, end) = int(self.infected.argmax()), self.time[[0, -1]]
        first, most, last = (percent(Estimate(self.infected[k], errors[k])) for k in (0, peak, -1))
        finding = f"The share infected goes from {first} at time {start:g} to {last} at time {end:g}."
        if 0 < peak < len(self.time) - 1:
            finding += f" The greatest at the times reported is {most}, at time {self.time[peak]:.3g}."
        if not self.model.infected:
            first, last = (about(Estimate(self.population[k], self.population_error[k])) for k in (0, -1))
            finding = f"The population goes from {first} at time {start:g} to {last} at time {end:g}."
        title = f"{self.model.name}, from {self.start}"
        parts: list[Part] = [finding, Section(title, rows, headings=True)]
        if totals := [(name, Estimate(total, self.cumulative_error[name])) for name, total in self.cumulative.items()]:
            discounted = f", discounted at the rate {self.discount:g}" if self.discount else ""
            parts.append(Section(f"Outcomes over the whole run, in people{discounted}", totals))
        return [*parts, *self._level_tables(), *warning_notes(self.warnings)]


def history_of(run: Simulation) -> History:
    return run._history  # noqa: SLF001


def unit_of(run: Simulation) -> float:
    return run._unit  # noqa: SLF001


def is_in_people(run: Simulation) -> bool:
    """Whether the size of its population was given, and is not just a unit."""
    return unit_of(run) != 1 or counts_people(run.model)


def total_of(run: Simulation, outcome: str, level: str | None = None) -> Estimate:
    """A cumulative outcome, of everyone or of one level."""
    name = outcome if level is None else f"{outcome} -> level {level}"
    return Estimate(*(own[name] for own in run._totals))  # noqa: SLF001


def plot_outcome(runs: Mapping[str, Simulation], outcome: str, ax: Any = None) -> Any:
    """A line for each run. A campaign takes no time, so an outcome that counts one is drawn as a running total."""
    first = next(iter(runs.values()))
    named(first.outcomes, outcome)
    own, ax, in_people = compiled_of(first.model).outcomes[outcome], axes(ax), is_in_people(first)
    for k, (name, run) in enumerate(runs.items()):
        values = run.outcomes[outcome] * (run.population if in_people else 1.0)
        if own.campaigns:
            history, start = history_of(run), run._start.time  # noqa: SLF001
            host = history.problem.host
            size = np.exp(history.logs(history.times[:1])[1][0] + host.growth_rate * start)
            size *= unit_of(run) * host.births * host.size
            rates = run.outcomes[outcome] * run.population / size
            values = np.cumsum(np.r_[0.0, (rates[1:] + rates[:-1]) / 2 * np.diff(run.time)])
            values += campaign_totals(history, host.growth_rate, run.time)[:, list(run.outcomes).index(outcome)]
            values *= size if in_people else 1.0
        ax.plot(run.time, values, label=label(name) or None, **line_style(k))
    per_time = " a year" if in_years(first.model) else " in unit time"
    unit = (" so far" if own.campaigns else "" if own.compartments else per_time) + (
        "" if in_people else ", per person"
    )
    ax.set(xlabel=with_unit("time", in_years(first.model)), ylabel=label(outcome) + unit, ylim=(0, None))
    ax.margins(x=0)
    legend(ax, below=True)
    return ax


def first_problem(run: Simulation) -> Problem:
    """That of the first in a chain of continued runs."""
    return run._first or history_of(run).problem  # noqa: SLF001


def last_states(run: Simulation) -> tuple[History, Start, History, float]:
    """What another run needs to go on from this one: its record, its start, the cruder run's end, and the time up
    to which errors are bounded."""
    history, start, crude = run._history, run._start, run._crude  # noqa: SLF001
    if crude is None or crude.ending.time != history.ending.time:
        raise ModelError(
            f"that run stopped early, so it cannot be continued. Run it again to time {run.time[-1]:.6g} or less.",
            "start",
        )
    return history, start, crude, run._bounded_until  # noqa: SLF001
