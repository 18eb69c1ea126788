"""Expression trees: their values and exact derivatives. Every kind of rate is compiled to one."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import Any

import numpy as np

from ..base.errors import ModelError

TIME = "time t"  # the name of the time in trees, which no parameter can have

_SMOOTH: dict[str, tuple[Callable[[Any], Any], Callable[[Any, Any], Any]]] = {  # value; slope from argument and value
    "exp": (np.exp, lambda x, y: y),
    "log": (np.log, lambda x, y: 1 / x),
    "sqrt": (np.sqrt, lambda x, y: 0.5 / y),
    "sin": (np.sin, lambda x, y: np.cos(x)),
    "cos": (np.cos, lambda x, y: -np.sin(x)),
    "tanh": (np.tanh, lambda x, y: 1 - y * y),
    "abs": (np.abs, lambda x, y: np.where(x < 0, -1.0, 1.0)),
}
ARITIES = dict.fromkeys(_SMOOTH, (1, 1)) | {"min": (2, 20), "max": (2, 20), "between": (3, 3)}


@dataclass(frozen=True, eq=False)
class Node:
    """`operator` is an arithmetic one, a function, or one of these, with `data` as shown:

    number: its value.  name: the name.  call: a Python function of the arguments' values.
    stage: the same, for a coefficient of a clock's stages, which gives the same value whenever it is called.
    steps: how many steps; the arguments are the age, the steps' ages and their values.
    table: (ages, values), which is steps with only numbers in it; the argument is the age.
    knots: (times, values), between which it is linear; the argument is the time.
    """

    operator: str
    arguments: tuple[Node, ...] = ()
    data: Any = None

    @cached_property
    def names(self) -> frozenset[str]:
        if self.operator == "name":
            return frozenset([self.data])
        return frozenset().union(*(argument.names for argument in self.arguments))

    @cached_property
    def interpolated_at(self) -> tuple[float, ...]:
        """If it is a sum that is linear in time between the values of its terms, their times."""
        hats = [own.arguments[0] for own in self.arguments if own.operator == "*"]
        if len(hats) < len(self.arguments) or any(hat.operator != "knots" for hat in hats):
            return ()
        times, rows = hats[0].data[0], np.eye(len(hats)).tolist()
        return times if all(hat.data == (times, tuple(row)) for hat, row in zip(hats, rows, strict=True)) else ()

    def walk(self) -> Iterator[Node]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()


def constant(value: float) -> Node:
    return Node("number", data=np.float64(value))


def variable(name: str) -> Node:
    return Node("name", data=name)


def difference(one: Node, other: Node) -> Node:
    return Node("+", (one, Node("negate", (other,))))


def product_of(factors: Iterable[Node]) -> Node:
    first, *others = [*factors] or [constant(1.0)]
    return reduce(lambda one, other: Node("*", (one, other)), others, first)


def factors_of(tree: Node) -> list[Node]:
    if tree.operator == "*":
        return [factor for argument in tree.arguments for factor in factors_of(argument)]
    if tree.operator == "/":
        return [*factors_of(tree.arguments[0]), Node("/", (constant(1.0), tree.arguments[1]))]
    return [tree]


def substituted(node: Node, name: str, other: Node) -> Node:
    """The expression with `other` in place of a variable."""
    if name not in node.names:
        return node
    if node.operator == "name":
        return other
    return Node(node.operator, tuple(substituted(argument, name, other) for argument in node.arguments), node.data)


def _choose(age: Any, limits: list[Any], values: list[Any]) -> Any:
    if np.any(np.diff(limits) < 0):
        raise ModelError(f"the ages {[float(limit) for limit in limits]} decrease. Put them in order.")
    result = np.zeros(np.shape(age))
    for limit, value in zip(limits, values, strict=True):
        result = np.where(age >= limit, value, result)
    return result


def _combine(node: Node, x: list[Any]) -> Any:
    match node.operator:
        case "+":
            return reduce(np.add, x)
        case "*":  # zero times anything is zero, so that between() can mask a formula outside its range
            product = x[0] * x[1]
            return np.where((x[0] == 0) | (x[1] == 0), 0.0, product) if np.isnan(product).any() else product
        case "/":
            return x[0] / x[1]
        case "**":
            return x[0] ** x[1]
        case "negate":
            return -x[0]
        case "min" | "max":
            return reduce(np.minimum if node.operator == "min" else np.maximum, x)
        case "between":
            return np.where((x[1] <= x[0]) & (x[0] < x[2]), 1.0, 0.0)
        case "table":
            return np.append(0.0, node.data[1])[np.searchsorted(node.data[0], x[0], side="right")]
        case "knots":
            return np.interp(x[0], *node.data)
        case "steps":
            return _choose(x[0], x[1 : node.data + 1], x[node.data + 1 :])
        case "call" | "stage":
            return node.data(*x)
    return _SMOOTH[node.operator][0](x[0])


def _evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    if node.operator == "number":
        return node.data
    if node.operator == "name":
        return np.asarray(values[node.data], dtype=float)
    if node.operator == "+" and (times := node.interpolated_at):  # of many years' tables, few count at one time
        now = np.asarray(values[TIME])
        first, last = bisect_right(times, now.min(initial=np.inf)), bisect_left(times, now.max(initial=-np.inf))
        terms = node.arguments[max(first - 1, 0) : last + 1] or node.arguments
        return reduce(np.add, [_evaluate(term, values) for term in terms])
    if node.operator == "*" and node.arguments[0].operator == "knots":
        weight = _evaluate(node.arguments[0], values)
        return weight * _evaluate(node.arguments[1], values) if weight.any() else np.float64(0.0)
    return _combine(node, [_evaluate(argument, values) for argument in node.arguments])


@np.errstate(all="ignore")
def evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    return _evaluate(node, values)


def _differentiate(node: Node, values: Mapping[str, Any], name: str) -> tuple[Any, Any]:
    if name not in node.names or node.operator == "name":
        return _evaluate(node, values), float(name in node.names)
    x, d = map(list, zip(*(_differentiate(argument, values, name) for argument in node.arguments), strict=True))
    y = _combine(node, x)
    match node.operator:
        case "+" | "negate":
            return y, _combine(node, d)
        case "*":
            return y, _combine(node, [d[0], x[1]]) + _combine(node, [x[0], d[1]])
        case "/":
            return y, (d[0] - y * d[1]) / x[1]
        case "**":
            slope = x[1] * x[0] ** (x[1] - 1) * d[0] if name in node.arguments[0].names else 0.0
            return y, slope + (y * np.log(x[0]) * d[1] if name in node.arguments[1].names else 0.0)
        case "min" | "max":  # at a tie, the slope as the variable grows
            losing = np.inf if node.operator == "min" else -np.inf
            return y, _combine(node, [np.where(value == y, slope, losing) for value, slope in zip(x, d, strict=True)])
        case "between":
            return y, 0.0
        case "steps":
            return y, _combine(node, x[: node.data + 1] + d[node.data + 1 :])
    return y, _SMOOTH[node.operator][1](x[0], y) * d[0]


@np.errstate(all="ignore")
def differentiate(node: Node, values: Mapping[str, Any], name: str) -> tuple[Any, Any]:
    """The value, and the derivative with respect to `name`."""
    return _differentiate(node, values, name)


def switches(node: Node) -> Iterator[tuple[Node, Node]]:
    """Pairs of expressions such that `node` jumps or kinks where they cross, apart from the jumps of tables."""
    for part in node.walk():
        x = part.arguments
        match part.operator:
            case "abs":
                yield x[0], constant(0.0)
            case "min" | "max":
                yield from combinations(x, 2)
            case "between":
                yield from ((x[0], limit) for limit in x[1:])
            case "steps":
                yield from ((x[0], limit) for limit in x[1 : part.data + 1])


def limits_of(node: Node, name: str, values: Mapping[str, Any]) -> list[float]:
    """The numbers with which the expression compares a variable: where its steps begin, and its windows end."""
    found = [
        float(evaluate(limit, values))
        for part, limit in switches(node)
        if part.operator == "name" and part.data == name and limit.names <= values.keys() - {name}
    ]
    tables = [part for part in node.walk() if part.operator == "table" and name in part.names]
    return found + [float(limit) for table in tables for limit in table.data[0]]


def is_stepwise(node: Node) -> bool:
    """Whether the expression is constant in age between its jumps."""
    if node.operator in ("between", "table") or not node.names & {"a", "b"}:
        return True
    arguments = node.arguments[node.data + 1 :] if node.operator == "steps" else node.arguments
    return node.operator != "name" and all(map(is_stepwise, arguments))
