"""The solution of twice the period that branches from one with a multiplier near or beyond -1."""

from __future__ import annotations

import numpy as np

from age_operators.arrays import Array
from age_operators.periodic.floquet import Eigenvalues

from . import meshes
from .branch import Tracker, combination
from .cycle import Cycle
from .multipliers import Linearisation
from .newton import Direction, corrected

_FIRST, _GREATEST = 0.1, 8.0  # amplitudes of the logarithm of the number infected


def odd_amplitude(cycle: Cycle) -> float:
    """Of the part of the logarithm of the number infected that changes sign after half the period."""
    later = cycle.sampled(cycle.logs, cycle.times.nodes.ravel() + cycle.period / 2)
    return float(np.sqrt(cycle.mean((cycle.logs - later) ** 2))) / 2


def doubling_mode(linear: Linearisation, found: Eigenvalues, near: float) -> tuple[Cycle, Array]:
    """The cycle taken twice, and a change in its coordinates that alternates in sign and has unit amplitude.

    It is the mode of the multiplier that is nearest to `near`.
    """
    k = int(np.abs(found.values[: found.vectors.shape[1]] - near).argmin())
    cycle, mode, multiplier = linear.cycle, linear.mode(found.vectors[:, k]), found.values[k]
    step = cycle.in_coordinates(mode * abs(multiplier) ** -(cycle.times.nodes.reshape(-1, 1) / cycle.period))
    return cycle.repeated(2), np.concatenate([step, -step]) / np.sqrt(cycle.mean(step[:, -1] ** 2))


def doubled(tracker: Tracker, twice: Cycle, step: Array, multiplier: float) -> Cycle | None:
    """At the same parameters. It is held at ever greater amplitudes by damping the mode, until none is needed."""
    path = [(0.0, 2 * np.log(-multiplier) / twice.period, twice)]  # the amplitude, the damping and the solution
    amplitude, mode = _FIRST, twice.at(twice.coordinates + step)
    for _ in range(24):
        (near, _, before), (far, damping, last) = path[-2] if path[1:] else (1.0, 0.0, mode), path[-1]
        share = (amplitude - near) / (far - near)
        guess = combination(tracker.family, [before, last], [1 - share, share])
        own = twice.sampled(step, guess.times.nodes.ravel())
        damped = np.where(
            guess.dynamics.infected, own[:, :-1] * guess.cases[:, None] + own[:, -1:] * guess.states, own[:, :-1]
        )
        found = corrected(guess, 1e-3, None, Direction(twice, step[:, -1]), steps=6, damped=amplitude * damped)
        if found is None:
            if (amplitude := (amplitude + far) / 2) - far < 0.02:
                return None
            continue
        excess = meshes.roughness_in_time(found.cycle).max(axis=1) / 0.03
        path.append((amplitude, found.damping, found.cycle.on(times=meshes.finer_times(found.cycle.times, excess))))
        if found.damping * damping <= 0:  # the damping is about linear in the square of the amplitude
            share = damping / (damping - found.damping)
            share = (np.sqrt(far**2 + share * (amplitude**2 - far**2)) - far) / (amplitude - far)
            return tracker.solved(combination(tracker.family, [last, path[-1][2]], [1 - share, share]))
        if amplitude > _GREATEST or (multiplier > -1 and found.damping < damping):
            return None
        amplitude += min(amplitude, 0.25 + 0.15 * amplitude)
    return None
