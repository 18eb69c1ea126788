"""The rates among the places of a clock, and out of them, as series in age.

The number of people and every flux are integrals of w, so they are linear in the stages. One last place holds the
difference between that number and the sum of the stages. So the places add up to the compartment, people enter at the
first, and an exit that does not depend on tau acts alike on all.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from age_operators.arrays import Array

from ..base.errors import ModelError
from .clocks import Clock, Level, Stages, chebyshev_series

# The last place is brought to its value at this many times the mean rate of leaving. Where there are polynomials it
# is slower than their modes, which oscillate: searches begin at the slowest mode, and would have to resolve that.
_RELAXATION = {False: 8.0, True: 1.5}


def _series(stages: Stages, values: Array, rough: bool) -> Array:
    """Chebyshev's, from values at the ages."""
    if not stages.clock.by_age:
        return values
    series, terms = chebyshev_series(values), len(values)
    sizes = np.abs(series).reshape(terms, -1).max(axis=1)
    count = np.flatnonzero(sizes >= 1e-14 * sizes.max())[-1] + 1
    return series * (np.arange(terms) < min(count, terms - 4 * rough)).reshape(-1, *[1] * (series.ndim - 1))


def _people(stages: Stages, rough: bool) -> Array:
    """The series of the row that gives their number from the stages."""
    people = _series(stages, stages.line.integrals(stages.samples[0], rough), rough)
    people[:, 0] = np.arange(len(people)) == 0  # whoever enters counts once, so nothing disturbs the last place
    return people


def people_at(stages: Stages, ages: Array, rough: bool) -> Array:
    """That row (..., stage) at some ages."""
    series = _people(stages, rough)
    return chebyshev.chebvander(2 * ages / stages.clock.max_age - 1, len(series) - 1) @ series


def _chain(stages: Stages, rough: bool, shared: bool) -> tuple[Array, Array]:
    """The series of the rates among the stages, and of the row that gives the number of people.

    If survival is c(e) exp(A tau) e_1 for entry at the age e, it is also e_1 exp(A^T tau) c(e). So a `gated` clock
    has x' = A^T x + c(a) j, which needs no survival for entry before birth. All enter at one place y, with
    y' = j - rate y, and the others hold x - c y.
    """
    matrix, people = stages.line.matrix(shared and stages.dense), _people(stages, rough)
    if stages.varying:
        return np.multiply.outer(stages.varying.series, matrix), people
    if not stages.clock.gated:
        return matrix[None], people
    chain, rate = np.zeros((len(people), stages.size, stages.size)), _RELAXATION[False] / stages.mean
    chain[0, 0, 0], chain[0, 1:, 1:], chain[:, 1:, 0] = -rate, matrix.T, people @ matrix + rate * people
    chain[:-1, 1:, 0] -= chebyshev.chebder(people, scl=2 / stages.clock.max_age)
    return chain, np.outer(np.arange(len(people)) == 0, np.arange(stages.size) < 2).astype(float)


@lru_cache(maxsize=64)
def _table(stages: Stages, size: int, level: Level) -> dict[Any, Array]:
    """For `size` stages, of which some may be idle, and the last place: series in age of the rates and weights.

    Under None are the rates (to, from) among the places; under ("exit", target) those of the hazards; under a
    weight's term its values; and for a factor, under its term the rates among the places, and under
    ("exit", term) those of leaving.
    """
    if level == "shared" and stages.dense and not stages.clock.resolution.comparable:
        level = "fine"
    stages, rough, shared = stages.at_level(level), level != "fine", level == "shared"
    (survival, rates), line, clock, own = stages.samples, stages.line, stages.clock, stages.size
    relaxation = _RELAXATION[stages.dense] / stages.mean

    def row(data: Array) -> Array:
        return np.pad(_series(stages, line.integrals(survival * data, rough), rough), ((0, 0), (0, size + 1 - own)))

    def among(matrix: Array, leaving: Array) -> Array:
        """The last place takes whatever makes the people balance."""
        whole = np.zeros((len(stages.ages), size + 1, size + 1))
        whole[: len(matrix), :own, :own] = matrix
        whole[:, -1] = -whole.sum(axis=1) - leaving
        return whole

    table: dict[Any, Array] = {term: row(rates[term]) for term in clock.weights}
    for term in clock.factors:
        table["exit", term] = row(rates[term])
        table[term] = among(-_series(stages, line.product(rates[term], rough), rough), table["exit", term])
    matrix, people = _chain(stages, rough, shared)
    people = np.pad(people, ((0, 0), (0, size + 1 - own)))
    leaving = np.zeros(people.shape)
    if clock.hazards:
        leaving -= relaxation * people
        leaving[0] += relaxation
        leaving[:, :own] -= people[:, :own] @ matrix[0]
        leaving[1 : len(matrix), :own] -= people[0, :own] @ matrix[1:]  # only one of the two depends on age
        if clock.by_age:
            leaving[:-1] -= chebyshev.chebder(people, scl=2 / clock.max_age)
        others = {("exit", target): row(rates[target]) for target, _ in clock.hazards if target != clock.main}
        table |= {**others, ("exit", clock.main): leaving - sum(others.values())}
    table[None] = among(matrix, leaving)
    table[None][0, -1, own:-1] += relaxation * (not clock.hazards)
    return table


@dataclass(frozen=True, eq=False)
class Coefficient:
    """One entry of a `_table`, as a function of the clock's parameters and then, if it matters, of age."""

    clock: Clock
    size: int
    key: Any
    index: tuple[int, ...]
    level: Level = "fine"

    def __call__(self, *arguments: Array) -> Array:
        clock = self.clock
        stages = clock.at(tuple(map(float, arguments[: len(clock.names)])))
        if stages.size > self.size:
            raise ModelError("at these values it needs more stages. Build the model with them.", clock.terms[0].key)
        series = _table(stages, self.size, self.level)[self.key].T[self.index[::-1]]
        if not clock.by_age:
            return series[0]
        return chebyshev.chebval(
            2 * arguments[-1] / clock.max_age - 1, series[: series.nonzero()[0].max(initial=0) + 1]
        )
