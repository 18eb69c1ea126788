"""Follow a branch of periodic solutions by arclength, on meshes that adapt along it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure

from ..curves.curve import Curve, Limit, Trial
from ..curves.follow import follow
from ..curves.steps import StepControl
from . import meshes
from .cycle import Cycle
from .family import Family
from .newton import Direction, corrected

MISS = 0.3  # how far a solution may be from its guess, as a share of the step
CONTROL = StepControl(shortest=3e-4, most=120, aim=0.11 / MISS, order=2, finest=2e-3)
_RARE = 1e-4  # of a strain, beside its level earlier on a branch
ROUGHNESS = 0.03  # of a piece of the period, which is enough to stay on a branch
_FIRST_STEP = 0.1  # along the axis, from a single solution
_AHEAD = np.geomspace(1e-3, 1.2, 150)  # points to choose a prediction from, as shares of the furthest
_RESONANCE = 0.7  # about the width of one, along a branch
_HALVINGS = 6  # of a chord, to get a guess at a given position


def distance(one: Cycle, other: Cycle) -> float:
    return Direction.between(one, other).length


def spans(one: float, other: float, position: float) -> bool:
    return min(one, other) <= position <= max(one, other)


def combination(family: Family, cycles: Sequence[Cycle], weights: Sequence[float]) -> Cycle:
    """Of their coordinates, periods and positions, on the meshes of the last."""
    last = cycles[-1]
    parts = zip(weights, cycles, strict=True)
    mixed = last.at(
        np.asarray(sum(weight * cycle.on(last.dynamics, last.times).coordinates for weight, cycle in parts))
    )
    if last.forcing_period is None:
        mixed = mixed.stretched(float(np.exp(np.dot(weights, np.log([cycle.period for cycle in cycles])))))
    shift = np.dot(weights, [cycle.position - last.position for cycle in cycles])  # exactly zero if they are level
    return family.moved(mixed, last.position + float(shift))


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


def _in_phase(orbit: Cycle, other: Cycle) -> Cycle:
    """Shifted in time to lie nearest the other. A shift is a solution too, so a prediction would carry on any drift,
    until the steps went only round the orbit."""
    slope, change = orbit.in_logs(orbit.derivative), Direction.between(other, orbit).logs
    return orbit.on(delay=-float(orbit.mean(change * slope).sum() / orbit.mean(slope**2).sum()))


def _leads_on(before: Cycle, last: Cycle, found: Cycle) -> bool:
    """Whether a step goes away from the solution before. At a fold the position comes back, but the state does not."""
    old, new = Direction.between(last, before), Direction.between(found, before)
    return new.in_state > old.in_state or abs(new.position) > abs(old.position)


@dataclass(frozen=True, eq=False)
class Tracker:
    """Solves roughly, to `tol` in Newton's method, on the mesh in age of the cycles that it is given."""

    family: Family
    tol: float = 1e-4
    longest: float = 0.7  # of a step, which may be more where the troughs are deep

    def solved(self, guess: Cycle, normal: Direction | None = None, steps: int = 8) -> Cycle | Failure:
        """With the mesh in time refined until it fits."""
        for _ in range(6):
            if isinstance(found := corrected(guess, self.tol, self.family, normal, steps=steps), Failure):
                return found
            cycle = found.cycle
            excess = meshes.roughness_in_time(cycle).max(axis=1) / ROUGHNESS
            if excess.max() < 2 or cycle.times.panels > 400:
                break
            guess = cycle.on(times=meshes.finer_times(cycle.times, excess))
        return cycle

    def at(self, position: float, before: Cycle, after: Cycle, halvings: int = _HALVINGS) -> Cycle | Failure:
        """The solution at a position between two of the branch."""
        share, apart = (position - before.position) / (after.position - before.position), distance(before, after)
        if after.forcing_period is None and min(before.amplitude, after.amplitude) < 1e-9:
            # From a Hopf point the amplitude grows as a square root.
            share = np.sqrt(share) if before.amplitude < after.amplitude else 1 - np.sqrt(1 - share)
        guess = self.family.moved(combination(self.family, [before, after], [1 - share, share]), position)
        found, within = self.solved(guess), 0.4 * min(apart, np.inf if after.forcing_period else guess.amplitude)
        if found and distance(guess, found) >= within:
            found = Failure(Cause.STRAYED)
        if found or not halvings:
            return found
        if isinstance(middle := self.between(before, after, 0.5, Direction.between(before, after)), Failure):
            return middle
        ends = (before, middle) if spans(before.position, middle.position, position) else (middle, after)
        return self.at(position, *ends, halvings - 1)

    def between(self, before: Cycle, after: Cycle, share: float, normal: Direction | None) -> Cycle | Failure:
        """From a point on the chord between two: in the plane with this normal, or else at its position."""
        return self.solved(combination(self.family, [before, after], [1 - share, share]), normal, 12)

    def steps(self, start: Tip, kind: type[_RoughBranch] | None = None) -> Iterator[Cycle]:
        """The rough solutions after a tip, up to an end of the range or to where the branch is lost."""
        return (tip.cycle for tip in follow((kind or _RoughBranch)(self), start, start.stride) if isinstance(tip, Tip))


