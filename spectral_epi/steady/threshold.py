"""Reproduction numbers, and the calibration of forces to a given R0."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.mesh.panels import Mesh, refine
from age_operators.newton import bracketed_root
from age_operators.spectrum.eigenpair import Mode, generation_radius, panel_errors, perron_mode
from age_operators.structured.blocks import Block, feedback_blocks
from age_operators.structured.operator import StructuredOperator

from ..base.errors import AccuracyError, ModelError, located
from ..base.estimate import Estimate
from ..equations.closed import is_closed
from ..equations.discretization import Discretization, Settings
from ..equations.meshing import first_edges
from ..equations.problem import Problem, bind, uncontrolled
from ..equations.spaces.ageless import VANISHING
from ..equations.system import Snapshot, System
from ..model.model import Model
from .newton import converge, disease_free


def through_pools(free: Snapshot) -> Array | None:
    """The forces that the pools come to exert for each force on them, at the disease-free state."""
    pools = free.system.pools
    return pools.passed_on(free.x, free.amounts)[:, free.system.layout.reproduced] if pools else None


def invasion_operator(free: Snapshot) -> StructuredOperator:
    """The infected compartments, linearised at the disease-free state. Its channels are forces, then births.

    Passage through pools is summed over, as if it took no time, so a generation leads from host to host.
    """
    operator, passed = free.among_infected(), through_pools(free)
    return operator if passed is None else operator.mixed(np.linalg.inv(np.eye(len(passed)) - passed))


def _radius(problem: Problem, transfer: Array, scales: Sequence[float], passed: Array | None = None) -> float:
    """The reproduction number if each force's rows of K(0), and of what is `passed` through pools, are scaled."""
    rows = problem.by_channel(scales, len(transfer))
    horizontal = problem.layout.is_force(np.arange(len(transfer)))
    others = transfer * ~horizontal if passed is None else transfer * ~horizontal + passed
    radius = generation_radius(transfer * rows[:, None] * horizontal, others * rows[:, None])
    return np.inf if is_closed(problem) and radius > VANISHING**-0.5 else radius  # the infection never ends


def _factor_with_pools(
    problem: Problem, transfer: Array, passed: Array, targets: Sequence[float | None], k: int
) -> float:
    """The factor on force k that gives its R0. It acts together with those that name none, as a vector's two do."""
    target, key = targets[k] or 0.0, f"forces.{problem.forces[k].name}.r0"

    def excess(factor: float) -> float:
        scales = [factor if j == k else float(other is None) for j, other in enumerate(targets)]
        return 1 - 2 * (target + 1e-300) / (_radius(problem, transfer, scales, passed) + target + 1e-300)

    if excess(0.0) > 0:
        raise ModelError("the other forces alone give a greater R0. Raise r0, or weaken them.", key)
    low = 0.0
    for high in 16.0 ** np.arange(-20, 25):
        if (there := excess(high)) >= 0:
            factor = bracketed_root(excess, low, high, excess(low), there, EPS * high / 16)
            if abs(excess(factor)) < 1e-9:
                return factor
            break
        low = high
    raise ModelError("no scale gives this R0. Give `r0` to just one of the forces that lead from host to host.", key)


def calibrated(
    problem: Problem, transfer: Array, targets: Sequence[float | None], passed: Array | None = None
) -> tuple[float, ...]:
    """Factors on the forces that give them their R0: the model's if one force names an R0, and else each its own."""
    factors = [1.0] * len(targets)
    named = [k for k, target in enumerate(targets) if target is not None]
    for k in named:
        if passed is not None:
            factors[k] = _factor_with_pools(problem, transfer, passed, targets, k)
            continue
        target, key = targets[k] or 0.0, f"forces.{problem.forces[k].name}.r0"
        alone = _radius(problem, transfer, np.eye(len(targets))[k].tolist())
        if not 0 < alone < np.inf:
            cause = (
                f"the infection {'never ends' if is_closed(problem) else 'sustains itself from mother to child'}"
                if alone
                else "this force causes no second generation of cases"
            )
            raise ModelError(f"no scale gives this R0, because {cause}. `spectral-epi check` may show why.", key)
        factors[k] = target / alone
        if len(named) == 1 < len(targets):

            def excess(factor: float, k: int = k, target: float = target) -> float:
                return _radius(problem, transfer, [factor if j == k else 1.0 for j in range(len(targets))]) - target

            if (without := excess(0.0)) > 0:
                raise ModelError(
                    f"the other forces alone give R0 = {without + target:.6g}. Raise r0, or weaken them.", key
                )
            factors[k] = bracketed_root(excess, 0.0, 2 * factors[k], without, excess(2 * factors[k]), EPS * factors[k])
    return tuple(factors)


