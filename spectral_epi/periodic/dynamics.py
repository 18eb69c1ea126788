"""The equations of motion on one mesh in age, on flat states from which the host's own modes are left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.periodic.operator import Impulse
from age_operators.structured.graphs import reachability
from age_operators.structured.operator import StructuredOperator

from ..equations.coefficients.campaigns import Round
from ..equations.evolution import Evolution
from ..equations.problem import Problem
from ..equations.system import Snapshot, System
from ..equations.totals import closed_groups
from .strains import strains_of


def _reach(problem: Problem) -> Array:
    links = np.zeros((problem.width,) * 2, dtype=bool)
    for origin, target in problem.moves:
        links[target, origin] = True
    return reachability(links)


def _implicit(problem: Problem) -> dict[int, tuple[Array, float]]:
    """For each closed group, an uninfected compartment that its constant size determines, if possible one in which
    people end up. If a group has none, the host is taken as one."""
    reach, allowed = _reach(problem), ~problem.infected
    allowed[list(problem.stays)] = False
    merit = 4 * (reach <= reach.T).all(axis=0) + 2 * reach[:, problem.infected].any(axis=1)
    merit = np.where(allowed, merit + np.arange(problem.width) / problem.width, -1)
    groups = closed_groups(problem)
    if not all(allowed[group].any() for group, _ in groups):
        groups = [(np.arange(problem.width), 1.0)] if allowed.any() else []
    return {int(group[merit[group].argmax()]): (group, size) for group, size in groups}


class Dynamics:
    """A state is that of `Evolution`, flat, and without the `implicit` compartments. It may have a leading axis.

    Where the population sets its own growth rate, a loss that rises with its size holds it near one. That leaves the
    shares as they are, and moves the multiplier of scaling far inside the unit circle.
    """

    def __init__(self, problem: Problem, scales: Sequence[float], edges: Array, size: int, rough: bool = False) -> None:
        self.problem, self.scales, self.size, self.rough, tail = problem, tuple(scales), size, rough, problem.tail
        self.edges = np.append(tail.lumped_edges(edges)[:-1], problem.host.end) if tail else edges
        has_field = bool(problem.stays) if not problem.host.ages else not tail or tail.age > 0
        mesh = Mesh(tail.lumped_edges(edges) if tail else edges, element("galerkin", size if has_field else 2))
        self.system = system = System(problem, mesh, scales, rough, lumped=bool(tail))
        self._evolution, self.implicit, width = Evolution(system), _implicit(problem), problem.width
        self._places = width + len(problem.infected_pools)  # the compartments, and then the pools
        self._shape = self._evolution.pack(np.zeros(system.profiles.shape), np.zeros(self._places - width)).shape
        owners = np.broadcast_to(self._evolution.spread(np.arange(float(self._places))), self._shape).ravel()
        owners = np.rint(owners).astype(int)
        self._kept = ~np.isin(owners, list(self.implicit))
        self.owners, self.panels = owners[self._kept], (mesh.panels - bool(tail)) * has_field
        followed = list(problem.stays) if system.ageless else [i for i in range(width) if i not in self.implicit]
        self.field_shape = self.panels, len(followed), mesh.element.size
        self.field_size = int(np.prod(self.field_shape))
        self.strains = strains_of(problem)
        self.infected_places = self.strains.infected
        self.infected = self.infected_places[self.owners]
        people = (system.profiles * mesh.weights[:, None])[: self.panels, followed]
        people = people * system.ageless.inside[: self.panels, :, None] if system.ageless else people
        units = np.eye(len(self.owners) - self.field_size, len(self.owners), self.field_size)
        fields, amounts = self._unpacked(units)
        # What a unit in each entry adds to its compartment or pool.
        self.people = np.append(people, system.masses(fields).sum(axis=1) + amounts.sum(axis=1))
        self.cases = self.people * (self.infected & (self.owners < width))

    @cached_property
    def cyclic(self) -> bool:
        """Whether people who age can return to a compartment."""
        reach = _reach(self.problem)
        return bool(self.problem.host.ages and (reach & reach.T).sum() > len(reach))

    def scaled(self, scales: Sequence[float]) -> Dynamics:
        return Dynamics(self.problem, scales, self.edges, self.size, self.rough)

    def _unpacked(self, states: Array) -> tuple[Array, Array]:
        """With nobody in the implicit compartments."""
        whole = np.zeros((*states.shape[:-1], len(self._kept)))
        whole[..., self._kept] = states
        return self._evolution.unpack(whole.reshape(*states.shape[:-1], *self._shape))

    def unpack(self, states: Array, total: float = 1.0) -> tuple[Array, Array]:
        """The fields of `System`, and the amounts in the pools. A change in a state has a `total` of zero."""
        fields, amounts = self._unpacked(states)
        present = self.system.masses(fields)[..., None, :, None] if self.system.ageless else fields
        for i, (group, size) in self.implicit.items():
            fields[..., i, :] = total * size - present[..., group, :].sum(axis=-2)
        return fields, amounts

    def pack(self, fields: Array, amounts: Array) -> Array:
        return self._evolution.pack(fields, amounts).reshape(*amounts.shape[:-1], -1)[..., self._kept]

    def state_of(self, steady: Snapshot) -> Array:
        """A steady state on this mesh. Any shift of its growth rate sets its size."""
        shift = steady.x[self.system.layout.shift].sum() / self.problem.deflation
        return self.pack(steady.field * (np.exp(shift) / steady.total if self.system.shifts else 1.0), steady.amounts)

    @cached_property
    def to_masses(self) -> Array:
        """(entry, place): the size of each compartment and then each pool, but for the implicit ones."""
        return self.people[:, None] * (self.owners[:, None] == np.arange(self._places))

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

    def at_times(self, times: Array | float) -> Evolution:
        return self._evolution.at_times(times)

    def rate(self, evolution: Evolution, states: Array) -> Array:
        rate = evolution.rate(evolution.pack(*self.unpack(states))).reshape(*states.shape[:-1], -1)[..., self._kept]
        if self.system.shifts:
            rate -= self.shift(states)[..., None] * states * (self.owners < self.problem.width)
        return rate

    def channels(self, evolution: Evolution, states: Array) -> Array:
        x = evolution.channels(evolution.pack(*self.unpack(states)))
        x[..., self.system.layout.shift] = self.shift(states)[..., None]
        return x

    def jacobians(self, times: Array, states: Array, whole: bool = False) -> Iterator[StructuredOperator]:
        """Of `rate`. If `whole` they have the implicit compartments too, and no loss that follows the size."""
        places_of = self.system.ageless.places_of if self.system.ageless else np.asarray
        implicit = {} if whole else {i: places_of(group) for i, (group, _) in self.implicit.items()}
        deflation = 0.0 if whole else self.problem.deflation
        channels = self.channels(self.at_times(times), states)
        for time, x, field, amounts in zip(times.tolist(), channels, *self.unpack(states), strict=True):
            system = self.system.at_times(time)
            operator = system.at(x, field, amounts).generator(implicit, deflation)
            yield system.with_tail(operator) if system.lumped else operator

    def parts(self, places: Array) -> tuple[Array, Array]:
        """From flags for the places, those for the components of a `whole` Jacobian and for its pools."""
        hosts, pools = np.split(places, [self.problem.width])
        if ageless := self.system.ageless:
            return hosts[ageless.followed], np.append(pools, hosts[ageless.owners[ageless.amounts]])
        return hosts if self.panels else hosts[:0], np.append(pools, hosts) if self.system.lumped else pools

    def own_parts(self, places: Array) -> tuple[Array, Array]:
        """The same for a state, which lacks the implicit compartment."""
        field, pools = np.split(places[self.owners], [self.field_size])
        return field.reshape(self.field_shape)[:1, :, 0].ravel(), pools

    def after(self, campaign: Round, states: Array, total: float = 1.0) -> Array:
        """The states (member, entry) after a campaign."""
        (fields, amounts), nodes = self.unpack(states, total), self.system.mesh.nodes
        if ageless := self.system.ageless:
            matrix = campaign.matrix(nodes)[0, 0]
            return self.pack(np.array([ageless.after(matrix, field) for field in fields]), amounts)
        return self.pack(campaign.apply(fields, nodes), amounts)

    def impulse(self, campaign: Round) -> Impulse:
        """The derivative of `after`."""
        (panels, width, nodes), size = self.field_shape, self.field_size
        pools = len(self.owners) - size
        probes = np.zeros((width + pools, size + pools))
        probes[:width, :size] = np.broadcast_to(np.eye(width)[:, None, :, None], (width, *self.field_shape)).reshape(
            width, size
        )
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
        fields, amounts = other._unpacked(states)  # noqa: SLF001
        ages = np.interp(mesh.nodes.ravel(), new, old) if len(old) == len(new) else mesh.nodes.ravel()
        theirs = other.system.mesh
        ages = np.minimum(ages, theirs.edges[-1])
        panel = theirs.panel_of(ages)
        rows = theirs.element.interpolation((ages - theirs.edges[panel]) / theirs.widths[panel])
        values = (fields.swapaxes(0, 1).reshape(theirs.panels, -1, rows.shape[1])[panel] @ rows[..., None])[..., 0]
        return self.pack(values.reshape(*mesh.nodes.shape, len(states), -1).transpose(2, 0, 3, 1), amounts)
