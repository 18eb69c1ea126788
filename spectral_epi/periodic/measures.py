"""What is reported of a periodic solution at one resolution: means over time, and extremes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from age_operators.arrays import Array

from ..base.estimate import Estimate
from ..equations.outcomes import outcome_values
from .cycle import Cycle
from .invasion import Root, error_of, invasion_roots


@dataclass(frozen=True, eq=False)
class Measures:
    """Its series are the share of each compartment, the amount in each pool, and last the share that is infected."""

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
        shares = hosts / hosts.sum(axis=-1, keepdims=True) * self._occupied
        infected = shares[..., problem.infected].sum(axis=-1, keepdims=True)
        return np.concatenate([problem.by_compartment(shares), problem.by_pool(pools), infected], axis=-1)

    @cached_property
    def _coefficients(self) -> Array:
        """(piece, degree, place) of the masses: the integrals of their derivatives, which are continuous."""
        cycle, dynamics, times = self.cycle, self.cycle.dynamics, self.cycle.times
        slopes = dynamics.masses(cycle.derivative, 0.0)
        series = chebyshev.chebint(times.element.to_coefficients @ cycle.by_piece(slopes), lbnd=1, axis=1)
        series *= times.widths[:, None, None] / 2
        series[:, 0] += cycle.ends(cycle.masses)
        return series

    def _within(self, pieces: Array, places: Array) -> Array:
        """The series at places from -1 to 1 in the pieces."""
        rows = chebyshev.chebvander(places, self.cycle.times.element.size)
        return self._series((rows[..., None, :] @ self._coefficients[pieces])[..., 0, :])

    def at(self, times: Array) -> Array:
        """(time, series), for times from zero to the period. At a campaign it gives the values before it."""
        mesh = self.cycle.times
        times = np.where(times <= 0, times + self.cycle.period, times)
        pieces = np.minimum(mesh.edges[1:].searchsorted(times * (1 - 1e-14)), mesh.panels - 1)
        return np.maximum(self._within(pieces, 2 * (times - mesh.edges[pieces]) / mesh.widths[pieces] - 1), 0)

    @cached_property
    def _by_piece(self) -> tuple[Array, Array]:
        """The extremes (least or greatest, piece, series) in each piece, and their places."""
        count, series = self.cycle.times.panels, self.means.shape[0]
        pieces, signs = np.arange(count)[:, None, None], np.array([1.0, -1.0])[:, None, None, None]
        best, reach = np.zeros((2, count, series, 1)), 1.0
        for _ in range(5):
            places = np.clip(best + reach * np.linspace(-1, 1, 17), -1, 1)
            values = np.einsum("epsks->epsk", self._within(np.broadcast_to(pieces, places.shape), places)) * signs
            chosen, reach = values.argmin(axis=-1, keepdims=True), reach / 8
            best = np.take_along_axis(places, chosen, axis=-1)
        return (np.take_along_axis(values, chosen, axis=-1) * signs)[..., 0], best[..., 0]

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
        x = dynamics.channels(cycle.system, cycle.states)
        return cycle.mean(outcome_values(cycle.system, x, dynamics.unpack(cycle.states)[0]))

    @cached_property
    def invasions(self) -> list[Root]:
        return invasion_roots(self.cycle)

    @cached_property
    def total(self) -> float:
        return float(self.cycle.mean(self.cycle.dynamics.total(self.cycle.states)))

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
    """Relative errors: the greatest in the means, the invasion rates, the period and the position times its `weight`,
    and that in each series' extremes."""
    cycle, problem = fine.cycle, fine.cycle.problem
    # A compartment that a campaign empties is held to a share of its mean. The infected are held in any trough.
    infected = np.r_[problem.by_compartment(1.0 * problem.infected), problem.by_pool(1.0 * problem.infected_pools), 1]
    floors = np.where(infected > 0, 1e-300, 0.1 * np.abs(fine.means) + 1e-6)
    means = errors_of(fine, rough, "means") / (np.abs(fine.means) + floors)
    outcomes = errors_of(fine, rough, "outcomes") / (np.abs(fine.outcomes) + 1e-12)
    scalars = np.log(cycle.period / rough.cycle.period), weight * (cycle.position - rough.cycle.position)
    extremes = errors_of(fine, rough, "extremes") / np.maximum(np.abs(fine.extremes), floors)
    finite = (rate for rate in invasion_rates(fine, rough).values() if np.isfinite(rate.value))
    rates = [rate.error / max(abs(rate.value), 1 / cycle.period) for rate in finite]
    return float(np.abs(np.r_[means, outcomes, rates, scalars]).max()), extremes.max(axis=0)
