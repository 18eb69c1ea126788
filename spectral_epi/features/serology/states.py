"""The steady or periodic states of one trial, and what can be observed of each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure
from age_operators.mesh.panels import Mesh, merge
from spectral_epi.base.errors import AccuracyError
from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.outcomes import outcome_values, outcomes_at
from spectral_epi.equations.problem import Problem
from spectral_epi.model.model import Model
from spectral_epi.periodic.accuracy import Refinement
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.family import Family
from spectral_epi.periodic.newton import corrected
from spectral_epi.periodic.states import disease_free_state, periodic_states
from spectral_epi.periodic.threshold import bind_periodic, calibrated, periodic_thresholds
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.newton import carry
from spectral_epi.steady.refinement import converged_state
from spectral_epi.steady.search.states import infected_share, steady_states
from spectral_epi.steady.threshold import thresholds

from .counts import Totals

_NEWTON = 1e-11  # on the meshes of a cycle, as differences of the likelihood need
_SAME_MESHES = 0.1  # the change in any coordinate up to which they serve
_NUDGE = 1e-4  # a smaller move is for a difference, and must not change them

Numbers = Callable[[], tuple[float, float]]  # R0 and the reproduction number, which with a period are dear


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    mesh: Mesh
    field: Array  # (panel, compartment, node); with a period, its mean
    infected: float  # a share, on average
    totals: Totals
    x: Array | None = None  # the feedbacks of a steady state
    cycle: Cycle | None = None
    meshed_at: Array | None = None  # the point for which the cycle's meshes were made
    delay: float = 0.0  # of a cycle of several periods: its time at the data's time zero
    stable: bool = True  # as far as is known


def _steady(state: Equilibrium) -> Solution:
    def totals(rates: Array, starts: Array, ends: Array) -> Array:
        return np.outer(np.nan_to_num(ends - starts, nan=1.0), rates)

    fine, problem = state.fine, state.discretization.problem
    return Solution(
        problem, fine.system.mesh, fine.field, infected_share(state), partial(totals, outcomes_at(fine)), fine.x
    )


def steady_solutions(model: Model, settings: Settings, near: Solution | None) -> tuple[list[Solution], Numbers]:
    """The state that continues `near`; failing that, all that a search finds."""
    basic, controlled = thresholds(model, settings)
    numbers = basic.number.value, controlled.number.value
    if near and near.x is not None:
        x = carry(near.x, near.problem, controlled.problem)
        found = converged_state(controlled.discretization, x, controlled.mesh.edges)
        if found and infected_share(found) > 1e-14 and found.fine.prevalence.min() > -1e-12:
            return [_steady(found)], lambda: numbers
    return list(map(_steady, steady_states(controlled).equilibria)), lambda: numbers


def _cycle_totals(cycle: Cycle, rates: Array, delay: float, starts: Array, ends: Array) -> Array:
    """`rates` are the outcomes at the cycle's nodes."""
    if np.isnan(starts[0]):
        return np.tile(cycle.mean(rates), (len(starts), 1))
    turns, phases = np.divmod(np.array([starts, ends]) + delay, cycle.period)
    mesh = Mesh(merge(cycle.times.edges, phases.ravel(), end=cycle.period), cycle.times.element)
    values = cycle.sampled(rates, mesh.nodes.ravel()).reshape(*mesh.nodes.shape, -1)
    sums = np.cumsum((values * mesh.weights[..., None]).sum(axis=1), axis=0)
    sums = np.vstack([0 * sums[0], sums])[mesh.midpoints.searchsorted(np.r_[phases.ravel(), cycle.period])]
    return sums[len(starts) : -1] - sums[: len(starts)] + np.outer(turns[1] - turns[0], sums[-1])


def _periodic(cycle: Cycle, meshed_at: Array | None, delay: float, stable: bool = True) -> Solution:
    dynamics, system = cycle.dynamics, cycle.system
    fields, amounts = dynamics.unpack(cycle.states)
    totals = partial(
        _cycle_totals, cycle.bare(), outcome_values(system, system.channels(fields, amounts), fields), delay
    )
    people = cycle.masses[:, : cycle.problem.width]
    infected = float(cycle.mean(people @ cycle.problem.infected / people.sum(axis=1))) * (not cycle.disease_free)
    parts = cycle.problem, dynamics.system.mesh, cycle.mean(fields), infected, totals
    return Solution(*parts, None, cycle.bare(), meshed_at, delay, stable)


def _continued(model: Model, tol: float, point: Array, near: Solution, last: Array) -> Solution:
    assert near.cycle and near.meshed_at is not None
    family, meshed_at = Family.of_one(calibrated(bind_periodic(model), tol)), near.meshed_at
    found = corrected(family.moved(replace(near.cycle, position=np.nan), 0.0), _NEWTON, steps=24)
    if found and np.abs(point - meshed_at).max() > _SAME_MESHES and np.abs(point - last).max() > _NUDGE:
        meshed_at, refined = point, Refinement(family, tol).converged(found.cycle)
        found = refined if isinstance(refined, Failure) else corrected(refined.cycle, _NEWTON)
    if not found or found.cycle.cases.max() < 1e-14:
        raise AccuracyError("The periodic state was lost in this step.")
    return _periodic(found.cycle, meshed_at, near.delay * found.cycle.period / near.cycle.period)


def periodic_solutions(
    model: Model, tol: float, point: Array, near: tuple[Solution, Array] | None
) -> tuple[list[Solution], Numbers]:
    """The state that continues one `near`, given with its point. Without one, all that a search finds, and a cycle of
    several periods once from each of them."""

    def numbers() -> tuple[float, float]:
        basic, controlled = periodic_thresholds(model, tol)
        return basic.number.value, controlled.number.value

    if near:
        return [_continued(model, tol, point, *near)], numbers
    solutions, threshold = [], periodic_thresholds(model, tol)[1]
    for state in periodic_states(threshold, tol, 1).endemic or [disease_free_state(threshold, tol)]:
        cycle = found.cycle if (found := corrected(state.cycle, _NEWTON)) else state.cycle
        delays = np.linspace(0, cycle.period, cycle.multiple, endpoint=False).tolist()
        solutions += [_periodic(cycle, point, delay, state.multipliers.verdict[0] == "stable") for delay in delays]
    return solutions, numbers
