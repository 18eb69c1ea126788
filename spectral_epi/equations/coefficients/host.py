"""The host population: survival, Lotka's rate and the stable age profile."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from age_operators.arrays import EPS, Array, Function
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.mesh.piecewise import Piecewise, Unresolved, approximate

from ...base.errors import CENSUS, ModelError
from ...model.compiled import Demography
from .rates import AgeRate, Values, bind_rate, from_cache, require_integrable, scaffold, scalar

if TYPE_CHECKING:
    from .stays import Stay

PER_THOUSAND = "If mortality is per 1,000, scale it by 0.001."
_NEGLIGIBLE = 33.0  # unbounded ages are cut off where the profile has fallen by this power of e
_LONGEST_POWER = 21  # of four, as an age; a human life in seconds needs 19
_PAST_THE_CUTOFF = (1.15, 2, 8, 64)  # last ages, in cut-offs: the first serves an exponential tail, the rest powers
_ROUNDING = 200 * EPS  # a smaller error in survival is covered by what every result allows for rounding


@dataclass(frozen=True, eq=False)
class Host:
    end: float  # the last age of the mesh
    cutoff: float  # a cruder last age, to measure the effect of cutting off; `end` if ages are bounded
    births: float
    edges: Array  # between which survival and fertility are smooth
    unbounded: bool = False
    deaths: AgeRate | None = None  # mortality or survival, as given
    log_survival: Function = np.zeros_like
    fertility: AgeRate | None = None
    growth_rate: float = 0.0
    growth_error: float = 0.0
    survival_error: Function | None = None  # of log_survival, if it is more than rounding
    stays: Mapping[int, Stay] = field(default_factory=dict)  # of the compartments that are followed in tau
    ages: ClassVar[bool] = True

    @property
    def closed(self) -> bool:
        """Whether nobody is born."""
        return False

    @property
    def has_densities(self) -> bool:
        """Whether anybody is followed in age or in tau."""
        return self.ages or bool(self.stays)

    @property
    def open_ended(self) -> bool:
        """Whether rates go on past the end of the mesh."""
        return self.unbounded or not self.ages

    @property
    def span(self) -> float:
        """The longest time that matters."""
        return self.end

    @property
    def brisk_rate(self) -> float:
        """The least that a mesh is graded for. Forces, which are not yet known then, may be about as fast."""
        return 100 / self.mean_age

    @property
    def rates(self) -> list[AgeRate]:
        return [rate for rate in (self.deaths, self.fertility) if rate]

    @cached_property
    def rough(self) -> Host:
        """This host with its survival off by as much as it may be. The difference in a result measures that error."""
        if (error := self.survival_error) is None:
            return self
        host = replace(self, log_survival=lambda ages: self.log_survival(ages) - error(ages), survival_error=None)
        return replace(host, growth_rate=_lotka(host, 20)[0]) if self.fertility else host

    def quadrature(self, *cuts: Array, size: int = 20) -> Mesh:
        edges = merge(*cuts, self.edges, end=self.end)
        return Mesh(
            split(edges, np.minimum(np.ceil(np.diff(edges) * abs(self.growth_rate) / 4), 200)),
            element("galerkin", size),
        )

    def death_rate(self, ages: Array) -> Array:
        """If it was given as mortality."""
        assert self.deaths is not None
        return self.deaths.unchecked(ages)

    def discounted(self, ages: Array) -> Array:
        """exp(-r a) times survival: the stable profile for one birth a year."""
        return np.exp(self.log_survival(ages) - self.growth_rate * ages)

    def discounted_on(self, mesh: Mesh) -> Array:
        """At the nodes. On a panel that spans several rows of a life table it is the nearest polynomial, so that the
        nodes, which must be Gauss points, still integrate its product with a smooth function."""
        values, breaks = self.discounted(mesh.nodes), self.deaths.breaks if self.deaths else mesh.edges[:0]
        spanning = breaks.searchsorted(mesh.edges[1:] * (1 - 1e-12)) > breaks.searchsorted(
            mesh.edges[:-1] * (1 + 1e-12), side="right"
        )
        keys = {k: (mesh.element.size, *mesh.edges[k : k + 2].tolist()) for k in np.flatnonzero(spanning).tolist()}
        if any(key not in self._projections for key in keys.values()):
            projected = mesh.projection(self.discounted, self.edges)[:, 0]
            self._projections.update({key: projected[k].copy() for k, key in keys.items()})
        for k, key in keys.items():
            values[k] = self._projections[key]
        return values

    @cached_property
    def _projections(self) -> dict[tuple[float, ...], Array]:
        """By nodes and edges. A mesh that follows a solution keeps most of its panels from one step to the next."""
        return {}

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


def from_mortality(deaths: AgeRate, edges: Array) -> tuple[Function, Function | None]:
    """The logarithm of survival, and its error if that is more than rounding."""
    end = edges[-1]
    if deaths.smooth is None:
        steps = merge(deaths.breaks, end=end)
        rates = deaths((steps[1:] + steps[:-1]) / 2)
        before = np.append(0.0, np.cumsum(rates * np.diff(steps)))

        def stepwise(ages: Array) -> Array:
            step = np.searchsorted(steps[1:-1], ages, side="right")
            return -(before[step] + rates[step] * (np.clip(ages, 0, end) - steps[step]))

        return stepwise, None
    if (pole := deaths.smooth.pole) and not pole.error < 1e-6:
        raise ModelError(
            f"it grows like a**-{pole.exponent:.3g} towards age 0, so "
            + ("nobody survives birth." if pole.mass == np.inf else "its integral cannot be found.")
            + " Use a power between -1 and 0, or give survival instead.",
            deaths.term.key,
        )

    def inexact(hazard: Piecewise) -> bool:
        """Each piece's error counts by the share of a life that is left after it."""
        starts = hazard.edges[:-1]
        alive = np.exp(-np.abs(hazard(starts)))
        return bool(np.diff(hazard.errors, prepend=0.0) @ (alive * (1 - starts / end)) > _ROUNDING)

    cumulative = deaths.smooth.integral()
    if rough := inexact(cumulative):
        with suppress(Unresolved):  # a huge rate at ages that nobody reaches may have set the scale of the errors
            cumulative = approximate(deaths, deaths.smooth.edges, typical=1 / end).integral()
            rough = inexact(cumulative)
    # Against a pole at the last age the polynomial of the last piece is wild, but the hazard never runs backwards.
    last = cumulative.edges[-2:-1]
    floor = float(cumulative(last * (1 - 4 * EPS))[0])
    return (
        lambda ages: -np.maximum(cumulative(ages), floor * (ages >= last[0])),
        (lambda ages: np.interp(ages, cumulative.edges, np.append(0.0, cumulative.errors))) if rough else None,
    )


