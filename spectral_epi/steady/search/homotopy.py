"""The curves of steady states that appear when all forces are multiplied by a factor.

A point is its logarithmic coordinates followed by the logarithm of the factor, so the model's own states are where
the last coordinate is zero. The forces determine the factor, which therefore has no weight in lengths: a fold is no
bend of the curve, and with one unknown each point costs one solve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure
from age_operators.newton import GREATEST_TURN, CurvePoint, bracketed_root, correct, newton, past_corner, turning

from ...equations.incidence import SPACING, incidence_of, is_piecewise
from ...equations.system import System
from ..coordinates import FLOOR, LogCoordinates, force_units, sustained
from ..newton import under_forces
from .branch_ends import greatest_forces
from .extinction import UNCERTAIN_DECAY, may_die_out, profile_decay

_STEPS = 600
_WEAKEST = 1e-9  # force times the mean age; a curve is followed further only while its factor is heading for 1


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """Where curves leave the disease-free state."""

    free: Array  # its unknowns
    directions: list[Array]  # of x, along each curve
    log_factors: list[float]
    error: float  # of those


class Homotopy:
    """`offset` is added to the logarithm of the factor, to make up for the error of a coarse mesh."""

    def __init__(self, system: System, offset: float, bifurcation: Bifurcation | None) -> None:
        self.system, self.offset, self.bifurcation = system, offset, bifurcation
        self.rank, self.forces, bounds = system.rank, system.layout.forces, greatest_forces(system)
        units = force_units(system.problem, bounds)
        self.coords, bounds = LogCoordinates(system.problem, units), bounds / units
        self.acting = {force.name for force in system.problem.forces if bounds[force.channels].any()}
        self.metric = np.r_[self.coords.metric, 0.0]
        self.ceiling = np.log(1.05 * (bounds + FLOOR * bounds.mean()) + 1e-200)
        self.strongest = float(np.exp(self.ceiling.max()))
        self.weakest = _WEAKEST * min(1 / system.problem.host.mean_age, self.strongest)
        self.incidence = incidence_of(system.problem, self.weakest, self.strongest, units)
        self.piecewise = is_piecewise(system.problem)
        self.noise = 1e-13 + (bifurcation.error if bifurcation else 0.0)
        self.states: list[Array] = []
        self.folds: list[float] = []  # the logarithm of the factor at each
        self.chords: list[tuple[Array, Array]] = []
        self.complete, self.jumps = True, False
        self._joined = -np.inf  # the strength below which a curve runs straight to the disease-free state
        self._joined_at: list[int | None] = []  # the numbers of those curves
        self._jacobian = np.empty(0)  # the last
        self.contraction = 0.0  # the worst, along the curves, of power iterations on the pattern of the forces

    def at_one(self, point: Array) -> tuple[Array, Array]:
        return self.coords.equations(self.system, point, self.offset)

    def equations(self, point: Array) -> tuple[Array, Array]:
        residual, jacobian = self.coords.equations(self.system, point[:-1], point[-1] + self.offset)
        self._jacobian = jacobian
        return residual, np.concatenate(
            [jacobian, self.system.layout.is_force(self.system.layout.indices)[:, None]], axis=1
        )

    def feasible(self, point: Array) -> bool:
        return self.coords.feasible(point) and self._has_profile(point)

    def _has_profile(self, point: Array) -> bool:
        problem = self.system.problem
        return not may_die_out(problem) or profile_decay(problem, self.coords.unknowns(point)) > UNCERTAIN_DECAY

    def keep(self, state: Array | Failure, apart: float = 1e-5) -> bool:
        """Whether the state is a new one."""
        if isinstance(state, Failure) or not self.feasible(state):
            return False
        new = all(np.abs(state - other).max() > apart for other in self.states)
        self.states += [state] * new
        return new

    def strength(self, point: Array) -> float:
        """The logarithm of the force that is greatest beside its bound, as a share of that bound."""
        return float((point[self.forces] - self.ceiling).max())

    def reaches(self, strength: float) -> bool:
        ends = [(self.strength(a), self.strength(b)) for a, b in self.chords]
        return strength <= self._joined or any((a - strength) * (b - strength) <= 0 for a, b in ends)

    def correct(self, guess: Array, direction: Array, length: float = 1.0) -> CurvePoint | None:
        """The point of a curve, accurate enough for a step of the given length, and more so if its factor is near 1."""
        tol = min(0.07 * length, 1e-4 if self.piecewise else 1)  # a short Newton step across a kink proves nothing
        point = correct(self.equations, guess, direction, self.metric, self.coords.tolerance(guess, tol))
        if point and point.correction > (tol := 0.2 * np.sqrt(abs(point.x[-1]) + 1e-14)):
            point = correct(self.equations, point.x, direction, self.metric, tol / 10)
        if point and self.rank > 1 and self.contraction < 2:
            self.contraction = max(self.contraction, _contraction(self._jacobian, point.x[self.forces]))
        # A strain that is absent must be exactly so: where it could invade, any error in its force is magnified.
        if point and (absent := self.coords.absent(guess)).any():
            return replace(
                point, x=self.coords.without(point.x, absent & self.coords.absent(point.x, point.correction))
            )
        return point or None

    def through(self, point: Array) -> CurvePoint | None:
        """The point of a curve near the coordinates given, with the same mean force, and heading for stronger ones."""
        forces = np.exp(point[self.forces] - point[self.forces].max())
        found = self.correct(np.r_[point, 0.0], np.r_[forces, np.zeros(len(self.metric) - self.rank)], 0.7)
        if found and np.ptp(found.x[self.forces]) > -np.log(10 * FLOOR):
            # Where one force all but vanishes and another follows from it, a short Newton step is no sign of a root.
            with np.errstate(all="ignore"):
                return found if np.abs(self.equations(found.x)[0]).max() < 0.2 else None
        return found

    def exerted(self, point: Array) -> Array:
        """The forces that would result from a point's, as positive values."""
        with np.errstate(all="ignore"):
            return self.coords.to_positive @ sustained(self.coords.snapshot(self.system, point))[self.forces]

    def from_forces(self, forces: Array) -> Array | None:
        """The coordinates of the population under the given positive forces."""
        x = under_forces(self.system, self.coords.from_positive @ forces)
        return point if x is not None and self._has_profile(point := self.coords.point_of(x)) else None

    def _on_chords(self, point: Array, chords: list[tuple[Array, Array]]) -> bool:
        if not chords:
            return False
        starts, ends = np.array(chords).swapaxes(0, 1)
        chord, offset = ends - starts, point - starts
        square = chord**2 @ self.metric + 1e-300
        share = np.clip((offset * chord) @ self.metric / square, 0, 1)
        return bool(((offset - share[:, None] * chord) ** 2 @ self.metric < 0.08**2 * square + 4e-4).any())

    def follow(self, start: CurvePoint) -> None:
        """Find the states on the curve through a point, unless it has been followed."""
        followed = self.strength(start.x) < self._joined - 1e-3 and self._origin(start) in self._joined_at
        if followed or not self.feasible(start.x) or self._on_chords(start.x, self.chords):
            return
        if not self._walk(start):
            self._walk(replace(start, tangent=-start.tangent))

    def _walk(self, start: CurvePoint) -> bool:
        """Follow a curve one way. True if it closes."""
        point, length, curvature = start, 2.0, np.zeros(len(start.x))
        for number in range(_STEPS):
            if self._ends_at(point):
                return False
            new, length = self._step(point, min(length, self._longest_step(point)), curvature)
            if new is None:  # rightly so, if beyond this point the forces infect nobody
                self.complete &= not self.exerted(point.x + 1e-2 * point.tangent).max() > 0
                return False
            self._states_between(point, new)
            self.chords.append((point.x, new.x))
            if number > 4 and self._on_chords(start.x, self.chords[-1:]) and self._same_way(start, new):
                return True
            smooth = turning(point, new) < GREATEST_TURN
            curvature = smooth * (new.tangent - point.tangent) / np.sqrt((new.x - point.x) ** 2 @ self.metric + 1e-300)
            point = new
        self.complete = False
        return False

    def _same_way(self, start: CurvePoint, point: CurvePoint) -> bool:
        """Whether a point near the start has come back to it and passed it, rather than never left."""
        before = self.chords[-1][0]
        normal = start.tangent * self.metric
        return bool((before - start.x) @ normal < 0 <= (point.x - start.x) @ normal)

    def _longest_step(self, point: CurvePoint) -> float:
        """Steps stop at each bend of a rate, so that no narrow feature is passed over."""
        forces, speeds = point.x[self.forces, None], point.tangent[self.forces, None]
        with np.errstate(all="ignore"):
            ahead = (self.incidence.bends - forces) / speeds
            ahead = np.where(ahead > 0, ahead + 1.2 * SPACING / np.abs(speeds), np.inf)
        straight = abs(point.tangent[-1]) < 0.1 or point.x[-1] * np.sign(point.tangent[-1]) > 1 or abs(point.x[-1]) > 4
        return min(2.0 if straight else 1.2, max(ahead.min(initial=np.inf), SPACING * min(self.rank, 20)))

    def _along(self, point: CurvePoint, length: float, curvature: Array | float = 0.0) -> CurvePoint | None:
        guess = point.x + length * point.tangent + length**2 / 2 * curvature * (self.metric > 0)
        speed = point.tangent[point.x[self.forces].argmax()]
        if speed < -1e-3:  # the other unknowns are linear in weak forces, and not in their logarithms
            guess[self.rank : -1] = (point.x + point.tangent * np.expm1(speed * length) / speed)[self.rank : -1]
        return self.correct(self.coords.without(guess, self.coords.absent(point.x)), point.tangent, length)

    def _sharpened(self, point: CurvePoint, length: float) -> CurvePoint:
        """A point and its tangent, as accurate as a shorter step than the last needs them."""
        return (point.correction > 0.07 * length and self.correct(point.x, point.tangent, length / 4)) or point

    def _step(self, point: CurvePoint, length: float, curvature: Array) -> tuple[CurvePoint | None, float]:
        """The next point, and a length for the step after it."""
        growth = np.inf
        while length > 1e-9:
            new = self._along(point, length, curvature)
            if new and (angle := turning(point, new)) < GREATEST_TURN:
                return new, length * min(growth, 0.7 * GREATEST_TURN / (angle + 1e-9))
            if length < SPACING and self.piecewise:
                new = new or past_corner(self.equations, point, length, 1e-4) or None
                if new and (new.x - point.x) ** 2 @ self.metric < (10 * length) ** 2:
                    return new, 4 * length
            elif length < 1e-4 and self.exerted(point.x + 1e-2 * point.tangent).max() > 0:
                break
            length, growth = length / 2, 1.0
            point = self._sharpened(point, length)
        return None, length

    def _ends_at(self, point: CurvePoint) -> bool:
        forces, speeds = point.x[self.forces], point.tangent[self.forces]
        height, slope, force = point.x[-1], point.tangent[-1], np.exp(forces.max())
        if not self.feasible(point.x) or (height > 0 and (speeds[forces >= self.ceiling] > 0).any()):
            return True
        if height > 100 or (height > 4 and slope > 200):  # the forces are about to infect nobody
            return True
        if speeds[forces.argmax()] >= 0:
            return False
        if self.bifurcation and force < 1.1 * self.incidence.linear_below and self._joins(point, self.bifurcation):
            self._joined = max(self._joined, self.strength(point.x))
            self._joined_at.append(self._origin(point))
            return True
        approaching = height * slope < 0 and abs(height) < 200 * abs(slope) and abs(slope) > 1e-3
        return bool(force < 1.1 * self.weakest and not approaching)

    def _origin(self, point: CurvePoint) -> int | None:
        """Which curve from the disease-free state has about the point's factor, and is strong where the point is."""
        if self.bifurcation is None:
            return None
        distances, top = {}, point.x[self.forces].argmax()
        for number, direction in enumerate(self.bifurcation.directions):
            forces = self.coords.to_positive @ direction[self.forces]
            if forces[top] > forces.max() / 10:
                distances[number] = abs(self.bifurcation.log_factors[number] - point.x[-1])
        return min((number for number in distances if distances[number] < 0.2), key=distances.__getitem__, default=None)

    def _joins(self, point: CurvePoint, bifurcation: Bifurcation) -> bool:
        """Whether the rest of the curve runs straight to the disease-free state. A state on that stretch is kept."""
        height, top = point.x[-1], point.x[self.forces].argmax()
        if (origin := self._origin(point)) is None:
            return False
        limit = bifurcation.log_factors[origin]
        nonlinear = abs(height - limit - point.tangent[-1] / point.tangent[top])
        if height * limit > 0 and min(abs(height), abs(limit)) > 10 * nonlinear:
            return True
        if np.exp(point.x[top]) > 1e-2 * self.incidence.linear_below:
            return False
        if height * limit <= 0 and abs(limit) > self.noise:
            share = limit / (limit - height)
            guess = self.coords.point_of(bifurcation.free + share * (self.coords.unknowns(point.x) - bifurcation.free))
            self.keep(newton(self.at_one, guess, 1e-3, 6) if abs(limit) > 1e-7 else guess)
        return True

    def _states_between(self, a: CurvePoint, b: CurvePoint) -> None:
        """Halve a step until the factor is monotone on each part, or clear of 1 by far more than it bends."""
        length = float(np.sqrt((b.x - a.x) ** 2 @ self.metric)) + 1e-300
        heights, slopes = np.array([a.x[-1], b.x[-1]]), np.array([a.tangent[-1], b.tangent[-1]])
        if np.abs(heights).max() <= self.noise:
            if np.exp(a.x[self.forces].max()) > 1e-2 * self.incidence.linear_below + 1e3 * self.weakest:
                self.folds.append(0.0)  # or a continuum of states
            return
        mean, crosses = (heights[1] - heights[0]) / length, heights.prod() <= 0
        clear = not crosses and np.abs(heights).min() > length * np.abs(slopes - mean).sum()
        ratios = slopes / (mean or 1e-300)
        monotone = ratios.min() > 0.25 and ratios.sum() < 3 and ratios.prod() < 1.5
        if clear or length < 1e-7:
            if slopes.prod() < 0 and np.abs(slopes).max() > 1e-7:
                self.folds.append(float(heights[np.abs(heights).argmin()]))
            if crosses and not self._state_near(a.x + (b.x - a.x) * heights[0] / (heights[0] - heights[1]), 1e-4):
                self.jumps = True
        elif not monotone or (crosses and not self._state_near(_crossing(a, b, length), min(length, 1.0))):
            a, b = self._sharpened(a, length / 2), self._sharpened(b, length / 2)
            middle = self._along(a, length / 2) or self.correct((a.x + b.x) / 2, b.x - a.x, length / 2)
            if middle is None or max((middle.x - end.x) ** 2 @ self.metric for end in (a, b)) > (0.95 * length) ** 2:
                # A corner or a jump that was taken in the shortest of steps, or far from any state, hides none.
                self.complete &= length < 2 * SPACING or (not crosses and np.abs(heights).min() > 1)
                self.jumps |= crosses and not self._state_near((a.x + b.x) / 2, 2 * length)
                return
            self._states_between(a, middle)
            self._states_between(middle, b)

    def _state_near(self, guess: Array, reach: float) -> bool:
        state = newton(self.at_one, guess[:-1], max(self.coords.tolerance(guess, 1e-3 * reach), 1e-10), 4)
        if isinstance(state, Failure) or (state - guess[:-1]) ** 2 @ self.coords.metric > (reach / 2) ** 2:
            return False
        self.keep(state, min(1e-4, reach / 10) + 1e-7)
        return True


def _contraction(jacobian: Array, logs: Array) -> float:
    """The spectral radius, by Gelfand's formula, of the derivative of the exerted forces' pattern in the pattern."""
    rank, weights = len(logs), np.exp(logs - logs.max())
    others = np.linalg.lstsq(jacobian[rank:, rank:], jacobian[rank:, :rank])[0]
    slopes = jacobian[:rank, :rank] + np.eye(rank) - jacobian[:rank, rank:] @ others
    power = np.linalg.matrix_power(np.clip(slopes - weights @ slopes / weights.sum(), -1e3, 1e3), 32)
    return float(np.abs(power).sum(axis=1).max() ** (1 / 32))


def _crossing(a: CurvePoint, b: CurvePoint, length: float) -> Array:
    """Where the last coordinate vanishes on the cubic that has both points and both tangents."""

    def cubic(t: float) -> Array:
        chord = b.x - a.x
        return (
            a.x + t * chord + t * (1 - t) * ((1 - t) * (length * a.tangent - chord) - t * (length * b.tangent - chord))
        )

    return cubic(bracketed_root(lambda t: cubic(t)[-1], 0.0, 1.0, a.x[-1], b.x[-1], 1e-4))
