"""The model's equations on one mesh. Steady states, linearisations, simulations and orbits all use this statement.

The unknown is v, each compartment's density divided by the host's stable profile, which removes mortality:

    dv/dt + dv/da = (Q(a, forces) - excess mortality - shift) v,    v(0) = births,

with a jump at each pulse. The forces and births are integrals of v. They make up the few numbers x (see `Layout`);
given x, the equation for v is linear, as are those of any `Pools`. With a leading axis on x or on a field, the methods
give the same at several times at once. For a host without ages, `Ageless` says what a field is and how it changes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh
from age_operators.structured.graphs import reachability
from age_operators.structured.lumping import lumped
from age_operators.structured.operator import StructuredOperator, integrate
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Implicit, Transport

from ..base import limits
from ..base.errors import ModelError
from ..model.tree import TIME
from .coefficients.pulses import jumps_on
from .feedback.pools import Pools
from .flows import driven_rates, fixed_rates, flow_slopes, with_imports
from .problem import Problem
from .schedule import sampled_at
from .spaces import ageless_linear
from .spaces.ageless import Ageless, Passage

Forces = Mapping[str, Array]  # each force at the nodes


class System:
    """`scales` multiply the kernels. A `rough` system uses the cruder cut-off, survival and kernels.

    In a `lumped` system, which is for `Evolution`, the last panel stands for the whole of the problem's tail. A field
    is constant there, at its mean. The edges come from `Tail.lumped_edges`. A `spanning` mesh need not pass through
    the jumps of mortality (see `fewest_edges`).
    """

    def __init__(
        self,
        problem: Problem,
        mesh: Mesh,
        scales: Sequence[float],
        rough: bool = False,
        lumped: bool = False,
        spanning: bool = False,
    ) -> None:
        if mesh.nodes.size * problem.width > limits.UNKNOWNS:
            raise ModelError(
                f"the mesh has more than {limits.UNKNOWNS:,} unknowns. Use fewer panels or a lower degree."
            )
        self.problem, self.mesh, self.scales, self.rough = problem, mesh, scales, rough
        self.host = problem.host.rough if rough else problem.host
        self.layout, self.newborns = problem.layout, problem.newborns
        self.rank, self.size = self.layout.rank, self.layout.size
        # If the host is conserved the shift is a slack that comes out zero, and keeps the equations square.
        self.shifts = bool(len(self.newborns)) and not problem.conserved
        ages, shape = mesh.nodes, mesh.nodes.shape
        discounted = self.host.discounted_on(mesh) if spanning else self.host.discounted(ages)
        discounted = discounted * (mesh.midpoints < (self.host.cutoff if rough else np.inf))[:, None]
        self.lumped = lumped
        if lumped:
            discounted[-1] = self.host.discounted(mesh.edges[-2:-1])
        # Normalising by this mesh's own quadrature makes the host an exact steady state of the discrete system.
        self.profile = discounted / (discounted * mesh.weights).sum()
        self.ageless = None if problem.host.ages else Ageless(problem, mesh, rough)
        # The people for a unit of each compartment's field.
        self.profiles = self.ageless.profiles if self.ageless else self.profile[:, None].repeat(problem.width, axis=1)
        self.fixed_rates = fixed_rates(problem, ages)
        self.pools = Pools(problem, scales) if problem.pool_flows else None
        self.rows: list[Array] = []
        self.force_index: list[Array] = []
        outputs, outs = [], []
        for force in problem.forces:
            rows, row_index = force.kernel.rows(ages.ravel())
            columns, column_index = force.kernel.columns(ages.ravel())
            self.rows.append(rows.reshape(*shape, -1))
            self.force_index.append(force.channels.start + row_index[shape[1] // 2 :: shape[1]])
            outputs.append(np.zeros((mesh.panels, columns.shape[1], problem.width, shape[1])))
            outs.append(force.channels.start + column_index[shape[1] // 2 :: shape[1]])
            columns = columns.reshape(*shape, -1).swapaxes(1, 2)
            for source, weight in force.sources.items():
                outputs[-1][:, :, source] = columns * (self.profiles[:, source] * weight(ages))[:, None]
        # After the forces' integrals come the births and the total.
        others = np.tile(self.layout.births.start + np.arange(len(self.newborns) + 1), (mesh.panels, 1))
        self.outputs = np.concatenate([*outputs, self._maternity(discounted), self.profiles[:, None]], axis=1)
        self.output_index = np.concatenate([*outs, others], axis=1)
        shift = np.tile(self.layout.indices[self.layout.shift], (mesh.panels, 1))
        self.input_index = np.concatenate([*self.force_index, shift], axis=1)
        self._births = np.zeros((problem.width, self.size))
        self._births[self.newborns, self.layout.indices[self.layout.births]] = 1

    @cached_property
    def jumps(self) -> dict[int, Array]:
        """The pulses, as a matrix at the left edge of a panel. That of panel 0 acts on the newborns."""
        return jumps_on(self.mesh, self.problem.pulses, self.problem.width)

    @property
    def inflow(self) -> Array:
        """The derivative of `boundary`."""
        return self.jumps[0] @ self._births if 0 in self.jumps else self._births

    def without_imports(self) -> System:
        if not self.problem.imports:
            return self
        return self.rescaled(self.problem.without_imports, self.scales)

    def rescaled(self, problem: Problem, scales: Sequence[float]) -> System:
        """For a problem with the same rates, apart from imports and the strength of its forces. It shares arrays."""
        system = copy(self)
        system.people, system.weighted_outputs = self.people, self.weighted_outputs
        system.jumps, system.by_frequency = self.jumps, self.by_frequency
        system.problem, system.scales, system.pools = problem, scales, self.pools and Pools(problem, scales)
        vars(system).pop("mixing", None)
        return system

    def at_times(self, times: Array | float) -> System:
        """With the rates of one time, or of several: x and fields then have a leading axis for them."""
        if self.problem.schedule is None:
            return self
        system = copy(self)
        system.people, system.weighted_outputs = self.people, self.weighted_outputs
        system.jumps, system.by_frequency = self.jumps, self.by_frequency
        system.problem = problem = sampled_at(self.problem, times)
        if any(self.problem.schedule.kernels):
            vars(system).pop("mixing", None)
        if self.problem.schedule.varying_fixed_rates:
            system.fixed_rates = fixed_rates(problem, self.mesh.nodes)
        if any(TIME in dose.rate.values for dose in problem.pulses):
            vars(system).pop("jumps", None)
        system.pools = self.pools and Pools(problem, self.scales)
        return system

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
        mixing = np.eye(self.layout.reproduced.stop + 1)
        if batch := self.problem.kernel_batch:
            mixing = np.tile(mixing, (*batch, 1, 1))
        for force, scale in zip(self.problem.forces, self.scales, strict=True):
            kernel, host = force.kernel, self.host
            matrix = kernel.rough_mixing if self.rough and kernel.rough_mixing is not None else kernel.mixing
            mixing[..., force.channels, force.channels] = (
                matrix * scale * (host.births * host.size if force.density else 1)
            )
        return mixing

    @cached_property
    def by_frequency(self) -> Array:
        """Which of the forces' channels and the births are divided by the total."""
        flags = np.zeros(self.layout.reproduced.stop, dtype=bool)
        for force in self.problem.forces:
            flags[force.channels] = not force.density
        return flags

    @cached_property
    def people(self) -> Array:
        """The share of the stable population that each node stands for."""
        return self.profile * self.mesh.weights

    @cached_property
    def weighted_outputs(self) -> Array:
        return self.outputs * self.mesh.weights[:, None, None]

    def forces(self, x: Array) -> dict[str, Array]:
        parts = zip(self.problem.forces, self.rows, self.force_index, strict=True)
        own = {force.name: np.einsum("kns,...ks->...kn", rows, x[..., index]) for force, rows, index in parts}
        return with_imports(self.problem, self.mesh.nodes, own)

    def transport(self, forces: Forces, shift: float = 0.0) -> Transport:
        """Ageing, with the flows under these forces."""
        rates = driven_rates(self.problem, self.mesh.nodes, forces, self.fixed_rates)
        transport = Transport(self.mesh, self.problem.width, rates, {k: jump for k, jump in self.jumps.items() if k})
        return transport.discounted(np.full(self.problem.width, shift)) if shift else transport

    def born(self, x: Array) -> Array:
        return x @ self._births[:, : x.shape[-1]].T + self.problem.fixed_inflow

    def boundary(self, x: Array) -> Array:
        """The value at age zero: the newborns, after any pulse there."""
        return (self.jumps[0] @ self.born(x)[..., None])[..., 0] if 0 in self.jumps else self.born(x)

    def inputs(self, forces: Forces, field: Array) -> Array:
        """The derivative of the rate of change of a field with respect to x, in the slots of `input_index`."""
        inputs, start = np.zeros((*field.shape, self.input_index.shape[1])), 0
        slopes = flow_slopes(self.problem, self.mesh.nodes, forces)
        for force, rows in zip(self.problem.forces, self.rows, strict=True):
            slots = slice(start, start := start + rows.shape[-1])
            for (origin, target), slope in slopes.items():
                if force.name in slope:
                    moved = (slope[force.name] * field[..., origin, :])[..., None] * rows
                    inputs[..., target, :, slots] += moved
                    inputs[..., origin, :, slots] -= moved
        inputs[..., start:] = -field[..., None]
        return inputs

    def observe(self, field: Array) -> Array:
        """The forces' channels before division by the total, the births, and last the total."""
        if self.mixing.ndim == 2:
            return integrate(self.weighted_outputs, self.output_index, self.mixing, field)
        integrals = integrate(self.weighted_outputs, self.output_index, np.eye(self.mixing.shape[-1]), field)
        return (self.mixing @ integrals[..., None])[..., 0]

    def image(self, observed: Array) -> Array:
        """The forces' channels that a field exerts, and the births that it gives."""
        return observed[..., :-1] / np.where(self.by_frequency, observed[..., -1:], 1.0)

    def to_image(self, observed: Array) -> Array:
        """The derivative of `image`."""
        divisor = np.where(self.by_frequency, observed[..., -1:], 1.0)[..., None]
        slope = np.eye(len(self.by_frequency), observed.shape[-1]) / divisor
        slope[..., -1] = -observed[..., :-1] * self.by_frequency / observed[..., -1:] ** 2
        return slope

    def masses(self, field: Array) -> Array:
        """Each compartment's size, where the stable host has size one."""
        if self.ageless:
            return np.einsum("...kin,kin->...i", field, self.ageless.people)
        return np.einsum("...kin,kn->...i", field, self.people)

    def with_tail(self, operator: StructuredOperator) -> StructuredOperator:
        """An operator on this mesh, with pools in place of the problem's tail if it has one."""
        if (tail := self.problem.tail) is None:
            return operator
        first = int(np.searchsorted(self.mesh.midpoints, tail.age))
        return lumped(operator, first, self.people[first:], tail.rate)

    def at(self, x: Array, field: Array | None = None, amounts: Array | None = None) -> Snapshot:
        """The system under the forces and births x. The field and the pools follow from them unless they are given."""
        forces = self.forces(x)
        if amounts is None:
            amounts = self.pools.steady(x) if self.pools else x[:0]
        if self.ageless:
            passage = Passage(self.ageless, driven_rates(self.problem, self.mesh.nodes, forces, self.fixed_rates))
            field = passage.steady_field() if field is None else field
            return AgelessSnapshot(self, x, field, forces, passage.transport, None, amounts, passage=passage)
        transport = self.transport(forces, x[self.layout.shift].sum() if self.shifts else 0.0)
        solver = TransportSolver(transport) if field is None else None
        field = solver.propagate(self.boundary(x)) if solver else field
        assert field is not None
        return Snapshot(self, x, field, forces, transport, solver, amounts)