@dataclass(frozen=True, eq=False)
class Generations:
    """The next-generation operator of one system, after any calibration."""

    free: Snapshot
    scales: tuple[float, ...]
    operator: StructuredOperator
    transfer: Array
    radius: float
    by_step: Generations | None = None  # with pools: the same, if every force begins a generation

    def blocks(self) -> list[tuple[float, Block]]:
        """The feedback loops, with their own reproduction numbers, greatest first."""
        found = []
        for block in feedback_blocks(self.operator):
            part, horizontal = (
                self.transfer[np.ix_(block.channels, block.channels)],
                self.free.system.layout.is_force(block.channels),
            )
            found.append((generation_radius(part * horizontal, part * ~horizontal), block))
        return sorted(found, key=lambda pair: -pair[0])

    def mode(self, block: Block) -> tuple[float, Mode]:
        return perron_mode(block.of(self.operator), self.free.system.layout.is_force(block.channels))


def generations(system: System, targets: Sequence[float | None] = (), guess: Array | None = None) -> Generations:
    system = system.without_imports()
    free = disease_free(system) if guess is None else converge(system, guess)
    if free is None:
        raise AccuracyError("The disease-free state was lost when the mesh was refined.")
    operator, passed = free.among_infected(), through_pools(free)
    transfer = operator.transfer()
    factors = calibrated(system.problem, transfer, targets or [None] * len(system.scales), passed)
    rows = system.problem.by_channel(factors, operator.rank)[:, None]
    scales = tuple(scale * factor for scale, factor in zip(system.scales, factors, strict=True))
    operator, radius = operator.mixed(rows[:, 0]), _radius(system.problem, transfer, factors, passed)
    if passed is None:
        return Generations(free, scales, operator, transfer * rows, radius)
    each = _radius(system.problem, transfer + passed, factors)
    by_step = Generations(free, scales, replace(operator, direct=passed * rows), (transfer + passed) * rows, each)
    if generation_radius(0 * passed, passed * rows) == np.inf:  # the pools sustain the infection alone
        return replace(by_step, radius=np.inf, by_step=by_step)
    onward = np.linalg.inv(np.eye(len(passed)) - passed * rows)
    return Generations(free, scales, operator.mixed(onward), onward @ (transfer * rows), radius, by_step)


@dataclass(frozen=True, eq=False)
class Threshold:
    """A reproduction number, converged, with the discretization whose scales give it."""

    discretization: Discretization
    number: Estimate
    fine: Generations
    rough: Generations

    @property
    def problem(self) -> Problem:
        return self.discretization.problem

    @property
    def mesh(self) -> Mesh:
        return self.fine.free.system.mesh