@dataclass(frozen=True, eq=False)
class Tip:
    """The last solutions of a branch, which stand in for a tangent. A single one has a `heading` along the axis."""

    cycles: tuple[Cycle, ...]
    heading: float = 0.0

    @property
    def cycle(self) -> Cycle:
        return self.cycles[-1]

    @property
    def stride(self) -> float:
        """A length for the first step from here."""
        return _FIRST_STEP if self.heading else 2 * distance(*self.cycles[-2:])


Point = TypeVar("Point", bound=Tip)


@dataclass(eq=False)
class Branch(Curve[Point, Tip]):
    tracker: Tracker
    control: StepControl = CONTROL

    def longest(self, here: Point) -> float:
        (low, high), position = self.tracker.family.ends, here.cycle.position
        if (position >= high and here.heading >= 0) or (position <= low and here.heading <= 0):
            return 0.0
        return self.tracker.longest * (1 + here.cycle.amplitude / 4)

    def clipped(self, position: float) -> float:
        return float(min(max(position, self.tracker.family.ends[0]), self.tracker.family.ends[1]))

    def normal(self, last: Cycle, new: Cycle) -> Direction | None:
        """None at an end of the range, where the position is held."""
        return None if new.position in self.tracker.family.ends else Direction.between(last, new).unless_along_axis

    def _closer(self, known: tuple[Cycle, ...], length: float) -> tuple[Cycle, ...]:
        """With a solution about `length` behind the last, as a long chord does not show the direction at its end."""
        chord = (normal := Direction.between(*known[-2:])).length
        behind = self.tracker.between(known[-2], known[-1], 1 - length / chord, normal) if length < chord / 3 else None
        return (behind, known[-1]) if behind and distance(behind, known[-1]) < chord else known

    def predict(self, here: Point, length: float) -> Tip:
        family, last = self.tracker.family, here.cycle
        if here.heading:
            return Tip((last, family.moved(last, self.clipped(last.position + here.heading * length))))
        known = self._closer(here.cycles, length)
        weights = _extrapolation(known, length)
        position = float(np.dot(weights, [cycle.position for cycle in known]))
        if (edge := self.clipped(position)) != position:
            weights = _extrapolation(known, length * (edge - last.position) / (position - last.position))
            mixed = [replace(cycle, position=last.position) for cycle in known]
            guess = family.moved(combination(family, mixed, weights), edge)
        else:
            guess = combination(family, known, weights)
        return Tip((*known[-2:], guess if last.forcing_period else _in_phase(guess, last)))

    def correct(self, here: Point, guess: Tip, length: float) -> Trial[Tip] | Failure:
        *known, predicted = guess.cycles
        last = here.cycle
        found = self.tracker.solved(predicted, None if here.heading else self.normal(last, predicted))
        if isinstance(found, Failure):
            return found
        scale = 1.0 if here.heading else max(length, distance(last, predicted))  # a first guess has no slope at all
        if (error := distance(predicted, found) / scale / MISS) <= 1:
            if not here.heading and not _leads_on(known[0], last, found):
                return Failure(Cause.STRAYED)
            if (edge := self.clipped(found.position)) != found.position:
                found = self.tracker.at(edge, last, found, halvings=1)
        if isinstance(found, Failure):
            return found
        taken = distance(last, found)
        return Trial(Tip((*known, found)), float(np.clip(length, taken, 2 * taken)), error)


