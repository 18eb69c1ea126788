"""The ways to give a rate, and their translation into expression trees."""

import inspect
import logging
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ..base import limits
from ..base.errors import ModelError, located, suggest
from .parser import parse
from .tree import TIME, Node, constant, variable

Part = TypeVar("Part")
_log = logging.getLogger(__name__)

PERIOD = "the period"  # with TIME, among the names of a model: steps in time need both
_LOW_DISCREPANCY = np.array([[0.7548776662466927], [0.5698402909980532]])  # its multiples, modulo 1, fill a square


@dataclass(frozen=True, eq=False)
class Steps:
    """Each value holds from its age to the next, and zero before the first.

    As a kernel, `values` has a row for each band of the susceptible's age. Ages, values and `scale` may be expressions.
    """

    ages: Any
    values: Any
    scale: float | str = 1.0


@dataclass(frozen=True, eq=False)
class TableSteps(Steps):
    """Steps that keep the reader's table, for what it says of how it was read."""

    table: Any = None


@dataclass(frozen=True, eq=False)
class Function:
    """A Python function of age, with the ages at which it jumps or kinks. Without them they are searched for."""

    function: Callable[..., Any]
    breaks: Sequence[float] = ()


Rate = float | str | Steps | Function | Callable[..., Any] | Mapping[str, Any]


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def finite_number(value: Any) -> float:
    if not is_number(value):
        raise ModelError(f"expected a number, but got {describe(value)}. Write one without quotes, such as 0.5.")
    if not abs(value) <= 1e300:
        raise ModelError(f"{str(value)[:20]} is not a finite number. Give one.")
    return float(value)


def describe(value: object) -> str:
    text = repr(value)
    return text if len(text) < 60 else f"a {type(value).__name__}"


def misplaced(key: str) -> str:
    """Where a key belongs, if it is one that TOML lets slip under a later heading."""
    if key in ("format", "compartments", "infected", "controls", "period", "start_year"):
        return "Move it above the first [heading] of the file."
    return "Move it under [forces.NAME], above the contacts." if key in ("r0", "source", "incidence") else ""


def check_keys(table: Any, allowed: Iterable[str], required: Iterable[str] = ()) -> Mapping[str, Any]:
    allowed = list(allowed)
    if not isinstance(table, Mapping):
        raise ModelError(f"expected a table with the keys {', '.join(allowed)}, but got {describe(table)}.")
    for key in table:
        if key not in allowed:
            raise ModelError(f"unknown key. {misplaced(key) or suggest(key, allowed)}", str(key))
    for key in required:
        if key not in table:
            raise ModelError("this key is required. Add it.", key)
    return table


def as_part(kind: type[Part], spec: Any, required: tuple[str, ...] = ()) -> Part:
    """The part itself, or one made from a table of its keys."""
    return spec if isinstance(spec, kind) else kind(**check_keys(spec, keys_of(kind), required))


def keys_of(kind: Any) -> list[str]:
    """The fields of a part of a model are the keys of its table."""
    return [key.name for key in fields(kind)]


def as_list(values: Any, most: int) -> list[Any]:
    if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        raise ModelError(f"expected a list, but got {describe(values)}. Write it in square brackets.")
    if not 0 < len(values) <= most:
        raise ModelError(f"the list has {len(values)} entries. Give from 1 to {most}.")
    return list(values.to_numpy() if hasattr(values, "to_numpy") else values)


def one_for_each(values: Any, name: str, others: Sized, other_name: str) -> list[Any]:
    """A list that must be as long as another. The names are those of one entry of each."""
    found = as_list(values, limits.STEPS)
    if len(found) != len(others):
        raise ModelError(
            f"there are {len(others)} {other_name}s but {len(found)} {name}s. Give one {name} for each {other_name}."
        )
    return found


def increasing_ages(ages: Any, most: int) -> np.ndarray:
    ages = np.array([finite_number(age) for age in as_list(ages, most)])
    if ages[0] < 0 or np.any(np.diff(ages) <= 0):
        raise ModelError(
            "the ages must start at zero or above, and increase. Give the lower limit of each band, in order."
        )
    return ages


