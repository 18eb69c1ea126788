"""The equations of a host without chronological age, on one mesh in tau.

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

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Rates, Transport

from ..coefficients.ageless_host import AgelessHost
from ..flows import flow_rate, flow_slopes, unabsorbed

if TYPE_CHECKING:
    from ..problem import Problem

_PAST_THE_END = 1e3  # the decay there, times the end: it keeps exp(-z tau) from growing where it stands for nobody
VANISHING = 1e-120  # a closed population is the limit of one that is renewed ever more slowly


def balance(moves: Array, losses: Array, entries: Array) -> Array:
    """The contents of places at which as many leave as arrive, by flows (to, from) and from and to the outside.

    This elimination, of Grassmann, Taksar and Heyman, never subtracts, so the rarest contents keep their digits.
    """
    size = len(losses)
    table = np.zeros((size + 1, size + entries.shape[1]))
    table[:size, :size], table[size, :size], table[:size, size:] = moves, losses, entries
    leaving = np.empty(size)
    for k in range(size):
        leaving[k] = table[k + 1 :, k].sum()
        table[k + 1 :, k + 1 :] += table[k + 1 :, k, None] / leaving[k] * table[k, k + 1 :]
    contents = table[:size, size:]
    for k in range(size - 1, -1, -1):
        contents[k] = (contents[k] + table[k, k + 1 : size] @ contents[k + 1 :]) / leaving[k]
    return contents


class Ageless:
    """The `rates` that its methods take are those of `flows.driven_rates`."""

    def __init__(self, problem: Problem, mesh: Mesh, rough: bool) -> None:
        host, width = problem.host, problem.width
        assert isinstance(host, AgelessHost)
        self.problem, self.host, self.mesh = problem, host, mesh
        self.followed = np.array(list(host.stays), dtype=int)
        tails = [i for i, stay in host.stays.items() if stay.has_tail]
        self.owners = np.array([*range(width), *tails])  # the compartment of each place
        self.amounts = np.array([place for place in range(len(self.owners)) if place not in host.stays], dtype=int)
        self._amount_of = dict(zip(self.owners[self.amounts].tolist(), self.amounts.tolist(), strict=True))
        self.targets = sorted(
            {to for origin, to in problem.flows if origin in host.stays} | set(range(width, len(self.owners)))
        )
        shape = mesh.panels, len(self.followed), mesh.element.size
        self.inside = mesh.midpoints[:, None] < np.array([stay.end for stay in host.stays.values()])
        self.profiles = np.full((mesh.panels, width, mesh.element.size), 1 / host.end)  # people for a unit of field
        self.means = np.ones(len(self.owners))
        # For a unit of v: the densities of arrivals at each target and last of deaths, and those at a panel's edge.
        self._densities = np.zeros((mesh.panels, len(self.targets) + 1, *shape[1:]))
        self._at_ends = np.zeros((mesh.panels, len(self.targets) + 1, len(self.followed)))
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
                self.jumps.setdefault(last, np.eye(len(self.followed)))[k, k] = 0
        self.people = self.profiles * mesh.weights[:, None]

    @property
    def at_ends(self) -> Array:
        """(panel, target, followed): the arrivals for a unit of v at a panel's right edge."""
        return self._at_ends[:, :-1]

    @cached_property
    def births(self) -> Array:
        """Into each place."""
        return np.append(self.problem.fixed_inflow, np.zeros(len(self.owners) - self.problem.width))

    def places_of(self, compartments: Array) -> Array:
        return np.flatnonzero((self.owners[:, None] == compartments).any(axis=1))

    def amounts_among(self, places: Array) -> Array:
        return np.array([place for place in places.tolist() if place not in self.host.stays], dtype=int)

    def split(self, fields: Array) -> tuple[Array, Array]:
        """v, and the amounts."""
        return fields[..., self.followed, :] * self.inside[..., None], fields[..., -1, self.owners[self.amounts], -1]

    def joined(self, v: Array, amounts: Array) -> Array:
        """The inverse of `split`."""
        fields = np.zeros((*amounts.shape[:-1], *self.profiles.shape), dtype=amounts.dtype)
        fields[..., self.owners[self.amounts], :] = amounts[..., None, :, None]
        if len(self.followed):
            fields[..., self.followed, :] = np.where(self.inside[..., None], v, fields[..., self.followed, :])
        return fields

    def after(self, matrix: Array, field: Array) -> Array:
        """The field once a matrix (to, from) has moved people at one time, to compartments not followed in tau."""
        stay = np.diag(matrix)
        arrivals = (matrix - np.diag(stay)) @ (field * self.people).sum(axis=(0, 2))
        return field * stay[:, None] + arrivals[:, None]

    def transport(self, rates: Rates) -> Transport:
        """Of v."""
        losses = {
            (k, k): np.where(self.inside[:, k, None], rates.get((i, i), 0 * self.mesh.nodes), -_PAST_THE_END / stay.end)
            for k, (i, stay) in enumerate(self.host.stays.items())
        }
        return Transport(self.mesh, len(self.followed), losses, self.jumps)

    def densities(self, rates: Rates) -> Array:
        """(panel, target, followed, node): of the arrivals for a unit of v."""
        own = {(to, i): rate for (to, i), rate in rates.items() if to != i and i in self.host.stays}
        batch = np.broadcast_shapes((), *(rate.shape[:-2] for rate in own.values()))
        densities = np.tile(self._densities[:, :-1], (*batch, 1, 1, 1, 1))
        for (to, i), rate in own.items():
            k = int(self.followed.searchsorted(i))
            densities[..., self.targets.index(to), k, :] += rate * self.profiles[:, i] * self.inside[:, k, None]
        return densities

    def matrix(self, rates: Rates) -> Array:
        """(place, place): the arrivals for a unit of each amount, less what leaves it."""
        batch = np.broadcast_shapes(*{rate.shape[:-2] for rate in rates.values()})
        matrix = np.zeros((*batch, len(self.owners), len(self.owners)))
        for (to, i), rate in rates.items():
            if (place := self._amount_of.get(i)) is not None:
                matrix[..., place if to == i else to, place] = rate[..., -1, -1]
        matrix[..., self.amounts, self.amounts] -= self.host.mortality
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
        self, problem: Problem, pair: tuple[int, int | None], forces: Mapping[str, Array], fields: Array
    ) -> Array:
        """How many take a flow in unit time."""
        (i, target), times = pair, self.mesh.nodes
        rate = flow_rate(problem, pair, times, forces) * unabsorbed(problem, i, target, times)
        number = (rate * fields[..., i, :] * self.people[:, i]).sum(axis=(-2, -1))
        if i not in self.host.stays:
            return number
        return number + self.ending(target, self.split(fields)[0])[..., self.followed.searchsorted(i)]

    def greatest_weight(self, i: int, weight: Array) -> float:
        """Of a source, on average over its people in any steady state. Forces can only cut their stays short."""
        if i not in self.host.stays:
            return float(weight[-1, -1])
        inside = self.inside[:, self.followed.searchsorted(i)]
        means = np.cumsum((self.people[:, i] * weight)[inside]) / np.cumsum(self.people[inside, i])
        stay = self.host.stays[i]
        return float(max(means.max() if stay.driven else means[-1], weight[-1, -1] * stay.has_tail))

    def change(self, rates: Rates, v: Array, amounts: Array) -> tuple[Array, Array]:
        """The time derivatives of v and of the amounts."""
        arrivals = (self.matrix(rates)[..., self.amounts] @ amounts[..., None])[..., 0]
        arrivals = arrivals + self.host.mortality * self.births
        if not len(self.followed):
            return v, arrivals
        arrivals[..., self.targets] += self.departures(self.densities(rates), v).sum(axis=-1)
        entering = (arrivals * self.means)[..., self.followed]
        return self.transport(rates).apply(v, entering), arrivals[..., self.amounts]

    def slopes(self, problem: Problem, forces: Mapping[str, Array], field: Array) -> tuple[Array, Array]:
        """The derivatives with respect to each force: of dv/dt (panel, followed, node, force), and of the arrivals
        at each place, less what leaves it if it is an amount."""
        names = list(forces)
        inputs = np.zeros((self.mesh.panels, len(self.followed), self.mesh.element.size, len(names)))
        arrivals = np.zeros((len(self.owners), len(names)))
        for (i, to), slopes in flow_slopes(problem, self.mesh.nodes, forces).items():
            for name, slope in slopes.items():
                leaving, force = slope * field[:, i], names.index(name)
                arrivals[to, force] += (leaving * self.people[:, i]).sum()
                if i in self._amount_of:
                    arrivals[self._amount_of[i], force] -= leaving[-1, -1]
                if i in self.host.stays:
                    k = int(self.followed.searchsorted(i))
                    inputs[:, k, :, force] -= leaving * self.inside[:, k, None]
        return inputs, arrivals

    def by_place(self, densities: Array, v: Array) -> Array:
        """(row, place): the integrals of densities (panel, row, compartment, node) over a unit of each place."""
        weighted = densities * self.mesh.weights[:, None, None]
        integrals = np.zeros((densities.shape[1], len(self.owners)))
        integrals[:, self.followed] = (weighted[:, :, self.followed] * v[:, None]).sum(axis=(0, 3))
        lumped = self.joined(0 * v, np.ones(len(self.amounts)))
        integrals[:, self.amounts] = (weighted * lumped[:, None]).sum(axis=(0, 3))[:, self.owners[self.amounts]]
        return integrals


