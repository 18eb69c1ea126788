"""Save an analysis as JSON.

Every later release must open these files. So each field is named here, not taken from the classes; a new field must
be optional on loading; and any other change needs a new FORMAT, with the reader of the old one kept.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from age_operators.mesh.panels import Mesh

from ...base.documents import plain
from ...base.estimate import Estimate
from ...base.files import PathLike, require_writable, write_atomically
from ...base.functions import AgeFunction, samples_of
from ...base.version import __version__
from ...model.inline import inlined

if TYPE_CHECKING:
    from ..periodic.result import PeriodicAnalysis, PeriodicState
    from ..result import Analysis, Eigenvalue, Spectrum, State

FORMAT = 1
CONTENT = "spectral-epi analysis"


def _written(value: Any) -> Any:
    """A number, an array, an estimate or a mapping of them."""
    if isinstance(value, Estimate):
        return _written({"value": value.value, "error": value.error})
    if isinstance(value, Mapping):
        return {name: _written(item) for name, item in value.items()}
    if value is None:
        return None
    if np.iscomplexobj(value):
        return _written({"re": value.real, "im": value.imag})
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else list(map(_written, value))
    return float(value) if math.isfinite(value) else str(float(value))


class _Writer:
    """Functions of age refer by number to a list of meshes."""

    def __init__(self) -> None:
        self.meshes: dict[Mesh, int] = {}

    def function(self, function: AgeFunction) -> dict[str, Any]:
        mesh, values = samples_of(function)
        return {"mesh": self.meshes.setdefault(mesh, len(self.meshes)), "values": _written(values)}

    def functions(self, functions: Mapping[str, AgeFunction]) -> dict[str, Any]:
        return {name: self.function(function) for name, function in functions.items()}

    def eigenvalue(self, z: Eigenvalue) -> dict[str, Any]:
        numbers = _written({"re": z.value.real, "im": z.value.imag, "error": z.error, "drift": z.drift})
        return numbers | {
            "converged": bool(z.converged),
            "band": z.band,
            "eigenfunction": self.functions(z.eigenfunction),
        }

    def spectrum(self, spectrum: Spectrum) -> dict[str, Any]:
        cycle, listed = spectrum.cycle, spectrum.eigenvalues
        return {
            **{key: _written(getattr(spectrum, key)) for key in ("right_of", "bound", "essential_edge")},
            "roots": int(spectrum.roots),
            "eigenvalues": list(map(self.eigenvalue, listed)),
            "cycle": cycle and (listed.index(cycle) if cycle in listed else self.eigenvalue(cycle)),
        }

    def state(self, state: State) -> dict[str, Any]:
        numbers = ("growth_rate", "prevalence", "prevalence_error", "mean_age_at_infection", "invasion_number")
        return {
            **{key: getattr(state, key) for key in ("kind", "verdict", "reason")},
            **{key: _written(getattr(state, key)) for key in numbers},
            "pools": _written(state.pools),
            "population": _written(state.population),
            "outcomes": _written(state.outcomes),
            "spectrum": self.spectrum(state.spectrum),
            **{key: self.functions(getattr(state, key)) for key in ("profile", "density", "force", "incidence")},
        }

    def periodic_state(self, state: PeriodicState) -> dict[str, Any]:
        numbers = (
            *("period", "growth_rate", "prevalence", "prevalence_error", "least", "greatest", "least_infected"),
            *("greatest_infected", "multiplier_floor", "pools", "outcomes", "population", "mean_age_at_infection"),
            *("invasion_number", "invasion_rates", "time", "series"),
        )
        return {
            **{key: plain(getattr(state, key)) for key in ("kind", "verdict", "reason", "basis", "count")},
            **{key: _written(getattr(state, key)) for key in numbers},
            "multipliers": [
                _written({"re": z.value.real, "im": z.value.imag, "error": z.error}) for z in state.multipliers
            ],
            **{key: self.functions(getattr(state, key)) for key in ("profile", "force", "incidence")},
        }


def _save(analysis: Analysis, path: PathLike, writer: _Writer, states: dict[str, Any]) -> None:
    require_writable(path, analysis.model)
    document = {
        "format": FORMAT,
        "content": CONTENT,
        "version": __version__,
        **{key: _written(getattr(analysis, key)) for key in ("growth_rate", "r0", "reproduction_number", "scales")},
        **{key: plain(getattr(analysis, key)) for key in ("converged", "warnings", "search", "settings")},
        "search_in_doubt": analysis.search_in_doubt,
        "model": inlined(analysis.model),
        **states,
        "stable_profile": writer.function(analysis.stable_profile),
        "meshes": [{"edges": mesh.edges.tolist(), "nodes": mesh.element.nodes.tolist()} for mesh in writer.meshes],
    }
    write_atomically(path, json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n")


def save_analysis(analysis: Analysis, path: PathLike) -> None:
    writer = _Writer()
    _save(analysis, path, writer, {"states": list(map(writer.state, analysis.states))})


def save_periodic_analysis(analysis: PeriodicAnalysis, path: PathLike) -> None:
    writer, own = _Writer(), _written({"period": analysis.period, "invasion_rate": analysis.invasion_rate})
    own |= {"unsettled": int(analysis.unsettled), "states": list(map(writer.periodic_state, analysis.states))}
    _save(analysis, path, writer, own)
