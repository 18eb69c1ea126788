"""The forces of infection: kernels applied to integrals of the infectious, and to the amounts in pools."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array, matvec

from .kind import Integrals, Kind

if TYPE_CHECKING:
    from ..spaces.space import Space


@dataclass(frozen=True, eq=False)
class Forces(Kind):
    scales: Sequence[float]  # of the kernels
    rough: bool = False  # whether to use their cruder versions

    @cached_property
    def mixing(self) -> Array:
        """From the integrals to the channels, before any division by the total."""
        problem, host = self.problem, self.problem.host.rough if self.rough else self.problem.host
        mixing = np.zeros((*problem.kernel_batch, problem.rank, problem.rank))
        for force, scale in zip(problem.forces, self.scales, strict=True):
            kernel, people = force.kernel, host.births * host.size if force.density else 1
            matrix = kernel.rough_mixing if self.rough and kernel.rough_mixing is not None else kernel.mixing
            mixing[..., force.channels, force.channels] = matrix * scale * people
        return mixing

    @cached_property
    def of_pools(self) -> Array:
        """The channels that a unit in each pool gives."""
        problem = self.problem
        exerted = np.zeros((*problem.kernel_batch, problem.rank, problem.layout.amounts))
        for force, scale in zip(problem.forces, self.scales, strict=True):
            for pool, weight in force.pool_sources.items():
                unit = force.kernel.mixing @ force.kernel.column_matrix(problem.probes[:1])[0]
                exerted[..., force.channels, pool] = scale * weight(np.zeros(())) * unit
        return exerted

    def observe(self, space: Space) -> list[Integrals]:
        ages, integrals = space.mesh.nodes, []
        panels, size = ages.shape
        for force in self.problem.forces:
            columns, index = force.kernel.columns(ages.ravel())
            columns = columns.reshape(panels, size, -1).swapaxes(1, 2)
            weights = np.zeros((panels, columns.shape[1], self.problem.width, size))
            for source, weight in force.sources.items():
                weights[:, :, source] = columns * (space.profiles[:, source] * weight(ages))[:, None]
            integrals.append((weights, force.channels.start + index[size // 2 :: size]))
        return integrals

    def _per_person(self, y: Array) -> tuple[Array, Array]:
        """What each channel is divided by, and the part of it that hosts exert."""
        divisors = np.where(self.problem.by_frequency, y[..., -1:], 1.0)
        return divisors, matvec(self.mixing, y[..., self.channels]) / divisors

    def close(self, x: Array, y: Array) -> Array:
        layout, of_hosts = self.problem.layout, self._per_person(y)[1]
        return of_hosts + matvec(self.of_pools, x[..., layout.pools]) if layout.amounts else of_hosts

    def slope(self, x: Array, y: Array) -> tuple[Array | float, Array]:
        layout, (divisors, of_hosts) = self.problem.layout, self._per_person(y)
        by_y = np.zeros((*of_hosts.shape, y.shape[-1]))
        by_y[..., self.channels] = self.mixing / divisors[..., None]
        by_y[..., -1] = -of_hosts * self.problem.by_frequency / y[..., -1:]
        return (self.of_pools @ np.eye(x.shape[-1])[layout.pools] if layout.amounts else 0.0), by_y
