"""The steady-state equations with parameters among the unknowns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from age_operators.arrays import Array

from ..curves.axis import LENGTH, Axis
from ..equations.discretization import Discretization, Level
from ..equations.snapshot import Snapshot
from ..equations.system import System
from ..model.model import Model
from .coordinates import LogCoordinates, force_units
from .nearby import Neighbours
from .newton import carry
from .search.branch_ends import greatest_forces

_NUDGE = 1e-6  # of a position, for a difference quotient


@dataclass(frozen=True, eq=False)
class Family:
    """Near the discretization's problem. A point is its coordinates followed by a position on each axis."""

    discretization: Discretization
    axes: tuple[Axis, ...]
    edges: Array
    level: Level
    _systems: dict[bytes, System] = field(default_factory=dict)

    @cached_property
    def coords(self) -> LogCoordinates:
        problem, system = self.discretization.problem, self.discretization.system(self.edges, "search")
        return LogCoordinates(problem, force_units(problem, greatest_forces(system)))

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

    def model(self, point: Array) -> Model:
        return self.discretization.problem.model.with_parameters(self.values(point))

    def system(self, point: Array) -> System:
        key = point[-len(self.axes) :].tobytes()
        if key not in self._systems:
            if len(self._systems) > 6:
                self._systems.clear()
            self._systems[key] = self._neighbours.system(self.values(point))
        return self._systems[key]

    def snapshot(self, point: Array) -> Snapshot:
        return self.coords.snapshot(self.system(point), point[: -len(self.axes)])

    def point_of(self, snapshot: Snapshot) -> Array:
        problem = snapshot.system.problem
        positions = [axis.position(problem.model.parameters[axis.name]) for axis in self.axes]
        return np.append(self.coords.point_of(carry(snapshot.x, problem, self.discretization.problem)), positions)

    def point_from(self, other: Family, point: Array) -> Array:
        """A point of another family, in this one's coordinates."""
        x = carry(other.coords.unknowns(point), other.discretization.problem, self.discretization.problem)
        return np.r_[self.coords.point_of(x), point[-len(self.axes) :]]

    def direction_from(self, other: Family, point: Array, tangent: Array) -> Array:
        direction = (self.point_from(other, point + 1e-4 * tangent) - self.point_from(other, point)) / 1e-4
        return np.r_[direction[: -len(self.axes)], tangent[-len(self.axes) :]]

    def equations(self, point: Array) -> tuple[Array, Array]:
        size = len(point) - len(self.axes)
        residual, jacobian = self.coords.equations(self.system(point), point[:size])
        columns = []
        for k in range(size, len(point)):
            nudge = _NUDGE if point[k] < LENGTH / 2 else -_NUDGE
            nudged = self.snapshot(point + nudge * (np.arange(len(point)) == k))
            columns.append((self.coords.residual(nudged) - residual) / nudge)
        return residual, np.concatenate([jacobian, np.transpose(columns)], axis=1)