@dataclass(frozen=True, eq=False)
class PythonCall:
    """Calls a user's function on arrays, whether or not it was written for them."""

    function: Callable[..., Any]
    ages: int
    parameters: tuple[str, ...]
    breaks: tuple[float, ...]
    domain: tuple[float, float]
    timed: bool = False  # if so the time follows the parameters

    def __call__(self, *values: Any) -> Any:
        ages = np.broadcast_arrays(*values[: self.ages], *values[len(values) - self.timed :])
        flat = [np.array(age, dtype=float).ravel() for age in ages]
        keywords = {name: float(value) for name, value in zip(self.parameters, values[self.ages :], strict=False)}

        def call(*at: Any) -> Any:
            return self.function(*at[:-1], t=at[-1], **keywords) if self.timed else self.function(*at, **keywords)

        if flat[0].size and (flat[0].min() < self.domain[0] or flat[0].max() > self.domain[1]):
            raise ModelError(f"the chebfun covers only {list(self.domain)}. Build it on all ages from 0 to max_age.")
        try:
            try:
                result = np.asarray(call(*flat), dtype=float)
            except (TypeError, ValueError, IndexError):
                result = np.empty(0)
            if result.shape != flat[0].shape:
                result = np.array([float(call(*point)) for point in zip(*flat, strict=True)])
        except Exception as error:
            wanted = "f(a)" if self.ages == 1 else "f(a, b)"
            raise ModelError(
                f"the function raised {error!r}. It must work as {wanted} at every age, "
                "and any further argument must be in `parameters`."
            ) from error
        return result.reshape(ages[0].shape)

    def samples(self, max_age: float | None, parameters: Mapping[str, float], count: int) -> np.ndarray:
        """Its values at scattered ages, by which to recognise it; NaN if it fails there."""
        low, high = max(self.domain[0], 0), min(self.domain[1], max_age or np.inf, 200)
        spread = np.arange(1, count + 1) * _LOW_DISCREPANCY % 1
        times = [np.arange(count) % 17 * 0.618] if self.timed else []
        values = {name.partition(".")[0]: value for name, value in parameters.items()}  # one level stands for all
        try:
            with np.errstate(all="ignore"):
                return self(*(low + (high - low) * spread[: self.ages]), *map(values.get, self.parameters), *times)
        except ModelError as error:
            _log.debug("A function has no samples by which to recognise it: %s", error)
            return np.full(count, np.nan)


def arguments_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # some functions that are written in C do not say
        return []


def _compile_call(spec: Any, names: Mapping[str, Node], ages: tuple[str, ...]) -> Node:
    function, breaks = (spec.function, tuple(spec.breaks)) if isinstance(spec, Function) else (spec, ())
    domain = (-np.inf, np.inf)
    if hasattr(function, "breakpoints") and hasattr(function, "funs"):
        breaks += tuple(function.breakpoints)
        domain = (float(function.breakpoints[0]), float(function.breakpoints[-1]))
    signature = {argument.name: argument for argument in arguments_of(function)[len(ages) :]}
    parameters = tuple(name for name in signature if name in names and names[name].data == name)
    timed = "t" in signature and signature["t"].default is inspect.Parameter.empty and "t" in names.keys() - parameters
    call = PythonCall(function, len(ages), parameters, tuple(map(finite_number, breaks)), domain, timed)
    return Node("call", tuple(map(variable, (*ages, *parameters, TIME) if timed else ages + parameters)), call)


def _compile_steps(steps: Steps, names: Mapping[str, Node], scalars: Mapping[str, Node]) -> Node:
    with located("ages"):
        ages = as_list(steps.ages, limits.STEPS)
        numeric = increasing_ages(ages, limits.STEPS) if all(map(is_number, ages)) else None
        starts = [compile_number(age, scalars) for age in ages]
    with located("values"):
        values = one_for_each(steps.values, "value", ages, "age")
        nodes = [compile_number(value, names) for value in values]
    if numeric is not None and all(map(is_number, values)):
        node = Node("table", (variable("a"),), (numeric, np.array(values, dtype=float)))
    else:
        node = Node("steps", (variable("a"), *starts, *nodes), len(ages))
    if is_number(steps.scale) and steps.scale == 1:
        return node
    with located("scale"):
        return Node("*", (compile_number(steps.scale, names), node))


