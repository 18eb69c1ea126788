"""The cycles without disease of hosts and vectors that limit themselves: at every size, and with nobody.

A population is held at a mean size by a further death rate, which may be negative. That is its rate of growth there,
and the sizes at which it is zero are found as those of steady states are.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh
from age_operators.periodic.floquet import PeriodicSolver
from age_operators.periodic.operator import PeriodicOperator

from ..base.errors import AccuracyError
from ..curves.curve import attempt
from ..equations.problem import Problem
from ..steady.newton import disease_free
from ..steady.sizes import HOPELESS, Scan, Sizes
from . import meshes
from .cycle import Cycle, time_mesh
from .dynamics import Dynamics, has_field
from .invasion import Invasion
from .waves import ages_for_births, times_for_births

EXTINCT = -1  # as a `Problem.population`
_TOL, _STEPS = 1e-3, 30  # of Newton's last step, which leaves its square
_LONGEST, _SHORTEST = 2.5, 0.1  # steps in the logarithm of the size
_FIRST_SIZES = (0.0, -2.0, -5.0)
_LOST = "The cycles without disease could not be followed through all sizes. Simulate the model from given numbers."
_TILT = 0.3  # more could fold the sizes of an Allee effect in turn
_FEW = 1e-5
_ROUGHNESS, _MOST_PIECES = 0.02, 100  # of the mesh in time


def _scaled(cycle: Cycle, places: Array, factor: float) -> Cycle:
    return replace(cycle, states=cycle.states * np.where(places[cycle.dynamics.owners], factor, 1.0))


def _weights(cycle: Cycle) -> Array:
    """Of the ends of the pieces, in the trapezium rule for a mean."""
    return (cycle.times.widths + np.roll(cycle.times.widths, -1)) / (2 * cycle.period)


def _size(cycle: Cycle, places: Array) -> float:
    return float(_weights(cycle) @ cycle.ends(cycle.masses) @ places)


def _is_positive(cycle: Cycle, states: Array) -> bool:
    """But for the ripples that a coarse mesh leaves."""
    return bool(cycle.mean(states - 0.8 * np.abs(states)) @ cycle.dynamics.people > 0)


def _growing(cycle: Cycle, places: Array) -> tuple[float, Cycle]:
    """A guess at the rate and the cycle: the fastest mode of the flagged places, if crowding leaves that positive."""
    root = Invasion(cycle, places).rate(None, _TOL)
    if root.mode is None or not _is_positive(cycle, root.mode):
        return 0.0, cycle
    return -root.value, replace(cycle, states=np.where(places[cycle.dynamics.owners], root.mode, cycle.states))


@np.errstate(all="ignore")
def _held(cycle: Cycle, places: Array, aim: float, rate: float, time: float) -> tuple[float, Cycle] | None:
    """The death rate in the flagged places that holds their mean size near an `aim`, and the cycle; from guesses.

    Under strong crowding several rates may give one size. So the size is let rise with the rate, over a `time`.
    """
    dynamics, own = cycle.dynamics, places[cycle.dynamics.owners]
    components, pools = dynamics.own_parts(places)
    for _ in range(_STEPS):
        size = aim * np.exp(_TILT * np.arcsinh(rate * time))
        cycle = _scaled(cycle, places, size / _size(cycle, places))
        dying = cycle.states * own
        operator = (whole := cycle.operator()).discounted(rate * components, rate * pools)
        operator = PeriodicOperator.of(cycle.times, operator, whole.impulses)
        operator = operator.mixed(cycle.problem.by_channel([0.0] * len(dynamics.scales), operator.rank))
        rows = _weights(cycle)[:, None, None] * dynamics.people * own / size
        borders = (
            -dying[None] / cycle.period,
            rows,
            np.array([[-_TILT * time / np.hypot(1, rate * time) / cycle.period]]),
        )
        solver = PeriodicSolver(cycle.propagator(operator), cycle.entry_sizes, *borders)
        change, (more,) = solver.solve(cycle.residual() - rate * dying, _TOL / 10)
        change[:, dynamics.infected] = 0
        if not np.isfinite(step := max(cycle.size_of(change), abs(more) / (1 + abs(rate) * cycle.period))):
            return None
        fall = float((-(change @ dynamics.to_masses) @ places / (cycle.masses @ places + _TOL * size)).max())
        length = 1 / max(1.0, 1.25 * fall)  # which keeps the population positive
        cycle, rate = replace(cycle, states=cycle.states + length * change), rate + length * more / cycle.period
        excess = meshes.roughness_in_time(cycle).max(axis=1) / _ROUGHNESS
        if step < 0.3 and excess.max() > 2 and cycle.times.panels < _MOST_PIECES:
            cycle = cycle.on(times=meshes.finer_times(cycle.times, excess))
        elif step < _TOL:
            return (rate, cycle.bare()) if _is_positive(cycle, cycle.states * own) else None
    return None


class _Sizes(Scan[Cycle]):
    """Of the flagged places, relative to theirs in the `start`. A generation takes about the given `time`."""

    def __init__(self, start: Cycle, places: Array, time: float) -> None:
        self._start, self._places, self._time = start, places, time
        self._solved: dict[float, tuple[float, Cycle]] = {}
        self._lost: set[float] = set()
        self.at = self._at

    def _held(self, log: float, rate: float, guess: Cycle) -> tuple[float, Cycle] | None:
        return (
            attempt(
                lambda: _held(guess, self._places, _size(self._start, self._places) * np.exp(log), rate, self._time)
            )
            or None
        )

    def _nearest(self, log: float) -> float:
        """Of the sizes that are solved. The first is the greatest at which crowding is weak enough for the `start`."""
        for own in () if self._solved else _FIRST_SIZES:
            start = (
                _growing(_scaled(self._start, self._places, np.exp(own)), self._places) if own else (0.0, self._start)
            )
            if found := self._held(own, *start):
                self._solved[own] = found
                break
        if not self._solved:
            raise AccuracyError(_LOST)
        return min(self._solved, key=lambda own: abs(own - log))

    def _solve(self, log: float) -> None:
        """From the nearest size that is known, by way of others if need be."""
        rate, guess = self._solved[near := self._nearest(log)]
        falling = any(own > near > log and rate < other for own, (other, _) in self._solved.items())
        blocked = any(min(near, log) <= own <= max(near, log) for own in self._lost)
        if blocked or (falling and np.expm1(rate * self._time) < HOPELESS):
            self._lost.add(log)
            return
        if abs(log - near) < _LONGEST and (found := self._held(log, rate, guess)):
            self._solved[log] = found
        elif abs(log - near) < _SHORTEST:
            self._lost.add(log)
        else:
            self._solve((near + log) / 2)
            self._solve(log)

    def _at(self, log: float) -> tuple[float, Cycle]:
        """Past a size that cannot be solved for, the surplus is taken to keep its sign, unless it then never ends."""
        if self._nearest(log) != log and log not in self._lost:
            self._solve(log)
        rate, cycle = self._solved[near := self._nearest(log)]
        if near < log and rate > 0:
            raise AccuracyError(_LOST)
        return float(np.expm1(min(rate * self._time, 10.0))) if log in self._solved or rate > 0 else -1.0, cycle


class Populations:
    """Those of one problem, on coarse meshes. They are found as they are asked for."""

    def __init__(self, problem: Problem) -> None:
        edges, times = meshes.search_edges(problem), meshes.first_times(problem, meshes.SEARCH_SIZE)
        if has_field(problem):
            edges = ages_for_births(problem, edges, meshes.SEARCH_SIZE, _TOL / 10)
            times = time_mesh(
                times_for_births(problem, times.edges, meshes.SEARCH_SIZE, _TOL / 10, 1), meshes.SEARCH_SIZE
            )
        self.problem, self.dynamics = problem, Dynamics(problem, problem.scales, edges, meshes.SEARCH_SIZE, "search")
        self.hosts = np.arange(len(problem.infected_places)) < problem.width
        system = self.dynamics.frozen(0.0)
        sizes = Sizes(system, np.zeros(system.rank), ~problem.infected)
        steady = [sizes.at(0.0)[1]] if problem.density_dependent else list(sizes.every()) if problem.totals else []
        steady = steady or [disease_free(system).x]
        amounts, self.vectors = self._pools(steady[0], times)
        states = (self.dynamics.state_of(system.at(x, amounts=amounts)) * ~self.dynamics.infected for x in steady)
        self._starts = [Cycle.constant(self.dynamics, times, state) for state in states]
        self._sizes = _Sizes(self._starts[0], self.hosts, problem.host.mean_age)
        self._found: list[Cycle] = []
        self._rest = self._every()

    def _pools(self, x: Array, times: Mesh) -> tuple[Array | None, list[tuple[Array, float]]]:
        """The greatest amounts that the rates of any time sustain; and the places and the lifetime of each vector."""
        systems = [self.dynamics.frozen(time) for time in times.nodes[:, ::2].ravel().tolist()]
        every = [pools for system in systems if self.problem.nonlinear_pools and (pools := system.feedback.pools)]
        if not every:
            return None, []
        amounts = np.nan_to_num([pools.steady(x) for pools in every]).max(axis=0)
        fed = np.any([pools.rates(np.r_[x, 0 * amounts])[1] > 0 for pools in every], axis=0)
        loops = [loop for loop in every[0].loops if not (loop & fed).any()]
        amounts = np.where(np.any(loops, axis=0) & (amounts <= 0), amounts.max() or 1.0, amounts)
        losses = -np.mean([pools.rates(np.r_[x, amounts])[0].diagonal() for pools in every], axis=0)
        return amounts, [(np.r_[~self.hosts[self.hosts], loop], float((1 / losses[loop]).sum())) for loop in loops]

    def _with_vectors(self, cycle: Cycle, vectors: list[tuple[Array, float]]) -> Iterator[Cycle]:
        """With each size of each."""
        if not vectors:
            yield cycle
            return
        (places, time), *others = vectors
        start = replace(cycle, states=np.where(places[self.dynamics.owners], self._starts[0].states[0], cycle.states))
        for found in _Sizes(start, places, time).every():
            yield from self._with_vectors(found, others)
        yield from self._with_vectors(_scaled(cycle, places, 0.0), others)

    def _every(self) -> Iterator[Cycle]:
        for cycle in self._sizes.every() if self.problem.density_dependent else self._starts:
            yield from self._with_vectors(cycle, self.vectors)

    def at(self, number: int) -> Cycle | None:
        """They are numbered from the greatest."""
        if number == EXTINCT:
            return next(self._with_vectors(_scaled(self._starts[0], self.hosts, 0.0), self.vectors))
        while len(self._found) <= number and (found := next(self._rest, None)):
            self._found.append(found)
        return next(iter(self._found[number:]), None)

    @property
    def every(self) -> list[Cycle]:
        self._found += self._rest
        return self._found

    @property
    def unlimited(self) -> bool:
        return self.problem.density_dependent and self._sizes.unlimited


_of_original = lru_cache(maxsize=16)(Populations)


def populations_of(problem: Problem) -> Populations:
    return _of_original((problem.original or problem).without_imports)


def has_healthy_cycle(problem: Problem) -> bool:
    return not problem.density_dependent or populations_of(problem).at(0) is not None


def is_dying_out(states: Array, dynamics: Dynamics) -> Array:
    """Flags those in which a density-dependent host is as good as extinct, beside the reference host."""
    return (np.abs(dynamics.total(states)) < _FEW) & dynamics.problem.density_dependent


def empty_vectors(cycle: Cycle) -> list[Array]:
    """The places of each that it lacks."""
    vectors = populations_of(cycle.problem).vectors if cycle.problem.nonlinear_pools else []
    return [places for places, _ in vectors if not cycle.masses[:, places].any()]


def healthy_guess(dynamics: Dynamics, times: Mesh) -> Cycle:
    """At the cycle without disease that the problem's `population` names."""
    if not (problem := dynamics.problem).limits_itself:
        state = dynamics.state_of(disease_free(dynamics.frozen(0.0)))
        return Cycle.constant(dynamics, times, state * ~dynamics.infected)
    if (cycle := populations_of(problem).at(problem.population)) is None:
        raise AccuracyError(
            "Without disease the population has no periodic size: it dies out, or nothing limits its growth. "
            "Analyse it, or simulate it from given numbers."
        )
    return cycle.on(dynamics, times)
