"""Totals: weighted numbers of people. In x they are for one birth in unit time, so they stay of one size while the
population's may be any."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array

from ...model.tree import differentiate, evaluate
from ..coefficients.rates import AgeRate
from .kind import Integrals, Kind

if TYPE_CHECKING:
    from ..problem import Problem
    from ..spaces.space import Space


def birth_rate(problem: Problem, x: Array) -> Array:
    """That for which a field of one stands."""
    return np.exp(x[..., problem.layout.shift.start]) if problem.density_dependent else np.array(problem.host.births)


def totals_of(problem: Problem, x: Array, y: Array | None = None) -> dict[str, Array]:
    """As rates name them. They are those of x, or else those that are observed in y."""
    own, start = x if y is None else y, problem.layout.totals.start
    return {name: birth_rate(problem, x) * own[..., start + k] for k, name in enumerate(problem.totals)}


def totals_slope(problem: Problem, x: Array, name: str) -> Array:
    """The gradient in x of one of `totals_of`."""
    gradient = np.zeros(x.shape)
    gradient[..., problem.layout.totals.start + list(problem.totals).index(name)] = birth_rate(problem, x)
    if problem.density_dependent:
        gradient[..., problem.layout.shift.start] = totals_of(problem, x)[name]
    return gradient


def with_slopes(problem: Problem, factor: AgeRate, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """A function of the observed totals, and its gradients in x and in y."""
    totals, layout = totals_of(problem, x, y), problem.layout
    values, in_x, in_y = {**factor.values, **totals}, np.zeros(x.shape), np.zeros(y.shape)
    for k, (name, total) in enumerate(totals.items()):
        if total.any() or y.any():  # where nobody lives, a slope multiplies nothing, and may be infinite
            slope = differentiate(factor.term.tree, values, name)[1]
            in_y[..., layout.totals.start + k] = slope * birth_rate(problem, x)
            in_x[..., layout.shift] += (slope * total * problem.density_dependent)[..., None]
    return np.asarray(evaluate(factor.term.tree, values)), in_x, in_y


class Totals(Kind):
    def observe(self, space: Space) -> list[Integrals]:
        problem, mesh = self.problem, space.mesh
        weights = np.zeros((mesh.panels, len(problem.totals), problem.width, mesh.element.size))
        for k, total in enumerate(problem.totals.values()):
            for i, weight in total.items():
                weights[:, k, i] = weight(mesh.nodes) * space.profiles[:, i] * space.host.size
        return [(weights, np.tile(problem.layout.indices[self.channels], (mesh.panels, 1)))]

    def close(self, x: Array, y: Array) -> Array:
        return y[..., self.channels]

    def slope(self, x: Array, y: Array) -> tuple[float, Array]:
        return 0.0, np.eye(y.shape[-1])[self.channels]