def is_time_steps(spec: Any) -> bool:
    return isinstance(spec, Mapping) and "times" in spec


def _interpolated(times: list[float], values: list[Node]) -> Node:
    """Linear between the times, and constant outside them."""
    hats = (Node("knots", (variable(TIME),), (tuple(times), tuple(row))) for row in np.eye(len(times)).tolist())
    return Node("+", tuple(Node("*", pair) for pair in zip(hats, values, strict=True)))


def _compile_time_steps(spec: Mapping[str, Any], names: Mapping[str, Node]) -> Node:
    """Before the first time the rate is zero or, with a period, still has the last value of the period before."""
    check_keys(spec, ("times", "values", "linear"), ("times", "values"))
    with located("times"):
        times = as_list(spec["times"], limits.STEPS)
        starts = [compile_number(time, names) for time in times]
        if any(start.names & {"a", "b", TIME} for start in starts):
            raise ModelError("a time must be a number, or an expression in the parameters.")
    with located("values"):
        values = [
            _compile_steps(as_part(Steps, value, ("ages", "values")), names, names)
            if "a" in names and isinstance(value, Steps | Mapping) and not is_time_steps(value)
            else compile_number(value, names)
            for value in one_for_each(spec["values"], "value", times, "time")
        ]
    if (linear := spec.get("linear", False)) is not False:
        rising = all(map(is_number, times)) and all(a < b for a, b in pairwise(times))
        if linear is not True or PERIOD in names or not rising:
            raise ModelError(
                "it must be true or false, and needs times that are rising numbers, and no period.", "linear"
            )
        return _interpolated(times, values)
    if PERIOD in names:
        starts, values = [constant(0.0), *starts], [values[-1], *values]
    return Node("steps", (variable(TIME), *starts, *values), len(starts))


def compile_number(spec: Any, names: Mapping[str, Node]) -> Node:
    """A number, an expression in `names`, or steps in time if the time is among them."""
    if TIME in names and is_time_steps(spec):
        return _compile_time_steps(spec, names)
    return parse(spec, names) if isinstance(spec, str) else constant(finite_number(spec))


def compile_rate(
    spec: Any, scalars: Mapping[str, Node], others: Mapping[str, Node], ages: tuple[str, ...] = ("a",)
) -> Node:
    """Any rate, as a tree in the `ages`, the parameters (`scalars`) and the `others`: functions and forces."""
    names = {**{age: variable(age) for age in ages}, **scalars, **others}
    if isinstance(spec, str) or is_number(spec) or is_time_steps(spec):
        return compile_number(spec, names)
    if isinstance(spec, Steps | Mapping):
        return _compile_steps(as_part(Steps, spec, ("ages", "values")), names, scalars)
    if hasattr(spec, "ages") and hasattr(spec, "end"):
        return _compile_steps(steps_of_table(spec), names, scalars)
    if isinstance(spec, Function) or callable(spec):
        return _compile_call(spec, scalars, ages)
    if hasattr(spec, "iloc"):
        raise ModelError("a data frame must be read first: use readers.read_mortality, read_fertility or read_rate.")
    raise ModelError(
        f"expected a number, an expression, steps or a function, but got {describe(spec)}. "
        "Values by age go in steps: { ages = [0, 5], values = [1, 2] }, or Steps(ages, values) in Python."
    )


def steps_of_table(table: Any, scale: float | str = 1.0, last_holds: bool = False) -> Steps:
    """A table from a reader, which is zero after its last band unless that band is open or `last_holds`."""
    if last_holds or not np.isfinite(table.end):
        return TableSteps(table.ages, table.values, scale, table)
    return TableSteps((*table.ages, table.end), (*table.values, 0.0), scale, table)
