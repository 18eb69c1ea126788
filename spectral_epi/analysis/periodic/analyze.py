"""The periodic R0, the invasion rate, and the periodic states with their multipliers."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from age_operators.arrays import EPS
from age_operators.mesh.panels import Mesh

from ...base.errors import AccuracyError
from ...base.estimate import Estimate
from ...base.frozen import FrozenDict
from ...base.functions import AgeFunction
from ...base.progress import progress_bar
from ...equations.discretization import Settings
from ...equations.incidence import infects_once
from ...equations.problem import Problem
from ...equations.schedule import problem_at
from ...model.model import Model
from ...periodic.accuracy import Converged
from ...periodic.cycle import Cycle
from ...periodic.family import Calibrated
from ...periodic.findings import LONGEST
from ...periodic.meshes import data_edges
from ...periodic.populations import has_healthy_cycle, populations_of
from ...periodic.states import (
    PeriodicStates,
    disease_free_state,
    extinct_state,
    extinction_threshold,
    held_cycles,
    longer_cycles,
    other_thresholds,
    periodic_states,
    population_state,
)
from ...periodic.threshold import PeriodicThreshold, bind_periodic, invasion_rate, periodic_thresholds
from ...steady.search.account import BELOW_THRESHOLD, MAY_DRIVE_EXTINCT, NO_PROOF, UNLIMITED, Account
from ..checks.cautions import cautions
from ..finding import kind_text
from .conversion import growth_rate, is_extinct, state_of, with_invasion
from .generations import periodic_level_numbers
from .result import PeriodicAnalysis, PeriodicState

_NONE = Estimate(np.nan, np.nan)
_SIZES = "Cycles of the population were sought at every size, and longer ones only where those double their period."
_MAY_VANISH = (
    "The indices of the states show that the disease can drive a small population extinct, or else that a state is "
    "missing. The verdict on the extinct state is for a few healthy newcomers. `simulate` can show the outcome."
)
_INDEX_FAILS = (
    "A state that repeats in one period is missing: the indices of those that no absent infection can invade sum to "
    "{}, and must sum to 1. The missing state may be a stable one; `simulate` can show it."
)


def _account(found: PeriodicStates, threshold: PeriodicThreshold) -> Account:
    number = threshold.number
    if not found.endemic and number.value + number.error < 1 and infects_once(threshold.problem):
        return BELOW_THRESHOLD
    one_attracts = sum(state.multipliers.verdict[0] == "stable" for state in found.endemic) <= 1
    return found.findings.account(one_attracts and not found.convergence_warnings)


def _stable_profile(cycle: Cycle) -> AgeFunction:
    problem, system = cycle.problem, cycle.dynamics.system
    mesh = Mesh(data_edges(problem, 12, 1e-11) if system.space.lumped else system.mesh.edges, system.mesh.element)
    if system.space.age_panels < system.mesh.panels or is_extinct(cycle):  # beyond them, the host's own
        density = problem.host.profile(mesh.nodes)
    else:
        density = cycle.mean(cycle.dynamics.unpack(cycle.states)[0].sum(axis=2)) * system.space.profile
    return AgeFunction(mesh, density / (density * mesh.weights).sum())


def _index(state: PeriodicState, period: float) -> int:
    """As a fixed point of the map through one period; zero if it is none, or if what it lacks can invade it."""
    if state.kind == "extinct" or state.period > 1.5 * period:
        return state.kind == "extinct" and state.verdict == "stable"
    if (state.invasion_number or 0) > 1 or any(rate > 0 for rate in state.invasion_rates.values()):
        return 0
    return (-1) ** sum(z.multiplicity for z in state.multipliers if not z.value.imag and z.value.real > 1)


def _about_population(problem: Problem, states: list[PeriodicState], period: float) -> tuple[list[str], list[str]]:
    """Warnings on a density-dependent host: those that explain the states, and those of a failed index check."""
    if populations_of(problem).unlimited:
        return [UNLIMITED], []
    total = sum(_index(state, period) for state in states)
    # Only without mass action does a disease go on spreading among the last few.
    hidden = (
        not total and states[-1].verdict == "unstable" and bool(problem.model.infected) and problem.by_frequency.any()
    )
    unsettled = (states[0].invasion_number or 0) > 1 and not any(state.kind == "endemic" for state in states)
    checked = not (hidden or problem.nonlinear_pools or any(state.verdict == "undecided" for state in states))
    return [MAY_DRIVE_EXTINCT] * unsettled + [_MAY_VANISH] * bool(hidden and not unsettled), [
        _INDEX_FAILS.format(total)
    ] * (checked and total != 1)


@dataclass
class _Found:
    """What an analysis gathers. Without a disease, or a population for it to invade, it has no numbers."""

    settings: Settings
    tol: float
    states: list[PeriodicState] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)  # what did not reach the tolerance
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def add(self, found: Converged) -> None:
        self.states.append(state := state_of(found))
        if found.error > self.settings.tol:
            self.missed.append(
                f"the {kind_text(state)} state" + f" of period {state.period:g}" * (not found.cycle.disease_free)
            )

    def add_longer(self, calibrated: Calibrated, found: Converged) -> None:
        for own in longer_cycles(calibrated, found, self.tol, self.settings.modes):
            self.add(own)

    def check(self, name: str, number: Estimate, unit: float = 1.0) -> None:
        self.missed += [name] * bool(number.error > self.settings.tol * max(unit, abs(number.value)))


def _with_disease(model: Model, found: _Found) -> tuple[Converged, dict[str, Any]]:
    """The greatest state without disease, and the fields of the result that speak of the disease."""
    tol = found.tol
    with progress_bar("the periodic R0"):
        basic, controlled = periodic_thresholds(model, tol)
        rate, number, problem = invasion_rate(controlled, tol), controlled.number, controlled.problem
        free, others = disease_free_state(controlled, tol), other_thresholds(controlled, tol)
    endemic = periodic_states(controlled, tol, found.settings.modes)
    if problem.imports and not (endemic.endemic or problem.density_dependent):
        raise AccuracyError("Infection is imported, so there must be a state with infection, but none was found.")
    found.check("R0", basic.number)
    found.check("the reproduction number", number)
    found.check("the invasion rate", rate, 1 / free.cycle.period)
    for own in [] if problem.imports else [controlled, *others]:
        found.add(state := free if own is controlled else disease_free_state(own, tol))
        own_rate = rate if own is controlled else invasion_rate(own, tol)
        found.states[-1] = with_invasion(found.states[-1], own.number, own_rate)
        found.add_longer(controlled.calibrated, state)
    for state in endemic.endemic:
        found.add(state)
    found.failures += endemic.convergence_warnings
    if unsettled := endemic.findings.unsettled:
        found.notes.append(
            f"{unsettled} of the {endemic.findings.runs} simulations did not settle in {endemic.findings.periods} "
            f"periods. They may be chaotic or quasi-periodic, repeat after more than {LONGEST} periods, or just be "
            "slow. Simulate to see."
        )
    if rate.error == np.inf:
        found.notes.append("A few cases die out faster than the meshes can show, so the invasion rate is not known.")
    if number.value == np.inf:
        found.notes.append(
            "The infection sustains itself without infecting new hosts, so the reproduction number is infinite."
        )
    relative = basic.number.error / basic.number.value if 0 < basic.number.value < np.inf else EPS
    scales = {
        force.name: Estimate(scale, 0.0 if force.r0 is None else abs(scale - rough) + relative * scale)
        for force, scale, rough in zip(
            problem.forces, controlled.calibrated.scales, controlled.calibrated.rough_scales, strict=True
        )
    }
    account = _account(endemic, controlled)
    with progress_bar("the levels' reproduction numbers"):
        own_numbers, type_numbers = periodic_level_numbers(controlled, tol)
    numbers = {"r0": basic.number, "reproduction_number": number, "invasion_rate": rate, "scales": FrozenDict(scales)}
    search = {"search": account.text, "search_in_doubt": account.in_doubt, "unsettled": unsettled}
    return free, numbers | search | {"own_numbers": own_numbers, "type_numbers": type_numbers}


def _without_invasion(calibrated: Calibrated, found: _Found) -> tuple[Converged | None, dict[str, Any]]:
    """The same where there is no disease, or no population for it to invade."""
    problem, modes = calibrated.problem, found.settings.modes
    states = [population_state(calibrated, guess, found.tol, modes) for guess in populations_of(problem).every]
    for state in states:
        found.add(state)
        found.add_longer(calibrated, state)
    outside = (z.value for state in found.states for z in state.multipliers if abs(z.value) > 1)
    cycling = any(z != abs(z) for z in outside)
    numbers = dict.fromkeys(["r0", "reproduction_number", "invasion_rate"], _NONE)
    scales = FrozenDict({own.name: Estimate(own.scale, 0.0) for own in problem.forces if problem.model.forces})
    account = NO_PROOF if problem.model.infected else Account(_SIZES, cycling)
    search = {"search": account.text, "search_in_doubt": account.in_doubt, "unsettled": 0}
    return next(iter(states), None), numbers | search | {"scales": scales}


def periodic_analysis(model: Model, settings: Settings) -> PeriodicAnalysis:
    found, problem = _Found(settings, tol := max(settings.tol, 1e-11)), bind_periodic(model)
    own = Calibrated(problem, problem.scales, problem.scales)
    free: Converged | None
    if model.infected and has_healthy_cycle(problem):
        free, fields = _with_disease(model, found)
        own = Calibrated(problem, *[tuple(scale.value for scale in fields["scales"].values())] * 2)
    else:
        free, fields = _without_invasion(own, found)
    if problem.density_dependent:
        if model.infected and populations_of(problem).unlimited and not any(s.kind == "endemic" for s in found.states):
            for state in held_cycles(own, tol, settings.modes):
                found.add(state)
        found.add(extinct := extinct_state(extinction_threshold(own, tol), tol))
        notes, failures = _about_population(problem, found.states, extinct.cycle.period)
        free, found.notes, found.failures = free or extinct, found.notes + notes, found.failures + failures
    assert free is not None
    if found.missed:
        found.failures.append(
            f"The tolerance {settings.tol:g} was not reached for {', '.join(dict.fromkeys(found.missed))}. "
            "Each value is shown with the error that was reached."
        )
    return PeriodicAnalysis(
        model=model,
        growth_rate=growth_rate(free),
        stable_profile=_stable_profile(free.cycle),
        states=tuple(found.states),
        warnings=(*cautions(problem_at(problem, 0.0)), *found.failures, *found.notes),
        converged=not found.failures,
        settings=FrozenDict(asdict(settings) | {"method": "galerkin"}),
        period=free.cycle.period,
        **fields,
    )
