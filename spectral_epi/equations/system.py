"""The model's equations on one mesh. Steady states, linearisations, simulations and orbits all use this statement.

The `Space` says where people are, and how they move under given feedbacks. The `Feedback` says what feedbacks they
give in turn.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from age_operators.arrays import Array, matvec
from age_operators.mesh.panels import Mesh
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.transport import Rates

from ..base.errors import ModelError
from ..model.tree import TIME
from .clocks import at_level
from .coefficients.pulses import jumps_on
from .feedback.coupling import Coupling
from .feedback.layout import Layout
from .feedback.totals import totals_of
from .feedback.vector import Feedback
from .flows import driven_rates, fixed_rates, with_imports
from .problem import Problem
from .snapshot import Snapshot
from .spaces.ageless import AgelessSpace
from .spaces.ages import AgeSpace, LumpedSpace
from .spaces.space import Space


@dataclass(frozen=True, eq=False)
class System:
    """It never changes. Its problem is that of its space, or one with other strengths of the forces or other times.

    With the rates of several times, feedbacks, fields and states have a leading axis for them.
    """

    problem: Problem
    scales: Sequence[float]  # of the kernels
    space: Space
    coupling: Coupling
    deflation: float = 0.0  # see `Growth`
    exact: bool = False  # whether its steady states follow fixed stays exactly: see `with_lags`

    @classmethod
    def on(
        cls,
        problem: Problem,
        mesh: Mesh,
        scales: Sequence[float],
        rough: bool = False,
        lumped: bool = False,
        spanning: bool = False,
        exact: bool = False,
    ) -> System:
        """See `Space` and `LumpedSpace` for the flags."""
        if mesh.nodes.size * problem.width > problem.most_unknowns:
            raise ModelError(
                f"the mesh has more than {problem.most_unknowns:,} unknowns. Use fewer panels or a lower degree."
            )
        problem = at_level(problem, rough, exact)
        kind = AgelessSpace if not problem.host.ages else LumpedSpace if lumped else AgeSpace
        space = kind(problem, mesh, rough, spanning)
        return cls(problem, scales, space, Coupling(Feedback(problem, scales), space), exact=exact)

    def with_(self, **changes: Any) -> System:
        return replace(self, **changes)

    def at_times(self, times: Array | float) -> System:
        return self.with_(problem=self.problem.at_times(times)) if self.problem.schedule else self

    def without_imports(self) -> System:
        return self.with_(problem=self.problem.without_imports) if self.problem.imports else self

    @property
    def mesh(self) -> Mesh:
        return self.space.mesh

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def rank(self) -> int:
        return self.layout.rank

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def shifts(self) -> bool:
        """If the host is conserved, any shift is a slack that comes out zero, and keeps the equations square."""
        return bool(self.layout.newborns) and not (self.problem.conserved or self.problem.density_dependent)

    @cached_property
    def feedback(self) -> Feedback:
        return Feedback(self.problem, self.scales, self.space.rough, self.deflation if self.shifts else 0.0)

    @cached_property
    def fixed_rates(self) -> Rates:
        """Of the flows that no force drives."""
        varying = (schedule := self.space.problem.schedule) and schedule.varying_fixed_rates
        return fixed_rates(self.problem, self.mesh.nodes) if varying else self.space.fixed_rates

    @cached_property
    def pulses(self) -> dict[int, Array]:
        """As a matrix at the left edge of a panel. That of panel 0 acts on the newborns."""
        varying = any(TIME in dose.rate.values for dose in self.problem.pulses)
        return jumps_on(self.mesh, self.problem.pulses, self.problem.width) if varying else self.space.pulses

    def forces(self, x: Array) -> dict[str, Array]:
        """At the nodes, by the labels of their copies; and the totals, by name."""
        forces = with_imports(self.problem, self.mesh.nodes, self.coupling.forces(x))
        return forces | totals_of(self.problem, x[..., None, None, :]) if self.problem.totals else forces

    def mean_forces(self, forces: Mapping[str, Array], fields: Array) -> dict[str, Array]:
        """By name: of the copies of each, the mean over the people of each age."""
        means, sizes = {}, self.space.cohort_sizes(fields)
        for force in self.problem.forces if self.problem.model.forces else ():
            people = [sizes[..., force.copy_of == k, :].sum(axis=-2) + 1e-300 for k in range(len(force.labels))]
            weighted = (own * forces[label] for own, label in zip(people, force.labels, strict=True))
            means[force.name] = np.asarray(sum(weighted) / sum(people)) if force.mixing else forces[force.name]
        return means

    def rates(self, forces: Mapping[str, Array], x: Array | None = None) -> Rates:
        """The matrix of flows under these forces, less any shift of the growth rate in x."""
        rates = driven_rates(self.problem, self.mesh.nodes, forces, self.fixed_rates)
        if x is None or not self.shifts or not (shift := x[..., self.layout.shift, None]).any():
            return rates
        return {**rates, **{(i, i): rates.get((i, i), 0 * self.mesh.nodes) - shift for i in range(self.problem.width)}}

    def born(self, x: Array) -> Array:
        return x @ self.coupling.newborns[:, : x.shape[-1]].T + self.problem.fixed_inflow

    def boundary(self, x: Array) -> Array:
        """The value at age zero: the newborns, after any pulse there."""
        return matvec(self.pulses[0], self.born(x)) if 0 in self.pulses else self.born(x)

    def at(self, x: Array, field: Array | None = None, amounts: Array | None = None) -> Snapshot:
        """The system under the feedbacks x. The field and the pools are steady unless they are given."""
        if amounts is None:
            amounts = self.feedback.pools.steady(x) if self.feedback.pools else x[..., :0]
        return self.space.steady(self, x, amounts) if field is None else self.space.linearise(self, x, field, amounts)

    def channels(self, fields: Array, amounts: Array) -> Array:
        """The x that any fields and pools give."""
        return self.feedback.given(self.coupling.observe(fields), amounts)[..., : self.size]

    def rate(self, fields: Array, amounts: Array) -> Array:
        """The time derivative of their states."""
        x = self.feedback.given(y := self.coupling.observe(fields), amounts)
        forces = {name: np.maximum(force, 0) for name, force in self.forces(x).items()}
        of_pools = self.feedback.pools.close(x, y) if self.feedback.pools else amounts
        return self.space.rate(self, x, forces, fields, of_pools)

    def jacobian(self, field: Array, amounts: Array, discounts: Array) -> StructuredOperator:
        """The derivative of `rate`, less a rate of discount for each compartment and then each pool."""
        snapshot = self.at(self.channels(field, amounts), field, amounts)
        operator = snapshot.linearisation(*snapshot.slopes)
        if discounts.any():
            components, channels = self.space.owners_in({})
            operator = operator.discounted(discounts[components], discounts[channels[operator.pools]])
        return self.space.on_states(operator)


def system_on(problem: Problem, mesh: Mesh, scales: Sequence[float], rough: bool, exact: bool) -> System:
    """A `System`, whose rates are sampled only if they have not lately been on this mesh."""

    def size(system: System) -> float:
        return 3 * system.coupling.outputs.nbytes

    key = "system", mesh.element, mesh.edges.tobytes(), rough, exact
    sampled = problem.reused(key, lambda: System.on(problem, mesh, scales, rough, exact=exact), size)
    return sampled.with_(problem=at_level(problem, rough, exact), scales=scales)
