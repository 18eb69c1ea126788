"""What is reported of a periodic solution at one resolution: means over time, and extremes."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from age_operators.arrays import Array, matvec
from age_operators.mesh.elements import Element

from ..base.estimate import Estimate
from ..equations.outcomes import campaign_doses, outcome_values
from ..equations.system import System
from .cycle import Cycle
from .invasion import Root, error_of, invasion_roots

_PLACES, _SPACING = np.linspace(-1, 1, 33, retstep=True)  # in a piece, at which extremes are first looked for
_SIGNS = np.array([1.0, -1.0])[:, None, None]


class _Rule(NamedTuple):
    """For the Chebyshev series of a share in a piece, which has two more terms than a mass, as it is a ratio."""

    from_end: Array  # from slopes at the nodes, the change from the end to each point, on a piece of unit width
    to_coefficients: Array  # from the values at the points
    samples: Array  # (degree, place)
    derivatives: Array  # (degree, order from zero to two and degree)


@cache
def _rule(element: Element) -> _Rule:
    unit = np.eye(element.size + 3)
    points, degree = chebyshev.chebpts2(len(unit)), len(unit) - 1
    from_end = chebyshev.chebval(points, chebyshev.chebint(element.to_coefficients, lbnd=1)).T / 2
    derivative = np.vstack([chebyshev.chebder(unit), 0 * unit[0]]).T
    values, samples = chebyshev.chebvander(points, degree), chebyshev.chebvander(_PLACES, degree).T
    return _Rule(from_end, np.linalg.inv(values), samples, np.hstack([unit, derivative, derivative @ derivative]))


def mean_doses(cycle: Cycle, groups: Array | None = None) -> Array:
    """What the campaigns add to the mean outcomes (group, outcome), per person of each group (group, cell) of cells."""
    system, cells = cycle.dynamics.system, cycle.problem.cell_of
    groups = np.ones((1, cells[-1] + 1)) if groups is None else groups
    doses = np.zeros((len(groups), len(cycle.problem.outcomes)))
    for piece, campaign in cycle.campaigns.items():
        field = cycle.dynamics.unpack(cycle.ends(cycle.states)[piece - 1])[0]
        people = groups[:, cells] @ system.space.masses(field)
        doses += groups @ campaign_doses(system, campaign, field) / (people[:, None] + 1e-300)
    return doses / cycle.period


@dataclass(frozen=True, eq=False)
class Measures:
    """Its series are the share of each compartment, the amount in each pool, and last the share that is infected.

    Where the problem is `by_size`, the last is the number of people.
    """

    cycle: Cycle
    remaining: float = 0.0  # of Newton's method

    @cached_property
    def _occupied(self) -> Array:
        """A compartment that nobody reaches may hold what Newton's method left of the total."""
        cycle = self.cycle
        return (np.abs(cycle.masses).max(axis=0) > 1e-9 * (cycle.disease_free | cycle.empty))[: cycle.problem.width]

    def _series(self, masses: Array) -> Array:
        problem = self.cycle.problem
        hosts, pools = np.split(masses, [problem.width], axis=-1)
        shares = hosts / (hosts.sum(axis=-1, keepdims=True) + 1e-300) * self._occupied
        infected = shares[..., problem.infected].sum(axis=-1, keepdims=True)
        if problem.by_size:
            infected = hosts.sum(axis=-1, keepdims=True) * problem.host.births * problem.host.size
        return np.concatenate([problem.by_compartment(shares), problem.by_pool(pools), infected], axis=-1)

    @cached_property
    def _coefficients(self) -> Array:
        """(piece, series, degree), from the integrals of the masses' derivatives, which are continuous."""
        cycle, times = self.cycle, self.cycle.times
        slopes, rule = (
            cycle.by_piece(cycle.slopes(cycle.masses, cycle.dynamics.masses(cycle.starts))),
            _rule(times.element),
        )
        masses = cycle.ends(cycle.masses)[:, None] + rule.from_end @ slopes * times.widths[:, None, None]
        return self._series(masses).swapaxes(1, 2) @ rule.to_coefficients.T

    def at(self, times: Array) -> Array:
        """(time, series), for times from zero to the period. At a campaign it gives the values before it."""
        mesh, coefficients = self.cycle.times, self._coefficients
        times = np.where(times <= 0, times + self.cycle.period, times)
        pieces = np.minimum(mesh.edges[1:].searchsorted(times * (1 - 1e-14)), mesh.panels - 1)
        rows = chebyshev.chebvander(
            2 * (times - mesh.edges[pieces]) / mesh.widths[pieces] - 1, coefficients.shape[2] - 1
        )
        return np.maximum(matvec(coefficients[pieces], rows), 0)

    @cached_property
    def _by_piece(self) -> tuple[Array, Array]:
        """The extremes (least or greatest, piece, series) in each piece, and their places from -1 to 1."""
        rule, signed = _rule(self.cycle.times.element), self._coefficients * _SIGNS[..., None]
        series, degrees = (signed @ rule.derivatives).reshape(*signed.shape[:3], 3, -1), np.arange(signed.shape[3])
        sampled = signed @ rule.samples
        places = start = _PLACES[sampled.argmin(axis=-1)]
        low, high = np.maximum(start - _SPACING, -1), np.minimum(start + _SPACING, 1)
        for _ in range(4):  # Newton's method, about the best of the samples
            best, (value, slope, bend) = (
                places,
                np.moveaxis(matvec(series, np.cos(np.arccos(places)[..., None] * degrees)), -1, 0),
            )
            places = np.minimum(np.maximum(places - slope / np.where(bend > 0, bend, np.inf), low), high)
        better = value < (least := sampled.min(axis=-1))
        return np.where(better, value, least) * _SIGNS, np.where(better, best, start)

    @cached_property
    def extremes(self) -> Array:
        """(least or greatest, series)."""
        least, greatest = self._by_piece[0]
        return np.array([least.min(axis=0), greatest.max(axis=0)])

    def holds_extreme(self, margin: float) -> Array:
        """Flags (piece, series) the pieces that come within a relative `margin` of an extreme."""
        extremes = self.extremes[:, None]
        return (np.abs(self._by_piece[0] - extremes) <= margin * np.abs(extremes)).any(axis=0)

    @property
    def peak_time(self) -> float:
        """When the most are infected."""
        values, places, times = self._by_piece[0][1, :, -1], self._by_piece[1][1, :, -1], self.cycle.times
        return float((times.midpoints + places * times.widths / 2)[values.argmax()])

    @cached_property
    def means(self) -> Array:
        return self.cycle.mean(self._series(self.cycle.masses))

    @cached_property
    def outcomes(self) -> Array:
        cycle, dynamics = self.cycle, self.cycle.dynamics
        if not cycle.problem.outcomes:
            return np.empty(0)

        def values(system: System, rows: slice) -> Array:
            fields, amounts = dynamics.unpack(cycle.states[rows])
            return outcome_values(system, system.channels(fields, amounts), fields)

        return cycle.mean(cycle.at_nodes(values)) + mean_doses(cycle).sum(axis=0)

    @cached_property
    def invasions(self) -> list[Root]:
        return invasion_roots(self.cycle)

    @cached_property
    def total(self) -> float:
        return float(self.cycle.mean(self.cycle.masses[:, : self.cycle.problem.width].sum(axis=1)))

    @cached_property
    def growth_rate(self) -> float:
        dynamics = self.cycle.dynamics
        return float(dynamics.space.host.growth_rate + self.cycle.mean(dynamics.shift(self.cycle.states)))


