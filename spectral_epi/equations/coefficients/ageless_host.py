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
from .rates import scalar
from .stays import stay_of


@dataclass(frozen=True, eq=False)
class AgelessHost(Host):
    """As a function of tau its profile is even: each compartment has its own, in `Space.profiles`."""

    mortality: float = 0.0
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

    def profile(self, ages: Array) -> Array:
        return np.full(np.shape(ages), 1 / self.end)


def _exits(compiled: Compiled) -> dict[int, dict[int | None, Term]]:
    exits: dict[int, dict[int | None, Term]] = {i: {} for i in range(len(compiled.infected))}
    for (origin, target), term in compiled.flows.items():
        exits[origin][target] = term
    for origin, term in compiled.excess_mortality.items():
        exits[origin][None] = term
    return exits


def _leaving_rate(exits: Mapping[int | None, Term], parameters: Mapping[str, float]) -> float:
    values = (evaluate(term.tree, {**dict.fromkeys(term.tree.names, 0.0), **parameters}) for term in exits.values())
    return float(sum(values))


def without_ages(compiled: Compiled, parameters: Mapping[str, float], effort: int) -> tuple[AgelessHost, Compiled]:
    """The host, and the model with each rate constant past the end of its compartment's stay."""
    demography, exits = compiled.demography, _exits(compiled)
    mortality = scalar(demography.mortality, parameters) if demography.mortality else 0.0
    births = scalar(demography.births, parameters) if demography.births else 1.0
    if demography.births and not (births and mortality):
        raise ModelError(
            "the population " + ("grows without limit" if births else "has no births") + ". Give positive births and "
            "mortality, or for a closed population leave out both.",
            "population.mortality" if births else "population.births",
        )
    stays = {}
    for i in compiled.by_tau:
        sources = tuple(force.sources[i] for force in compiled.forces if i in force.sources)
        stays[i] = stay_of(tuple(exits[i].items()), sources, parameters, mortality, effort)
    rates = [1 / stays[i].mean if i in stays else _leaving_rate(own, parameters) for i, own in exits.items()]
    longest = 1 / min((rate for rate in rates if 0 < rate < np.inf), default=1.0)
    end = max((stay.end * (1.25 if stay.has_tail else 1) for stay in stays.values()), default=longest)
    edges = np.unique(np.concatenate([[0, end], *(stay.breaks for stay in stays.values())]))
    host = AgelessHost(
        end,
        end,
        False,
        None,
        np.zeros_like,
        None,
        births,
        edges,
        mortality=mortality,
        stays=stays,
        longest_stay=longest,
    )

    def levelled(origin: int, term: Term) -> Term:
        return stays[origin].levelled(term) if origin in stays else term

    def all_levelled(terms: Mapping[int, Term]) -> dict[int, Term]:
        return {origin: levelled(origin, term) for origin, term in terms.items()}

    return host, replace(
        compiled,
        flows={pair: levelled(pair[0], term) for pair, term in compiled.flows.items()},
        excess_mortality=all_levelled(compiled.excess_mortality),
        forces=tuple(replace(force, sources=all_levelled(force.sources)) for force in compiled.forces),
    )


def check_durations(compiled: Compiled, parameters: Mapping[str, float]) -> None:
    """Those of hidden stages, so that a mean of zero is not reported as an infinite rate."""
    for term in (*compiled.flows.values(), *compiled.excess_mortality.values(), *compiled.pool_flows.values()):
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
        terms = [*compiled.flows.values(), *compiled.excess_mortality.values()]
        terms += [term for force in compiled.forces for term in force.sources.values()]
        problem = error.problem
        if not any(term.key == error.key and "a" in term.tree.names for term in terms):
            problem = re.sub(r" at age [-+.\de]*\d", "", problem)
        problem = re.sub(r"\bage (?=\d)", "tau = ", problem).replace("a**", "tau**")
        problem = problem.replace("survives birth", "stays at all").replace(", or give survival instead", "")
        raise ModelError(problem, error.key, error.file) from None
