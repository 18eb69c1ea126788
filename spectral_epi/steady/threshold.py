"""Reproduction numbers, converged, with the scales of the forces that give them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.convergence import Round, converge
from age_operators.mesh.panels import Mesh, panels_in, refine
from age_operators.spectrum.eigenpair import panel_errors

from ..base.errors import ModelError, located
from ..base.estimate import Estimate
from ..equations.discretization import Discretization, Settings
from ..equations.meshing import first_edges
from ..equations.problem import Problem, bind, uncontrolled
from ..equations.system import System
from ..model.model import Model
from .generations import Generations, controlled_scales, generations

_SHARE_OF_TOL = 0.05  # the error of a calibration passes into every state and eigenvalue
_CALIBRATED_LOOPS = 4  # a calibrated force may act in a loop other than the strongest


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


def require_population(threshold: Threshold) -> None:
    if threshold.fine.free.extinct:
        raise ModelError(
            "without disease the population has no steady size, so there is no reproduction number. Analyse it.",
            "population",
            threshold.problem.model.file,
        )


def _errors_by_panel(fine: Generations, rough: Generations, loops: int) -> Array:
    """The relative errors in the radii of the strongest `loops`, with the two degrees at the same scales."""
    errors, alike = np.zeros(fine.free.system.mesh.panels), rough.operator.mixed_as(fine.operator)
    for _, block in fine.blocks()[:loops]:
        radius, mode = fine.mode(block)
        if radius > 0:
            counted = fine.free.system.layout.is_force(block.channels)
            errors += panel_errors(mode, block.of(alike).maps()) / abs(radius * mode.left @ (mode.right * counted))
    return errors


def _round(
    discretization: Discretization, targets: Sequence[float | None], edges: Array, guess: Array | None
) -> Round[Threshold]:
    fine = generations(discretization.system(edges, "fine"), targets, guess)
    rough = generations(discretization.system(edges, "rough"), targets, fine.free.x)
    clocks = discretization.problem.clock_places
    scaled = replace(discretization, scales=fine.scales, rough_scales=rough.scales)
    allowed, size = discretization.settings.tol * _SHARE_OF_TOL, panels_in(edges)
    if not 0 < fine.radius < np.inf:
        return Round(Threshold(scaled, Estimate(fine.radius, 0.0), fine, rough), 0.0, allowed, size, lambda: None)
    in_age = generations(discretization.rough_in_age(edges), targets, fine.free.x) if clocks else rough
    errors = _errors_by_panel(fine, in_age, _CALIBRATED_LOOPS if any(targets) else 1)
    calibration = max(abs(a / b - 1) if b else 0.0 for a, b in zip(rough.scales, fine.scales, strict=True))
    relative = abs(rough.radius / fine.radius - 1) + calibration + np.nan_to_num(errors).sum() / 4 + 400 * EPS
    found = Threshold(scaled, Estimate(fine.radius, float(relative * fine.radius)), fine, rough)

    def finer() -> Round[Threshold] | None:
        more = refine(found.mesh, discretization.refinable(edges, errors), max(allowed, 1e-14))
        return _round(discretization, targets, more, fine.free.x) if len(more) > len(edges) else None

    return Round(found, relative, allowed, size, finer)


def _converged(discretization: Discretization, targets: Sequence[float | None] = ()) -> Threshold:
    return converge("the reproduction number", _round(discretization, targets, discretization.exact_edges, None)).value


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
    if (
        len(problem.forces) > 1
        or problem.pool_flows
        or not problem.model.forces
        or problem.identity is None
        or not 1e-100 < strength < 1e100
    ):
        return _converged(discretization, [force.r0 for force in problem.forces])
    unit = problem.reused(
        ("threshold", settings.method, settings.tol),
        lambda: _converged(replace(discretization, scales=(1.0,), rough_scales=(1.0,)), [force.r0 and 1.0]),
        lambda found: 30 * found.fine.free.field.nbytes,
    )
    fine = _times(unit.fine, discretization.system(unit.mesh.edges, "fine"), strength)
    rough = _times(unit.rough, discretization.system(unit.mesh.edges, "rough"), strength)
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
