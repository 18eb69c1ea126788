"""A problem on one mesh.

The unknown is v, each compartment's density divided by the host's stable profile, which removes mortality:

    dv/dt + dv/da = (Q(a, forces) - excess mortality - shift) v,    v(0) = births(v).

A steady state is fixed by a few numbers x: the forces' channels, then (where births depend on the state) the
newborns' shares and the shift of the state's growth rate from the host's. Given x, v takes one sweep.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh
from age_operators.structured.graphs import reachability
from age_operators.structured.operator import StructuredOperator, on_zero_sum
from age_operators.structured.solve import Sweep, panel_inverses

from ..base import limits
from ..base.errors import ModelError
from .problem import Problem


class System:
    """`scales` multiply the kernels. A `rough` system uses the cruder cut-off, survival and kernels."""

    def __init__(self, problem: Problem, mesh: Mesh, scales: Sequence[float], rough: bool = False) -> None:
        if mesh.nodes.size * problem.width > limits.UNKNOWNS:
            raise ModelError(
                f"the mesh has more than {limits.UNKNOWNS:,} unknowns. Use fewer panels or a lower degree."
            )
        self.problem, self.mesh, self.scales, self.rough = problem, mesh, scales, rough
        self.host = problem.host.rough if rough else problem.host
        self.rank, self.newborns = problem.rank, problem.newborns
        self.size = self.rank + len(self.newborns) + bool(len(self.newborns))
        # If the host is conserved the shift is a slack that comes out zero, and keeps the equations square.
        self.shifts = bool(len(self.newborns)) and not problem.conserved
        self._fixed_inverses: dict[tuple[int, ...], Array] = {}
        ages, shape = mesh.nodes, mesh.nodes.shape
        discounted = self.host.discounted(ages) * (mesh.midpoints < (self.host.cutoff if rough else np.inf))[:, None]
        # Normalising by this mesh's own quadrature makes the host an exact steady state of the discrete system.
        self.profile = discounted / (discounted * mesh.weights).sum()
        self.transitions = np.zeros((mesh.panels, problem.width, problem.width, shape[1]))
        for (origin, target), flow in problem.flows.items():
            if (origin, target) not in problem.driven:
                add_flow(self.transitions, origin, target, flow(ages))
        for origin, excess in problem.excess_mortality.items():
            self.transitions[:, origin, origin] -= excess(ages)
        self.rows: list[Array] = []
        outputs, ins, outs = [], [], []
        for force in problem.forces:
            (rows, row_index), (columns, column_index) = (
                force.kernel.rows(ages.ravel()),
                force.kernel.columns(ages.ravel()),
            )
            self.rows.append(rows.reshape(*shape, -1))
            heard = np.zeros((mesh.panels, columns.shape[1], problem.width, shape[1]))
            for source, weight in force.sources.items():
                heard[:, :, source] = (
                    columns.reshape(*shape, -1).swapaxes(1, 2) * (weight(ages) * self.profile)[:, None]
                )
            outputs.append(heard)
            ins.append(force.channels.start + row_index[shape[1] // 2 :: shape[1]])
            outs.append(force.channels.start + column_index[shape[1] // 2 :: shape[1]])
        others = np.broadcast_to(self.rank + np.arange(len(self.newborns) + 1), (mesh.panels, len(self.newborns) + 1))
        total = np.broadcast_to(self.profile[:, None, None], (mesh.panels, 1, problem.width, shape[1]))
        self.outputs = np.concatenate([*outputs, self._maternity(discounted), total], axis=1)
        self.output_index = np.concatenate([*outs, others], axis=1)
        self.force_index = ins
        self.input_index = np.concatenate([*ins, others[:, -1:]] if len(self.newborns) else ins, axis=1)
        self.inflow = np.zeros((problem.width, self.size))
        self.inflow[self.newborns, self.rank + np.arange(len(self.newborns))] = 1

    def _maternity(self, discounted: Array) -> Array:
        problem, ages = self.problem, self.mesh.nodes
        maternity = np.zeros((self.mesh.panels, len(self.newborns), problem.width, ages.shape[1]))
        if len(self.newborns):
            assert problem.host.fertility is not None
            discounted = discounted / (problem.host.fertility(ages) * discounted * self.mesh.weights).sum()
            sampled = {rate: rate(ages) for rate in {*problem.shares.values(), *problem.fertility.values()}}
            for (mother, newborn), share in problem.shares.items():
                if mother in problem.fertility:
                    row = np.searchsorted(self.newborns, newborn)
                    maternity[:, row, mother] = sampled[share] * sampled[problem.fertility[mother]] * discounted
        return maternity

    @cached_property
    def mixing(self) -> Array:
        """From the integrals to the forces' channels (before division by the total), the births and the total."""
        mixing = np.eye(self.rank + len(self.newborns) + 1)
        for force, scale in zip(self.problem.forces, self.scales, strict=True):
            kernel, host = force.kernel, self.host
            matrix = kernel.rough_mixing if self.rough and kernel.rough_mixing is not None else kernel.mixing
            mixing[force.channels, force.channels] = matrix * scale * (host.births * host.size if force.density else 1)
        return mixing

    @cached_property
    def by_frequency(self) -> Array:
        return np.concatenate([np.full(force.kernel.rank, not force.density) for force in self.problem.forces])

    def forces(self, x: Array) -> dict[str, Array]:
        """Each force at the nodes."""
        parts = zip(self.problem.forces, self.rows, self.force_index, strict=True)
        return {force.name: (rows @ x[index][:, :, None])[..., 0] for force, rows, index in parts}

    def local(self, x: Array) -> tuple[Array, dict[tuple[int, int], dict[str, Array]]]:
        """The matrix of transitions at each node, and the slopes of the driven flows in the forces."""
        local, forces, slopes = self.transitions.copy(), self.forces(x), {}
        for pair, flow in self.problem.driven.items():
            rate, slopes[pair] = self.problem.driven_rate(flow, self.mesh.nodes, forces)
            add_flow(local, *pair, rate)
        if self.shifts:
            local -= x[-1] * np.eye(self.problem.width)[:, :, None]
        return local, slopes

    def boundary(self, x: Array) -> Array:
        return self.inflow @ x + self.problem.fixed_inflow

    def _inverses(self, local: Array, group: Array) -> Array:
        """Those of compartments that no force acts on are the same for every x."""
        key = tuple(group.tolist())
        if self.shifts or any(origin in key for origin, _ in self.problem.driven):
            return panel_inverses(self.mesh, local, group)
        if key not in self._fixed_inverses:
            self._fixed_inverses[key] = panel_inverses(self.mesh, local, group)
        return self._fixed_inverses[key]

    def at(self, x: Array, field: Array | None = None) -> Snapshot:
        """The system under the forces and births x. The field follows from them unless it is given."""
        local, slopes = self.local(x)
        operator = StructuredOperator(
            self.mesh, local, np.empty(0), self.input_index, self.outputs, self.output_index, self.inflow, self.mixing
        )
        sweep = None
        if field is None:
            sweep = Sweep(
                self.mesh,
                local,
                operator.links,
                operator.groups,
                [self._inverses(local, group) for group in operator.groups],
            )
            field = sweep.propagate(self.boundary(x))
        inputs = np.zeros((*field.shape, self.input_index.shape[1]))
        start = 0
        for force, rows in zip(self.problem.forces, self.rows, strict=True):
            slots = slice(start, start := start + rows.shape[-1])
            for (origin, target), slope in slopes.items():
                if force.name in slope:
                    moved = (slope[force.name] * field[:, origin])[..., None] * rows
                    inputs[:, target, :, slots] += moved
                    inputs[:, origin, :, slots] -= moved
        if len(self.newborns):
            inputs[..., -1] = -field
        return Snapshot(self, x, field, replace(operator, inputs=inputs), sweep)