def _check_survival(deaths: AgeRate, edges: Array) -> None:
    pieces = merge(deaths.breaks, edges, end=edges[-1])
    ages = split(pieces, 64)[:-1]
    alive = deaths(ages)
    if abs(alive[0] - 1) > 1e-9:
        raise ModelError(
            f"survival to age 0 is {alive[0]:.6g}. It must be 1: divide by the radix. {CENSUS}", deaths.term.key
        )
    if len(rises := np.flatnonzero(np.diff(alive) > 1e-12)):
        raise ModelError(
            f"survival rises at age {ages[rises[0]]:.6g}. It must not: is this a mortality rate? {CENSUS}",
            deaths.term.key,
        )


def _by_equal_falls(log_survival: Function, edges: Array) -> Array:
    """Edges between which survival falls little, so that the share of a band that few reach keeps its digits."""
    edges = split(edges, np.ceil(np.diff(edges) * 8 / edges[-1]))
    for _ in range(30):
        falls = -np.diff(np.maximum(log_survival(edges * (1 - 1e-9)), -700))
        steep = (falls > 12) & (np.diff(edges) > 1e-6 * edges[1:])
        if not steep.any():
            break
        edges = split(edges, np.where(steep, 4, 1))
    return edges


def _on_ages(demography: Demography, parameters: Mapping[str, float], end: float) -> Host | None:
    """The host that lives to `end`; None if it has fertility but no births by then."""
    unbounded = demography.max_age == np.inf
    frame = scaffold(end, unbounded)
    deaths, fertility = (
        bind_rate(term, parameters, end, unbounded) if term else None
        for term in (demography.mortality or demography.survival, demography.fertility)
    )
    log_survival: Function = np.zeros_like
    survival_error = None
    if deaths and demography.mortality:
        log_survival, survival_error = from_mortality(deaths, frame)
    elif deaths:
        if not demography.observed:
            _check_survival(deaths, frame)
        log_survival = lambda ages: np.log(np.maximum(deaths(ages), 1e-300))  # noqa: E731
    if fertility:
        require_integrable(fertility.smooth, fertility.term.key)
    rates = [rate for rate in (deaths, fertility) if rate]
    edges = merge(*(c.breaks for c in rates), *(c.smooth.edges for c in rates if c.smooth), frame, end=end)
    if deaths and deaths.smooth:
        edges = approximate(lambda ages: np.exp(log_survival(ages)), edges, pieces=8).edges
    edges = _by_equal_falls(log_survival, edges)
    births = scalar(demography.births, parameters) if demography.births else 1.0
    if births == 0:
        raise ModelError("there are no births. Give a positive number.", "population.births")
    host = Host(end, end, births, edges, unbounded, deaths, log_survival, fertility, survival_error=survival_error)
    if fertility is None:
        return host
    if not host.integral(lambda ages: fertility(ages) * np.exp(log_survival(ages))) > 1e-200:
        return None
    if demography.observed or demography.births:  # the second is the `reference` of a density-dependent host
        return host
    host = replace(host, growth_rate=_lotka(host, 20)[0])  # a rough rate, for which the quadrature is graded
    (rate, generation), (cruder, _) = _lotka(host, 20), _lotka(host, 14)
    error = abs(rate - cruder) + 100 * EPS * (abs(rate) + 1 / generation)
    if survival_error:
        error += abs(rate - host.rough.growth_rate)
    return replace(host, growth_rate=rate, growth_error=error)


