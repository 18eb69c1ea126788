"""With ages, a compartment that depends on tau is written out as the places of its `Clock`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import product
from typing import Any

import numpy as np

from age_operators.arrays import Array

from ...base.errors import ModelError
from ...base.limits import STAGES
from ..clocks import Clock, Coefficient, Stages, Target
from ..compiled import Compiled, PoolFlow, Term
from ..durations import Duration, gamma_shape
from ..tau import TAU
from ..tree import Node, constant, evaluate, substituted, switches, variable

Product = tuple[Node | None, Node | None]  # a factor without tau, and one with it; None is one

_TAME = 4.0  # how many times its greatest value a hazard may reach at negative ages


@dataclass(frozen=True, eq=False)
class Clocked:
    """A clock as it is written out in a model."""

    compartment: int
    clock: Clock
    places: tuple[int, ...]  # in the first cell, if there are strata
    dense: bool
    exits: dict[Target, Term]  # as the user wrote them
    restarts: tuple[Node, ...]  # the rate at which each place sets the clock back, if any flow does

    def serves(self, parameters: Mapping[str, float]) -> bool:
        """Whether it has room for the stages that these values need."""
        return all(own.size < len(self.places) and own.dense <= self.dense for own in stages_at(self.clock, parameters))


def stages_at(clock: Clock, parameters: Mapping[str, float]) -> Iterator[Stages]:
    """For each combination of the values of its parameters by level."""
    by_level = ([x for own, x in parameters.items() if name in (own, own.split(".")[0])] for name in clock.names)
    return (clock.at(tuple(map(float, values))) for values in dict.fromkeys(product(*by_level)))


def _is_erlang(term: Duration, parameters: Mapping[str, float]) -> bool:
    if term.kind != "gamma" or not term.spread.names <= parameters.keys():
        return False
    return (shape := gamma_shape(term, parameters)) == round(shape)


def needing_clocks(compiled: Compiled, parameters: Mapping[str, float]) -> set[int]:
    terms = [(origin, term) for (origin, _), term in compiled.exits.items() if origin is not None]
    terms += [source for force in compiled.forces for source in force.sources.items()]
    found = {origin for origin, term in terms if TAU in term.tree.names}
    durations = [(origin, term) for origin, term in terms if isinstance(term, Duration)]
    found |= {origin for origin, term in durations if (origin, origin) in compiled.flows}
    return found | {origin for origin, term in durations if not _is_erlang(term, parameters)}


def _times(one: Node | None, other: Node | None) -> Node | None:
    return Node("*", (one, other)) if one and other else one or other


def _is_smooth(tree: Node, parameters: set[str]) -> bool:
    """Whether it names only tau and the `parameters`, which may include the age, and cannot jump or kink in age."""
    tables = [node for node in tree.walk() if node.operator in ("table", "call")]
    switching = [*tables, *(node for pair in switches(tree) for node in pair)]
    return tree.names <= {TAU, *parameters} and not any("a" in node.names for node in switching)


def _products(tree: Node, parameters: set[str], key: str) -> list[Product]:
    """The expression as a sum of them."""
    if TAU not in tree.names:
        return [(tree, None)]
    if _is_smooth(tree, parameters):
        return [(None, tree)]
    if tree.operator == "/" and (TAU not in (below := tree.arguments[1]).names or _is_smooth(below, parameters)):
        return _products(Node("*", (tree.arguments[0], Node("**", (below, constant(-1.0))))), parameters, key)
    if tree.operator == "steps" and _is_smooth(Node("+", limits := tree.arguments[: tree.data + 1]), parameters):
        values = tree.arguments[tree.data + 1 :]
        flags = (Node("steps", (*limits, *map(constant, row)), tree.data) for row in np.eye(len(values)))
        return _products(Node("+", tuple(Node("*", pair) for pair in zip(values, flags, strict=True))), parameters, key)
    if tree.operator not in ("+", "*", "negate"):
        raise ModelError(
            "with ages, tau may share a function or a power only with parameters and with an age in which that is "
            "smooth. Keep forces, the time and jumps in age in factors of their own, as in "
            '"foi * between(a, 15, 50) * exp(-tau)".',
            key,
        )
    parts = [_products(argument, parameters, key) for argument in tree.arguments]
    if tree.operator == "+":
        return [pair for part in parts for pair in part]
    first, second = parts if tree.operator == "*" else ([(constant(-1.0), None)], *parts)
    return [(_times(a, c), _times(b, d)) for (a, b), (c, d) in product(first, second)]


def _by_factors(term: Term, parameters: set[str]) -> list[Product]:
    """With the age in factors of its own, if it can be."""
    try:
        return _products(term.tree, parameters, term.key)
    except ModelError:
        return _products(term.tree, parameters | {"a"}, term.key)


def _over_ages(tree: Node, parameters: Mapping[str, float], ages: Array) -> Array:
    """(age, tau), with any one level's value of a parameter by level."""
    values = {name.split(".")[0]: x for name, x in parameters.items()} | {**parameters, "a": ages[:, None]}
    times = abs(ages[-1]) * np.geomspace(1e-4, 1, 9)
    return np.broadcast_to(evaluate(tree, {**values, TAU: times}), (len(ages), len(times)))


def _exit_products(term: Term, parameters: Mapping[str, float], names: set[str], ages: Array) -> list[Product]:
    """Survival is smooth only if its hazard is as tame before birth as after. If not, the age is better a factor."""
    products = []
    for outer, inner in _products(term.tree, names | {"a"}, term.key):
        if inner and "a" in inner.names:
            before, after = (_over_ages(inner, parameters, own) for own in (-ages, ages))
            if outer or not ((before >= 0) & (before <= _TAME * after.max(axis=0))).all():
                products += [(_times(outer, age), rest) for age, rest in _by_factors(Term(term.key, inner), names)]
                continue
        products.append((outer, inner))
    return products


