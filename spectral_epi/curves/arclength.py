"""Pseudo-arclength steps on a small dense system of n equations in n + 1 unknowns."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure
from age_operators.newton import GREATEST_TURN, CurvePoint, Equations, correct, turning

from .axis import LENGTH
from .curve import Curve, Point, Trial

_AT_END = 1e-9  # a position this near an end of its axis is on it
_LANDING_TOL, _LANDING_MISS = 1e-6, 0.2  # the last step may be too short to have an angle, so its miss is judged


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

    def correct(self, here: Point, guess: CurvePoint, length: float) -> Trial[CurvePoint] | Failure:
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
