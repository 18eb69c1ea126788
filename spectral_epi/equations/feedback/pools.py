"""The equations of the pools:

    d amounts / dt = matrix(forces) amounts + inflow(forces).

Given the forces they are linear, so in a steady state the amounts follow from x as the field does.
"""

from __future__ import annotations

from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array, matvec
from age_operators.structured.graphs import reachability

from ...base.errors import ModelError
from ...model.model import compiled_of
from ...model.pools import kernel_error, missing_ages
from ...model.tree import evaluate
from ..coefficients.rates import checked
from .forces import Forces
from .kind import Kind

if TYPE_CHECKING:
    from ..problem import Problem

_NO_AGE = np.zeros(())


class Pools(Kind):
    """Hosts act on them through the forces."""

    @cached_property
    def _values(self) -> dict[str, Array]:
        """From the forces' channels to each force that acts on a pool."""
        problem, values = self.problem, {}
        for force in problem.forces:
            if any(force.name in flow.term.tree.names for flow in problem.pool_flows.values()):
                values[force.name] = np.zeros(problem.rank)
                values[force.name][force.channels] = force.kernel.row_matrix(problem.probes[:1])[0]
        return values

    def _forces(self, x: Array, least: float = -np.inf) -> dict[str, Array]:
        imported, own = (
            {name: rate(_NO_AGE) for name, rate in self.problem.imports.items()},
            x[..., : self.problem.rank],
        )
        return {name: np.maximum(own @ row, least) + imported.get(name, 0.0) for name, row in self._values.items()}

    def rates(self, x: Array, least: float = -np.inf) -> tuple[Array, Array]:
        """The matrix and the inflow, with no force below `least`."""
        size = self.problem.layout.amounts + 1  # the last stands for entry and removal
        forces, rates = self._forces(x, least), np.zeros((*x.shape[:-1], size, size))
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

    def close(self, x: Array, y: Array) -> Array:
        matrix, inflow = self.rates(x, 0.0)
        return matvec(matrix, x[..., self.channels]) + inflow

    def slope(self, x: Array, y: Array) -> tuple[Array, float]:
        problem, forces, amounts = self.problem, self._forces(x), x[..., self.channels]
        by_x = np.zeros((*x.shape[:-1], problem.layout.amounts + 1, x.shape[-1]))
        by_x[..., :-1, self.channels] = self.rates(x)[0]
        for (origin, target), flow in problem.pool_flows.items():
            if flow.term.tree.names & forces.keys():
                slopes = problem.driven_rate(flow, _NO_AGE, forces)[1]
                moved = np.zeros((*x.shape[:-1], problem.rank))
                for name, slope in slopes.items():
                    moved += np.multiply.outer(slope, self._values[name])
                moved *= 1.0 if origin is None else amounts[..., origin, None]
                by_x[..., -1 if target is None else target, : problem.rank] += moved
                by_x[..., -1 if origin is None else origin, : problem.rank] -= moved
        return by_x[..., :-1, :], 0.0

    def greatest_forces(self, forces: Forces, of_hosts: Array) -> Array:
        """A bound on the forces at the kernels' own ages, given one on the part that hosts exert.

        It takes the greatest amounts over a grid of the forces on the pools, and half as much again for its gaps.
        """
        problem, huge = self.problem, 1e9 * (1 + of_hosts.max())
        per_unit = np.concatenate([force.to_values @ forces.of_pools[force.channels] for force in problem.forces])
        acting = [force for force in problem.forces if force.name in self._values]
        levels = np.r_[0, np.geomspace(1e-6, 1, 13)] if len(acting) < 3 else np.array([0, 0.03, 1])
        shares = np.array(list(product(levels, repeat=min(len(acting), 6))))
        bounds = of_hosts + huge * per_unit.any(axis=1)
        for _ in range(200):  # pools may act on pools, so the bound is lowered step by step
            x = np.zeros((len(shares), problem.layout.size))
            for k, force in enumerate(acting):
                x[:, force.channels] = np.outer(shares[:, k % 6], force.to_channels @ bounds[force.channels])
            amounts = np.nan_to_num(self.steady(x)).max(axis=0)
            previous, bounds = bounds, of_hosts + np.abs(per_unit) @ amounts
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
        fixed = Forces(
            problem, problem.layout.forces, [force.scale if force.r0 is None else 0.0 for force in problem.forces]
        )
        Pools(problem, problem.layout.pools).greatest_forces(fixed, np.zeros(problem.rank))
