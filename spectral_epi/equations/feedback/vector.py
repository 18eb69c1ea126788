"""All the feedbacks as one vector x, with y the integrals of the field that they observe, and last its total:

    mass * dx/dt = close(x, y) - (1 - mass) * x

The mass is one for the pools, which have inertia, and zero for the others, which follow y and the pools at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array

from .births import Births, ChangingBirths, Growth
from .forces import Forces
from .kind import Kind
from .pools import Pools
from .totals import Totals

if TYPE_CHECKING:
    from ..problem import Problem


class Feedback:
    def __init__(self, problem: Problem, scales: Sequence[float], rough: bool = False, deflation: float = 0.0) -> None:
        self.layout = layout = problem.layout
        self.forces = Forces(problem, layout.forces, scales, rough)
        self.growth = Growth(problem, layout.shift, deflation)
        self.pools = Pools(problem, layout.pools) if layout.amounts else None
        self.births = (ChangingBirths if problem.gains else Births)(problem, layout.births)
        births = [self.births] if layout.newborns else []
        totals = [Totals(problem, layout.totals)] if problem.totals else []
        self.instant: list[Kind] = [self.forces, *births, *totals, *([self.growth] if births else [])]  # without mass
        self.kinds = [*self.instant, self.pools] if self.pools else self.instant

    def given(self, y: Array, amounts: Array, steady: Array | None = None) -> Array:
        """The whole vector, from the integrals and the amounts in the pools. If the field is that of a `steady` x, a
        density-dependent host takes its size from that."""
        x = np.zeros((*y.shape[:-1], self.layout.pools.stop))
        x[..., self.layout.pools] = amounts
        if self.growth.problem.density_dependent:
            shift = self.layout.shift
            x[..., shift] = np.log(self.growth.problem.host.births) if steady is None else steady[..., shift]
        for kind in self.instant:
            x[..., kind.channels] = kind.close(x, y)
        return x

    def slope(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The derivatives of every kind's `close` with respect to x and to y."""
        if len(self.kinds) == 1:
            return np.broadcast_to(0.0, (*x.shape, x.shape[-1])), self.forces.slope(x, y)[1]
        by_x, by_y = np.zeros((*x.shape, x.shape[-1])), np.zeros((*x.shape, y.shape[-1]))
        for kind in self.kinds:
            by_x[..., kind.channels, :], by_y[..., kind.channels, :] = kind.slope(x, y)
        return by_x, by_y
