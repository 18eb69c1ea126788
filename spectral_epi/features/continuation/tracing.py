"""Follow a branch of steady states, in steps short enough that no change of stability slips between them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.newton import GREATEST_TURN, CurvePoint, Equations, turning
from spectral_epi.curves.axis import LENGTH
from spectral_epi.curves.curve import Limit, Stop, attempt
from spectral_epi.curves.events import Crossing, SignChange, Step, Unresolved
from spectral_epi.curves.follow import follow
from spectral_epi.curves.steps import StepControl
from spectral_epi.equations.incidence import is_piecewise
from spectral_epi.steady.coordinates import HealthyCoordinates
from spectral_epi.steady.generations import generations
from spectral_epi.steady.spectrum.loops import Root

from .events import crossing_between, fold_between, invasion_between
from .family_curve import FAINT, FIRST_STEP, STRAIN_LOST, FamilyCurve, FamilyPoint
from .normal_form import determinant_slope
from .result import Bifurcation
from .samples import Sample, sample_near

_WIDEST = LENGTH / 16  # step in the parameter
_SLOWEST = 0.3  # the parameter counts as moving at least this fast, which bounds the steps round a fold


class _Branch(FamilyCurve[Sample]):
    axes = 1
    control = StepControl(shortest=2e-5, most=1500, finest=2e-4)

    def equations(self, here: Sample) -> Equations:
        return here.family.equations

    def longest(self, here: Sample) -> float:
        return min(super().longest(here), _WIDEST / max(abs(here.point.tangent[-1]), _SLOWEST))

    def has_corners(self, here: Sample) -> bool:
        return is_piecewise(here.family.problem)

    def converged(self, here: Sample, point: CurvePoint) -> Sample | Failure:
        return sample_near(here, point)


def _nearest(roots: Array, z: complex) -> int:
    return int(np.abs(roots - z).argmin())


def matched_crossings(before: Sample, after: Sample, folded: bool) -> list[tuple[Root, complex]] | None:
    """The eigenvalues that change sides; None unless they are plain to match and explain the change in the count.

    A fold or an invasion between the samples accounts for one real eigenvalue, which need not be matched.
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
            near = moved <= 0.04 * abs(ours[k]) + 2 / before.family.problem.host.end
            if theirs[j].real > 0:  # unless it is plainly the same pair, one may have left as another came
                if near or moved < ours[k].real or not (ours[k].imag or theirs[j].imag):
                    continue
                return None
            rivals = np.abs(np.r_[np.delete(theirs, j), np.delete(ours, k)] - ours[k])
            if not near or bool(ours[k].imag) != bool(theirs[j].imag) or (rivals < 2 * moved).any():
                return None
            pairs[(k, j) if forward else (j, k)] = (
                -before.stability.roots[k].count if forward else after.stability.roots[k].count
            )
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


def _turns_corner(before: Sample, after: Sample) -> bool:
    family, point = before.family, after.point
    if not is_piecewise(family.problem):
        return False
    tangent = family.direction_from(after.family, point)
    moved = replace(point, x=family.point_of(after.equilibrium.fine), tangent=tangent)
    return turning(before.point, moved) > 1.2 * GREATEST_TURN


def _folds(before: Sample, after: Sample) -> bool:
    return bool(before.point.tangent[-1] * after.point.tangent[-1] < -(_FOLD.noise**2))


def _passes_double_zero(before: Sample, after: Sample) -> bool:
    """Beside a fold a pair may cross, meet, and send one eigenvalue back. The count then shows only the fold."""
    return determinant_slope(before.equilibrium.fine) * determinant_slope(after.equilibrium.fine) < 0


def jumps_at_corner(before: Sample, after: Sample) -> bool:
    """Whether eigenvalues cross the axis at a corner, besides the one of a fold."""
    return _turns_corner(before, after) and abs(after.unstable - before.unstable) != _folds(before, after)


def _eigenvalues(step: Step[Sample]) -> list[Crossing] | Failure:
    """The real part of each is a test function. At a corner they jump, and cannot be matched."""
    before, after, earlier = step.before, step.after, step.path[-2:-1]
    if _turns_corner(before, after):
        return []
    folded, separable = _folds(before, after) or bool(_INVASION(step)), step.curve.control.may_separate(step.length)
    if separable and _folds(before, after) and _passes_double_zero(before, after):
        return Failure(Cause.UNCLEAR)
    if (crossings := matched_crossings(before, after, folded)) is None:
        explained = folded and abs(after.unstable - before.unstable) == 1
        return [] if explained and not separable else Failure(Cause.UNCLEAR)
    if separable and any(not _turns_corner(own, before) and _may_hide_crossing(own, before, after) for own in earlier):
        return Failure(Cause.UNCLEAR)
    return [crossing_between(before, after, root, end) for root, end in crossings if root.value.imag or not folded]


def _vanishes(here: Sample) -> bool:
    """Whether the branch has as good as reached the disease-free one, which it can only where a loop has R = 1."""
    family, x = here.family, here.point.x
    amplitude = family.coords.amplitude(x)
    imports = family.problem.imports and amplitude > 1e-30
    if imports or amplitude > FAINT or here.point.tangent[x[family.problem.layout.forces].argmax()] > -0.5:
        return False
    if amplitude < 1e-30 or min(here.position, LENGTH - here.position) < 1e-4:  # or where the forces are switched off
        return True
    found, own = family.threshold(x).fine, here.equilibrium.fine
    if family.problem.totals:  # it may be meeting another size than the greatest
        healthy = HealthyCoordinates(own.system.problem)
        found = attempt(lambda: generations(own.system, guess=healthy.unknowns(healthy.point_of(own.x)))) or found
    return any(abs(radius - 1) < 5e-3 for radius, _ in found.blocks())


def dies_out(path: Sequence[FamilyPoint]) -> float:
    """No room is left once the logarithm of the population falls while the parameter has as good as stopped."""
    problem, shift = path[-1].family.problem, path[-1].family.problem.layout.shift
    if not problem.density_dependent or len(path) < 2:
        return np.inf
    before, last = path[-2].point, path[-1].point
    stopped = np.abs([own.tangent[-len(path[-1].family.axes) :] for own in (before, last)]).max() < FAINT
    return 0.0 if stopped and before.x[shift.start] - last.x[shift.start] > 0.1 else np.inf


_EXTINCT = Limit[Sample]("extinct", dies_out)
_INVASION = SignChange[Sample]("transcritical", lambda sample: sample.invasion, invasion_between, noise=1e-9)
_FOLD = SignChange[Sample]("fold", lambda sample: sample.point.tangent[-1], fold_between, noise=1e-7)
_DISEASE_FREE = Limit[Sample]("disease-free", lambda path: 0.0 if _vanishes(path[-1]) else np.inf)


def trace(start: Sample) -> Iterator[Sample | Bifurcation | Unresolved[Sample] | Stop]:
    limits: list[Limit[Sample]] = [_EXTINCT] if start.family.healthy else [_DISEASE_FREE, STRAIN_LOST, _EXTINCT]
    return follow(_Branch(), start, FIRST_STEP, [_FOLD, _INVASION, _eigenvalues], limits)
