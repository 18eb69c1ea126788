"""Newton's method for a periodic solution, in coordinates in which the number infected is a logarithm."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure, TooLarge
from age_operators.newton import LONGEST_STEP
from age_operators.periodic.floquet import PeriodicSolver

from ..base.errors import AccuracyError
from ..curves.curve import attempt
from .cycle import Cycle
from .family import Family

_NUDGE = 1e-6  # of the position, for a difference quotient
_RAREST = 1e-280  # share infected; its products with rates and weights must not underflow
_WILD = 1e4  # a step this long gives no direction worth damping
_KEPT_STEP, _KEPT_RATIO = 0.05, 0.15  # a Jacobian serves again after a step this short, that shrank this fast
_BESIDE_JUMPS = 0.2  # of a step, what may remain where the residual follows cohorts and the Jacobian does not
_PER_SETBACK = 8  # of the steps allowed, one in so many may be longer than the one before


def _of_others(cycle: Cycle) -> Array:
    """One over the size of each uninfected compartment and pool that a state holds, and zero for the rest."""
    return ~cycle.dynamics.infected_places * cycle.dynamics.to_masses.any(axis=0) / cycle.sizes.max(axis=0)


@dataclass(frozen=True, eq=False)
class Direction:
    """Along a branch: the change in the logarithms of the number infected and of the period, in the position, and in
    the mean sizes of the uninfected, relative to theirs."""

    cycle: Cycle  # at whose times the `logs` are given
    logs: Array  # (time, strain)
    log_period: float = 0.0
    position: float = 0.0
    others: Array | float = 0.0

    @classmethod
    def between(cls, before: Cycle, after: Cycle) -> Direction:
        logs = before.logs_like(after)
        if before.times is not after.times:
            logs = before.sampled(logs, after.times.nodes.ravel() * before.period / after.period)
        stretch = 0.0 if after.forcing_period else float(np.log(after.period / before.period))
        others = (after.mean_masses - before.mean_masses) * _of_others(after)
        return cls(after, after.logs - logs, stretch, after.position - before.position, others)

    @cached_property
    def in_state(self) -> float:
        """Its length without the position."""
        return math.hypot(self.cycle.spread(self.logs), self.log_period, *np.ravel(self.others).tolist())

    @property
    def length(self) -> float:
        return math.hypot(self.in_state, self.position)

    @property
    def unless_along_axis(self) -> Direction | None:
        """Far from a fold the position can be held, which saves binding the model at each iteration."""
        return None if abs(self.position) > self.in_state else self

    def rows(self, other: Cycle) -> Array:
        """(piece, entry): its inner product with a change in the other, from that at the end of each piece."""
        times, widths = other.times.edges[1:] / other.period, other.times.widths / other.period
        if other.times is self.cycle.times:
            logs = other.ends(self.logs)
        else:
            logs = self.cycle.sampled(self.logs, times * (1 - 1e-12) * self.cycle.period)
        by_place = logs / np.exp(other.ends(other.logs_like(self.cycle))) @ self.cycle.dynamics.strains.counted.T
        rows = (by_place + self.others * _of_others(other)) @ other.dynamics.to_masses.T
        return rows * ((widths + np.concatenate([widths[1:], widths[:1]])) / 2)[:, None]


@dataclass(frozen=True, eq=False)
class Solved:
    cycle: Cycle
    remaining: float  # the error that the iteration may have left
    damping: float = 0.0  # see `corrected`


def _linearised(
    cycle: Cycle,
    phase: Direction | None,
    residual: Array,
    family: Family | None,
    normal: Direction | None,
    damped: Array | None,
) -> PeriodicSolver:
    """Its scalars are the logarithm of a period that no forcing sets, and given a normal the position or a damping.

    The first keeps the change normal to the `phase`, which is that of a shift in time.
    """
    columns, weights, direct = [], [], []
    if phase:
        columns.append(cycle.derivative)
        weights.append(phase.rows(cycle))
        direct.append([0.0, 0.0])
    if damped is not None:
        columns.append(-damped)
    elif family and normal:
        nudge = _NUDGE if cycle.position < np.mean(family.ends) else -_NUDGE
        nudged = family.moved(cycle, cycle.position + nudge)
        if nudged.states.shape != residual.shape:
            raise AccuracyError("Two breakpoints meet here.")
        columns.append((nudged.residual() - residual) / nudge)
    if normal:
        weights.append(normal.rows(cycle) / normal.length)
        direct.append([normal.log_period / normal.length, normal.position / normal.length])
    rows = np.reshape(weights, (len(columns), cycle.times.panels, residual.shape[1])).swapaxes(0, 1)
    corner = np.reshape(direct, (-1, 2))[:, [cycle.forcing_period is None, bool(normal)]]
    operator = cycle.operator()
    if (idle := cycle.absent[1]).any():  # they stay zero, and a huge multiplier of invasion would spoil the solves
        operator = operator.mixed(cycle.problem.by_channel(1.0 - idle, operator.rank))
    borders = np.reshape(columns, (len(columns), *residual.shape)), rows, corner
    return PeriodicSolver(cycle.propagator(operator), cycle.entry_sizes, *borders)


def corrected(
    guess: Cycle,
    tol: float,
    family: Family | None = None,
    normal: Direction | None = None,
    *,
    steps: int = 12,
    damped: Array | None = None,
) -> Solved | Failure:
    """The solution near a guess: in the plane with this `normal`, or else at its position.

    A Jacobian is kept while the steps are small. Given a `damped` change (time, entry), the position is fixed, and
    the multiple of that change which must be taken from the rate to stay in the plane is found in its place.
    """
    if guess.remaining < tol and damped is None:
        return Solved(guess, guess.remaining)
    guesses = [guess]
    del guess  # so that a large one is freed
    with np.errstate(all="ignore"):
        found = attempt(lambda: _iterated(guesses.pop(), tol, family, normal, steps, damped))
    if isinstance(found, Failure) and isinstance(found.error, TooLarge):
        raise found.error  # the fault of the meshes and not of the guess, so it is for whoever chose them
    return found


def _iterated(
    cycle: Cycle, tol: float, family: Family | None, normal: Direction | None, steps: int, damped: Array | None
) -> Solved | Failure:
    linear, previous, setbacks, phase, spare = None, np.inf, 0, None, None
    if cycle.forcing_period is None:
        slope = cycle.in_logs(cycle.derivative)
        phase = Direction(cycle, slope / np.abs(slope).max())
    accuracy = 1e-3 if tol > 1e-6 else 1e-5  # of the linear solves
    if recycles := not cycle.disease_free:  # two arrays of its own then take turns as the state and the residual
        cycle = replace(cycle, states=cycle.states.copy())
    for number in range(steps):
        if not (cycle.by_strain > _RAREST).all():
            return Failure(Cause.UNDERFLOW)
        if not np.isfinite(residual := cycle.residual(spare)).all():
            return Failure(Cause.NOT_FINITE)
        if cycle.disease_free and cycle.size_of(residual) * cycle.period < 1e-14 * cycle.times.nodes.size:
            return Solved(cycle.bare(0.0), 0.0)
        if fresh := linear is None:
            linear = _linearised(cycle, phase, residual, family, normal, damped)
        change, scalars = linear.solve(residual, accuracy)
        stretch = scalars[0] if cycle.forcing_period is None else 0.0
        shift = scalars[-1] if normal and damped is None else 0.0
        empty = cycle.dynamics.infected & cycle.empty[cycle.dynamics.owners]
        change[:, empty] = 0
        if not (size := max(cycle.size_of(change), abs(stretch), abs(shift))) < _WILD:
            return Failure(Cause.DIVERGED)
        length, ratio = min(1.0, LONGEST_STEP / size) if size else 1.0, size / previous
        remaining = size * min(max(2 * ratio, 10 * accuracy) if number else 10 * (size + accuracy), 1.0)
        if cycle.dynamics.follows_jumps and not cycle.disease_free:
            remaining = max(remaining, _BESIDE_JUMPS * size)
        if remaining < tol or size > _KEPT_STEP or ratio > _KEPT_RATIO:
            linear = None
        shape, position = cycle.states.shape, cycle.position + length * shift
        cycle, spare = cycle.moved_by(change, length), cycle.states if recycles else None
        cycle.states[:, empty] = 0  # of any rounding in the guess
        cycle = cycle.stretched(cycle.period * np.exp(length * stretch)) if stretch else cycle
        cycle = family.moved(cycle, position) if family else cycle
        if remaining < tol or (ratio > 0.5 and size < 1e-8 and fresh):  # the second: rounding has the last word
            if not (cycle.by_strain > 0).all():
                return Failure(Cause.UNDERFLOW)
            if damped is not None:
                return Solved(cycle.bare(), remaining, scalars[-1])
            return Solved(cycle.bare(remaining), remaining)
        if cycle.states.shape != shape:
            raise AccuracyError("Two breakpoints meet here.")
        setbacks += fresh and ratio > 1
        if setbacks > steps // _PER_SETBACK:
            return Failure(Cause.DIVERGED)
        previous = size
    return Failure(Cause.ITERATIONS)
