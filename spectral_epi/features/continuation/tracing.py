"""Follow a branch of endemic states, in steps short enough that no change of stability slips between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from age_operators.arrays import Array
from age_operators.newton import GREATEST_TURN, CurvePoint, advance, past_corner, turning
from age_operators.spectrum.roots import multiplicity
from spectral_epi.base.errors import AccuracyError
from spectral_epi.equations.incidence import is_piecewise
from spectral_epi.steady.family import LENGTH
from spectral_epi.steady.spectrum.loops import Root
from spectral_epi.steady.threshold import thresholds

from .events import Event, crossing_between, fold_between
from .samples import Sample, landing, sample_near

_WIDEST = LENGTH / 16  # step in the parameter
_SHORTEST = 2e-4
_STEPS = 1500
_CORNER = 1e-2  # a branch that cannot be followed this far has a corner, if a rate has a kink


def _nearest(roots: Array, z: complex) -> int:
    return int(np.abs(roots - z).argmin())


def _crossings(before: Sample, after: Sample, folded: bool) -> list[tuple[Root, complex]] | None:
    """The eigenvalues that change sides; None unless they are plain to match and explain the change in the count.

    A fold between the samples accounts for one real eigenvalue, which need not be matched.
    """
    old, new = before.roots, after.roots
    real = np.count_nonzero((new.real > 0) & (new.imag == 0)) - np.count_nonzero((old.real > 0) & (old.imag == 0))
    at_fold = real if folded and abs(real) == 1 else 0
    pairs = {}
    for ours, theirs, forward in ((old, new, True), (new, old, False)):
        for k in np.flatnonzero((ours.real > 0) & ((ours.imag != 0) | (not at_fold))):
            if not len(theirs):
                return None
            j = _nearest(theirs, ours[k])
            moved = abs(theirs[j] - ours[k])
            near = moved <= 0.04 * abs(ours[k]) + 2 / before.family.discretization.problem.host.end
            if theirs[j].real > 0:  # unless it is plainly the same pair, one may have left as another came
                if near or moved < ours[k].real or not (ours[k].imag or theirs[j].imag):
                    continue
                return None
            rivals = np.abs(np.r_[np.delete(theirs, j), np.delete(ours, k)] - ours[k])
            if not near or bool(ours[k].imag) != bool(theirs[j].imag) or (rivals < 2 * moved).any():
                return None
            pairs[(k, j) if forward else (j, k)] = (-1 if forward else 1) * multiplicity(ours[[k]])
    if sum(pairs.values()) + at_fold != after.unstable - before.unstable:
        return None
    return [(before.stability.roots[k], new[j]) for k, j in pairs]


def _may_hide_crossing(earlier: Sample, before: Sample, after: Sample) -> bool:
    """Whether an eigenvalue's path bends enough to cross the axis and return between the last two samples."""
    back, ahead = abs(before.distance_to(earlier)), before.distance_to(after)
    if not len(earlier.roots) or not len(after.roots):
        return False
    for z in before.roots:
        previous, following = (sample.roots[_nearest(sample.roots, z)] for sample in (earlier, after))
        if max(abs(previous - z), abs(following - z)) < 0.25 * abs(z) and z.real * following.real > 0:
            bend = ((following - z).real / ahead - (z - previous).real / back) / (ahead + back)
            if bend * z.real > 0 and min(abs(z.real), abs(following.real)) < 0.75 * abs(bend) * ahead**2:
                return True
    return False


def _advance(here: Sample, length: float) -> tuple[CurvePoint, float, float] | None:
    """A step along the branch, or around a corner. The state is converged later, which is hard only near a fold."""
    family, point = here.family, here.point
    tol = family.coords.tolerance(point.x, min(length / 50, 3e-3) if abs(point.tangent[-1]) > 0.3 else 1e-4)
    if is_piecewise(family.coords.problem):
        if stepped := advance(family.equations, point, length, min(tol, 1e-4), _CORNER / 2):
            return stepped
        reach = min(length, _CORNER)
        if beyond := past_corner(family.equations, point, reach, min(tol, 1e-6)):
            return beyond, reach, 10 * reach
    return advance(family.equations, point, length, tol)


def _turns_corner(before: Sample, after: Sample) -> bool:
    family, point = before.family, after.point
    if not is_piecewise(family.coords.problem):
        return False
    tangent = family.direction_from(after.family, point.x, point.tangent)
    moved = replace(point, x=family.point_of(after.equilibrium.fine), tangent=tangent)
    return turning(before.point, moved) > 1.2 * GREATEST_TURN


