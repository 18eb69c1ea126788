"""What `periodic_orbits` and `orbit_diagram` return."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spectral_epi.base.documents import FORMAT, plain
from spectral_epi.base.estimate import Estimate, as_array, supported
from spectral_epi.base.files import csv_text, write_atomically
from spectral_epi.base.result import Result, Table, by_columns, pairs, with_errors
from spectral_epi.base.text import paragraph, printable, table
from spectral_epi.model.model import Model

from ..continuation.result import Bifurcation, Diagram
from ..simulation.plot import time_series
from .plot import orbits

ENDS = {
    "range": "at the end of the range",
    "hopf": "where it shrinks into another Hopf point",
    "steps": "after the number of steps allowed",
    "resolution": "where the orbits become too sharp to resolve",
    "lost": "where it could not be followed",
    "interrupted": "where it was interrupted",
}


@dataclass(frozen=True)
class Multiplier(Result):
    """A Floquet multiplier; one of a conjugate pair."""

    value: complex
    error: float

    def __complex__(self) -> complex:
        return self.value

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return as_array(self.value, dtype)

    def __repr__(self) -> str:
        imaginary = f" ± {supported(self.value.imag, self.error)}i" if self.value.imag else ""
        return f"{supported(self.value.real, self.error)}{imaginary} (error {self.error:.1e})"


@dataclass(frozen=True, eq=False)
class Orbit(Result):
    name: str  # of the parameter
    parameter: Estimate
    period: Estimate
    least: Mapping[str, Estimate]  # of each compartment's share
    greatest: Mapping[str, Estimate]
    least_infected: Estimate  # of the share in all the infected compartments
    greatest_infected: Estimate
    growth_rate: Estimate  # of the population, over a period
    multipliers: tuple[Multiplier, ...]  # greatest first, without the trivial 1
    multiplier_floor: float  # every multiplier of greater modulus is listed
    verdict: str  # "stable", "unstable" or "undecided"
    converged: bool
    time: np.ndarray  # one period, from the peak of the infected
    prevalence: Mapping[str, np.ndarray]
    model: Model  # at the orbit's parameter value

    @property
    def infected(self) -> np.ndarray:
        return np.sum([self.prevalence[name] for name in self.model.infected], axis=0)

    def _table(self) -> Table:
        return by_columns(["time", *self.prevalence], self.time, *self.prevalence.values())

    def to_dict(self, series: bool = True) -> dict[str, Any]:
        left_out = ("name", "model") + ("time", "prevalence") * (not series)
        found = [{"re": z.value.real, "im": z.value.imag, "error": z.error} for z in self.multipliers]
        return plain({key: value for key, value in vars(self).items() if key not in left_out} | {"multipliers": found})

    def plot(self, ax: Any = None) -> Any:
        return time_series(self, ax)

    def __repr__(self) -> str:
        rows = [("period", str(self.period))] + [("growth rate", str(self.growth_rate))] * bool(self.model.vital)
        rows += [(f"share in {name}", f"from {least} to {self.greatest[name]}") for name, least in self.least.items()]
        rows += [
            ("" if k else "multipliers", str(z))
            for k, z in enumerate(self.multipliers or [f"all below {self.multiplier_floor:.2f}"])
        ]
        flag = "" if self.converged else " (tolerance not reached)"
        return (
            f"Orbit at {printable(self.name)} = {self.parameter.value:.10g}: {self.verdict}{flag}\n{table(rows, '  ')}"
        )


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

    @property
    def interrupted(self) -> bool:
        return self.end == "interrupted"

    def at(self, value: float) -> tuple[Orbit, ...]:
        """The branch's orbits at one value of the parameter, in order along it: more than one if it folds."""
        return self._at(value)

    def _table(self) -> Table:
        return _orbits([self], self.hopf.name)

    def to_dict(self) -> dict[str, Any]:
        own = {"hopf": self.hopf.to_dict(), "criticality": self.criticality, "lyapunov": self.lyapunov}
        rest = {"end": self.end, "warnings": self.warnings, "converged": self.converged}
        return plain(own | {"orbits": [orbit.to_dict(series=False) for orbit in self.orbits]} | rest)

    def to_csv(self, path: Any) -> None:
        """One row for each orbit."""
        write_atomically(path, csv_text(self._table()), self.hopf.model)

    def plot(self, ax: Any = None) -> Any:
        return orbits(self, ax)

    def __repr__(self) -> str:
        lines = [printable(f"Hopf point at {self.hopf.name} = {self.hopf.parameter}: {self.criticality}")]
        lines += [f"  first Lyapunov coefficient {self.lyapunov}"] * bool(self.lyapunov)
        rows = [[self.hopf.name, "period", "least infected", "greatest infected", "|multiplier|", "verdict"]]
        for orbit in self.orbits:
            largest = [Estimate(abs(z.value), z.error) for z in orbit.multipliers[:1]]
            cells = [
                supported(number.value, max(number.error, 1e-7 * abs(number.value)))
                for number in (*_numbers(orbit), *largest)
            ]
            rows.append([*cells, *[f"< {orbit.multiplier_floor:.2f}"] * (not largest), orbit.verdict])
        lines += [table(rows, "  "), f"  The branch ends {ENDS[self.end]}."]
        return "\n".join(lines + [paragraph("Warning", warning) for warning in self.warnings])


@dataclass(frozen=True, eq=False)
class OrbitDiagram(Result):
    steady_states: Diagram
    branches: tuple[OrbitBranch, ...]  # one for each Hopf point
    at: float | None
    orbits: tuple[Orbit, ...]  # those at that value of the parameter
    warnings: tuple[str, ...]
    converged: bool
    interrupted: bool

    def _table(self) -> Table:
        return _orbits(self.branches, self.steady_states.name)

    def to_dict(self) -> dict[str, Any]:
        """The document that `spectral-epi orbits --json` prints."""
        document = {"format": FORMAT, "parameter": self.steady_states.name, "range": self.steady_states.range}
        document["branches"] = [branch.to_dict() for branch in self.branches]
        if self.at is not None:
            document["at"] = [orbit.to_dict() for orbit in self.orbits]
        return plain(document | {name: getattr(self, name) for name in ("warnings", "converged", "interrupted")})

    def to_csv(self, path: Any) -> None:
        """One row for each orbit of each branch."""
        write_atomically(path, csv_text(self._table()), self.steady_states.model)

    def plot(self, ax: Any = None) -> Any:
        ax = self.steady_states.plot(ax)
        for branch in self.branches:
            branch.plot(ax)
        return ax

    def __repr__(self) -> str:
        parts = [*map(repr, self.branches), *map(repr, self.orbits)]
        if not any(point.kind == "hopf" for point in self.steady_states.points):
            parts.append("No Hopf point was found in this range.")
        if self.at is not None and not self.orbits:
            parts.append(f"No orbit was found at {self.at:g}.")
        return "\n\n".join([*parts, *(paragraph("Warning", warning) for warning in self.warnings)])


def _numbers(orbit: Orbit) -> tuple[Estimate, ...]:
    return orbit.parameter, orbit.period, orbit.least_infected, orbit.greatest_infected


def _orbits(branches: Iterable[OrbitBranch], name: str) -> Table:
    names = (name, "period", "least_infected", "greatest_infected", "largest_multiplier")
    rows: Table = [["hopf", *with_errors(*names), "verdict"]]
    for branch in branches:
        for orbit in branch.orbits:
            largest = next((Estimate(abs(z.value), z.error) for z in orbit.multipliers), None)
            rows.append([branch.hopf.parameter.value, *pairs(*_numbers(orbit), largest), orbit.verdict])
    return rows
