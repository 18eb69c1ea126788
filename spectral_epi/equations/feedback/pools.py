"""The equations of the pools:

    d amounts / dt = matrix(forces) amounts + inflow(forces).

Given the forces they are linear, so in a steady state the amounts follow from x as the field does.
With a leading axis on x, the methods give the same at several times at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.graphs import reachability

from ...base.errors import ModelError
from ...model.model import compiled_of
from ...model.pools import kernel_error, missing_ages
from ...model.tree import evaluate
from ..coefficients.rates import checked

if TYPE_CHECKING:
    from ..problem import Problem

_NO_AGE = np.zeros(())


class Pools:
    """`scales` multiply the kernels."""

    def __init__(self, problem: Problem, scales: Sequence[float]) -> None:
        self.problem, self.count, layout = problem, len(problem.infected_pools), problem.layout
        # The channels that a unit in each pool gives.
        self.exerted = np.zeros((*problem.kernel_batch, layout.reproduced.stop, self.count))
        self._values: dict[str, Array] = {}  # from x to each force that acts on a pool
        acting = frozenset().union(*(flow.term.tree.names for flow in problem.pool_flows.values()))
        for force, scale in zip(problem.forces, scales, strict=True):
            kernel, age = force.kernel, problem.probes[:1]
            for pool, weight in force.pool_sources.items():
                unit = kernel.mixing @ kernel.column_matrix(age)[0]
                self.exerted[..., force.channels, pool] = scale * weight(_NO_AGE) * unit
            if force.name in acting:
                self._values[force.name] = np.zeros(layout.size)
                self._values[force.name][force.channels] = kernel.row_matrix(age)[0]

    def forces(self, x: Array, least: float = -np.inf) -> dict[str, Array]:
        """Those that act on a pool."""
        imported = {name: rate(_NO_AGE) for name, rate in self.problem.imports.items()}
        return {name: np.maximum(x @ row, least) + imported.get(name, 0.0) for name, row in self._values.items()}

    def rates(self, x: Array, least: float = -np.inf) -> tuple[Array, Array]:
        """The matrix and the inflow, with no force below `least`."""
        forces, rates = self.forces(x, least), np.zeros((*x.shape[:-1], self.count + 1, self.count + 1))
        for (origin, target), flow in self.problem.pool_flows.items():
            rate, column = evaluate(flow.term.tree, {**flow.values, **forces}), -1 if origin is None else origin
            rates[..., -1 if target is None else target, column] += rate
            rates[..., column, column] -= rate
        return rates[..., :-1, :-1], rates[..., :-1, -1]

    def steady(self, x: Array) -> Array:
        matrix, inflow = self.rates(x)
        try:
            return np.linalg.solve(-matrix, inflow[..., None])[..., 0] + 0.0
        except np.linalg.LinAlgError:  # these forces close every way out
            return np.full(inflow.shape, np.nan)

    def change(self, x: Array, amounts: Array) -> Array:
        matrix, inflow = self.rates(x, 0.0)
        return (matrix @ amounts[..., None])[..., 0] + inflow

    def slope(self, x: Array, amounts: Array) -> Array:
        """The derivative of `change` with respect to x."""
        forces, slope = self.forces(x), np.zeros((self.count + 1, len(x)))
        for (origin, target), flow in self.problem.pool_flows.items():
            if flow.term.tree.names & forces.keys():
                slopes = self.problem.driven_rate(flow, _NO_AGE, forces)[1]
                moved = np.sum([slopes[name] * self._values[name] for name in slopes], axis=0)
                moved = moved * (1.0 if origin is None else amounts[origin])
                slope[-1 if target is None else target] += moved
                slope[-1 if origin is None else origin] -= moved
        return slope[:-1]

    def passed_on(self, x: Array, amounts: Array) -> Array:
        """The derivative with respect to x of the channels that the steady amounts give."""
        if not np.isfinite(amounts).all():
            return np.full((len(self.exerted), len(x)), np.nan)
        return self.exerted @ np.linalg.solve(-self.rates(x)[0], self.slope(x, amounts))

    def coupling(self, x: Array, amounts: Array) -> Array:
        """The direct links of the linearisation, in which the pools are channels that follow those of x."""
        direct = np.zeros((len(x) + self.count,) * 2)
        direct[: len(self.exerted), len(x) :] = self.exerted
        direct[len(x) :] = np.concatenate([self.slope(x, amounts), self.rates(x)[0]], axis=1)
        return direct

    @cached_property
    def _per_unit(self) -> Array:
        """The forces, at the kernels' own ages, that a unit in each pool exerts."""
        return np.concatenate([force.to_values @ self.exerted[force.channels] for force in self.problem.forces])

    def greatest_forces(self, of_hosts: Array) -> Array:
        """A bound on the forces at the kernels' own ages, given one on the part that hosts exert.

        It takes the greatest amounts over a grid of the forces on the pools, and half as much again for its gaps.
        """
        problem, huge = self.problem, 1e9 * (1 + of_hosts.max())
        acting = [force for force in problem.forces if force.name in self._values]
        levels = np.r_[0, np.geomspace(1e-6, 1, 13)] if len(acting) < 3 else np.array([0, 0.03, 1])
        shares = np.array(list(product(levels, repeat=min(len(acting), 6))))
        bounds = of_hosts + huge * self._per_unit.any(axis=1)
        for _ in range(200):  # pools may act on pools, so the bound is lowered step by step
            x = np.zeros((len(shares), problem.layout.size))
            for k, force in enumerate(acting):
                x[:, force.channels] = np.outer(shares[:, k % 6], force.to_channels @ bounds[force.channels])
            amounts = np.nan_to_num(self.steady(x)).max(axis=0)
            previous, bounds = bounds, of_hosts + np.abs(self._per_unit) @ amounts
            if np.allclose(bounds, previous, rtol=1e-6, atol=0) or bounds.max() > 1e100:
                break
        for force in acting:
            if force.pool_sources and bounds[force.channels].max() > 0.99 * huge:
                name = problem.pool_names[max(force.pool_sources, key=amounts.__getitem__)]
                raise ModelError(
                    f"the pool {name!r} grows without limit, as this force adds to it faster than it is emptied. "
                    "Weaken the force, or make its effect saturate.",
                    f"forces.{force.name}",
                )
        return 1.5 * bounds - 0.5 * of_hosts


