"""An analysis as the tables of a summary."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ..base.estimate import Estimate
from ..base.summary import Note, Part, Section, warning_notes
from ..base.text import Rows
from ..model.model import compiled_of
from .finding import analysis_finding

if TYPE_CHECKING:
    from .result import Analysis, Spectrum, State


def spectrum_rows(spectrum: Spectrum) -> Rows:
    edge = spectrum.essential_edge.value - spectrum.essential_edge.error if spectrum.essential_edge else -math.inf
    rows = [
        ("" if k else "eigenvalues", str(z) + ", within the essential spectrum" * bool(z.value.real + z.error < edge))
        for k, z in enumerate(spectrum.eigenvalues)
    ]
    if math.isfinite(spectrum.right_of):
        rows.append(("count", f"{spectrum.roots} to the right of Re z = {spectrum.right_of:.4g}"))
    else:
        rows.append(("eigenvalues", "none: nothing feeds back"))
    if spectrum.essential_edge:
        rows += [("essential spectrum", f"Re z <= {spectrum.essential_edge}"), ("spectral bound", str(spectrum.bound))]
    if cycle := spectrum.cycle:
        rows.append(("epidemic cycle", "the dominant eigenvalue" if cycle is spectrum.dominant else str(cycle)))
        rows += [
            (f"  {name}", str(time))
            for name, time in (("period", cycle.period), ("damping time", cycle.damping_time))
            if time
        ]
    return rows


def state_title(state: State) -> str:
    return f"{state.kind.capitalize()} state: {state.verdict}" + (f", because {state.reason}" if state.reason else "")


def state_rows(state: State, with_growth: bool = True) -> Rows:
    """`with_growth` is whether the disease may change the population."""
    rows = [("growth rate", str(state.growth_rate))] * (with_growth and state.ages)
    rows += [("population", str(state.population))] * (with_growth and state.population is not None)
    rows += [
        (f"share in {name}", str(Estimate(share, state.prevalence_error[name])))
        for name, share in state.prevalence.items()
        if share
    ]
    rows += [(f"amount in {name}", str(amount)) for name, amount in state.pools.items() if amount.value]
    rows += [(f"outcome {name}", str(value)) for name, value in state.outcomes.items()]
    if state.mean_age_at_infection:
        rows.append(("mean age at infection", str(state.mean_age_at_infection)))
    if state.invasion_number and with_growth:
        rows.append(("invasion number", str(state.invasion_number)))
    return rows + spectrum_rows(state.spectrum)


def analysis_rows(analysis: Analysis) -> Rows:
    rows = [("growth rate", str(analysis.growth_rate))] * analysis.model.population.ages + [("R0", str(analysis.r0))]
    if analysis.model.controls:
        rows.append(("R with controls", str(analysis.reproduction_number)))
    calibrated = [name for name, force in analysis.model.forces.items() if force.r0 is not None]
    return rows + [(f"scale of {name}", str(analysis.scales[name])) for name in calibrated]


def search_notes(analysis: Analysis) -> list[Note]:
    return [Note("Search", analysis.search)] if analysis.search_in_doubt else []


def analysis_summary(analysis: Analysis) -> list[Part]:
    vital = compiled_of(analysis.model).vital
    states = [Section(state_title(state), state_rows(state, vital)) for state in analysis.states]
    return [
        analysis_finding(analysis),
        Section(analysis.model.name, analysis_rows(analysis)),
        *states,
        *search_notes(analysis),
        Note("Errors", "each is shown beside its number, unless it is less than the rounding."),
        *warning_notes(analysis.warnings),
    ]
