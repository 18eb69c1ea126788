"""Read a model from a TOML file, with the tables that it points to."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import readers
from ..base.arithmetic import checked_arithmetic
from ..base.errors import CENSUS, ModelError, located
from ..readers import read_text
from .model import Model
from .parts import Contacts, Force, Population, Vital
from .rates import Steps, check_keys, compile_number, describe, is_number, misplaced, steps_of_table
from .syntax import PATH_HINT, parse_toml
from .tree import evaluate, variable

FORMAT = 1
_REQUIRED = ("format", "compartments", "infected", "population", "forces", "flows")
_OPTIONAL = (
    "pools",
    "parameters",
    "controls",
    "births",
    "vital",
    "functions",
    "pulses",
    "outcomes",
    "period",
    "campaigns",
)
_SELECTORS = ("column", "age_column", "where", "sheet", "encoding")
_MATRIX_SELECTORS = ("column", "age_columns", "where", "sheet", "encoding")


def _entries(value: Any) -> list[tuple[str, Any]]:
    if not isinstance(value, Mapping):
        raise ModelError(f"expected a table, but got {describe(value)}. See the bundled examples for the layout.")
    return list(value.items())


class _Loader:
    def __init__(self, folder: Path, parameters: Any) -> None:
        self.folder, self.checksums = folder, dict[str, str]()
        self.max_age = math.inf  # values in tables may be missing from this age on
        self.names = {name: variable(name) for name in parameters} if isinstance(parameters, Mapping) else {}

    def path(self, table: Mapping[str, Any]) -> Path:
        name = table["file"]
        if not isinstance(name, str) or "\0" in name:
            raise ModelError("expected the path of a file, in quotes.", "file")
        if any(character in name for character in "\b\t\n\f\r"):
            raise ModelError(f"{describe(name)} has a control character. {PATH_HINT}", "file")
        path = self.folder / name.replace("\\", "/")
        if os.path.isfile(path) and os.access(path, os.R_OK):
            with path.open("rb") as stream:
                self.checksums[name] = hashlib.file_digest(stream, "sha256").hexdigest()
        return path

    def hazard(self, table: Mapping[str, Any], options: dict[str, Any], default_kind: str | None) -> Steps:
        kind, scale = table.get("kind", default_kind), table.get("scale", 1.0)
        with located("scale"):
            tree = compile_number(scale, self.names)
            if tree.names and kind != "rate":
                raise ModelError('a scale with parameters in it needs kind = "rate". Otherwise give a number.')
        factor = 1.0 if tree.names else float(evaluate(tree, {}))
        hazards = readers.read_mortality(self.path(table), kind=kind, scale=factor, **options)
        return steps_of_table(hazards, scale if tree.names else 1.0, last_holds=True)

    def rate(self, key: str, spec: Any, role: str = "rate") -> Any:
        if not isinstance(spec, Mapping) or not ({"file", *_SELECTORS} & set(spec)):
            return spec
        with located(key):
            deaths = role in ("mortality", "survival")
            check_keys(spec, ("file", *_SELECTORS, "scale", *(["kind"] if deaths else [])), ["file"])
            options = {name: spec[name] for name in _SELECTORS if name in spec}
            options["max_age"] = self.max_age
            if deaths and isinstance(spec.get("column"), list):
                raise ModelError(f"a life table has one column. {CENSUS}", "column")
            if deaths:
                return self.hazard(spec, options, "survivors" if role == "survival" else None)
            if role == "pyramid":
                with located("scale"):
                    scale = float(evaluate(compile_number(spec.get("scale", 1.0), {}), {}))
                files = spec["file"] if isinstance(spec["file"], list) and spec["file"] else [spec["file"]]
                return readers.read_pyramid([self.path({"file": file}) for file in files], scale=scale, **options)
            reader = readers.read_fertility if role == "fertility" else readers.read_rate
            return steps_of_table(reader(self.path(spec), **options), spec.get("scale", 1.0))

    def rates(self, key: str, table: Any) -> dict[str, Any]:
        with located(key):
            return {
                name: self.rate(
                    f'"{name}"' if " " in name else name,
                    spec,
                    name if key.startswith(("population", "vital")) else "rate",
                )
                for name, spec in _entries(table)
            }

    def population(self, table: Any) -> Population:
        with located("population"):
            check_keys(table, ("max_age", "mortality", "survival", "fertility", "births", "ages", "pyramid"))
        if is_number(table.get("max_age")) and table["max_age"] > 0:
            self.max_age = table["max_age"]
        given = self.rates("population", table)
        if (
            not {"mortality", "pyramid"} & set(given)
            and isinstance(table.get("survival"), Mapping)
            and "file" in table["survival"]
        ):
            given["mortality"] = given.pop("survival")
        return Population(**given)

    def matrix(self, table: Mapping[str, Any]) -> Any:
        if "file" not in table:
            return table.get("values")
        if "values" in table:
            raise ModelError("give file or values, not both.")
        return readers.read_contacts(
            self.path(table), **{name: table[name] for name in _MATRIX_SELECTORS if name in table}
        )

    def setting(self, parent: Mapping[str, Any], own: Mapping[str, Any]) -> Any:
        """Its `where` adds to the parent's, unless it is empty or its table lacks one of the parent's columns."""
        table = {**parent, **own}
        if all(isinstance(given.get("where"), Mapping) and given["where"] for given in (parent, own)):
            try:
                replaced = {str(name).casefold() for name in own["where"]}
                kept = {name: value for name, value in parent["where"].items() if name.casefold() not in replaced}
                return self.matrix(table | {"where": kept | own["where"]})
            except ModelError as error:
                if error.key != "where" or not {"file", "sheet"} & set(own):
                    raise
        return self.matrix(table)

    def contacts(self, table: Any) -> Contacts:
        source, own = ("file", "values", *_MATRIX_SELECTORS), ("ages", "participants", "per", "reciprocal")
        check_keys(table, (*source, *own, "settings"))
        if isinstance(table.get("values"), str):
            raise ModelError("expected a matrix. A file's name goes under `file`.", "values")
        settings = {}
        with located("settings"):
            for name, setting in _entries(table.get("settings", {})):
                with located(name):
                    check_keys(setting, (*source, "weight"))
                    inherited = {key: table[key] for key in source if key in table}
                    settings[name] = (setting.get("weight", 1.0), self.setting(inherited, setting))
        values = None if settings else self.matrix(table)
        return Contacts(values, settings=settings or None, **{key: table[key] for key in own if key in table})

    def force(self, table: Any) -> Force:
        given = dict(
            check_keys(table, ("source", "incidence", "kernel", "contacts", "scale", "r0", "imported"), ["source"])
        )
        if "imported" in given:
            given["imported"] = self.rate("imported", given["imported"])
        if "contacts" in given:
            with located("contacts"):
                given["contacts"] = self.contacts(given["contacts"])
        return Force(**given)


def _parameters(table: Any) -> dict[str, Any]:
    """Arithmetic on numbers, such as "11 * days", is worked out here."""
    with located("parameters"):
        parameters = dict(_entries(table))
        for name, value in parameters.items():
            with located(name):
                if name in _REQUIRED + _OPTIONAL and isinstance(value, list | dict):
                    raise ModelError(f"this is not a parameter. {misplaced(name)}")
                if isinstance(value, str):
                    parameters[name] = float(evaluate(compile_number(value, {}), {}))
    return parameters


def from_document(
    document: Mapping[str, Any],
    folder: Path,
    name: str,
    file: str | None = None,
    checksums: Mapping[str, str] | None = None,
) -> Model:
    """The model that a parsed file describes. Paths in it are relative to `folder`."""
    with located(file=file):
        if "format" in document and (type(document["format"]) is not int or document["format"] != FORMAT):
            raise ModelError(
                f"this release reads format {FORMAT}, not {document['format']!r}. Write format = 1, or upgrade.",
                "format",
            )
        check_keys(document, _REQUIRED + _OPTIONAL, _REQUIRED)
        loader = _Loader(folder, document.get("parameters"))
        given = {key: value for key, value in document.items() if key != "format"}
        given |= {"parameters": _parameters(document.get("parameters", {}))}
        given |= {"population": loader.population(document["population"]), "forces": {}, "vital": {}}
        given |= {key: loader.rates(key, given[key]) for key in ("flows", "functions") if key in given}
        with located("forces"):
            for key, table in _entries(document["forces"]):
                with located(key):
                    given["forces"][key] = loader.force(table)
        with located("outcomes"):
            outcomes = _entries(document.get("outcomes", {}))
        given["outcomes"] = {key: loader.rates(f"outcomes.{key}", table) for key, table in outcomes}
        with located("vital"):
            vital = _entries(document.get("vital", {}))
        for key, table in vital:
            with located(f"vital.{key}"):
                check_keys(table, ("fertility", "excess_mortality"))
            given["vital"][key] = Vital(**loader.rates(f"vital.{key}", table))
        return Model(**given, name=name, file=file, checksums={**(checksums or {}), **loader.checksums})


@checked_arithmetic()
def load(path: str | os.PathLike[str]) -> Model:
    """Read a model file. Its format is described in docs/model-files.md."""
    path = Path(path)
    text = read_text(path)
    with located(file=str(path)):
        document = parse_toml(text)
    return from_document(
        document, path.parent, path.stem, str(path), {path.name: hashlib.sha256(path.read_bytes()).hexdigest()}
    )
