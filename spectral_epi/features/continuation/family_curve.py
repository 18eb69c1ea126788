"""What the curves of steady states in one parameter and in two have in common."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.newton import CurvePoint
from spectral_epi.curves.arclength import Arclength, Placed
from spectral_epi.curves.curve import End, Stop, Trial
from spectral_epi.steady.family import Family

FAINT = 2e-3  # a force, times the mean age, with which a state is as good as disease-free
FIRST_STEP = 0.1  # a sixtieth of the range
_ROUGH = 1e-4  # the tolerance of a point that is converged later
_BOUNDARY = 0.1  # a curve ends within this length of a negative force or share of births


@dataclass(frozen=True, eq=False)
class FamilyPoint(Placed):
    family: Family  # centred here
    point: CurvePoint

    def gap_to(self, other: FamilyPoint) -> Array:
        return self.family.point_from(other.family, other.point.x) - self.point.x


Point = TypeVar("Point", bound=FamilyPoint)


class FamilyCurve(Arclength[Point]):
    @abstractmethod
    def converged(self, here: Point, point: CurvePoint) -> Point | Failure:
        """From a point in the coordinates of the family of `here`."""

    def on_curve(self, here: Point) -> CurvePoint:
        return here.point

    def tolerance(self, here: Point, length: float) -> float:
        return here.family.coords.tolerance(here.point.x, _ROUGH)

    def converge(self, here: Point, trial: Trial[CurvePoint]) -> Point | Failure | Stop:
        if not here.family.coords.feasible(trial.solution.x):
            return Stop(End.BOUNDARY) if trial.length < _BOUNDARY else Failure(Cause.INVALID)
        return self.converged(here, trial.solution) if self.in_range(trial.solution) else Failure(Cause.STRAYED)

    def passes(self, before: Point, after: Point, point: Point) -> bool:
        ahead, apart = before.distance_to(point), np.sqrt(before.gap_to(point) ** 2 @ before.point.metric)
        return bool(0 < ahead <= before.distance_to(after) and apart < 1.1 * ahead)
