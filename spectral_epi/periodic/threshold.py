"""The periodic reproduction number, the invasion rate, and the calibration of forces to a periodic R0.

R is the number by which new infections of hosts must be divided for the disease just to persist (Bacaër and Guernaoui).
It, a force's scale and the invasion rate are each the value of a scalar at which the infected compartments, linearised
at the periodic disease-free state, have a greatest multiplier of one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import ROUNDS, Round, converge
from age_operators.failure import TooLarge
from age_operators.mesh.panels import Mesh

from ..base.errors import AccuracyError, located
from ..base.estimate import Estimate
from ..base.progress import running
from ..equations.discretization import PERIODIC_TOL
from ..equations.problem import Problem
from ..equations.schedule import bind_in_time
from ..model.model import Model, require_autonomous, require_disease, without_controls
from . import meshes
from .characteristics import has_jumps
from .cycle import Cycle, time_mesh
from .dynamics import Dynamics
from .family import Calibrated
from .invasion import Invasion, Root, error_of, with_modes
from .newton import corrected
from .populations import healthy_guess

_MOST_PIECES = 300  # of the period, past which roughness alone adds no more
_FIT_FOR_A_GUESS = 0.3  # the roughness in time above which a root is a worse guess than that of the time average
_GAIN = 3  # by which a round reduces the roughness in time; the error goes as its square
Scalar = Callable[[Invasion, Root | None, float], Root]  # from a root on other meshes, to a tolerance


@dataclass(frozen=True, eq=False)
class Level:
    """What one resolution gives."""

    free: Cycle
    roots: tuple[Root, ...]

    @cached_property
    def roughness_in_time(self) -> Array:
        return np.max([meshes.roughness_in_time(own).max(axis=1) for own in with_modes(self.free, self.roots)], axis=0)


def _level(dynamics: Dynamics, times: Mesh, scalars: Sequence[Scalar], tol: float, near: Level | None) -> Level:
    """The disease-free state and the scalars there, solved so well that the meshes alone decide if they meet `tol`."""
    times = time_mesh(times.edges, dynamics.size)
    if near and (near.free.campaigns or not dynamics.panels):
        guess = near.free.on(dynamics, times)
    else:
        guess = healthy_guess(dynamics, times)
    if not (solved := corrected(guess, tol / 100, steps=24)):
        raise AccuracyError(f"No periodic disease-free state was found: {solved}.")
    at = Invasion(solved.cycle)
    guesses = near.roots if near else [None] * len(scalars)
    return Level(at.free, tuple(scalar(at, root, tol / 300) for scalar, root in zip(scalars, guesses, strict=True)))


def resolved_level(
    dynamics: Dynamics, times: Mesh, scalars: Sequence[Scalar], tol: float, allowed: float, near: Level | None = None
) -> Level:
    """With the period cut until the roughness of the state and of each scalar's mode is as `allowed`."""

    def solved(times: Mesh, near: Level | None) -> Round[Level]:
        level = _level(dynamics, times, scalars, tol, near)
        roughness = level.roughness_in_time

        def finer() -> Round[Level] | None:
            if times.panels >= _MOST_PIECES:
                return None
            guess = level if roughness.max() < _FIT_FOR_A_GUESS else None
            return solved(meshes.finer_times(times, roughness / allowed), guess)

        return Round(level, roughness.max(), allowed, meshes.size_of(level.free), finer)

    return converge("the periodic mode", solved(times, near), patience=ROUNDS).value


