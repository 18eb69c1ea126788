"""The periodic states along one parameter: the thresholds, the endemic branches, and their bifurcations."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from age_operators.newton import bracketed_root
from spectral_epi.analysis.checks.cautions import cautions
from spectral_epi.analysis.periodic.conversion import (
    estimates,
    free_verdict,
    growth_rate,
    infected_extremes,
    is_extinct,
    kind_of_cycle,
    multipliers_of,
    outcomes_in,
    population_of,
)
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.progress import computation
from spectral_epi.base.summary import counted
from spectral_epi.curves.axis import LENGTH, Axis
from spectral_epi.equations.coefficients.reference import with_held_reference
from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.schedule import problem_at
from spectral_epi.model.model import Model
from spectral_epi.periodic.accuracy import Converged
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.parameter import family_along
from spectral_epi.periodic.populations import has_healthy_cycle
from spectral_epi.periodic.states import disease_free_state, findings_at
from spectral_epi.periodic.threshold import PeriodicThreshold, threshold_of

from .events import Event
from .populations import GRID, follow_populations, placed, sizes_along
from .result import PeriodicBifurcation, PeriodicBranch, PeriodicDiagram, PeriodicPoint
from .tracing import ALONG, Items, Tracing

_BESIDE = LENGTH / 200
_NARROWEST = 1e-3  # thresholds that are closer on the axis are one, as where one strain replaces another
_OTHER_POOLS = "The pools have other cycles without disease. Only the greatest is followed; `sweep` shows all."


def _point(axis: Axis, item: Converged | Event) -> PeriodicPoint:
    state, position = (item.state, item.position) if isinstance(item, Event) else (item, item.cycle.position)
    model, means, found = state.cycle.problem.model, estimates(state, "means"), state.multipliers
    count, period, at_event = len(model.compartments), state.cycle.period, isinstance(item, Event)
    multipliers = multipliers_of(found)
    bounds = [Estimate(np.log(abs(z.value)) / period, z.error / abs(z.value) / period) for z in multipliers[:1]]
    return PeriodicPoint(
        axis.value(position),
        FrozenDict(zip(model.compartments, (mean.value for mean in means), strict=False)),
        max(mean.error for mean in means[:count]),
        means[-1].value * (not state.cycle.problem.by_size),
        growth_rate(state),
        "undecided" if at_event else found.verdict[0],
        found.unstable if found.counted and not at_event else None,
        bounds[0] if bounds and not state.cycle.disease_free else None,
        period,
        *infected_extremes(state),
        multipliers,
        "count" if found.counted else "iteration",
        outcomes=FrozenDict(zip(model.outcomes, outcomes_in(state), strict=True)),
        population=None if (size := population_of(state)) is None else size.value,
        pools=FrozenDict(zip(model.pools, (mean.value for mean in means[count:]), strict=False)),
    )


def bifurcation_of(model: Model, axis: Axis, event: Event) -> PeriodicBifurcation:
    point, frequency = _point(axis, event), None
    if event.kind == "torus":
        z = min((z for z in point.multipliers if z.value.imag), key=lambda z: abs(abs(z.value) - 1))
        frequency = Estimate(np.angle(z.value) / point.period, (z.error + 10 * abs(abs(z.value) - 1)) / point.period)
    return PeriodicBifurcation(
        event.kind,
        axis.name,
        Estimate(point.parameter, axis.value(event.position + event.error) - point.parameter),
        frequency,
        point.prevalence,
        model.with_parameters({axis.name: point.parameter}),
        point.period,
        point.greatest_infected,
        point.pools,
        point.outcomes,
        event.coarse.bare(),
    )


def disease_free_branch(work: Tracing, points: list[PeriodicPoint]) -> None:
    """Its points, and the thresholds between them."""
    family, loose = work.family, max(ALONG, work.tol)

    def excess(threshold: PeriodicThreshold) -> float:
        return float(np.clip(np.log(threshold.number.value + 1e-300), -30, 30))

    def at(position: float, tol: float) -> PeriodicThreshold:
        return threshold_of(family.at(position), tol)

    def state_at(threshold: PeriodicThreshold, position: float) -> Converged:
        return placed(disease_free_state(threshold, loose), position)

    alike: dict[Problem, PeriodicPoint] = {}  # the state does not depend on the strength of the forces

    last = None
    for position in GRID:
        if not has_healthy_cycle(problem := family.at(position).problem) or problem.imports:
            last = None
            continue
        here = excess(threshold := at(position, loose))
        if last and last[1] * here < 0:
            slope = (here - last[1]) / (position - last[0])
            root = bracketed_root(lambda x: excess(at(x, work.tol)), last[0], position, last[1], here, work.tol / 10)
            own, nudge = at(root, work.tol), 1e-3 if root < LENGTH / 2 else -1e-3
            slope = (excess(at(root + nudge, work.tol)) - excess(own)) / nudge or slope
            state, error = state_at(own, root), (own.number.error + abs(excess(own))) / abs(slope)
            if abs(excess(own)) < ALONG:  # or else it jumps, where a vector vanishes
                work.thresholds.append(Event("transcritical", root, error, state, state.cycle))
                points.append(_point(work.axis, work.thresholds[-1]))
        if (original := threshold.problem.original or threshold.problem) not in alike:
            alike[original] = _point(work.axis, state_at(threshold, position))
        point, last = replace(alike[original], parameter=work.axis.value(position)), (position, here)
        verdict = free_verdict(point.verdict, "", threshold.number)[0]
        points.append(
            replace(point, verdict=verdict, unstable=0 if verdict == "stable" else None, basis="reproduction number")
        )
        work.tick(1)


def _without_disease(work: Tracing, points: list[PeriodicPoint], notes: list[str]) -> list[Items]:
    """One cycle that is always there, and stable by itself, is only sampled. Any others are traced, and returned."""
    problem, sizes = work.family.at(0.0).problem, sizes_along(work)
    notes += [_OTHER_POOLS] * (problem.nonlinear_pools and max(sizes) > 2)
    if not problem.density_dependent or (problem.model.infected and (problem.nonlinear_pools or set(sizes) == {1})):
        disease_free_branch(work, points)
    if not problem.density_dependent:
        return []
    if living := not points or any(abs(z.value) > 1 for point in points for z in point.multipliers):
        del points[:], work.thresholds[:]
    return follow_populations(work, living)


def _endemic(work: Tracing) -> None:
    """States are looked for at each end of the range, in its middle, and between each two thresholds.

    Those with fewer strains are followed first, as the others end on them.
    """
    searched, longer = list[float](), list[Cycle]()
    positions = [LENGTH / 2, LENGTH, 0.0]
    if work.family.at(0.0).problem.density_dependent:  # a branch may soon end where the disease kills off its host
        beside = (event.position + side * _BESIDE for event in work.thresholds for side in (-1, 1))
        positions += [position for position in beside if 0 < position < LENGTH]
    while positions:
        found: list[Cycle] = []
        for position in positions:
            findings = findings_at(work.family.at(position), position, saddles=True)
            work.warnings += [f"At {work.axis.where(position)}: {text}" for text in findings.failures]
            found += (state.cycle for state in findings.states)
        longer += (cycle for cycle in found if cycle.multiple > 1)
        for cycle in sorted(found, key=lambda cycle: -cycle.absent[1].sum()):
            if cycle.multiple == 1:
                work.follow(cycle)
        searched += positions
        cuts = sorted(event.position for event in work.crossings())
        gaps = [(low, high) for low, high in pairwise(cuts) if high - low > _NARROWEST]
        positions = [(low + high) / 2 for low, high in gaps if not any(low < x < high for x in searched)]
    work.switch()
    for cycle in sorted(longer, key=lambda cycle: cycle.multiple):
        work.follow(cycle)
        work.switch()


def _branch(axis: Axis, items: Items) -> PeriodicBranch:
    states = [item for item in items if isinstance(item, Converged)]
    points, cycle = tuple(_point(axis, item) for item in items), states[len(states) // 2].cycle
    empty = (name for name in cycle.problem.model.infected if all(own.prevalence.get(name) == 0 for own in points))
    multiple, kind = max(state.cycle.multiple for state in states), kind_of_cycle(cycle)
    return PeriodicBranch(kind, points, multiple, tuple(empty) if cycle.invaders and kind == "endemic" else ())


def periodic_diagram(model: Model, axis: Axis, settings: Settings, progress: bool) -> PeriodicDiagram:
    free, healthy, interrupted, tol = list[PeriodicPoint](), list[Items](), False, settings.tol
    with computation("continue", model.file, shown=progress, unit="points") as tick:
        held = with_held_reference(model, axis.name, [axis.value(position) for position in GRID[::4]])
        work = Tracing(family_along(held, axis, max(tol, 1e-10)), axis, max(tol, 1e-10), tick)
        notes = cautions(problem_at(work.family.at(LENGTH).problem, 0.0))
        work.family.at(0.0)  # so that a range on which the model is not valid is refused at once
        try:
            healthy = _without_disease(work, free, notes)
            if model.infected:
                _endemic(work)
        except KeyboardInterrupt:
            interrupted = True
            work.warnings.append("Interrupted: this is only what had been found by then.")
    items = [item for branch in (*healthy, *work.branches) for item in branch]
    events = dict.fromkeys([*work.thresholds, *(item for item in items if isinstance(item, Event))])
    points = sorted((bifurcation_of(model, axis, event) for event in events), key=lambda point: point.parameter.value)
    failures = work.warnings + [
        f"The tolerance was not reached for the {point}."
        for point in points
        if point.parameter.error > tol * max(1, abs(point.parameter.value))
    ]
    if uncounted := sum(
        isinstance(item, Converged) and not (item.multipliers.counted or is_extinct(item.cycle)) for item in items
    ):
        notes.append(f"At {counted(uncounted, 'point')} the multipliers rest on an iteration and not on a count.")
    branches = [PeriodicBranch("disease-free", tuple(free), 1)] if free else []
    branches += [_branch(axis, own) for own in (*healthy[:-1], *work.branches, *healthy[-1:])]
    warnings = tuple(dict.fromkeys(notes + failures))
    return PeriodicDiagram(
        model, axis.name, (axis.lo, axis.hi), tuple(branches), tuple(points), warnings, not failures, interrupted
    )
