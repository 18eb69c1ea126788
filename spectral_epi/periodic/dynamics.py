"""The equations of motion on one mesh in age, on flat states from which the host's own modes are left out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.periodic.operator import Impulse
from age_operators.structured.graphs import links_of, reachability
from age_operators.structured.operator import StructuredOperator
from age_operators.threads import by_rows

from ..base.errors import AccuracyError
from ..equations.clocks import at_level
from ..equations.coefficients.campaigns import Round
from ..equations.feedback.totals import birth_rate
from ..equations.problem import Problem
from ..equations.schedule import problem_at
from ..equations.snapshot import Snapshot
from ..equations.system import System
from ..equations.totals import closed_groups
from .characteristics import has_jumps
from .strains import strains_of

Use = Literal["search", "rough", "fine"]  # of a mesh. Errors are the differences between the last two.


def has_field(problem: Problem) -> bool:
    """Without one, its states obey an ordinary differential equation."""
    return problem.host.has_densities and not (problem.tail and not problem.tail.age)


@lru_cache(maxsize=4)
def _implicit(problem: Problem) -> dict[int, tuple[Array, float]]:
    """For each closed group, an uninfected compartment that its constant size determines, if possible one in which
    people end up. If a group has none, the host is taken as one.

    Unlike `Snapshot.implicit` it must not depend on the state, as cycles are combined entry by entry.
    """
    reach, allowed = reachability(links_of(problem.width, problem.moves)), ~problem.infected
    allowed[list(problem.stays)] = False
    merit = 4 * (reach <= reach.T).all(axis=0) + 2 * reach[:, problem.infected].any(axis=1)
    merit = np.where(allowed, merit + np.arange(problem.width) / problem.width, -1)
    groups = closed_groups(problem)
    if not all(allowed[group].any() for group, _ in groups):
        groups = [(np.arange(problem.width), 1.0)] if allowed.any() else []
    return {int(group[merit[group].argmax()]): (group, size) for group, size in groups}


class _Entries:
    """Those of a flat state on one mesh, among all that the space has."""

    def __init__(self, problem: Problem, edges: bytes, size: int, rough: bool) -> None:
        mesh = Mesh(np.frombuffer(edges), element("galerkin", size))
        self.system = System.on(problem, mesh, problem.scales, rough, lumped=bool(problem.tail))
        space, implicit, places = self.system.space, _implicit(problem), len(problem.infected_places)
        self.implicit_places = {i: space.places_of(group) for i, (group, _) in implicit.items()}
        self.width = len(space.owners_in(self.implicit_places)[0])
        self.shape = space.pack(np.zeros(space.profiles.shape), np.zeros(places - problem.width)).shape
        owners = np.broadcast_to(space.spread(np.arange(places)), self.shape).ravel()
        flags = np.asarray((owners[:, None] != list(implicit)).all(axis=1))
        self.kept, self.left_out = np.flatnonzero(flags), np.flatnonzero(~flags)
        self.sources = np.maximum(np.cumsum(flags) - 1, 0)  # of each in the space, among those that are kept
        self.owners, self.people = owners[self.kept], space.people_in_state[self.kept]
        self.to_masses = self.people[:, None] * (self.owners[:, None] == np.arange(places))


# Problems that differ in the strength of the forces need be sampled only once in age.
_entries_of = lru_cache(maxsize=4)(_Entries)


@lru_cache(maxsize=4)
def _at_times(problem: Problem, times: bytes) -> Problem:
    return problem.at_times(np.frombuffer(times))


class Dynamics:
    """A state is that of the system's `Space`, flat, and without the `implicit` compartments. It may have a leading
    axis. A population that sets its own growth rate is held near size one (see `Growth`)."""

    def __init__(self, problem: Problem, scales: Sequence[float], edges: Array, size: int, use: Use) -> None:
        self.use, self.follows_jumps, rough = use, use != "search" and has_jumps(problem), use == "rough"
        self.problem, self.scales, self.size, self.rough, tail = problem, tuple(scales), size, rough, problem.tail
        edges, nodes = tail.lumped_edges(edges) if tail else edges, size if has_field(problem) else 2
        self.edges = np.append(edges[:-1], problem.host.end) if tail else edges
        original = problem.original or problem
        self._entries = entries = _entries_of(original, np.asarray(edges, dtype=float).tobytes(), nodes, rough)
        self.system = entries.system.with_(problem=at_level(problem, rough), scales=scales, deflation=problem.deflation)
        self.space, self.implicit, self.strains = self.system.space, _implicit(original), strains_of(problem)
        self.owners, self.panels = entries.owners, self.space.field_shape[0] if has_field(problem) else 0
        self.field_shape, self.field_size = (self.panels, entries.width, nodes), self.panels * entries.width * nodes
        self.infected_places = self.strains.infected
        self.infected = self.infected_places[self.owners]
        # What a unit in each entry adds to its compartment or pool, and the same as a matrix (entry, place).
        self.people, self.to_masses = entries.people, entries.to_masses
        self.cases = self.people * (self.infected & (self.owners < problem.width))

    def at_times(self, times: Array) -> System:
        return (
            self.system.with_(problem=_at_times(self.problem, times.tobytes()))
            if self.problem.schedule
            else self.system
        )

    def frozen(self, time: float) -> System:
        """With the rates of one time and no campaigns, so that it has steady states."""
        return System.on(problem_at(self.problem, time), self.system.mesh, self.scales, self.rough, self.space.lumped)

    def _unpacked(self, states: Array) -> tuple[Array, Array]:
        """With nobody in the implicit compartments."""
        whole = states.take(self._entries.sources, axis=-1)
        whole[..., self._entries.left_out] = 0
        return self.space.unpack(whole.reshape(*states.shape[:-1], *self._entries.shape))

    def unpack(self, states: Array, total: float = 1.0) -> tuple[Array, Array]:
        """The fields of `System`, and the amounts in the pools. A change in a state has a `total` of zero."""
        fields, amounts = self._unpacked(states)
        present = self.space.cohort_sizes(fields)
        for i, (group, size) in self.implicit.items():
            members = np.bincount(group, minlength=self.problem.width).astype(float)
            fields[..., i, :] = total * size - members @ present
        return fields, amounts

    def pack(self, fields: Array, amounts: Array) -> Array:
        return self.space.pack(fields, amounts).reshape(*amounts.shape[:-1], -1).take(self._entries.kept, axis=-1)

    def state_of(self, steady: Snapshot) -> Array:
        """A steady state on this mesh. Any shift of its growth rate sets its size."""
        if steady.extinct:
            raise AccuracyError(
                "At its mean rates the population has no steady size without disease: it dies out, or nothing limits "
                "its growth. Simulate it from given numbers."
            )
        if self.problem.density_dependent:
            return self.pack(
                steady.field * birth_rate(self.problem, steady.x) / self.problem.host.births, steady.amounts
            )
        shift = steady.x[self.system.layout.shift].sum() / self.problem.deflation
        return self.pack(steady.field * (np.exp(shift) / steady.total if self.system.shifts else 1.0), steady.amounts)

    @cached_property
    def to_cases(self) -> Array:
        """(entry, strain)."""
        return self.to_masses @ self.strains.counted

    def masses(self, states: Array, total: float = 1.0) -> Array:
        masses = states @ self.to_masses
        for i, (group, size) in self.implicit.items():
            masses[..., i] = total * size - masses[..., group].sum(axis=-1)
        return masses

    def total(self, states: Array) -> Array:
        return self.masses(states)[..., : self.problem.width].sum(axis=-1)

    def normalised(self, states: Array) -> Array:
        if self.implicit or not self.problem.conserved:
            return states
        return states / np.where(self.owners < self.problem.width, self.total(states)[..., None], 1.0)

    def shift(self, states: Array) -> Array:
        """Of the growth rate from the host's."""
        return self.problem.deflation * np.log(self.total(states)) if self.system.shifts else 0 * states[..., 0]

    def rate(self, system: System, states: Array) -> Array:
        """The `system` is its own at some times."""
        return system.rate(*self.unpack(states)).reshape(*states.shape[:-1], -1).take(self._entries.kept, axis=-1)

    def rate_under(self, system: System, states: Array, x: Array) -> Array:
        """Under any feedbacks, and not those that the states give."""
        fields, amounts = self.unpack(states)
        x, pools = np.concatenate([x, amounts], axis=-1), system.feedback.pools
        of_pools = pools.close(x, system.coupling.observe(fields)) if pools else amounts
        return system.space.rate(system, x, system.forces(x), fields, of_pools).reshape(len(states), -1)[
            :, self._entries.kept
        ]

    def channels(self, system: System, states: Array) -> Array:
        return system.channels(*self.unpack(states))

    def forces(self, system: System, states: Array) -> Array:
        """At their kernels' own ages."""
        x = self.channels(system, states)
        return np.concatenate([x[..., force.channels] @ force.to_values.T for force in self.problem.forces], axis=-1)

    def jacobian(self, system: System, states: Array, whole: bool = False) -> StructuredOperator:
        """Of `rate`. If `whole` it has the implicit compartments too, and no loss that follows the size."""
        fields, amounts = self.unpack(states)
        snapshot = system.at(system.channels(fields, amounts), fields, amounts)
        operator = (
            snapshot.generator({}, 0.0)
            if whole
            else snapshot.generator(self._entries.implicit_places, system.deflation)
        )
        return self.space.on_states(operator)

    def own_parts(self, places: Array) -> tuple[Array, Array]:
        """From flags for the places, those for the components of a Jacobian and for its pools."""
        field, pools = np.split(places[self.owners], [self.field_size])
        return field.reshape(self.field_shape)[:1, :, 0].ravel(), pools

    def after(self, campaign: Round, states: Array, total: float = 1.0) -> Array:
        """The states (member, entry) after a campaign."""
        fields, amounts = self.unpack(states, total)
        return self.pack(self.space.jump(campaign.matrix(self.space.mesh.nodes), fields), amounts)

    def impulse(self, campaign: Round) -> Impulse:
        """The derivative of `after`."""
        (panels, width, nodes), size = self.field_shape, self.field_size
        pools = len(self.owners) - size
        probes = np.zeros((width + pools, size + pools))
        probes[:width, :size] = np.tile(np.eye(width).repeat(nodes, axis=1), panels)
        probes[width:, size:] = np.eye(pools)
        images = self.after(campaign, probes, 0.0)
        field = images[:width, :size].reshape(width, *self.field_shape).transpose(1, 3, 2, 0)
        people = self.people[:size].reshape(self.field_shape)
        gathered = images[:width, size:].T[:, None, :, None] * people / (people.sum(axis=(0, 2))[:, None] + 1e-300)
        if not panels:
            mesh = self.system.mesh
            field, gathered = np.zeros((*mesh.nodes.shape, 0, 0)), np.zeros((pools, mesh.panels, 0, nodes))
        return Impulse(field, images[width:, size:].T, gathered)

    def carried(self, states: Array, other: Dynamics) -> Array:
        """States of another mesh on this one. Breakpoints that a parameter has moved are matched."""
        old, new, mesh = other.problem.breaks, self.problem.breaks, self.system.mesh
        if other is self or (np.array_equal(self.edges, other.edges) and self.field_shape == other.field_shape):
            return states
        ages = np.interp(mesh.nodes, new, old) if len(old) == len(new) else mesh.nodes
        theirs = other.system.mesh
        panels = theirs.panel_of(ages := np.minimum(ages, theirs.edges[-1]))
        rows = theirs.element.interpolation((ages - theirs.edges[panels]) / theirs.widths[panels])
        # Each of its panels takes a product for each of their panels that it meets.
        own, met = np.divmod(np.unique(np.arange(mesh.panels)[:, None] * theirs.panels + panels), theirs.panels)
        matrices = (rows[own] * (panels[own] == met[:, None])[..., None]).swapaxes(1, 2)

        def carried(some: slice) -> Array:
            fields, amounts = other._unpacked(states[some])  # noqa: SLF001
            values = fields.swapaxes(0, 1).take(met, axis=0).reshape(len(met), -1, theirs.element.size) @ matrices
            values = (
                np.add.reduceat(values, own.searchsorted(np.arange(mesh.panels))) if len(own) > mesh.panels else values
            )
            return self.pack(values.reshape(mesh.panels, len(fields), -1, mesh.element.size).swapaxes(0, 1), amounts)

        return by_rows(carried, len(states), len(self.owners))
