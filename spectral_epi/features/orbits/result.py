"""What `periodic_orbits` and `orbit_diagram` return."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spectral_epi.analysis.finding import infected_range
from spectral_epi.analysis.periodic.result import Multiplier
from spectral_epi.analysis.summary import multiplier_rows
from spectral_epi.analysis.time_plot import time_series
from spectral_epi.base.documents import document, members, plain
from spectral_epi.base.estimate import Estimate, about
from spectral_epi.base.files import csv_text, write_atomically
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.result import Result, Table, by_columns, pairs, with_errors
from spectral_epi.base.summary import Part, Section, warning_notes
from spectral_epi.base.text import Rows
from spectral_epi.model.model import Model
from spectral_epi.model.pools import infected_share

from ..continuation.result import Bifurcation, Diagram
from .plot import orbits

ENDS = {
    "range": "at the end of the range",
    "hopf": "where it shrinks into another Hopf point",
    "halves": "where its period halves",
    "steps": "after the number of steps allowed",
    "resolution": "where the orbits become too sharp to resolve",
    "lost": "where it could not be followed",
    "interrupted": "where it was interrupted",
}


@dataclass(frozen=True, eq=False)
class Orbit(Result):
    name: str  # of the parameter
    parameter: Estimate
    period: Estimate
    least: Mapping[str, Estimate]  # of each compartment's share, and of the amount in each pool
    greatest: Mapping[str, Estimate]
    least_infected: Estimate  # of the share in all the infected compartments; without a disease, of the population
    greatest_infected: Estimate
    growth_rate: Estimate  # of the population, over a period
    multipliers: tuple[Multiplier, ...]  # greatest first, without the trivial 1
    multiplier_floor: float  # every multiplier of greater modulus is listed
    verdict: str  # "stable", "unstable" or "undecided"
    converged: bool
    time: np.ndarray  # one period, from the peak of the infected
    prevalence: Mapping[str, np.ndarray]
    model: Model  # at the orbit's parameter value
    basis: str = field(default="iteration", kw_only=True)  # of the verdict: "count" or "iteration"
    count: int | None = field(default=None, kw_only=True)  # of the multipliers above the floor, with both of a pair
    pools: Mapping[str, np.ndarray] = field(default_factory=FrozenDict, kw_only=True)  # the amount in each
    kind: str = field(default="endemic", kw_only=True)  # or "disease-free"
    population: tuple[Estimate, Estimate] | None = field(default=None, kw_only=True)  # then its least and greatest

    @property
    def infected(self) -> np.ndarray:
        return infected_share(self.model, self.prevalence)

    def _table(self) -> Table:
        series = {**self.prevalence, **self.pools}
        return by_columns(["time", *series], self.time, *series.values())

    def to_dict(self, series: bool = True) -> dict[str, Any]:
        left_out = ("name", "model") if series else ("name", "model", "time", "prevalence", "pools")
        return plain({key: value for key, value in vars(self).items() if key not in left_out})

    def plot(self, ax: Any = None) -> Any:
        return time_series(self, ax)

    def _summary(self) -> list[Part]:
        return [_recurrence(self), _orbit_section(self)]


@dataclass(frozen=True, eq=False)
class OrbitBifurcation(Result):
    kind: str  # "fold", "period-doubling", "torus", or "transcritical" where a strain invades the orbit
    name: str  # of the parameter
    parameter: Estimate
    period: Estimate
    least_infected: float  # of the nearest orbit that was solved for
    greatest_infected: float
    model: Model  # at that value

    def _document(self) -> dict[str, Any]:
        return members(self, "kind", "parameter", "period")

    def _table(self) -> Table:
        return [["kind", *with_errors(self.name, "period")], [self.kind, *pairs(self.parameter, self.period)]]

    def _summary(self) -> list[Part]:
        return [_change(self)]


@dataclass(frozen=True, eq=False)
class OrbitBranch(Result):
    hopf: Bifurcation
    criticality: str  # "supercritical", "subcritical" or "undecided"
    lyapunov: Estimate | None  # c in dA/dt = c A**3 at the Hopf point, with A the standard deviation of log(force)
    orbits: tuple[Orbit, ...]  # in order along the branch
    end: str  # a key of ENDS
    warnings: tuple[str, ...]
    converged: bool
    _at: Callable[[float], tuple[Orbit, ...]] = field(repr=False)
    points: tuple[OrbitBifurcation, ...] = ()  # in order along the branch
    origin: OrbitBifurcation | None = None  # the period doubling at which it begins, if not at the Hopf point
    doubled: tuple["OrbitBranch", ...] = ()  # the branches of twice and of four times its period

    @property
    def interrupted(self) -> bool:
        return any(branch.end == "interrupted" for branch in with_doubled([self]))

    def at(self, value: float) -> tuple[Orbit, ...]:
        """The branch's orbits at one value of the parameter, in order along it: more than one if it folds."""
        return self._at(value)

    def _table(self) -> Table:
        return _orbits([self], self.hopf.name)

    def to_dict(self) -> dict[str, Any]:
        return plain(self)

    def _document(self) -> dict[str, Any]:
        own = members(self, "hopf", "criticality", "lyapunov", "orbits", "end", "warnings", "converged")
        own |= members(self, "points", "origin", "doubled")
        return own | {"orbits": [orbit.to_dict(series=False) for orbit in self.orbits]}

    def to_csv(self, path: Any) -> None:
        """One row for each orbit."""
        write_atomically(path, csv_text(self._table()), self.hopf.model)

    def plot(self, ax: Any = None) -> Any:
        return orbits(self, ax)

    def _summary(self) -> list[Part]:
        branches = with_doubled([self])
        changes = (_change(point) for branch in branches for point in branch.points)
        return [" ".join([_birth(self), *changes]), *(part for branch in branches for part in _branch_parts(branch))]


