"""What `compare` returns."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from spectral_epi.base.documents import document, members
from spectral_epi.base.estimate import SUMMARY_DIGITS, Estimate, about, digits_limited, shows_all_digits
from spectral_epi.base.files import PathLike, csv_text, write_atomically
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.result import Result, Table
from spectral_epi.base.summary import Note, Part, Section, warning_notes
from spectral_epi.features.serology.result import Fit, Interval
from spectral_epi.features.simulation.result import Simulation, plot_outcome
from spectral_epi.model.model import Model, in_years
from spectral_epi.model.programmes import named

from .page import write_page

BASELINE = "baseline"


class Key(NamedTuple):
    """Of one figure. `ages` and `level` are empty for the whole population."""

    scenario: str
    quantity: str  # "cumulative", "averted" or "per_averted"
    outcome: str
    ages: str
    level: str
    doses: str = ""  # the outcome that is counted for each one averted


@dataclass(frozen=True)
class Figure(Result):
    """A value with its numerical error and, given a fit, its confidence interval. NaN if it does not exist."""

    value: float
    error: float
    interval: Interval | None = None

    def __float__(self) -> float:
        return self.value

    def _document(self) -> dict[str, Any]:
        return members(self, "value", "error") | (members(self.interval, "lower", "upper") if self.interval else {})

    def __repr__(self) -> str:
        if math.isnan(self.value):
            return "none"
        if (own := self.interval) is None or math.isnan(own.lower):
            if not 1e5 <= abs(self.value) < 1e15 or shows_all_digits():
                return str(Estimate(self.value, self.error))
            return f"{self.value:,.0f}" + (f" ± {math.ceil(self.error + 0.5):,}" if self.error >= 0.5 else "")
        value, lower, upper = (_rounded(x, self.error) for x in (own.value, own.lower, own.upper))
        return value if lower == upper else f"{value} ({lower} to {upper})"


def _rounded(number: float, error: float) -> str:
    """To four digits, since the data and not the numerical error limit it."""
    if abs(number) <= error:
        return "0"
    return f"{float(f'{number:.4g}'):,.0f}" if 1e3 <= abs(number) < 1e15 else f"{number:.4g}"


@dataclass(frozen=True, eq=False)
class Totals(Result):
    """By outcome, over the whole run. Nothing is `averted` in the baseline, or in what is compared against."""

    cumulative: Mapping[str, Figure]
    averted: Mapping[str, Figure]


@dataclass(frozen=True, eq=False)
class Scenario(Totals):
    changes: Mapping[str, float]  # from the baseline
    per_averted: Mapping[str, Mapping[str, Figure]]  # by the outcome of doses, and then by that which is averted
    bands: Mapping[str, Totals]
    levels: Mapping[str, Totals]


@dataclass(frozen=True, eq=False)
class Scenarios(Result):
    model: Model  # the baseline
    years: float
    discount: float
    against: str  # the run from which what is averted is counted
    fit: Fit | None
    runs: Mapping[str, Simulation]  # of the baseline and of each scenario
    warnings: tuple[str, ...]
    converged: bool
    _changes: Mapping[str, Mapping[str, float]] = field(repr=False)
    _figures: Mapping[Key, Figure] = field(repr=False)
    _tol: float = field(repr=False)

    def _scenario(self, name: str) -> Scenario:
        own = {key: figure for key, figure in self._figures.items() if key.scenario == name}

        def of(quantity: str, ages: str = "", level: str = "", doses: str = "") -> Mapping[str, Figure]:
            keys = (Key(name, quantity, outcome, ages, level, doses) for outcome in self.model.outcomes)
            return {key.outcome: own[key] for key in keys if key in own}

        def totals(ages: str, level: str) -> Totals:
            return Totals(of("cumulative", ages, level), of("averted", ages, level))

        return Scenario(
            of("cumulative"),
            of("averted"),
            self._changes[name],
            {key.doses: of("per_averted", doses=key.doses) for key in own if key.doses},
            {key.ages: totals(key.ages, "") for key in own if key.ages},
            {key.level: totals("", key.level) for key in own if key.level},
        )

    @cached_property
    def baseline(self) -> Scenario:
        return self._scenario(BASELINE)

    @cached_property
    def scenarios(self) -> Mapping[str, Scenario]:
        return FrozenDict({name: self._scenario(name) for name in self.runs if name != BASELINE})

    @property
    def people(self) -> float:
        """At the start."""
        return float(self.runs[BASELINE].population[0])

    def _table(self) -> Table:
        rows: Table = [[*Key._fields, "value", "error", "lower", "upper"]]
        for key, own in self._figures.items():
            numbers = (
                own.value,
                own.error,
                *((own.interval.lower, own.interval.upper) if own.interval else [math.nan] * 2),
            )
            rows.append([*key, *(None if math.isnan(number) else number for number in numbers)])
        return rows

    def to_csv(self, path: PathLike) -> None:
        """One row for each figure."""
        write_atomically(path, csv_text(self._table()), self.model)

    def to_dict(self) -> dict[str, Any]:
        """The document that `spectral-epi compare --json` prints."""
        return document(
            model=self.model.name,
            parameters=self.model.parameters,
            **members(self, "years", "people", "discount", "against", "baseline", "scenarios", "converged", "warnings"),
            fit=self.fit and self.fit.to_dict(),
        )

    def plot(self, ax: Any = None, *, outcome: str | None = None) -> Any:
        """Each outcome in time under each scenario; on given axes, the first or that named. Returns the first axes."""
        names = list(self.model.outcomes)
        if outcome is not None:
            named(self.model.outcomes, outcome)
        if ax is not None or outcome is not None:
            return plot_outcome(self.runs, outcome or names[0], ax)
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(6.4, 1.4 + 2.3 * len(names)), layout="constrained")
        column = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for name, own in zip(names, column, strict=True):
            plot_outcome(self.runs, name, own)
        for own in column[:-1]:
            own.get_legend().remove()
            own.set_xlabel("")
        return column[0]

    def report(self, path: PathLike) -> None:
        """One HTML page with the fit, the scenarios and the assumptions."""
        with digits_limited(SUMMARY_DIGITS):
            tables = [*self._sections(), *self._notes()]
            write_page(self, path, list(self._findings()), tables, self._assumptions(), self._tol)

    def _findings(self) -> Iterator[str]:
        """A sentence for each scenario, about the first outcome that is no count of doses."""
        doses = {key.doses for key in self._figures}
        outcome = next((name for name in self.model.outcomes if name not in doses), None)
        span = f"{self.years:g} years" if in_years(self.model) else f"a time of {self.years:g}"
        for name, scenario in self.scenarios.items():
            if (figure := scenario.averted.get(outcome or "")) is None:
                continue
            sign, other = math.copysign(1, figure.value), "the baseline" if self.against == BASELINE else self.against
            number = about(Estimate(size := abs(figure.value), figure.error))
            number = _rounded(size, 0.0) if size >= 1e3 and figure.error < 1e-3 * size else number
            if (own := figure.interval) and not math.isnan(own.lower):
                ends = sorted([sign * own.lower, sign * own.upper])
                number = str(Figure(abs(own.value), figure.error, Interval(abs(own.value), *ends)))
            unclear = "averts no" if math.isfinite(figure.error) else "averts an unknown number of"
            change = f"{'averts' if sign > 0 else 'adds'} {number}" if abs(figure.value) > figure.error else unclear
            yield f"Over {span}, {name} {change} {outcome}, compared with {other}."

    def _sections(self) -> Iterator[Section]:
        """A table for each outcome."""
        for outcome in self.model.outcomes:
            own = {key: figure for key, figure in self._figures.items() if key.outcome == outcome}
            columns = list(dict.fromkeys((key.quantity, key.doses) for key in own))
            given = any(key.doses == outcome for key in self._figures)
            words = {"cumulative": "total", "averted": "added" if given else "averted"}
            rows: list[list[object]] = [["", *(words.get(kind, f"{doses} for each") for kind, doses in columns)]]
            for key in (key for key in own if key.quantity == "cumulative"):
                cells = [own.get(key._replace(quantity=kind, doses=doses)) for kind, doses in columns]
                if given and len(cells) > 1 and cells[1]:
                    cells[1] = _negative(cells[1])
                name = f"  ages {key.ages}" if key.ages else f"  {key.level}" if key.level else key.scenario
                rows.append([name, *(cell or "" for cell in cells)])
            yield Section(outcome, rows, headings=True)

    def _assumptions(self) -> list[tuple[str, str]]:
        def listed(changes: Mapping[str, float]) -> str:
            return ", ".join(f"{name} = {value:g}" for name, value in changes.items())

        varied = {name: self.model.parameters[name] for own in self._changes.values() for name in own}
        rows = [(name, listed(own or varied)) for name, own in self._changes.items()]
        rows.append(
            ("start", f"{self.runs[BASELINE].start.replace('the given', 'the')}, with {self.people:,.7g} people")
        )
        return [*rows, ("discount", f"at the rate {self.discount:g}" if self.discount else "none")]

    def _notes(self) -> list[Part]:
        if not (self.fit and any(own.interval for own in self._figures.values())):
            return []
        text = f"{100 * self.fit.level:g}%, from the uncertainty of {', '.join(self.fit.parameters)} alone."
        return [Note("Intervals", text)]

    def _summary(self) -> list[Part]:
        parts: list[Part] = [*self._findings(), Section(self.model.name, self._assumptions()), *self._sections()]
        if fit := self.fit:
            deviance = f"{fit.deviance:.2f} on {fit.degrees_of_freedom} degrees of freedom"
            parts.append(Section("Fit", [*fit.parameters.items(), ("deviance", deviance)]))
        return [*parts, *self._notes(), *warning_notes([*(fit.warnings if fit else ()), *self.warnings])]


def _negative(figure: Figure) -> Figure:
    own = figure.interval
    return Figure(0.0 - figure.value, figure.error, own and Interval(-own.value, -own.upper, -own.lower))
