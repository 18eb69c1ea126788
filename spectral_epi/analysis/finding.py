"""What an analysis found, in plain sentences that claim no more than its verdicts."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from ..base.estimate import Estimate, about, percent
from ..base.summary import listed

if TYPE_CHECKING:
    from .result import Analysis, Spectrum, State


def spectrum_finding(spectrum: Spectrum) -> str:
    if not (dominant := spectrum.dominant):
        return "No eigenvalue was found."
    real, error = dominant.value.real, dominant.error
    trend = "grows" if real > error else "decays" if real < -error else "is neutral within its error"
    swing = f", and oscillates with a period of {about(dominant.period)}" if dominant.period else ""
    return f"The rightmost mode that was found {trend}{swing}."


def stability_clause(state: State) -> str:
    """What follows "The state is"."""
    if state.verdict not in ("stable", "unstable"):
        return "of undecided stability" + f", because {state.reason.rstrip('.')}" * bool(state.reason)
    unit = "years" if state.in_years else "units of time"
    if state.verdict == "stable":
        cycle = state.spectrum.cycle
        # A cycle that loses over 95% in one period shows no second wave.
        period = cycle and cycle.converged and -cycle.value.real < cycle.value.imag * 3 / (2 * np.pi) and cycle.period
        return "stable: small disturbances die away" + (
            f", in waves about {about(period)} {unit} apart" if period else ""
        )
    mode = state.spectrum.dominant
    period = mode and mode.converged and mode.value.real > mode.error and mode.period
    return "unstable: small disturbances can grow" + (
        f", in oscillations with a period of about {about(period)} {unit}" if period else ""
    )


def _invasion(analysis: Analysis, free: State) -> str:
    number = analysis.reproduction_number
    numbers = f"R0 = {about(analysis.r0, 1)}"
    if analysis.model.controls and abs(number - analysis.r0) > number.error + analysis.r0.error:
        numbers = f"R = {about(number, 1)} with the controls, and {numbers} without"
    if free.verdict == "stable":
        return f"The infection cannot invade from a few cases ({numbers})."
    if free.verdict == "unstable" and number.value - 1 > number.error:
        return f"The infection can invade ({numbers})."
    if free.verdict == "unstable":
        return f"The disease-free state is unstable ({numbers})."
    return f"The stability of the disease-free state is undecided ({numbers})."


def _verdicts(states: tuple[State, ...]) -> str:
    return listed(f"{count} {verdict}" for verdict, count in Counter(state.verdict for state in states).items())


def analysis_finding(analysis: Analysis) -> str:
    sentences = [_invasion(analysis, state) for state in analysis.states if state.kind == "disease-free"]
    if not sentences:
        number = about(analysis.reproduction_number, 1)
        sentences.append(f"Infection is imported, so no state is free of it (without imports, R = {number}).")
    endemic = analysis.endemic
    if len(endemic) == 1:
        state, names = endemic[0], analysis.model.infected
        infected = Estimate(
            *(sum(shares.get(name, 0) for name in names) for shares in (state.prevalence, state.prevalence_error))
        )
        sentences.append(f"One endemic state was found, with {percent(infected)} of the population infected.")
        sentences.append(f"It is {stability_clause(state)}.")
        if state.growth_rate < -state.growth_rate.error and analysis.growth_rate >= -analysis.growth_rate.error:
            sentences.append("In that state the population declines, which it would not without the infection.")
    elif endemic:
        sentences.append(f"There are at least {len(endemic)} endemic states: {_verdicts(endemic)}.")
    else:
        sentences.append("No endemic state was found.")
    if analysis.boundary:
        sentences.append(f"Boundary states, in which everyone is infected: {_verdicts(analysis.boundary)}.")
    if sum(state.verdict == "stable" for state in analysis.states) > 1:
        sentences.append("More than one state is stable, so the outcome depends on the start.")
    if not analysis.converged:
        sentences.append("The analysis did not converge in full: see the warnings.")
    return " ".join(sentences)
