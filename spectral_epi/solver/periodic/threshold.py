"""The periodic reproduction number, the invasion rate, and the calibration of forces to a periodic R0.

R is the number by which new infections of hosts must be divided for the disease just to persist (Bacaër and Guernaoui).
It, a force's scale and the invasion rate are each the value of a scalar at which the infected compartments, linearised
at the periodic disease-free state, have a greatest multiplier of one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh
from age_operators.newton import bracketed_root
from age_operators.periodic.cells import TooLarge
from age_operators.periodic.floquet import Eigenvalues, greatest_multipliers
from age_operators.periodic.operator import PeriodicOperator
from age_operators.periodic.propagator import Propagator

from ...base.errors import AccuracyError, ModelError, located
from ...base.estimate import Estimate
from ...model.model import Model, require_autonomous, without_controls
from ..discretization import PERIODIC_TOL
from ..problem import Problem
from ..schedule import bind_in_time, problem_at
from ..steady import disease_free
from ..system import System
from ..threshold import controlled_scales
from . import meshes
from .characteristics import has_jumps, through_jumps, with_exact_campaigns
from .cycle import Cycle, time_mesh
from .dynamics import Dynamics
from .family import Calibrated, Scales
from .newton import corrected

Varied = Callable[[PeriodicOperator, float], PeriodicOperator]  # its greatest multiplier rises with the scalar


def disease_free_cycle(dynamics: Dynamics, times: Mesh, near: Cycle | None, tol: float) -> Cycle:
    if near is None or not near.campaigns:
        system = dynamics.system
        frozen = problem_at(dynamics.problem, 0.0)
        free = disease_free(System(frozen, system.mesh, dynamics.scales, dynamics.rough, lumped=system.lumped))
        state = dynamics.state_of(free) * ~dynamics.infected
        guess = Cycle(dynamics, times, np.tile(state, (times.nodes.size, 1)))
    else:
        guess = near.on(dynamics, times)
    if (solved := corrected(with_exact_campaigns(guess), tol, steps=24)) is None:
        raise AccuracyError("No periodic disease-free state was found.")
    return Cycle(dynamics, times, solved.cycle.states)


@dataclass(frozen=True, eq=False)
class _Root:
    value: float
    slope: float  # of the logarithm of the multiplier
    remaining: float
    mode: Array | None = None  # (time, entry), the periodic solution


class Invasion:
    """The infected compartments and pools at a disease-free state."""

    def __init__(self, free: Cycle) -> None:
        self.free, dynamics, layout = free, free.dynamics, free.problem.layout
        at_nodes = dynamics.jacobians(free.times.nodes.ravel(), free.states, whole=True)
        whole, (components, pools) = PeriodicOperator.of(free.times, at_nodes, {}), dynamics.infected_parts
        channels = np.setdiff1d(np.arange(whole.rank), whole.pools[~pools])
        self._hosts = channels >= layout.size + len(free.problem.infected_pools)
        self._forces = layout.is_force(channels)
        flags = dynamics.infected[: dynamics.field_size].reshape(dynamics.field_shape)[:1, :, 0].ravel()
        kept = np.flatnonzero(flags), np.flatnonzero(dynamics.infected[dynamics.field_size :])
        impulses = {piece: dynamics.impulse(held).restricted(*kept) for piece, held in free.campaigns.items()}
        self.operator = replace(whole.restricted(channels, np.flatnonzero(components)), impulses=impulses)
        self._sizes = 1 / np.sqrt(dynamics.people[dynamics.infected] + 1e-14)

    def scaled(self, operator: PeriodicOperator, factors: Sequence[float]) -> PeriodicOperator:
        rows = np.ones(operator.rank)
        for force, factor in zip(self.free.problem.forces, factors, strict=True):
            rows[force.channels] = factor
        return operator.mixed(rows)

    def infecting(self, operator: PeriodicOperator, factor: float) -> PeriodicOperator:
        """With the new infections of hosts multiplied by a factor."""
        return operator.fed(np.where(self._forces, factor, 1.0), self._hosts)

    def _mean_root(self, varied: Varied, unit: float, least: float) -> float:
        """That of the time average, or an infinity if there is none above `least` or at all."""
        mean = PeriodicOperator.of(time_mesh(self.operator.times.edges[[0, -1]], 1), [self.operator.mean], {})

        def excess(x: float) -> float:
            own = varied(mean, x).mean
            transfer = own.transfer(0.0) if own.width else own.finite_transfer(0.0)
            return float(np.arcsinh(np.linalg.eigvals(transfer).real.max() - 1))

        near, here = 0.0, excess(0.0)
        for step in 2.0 ** np.arange(30 if least > -np.inf else 8) * unit:
            far = -step if here > 0 else min(step, -least)
            if (there := excess(far)) * here <= 0:
                return bracketed_root(excess, near, far, here, there, 1e-6 * unit)
            if far == -least:
                break
            near, here = far, there
        return -np.inf if here > 0 else np.inf

    def _log_multiplier(self, operator: PeriodicOperator, first: Array, tol: float) -> tuple[float, Propagator, Array]:
        def enough(found: Eigenvalues) -> bool:
            return bool(found.errors[0] < tol * abs(found.values[0]))

        propagator = Propagator(operator)
        found = greatest_multipliers(propagator, self._sizes, first, enough, (2, 200))
        vector = found.vectors[:, 0]
        vector = (vector / vector[np.abs(vector / self._sizes).argmax()]).real
        return float(np.log(abs(found.values[0]) + 1e-300)), propagator, vector

    def root(self, varied: Varied, near: _Root | None, tol: float, unit: float = 1.0, least: float = -np.inf) -> _Root:
        """By the secant method, from a root on other meshes or else from that of the time average."""
        x, slope = (near.value, near.slope) if near else (self._mean_root(varied, unit, least), np.nan)
        if not np.isfinite(x):
            return _Root(x, slope, 0.0)
        vector, low, high, last, step = np.ones(len(self._sizes)), -np.inf, np.inf, None, np.inf
        for _ in range(40):
            accuracy = max(0.1 * tol * unit * np.nan_to_num(slope, nan=1e-3), 1e-14)
            value, propagator, vector = self._log_multiplier(varied(self.operator, x), vector, accuracy)
            low, high, towards = (low, x, -1.0) if value > 0 else (x, high, 1.0)
            if last and abs(x - last[0]) > 1e-9 * unit and (value - last[1]) / (x - last[0]) > 0:
                slope = (value - last[1]) / (x - last[0])
            # A step leads into the bracket, so it can leave it only past an end that is finite.
            previous, step = step, towards * (min(abs(value) / slope, unit) if slope > 0 else 1e-3 * unit)
            remaining = abs(step) * (min(1.0, 10 * abs(previous) / unit + 1e-4) if last else 0.1)
            if remaining < tol * unit or high - low < 1e-14 * unit:
                break
            last, x = (x, value), x + step if low <= x + step <= high else (low + high) / 2
        mode = np.zeros(self.free.states.shape)
        mode[:, self.free.dynamics.infected] = propagator.trajectory(vector)
        return _Root(x + step, slope, remaining + 1e-13 * (unit + 1 / np.nan_to_num(slope, nan=1e-9)), mode)

    def number(self, factors: Sequence[float], near: _Root | None, tol: float) -> _Root:
        """Its value is minus the logarithm of R."""
        return self.root(lambda operator, x: self.infecting(self.scaled(operator, factors), np.exp(x)), near, tol)

    def factor(self, k: int, near: _Root | None, tol: float) -> _Root:
        """Its value is the logarithm of the factor on force k that gives that force's `r0`."""
        problem = self.free.problem
        targets, key = [force.r0 for force in problem.forces], f"forces.{problem.forces[k].name}.r0"
        together = bool(problem.pool_flows) or sum(target is not None for target in targets) == 1
        others = [float(together and target is None) for target in targets]

        def varied(operator: PeriodicOperator, x: float) -> PeriodicOperator:
            scaled = self.scaled(operator, [*others[:k], np.exp(x), *others[k + 1 :]])
            return self.infecting(scaled, 1 / (targets[k] or 1.0))

        if not targets[k]:
            return _Root(-np.inf, np.nan, 0.0)
        if not abs((found := self.root(varied, near, tol)).value) < np.inf or found.remaining > 0.1:
            cause = "this force causes no second generation of cases"
            cause = "the other routes of infection alone give a greater one" if found.value < 0 else cause
            raise ModelError(f"no scale gives this R0, because {cause}. Change r0, or the forces.", key)
        return found

    def rate(self, near: _Root | None, tol: float) -> _Root:
        """Its value is minus the invasion rate."""
        mean, period = self.operator.mean, self.free.period
        decay = float(mean.transport.slowest_decay.min()) if mean.width else 1e9 / period
        least = -decay - 3 / float(mean.mesh.widths.max())
        return self.root(lambda operator, x: operator.discounted(-x), near, tol, 1 / period, least)


