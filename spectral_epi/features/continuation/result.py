"""What `continuation` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from spectral_epi.analysis.finding import healthy_text
from spectral_epi.base.documents import document, members, plain
from spectral_epi.base.estimate import Estimate, about
from spectral_epi.base.files import csv_text, write_atomically
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.result import Result, Table, by_records, pairs, with_errors
from spectral_epi.base.summary import Note, Part, Section, counted, warning_notes
from spectral_epi.equations.outcomes import outcomes_at
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.model.model import Model
from spectral_epi.model.pools import infected_share
from spectral_epi.model.programmes import named
from spectral_epi.steady.equilibrium import Equilibrium

from .curve_result import BifurcationCurve as BifurcationCurve  # where earlier pickles look for it
from .normal_form import NORMALISATION, criticality
from .plot import diagram

_BORN = {
    "supercritical": " Small cycles lie on the side where they grow.",
    "subcritical": " Small unstable cycles lie on the side where they die away.",
}


@dataclass(frozen=True, eq=False)
class SpecialPoint(Result):
    """What the bifurcations of steady and of periodic states share."""

    kind: str
    name: str  # of the parameter
    parameter: Estimate
    frequency: Estimate | None
    prevalence: Mapping[str, float]
    model: Model  # at the point

    @property
    def infected(self) -> float:
        return infected_share(self.model, self.prevalence)

    def to_dict(self) -> dict[str, Any]:
        return plain(self)

    def _place(self) -> str:
        return f"{self.name} = {self.parameter}"

    def __repr__(self) -> str:
        frequency = f", frequency {self.frequency}" if self.frequency else ""
        return f"{self.kind} at {self._place()}{frequency}"


@dataclass(frozen=True, eq=False)
class Bifurcation(SpecialPoint):
    """Its `kind` is "transcritical", "fold" or "hopf". A Hopf point has an angular `frequency`.

    It also has the first Lyapunov coefficient, `lyapunov`: c in dA/dt = c A**3, where A is the standard deviation in
    time of the logarithm of the force.
    """

    _snapshot: Snapshot = field(repr=False)
    _equilibrium: Equilibrium | None = field(repr=False)
    outcomes: Mapping[str, Estimate] = field(default_factory=FrozenDict, kw_only=True)
    lyapunov: Estimate | None = field(default=None, kw_only=True)
    multiplicity: int = field(default=1, kw_only=True)  # of the eigenvalue that crosses

    @property
    def criticality(self) -> str | None:
        """Of a Hopf point: "supercritical", "subcritical", or "undecided" if `lyapunov` cannot be told from zero."""
        return criticality(self.lyapunov) if self.kind == "hopf" else None

    def _place(self) -> str:
        return super()._place() + (f", multiplicity {self.multiplicity}" if self.multiplicity > 1 else "")

    @property
    def pools(self) -> Mapping[str, float]:
        """The amount in each."""
        return amounts_of(self._snapshot)

    @property
    def height(self) -> float:
        """In a plot."""
        return self.infected if self.model.infected else self._snapshot.population

    @property
    def meaning(self) -> str:
        place = f"{self.name} = {about(self.parameter)}"
        if self.frequency is not None:
            period = 2 * np.pi / self.frequency.value
            period_text = about(Estimate(period, period * self.frequency.error / self.frequency.value))
            change = f"At {place}, oscillations of period {period_text} change between dying away and growing."
            return change + _BORN.get(self.criticality or "", "")
        if self.kind == "fold":
            return f"At {place}, two steady states meet and vanish."
        if self._snapshot.extinct:
            return f"The threshold for the population to persist is at {place}."
        if self.infected < 1e-9:
            return f"The threshold for invasion is at {place}."
        return f"At {place}, two branches of steady states cross."

    def _document(self) -> dict[str, Any]:
        own = members(self, "kind", "parameter", "frequency", "prevalence", "pools", "outcomes", "multiplicity")
        own = {name: value for name, value in own.items() if value or name == "outcomes"}
        if self.kind == "hopf":
            own |= members(self, "criticality", "lyapunov") | {"normalisation": NORMALISATION}
        return own

    def __repr__(self) -> str:
        lyapunov = "" if self.lyapunov is None else f" (first Lyapunov coefficient {self.lyapunov})"
        return super().__repr__() + (f", {self.criticality}{lyapunov}" if self.criticality else "")


def shares_of(snapshot: Snapshot) -> FrozenDict:
    problem = snapshot.system.problem
    return FrozenDict(
        zip(problem.model.compartments, problem.by_compartment(snapshot.prevalence).tolist(), strict=True)
    )


def amounts_of(snapshot: Snapshot) -> FrozenDict:
    problem = snapshot.system.problem
    return FrozenDict(zip(problem.model.pools, problem.by_pool(snapshot.amounts).tolist(), strict=True))


def bifurcation_at(
    snapshot: Snapshot,
    kind: str,
    name: str,
    value: Estimate,
    frequency: Estimate | None = None,
    equilibrium: Equilibrium | None = None,
) -> Bifurcation:
    """Only a Hopf point has an `equilibrium`: elsewhere the state is singular. Its outcomes have no known error."""
    model = snapshot.system.problem.model.with_parameters({name: value.value})
    values = np.zeros(len(model.outcomes)) if snapshot.extinct else outcomes_at(snapshot)
    outcomes = {key: Estimate(x, np.nan) for key, x in zip(model.outcomes, values, strict=True)}
    return Bifurcation(
        kind, name, value, frequency, shares_of(snapshot), model, snapshot, equilibrium, outcomes=outcomes
    )


def solution_at(point: Bifurcation) -> tuple[Snapshot, Equilibrium | None]:
    """The state at a bifurcation, and the same converged; that is None if the point was only bracketed."""
    return point._snapshot, point._equilibrium  # noqa: SLF001


@dataclass(frozen=True, eq=False)
class BranchPoint(Result):
    parameter: float
    prevalence: Mapping[str, float]
    prevalence_error: float  # the greatest, over the compartments
    infected: float  # the share in the infected compartments
    growth_rate: Estimate
    verdict: str  # "undecided" at a bifurcation
    unstable: int | None  # eigenvalues with a positive real part; None where they were not all counted
    spectral_bound: Estimate | None
    outcomes: Mapping[str, Estimate] = field(default_factory=FrozenDict, kw_only=True)
    pools: Mapping[str, float] = field(default_factory=FrozenDict, kw_only=True)  # the amount in each
    population: float | None = field(default=None, kw_only=True)  # its size, if it has one

    @property
    def height(self) -> float:
        """In a plot."""
        return self.infected

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


@dataclass(frozen=True, eq=False)
class Branch(Result):
    kind: str  # "disease-free", "endemic", "boundary" or "extinct"
    points: tuple[BranchPoint, ...]  # in order along the branch

    @property
    def parameter(self) -> np.ndarray:
        return np.array([point.parameter for point in self.points])

    @property
    def infected(self) -> np.ndarray:
        return np.array([point.infected for point in self.points])

    @property
    def label(self) -> str:
        return f"{self.kind} branch"

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, "points": [point.to_dict() for point in self.points]}

    def outcome(self, name: str) -> np.ndarray:
        """One of the model's outcomes, at each point."""
        return np.array([named(point.outcomes, name).value for point in self.points])

    def stretches(self) -> list[tuple[str, int, int]]:
        """Runs of one verdict, as (verdict, first, last); each reaches to the bifurcation that ends it."""
        runs, start = [], 0
        for verdict, group in groupby(point.verdict for point in self.points):
            end = start + len(list(group))
            if verdict != "undecided" or end - start > 1:
                at_bifurcation = end < len(self.points) and self.points[end].verdict == "undecided"
                runs.append((verdict, max(start - 1, 0), end if at_bifurcation else end - 1))
            start = end
        return runs

    def _table(self) -> Table:
        return by_records(map(vars, self.points))

    def _summary(self) -> list[Part]:
        return [_stability_along(self)]