def _converged(
    own: Calibrated, scalars: Sequence[Scalar], tol: float, unit: Callable[[float], float] = lambda _: 1.0
) -> tuple[Level, Level]:
    """Fine and rough levels that agree to `tol` times the `unit` of each value, if there is room."""
    own, size = own.without_imports, meshes.size_for(tol)

    def compared(edges: Array, times: Mesh, allowed: float, before: Level | None) -> Round[tuple[Level, Level]]:
        """`allowed` is the roughness in time, and `before` the fine level of the round before."""
        near = before
        if not before and (len(edges) > 3 * len(coarse := meshes.search_edges(own.problem)) or has_jumps(own.problem)):
            near = resolved_level(
                own.dynamics(coarse, size, "search"), times, scalars, tol, allowed
            )  # to find the mesh in time
            times, near = near.free.times, near if all(np.isfinite(root.value) for root in near.roots) else None
        rough = resolved_level(own.dynamics(edges, size, "rough"), times, scalars, tol, allowed, near)
        times, excess = rough.free.times, rough.roughness_in_time / allowed
        if excess.max() > 1 and times.panels < _MOST_PIECES:
            raise TooLarge
        fine = _level(own.dynamics(edges, size + 2, "fine"), times, scalars, tol, rough)
        pairs = [(a.value, b.value) for a, b in zip(fine.roots, rough.roots, strict=True) if a.value != b.value]
        error = max((abs(a - b) / unit(a) for a, b in pairs), default=0.0)

        def finer() -> Round[tuple[Level, Level]] | None:
            if not np.isfinite(error):
                return None
            in_age = np.max([meshes.roughness_in_age(cycle) for cycle in with_modes(fine.free, fine.roots)], axis=0)
            more_edges = meshes.halved(rough.free.dynamics.edges, in_age)
            more_times = meshes.finer_times(times, _GAIN * excess / max(excess.max(), 1e-6))
            return compared(more_edges, more_times, allowed * min(excess.max(), 1.0) / _GAIN, fine)

        return Round((fine, rough), error, tol / 2, meshes.size_of(fine.free), finer)

    edges = meshes.cycle_edges(own.problem, size + 1, tol / 10)
    try:
        first = compared(edges, meshes.first_times(own.problem, size, 1, True), meshes.allowed_in_time(tol), None)
    except TooLarge:
        raise AccuracyError("The rates change too sharply, or the model is too large, to resolve a period.") from None
    return converge("the periodic threshold", first, patience=1).value


@dataclass(frozen=True, eq=False)
class PeriodicThreshold:
    calibrated: Calibrated
    number: Estimate
    free: Cycle
    rough_free: Cycle

    @property
    def problem(self) -> Problem:
        return self.calibrated.problem


def threshold_of(own: Calibrated, tol: float, scalar: Scalar = Invasion.number) -> PeriodicThreshold:
    """With the scales as they are. The `scalar` is minus the logarithm of the number."""
    fine, rough = _converged(own, [scalar], tol)
    number = float(np.exp(-fine.roots[0].value))
    error = number * error_of(fine.roots[0], rough.roots[0]) if 0 < number < np.inf else 0.0
    return PeriodicThreshold(own, Estimate(number, error), fine.free, rough.free)


def _basic(problem: Problem, tol: float) -> PeriodicThreshold:
    named = [k for k, force in enumerate(problem.forces) if force.r0 is not None]
    own = Calibrated(problem, problem.scales, problem.scales)
    if not named:
        return threshold_of(own, tol)
    levels = _converged(own, [partial(Invasion.factor, k=k) for k in named], tol)
    factors = [dict(zip(named, (float(np.exp(root.value)) for root in level.roots), strict=True)) for level in levels]
    own = Calibrated(problem, *(tuple(one.get(k, scale) for k, scale in enumerate(problem.scales)) for one in factors))
    if len(named) > 1 or not (target := problem.forces[named[0]].r0):
        return threshold_of(own, tol)
    number = Estimate(target, target * error_of(levels[0].roots[0], levels[1].roots[0]))
    return PeriodicThreshold(own, number, *(own.without_imports.carried(level.free) for level in levels))


def bind_periodic(model: Model, effort: int = 0) -> Problem:
    if model.period is None:
        require_autonomous(model, None)
    return bind_in_time(model, effort)


def periodic_thresholds(
    model: Model, tol: float = PERIODIC_TOL, effort: int = 0
) -> tuple[PeriodicThreshold, PeriodicThreshold]:
    """R0, which fixes the scales of calibrated forces, and the reproduction number with the controls in force."""
    require_disease(model, running() or "this")
    with located(file=model.file):
        baseline = without_controls(model)
        basic = _basic(bind_periodic(baseline, effort), tol)
        if baseline is model:
            return basic, basic
        return basic, threshold_of(basic.calibrated.under_control(bind_periodic(model, effort)), tol)


def calibrated(problem: Problem, tol: float) -> Calibrated:
    """With the scales that give the periodic R0 of any force that names one."""
    if not problem.calibrated:
        return Calibrated(problem, problem.scales, problem.scales)
    baseline = without_controls(problem.model)
    basic = _basic(problem if baseline is problem.model else bind_periodic(baseline, problem.effort), tol)
    return basic.calibrated.under_control(problem)


def invasion_rate(threshold: PeriodicThreshold, tol: float) -> Estimate:
    """The mean rate at which a few cases grow, relative to the population. Minus infinity if they just age away."""
    period = threshold.free.period
    fine, rough = _converged(threshold.calibrated, [Invasion.rate], tol, lambda x: max(abs(x), 1 / period))
    return Estimate(-fine.roots[0].value, error_of(fine.roots[0], rough.roots[0]))