def system_on(problem: Problem, mesh: Mesh, scales: Sequence[float], rough: bool, recurs: bool) -> System:
    """A `System`, whose rates are sampled only if they have not lately been on this mesh.

    They are kept if the mesh `recurs` whatever the strength of the forces, or if they take little room.
    """

    def size(system: System) -> float:
        return 3 * system.outputs.nbytes if recurs or system.outputs.nbytes < 30_000 else np.inf

    key = "system", mesh.element, mesh.edges.tobytes(), rough
    sampled = problem.reused(key, lambda: System(problem, mesh, scales, rough), size)
    return sampled.rescaled(problem, scales)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The field that x gives, and the linearisation there."""

    system: System
    x: Array
    field: Array
    forces: Forces
    transport: Transport
    solver: TransportSolver | None  # the factors that gave the field
    amounts: Array  # in the pools
    last_jacobian: Array | None = None  # of the Newton step that led here

    @cached_property
    def open_loop(self) -> StructuredOperator:
        """Its transfer matrix at zero is the derivative of `observed` with respect to x."""
        system = self.system
        inputs = system.inputs(self.forces, self.field), system.input_index
        outputs = system.outputs, system.output_index
        return StructuredOperator(self.transport, *inputs, *outputs, system.inflow, system.mixing)

    @cached_property
    def observed(self) -> Array:
        return self.system.observe(self.field)

    @cached_property
    def observed_slope(self) -> Array:
        return self.open_loop.transfer(self.solver or 0.0)

    @property
    def total(self) -> float:
        return float(self.observed[-1])

    @property
    def growth_rate(self) -> float:
        system = self.system
        return system.host.growth_rate + (float(self.x[system.layout.shift].sum()) if system.shifts else 0.0)

    @cached_property
    def prevalence(self) -> Array:
        masses = self.system.masses(self.field)
        return masses / masses.sum()

    @cached_property
    def image(self) -> Array:
        image, pools = self.system.image(self.observed), self.system.pools
        return image + pools.exerted @ self.amounts if pools else image

    @cached_property
    def to_image(self) -> Array:
        return self.system.to_image(self.observed)

    @cached_property
    def image_slope(self) -> Array:
        slope, pools = self.to_image @ self.observed_slope, self.system.pools
        return slope + pools.passed_on(self.x, self.amounts) if pools else slope

    @cached_property
    def residual(self) -> Array:
        """Of the steady-state equations: x reproduces itself, and the newborns' shares sum to one."""
        layout, residual = self.system.layout, np.empty(len(self.x))
        residual[layout.reproduced] = self.image - self.x[layout.reproduced]
        residual[layout.shift] = self.x[layout.births].sum() - 1
        return residual

    def equations(self) -> tuple[Array, Array]:
        """The residual, and its exact Jacobian."""
        layout, jacobian = self.system.layout, np.zeros((len(self.x), len(self.x)))
        jacobian[layout.reproduced] = self.image_slope - np.eye(len(self.image), len(self.x))
        jacobian[layout.shift, layout.births] = 1
        return self.residual.copy(), jacobian

    def moved(self, step: Array, jacobian: Array) -> Snapshot:
        """The snapshot a tiny step away, to first order."""
        assert self.solver is not None
        change = self.solver.solve(self.open_loop.feed(step))
        return replace(self.system.at(self.x + step, self.field + change), last_jacobian=jacobian)

    def infection_rates(self) -> Array:
        """The rate (panel, compartment, node) at which each uninfected compartment is infected."""
        infected, rates = self.system.problem.infected, np.zeros(self.field.shape)
        for (target, origin), rate in self.transport.rates.items():
            if infected[target] and not infected[origin]:
                rates[:, origin] += rate
        return rates

    def implicit(self, groups: Sequence[Array] | None = None) -> Implicit:
        """In each conserved group, or each of the `groups`, the compartment that the constant total determines.

        It is taken where people end up, so that no slow mode is left to cancel in rounding.
        """
        problem, reach = self.system.problem, reachability(self.transport.links)
        merit = self.prevalence - (problem.infected & ~self.x[self.system.layout.forces].any())
        implicit = {}
        for group in problem.conserved_groups if groups is None else groups:
            within = reach[np.ix_(group, group)]
            final = group[(within <= within.T).all(axis=0)]
            implicit[int(final[merit[final].argmax()])] = group
        return implicit

    def with_pools(self, operator: StructuredOperator) -> StructuredOperator:
        """An operator whose channels are those of x, with any pools as further channels."""
        if (pools := self.system.pools) is None:
            return operator
        return operator.extended(pools.coupling(self.x, self.amounts), len(self.x) + np.arange(pools.count))

    def closed_loop(self, deflation: float) -> StructuredOperator:
        """A + F'[v] on all compartments, less the state's growth rate. It leaves out the pools.

        Where the state sets its own growth rate, the eigenvalue zero that scaling gives is moved to -deflation.
        """
        layout, closure = self.system.layout, np.zeros((len(self.x), len(self.observed)))
        closure[layout.reproduced], closure[layout.shift, -1] = self.to_image, deflation / self.total
        closure[:, -1] *= not self.system.problem.conserved  # or the total does not vary
        return self.open_loop.mixed(closure)

    def among_infected(self) -> StructuredOperator:
        """The linearisation at a disease-free state, on the infected compartments. It leaves out the pools."""
        channels = self.system.layout.indices[self.system.layout.reproduced]
        return self.closed_loop(0.0).restricted(channels, np.flatnonzero(self.system.problem.infected))

    def generator(self, implicit: Implicit, deflation: float) -> StructuredOperator:
        """The linearisation on the perturbations that decide stability."""
        operator, newborns, layout = self.closed_loop(deflation), self.system.newborns, self.system.layout
        for dropped, group in implicit.items():
            births = layout.indices[layout.births][np.isin(newborns, group)]
            if len(births) and dropped not in newborns:
                # Changes in a group's newborns sum to zero. Left as separate channels they cancel, which no bound sees.
                inflow = operator.inflow.copy()
                inflow[:, births] -= inflow[:, births[-1:]]
                operator = replace(operator.mixed(layout.indices != births[-1]), inflow=inflow)
        return self.with_pools(operator.on_zero_sums(implicit) if implicit else operator)


@dataclass(frozen=True, eq=False, kw_only=True)
class AgelessSnapshot(Snapshot):
    """Of a host without ages. Its `transport` is that of the compartments that are followed in tau."""

    passage: Passage

    @cached_property
    def observed_slope(self) -> Array:
        return ageless_linear.observed_slope(self)

    def moved(self, step: Array, jacobian: Array) -> Snapshot:
        return replace(self.system.at(self.x + step), last_jacobian=jacobian)

    def implicit(self, groups: Sequence[Array] | None = None) -> Implicit:
        return ageless_linear.implicit_places(self, self.system.problem.conserved_groups if groups is None else groups)

    def among_infected(self) -> StructuredOperator:
        return ageless_linear.among_infected(self)

    def generator(self, implicit: Implicit, deflation: float) -> StructuredOperator:
        return ageless_linear.generator(self, implicit)
