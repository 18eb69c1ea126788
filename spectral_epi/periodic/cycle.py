"""A periodic solution, or a guess at one, by its values at the nodes of a mesh in age and one in time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.periodic.operator import PeriodicOperator
from age_operators.periodic.propagator import Propagator
from age_operators.threads import by_rows

from ..equations.coefficients.campaigns import Round
from ..equations.problem import Problem
from ..equations.system import System
from .characteristics import defect
from .dynamics import Dynamics
from .strains import Invader

_ROUNDING = 1e-12  # a smaller share of a strain's cases does not show that a compartment is occupied
_FEW = 1000  # values, which cost next to nothing to copy or to keep


def time_mesh(edges: Array, size: int) -> Mesh:
    return Mesh(edges, element("galerkin", size))


def _same(one: Mesh, other: Mesh) -> bool:
    return one.element is other.element and one.edges.tobytes() == other.edges.tobytes()


@lru_cache(maxsize=8)
def switches(problem: Problem, period: float) -> Array:
    """The times at which a mesh must have an edge."""
    return np.concatenate([[0.0], problem.schedule.jumps(0.0, period) if problem.schedule else [], [period]])


@dataclass(frozen=True, eq=False)
class Cycle:
    dynamics: Dynamics
    times: Mesh
    states: Array  # (time, entry)
    position: float = 0.0  # on the axis of a parameter
    remaining: float = field(default=np.inf, init=False)  # the error that Newton's method left; no copy inherits it

    @classmethod
    def constant(cls, dynamics: Dynamics, times: Mesh, state: Array, position: float = 0.0) -> Cycle:
        return cls(dynamics, times, np.broadcast_to(state, (times.nodes.size, len(state))), position)

    @property
    def problem(self) -> Problem:
        return self.dynamics.problem

    @cached_property
    def period(self) -> float:
        return float(self.times.edges[-1])

    @property
    def forcing_period(self) -> float | None:
        return self.problem.schedule.period if self.problem.schedule else None

    @property
    def multiple(self) -> int:
        """Of the period of the rates."""
        return round(self.period / (self.forcing_period or self.period))

    def by_piece(self, values: Array) -> Array:
        return values.reshape(*self.times.nodes.shape, *values.shape[1:])

    def mean(self, values: Array) -> Array:
        return (self.times.weights.ravel() @ values.reshape(len(values), -1)).reshape(values.shape[1:]) / self.period

    def ends(self, values: Array) -> Array:
        """Values (time, any) at the end of each piece."""
        return self.times.element.trace @ self.by_piece(values)

    def _has_nodes(self, times: Array) -> bool:
        nodes = self.times.nodes.ravel()
        return times.shape == nodes.shape and bool(np.abs(times - nodes).max() < 1e-15 * self.period)

    def sampled(self, values: Array, times: Array) -> Array:
        """Values (time, ...) at other times."""
        mesh, times = self.times, times % self.period
        if self._has_nodes(times):
            return values
        piece, flat = mesh.panel_of(times), self.by_piece(values.reshape(len(values), -1))
        rows = mesh.element.interpolation((times - mesh.edges[piece]) / mesh.widths[piece])
        if flat[0].size < _FEW:
            return (rows[:, None] @ flat[piece]).reshape(len(times), *values.shape[1:])
        found = np.empty((len(times), flat.shape[2]))
        for k in np.unique(piece).tolist():
            found[piece == k] = rows[piece == k] @ flat[k]
        return found.reshape(len(times), *values.shape[1:])

    @cached_property
    def disease_free(self) -> bool:
        return not (self.states[0, self.dynamics.infected].any() or self.states[:, self.dynamics.infected].any())

    @cached_property
    def cases(self) -> Array:
        """How many hosts are infected at each time; one where that is nobody at all."""
        return self.states @ self.dynamics.cases + self.disease_free

    def cases_by_strain(self, like: Cycle) -> Array:
        """(time, strain), with the strains that another cycle's model has; one where a strain is absent."""
        cases = self.masses @ like.dynamics.strains.counted
        return cases if cases[0].all() else cases + ~cases.any(axis=0)

    @cached_property
    def by_strain(self) -> Array:
        return self.cases_by_strain(self)

    def logs_like(self, other: Cycle) -> Array:
        if other is not self and other.dynamics.strains.counted.tobytes() == self.dynamics.strains.counted.tobytes():
            return self.logs
        with np.errstate(all="ignore"):
            return np.log(self.cases_by_strain(other))

    @cached_property
    def logs(self) -> Array:
        """(time, strain): of the number infected."""
        return self.logs_like(self)

    @cached_property
    def mean_masses(self) -> Array:
        return self.mean(self.masses)

    def spread(self, logs: Array) -> float:
        """The root mean square in time of values (time, strain)."""
        return float(np.sqrt(self.mean(logs**2).sum()))

    @property
    def amplitude(self) -> float:
        """The standard deviation in time of the logarithm of the number infected."""
        return self.spread(self.logs - self.mean(self.logs))

    @cached_property
    def _occupied(self) -> Array:
        """Flags for the infected places."""
        strains = self.dynamics.strains
        return strains.infected & (np.abs(self.masses) > _ROUNDING * self.by_strain[:, strains.group]).any(axis=0)

    @cached_property
    def empty(self) -> Array:
        """Flags the places that nobody reaches while the strains are those of this cycle."""
        strains = self.dynamics.strains
        if self.disease_free:
            return strains.infected
        if self._occupied[strains.infected].all():
            return np.zeros_like(strains.infected)
        return ~strains.reached(self._occupied)[0]

    @cached_property
    def absent(self) -> tuple[Array, Array]:
        """Flags for the places and for the forces of the strains that it lacks."""
        if self.disease_free or not self.empty.any():
            return self.empty, np.full(len(self.problem.forces), self.disease_free)
        return self.dynamics.strains.absent(self._occupied)

    @cached_property
    def invaders(self) -> list[Invader]:
        return self.dynamics.strains.invaders(self._occupied) if self.absent[1].any() else []

    @cached_property
    def masses(self) -> Array:
        return self.dynamics.masses(self.states)

    @cached_property
    def sizes(self) -> Array:
        """(time, place): what errors are measured against. The infected keep their digits in a trough."""
        masses, width = np.abs(self.masses), self.problem.width
        greatest = masses.max(axis=0)
        greatest[:width] += 1e-3 * greatest[:width].sum()
        greatest[width:] += 1e-300
        cases = np.abs(self.by_strain)[:, self.dynamics.strains.group]
        own = masses + 1e-3 * cases * (masses / cases).max(axis=0)
        sizes = np.where(self.dynamics.infected_places, own, greatest)
        if sizes[0].min() > 1e-300:
            return sizes
        if_empty = np.where(self.dynamics.infected_places, self.cases[:, None], 1)
        return np.where(sizes.max(axis=0) > 1e-300, sizes, if_empty)

    @cached_property
    def entry_sizes(self) -> Array:
        """At the end of the period. Divided by them, a state has the root mean square over people as its length."""
        dynamics = self.dynamics
        totals = dynamics.to_masses.sum(axis=0)[dynamics.owners]
        return self.sizes[-1, dynamics.owners] / totals / np.sqrt(dynamics.people / totals + 1e-14)

    def size_of(self, change: Array) -> float:
        masses = by_rows(lambda rows: np.abs(change[rows]) @ self.dynamics.to_masses, *change.shape)
        return float((masses / self.sizes).max())

    def _by_entry(self, values: Array, dynamics: Dynamics, others: float) -> Array:
        """From values (time, strain), those of the infected entries of a state of these dynamics."""
        if values.shape[1] == 1:
            return np.where(dynamics.infected, values, others)
        groups = np.where(dynamics.infected, self.dynamics.strains.group[dynamics.owners], values.shape[1])
        return np.column_stack([values, np.full(len(values), others)]).take(groups, axis=1)

    def split(self, coordinates: Array) -> list[Array]:
        """The part that has the shape of a state, and the logarithms."""
        return [coordinates[:, : len(self.dynamics.owners)], coordinates[:, len(self.dynamics.owners) :]]

    @cached_property
    def coordinates(self) -> Array:
        """The states with each strain divided by its number of cases, and then their logarithms. These vary gently."""
        return np.column_stack([self.states / self._by_entry(self.by_strain, self.dynamics, 1.0), self.logs])

    def at(self, coordinates: Array) -> Cycle:
        shapes, logs = self.split(coordinates)
        return replace(self, states=self.dynamics.normalised(shapes * self._by_entry(np.exp(logs), self.dynamics, 1.0)))

    def in_logs(self, change: Array) -> Array:
        """The change in `logs`, to first order. A strain with no cases has none."""
        dynamics = self.dynamics
        return change @ dynamics.to_cases / self.by_strain * (self.masses @ dynamics.strains.counted).any(axis=0)

    def moved_by(self, change: Array, length: float) -> Cycle:
        """By a multiple of a change, along a straight line in the `coordinates`. It may take the change's place."""
        dynamics, relative = self.dynamics, length * self.in_logs(change)

        def moved(rows: slice) -> Array:
            states = self.states[rows] * self._by_entry(1 - relative[rows], dynamics, 1.0) + length * change[rows]
            return dynamics.normalised(states * self._by_entry(np.exp(relative[rows]), dynamics, 1.0))

        return replace(self, states=by_rows(moved, len(change), change.shape[1], out=change))

    def in_coordinates(self, change: Array) -> Array:
        """The change in `coordinates`, to first order."""
        dynamics, relative = self.dynamics, self.in_logs(change)
        shapes = change - self._by_entry(relative, dynamics, 0.0) * self.states
        return np.column_stack([shapes / self._by_entry(self.by_strain, dynamics, 1.0), relative])

    def in_states(self, step: Array) -> Array:
        """The inverse of `in_coordinates`."""
        (shapes, logs), dynamics = self.split(step), self.dynamics
        return (
            shapes * self._by_entry(self.by_strain, dynamics, 1.0) + self._by_entry(logs, dynamics, 0.0) * self.states
        )

    def stretched(self, period: float) -> Cycle:
        return replace(self, times=Mesh(self.times.edges * (period / self.period), self.times.element))

    def on(self, dynamics: Dynamics | None = None, times: Mesh | None = None, delay: float = 0.0) -> Cycle:
        """On other meshes, whose period and switches may have moved. Time zero is this one's `delay`."""
        dynamics, times = dynamics or self.dynamics, times or self.times
        times = self.times if _same(times, self.times) else times
        if dynamics is self.dynamics and times is self.times and not delay:
            return self
        states, at = dynamics.carried(self.states, self.dynamics), self.times.nodes.ravel()
        if times is not self.times:
            old, new = switches(self.problem, self.period), switches(dynamics.problem, times.edges[-1])
            old, new = (old, new) if len(old) == len(new) else (old[[0, -1]], new[[0, -1]])
            at = np.interp(times.nodes.ravel(), new, old)
        if (delay or times is not self.times) and not self._has_nodes(at := at + delay):
            states = self.sampled(states / self._by_entry(self.by_strain, dynamics, 1.0), at)
            states *= self._by_entry(np.exp(self.sampled(self.logs, at)), dynamics, 1.0)
        return Cycle(dynamics, times, dynamics.normalised(states), self.position)

    def repeated(self, count: int) -> Cycle:
        edges = np.append(self.times.edges[:-1] + self.period * np.arange(count)[:, None], count * self.period)
        return replace(self, times=Mesh(edges, self.times.element), states=np.tile(self.states, (count, 1)))

    @cached_property
    def system(self) -> System:
        """With the rates of its times."""
        return self.dynamics.at_times(self.times.nodes.ravel())

    def at_nodes(self, function: Callable[[System, slice], Array], out: Array | None = None) -> Array:
        """Values (time, ...), from a function of the system at the nodes of some pieces, and of their rows."""

        def values(rows: slice) -> Array:
            times = self.times.nodes.ravel()[rows]
            return function(
                self.system if len(times) == len(self.states) else self.dynamics.system.at_times(times), rows
            )

        return by_rows(values, len(self.states), self.states.shape[1], self.times.element.size, out)

    @cached_property
    def forces(self) -> Array:
        return self.at_nodes(lambda system, rows: self.dynamics.forces(system, self.states[rows]))

    @cached_property
    def force(self) -> Array:
        return self.forces.sum(axis=1)

    @cached_property
    def campaigns(self) -> dict[int, Round]:
        """By the piece that each begins."""
        dated = self.problem.schedule.campaigns(0.0, self.period) if self.problem.schedule else []
        return {int(np.abs(self.times.edges[:-1] - time).argmin()): campaign for time, campaign in dated}

    @cached_property
    def starts(self) -> Array:
        """The state from which each piece begins: the end of the one before, after any campaign."""
        ends = self.ends(self.states)
        starts = np.concatenate([ends[-1:], ends[:-1]])
        for piece, campaign in self.campaigns.items():
            starts[piece] = self.dynamics.after(campaign, starts[piece, None])[0]
        return starts

    def slopes(self, values: Array, starts: Array, rows: slice = slice(None)) -> Array:
        """Of values (time, any) that have these `starts`, in the rows of some pieces."""
        size, (first, last, _) = self.times.element.size, rows.indices(len(values))
        pieces = slice(first // size, last // size)
        changes = self.by_piece(values)[pieces] - starts[pieces, None]
        return (self.times.element.derivative / self.times.widths[pieces, None, None] @ changes).reshape(
            last - first, -1
        )

    @property
    def derivative(self) -> Array:
        return self.slopes(self.states, self.starts)

    def residual(self, out: Array | None = None) -> Array:
        states, starts = self.states, self.starts
        residual = self.at_nodes(
            lambda system, rows: self.dynamics.rate(system, states[rows]) - self.slopes(states, starts, rows), out
        )
        return residual - defect(self) if self.dynamics.follows_jumps else residual

    def operator(self) -> PeriodicOperator:
        """The linearisation."""
        impulses = {campaign: self.dynamics.impulse(campaign) for campaign in set(self.campaigns.values())}
        at_nodes = self.dynamics.jacobian(self.system, self.states)
        return PeriodicOperator.of(
            self.times, at_nodes, {k: impulses[campaign] for k, campaign in self.campaigns.items()}
        )

    def propagator(self, operator: PeriodicOperator | None = None) -> Propagator:
        return Propagator(operator or self.operator(), min(float(np.abs(self.by_strain).min()) + 1e-300, 1.0))

    def bare(self, remaining: float | None = None) -> Cycle:
        """Without the arrays that it has cached, unless they are small."""
        own = self if self.states.size < _FEW else replace(self)
        object.__setattr__(own, "remaining", self.remaining if remaining is None else remaining)
        return own
