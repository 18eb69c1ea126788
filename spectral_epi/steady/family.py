"""The steady-state equations with parameters among the unknowns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from age_operators.arrays import Array

from ..base.errors import AccuracyError, ModelError
from ..equations.discretization import Discretization, Level
from ..equations.snapshot import Snapshot
from ..equations.system import System
from ..model.model import Model
from .coordinates import LogCoordinates, force_units
from .nearby import Neighbours
from .newton import carry
from .search.branch_ends import greatest_forces

LENGTH = 6.0  # of a parameter's range, in units of a factor e in the forces
_NUDGE = 1e-6


@dataclass(frozen=True)
class Axis:
    """A parameter's range, mapped to [0, LENGTH]; logarithmically if it is positive and wide."""

    name: str
    lo: float
    hi: float

    @property
    def logarithmic(self) -> bool:
        return 0 < 5 * self.lo < self.hi

    def value(self, position: float) -> float:
        share = position / LENGTH
        if share in (0, 1):
            return self.hi if share else self.lo
        return float(
            self.lo * (self.hi / self.lo) ** share if self.logarithmic else self.lo + share * (self.hi - self.lo)
        )

    def position(self, value: float) -> float:
        if self.logarithmic:
            return float(LENGTH * np.log(value / self.lo) / np.log(self.hi / self.lo))
        return LENGTH * (value - self.lo) / (self.hi - self.lo)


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

    def direction_from(self, other: Family, point: Array, tangent: Array) -> Array:
        """A tangent of another family, in this one's coordinates."""
        count = len(self.axes)
        ends = [
            carry(other.coords.unknowns(x), other.discretization.problem, self.discretization.problem)
            for x in (point, point + 1e-4 * tangent)
        ]
        return np.r_[(self.coords.point_of(ends[1]) - self.coords.point_of(ends[0])) / 1e-4, tangent[-count:]]

    def equations(self, point: Array) -> tuple[Array, Array]:
        """Not finite where the model is not valid, which makes a corrector take a shorter step."""
        size = len(point) - len(self.axes)
        try:
            residual, jacobian = self.coords.equations(self.system(point), point[:size])
            columns = []
            for k in range(size, len(point)):
                nudge = _NUDGE if point[k] < LENGTH / 2 else -_NUDGE
                columns.append(
                    (self.coords.residual(self.snapshot(point + nudge * (np.arange(len(point)) == k))) - residual)
                    / nudge
                )
        except (ModelError, AccuracyError):
            return np.full(size, np.nan), np.eye(size, len(point))
        return residual, np.concatenate([jacobian, np.transpose(columns)], axis=1)
