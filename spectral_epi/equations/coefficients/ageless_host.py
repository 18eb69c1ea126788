"""A host without chronological age. Its mesh is in tau, the time since entering a compartment."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from age_operators.arrays import Array

from ...base.errors import ModelError
from ...model.compiled import Compiled, Term
from ...model.durations import Duration, moments
from ...model.tree import evaluate
from .host import Host
from .rates import bind_rate, scalar
from .stays import Exits, levelled, stay_of


@dataclass(frozen=True, eq=False)
class AgelessHost(Host):
    """As a function of tau its profile is even: each compartment has its own, in `Space.profiles`."""

    mortality: float = 0.0  # with fertility it includes the growth rate, by which newborns dilute the others
    longest_stay: float = 1.0  # on average, of those that end without a force
    ages: ClassVar[bool] = False

    @property
    def closed(self) -> bool:
        return not self.mortality

    @property
    def span(self) -> float:
        return max(self.end, 1.5 * self.mean_age)

    @property
    def brisk_rate(self) -> float:
        return max(1 / self.mean_age, *(1 / stay.mean for stay in self.stays.values()), 0.0)

    @cached_property
    def size(self) -> float:
        return 1.0 if self.closed else 1 / self.mortality

    @cached_property
    def mean_age(self) -> float:
        """The slowest time scale."""
        return self.longest_stay if self.closed else 1 / self.mortality

    def death_rate(self, ages: Array) -> Array:
        return np.full(np.shape(ages), self.mortality - self.growth_rate)

    def profile(self, ages: Array) -> Array:
        return np.full(np.shape(ages), 1 / self.end)


def _leaving_rate(exits: Exits, parameters: Mapping[str, float]) -> float:
    values = (evaluate(term.tree, {**dict.fromkeys(term.tree.names, 0.0), **parameters}) for _, term in exits)
    return float(sum(values))


def without_ages(compiled: Compiled, parameters: Mapping[str, float], effort: int) -> tuple[AgelessHost, Compiled]:
    """The host, and the model with each rate constant past the end of its compartment's stay."""
    demography = compiled.demography
    mortality = scalar(demography.mortality, parameters) if demography.mortality else 0.0
    births = scalar(demography.births, parameters) if demography.births else 1.0
    if demography.births and not (births and mortality):
        raise ModelError(
            "the population " + ("grows without limit" if births else "has no births") + ". Give positive births and "
            "mortality, or for a closed population leave out both.",
            "population.mortality" if births else "population.births",
        )
    growth = 0.0
    if demography.fertility and not demography.births:
        if not (fertility := scalar(demography.fertility, parameters)):
            raise ModelError("nobody gives birth. Give a positive fertility.", demography.fertility.key)
        growth, mortality = fertility - mortality, fertility
    every = compiled.exits.items()
    exits = [tuple((to, term) for (origin, to), term in every if origin == i) for i in range(len(compiled.infected))]
    stays = {}
    for i in compiled.by_tau:
        sources = tuple(force.sources[i] for force in compiled.forces if i in force.sources)
        stays[i] = stay_of(exits[i], sources, parameters, mortality, effort)
    rates = [1 / stays[i].mean if i in stays else _leaving_rate(own, parameters) for i, own in enumerate(exits)]
    longest = 1 / min((rate for rate in rates if 0 < rate < np.inf), default=1.0)
    end = max((stay.end * (1.25 if stay.has_tail else 1) for stay in stays.values()), default=longest)
    edges = np.unique(np.concatenate([[0, end], *(stay.breaks for stay in stays.values())]))
    host = AgelessHost(end, end, births, edges, mortality=mortality, stays=stays, longest_stay=longest)
    if demography.fertility:
        host = replace(host, fertility=bind_rate(demography.fertility, parameters, end, True), growth_rate=growth)

    def on_mesh(origin: int, term: Term) -> Term:
        return levelled(term, stays[origin].end, stays[origin].beyond) if "a" in term.tree.names else term

    def all_on_mesh(terms: Mapping[int, Term]) -> dict[int, Term]:
        return {origin: on_mesh(origin, term) for origin, term in terms.items()}

    return host, replace(
        compiled,
        flows={pair: on_mesh(pair[0], term) for pair, term in compiled.flows.items()},
        excess_mortality=all_on_mesh(compiled.excess_mortality),
        forces=tuple(replace(force, sources=all_on_mesh(force.sources)) for force in compiled.forces),
    )


def check_durations(compiled: Compiled, parameters: Mapping[str, float]) -> None:
    """Those of hidden stages, so that a mean of zero is not reported as an infinite rate."""
    for term in compiled.terms:
        if isinstance(term, Duration) and term.mean.names <= set(parameters):
            moments(term, parameters)


@contextmanager
def worded_for(compiled: Compiled) -> Iterator[None]:
    """Rates are checked as functions of age. In a model without ages, the errors are made to speak of tau."""
    try:
        yield
    except ModelError as error:
        if compiled.demography.ages:
            raise
        problem = error.problem
        if not any(term.key == error.key and "a" in term.tree.names for term in compiled.terms):
            problem = re.sub(r" at age [-+.\de]*\d", "", problem)
        problem = re.sub(r"\bage (?=\d)", "tau = ", problem).replace("a**", "tau**")
        problem = problem.replace("survives birth", "stays at all").replace(", or give survival instead", "")
        raise ModelError(problem, error.key, error.file) from None
