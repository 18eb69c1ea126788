"""The equations of the pools:

    d amounts / dt = matrix(forces) amounts + inflow(forces).

In a steady state the amounts follow from x as the field does. If the rates name no pool, the equations are linear.
Otherwise the steady amounts are those on which large ones settle, or those beside the problem's `pools_near`.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations, product
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array, matvec
from age_operators.structured.graphs import reachability

from ...base.errors import ModelError
from ...model.model import compiled_of
from ...model.pools import kernel_error, missing_ages
from ...model.tree import differentiate, evaluate
from ..coefficients.rates import checked
from .forces import Forces
from .kind import Kind
from .totals import totals_of, totals_slope

if TYPE_CHECKING:
    from ..problem import Problem

_NO_AGE = np.zeros(())
_PLENTY = 1e12  # an amount from which crowded pools fall to their greatest steady state
_STEPS, _NEWTON_STEPS = 300, 40
_TRACE = 1e-9  # of the greatest amount: as good as none


def _alike(one: Array, other: Array) -> bool:
    return np.allclose(one, other, rtol=1e-6, atol=_TRACE * max(one.max(), other.max()))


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
        forces = {name: np.maximum(own @ row, least) + imported.get(name, 0.0) for name, row in self._values.items()}
        return forces | totals_of(self.problem, x) | self._amounts(x)

    def _amounts(self, x: Array) -> dict[str, Array]:
        """By the names that the rates have for them."""
        problem = self.problem
        if not problem.nonlinear_pools:
            return {}
        amounts = np.moveaxis(problem.by_pool(x[..., self.channels]), -1, 0)
        taken = {*problem.model.parameters, *problem.model.forces, *problem.totals}
        return {name: own for name, own in zip(problem.model.pools, amounts, strict=True) if name not in taken}

    def _settled(self, x: Array, start: Array, near: bool = False) -> Array:
        """The steady amounts that some lead to. Each pool is brought towards the balance of what enters and leaves,
        which keeps it positive, until they are `near` enough for Newton's method. NaN if they do not settle."""
        whole = np.concatenate([x, start + np.zeros(self.problem.layout.amounts)])
        amounts = whole[self.channels]
        for _ in range(_NEWTON_STEPS if near else _STEPS):
            matrix, inflow = self.rates(whole)
            slope = self.slope(whole, x)[0][:, self.channels] if near else matrix
            if not np.isfinite(slope.sum() + inflow.sum()):
                break
            filled = reachability(matrix != 0) @ (inflow > 0)
            if near:
                step = np.linalg.lstsq(slope, matrix @ amounts + inflow)[0]
                amounts[:] = (amounts - step) * filled
                if np.abs(step).max() <= _TRACE * np.abs(amounts).max() or np.abs(amounts).max() < _PLENTY**-2:
                    return amounts * (np.abs(amounts).max() > _PLENTY**-2) + 0.0
                continue
            balanced = np.linalg.lstsq(-matrix, np.maximum(inflow, 0))[0] * filled
            new = np.where(amounts > 0, np.sqrt(np.abs(balanced * amounts)), balanced)
            near, amounts[:] = np.allclose(new, amounts, rtol=0.03, atol=new.max() / _PLENTY**2), new
            if amounts.max() < 1 / _PLENTY:
                return 0 * amounts
            if near:
                return self._settled(x, amounts, near)
            if not amounts.max() < _PLENTY**3:
                break
        return np.full(len(amounts), np.nan)

    @property
    def loops(self) -> list[Array]:
        """Flags the greatest sets of uninfected pools that one of them fills, such as the stages of one species."""
        problem = self.problem
        links = np.zeros((problem.layout.amounts,) * 2, dtype=bool)
        for (origin, target), flow in problem.pool_flows.items():
            if target is not None:
                named = np.isin(problem.pool_names, list(flow.term.tree.names))
                links[target, named if origin is None else origin] = True
        healthy = ~problem.infected_pools
        loops = np.unique(reachability(links & healthy & healthy[:, None]).T[healthy], axis=0)
        return [loop for loop in loops if (loop <= loops).all(axis=1).sum() == 1]

    def _between(self, x: Array, one: Array, other: Array) -> Array:
        """The steady amounts that part the basins of two others, by bisection on the line that joins them."""
        low, high = np.log(_TRACE), -np.log(_TRACE)
        while high - low > _TRACE:
            odds = np.exp(middle := (low + high) / 2)
            found = self._settled(x, (one + odds * other) / (1 + odds))
            if not (_alike(found, one) or _alike(found, other)):
                return found
            low, high = (middle, high) if _alike(found, one) else (low, middle)
        return one

    def every(self, x: Array) -> list[Array]:
        """The steady amounts under no force, the greatest first: those that much or little of some loops leads to,
        and those between each two stable ones, as with an Allee effect."""
        found, healthy = [self.steady(x)], ~self.problem.infected_pools
        faces = np.unique([healthy, *(own for loop in self.loops for own in (loop, healthy & ~loop))], axis=0)

        def keep(amounts: Array) -> None:
            amounts = amounts * (np.abs(amounts) > _TRACE**2 * found[0].max())
            if (amounts >= 0).all() and not any(_alike(amounts, other) for other in found):
                found.append(amounts)

        def is_stable(amounts: Array) -> bool:
            return bool(np.linalg.eigvals(self.slope(np.r_[x, amounts], x)[0][:, self.channels]).real.max() < 0)

        with np.errstate(all="ignore"):
            for face, amount in product(faces, (_PLENTY, _TRACE * found[0].max())):
                keep(self._settled(x, amount * face))
            for one, other in combinations(list(filter(is_stable, found)), 2):
                keep(self._between(x, one, other))
        return found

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
        if self.problem.nonlinear_pools:
            near = self.problem.pools_near
            return np.apply_along_axis(self._settled, -1, x, np.array(near or _PLENTY), bool(near))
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
            ends = -1 if target is None else target, -1 if origin is None else origin
            for name in flow.term.tree.names & forces.keys() - self._values.keys():  # totals and pools
                if name in problem.totals:
                    gradient = totals_slope(problem, x, name)
                else:
                    gradient = np.zeros(x.shape[-1])
                    gradient[self.channels] = problem.pool_owners == problem.model.pools.index(name)
                slope = differentiate(flow.term.tree, {**flow.values, **forces}, name)[1]
                moved = np.asarray(slope * (1.0 if origin is None else amounts[..., origin]))[..., None] * gradient
                by_x[..., ends[0], :] += moved
                by_x[..., ends[1], :] -= moved
            if flow.term.tree.names & self._values.keys():
                slopes = problem.driven_rate(flow, _NO_AGE, forces)[1]
                moved = np.zeros((*x.shape[:-1], problem.rank))
                for name in slopes.keys() & self._values.keys():
                    moved += np.multiply.outer(slopes[name], self._values[name])
                moved *= 1.0 if origin is None else amounts[..., origin, None]
                by_x[..., ends[0], : problem.rank] += moved
                by_x[..., ends[1], : problem.rank] -= moved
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
            x[:, problem.layout.totals] = problem.total_units
            x[:, problem.layout.shift] = np.log(problem.host.births) * problem.density_dependent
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
    healthy = {name: np.array(float(not sick)) for name, sick in zip(names, infected, strict=True)}
    links = np.zeros((len(names) + 2,) * 2, dtype=bool)  # the last two stand for entry and removal
    for (origin, target), flow in problem.pool_flows.items():
        rate = flow(_NO_AGE) > 0 or (problem.nonlinear_pools and flow.under(_NO_AGE, healthy) > 0)
        links[-1 if target is None else target, -2 if origin is None else origin] = rate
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
    pools, alone = Pools(problem, problem.layout.pools), problem.nonlinear_pools and not problem.totals
    if alone and np.isnan(pools.steady(np.zeros(problem.layout.size))).any():
        raise ModelError(
            "nothing limits the growth of the pools, or they have no steady amounts. Let a removal rise with an "
            f'amount, as in "{names[0]} ->" = "1 + {names[0]} / 100".',
            "flows",
        )
    if not problem.nonlinear_pools and any(force.pool_sources and force.r0 is None for force in problem.forces):
        fixed = Forces(
            problem, problem.layout.forces, [force.scale if force.r0 is None else 0.0 for force in problem.forces]
        )
        pools.greatest_forces(fixed, np.zeros(problem.rank))
