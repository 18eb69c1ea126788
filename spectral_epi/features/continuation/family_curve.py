"""What the curves of steady states in one parameter and in two have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.newton import CurvePoint
from spectral_epi.curves.arclength import Arclength, Placed
from spectral_epi.curves.curve import End, Limit, Stop, Trial
from spectral_epi.steady.family import Family

from .invasions import invasion_test

FAINT = 2e-3  # a force, times the mean age, with which a state is as good as disease-free
FIRST_STEP = 0.1  # a sixtieth of the range
_TRACE = 1e-4  # of the greatest force: a strain that exerts less is as good as absent
_ROUGH = 1e-4  # the tolerance of a point that is converged later
_BOUNDARY = 0.1  # a curve ends within this length of a negative force or share of births


@dataclass(frozen=True, eq=False)
class FamilyPoint(Placed):
    family: Family  # centred here
    point: CurvePoint

    def gap_to(self, other: FamilyPoint) -> Array:
        return self.family.point_from(other.family, other.point.x) - self.point.x


def _while_all_present(path: Sequence[FamilyPoint]) -> float:
    """No room is left once the curve has as good as reached the states that lack a strain, which can just invade."""
    family, point = path[-1].family, path[-1].point
    logs, speeds = (own[family.problem.layout.forces] for own in (point.x, point.tangent))
    faint = (logs < logs.max() + np.log(_TRACE)) & ~family.coords.absent(point.x, 1e-3)
    falling = faint.any() and speeds[faint].min() < -0.5 and np.abs(point.tangent[-len(family.axes) :]).max() < FAINT
    return 0.0 if falling and abs(invasion_test(family.snapshot(point.x), _TRACE)) < FAINT else np.inf


STRAIN_LOST = Limit("strain lost", _while_all_present)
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
