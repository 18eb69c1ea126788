"""With ages, a compartment that depends on tau is written out as the places of its `Clock`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import product
from typing import Any

import numpy as np

from ...base.errors import ModelError
from ...base.limits import STAGES
from ..clocks import Clock, Level, Resolution, Stages, Target
from ..compiled import Compiled, PoolFlow, Term
from ..durations import Duration, gamma_shape
from ..products import by_factors, exit_products, is_smooth, multiplied, over_ages
from ..stage_rates import Coefficient
from ..tau import TAU
from ..tree import Node, constant, evaluate, substituted, variable
from .cohorts import Cohorts, cohorts_of, flows_of, periods_of, rates_of


@dataclass(frozen=True, eq=False)
class Clocked:
    """A clock as it is written out in a model."""

    compartment: int
    clock: Clock
    places: tuple[int, ...]  # in the first cell, if there are strata
    dense: bool
    exits: dict[Target, Term]  # as the user wrote them
    restarts: tuple[Node, ...]  # the rate at which each place sets the clock back, if any flow does

    weights: tuple[Term, ...]  # as a source, as the user wrote them
    cohorts: Cohorts
    period: Term | None

    def check(self, parameters: Mapping[str, float]) -> None:
        """Of the whole rates, since their parts may have either sign. A force is tried at zero and at one."""
        values = {name.split(".")[0]: x for name, x in parameters.items()} | dict(parameters)
        mean = min(own.mean for own in stages_at(self.clock, parameters))
        times, end = mean * np.geomspace(1e-3, 1, 40), min(self.clock.max_age, 1e3 * mean)
        ages = times + np.linspace(0, 1, 60, endpoint=False)[:, None] * np.maximum(end - times, 0)
        for term in (*self.exits.values(), *self.weights):
            if not isinstance(term, Duration):
                trials = dict.fromkeys(term.tree.names, np.arange(2.0)[:, None, None])
                rates = evaluate(term.tree, {**trials, **values, "a": ages, TAU: times})
                if rates.min() < -1e-12 * rates.max():
                    raise ModelError(f"it falls to {rates.min():.6g}. It must be finite and not negative.", term.key)

    def serves(self, parameters: Mapping[str, float]) -> bool:
        """Whether it has room for the stages and the cohorts that these values need."""
        if (end := self.cohorts.end) and any(
            len(own) != periods_of(end[1], self.period, parameters) for own in self.cohorts.by_time.values()
        ):
            return False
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


def _checked_duration(term: Duration, parameters: set[str]) -> Duration:
    """Its mean is that at entry."""
    mean = substituted(term.mean, TAU, constant(0.0))
    if not is_smooth(mean, parameters | {"a"}):
        raise ModelError(
            f"the mean of this {term.kind} duration may depend only on parameters, and smoothly on the age at entry. "
            "For steps, give each range of ages at entry a compartment of its own. The mean of a gamma of whole shape "
            "may depend in any way on the age `a` and the time.",
            f"{term.key}.mean",
        )
    return replace(term, mean=mean, tree=Node("/", (constant(1.0), mean)))


def _sum(key: str, trees: list[Node]) -> Term:
    signed = any(node.operator == "stage" for tree in trees for node in tree.walk())
    return Term(key, reduce(lambda one, other: Node("+", (one, other)), trees), signed=signed)


def with_clock(
    compiled: Compiled, origin: int, first: int, parameters: Mapping[str, float], resolution: Resolution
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
        for outer, inner in exit_products(term, parameters, names, ages):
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
        [(outer, inner and Term(term.key, inner)) for outer, inner in by_factors(term, names)] if term else []
        for term in given
    ]
    in_tau = tuple(inner for own in weights for _, inner in own if inner)
    multiples = tuple(
        float(np.nan_to_num(over_ages(outer, parameters, ages).max(), posinf=0))
        if outer.names <= {"a", *names}
        else 0.0
        for _, outer, _ in driven
    )
    clock = Clock(
        tuple(hazards),
        tuple(inner for _, _, inner in driven),
        multiples,
        in_tau,
        compiled.demography.max_age,
        resolution,
    )
    key = clock.terms[0].key
    if clock.by_age and clock.max_age == float("inf"):
        key = next(term.key for term in clock.terms if "a" in term.tree.names)
        raise ModelError("a rate that depends on both age and tau needs a finite population.max_age. Give one.", key)
    if fixed and "a" in fixed[0].tree.names and not clock.by_entry:
        raise ModelError(
            "where a fixed duration depends on the age at entry, nothing else in its compartment may depend on tau. "
            "Give it a constant mean, or another distribution.",
            fixed[0].key,
        )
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

    jumps = dense or bool(fixed)
    cohorts = cohorts_of(compiled, clock, origin, first + size, parameters) if jumps else Cohorts({}, {}, None)
    trees: dict[PoolFlow, list[Node]] = {pair: [rate] for pair, rate in flows_of(cohorts, exits).items()}
    restarts, whole = [], dense and resolution.comparable
    for k, place in enumerate(places):
        leaving = [*even, *((target, entry(("exit", target), k)) for target in dict(hazards))]
        leaving += [(to, Node("*", (outer, entry(("exit", inner), k)))) for to, outer, inner in driven if k < size]
        if origin in exits:
            restarts.append(_sum(key, [constant(0.0), *(tree for to, tree in leaving if to == origin)]).tree)
        if k < size:
            to_all = whole or (clock.gated and not k)
            leaving += [(to, entry(None, i, k)) for i, to in enumerate(places) if to_all or abs(i - k) < 2 or i == size]
            for _, scale, factor in driven:
                leaving += [(to, Node("*", (scale, entry(factor, i, k)))) for i, to in enumerate(places)]
        for target, tree in leaving:
            if target != place:
                trees.setdefault((place, target), []).append(tree)
    keys = {target: term.key for target, term in exits.items()}
    flows = {pair: _sum(keys.get(pair[1], key), own) for pair, own in trees.items()}
    sources = [
        {
            place: _sum(
                term.key,
                [multiplied(outer, entry(inner, k) if inner else None) or constant(1.0) for outer, inner in own],
            )
            for k, place in enumerate(places)
        }
        | {place: Term(term.key, rate) for place, rate in rates_of(cohorts, term).items()}
        if term
        else {}
        for term, own in zip(given, weights, strict=True)
    ]
    clocked = Clocked(
        origin, clock, places, dense, exits, tuple(restarts), tuple(filter(None, given)), cohorts, compiled.period
    )
    clocked.check(parameters)
    return clocked, flows, sources


@lru_cache(maxsize=4096)
def roughened(tree: Node, level: Level) -> Node:
    """With the coefficients of the clocks' rough equations."""
    if tree.operator == "stage":
        return replace(tree, data=replace(tree.data, level=level))
    return replace(tree, arguments=tuple(roughened(own, level) for own in tree.arguments)) if tree.arguments else tree
