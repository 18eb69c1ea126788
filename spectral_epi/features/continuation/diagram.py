"""The bifurcation diagram in one parameter."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from spectral_epi.analysis.arguments import interval
from spectral_epi.analysis.checks.cautions import cautions
from spectral_epi.analysis.conversion import growth_rate_of, outcomes_of, prevalence_errors
from spectral_epi.base.errors import ModelError
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.progress import computation
from spectral_epi.curves.arclength import near_chord
from spectral_epi.curves.axis import LENGTH, Axis
from spectral_epi.curves.curve import Stop, attempt
from spectral_epi.curves.events import Crossing, Unresolved
from spectral_epi.equations.discretization import Settings, tolerance_for
from spectral_epi.equations.problem import bind
from spectral_epi.equations.schedule import bind_in_time
from spectral_epi.model.model import (
    Model,
    compiled_of,
    require_disease,
    require_effective,
    require_model,
    varies_in_time,
)
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.search.states import kind_of
from spectral_epi.steady.spectrum.stability import Stability, stability

from .events import bracketed
from .periodic.diagram import periodic_diagram
from .plane import plane
from .result import Bifurcation, Branch, BranchPoint, Diagram, amounts_of, bifurcation_at, shares_of, solution_at
from .samples import Sample, sample_of
from .starts import searches
from .tracing import jumps_at_corner, trace
from .trivial import GRID, Trivial
from .two_parameters import is_of_population

_log = logging.getLogger(__name__)

_OTHER_POOLS = "The pools have other steady amounts. Only the greatest are followed; `sweep` shows all."
_SAME = 1e-6  # on the axis
_JOINS = 0.2  # a branch that ends this near a threshold, on the axis, ends at it


def _point(name: str, equilibrium: Equilibrium, found: Stability, unstable: int | None) -> BranchPoint:
    problem, fine = equilibrium.problem, equilibrium.fine
    return BranchPoint(
        problem.model.parameters[name],
        shares_of(fine),
        float(problem.by_compartment(prevalence_errors(equilibrium)).max()),
        float(fine.prevalence[problem.infected].sum()),
        growth_rate_of(equilibrium),
        found.verdict[0],
        None if found.failure else unstable,
        found.bound,
        outcomes=outcomes_of(equilibrium),
        pools=amounts_of(fine),
        population=fine.population if problem.has_size else None,
    )


def _branch_point(name: str, item: Sample | Bifurcation) -> BranchPoint:
    if isinstance(item, Sample):
        return _point(name, item.equilibrium, item.stability, item.unstable)
    snapshot = solution_at(item)[0]
    growth_rate, population = (
        Estimate(snapshot.growth_rate, np.nan),
        snapshot.population if snapshot.system.problem.has_size else None,
    )
    state = item.prevalence, np.nan, item.infected, growth_rate
    return BranchPoint(
        item.parameter.value,
        *state,
        "undecided",
        None,
        None,
        outcomes=item.outcomes,
        pools=item.pools,
        population=population,
    )


def _a_branch(state: Equilibrium) -> str:
    return "An endemic branch" if kind_of(state) == "endemic" else "A branch without disease"


def _passes_through(branch: list[Sample | Bifurcation], equilibrium: Equilibrium, position: float) -> bool:
    """Whether a state lies on a branch, judged by its distance from the chords between samples."""
    samples = [item for item in branch if isinstance(item, Sample)]
    for before, after in zip(samples, samples[1:] or samples, strict=False):
        if abs(position - before.position) <= 1:
            chord, offset = (
                before.family.point_of(state.fine) - before.point.x for state in (after.equilibrium, equilibrium)
            )
            if near_chord(offset, chord, before.point.metric):
                return True
    return False


@dataclass
class _Work:
    """What has been found so far, kept outside the loops so that an interruption loses nothing."""

    trivial: Trivial
    tick: Callable[[float], object]
    flat: dict[str, list[BranchPoint]] = field(default_factory=dict)
    thresholds: dict[str, list[Bifurcation]] = field(default_factory=dict)  # by the kind of their branch
    traced: dict[str, list[list[Sample | Bifurcation]]] = field(default_factory=dict)  # by their kind
    failures: list[str] = field(default_factory=list)  # warnings with which the diagram is not converged
    notes: list[str] = field(default_factory=list)

    def trivial_branch(self, kind: str) -> None:
        axis, points = self.trivial.axis, list[BranchPoint]()
        states = [self.trivial.state(kind, axis.value(position)) for position in GRID]
        if not any(states):
            return
        self.flat[kind], self.thresholds[kind] = points, []
        for value in self.trivial.crossings(kind):
            if state := self.trivial.state(kind, value.value):
                self.thresholds[kind].append(bifurcation_at(state.fine, "transcritical", axis.name, value))
                points.append(_branch_point(axis.name, self.thresholds[kind][-1]))
        if kind == "disease-free" and self.trivial.model.totals:  # it may fold or oscillate, and so is traced
            del self.flat[kind]
            return
        cuts = [event.parameter.value for event in self.thresholds[kind]]
        between = [self.trivial.state(kind, (a + b) / 2) for a, b in zip(cuts, cuts[1:], strict=False)]
        for state in filter(None, states + between):
            if not np.isclose(state.problem.model.parameters[axis.name], cuts, rtol=1e-11, atol=0).any():
                found = stability(state)
                points.append(_point(axis.name, state, found, 0 if found.verdict[0] == "stable" else None))
            self.tick(1)

    def _end(self, last: Sample, stop: Stop) -> Iterator[Bifurcation]:
        """The threshold at which a branch meets a trivial one."""
        axis = self.trivial.axis
        _log.info("The branch ends at %s: %s", axis.where(last.position), stop)
        if stop.failed:
            self.failures.append(
                f"{_a_branch(last.equilibrium)} could not be followed beyond {axis.where(last.position)}: {stop}."
            )
        gaps = {
            event: abs(axis.position(event.parameter.value) - last.position)
            for event in self.thresholds.get(stop.reason.value, [])
        }
        joins = (
            stop.reason.value != "extinct" or last.family.healthy
        )  # a disease may kill off a host that could persist
        if joins and gaps and min(gaps.values()) < _JOINS:
            yield min(gaps, key=gaps.__getitem__)

    def _as_threshold(self, point: Bifurcation) -> Bifurcation:
        """Those of the greatest size are known already, from the reproduction number."""
        known, position = self.thresholds.setdefault("disease-free", []), self.trivial.axis.position
        for other in known:
            if abs(position(other.parameter.value) - position(point.parameter.value)) < _SAME:
                return other
        known.append(point)
        return point

    def _onwards(self, last: Sample) -> Iterator[Sample | Bifurcation]:
        axis, warn = self.trivial.axis, self.failures.append
        for item in trace(last):
            match item:
                case Stop():
                    yield from self._end(last, item)
                case Unresolved(crossing=Crossing() as crossing):
                    _log.info("The %s point is only bracketed: %s", crossing.kind, item.failure)
                    yield bracketed(crossing, item.before, item.after)
                case Unresolved():
                    warn(f"Eigenvalues near {axis.where(last.position)} could not be matched; one may cross.")
                case Bifurcation():
                    _log.info("A %s point at %s = %s", item.kind, axis.name, item.parameter)
                    yield self._as_threshold(item) if last.family.healthy and item.kind == "transcritical" else item
                case Sample():
                    if jumps_at_corner(last, item):
                        warn(f"Eigenvalues jump across the axis at a kink near {axis.where(last.position)}.")
                    yield (last := item)

    def follow(self, state: Equilibrium, position: float) -> None:
        """The branch through a state, in both directions unless it closes."""
        where = self.trivial.axis.where(position)
        _log.info("Following the %s branch through %s", kind_of(state), where)
        if not (start := attempt(partial(sample_of, state, self.trivial.axis))):
            self.failures.append(f"{_a_branch(state)} could not be followed from {where}: {start}.")
            return
        branch: list[Sample | Bifurcation] = [start]
        self.traced.setdefault(kind_of(state), []).append(branch)
        for first in (start, start.reversed()):
            for item in self._onwards(first):
                branch.insert(len(branch) if first is start else 0, item)
                self.tick(1)
                if item is first:
                    return

    def traced_branches(self) -> None:
        """Follow each state that a search finds and that is on no branch yet."""
        axis = self.trivial.axis
        cuts = [axis.position(event.parameter.value) for events in self.thresholds.values() for event in events]
        for position, found in searches(self.trivial, cuts):
            self.failures += [f"At {axis.where(position)}: {text}" for text in found.convergence_warnings]
            for state in found.equilibria:
                kind, problem = kind_of(state), state.problem
                if problem.pools_near and (kind == "endemic" or state.fine.amounts.any()):
                    self.notes.append(_OTHER_POOLS)
                if problem.pools_near or not (kind == "endemic" or (kind == "disease-free" and problem.totals)):
                    continue
                if kind == "endemic" and not state.fine.x[state.problem.layout.forces].any():
                    if 0 < position < LENGTH:
                        self.failures.append("A branch of endemic states on which no force acts is not followed.")
                elif not any(_passes_through(branch, state, position) for branch in self.traced.get(kind, [])):
                    self.follow(state, position)


def _distinct(points: Iterable[Bifurcation]) -> tuple[Bifurcation, ...]:
    """Each once, though several branches may pass through it, and in order of the parameter."""
    kept: list[Bifurcation] = []
    for point in points:
        if not any(
            other.kind == point.kind
            and abs(other.parameter.value - point.parameter.value) <= other.parameter.error + point.parameter.error
            and np.isclose(other.infected, point.infected, rtol=1e-3)
            for other in kept
        ):
            kept.append(point)
    return tuple(sorted(kept, key=lambda point: point.parameter.value))


def _steady_diagram(model: Model, axis: Axis, settings: Settings, progress: bool) -> Diagram:
    parameter, tol, interrupted = axis.name, settings.tol, False
    with computation("continue", model.file, shown=progress, unit="points") as tick:
        work = _Work(Trivial(model, axis, settings), tick)
        warnings = cautions(work.trivial.threshold(axis.value(LENGTH)).discretization.problem)
        try:
            work.trivial_branch("disease-free")
            work.trivial_branch("boundary")
            work.trivial_branch("extinct")
            work.traced_branches()
        except KeyboardInterrupt:
            interrupted = True
            work.failures.append("Interrupted: this is only what had been found by then.")
    branches = [
        Branch(kind, tuple(sorted(points, key=lambda point: point.parameter)))
        for kind, points in work.flat.items()
        if points
    ]
    traced = [(kind, branch) for kind in sorted(work.traced) for branch in work.traced[kind]]
    branches += [Branch(kind, tuple(_branch_point(parameter, item) for item in branch)) for kind, branch in traced]
    items = list(chain(*work.thresholds.values(), *(branch for _, branch in traced)))
    points = _distinct(item for item in items if isinstance(item, Bifurcation))
    failures = work.failures + [
        f"The tolerance was not reached for the {point}."
        for point in points
        if point.parameter.error > tol * max(1, abs(point.parameter.value))
    ]
    if uncounted := [item.stability.failure for item in items if isinstance(item, Sample) and item.stability.failure]:
        failures.append(
            f"The count failed at {len(uncounted)} point(s), so a bifurcation may be missing: {uncounted[0]}."
        )
    notes = tuple(dict.fromkeys(warnings + work.notes + failures))
    return Diagram(model, parameter, (axis.lo, axis.hi), tuple(branches), points, notes, not failures, interrupted)


def _second_axis(model: Model, first: Axis, second: Any) -> Axis:
    if not (isinstance(second, tuple | list) and len(second) == 2 and isinstance(second[0], str)):
        raise ModelError('give a name and a range, such as ("gamma", (2, 10)).', "second")
    if second[0] == first.name:
        raise ModelError(f"{first.name!r} is the first parameter. Give another.", "second")
    require_effective(model, second[0])
    axis = Axis(second[0], *interval(second[1], "second"))
    for value in (axis.lo, axis.hi):
        (bind if model.period is None else bind_in_time)(model.with_parameters({axis.name: value}))
    return axis


def continuation(
    model: Model,
    parameter: str,
    bounds: Any,
    *,
    second: tuple[str, Any] | None = None,
    tol: float | None = None,
    method: str = "chebyshev",
    progress: bool = True,
) -> Diagram:
    """Every branch of steady states as `parameter` runs over `bounds` (lo, hi), with its stability and bifurcations.

    With `second`, a name and its (lo, hi), the bifurcations are followed through the box of the two parameters, and the
    result also has `curves`, `codim2` and `regions`.
    For a model with a `period` the branches are of periodic states, and period doublings and tori are located too.
    `tol` is 1e-9 by default, or 1e-7 with a period. Ctrl-C returns what has been found, with `interrupted` set.
    """
    require_model(model)
    require_effective(model, parameter)
    axis, settings = Axis(parameter, *interval(bounds, "range")), Settings(tolerance_for(model, tol), method)
    along = periodic_diagram if model.period is not None and varies_in_time(model) else _steady_diagram
    if along is periodic_diagram and not compiled_of(model).density_dependent:
        require_disease(model, "continue")
    if second is None:
        return along(model, axis, settings, progress)
    axes, first = (axis, _second_axis(model, axis, second)), along(model, axis, settings, progress)
    if along is periodic_diagram and (not model.infected or any(map(is_of_population, first.points))):
        raise ModelError(
            "with a period, bifurcations of the population itself are followed in one parameter. Use sweep.", "second"
        )
    return plane(first, axes, settings, along, progress)
