"""Read a model from a TOML file, with the tables that it points to."""

from __future__ import annotations

import hashlib
import logging
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .. import readers
from ..base.arithmetic import checked_arithmetic
from ..base.errors import CENSUS, ModelError, located
from ..readers import read_text
from .model import Model
from .parts import Contacts, Force, Population, Stratum, Vital
from .rates import (
    Steps,
    TableSteps,
    check_keys,
    compile_number,
    describe,
    finite_number,
    is_number,
    keys_of,
    misplaced,
    steps_of_table,
)
from .strata import flattened
from .syntax import PATH_HINT, parse_toml
from .tree import Node, evaluate, variable

_log = logging.getLogger(__name__)
FORMAT = 1
_REQUIRED = ("format", "compartments", "infected", "population", "forces", "flows")
_KEYS = (
    "format",
    "start_year",
    *(key for key in keys_of(Model) if key not in ("name", "file", "checksums", "_compiled")),
)
_SELECTORS = ("column", "age_column", "where", "sheet", "encoding")
_MATRIX_SELECTORS = ("column", "age_columns", "where", "sheet", "encoding")
_LEVEL_SELECTORS = ("level_column", "where", "sheet", "encoding")


_NO_START = "years of the calendar need the year of time zero. Write start_year = 2020, say, above the first [heading]."


def _entries(value: Any) -> list[tuple[str, Any]]:
    if not isinstance(value, Mapping):
        raise ModelError(f"expected a table, but got {describe(value)}. See the bundled examples for the layout.")
    return list(value.items())


def _each(key: str, table: Any, read: Callable[[Any], Any]) -> dict[str, Any]:
    """What `read` makes of each entry of the table under `key`."""
    found = {}
    with located(key):
        for name, entry in _entries(table):
            with located(name):
                found[name] = read(entry)
    return found


def _dated(spec: Any, start: float | None, key: str = "") -> Any:
    """With the `years` of steps and campaigns as times from the start."""
    if isinstance(spec, list):
        return [_dated(own, start, key) for own in spec]
    if not isinstance(spec, dict):
        return spec
    table = {name: _dated(own, start, f"{key}.{name}".lstrip(".")) for name, own in spec.items()}
    if not (isinstance(table.get("years"), list) and table.keys() & {"values", "shares"}) or "times" in table:
        return table
    if start is None:
        raise ModelError(_NO_START, f"{key}.years")
    times = [year - start if is_number(year) else f"({year}) - {start!r}" for year in table.pop("years")]
    return table | {"times": times}


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