def _check_kernels(problem: Problem) -> None:
    compiled = compiled_of(problem.model)
    for given, force in zip(compiled.forces, problem.forces, strict=True):
        for age, reason in missing_ages(given, compiled.pool_flows).items():
            if age == "a" and given.imported and age in given.imported.tree.names:
                raise ModelError("this force acts on a pool, which has no age. Leave `a` out.", given.imported.key)
            values = force.kernel(problem.probes, problem.probes)
            if np.ptp(values, axis="ab".index(age)).max() > 1e-10 * np.abs(values).max():
                raise kernel_error(force.name, age, reason)


def check_pools(problem: Problem) -> None:
    """There must be one disease-free amount in each pool, which is zero if the pool is infected."""
    names, infected, none = problem.pool_names, problem.infected_pools, dict.fromkeys(problem.model.forces, _NO_AGE)
    _check_kernels(problem)
    links = np.zeros((len(names) + 2,) * 2, dtype=bool)  # the last two stand for entry and removal
    for (origin, target), flow in problem.pool_flows.items():
        links[-1 if target is None else target, -2 if origin is None else origin] = rate = flow(_NO_AGE) > 0
        if target is None or not infected[target] or (origin is not None and infected[origin]):
            continue
        if rate:
            raise ModelError(
                f"this flow fills {names[target]!r}, which is infected, when there is no force of infection, so no "
                "state is free of disease. Make the rate a multiple of a force.",
                flow.term.key,
            )
        if flow.term.tree.names & none.keys():
            for slope in problem.driven_rate(flow, _NO_AGE, none)[1].values():
                checked(np.asarray(slope), flow.term.key, what="slope in the force")
    reach = reachability(links)
    for pool in np.flatnonzero(~reach[-1, :-2]):
        fed = [flow.term.key for (origin, to), flow in problem.pool_flows.items() if origin is None and reach[pool, to]]
        effect = "it grows without limit" if fed else "its amount is not determined"
        raise ModelError(
            f"nothing empties the pool {names[pool]!r} when there is no disease, so {effect}. "
            f'Add a removal, such as "{names[pool]} ->" = 1' + ("." if fed else ", and an inflow to match."),
            fed[0] if fed else "flows",
        )
    if any(force.pool_sources and force.r0 is None for force in problem.forces):
        Pools(problem, [force.scale * (force.r0 is None) for force in problem.forces]).greatest_forces(
            np.zeros(problem.rank)
        )
