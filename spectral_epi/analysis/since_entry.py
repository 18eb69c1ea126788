"""A steady state's density in age and in the time since entry.

It is found from the inflow and the rates as they were written, along each cohort, so no front is smeared.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh, merge
from age_operators.structured.lags import accumulated

from ..base.errors import ModelError, suggest
from ..base.result import data_frame
from ..base.style import axes, label, with_unit
from ..equations.clocks import cell_parameters
from ..equations.discretization import whole_number
from ..equations.flows import flow_rate, forces_at, with_imports
from ..equations.lags import missed_flux
from ..equations.outcomes import met_by_pulses
from ..equations.snapshot import Snapshot
from ..model.clocks import Stages
from ..model.distributions import distribution_of
from ..model.durations import Duration
from ..model.model import compiled_of, in_years
from ..model.passes.clocks import Clocked
from ..model.tau import TAU
from ..model.tree import Node, evaluate

_SHOWN = 1e-6  # of the greatest density: the least that a plot shows, and where a table ends


@dataclass(frozen=True, eq=False)
class _Stay:
    """Of one compartment in one cell. Numbers of people are shares of their age."""

    snapshot: Snapshot
    clocked: Clocked
    cell: int

    @cached_property
    def places(self) -> Array:
        strata = self.snapshot.system.problem.strata
        return np.array([*self.clocked.places, *self.clocked.cohorts.places]) + (
            strata.place(0, self.cell) if strata else 0
        )

    @cached_property
    def parameters(self) -> dict[str, float]:
        return cell_parameters(self.snapshot.system.problem, self.cell)

    @property
    def stages(self) -> Stages:
        clock = self.clocked.clock
        return clock.at(tuple(self.parameters[name] for name in clock.names))

    def _sampled(self, trees: list[Node], ages: Array, times: Array) -> list[Array]:
        problem, flat = self.snapshot.system.problem, ages.ravel()
        forces = with_imports(problem, flat, forces_at(problem, flat, self.snapshot.x))
        own = {f.name: forces[f.labels[f.copy_of[self.places[0]]]].reshape(ages.shape) for f in problem.forces}
        return [evaluate(tree, {**self.parameters, **own, "a": ages, TAU: times}) for tree in trees]

    @cached_property
    def inflow(self) -> Array:
        """At the nodes, with those whose clock is set back."""
        snapshot, problem, ages = self.snapshot, self.snapshot.system.problem, self.snapshot.system.mesh.nodes
        pairs = [pair for pair in problem.flows if pair[1] == self.places[0] and pair[0] not in self.places]
        rates = [(pair[0], flow_rate(problem, pair, ages, snapshot.forces)) for pair in pairs]
        missed = missed_flux(snapshot.system, snapshot.x, [*pairs, (self.places[0], self.places[0])])
        rates += zip(self.places, self._sampled(list(self.clocked.restarts), ages, ages), strict=False)
        return sum((rate * snapshot.field[:, origin] for origin, rate in rates), 0 * ages + missed)

    @cached_property
    def entering(self) -> dict[float, float]:
        """By exact age: those born into the compartment, and those whom a pulse brings."""
        system, x, host = self.snapshot.system, self.snapshot.x, self.snapshot.system.space.host
        found = {0.0: float(system.born(x)[self.places].sum() * (1 - self._moved_at(0.0)))}
        for dose, (number, _) in met_by_pulses(system, x, self.snapshot.field).items():
            if dose.pair[1] in self.places:
                share = float(number * host.size / host.discounted(np.array([dose.age]))[0])
                found[dose.age] = found.get(dose.age, 0.0) + share
        return {age: share for age, share in found.items() if share}

    def _moved_at(self, age: float) -> float:
        doses = self.snapshot.system.problem.pulses
        return sum(float(dose.share) for dose in doses if dose.age == age and dose.pair[0] == self.places[0])

    def remaining(self, entry: float, times: Array) -> Array:
        """The share of those who entered at one age that has stayed for each of these times."""
        system, exits, end = self.snapshot.system, self.clocked.exits, max(float(times.max()), 1e-12)
        mesh = Mesh(merge(self.stages.mesh.edges, system.mesh.edges - entry, end=end), self.stages.mesh.element)
        trees = [term.tree for term in exits.values() if not isinstance(term, Duration)]
        rates = sum(self._sampled(trees, entry + mesh.nodes, mesh.nodes), 0 * mesh.nodes)
        rates += self.snapshot.growth_rate - system.space.host.growth_rate
        logs = -mesh.interpolate(accumulated(mesh, np.nan_to_num(rates)), times)
        for _, term in self.clocked.clock.hazards:
            if isinstance(term, Duration) and term.kind != "fixed":
                mean = evaluate(term.mean, {**self.parameters, "a": entry})
                logs += distribution_of(term, self.parameters, mean).log_survival(times)
        last = self.stages.fronts(np.array([entry]))[-1, 0] - entry if self.stages.fixed < np.inf else np.inf
        shares = np.exp(np.minimum(logs, 700)) * (times < last)
        for age in {dose.age for dose in system.problem.pulses if dose.age > entry}:
            shares *= np.where(entry + times >= age, 1 - self._moved_at(age), 1.0)
        return shares


@dataclass(frozen=True, eq=False, repr=False)
class SinceEntryDensity:
    """Of one compartment, per person of the population. Call it with an age and a tau, which may be arrays.

    Those who entered at one exact age, by birth or by a pulse, lie on a line, and are in `cohorts` instead.
    """

    name: str
    _stays: tuple[_Stay, ...]

    @property
    def _snapshot(self) -> Snapshot:
        return self._stays[0].snapshot

    @property
    def _end(self) -> float:
        return float(self._snapshot.system.mesh.edges[-1])

    def _people(self, ages: Array) -> Array:
        return self._snapshot.system.problem.host.profile(ages) / self._snapshot.total

    def _checked(self, age: Any, tau: Any) -> tuple[Array, Array]:
        ages, times = np.broadcast_arrays(np.asarray(age, dtype=float), np.asarray(tau, dtype=float))
        if not ((ages >= 0) & (ages <= self._end) & (times >= 0)).all():
            raise ModelError(f"this density is known for ages from 0 to {self._end:g}, and for tau from 0. Ask there.")
        return ages, times

    def __call__(self, age: Any, tau: Any) -> Any:
        ages, times = self._checked(age, tau)
        entries, values = np.round((ages - times) / self._end, 13) * self._end, np.zeros(ages.shape)
        for entry in np.unique(entries[entries >= 0]).tolist():
            own = entries == entry
            for stay in self._stays:
                inflow = self._snapshot.system.mesh.interpolate(stay.inflow, np.array([entry]))
                values[own] += np.maximum(inflow, 0) * stay.remaining(entry, times[own])
        values *= self._people(ages.ravel()).reshape(ages.shape)
        return values if values.ndim else values.item()

    def _cohort(self, entry: float, tau: Any) -> Any:
        ages, times = self._checked(entry + np.asarray(tau, dtype=float), tau)
        shares = sum(stay.entering.get(entry, 0.0) * stay.remaining(entry, times.ravel()) for stay in self._stays)
        values = (shares * self._people(ages.ravel())).reshape(ages.shape)
        return values if values.ndim else values.item()

    @property
    def cohorts(self) -> Mapping[float, Callable[[Any], Any]]:
        """By the exact age of entry, the density in tau of those who entered then."""
        return {age: partial(self._cohort, age) for age in sorted({a for stay in self._stays for a in stay.entering})}

    def _grid(self, points: int) -> tuple[Array, Array, Array]:
        """Ages, times and densities (entry, time), up to where few are left."""
        host, stay = self._snapshot.system.problem.host, self._stays[0]
        oldest = min(self._end, 7 * host.mean_age)
        trial = oldest * np.geomspace(1e-6, 1, 200)
        longest = trial[np.flatnonzero(stay.remaining(0.0, trial) > _SHOWN).max(initial=0)]
        steps = (np.arange(whole_number(points, "points", 2, 2000)) + 0.5) / points
        ages, times = np.broadcast_arrays(oldest * steps[:, None] + longest * steps, longest * steps)
        values, alive = np.zeros(ages.shape), ages <= oldest
        values[alive] = self(ages[alive], times[alive])
        return ages, times, np.where(alive, values, np.nan)

    def to_pandas(self, points: int = 100) -> Any:
        """On a grid with so many ages of entry and times: the columns age, tau, density and exact_entry.

        Where the last is true the row is of one of the `cohorts`, and its density is in tau alone.
        """
        ages, times, values = self._grid(points)
        parts = [(ages[alive := ~np.isnan(values)], times[alive], values[alive], False)]
        for entry, density in self.cohorts.items():
            own = times[0][entry + times[0] <= self._end]
            parts += [(entry + own, own, density(own), True)] if len(own) else []
        rows = [[*row, exact] for *columns, exact in parts for row in np.column_stack(columns).tolist()]
        return data_frame([["age", "tau", "density", "exact_entry"], *rows])

    def plot(self, ax: Any = None) -> Any:
        """As colours over age and tau, with a line for each of the `cohorts`."""
        from matplotlib.colors import LogNorm

        ages, times, values = self._grid(150)
        ax, years = axes(ax), in_years(self._snapshot.system.problem.model)
        if (top := np.nanmax(values)) > 0:
            shown = np.ma.masked_where(~(values > _SHOWN * top), values)
            colours = ax.pcolormesh(ages, times, shown, norm=LogNorm(), shading="gouraud", rasterized=True)
            ax.figure.colorbar(colours, ax=ax, label=f"density of {label(self.name)}")
        for entry in self.cohorts:
            ax.plot(entry + times[0], times[0], linewidth=2, label=f"entered at age {entry:g}")
        if self.cohorts:
            ax.legend()
        ax.set(xlim=(0, ages[~np.isnan(values)].max()), ylim=(0, times.max()), xlabel=with_unit("age", years))
        ax.set_ylabel(with_unit(f"time since entering {label(self.name)}", years))
        return ax

    def __repr__(self) -> str:
        return f"<Density of {self.name} in age and tau>"


def density_of(snapshot: Snapshot, name: str, level: str | None) -> SinceEntryDensity:
    problem = snapshot.system.problem
    clocks = {problem.model.compartments[own.compartment]: own for own in compiled_of(problem.model).clocks}
    if name not in clocks:
        mend = suggest(name, clocks) if clocks else "See the state's `density`."
        raise ModelError(f"{name!r} is not a compartment that is followed in both age and tau. {mend}", "name")
    members = problem.strata.members if problem.strata else {}
    if level is not None and level not in members:
        raise ModelError(f"there is no level {level!r}. {suggest(level, members)}", "level")
    if problem.strata and any(stratum.moves for stratum in problem.strata.strata):
        raise ModelError("the density in age and tau is not given where people move between levels.", "strata")
    cells = range(problem.cell_of[-1] + 1) if level is None else np.flatnonzero(members[level]).tolist()
    return SinceEntryDensity(name, tuple(_Stay(snapshot, clocks[name], cell) for cell in cells))