class _RoughBranch(Branch[Tip]):
    def converge(self, here: Tip, trial: Trial[Tip]) -> Tip:
        return trial.solution


class InvasionBranch(_RoughBranch):
    """Its position is the logarithm of a factor on some forces.

    Without ages or deep troughs, the share susceptible and the mean number infected are about linear in one over that
    factor, while their logarithms turn a corner beside the threshold. So the branch is extrapolated in these.
    """

    @staticmethod
    def _is_straight(cycle: Cycle) -> bool:
        return not cycle.dynamics.panels and cycle.amplitude < 1

    def predict(self, here: Tip, length: float) -> Tip:
        if not self._is_straight(last := here.cycle):
            return super().predict(here, length)
        family, known = self.tracker.family, self._closer(here.cycles, length)
        coordinates = np.array([cycle.on(last.dynamics, last.times).coordinates for cycle in known])
        logs, shares = coordinates[..., len(last.dynamics.owners) :], last.times.weights.ravel() / last.period
        logs -= (means := shares @ logs)[:, None]
        levels = np.exp(np.column_stack([means - means[-1], [last.position - cycle.position for cycle in known]]))
        swings = (logs * np.sqrt(shares)[:, None]).reshape(len(known), -1)
        along = np.append(0, np.linalg.norm(np.diff(np.hstack([levels, swings]), axis=0), axis=1).cumsum())
        weights = np.vander(_AHEAD * np.expm1(length), len(known)) @ np.linalg.inv(np.vander(along - along[-1]))
        changes = np.log(np.maximum(weights @ levels, 1e-300))
        within = np.linalg.norm(np.hstack([changes, weights @ swings - swings[-1]]), axis=1) <= length
        positions = last.position - changes[:, -1]
        k = int(np.append(within[1:] & (positions[:-1] < family.ends[1]), False).argmin())
        logs += means[-1] + changes[k, :-1]
        guess = last.at(np.tensordot(weights[k], coordinates, 1))
        return Tip((*known[-2:], family.moved(guess, self.clipped(positions[k]))))

    def correct(self, here: Tip, guess: Tip, length: float) -> Trial[Tip] | Failure:
        """Its long steps may miss by no more than short ones, or one could pass over the folds of a resonance."""
        trial = super().correct(here, guess, length)
        if isinstance(trial, Failure) or not self._is_straight(here.cycle):
            return trial
        return replace(trial, error=trial.error * max(length / _RESONANCE, 1.0))


def lost_strains(first: Cycle, last: Cycle) -> Array:
    """Flags those that have become so rare that the branch is about to meet the states without them."""
    return last.mean(last.by_strain) < _RARE * first.mean(first.cases_by_strain(last))


def vanishing(name: str, amplitude: Callable[[Cycle], float], least: float) -> Limit[Tip]:
    """The end at which an amplitude shrinks to zero. It is reached below twice the `least`."""

    def room(path: Sequence[Tip]) -> float:
        if path[-1].heading:
            return np.inf
        before, last = path[-1].cycles[-2:]
        left = amplitude(last)
        if (shrinking := (amplitude(before) - left) / distance(before, last)) <= 0:
            return np.inf
        if left < 2 * least and shrinking > 0.5:  # near its zero the amplitude is most of the length of a step
            return 0.0
        return float(max(left - least, 0.5 * left) / shrinking**0.25)

    return Limit(name, room)
