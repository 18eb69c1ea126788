"""Locate a fold, or the crossing of an eigenvalue, between two samples of a branch."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.convergence import Round, converge
from age_operators.failure import Failure
from age_operators.mesh.panels import merge, panels_in, split
from age_operators.newton import CurvePoint, along, corner, correct
from age_operators.spectrum.eigenpair import newton
from spectral_epi.base.errors import AccuracyError
from spectral_epi.base.estimate import Estimate
from spectral_epi.curves.axis import LENGTH
from spectral_epi.curves.curve import attempt, required
from spectral_epi.curves.events import Crossing, zero_within
from spectral_epi.equations.incidence import is_piecewise
from spectral_epi.steady.family import Family
from spectral_epi.steady.spectrum.loops import Root, edges_of

from .invasions import exact_snapshot, invasion_test, residents
from .normal_form import between_degrees, first_lyapunov
from .result import Bifurcation, bifurcation_at
from .samples import Sample, solve_at

_log = logging.getLogger(__name__)

Test = Callable[[Family, CurvePoint], complex]  # its real part vanishes at the event
Located = tuple[CurvePoint, complex, float, float]  # a point, the test there, and the errors in position and frequency

_LYAPUNOV_TOL = 1e-7  # relative; its differences leave little more


def tracker(root: Root, z: complex) -> Test:
    """The eigenvalue in the same loop of feedback as `root` that is nearest to the last one found, or at first to z."""
    step = root.loop.counter.step(0.0)

    def test(family: Family, point: CurvePoint) -> complex:
        nonlocal z
        pair = newton(root.loop.operator_at(family.snapshot(point.x)), z, 0.0, max(step, 0.05 * abs(z)))
        if not pair.error < 1e-6 * (abs(z) + step):
            raise AccuracyError("An eigenvalue was lost.")
        z = pair.value
        return z

    return test


def _on_curve(family: Family, start: CurvePoint, distance: float, tol: float = 1e-7) -> CurvePoint:
    return required(along(family.equations, start, distance, family.coords.tolerance(start.x, tol)))


def _moved(family: Family, old: Family, point: CurvePoint) -> CurvePoint:
    """A point of another family's branch, on this one's."""
    guess, direction = family.point_from(old, point.x), family.direction_from(old, point)
    return required(correct(family.equations, guess, direction, family.metric, 1e-8))


def _secant(family: Family, start: CurvePoint, test: Test, fold: bool) -> Located:
    """The zero of the test near `start`, the test there, and what remains in the parameter and the imaginary part."""
    distances, points = [1e-4, 0.0], [_on_curve(family, start, 1e-4), start]
    values = [test(family, point) for point in points]
    slope = (values[1] - values[0]) / (distances[1] - distances[0])
    if not slope.real:
        raise AccuracyError("The crossing is degenerate.")
    for _ in range(8):
        step = -values[-1].real / slope.real
        if abs(step) < (1e-7 if fold else 1e-13) or abs(step) > 0.3:
            break
        distances.append(distances[-1] + step)
        points.append(_on_curve(family, start, distances[-1]))
        values.append(test(family, points[-1]))
        if abs(step) > 1e-7:
            slope = (values[-1] - values[-2]) / step
    remaining = abs(values[-1].real / slope.real)
    if not fold:  # rounding in the eigenvalue, which matters most where it crosses slowly
        remaining += 300 * EPS * (abs(values[-1]) + 1 / family.problem.host.mean_age) / abs(slope.real)
    return points[-1], values[-1], remaining * abs(points[-1].tangent[-1]), remaining * abs(slope.imag)


def _lyapunov(family: Family, x: Array, value: Estimate, z: complex) -> Estimate:
    """The second harmonic may need a finer mesh than the Hopf point. That point's own error is included."""
    axis, tol = family.axes[0], max(family.discretization.settings.tol, _LYAPUNOV_TOL)

    def at(own: Family, x: Array) -> Estimate:
        return first_lyapunov(
            own.snapshot(required(correct(own.equations, x, np.eye(len(x))[-1], own.metric, 1e-8)).x), z
        )

    def on(edges: Array) -> Round[tuple[Family, Estimate]]:
        fine = at(own := replace(family, edges=edges), x)
        found = between_degrees(fine, at(replace(own, level="rough"), x))
        allowed = max(tol * abs(fine), 3 * fine.error)
        return Round((own, found), found.error, allowed, panels_in(edges), lambda: on(split(edges, 2)))

    own, found = converge("The first Lyapunov coefficient", on(family.edges), rounds=3).value
    shift = (axis.position(value + value.error) - axis.position(value.value)) * (1 if x[-1] < LENGTH / 2 else -1)
    return between_degrees(found, at(own, x + shift * np.eye(len(x))[-1])) if abs(shift) > 1e-13 else found