def _last_age(host: Host, depth: float) -> float | None:
    """The age by which the profile has fallen by e^-depth for good, and the births nearly so; None if not reached."""
    ages = np.linspace(0, host.end, 2049)[1:]
    logs = host.log_survival(ages) - host.growth_rate * ages
    alive = logs > max(logs.max(), 0) - depth
    if host.fertility:
        with np.errstate(divide="ignore"):
            births = logs + np.log(host.fertility(ages))
        alive |= births > births.max() - depth + 3
    last = np.flatnonzero(alive).max(initial=-1)
    return None if last == len(ages) - 1 else float(f"{ages[last + 1]:.3g}")


def _cut_off(demography: Demography, parameters: Mapping[str, float], depth: float) -> Host | None:
    for end in 4.0 ** np.arange(_LONGEST_POWER):
        host = _on_ages(demography, parameters, end)
        if host is None:
            continue
        if host.log_survival(np.array([end]))[0] - host.growth_rate * end > 500:
            break
        if cutoff := _last_age(host, depth):
            # The ages between the two cut-offs stand for all later ones, so they must hold most of that tail.
            for factor in _PAST_THE_CUTOFF:
                if (host := _on_ages(demography, parameters, factor * cutoff)) is None:
                    return None
                ends = np.array([cutoff, host.end])
                tails = ends * host.discounted(ends)
                if tails[1] <= tails[0] / 4:
                    return replace(host, cutoff=cutoff)
            break
    raise ModelError(
        "on unbounded ages the age profile must fall to zero, so mortality must stay above minus the growth rate. "
        "Give such a mortality, or a finite max_age.",
        "population",
    )


@lru_cache(maxsize=32)
def _host(values: Values, demography: Demography, effort: int) -> Host:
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


def host_of(demography: Demography, parameters: Mapping[str, float], effort: int = 0) -> Host:
    """`effort` lengthens the cut-off of unbounded ages."""
    terms = (demography.mortality, demography.survival, demography.fertility, demography.births)
    return from_cache(_host, [term.tree for term in terms if term], parameters, demography, effort)
