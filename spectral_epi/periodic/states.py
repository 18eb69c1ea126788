"""All the periodic states of a forced model that the search finds, each converged."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import Round, converge
from age_operators.failure import Failure
from age_operators.mesh.panels import split

from ..base.errors import AccuracyError
from ..base.estimate import Estimate
from ..base.progress import progress_bar
from ..curves.curve import attempt
from ..steady.newton import solve_steady
from ..steady.sizes import held_by_disease
from . import meshes
from .accuracy import Converged, Refinement
from .branch import Tracker
from .cycle import Cycle, time_mesh
from .doubling import MOST_DOUBLED, doubled
from .family import Calibrated, Family
from .findings import Findings, apart, shortest
from .invasion import Invasion, Root, error_of
from .measures import Measures
from .multipliers import Linearisation, Multipliers, floor_of
from .populations import EXTINCT, empty_vectors, has_healthy_cycle, populations_of
from .search import Search
from .threshold import PeriodicThreshold, threshold_of

_MOST_TO_DOUBLE = 400_000  # unknowns in a period, past which a doubled state on the same meshes has no room


@dataclass(frozen=True, eq=False)
class PeriodicStates:
    endemic: list[Converged]  # by their periods, and then by the share infected
    findings: Findings
    convergence_warnings: list[str]


def of_population(calibrated: Calibrated, **changes: Any) -> Calibrated:
    """With a variant of its problem, such as another `population`."""
    return replace(calibrated, problem=calibrated.problem.variant(**changes))


def healthy_family(family: Family) -> Family:
    return Family(lambda position: of_population(family.at(position), healthy=True), family.ends, family.weight)


def extinction_threshold(calibrated: Calibrated, tol: float) -> PeriodicThreshold:
    """Its number is the factor by which a few newcomers grow in a period. They are healthy, but for any imports."""
    own = of_population(calibrated, population=EXTINCT)
    places = populations_of(own.problem).hosts & (~own.problem.infected_places | bool(own.problem.imports))

    def persistence(at: Invasion, near: Root | None, tol: float) -> Root:
        period, guess = at.free.period, near and replace(near, value=near.value / at.free.period)
        root = Invasion(own.carried(at.free), places).rate(guess, tol / period)
        return replace(root, value=root.value * period, remaining=root.remaining * period)

    return threshold_of(own, tol, persistence)


def extinct_state(threshold: PeriodicThreshold, tol: float) -> Converged:
    """The newcomers stay positive, so their factor is the greatest multiplier."""
    number, fine, rough = threshold.number, Measures(threshold.free, tol / 100), Measures(threshold.rough_free)
    values, errors = (np.array([own][: bool(number.value)]) for own in (complex(number.value), number.error))
    radius = number.value or floor_of(threshold.free)
    return Converged(fine, rough, Multipliers(values, errors, radius, False), number.error / max(number.value, 1))


def _without_empty_vectors(calibrated: Calibrated, cycle: Cycle) -> Calibrated:
    """With no births of the vectors that it lacks, as their growth in a period could drown all other multipliers."""
    if not (vectors := empty_vectors(cycle)):
        return calibrated
    problem, empty = calibrated.problem, np.any(vectors, axis=0)[calibrated.problem.width :]
    flows = {pair: flow for pair, flow in problem.pool_flows.items() if pair[0] is not None or not empty[pair[1]]}
    return of_population(calibrated, pool_flows=flows)


def _vector_rate(
    calibrated: Calibrated, state: Converged, places: Array, tol: float, parts: int = 1
) -> Round[Estimate]:
    """At which a vector invades, with each piece of the period cut into `parts`."""
    breeding = of_population(calibrated, pool_flows=(calibrated.problem.original or calibrated.problem).pool_flows)
    cycles = (breeding.carried(own.cycle) for own in (state.fine, state.rough))
    cycles = (own.on(times=time_mesh(split(own.times.edges, parts), own.times.element.size)) for own in cycles)
    fine, rough = (Invasion(own, places).rate(None, tol / 100) for own in cycles)
    rate, finer = (
        Estimate(-fine.value, error_of(fine, rough)),
        partial(_vector_rate, calibrated, state, places, tol, 2 * parts),
    )
    return Round(rate, rate.error / max(abs(rate.value), 1 / state.cycle.period), tol, f"{parts} parts a piece", finer)


def _refined(calibrated: Calibrated, guess: Cycle, tol: float, modes: int) -> Converged | Failure:
    own = _without_empty_vectors(calibrated, guess)
    with progress_bar(f"the state of period {guess.period:g}"):
        if isinstance(state := attempt(lambda: Refinement(Family.of_one(own), tol, modes).converged(guess)), Failure):
            return state
    rounds = (_vector_rate(calibrated, state, places, tol) for places in empty_vectors(guess))
    rates = [converge("the invasion of a vector", first).value for first in rounds]
    return replace(state, resident=state.resident.with_invasions(rates, state.cycle.period)) if rates else state


def disease_free_state(threshold: PeriodicThreshold, tol: float) -> Converged:
    """Without any imported infection."""
    found = _refined(threshold.calibrated.without_imports, threshold.free, tol, 1)
    if isinstance(found, Failure):
        raise AccuracyError(f"The periodic disease-free state was lost when the meshes were refined, as {found}.")
    return found


def population_state(calibrated: Calibrated, guess: Cycle, tol: float, modes: int) -> Converged:
    """One of the `Populations`, measured by its size. Any disease is a strain that it lacks."""
    own = of_population(calibrated.without_imports, healthy=True)
    if isinstance(found := _refined(own, own.carried(guess), tol, modes), Failure):
        raise AccuracyError(f"A periodic state was lost when the meshes were refined, as {found}.")
    return found


def longer_cycles(calibrated: Calibrated, state: Converged, tol: float, modes: int) -> Iterator[Converged]:
    """Those that follow from a state without disease by period doublings."""
    own = of_population(calibrated, healthy=True)
    if (state.multipliers.values.real < -1).any():
        start = (
            _refined(own, own.carried(state.rough.cycle), max(tol, 1e-4), modes) if state.cycle.disease_free else state
        )
        if start and (guess := _doubled(start, Family.of_one(own))) and (found := _refined(own, guess, tol, modes)):
            yield found
            yield from longer_cycles(calibrated, found, tol, modes)


def held_cycles(calibrated: Calibrated, tol: float, modes: int) -> Iterator[Converged]:
    """The one in which mass action stops a population that would grow without limit, from that of the mean rates."""
    problem, size = calibrated.problem, meshes.SEARCH_SIZE
    dynamics = calibrated.dynamics(meshes.search_edges(problem), size, "search")
    system = dynamics.frozen(0.0)
    if (x := held_by_disease(system)) is not None and (steady := solve_steady(system, x)):
        guess = Cycle.constant(dynamics, meshes.first_times(problem, size), dynamics.state_of(steady))
        rough = Tracker(Family.of_one(calibrated)).solved(guess, steps=40)
        if rough and (found := _refined(calibrated, rough, tol, modes)):
            yield found


class _FromAnother(Search):
    """Only the branches that leave another state without disease. The first search has run the simulations."""

    def run(self, saddles: bool = False) -> Findings:
        if self.calibrated.problem.imports:
            self._with_imports()
        for strain in [] if self.calibrated.problem.imports else (free := self.free.on(self.dynamics)).invaders:
            self._invade(free, strain)
        return self.findings


def _doubled(state: Converged, family: Family) -> Cycle | None:
    """A guess at the state of twice the period, if this one has a multiplier beyond -1."""
    values = state.multipliers.values
    flips = values[(values.imag == 0) & (values.real < -1)].real
    if not len(flips) or state.cycle.multiple >= MOST_DOUBLED or state.cycle.states.size >= _MOST_TO_DOUBLE:
        return None
    linear = Linearisation(state.rough.cycle)
    return doubled(Tracker(family), linear, linear.iterated(len(values), 1e-6), flips[0])


def _others(calibrated: Calibrated) -> list[Calibrated]:
    """For the states without disease besides the greatest, with the same scales of the forces."""
    cycles = populations_of(calibrated.problem).every if calibrated.problem.limits_itself else []
    return [_without_empty_vectors(of_population(calibrated, population=k), own) for k, own in enumerate(cycles) if k]


def other_thresholds(threshold: PeriodicThreshold, tol: float) -> list[PeriodicThreshold]:
    return [threshold_of(own, tol) for own in _others(threshold.calibrated)]


def findings_at(
    calibrated: Calibrated, position: float = 0.0, number: float | None = None, saddles: bool = False
) -> Findings:
    """Of the searches from every state without disease. `number` is the reproduction number at the greatest."""
    if not has_healthy_cycle(calibrated.problem):
        return Findings()
    findings = Search(calibrated, number, position).run(saddles)
    for more in (_FromAnother(other, position=position).run() for other in _others(calibrated)):
        findings.states += [replace(own, cycle=calibrated.carried(own.cycle)) for own in more.states]
        findings.failures += more.failures
    return findings


def periodic_states(threshold: PeriodicThreshold, tol: float, modes: int) -> PeriodicStates:
    with progress_bar("search for periodic states"):
        findings = findings_at(threshold.calibrated, number=threshold.number.value)
    family, found, warnings = Family.of_one(threshold.calibrated), list[Converged](), list(findings.failures)

    def add(guess: Cycle, marginal: bool) -> None:
        """A state that is `marginal` on the coarse meshes may be just past the bifurcation at which it vanishes."""
        if isinstance(state := _refined(threshold.calibrated, guess, tol, modes), Failure):
            doubt = "It is close to a bifurcation, and may not exist." if marginal else "It is left out."
            warnings.append(
                f"A state of period {guess.period:g} could not be confirmed on finer meshes, as {state}. {doubt}"
            )
        elif shortest(state.cycle, 1e-4).multiple == guess.multiple and not any(
            other.cycle.multiple == guess.multiple and apart(other.cycle, state.cycle) < 1e-4 + 10 * state.error
            for other in found
        ):
            found.append(state)

    for own in sorted(findings.states, key=lambda own: -own.cycle.multiple):  # the largest while most memory is free
        add(own.cycle, abs(own.greatest - 1) < 0.05)
    for state in found:  # it grows, as the coarse meshes can put a period doubling on the wrong side
        lacking = not any(other.cycle.multiple == 2 * state.cycle.multiple for other in found)
        if lacking and (guess := _doubled(state, family)):
            add(guess, True)
    problem, number = threshold.problem, threshold.number
    if not found and (problem.imports or (number.value - 2 * number.error > 1 and problem.conserved)):
        warnings.append("The disease can persist, but no periodic endemic state was found.")
    elif found and all(state.multipliers.invaded for state in found) and problem.conserved:
        warnings.append("Every state that was found can be invaded by a strain that it lacks, so one may be missing.")
    found.sort(key=lambda state: (state.cycle.multiple, state.fine.means[-1]))
    return PeriodicStates(found, findings, warnings)
