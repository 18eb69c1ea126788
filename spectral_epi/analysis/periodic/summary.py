"""What a periodic analysis found, in plain sentences and as the tables of a summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ...base.estimate import Estimate, about, percent
from ...base.summary import Note, Part, Section, counted, listed, warning_notes
from ...base.text import Rows
from ..summary import analysis_rows, search_notes

if TYPE_CHECKING:
    from .result import Multiplier, PeriodicAnalysis, PeriodicState

HUGE = 1e6  # a greater multiplier is given in words, as only the rate of growth then means anything
_STABILITY = {"stable": "stable", "unstable": "unstable", "undecided": "of undecided stability"}


def multiplier_rows(multipliers: Sequence[Multiplier], floor: float, count: int | None) -> Rows:
    digits = 3 if floor < 0.999 else 12
    rows = [
        ("" if k else "multipliers", str(z)) for k, z in enumerate(multipliers or [f"all below {floor:.{digits}g}"])
    ]
    if count is None:
        return [*rows, ("count", "none: the verdict rests on an iteration alone")]
    return [*rows, ("count", f"{count} outside the circle of radius {floor:.{digits}g}")]


def _swing(state: PeriodicState) -> str:
    return f"from {percent(state.least_infected)} to {percent(state.greatest_infected)} of the population infected"


def _because(state: PeriodicState) -> str:
    return f", because {state.reason}" if state.reason else ""


def state_finding(state: PeriodicState) -> str:
    finding = f"This {state.kind} state, of period {state.period:g}, is {_STABILITY[state.verdict]}{_because(state)}."
    return f"{finding} It has {_swing(state)}." if state.kind == "endemic" else finding


def _without(state: PeriodicState) -> str:
    """What tells the states of several strains apart."""
    empty = [name for name in state.model.infected if state.prevalence.get(name) == 0]
    return f" without {listed(empty)}" if state.invasion_rates and empty else ""


def state_title(state: PeriodicState) -> str:
    name = f"{state.kind.capitalize()} state of period {state.period:g}{_without(state)}"
    return f"{name}: {state.verdict}{_because(state)}"


def state_rows(state: PeriodicState) -> Rows:
    def swinging(name: str, mean: Estimate) -> str:
        least, greatest = state.least[name], state.greatest[name]
        return f"{mean}, from {least} to {greatest}" if greatest - least > greatest.error + least.error else str(mean)

    rows = [("growth rate", str(state.growth_rate))] if state.model.vital else []
    shares = ((name, Estimate(share, state.prevalence_error[name])) for name, share in state.prevalence.items())
    rows += [(f"mean share in {name}", swinging(name, share)) for name, share in shares if share.value]
    rows += [(f"mean amount in {name}", swinging(name, amount)) for name, amount in state.pools.items() if amount.value]
    rows += [(f"outcome {name}", str(value)) for name, value in state.outcomes.items()]
    if state.mean_age_at_infection:
        rows.append(("mean age at infection", str(state.mean_age_at_infection)))
    rows += [(f"invasion rate of {name}", str(rate)) for name, rate in state.invasion_rates.items()]
    own = multiplier_rows(state.multipliers, state.multiplier_floor, state.count)
    if state.basis == "reproduction number":
        own[-1] = ("count", "not needed for the infected, as R decides; the other multipliers were counted")
    elif state.invasion_rates and state.basis == "count":
        own[-1] = ("count", "not needed for absent strains, as their rates decide; the others were counted")
    return rows + own


def _invasion(analysis: PeriodicAnalysis) -> str:
    number, free = analysis.reproduction_number, analysis.states[0] if analysis.states else None
    if free is None or free.kind != "disease-free":
        return (
            f"Infection is imported, so no state is free of it (without imports, the periodic R = {about(number, 1)})."
        )
    numbers = f"the periodic R0 = {about(analysis.r0, 1)}"
    if analysis.model.controls and abs(number - analysis.r0) > number.error + analysis.r0.error:
        numbers = f"the periodic R = {about(number, 1)} with the controls, and R0 = {about(analysis.r0, 1)} without"
    if free.verdict == "stable":
        return f"The infection cannot invade from a few cases ({numbers})."
    if number.value - 1 > number.error:
        return f"The infection can invade ({numbers})."
    return f"The disease-free state is {_STABILITY[free.verdict]} ({numbers})."


def analysis_finding(analysis: PeriodicAnalysis) -> str:
    sentences, endemic = [_invasion(analysis)], [state for state in analysis.states if state.kind == "endemic"]
    if len(endemic) == 1:
        (state,) = endemic
        sentences.append(f"One endemic state was found, of period {state.period:g}, with {_swing(state)}.")
        sentences.append(f"It is {_STABILITY[state.verdict]}.")
    elif endemic:
        each = listed(
            f"one of period {state.period:g}{_without(state)} is {_STABILITY[state.verdict]}" for state in endemic
        )
        sentences.append(f"{len(endemic)} endemic states were found: {each}.")
    else:
        sentences.append("No endemic state was found.")
    if sum(state.verdict == "stable" for state in analysis.states) > 1:
        sentences.append("More than one state is stable, so the outcome depends on the start.")
    if analysis.unsettled:
        sentences.append(f"{counted(analysis.unsettled, 'simulation')} did not settle on a periodic state.")
    if not analysis.converged:
        sentences.append("The analysis did not converge in full: see the warnings.")
    return " ".join(sentences)


def periodic_rows(analysis: PeriodicAnalysis) -> Rows:
    return [
        ("period of the rates", f"{analysis.period:g}"),
        *analysis_rows(analysis),
        ("invasion rate", str(analysis.invasion_rate)),
    ]


def analysis_summary(analysis: PeriodicAnalysis) -> list[Part]:
    return [
        analysis_finding(analysis),
        Section(analysis.model.name, periodic_rows(analysis)),
        *(Section(state_title(state), state_rows(state)) for state in analysis.states),
        *search_notes(analysis),
        Note("Errors", "each is shown beside its number, unless it is less than the rounding."),
        *warning_notes(analysis.warnings),
    ]
