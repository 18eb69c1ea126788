"""A steady state at two degrees, and its linearisation on any mesh."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.transport import Implicit

from ..base.errors import AccuracyError
from ..equations.discretization import Discretization, Level
from ..equations.outcomes import outcomes_at
from ..equations.problem import Problem
from ..equations.snapshot import Snapshot
from .newton import ROUNDING, scales_of, solve_steady


@dataclass(frozen=True, eq=False)
class Equilibrium:
    discretization: Discretization
    fine: Snapshot
    rough: Snapshot
    _snapshots: dict[tuple[Level, bytes], Snapshot] = field(default_factory=dict, repr=False)
    _generators: dict[Snapshot, StructuredOperator] = field(default_factory=dict, init=False, repr=False)

    @property
    def problem(self) -> Problem:
        return self.discretization.problem

    @property
    def edges(self) -> Array:
        return self.fine.system.mesh.edges

    @cached_property
    def jacobian(self) -> Array:
        """Of the steady-state equations, with any shift of the growth rate in units of the host's mean age."""
        with np.errstate(all="ignore"):
            jacobian = self.fine.equations()[1] if self.fine.last_jacobian is None else self.fine.last_jacobian.copy()
        jacobian[:, self.problem.layout.shift] /= self.problem.host.mean_age
        return jacobian

    @cached_property
    def _displacement(self) -> Array:
        """The worst change in x that rounding in its equations could cause. It is unbounded towards a bifurcation."""
        x, layout = self.fine.x, self.problem.layout
        change, free = np.zeros(len(x)), (x != 0) | (layout.indices >= layout.shift.start)
        if self.fine.last_jacobian is not None and x[layout.forces].any():
            residuals = ROUNDING * np.where(layout.indices < layout.shift.start, np.abs(x), 1.0)
            effects = np.linalg.inv(self.fine.last_jacobian[np.ix_(free, free)]) * residuals[free]
            worst = (np.abs(effects).sum(axis=1) / scales_of(self.problem, x)[free]).argmax()
            change[free] = effects @ np.sign(effects[worst])
        return change

    @cached_property
    def rounding(self) -> float:
        """The relative error that rounding leaves in x."""
        return ROUNDING + float(np.abs(self._displacement / scales_of(self.problem, self.fine.x)).max())

    def displaced_on(self, edges: Array) -> Snapshot | None:
        """The state moved by its rounding error; None if that is no more than the rounding of any result."""
        if self.rounding < 10 * ROUNDING:
            return None
        snapshot = self.on(edges, "fine")
        return snapshot.system.at(snapshot.x + self._displacement / max(1, 2 * self.rounding))

    @cached_property
    def displaced(self) -> Snapshot:
        return self.displaced_on(self.edges) or self.fine

    @cached_property
    def implicit(self) -> Implicit:
        return self.fine.implicit()

    @cached_property
    def owners(self) -> tuple[Array, Array]:
        """Of the generator's components and channels. See `Space.owners_in`."""
        return self.fine.system.space.owners_in(self.implicit)

    @property
    def drifting(self) -> Array:
        """Flags the compartments that have no age distribution, and so no essential spectrum. As a rule, none."""
        return np.zeros(self.problem.width, dtype=bool)

    @property
    def deflation(self) -> float:
        return self.problem.deflation

    def on(self, edges: Array, level: Level) -> Snapshot:
        """The state on another mesh. Except for searches it is solved again there, so errors include its own."""
        if level != "search" and np.array_equal(edges, self.edges):
            return self.fine if level == "fine" else self.rough
        key = level, edges.tobytes()
        if key not in self._snapshots:
            system = self.discretization.system(edges, level)
            snapshot = system.at(self.fine.x) if level == "search" else solve_steady(system, self.fine.x, True)
            if not snapshot:
                raise AccuracyError(
                    f"A steady state was lost when the mesh was refined, as {snapshot}. It is very close to a "
                    "bifurcation."
                )
            if len(self._snapshots) >= 4:
                del self._snapshots[next(iter(self._snapshots))]
            self._snapshots[key] = snapshot.bare()
        return self._snapshots[key]

    def generator(self, edges: Array, level: Level) -> StructuredOperator:
        return self.generator_at(self.on(edges, level))

    def generator_at(self, snapshot: Snapshot) -> StructuredOperator:
        """Without ages it is kept for this state itself, where every amount may be a loop that asks for it."""
        if snapshot in self._generators:
            return self._generators[snapshot]
        generator = snapshot.generator(self.implicit, self.deflation)
        if not self.problem.host.ages and snapshot in (self.fine, self.rough):
            self._generators[snapshot] = generator
        return generator


def discrepancy(fine: Snapshot, rough: Snapshot) -> float:
    forces = fine.system.layout.forces
    shares = np.abs(fine.prevalence - rough.prevalence) / (np.abs(fine.prevalence) + 1e-300)
    if fine.extinct:
        return 0.0
    if fine.system.problem.totals or fine.system.problem.density_dependent:
        sizes, others = (np.append(own.totals, own.population) for own in (fine, rough))
        shares = np.append(shares, np.abs(sizes - others) / (sizes + 1e-300))
    if fine.system.problem.outcomes:
        outcomes = outcomes_at(fine)
        shares = np.append(shares, np.abs(outcomes - outcomes_at(rough)) / (np.abs(outcomes) + 1e-12))
    return float(max(shares.max(), np.abs(fine.x - rough.x)[forces].max() / (np.abs(fine.x[forces]).max() + 1e-300)))
