"""Locate where a multiplier crosses the unit circle between two states of a branch."""

from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from spectral_epi.base.errors import AccuracyError
from spectral_epi.base.estimate import Estimate
from spectral_epi.curves.curve import required
from spectral_epi.curves.events import Crossing, Step, zero_within
from spectral_epi.periodic.accuracy import Converged, Refinement
from spectral_epi.periodic.branch import Tracker, combination
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.doubling import doubling_mode
from spectral_epi.periodic.family import Family
from spectral_epi.periodic.invasion import as_multiplier, invasion_roots
from spectral_epi.periodic.multipliers import Linearisation
from spectral_epi.periodic.newton import Direction

from .branch import Solve, StateTip

_KINDS = ("period-doubling", "fold", "torus")  # in the order of `_outside`
FIRST_ODD = 0.04  # the amplitude of the part that alternates, in the first state of a doubled branch
_SPAN = 2e-3  # of a difference along the branch, as a share of the step


@dataclass(frozen=True, eq=False)
class Event:
    kind: str  # "period-doubling", "fold", "torus" or "transcritical"
    position: float
    error: float
    state: Converged
    coarse: Cycle  # the state on the meshes of the branch
    period: Estimate | None = None  # which only an orbit needs


def _outside(values: Array) -> Array:
    """How many multipliers are below -1, how many above 1, and how many pairs are outside the circle."""
    real = values[values.imag == 0].real
    return np.array([(real < -1).sum(), (real > 1).sum(), (np.abs(values[values.imag != 0]) > 1).sum()])


def from_circle(values: Array, which: int, before: Array) -> tuple[float, int]:
    """A signed distance from the circle, which is negative while the count is as `before`, and whose it is."""
    distances = (np.abs(values + 1), np.abs(values - 1), np.abs(np.abs(values) - 1) + (values.imag == 0))[which]
    change = _outside(values)[which] - before[which]
    k = int(np.append(distances, 1.0).argmin())
    return float(np.append(distances, 1.0)[k]) * (1 if change % 2 else -1), k


def rough_multipliers(cycle: Cycle, wanted: int) -> Array:
    """On its own meshes, with the greatest of each strain that it lacks."""
    of_absent = [as_multiplier(Estimate(-root.value, 0.0), cycle.period).value for root in invasion_roots(cycle)]
    return np.append(Linearisation(cycle).iterated(wanted, 1e-8).values, of_absent)


def _located(
    ends: tuple[Converged, Converged], at_ends: tuple[float, float], which: int, refinement: Refinement, tol: float
) -> Event:
    """On the meshes of the branch, and then by Newton's method on fine ones, with the slope of the coarse."""
    (before, after), counts = (end.rough.cycle for end in ends), _outside(ends[0].multipliers.values)
    wanted = max(int(np.count_nonzero(np.abs(end.multipliers.values) > 1)) for end in ends)
    tracker, direction = Tracker(refinement.family, 1e-8), Direction.between(before, after)
    # At a fold the state alone says where on the branch it is.
    by_state = which == 1 and direction.in_state > 1e-3 * direction.length
    normal = replace(direction, position=0.0) if by_state else direction if which == 1 else direction.unless_along_axis

    known: dict[float, Cycle] = {}

    def solved(share: float) -> Cycle:
        """From the nearest solution, moved along the chord."""
        nearest = min(known, key=lambda other: abs(other - share), default=1.0)
        weights = [nearest - share, share - nearest, 1.0]
        guess = combination(tracker.family, [before, after, known.get(nearest, after)], weights)
        known[share] = required(tracker.solved(guess, normal, 12))
        return known[share]

    def test(cycle: Cycle) -> float:
        return from_circle(rough_multipliers(cycle, wanted), which, counts)[0]

    share = zero_within(lambda share: test(solved(share)), at_ends)
    below, above = solved(share - _SPAN), solved(share + _SPAN)
    values = test(below), test(above)
    slope, speed = (values[1] - values[0]) / (2 * _SPAN), (above.position - below.position) / (2 * _SPAN)
    share -= np.clip(np.mean(values) / slope, -_SPAN, _SPAN)
    strict = replace(refinement, tol=tol, modes=wanted, normal=normal, strict=True)
    for _ in range(3):
        state = required(strict.converged(coarse := solved(share)))
        value, k = from_circle(state.multipliers.values, which, counts)
        if abs(value) > 0.02:  # as it is if there are none
            raise AccuracyError("No multiplier is on the unit circle.")
        step, share = -value / slope, share - value / slope
        if (linear := abs(step) * (0.003 * abs(speed) + abs(step) * direction.length)) < tol:
            break
    drift = abs(state.cycle.position - state.rough.cycle.position) + 3 * state.fine.remaining
    turns = (state.cycle.position - before.position) * (after.position - state.cycle.position) <= 0
    kind = _KINDS[which]
    if kind == "fold" and not (turns or abs(speed) < 0.02 * direction.length):
        kind = "transcritical"
    unsure, lengthening = abs(state.multipliers.errors[k] / slope), (above.period - below.period) / (2 * _SPAN)
    period, noise = state.cycle.period, 3 * state.fine.remaining + 1e-11
    of_period = (
        abs(lengthening) * (unsure + 0.003 * abs(step)) + abs(period - state.rough.cycle.period) + noise * period
    )
    error, estimate = (
        float(unsure * abs(speed) + drift + linear),
        Estimate(period + step * lengthening, float(of_period)),
    )
    return Event(kind, state.cycle.position + step * speed, error, state, coarse, estimate)


def multiplier_crossings(step: Step[StateTip], refinement: Refinement, tol: float) -> list[Crossing] | Failure:
    """The distance of a multiplier from the unit circle is the test function, if the counts say which one crosses."""
    before, after = step.before.state, step.after.state
    counts = _outside(before.multipliers.values)
    change = _outside(after.multipliers.values) - counts
    if before.multipliers.unstable == after.multipliers.unstable and not (change[:2] % 2).any():
        return []  # multipliers may have met, but outside the circle
    if np.abs(change).sum() != 1:
        return Failure(Cause.UNCLEAR)
    which = int(np.abs(change).argmax())
    values = (
        from_circle(before.multipliers.values, which, counts)[0],
        from_circle(after.multipliers.values, which, counts)[0],
    )
    return [Crossing(_KINDS[which], values, lambda: _located((before, after), values, which, refinement, tol))]


def doubled_start(event: Event, family: Family, solve: Solve) -> StateTip | Failure:
    """The first state of the branch of twice the period."""
    linear = Linearisation(event.coarse)
    twice, step = doubling_mode(linear, linear.iterated(len(event.state.multipliers.values), 1e-6), -1.0)
    normal = Direction(twice, twice.split(step)[1])
    step = step * (FIRST_ODD if twice.forcing_period else min(FIRST_ODD, twice.amplitude / 10))
    if isinstance(near := Tracker(family).solved(twice.at(twice.coordinates + step), normal), Failure):
        return near
    first = solve(near, normal)
    if first and (edge := float(np.clip(first.cycle.position, *family.ends))) != first.cycle.position:
        first = solve(family.moved(first.cycle, edge), None)
    if isinstance(first, Failure):
        return first
    cycle = first.rough.cycle  # the same state half its period later is the point before the bifurcation
    return StateTip((cycle.on(delay=cycle.period / 2), twice, cycle), state=first)
