"""Save an analysis as JSON: every public field of the result and of its parts, under the field's name.

Every later release must open these files, so the names and types of the fields are the format. A new field needs an
entry in `loading._ADDED_LATER`, and any other change a new FORMAT, with the reader of the old one kept.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from age_operators.mesh.panels import Mesh

from ...base.files import PathLike, require_writable, write_atomically
from ...base.functions import AgeFunction, samples_of
from ...base.version import __version__
from ...model.inline import inlined

if TYPE_CHECKING:
    from ..result import Analysis

FORMAT = 1
CONTENT = "spectral-epi analysis"
_FROM_MODEL = ("model", "ages", "in_years", "strata", "infected_compartments")  # the model is written only once


def _written(value: Any, meshes: dict[Mesh, int]) -> Any:
    """In JSON's own types. Functions of age refer by number to `meshes`, which they add to."""
    if isinstance(value, AgeFunction):
        mesh, values = samples_of(value)
        return {"mesh": meshes.setdefault(mesh, len(meshes)), "values": _written(values, meshes)}
    if is_dataclass(value):
        return _written(_fields(value), meshes)
    if isinstance(value, Mapping):
        return {name: _written(item, meshes) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [_written(item, meshes) for item in value]
    if np.iscomplexobj(value):
        return _written({"re": value.real, "im": value.imag}, meshes)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _written(value.tolist(), meshes)
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _fields(part: Any) -> dict[str, Any]:
    names = [field.name for field in fields(part) if field.name[0] != "_" and field.name not in _FROM_MODEL]
    table = {name: getattr(part, name) for name in names}
    if isinstance(table.get("value"), complex):  # an eigenvalue or a multiplier
        value = table.pop("value")
        table |= {"re": value.real, "im": value.imag}
    if table.get("cycle") in table.get("eigenvalues", ()):  # a spectrum, which then gives the cycle by its number
        table["cycle"] = table["eigenvalues"].index(table["cycle"])
    return table


def save_analysis(analysis: Analysis, path: PathLike) -> None:
    require_writable(path, analysis.model)
    meshes: dict[Mesh, int] = {}
    document = {
        "format": FORMAT,
        "content": CONTENT,
        "version": __version__,
        "model": inlined(analysis.model),
        **_written(analysis, meshes),
        "meshes": [{"edges": mesh.edges.tolist(), "nodes": mesh.element.nodes.tolist()} for mesh in meshes],
    }
    write_atomically(path, json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n")
