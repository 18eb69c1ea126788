"""The solution of twice the period that branches from one with a multiplier near or beyond -1."""

from __future__ import annotations

import numpy as np

from age_operators.arrays import Array
from age_operators.periodic.floquet import Eigenvalues

from . import meshes
from .branch import Tracker, combination, distance
from .cycle import Cycle
from .multipliers import Linearisation
from .newton import Direction, corrected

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


def doubled(tracker: Tracker, twice: Cycle, step: Array, multiplier: float) -> Cycle | None:
    """At the same parameters. It is held at ever greater amplitudes by damping its odd part, until none is needed."""
    guess, length = twice.at(twice.coordinates + _FIRST * step), _FIRST
    before, last, damping = twice, twice, 2 * np.log(-multiplier)
    for _ in range(40):
        odd = (guess.coordinates - guess.on(delay=guess.period / 2).coordinates) / 2
        # The damping is in units of one over the period, as the other unknowns have no unit either.
        damped = guess.in_states(odd) / guess.period
        found = corrected(guess, 1e-2, None, Direction.between(last, guess), steps=5, damped=damped)
        if not found or (miss := distance(guess, found.cycle)) > 0.6 * length + 0.2:  # the damped change differs
            if last is twice or (length := length / 2) < 0.02:
                return None
        elif found.damping * damping <= 0:
            share = damping / (damping - found.damping)
            share = np.sqrt(share) if last is twice else share  # at first it goes with the square of the amplitude
            return tracker.solved(combination(tracker.family, [last, found.cycle], [1 - share, share]))
        elif odd_amplitude(found.cycle) > _GREATEST or (multiplier > -1 and found.damping < damping):
            return None
        else:
            excess = meshes.roughness_in_time(found.cycle).max(axis=1) / 0.1
            before, last, damping = (
                last,
                found.cycle.on(times=meshes.finer_times(found.cycle.times, excess)),
                found.damping,
            )
            length = min(length * np.clip(0.4 * length / (miss + 1e-9), 1, 2), 0.3 + 0.15 * last.amplitude)
        share = length / distance(before, last)
        guess = combination(tracker.family, [before, last], [-share, 1 + share])
    return None