def errors_of(fine: Measures, rough: Measures, name: str) -> Array:
    """Of one of their members."""
    value, other = np.asarray(getattr(fine, name)), getattr(rough, name)
    return np.abs(value - other) + (3 * fine.remaining + 1e-12) * np.abs(value)


def invasion_rates(fine: Measures, rough: Measures) -> dict[str, Estimate]:
    """Of the strains that an endemic state lacks, each by the name of its first force."""
    found = zip(fine.cycle.invaders, fine.invasions, rough.invasions, strict=False)
    return {
        strain.name: Estimate(-own.value, error_of(own, other) + 10 * fine.remaining / fine.cycle.period)
        for strain, own, other in found
    }


def discrepancies(fine: Measures, rough: Measures, weight: float = 1.0) -> tuple[float, Array]:
    """Relative errors: the greatest in the means, the size, the invasion rates, the period and the position times its
    `weight`, and that in each series' extremes."""
    cycle, problem = fine.cycle, fine.cycle.problem
    # A compartment that a campaign empties is held to a share of its mean. The infected are held in any trough.
    infected = np.r_[problem.by_compartment(1.0 * problem.infected), problem.by_pool(1.0 * problem.infected_pools), 1]
    floors = np.where(infected > 0, 1e-300, 0.1 * np.abs(fine.means) + 1e-6)
    means = errors_of(fine, rough, "means") / (np.abs(fine.means) + floors)
    outcomes = errors_of(fine, rough, "outcomes") / (np.abs(fine.outcomes) + 1e-12)
    scalars = np.log(cycle.period / rough.cycle.period), weight * (cycle.position - rough.cycle.position)
    size = abs(fine.total - rough.total) / (fine.total + 1e-300) * problem.limits_itself
    extremes = errors_of(fine, rough, "extremes") / np.maximum(np.abs(fine.extremes), floors)
    finite = (rate for rate in invasion_rates(fine, rough).values() if np.isfinite(rate.value))
    rates = [rate.error / max(abs(rate.value), 1 / cycle.period) for rate in finite]
    return float(np.abs(np.r_[means, outcomes, rates, scalars, size]).max()), extremes.max(axis=0)
