"""Births that follow the mothers, and the growth of the population that goes with them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from age_operators.arrays import Array

from ...model.tree import evaluate
from .kind import Integrals, Kind
from .totals import totals_of, with_slopes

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


class ChangingBirths(Kind):
    """The same where a fertility depends on totals or the time. Each of its `Problem.shapes` has its own integrals."""

    def observe(self, space: Space) -> list[Integrals]:
        problem, mesh, ages, layout = self.problem, space.mesh, space.mesh.nodes, self.problem.layout
        shares = {rate: rate(ages) for rate in set(problem.shares.values())}
        weights = np.zeros((mesh.panels, len(problem.shapes), layout.newborns, problem.width, mesh.element.size))
        for k, ((fertility, _), shape) in enumerate(problem.shapes.items()):
            mothers = shape.unchecked(ages) * space.profile * space.host.size
            for (mother, newborn), share in problem.shares.items():
                if mother in problem.fertility and problem.fertility[mother].term is fertility:
                    weights[:, k, np.searchsorted(problem.newborns, newborn), mother] = shares[share] * mothers
        index = np.tile(np.arange(layout.terms.start, layout.terms.stop), (mesh.panels, 1))
        return [(weights.reshape(mesh.panels, -1, *weights.shape[-2:]), index)]

    def _integrals(self, y: Array) -> Array:
        return y[..., self.problem.layout.terms].reshape(*y.shape[:-1], len(self.problem.gains), -1)

    def _gains(self, totals: Mapping[str, Array]) -> Array:
        """(..., shape)."""
        gains = [evaluate(gain.term.tree, {**gain.values, **totals}) for gain in self.problem.gains.values()]
        stacked = np.empty((*max(gain.shape for gain in gains), len(gains)))
        for k, gain in enumerate(gains):
            stacked[..., k] = gain
        return stacked

    @cached_property
    def _fixed_gains(self) -> Array:
        return self._gains({})

    def _gains_at(self, x: Array, y: Array) -> Array:
        return self._gains(totals_of(self.problem, x, y)) if self.problem.totals else self._fixed_gains

    def close(self, x: Array, y: Array) -> Array:
        return (self._gains_at(x, y)[..., None] * self._integrals(y)).sum(axis=-2)

    def slope(self, x: Array, y: Array) -> tuple[Array, Array]:
        problem, layout, integrals = self.problem, self.problem.layout, self._integrals(y)
        by_x, by_y = (np.zeros((*y.shape[:-1], layout.newborns, own.shape[-1])) for own in (x, y))
        by_y[..., layout.terms] = np.kron(self._gains_at(x, y)[..., None, :], np.eye(layout.newborns))
        for k, gain in enumerate(problem.gains.values()):
            if gain.term.tree.names & problem.totals.keys():
                _, in_x, in_y = with_slopes(problem, gain, x, y)
                by_x += integrals[..., k, :, None] * in_x[..., None, :]
                by_y += integrals[..., k, :, None] * in_y[..., None, :]
        return by_x, by_y


@dataclass(frozen=True, eq=False)
class Growth(Kind):
    """The shift of the growth rate from the host's, where there are `Births`.

    Such a population may have any size. As a loss that rises with the total, the shift holds that near one. This
    leaves the shares as they are, and moves the eigenvalue zero that scaling gives to -`deflation`.

    A density-dependent host has no growth rate of its own. Its shift is the logarithm of the birth rate for which a
    field of one stands. A steady state solves for that, so it is never the empty one; in time it is constant.
    """

    deflation: float = 0.0
    steady_births: ClassVar[float] = 1.0  # any other would give the same steady state at another size

    def close(self, x: Array, y: Array) -> Array:
        if self.problem.density_dependent:
            return x[..., self.channels]
        return self.deflation * np.log(y[..., -1:]) if self.deflation else 0 * y[..., -1:]

    def slope(self, x: Array, y: Array) -> tuple[float, Array]:
        by_y = np.zeros((*y.shape[:-1], 1, y.shape[-1]))
        by_y[..., -1] = self.deflation / y[..., -1:] if self.deflation else 0.0
        return 0.0, by_y

    def normalisation(self, x: Array) -> tuple[float, Array]:
        """In a steady state the shift is free, and this equation fixes the size: its residual and its gradient."""
        gradient = np.zeros(len(x))
        gradient[self.problem.layout.births] = 1 / self.steady_births
        return float(gradient @ x) - 1, gradient
