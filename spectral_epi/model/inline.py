"""A model as plain data with its tables written out, and back. The keys are those of a model file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from .mixing import PER_YEAR, BandMatrix
from .model import Model, compiled_of
from .parts import Contacts, Force, Outcome, Population, Pulse, Pyramid, Stratum, Total, Vital
from .programmes import pyramid_bands
from .rates import Function, Steps, TableSteps, as_part, is_number, steps_of_table
from .strata import is_table


class _NotSavedError(Exception):
    def __repr__(self) -> str:  # continues the sentence "the function raised ..."
        return (
            "an error, because it was Python code, which a saved file does not hold. "
            "To solve this model again, build it in Python with the original function"
        )


@dataclass(frozen=True)
class MissingFunction:
    """Stands where the saved model had a Python function. It fails only when it is called."""

    name: str

    def __call__(self, *ages: Any) -> NoReturn:
        raise _NotSavedError


def _function_name(function: Any) -> str:
    function = function.function if isinstance(function, Function) else function
    if isinstance(function, MissingFunction):
        return function.name
    return str(getattr(function, "__name__", type(function).__name__))


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if is_number(value):
        return "inf" if value == np.inf else float(value)
    if hasattr(value, "columns"):
        return _plain(value.to_dict("index"))
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, TableSteps):
        return _plain(Steps(value.ages, value.values, value.scale))
    if isinstance(value, Population) and value.pyramid is not None:
        value = replace(value, pyramid=Pyramid(*pyramid_bands(value.pyramid, value.max_age or np.inf)))
    if isinstance(value, Steps | Population | Vital | Pulse | Outcome | Pyramid | Total):
        return {name: _plain(item) for name, item in vars(value).items() if item is not None and item is not True}
    if hasattr(value, "ages") and hasattr(value, "end"):
        return _plain(steps_of_table(value))
    if isinstance(value, Function) or callable(value):
        return {"python": _function_name(value)}
    return [_plain(item) for item in (value.to_numpy() if hasattr(value, "to_numpy") else value)]


def _as_given(matrix: np.ndarray, contacts: Contacts) -> list[list[float]]:
    """A compiled matrix in the user's own unit and orientation. Its source may be a file that has since changed."""
    factor = PER_YEAR[str(contacts.per)]

    def entry(value: float) -> float:
        short = float(f"{value / factor:.15g}")
        return short if short * factor == value else value / factor

    return [list(map(entry, row)) for row in (matrix if contacts.participants == "rows" else matrix.T).tolist()]


def _contacts(contacts: Contacts, bands: BandMatrix) -> dict[str, Any]:
    matrices = [_as_given(matrix, contacts) for _, matrix in bands.terms]
    common = {key: getattr(contacts, key) for key in ("participants", "per", "reciprocal")}
    common["ages"] = bands.ages.tolist()
    common |= {"denominator": "current"} if bands.current else {}
    if not contacts.settings:
        return common | {"values": matrices[0]}
    pairs = zip(contacts.settings.items(), matrices, strict=True)
    return common | {"settings": {str(name): {"weight": _plain(given[0]), "values": m} for (name, given), m in pairs}}


def _force(force: Force, kernel: Any) -> dict[str, Any]:
    keys = ("source", "incidence", "kernel", "scale", "r0", "imported", "mixing")
    table = {key: _plain(value) for key in keys if (value := getattr(force, key)) is not None}
    return table | ({"contacts": _contacts(force.contacts, kernel)} if force.contacts else {})


def _stratum(spec: Any) -> dict[str, Any]:
    given = as_part(Stratum, spec)
    levels = dict(given.levels.items()) if is_table(given.levels) else given.levels
    return _plain({"levels": levels, "moves": given.moves})


def inlined(model: Model) -> dict[str, Any]:
    """The model in JSON's own types. A Python function becomes {"python": its name}."""
    keys = ("compartments", "infected", "parameters", "controls", "population", "births", "vital", "functions", "flows")
    optional = ("pools", "pulses", "outcomes", "period", "campaigns", "totals")
    return {
        "name": str(model.name),
        "file": model.file and str(model.file),
        "checksums": dict(model.checksums),
        **{key: _plain(getattr(model, key)) for key in keys},
        **{key: _plain(value) for key in optional if (value := getattr(model, key))},
        **({"strata": {name: _stratum(spec) for name, spec in model.strata.items()}} if model.strata else {}),
        "forces": {
            force.name: _force(model.forces[force.name], force.kernel)
            for force in compiled_of(model).forces
            if model.forces
        },
    }


def _rate(spec: Any) -> Any:
    return MissingFunction(str(spec["python"])) if isinstance(spec, dict) and "python" in spec else spec


def _rates(table: Any) -> Any:
    return table if isinstance(table, str) else {name: _rate(spec) for name, spec in table.items()}


def _total(table: dict[str, Any]) -> Total:
    weight = _rate(table.get("weight", 1.0))
    return Total(_rates(weight) if isinstance(weight, dict) else weight)


def _force_from(table: dict[str, Any]) -> Force:
    given = table | {key: _rate(table.get(key)) for key in ("kernel", "imported")}
    given["source"] = _rates(table["source"])
    if "contacts" in table:
        contacts = dict(table["contacts"])
        settings = {name: (own["weight"], own["values"]) for name, own in contacts.pop("settings", {}).items()}
        matrices = [matrix for _, matrix in settings.values()] or [contacts["values"]]
        if not all(isinstance(matrix, list) for matrix in matrices):  # text would be taken for a path, and read
            raise TypeError("a contact matrix is not a list")
        given["contacts"] = Contacts(**contacts, settings=settings or None)
    return Force(**given)


def from_inlined(document: dict[str, Any]) -> Model:
    """The inverse of `inlined`. It reads no file."""
    population = _rates(document["population"])
    return Model(
        document["compartments"],
        document["infected"],
        Population(**population | {key: float(population[key]) for key in {"max_age"} & set(population)}),
        {name: _force_from(table) for name, table in document["forces"].items()},
        _rates(document["flows"]),
        document["parameters"],
        document["controls"] or (),
        {mother: _rates(rule) for mother, rule in document["births"].items()},
        {name: Vital(**_rates(table)) for name, table in document["vital"].items()},
        _rates(document["functions"]),
        str(document["name"]),
        str(document["file"]) if document["file"] else None,
        {name: str(digest) for name, digest in document["checksums"].items()},
        pools=document.get("pools", ()),
        strata={
            name: Stratum(table["levels"], _rates(table["moves"])) for name, table in document.get("strata", {}).items()
        },
        period=document.get("period"),
        campaigns={
            arrow: table | {"shares": list(map(_rate, table["shares"]))}
            for arrow, table in document.get("campaigns", {}).items()
        },
        pulses={
            arrow: Pulse(table["ages"], list(map(_rate, table["shares"])))
            for arrow, table in document.get("pulses", {}).items()
        },
        totals={name: _total(table) for name, table in document.get("totals", {}).items()},
        outcomes={name: _rates(table) for name, table in document.get("outcomes", {}).items()},
    )
