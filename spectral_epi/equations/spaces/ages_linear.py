"""A state of a host with ages, and the linearisations there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh
from age_operators.structured.graphs import reachability
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Implicit

from ..flows import flow_slopes
from ..lags import steady_incidence
from ..snapshot import Profiles, Snapshot


@dataclass(frozen=True, eq=False, kw_only=True)
class AgeSnapshot(Snapshot):
    solver: TransportSolver | None = None  # the factors that gave a steady field

    def _inputs(self) -> Array:
        """The derivative of the field's rate of change with respect to x, in the slots of the coupling."""
        system, field, coupling = self.system, self.field, self.system.coupling
        inputs = np.zeros((*field.shape, coupling.input_index.shape[-1]))
        for (origin, target), slopes in flow_slopes(system.problem, system.mesh.nodes, self.forces).items():
            for label, slope in slopes.items():
                moved = (slope * field[..., origin, :])[..., None] * coupling.rows[label]
                inputs[..., target, :, coupling.slots[label]] += moved
                inputs[..., origin, :, coupling.slots[label]] -= moved
        if count := len(system.problem.totals) + bool(system.layout.newborns):
            inputs[..., -count:] = self.slopes_in_size()
        return inputs

    @cached_property
    def _open_loop(self) -> StructuredOperator:
        """Its transfer matrix at zero is the derivative of y with respect to the feedbacks."""
        coupling, pulses = self.system.coupling, self.system.pulses
        inflow = pulses[0] @ coupling.newborns if 0 in pulses else coupling.newborns
        return coupling.operator(self.transport, self._inputs(), inflow, coupling.identity)

    @cached_property
    def observed_slope(self) -> Array:
        return self._open_loop.transfer(self.solver or 0.0)[:, : len(self.x)]

    def _closed_slope(self, by_y: Array) -> Array:
        return replace(self._open_loop, mixing=by_y).through_ages(self.solver or 0.0)[:, : len(self.x)]

    def moved(self, step: Array, jacobian: Array) -> Snapshot:
        assert self.solver is not None
        change = self.solver.solve(self._open_loop.feed(np.append(step, 0 * self.amounts)))
        return replace(self.system.at(self.x + step, self.field + change), last_jacobian=jacobian)

    def bare(self) -> Self:
        return replace(super().bare(), solver=None)

    def implicit(self, groups: Sequence[Array] | None = None) -> Implicit:
        """It is taken where people end up, so that no slow mode is left to cancel in rounding."""
        problem, reach = self.system.problem, reachability(self.transport.links)
        merit = self.prevalence - (problem.infected & ~self.x[problem.layout.forces].any())
        implicit = {}
        for group in problem.conserved_groups if groups is None else groups:
            within = reach[np.ix_(group, group)]
            final = group[(within <= within.T).all(axis=0)]
            implicit[int(final[merit[final].argmax()])] = group
        return implicit

    def linearisation(self, by_x: Array, by_y: Array) -> StructuredOperator:
        layout = self.system.layout
        pools = np.arange(layout.pools.start, layout.pools.stop)
        return replace(self._open_loop, mixing=by_y, direct=by_x if layout.amounts else None, pools=pools)

    def _reduced(self, operator: StructuredOperator, implicit: Implicit) -> StructuredOperator:
        newborns, layout = self.system.problem.newborns, self.system.layout
        for dropped, group in implicit.items():
            if layout.newborns and dropped not in newborns and (among := np.isin(newborns, group)).any():
                # Changes in a group's newborns sum to zero. Left as separate channels they cancel, which no bound sees.
                births, inflow = layout.indices[layout.births][among], operator.inflow.copy()
                inflow[..., births] -= inflow[..., births[-1:]]
                operator = replace(operator.mixed(np.arange(operator.rank) != births[-1]), inflow=inflow)
        return operator.on_zero_sums(implicit) if implicit else operator

    def among_infected(self) -> StructuredOperator:
        operator, problem = replace(self._open_loop, mixing=self._slopes(0.0)[1]), self.system.problem
        return operator.restricted(problem.layout.indices[problem.layout.reproduced], np.flatnonzero(problem.infected))

    def offspring(self, z: float) -> Array:
        return self.among_infected().transfer(z)

    def of_type(self, operator: StructuredOperator, panels: Array, into: Array, channels: Array) -> StructuredOperator:
        return operator.fed_only(panels, into, channels)

    def infections_slope(self) -> Array:
        system = self.system
        return self._open_loop.feed_transposed(system.space.people * system.problem.infected[:, None])[: system.rank]

    @property
    def age_distribution(self) -> tuple[Mesh, Array]:
        return self.system.mesh, self.field.sum(axis=1) * self.system.space.profile / self.total

    @property
    def mean_age_at_infection(self) -> float:
        incidence = (self.infection_rates() * self.field * self.system.space.people).sum(axis=1)
        return float((incidence * self.system.mesh.nodes).sum() / incidence.sum()) if incidence.sum() > 0 else np.nan

    def profiles(self) -> Profiles:
        space, field, living = self.system.space, self.field.swapaxes(0, 1), self.field.sum(axis=1)
        shares, densities = field / np.where(living != 0, living, 1), field / self.total * space.profile
        incidence = partial(steady_incidence, self.system, self.x, self.forces, self.field, self.total)
        return Profiles(space.mesh, shares, densities, self.system.mean_forces(self.forces, self.field), incidence)
