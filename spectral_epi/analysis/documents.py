"""An analysis as the JSON document of the command line."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..base.documents import FORMAT, plain

if TYPE_CHECKING:
    from .result import Analysis, Eigenvalue, State


def eigenvalue_document(z: Eigenvalue) -> dict[str, Any]:
    return plain({"re": z.value.real, "im": z.value.imag, "error": z.error, "drift": z.drift, "converged": z.converged})


def state_document(state: State) -> dict[str, Any]:
    spectrum, cycle = state.spectrum, state.spectrum.cycle
    return plain(
        {
            "kind": state.kind,
            "growth_rate": state.growth_rate,
            "prevalence": state.prevalence,
            "prevalence_error": state.prevalence_error,
            "pools": state.pools,
            "population": state.population,
            "outcomes": state.outcomes,
            "mean_age_at_infection": state.mean_age_at_infection,
            "invasion_number": state.invasion_number,
            "verdict": state.verdict,
            "reason": state.reason or None,
            "spectral_bound": spectrum.bound,
            "essential_edge": spectrum.essential_edge,
            "eigenvalues": [eigenvalue_document(z) for z in spectrum.eigenvalues],
            "count": {"right_of": spectrum.right_of, "roots": spectrum.roots},
            "cycle": cycle
            and eigenvalue_document(cycle)
            | {"period": cycle.period, "damping_time": cycle.damping_time, "band": cycle.band},
        }
    )


def analysis_document(analysis: Analysis) -> dict[str, Any]:
    return plain(
        {
            "format": FORMAT,
            "model": analysis.model.name,
            "parameters": analysis.model.parameters,
            "settings": analysis.settings,
            "growth_rate": analysis.growth_rate,
            "r0": analysis.r0,
            "reproduction_number": analysis.reproduction_number,
            "scales": analysis.scales,
            "converged": analysis.converged,
            "warnings": analysis.warnings,
            "search": analysis.search,
            "states": [state_document(state) for state in analysis.states],
        }
    )
