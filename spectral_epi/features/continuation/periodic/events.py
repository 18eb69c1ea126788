"""Locate where a multiplier crosses the unit circle between two states of a branch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.newton import bracketed_root
from age_operators.periodic.cells import TooLarge
from spectral_epi.base.errors import AccuracyError
from spectral_epi.base.estimate import Estimate
from spectral_epi.periodic.accuracy import Converged, Refinement
from spectral_epi.periodic.branch import Tracker
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.invasion import as_multiplier, invasion_roots
from spectral_epi.periodic.multipliers import Linearisation
from spectral_epi.periodic.newton import Direction

_SPAN = 2e-3  # of a difference along the branch, as a share of the step


@dataclass(frozen=True, eq=False)
class Event:
    kind: str  # "period-doubling", "fold", "torus" or "transcritical"
    position: float
    error: float
    state: Converged
    coarse: Cycle  # the state on the meshes of the branch


def _outside(values: Array) -> Array:
    """How many multipliers are below -1, how many above 1, and how many pairs are outside the circle."""
    real = values[values.imag == 0].real
    return np.array([(real < -1).sum(), (real > 1).sum(), (np.abs(values[values.imag != 0]) > 1).sum()])


def _test(values: Array, which: int, before: Array) -> tuple[float, int]:
    """A signed distance from the circle, which is negative while the count is as `before`, and whose it is."""
    distances = (np.abs(values + 1), np.abs(values - 1), np.abs(np.abs(values) - 1) + (values.imag == 0))[which]
    change = _outside(values)[which] - before[which]
    k = int(np.append(distances, 1.0).argmin())
    return float(np.append(distances, 1.0)[k]) * (1 if change % 2 else -1), k


def _located(ends: tuple[Converged, Converged], which: int, refinement: Refinement, tol: float) -> Event:
    """On the meshes of the branch, and then by Newton's method on fine ones, with the slope of the coarse."""
    (before, after), counts = (end.rough.cycle for end in ends), _outside(ends[0].multipliers.values)
    wanted = max(int(np.count_nonzero(np.abs(end.multipliers.values) > 1)) for end in ends)
    tracker, direction = Tracker(refinement.family, 1e-8), Direction.between(before, after)
    # At a fold the state alone says where on the branch it is.
    normal = (
        replace(direction, position=0.0) if which == 1 and direction.in_state > 1e-3 * direction.length else direction
    )

    def solved(share: float) -> Cycle:
        if (cycle := tracker.between(before, after, share, normal)) is None:
            raise AccuracyError("The branch was lost.")
        return cycle

    def test(cycle: Cycle) -> float:
        of_absent = [as_multiplier(Estimate(-root.value, 0.0), cycle.period).value for root in invasion_roots(cycle)]
        return _test(np.append(Linearisation(cycle).iterated(wanted, 1e-8).values, of_absent), which, counts)[0]

    first, last = (_test(end.multipliers.values, which, counts)[0] for end in ends)
    share = bracketed_root(lambda share: test(solved(share)), 0.0, 1.0, first, last, 1e-4)
    below, above = solved(share - _SPAN), solved(share + _SPAN)
    values = test(below), test(above)
    slope, speed = (values[1] - values[0]) / (2 * _SPAN), (above.position - below.position) / (2 * _SPAN)
    share -= np.clip(np.mean(values) / slope, -_SPAN, _SPAN)
    strict = replace(refinement, tol=tol, modes=wanted, normal=normal, strict=True)
    for _ in range(3):
        if not (found := strict.converged(coarse := solved(share))) or not len(found.multipliers.values):
            raise AccuracyError("The state was lost on finer meshes.")
        state = found
        value, k = _test(state.multipliers.values, which, counts)
        if abs(value) > 0.02:
            raise AccuracyError("No multiplier is on the unit circle.")
        step, share = -value / slope, share - value / slope
        if (linear := abs(step) * (0.003 * abs(speed) + abs(step) * direction.length)) < tol:
            break
    drift = abs(state.cycle.position - state.rough.cycle.position) + 3 * state.fine.remaining
    turns = (state.cycle.position - before.position) * (after.position - state.cycle.position) <= 0
    kind = ("period-doubling", "fold" if turns or abs(speed) < 0.02 * direction.length else "transcritical", "torus")
    error = abs(state.multipliers.errors[k] * speed / slope) + drift + linear
    return Event(kind[which], state.cycle.position + step * speed, float(error), state, coarse)


def events_between(
    before: Converged, after: Converged, refinement: Refinement, tol: float, depth: int = 0
) -> Iterator[Converged | Event | str]:
    """What lies between two states, in order: the bifurcations, any states that separate them, and any failure."""
    change = _outside(after.multipliers.values) - _outside(before.multipliers.values)
    if before.multipliers.unstable == after.multipliers.unstable and not (change[:2] % 2).any():
        return  # multipliers may have met, but outside the circle
    failure = "several multipliers cross together"
    if np.abs(change).sum() == 1:
        try:
            yield _located((before, after), int(np.abs(change).argmax()), refinement, tol)
            return
        except (AccuracyError, TooLarge) as error:
            failure, depth = str(error).rstrip(".").lower() or "the meshes would be too large", depth + 2
    ends = before.rough.cycle, after.rough.cycle
    guess = Tracker(refinement.family).between(*ends, 0.5) if depth < 7 else None
    middle = replace(refinement, normal=Direction.between(*ends)).converged(guess) if guess else None
    if not middle:
        yield failure
        return
    yield from events_between(before, middle, refinement, tol, depth + 1)
    yield middle
    yield from events_between(middle, after, refinement, tol, depth + 1)
