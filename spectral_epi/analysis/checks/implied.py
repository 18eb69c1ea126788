"""What a model's inputs imply, found without solving it: the numbers by which a mistake in them shows."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured.graphs import links_of, reachability
from spectral_epi.base.estimate import Estimate
from spectral_epi.equations.clocks import on_steady_stays
from spectral_epi.equations.coefficients.ageless_host import AgelessHost
from spectral_epi.equations.coefficients.host import Host
from spectral_epi.equations.coefficients.kernels import band_matrix
from spectral_epi.equations.coefficients.rates import AgeRate
from spectral_epi.equations.meshing import first_edges
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.spaces.ageless import AgelessSpace
from spectral_epi.model.compiled import CompiledForce
from spectral_epi.model.durations import Duration
from spectral_epi.model.mixing import BandMatrix
from spectral_epi.model.parser import DAYS

from .result import Mixing

LONGEST_LIFE = 150  # of people, in years


def human_span(problem: Problem) -> bool:
    """Whether the ages could be those of people, in years."""
    return problem.host.unbounded or not problem.host.ages or 45 <= problem.host.end <= LONGEST_LIFE


def reachable(count: int, moves: Iterable[tuple[int, int]]) -> Array:
    """Among `count` places, reach[i, j] is true if a chain of `moves` (from, to), perhaps empty, leads from j to i."""
    return reachability(links_of(count, moves))


def without_infection(problem: Problem, parameters: Mapping[str, float]) -> dict[str, Any]:
    """The values of the names in a rate, at the problem's probes and with no force acting."""
    return {**parameters, "a": problem.probes, **dict.fromkeys(problem.model.forces, 0.0)}


@dataclass(frozen=True)
class Life:
    expectancy: Estimate
    survivors: float  # the share of newborns who reach the last age
    net_reproduction: Estimate | None
    fertile_age: float | None  # the mean of the fertility schedule, whatever the mortality


@lru_cache(maxsize=8)  # the points of a sweep share their host
def life_of(host: Host) -> Life:
    if isinstance(host, AgelessHost):
        return Life(Estimate(math.inf if host.closed else host.size, 0.0), 0.0, None, None)

    def integrals(size: int) -> Array:
        mesh = host.quadrature(size=size)
        alive = np.exp(host.log_survival(mesh.nodes))
        births = host.fertility(mesh.nodes) if host.fertility else 0 * alive
        return (np.array([alive, alive * births, births, births * mesh.nodes]) * mesh.weights).sum(axis=(1, 2))

    fine = integrals(20)
    errors = np.abs(fine - integrals(14)) + 1e3 * EPS * fine
    last = np.array([1 - 1e-3, 1 - 1e-12]) * host.end
    logs = host.log_survival(last)
    survivors = math.exp(logs[1])
    if host.unbounded:  # a growing population is cut off where many still live; carry on at the last hazard
        hazard = (logs[0] - logs[1]) / (last[1] - last[0])
        beyond = survivors / hazard if hazard > 0 else math.inf if survivors > 1e-200 else 0.0
        fertility = float(host.fertility(last)[1]) if host.fertility else 0.0
        tails = np.array([beyond, beyond * fertility if fertility else 0.0, 0, 0])
        fine, errors = fine + tails, errors + tails
    if not host.fertility:
        return Life(Estimate(fine[0], errors[0]), survivors, None, None)
    return Life(Estimate(fine[0], errors[0]), survivors, Estimate(fine[1], errors[1]), float(fine[3] / fine[2]))


def _asymmetry(matrix: Array, shares: Array) -> float:
    """The share of all contacts that the other side does not report: 0 if reciprocal, and at most 1."""
    totals = matrix * shares[:, None]
    return float(np.abs(totals - totals.T).sum() / (2 * totals.sum())) if totals.any() else 0.0


def mixing_of(problem: Problem, force: CompiledForce, parameters: Mapping[str, float]) -> Mixing:
    if not isinstance(force.kernel, BandMatrix):
        return Mixing(None, (), None, None, None)
    ages, matrix = band_matrix(force, parameters, problem.host.end)
    kept, dropped = tuple(ages.tolist()), tuple(force.kernel.ages[len(ages) :].tolist())
    if not force.kernel.contacts:
        return Mixing(kept, dropped, None, None, None)
    shares = problem.host.shares(ages)
    daily = float(shares @ matrix.sum(axis=1)) / DAYS
    return Mixing(kept, dropped, daily, _asymmetry(matrix, shares), _asymmetry(matrix.T, shares))


