"""Refine a steady state until it meets the tolerance, and linearise about it on any mesh."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import refine, split
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.transport import Implicit

from ..base.errors import AccuracyError
from ..equations.discretization import Discretization, Level
from ..equations.outcomes import outcomes_at
from ..equations.problem import Problem
from ..equations.system import Snapshot
from .newton import ROUNDING, converge, scales_of


@dataclass(frozen=True, eq=False)
class Equilibrium:
    discretization: Discretization
    fine: Snapshot
    rough: Snapshot
    _snapshots: dict[tuple[Level, bytes], Snapshot] = field(default_factory=dict, repr=False)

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

    @property
    def kept(self) -> list[int]:
        """The compartments of the generator's fields."""
        if not self.problem.host.ages:
            return list(self.problem.stays)
        return [i for i in range(self.problem.width) if i not in self.implicit]

    def implied_by(self, components: Array) -> Implicit:
        """The implicit compartments that some of the generator's components determine, each with their positions."""
        compartments = np.array(self.kept)[components]
        members = {dropped: np.flatnonzero(np.isin(compartments, group)) for dropped, group in self.implicit.items()}
        return {dropped: own for dropped, own in members.items() if 0 < len(own) == len(self.implicit[dropped]) - 1}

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
            snapshot = system.at(self.fine.x) if level == "search" else converge(system, self.fine.x, True)
            if snapshot is None:
                raise AccuracyError(
                    "A steady state was lost when the mesh was refined; it is very close to a bifurcation."
                )
            if len(self._snapshots) >= 4:
                del self._snapshots[next(iter(self._snapshots))]
            self._snapshots[key] = snapshot
        return self._snapshots[key]

    def generator(self, edges: Array, level: Level) -> StructuredOperator:
        return self.on(edges, level).generator(self.implicit, self.deflation)


def _roughness(snapshot: Snapshot) -> Array:
    """Each panel's error in the profiles, relative to their peaks. Ages that few reach count for less."""
    system = snapshot.system
    times = system.ageless.means[: system.problem.width] if system.ageless else system.problem.host.mean_age
    weight = np.minimum(1, 1e3 * system.profiles.max(axis=2) * times)
    peaks = (np.abs(snapshot.field).max(axis=2) * weight).max(axis=0)
    return (system.mesh.tails(snapshot.field) * weight / (peaks + 1e-300)).max(axis=1)


def discrepancy(fine: Snapshot, rough: Snapshot) -> float:
    forces = fine.system.layout.forces
    shares = np.abs(fine.prevalence - rough.prevalence) / (np.abs(fine.prevalence) + 1e-300)
    if fine.system.problem.outcomes:
        outcomes = outcomes_at(fine)
        shares = np.append(shares, np.abs(outcomes - outcomes_at(rough)) / (np.abs(outcomes) + 1e-12))
    return float(max(shares.max(), np.abs(fine.x - rough.x)[forces].max() / (np.abs(fine.x[forces]).max() + 1e-300)))


def _without_traces(snapshot: Snapshot) -> Snapshot:
    """Newton's method only approaches the zero of a loop that is absent. Made exact, it stays so if it is one."""
    system, x = snapshot.system, snapshot.x
    traces = (x != 0) & (np.abs(x) < ROUNDING * scales_of(system.problem, x))
    traces[system.layout.shift] = False
    return (traces.any() and converge(system, x * ~traces)) or snapshot


def settle(discretization: Discretization, x: Array, edges: Array) -> Equilibrium | None:
    """The steady state near x, or None if Newton's method finds none."""
    tol, previous, found = max(discretization.settings.tol, 1e-13), np.inf, None
    for attempt in range(14):
        fine = converge(discretization.system(edges, "fine"), x)
        if fine is None:
            return found
        fine = fine if attempt else _without_traces(fine)
        x, mesh = fine.x, fine.system.mesh
        roughness = discretization.refinable(edges, _roughness(fine)) * (mesh.widths > 1e-9 * edges[-1])
        if roughness.max() > tol and attempt < 10:
            edges = split(edges, np.where(roughness > tol / 2, np.clip(np.ceil((roughness / tol) ** 0.07), 2, 4), 1))
            continue
        rough = converge(discretization.system(edges, "rough"), x)
        if rough is None:
            return found
        found, error = Equilibrium(discretization, fine, rough), discrepancy(fine, rough)
        if error <= tol / 2 or error > previous / 2:  # the second: rounding, the cut-off or the kernel is the limit
            break
        errors = discretization.refinable(edges, _roughness(rough) * mesh.widths)
        edges, previous = refine(mesh, errors, errors.sum() * max(tol / error / 8, 1e-4) + 1e-300), error
    return found
