"""Refine a steady state until it meets the tolerance."""

from __future__ import annotations

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import Round, converge, resolve
from age_operators.failure import Failure
from age_operators.mesh.panels import panels_in, refine, split

from ..equations.discretization import Discretization
from ..equations.snapshot import Snapshot
from .equilibrium import Equilibrium, discrepancy
from .newton import ROUNDING, scales_of, solve_steady

_LEAST_TOL = 1e-13  # rounding in the last terms of a profile
_NARROWEST = 1e-9  # of the last age: a panel this narrow that is still rough holds a singular point
_ORDER = 14  # about the power of a panel's width by which its last terms fall
_LEAST_KEPT = 1e-4  # of the roughness, in one refinement, as it is only a rough guide to the error


def _roughness(snapshot: Snapshot) -> Array:
    """Each panel's error in the profiles, relative to their peaks. Ages that few reach count for less."""
    system = snapshot.system
    weight = np.minimum(1, 1e3 * system.space.profiles.max(axis=2) * system.space.durations)
    peaks = (np.abs(snapshot.field).max(axis=2) * weight).max(axis=0)
    return (system.mesh.tails(snapshot.field) * weight / (peaks + 1e-300)).max(axis=1)


def _without_traces(snapshot: Snapshot) -> Snapshot:
    """Newton's method only approaches the zero of a loop that is absent. Made exact, it stays so if it is one."""
    system, x = snapshot.system, snapshot.x
    traces = (x != 0) & (np.abs(x) < ROUNDING * scales_of(system.problem, x))
    traces[system.layout.shift] = False
    return (traces.any() and solve_steady(system, x * ~traces)) or snapshot


def _resolving(discretization: Discretization, x: Array, edges: Array, tol: float) -> Round[Snapshot] | Failure:
    """The fine degree alone, by the roughness of its profiles: the two degrees are compared only in integrals."""
    if isinstance(solved := solve_steady(discretization.system(edges, "fine"), x), Failure):
        return solved
    fine = _without_traces(solved)
    roughness = discretization.refinable(edges, _roughness(fine)) * (np.diff(edges) > _NARROWEST * edges[-1])

    def finer() -> Round[Snapshot] | Failure:
        pieces = np.where(roughness > tol / 2, np.clip(np.ceil((roughness / tol) ** (1 / _ORDER)), 2, 4), 1)
        return _resolving(discretization, fine.x, split(edges, pieces), tol)

    return Round(fine, roughness.max(), tol, panels_in(edges), finer)


def _compared(discretization: Discretization, fine: Snapshot | Failure, tol: float) -> Round[Equilibrium] | Failure:
    if isinstance(fine, Failure):
        return fine
    mesh, edges = fine.system.mesh, fine.system.mesh.edges
    if isinstance(rough := solve_steady(discretization.system(edges, "rough"), fine.x), Failure):
        return rough
    error = discrepancy(fine, rough)

    def finer() -> Round[Equilibrium] | Failure | None:
        errors = discretization.refinable(edges, _roughness(rough) * mesh.widths)
        more = refine(mesh, errors, errors.sum() * max(tol / error / 8, _LEAST_KEPT) + 1e-300)
        if len(more) == len(edges):
            return None
        return _compared(discretization, solve_steady(discretization.system(more, "fine"), fine.x), tol)

    return Round(Equilibrium(discretization, fine, rough), error, tol / 2, panels_in(edges), finer)


def converged_state(discretization: Discretization, x: Array, edges: Array) -> Equilibrium | Failure:
    """The steady state near x. It stalls where rounding, the cut-off or the kernel is the limit."""
    tol = max(discretization.settings.tol, _LEAST_TOL)
    fine = resolve("the profiles of a steady state", _resolving(discretization, x, edges, tol))
    first = _compared(discretization, fine, tol)
    return first if isinstance(first, Failure) else converge("a steady state", first, patience=1).value
