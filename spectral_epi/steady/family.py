"""The steady-state equations with parameters among the unknowns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.newton import CurvePoint

from ..curves.axis import LENGTH, Axis
from ..equations.discretization import Discretization, Level
from ..equations.problem import Problem
from ..equations.snapshot import Snapshot
from ..equations.system import System
from .coordinates import HealthyCoordinates, LogCoordinates, force_units
from .nearby import Neighbours
from .newton import carry
from .search.branch_ends import greatest_forces
from .threshold import Threshold, thresholds

_NUDGE = 1e-6  # of a position, for a difference quotient


@dataclass(frozen=True, eq=False)
class Family:
    """Near the discretization's problem. A point is its coordinates followed by a position on each axis."""

    discretization: Discretization
    axes: tuple[Axis, ...]
    edges: Array
    level: Level
    healthy: bool = False  # whether its states are free of disease

    @property
    def problem(self) -> Problem:
        return self.discretization.problem

    @cached_property
    def coords(self) -> LogCoordinates:
        if self.healthy:
            return HealthyCoordinates(self.problem)
        system = self.discretization.system(self.edges, "search")
        return LogCoordinates(self.problem, force_units(self.problem, greatest_forces(system)))

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self.discretization, self.edges, self.level)

    @cached_property
    def metric(self) -> Array:
        return np.r_[self.coords.metric, np.ones(len(self.axes))]

    def values(self, point: Array) -> dict[str, float]:
        return {
            axis.name: axis.value(position) for axis, position in zip(self.axes, point[-len(self.axes) :], strict=True)
        }

    def threshold(self, point: Array) -> Threshold:
        """Converged afresh, on a mesh made for the point's parameter values."""
        model = self.problem.model.with_parameters(self.values(point))
        return thresholds(model, self.discretization.settings, self.problem.effort)[1]

    def system(self, point: Array) -> System:
        return self._neighbours.system(self.values(point))

    def snapshot(self, point: Array) -> Snapshot:
        return self.coords.snapshot(self.system(point), point[: -len(self.axes)])

    def point_of(self, snapshot: Snapshot) -> Array:
        problem = snapshot.system.problem
        positions = [axis.position(problem.model.parameters[axis.name]) for axis in self.axes]
        return np.append(self.coords.point_of(carry(snapshot.x, problem, self.problem)), positions)

    def point_from(self, other: Family, point: Array) -> Array:
        """A point of another family, in this one's coordinates."""
        x = carry(other.coords.unknowns(point), other.problem, self.problem)
        return np.r_[self.coords.point_of(x), point[-len(self.axes) :]]

    def direction_from(self, other: Family, point: CurvePoint) -> Array:
        """The tangent at a point of another family, in this one's coordinates."""
        direction = (self.point_from(other, point.x + 1e-4 * point.tangent) - self.point_from(other, point.x)) / 1e-4
        return np.r_[direction[: -len(self.axes)], point.tangent[-len(self.axes) :]]

    def equations(self, point: Array) -> tuple[Array, Array]:
        size = len(point) - len(self.axes)
        residual, jacobian = self.coords.equations(self.system(point), point[:size])
        columns = []
        for k in range(size, len(point)):
            nudge = _NUDGE if point[k] < LENGTH / 2 else -_NUDGE
            nudged = self.snapshot(point + nudge * (np.arange(len(point)) == k))
            columns.append((self.coords.residual(nudged) - residual) / nudge)
        return residual, np.concatenate([jacobian, np.transpose(columns)], axis=1)
