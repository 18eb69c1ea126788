"""The disease-free state under repeated campaigns that reach only some ages.

Each leaves jumps that travel along the characteristics, and a mesh smears them. Where such a jump meets the edge of a
later campaign, the number reached converges only to first order. So that number is found along the characteristics.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Transport

from ..equations.coefficients.campaigns import Round
from ..equations.coefficients.pulses import by_age, jump_of
from ..equations.flows import driven_rates, fixed_rates
from ..equations.meshing import first_edges
from ..equations.problem import Problem
from ..model.tree import TIME
from .cycle import Cycle

_NODES, _TOL = 9, 1e-10
_MOST_PERIODS = 150  # within the ages reached; beyond that the jumps are too many to follow
_MOST_PANELS = 40  # that are added for the jumps


def _varies(problem: Problem) -> bool:
    """Whether anything but a campaign acts differently at different times, with no disease."""
    assert problem.schedule
    sampled = problem.at_times(np.linspace(*problem.schedule.span, 97), kernels=False)
    rates = [*sampled.flows.values(), *sampled.excess_mortality.values()]
    timed = any(TIME in rate.values and rate(problem.probes[None]).any() for rate in rates)
    return timed or any(TIME in dose.rate.values for dose in problem.pulses)


def followed(problem: Problem, newborns: Callable[[Array], Array], ages: Array, time: float) -> Array:
    """The field (age, compartment) just before any campaign of that time, from the newborns' at their births."""
    schedule, unit = problem.schedule, Mesh(np.arange(2.0), element("galerkin", _NODES))
    assert schedule and schedule.period
    births, begin = time - ages, time - ages.max() - schedule.period
    rounds = dict(schedule.campaigns(begin, time))
    stops = schedule.jumps(begin, time) if _varies(problem) else np.empty(0)
    stops = begin + merge([date - begin for date in rounds], stops - begin, end=time - begin)
    due = {int(np.abs(stops - date).argmin()): campaign for date, campaign in rounds.items()}
    edges, stops[-1] = first_edges(problem, _NODES, _TOL), np.inf
    longest = schedule.period / 8 if _varies(problem) else np.inf
    values, reached, nexts = newborns(births), np.zeros(len(ages)), stops.searchsorted(births, side="right")
    live, since = np.arange(len(ages)), np.full(len(ages), -1.0)
    while True:
        for k, (age, _) in enumerate(by_age(problem.pulses)):
            if len(now := live[(since < age) & (age <= reached[live])]):
                doses = list(by_age(problem.at_times(births[now] + age, kernels=False).pulses))[k][1]
                values[now] = (jump_of(doses, problem.width)[0] @ values[now, :, None])[..., 0]
        if not len(live := np.flatnonzero(reached < ages)):
            return values
        since, stop = reached[live], stops[nexts[live]] - births[live]
        end = np.min([stop, edges[edges.searchsorted(since, side="right")], ages[live], since + longest], axis=0)
        lengths = np.maximum(end - since, 0)[:, None]
        nodes = since[:, None] + lengths * unit.element.nodes
        there = problem.at_times(births[live, None] + nodes, kernels=False)
        rates = driven_rates(there, nodes, dict.fromkeys(problem.model.forces, 0 * nodes), fixed_rates(there, nodes))
        transport = Transport(unit, problem.width, {pair: (rate * lengths)[:, None] for pair, rate in rates.items()})
        solver = TransportSolver(transport, np.zeros(len(live)))
        values[live] = solver.propagate(values[live])[:, 0] @ unit.element.trace
        reached[live], stopped = np.maximum(end, since), live[end == stop]
        for k in due.keys() & set(nexts[stopped].tolist()):
            now = stopped[nexts[stopped] == k]
            values[now] = (due[k].matrix(reached[now]) @ values[now, :, None])[..., 0]
        nexts[stopped] += 1


@dataclass(frozen=True, eq=False)
class _AtEveryAge(Round):
    """The campaigns as they act on the oldest."""

    oldest: float

    def matrix(self, ages: Array) -> Array:
        return super().matrix(np.full(ages.shape, self.oldest))


