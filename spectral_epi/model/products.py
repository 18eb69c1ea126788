"""A rate as a sum of products, each of a smooth function of tau and of a factor that has no tau."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from age_operators.arrays import Array

from ..base.errors import ModelError
from .compiled import Term
from .tau import TAU
from .tree import Node, constant, evaluate, switches

Product = tuple[Node | None, Node | None]  # a factor without tau, and one with it; None is one

_TAME = 4.0  # how many times its greatest value a hazard may reach for those who would have entered before birth


def multiplied(one: Node | None, other: Node | None) -> Node | None:
    return Node("*", (one, other)) if one and other else one or other


def is_smooth(tree: Node, parameters: set[str]) -> bool:
    """Whether it names only tau and the `parameters`, which may include the age, and cannot jump or kink in age."""
    tables = [node for node in tree.walk() if node.operator in ("table", "call")]
    switching = [*tables, *(node for pair in switches(tree) for node in pair)]
    return tree.names <= {TAU, *parameters} and not any("a" in node.names for node in switching)


def _summands(tree: Node) -> list[Node]:
    return [part for argument in tree.arguments for part in _summands(argument)] if tree.operator == "+" else [tree]


def _products(tree: Node, parameters: set[str], key: str) -> list[Product]:
    """The expression as a sum of them."""
    if TAU not in tree.names:
        return [(tree, None)]
    if is_smooth(tree, parameters):
        return [(None, tree)]
    if tree.operator == "/" and (TAU not in (below := tree.arguments[1]).names or is_smooth(below, parameters)):
        return _products(Node("*", (tree.arguments[0], Node("**", (below, constant(-1.0))))), parameters, key)
    if tree.operator == "steps" and is_smooth(Node("+", limits := tree.arguments[: tree.data + 1]), parameters):
        values = tree.arguments[tree.data + 1 :]
        flags = (Node("steps", (*limits, *map(constant, row)), tree.data) for row in np.eye(len(values)))
        pairs = [pair for pair in zip(values, flags, strict=True) if pair[0].names or evaluate(pair[0], {})]
        return _products(Node("+", tuple(Node("*", pair) for pair in pairs)), parameters, key)
    if tree.operator not in ("+", "*", "negate"):
        raise ModelError(
            "with ages, tau may share a function or a power only with parameters and with an age in which that is "
            "smooth. Keep forces, the time and jumps in age in factors of their own, as in "
            '"foi * between(a, 15, 50) * exp(-tau)".',
            key,
        )
    if tree.operator == "+":  # the smooth terms stay together, as some of them may be negative
        smooth = [part for part in _summands(tree) if is_smooth(part, parameters)]
        terms = [part for part in _summands(tree) if part not in smooth] + (
            [Node("+", tuple(smooth))] if smooth else []
        )
        return [pair for term in terms for pair in _products(term, parameters, key)]
    parts = [_products(argument, parameters, key) for argument in tree.arguments]
    minus: list[Product] = [(constant(-1.0), None)]
    first, second = parts if tree.operator == "*" else [minus, *parts]
    return [(multiplied(a, c), multiplied(b, d)) for (a, b), (c, d) in product(first, second)]


def by_factors(term: Term, parameters: set[str]) -> list[Product]:
    """With the age in factors of its own, if it can be."""
    try:
        return _products(term.tree, parameters, term.key)
    except ModelError:
        return _products(term.tree, parameters | {"a"}, term.key)


def over_ages(tree: Node, parameters: Mapping[str, float], ages: Array) -> Array:
    """(age at entry, tau), with any one level's value of a parameter by level."""
    values = {name.split(".")[0]: x for name, x in parameters.items()} | dict(parameters)
    times = abs(ages[-1]) * np.geomspace(1e-4, 1, 9)
    sampled = evaluate(tree, {**values, "a": ages[:, None] + times, TAU: times})
    return np.broadcast_to(sampled, (len(ages), len(times)))


def exit_products(term: Term, parameters: Mapping[str, float], names: set[str], ages: Array) -> list[Product]:
    """Survival is smooth only if its hazard is as tame before birth as after. If not, the age is better a factor."""
    products = []
    for outer, inner in _products(term.tree, names | {"a"}, term.key):
        if inner and "a" in inner.names:
            before, after = (over_ages(inner, parameters, own) for own in (-ages, ages))
            if outer or not ((before >= 0) & (before <= _TAME * after.max(axis=0))).all():
                products += [(multiplied(outer, age), rest) for age, rest in by_factors(Term(term.key, inner), names)]
                continue
        products.append((outer, inner))
    return products