def _vanishes(here: Sample) -> bool:
    """Whether the branch has as good as reached the disease-free one, which it can only where a loop has R = 1."""
    family, x = here.family, here.point.x
    amplitude = family.coords.amplitude(x)
    imports = family.coords.problem.imports and amplitude > 1e-30
    if imports or amplitude > 2e-3 or here.point.tangent[x[family.coords.problem.layout.forces].argmax()] > -0.5:
        return False
    if amplitude < 1e-30 or min(here.position, LENGTH - here.position) < 1e-4:  # or where the forces are switched off
        return True
    threshold = thresholds(family.model(x), family.discretization.settings, family.coords.problem.effort)[1]
    return any(abs(radius - 1) < 5e-3 for radius, _ in threshold.fine.blocks())


def _step(here: Sample, length: float) -> tuple[Sample | str, float]:
    """The next sample and a length for the step after it, or the reason why there is none."""
    family, slope = here.family, here.point.tangent[-1]
    length = min(length, _WIDEST / max(abs(slope), 0.3))
    end = LENGTH if slope > 0 else 0.0
    while length > _SHORTEST / 10:
        if abs(slope) * length * 1.2 > abs(end - here.position) and abs(slope) > 1e-3:
            guess = here.point.x + here.point.tangent * (end - here.position) / slope
            point = landing(here, end, guess)
            if (
                point
                and np.abs(point.x - guess).max() < 0.2
                and family.coords.feasible(point.x)
                and (last := sample_near(here, point))
            ):
                return last, length
            length = min(length, abs((end - here.position) / slope)) / 2
        stepped = _advance(here, length)
        if stepped is None:
            break
        point, length, following = stepped
        if not family.coords.feasible(point.x):
            if length < 0.1:
                return "boundary", length
        elif 0 <= point.x[-1] <= LENGTH and (sample := sample_near(here, point)):
            return sample, following
        length *= 0.45
    return "lost", length


def trace(start: Sample, backwards: bool = False) -> Iterator[Sample | Event | str]:
    """The samples and events after `start`, in order, and warnings as text that begins with a capital letter.

    The last item is why it stopped: "range", "disease-free", "boundary", "closed" or "lost".
    """
    start = replace(start, point=replace(start.point, tangent=-start.point.tangent)) if backwards else start
    earlier, here, length = None, start, 0.1
    for number in range(_STEPS):
        x, tangent = here.point.x, here.point.tangent
        if (here.position >= LENGTH - 1e-9 and tangent[-1] > 0) or (here.position <= 1e-9 and tangent[-1] < 0):
            yield "range"
            return
        if _vanishes(here):
            yield "disease-free"
            return
        try:
            new, following = _step(here, length)
        except AccuracyError:
            new = "lost"
        if isinstance(new, str):
            yield new
            return
        gap = here.family.point_of(start.equilibrium.fine) - x
        closes = (
            number > 3
            and 0 < here.distance_to(start) <= here.distance_to(new)
            and np.sqrt(gap**2 @ here.point.metric) < 1.1 * here.distance_to(start)
        )
        new = start if closes else new
        folded, axis = tangent[-1] * new.point.tangent[-1] < -1e-14, here.family.axes[0]
        if not closes and _turns_corner(here, new):  # eigenvalues jump there, and cannot be matched
            yield from [fold_between(here, new)] if folded else []
            if abs(new.unstable - here.unstable) != folded:
                yield f"Eigenvalues jump across the axis at a kink near {axis.name} = {axis.value(here.position):.6g}."
            yield new
            earlier, here, length = None, new, following
            continue
        crossings, taken = _crossings(here, new, folded), here.distance_to(new)
        unclear = crossings is None or (earlier is not None and _may_hide_crossing(earlier, here, new))
        changes = [(root, end) for root, end in crossings or [] if root.value.imag or not folded]
        if taken > _SHORTEST and (unclear or (folded + len(changes) > 1 and taken > 20 * _SHORTEST)):
            length = min(length, taken) / 2
            continue
        events = ([fold_between(here, new)] if folded else []) + [
            crossing_between(here, new, *change) for change in changes
        ]
        if any(event.bracketed for event in events) and taken > 50 * _SHORTEST:
            length = min(length, taken) / 3
            continue
        yield from events
        if crossings is None and not (folded and abs(new.unstable - here.unstable) == 1):
            yield f"Eigenvalues near {axis.name} = {axis.value(here.position):.6g} could not be matched; one may cross."
        yield new
        if closes:
            yield "closed"
            return
        earlier, here, length = here, new, following
    yield "lost"
