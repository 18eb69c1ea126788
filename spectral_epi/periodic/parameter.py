"""A model's problems as one of its parameters runs over a range."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from age_operators.arrays import Array

from ..curves.axis import LENGTH, Axis, values_at
from ..equations.discretization import Discretization, Settings
from ..equations.problem import Problem, bind
from ..equations.schedule import bind_in_time
from ..model.model import Model, without_controls
from ..steady.threshold import thresholds
from .family import Calibrated, Family
from .threshold import calibrated


def _targets(problem: Problem) -> Array:
    return np.array([1.0 if force.r0 is None else force.r0 for force in problem.forces])


def _interpolants(logs_at: Callable[[float], Array], tol: float) -> tuple[Array, Array]:
    """Chebyshev series for the fine and the rough values, of which the second has fewer terms. Nodes are reused."""
    known: dict[float, Array] = {}
    for count in (3, 9, 27):
        nodes = chebyshev.chebpts1(count).round(14)
        known |= {x: logs_at(LENGTH * (x + 1) / 2) for x in nodes.tolist() if x not in known}
        fine, rough = (chebyshev.chebfit(nodes, [known[x][k] for x in nodes.tolist()], count - 1) for k in (0, 1))
        if np.abs(fine[-2:]).max() < tol / 10:
            break
    return fine, rough[:-2]


def family_along(model: Model, axis: Axis, tol: float, effort: int = 0) -> Family:
    """Calibrating a force at every step would cost more than the step, so its scale is interpolated."""
    calibrations: dict[float, Array] = {}

    def problem_at(position: float, like: Problem | None) -> Problem:
        own = model.with_parameters({axis.name: axis.value(position)})
        return bind(own, effort) if model.period is None else bind_in_time(own, effort, like=like)

    middle = problem_at(LENGTH / 2, None)

    def logs_at(position: float) -> Array:
        """Of each calibrated scale over its `r0`."""
        problem = problem_at(position, middle)
        if (key := without_controls(problem.model).parameters[axis.name]) not in calibrations:
            own: Discretization | Calibrated
            if model.period is None:
                own = thresholds(problem.model, Settings(max(tol / 100, 1e-12)), effort)[1].discretization
            else:
                own = calibrated(problem, tol)
            calibrations[key] = np.log(
                (np.array([own.scales, own.rough_scales]) + 1e-300) / (_targets(problem) + 1e-300)
            )
        return calibrations[key] * [force.r0 is not None for force in problem.forces]

    series = _interpolants(logs_at, tol) if middle.calibrated else None

    def bound(position: float) -> Calibrated:
        problem = problem_at(position, middle)
        if series is None:
            return Calibrated(problem, problem.scales, problem.scales)
        named, x = [force.r0 is not None for force in problem.forces], 2 * position / LENGTH - 1
        logs = [chebyshev.chebval(x, own) for own in series] if abs(x) < 1.05 else list(logs_at(position))
        scales = (np.where(named, np.exp(own) * _targets(problem), problem.scales) for own in logs)
        return Calibrated(problem, *(tuple(own.tolist()) for own in scales))

    return Family(bound, (0.0, LENGTH), min((axis.hi - axis.lo) / max(abs(axis.lo), abs(axis.hi)), 1.0))


def calibration_in(model: Model, axes: Sequence[Axis], tol: float) -> Callable[[Array], Calibrated]:
    """The problem of a model with a period, at the positions of several parameters."""

    def bound(positions: Array) -> Calibrated:
        values = dict(zip((axis.name for axis in axes), values_at(axes, positions).tolist(), strict=True))
        return calibrated(bind_in_time(model.with_parameters(values), 0), tol)

    return bound
