"""What an analysis found, steady or periodic, in plain sentences that claim no more than its verdicts."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from ..base.estimate import Estimate, about, percent
from ..base.summary import counted, listed
from ..model.model import Model
from ..model.pools import infected_share

if TYPE_CHECKING:
    from typing_extensions import TypeIs

    from .periodic.result import PeriodicAnalysis, PeriodicState
    from .result import Analysis, Spectrum, State

HUGE_MULTIPLIER = 1e6  # a greater one is given in words, as only the rate of growth then means anything
_STABILITY = {"stable": "stable", "unstable": "unstable", "undecided": "of undecided stability"}


def is_periodic(state: State | PeriodicState) -> TypeIs[PeriodicState]:
    return hasattr(state, "multipliers")


def has_period(analysis: Analysis) -> TypeIs[PeriodicAnalysis]:
    return analysis.model.period is not None


def because(state: State | PeriodicState) -> str:
    return f", because {state.reason.rstrip('.')}" if state.reason else ""


def healthy_text(model: Model) -> str:
    """As `kind_text` names a state without disease."""
    return "disease-free" if model.infected else "steady" if model.period is None else "periodic"


def kind_text(state: State | PeriodicState) -> str:
    """A population that has no disease is not called free of it."""
    if state.kind != "disease-free" or (state.model.infected if is_periodic(state) else state.infected_compartments):
        return state.kind
    return "periodic" if is_periodic(state) else "steady"


def period_clause(state: PeriodicState) -> str:
    """What tells periodic states apart: the period, and with several strains the compartments that are empty."""
    empty = [name for name in state.model.infected if state.prevalence.get(name) == 0]
    return f"of period {state.period:g}" + (f" without {listed(empty)}" if state.invasion_rates and empty else "")


def infected_range(least: Estimate, greatest: Estimate) -> str:
    return f"from {percent(least)} to {percent(greatest)} of the population infected"


def spectrum_finding(spectrum: Spectrum) -> str:
    if not (dominant := spectrum.dominant):
        return "No eigenvalue was found."
    real, error = dominant.value.real, dominant.error
    trend = "grows" if real > error else "decays" if real < -error else "is neutral within its error"
    swing = f", and oscillates with a period of {about(dominant.period)}" if dominant.period else ""
    return f"The rightmost mode that was found {trend}{swing}."


def _stability(state: State | PeriodicState) -> str:
    """What follows "The state is"."""
    if is_periodic(state) or state.verdict == "undecided":
        return _STABILITY[state.verdict] + because(state)
    unit = "years" if state.in_years else "units of time"
    if state.verdict == "stable":
        cycle = state.spectrum.cycle
        # A cycle that loses over 95% in one period shows no second wave.
        period = cycle and cycle.converged and -cycle.value.real < cycle.value.imag * 3 / (2 * np.pi) and cycle.period
        waves = f", in waves about {about(period)} {unit} apart" if period else ""
        return f"stable: small disturbances die away{waves}"
    mode = state.spectrum.dominant
    period = mode and mode.converged and mode.value.real > mode.error and mode.period
    waves = f", in oscillations with a period of about {about(period)} {unit}" if period else ""
    return f"unstable: small disturbances can grow{waves}"


def state_finding(state: State | PeriodicState) -> str:
    if not is_periodic(state):
        return f"This {kind_text(state)} state is {_stability(state)}."
    swing = f" It has {infected_range(state.least_infected, state.greatest_infected)}."
    finding = f"This {kind_text(state)} state, of period {state.period:g}, is {_stability(state)}."
    return finding + swing if state.kind == "endemic" else finding


def _invasion(analysis: Analysis) -> str:
    number, which = analysis.reproduction_number, "the periodic " if has_period(analysis) else ""
    free = next((state for state in analysis.states if state.kind == "disease-free"), None)
    if free is None:
        return f"Infection is imported, so no state is free of it (without imports, {which}R = {about(number, 1)})."
    numbers = f"R0 = {about(analysis.r0, 1)}"
    if analysis.model.controls and abs(number - analysis.r0) > number.error + analysis.r0.error:
        numbers = f"R = {about(number, 1)} with the controls, and {numbers} without"
    if free.verdict == "stable":
        return f"The infection cannot invade from a few cases ({which}{numbers})."
    if free.verdict == "unstable" and number.value - 1 > number.error:
        return f"The infection can invade ({which}{numbers})."
    return f"The disease-free state is {_STABILITY[free.verdict]} ({which}{numbers})."


def _extent(state: State | PeriodicState, model: Model) -> str:
    if is_periodic(state):
        return f"of period {state.period:g}, with {infected_range(state.least_infected, state.greatest_infected)}"
    share, error = (infected_share(model, own) for own in (state.prevalence, state.prevalence_error))
    return f"with {percent(Estimate(share, error))} of the population infected"


def _verdicts(states: tuple[State | PeriodicState, ...]) -> str:
    if periodic := list(filter(is_periodic, states)):
        return listed(f"one {period_clause(state)} is {_STABILITY[state.verdict]}" for state in periodic)
    return listed(f"{count} {verdict}" for verdict, count in Counter(state.verdict for state in states).items())


def _healthy(state: State | PeriodicState, analysis: Analysis) -> str:
    """What tells a state without disease from the others."""
    size = f"of {about(state.population)}" if state.population else "with a stable age profile"
    size = f"of mean size {about(state.population)}" if state.population and is_periodic(state) else size
    cycle = f", in a cycle of period {state.period:g}," if is_periodic(state) else ""
    noun = f"A {'healthy ' * bool(analysis.model.infected)}population"
    first = analysis.states[0].pools
    changed = [name for name, own in state.pools.items() if abs(own - first[name]) > 1e-3 * abs(first[name])]
    if not changed:
        return f"{noun} {size}{cycle}"
    amounts = f"with {about(state.pools[changed[-1]])} in {changed[-1]}"
    amounts = amounts if state.pools[changed[-1]].value else f"without {listed(changed)}"
    return f"{noun} {size} {amounts}{cycle}" if state.totals else f"{noun} {amounts}{cycle}"


def _populations(analysis: Analysis) -> list[str]:
    """On the states without disease, but for one that a reproduction number speaks of."""
    invadable, sentences = not np.isnan(analysis.r0.value), []
    for state in analysis.states[invadable:]:
        if state.kind == "extinct" and (state.verdict != "unstable" or not invadable):
            fate = {"stable": "dies out", "unstable": "can grow"}.get(state.verdict, "has an undecided fate")
            sentences.append(f"A very small population {fate}.")
        elif state.kind == "disease-free":
            sentences.append(f"{_healthy(state, analysis)} is {_stability(state)}.")
    return sentences


def analysis_finding(analysis: Analysis) -> str:
    sentences, endemic = [] if np.isnan(analysis.r0.value) else [_invasion(analysis)], analysis.endemic
    sentences += _populations(analysis)
    if len(endemic) == 1:
        (state,) = endemic
        sentences.append(f"One endemic state was found, {_extent(state, analysis.model)}.")
        sentences.append(f"It is {_stability(state)}.")
        if state.growth_rate < -state.growth_rate.error and analysis.growth_rate >= -analysis.growth_rate.error:
            sentences.append("In that state the population declines, which it would not without the infection.")
    elif endemic:
        sentences.append(f"There are at least {len(endemic)} endemic states: {_verdicts(endemic)}.")
    elif analysis.model.infected:
        sentences.append("No endemic state was found.")
    if analysis.boundary:
        sentences.append(f"Boundary states, in which everyone is infected: {_verdicts(analysis.boundary)}.")
    if sum(state.verdict == "stable" for state in analysis.states) > 1:
        sentences.append("More than one state is stable, so the outcome depends on the start.")
    elif endemic and [state.kind for state in analysis.states if state.verdict != "unstable"] == ["extinct"]:
        sentences.append(
            "Only the extinct state is stable, so the disease either oscillates or drives its host extinct."
        )
    if has_period(analysis) and analysis.unsettled:
        sentences.append(f"{counted(analysis.unsettled, 'simulation')} did not settle on a periodic state.")
    if not analysis.converged:
        sentences.append("The analysis did not converge in full: see the warnings.")
    return " ".join(sentences)