class _Reach:
    """How far a round's effect differs from that on the oldest, as a polynomial between the jumps."""

    def __init__(self, problem: Problem, campaign: Round) -> None:
        assert problem.schedule and problem.schedule.period
        self.problem, self.campaign, schedule, period = problem, campaign, problem.schedule, problem.schedule.period
        self.uniform = _AtEveryAge(campaign.time, campaign.width, campaign.moves, problem.probes[-1])
        differs = np.flatnonzero(self._difference(problem.probes).any(axis=(1, 2)))
        self.end = problem.breaks[problem.breaks.searchsorted(problem.probes[differs[-1]])] if len(differs) else 0.0
        self.end = min(self.end, problem.tail.age) if problem.tail else self.end
        self._known: tuple[Mesh, Array] | None = None
        flows = [*problem.flows.values(), *problem.excess_mortality.values()]
        ages = [np.array([0.0, *(dose.age for dose in problem.pulses)]), *(flow.breaks for flow in flows)]
        ages += [other.breaks for other in schedule.rounds]
        dates = [*(other.time for other in schedule.rounds), *(schedule.switches if _varies(problem) else [])]
        count = min(self.end // period, _MOST_PERIODS) + 2
        delays = (campaign.time - np.array(dates))[:, None] % period + period * np.arange(count)
        self.period, self.jumps = period, np.unique(np.concatenate(ages))[:, None] + delays.ravel()

    def _difference(self, ages: Array) -> Array:
        return self.campaign.matrix(ages) - self.uniform.matrix(ages)

    def _on(self, mesh: Mesh, newborns: Callable[[Array], Array]) -> Array:
        matrices, moved = self._difference(mesh.nodes), np.zeros((*mesh.nodes.shape, self.problem.width))
        if (reached := matrices.any(axis=(2, 3))).any():
            before = followed(self.problem, newborns, mesh.nodes[reached], self.campaign.time)
            moved[reached] = (matrices[reached] @ before[..., None])[..., 0]
        return moved.swapaxes(1, 2)

    def moved(self, target: Mesh, newborns: Callable[[Array], Array]) -> Array:
        """As a field on the target mesh."""
        if self._known is None:
            edges = merge(first_edges(self.problem, 12, _TOL), self.jumps.ravel(), end=self.end)
            for _ in range(4):
                mesh = Mesh(edges, element("galerkin", 12))
                self._known = mesh, self._on(mesh, newborns)
                rough = mesh.tails(self._known[1]).max(axis=1) * mesh.widths > 10 * _TOL * self.end
                if not rough.any():
                    break
                edges = split(edges, 1 + rough)
        elif len(self.problem.newborns):
            self._known = self._known[0], self._on(self._known[0], newborns)
        assert self._known is not None
        mesh, values = self._known

        def function(ages: Array) -> Array:
            return mesh.interpolate(values, np.minimum(ages, self.end)) * (ages < self.end)[:, None]

        return target.projection(function, mesh.edges)


@dataclass(frozen=True, eq=False)
class Campaigned(Cycle):
    """A disease-free state for `corrected`, in which what the campaigns do to some ages only is a known source."""

    reaches: dict[Round, _Reach] = field(default_factory=dict)

    @cached_property
    def _rounds(self) -> dict[int, Round]:
        return Cycle(self.dynamics, self.times, self.states).campaigns

    @cached_property
    def campaigns(self) -> dict[int, Round]:
        return {piece: self.reaches[campaign].uniform for piece, campaign in self._rounds.items()}

    def _newborns(self, x: Array, times: Array) -> Array:
        return self.dynamics.system.born(self.sampled(x, times))

    def residual(self) -> Array:
        dynamics, residual = self.dynamics, self.by_piece(super().residual())
        newborns = partial(self._newborns, dynamics.channels(self.system, self.states))
        for piece, campaign in self._rounds.items():
            if self.reaches[campaign].end:
                moved = self.reaches[campaign].moved(dynamics.system.mesh, newborns)
                source = dynamics.pack(moved, np.zeros(len(self.problem.infected_pools)))
                residual[piece] += np.outer(self.times.element.lift / self.times.widths[piece], source)
        return residual.reshape(self.states.shape)


def _reaches(problem: Problem) -> dict[Round, _Reach]:
    """Empty unless there are jumps that can be followed."""
    rounds = problem.schedule.rounds if problem.schedule else ()
    # Where the uninfected differ in their vital rates, the population's growth would vary along a characteristic.
    well = np.flatnonzero(~problem.infected).tolist()
    own_rates = problem.excess_mortality.keys() & well or len({problem.fertility.get(i) for i in well}) > 1
    if own_rates or not any(len(campaign.breaks) for campaign in rounds):
        return {}
    reaches = {campaign: _Reach(problem, campaign) for campaign in rounds}
    return reaches if 0 < max(own.end / own.period for own in reaches.values()) < _MOST_PERIODS else {}


def has_jumps(problem: Problem) -> bool:
    return bool(_reaches(problem))


def through_jumps(problem: Problem, edges: Array) -> Array:
    """With an edge at each jump that a campaign finds, and short panels where the jumps are made."""
    if not (reaches := _reaches(problem).values()):
        return edges
    period = max(own.period for own in reaches)
    oldest = max(own.end for own in reaches) + period
    jumps = np.unique(np.concatenate([own.jumps[own.jumps < oldest] for own in reaches]).round(11))
    edges = merge(edges, jumps if len(jumps) < _MOST_PANELS else [], end=problem.host.end)
    widest = max(period / 3, oldest / _MOST_PANELS)
    edges = merge(edges, [oldest] if np.abs(edges - oldest).min() > widest / 4 else [], end=problem.host.end)
    return split(edges, np.where(edges[1:] < oldest + widest / 4, np.ceil(np.diff(edges) / widest - 1e-9), 1))


def with_exact_campaigns(guess: Cycle) -> Cycle:
    reaches = _reaches(guess.problem)
    return Campaigned(guess.dynamics, guess.times, guess.states, reaches=reaches) if reaches else guess
