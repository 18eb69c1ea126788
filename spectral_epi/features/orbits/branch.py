"""Follow the orbits born at a Hopf point, each converged and with its multipliers."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.structured.resolvent import Resolvent
from spectral_epi.curves.axis import LENGTH, Axis
from spectral_epi.curves.curve import End, Limit, Stop, attempt
from spectral_epi.curves.events import Unresolved
from spectral_epi.curves.follow import follow
from spectral_epi.periodic.accuracy import Converged, Refinement
from spectral_epi.periodic.branch import CONTROL, MISS, Tip, Tracker, distance, vanishing
from spectral_epi.periodic.cycle import Cycle, time_mesh
from spectral_epi.periodic.doubling import odd_amplitude
from spectral_epi.periodic.family import Family
from spectral_epi.periodic.meshes import data_edges, oscillating_edges
from spectral_epi.periodic.newton import Direction
from spectral_epi.steady.coordinates import LogCoordinates
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.newton import carry

from ..continuation.periodic.branch import ROUGH, ConvergedBranch, SampledBranch, StateTip
from ..continuation.periodic.events import FIRST_ODD, Event, doubled_start, multiplier_crossings

_log = logging.getLogger(__name__)

_FIRST_AMPLITUDE = 0.05  # of the logarithm of the force: small enough for the normal form, as a rule
_SIZE = 8  # nodes in a panel and in a quarter of the period, for a guess that is a sine
_HALVINGS = 11  # down to an amplitude of 1e-4, below which a multiplier can seldom be told from 1
_FOR_CRITICALITY = 1e-5  # the loosest tolerance, as the smallest orbits have a multiplier very near 1


def force_amplitude(cycle: Cycle) -> float:
    """The standard deviation in time of the logarithm of the force or, without a disease, of the population."""
    problem = cycle.problem
    if problem.by_size:
        return cycle.amplitude
    x = cycle.dynamics.channels(cycle.system, cycle.states)[:, problem.layout.forces]
    logs = np.log(np.maximum(x @ LogCoordinates(problem).to_positive.T, 1e-300))
    return float(np.sqrt(cycle.mean((logs - cycle.mean(logs)) ** 2).mean()))


_HOPF = vanishing("hopf", lambda cycle: cycle.amplitude, _FIRST_AMPLITUDE)
_HALVES = vanishing("halves", odd_amplitude, FIRST_ODD)
Item = Converged | Event | Unresolved[StateTip] | Stop


@dataclass(frozen=True, eq=False)
class Follower:
    family: Family
    axis: Axis
    tol: float

    def orbit(self, guess: Cycle, normal: Direction | None) -> Converged | Failure:
        """One of half the amplitude of the guess is on its way to the steady state, which solves the same equations."""
        found = Refinement(self.family, self.tol, 1, normal).converged(guess)
        return Failure(Cause.STRAYED) if found and found.cycle.amplitude <= guess.amplitude / 2 else found

    def at(self, position: float, before: Cycle, after: Cycle) -> Converged | Failure:
        """The orbit at a given position, between two points of the branch."""
        if isinstance(guess := Tracker(self.family, 1e-6).at(position, before, after), Failure):
            return guess
        found = self.orbit(guess, None)
        return Failure(Cause.STRAYED) if found and distance(guess, found.cycle) > MISS * guess.amplitude else found

    def origin(self, equilibrium: Equilibrium, value: float, frequency: float) -> tuple[Cycle, Array]:
        """The steady state as a cycle, and its critical mode as a change in the coordinates of unit amplitude."""
        position, times = self.axis.position(value), time_mesh(np.linspace(0, 2 * np.pi / frequency, 5), _SIZE)
        own = self.family.at(position)

        def steady(edges: Array) -> Cycle:
            dynamics = own.dynamics(edges, _SIZE, "search")
            state = dynamics.state_of(dynamics.system.at(carry(equilibrium.fine.x, equilibrium.problem, own.problem)))
            return Cycle.constant(dynamics, times, state, position)

        cycle = steady(oscillating_edges(steady(data_edges(own.problem, _SIZE, 1e-6)), _SIZE, 1e-5, True))
        operator = cycle.dynamics.jacobian(cycle.dynamics.system, cycle.states[0])
        resolvent, vector = Resolvent(operator, frequency * (1e-4 + 1j)), cycle.states[0] + 0j
        for _ in range(4):  # inverse iteration
            vector = resolvent.solve(vector.reshape(operator.state_shape)).ravel()
            vector /= vector @ cycle.dynamics.cases / cycle.cases[0]
        step = cycle.in_coordinates(np.outer(np.exp(1j * frequency * times.nodes.ravel()), vector).real)
        return cycle, step * 1e-4 / force_amplitude(cycle.at(cycle.coordinates + 1e-4 * step))

    def shrinking(self, origin: Cycle, mode: Array) -> Iterator[Converged]:
        """Orbits ever closer to the Hopf point, each half the size of the one before."""
        normal, strict = Direction(origin, origin.split(mode)[1]), replace(self, tol=min(self.tol, _FOR_CRITICALITY))
        for amplitude in 2 * _FIRST_AMPLITUDE / 2.0 ** np.arange(_HALVINGS):
            if found := strict.orbit(origin.at(origin.coordinates + amplitude * mode), normal):
                yield found
            else:
                _log.info("No orbit of amplitude %.2g was found: %s", amplitude, found)

    def onwards(self, origin: Cycle, first: list[Converged], steps: int) -> Iterator[Item]:
        """The branch from its `first` two orbits on, to at most `steps` in all, and then why there are no more."""
        cycles = (origin, *(found.rough.cycle for found in first))
        inside = [found for found in first if 0 <= found.cycle.position <= LENGTH]
        yield from inside
        if not first:
            yield Stop(End.LOST)
        elif first[-1] not in inside:
            edge = float(np.clip(first[-1].cycle.position, 0, LENGTH))
            if isinstance(last := self.at(edge, cycles[len(inside)], cycles[len(inside) + 1]), Failure):
                yield Stop(End.LOST, last)
            else:
                yield last
                yield Stop(End.RANGE)
        else:
            yield from self._followed(StateTip(cycles, state=first[-1]), steps - len(inside), ConvergedBranch, _HOPF)

    def doubled(self, event: Event, steps: int) -> Iterator[Item]:
        """The branch from a period doubling."""
        if isinstance(start := attempt(lambda: doubled_start(event, self.family, self.orbit)), Failure):
            yield Stop(End.RESOLUTION if start.cause is Cause.TOO_LARGE else End.LOST, start)
            return
        yield start.state
        yield from self._followed(start, steps - 1, SampledBranch, _HALVES)

    def _followed(self, start: StateTip, steps: int, kind: type[ConvergedBranch], limit: Limit[Tip]) -> Iterator[Item]:
        curve = kind(Tracker(self.family, ROUGH), replace(CONTROL, most=steps), solve=self.orbit)
        test = partial(multiplier_crossings, refinement=Refinement(self.family, self.tol), tol=self.tol)
        for item in follow(curve, start, start.stride, [test], [limit]):
            yield item.state if isinstance(item, StateTip) else item