def with_doubled(branches: Iterable[OrbitBranch]) -> list[OrbitBranch]:
    return [own for branch in branches for own in (branch, *branch.doubled)]


@dataclass(frozen=True, eq=False)
class OrbitDiagram(Result):
    steady_states: Diagram
    branches: tuple[OrbitBranch, ...]  # one for each Hopf point
    at: float | None
    orbits: tuple[Orbit, ...]  # those at that value of the parameter
    warnings: tuple[str, ...]
    converged: bool
    interrupted: bool

    @property
    def points(self) -> tuple[OrbitBifurcation, ...]:
        """The bifurcations of all the orbits, by the value of the parameter."""
        every = (point for branch in with_doubled(self.branches) for point in branch.points)
        return tuple(sorted(every, key=lambda point: point.parameter.value))

    def _table(self) -> Table:
        return _orbits(self.branches, self.steady_states.name)

    def to_dict(self) -> dict[str, Any]:
        """The document that `spectral-epi orbits --json` prints."""
        own = members(self, "branches", "points")
        if self.at is not None:
            own["at"] = [orbit.to_dict() for orbit in self.orbits]
        status = members(self, "warnings", "converged", "interrupted")
        return document(parameter=self.steady_states.name, range=self.steady_states.range, **own, **status)

    def to_csv(self, path: Any) -> None:
        """One row for each orbit of each branch."""
        write_atomically(path, csv_text(self._table()), self.steady_states.model)

    def plot(self, ax: Any = None) -> Any:
        ax = self.steady_states.plot(ax)
        for branch in self.branches:
            branch.plot(ax)
        return ax

    def _summary(self) -> list[Part]:
        finding = [*map(_birth, self.branches), *map(_change, self.points), *map(_recurrence, self.orbits)]
        if not any(point.kind == "hopf" for point in self.steady_states.points):
            finding.append("No Hopf point was found in this range.")
        if self.at is not None and not self.orbits:
            finding.append(f"No orbit was found at {self.at:g}.")
        branches = [part for branch in with_doubled(self.branches) for part in _branch_parts(branch)]
        return [" ".join(finding), *branches, *map(_orbit_section, self.orbits), *warning_notes(self.warnings)]


def _range(orbit: Orbit) -> tuple[Estimate, Estimate]:
    return orbit.population or (orbit.least_infected, orbit.greatest_infected)


