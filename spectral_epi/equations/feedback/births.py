"""Births that follow the mothers, and the growth of the population that goes with them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from age_operators.arrays import Array

from .kind import Integrals, Kind

if TYPE_CHECKING:
    from ..spaces.space import Space


class Births(Kind):
    """The newborns of each compartment in `Problem.newborns`, relative to all those of the stable host."""

    def observe(self, space: Space) -> list[Integrals]:
        problem, mesh, ages = self.problem, space.mesh, space.mesh.nodes
        assert problem.host.fertility is not None
        mothers = space.profile / (problem.host.fertility(ages) * space.profile * mesh.weights).sum()
        sampled = {rate: rate(ages) for rate in {*problem.shares.values(), *problem.fertility.values()}}
        weights = np.zeros((mesh.panels, len(problem.newborns), problem.width, mesh.element.size))
        for (mother, newborn), share in problem.shares.items():
            if mother in problem.fertility:
                slot = np.searchsorted(problem.newborns, newborn)
                weights[:, slot, mother] = sampled[share] * sampled[problem.fertility[mother]] * mothers
        return [(weights, np.tile(problem.layout.indices[self.channels], (mesh.panels, 1)))]

    def close(self, x: Array, y: Array) -> Array:
        return y[..., self.channels]

    def slope(self, x: Array, y: Array) -> tuple[float, Array]:
        return 0.0, np.eye(y.shape[-1])[self.channels]


@dataclass(frozen=True, eq=False)
class Growth(Kind):
    """The shift of the growth rate from the host's, where there are `Births`.

    Such a population may have any size. As a loss that rises with the total, the shift holds that near one. This
    leaves the shares as they are, and moves the eigenvalue zero that scaling gives to -`deflation`.
    """

    deflation: float = 0.0
    steady_births: ClassVar[float] = 1.0  # any other would give the same steady state at another size

    def close(self, x: Array, y: Array) -> Array:
        return self.deflation * np.log(y[..., -1:]) if self.deflation else 0 * y[..., -1:]

    def slope(self, x: Array, y: Array) -> tuple[float, Array]:
        by_y = np.zeros((*y.shape[:-1], 1, y.shape[-1]))
        by_y[..., -1] = self.deflation / y[..., -1:]
        return 0.0, by_y

    def normalisation(self, x: Array) -> tuple[float, Array]:
        """In a steady state the shift is free, and this equation fixes the size: its residual and its gradient."""
        gradient = np.zeros(len(x))
        gradient[self.problem.layout.births] = 1 / self.steady_births
        return float(gradient @ x) - 1, gradient
