"""The states without disease of a population that limits itself: its other sizes, none at all, and no vectors."""

from dataclasses import replace

import numpy as np

from age_operators.arrays import Array

from ...base.estimate import Estimate
from ...curves.curve import required
from ...equations.problem import Problem
from ...equations.system import System
from ..equilibrium import Equilibrium
from ..generations import generations
from ..newton import ROUNDING
from ..refinement import converged_state
from ..sizes import RANGE, Sizes, extinct
from ..threshold import Threshold
from .branches import Branches
from .homotopy import Homotopy

_GENERATIONS = 40
_WEAK = 1e-2  # of the forces that imported cases exert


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


def extinct_state(threshold: Threshold) -> Equilibrium:
    x = extinct(threshold.fine.free.system)
    return required(converged_state(threshold.discretization, x, threshold.mesh.edges))


def _threshold_at(threshold: Threshold, problem: Problem, x: Array | None) -> Threshold:
    """At another state without disease, on the same mesh and with the same scales of the forces."""
    own = replace(threshold.discretization, problem=problem)
    fine, rough = (generations(own.system(threshold.mesh.edges, level), guess=x) for level in ("fine", "rough"))
    error = abs(fine.radius - rough.radius) + ROUNDING * fine.radius if fine.radius < np.inf else 0.0
    return Threshold(own, Estimate(fine.radius, error), fine, rough)


def with_other_pools(threshold: Threshold) -> list[Threshold]:
    """One for each of the steady amounts that the pools have besides the greatest."""
    problem, free = threshold.problem, threshold.fine.free
    if not (problem.nonlinear_pools and (pools := free.system.feedback.pools)):
        return []
    others = (problem.variant(pools_near=tuple(amounts.tolist())) for amounts in pools.every(free.x)[1:])
    return [_threshold_at(threshold, other, None) for other in others]


def at_smaller_sizes(threshold: Threshold, sizes: Sizes) -> list[Threshold]:
    return [_threshold_at(threshold, threshold.problem, x) for x in list(sizes.every())[1:]]


def under_imports(system: System, bounds: Array, free: Array) -> list[Array]:
    """The states on the branch that begins at one without disease, where the forces are too weak to add to imports."""
    branches = Branches(homotopy := Homotopy(system, bounds))
    x = np.r_[_WEAK * system.at(free).image[: system.rank], free[system.rank :]]
    if point := homotopy.through(homotopy.coords.point_of(x)):
        branches.follow(point)
    return list(map(homotopy.coords.cleaned, branches.found.states))


def surplus_when_few(system: System, forces: Array) -> float:
    """Of a population so small that it feels no total, once an infection that began with these forces has settled."""
    everyone, least = np.ones(system.problem.width, dtype=bool), ROUNDING * np.abs(forces).max()
    for _ in range(_GENERATIONS):
        surplus, x = Sizes(system, forces, everyone, 0.0).at(-4 * RANGE)
        before, forces = forces, system.at(x).image[system.layout.forces]
        if not (np.abs(before).max() > least and np.abs(forces - before).max() > 1e-3 * np.abs(forces).max()):
            break
    return surplus
