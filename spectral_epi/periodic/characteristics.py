"""Periodic states under campaigns that reach only some ages.

Each leaves jumps that travel along the characteristics, and a mesh leaves ripples about them. These cancel in any
integral with a smooth weight, but a later campaign cuts through them, and would turn them into a lasting error. So the
people whom it moves are found along the characteristics, under the cycle's own forces and births.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array, matvec
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Transport

from ..equations.coefficients.campaigns import Round
from ..equations.coefficients.pulses import by_age, jump_of
from ..equations.flows import driven_rates, fixed_rates, forces_along, with_imports
from ..equations.meshing import first_edges
from ..equations.problem import Problem

if TYPE_CHECKING:
    from .cycle import Cycle

_NODES, _TOL = 9, 1e-10  # of a cohort's steps
_MOST_PERIODS = 150  # within the ages reached; beyond that the jumps are too many to follow
_MOST_PANELS = 40  # that are added for the jumps


def followed(cycle: Cycle, x: Array, ages: Array, piece: int) -> Array:
    """The field (age, compartment) just before a piece begins, from birth on, under the feedbacks x (time, channel)."""
    problem, system, unit = cycle.problem, cycle.dynamics.system, Mesh(np.arange(2.0), element("galerkin", _NODES))
    births, count = cycle.times.edges[piece] - ages, cycle.times.panels
    pieces = np.arange(piece - count * int(ages.max() / cycle.period + 1), piece)
    stops = np.append(cycle.times.edges[pieces % count] + cycle.period * (pieces // count), np.inf)
    edges, nexts = first_edges(problem, _NODES, _TOL), stops.searchsorted(births, side="right")
    values, reached = system.born(cycle.sampled(x, births)), np.zeros(len(ages))
    live, since = np.arange(len(ages)), np.full(len(ages), -1.0)
    while True:
        for k, (age, _) in enumerate(by_age(problem.pulses)):
            if len(now := live[(since < age) & (age <= reached[live])]):
                doses = list(by_age(problem.at_times(births[now] + age, kernels=False).pulses))[k][1]
                values[now] = matvec(jump_of(doses, problem.width)[0], values[now])
        if not len(live := np.flatnonzero(reached < ages)):
            return values
        since, stop = reached[live], stops[nexts[live]] - births[live]
        end = np.min([stop, edges[edges.searchsorted(since, side="right")], ages[live]], axis=0)
        lengths = np.maximum(end - since, 0)[:, None]
        nodes = since[:, None] + lengths * unit.element.nodes
        times = births[live, None] + nodes
        there, own = problem.at_times(times, kernels=False), cycle.sampled(x, times.ravel())
        forces = with_imports(there, nodes, forces_along(there, nodes, own))
        rates = driven_rates(there, nodes, forces, fixed_rates(there, nodes))
        if system.shifts:
            shift = own[:, system.layout.shift].reshape(nodes.shape)
            rates = {**rates, **{(i, i): rates.get((i, i), 0.0) - shift for i in range(problem.width)}}
        transport = Transport(unit, problem.width, {pair: (rate * lengths)[:, None] for pair, rate in rates.items()})
        solver = TransportSolver(transport, np.zeros(len(live)))
        values[live] = solver.propagate(values[live])[:, 0] @ unit.element.trace
        reached[live], stopped = np.maximum(end, since), live[end == stop]
        for due, campaign in cycle.campaigns.items():
            if len(now := stopped[pieces[nexts[stopped]] % count == due]):
                values[now] = matvec(campaign.matrix(reached[now]), values[now])
        nexts[stopped] += 1


@dataclass(frozen=True, eq=False)
class _Reach:
    """The ages at which a round acts otherwise than on the oldest."""

    problem: Problem
    campaign: Round

    def difference(self, ages: Array) -> Array:
        return self.campaign.matrix(ages) - self.campaign.matrix(self.problem.probes[-1:])

    @cached_property
    def end(self) -> float:
        problem = self.problem
        differs = np.flatnonzero(self.difference(problem.probes).any(axis=(1, 2)))
        end = problem.breaks[problem.breaks.searchsorted(problem.probes[differs[-1]])] if len(differs) else 0.0
        return min(end, problem.tail.age) if problem.tail else end

    @cached_property
    def jumps(self) -> Array:
        """The ages at which the field that it meets may jump or kink."""
        problem, schedule = self.problem, self.problem.schedule
        assert schedule and schedule.period
        flows = [*problem.flows.values(), *problem.excess_mortality.values()]
        ages = [np.array([0.0, *(dose.age for dose in problem.pulses)]), *(flow.breaks for flow in flows)]
        ages += [other.breaks for other in schedule.rounds]
        dates = np.array([*(other.time for other in schedule.rounds), *schedule.switches])
        count = min(self.end // schedule.period, _MOST_PERIODS) + 2
        delays = (self.campaign.time - dates)[:, None] % schedule.period + schedule.period * np.arange(count)
        return np.add.outer(np.unique(np.concatenate(ages)), delays.ravel()).ravel()

    def correction(self, cycle: Cycle, x: Array, piece: int, before: Array) -> Array:
        """What to add to the field after the round, which met the field `before`."""
        mesh = cycle.dynamics.system.mesh
        parts = Mesh(merge(mesh.edges, self.jumps[self.jumps < self.end], end=mesh.edges[-1]), mesh.element)
        moved = np.zeros((*parts.nodes.shape, self.problem.width))
        matrices = self.difference(parts.nodes) * (parts.midpoints < self.end)[:, None, None, None]
        if (reached := matrices.any(axis=(2, 3))).any():
            moved[reached] = matvec(matrices[reached], followed(cycle, x, parts.nodes[reached], piece))
        exact = mesh.projection(lambda ages: parts.interpolate(moved.swapaxes(1, 2), ages), parts.edges)
        matrices = self.difference(mesh.nodes) * (mesh.midpoints < self.end)[:, None, None, None]
        return exact - cycle.dynamics.space.jump(matrices, before)


@lru_cache(maxsize=4)
def _reaches(problem: Problem) -> dict[Round, _Reach]:
    """Empty unless there are jumps that can be followed."""
    schedule = problem.schedule
    if not (schedule and schedule.period and any(len(campaign.breaks) for campaign in schedule.rounds)):
        return {}
    reaches = {campaign: _Reach(problem, campaign) for campaign in schedule.rounds}
    return reaches if 0 < max(own.end for own in reaches.values()) < _MOST_PERIODS * schedule.period else {}


def corrections(cycle: Cycle, ends: Array) -> Iterator[tuple[int, Array]]:
    """The piece that each round begins, and what to add to its start. The linearisation stays that of the mesh, so
    Newton's method gains about three digits a step."""
    dynamics, reaches = cycle.dynamics, _reaches(cycle.problem)
    x = cycle.at_nodes(lambda system, rows: dynamics.channels(system, cycle.states[rows]))
    for piece, campaign in cycle.campaigns.items():
        before, amounts = dynamics.unpack(ends[piece - 1])
        yield piece, dynamics.pack(reaches[campaign].correction(cycle, x, piece, before), 0 * amounts)