@dataclass(frozen=True, eq=False)
class Course:
    """An infection's course if every rate were its mean over the ages of the population, and nobody died otherwise."""

    rates: dict[tuple[int, int], float]  # of the flows, with no force acting
    risk: Array  # each compartment's rate of infection under a unit force
    times: Array  # that a case spends in each compartment, before any relapse
    infectious: Array  # a flag for each compartment
    relapses: bool  # whether a case can cease to be infectious, and become so again

    @property
    def infectious_period(self) -> float:
        return float(self.times[self.infectious].sum())

    @property
    def latent_period(self) -> float:
        """The time infected but not infectious."""
        return float(self.times[~self.infectious].sum())


def protective_flows(problem: Problem, course: Course) -> dict[tuple[int, int], AgeRate]:
    """Those that put the uninfected at less risk with no force acting."""
    return {
        (origin, target): flow
        for (origin, target), flow in problem.flows.items()
        if course.risk[target] < course.risk[origin]
        and not problem.infected[target]
        and course.rates[origin, target]
        and problem.cell_of[origin] == problem.cell_of[target]
    }


def _mean_rates_in_tau(problem: Problem) -> dict[tuple[int, int | None], float]:
    """The share of each compartment that is followed in tau that takes each exit in unit time, with no force acting.

    A duration with nothing to compete with keeps its own mean.
    """
    pairs = [
        (i, target)
        for i, stay in problem.stays.items()
        for target, term in stay.exits
        if len(stay.exits) > 1 or not isinstance(term, Duration)
    ]
    if not pairs:
        return {}
    space = AgelessSpace(problem, Mesh(first_edges(problem, 12, 1e-6), element("galerkin", 12)))
    none, one = dict.fromkeys(problem.model.forces, 0 * space.mesh.nodes), np.ones((1, 1))
    field = space.unforced.field(np.append(np.ones(problem.width), space.unforced.tails))
    return {
        pair: float(space.taking(problem, none, field, [pair], one) / space.masses(field)[pair[0]]) for pair in pairs
    }


def age_weights(problem: Problem) -> Array:
    """The share of the population that each of the problem's probes stands for."""
    ages = problem.probes
    weights = problem.host.profile(ages) * np.diff(np.r_[0, (ages[1:] + ages[:-1]) / 2, problem.host.end])
    return weights / weights.sum() if weights.any() else 1.0 * (ages == ages[0])


def course_of(problem: Problem) -> Course:
    ages, weights, infected, width = problem.probes, age_weights(problem), problem.infected, problem.width
    in_tau = _mean_rates_in_tau(problem)
    rates = {pair: in_tau.get(pair, float(flow(ages) @ weights)) for pair, flow in problem.flows.items()}
    deaths = {(i, None): in_tau.get((i, None), rate(ages) @ weights) for i, rate in problem.excess_mortality.items()}
    # A clock counts as its first place, with the mean rates of all.
    shares, first = on_steady_stays(problem, dict([*rates.items(), *deaths.items()])), np.arange(width)
    for places in problem.clock_places:
        first[places] = places[0]
    own, rates = rates, dict.fromkeys(rates, 0.0)
    for (origin, target), rate in own.items():
        if first[origin] != first[target] and (pair := (int(first[origin]), target)) in rates:
            rates[pair] += rate * shares[origin]
    risk, entering, none = np.zeros(width), np.zeros(width), dict.fromkeys(problem.model.forces, np.zeros(1))
    for (origin, target), flow in problem.driven.items():
        if infected[target] and not infected[origin]:
            slope = float((sum(problem.driven_rate(flow, ages, none)[1].values()) * weights).sum())
            risk[first[origin]] += slope * shares[origin]
            entering[target] += slope * shares[origin]
    moves, leaving = np.zeros((width, width)), np.zeros(width)
    for (origin, target), rate in rates.items():
        leaving[origin] += rate
        moves[target, origin] = rate * (infected[origin] and infected[target])
    for (origin, _), dying in deaths.items():
        leaving[first[origin]] += dying * shares[origin]
    infectious = np.isin(np.arange(width), [source for force in problem.forces for source in force.sources])
    # A move out of the infectious compartments that can lead back into them ends the first episode.
    remissions = (moves > 0) & np.outer(~infectious, infectious) & reachability(moves > 0).T
    moves[remissions] = 0
    reach = reachability(moves > 0)
    visited, ends = reach[:, entering > 0].any(axis=1), reach[leaving > moves.sum(axis=0) * (1 + 1e-12)].any(axis=0)
    lifelong = ~ends & (reach <= reach.T).all(axis=0)
    passing, times = visited & ~lifelong, np.where(visited & lifelong, np.inf, 0.0)
    times[passing] = np.linalg.solve((np.diag(leaving) - moves)[np.ix_(passing, passing)], entering[passing])
    return Course(rates, risk, times / (entering.sum() or 1.0), infectious, bool(remissions.any()))
