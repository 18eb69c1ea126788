"""Load a saved analysis, of this release or of any earlier one."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from age_operators.mesh.elements import METHODS, element
from age_operators.mesh.panels import Mesh

from ...base.errors import ModelError
from ...base.estimate import Estimate
from ...base.files import PathLike
from ...base.frozen import FrozenDict
from ...base.functions import AgeFunction
from ...base.version import __version__
from ...model.inline import from_inlined
from ...model.model import in_years
from ..periodic.result import Multiplier, PeriodicAnalysis, PeriodicState
from ..result import Analysis, Eigenvalue, Spectrum, State
from .saving import CONTENT, FORMAT

_NOT_FINITE = ("inf", "-inf", "nan")  # JSON has no such numbers, so they are written as text


def _typed(value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise ValueError(f"{str(value)[:30]!r} stands where a value of type {kind.__name__} belongs")
    return value


def _one_of(value: Any, *choices: str) -> str:
    if value not in choices:
        raise ValueError(f"{str(value)[:30]!r} is none of {', '.join(choices)}")
    return value


def _number(value: Any) -> float:
    return float(value if value in _NOT_FINITE or type(value) is int else _typed(value, float))


def _array(rows: Any) -> np.ndarray:
    if isinstance(rows, dict):
        values = _array(rows["re"]).astype(complex)
        values.imag = _array(rows["im"])
        return values
    return np.array([list(map(_number, _typed(row, list))) for row in _typed(rows, list)])


def _estimate(table: Any) -> Estimate:
    return Estimate(_number(table["value"]), _number(table["error"]))


def _optional(table: Any) -> Estimate | None:
    return None if table is None else _estimate(table)


def _each(read: Callable[[Any], Any], table: Any, names: Any = None) -> FrozenDict:
    """The entries of a table, or those that `names` lists."""
    return FrozenDict({name: read(table[name]) for name in names or _typed(table, dict)})


def _mesh(table: Any) -> tuple[Mesh, np.ndarray | None]:
    """The mesh and, if this release has no element with the saved nodes, the matrix that takes values to its own."""
    edges, nodes = (_array([table[key]])[0] for key in ("edges", "nodes"))
    rising = all(np.isfinite(points).all() and (np.diff(points) > 0).all() for points in (edges, nodes))
    if not (rising and len(edges) > 1 and 0 < len(nodes) <= 100):
        raise ValueError("a mesh is not in order")
    for method in METHODS:
        if np.allclose((own := element(method, len(nodes))).nodes, nodes, rtol=0, atol=1e-14):
            return Mesh(edges, own), None
    saved, wanted = (chebyshev.chebvander(2 * points - 1, len(nodes) - 1) for points in (nodes, own.nodes))
    return Mesh(edges, own), np.linalg.solve(saved.T, wanted.T)


class _Reader:
    def __init__(self, document: dict[str, Any]) -> None:
        self.model = from_inlined(document["model"])
        self.meshes = dict(enumerate(map(_mesh, document["meshes"])))

    def function(self, table: Any) -> AgeFunction:
        (mesh, conversion), values = self.meshes[table["mesh"]], _array(table["values"])
        if values.shape != mesh.nodes.shape:
            raise ValueError("a function of age does not fit its mesh")
        return AgeFunction(mesh, values if conversion is None else values @ conversion)

    def eigenvalue(self, table: Any) -> Eigenvalue:
        return Eigenvalue(
            value=complex(_number(table["re"]), _number(table["im"])),
            error=_number(table["error"]),
            drift=_number(table["drift"]),
            converged=_typed(table["converged"], bool),
            eigenfunction=_each(self.function, table["eigenfunction"]),
            band="band" in table and _typed(table["band"], bool),
            ages=self.model.population.ages,
            in_years=in_years(self.model),
        )

    def spectrum(self, table: Any) -> Spectrum:
        listed, cycle = tuple(map(self.eigenvalue, _typed(table["eigenvalues"], list))), table["cycle"]
        return Spectrum(
            eigenvalues=listed,
            right_of=_number(table["right_of"]),
            roots=_typed(table["roots"], int),
            bound=_estimate(table["bound"]),
            essential_edge=_optional(table["essential_edge"]),
            cycle=None if cycle is None else listed[cycle] if type(cycle) is int else self.eigenvalue(cycle),
            in_years=in_years(self.model),
        )

    def state(self, table: Any) -> State:
        names = self.model.compartments
        return State(
            kind=_one_of(table["kind"], "disease-free", "endemic", "boundary"),
            verdict=_one_of(table["verdict"], "stable", "unstable", "undecided"),
            reason=_typed(table["reason"], str),
            growth_rate=_estimate(table["growth_rate"]),
            prevalence=_each(_number, table["prevalence"], names),
            prevalence_error=_each(_number, table["prevalence_error"], names),
            profile=_each(self.function, table["profile"], names),
            density=_each(self.function, table["density"], names),
            force=_each(self.function, table["force"], self.model.forces),
            mean_age_at_infection=_optional(table["mean_age_at_infection"]),
            spectrum=self.spectrum(table["spectrum"]),
            invasion_number=_optional(table["invasion_number"]),
            pools=_each(_estimate, table["pools"], self.model.pools) if self.model.pools else FrozenDict(),
            outcomes=_each(_estimate, table.get("outcomes", {}), self.model.outcomes),
            incidence=_each(self.function, table.get("incidence", {})),
            population=_optional(table.get("population")),
            ages=self.model.population.ages,
            in_years=in_years(self.model),
        )

    def periodic_state(self, table: Any) -> PeriodicState:
        model, time = self.model, _array([table["time"]])[0]
        names = (*model.compartments, *model.pools)
        series = _each(lambda values: _array([values])[0], table["series"], names)
        if any(values.shape != time.shape for values in series.values()):
            raise ValueError("a series does not fit its times")
        return PeriodicState(
            kind=_one_of(table["kind"], "disease-free", "endemic"),
            verdict=_one_of(table["verdict"], "stable", "unstable", "undecided"),
            reason=_typed(table["reason"], str),
            basis=_typed(table["basis"], str),
            period=_number(table["period"]),
            growth_rate=_estimate(table["growth_rate"]),
            prevalence=_each(_number, table["prevalence"], model.compartments),
            prevalence_error=_each(_number, table["prevalence_error"], model.compartments),
            least=_each(_estimate, table["least"], names),
            greatest=_each(_estimate, table["greatest"], names),
            least_infected=_estimate(table["least_infected"]),
            greatest_infected=_estimate(table["greatest_infected"]),
            multipliers=tuple(
                Multiplier(complex(_number(z["re"]), _number(z["im"])), _number(z["error"]))
                for z in _typed(table["multipliers"], list)
            ),
            multiplier_floor=_number(table["multiplier_floor"]),
            count=None if table["count"] is None else _typed(table["count"], int),
            pools=_each(_estimate, table["pools"], model.pools),
            outcomes=_each(_estimate, table["outcomes"], model.outcomes),
            population=_optional(table["population"]),
            mean_age_at_infection=_optional(table["mean_age_at_infection"]),
            invasion_number=_optional(table["invasion_number"]),
            invasion_rates=_each(_estimate, table.get("invasion_rates", {})),
            time=time,
            series=series,
            profile=_each(self.function, table["profile"]),
            force=_each(self.function, table["force"]),
            incidence=_each(self.function, table["incidence"]),
            model=model,
        )

    def analysis(self, table: Any) -> Analysis:
        if not table["states"]:
            raise ValueError("it has no state")
        if self.model.period is None:
            return Analysis(states=tuple(map(self.state, table["states"])), **self._common(table))
        return PeriodicAnalysis(
            states=tuple(map(self.periodic_state, table["states"])),
            period=_number(table["period"]),
            invasion_rate=_estimate(table["invasion_rate"]),
            unsettled=_typed(table["unsettled"], int),
            **self._common(table),
        )

    def _common(self, table: Any) -> dict[str, Any]:
        search = _typed(table["search"], str)
        in_doubt = table.get("search_in_doubt", "could have been missed" in search)  # up to 0.3 only the words told
        return dict(  # noqa: C408
            model=self.model,
            growth_rate=_estimate(table["growth_rate"]),
            r0=_estimate(table["r0"]),
            reproduction_number=_estimate(table["reproduction_number"]),
            scales=_each(_estimate, table["scales"], self.model.forces),
            stable_profile=self.function(table["stable_profile"]),
            search=search,
            search_in_doubt=_typed(in_doubt, bool),
            warnings=tuple(_typed(warning, str) for warning in _typed(table["warnings"], list)),
            converged=_typed(table["converged"], bool),
            settings=FrozenDict(_typed(table["settings"], dict)),
        )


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