@dataclass(frozen=True, eq=False)
class _Level:
    """What one resolution gives."""

    free: Cycle
    roots: tuple[_Root, ...]

    @property
    def grown(self) -> list[Cycle]:
        """The disease-free state with each mode added, which shows what the meshes must resolve."""
        modes = (root.mode for root in self.roots if root.mode is not None)
        return [self.free, *(replace(self.free, states=self.free.states + mode) for mode in modes)]


Roots = Callable[[Invasion, Sequence[_Root | None]], tuple[_Root, ...]]


def _converged(own: Calibrated, roots: Roots, tol: float, unit: Callable[[float], float]) -> tuple[_Level, _Level]:
    """Fine and rough levels that agree to `tol` times the `unit` of each value, if there is room."""
    problem, size = own.problem.without_imports if own.problem.imports else own.problem, meshes.size_for(tol)
    own, edges = replace(own, problem=problem), meshes.data_edges(problem, size + 1, tol / 10)
    assert problem.schedule and problem.schedule.period
    edges = through_jumps(problem, edges)
    times = meshes.first_times(problem, problem.schedule.period, size)

    def level(times: Mesh, size: int, rough: bool, near: _Level | None) -> _Level:
        dynamics = own.dynamics(edges, size, rough)
        free = disease_free_cycle(dynamics, time_mesh(times.edges, size), near.free if near else None, tol / 100)
        return _Level(free, roots(Invasion(free), near.roots if near else [None] * (len(problem.forces) + 1)))

    found, near, allowed, previous = None, None, meshes.allowed_in_time(tol), np.inf
    earlier: _Level | None = None
    with suppress(TooLarge):
        for _ in range(12):
            rough = level(times, size, True, near)
            excess = np.max([meshes.roughness_in_time(cycle).max(axis=1) for cycle in rough.grown], axis=0) / allowed
            near = rough if excess.max() < 0.3 / allowed else None
            if excess.max() > 1 and times.panels < 300:
                times = meshes.finer_times(times, excess)
                continue
            earlier = found[0] if found else earlier
            found = near, _ = level(times, size + 2, False, rough), rough
            pairs = [(a.value, b.value) for a, b in zip(near.roots, rough.roots, strict=True) if a.value != b.value]
            error = max((abs(a - b) / unit(a) for a, b in pairs), default=0.0)
            if error < tol / 2 or error > 0.7 * previous or not np.isfinite(error):
                break
            edges = meshes.halved(
                rough.free.dynamics.edges, np.max([*map(meshes.roughness_in_age, near.grown)], axis=0)
            )
            allowed *= min(excess.max(), 1.0) / 3
            times, previous = meshes.finer_times(times, 3 * excess / max(excess.max(), 1e-6)), error
    if found is None:
        raise AccuracyError("The rates change too sharply, or the model is too large, to resolve a period.")
    if earlier and has_jumps(problem):  # convergence is then slow and uneven, and two degrees may agree by chance
        value = found[0].roots[0].value
        return found[0], max(found[1], earlier, key=lambda other: abs(other.roots[0].value - value))
    return found


@dataclass(frozen=True, eq=False)
class PeriodicThreshold:
    calibrated: Calibrated
    number: Estimate
    free: Cycle
    rough_free: Cycle

    @property
    def problem(self) -> Problem:
        return self.calibrated.problem


def _with_error(fine: _Root, rough: _Root) -> float:
    return abs(fine.value - rough.value) + fine.remaining if fine.value != rough.value else fine.remaining


def threshold_of(own: Calibrated, tol: float) -> PeriodicThreshold:
    """With the scales as they are."""
    ones = [1.0] * len(own.scales)
    fine, rough = _converged(own, lambda at, near: (at.number(ones, near[0], tol / 300),), tol, lambda _: 1.0)
    number = float(np.exp(-fine.roots[0].value))
    error = number * _with_error(fine.roots[0], rough.roots[0]) if 0 < number < np.inf else 0.0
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
    number = Estimate(target, target * _with_error(levels[0].roots[0], levels[1].roots[0]))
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
    return Estimate(-fine.value, _with_error(fine, rough))
