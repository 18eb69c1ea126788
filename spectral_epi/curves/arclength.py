"""Pseudo-arclength steps on a small dense system of n equations in n + 1 unknowns."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure
from age_operators.newton import GREATEST_TURN, CurvePoint, Equations, correct, past_corner, turning

from .axis import LENGTH
from .curve import Curve, Point, Trial

_AT_END = 1e-9  # a position this near an end of its axis is on it
_LANDING_TOL, _LANDING_MISS = 1e-6, 0.2  # the last step may be too short to have an angle, so its miss is judged
_CORNER = 1e-2  # a curve that cannot be followed this far has a corner, if it can have one
_SAG = 0.12  # the furthest that a curve is from the middle of a step's chord, as a share of its length


class Placed:
    """For a dataclass that holds a point of a curve, in coordinates that may be its own."""

    point: CurvePoint

    def gap_to(self, other: Any) -> Array:
        return other.point.x - self.point.x

    def distance_to(self, other: Any) -> float:
        """Along this point's tangent."""
        return float(self.gap_to(other) @ (self.point.tangent * self.point.metric))

    def reversed(self) -> Self:
        return replace(self, point=replace(self.point, tangent=-self.point.tangent))  # type: ignore[type-var]

    def towards(self, other: Any, share: float, equations: Equations, tol: float) -> CurvePoint | Failure:
        """The point of the curve at a share of the chord, which unlike the tangent stays within the ranges."""
        chord = self.gap_to(other)
        return correct(equations, self.point.x + share * chord, chord, self.point.metric, tol)

    def lies_between(self, before: Self, after: Self) -> bool:
        return near_chord(before.gap_to(self), before.gap_to(after), before.point.metric)


def near_chord(offset: Array, chord: Array, metric: Array) -> bool:
    """Whether a point is on a step of a curve. Both vectors are from the start of the step."""
    length = chord**2 @ metric
    share = np.clip(offset @ (chord * metric) / (length + 1e-300), 0, 1)
    return bool((offset - share * chord) ** 2 @ metric < _SAG**2 * length * 4 * share * (1 - share) + 1e-10)


class Arclength(Curve[Point, CurvePoint]):
    """The last `axes` unknowns are positions from 0 to LENGTH. The tangent of a guess is the normal of its plane."""

    axes = 0

    @abstractmethod
    def equations(self, here: Point) -> Equations: ...

    @abstractmethod
    def on_curve(self, here: Point) -> CurvePoint: ...

    @abstractmethod
    def tolerance(self, here: Point, length: float) -> float: ...

    def _rooms(self, point: CurvePoint) -> Array:
        """For each unknown, the length of the tangent up to the end of its axis."""
        rooms = np.full(len(point.x), np.inf)
        for k in range(len(rooms) - self.axes, len(rooms)):
            if speed := point.tangent[k]:
                gap = LENGTH - point.x[k] if speed > 0 else point.x[k]
                rooms[k] = gap / abs(speed) if gap > _AT_END else 0.0
        return rooms

    def active_bound(self, point: CurvePoint) -> Array | None:
        """The outward normal of the end of an axis, if the point has come to one."""
        rooms = self._rooms(point)
        return None if rooms.all() else np.sign(point.tangent) * (np.arange(len(rooms)) == rooms.argmin())

    def longest(self, here: Point) -> float:
        return float(self._rooms(self.on_curve(here)).min())

    def predict(self, here: Point, length: float) -> CurvePoint:
        point = self.on_curve(here)
        return replace(point, x=point.x + length * point.tangent)

    def has_corners(self, here: Point) -> bool:
        """Whether the Jacobian of the equations may jump."""
        return False

    def correct(self, here: Point, guess: CurvePoint, length: float) -> Trial[CurvePoint] | Failure:
        trial = self._smoothly(here, guess, length)
        if (trial and trial.error <= 1) or length > _CORNER or not self.has_corners(here):
            return trial
        beyond = past_corner(self.equations(here), self.on_curve(here), length, min(self.tolerance(here, length), 1e-6))
        return Trial(beyond, 3 * length, 0.0) if beyond else trial

    def _smoothly(self, here: Point, guess: CurvePoint, length: float) -> Trial[CurvePoint] | Failure:
        if (normal := self.active_bound(guess)) is not None:
            if isinstance(new := correct(self.equations(here), guess.x, normal, guess.metric, _LANDING_TOL), Failure):
                return new
            x = np.where(normal, LENGTH * (normal > 0), new.x)  # exactly
            return Trial(replace(new, x=x), length, np.abs(x - guess.x).max() / _LANDING_MISS)
        new = correct(self.equations(here), guess.x, guess.tangent, guess.metric, self.tolerance(here, length))
        if isinstance(new, Failure):
            return new
        return Trial(new, length, turning(self.on_curve(here), new) / GREATEST_TURN)

    def in_range(self, point: CurvePoint) -> bool:
        """The curve may bend out of the range within a step whose prediction stays inside."""
        positions = point.x[len(point.x) - self.axes :]
        return bool((np.abs(positions - LENGTH / 2) <= LENGTH / 2 + _AT_END).all())
