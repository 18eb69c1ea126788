"""Periodic orbits born at a Hopf point."""

import logging
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from age_operators.failure import TooLarge
from spectral_epi.analysis.arguments import interval
from spectral_epi.analysis.periodic.conversion import extremes, growth_rate, multipliers_of
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.progress import computation
from spectral_epi.curves.axis import LENGTH, Axis
from spectral_epi.curves.curve import Stop
from spectral_epi.equations.discretization import Settings, whole_number
from spectral_epi.model.rates import describe, is_number
from spectral_epi.periodic.accuracy import Converged
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.parameter import family_along

from ..continuation.result import Bifurcation, solution_at
from .branch import Follower
from .lyapunov import lyapunov_coefficient
from .result import ENDS, Orbit, OrbitBranch

_log = logging.getLogger(__name__)

_SAMPLES = 512  # of an orbit's series


def _orbit(axis: Axis, found: Converged, tol: float, value: float | None = None) -> Orbit:
    """`value` is the parameter's, if it was held fixed."""
    cycle, rough, multipliers = found.cycle, found.rough.cycle, found.multipliers
    noise = 3 * found.fine.remaining + 1e-11
    own, model = axis.value(cycle.position), cycle.problem.model
    error = axis.value(cycle.position + abs(cycle.position - rough.position) + noise) - own
    parameter = Estimate(own, error) if value is None else Estimate(value, 0)
    times = np.linspace(0, cycle.period, _SAMPLES + 1)
    from_peak = found.fine.at((found.fine.peak_time + times) % cycle.period)
    series = dict(zip((*model.compartments, *model.pools), from_peak.T, strict=False))
    return Orbit(
        axis.name,
        parameter,
        Estimate(cycle.period, abs(cycle.period - rough.period) + noise * cycle.period),
        *extremes(found),
        growth_rate(found),
        multipliers_of(multipliers),
        multipliers.radius,
        multipliers.verdict[0],
        found.error <= tol and not multipliers.failure,
        times,
        FrozenDict({name: series[name] for name in model.compartments}),
        model.with_parameters({axis.name: parameter.value}),
        basis="count" if multipliers.counted else "iteration",
        count=multipliers.outside if multipliers.counted else None,
        pools=FrozenDict({name: series[name] for name in model.pools}),
    )


def _orbits_at(follower: Follower, cycles: list[Cycle], tol: float, value: Any) -> tuple[Orbit, ...]:
    """The `cycles` are those of a branch, from the Hopf point on."""
    axis, orbits = follower.axis, []
    if not is_number(value) or not np.isfinite(value):
        raise ModelError(f"{describe(value)} is not a value of {axis.name}. Give a finite number.")
    position = axis.position(value) if axis.lo <= value <= axis.hi else np.nan
    with computation("orbits"):
        for before, after in pairwise(cycles):
            offsets = [round(cycle.position - position, 12) for cycle in (before, after)]
            if offsets[0] and offsets[0] * offsets[1] <= 0:
                if not (found := follower.at(position, before, after)):
                    raise AccuracyError(
                        f"The orbit at {axis.name} = {value:g} is too close to a bifurcation to converge: {found}."
                    )
                orbits.append(_orbit(axis, found, tol, value))
    return tuple(orbits)


def _axis(hopf: Any, bounds: Any) -> Axis:
    if not isinstance(hopf, Bifurcation) or hopf.kind != "hopf":
        given = f"a {hopf.kind} point" if isinstance(hopf, Bifurcation) else describe(hopf)
        raise ModelError(
            f'expected a Hopf point, but got {given}. Take one of kind "hopf" from continuation(...).points.'
        )
    value = hopf.parameter.value
    lo, hi = sorted([value / 2, 2 * value] if value else [-1, 1]) if bounds is None else interval(bounds, "range")
    if not lo < value < hi:
        raise ModelError(f"the Hopf point, at {hopf.name} = {value:.8g}, lies outside it. Widen it.", "range")
    return Axis(hopf.name, lo, hi)


def periodic_orbits(
    hopf: Bifurcation, bounds: Any = None, *, tol: float = 1e-5, steps: int = 60, progress: bool = True
) -> OrbitBranch:
    """The orbits born at a Hopf point of `continuation`, with their periods, extremes and Floquet multipliers.

    The branch is followed, round folds, for at most `steps` orbits while the parameter is within `bounds` (by default,
    a factor of two from the Hopf point). `tol` is relative, in the period and each least and greatest share. The
    result's `at(value)` gives the orbits at one value. Ctrl-C returns what has been found, with `interrupted` set.
    """
    axis, lyapunov, cause = _axis(hopf, bounds), None, None
    Settings(tol)
    whole_number(steps, "steps", 1, 10_000)
    equilibrium = solution_at(hopf)[1]
    if equilibrium is None or hopf.frequency is None:
        raise AccuracyError("This Hopf point was only bracketed, so no orbit can be started from it.")
    cycles: list[Cycle] = []
    branch: list[Converged] = []
    with computation("orbits", hopf.model.file, shown=progress, unit="orbits") as tick:
        reachable = max(tol, 1e-10)
        follower = Follower(family_along(hopf.model, axis, reachable, equilibrium.problem.effort), axis, reachable)
        try:
            origin, mode = follower.origin(equilibrium, hopf.parameter.value, hopf.frequency.value)
            lyapunov, first = lyapunov_coefficient(follower.shrinking(origin, mode))
            cycles.append(origin)
            for item in follower.onwards(origin, first, steps):
                if isinstance(item, Stop):
                    _log.info("The branch of orbits ends: %s", item)
                    end, cause = item.reason.value, item.failure
                else:
                    _log.info("An orbit of period %.6g at %s", item.cycle.period, axis.where(item.cycle.position))
                    branch.append(item)
                    tick(1)
        except TooLarge:
            end = "resolution"
        except KeyboardInterrupt:
            end = "interrupted"
    if len(branch) > steps:
        branch, end = branch[:steps], "steps"
    ends = {0.0: axis.lo, LENGTH: axis.hi}
    orbits = tuple(_orbit(axis, found, tol, ends.get(found.cycle.position)) for found in branch)
    if lyapunov is not None and abs(lyapunov.value) > 2 * lyapunov.error:
        criticality, failures = "supercritical" if lyapunov.value < 0 else "subcritical", []
    else:
        criticality, failures = "undecided", ["The first Lyapunov coefficient could not be told from zero."]
    if end in ("resolution", "lost", "interrupted"):
        failures.append(f"The branch goes on: it is shown only to {ENDS[end]}.")
    if end == "resolution":
        failures[-1] += " A looser tolerance reaches further, and simulate finds stable orbits of any shape."
    elif cause is not None:
        failures[-1] += f" At the last attempt, {cause}."
    if missed := sum(not orbit.converged for orbit in orbits):
        failures.append(f"The tolerance {tol:g} was not reached for {missed} orbit(s). The errors shown were.")
    lookup = partial(_orbits_at, follower, [*cycles, *(found.rough.cycle for found in branch)], tol)
    return OrbitBranch(hopf, criticality, lyapunov, orbits, end, tuple(failures), not failures, lookup)
