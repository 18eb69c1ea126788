"""Which compartments and forces belong to each strain, and which stay empty while a strain is absent.

A strain is any loop of transmission that can go on without the others: its forces fill their own sources.
Places are the compartments and then the pools.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.graphs import reachability

from ..equations.coefficients.rates import AgeRate
from ..equations.problem import Problem
from ..model.tree import TIME, evaluate

_STRENGTHS = np.geomspace(1e-9, 1e6, 6)  # of forces, in a lifetime: a flow may act only at some of them


@dataclass(frozen=True, eq=False)
class Invader:
    """A strain that a state lacks. Each array holds flags."""

    name: str  # of its first force
    own: Array  # the forces on its loop
    forces: Array  # those and the others that it would set off, as by mutation
    places: Array  # the infected ones that it would fill


class Strains:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.infected = problem, problem.infected_places
        if problem.by_size:  # cycles are measured by the infected, so all stand in, and a disease is an absent strain
            self.infected = self.infected | (np.arange(len(self.infected)) < problem.width)
        self._imported = np.array([not problem.imports.keys().isdisjoint(force.labels) for force in problem.forces])
        self._known: dict[tuple[AgeRate, frozenset[str]], bool] = {}

    @cached_property
    def _times(self) -> Array:
        """Some in every part of the period in which the rates have a shape of their own."""
        schedule = self.problem.schedule
        if schedule is None:
            return np.zeros(1)
        edges = np.unique(np.r_[np.linspace(*schedule.span, 14), schedule.switches, schedule.landmarks(*schedule.span)])
        return (edges[1:] + edges[:-1]) / 2

    def _acts(self, rate: AgeRate, active: frozenset[str] = frozenset()) -> bool:
        """Whether it is ever other than zero, while only the named forces act."""
        problem, names = self.problem, rate.term.tree.names
        if (key := (rate, active & names)) not in self._known:
            strengths = _STRENGTHS[:, None, None] / problem.host.mean_age
            forces = {name: strengths * (name in active) for name in problem.model.forces}
            pools = dict.fromkeys(set(problem.model.pools) - set(problem.model.parameters), 1.0)  # in their own rates
            values = {**rate.values, **pools, **forces, "a": problem.probes}
            if TIME in names:
                values[TIME] = self._times[:, None]
            narrow = bool(rate.smooth and rate.smooth.coefficients.any()) and not names & forces.keys()
            self._known[key] = narrow or bool(np.any(evaluate(rate.term.tree, values) != 0))
        return self._known[key]

    @cached_property
    def sources(self) -> Array:
        """Flags (force, place)."""
        problem = self.problem
        sources = np.zeros((len(problem.forces), len(self.infected)), dtype=bool)
        for k, force in enumerate(problem.forces):
            varies = bool(problem.schedule and problem.schedule.kernels[k])
            if force.scale and force.r0 != 0 and (varies or any(kernel.mixing.any() for kernel in force.kernels)):
                for place, weight in force.sources.items():
                    sources[k, place] = self._acts(weight)
                for pool, weight in force.pool_sources.items():
                    sources[k, problem.width + pool] = self._acts(weight)
        return sources

    def _links(self, forces: Array) -> Array:
        """Flags (to, from) among the places, and last the outside, from which newborns and a pool's inflow come."""
        problem, links = self.problem, np.zeros((len(self.infected) + 1,) * 2, dtype=bool)
        active = frozenset(force.name for force, acts in zip(problem.forces, forces, strict=True) if acts)
        for (origin, target), flow in problem.flows.items():
            part_of_survival = origin in problem.stays and (origin, target) not in problem.driven
            links[target, origin] = part_of_survival or self._acts(flow, active)
        for pair, flow in problem.pool_flows.items():
            source, sink = (-1 if pool is None else problem.width + pool for pool in pair)
            links[sink, source] |= self._acts(flow, active)
        for (mother, newborn), share in problem.shares.items():
            links[newborn, -1 if mother == problem.infected.argmin() else mother] |= self._acts(share)
        for dose in problem.pulses:
            links[dose.pair[::-1]] = True
        for campaign in problem.schedule.rounds if problem.schedule else ():
            for origin, target, _ in campaign.moves:
                links[target, origin] = True
        return links

    def reached(self, places: Array, forces: Array | bool = False) -> tuple[Array, Array]:
        """The places that fill, and the forces that they exert, if these places are occupied and these forces act."""
        active = self._imported | forces | self.sources[:, places].any(axis=1)
        while True:
            places = reachability(self._links(active))[:-1] @ np.append(places, True)
            exerted = self.sources[:, places].any(axis=1)
            if not (exerted & ~active).any():
                return places, exerted | self._imported
            active = active | exerted

    def absent(self, places: Array) -> tuple[Array, Array]:
        """The infected places and the forces that stay zero beside these places, however the uninfected are moved."""
        filled, active = self.reached(places | ~self.infected)
        return ~filled, ~active

    def invaders(self, places: Array) -> list[Invader]:
        """The strains that could be added to a state in which these places are occupied."""
        absent, idle = self.absent(places)
        loops: dict[bytes, Invader] = {}
        for k in np.flatnonzero(idle).tolist():
            filled, exerted = self.reached(places, np.arange(len(idle)) == k)
            if exerted[k]:
                first = Invader(self.problem.forces[k].name, np.zeros_like(idle), exerted & idle, filled & absent)
                loops.setdefault(exerted.tobytes(), first).own[k] = True
        return list(loops.values())

    @cached_property
    def transmitting(self) -> Array:
        """Flags the infected places that lead to new cases, by a force or from mother to child."""
        problem, ends = self.problem, np.array(self.sources.any(axis=0))
        ends[[mother for mother, newborn in problem.shares if problem.infected[newborn]]] = True
        links = self._links(np.ones(len(problem.forces), dtype=bool))[:-1, :-1] & self.infected & self.infected[:, None]
        return self.infected & reachability(links)[ends].any(axis=0)

    @cached_property
    def group(self) -> Array:
        """For each infected place, a number that it shares with those that the same strains fill. Zero for the rest."""
        group = np.zeros(len(self.infected), dtype=int)
        if self.problem.imports:
            return strains_of(self.problem.without_imports).group
        if len(self.problem.forces) > 1 and (strains := self.invaders(~self.infected)):
            filled = np.array([strain.places[self.infected] for strain in strains]).T
            group[self.infected] = np.unique(filled, axis=0, return_inverse=True)[1].ravel()
        return group

    @cached_property
    def counted(self) -> Array:
        """Flags (place, group) what makes up the cases of each group: its hosts, or its pools if it has no hosts."""
        members = (self.group[:, None] == np.arange(self.group.max() + 1)) & self.infected[:, None]
        members[self.problem.width :] &= ~members[: self.problem.width].any(axis=0)
        return members


strains_of = lru_cache(maxsize=8)(Strains)
