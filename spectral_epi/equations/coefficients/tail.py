"""The age from which no rate depends on age. Everyone older obeys an ordinary differential equation, exactly."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.piecewise import Piecewise

from ...base.errors import ModelError
from ...model.model import compiled_of
from ...model.tree import TIME, Node, evaluate, is_stepwise
from .reference import reference

if TYPE_CHECKING:
    from ..problem import Problem

_log = logging.getLogger(__name__)
_CONSTANT = 2e-15  # a rate that stays this close to its limit, relatively, has reached it
_PAST = 1e-12  # how far past the last break, relatively, a rate is sampled
_LATEST = 0.6  # of the cut-off; a tail that begins later holds too few to be worth having


@dataclass(frozen=True)
class Tail:
    age: float
    rate: float  # at which the stable profile falls from there on

    def lumped_edges(self, edges: Array) -> Array:
        """Those before it, and one panel that holds as many people at a constant density as all later ages do."""
        return np.append(edges[edges < self.age * (1 - _PAST)], [self.age, self.age + 1 / self.rate])


def _sample_ages(problem: Problem, last_break: float, surveys: list[Piecewise]) -> Array:
    """Far beyond the cut-off, and in every piece of the surveys, so in every spike."""
    end = problem.host.end
    middles = [(smooth.edges[1:] + smooth.edges[:-1]) / 2 for smooth in surveys]
    spread = end * np.append(np.geomspace(1e-5, 10, 60), [1e3, 1e6, 1e9])
    return np.unique(np.concatenate([spread, [(last_break or spread[0]) * (1 + _PAST)], *middles]))


def _last_change(values: Array, ages: Array, scale: float, tolerance: float = _CONSTANT) -> float:
    """The first of the `ages` from which `values` (age, ...) stay at their last. Below `scale` they are negligible."""
    size = np.maximum(np.abs(values[-1]), min(np.abs(np.nan_to_num(values)).max(), scale))
    steady = (np.abs(values - values[-1]) <= tolerance * size).reshape(len(ages), -1).all(axis=1)
    return float(np.append(ages, np.inf)[np.flatnonzero(~steady)[-1] + 1]) if not steady.all() else 0.0


def _changes(problem: Problem, parameters: Mapping[str, float], last_break: float) -> Iterator[float]:
    """For each datum that depends on age, an age from which it does not."""
    host, compiled = problem.host, compiled_of(problem.model)
    forces = dict.fromkeys(problem.model.forces, np.array([0.0, 0.37, 41.0]) / host.mean_age)
    for rate in problem.rates:
        tree = rate.term.tree
        if "a" not in tree.names:
            continue
        if not tree.names <= {"a", *parameters, *forces}:
            yield np.inf if rate.smooth else 0.0
            continue
        ages = _sample_ages(problem, last_break, [rate.smooth] if rate.smooth else [])
        if rate is host.deaths and compiled.demography.survival:
            ages = last_break + host.end * np.linspace(0, 4, 400)
            logs = np.log(evaluate(tree, {**parameters, "a": ages}))
            ages, logs = ages[logs > -600], logs[logs > -600]
            yield _last_change(np.diff(logs), ages[:-1], 0.0, 1e-11) if ages[-1] >= host.cutoff else np.inf
            continue
        values = np.broadcast_to(evaluate(tree, {**parameters, **forces, "a": ages[:, None]}), (len(ages), 3))
        change = _last_change(values, ages, 1 / host.mean_age)
        yield change if rate.smooth or change > host.end else 0.0  # the steps are among the breaks
    pairs = zip(compiled.forces, problem.forces, strict=True)
    for kernel, force in {copy.kernel: force for given, force in pairs for copy in given.copies}.items():
        if force.kernel.rough_mixing is not None:
            yield np.inf
        elif isinstance(kernel, Node) and kernel.names & {"a", "b"}:
            if TIME in kernel.names - parameters.keys():
                yield 0.0 if is_stepwise(kernel) else np.inf
                continue
            ages = _sample_ages(problem, last_break, list(force.kernel.slices))
            values = evaluate(kernel, {**parameters, "a": ages[:, None], "b": ages})
            values = np.broadcast_to(values, (len(ages), len(ages)))
            yield from (_last_change(rows, ages, np.inf) for rows in (values, values.T))


def tail_of(problem: Problem, breaks: Array) -> Tail | None:
    """None unless ages are unbounded and every rate becomes constant, here and at neighbouring parameters."""
    host, parameters = problem.host, problem.model.parameters
    if not host.unbounded:
        return None
    if problem.totals:
        parameters = {**parameters, **reference(compiled_of(problem.model), parameters)[1]}
    age = float(breaks[breaks < host.end].max(initial=0.0))
    nearby = {name: 1.001 * value or 1e-3 for name, value in parameters.items()}
    try:
        with np.errstate(all="ignore"):
            smooth = max(_changes(problem, parameters, age), default=0.0)
            if smooth == np.inf or max(_changes(problem, nearby, age), default=0.0) > 1e3 * host.end:
                return None
    except ModelError as error:  # a Python function need not be defined so far out
        _log.debug("no exact tail: %s", error)
        return None
    if smooth > age * (1 + 2 * _PAST):  # a round number, which seldom moves with a parameter
        age = 2 ** (np.ceil(2 * np.log2(smooth)) / 2)
    if age > _LATEST * host.cutoff:
        return None
    if host.deaths is None or compiled_of(problem.model).demography.mortality:
        mortality = float(host.deaths(np.array(host.cutoff))) if host.deaths else 0.0
    else:
        mortality = float(-np.diff(host.log_survival(np.array([age, host.cutoff])))[0] / (host.cutoff - age))
    return Tail(float(age), mortality + host.growth_rate)