def add_flow(matrices: Array, origin: int, target: int, rate: Array) -> None:
    matrices[:, target, origin] += rate
    matrices[:, origin, origin] -= rate


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The field that x gives, and the open loop there: the derivative of its integrals with respect to x."""

    system: System
    x: Array
    field: Array
    open_loop: StructuredOperator
    sweep: Sweep | None
    last_jacobian: Array | None = None  # of the Newton step that led here

    @cached_property
    def observed(self) -> Array:
        return self.open_loop.observe(self.field)

    @property
    def total(self) -> float:
        return float(self.observed[-1])

    @property
    def growth_rate(self) -> float:
        return self.system.host.growth_rate + (float(self.x[-1]) if self.system.shifts else 0.0)

    @cached_property
    def prevalence(self) -> Array:
        return np.einsum("kin,kn->i", self.field, self.system.profile * self.system.mesh.weights) / self.total

    @cached_property
    def image(self) -> Array:
        """The forces' channels that the field exerts, and the births that it gives."""
        divisor = np.r_[np.where(self.system.by_frequency, self.total, 1.0), np.ones(len(self.system.newborns))]
        return self.observed[:-1] / divisor

    @cached_property
    def to_image(self) -> Array:
        """The derivative of `image` with respect to `observed`."""
        frequency = np.r_[self.system.by_frequency, np.zeros(len(self.system.newborns), dtype=bool)]
        return np.c_[np.diag(np.where(frequency, 1 / self.total, 1.0)), -self.image * frequency / self.total]

    @cached_property
    def image_slope(self) -> Array:
        assert self.sweep is not None
        return self.to_image @ self.sweep.transfer(self.open_loop)

    @property
    def residual(self) -> Array:
        """Of the steady-state equations: x reproduces itself, and the newborns' shares sum to one."""
        residual = self.image - self.x[: len(self.image)]
        return np.r_[residual, (self.system.inflow @ self.x).sum() - 1] if len(self.system.newborns) else residual

    def equations(self) -> tuple[Array, Array]:
        """The residual, and its exact Jacobian."""
        jacobian = self.image_slope - np.eye(len(self.image), self.system.size)
        return self.residual, np.vstack([jacobian, self.system.inflow.sum(axis=0)])[: self.system.size]

    def moved(self, step: Array, jacobian: Array) -> Snapshot:
        """The snapshot a tiny step away, to first order."""
        assert self.sweep is not None
        change = self.sweep.solve(self.open_loop.feed(step)[..., None])[..., 0]
        return replace(self.system.at(self.x + step, self.field + change), last_jacobian=jacobian)

    def implicit_compartment(self) -> int | None:
        """The compartment that the constraint on the sum determines, if there is such a constraint.

        It is taken where people end up, so that no slow mode is left to cancel in rounding.
        """
        if not self.system.problem.conserved:
            return None
        reach = reachability(self.open_loop.links)
        final = (reach <= reach.T).all(axis=0)
        infected = self.system.problem.infected & ~self.x[: self.system.rank].any()
        return int(np.argmax(np.where(final, self.prevalence + 2 - infected, 0)))

    def closed_loop(self, deflation: float) -> StructuredOperator:
        """A + F'[v] on all compartments, less the state's growth rate.

        Where the state sets its own growth rate, the eigenvalue zero that scaling gives is moved to -deflation.
        """
        system, loop = self.system, self.open_loop
        mixing = self.to_image @ loop.mixing
        if system.problem.conserved:
            mixing[:, -1] = 0  # the total does not vary
        if len(system.newborns):
            mixing = np.vstack([mixing, loop.mixing[-1] * (0 if system.problem.conserved else deflation / self.total)])
        return replace(loop, mixing=mixing)

    def generator(self, implicit: int | None, deflation: float) -> StructuredOperator:
        """The linearisation on the perturbations that decide stability."""
        operator = self.closed_loop(deflation)
        if implicit is None:
            return operator
        newborns = self.system.newborns
        if len(newborns) and implicit not in newborns:
            # Changes in the newborns' shares sum to zero. Left as separate channels they cancel, which no bound sees.
            inflow, mixing, last = operator.inflow.copy(), operator.mixing.copy(), self.system.rank + len(newborns) - 1
            inflow[newborns[-1], self.system.rank : last + 1], mixing[last] = -1.0, 0.0
            inflow[:, last] = 0.0
            operator = replace(operator, inflow=inflow, mixing=mixing)
        return on_zero_sum(operator, implicit)