def _polish(
    kind: str, coarse: Family, point: CurvePoint, locate: Callable[[Family], Located], edges: Array
) -> Bifurcation:
    """Locate the event at two degrees, on a mesh made for it; their difference is its error."""
    settings, axis = coarse.discretization.settings, coarse.axes[0]
    threshold = coarse.threshold(point.x)

    def on(edges: Array) -> Round[tuple[Family, CurvePoint, Estimate, Estimate]]:
        rough, rough_z, _, _ = locate(
            family := replace(coarse, discretization=threshold.discretization, edges=edges, level="rough")
        )
        fine, z, remaining, spin = locate(family := replace(family, level="fine"))
        value, shift = axis.value(fine.x[-1]), abs(fine.x[-1] - rough.x[-1]) + remaining + 1e-12
        error = abs(axis.value(fine.x[-1] + shift) - value) + 1e3 * EPS * abs(value)
        frequency = Estimate(abs(z.imag), abs(z.imag - rough_z.imag) + spin + 1e3 * EPS * abs(z))
        allowed = settings.tol * max(abs(value), 1e-3 * (axis.hi - axis.lo))
        found = family, fine, Estimate(value, error), frequency
        return Round(found, error, allowed, f"{len(edges) - 1} panels", lambda: on(split(edges, 2)))

    first = on(merge(threshold.mesh.edges, edges, end=threshold.problem.host.end))
    family, fine, value, frequency = converge(f"The {kind} point", first, rounds=3).value
    if kind != "hopf":
        return bifurcation_at(exact_snapshot(family, fine.x), kind, axis.name, value)
    equilibrium = solve_at(family, fine.x) or None
    hopf = bifurcation_at(family.snapshot(fine.x), kind, axis.name, value, frequency, equilibrium)
    lyapunov = attempt(partial(_lyapunov, family, fine.x, value, 1j * frequency.value))
    return replace(hopf, lyapunov=None if isinstance(lyapunov, Failure) else lyapunov)


def _bracket(before: Sample, after: Sample) -> Estimate:
    """The values that the parameter can take between two samples."""
    axis, middle = before.family.axes[0], (before.position + after.position) / 2
    reach = before.distance_to(after) * max(abs(sample.point.tangent[-1]) for sample in (before, after))
    return Estimate(axis.value(middle), axis.value(middle + reach + 1e-4) - axis.value(middle))


def bracketed(crossing: Crossing, before: Sample, after: Sample) -> Bifurcation:
    """For a crossing that could not be located."""
    first, last = crossing.ends
    frequency = Estimate(abs(first.imag + last.imag) / 2, abs(first - last)) if crossing.kind == "hopf" else None
    name = before.family.axes[0].name
    return bifurcation_at(before.equilibrium.fine, crossing.kind, name, _bracket(before, after), frequency)


def _locate(
    kind: str, before: Sample, after: Sample, test: Test, ends: tuple[complex, complex], edges: Array
) -> Bifurcation:
    family, length, tol = before.family, before.distance_to(after), 1e-5 if kind == "fold" else 1e-3
    share = zero_within(lambda share: test(family, _on_curve(family, before.point, share * length, tol)).real, ends)
    near = _on_curve(family, before.point, share * length, 1e-4)
    event = _polish(
        kind, family, near, lambda finer: _secant(finer, _moved(finer, family, near), test, kind == "fold"), edges
    )
    found, bracket = event.parameter, _bracket(before, after)
    if not (abs(found.value - bracket.value) <= bracket.error and found.error < bracket.error / 100):
        raise AccuracyError("On finer meshes the event is not within its step.")
    return event


def _corner(family: Family, before: Sample, after: Sample) -> Located:
    """The corner that a kink of a rate puts in the branch. The samples may be on either side of it on this mesh."""
    ends = [
        _moved(family, sample.family, _on_curve(sample.family, sample.point, back))
        for sample, back in ((before, -2e-3), (after, 2e-3))
    ]
    found = corner(family.equations, ends[0], ends[1], 1e-5)
    if found is None:
        raise AccuracyError("The branch has no corner here.")
    return replace(ends[0], x=found[0]), 0j, float(found[1][-1]), 0.0


def fold_between(before: Sample, after: Sample) -> Bifurcation:
    edges = before.equilibrium.edges
    if is_piecewise(before.equilibrium.problem):
        at_corner = partial(_corner, before=before, after=after)
        if event := attempt(partial(_polish, "fold", before.family, before.point, at_corner, edges)):
            return event
        _log.debug("The fold is taken to be smooth: %s", event)
    ends = complex(before.point.tangent[-1]), complex(after.point.tangent[-1])
    return _locate("fold", before, after, lambda _, point: complex(point.tangent[-1]), ends, edges)


def invasion_between(before: Sample, after: Sample) -> Bifurcation:
    def test(family: Family, point: CurvePoint) -> complex:
        return complex(invasion_test(exact_snapshot(family, point.x)))

    ends, start = (complex(before.invasion), complex(after.invasion)), replace(before, family=residents(before.family))
    return _locate("transcritical", start, after, test, ends, before.equilibrium.edges)


def crossing_between(before: Sample, after: Sample, root: Root, end: complex) -> Crossing:
    """`root` is the eigenvalue at `before`, and `end` what it has become at `after`."""
    kind, ends = "hopf" if root.value.imag else "transcritical", (root.value, end)
    guess = root.value + (end - root.value) * root.value.real / (root.value.real - end.real)
    locate = partial(_locate, kind, before, after, tracker(root, guess), ends, edges_of(root))
    if root.multiplicity > 1:  # which has no single normal form
        return Crossing(kind, ends, lambda: replace(locate(), multiplicity=root.multiplicity, lyapunov=None))
    return Crossing(kind, ends, locate)
