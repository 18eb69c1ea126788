"""A periodic analysis as the JSON document of the command line."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ...base.documents import FORMAT, plain

if TYPE_CHECKING:
    from .result import Multiplier, PeriodicAnalysis, PeriodicState

_OF_STATES = (
    *("kind", "period", "growth_rate", "prevalence", "prevalence_error", "least", "greatest", "pools", "population"),
    *("outcomes", "mean_age_at_infection", "invasion_number", "invasion_rates", "verdict", "basis"),
)
_OF_ANALYSES = (
    *("settings", "period", "growth_rate", "r0", "reproduction_number", "invasion_rate", "scales", "converged"),
    *("warnings", "search", "unsettled"),
)


def multiplier_documents(multipliers: Iterable[Multiplier]) -> list[dict[str, float]]:
    return [{"re": z.value.real, "im": z.value.imag, "error": z.error} for z in multipliers]


def state_document(state: PeriodicState) -> dict[str, Any]:
    own = {name: getattr(state, name) for name in _OF_STATES}
    count = None if state.count is None else {"outside": state.multiplier_floor, "multipliers": state.count}
    return plain(
        own | {"reason": state.reason or None, "multipliers": multiplier_documents(state.multipliers), "count": count}
    )


def analysis_document(analysis: PeriodicAnalysis) -> dict[str, Any]:
    head = {"format": FORMAT, "model": analysis.model.name, "parameters": analysis.model.parameters}
    own = {name: getattr(analysis, name) for name in _OF_ANALYSES}
    return plain(head | own | {"states": list(map(state_document, analysis.states))})
