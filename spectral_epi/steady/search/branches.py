"""Follow the curves of the homotopy, each of them once, to where they can hold no more states."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.newton import GREATEST_TURN, CurvePoint, newton, past_corner, turning

from ...equations.incidence import SPACING
from .crossings import Crossings
from .homotopy import Homotopy

_log = logging.getLogger(__name__)

_STEPS = 600  # a smooth curve takes some twenty, and each bend of a rate a few more
_LONGEST, _LONGEST_NEAR_ONE = 2.0, 1.2  # of a step; the second where the factor could pass 1 and come back
_NEAR_CHORD = 0.08  # as a share of its length: a little more than a curve that turns by GREATEST_TURN can bulge


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """Where curves leave the disease-free state."""

    free: Array  # its unknowns
    directions: list[Array]  # of x, along each curve
    log_factors: list[float]
    error: float  # of those


class Branches:
    def __init__(self, homotopy: Homotopy, bifurcation: Bifurcation | None = None) -> None:
        self.homotopy, self.bifurcation, self.forces = homotopy, bifurcation, homotopy.forces
        self.found = Crossings(homotopy, 1e-13 + (bifurcation.error if bifurcation else 0.0))
        self.gaps: list[float] = []  # strengths of the forces at which no curve could be started
        self._chords: list[tuple[Array, Array]] = []
        self._joined = -np.inf  # the strength below which a curve runs straight to the disease-free state
        self._joined_at: list[int | None] = []  # the numbers of those curves

    def reaches(self, strength: float) -> bool:
        ends = (map(self.homotopy.strength, chord) for chord in self._chords)
        return strength <= self._joined or any((a - strength) * (b - strength) <= 0 for a, b in ends)

    def _on_chords(self, point: Array, chords: list[tuple[Array, Array]]) -> bool:
        if not chords:
            return False
        starts, ends = np.array(chords).swapaxes(0, 1)
        chord, offset, metric = ends - starts, point - starts, self.homotopy.metric
        square = chord**2 @ metric + 1e-300
        share = np.clip((offset * chord) @ metric / square, 0, 1)
        return bool(((offset - share[:, None] * chord) ** 2 @ metric < _NEAR_CHORD**2 * square + 0.02**2).any())

    def follow(self, start: CurvePoint) -> None:
        """Find the states on the curve through a point, unless it has been followed."""
        followed = self.homotopy.strength(start.x) < self._joined - 1e-3 and self._origin(start) in self._joined_at
        if followed or not self.homotopy.feasible(start.x) or self._on_chords(start.x, self._chords):
            return
        if not self._walk(start):
            self._walk(replace(start, tangent=-start.tangent))

    def _walk(self, start: CurvePoint) -> bool:
        """Follow a curve one way. True if it closes."""
        point, length, curvature = start, _LONGEST, np.zeros(len(start.x))
        for number in range(_STEPS):
            if self._ends_at(point):
                return False
            if isinstance(step := self._step(point, min(length, self._longest_step(point)), curvature), Failure):
                if self._infects_beyond(point):
                    self.lose(step)
                return False
            new, length = step
            self.found.between(point, new)
            self._chords.append((point.x, new.x))
            if number > 4 and self._on_chords(start.x, self._chords[-1:]):
                before, after = ((end.x - start.x) @ (start.tangent * start.metric) for end in (point, new))
                if before < 0 <= after:  # it has come back and passed the start, rather than never left
                    return True
            smooth = turning(point, new) < GREATEST_TURN
            point, curvature = new, smooth * (new.tangent - point.tangent) / self.homotopy.length(new.x - point.x)
        self.lose(Failure(Cause.ITERATIONS))
        return False

    def lose(self, failure: Failure) -> None:
        _log.info("search: a branch was lost, as %s", failure)
        self.found.complete = False

    def _infects_beyond(self, point: CurvePoint) -> bool:
        """If the forces just ahead infect nobody, the curve rightly ends."""
        return bool(self.homotopy.exerted(point.x + 1e-2 * point.tangent).max() > 0)

    def _longest_step(self, point: CurvePoint) -> float:
        """Steps stop at each bend of a rate, so that no narrow feature is passed over."""
        forces, speeds = point.x[self.forces, None], point.tangent[self.forces, None]
        with np.errstate(all="ignore"):
            ahead = (self.homotopy.incidence.bends - forces) / speeds
            ahead = np.where(ahead > 0, ahead + 1.2 * SPACING / np.abs(speeds), np.inf)
        straight = abs(point.tangent[-1]) < 0.1 or point.x[-1] * np.sign(point.tangent[-1]) > 1 or abs(point.x[-1]) > 4
        to_bend = max(ahead.min(initial=np.inf), SPACING * min(self.homotopy.rank, 20))
        return min(_LONGEST if straight else _LONGEST_NEAR_ONE, to_bend)

    def _step(self, point: CurvePoint, length: float, curvature: Array) -> tuple[CurvePoint, float] | Failure:
        """The next point, and a length for the step after it."""
        homotopy, growth = self.homotopy, np.inf
        while True:
            new = homotopy.along(point, length, curvature)
            if new and (angle := turning(point, new)) < GREATEST_TURN:
                return new, length * min(growth, 0.7 * GREATEST_TURN / (angle + 1e-9))
            if length < SPACING and homotopy.piecewise:
                new = new or past_corner(homotopy.equations, point, length, 1e-4)
                if new and homotopy.length(new.x - point.x) < 10 * length:
                    return new, 4 * length
            if length < 2e-9 or (length < 1e-4 and not homotopy.piecewise and self._infects_beyond(point)):
                return new if isinstance(new, Failure) else Failure(Cause.STRAYED)
            length, growth = length / 2, 1.0
            point = homotopy.sharpened(point, length)

    def _ends_at(self, point: CurvePoint) -> bool:
        homotopy, forces, speeds = self.homotopy, point.x[self.forces], point.tangent[self.forces]
        height, slope, force = point.x[-1], point.tangent[-1], np.exp(forces.max())
        if not homotopy.feasible(point.x) or (height > 0 and (speeds[forces >= homotopy.ceiling] > 0).any()):
            return True
        if height > 100 or (height > 4 and slope > 200):  # the forces are about to infect nobody
            return True
        if speeds[forces.argmax()] >= 0:
            return False
        if self.bifurcation and force < 1.1 * homotopy.incidence.linear_below and self._joins(point, self.bifurcation):
            self._joined = max(self._joined, homotopy.strength(point.x))
            self._joined_at.append(self._origin(point))
            return True
        approaching = height * slope < 0 and abs(height) < 200 * abs(slope) and abs(slope) > 1e-3
        return bool(force < 1.1 * homotopy.weakest and not approaching)

    def _origin(self, point: CurvePoint) -> int | None:
        """Which curve from the disease-free state has about the point's factor, and is strong where the point is."""
        if self.bifurcation is None:
            return None
        distances, top = {}, point.x[self.forces].argmax()
        for number, direction in enumerate(self.bifurcation.directions):
            forces = self.homotopy.coords.to_positive @ direction[self.forces]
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
        if np.exp(point.x[top]) > 1e-2 * self.homotopy.incidence.linear_below:
            return False
        if height * limit <= 0 and abs(limit) > self.found.noise:
            share, coords = limit / (limit - height), self.homotopy.coords
            guess = coords.point_of(bifurcation.free + share * (coords.unknowns(point.x) - bifurcation.free))
            self.found.keep(newton(self.homotopy.at_one, guess, 1e-3, 6) if abs(limit) > 1e-7 else guess)
        return True
