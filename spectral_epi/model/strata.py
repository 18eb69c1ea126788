"""Check a model's strata, its parameters by level, and how its forces mix the levels."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeGuard

from ..base.errors import ModelError, located, suggest
from .compiled import CompiledStratum, Mixing, Term
from .mixing import square_matrix
from .parts import Stratum
from .programmes import arrow_ends
from .rates import as_list, as_part, check_keys, describe
from .tree import constant

if TYPE_CHECKING:
    from .compiler import Compiler

MOST_CELLS = 200  # combinations of levels


def is_table(value: Any) -> TypeGuard[Mapping[str, Any]]:
    """A mapping, or a pandas Series."""
    return hasattr(value, "items") and not hasattr(value, "columns")


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """With an entry such as `coverage.f` for each level of a value that is a table."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if is_table(value) and not len(value):
            raise ModelError("the table is empty. Give a number, or one for each level of a stratum.", str(name))
        flat |= {f"{name}.{level}": own for level, own in value.items()} if is_table(value) else {name: value}
    return flat


def values_of(name: Any, parameters: Mapping[str, Any]) -> list[str]:
    """The parameters that a name stands for: itself, or each of its levels."""
    return [name] if name in parameters else [own for own in parameters if str(own).partition(".")[0] == name]


def levels_of(strata: list[tuple[str, Any]]) -> dict[str, tuple[str, ...]]:
    """By stratum."""
    found: dict[str, tuple[str, ...]] = {}
    for name, spec in strata:
        with located(f"strata.{name}"):
            if not isinstance(name, str) or not name.strip():
                raise ModelError("a stratum needs a name, such as sex.")
            given = as_part(Stratum, spec, ("levels",)).levels
            with located("levels"):
                levels = as_list(list(dict(given.items())) if is_table(given) else given, 10**9)
                if (cells := len(levels) * math.prod(map(len, found.values()))) > MOST_CELLS:
                    raise ModelError(
                        f"the strata have {cells} combinations of levels; the limit is {MOST_CELLS}. Merge some."
                    )
                for level in levels:
                    if not isinstance(level, str) or level != level.strip() or not level or re.search("->|→|=", level):
                        raise ModelError(f'{describe(level)} cannot name a level. Use a word in quotes, such as "f".')
                    if levels.count(level) > 1:
                        raise ModelError(f"{level!r} is listed twice. Remove one.")
                    if other := next((other for other, own in found.items() if level in own), None):
                        raise ModelError(f"{level!r} is a level of {other} too. Rename one of them.")
        found[name] = tuple(map(str, levels))
    return found


def _require_every(given: list[Any], stratum: str, levels: tuple[str, ...], what: str) -> None:
    for level in given:
        if level not in levels:
            raise ModelError(f"{stratum} has no level {level!r}. {suggest(level, levels)}", str(level))
    if missing := [level for level in levels if level not in given]:
        raise ModelError(f"there is no {what} for {missing[0]!r}. Give one for each level of {stratum}.")


def strata_of_parameters(parameters: Mapping[str, Any], levels: Mapping[str, tuple[str, ...]]) -> dict[str, int]:
    """For each parameter that has a value for each level, the number of its stratum. `parameters` are `flattened`."""
    given: dict[str, list[str]] = {}
    for name, dot, level in (str(name).partition(".") for name in parameters):
        if dot:
            given.setdefault(name, []).append(level)
    strata, found = list(levels), {}
    for name, own in given.items():
        with located(f"parameters.{name}"):
            if not levels:
                raise ModelError("expected a number. Values by level need a stratum: add [strata.NAME] with `levels`.")
            shared = [len(set(own) & set(levels[stratum])) for stratum in strata]
            if sum(map(bool, shared)) > 1:
                raise ModelError(
                    "it has levels of several strata. Give one parameter for each, and multiply them in the rates."
                )
            found[name] = k = shared.index(max(shared))
            _require_every(own, strata[k], levels[strata[k]], "value")
    return found


def compile_strata(compiler: Compiler) -> tuple[CompiledStratum, ...]:
    compiled = []
    for name, spec in compiler.items("strata"):
        given, levels, key = as_part(Stratum, spec), compiler.levels[name], f"strata.{name}"
        shares = [Term(f"{key}.levels", constant(1 / len(levels)))] * len(levels)
        if is_table(given.levels):
            shares = [compiler.number(f"{key}.levels.{level}", share) for level, share in given.levels.items()]
        if not isinstance(given.moves, Mapping):
            raise ModelError('expected a table, such as { "high -> low" = 0.1 }.', f"{key}.moves")
        moves = {}
        for arrow, rate in given.moves.items():
            with located(own := f'{key}.moves."{arrow}"'):
                ends = arrow_ends(arrow)
                for level in ends:
                    if level not in levels:
                        raise ModelError(f"{name} has no level {level!r}. {suggest(level, levels)}")
                pair = levels.index(ends[0]), levels.index(ends[1])
                if pair[0] == pair[1] or pair in moves:
                    raise ModelError("this move goes nowhere, or is given twice. Remove it, or add the rates in one.")
            moves[pair] = compiler.rate(own, rate)
        compiled.append(CompiledStratum(name, levels, tuple(shares), moves))
    return tuple(compiled)


def _in_order(spec: Any, stratum: str, levels: tuple[str, ...]) -> Any:
    """A matrix whose rows and columns may be labelled, as a table of tables or a data frame."""
    rows = spec.to_dict("index") if hasattr(spec, "columns") else spec
    if not isinstance(rows, Mapping):
        return rows
    _require_every(list(rows), stratum, levels, "row")
    for level, row in rows.items():
        with located(level):
            if not isinstance(row, Mapping):
                raise ModelError(f"expected a table with a weight for each level of {stratum}.")
            _require_every(list(row), stratum, levels, "weight")
    return [[rows[level][other] for other in levels] for level in levels]


def is_within(spec: Any) -> bool:
    return isinstance(spec, Mapping) and not any(isinstance(row, Mapping) for row in spec.values())


def compile_mixing(compiler: Compiler, key: str, given: Any) -> tuple[Mixing, ...]:
    """Of one force, in the strata that it names."""
    if not isinstance(given, Mapping):
        raise ModelError("expected a table by stratum, such as { sex = [[0, 1], [1, 0]] }.", key)
    strata, found = list(compiler.levels), []
    for name, spec in given.items():
        with located(own := f"{key}.{name}"):
            if name not in strata:
                mend = suggest(name, strata) if strata else f"Add [strata.{name}] with its `levels`."
                raise ModelError(f"there is no stratum {name!r}. {mend}")
            levels = compiler.levels[name]
            if is_within(spec):
                check_keys(spec, ["within"], ["within"])
            else:
                rows = as_list(_in_order(spec, name, levels), 10**9)
                if len(rows) != len(levels):
                    raise ModelError(
                        f"the matrix has {len(rows)} rows, but {name} has {len(levels)} levels. Give a row and a "
                        "column for each, in the order of `levels`."
                    )
                matrix, entries = square_matrix(rows, compiler.scope(own))
        if is_within(spec):
            within = compiler.number(f"{own}.within", spec["within"])
            found.append(Mixing(strata.index(name), within=(within,) * len(levels)))
        else:
            found.append(Mixing(strata.index(name), matrix, tuple((i, j, Term(own, tree)) for i, j, tree in entries)))
    return tuple(found)
