"""The space of a host without chronological age, on one mesh in tau.

A compartment that is followed in tau has the density v(tau) S(tau) / m, where S is survival from the exits that no
force acts on, and m its integral. So hazards, which may be infinite, appear only as densities under integrals:

    dv/dt + dv/dtau = -(the other exits) v,    v(0) = m arrivals.

Every other compartment, and each tail (see `Stay`), is an amount y with dy/dt = arrivals - exits y. A field holds
both: an amount is a constant over all the mesh, or for a tail over the part after its compartment's end. The
compartments and then the tails are the `places`. With a leading axis, rates and fields are those of several times.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array, Function, matvec
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured.operator import pack
from age_operators.structured.transport import Implicit, Rates, Transport, explicit

from ..coefficients.ageless_host import AgelessHost
from ..flows import Pairs, flow_slopes
from .ageless_linear import AgelessSnapshot
from .passage import Passage
from .space import Space

if TYPE_CHECKING:
    from ..problem import Problem, Transmission
    from ..system import System

_PAST_THE_END = 1e3  # the decay there, times the end: it keeps exp(-z tau) from growing where it stands for nobody
_DEFLATION = 40  # over the shortest mean stay: far to the left of the modes of any stay


class AgelessSpace(Space):
    """Its components are the compartments that are followed in tau. The `rates` are those of `System.rates`."""

    def __init__(self, problem: Problem, mesh: Mesh, rough: bool = False, spanning: bool = False) -> None:
        super().__init__(problem, mesh, rough)
        host, width = problem.host, problem.width
        assert isinstance(host, AgelessHost)
        self.mortality, self.components = host.mortality, np.array(list(host.stays), dtype=int)
        tails = [i for i, stay in host.stays.items() if stay.has_tail]
        self.owners = np.array([*range(width), *tails])
        self.amounts = np.array([place for place in range(len(self.owners)) if place not in host.stays], dtype=int)
        self._amount_of = dict(zip(self.holders.tolist(), self.amounts.tolist(), strict=True))
        self.targets = sorted(
            {to for origin, to in problem.flows if origin in host.stays} | set(range(width, len(self.owners)))
        )
        self.field_shape = shape = mesh.panels, len(self.components), mesh.element.size
        self.inside = mesh.midpoints[:, None] < np.array([stay.end for stay in host.stays.values()])
        self.profiles = np.full((mesh.panels, width, mesh.element.size), 1 / host.end)
        self.means = np.ones(len(self.owners))
        # For a unit of v: the densities of arrivals at each target and last of deaths, and those at a panel's edge.
        self._densities = np.zeros((mesh.panels, len(self.targets) + 1, *shape[1:]))
        self._at_ends = np.zeros((mesh.panels, len(self.targets) + 1, len(self.components)))
        self.jumps: dict[int, Array] = {}
        slots: dict[int | None, int] = {None: -1} | {target: k for k, target in enumerate(self.targets)}
        for k, (i, stay) in enumerate(host.stays.items()):
            survival, last = stay.survival(mesh.nodes, rough), int(self.inside[:, k].sum())
            self.means[i] = mean = (survival * mesh.weights).sum()
            self.profiles[:, i] = survival / mean
            for target in stay.hazards:
                self._densities[:, slots[target], k] = stay.density(target, mesh.nodes, rough)
            for target in (self._amount_of[i],) if stay.has_tail else stay.fixed_exit:
                self._at_ends[last - 1, slots[target], k] = stay.survival(np.array([stay.end]), rough)[0]
            # By this mesh's own quadrature, everyone who enters must leave.
            leave = (self._densities[:, :, k] * mesh.weights[:, None]).sum() + self._at_ends[..., k].sum()
            self._densities[:, :, k] /= mean * (leave + host.mortality * mean)
            self._at_ends[..., k] /= mean * (leave + host.mortality * mean)
            if last < mesh.panels:
                self.profiles[last:, i] = stay.has_tail / (host.end - stay.end)
                self.jumps.setdefault(last, np.eye(len(self.components)))[k, k] = 0
        self.durations = self.means[:width]

    @cached_property
    def groups_without_amounts(self) -> list[Array]:
        """The conserved groups in which no amount can be left implicit."""
        return [group for group in self.problem.conserved_groups if self._amount_of.keys().isdisjoint(group.tolist())]

    @cached_property
    def deflation(self) -> float:  # type: ignore[override]
        shortest = min((stay.mean for stay in self.host.stays.values()), default=0.0)
        return _DEFLATION / shortest if self.groups_without_amounts else np.inf

    @cached_property
    def unforced(self) -> Passage:
        return Passage(self, self.problem, self.fixed_rates)

    @property
    def at_ends(self) -> Array:
        """(panel, target, followed): the arrivals for a unit of v at a panel's right edge."""
        return self._at_ends[:, :-1]

    @cached_property
    def births(self) -> Array:
        """Into each place."""
        return np.append(self.problem.fixed_inflow, np.zeros(len(self.owners) - self.problem.width))

    def born(self, system: System, x: Array) -> Array:
        """Where they follow the mothers there are no tails, so the places are the compartments."""
        return system.born(x) if system.layout.newborns else self.births

    def amounts_among(self, places: Array) -> Array:
        return np.array([place for place in places.tolist() if place not in self.host.stays], dtype=int)

    def split(self, fields: Array) -> tuple[Array, Array]:
        return fields[..., self.components, :] * self.inside[..., None], fields[..., -1, self.holders, -1]

    def joined(self, v: Array, amounts: Array) -> Array:
        fields = np.zeros((*amounts.shape[:-1], *self.profiles.shape), dtype=amounts.dtype)
        fields[..., self.holders, :] = amounts[..., None, :, None]
        if len(self.components):
            fields[..., self.components, :] = np.where(self.inside[..., None], v, fields[..., self.components, :])
        return fields

    def owners_in(self, implicit: Implicit) -> tuple[Array, Array]:
        """The places follow the pools as channels. That of a compartment which is followed in tau is v(0)."""
        problem, places = self.problem, explicit(len(self.owners), implicit)
        pools = problem.width + np.arange(problem.layout.amounts)
        return self.components, np.concatenate([np.full(problem.layout.size, -1), pools, self.owners[places]])

    def steady(self, system: System, x: Array, pools: Array) -> AgelessSnapshot:
        passage = Passage(self, system.problem, system.rates(forces := system.forces(x), x))
        field = passage.steady_field(self.born(system, x))
        return AgelessSnapshot(system, x, field, pools, forces, passage.transport, passage=passage)

    def linearise(self, system: System, x: Array, field: Array, pools: Array) -> AgelessSnapshot:
        passage = Passage(self, system.problem, system.rates(forces := system.forces(x), x))
        return AgelessSnapshot(system, x, field, pools, forces, passage.transport, passage=passage)

    def rate(self, system: System, x: Array, forces: Mapping[str, Array], fields: Array, of_pools: Array) -> Array:
        rates, (v, amounts) = system.rates(forces, x), self.split(fields)
        arrivals = matvec(self.matrix(rates)[..., self.amounts], amounts) + self.mortality * self.born(system, x)
        if len(self.components):
            arrivals[..., self.targets] += self.departures(self.densities(rates), v).sum(axis=-1)
            v = self.transport(rates).apply(v, (arrivals * self.means)[..., self.components])
        return pack(v, np.concatenate([of_pools, arrivals[..., self.amounts]], axis=-1))

    def jump(self, matrix: Array, fields: Array) -> Array:
        """The matrix is the same at all times since entry, and moves nobody to a compartment that is followed."""
        staying = np.diag(matrix[0, 0])
        arrivals = matvec(matrix[0, 0] - np.diag(staying), self.masses(fields))
        return fields * staying[:, None] + arrivals[..., None, :, None]

    def sampled(self, function: Function, pieces: Array) -> Array:
        return function(self.mesh.nodes.ravel()).reshape(*self.mesh.nodes.shape, -1).swapaxes(1, 2)

    def cohort_sizes(self, fields: Array) -> Array:
        return self.masses(fields)[..., None, :, None]

    def perturbation(
        self, mesh: Mesh, field: Array, components: Array, amounts: Array, implicit: Implicit
    ) -> tuple[Mesh, dict[int, Array]]:
        """The change in each compartment's share."""
        changes = amounts.copy()
        if len(components):
            own, followed = AgelessSpace(self.problem, mesh), self.components[components]
            people = own.component_profiles[:, components] * mesh.weights[:, None]
            changes[followed] += (field * people).sum(axis=(0, 2))
        for dropped, places in implicit.items():
            changes[self.owners[dropped]] -= changes[np.unique(self.owners[places])].sum()
        shown = self.problem.by_compartment(changes)
        changes /= shown[np.abs(shown).argmax()] or 1
        return Mesh(np.array([0.0, self.host.span]), element("galerkin", 2)), dict(enumerate(changes))

    def transport(self, rates: Rates) -> Transport:
        """Of v."""
        losses = {
            (k, k): np.where(self.inside[:, k, None], rates.get((i, i), 0 * self.mesh.nodes), -_PAST_THE_END / stay.end)
            for k, (i, stay) in enumerate(self.host.stays.items())
        }
        return Transport(self.mesh, len(self.components), losses, self.jumps)

    def densities(self, rates: Rates) -> Array:
        """(panel, target, followed, node): of the arrivals for a unit of v."""
        own = {(to, i): rate for (to, i), rate in rates.items() if to != i and i in self.host.stays}
        batch = np.broadcast_shapes((), *(rate.shape[:-2] for rate in own.values()))
        densities = np.tile(self._densities[:, :-1], (*batch, 1, 1, 1, 1))
        for (to, i), rate in own.items():
            k = int(self.components.searchsorted(i))
            densities[..., self.targets.index(to), k, :] += rate * self.profiles[:, i] * self.inside[:, k, None]
        return densities

    def matrix(self, rates: Rates) -> Array:
        """(place, place): the arrivals for a unit of each amount, less what leaves it."""
        batch = np.broadcast_shapes(*{rate.shape[:-2] for rate in rates.values()})
        matrix = np.zeros((*batch, len(self.owners), len(self.owners)))
        for (to, i), rate in rates.items():
            if (place := self._amount_of.get(i)) is not None:
                matrix[..., place if to == i else to, place] = rate[..., -1, -1]
        matrix[..., self.amounts, self.amounts] -= self.mortality
        return matrix

    def departures(self, densities: Array, v: Array) -> Array:
        """(target, followed): how many go there in unit time."""
        within = (densities * (v * self.mesh.weights[:, None])[..., None, :, :]).sum(axis=(-4, -1))
        return within + (self.at_ends * (v @ self.mesh.element.trace)[..., None, :]).sum(axis=-3)

    def ending(self, target: int | None, v: Array) -> Array:
        """How many go from each followed compartment to a target by the exits that are in its survival."""
        slot = -1 if target is None else self.targets.index(target)
        within = (self._densities[:, slot] * v * self.mesh.weights[:, None]).sum(axis=(-3, -1))
        return within + (self._at_ends[:, slot] * (v @ self.mesh.element.trace)).sum(axis=-2)

    def taking(
        self, problem: Problem, forces: Mapping[str, Array], fields: Array, pairs: Pairs, weight: Array
    ) -> Array:
        """The weight is the same at all times since entry."""
        number = super().taking(problem, forces, fields, pairs, weight)
        for origin, target in pairs:
            if origin in self.host.stays:
                ending = self.ending(target, self.split(fields)[0])
                number = number + ending[..., self.components.searchsorted(origin)] * weight[..., 0, 0]
        return number

    def greatest_force(self, system: System, force: Transmission, source: int, kernel: Array) -> Array:
        """It takes the mean weight over the source's people. Forces can only cut their stays short."""
        kernel = kernel[:, 0]
        weight, stay = force.sources[source](self.mesh.nodes), self.host.stays.get(source)
        if stay is None:
            return kernel * weight[-1, -1]
        inside = self.inside[:, self.components.searchsorted(source)]
        means = np.cumsum((self.people[:, source] * weight)[inside]) / np.cumsum(self.people[inside, source])
        return kernel * max(means.max() if stay.driven else means[-1], weight[-1, -1] * stay.has_tail)

    def slopes(self, problem: Problem, forces: Mapping[str, Array], field: Array) -> tuple[Array, Array]:
        """The derivatives with respect to each force: of dv/dt (panel, followed, node, force), and of the arrivals
        at each place, less what leaves it if it is an amount."""
        names, batch = [name for name in forces if name not in problem.totals], field.shape[:-3]
        inputs = np.zeros((*batch, *self.field_shape, len(names)))
        arrivals = np.zeros((*batch, len(self.owners), len(names)))
        for (i, to), slopes in flow_slopes(problem, self.mesh.nodes, forces).items():
            for name, slope in slopes.items():
                leaving, force = slope * field[..., i, :], names.index(name)
                arrivals[..., to, force] += (leaving * self.people[:, i]).sum(axis=(-2, -1))
                if i in self._amount_of:
                    arrivals[..., self._amount_of[i], force] -= leaving[..., -1, -1]
                if i in self.host.stays:
                    k = int(self.components.searchsorted(i))
                    inputs[..., k, :, force] -= leaving * self.inside[:, k, None]
        return inputs, arrivals

    def by_place(self, densities: Array, v: Array) -> Array:
        """(row, place): the integrals of densities (panel, row, compartment, node) over a unit of each place."""
        integrals, weights = np.zeros((densities.shape[1], len(self.owners))), self.mesh.weights[:, None]
        integrals[:, self.components] = np.einsum("krin,kin->ri", densities[:, :, self.components], v * weights)
        lumped = self.joined(0 * v, np.ones(len(self.amounts)))
        integrals[:, self.amounts] = np.einsum("krin,kin->ri", densities, lumped * weights)[:, self.holders]
        return integrals
