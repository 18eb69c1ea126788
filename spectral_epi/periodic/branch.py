"""Follow a branch of periodic solutions by arclength, on meshes that adapt along it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh

from ..base.errors import AccuracyError, ModelError
from . import meshes
from .cycle import Cycle, switches
from .family import Family
from .newton import Direction, corrected

_SHORTEST = 3e-4
_RARE = 1e-4  # of a strain, beside its level earlier on a branch
_MISS = 0.3  # how far a solution may be from its guess, as a share of the step


def distance(one: Cycle, other: Cycle) -> float:
    return Direction.between(one, other).length


def combination(family: Family, cycles: Sequence[Cycle], weights: Sequence[float]) -> Cycle:
    """Of their coordinates, periods and positions, on the meshes of the last."""
    last = cycles[-1]
    mixed = last.at(np.tensordot(weights, [cycle.on(last.dynamics, last.times).coordinates for cycle in cycles], 1))
    if last.forcing_period is None:
        mixed = mixed.stretched(float(np.exp(np.dot(weights, np.log([cycle.period for cycle in cycles])))))
    return family.moved(mixed, float(np.dot(weights, [cycle.position for cycle in cycles])))


def _extrapolation(cycles: Sequence[Cycle], length: float) -> list[float]:
    """The weights of the point at about `length` past the last, on the polynomial through the cycles.

    Near a fold or a branching point, the position is a parabola in the state, so the state alone measures the way.
    """
    chords = list(map(Direction.between, cycles[:-1], cycles[1:]))
    lengths, speeds = [chord.length for chord in chords], [chord.in_state / chord.length for chord in chords]
    if min(speeds) > 0.005 and max(speeds) > 1.15 * min(speeds):
        length = chords[-1].in_state * min(length / lengths[-1], 2.0)
        lengths = [chord.in_state for chord in chords]
    along = np.cumsum([0.0, *lengths])
    return np.linalg.inv(np.vander(along - along[-1] - length))[-1].tolist()


def _leads_on(before: Cycle, last: Cycle, found: Cycle) -> bool:
    """Whether a step goes away from the solution before. At a fold the position comes back, but the state does not."""
    old, new = Direction.between(last, before), Direction.between(found, before)
    return new.in_state > old.in_state or abs(new.position) > abs(old.position)


def _joined(cycle: Cycle, excess: np.ndarray) -> Mesh:
    """With pairs of pieces joined where both are much finer than they need be."""
    times, fixed, kept = cycle.times, switches(cycle.problem, cycle.period), np.ones(cycle.times.panels + 1, dtype=bool)
    longest = (cycle.forcing_period or cycle.period) / 4
    for k in range(1, times.panels):
        width = times.edges[k + 1] - times.edges[k - 1]
        growth = (width / times.widths[k - 1 : k + 1]) ** (times.element.size - 1)
        free = kept[k - 1] and width < 1.001 * longest and np.abs(fixed - times.edges[k]).min() > 1e-9 * longest
        kept[k] = not (free and (excess[k - 1 : k + 1] * growth).max() < 0.2)
    return Mesh(times.edges[kept], times.element)


@dataclass(frozen=True, eq=False)
class Tracker:
    """Solves roughly, to `tol` in Newton's method, on the mesh in age of the cycles that it is given."""

    family: Family
    tol: float = 1e-4
    longest: float = 0.7  # of a step, which may be more where the troughs are deep
    smooth: float = 0.03  # pieces of the period are joined while their roughness stays well below this

    def solved(self, guess: Cycle, normal: Direction | None = None, steps: int = 8) -> Cycle | None:
        """With the mesh in time refined until it fits."""
        for _ in range(6):
            if not (found := corrected(guess, self.tol, self.family, normal, steps=steps)):
                return None
            cycle = found.cycle
            excess = meshes.roughness_in_time(cycle).max(axis=1) / 0.03
            if excess.max() < 2 or cycle.times.panels > 400:
                break
            guess = cycle.on(times=meshes.finer_times(cycle.times, excess))
        return cycle

    def at(self, position: float, before: Cycle, after: Cycle, depth: int = 0) -> Cycle | None:
        """The solution at a position between two of the branch."""
        share, apart = (position - before.position) / (after.position - before.position), distance(before, after)
        if after.forcing_period is None and min(before.amplitude, after.amplitude) < 1e-9:
            # From a Hopf point the amplitude grows as a square root.
            share = np.sqrt(share) if before.amplitude < after.amplitude else 1 - np.sqrt(1 - share)
        guess = self.family.moved(combination(self.family, [before, after], [1 - share, share]), position)
        found, within = self.solved(guess), 0.4 * min(apart, np.inf if after.forcing_period else guess.amplitude)
        if found and distance(guess, found) < within:
            return found
        if depth == 6 or (middle := self.between(before, after, 0.5)) is None:
            return None
        ends = (before, middle) if (middle.position - position) * (before.position - position) <= 0 else (middle, after)
        return self.at(position, *ends, depth + 1)

    def between(self, before: Cycle, after: Cycle, share: float, normal: Direction | None = None) -> Cycle | None:
        """In a plane across the chord from one to the other, by default at right angles."""
        guess = combination(self.family, [before, after], [1 - share, share])
        return self.solved(guess, normal or Direction.between(before, after), 12)

    def _step(self, cycles: Sequence[Cycle], length: float) -> tuple[Cycle, float] | None:
        """The next solution, which may be at an end of the range, and its distance from the guess over the step."""
        last, (low, high), weights = cycles[-1], self.family.ends, _extrapolation(cycles, length)
        position = float(np.dot(weights, [cycle.position for cycle in cycles]))
        if not low <= position <= high:
            edge = float(np.clip(position, low, high))
            weights = _extrapolation(cycles, length * (edge - last.position) / (position - last.position))
            mixed = [replace(cycle, position=last.position) for cycle in cycles]
            guess = self.family.moved(combination(self.family, mixed, weights), edge)
            found = self.solved(guess)
        else:
            guess = combination(self.family, cycles, weights)
            guess = guess.on(times=_joined(guess, meshes.roughness_in_time(guess).max(axis=1) / self.smooth))
            found = self.solved(guess, Direction.between(last, guess))
        if found is None or (miss := distance(guess, found) / max(length, distance(last, guess))) > _MISS:
            return None
        if not _leads_on(cycles[-2], last, found):
            return None
        if not low <= found.position <= high:
            found = self.at(float(np.clip(found.position, low, high)), last, found, 5)
        return (found, miss) if found else None

    def _closer(self, known: list[Cycle], length: float) -> list[Cycle]:
        """With a solution about `length` behind the last, as a long chord does not show the direction at its end."""
        chord = distance(*known[-2:])
        behind = self.between(known[-2], known[-1], 1 - length / chord) if length < chord / 3 else None
        return [behind, known[-1]] if behind and distance(behind, known[-1]) < chord else known

    def steps(self, cycles: list[Cycle], limit: Callable[[Cycle, Cycle], float] | None = None) -> Iterator[Cycle]:
        """The solution after the last of `cycles`, up to an end of the range or to where the branch is lost.

        The caller appends each, perhaps on better meshes, or else the step is halved. `limit` gives a bound on the
        next step from the last two solutions.
        """
        length, (low, high) = 2 * distance(cycles[-2], cycles[-1]), self.family.ends
        known = cycles[-3:]
        while length > _SHORTEST and low < cycles[-1].position < high:
            longest = self.longest * (1 + cycles[-1].amplitude / 4)
            length, count = min(length, longest, limit(*cycles[-2:]) if limit else np.inf), len(cycles)
            try:
                found = self._step(known := self._closer(known, length), length) if length else None
            except (ModelError, AccuracyError):
                found = None
            if found:
                yield found[0]
            if accepted := found and len(cycles) > count:
                known = [*known[-2:], cycles[-1]]
                length = min(max(length, distance(*cycles[-2:])), 2 * distance(*cycles[-2:]))
            length *= float(np.clip(np.sqrt(0.11 / (found[1] + 1e-12)), 0.6, 2)) if found and accepted else 0.5


def lost_strains(first: Cycle, last: Cycle) -> Array:
    """Flags those that have become so rare that the branch is about to meet the states without them."""
    return last.mean(last.by_strain) < _RARE * first.mean(first.cases_by_strain(last))


def while_shrinking(before: Cycle, last: Cycle, amplitudes: tuple[float, float], least: float) -> float:
    """A bound on the next step, so that an amplitude does not pass through zero. It is zero once that is near."""
    shrinking = (amplitudes[0] - amplitudes[1]) / distance(before, last)
    if shrinking <= 0:
        return np.inf
    if amplitudes[1] < 2 * least and shrinking > 0.5:
        return 0.0
    return float(max(amplitudes[1] - least, 0.5 * amplitudes[1]) / shrinking**0.25)
