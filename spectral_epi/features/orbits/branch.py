"""Follow the orbits born at a Hopf point, each converged and with its multipliers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.periodic.cells import TooLarge
from age_operators.structured.resolvent import Resolvent
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.periodic.accuracy import Converged, Refinement
from spectral_epi.periodic.branch import Tracker, distance, while_shrinking
from spectral_epi.periodic.cycle import Cycle, time_mesh
from spectral_epi.periodic.family import Family
from spectral_epi.periodic.meshes import data_edges, oscillating_edges
from spectral_epi.periodic.newton import Direction
from spectral_epi.steady.coordinates import LogCoordinates
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.family import LENGTH, Axis
from spectral_epi.steady.newton import carry

_FIRST_AMPLITUDE, _SIZE = 0.05, 8
_HALVINGS = 11  # down to an amplitude of 1e-4, below which a multiplier can seldom be told from 1
_FOR_CRITICALITY = 1e-5  # the loosest tolerance, as the smallest orbits have a multiplier very near 1


def force_amplitude(cycle: Cycle) -> float:
    """The standard deviation in time of the logarithm of the force."""
    problem = cycle.problem
    x = cycle.dynamics.channels(cycle.system, cycle.states)[:, problem.layout.forces]
    logs = np.log(np.maximum(x @ LogCoordinates(problem).to_positive.T, 1e-300))
    return float(np.sqrt(cycle.mean((logs - cycle.mean(logs)) ** 2).mean()))


def _limit(before: Cycle, last: Cycle) -> float:
    return while_shrinking(before, last, (before.amplitude, last.amplitude), _FIRST_AMPLITUDE)


@dataclass(frozen=True, eq=False)
class Follower:
    family: Family
    axis: Axis
    tol: float

    def orbit(self, guess: Cycle, normal: Direction | None, within: float = np.inf) -> Converged | None:
        """None if there is no orbit `within` this distance of the guess."""
        found = Refinement(self.family, self.tol, 1, normal).converged(guess) or None
        near = found and distance(guess, found.cycle) <= within and found.cycle.amplitude > guess.amplitude / 2
        return found if near else None

    def at(self, position: float, before: Cycle, after: Cycle) -> Converged | None:
        """The orbit at a given position, between two points of the branch."""
        guess = Tracker(self.family, 1e-6).at(position, before, after)
        return self.orbit(guess, None, 0.3 * guess.amplitude) if guess else None

    def origin(self, equilibrium: Equilibrium, value: float, frequency: float) -> tuple[Cycle, Array]:
        """The steady state as a cycle, and its critical mode as a change in the coordinates of unit amplitude."""
        position, times = self.axis.position(value), time_mesh(np.linspace(0, 2 * np.pi / frequency, 5), _SIZE)
        own = self.family.at(position)

        def steady(edges: Array) -> Cycle:
            dynamics = own.dynamics(edges, _SIZE)
            state = dynamics.state_of(dynamics.system.at(carry(equilibrium.fine.x, equilibrium.problem, own.problem)))
            return Cycle(dynamics, times, np.tile(state, (times.nodes.size, 1)), position)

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

    def onwards(self, cycles: list[Cycle]) -> Iterator[Converged | str]:
        """The orbits after the given ones, and last of all why there are no more."""
        cycles = list(cycles)
        try:
            for guess in Tracker(self.family, 1e-3, smooth=3 * self.tol).steps(cycles, _limit):
                normal = Direction.between(cycles[-1], guess) if 0 < guess.position < LENGTH else None
                try:
                    found = self.orbit(guess, normal, 0.3 * distance(cycles[-1], guess) + 0.003)
                    if found and not 0 <= found.cycle.position <= LENGTH:
                        found = self.at(float(np.clip(found.cycle.position, 0, LENGTH)), cycles[-1], found.rough.cycle)
                except (AccuracyError, ModelError):
                    found = None
                if found:
                    yield found
                    cycles.append(found.rough.cycle)
        except TooLarge:
            yield "resolution"
        else:
            yield "range" if not 0 < cycles[-1].position < LENGTH else "lost" if _limit(*cycles[-2:]) else "hopf"
