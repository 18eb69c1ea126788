"""Reproduction numbers, converged, with the scales of the forces that give them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import EPS
from age_operators.mesh.panels import Mesh, refine
from age_operators.spectrum.eigenpair import panel_errors

from ..base.errors import located
from ..base.estimate import Estimate
from ..equations.discretization import Discretization, Settings
from ..equations.meshing import first_edges
from ..equations.problem import Problem, bind, uncontrolled
from ..equations.system import System
from ..model.model import Model
from .generations import Generations, controlled_scales, generations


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
