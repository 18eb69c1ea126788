"""A rare strain at a periodic state that lacks it: the value of a scalar at which its greatest multiplier is one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.newton import bracketed_root
from age_operators.periodic.floquet import Eigenvalues, greatest_multipliers
from age_operators.periodic.operator import PeriodicOperator
from age_operators.periodic.propagator import Propagator

from ..base.errors import ModelError
from ..base.estimate import Estimate
from .characteristics import followed_root
from .cycle import Cycle, time_mesh

_STEEPEST = 3.0  # the growth in age, as an exponent, that one panel can carry
_GREATEST_EXPONENT = 700.0
Varied = Callable[[PeriodicOperator, float], PeriodicOperator]  # its greatest multiplier rises with the scalar


@dataclass(frozen=True, eq=False)
class Root:
    value: float
    slope: float  # of the logarithm of the multiplier
    remaining: float
    mode: Array | None = None  # (time, entry), the periodic solution


def whole_operator(cycle: Cycle) -> PeriodicOperator:
    """The linearisation on every compartment, without campaigns."""
    return PeriodicOperator.of(cycle.times, cycle.dynamics.jacobian(cycle.system, cycle.states, whole=True), {})


class Invasion:
    """The flagged `places`, which are empty in a state, linearised there. By default they are all the infected."""

    def __init__(self, free: Cycle, places: Array | None = None, whole: PeriodicOperator | None = None) -> None:
        self.free, dynamics, layout = free, free.dynamics, free.problem.layout
        self._places = places = dynamics.infected_places if places is None else places
        self._whole = whole = whole or whole_operator(free)
        components, pools = dynamics.space.of_parts(places)
        channels = np.setdiff1d(np.arange(whole.rank), whole.pools[~pools])
        self._hosts = channels >= layout.size + len(free.problem.infected_pools)
        self._forces, self._entries = layout.is_force(channels), places[dynamics.owners]
        kept = [np.flatnonzero(flags) for flags in dynamics.own_parts(places)]
        impulses = {piece: dynamics.impulse(campaign).restricted(*kept) for piece, campaign in free.campaigns.items()}
        self.operator = replace(whole.restricted(channels, np.flatnonzero(components)), impulses=impulses)
        self._sizes = 1 / np.sqrt(dynamics.people[self._entries] + 1e-14)

    def scaled(self, operator: PeriodicOperator, factors: Sequence[float] | Array) -> PeriodicOperator:
        return operator.mixed(self.free.problem.by_channel(factors, operator.rank))

    def infecting(self, operator: PeriodicOperator, factor: float) -> PeriodicOperator:
        """With the new infections of hosts multiplied by a factor."""
        return operator.fed(np.where(self._forces, factor, 1.0), self._hosts)

    def _mean_root(self, varied: Varied, unit: float, least: float) -> float:
        """That of the time average, or an infinity if there is none above `least` or at all."""
        mean = PeriodicOperator.of(time_mesh(self.operator.times.edges[[0, -1]], 1), self.operator.mean, {})

        def excess(x: float) -> float:
            own = varied(mean, x).mean
            transfer = own.transfer(0.0) if own.width else own.finite_transfer(0.0)
            return float(np.arcsinh(np.linalg.eigvals(transfer).real.max() - 1))

        near, here = 0.0, excess(0.0)
        for step in 2.0 ** np.arange(30 if least > -np.inf else 8) * unit:
            far = -step if here > 0 else min(step, -least)
            if (there := excess(far)) * here <= 0:
                return bracketed_root(excess, near, far, here, there, 1e-6 * unit)
            if far == -least:
                break
            near, here = far, there
        return -np.inf if here > 0 else np.inf

    def _log_multiplier(self, operator: PeriodicOperator, first: Array, tol: float) -> tuple[float, Propagator, Array]:
        def enough(found: Eigenvalues) -> bool:
            return bool(found.errors[0] < tol * abs(found.values[0]))

        propagator = Propagator(operator)
        found = greatest_multipliers(propagator, self._sizes, first, enough, (2, 200))
        vector = found.vectors[:, 0]
        vector = (vector / vector[np.abs(vector / self._sizes).argmax()]).real
        return float(np.log(abs(found.values[0]) + 1e-300)), propagator, vector

    def root(self, varied: Varied, near: Root | None, tol: float, unit: float = 1.0, least: float = -np.inf) -> Root:
        """By the secant method, from a root on other meshes or else from that of the time average."""
        x, slope = (near.value, near.slope) if near else (self._mean_root(varied, unit, least), np.nan)
        if not np.isfinite(x):
            return Root(x, slope, 0.0)
        vector, low, high, last, step = np.ones(len(self._sizes)), -np.inf, np.inf, None, np.inf
        for _ in range(40):
            accuracy = max(0.1 * tol * unit * np.nan_to_num(slope, nan=1e-3), 1e-14)
            value, propagator, vector = self._log_multiplier(varied(self.operator, x), vector, accuracy)
            low, high, towards = (low, x, -1.0) if value > 0 else (x, high, 1.0)
            if last and abs(x - last[0]) > 1e-9 * unit and (value - last[1]) / (x - last[0]) > 0:
                slope = (value - last[1]) / (x - last[0])
            # A step leads into the bracket, so it can leave it only past an end that is finite.
            previous, step = step, towards * (min(abs(value) / slope, unit) if slope > 0 else 1e-3 * unit)
            remaining = abs(step) * (min(1.0, 10 * abs(previous) / unit + 1e-4) if last else 0.1)
            if remaining < tol * unit or high - low < 1e-14 * unit:
                break
            last, x = (x, value), x + step if low <= x + step <= high else (low + high) / 2
        mode = np.zeros(self.free.states.shape)
        mode[:, self._entries] = propagator.trajectory(vector)
        found = Root(x + step, slope, remaining + 1e-13 * (unit + 1 / np.nan_to_num(slope, nan=1e-9)), mode)
        return followed_root(self, self._entries, varied, found, 10 * tol * unit)

    def number(self, near: Root | None, tol: float) -> Root:
        """Its value is minus the logarithm of R."""
        return self.root(lambda operator, x: self.infecting(operator, np.exp(x)), near, tol)

    def factor(self, near: Root | None, tol: float, k: int) -> Root:
        """Its value is the logarithm of the factor on force k that gives that force's `r0`."""
        problem = self.free.problem
        targets, key = [force.r0 for force in problem.forces], f"forces.{problem.forces[k].name}.r0"
        together = bool(problem.pool_flows) or sum(target is not None for target in targets) == 1
        others = [float(together and target is None) for target in targets]

        def varied(operator: PeriodicOperator, x: float) -> PeriodicOperator:
            scaled = self.scaled(operator, [*others[:k], np.exp(x), *others[k + 1 :]])
            return self.infecting(scaled, 1 / (targets[k] or 1.0))

        if not targets[k]:
            return Root(-np.inf, np.nan, 0.0)
        if not abs((found := self.root(varied, near, tol)).value) < np.inf or found.remaining > 0.1:
            cause = "this force causes no second generation of cases"
            cause = "the other routes of infection alone give a greater one" if found.value < 0 else cause
            raise ModelError(f"no scale gives this R0, because {cause}. Change r0, or the forces.", key)
        return found

    def rate(self, near: Root | None, tol: float, forces: Array | None = None) -> Root:
        """Its value is minus the invasion rate, with only the flagged `forces` acting if they are given.

        If that is beyond what the mesh in age can show it is infinite, and so is its error, unless nothing feeds back.
        """
        dynamics = self.free.dynamics
        places = self._places & dynamics.strains.transmitting
        if dynamics.space.age_panels == dynamics.system.mesh.panels and 0 < places.sum() < self._places.sum():
            return Invasion(self.free, places, self._whole).rate(near, tol, forces)  # the others just age away
        mean, period = self.operator.mean, self.free.period
        least = -1e9 / period
        if mean.width:
            least = -float((mean.transport.slowest_decay.min(axis=1) + _STEEPEST / mean.mesh.widths).min())

        def varied(operator: PeriodicOperator, x: float) -> PeriodicOperator:
            return (operator if forces is None else self.scaled(operator, forces)).shifted(-x)

        found = self.root(varied, near, tol, 1 / period, least)
        unknown = found.value == np.inf and varied(self.operator, 0.0).with_feedback().size
        return replace(found, remaining=np.inf) if unknown else found


def invasion_roots(cycle: Cycle, tol: float = 1e-10) -> list[Root]:
    """Minus the rate of each of the `invaders` of an endemic state."""
    if cycle.disease_free or not cycle.invaders:
        return []
    whole = whole_operator(cycle)
    return [Invasion(cycle, strain.places, whole).rate(None, tol, strain.own) for strain in cycle.invaders]


def error_of(fine: Root, rough: Root) -> float:
    return abs(fine.value - rough.value) + fine.remaining if fine.value != rough.value else fine.remaining


def as_multiplier(rate: Estimate, period: float) -> Estimate:
    """Beyond the range of floating point it is as great as can be, and its error is infinite."""
    if rate.value * period > _GREATEST_EXPONENT:
        return Estimate(np.exp(_GREATEST_EXPONENT), np.inf)
    value = np.exp(rate.value * period)
    return Estimate(value, value * np.expm1(min(rate.error * period, 5.0)))


def with_modes(cycle: Cycle, roots: Sequence[Root]) -> list[Cycle]:
    """The state, and the same with each mode added, which shows what the meshes must resolve."""
    return [cycle, *(replace(cycle, states=cycle.states + root.mode) for root in roots if root.mode is not None)]