class Passage:
    """How people pass through the places under constant forces. A unit of a place is an amount of 1, or v(0) = 1."""

    def __init__(self, ageless: Ageless, rates: Rates) -> None:
        self.ageless, self.rates = ageless, rates
        self.transport, self.densities = ageless.transport(rates), ageless.densities(rates)

    @cached_property
    def solver(self) -> TransportSolver:
        return TransportSolver(self.transport)

    @cached_property
    def v(self) -> Array:
        return self.solver.propagate(np.ones(len(self.ageless.followed)))

    @cached_property
    def moves(self) -> Array:
        """(to, from): how many pass in unit time."""
        ageless, moves = self.ageless, self.ageless.matrix(self.rates)
        np.fill_diagonal(moves, 0)
        moves[np.ix_(np.array(ageless.targets, dtype=int), ageless.followed)] = ageless.departures(
            self.densities, self.v
        )
        return moves

    @cached_property
    def masses(self) -> Array:
        ageless, masses = self.ageless, np.ones(len(self.ageless.owners))
        masses[ageless.followed] = (ageless.people[:, ageless.followed] * self.v).sum(axis=(0, 2))
        return masses

    @cached_property
    def deaths(self) -> Array:
        """How many die of the disease in unit time."""
        ageless, times = self.ageless, self.ageless.mesh.nodes
        if not (excess := ageless.problem.excess_mortality):
            return np.zeros(len(ageless.owners))
        dying = np.zeros(ageless.profiles.shape)
        for i, rate in excess.items():
            dying[:, i] = rate(times) * unabsorbed(ageless.problem, i, None, times) * ageless.profiles[:, i]
        deaths = ageless.by_place(dying[:, None], self.v)[0]
        deaths[ageless.followed] += ageless.ending(None, self.v)
        return deaths

    def field(self, contents: Array) -> Array:
        return self.ageless.joined(self.v * contents[self.ageless.followed, None], contents[self.ageless.amounts])

    def steady_field(self) -> Array:
        mortality = self.ageless.host.mortality or VANISHING
        with np.errstate(all="ignore"):
            contents = balance(
                self.moves, self.deaths + mortality * self.masses, mortality * self.ageless.births[:, None]
            )
        return self.field(contents[:, 0] * (np.abs(contents[:, 0]) > VANISHING**0.5 * self.ageless.host.closed))