def _checked_duration(term: Duration, parameters: set[str]) -> Duration:
    """Its mean is that at entry."""
    mean = substituted(term.mean, TAU, constant(0.0))
    if not _is_smooth(mean, parameters | {"a"}) or (term.kind == "fixed" and "a" in mean.names):
        allowed = "parameters" if term.kind == "fixed" else "parameters, and smoothly on the age at entry"
        raise ModelError(
            f"the mean of this {term.kind} duration may depend only on {allowed}. That of a gamma of whole shape may "
            "depend in any way on the age `a` and the time.",
            f"{term.key}.mean",
        )
    return replace(term, mean=mean, tree=Node("/", (constant(1.0), mean)))


def _sum(key: str, trees: list[Node]) -> Term:
    signed = any(node.operator == "stage" for tree in trees for node in tree.walk())
    return Term(key, reduce(lambda one, other: Node("+", (one, other)), trees), signed=signed)


def with_clock(
    compiled: Compiled, origin: int, first: int, parameters: Mapping[str, float], effort: int
) -> tuple[Clocked, dict[PoolFlow, Term], list[dict[int, Term]]]:
    """The flows out of its places, which go on from number `first`, and their weights in each force."""
    names = {name.split(".")[0] for name in parameters} | set(parameters)
    exits = {target: term for (source, target), term in compiled.exits.items() if source == origin}
    ages = np.linspace(0, min(compiled.demography.max_age, 1e6), 201)
    for outcome in compiled.outcomes.values():
        if (origin, origin) in outcome.flows:
            raise ModelError("an outcome cannot count a flow that only sets the clock back.", exits[origin].key)
    hazards: list[tuple[Target, Term]] = []
    driven: list[tuple[Target, Node, Term]] = []
    even: list[tuple[Target, Node]] = []
    for target, term in exits.items():
        if isinstance(term, Duration):
            hazards.append((target, _checked_duration(term, names)))
            continue
        for outer, inner in _exit_products(term, parameters, names, ages):
            if inner is None:
                even.append((target, outer or constant(1.0)))
            elif outer is None:
                hazards.append((target, Term(term.key, inner)))
            else:
                driven.append((target, outer, Term(term.key, inner)))
    if len(fixed := [term for _, term in hazards if isinstance(term, Duration) and term.kind == "fixed"]) > 1:
        raise ModelError("only the shorter of two fixed durations would ever end. Remove the other.", fixed[1].key)
    given = [force.sources.get(origin) for force in compiled.forces]
    weights = [
        [(outer, inner and Term(term.key, inner)) for outer, inner in _by_factors(term, names)] if term else []
        for term in given
    ]
    in_tau = tuple(inner for own in weights for _, inner in own if inner)
    multiples = tuple(
        float(np.nan_to_num(_over_ages(outer, parameters, ages).max(), posinf=0))
        if outer.names <= {"a", *names}
        else 0.0
        for _, outer, _ in driven
    )
    clock = Clock(
        tuple(hazards), tuple(inner for _, _, inner in driven), multiples, in_tau, compiled.demography.max_age, effort
    )
    key = clock.terms[0].key
    if clock.by_age and clock.max_age == float("inf"):
        key = next(term.key for term in clock.terms if "a" in term.tree.names)
        raise ModelError("a rate that depends on both age and tau needs a finite population.max_age. Give one.", key)
    every = list(stages_at(clock, parameters))
    size, dense = max(own.size for own in every), any(own.dense for own in every)
    if first + size > STAGES:
        raise ModelError(f"the times since entry need more than {STAGES} stages in all. Use fewer jumps.", key)
    places, arguments = (
        (origin, *range(first, first + size)),
        tuple(map(variable, (*clock.names, *"a"[: clock.by_age]))),
    )

    def entry(part: Any, *index: int) -> Node:
        return Node("stage", arguments, Coefficient(clock, size, part, index))

    trees: dict[PoolFlow, list[Node]] = {}
    restarts = []
    for k, place in enumerate(places):
        leaving = [*even, *((target, entry(("exit", target), k)) for target in dict(hazards))]
        leaving += [(to, Node("*", (outer, entry(("exit", inner), k)))) for to, outer, inner in driven if k < size]
        if origin in exits:
            restarts.append(_sum(key, [constant(0.0), *(tree for to, tree in leaving if to == origin)]).tree)
        if k < size:
            leaving += [(to, entry(None, i, k)) for i, to in enumerate(places) if dense or abs(i - k) < 2 or i == size]
            for _, outer, inner in driven:
                leaving += [(to, Node("*", (outer, entry(inner, i, k)))) for i, to in enumerate(places)]
        for target, tree in leaving:
            if target != place:
                trees.setdefault((place, target), []).append(tree)
    keys = {target: term.key for target, term in exits.items()}
    flows = {pair: _sum(keys.get(pair[1], key), own) for pair, own in trees.items()}
    sources = [
        {
            place: _sum(term.key, [_times(outer, inner and entry(inner, k)) or constant(1.0) for outer, inner in own])
            for k, place in enumerate(places)
        }
        if term
        else {}
        for term, own in zip(given, weights, strict=True)
    ]
    return Clocked(origin, clock, places, dense, exits, tuple(restarts)), flows, sources


@lru_cache(maxsize=4096)
def roughened(tree: Node) -> Node:
    """With the coefficients of the clocks' rough equations."""
    if tree.operator == "stage":
        return replace(tree, data=replace(tree.data, rough=True))
    return replace(tree, arguments=tuple(map(roughened, tree.arguments))) if tree.arguments else tree
