"""Coordinates for following endemic states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.lowrank import Factored

from ..equations.problem import Problem
from ..equations.snapshot import Snapshot
from ..equations.system import System
from .newton import carry, same_channels, scales_of
from .sizes import RANGE

FLOOR = 1e-6  # a force this far below the mean is as good as zero when lengths are measured
_GREATEST = 1e6  # of a force in its unit, times the mean age


def force_units(problem: Problem, bounds: Array) -> Array:
    """A unit for each channel, given `greatest_forces`. It is 1 unless the force is a count, such as of bacteria,
    beside which a force that is a rate would be lost."""
    units = np.ones(problem.rank)
    for force in problem.forces if len(problem.forces) > 1 else ():
        units[force.channels] = max(1.0, np.median(bounds[force.channels]) * problem.host.mean_age / _GREATEST)
    return units


def sustained(snapshot: Snapshot) -> Array:
    """The image of x, or zero if x infects nobody: what pools pass on then belongs to no endemic state."""
    system = snapshot.system
    return snapshot.image * bool(not system.layout.amounts or snapshot.prevalence[system.problem.infected].any())


def _floor(logs: Array) -> float:
    """The coordinate of a force that is zero."""
    return float(np.logaddexp.reduce(logs) + np.log(FLOOR / (1 + FLOOR) / len(logs)))


@dataclass(frozen=True, eq=False)
class LogCoordinates:
    """Coordinates in which the forces are logarithms, so that small ones count and none vanishes altogether."""

    problem: Problem
    force_units: Array | float = 1.0

    @cached_property
    def to_positive(self) -> Array:
        return self._positive(np.eye(self.problem.rank))

    @cached_property
    def from_positive(self) -> Array:
        return self._by_positive(np.eye(self.problem.rank))

    @cached_property
    def _unbanded(self) -> list[tuple[slice, Factored]]:
        forces = (force for force in self.problem.forces if not force.banded)
        return [(channels, force.kernel) for force in forces for channels in force.copies.values()]

    def _positive(self, columns: Array) -> Array:
        """`to_positive` @ columns, which is block diagonal but for the floor."""
        values = columns / np.reshape(self.force_units, (-1, 1))
        for channels, kernel in self._unbanded:
            values[channels] = kernel.to_values @ values[channels]
        values += FLOOR * values.mean(axis=0)
        return values

    def _by_positive(self, rows: Array) -> Array:
        """rows @ `from_positive`."""
        rows = rows * self.force_units
        for channels, kernel in self._unbanded:
            rows[:, channels] = rows[:, channels] @ kernel.from_values
        rows -= FLOOR / (1 + FLOOR) * rows.mean(axis=1, keepdims=True)
        return rows

    @cached_property
    def units(self) -> Array:
        """Of the unknowns that follow the forces."""
        layout = self.problem.layout
        return scales_of(self.problem, np.ones(layout.size))[layout.forces.stop :]

    @cached_property
    def metric(self) -> Array:
        return np.r_[np.full(self.problem.rank, 1 / self.problem.rank), np.ones(len(self.units))]

    def point_of(self, x: Array) -> Array:
        rank = self.problem.rank
        positive = self.to_positive @ x[:rank]
        return np.concatenate([np.log(np.maximum(positive, 1e-3 * FLOOR * positive.max())), x[rank:] / self.units])

    def unknowns(self, point: Array) -> Array:
        rank = self.problem.rank
        others = point[rank : rank + len(self.units)] * self.units
        return np.concatenate([self.from_positive @ np.exp(point[:rank]), others])

    def absent(self, point: Array, tol: float = 0.0) -> Array:
        """Flags the forces that are zero, to a tolerance in their coordinates."""
        logs = point[self.problem.layout.forces]
        return np.abs(logs - _floor(logs)) <= tol + 1e-9

    def without(self, point: Array, absent: Array) -> Array:
        """The point with those forces exactly zero."""
        logs = point[self.problem.layout.forces]
        return np.concatenate([np.where(absent, _floor(logs), logs), point[len(logs) :]])

    def snapshot(self, system: System, point: Array) -> Snapshot:
        return system.at(carry(self.unknowns(point), self.problem, system.problem))

    def residual(self, snapshot: Snapshot) -> Array:
        rank, problem = self.problem.rank, snapshot.system.problem
        image, x = (carry(vector, problem, self.problem) for vector in (sustained(snapshot), snapshot.x))
        gains = np.log(self.to_positive @ image[:rank] / (self.to_positive @ x[:rank]))
        return np.concatenate([gains, snapshot.residual[problem.rank :]])

    def equations(self, system: System, point: Array, log_factor: float = 0.0) -> tuple[Array, Array]:
        """The steady-state equations with the forces multiplied by exp(log_factor).

        The system may belong to a neighbouring problem, whose kernels have other channels.
        """
        rank, own = self.problem.rank, system.rank
        snapshot = self.snapshot(system, point)
        residual, slope = self.residual(snapshot), snapshot.image_slope[:own]
        residual[:rank] += log_factor
        jacobian = self._positive(carry(slope, system.problem, self.problem))
        jacobian /= (self.to_positive @ carry(snapshot.image[:own], system.problem, self.problem))[:, None]
        if system.size > own:
            jacobian = np.concatenate([jacobian, snapshot.equations()[1][own:]])
        by_forces = jacobian[:, :own]
        if not same_channels(self.problem, system.problem):
            by_forces = by_forces @ carry(np.eye(rank), self.problem, system.problem)
        by_forces = self._by_positive(by_forces)
        by_forces *= np.exp(point[:rank])
        jacobian = np.hstack([by_forces, jacobian[:, own:] * self.units]) if len(self.units) else by_forces
        jacobian[range(rank), range(rank)] -= 1
        return residual, jacobian

    @cached_property
    def _effects(self) -> Array | float:
        """The rate at which a unit of each coordinate's force moves hosts. With pools it may be far from one."""
        problem, effects = self.problem, np.zeros(self.problem.rank)
        none = dict.fromkeys(problem.model.forces, np.zeros(1))
        for flow in problem.driven.values() if problem.pool_flows else ():
            slopes = problem.driven_rate(flow, problem.probes, none)[1]
            for force in (force for force in problem.forces if force.name in slopes):
                effects[force.channels] = np.maximum(effects[force.channels], np.abs(slopes[force.name]).max())
        return effects * self.force_units if effects.any() else 1.0

    def amplitude(self, point: Array) -> float:
        """The greatest force, times the host's mean age."""
        return float((np.exp(point[self.problem.layout.forces]) * self._effects).max() * self.problem.host.mean_age)

    def tolerance(self, point: Array, tol: float) -> float:
        """For Newton's steps. The share born infected is as small as the force, and must be as accurate."""
        vertical = self.problem.infected[self.problem.newborns].any()
        return tol * min(1.0, self.amplitude(point)) if vertical else tol

    def shares(self, point: Array) -> Array:
        return point[self.problem.layout.births]

    def feasible(self, point: Array) -> bool:
        """Whether no force and no share of births is negative, and the population has not as good as died out."""
        positive, problem = np.exp(point[self.problem.layout.forces]), self.problem
        if problem.density_dependent and abs(point[problem.layout.shift.start] - np.log(problem.host.births)) > RANGE:
            return False
        return bool(positive.min() > 0.9 * FLOOR * positive.mean() and self.shares(point).min(initial=0) > -1e-7)

    def cleaned(self, point: Array) -> Array:
        """The unknowns, with forces and shares that are zero but for rounding made exactly so."""
        x, layout = self.unknowns(point), self.problem.layout
        sizes = np.abs(x[layout.forces]) / self.force_units
        strongest = sizes.max()
        x[layout.forces] *= sizes > 1e-13 * strongest
        x[layout.births] *= np.abs(self.shares(point)) > 1e-9 * min(1, strongest * self.problem.host.mean_age)
        return x


class HealthyCoordinates(LogCoordinates):
    """For states without disease. The forces are zero, and their coordinates are held at zero too."""

    def point_of(self, x: Array) -> Array:
        return np.concatenate([np.zeros(self.problem.rank), x[self.problem.rank :] / self.units])

    def unknowns(self, point: Array) -> Array:
        x = super().unknowns(point)
        x[self.problem.layout.forces] = 0
        x[self.problem.layout.births] *= ~self.problem.infected[self.problem.newborns]
        return x

    def residual(self, snapshot: Snapshot) -> Array:
        return np.concatenate([np.zeros(self.problem.rank), snapshot.residual[snapshot.system.rank :]])

    def equations(self, system: System, point: Array, log_factor: float = 0.0) -> tuple[Array, Array]:
        snapshot, rank, layout = self.snapshot(system, point), self.problem.rank, self.problem.layout
        residual, jacobian = self.residual(snapshot), np.eye(layout.size)
        jacobian[rank:, rank:] = snapshot.equations()[1][system.rank :, system.rank :] * self.units
        held = layout.indices[layout.births][self.problem.infected[self.problem.newborns]]
        jacobian[:, held] = np.eye(layout.size)[:, held]
        return residual, jacobian
