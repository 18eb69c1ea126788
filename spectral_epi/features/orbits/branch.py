"""Follow the orbits born at a Hopf point, each converged and with its multipliers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.harmonics import resampled
from spectral_epi.base.errors import AccuracyError
from spectral_epi.solver.coordinates import LogCoordinates
from spectral_epi.solver.discretization import Discretization
from spectral_epi.solver.equilibrium import Equilibrium
from spectral_epi.solver.family import LENGTH, Axis

from .floquet import multiplier_floor, multipliers
from .harmonic_balance import Balance
from .orbit import Cycle, TooSharp, coordinates, correct, equations_near

_FIRST_AMPLITUDE = 0.05
_LONGEST = 0.7  # step, in the metric of `Cycle`
_FEWEST = 6  # harmonics


def _least(series: Array) -> Array:
    """The least value of each row of a finely sampled periodic function, from the parabola through three samples."""
    at = series.argmin(axis=1)[:, None] + np.arange(-1, 2)
    left, middle, right = np.take_along_axis(series, at % series.shape[1], axis=1).T
    return middle - (right - left) ** 2 / (8 * (left - 2 * middle + right) + 1e-300)


@dataclass(frozen=True, eq=False)
class Measured:
    """An orbit at one resolution."""

    cycle: Cycle
    masses: Array
    growth_rate: float
    remaining: float  # of Newton's method

    def shares(self, count: int) -> Array:
        """(compartment, time), with all the infected together as a last row."""
        masses = resampled(self.masses, count)
        return np.vstack([masses, masses[self.cycle.coords.problem.infected].sum(axis=0)]) / masses.sum(axis=0)

    @cached_property
    def extremes(self) -> Array:
        shares = self.shares(2**16)
        return np.array([_least(shares), -_least(-shares)])


@dataclass(frozen=True, eq=False)
class Found:
    fine: Measured
    rough: Measured
    multipliers: Array
    multiplier_errors: Array
    floor: float
    complete: bool

    @property
    def cycle(self) -> Cycle:
        return self.fine.cycle


def extreme_errors(fine: Measured, rough: Measured) -> Array:
    noise = (10 * fine.remaining + 1e-11) * np.abs(fine.extremes) + 1e-14 * fine.extremes[1]
    return np.abs(fine.extremes - rough.extremes) + noise


def discrepancy(fine: Measured, rough: Measured) -> float:
    shares = extreme_errors(fine, rough) / (np.abs(fine.extremes) + 1e-300)
    return float(max(shares.max(), np.abs(fine.cycle.scalars - rough.cycle.scalars).max()))


def distance(one: Cycle, other: Cycle) -> float:
    return float(np.sqrt((one.vector - other.like(one)) ** 2 @ one.metric))


def _through(cycles: Sequence[Cycle], length: float) -> Cycle:
    """The point at `length` past the last, on the polynomial through the cycles."""
    last = cycles[-1]
    lengths = np.cumsum([0.0, *map(distance, cycles[1:], cycles[:-1])])
    weights = np.linalg.inv(np.vander(lengths - lengths[-1] - length))[-1]
    return last.at(weights @ np.array([cycle.like(last) for cycle in cycles]))


@dataclass(frozen=True, eq=False)
class Follower:
    discretization: Discretization
    axis: Axis
    tol: float

    @property
    def _size(self) -> int:
        return int(np.clip(round(5 - np.log10(self.tol)), 9, 15))

    def _solve(self, guess: Cycle, behind: Cycle | None, harmonics: int, size: int) -> tuple[Measured, Balance] | None:
        equations = equations_near(self.discretization, self.axis, guess, harmonics, size, size == self._size)
        found = correct(equations, guess.on(equations.coords, 2 * harmonics + 1), behind, max(self.tol / 300, 1e-11))
        if found is None:
            return None
        cycle, balance, remaining = found
        return Measured(
            cycle, balance.masses, balance.system.problem.host.growth_rate + balance.shift, remaining
        ), balance

    def orbit(self, guess: Cycle, behind: Cycle | None, harmonics: int, within: float = np.inf) -> Found | None:
        """Refine until two resolutions agree. None if there is no orbit `within` this distance of the guess."""
        harmonics, size = max(harmonics, _FEWEST), self._size
        fine, rough, error = self._solve(guess, behind, harmonics, size), None, np.inf
        if fine is None or distance(fine[0].cycle, guess) > within or fine[0].cycle.amplitude < guess.amplitude / 2:
            return None
        while error > self.tol and size < self._size + 6:
            cycle = fine[0].cycle
            harmonics, size = max(int(1.15 * harmonics) + 2, cycle.harmonics(self.tol / 3)), size + 2
            # The plane keeps its normal, so that the two resolutions differ only by their errors.
            shifted = behind and cycle.at(cycle.vector - guess.like(cycle) + behind.like(cycle))
            try:
                finer = self._solve(cycle, shifted, harmonics, size)
            except TooSharp:
                if rough is None:
                    raise
                break
            if finer is None:
                break
            rough, fine, error = fine, finer, discrepancy(finer[0], fine[0])
        if rough is None:
            return None
        accuracy = min(self.tol, 1e-5) / 3
        values, errors, complete = multipliers(fine[1], accuracy)
        others = multipliers(rough[1], accuracy, checking=True)[0]
        errors += np.abs(values[:, None] - others).min(axis=1, initial=np.inf) + 10 * fine[0].remaining * np.abs(values)
        kept = (np.abs(values) > 1.01 * multiplier_floor(fine[1])) | (
            errors < 0.01
        )  # only the wanted must have a partner
        values, errors = values[kept], np.minimum(errors[kept], 1e300)
        return Found(fine[0], rough[0], values, errors, multiplier_floor(fine[1]), complete)

    def at(self, position: float, before: Cycle, after: Cycle, depth: int = 0) -> Found | None:
        """The orbit at a given position, between two points of the branch."""
        share = (position - before.position) / (after.position - before.position)
        if min(before.amplitude, after.amplitude) < 1e-9:  # from a Hopf point the amplitude grows as a square root
            share = np.sqrt(share) if before.amplitude < after.amplitude else 1 - np.sqrt(1 - share)
        vector = (1 - share) * before.like(after) + share * after.vector
        guess, harmonics = (
            after.at(np.r_[vector[:-1], position]),
            max(c.harmonics(self.tol / 3) for c in (before, after)),
        )
        found = self.orbit(guess, None, harmonics, min(0.5 * distance(after, before), 0.5 * guess.amplitude))
        if found is not None or depth == 5:
            return found
        middle = self._solve(
            after.at((before.like(after) + after.vector) / 2), before, max(harmonics, _FEWEST), self._size
        )
        if middle is None:
            return None
        cycle = middle[0].cycle
        ends = (before, cycle) if (cycle.position - position) * (before.position - position) <= 0 else (cycle, after)
        return self.at(position, *ends, depth + 1)

    def origin(self, equilibrium: Equilibrium, value: float, frequency: float) -> tuple[Cycle, Array]:
        """The steady state as a cycle, and its critical mode as a change of unit amplitude."""
        problem, x, count = self.discretization.problem, equilibrium.fine.x, 2 * _FEWEST + 1
        rows, coords = problem.rank + len(problem.newborns), LogCoordinates(problem)
        scalars = np.array(
            [x[rows:].sum() * problem.host.mean_age, np.log(2 * np.pi / frequency), self.axis.position(value)]
        )
        steady = Cycle(coords, coordinates(coords, np.repeat(x[:rows, None], count, axis=1)), scalars)
        equations = equations_near(self.discretization, self.axis, steady, _FEWEST, self._size + 2, False)
        steady = steady.on(equations.coords, count)
        balance, wave = equations.balance(steady), np.exp(2j * np.pi * np.arange(count) / count)
        jacobian = equations.jacobian(steady, balance, equations.residual(steady, balance), False)[:-1, :-3]
        rows = len(steady.signal)
        first = np.einsum("s,asbt,t->ab", wave.conj(), jacobian.reshape(rows, count, rows, count), wave)
        mode = np.outer(np.linalg.svd(first)[2][-1].conj(), wave).real
        return steady, mode / replace(steady, signal=mode).amplitude

    def smallest(self, origin: Cycle, mode: Array) -> Iterator[tuple[Found, Found]]:
        """Pairs of orbits, one twice the size of the other, ever closer to the Hopf point."""
        for amplitude in _FIRST_AMPLITUDE / 4.0 ** np.arange(3):
            small, large = (
                self.orbit(replace(origin, signal=origin.signal + size * mode), origin, _FEWEST, size)
                for size in (amplitude, 2 * amplitude)
            )
            if small and large:
                yield small, large

    def onwards(self, cycles: list[Cycle]) -> Iterator[Found | str]:
        """The orbits after the given ones, and last of all why there are no more."""
        cycles, length = list(cycles), 2 * distance(cycles[-1], cycles[-2])
        while length > 1e-3:
            last, before = cycles[-1], cycles[-2]
            stride = distance(last, before)
            if (shrinking := (before.amplitude - last.amplitude) / stride) > 0:
                if last.amplitude < 2 * _FIRST_AMPLITUDE and shrinking > 0.5:
                    yield "hopf"
                    return
                length = min(length, max(last.amplitude - _FIRST_AMPLITUDE, 0.5 * last.amplitude) / shrinking**0.25)
            guess = _through(cycles[-3:], length)
            had, has = (cycle.harmonics(self.tol / 3) for cycle in (before, last))
            harmonics = int(np.clip(has + (has - had) * length / stride, 0.7 * has, 2 * has)) + 1
            try:
                found = None if not 0 <= guess.position <= LENGTH else self.orbit(guess, last, harmonics, 0.3 * length)
                beyond = found.cycle if found else guess
                if not 0 <= beyond.position <= LENGTH:
                    found = self.at(float(np.clip(beyond.position, 0, LENGTH)), last, beyond, 5)
                    if found:
                        yield from (found, "range")
                        return
            except TooSharp:
                yield "resolution"
                return
            except AccuracyError:
                found = None
            if found is None:
                length /= 2
                continue
            yield found
            cycles.append(found.cycle)
            length = min(
                length * np.clip(np.sqrt(0.08 * length / (distance(found.cycle, guess) + 1e-12)), 0.6, 2), _LONGEST
            )
        yield "lost"
