"""Load a saved analysis, of this release or of any earlier one."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from numpy.polynomial import chebyshev

from age_operators.mesh.elements import METHODS, element
from age_operators.mesh.panels import Mesh

from ...base.errors import ModelError
from ...base.files import PathLike
from ...base.functions import AgeFunction
from ...base.version import __version__
from ...model.inline import from_inlined
from ...model.model import in_years
from ..levels.result import PeriodicLevel
from ..levels.sums import infected_compartments, strata_of
from ..periodic.result import PeriodicAnalysis
from ..result import Analysis
from .saving import CONTENT, FORMAT

_NOT_FINITE = ("inf", "-inf", "nan")  # JSON has no such numbers, so they are written as text
# What a field holds in a file that was written before the field existed.
_ADDED_LATER = {"band": False, "pools": {}, "outcomes": {}, "incidence": {}, "population": None, "invasion_rates": {}}
_ADDED_LATER |= {"multiplicity": 1, "levels": {}, "totals": {}, "own_numbers": {}, "type_numbers": {}}


def _typed(value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise ValueError(f"{str(value)[:30]!r} stands where a value of type {kind.__name__} belongs")
    return value


def _number(value: Any) -> float:
    return float(value if value in _NOT_FINITE or type(value) is int else _typed(value, float))


def _vector(values: Any) -> np.ndarray:
    return np.array(list(map(_number, _typed(values, list))))


def _array(rows: Any) -> np.ndarray:
    if isinstance(rows, dict):
        values = _array(rows["re"]).astype(complex)
        values.imag = _array(rows["im"])
        return values
    return np.array(list(map(_vector, _typed(rows, list))))


def _mesh(table: Any) -> tuple[Mesh, np.ndarray | None]:
    """The mesh and, if this release has no element with the saved nodes, the matrix that takes values to its own."""
    edges, nodes = _vector(table["edges"]), _vector(table["nodes"])
    rising = all(np.isfinite(points).all() and (np.diff(points) > 0).all() for points in (edges, nodes))
    if not (rising and len(edges) > 1 and 0 < len(nodes) <= 100):
        raise ValueError("a mesh is not in order")
    for method in METHODS:
        if np.allclose((own := element(method, len(nodes))).nodes, nodes, rtol=0, atol=1e-14):
            return Mesh(edges, own), None
    saved, wanted = (chebyshev.chebvander(2 * points - 1, len(nodes) - 1) for points in (nodes, own.nodes))
    return Mesh(edges, own), np.linalg.solve(saved.T, wanted.T)


@cache
def _saved_fields(kind: Any) -> dict[str, Any]:
    """The types of a class's public fields."""
    return {name: own for name, own in get_type_hints(kind).items() if name[0] != "_"}