def has_jumps(problem: Problem) -> bool:
    return bool(_reaches(problem))


def through_jumps(problem: Problem, edges: Array) -> Array:
    """With an edge at each jump that a campaign finds, and short panels where the jumps are made."""
    if not (reaches := _reaches(problem).values()):
        return edges
    assert problem.schedule and problem.schedule.period
    period = problem.schedule.period
    oldest = max(own.end for own in reaches) + period
    jumps = np.unique(np.concatenate([own.jumps[own.jumps < oldest] for own in reaches]).round(11))
    edges = merge(edges, jumps if len(jumps) < _MOST_PANELS else [], end=problem.host.end)
    widest = max(period / 3, oldest / _MOST_PANELS)
    edges = merge(edges, [oldest] if np.abs(edges - oldest).min() > widest / 4 else [], end=problem.host.end)
    return split(edges, np.where(edges[1:] < oldest + widest / 4, np.ceil(np.diff(edges) / widest - 1e-9), 1))


def crossings(problem: Problem) -> Array:
    """The times within a period at which a campaign's jump passes one of the rates, unless there are many."""
    if not has_jumps(problem):
        return np.empty(0)
    assert problem.schedule and problem.schedule.period
    times = [own.time + np.subtract.outer(problem.jumps, own.breaks).ravel() for own in problem.schedule.rounds]
    found = np.unique((np.concatenate(times) % problem.schedule.period).round(11))
    return found if len(found) < _MOST_PANELS else found[:0]
