"""All the feedbacks as one vector x, with y the integrals of the field that they observe:

    mass * dx/dt = close(x, y) - (1 - mass) * x

The mass is one for the pools, which have inertia, and zero for the others, which follow y and the pools at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array

from .births import Births, Growth
from .forces import Forces
from .kind import Kind
from .pools import Pools

if TYPE_CHECKING:
    from ..problem import Problem


@dataclass(frozen=True, eq=False)
class Feedback:
    forces: Forces
    births: Births | None
    growth: Growth
    pools: Pools | None

    @classmethod
    def of(cls, problem: Problem, scales: Sequence[float], rough: bool, deflation: float) -> Feedback:
        births = Births(problem) if problem.layout.newborns else None
        pools = Pools(problem) if problem.layout.amounts else None
        return cls(Forces(problem, scales, rough), births, Growth(problem, deflation), pools)

    @property
    def kinds(self) -> list[Kind]:
        return [kind for kind in (self.forces, self.births, self.growth, self.pools) if kind]

    @property
    def _acting(self) -> list[Kind]:
        """Without any that only observes."""
        return [kind for kind in self.kinds if kind.channels.stop > kind.channels.start]

    def given(self, y: Array, amounts: Array) -> Array:
        """The whole vector, from the integrals and the amounts in the pools."""
        layout = self.forces.problem.layout
        x = np.zeros((*y.shape[:-1], layout.pools.stop))
        x[..., layout.pools] = amounts
        for kind in self._acting:
            if kind is not self.pools:
                x[..., kind.channels] = kind.close(x, y)
        return x

    def slope(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The derivatives of every kind's `close` with respect to x and to y."""
        by_x, by_y = np.zeros((*x.shape, x.shape[-1])), np.zeros((*x.shape, y.shape[-1]))
        for kind in self._acting:
            by_x[..., kind.channels, :], by_y[..., kind.channels, :] = kind.slope(x, y)
        return by_x, by_y
