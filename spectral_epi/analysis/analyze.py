"""The main analysis: growth rate, R0, every steady state and its counted spectrum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from age_operators.arrays import EPS
from age_operators.convergence import Round, converge

from ..base.errors import ModelError
from ..base.estimate import Estimate
from ..base.progress import computation, progress_bar
from ..equations.clocks import lags_are_exact
from ..equations.discretization import Settings, tolerance_for
from ..equations.lags import for_period
from ..equations.problem import Problem
from ..model.model import Model, require_model, varies_in_time
from ..steady.fixed import MeshChoice, generations_on, stability_on
from ..steady.search.extinction import extinction
from ..steady.search.states import disease_free_state, steady_states
from ..steady.spectrum.stability import Stability, stability
from ..steady.threshold import Threshold, thresholds
from .checks.cautions import cautions
from .conversion import age_function, growth_rate_of, state_of
from .levels.numbers import level_numbers
from .result import Analysis, State

_EFFORTS = 4  # each doubles the depth of a cut-off, and the last nears the range of floating point
_ROUNDING = 1e-12  # a tolerance below this is missed through rounding, whatever the effort


def _consistent(found: Stability, number: Estimate) -> Stability:
    """The disease-free verdict must agree with the reproduction number, which was computed another way."""
    verdict = found.verdict[0]
    if verdict == "stable" and number.value + number.error >= 1:
        return replace(found, conflict="the reproduction number is not below 1 by more than its error")
    infected = found.roots and found.roots[0].loop.positive
    if verdict == "unstable" and infected and number.value - number.error <= 1:
        return replace(found, conflict="the reproduction number is not above 1 by more than its error")
    return found


def _errors(r0: Estimate, number: Estimate, states: list[State], rate: float) -> Iterator[tuple[str, float, bool]]:
    """What must meet the tolerance: its name in a warning, its relative error, and whether more effort reduces that."""
    yield "R0", r0.error / max(1, abs(r0.value)), True
    yield "the reproduction number", number.error / max(1, abs(number.value)), True
    for state in states:
        name = f"the {state.kind} state"
        pools = (
            amount.error / max(1, amount.value)
            for amount in (*state.pools.values(), *state.outcomes.values(), *state.totals.values())
        )
        yield name, max(*state.prevalence_error.values(), *pools, state.growth_rate.error / rate), True
        if invasion := state.invasion_number:
            yield f"the invasion number of {name}", invasion.error / max(1, invasion.value), True
        spectrum, bound = state.spectrum, state.spectrum.bound
        listed = [*spectrum.eigenvalues, *filter(None, [spectrum.cycle])]
        if errors := [z.error / max(rate, abs(z.value)) for z in listed if not z.converged]:
            yield f"an eigenvalue of {name}", np.nan_to_num(errors, nan=np.inf).max(), True
        else:  # the error of a bound is the width of a strip that was not counted
            if spectrum.essential_edge and bound.error < np.inf:
                name += " (the cut-off hides a strip beside the essential spectrum)"
            size = max(rate, abs(bound.value), *(abs(z.value) for z in listed))
            yield f"the spectral bound of {name}", bound.error / size, False


def _numbers(
    basic: Threshold, controlled: Threshold, choice: MeshChoice | None
) -> tuple[Estimate, Estimate, dict[str, Estimate]]:
    discretization = controlled.discretization
    numbers, scales = [basic.number, controlled.number], discretization.scales
    if choice:
        chosen = generations_on(discretization, choice.mesh(discretization.problem, controlled.mesh.edges))
        numbers = [
            Estimate(own.radius, true.error + np.nan_to_num(abs(own.radius - true.value)))
            for own, true in zip(chosen, numbers, strict=True)
        ]
        scales = chosen[1].scales
    relative = basic.number.error / basic.number.value if 0 < basic.number.value < np.inf else EPS
    estimates = {
        force.name: Estimate(scale, 0.0 if force.r0 is None else abs(scale - true) + relative * true)
        for force, scale, true in zip(discretization.problem.forces, scales, discretization.scales, strict=True)
        if force.name in discretization.problem.model.forces
    }
    return numbers[0], numbers[1], estimates


def _hints(start: Analysis | None, index: int, count: int) -> np.ndarray | None:
    if start is None or len(start.states) != count:
        return None
    return np.array([z.value for z in start.states[index].spectrum.eigenvalues], dtype=complex)


def _dying_out(threshold: Threshold) -> State | None:
    """The limit in which nobody is born, if it attracts."""
    limit = extinction(threshold.discretization)
    if limit is None or (found := stability(limit)).verdict[0] != "stable":
        return None
    return replace(state_of(limit, found), kind="endemic", invasion_number=None, _stored=None)


def _about_threshold(problem: Problem, number: Estimate) -> list[str]:
    if number.value == np.inf:
        pools = problem.model.pools
        if problem.host.closed:
            cause = "never ends, or sustains itself among the pools" if pools else "never ends"
        else:
            cause = f"sustains itself {'among the pools, or ' if pools else ''}from mother to child"
        return [f"The infection {cause}, so the reproduction number is infinite."]
    if abs(number.value - 1) <= number.error and not problem.imports:
        return ["The reproduction number is within its error of 1. An endemic state of tiny prevalence may exist."]
    return []


def _round(
    model: Model, settings: Settings, choice: MeshChoice | None, effort: int, start: Analysis | None
) -> Round[Analysis]:
    """More effort lengthens the cut-offs and refines the kernels, whose errors no mesh reduces."""
    basic, controlled = thresholds(model, settings, effort)
    problem, rate, found = controlled.problem, controlled.discretization.unit_rate, steady_states(controlled)
    spectra = []
    for k, equilibrium in enumerate(found.equilibria):
        with progress_bar(f"eigenvalues of state {k + 1} of {len(found.equilibria)}"):
            spectra.append(stability(equilibrium, _hints(start, k, len(found.equilibria))))
    counted = not any(spectrum.failure for spectrum in spectra)
    invadable = bool(model.infected) and not controlled.fine.free.extinct  # whether there is a reproduction number
    if invadable and not problem.imports:
        spectra[0] = _consistent(spectra[0], controlled.number)
    states = list(map(state_of, found.equilibria, spectra))
    errors = list(_errors(basic.number, controlled.number, states, rate))
    # A longer cut-off of a stay narrows the strip beside the essential spectrum, which may then show an eigenvalue.
    narrowing = bool(problem.stays) and effort < _EFFORTS - 2
    worst = np.nanmax([0.0, *(error for _, error, improvable in errors if improvable or narrowing)])
    r0, number, scales = _numbers(basic, controlled, choice)
    if choice:
        spectra = [stability_on(*pair, choice) for pair in zip(found.equilibria, spectra, strict=True)]
        states = list(map(state_of, found.equilibria, spectra))
        errors = list(_errors(r0, number, states, rate))
    if not invadable:
        r0 = number = Estimate(np.nan, np.nan)
    elif not problem.imports:
        states[0] = replace(states[0], invasion_number=number)
    warnings = cautions(problem) + found.convergence_warnings + found.omissions
    for state, spectrum in zip(states, spectra, strict=True):
        warnings += [f"At the {state.kind} state, {warning}" for warning in spectrum.warnings]
    if limit := _dying_out(controlled):
        states.insert(sum(state.kind != "boundary" for state in states), limit)
        warnings.append(
            f"In the endemic state with growth rate {limit.growth_rate.value:.6g} the population dies out. The shares "
            "of the compartments tend to those shown, with nobody left who gives birth, and the verdict is on these "
            "shares. People then grow ever older, so its functions of age describe no real age distribution."
        )
    if missed := [name for name, error, _ in errors if error > settings.tol]:
        warnings.append(
            f"The tolerance {settings.tol:g} was not reached for {', '.join(dict.fromkeys(missed))}. "
            "Each value is shown with the error that was reached."
        )
    if missed and not lags_are_exact(problem):
        warnings.append(
            "A fixed duration or a step in tau converges slowly beside jumps in age if people move between levels, or "
            "if a force or a function of age multiplies a rate that changes smoothly in tau."
        )
    warnings += _about_threshold(problem, number)
    converged = counted and not (missed or found.convergence_warnings)
    free = disease_free_state(controlled) if problem.imports else found.equilibria[0]
    chosen = {"panels": np.asarray(choice.panels).tolist(), "degree": choice.degree} if choice else {}
    own_numbers, type_numbers = level_numbers(controlled) if invadable else ({}, {})
    analysis = Analysis(
        model,
        growth_rate_of(free) if problem.imports else states[0].growth_rate,
        r0,
        number,
        scales,
        age_function(*free.fine.age_distribution),
        tuple(states),
        found.account.text,
        tuple(warnings),
        converged,
        asdict(settings) | chosen,
        search_in_doubt=found.account.in_doubt,
        own_numbers=own_numbers,
        type_numbers=type_numbers,
    )

    def finer() -> Round[Analysis] | None:
        improvable = problem.improvable and settings.tol >= _ROUNDING
        return _round(model, settings, choice, effort + 1, start) if improvable else None

    return Round(analysis, worst, settings.tol, f"effort {effort}", finer)


def analyze(
    model: Model,
    *,
    tol: float | None = None,
    modes: int = 1,
    method: str = "chebyshev",
    solver: str = "scipy",
    panels: Any = None,
    degree: int | None = None,
    start: Analysis | None = None,
) -> Analysis:
    """The growth rate, R0, and every steady state that can be found, each with its rightmost eigenvalues and a verdict.

    `modes` is how many of the rightmost eigenvalues to list at least. `method` is "chebyshev" or "galerkin", and
    `solver` is "scipy" or "slepc". Give `panels` (a number, or edges) or `degree` to get the values of that one mesh,
    with their distance from the converged ones as errors. `start` is an analysis at nearby parameters, whose
    eigenvalues serve as first guesses. It saves little or no time, since they must still be counted and converged.
    `tol` is 1e-9 by default. A model with a `period` gets a `PeriodicAnalysis`, by default to 1e-7, in which states
    repeat in time and `modes` is how many Floquet multipliers to list.
    """
    require_model(model)
    settings = Settings(tolerance_for(model, tol), method, solver, modes)
    choice = None if panels is None and degree is None else MeshChoice(panels, degree, method)
    with computation("analyze", model.file):
        if model.period is not None and varies_in_time(model):
            if choice or solver != "scipy":
                option = "solver" if not choice else "panels" if degree is None else "degree"
                raise ModelError(
                    "a model with a period is solved on meshes of its own, by SciPy. Leave this out.", option
                )
            from .periodic.analyze import periodic_analysis  # on first use, which keeps start-up short

            return periodic_analysis(for_period(model), settings)
        return converge(
            "the analysis", _round(model, settings, choice, 0, start), rounds=_EFFORTS, patience=_EFFORTS
        ).value