class _Loader:
    def __init__(self, file: Path) -> None:
        self.folder, self.checksums = file.parent, {file.name: _checksum(file)}
        self.max_age = math.inf  # values in tables may be missing from this age on
        self.names: dict[str, Node] = {}  # the parameters
        self.start_year: float | None = None

    def path(self, table: Mapping[str, Any]) -> Path:
        name = table["file"]
        if not isinstance(name, str) or "\0" in name:
            raise ModelError("expected the path of a file, in quotes.", "file")
        if any(character in name for character in "\b\t\n\f\r"):
            raise ModelError(f"{describe(name)} has a control character. {PATH_HINT}", "file")
        path = self.folder / name.replace("\\", "/")
        if os.path.isfile(path) and os.access(path, os.R_OK):
            self.checksums[name] = _checksum(path)
        return path

    def by_level(self, spec: Any, reader: str, *keys: str) -> Any:
        """What the named reader of levels gives, if `spec` points to a file."""
        if not (isinstance(spec, Mapping) and isinstance(spec.get("file"), str)):
            return spec
        options = dict(check_keys(spec, ("file", *keys, *_LEVEL_SELECTORS)))
        del options["file"]
        return getattr(readers, reader)(self.path(spec), **options)

    def parameters(self, table: Any) -> dict[str, Any]:
        """Arithmetic on numbers, such as "11 * days", is worked out here."""
        for name, value in _entries(table):
            if name in _KEYS and (isinstance(value, list) or (isinstance(value, dict) and name == "controls")):
                raise ModelError(f"this is not a parameter. {misplaced(name)}", name)
        parameters = flattened(_each("", table, lambda spec: self.by_level(spec, "read_by_level", "column")))
        self.names = {own: variable(own) for name in parameters for own in (name, name.partition(".")[0])}
        return _each("", parameters, _worked_out)

    def stratum(self, table: Any) -> Stratum:
        """A column of a file gives the levels' sizes, in any unit."""
        given = check_keys(table, keys_of(Stratum), ["levels"])["levels"]
        with located("levels"):
            sized = isinstance(given, Mapping) and "column" in given
            levels = self.by_level(given, "read_by_level" if sized else "read_level_names", "column")
            if sized and levels is not given:
                total = math.fsum(levels.values()) or 1.0
                levels = {level: size / total for level, size in levels.items()}
        with located("moves"):
            return Stratum(levels, self.rates(table.get("moves", {})))

    def hazard(self, table: Mapping[str, Any], options: dict[str, Any], default_kind: str | None, grid: Any) -> Steps:
        kind, scale = table.get("kind", default_kind), table.get("scale", 1.0)
        with located("scale"):
            tree = compile_number(scale, self.names)
            if tree.names and kind != "rate":
                raise ModelError('a scale with parameters in it needs kind = "rate". Otherwise give a number.')
        factor = 1.0 if tree.names else float(evaluate(tree, {}))
        hazards = readers.read_mortality(grid or self.path(table), kind=kind, scale=factor, **options)
        return steps_of_table(hazards, scale if tree.names else 1.0, last_holds=True)

    def by_year(self, spec: Mapping[str, Any], role: str) -> dict[str, Any]:
        """A table by age and year, from the start on. Each year's rates hold at its middle."""
        if (start := self.start_year) is None:
            raise ModelError(_NO_START, "years")
        table = dict(check_keys(spec, ("file", *_SELECTORS, "scale", "kind", "years"), ["file"]))
        if (years := table.pop("years")) == "columns" and "column" in table:
            raise ModelError('with years = "columns" every year is read. Remove one of the two.', "column")
        grid, middles = readers.read_years(self.path(table), years, *map(table.get, ("sheet", "encoding", "where")))
        first, last = min(middles.values()), max(middles.values())
        if not first - 5 <= start <= last + 5:
            raise ModelError(
                f"the table runs from about {first:.0f} to {last:.0f}, but start_year is {start:g}.", "years"
            )
        begin = max((middle for middle in middles.values() if middle <= start), default=first)
        kept = {label: middle - start for label, middle in middles.items() if middle >= begin}

        def selector(label: str) -> dict[str, Any]:
            return {"column": label} if years == "columns" else {"where": {**table.get("where", {}), years: label}}

        values = [self.rate("", table | selector(label), role, grid) for label in kept]
        return {"times": list(kept.values()), "values": values, "linear": True}

    def rate(self, key: str, spec: Any, role: str = "rate", grid: Any = None) -> Any:
        """A `grid` is its file, already read."""
        if not isinstance(spec, Mapping) or not ({"file", *_SELECTORS} & set(spec)):
            return spec
        with located(key):
            if "years" in spec and role not in ("pyramid", "survival"):
                return self.by_year(spec, role)
            deaths = role in ("mortality", "survival")
            check_keys(spec, ("file", *_SELECTORS, "scale", *(["kind"] if deaths else [])), ["file"])
            options = {name: spec[name] for name in _SELECTORS if name in spec}
            options["max_age"] = self.max_age
            if deaths and isinstance(spec.get("column"), list):
                raise ModelError(f"a life table has one column. {CENSUS}", "column")
            if deaths:
                return self.hazard(spec, options, "survivors" if role == "survival" else None, grid)
            if role == "pyramid":
                with located("scale"):
                    scale = float(evaluate(compile_number(spec.get("scale", 1.0), {}), {}))
                files = spec["file"] if isinstance(spec["file"], list) and spec["file"] else [spec["file"]]
                return readers.read_pyramid([self.path({"file": file}) for file in files], scale=scale, **options)
            reader = readers.read_fertility if role == "fertility" else readers.read_rate
            return steps_of_table(reader(grid or self.path(spec), **options), spec.get("scale", 1.0))

    def rates(self, table: Any, by_role: bool = False) -> dict[str, Any]:
        """With `by_role`, each key says what its file holds, as `mortality` does."""
        return {
            name: self.rate(f'"{name}"' if " " in name else name, spec, name if by_role else "rate")
            for name, spec in _entries(table)
        }

    def population(self, table: Any) -> Population:
        check_keys(table, keys_of(Population))
        if is_number(table.get("max_age")) and table["max_age"] > 0:
            self.max_age = table["max_age"]
        given = self.rates(table, by_role=True)
        # A table of survivors has been read as death rates.
        if isinstance(given.get("survival"), TableSteps) and not {"mortality", "pyramid"} & set(given):
            given["mortality"] = given.pop("survival")
        return Population(**given)

    def vital(self, table: Any) -> Vital:
        return Vital(**self.rates(check_keys(table, keys_of(Vital)), by_role=True))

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
                _log.debug("a setting takes only its own `where`: %s", error)
        return self.matrix(table)

    def contacts(self, table: Any) -> Contacts:
        source, own = (
            ("file", "values", *_MATRIX_SELECTORS),
            ("ages", "participants", "per", "reciprocal", "denominator"),
        )
        check_keys(table, (*source, *own, "settings"))
        if isinstance(table.get("values"), str):
            raise ModelError("expected a matrix. A file's name goes under `file`.", "values")

        def weighted(setting: Any) -> tuple[Any, Any]:
            return check_keys(setting, (*source, "weight")).get("weight", 1.0), self.setting(table, setting)

        settings = _each("settings", table.get("settings", {}), weighted)
        values = None if settings else self.matrix(table)
        return Contacts(values, settings=settings or None, **{key: table[key] for key in own if key in table})

    def force(self, table: Any) -> Force:
        given = dict(check_keys(table, keys_of(Force), ["source"]))
        if "imported" in given:
            given["imported"] = self.rate("imported", given["imported"])
        if "contacts" in given:
            with located("contacts"):
                given["contacts"] = self.contacts(given["contacts"])
        if isinstance(given.get("mixing"), Mapping):
            given["mixing"] = _each("mixing", given["mixing"], lambda spec: self.by_level(spec, "read_level_matrix"))
        return Force(**given)


