"""The periodic reproduction number, the invasion rate, and the calibration of forces to a periodic R0.

R is the number by which new infections of hosts must be divided for the disease just to persist (Bacaër and Guernaoui).
It, a force's scale and the invasion rate are each the value of a scalar at which the infected compartments, linearised
at the periodic disease-free state, have a greatest multiplier of one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import ROUNDS, Round, converge
from age_operators.failure import TooLarge
from age_operators.mesh.panels import Mesh

from ..base.errors import AccuracyError, located
from ..base.estimate import Estimate
from ..equations.discretization import PERIODIC_TOL
from ..equations.problem import Problem
from ..equations.schedule import bind_in_time, problem_at
from ..equations.system import System
from ..model.model import Model, require_autonomous, without_controls
from ..steady.generations import controlled_scales
from ..steady.newton import disease_free
from . import meshes
from .characteristics import has_jumps, through_jumps, with_exact_campaigns
from .cycle import Cycle, time_mesh
from .dynamics import Dynamics
from .family import Calibrated, Scales
from .invasion import Invasion, Root, error_of, with_modes
from .newton import corrected

_MOST_PIECES = 300  # of the period, past which roughness alone adds no more
_FIT_FOR_A_GUESS = 0.3  # the roughness in time above which a root is a worse guess than that of the time average
_GAIN = 3  # by which a round reduces the roughness in time; the error goes as its square


def disease_free_cycle(dynamics: Dynamics, times: Mesh, near: Cycle | None, tol: float) -> Cycle:
    if near is None or not near.campaigns:
        system = dynamics.system
        frozen = problem_at(dynamics.problem, 0.0)
        free = disease_free(System.on(frozen, system.mesh, dynamics.scales, dynamics.rough, lumped=system.space.lumped))
        state = dynamics.state_of(free) * ~dynamics.infected
        guess = Cycle(dynamics, times, np.tile(state, (times.nodes.size, 1)))
    else:
        guess = near.on(dynamics, times)
    if not (solved := corrected(with_exact_campaigns(guess), tol, steps=24)):
        raise AccuracyError(f"No periodic disease-free state was found: {solved}.")
    return Cycle(dynamics, times, solved.cycle.states)


@dataclass(frozen=True, eq=False)
class _Level:
    """What one resolution gives."""

    free: Cycle
    roots: tuple[Root, ...]

    @property
    def grown(self) -> list[Cycle]:
        return with_modes(self.free, self.roots)

    @cached_property
    def roughness_in_time(self) -> Array:
        return np.max([meshes.roughness_in_time(cycle).max(axis=1) for cycle in self.grown], axis=0)


Roots = Callable[[Invasion, Sequence[Root | None]], tuple[Root, ...]]
_Levels = tuple[_Level, _Level, _Level | None]  # fine, rough, and the fine one of the round before


@dataclass(frozen=True, eq=False)
class _Scalars:
    """Those that `roots` finds, each wanted to `tol` times the `unit` of its value."""

    own: Calibrated
    roots: Roots
    tol: float
    unit: Callable[[float], float]

    def _level(self, edges: Array, times: Mesh, rough: bool, near: _Level | None) -> _Level:
        size = meshes.size_for(self.tol) + (0 if rough else 2)
        dynamics, times = self.own.dynamics(edges, size, rough), time_mesh(times.edges, size)
        free = disease_free_cycle(dynamics, times, near.free if near else None, self.tol / 100)
        guesses = near.roots if near else [None] * (len(self.own.problem.forces) + 1)
        return _Level(free, self.roots(Invasion(free), guesses))

    def _rough(self, edges: Array, times: Mesh, allowed: float, near: _Level | None) -> Round[_Level]:
        rough = self._level(edges, times, True, near)
        roughness = rough.roughness_in_time

        def finer() -> Round[_Level] | None:
            if times.panels >= _MOST_PIECES:
                return None
            guess = rough if roughness.max() < _FIT_FOR_A_GUESS else None
            return self._rough(edges, meshes.finer_times(times, roughness / allowed), allowed, guess)

        return Round(rough, roughness.max(), allowed, meshes.size_of(rough.free), finer)

    def compared(self, edges: Array, times: Mesh, allowed: float, before: _Level | None) -> Round[_Levels]:
        """`allowed` is the roughness in time, and `before` the fine level of the round before."""
        first = self._rough(edges, times, allowed, before)
        rough = converge("the periodic mode", first, patience=ROUNDS).value
        times, excess = rough.free.times, rough.roughness_in_time / allowed
        if excess.max() > 1 and times.panels < _MOST_PIECES:
            raise TooLarge
        fine = self._level(edges, times, False, rough)
        pairs = [(a.value, b.value) for a, b in zip(fine.roots, rough.roots, strict=True) if a.value != b.value]
        error = max((abs(a - b) / self.unit(a) for a, b in pairs), default=0.0)

        def finer() -> Round[_Levels] | None:
            if not np.isfinite(error):
                return None
            in_age = np.max([meshes.roughness_in_age(cycle) for cycle in fine.grown], axis=0)
            more_edges = meshes.halved(rough.free.dynamics.edges, in_age)
            more_times = meshes.finer_times(times, _GAIN * excess / max(excess.max(), 1e-6))
            return self.compared(more_edges, more_times, allowed * min(excess.max(), 1.0) / _GAIN, fine)

        return Round((fine, rough, before), error, self.tol / 2, meshes.size_of(fine.free), finer)


def _converged(own: Calibrated, roots: Roots, tol: float, unit: Callable[[float], float]) -> tuple[_Level, _Level]:
    """Fine and rough levels that agree to `tol` times the `unit` of each value, if there is room."""
    problem, size = own.problem.without_imports if own.problem.imports else own.problem, meshes.size_for(tol)
    assert problem.schedule and problem.schedule.period
    edges = through_jumps(problem, meshes.data_edges(problem, size + 1, tol / 10))
    times = meshes.first_times(problem, problem.schedule.period, size)
    scalars = _Scalars(replace(own, problem=problem), roots, tol, unit)
    try:
        first = scalars.compared(edges, times, meshes.allowed_in_time(tol), None)
    except TooLarge:
        raise AccuracyError("The rates change too sharply, or the model is too large, to resolve a period.") from None
    fine, rough, before = converge("the periodic threshold", first, patience=1).value
    if before and has_jumps(problem):  # convergence is then slow and uneven, and two degrees may agree by chance
        return fine, max(rough, before, key=lambda other: abs(other.roots[0].value - fine.roots[0].value))
    return fine, rough


@dataclass(frozen=True, eq=False)
class PeriodicThreshold:
    calibrated: Calibrated
    number: Estimate
    free: Cycle
    rough_free: Cycle

    @property
    def problem(self) -> Problem:
        return self.calibrated.problem


def threshold_of(
    own: Calibrated, tol: float, root: Callable[[Invasion, Root | None, float], Root] = Invasion.number
) -> PeriodicThreshold:
    """With the scales as they are. The value of the `root` is minus the logarithm of the number."""
    fine, rough = _converged(own, lambda at, near: (root(at, near[0], tol / 300),), tol, lambda _: 1.0)
    number = float(np.exp(-fine.roots[0].value))
    error = number * error_of(fine.roots[0], rough.roots[0]) if 0 < number < np.inf else 0.0
    return PeriodicThreshold(own, Estimate(number, error), fine.free, rough.free)


def _basic(problem: Problem, tol: float) -> PeriodicThreshold:
    named = [k for k, force in enumerate(problem.forces) if force.r0 is not None]
    own = Calibrated(problem, problem.scales, problem.scales)
    if not named:
        return threshold_of(own, tol)
    levels = _converged(
        own, lambda at, near: tuple(at.factor(k, near[n], tol / 300) for n, k in enumerate(named)), tol, lambda _: 1.0
    )
    factors = [dict(zip(named, (float(np.exp(root.value)) for root in level.roots), strict=True)) for level in levels]
    own = Calibrated(problem, *(tuple(one.get(k, scale) for k, scale in enumerate(problem.scales)) for one in factors))
    if len(named) > 1 or not (target := problem.forces[named[0]].r0):
        return threshold_of(own, tol)
    number = Estimate(target, target * error_of(levels[0].roots[0], levels[1].roots[0]))
    free = [
        level.free.on(level.free.dynamics.scaled(s))
        for level, s in zip(levels, (own.scales, own.rough_scales), strict=True)
    ]
    return PeriodicThreshold(own, number, *free)


def bind_periodic(model: Model, effort: int = 0) -> Problem:
    if model.period is None:
        require_autonomous(model, None)
    return bind_in_time(model, effort)


def _under_control(problem: Problem, basic: PeriodicThreshold) -> Calibrated:
    without = basic.calibrated.scales, basic.calibrated.rough_scales
    return Calibrated(problem, *(controlled_scales(problem, scales) for scales in without))


def periodic_thresholds(
    model: Model, tol: float = PERIODIC_TOL, effort: int = 0
) -> tuple[PeriodicThreshold, PeriodicThreshold]:
    """R0, which fixes the scales of calibrated forces, and the reproduction number with the controls in force."""
    with located(file=model.file):
        baseline = without_controls(model)
        basic = _basic(bind_periodic(baseline, effort), tol)
        if baseline is model:
            return basic, basic
        return basic, threshold_of(_under_control(bind_periodic(model, effort), basic), tol)


def periodic_scales(problem: Problem, tol: float) -> tuple[Scales, Scales]:
    """Those of fine and of rough meshes, which give the periodic R0 of any force that names one."""
    if not problem.calibrated:
        return problem.scales, problem.scales
    baseline = without_controls(problem.model)
    basic = _basic(problem if baseline is problem.model else bind_periodic(baseline, problem.effort), tol)
    own = _under_control(problem, basic)
    return own.scales, own.rough_scales


def invasion_rate(threshold: PeriodicThreshold, tol: float) -> Estimate:
    """The mean rate at which a few cases grow, relative to the population. Minus infinity if they just age away."""
    period = threshold.free.period
    levels = _converged(
        threshold.calibrated, lambda at, near: (at.rate(near[0], tol / 100),), tol, lambda x: max(abs(x), 1 / period)
    )
    fine, rough = (level.roots[0] for level in levels)
    return Estimate(-fine.value, error_of(fine, rough))
