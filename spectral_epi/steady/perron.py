"""The eigenfunctions of the next-generation operator, on a mesh that resolves the left one as well as the right."""

from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import ROUNDS, Round, converge
from age_operators.mesh.panels import panels_in, split
from age_operators.spectrum.eigenpair import Mode, perron_mode

from ..base.errors import ModelError
from ..equations.discretization import Level
from ..equations.meshing import fastest_rate, graded_backwards
from ..equations.system import Snapshot, System
from .generations import generations
from .threshold import Threshold

_LEAST_TOL = 1e-11  # rounding in the last terms of the adjoint, which is divided by the weights
_NARROWEST = 1e-6  # of the last age: a panel this narrow that is still rough holds a singular point


@dataclass(frozen=True, eq=False)
class Perron:
    free: Snapshot
    radius: float
    mode: Mode

    @property
    def system(self) -> System:
        return self.free.system

    @property
    def counted(self) -> Array:
        return self.system.layout.is_force(np.arange(self.mode.operator.rank))

    @property
    def worth(self) -> Array:
        """The adjoint per person: (panel, infected compartment, node)."""
        people = self.system.space.profile * self.system.mesh.weights
        return self.mode.adjoint / np.where(people > 0, people, np.inf)[:, None]


def perron_on(threshold: Threshold, edges: Array, level: Level) -> Perron:
    if not 0 < threshold.number.value < np.inf:
        raise ModelError(
            f"the reproduction number is {threshold.number.value:g}, so it has no eigenfunctions. Check the forces."
        )
    found = generations(threshold.discretization.system(edges, level), guess=threshold.fine.free.x)
    return Perron(
        found.free, *perron_mode(found.operator, found.free.system.layout.is_force(np.arange(found.operator.rank)))
    )


def with_pointwise_adjoint(threshold: Threshold) -> Threshold:
    """The transpose of the Galerkin method approximates the adjoint at each age; that of collocation only weakly."""
    discretization = threshold.discretization
    return replace(
        threshold, discretization=replace(discretization, settings=replace(discretization.settings, method="galerkin"))
    )


def _round(threshold: Threshold, edges: Array) -> Round[Perron]:
    perron, discretization = perron_on(threshold, edges, "fine"), threshold.discretization
    mesh, mode, tol = perron.system.mesh, perron.mode, max(discretization.settings.tol, _LEAST_TOL)
    fields = mode.field * perron.system.space.profile[:, None], perron.free.field, mode.adjoint / mesh.weights[:, None]
    tails = np.max([mesh.tails(field).max(axis=1) / np.abs(field).max() for field in fields], axis=0)
    tails = discretization.refinable(edges, tails) * (mesh.widths > _NARROWEST * edges[-1])
    return Round(perron, tails.max(), tol, panels_in(edges), lambda: _round(threshold, split(edges, 1 + (tails > tol))))


def resolved_perron(threshold: Threshold) -> Perron:
    problem = threshold.problem
    first = _round(
        with_pointwise_adjoint(threshold), graded_backwards(problem, threshold.mesh.edges, fastest_rate(problem))
    )
    return converge("the eigenfunctions of R", first, patience=ROUNDS).value
