"""The host population: survival, Lotka's rate and the stable age profile."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from age_operators.arrays import EPS, Array, Function
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.mesh.piecewise import approximate

from ..base.errors import ModelError
from ..model.compiled import Demography
from .rates import AgeRate, Values, bind_rate, has_python, scaffold, scalar, values_for

PER_THOUSAND = "If mortality is per 1,000, scale it by 0.001."
_NEGLIGIBLE = 33.0  # unbounded ages are cut off where the profile has fallen by this power of e


@dataclass(frozen=True, eq=False)
class Host:
    end: float  # the last age of the mesh
    cutoff: float  # a cruder last age, to measure the effect of cutting off; `end` if ages are bounded
    unbounded: bool
    deaths: AgeRate | None  # mortality or survival, as given
    log_survival: Function
    fertility: AgeRate | None
    births: float
    edges: Array  # between which survival and fertility are smooth
    growth_rate: float = 0.0
    growth_error: float = 0.0

    @property
    def rates(self) -> list[AgeRate]:
        return [rate for rate in (self.deaths, self.fertility) if rate]

    def quadrature(self, *cuts: Array, size: int = 20) -> Mesh:
        edges = merge(*cuts, self.edges, end=self.end)
        return Mesh(
            split(edges, np.minimum(np.ceil(np.diff(edges) * abs(self.growth_rate) / 4), 200)),
            element("galerkin", size),
        )

    def discounted(self, ages: Array) -> Array:
        """exp(-r a) times survival: the stable profile for one birth a year."""
        return np.exp(self.log_survival(ages) - self.growth_rate * ages)

    def integral(self, function: Function) -> float:
        mesh = self.quadrature()
        return float((function(mesh.nodes) * mesh.weights).sum())

    @cached_property
    def size(self) -> float:
        """The population for one birth a year."""
        return self.integral(self.discounted)

    def profile(self, ages: Array) -> Array:
        return self.discounted(ages) / self.size

    @cached_property
    def mean_age(self) -> float:
        return self.integral(lambda a: a * self.profile(a))

    def shares(self, limits: Array) -> Array:
        """The share of the population in each band."""
        mesh = self.quadrature(limits)
        masses = (self.profile(mesh.nodes) * mesh.weights).sum(axis=1)
        return np.bincount(np.searchsorted(limits, mesh.midpoints), masses, len(limits) + 1)[1:]


def _lotka(host: Host, size: int) -> tuple[float, float]:
    """The root of the Euler-Lotka equation by Newton's method, and the mean age of mothers."""
    assert host.fertility is not None
    mesh = host.quadrature(size=size)
    ages = mesh.nodes.ravel()
    with np.errstate(divide="ignore"):
        logs = np.log(host.fertility(ages) * mesh.weights.ravel()) + host.log_survival(ages)
    rate = host.growth_rate
    for _ in range(200):
        exponents = logs - rate * ages
        terms = np.exp(exponents - exponents.max())
        generation = terms @ ages / terms.sum()
        step = (np.log(terms.sum()) + exponents.max()) / generation
        rate += step
        if abs(step) * generation < 1e-9:
            break
    return float(rate), float(generation)


def _log_survival(demography: Demography, deaths: AgeRate | None, edges: Array) -> Function:
    if deaths is None:
        return np.zeros_like
    if demography.mortality:
        early = edges[-1] / 8.0 ** np.arange(1, 8 if len(edges) > 2 else 1)  # a long piece would blur the first years
        cumulative = (deaths.smooth or approximate(deaths, merge(deaths.breaks, early, end=edges[-1]))).integral()
        # Against a pole at the last age the polynomial of the last piece is wild, but the hazard never runs backwards.
        last = cumulative.edges[-2:-1]
        floor = float(cumulative(last * (1 - 4 * EPS))[0])
        return lambda ages: -np.maximum(cumulative(ages), floor * (ages >= last[0]))
    pieces = merge(deaths.breaks, edges, end=edges[-1])
    ages = split(pieces, 64)[:-1]
    alive = deaths(ages)
    if abs(alive[0] - 1) > 1e-9:
        raise ModelError(f"survival to age 0 is {alive[0]:.6g}. It must be 1: divide by the radix.", deaths.term.key)
    if len(rises := np.flatnonzero(np.diff(alive) > 1e-12)):
        raise ModelError(
            f"survival rises at age {ages[rises[0]]:.6g}. It must not: is this a mortality rate?", deaths.term.key
        )
    return lambda ages: np.log(np.maximum(deaths(ages), 1e-300))


