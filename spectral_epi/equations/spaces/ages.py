"""The space of a host with ages.

The field v is each compartment's density divided by the host's stable profile, which removes mortality:

    dv/dt + dv/da = (Q(a, forces) - excess mortality - shift) v,    v(0) = births,

with a jump at each pulse. Given the feedbacks, this is linear.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array, Function
from age_operators.mesh.panels import Mesh
from age_operators.structured.graphs import links_of, reachability
from age_operators.structured.lumping import lumped
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.solve import TransportSolver, applied
from age_operators.structured.transport import Implicit, Transport, explicit, implied_by

from ..lags import with_lags
from .ages_linear import AgeSnapshot
from .space import Space

if TYPE_CHECKING:
    from ..problem import Problem, Transmission
    from ..system import System


class AgeSpace(Space):
    def __init__(self, problem: Problem, mesh: Mesh, rough: bool = False, spanning: bool = False) -> None:
        super().__init__(problem, mesh, rough, spanning)
        self.profiles = self.profile[:, None].repeat(problem.width, axis=1)
        self.durations = np.full(problem.width, problem.host.mean_age)
        self.components = self.owners = np.arange(problem.width)
        self.amounts, self.field_shape = self.owners[:0], (mesh.panels, problem.width, mesh.element.size)
        self.age_panels = mesh.panels

    @cached_property
    def _returning(self) -> Array:
        """Flags the compartments that people can return to."""
        reach = reachability(links_of(self.problem.width, self.problem.moves))
        return (reach & reach.T).sum(axis=0) > 1

    @cached_property
    def cyclic(self) -> bool:  # type: ignore[override]
        return bool(self._returning.any())

    def split(self, fields: Array) -> tuple[Array, Array]:
        return fields, fields[..., 0, :0, 0]

    def joined(self, v: Array, amounts: Array) -> Array:
        return v

    def owners_in(self, implicit: Implicit) -> tuple[Array, Array]:
        width, layout = self.problem.width, self.problem.layout
        return explicit(width, implicit), np.append(np.full(layout.size, -1), width + np.arange(layout.amounts))

    def _transport(self, system: System, x: Array, forces: Mapping[str, Array]) -> Transport:
        rates, width = system.rates(forces, x), self.problem.width
        return Transport(self.mesh, width, rates, {k: jump for k, jump in system.pulses.items() if k})

    def steady(self, system: System, x: Array, pools: Array) -> AgeSnapshot:
        forces = system.forces(x)
        solver = TransportSolver(transport := with_lags(system, x, self._transport(system, x, forces)))
        return AgeSnapshot(system, x, solver.propagate(system.boundary(x)), pools, forces, transport, solver=solver)

    def linearise(self, system: System, x: Array, field: Array, pools: Array) -> AgeSnapshot:
        forces = system.forces(x)
        return AgeSnapshot(system, x, field, pools, forces, with_lags(system, x, self._transport(system, x, forces)))

    def rate(self, system: System, x: Array, forces: Mapping[str, Array], fields: Array, of_pools: Array) -> Array:
        return self.pack(applied(self._transport(system, x, forces), fields, system.boundary(x)), of_pools)

    def jump(self, matrix: Array, fields: Array) -> Array:
        return np.einsum("knij,...kjn->...kin", matrix, fields)

    def sampled(self, function: Function, pieces: Array) -> Array:
        return self.mesh.projection(function, pieces)

    def cohort_sizes(self, fields: Array) -> Array:
        return fields

    def greatest_force(self, system: System, force: Transmission, source: int, kernel: Array) -> Array:
        exerted, strata = kernel * force.sources[source](self.mesh.nodes.ravel()), self.problem.strata
        moving = strata and any(stratum.moves for stratum in strata.strata)  # a cell then has its own age profile
        if moving or (not self.problem.conserved and (strata or not force.density or self.problem.totals)):
            return exerted.max(axis=1)
        exerted *= self.profile.ravel()
        everyone = exerted @ self.mesh.weights.ravel()
        if self._returning[source] or self.problem.totals:
            return everyone
        # Who passes through a compartment once at most spends no more than its longest mean stay there.
        leaving = max(-np.max(system.fixed_rates.get((source, source), 0.0)), 1e-100)
        return np.minimum(everyone, exerted.max(axis=1) / leaving)

    def perturbation(
        self, mesh: Mesh, field: Array, components: Array, amounts: Array, implicit: Implicit
    ) -> tuple[Mesh, dict[int, Array]]:
        with np.errstate(all="ignore"):
            weighted = field * self.problem.host.profile(mesh.nodes)[:, None]
            field = field / field.flat[np.abs(weighted).argmax()] if field.size else field
        compartments = explicit(self.problem.width, implicit)[components]
        parts = dict(zip(compartments.tolist(), field.swapaxes(0, 1), strict=True))
        for dropped, members in implied_by(compartments, implicit).items():
            parts[dropped] = -field[:, members].sum(axis=1)
        return mesh, parts

    def with_tail(self, operator: StructuredOperator) -> StructuredOperator:
        if (tail := self.problem.tail) is None:
            return operator
        first = int(np.searchsorted(self.mesh.midpoints, tail.age))
        return lumped(operator, first, self.people[first:, 0], tail.rate)


class LumpedSpace(AgeSpace):
    """Its last panel stands for the whole of the problem's tail. A field is constant there, at its mean, which a state
    has as an amount. The edges come from `Tail.lumped_edges`."""

    lumped = True

    def __init__(self, problem: Problem, mesh: Mesh, rough: bool = False, spanning: bool = False) -> None:
        super().__init__(problem, mesh, rough, spanning)
        self.age_panels = mesh.panels - 1
        self.components = self.owners if self.age_panels else self.owners[:0]
        self.amounts, self.field_shape = self.owners, (self.age_panels, problem.width, mesh.element.size)

    def split(self, fields: Array) -> tuple[Array, Array]:
        return fields[..., :-1, :, :], fields[..., -1, :, :] @ self.mesh.element.weights

    def joined(self, v: Array, amounts: Array) -> Array:
        return np.concatenate([v, amounts[..., None, :, None].repeat(self.mesh.element.size, axis=-1)], axis=-3)