def _worked_out(value: Any) -> Any:
    return float(evaluate(compile_number(value, {}), {})) if isinstance(value, str) else value


@checked_arithmetic()
def load(path: str | os.PathLike[str]) -> Model:
    """Read a model file. Its format is described in docs/model-files.md."""
    path = Path(path)
    text = read_text(path)
    with located(file=str(path)):
        given = parse_toml(text)
        if "format" in given and (type(given["format"]) is not int or given["format"] != FORMAT):
            raise ModelError(
                f"this release reads format {FORMAT}, not {given['format']!r}. Write format = 1, or upgrade.", "format"
            )
        check_keys(given, _KEYS, _REQUIRED[:-2] if given.get("infected") == [] else _REQUIRED)
        del given["format"]
        loader = _Loader(path)
        if "start_year" in given:
            with located("start_year"):
                loader.start_year = finite_number(given.pop("start_year"))
        given = _dated(given, loader.start_year)
        with located("parameters"):
            given["parameters"] = loader.parameters(given.get("parameters", {}))
        for key, read in (("population", loader.population), ("flows", loader.rates), ("functions", loader.rates)):
            with located(key):
                given[key] = read(given.get(key, {}))
        tables = {"strata": loader.stratum, "forces": loader.force, "outcomes": loader.rates, "vital": loader.vital}
        for key, read_entry in (*tables.items(), ("totals", loader.rates)):
            given[key] = _each(key, given.get(key, {}), read_entry)
        return Model(**given, name=path.stem, file=str(path), checksums=loader.checksums)
