"""The periodic R0, the invasion rate, and the periodic states with their multipliers."""

from dataclasses import asdict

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
from ...equations.schedule import problem_at
from ...model.model import Model
from ...periodic.cycle import Cycle
from ...periodic.findings import LONGEST
from ...periodic.meshes import data_edges
from ...periodic.states import PeriodicStates, disease_free_state, periodic_states, population_state
from ...periodic.threshold import PeriodicThreshold, bind_periodic, invasion_rate, periodic_thresholds
from ...steady.search.account import BELOW_THRESHOLD, Account
from ..checks.cautions import cautions
from .conversion import growth_rate, state_of, with_invasion
from .generations import periodic_level_numbers
from .result import PeriodicAnalysis

_ONE_SIZE = (
    "Only the greatest population without disease was looked for. A smaller one, or extinction, may be stable too: "
    "simulate from few people to see."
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
    if system.space.age_panels < system.mesh.panels:  # beyond them, the host's own
        density = problem.host.profile(mesh.nodes)
    else:
        density = cycle.mean(cycle.dynamics.unpack(cycle.states)[0].sum(axis=2)) * system.space.profile
    return AgeFunction(mesh, density / (density * mesh.weights).sum())


def _without_disease(model: Model, settings: Settings, tol: float) -> PeriodicAnalysis:
    found, none = population_state(problem := bind_periodic(model), tol, settings.modes), Estimate(np.nan, np.nan)
    missed = [f"The tolerance {settings.tol:g} was not reached."] if found.error > settings.tol else []
    return PeriodicAnalysis(
        model,
        growth_rate(found),
        none,
        none,
        FrozenDict(),
        _stable_profile(found.cycle),
        (state_of(found),),
        "Only the state that continues the greatest steady one of the mean rates was sought.",
        (*cautions(problem_at(problem, 0.0)), *missed),
        not missed,
        FrozenDict(asdict(settings) | {"method": "galerkin"}),
        found.cycle.period,
        none,
        0,
        search_in_doubt=True,
    )


def periodic_analysis(model: Model, settings: Settings) -> PeriodicAnalysis:
    tol = max(settings.tol, 1e-11)
    if not model.infected:
        return _without_disease(model, settings, tol)
    with progress_bar("the periodic R0"):
        basic, controlled = periodic_thresholds(model, tol)
        rate, number, problem = invasion_rate(controlled, tol), controlled.number, controlled.problem
        free = disease_free_state(controlled, tol)
    found = periodic_states(controlled, tol, settings.modes)
    if problem.imports and not found.endemic:
        raise AccuracyError("Infection is imported, so there must be a state with infection, but none was found.")
    states = [] if problem.imports else [with_invasion(state_of(free), number, rate)]
    states += map(state_of, found.endemic)
    numbers = {"R0": basic.number, "the reproduction number": number, "the invasion rate": rate}
    floors = {"the invasion rate": 1 / free.cycle.period}
    missed = [
        name for name, own in numbers.items() if own.error > settings.tol * max(floors.get(name, 1), abs(own.value))
    ]
    if free.error > settings.tol and not problem.imports:
        missed.append("the disease-free state")
    missed += [f"the endemic state of period {own.cycle.period:g}" for own in found.endemic if own.error > settings.tol]
    warnings = cautions(problem_at(problem, 0.0)) + found.convergence_warnings
    if missed:
        warnings.append(
            f"The tolerance {settings.tol:g} was not reached for {', '.join(dict.fromkeys(missed))}. "
            "Each value is shown with the error that was reached."
        )
    if unsettled := found.findings.unsettled:
        warnings.append(
            f"{unsettled} of the {found.findings.runs} simulations did not settle in {found.findings.periods} periods. "
            f"They may be chaotic or quasi-periodic, repeat after more than {LONGEST} periods, or just be slow. "
            "Simulate to see."
        )
    if rate.error == np.inf:
        warnings.append("A few cases die out faster than the meshes can show, so the invasion rate is not known.")
    if number.value == np.inf:
        warnings.append(
            "The infection sustains itself without infecting new hosts, so the reproduction number is infinite."
        )
    relative = basic.number.error / basic.number.value if 0 < basic.number.value < np.inf else EPS
    scales = {
        force.name: Estimate(scale, 0.0 if force.r0 is None else abs(scale - rough) + relative * scale)
        for force, scale, rough in zip(
            problem.forces, controlled.calibrated.scales, controlled.calibrated.rough_scales, strict=True
        )
    }
    account = _account(found, controlled)
    if problem.density_dependent:
        account = Account(f"{account.text} {_ONE_SIZE}".strip(), in_doubt=True)
    with progress_bar("the levels' reproduction numbers"):
        own_numbers, type_numbers = periodic_level_numbers(controlled, tol)
    return PeriodicAnalysis(
        model,
        growth_rate(free),
        basic.number,
        number,
        FrozenDict(scales),
        _stable_profile(controlled.free),
        tuple(states),
        account.text,
        tuple(warnings),
        not (missed or found.convergence_warnings),
        FrozenDict(asdict(settings) | {"method": "galerkin"}),
        free.cycle.period,
        rate,
        unsettled,
        search_in_doubt=account.in_doubt,
        own_numbers=own_numbers,
        type_numbers=type_numbers,
    )