def _converged(discretization: Discretization, targets: Sequence[float | None] = ()) -> Threshold:
    edges, guess, tol = discretization.edges, None, discretization.settings.tol
    for _ in range(10):
        fine = generations(discretization.system(edges, "fine"), targets, guess)
        guess = fine.free.x
        rough = generations(discretization.system(edges, "rough"), targets, guess)
        errors = np.zeros(len(edges) - 1)
        scaled = replace(discretization, scales=fine.scales, rough_scales=rough.scales)
        if not 0 < fine.radius < np.inf:
            return Threshold(scaled, Estimate(fine.radius, 0.0), fine, rough)
        # Compare the two degrees at the same scales, in every loop that a calibration or the radius may depend on.
        alike = rough.operator.mixed_as(fine.operator)
        blocks = fine.blocks()
        for _, block in blocks[: 4 if any(targets) else 1]:
            radius, mode = fine.mode(block)
            if radius > 0:
                other = block.of(alike)
                counted = discretization.problem.layout.is_force(block.channels)
                errors += panel_errors(mode, other.maps()) / abs(radius * mode.left @ (mode.right * counted))
        calibration = max(abs(a / b - 1) if b else 0.0 for a, b in zip(rough.scales, fine.scales, strict=True))
        relative = abs(rough.radius / fine.radius - 1) + calibration + np.nan_to_num(errors).sum() / 4 + 400 * EPS
        finer = refine(fine.free.system.mesh, discretization.refinable(edges, errors), max(tol / 20, 1e-14))
        if relative <= tol / 20 or len(finer) == len(edges):
            break
        edges = finer
    return Threshold(scaled, Estimate(fine.radius, float(relative * fine.radius)), fine, rough)


def _first_discretization(problem: Problem, settings: Settings) -> Discretization:
    return Discretization(
        problem,
        settings,
        first_edges(problem, settings.sizes["rough"], settings.tol / 50),
        problem.scales,
        problem.scales,
    )


def _times(found: Generations, system: System, factor: float) -> Generations:
    """With the only force multiplied by a factor."""
    rows = np.where(system.layout.is_force(np.arange(len(found.transfer))), factor, 1.0)
    free, scales = replace(found.free, system=system.without_imports()), (found.scales[0] * factor,)
    return Generations(free, scales, found.operator.mixed(rows), found.transfer * rows[:, None], found.radius * factor)


def _basic(problem: Problem, settings: Settings) -> Threshold:
    """R0 is proportional to a single force, so it is then found once, for a force of unit strength."""
    discretization, force = _first_discretization(problem, settings), problem.forces[0]
    strength = force.scale if force.r0 is None else force.r0
    if len(problem.forces) > 1 or problem.pool_flows or problem.identity is None or not 1e-100 < strength < 1e100:
        return _converged(discretization, [force.r0 for force in problem.forces])
    unit = problem.reused(
        ("threshold", settings.method, settings.tol),
        lambda: _converged(replace(discretization, scales=(1.0,), rough_scales=(1.0,)), [force.r0 and 1.0]),
        lambda found: 30 * found.fine.free.field.nbytes,
    )
    fine = _times(unit.fine, discretization.system(unit.mesh.edges, "fine", True), strength)
    rough = _times(unit.rough, discretization.system(unit.mesh.edges, "rough", True), strength)
    number = Estimate(fine.radius, unit.number.error * strength)
    return Threshold(replace(discretization, scales=fine.scales, rough_scales=rough.scales), number, fine, rough)


def thresholds(model: Model, settings: Settings, effort: int = 0) -> tuple[Threshold, Threshold]:
    """R0, which fixes the scales of calibrated forces, and the reproduction number with the controls in force."""
    with located(file=model.file):
        problem = bind(model, effort)
        baseline = uncontrolled(problem)
        basic = _basic(baseline, settings)
        if baseline is problem:
            return basic, basic
        scales, rough_scales = (controlled_scales(problem, found.scales) for found in (basic.fine, basic.rough))
        return basic, threshold_at_scales(problem, settings, scales, rough_scales)


def threshold_at_scales(
    problem: Problem, settings: Settings, scales: tuple[float, ...], rough_scales: tuple[float, ...]
) -> Threshold:
    """With no calibration."""
    return _converged(replace(_first_discretization(problem, settings), scales=scales, rough_scales=rough_scales))


def controlled_scales(problem: Problem, without: Sequence[float]) -> tuple[float, ...]:
    """The scales under control: a calibrated force keeps the one that it has without."""
    return tuple(
        force.scale if force.r0 is None else scale for force, scale in zip(problem.forces, without, strict=True)
    )