def _recurrence(orbit: Orbit) -> str:
    cycle = {"stable": "a stable cycle", "unstable": "an unstable cycle", "undecided": "a cycle of undecided stability"}
    least, greatest = _range(orbit)
    sizes = f"a population from {about(least)} to {about(greatest)}"
    return (
        f"At {orbit.name} = {orbit.parameter:.4g} there is {cycle[orbit.verdict]}, of period {about(orbit.period)}, "
        f"with {infected_range(least, greatest) if orbit.population is None else sizes}."
    )


def _change(point: OrbitBifurcation) -> str:
    if point.kind == "transcritical" and point.model.infected and not point.greatest_infected:
        return f"The threshold for the infection to invade a cycle is at {point.name} = {about(point.parameter)}."
    change = {
        "fold": "two cycles meet in a fold",
        "period-doubling": "a cycle doubles its period",
        "torus": "a torus branches from a cycle",
        "transcritical": "another branch crosses a cycle's",
    }
    return f"At {point.name} = {about(point.parameter)}, {change[point.kind]}."


def _birth(branch: OrbitBranch) -> str:
    if branch.origin:
        return _change(branch.origin)
    cycles = "Recurrent epidemics" if branch.hopf.infected else "Population cycles"
    finding = f"{cycles} branch off at {branch.hopf.name} = {about(branch.hopf.parameter)}."
    return finding + f" The first such cycle is {branch.orbits[0].verdict}." if branch.orbits else finding


def _branch_parts(branch: OrbitBranch) -> list[Part]:
    what = "infected" if branch.hopf.infected else "population"
    rows: Table = [[branch.hopf.name, "period", f"least {what}", f"greatest {what}", "|multiplier|", "verdict", "by"]]
    for orbit in branch.orbits:
        largest = _numbers(orbit)[-1]
        rows.append(
            [
                orbit.parameter,
                orbit.period,
                *_range(orbit),
                largest or f"< {orbit.multiplier_floor:.2f}",
                orbit.verdict,
                orbit.basis,
            ]
        )
    title = f"Hopf point at {branch.hopf.name} = {branch.hopf.parameter}: {branch.criticality}"
    if branch.lyapunov:
        title += f", with first Lyapunov coefficient {branch.lyapunov}"
    if branch.origin:
        title = f"Orbits of twice the period, from {branch.hopf.name} = {branch.origin.parameter}"
    points: Rows = [(own.kind, f"{own.name} = {own.parameter}, with period {own.period}") for own in branch.points]
    located = [Section("Bifurcations of these orbits", points)] if points else []
    ending = f"The branch ends {ENDS[branch.end]}."
    return [Section(title, rows, headings=True), *located, ending, *warning_notes(branch.warnings)]


def _orbit_section(orbit: Orbit) -> Section:
    rows: Rows = [("period", orbit.period)]
    if orbit.model.vital:
        rows.append(("growth rate", orbit.growth_rate))
    rows += [
        (f"{'amount' if name in orbit.pools else 'share'} in {name}", f"from {least} to {orbit.greatest[name]}")
        for name, least in orbit.least.items()
    ]
    rows += multiplier_rows(orbit.multipliers, orbit.multiplier_floor, orbit.count)
    flag = "" if orbit.converged else " (tolerance not reached)"
    return Section(f"Orbit at {orbit.name} = {orbit.parameter}: {orbit.verdict}{flag}", rows)


def _numbers(orbit: Orbit) -> tuple[Estimate | None, ...]:
    largest = next((Estimate(abs(z.value), z.error) for z in orbit.multipliers), None)
    return orbit.parameter, orbit.period, orbit.least_infected, orbit.greatest_infected, largest


def _orbits(branches: Iterable[OrbitBranch], name: str) -> Table:
    names = (name, "period", "least_infected", "greatest_infected", "largest_multiplier")
    rows: Table = [["hopf", *with_errors(*names), "verdict", "basis", "doubled_at"]]
    for branch in with_doubled(branches):
        origin = branch.origin.parameter.value if branch.origin else None
        for orbit in branch.orbits:
            rows.append([branch.hopf.parameter.value, *pairs(*_numbers(orbit)), orbit.verdict, orbit.basis, origin])
    return rows