def _on_ages(demography: Demography, parameters: Mapping[str, float], end: float) -> Host | None:
    """The host that lives to `end`; None if it has fertility but no births by then."""
    unbounded = demography.max_age == np.inf
    deaths, fertility = (
        bind_rate(term, parameters, end, unbounded) if term else None
        for term in (demography.mortality or demography.survival, demography.fertility)
    )
    log_survival = _log_survival(demography, deaths, scaffold(end, unbounded))
    rates = [rate for rate in (deaths, fertility) if rate]
    edges = merge(
        *(c.breaks for c in rates), *(c.smooth.edges for c in rates if c.smooth), scaffold(end, unbounded), end=end
    )
    edges = approximate(lambda ages: np.exp(log_survival(ages)), edges, pieces=8).edges
    births = scalar(demography.births, parameters) if demography.births else 1.0
    if births == 0:
        raise ModelError("there are no births. Give a positive number.", "population.births")
    host = Host(end, end, unbounded, deaths, log_survival, fertility, births, edges)
    if fertility is None:
        return host
    if not host.integral(lambda ages: fertility(ages) * np.exp(log_survival(ages))) > 1e-200:
        return None
    host = replace(host, growth_rate=_lotka(host, 20)[0])
    (rate, generation), (cruder, _) = _lotka(host, 20), _lotka(host, 14)
    return replace(host, growth_rate=rate, growth_error=abs(rate - cruder) + 100 * EPS * (abs(rate) + 1 / generation))


def _cut_off(demography: Demography, parameters: Mapping[str, float], depth: float) -> Host | None:
    for end in 4.0 ** np.arange(14):
        host = _on_ages(demography, parameters, end)
        ages = np.linspace(0, end, 2049)
        if host is not None:
            logs = host.log_survival(ages) - host.growth_rate * ages
            if logs[-1] > 500:
                break
            last = np.flatnonzero(logs > logs.max() - depth)[-1]
            if last < len(ages) - 1:
                cutoff = float(f"{ages[last + 1]:.3g}")
                host = _on_ages(demography, parameters, 1.15 * cutoff)
                return host and replace(host, cutoff=cutoff)
    raise ModelError(
        "on unbounded ages the age profile must fall to zero, so mortality must stay above minus the growth rate. "
        "Give such a mortality, or a finite max_age.",
        "population",
    )


def _host(demography: Demography, values: Values, effort: int) -> Host:
    if demography.max_age == np.inf:
        host = _cut_off(demography, dict(values), min(_NEGLIGIBLE * 2**effort, 500))
    else:
        host = _on_ages(demography, dict(values), demography.max_age)
    if host is None:
        raise ModelError(
            f"nobody gives birth. Give a fertility that is positive at ages people reach. {PER_THOUSAND}",
            "population.fertility",
        )
    if abs(host.growth_rate) * host.end > 600 and host.growth_rate < 0:
        raise ModelError(
            f"the population would shrink at the rate {host.growth_rate:.3g}. Check the units. {PER_THOUSAND}",
            "population.fertility",
        )
    return host


_cached_host = lru_cache(maxsize=32)(_host)


def host_of(demography: Demography, parameters: Mapping[str, float], effort: int = 0) -> Host:
    """`effort` lengthens the cut-off of unbounded ages."""
    terms = (demography.mortality, demography.survival, demography.fertility, demography.births)
    trees = [term.tree for term in terms if term]
    build = _host if any(map(has_python, trees)) else _cached_host
    return build(demography, values_for(frozenset().union(*(tree.names for tree in trees)), parameters), effort)
