"""The states without disease of a population that limits itself: its other sizes, none at all, and no vectors."""

from dataclasses import replace

import numpy as np

from age_operators.arrays import Array

from ...base.errors import AccuracyError
from ...base.estimate import Estimate
from ...equations.discretization import Discretization
from ..equilibrium import Equilibrium
from ..newton import ROUNDING, disease_free
from ..refinement import converged_state
from ..sizes import RANGE, Sizes, extinct
from ..threshold import Threshold


def healthy_sizes(threshold: Threshold) -> Sizes:
    system = threshold.fine.free.system
    return Sizes(system, np.zeros(system.rank), ~system.problem.infected)


def net_reproduction(threshold: Threshold) -> Estimate:
    """Of a healthy population so small that it feels no total."""
    systems = (found.free.system for found in (threshold.fine, threshold.rough))
    fine, rough = (
        1 + Sizes(own, np.zeros(own.rank), ~own.problem.infected, 0.0).surplus(-4 * RANGE) for own in systems
    )
    return Estimate(fine, abs(fine - rough) + ROUNDING * fine)


def _converged(discretization: Discretization, x: Array, edges: Array) -> Equilibrium:
    if not (state := converged_state(discretization, x, edges)):
        raise AccuracyError(f"A state without disease was lost when the mesh was refined, as {state}.")
    return state


def extinct_state(threshold: Threshold) -> Equilibrium:
    return _converged(threshold.discretization, extinct(threshold.fine.free.system), threshold.mesh.edges)


def other_free_states(threshold: Threshold) -> list[Equilibrium]:
    """Besides the greatest, at which the reproduction number is taken."""
    problem, discretization, free, found = threshold.problem, threshold.discretization, threshold.fine.free, []
    if problem.totals and not (problem.imports or free.extinct):
        smaller = list(healthy_sizes(threshold).every())[1:]
        found += [_converged(discretization, x, threshold.mesh.edges) for x in smaller]
    if problem.nonlinear_pools and not problem.imports:
        bare = replace(discretization, problem=problem.variant(empty_pools=True))
        snapshot = disease_free(bare.system(threshold.mesh.edges, "fine"))
        if np.isfinite(snapshot.amounts).all() and not np.allclose(snapshot.amounts, free.amounts, rtol=1e-6, atol=0):
            found.append(_converged(bare, snapshot.x, threshold.mesh.edges))
    if problem.density_dependent and not (free.extinct and not problem.imports):
        found.append(extinct_state(threshold))
    return found
