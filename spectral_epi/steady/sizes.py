"""The sizes at which a population whose rates depend on totals is steady, under forces that are held fixed.

At each size, the shares of the newborns and the ratios of the totals settle by iteration. What is left is one equation
in the size: that a generation replaces itself or, with constant births, that it gives those totals.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Generic, TypeVar

import numpy as np

from age_operators.arrays import Array
from age_operators.newton import bracketed_root

from ..equations.feedback.totals import birth_rate
from ..equations.system import System

EMPTY = -690.0  # the shift of the state with nobody in it: the logarithm of a birth rate that is as good as zero
RANGE = 18.0  # of the logarithm of the size, each way from the reference host's
_STEP = 0.5  # of that logarithm near the reference; further off, the steps lengthen
_LOGS = _STEP * 6 * np.sinh(np.linspace(-1, 1, 31) * np.arcsinh(RANGE / _STEP / 6))
_SETTLED = 1e-9
_ITERATIONS = 40
_GREATEST_SURPLUS = 1e6
_GOLDEN = 0.381966
HOPELESS = -0.9  # a surplus
State = TypeVar("State")


def extinct(system: System) -> Array:
    x = np.zeros(system.size)
    x[system.layout.shift] = EMPTY
    return x


class Scan(Generic[State]):
    """The zeros of a surplus. A size is given by its logarithm, relative to the reference host."""

    at: Callable[[float], tuple[float, State]]  # by how much a generation exceeds the one before, and the state

    def surplus(self, log: float) -> float:
        return self.at(log)[0]

    def _root(self, low: float, high: float) -> State:
        return self.at(bracketed_root(self.surplus, low, high, self.surplus(low), self.surplus(high), 1e-7))[1]

    def _turn(self, low: float, middle: float, high: float) -> float:
        """Where the surplus comes nearest to the other sign, by golden sections, or somewhere that it has it."""
        sign = np.sign(self.surplus(middle))
        while high - low > 1e-6 and sign * self.surplus(middle) > 0:
            upper = high - middle > middle - low
            trial = middle + _GOLDEN * ((high if upper else low) - middle)
            if sign * self.surplus(trial) < sign * self.surplus(middle):
                low, middle, high = (middle, trial, high) if upper else (low, trial, middle)
            else:
                low, high = (low, trial) if upper else (trial, high)
        return middle

    @property
    def _top(self) -> int:
        """Sizes past one that hardly anybody survives are not tried."""
        top = len(_LOGS) // 2 + 2
        while top < len(_LOGS) - 1 and self.surplus(_LOGS[top]) > HOPELESS:
            top += 1
        return top

    def every(self) -> Iterator[State]:
        """The steady populations, the greatest first."""
        logs = _LOGS[self._top :: -1].tolist()
        for k in range(1, len(logs)):
            above, here = self.surplus(logs[k - 1]), self.surplus(logs[k])
            if above * here < 0 or (here == 0 and above):
                yield self._root(logs[k], logs[k - 1])
            elif k > 1 and above * (further := self.surplus(logs[k - 2])) > 0:
                nearest, rise = abs(above) < min(abs(here), abs(further)), max(abs(here), abs(further)) - abs(above)
                if nearest and abs(above) < 4 * rise:  # a pair may lie between the samples
                    turn = self._turn(logs[k], logs[k - 1], logs[k - 2])
                    if self.surplus(turn) * above < 0:
                        yield from (self._root(turn, logs[k - 2]), self._root(logs[k], turn))

    def greatest(self) -> State | None:
        return next(self.every(), None)

    @property
    def unlimited(self) -> bool:
        """Whether a great population grows for ever."""
        return self.surplus(_LOGS[self._top]) > 0


class Sizes(Scan[Array]):
    """Only the flagged compartments are born."""

    def __init__(self, system: System, forces: Array, allowed: Array, slack: float = 1e-2) -> None:
        """`slack` is the error that a surplus may have, as a share of itself."""
        self.slack = slack
        self.system, problem, layout = system, system.problem, system.layout
        self._x = x = np.zeros(system.size)
        x[layout.forces], x[layout.totals] = forces, problem.total_units
        x[layout.births] = allowed[problem.newborns] / max(allowed[problem.newborns].sum(), 1)
        self.at = cache(self._at)

    def _resized(self, x: Array, log: float) -> float:
        """Give x that size. Returns the factor that its totals needed, if the births are constant."""
        problem, layout = self.system.problem, self.system.layout
        measure = (x[layout.totals] / problem.total_units).sum() / max(len(problem.totals), 1)
        if problem.density_dependent:
            x[layout.shift] = np.log(problem.host.births / (measure if measure > 0 else 1.0)) + log
        elif measure > 0:
            x[layout.totals] *= np.exp(log) / measure
        return measure / np.exp(log)

    def _unit(self, x: Array, log: float) -> Array:
        """Of the totals in x, in which their mean is one."""
        problem = self.system.problem
        return problem.total_units * problem.host.births * np.exp(log) / birth_rate(problem, x)

    def _settling(self, x: Array, log: float) -> Array:
        """The shares of the newborns, and the ratios of the totals."""
        layout = self.system.layout
        return np.concatenate([x[layout.births], x[layout.totals] / self._unit(x, log)])

    @np.errstate(all="ignore")
    def _at(self, log: float) -> tuple[float, Array]:
        system, layout, x = self.system, self.system.layout, self._x.copy()
        self._resized(x, log)
        relaxation, before = 1.0, None
        for _ in range(_ITERATIONS):
            snapshot, new = system.at(x), x.copy()
            if not 0 <= snapshot.observed[-1] < np.inf:  # a negative mortality, under which numbers only grow
                return _GREATEST_SURPLUS, x
            new[layout.totals] = snapshot.observed[layout.totals]
            ratio = self._resized(new, log)
            if layout.newborns:
                born = system.feedback.given(snapshot.observed, snapshot.amounts, new)[layout.births]
                if (ratio := born.sum()) > 0:
                    new[layout.births] = np.maximum(born, 0) / np.maximum(born, 0).sum()
            if not np.isfinite(new).all() or not np.isfinite(ratio):
                return np.nan, x
            old, now = self._settling(x, log), self._settling(new, log)
            if np.allclose(old, now, rtol=max(_SETTLED, self.slack * min(abs(ratio - 1), 1)), atol=0):
                break
            # Aitken's relaxation, as a total that cuts itself down makes the plain iteration oscillate.
            if before is not None and (change := now - old - before).any():
                relaxation = min(max(-relaxation * (before @ change) / (change @ change), 0.02), 1.0)
            before, x = now - old, new.copy()
            shares, totals = np.split(old + relaxation * before, [layout.newborns])
            x[layout.births], x[layout.totals] = shares, totals * self._unit(x, log)
        if ratio > 0 and (new[layout.totals] >= 0).all():
            self._x = new
        return float(min(ratio - 1, _GREATEST_SURPLUS)), new

    def every(self) -> Iterator[Array]:
        problem, layout = self.system.problem, self.system.layout
        if not problem.density_dependent and not (x := self.at(0.0)[1])[layout.totals].any():
            return iter([x])  # they count only people who are absent
        return super().every()


def held_by_disease(system: System) -> Array | None:
    """A guess at the state in which mass action stops a population that would grow without limit: the even forces
    under which it is steady, at the size at which it exerts them."""
    problem, everyone = system.problem, np.ones(system.problem.width, dtype=bool)
    even = np.concatenate([force.to_channels @ np.ones(force.rank) for force in problem.forces]) / problem.host.mean_age

    def under(log: float) -> tuple[float, Array]:
        return Sizes(system, even * np.exp(log), everyone).at(0.0)

    first, last = under(-RANGE)[0], under(RANGE / 2)[0]
    if not first * last < 0:
        return None
    x = under(bracketed_root(lambda log: under(log)[0], -RANGE, RANGE / 2, first, last, 1e-6))[1]
    exerted = system.at(x).image[system.layout.forces]
    if not (factor := np.abs(exerted).sum() / np.abs(x[system.layout.forces]).sum()) > 0:
        return None
    x[system.layout.forces] = exerted / factor
    x[system.layout.shift] -= np.log(factor)
    return x