def _stability_along(branch: Branch, healthy: str = "disease-free") -> Note:
    joined = [(verdict, list(runs)) for verdict, runs in groupby(branch.stretches(), key=lambda run: run[0])]
    parts = [
        f"{verdict} from {branch.parameter[runs[0][1]]:.6g} to {branch.parameter[runs[-1][2]]:.6g}"
        for verdict, runs in joined
    ]
    return Note(branch.label.replace("disease-free", healthy), "; ".join(parts))


@dataclass(frozen=True, eq=False)
class Diagram(Result):
    model: Model
    name: str  # of the parameter
    range: tuple[float, float]
    branches: tuple[Branch, ...]
    points: tuple[Bifurcation, ...]  # by parameter value
    warnings: tuple[str, ...]
    converged: bool
    interrupted: bool

    def _table(self) -> Table:
        names = (*self.model.compartments, *self.model.pools)
        rows: Table = [["branch", "kind", self.name, *names, "verdict", "unstable", *with_errors("spectral_bound")]]
        rows[0] += with_errors(*(f"outcome_{name}" for name in self.model.outcomes))
        for number, branch in enumerate(self.branches):
            for point in branch.points:
                row = [number, branch.kind, point.parameter, *point.prevalence.values(), *point.pools.values()]
                rows.append(
                    [*row, point.verdict, point.unstable, *pairs(point.spectral_bound, *point.outcomes.values())]
                )
        return rows

    def to_csv(self, path: Any) -> None:
        """One row for each point of each branch."""
        write_atomically(path, csv_text(self._table()), self.model)

    def to_dict(self) -> dict[str, Any]:
        own = members(self, "range", "branches", "points", "warnings", "converged", "interrupted")
        return document(parameter=self.name, **own)

    def plot(self, ax: Any = None, *, outcome: str | None = None) -> Any:
        return diagram(self, ax, outcome=outcome)

    def _summary(self) -> list[Part]:
        span = f"for {self.name} from {self.range[0]:g} to {self.range[1]:g}"
        finding = f"{counted(len(self.points), 'bifurcation was', 'bifurcations were')} found {span}."
        meanings = [point.meaning for point in self.points] if len(self.points) <= 4 else []
        return [
            " ".join([finding, *meanings]) if self.points else f"No bifurcation was found {span}.",
            *(_stability_along(branch, healthy_text(self.model)) for branch in self.branches),
            Section("Bifurcations", [[point] for point in self.points]) if self.points else "",
            *warning_notes(self.warnings),
        ]
