"""Refine a steady state until it meets the tolerance."""

from __future__ import annotations

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.mesh.panels import refine, split

from ..equations.discretization import Discretization
from ..equations.system import Snapshot
from .equilibrium import Equilibrium, discrepancy
from .newton import ROUNDING, scales_of, solve_steady


def _roughness(snapshot: Snapshot) -> Array:
    """Each panel's error in the profiles, relative to their peaks. Ages that few reach count for less."""
    system = snapshot.system
    times = system.ageless.means[: system.problem.width] if system.ageless else system.problem.host.mean_age
    weight = np.minimum(1, 1e3 * system.profiles.max(axis=2) * times)
    peaks = (np.abs(snapshot.field).max(axis=2) * weight).max(axis=0)
    return (system.mesh.tails(snapshot.field) * weight / (peaks + 1e-300)).max(axis=1)


def _without_traces(snapshot: Snapshot) -> Snapshot:
    """Newton's method only approaches the zero of a loop that is absent. Made exact, it stays so if it is one."""
    system, x = snapshot.system, snapshot.x
    traces = (x != 0) & (np.abs(x) < ROUNDING * scales_of(system.problem, x))
    traces[system.layout.shift] = False
    return (traces.any() and solve_steady(system, x * ~traces)) or snapshot


def converged_state(discretization: Discretization, x: Array, edges: Array) -> Equilibrium | Failure:
    """The steady state near x."""
    tol, previous = max(discretization.settings.tol, 1e-13), np.inf
    found: Equilibrium | Failure = Failure(Cause.ITERATIONS)
    for attempt in range(14):
        fine = solve_steady(discretization.system(edges, "fine"), x)
        if isinstance(fine, Failure):
            return fine if isinstance(found, Failure) else found
        fine = fine if attempt else _without_traces(fine)
        x, mesh = fine.x, fine.system.mesh
        roughness = discretization.refinable(edges, _roughness(fine)) * (mesh.widths > 1e-9 * edges[-1])
        if roughness.max() > tol and attempt < 10:
            edges = split(edges, np.where(roughness > tol / 2, np.clip(np.ceil((roughness / tol) ** 0.07), 2, 4), 1))
            continue
        rough = solve_steady(discretization.system(edges, "rough"), x)
        if isinstance(rough, Failure):
            return rough if isinstance(found, Failure) else found
        found, error = Equilibrium(discretization, fine, rough), discrepancy(fine, rough)
        if error <= tol / 2 or error > previous / 2:  # the second: rounding, the cut-off or the kernel is the limit
            break
        errors = discretization.refinable(edges, _roughness(rough) * mesh.widths)
        edges, previous = refine(mesh, errors, errors.sum() * max(tol / error / 8, 1e-4) + 1e-300), error
    return found
