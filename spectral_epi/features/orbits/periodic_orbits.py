"""Periodic orbits born at a Hopf point."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from age_operators.failure import Failure, TooLarge
from spectral_epi.analysis.arguments import interval
from spectral_epi.analysis.periodic.conversion import (
    extremes,
    growth_rate,
    infected_extremes,
    kind_of_cycle,
    multipliers_of,
)
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.progress import computation
from spectral_epi.curves.axis import LENGTH, Axis
from spectral_epi.curves.curve import Stop
from spectral_epi.curves.events import Unresolved
from spectral_epi.equations.discretization import Settings, whole_number
from spectral_epi.model.rates import describe, is_number
from spectral_epi.periodic.accuracy import Converged
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.doubling import MOST_DOUBLED
from spectral_epi.periodic.parameter import family_along
from spectral_epi.periodic.states import healthy_family

from ..continuation.periodic.events import Event
from ..continuation.result import Bifurcation, solution_at
from .branch import Follower, Item
from .lyapunov import lyapunov_coefficient
from .result import ENDS, Orbit, OrbitBifurcation, OrbitBranch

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
    least, greatest, *sizes = extremes(found)
    size = sizes[0], sizes[1]
    return Orbit(
        axis.name,
        parameter,
        Estimate(cycle.period, abs(cycle.period - rough.period) + noise * cycle.period),
        least,
        greatest,
        *(infected_extremes(found) if model.infected else size),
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
        kind=kind_of_cycle(cycle),
        population=size if cycle.problem.by_size else None,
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
    if hopf.multiplicity > 1:
        raise AccuracyError(
            f"{hopf.multiplicity} pairs of eigenvalues cross at once at {hopf.name} = {hopf.parameter.value:.8g}, so "
            "orbits of many patterns are born there. Make the groups differ a little, or use simulate."
        )
    value = hopf.parameter.value
    lo, hi = sorted([value / 2, 2 * value] if value else [-1, 1]) if bounds is None else interval(bounds, "range")
    if not lo < value < hi:
        raise ModelError(f"the Hopf point, at {hopf.name} = {value:.8g}, lies outside it. Widen it.", "range")
    return Axis(hopf.name, lo, hi)


def _point(axis: Axis, event: Event) -> OrbitBifurcation:
    assert event.period is not None
    value = axis.value(event.position)
    parameter, model = (
        Estimate(value, axis.value(event.position + event.error) - value),
        event.state.cycle.problem.model,
    )
    uninfected = model.infected and event.state.cycle.problem.by_size
    least, greatest = (event.state.fine.extremes[:, -1] * (not uninfected)).tolist()
    return OrbitBifurcation(
        event.kind, axis.name, parameter, event.period, least, greatest, model.with_parameters({axis.name: value})
    )


@dataclass
class _Tracing:
    """What has been found of one branch is kept here, so that an interruption loses nothing."""

    follower: Follower
    origin: Event | None = None  # the period doubling at which it begins
    multiple: int = 1
    cycles: list[Cycle] = field(default_factory=list)  # from its beginning on, with those at its events
    orbits: list[Converged] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    end: str = "interrupted"
    cause: Failure | None = None

    def take(self, items: Iterable[Item], tick: Callable[[float], object]) -> None:
        axis = self.follower.axis
        for item in items:
            match item:
                case Stop():
                    _log.info("The branch of orbits ends: %s", item)
                    self.end, self.cause = item.reason.value, item.failure
                case Unresolved():
                    low, high = sorted(axis.value(own.cycle.position) for own in (item.before, item.after))
                    between = f"between {axis.name} = {low:.6g} and {high:.6g}"
                    self.failures.append(f"A bifurcation of the orbits {between} could not be located: {item.failure}.")
                case Event():
                    _log.info("A %s point at %s", item.kind, axis.where(item.position))
                    self.events.append(item)
                    self.cycles.append(item.coarse)
                case Converged():
                    _log.info("An orbit of period %.6g at %s", item.cycle.period, axis.where(item.cycle.position))
                    self.orbits.append(item)
                    self.cycles.append(item.rough.cycle)
                    tick(1)

    def ends_at(self, event: Event) -> bool:
        """Whether it has shrunk into this period doubling, so that following it from there would repeat it."""
        if self.end != "halves":
            return False
        before, last = self.cycles[-2:]
        near = abs(event.position - last.position) < 5 * abs(last.position - before.position)
        return near and abs(last.period / event.coarse.period - 2) < 0.04

    def result(self, hopf: Bifurcation, lyapunov: Estimate | None, tol: float, steps: int) -> OrbitBranch:
        axis, end, failures = self.follower.axis, "steps" if len(self.orbits) > steps else self.end, list(self.failures)
        ends = {0.0: axis.lo, LENGTH: axis.hi}
        orbits = tuple(_orbit(axis, found, tol, ends.get(found.cycle.position)) for found in self.orbits[:steps])
        if lyapunov is not None and abs(lyapunov.value) > 2 * lyapunov.error:
            criticality = "supercritical" if lyapunov.value < 0 else "subcritical"
        else:
            criticality = "undecided"
            failures += [] if self.origin else ["The first Lyapunov coefficient could not be told from zero."]
        if end in ("resolution", "lost", "interrupted"):
            failures.append(f"The branch goes on: it is shown only to {ENDS[end]}.")
        if end == "resolution":
            failures[-1] += " A looser tolerance reaches further, and simulate finds stable orbits of any shape."
        elif self.cause is not None and end == "lost":
            failures[-1] += f" At the last attempt, {self.cause}."
        if missed := sum(not orbit.converged for orbit in orbits):
            failures.append(f"The tolerance {tol:g} was not reached for {missed} orbit(s). The errors shown were.")
        lookup = partial(
            _orbits_at, self.follower, self.cycles[: len(self.cycles) + len(orbits) - len(self.orbits)], tol
        )
        points = tuple(_point(axis, event) for event in self.events)
        origin = _point(axis, self.origin) if self.origin else None
        return OrbitBranch(
            hopf, criticality, lyapunov, orbits, end, tuple(failures), not failures, lookup, points, origin
        )


def _double(branches: list[_Tracing], steps: int, tick: Callable[[float], object]) -> None:
    """Adds the branch from each period doubling, those of the added branches too."""
    for parent in branches:
        for event in parent.events if parent.multiple < MOST_DOUBLED else ():
            if event.kind == "period-doubling" and not any(other.ends_at(event) for other in branches):
                branches.append(_Tracing(parent.follower, event, 2 * parent.multiple, [event.coarse.repeated(2)]))
                branches[-1].take(parent.follower.doubled(event, steps), tick)


def periodic_orbits(
    hopf: Bifurcation, bounds: Any = None, *, tol: float = 1e-5, steps: int = 60, progress: bool = True
) -> OrbitBranch:
    """The orbits born at a Hopf point of `continuation`, with their periods, extremes and Floquet multipliers.

    The branch is followed, round folds, for at most `steps` orbits while the parameter is within `bounds` (by default,
    a factor of two from the Hopf point). Its folds, period doublings and torus points are located, and the `doubled`
    branches are followed too. `tol` is relative, in the period and each least and greatest share. The result's
    `at(value)` gives the orbits at one value. Ctrl-C returns what has been found, with `interrupted` set.
    """
    axis, lyapunov = _axis(hopf, bounds), None
    Settings(tol)
    whole_number(steps, "steps", 1, 10_000)
    equilibrium = solution_at(hopf)[1]
    if equilibrium is None or hopf.frequency is None:
        raise AccuracyError("This Hopf point was only bracketed, so no orbit can be started from it.")
    with computation("orbits", hopf.model.file, shown=progress, unit="orbits") as tick:
        reachable = max(tol, 1e-10)
        family = family_along(hopf.model, axis, reachable, equilibrium.problem.effort)
        follower = Follower(family if hopf.infected else healthy_family(family), axis, reachable)
        branches = [_Tracing(follower)]
        try:
            origin, mode = follower.origin(equilibrium, hopf.parameter.value, hopf.frequency.value)
            lyapunov, first = lyapunov_coefficient(follower.shrinking(origin, mode))
            branches[0].cycles.append(origin)
            branches[0].take(follower.onwards(origin, first, steps), tick)
            _double(branches, steps, tick)
        except TooLarge:
            branches[-1].end = "resolution"
        except KeyboardInterrupt:
            branches[-1].end = "interrupted"
    doubled = tuple(branch.result(hopf, None, tol, steps) for branch in branches[1:])
    return replace(branches[0].result(hopf, lyapunov, tol, steps), doubled=doubled)
