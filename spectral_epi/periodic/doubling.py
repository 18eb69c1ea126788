"""The solution of twice the period that branches from one with a multiplier near or beyond -1."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure
from age_operators.periodic.floquet import Eigenvalues

from ..curves.curve import Curve, Limit, Trial
from ..curves.events import SignChange
from ..curves.follow import follow
from ..curves.steps import StepControl
from .branch import Tracker, combination, distance
from .cycle import Cycle
from .multipliers import Linearisation
from .newton import Direction, corrected

_log = logging.getLogger(__name__)

MOST_DOUBLED = 4  # multiple of the period; later doublings crowd together, and each costs twice as much
_FIRST, _GREATEST = 0.1, 8.0  # amplitudes of the logarithm of the number infected


def odd_amplitude(cycle: Cycle) -> float:
    """Of the part of the logarithm of the number infected that changes sign after half the period."""
    later = cycle.sampled(cycle.logs, cycle.times.nodes.ravel() + cycle.period / 2)
    return cycle.spread(cycle.logs - later) / 2


def doubling_mode(linear: Linearisation, found: Eigenvalues, near: float) -> tuple[Cycle, Array]:
    """The cycle taken twice, and a change in its coordinates that alternates in sign and has unit amplitude.

    It is the mode of the multiplier that is nearest to `near`.
    """
    k = int(np.abs(found.values[: found.vectors.shape[1]] - near).argmin())
    cycle, mode, multiplier = linear.cycle, linear.mode(found.vectors[:, k]), found.values[k]
    step = cycle.in_coordinates(mode * abs(multiplier) ** -(cycle.times.nodes.reshape(-1, 1) / cycle.period))
    return cycle.repeated(2), np.concatenate([step, -step]) / cycle.spread(cycle.split(step)[1])


@dataclass(frozen=True, eq=False)
class _Damped:
    before: Cycle
    cycle: Cycle
    damping: float  # in units of one over the period, as the other unknowns have no unit either


@dataclass(eq=False)
class _Damping(Curve[_Damped, _Damped]):
    """The solutions that are held at ever greater amplitudes by damping their odd part."""

    tracker: Tracker
    twice: Cycle
    control = StepControl(shortest=_FIRST / 5, most=40)

    def longest(self, here: _Damped) -> float:
        return 0.3 + 0.15 * here.cycle.amplitude

    def predict(self, here: _Damped, length: float) -> _Damped:
        share = length / distance(here.before, here.cycle)
        guess = combination(self.tracker.family, [here.before, here.cycle], [-share, 1 + share])
        return _Damped(here.cycle, guess, here.damping)

    def correct(self, here: _Damped, guess: _Damped, length: float) -> Trial[_Damped] | Failure:
        cycle = guess.cycle
        odd = cycle.in_states((cycle.coordinates - cycle.on(delay=cycle.period / 2).coordinates) / 2)
        found = corrected(cycle, 1e-2, None, Direction.between(here.cycle, cycle), steps=5, damped=odd / cycle.period)
        if isinstance(found, Failure):
            return found
        allowed = 0.6 * length + 0.2  # which does not go to zero, as the damped change differs from step to step
        return Trial(_Damped(here.cycle, found.cycle, found.damping), length, distance(cycle, found.cycle) / allowed)

    def converge(self, here: _Damped, trial: Trial[_Damped]) -> _Damped:
        return trial.solution

    def undamped(self, before: _Damped, after: _Damped) -> Cycle | Failure:
        share = before.damping / (before.damping - after.damping)
        if before.cycle is self.twice:  # at first the damping goes with the square of the amplitude
            share = np.sqrt(share)
        return self.tracker.solved(combination(self.tracker.family, [before.cycle, after.cycle], [1 - share, share]))


def doubled(tracker: Tracker, linear: Linearisation, found: Eigenvalues, multiplier: float) -> Cycle | None:
    """At the same parameters, where no damping is needed; None if the damped solutions lead to no such state."""
    twice, step = doubling_mode(linear, found, multiplier)

    def while_promising(path: Sequence[_Damped]) -> float:
        """A stable cycle is left by a negative damping, which must weaken if there is to be an unstable doubled one."""
        stiffens = multiplier > -1 and len(path) > 1 and path[-1].damping < path[-2].damping
        return 0.0 if stiffens or odd_amplitude(path[-1].cycle) > _GREATEST else np.inf

    curve = _Damping(tracker, twice)
    start = _Damped(twice.at(twice.coordinates - _FIRST * step), twice, 2 * np.log(-multiplier))
    test = SignChange[_Damped]("undamped", lambda point: point.damping, curve.undamped)
    items = follow(curve, start, _FIRST, [test], [Limit("the damping does not vanish", while_promising)])
    end = next(item for item in items if not isinstance(item, _Damped))
    if isinstance(end, Cycle):
        return end
    _log.info("No state of period %g was reached: %s", twice.period, end)
    return None