class _Reader:
    """Reads each field by the type that its class declares, and checks it against the model."""

    def __init__(self, document: dict[str, Any]) -> None:
        self.model = model = from_inlined(document["model"])
        self.meshes = dict(enumerate(map(_mesh, document["meshes"])))
        self.from_model = {"model": model, "ages": model.population.ages, "in_years": in_years(model)}
        self.from_model |= {"strata": strata_of(model), "infected_compartments": infected_compartments(model)}
        self.choices = {"kind": ["disease-free", "endemic", "extinct"], "verdict": ["stable", "unstable", "undecided"]}
        self.keys: dict[str, Iterable[str]] = {  # that these mappings must have
            **dict.fromkeys(["prevalence", "prevalence_error"], model.compartments),
            **dict.fromkeys(["least", "greatest", "series"], (*model.compartments, *model.pools)),
            "pools": model.pools,
            "outcomes": model.outcomes,
            "scales": model.forces,
            "levels": strata_of(model),
        }
        if model.period is None:
            self.choices["kind"].append("boundary")
            self.keys |= {"profile": model.compartments, "density": model.compartments, "force": model.forces}

    def function(self, table: Any) -> AgeFunction:
        (mesh, conversion), values = self.meshes[table["mesh"]], _array(table["values"])
        if values.shape != mesh.nodes.shape:
            raise ValueError("a function of age does not fit its mesh")
        return AgeFunction(mesh, values if conversion is None else values @ conversion)

    def read(self, kind: Any, value: Any, name: str = "") -> Any:
        """A value of some type. `name` is that of the field that holds it."""
        container, inner = get_origin(kind), get_args(kind)
        if container is UnionType:  # with None
            return None if value is None else self.read(inner[0], value)
        if container is tuple:
            return tuple(self.read(inner[0], item) for item in _typed(value, list))
        if container is Mapping:
            return {key: self.read(inner[1], value[key]) for key in self.keys.get(name) or _typed(value, dict)}
        if name in self.choices and value not in self.choices[name]:
            raise ValueError(f"{str(value)[:30]!r} is none of {', '.join(self.choices[name])}")
        if read := {float: _number, np.ndarray: _vector, AgeFunction: self.function}.get(kind):
            return read(value)
        if is_dataclass(kind):
            return self.part(kind, value)
        return value if kind is Any else _typed(value, kind)

    def part(self, kind: Any, table: Any) -> Any:
        table = _ADDED_LATER | _typed(table, dict)
        own: dict[str, Any] = {}
        for name, declared in _saved_fields(kind).items():
            if name in self.from_model:
                own[name] = self.from_model[name]
            elif declared is complex:
                own[name] = complex(_number(table["re"]), _number(table["im"]))
            elif name == "cycle" and type(table[name]) is int:  # its place among the listed eigenvalues
                own[name] = own["eigenvalues"][table[name]]
            else:
                own[name] = self.read(declared, table[name], "" if (kind, name) == (PeriodicLevel, "series") else name)
        series = [own.get("series", {}), *(level.series for level in own["levels"].values())] if "time" in own else []
        if any(values.shape != own["time"].shape for group in series for values in group.values()):
            raise ValueError("a series does not fit its times")
        return kind(**own)

    def analysis(self, table: Any) -> Analysis:
        if not table["states"]:
            raise ValueError("it has no state")
        in_doubt = "could have been missed" in _typed(table["search"], str)  # up to 0.3 only the words told
        kind = Analysis if self.model.period is None else PeriodicAnalysis
        return self.part(kind, {"search_in_doubt": in_doubt} | table)


def _document(path: Path) -> dict[str, Any]:
    mend = "Write one with analysis.save(path), or spectral-epi analyze MODEL --save FILE.json."
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ModelError(f"it cannot be read ({error.strerror}). Check the path.", file=str(path)) from None
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        cause = "is cut short or damaged" if CONTENT.encode() in data[:200] else "is not JSON, so not a saved analysis"
        raise ModelError(f"this file {cause}. {mend}", file=str(path)) from None
    if not isinstance(document, dict) or document.get("content") != CONTENT:
        summary = isinstance(document, dict) and {"r0", "states"} <= set(document)
        what = "the summary that --json prints, which has no model or profiles" if summary else "not a saved analysis"
        raise ModelError(f"this is {what}. {mend}", file=str(path))
    return document


def load_analysis(path: PathLike) -> Analysis:
    """Read what `Analysis.save` wrote, in this release or an earlier one. It needs none of the model's files."""
    document = _document(Path(path))
    if type(number := document.get("format")) is int and number > FORMAT:
        raise ModelError(
            f"it was saved in format {number} by a later release, and spectral-epi {__version__} reads up to format "
            f"{FORMAT}. Upgrade spectral-epi.",
            file=str(path),
        )
    try:
        if _typed(document["format"], int) != FORMAT:
            raise ValueError(f"there is no format {number}")
        return _Reader(document).analysis(document)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200].rstrip(".")
        raise ModelError(f"this file is damaged ({cause}). Save the analysis again.", file=str(path)) from None
