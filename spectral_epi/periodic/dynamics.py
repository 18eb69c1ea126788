"""The equations of motion on one mesh in age, on flat states from which the host's own modes are left out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.periodic.operator import Impulse
from age_operators.structured.graphs import links_of, reachability
from age_operators.structured.operator import StructuredOperator
from age_operators.threads import by_rows

from ..equations.coefficients.campaigns import Round
from ..equations.problem import Problem
from ..equations.schedule import problem_at
from ..equations.snapshot import Snapshot
from ..equations.system import System
from ..equations.totals import closed_groups
from .strains import strains_of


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


@lru_cache(maxsize=4)
def _sampled(problem: Problem, edges: bytes, size: int, rough: bool) -> System:
    """A branch in the strength of the forces has one problem, which need be sampled only once."""
    mesh = Mesh(np.frombuffer(edges), element("galerkin", size))
    return System.on(problem, mesh, problem.scales, rough, lumped=bool(problem.tail))


class Dynamics:
    """A state is that of the system's `Space`, flat, and without the `implicit` compartments. It may have a leading
    axis. A population that sets its own growth rate is held near size one (see `Growth`)."""

    def __init__(self, problem: Problem, scales: Sequence[float], edges: Array, size: int, rough: bool = False) -> None:
        self.problem, self.scales, self.size, self.rough, tail = problem, tuple(scales), size, rough, problem.tail
        self.edges = np.append(tail.lumped_edges(edges)[:-1], problem.host.end) if tail else edges
        has_field = problem.host.has_densities and not (tail and not tail.age)
        edges = np.asarray(tail.lumped_edges(edges) if tail else edges, dtype=float)
        system = _sampled(problem, edges.tobytes(), size if has_field else 2, rough)
        self.system, mesh = system.with_(scales=scales, deflation=problem.deflation), system.mesh
        self.space, self.implicit, width = self.system.space, _implicit(problem), problem.width
        self._implicit_places = {i: self.space.places_of(group) for i, (group, _) in self.implicit.items()}
        self._places = len(problem.infected_places)
        self._shape = self.space.pack(np.zeros(self.space.profiles.shape), np.zeros(self._places - width)).shape
        owners = np.broadcast_to(self.space.spread(np.arange(self._places)), self._shape).ravel()
        self._kept = np.flatnonzero((owners[:, None] != list(self.implicit)).all(axis=1))
        self._sources = np.maximum(self._kept.searchsorted(np.arange(len(owners)), "right") - 1, 0)
        self._left_out = np.flatnonzero(self._kept[self._sources] != np.arange(len(owners)))
        self.owners, self.panels = owners[self._kept], self.space.field_shape[0] if has_field else 0
        self.field_shape = self.panels, len(self.space.owners_in(self._implicit_places)[0]), mesh.element.size
        self.field_size = int(np.prod(self.field_shape))
        self.strains = strains_of(problem)
        self.infected_places = self.strains.infected
        self.infected = self.infected_places[self.owners]
        # What a unit in each entry adds to its compartment or pool.
        self.people = self.space.people_in_state[self._kept]
        self.cases = self.people * (self.infected & (self.owners < width))

    def frozen(self, time: float) -> System:
        """With the rates of one time and no campaigns, so that it has steady states."""
        return System.on(problem_at(self.problem, time), self.system.mesh, self.scales, self.rough, self.space.lumped)

    def _unpacked(self, states: Array) -> tuple[Array, Array]:
        """With nobody in the implicit compartments."""
        whole = states.take(self._sources, axis=-1)
        whole[..., self._left_out] = 0
        return self.space.unpack(whole.reshape(*states.shape[:-1], *self._shape))

    def unpack(self, states: Array, total: float = 1.0) -> tuple[Array, Array]:
        """The fields of `System`, and the amounts in the pools. A change in a state has a `total` of zero."""
        fields, amounts = self._unpacked(states)
        present = self.space.cohort_sizes(fields)
        for i, (group, size) in self.implicit.items():
            members = np.bincount(group, minlength=self.problem.width).astype(float)
            fields[..., i, :] = total * size - members @ present
        return fields, amounts

    def pack(self, fields: Array, amounts: Array) -> Array:
        return self.space.pack(fields, amounts).reshape(*amounts.shape[:-1], -1).take(self._kept, axis=-1)

    def state_of(self, steady: Snapshot) -> Array:
        """A steady state on this mesh. Any shift of its growth rate sets its size."""
        shift = steady.x[self.system.layout.shift].sum() / self.problem.deflation
        return self.pack(steady.field * (np.exp(shift) / steady.total if self.system.shifts else 1.0), steady.amounts)

    @cached_property
    def to_masses(self) -> Array:
        """(entry, place): the size of each compartment and then each pool, but for the implicit ones."""
        return self.people[:, None] * (self.owners[:, None] == np.arange(self._places))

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
        return system.rate(*self.unpack(states)).reshape(*states.shape[:-1], -1).take(self._kept, axis=-1)

    def rate_under(self, system: System, states: Array, x: Array) -> Array:
        """Under any feedbacks, and not those that the states give."""
        fields, amounts = self.unpack(states)
        x, pools = np.concatenate([x, amounts], axis=-1), system.feedback.pools
        of_pools = pools.close(x, system.coupling.observe(fields)) if pools else amounts
        return system.space.rate(system, x, system.forces(x), fields, of_pools).reshape(len(states), -1)[:, self._kept]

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
        operator = snapshot.generator({}, 0.0) if whole else snapshot.generator(self._implicit_places, system.deflation)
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
