"""Locate a fold, or the crossing of an eigenvalue, between two samples of a branch."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.mesh.panels import merge, split
from age_operators.newton import CurvePoint, along, bracketed_root, corner, correct
from age_operators.spectrum.eigenpair import newton
from spectral_epi.base.errors import AccuracyError
from spectral_epi.base.estimate import Estimate
from spectral_epi.equations.discretization import Level
from spectral_epi.equations.incidence import is_piecewise
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.family import Family
from spectral_epi.steady.newton import carry
from spectral_epi.steady.spectrum.loops import Root, edges_of
from spectral_epi.steady.threshold import thresholds

from .samples import Sample, solve_at

Test = Callable[[Family, CurvePoint], complex]  # its real part vanishes at the event
Located = tuple[CurvePoint, complex, float, float]  # a point, the test there, and the errors in position and frequency


@dataclass(frozen=True, eq=False)
class Event:
    kind: str
    value: Estimate
    frequency: Estimate | None
    snapshot: Snapshot
    equilibrium: Equilibrium | None = None  # at a Hopf point; elsewhere the steady state is singular
    bracketed: bool = False  # it could not be converged, and its error is the length of a step


def eigenvalue_near(root: Root, snapshot: Snapshot, z: complex) -> complex:
    """The eigenvalue near z of a neighbouring state, in the same loop of feedback as `root`."""
    pair = newton(root.loop.operator_at(snapshot), z, 0.0, max(root.loop.counter.step(0.0), 0.05 * abs(z)))
    if not pair.error < 1e-6 * (abs(z) + root.loop.counter.step(0.0)):
        raise AccuracyError("An eigenvalue was lost.")
    return pair.value


def _tracker(root: Root) -> Test:
    last = root.value

    def test(family: Family, point: CurvePoint) -> complex:
        nonlocal last
        last = eigenvalue_near(root, family.snapshot(point.x), last)
        return last

    return test


def _on_curve(family: Family, start: CurvePoint, distance: float, tol: float = 1e-7) -> CurvePoint:
    point = along(family.equations, start, distance, family.coords.tolerance(start.x, tol))
    if not point:
        raise AccuracyError("The branch was lost.")
    return point


def _moved(family: Family, old: Family, point: CurvePoint) -> CurvePoint:
    """A point of another family's branch, on this one's."""
    x = carry(old.coords.unknowns(point.x), old.coords.problem, family.coords.problem)
    guess, direction = np.r_[family.coords.point_of(x), point.x[-1]], family.direction_from(old, point.x, point.tangent)
    moved = correct(family.equations, guess, direction, family.metric, 1e-8)
    if not moved:
        raise AccuracyError("The branch was lost.")
    return moved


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
        remaining += 300 * EPS * (abs(values[-1]) + 1 / family.discretization.problem.host.mean_age) / abs(slope.real)
    return points[-1], values[-1], remaining * abs(points[-1].tangent[-1]), remaining * abs(slope.imag)


def _polish(kind: str, coarse: Family, point: CurvePoint, locate: Callable[[Family], Located], edges: Array) -> Event:
    """Locate the event at two degrees, on a mesh made for it; their difference is its error."""
    settings, axis = coarse.discretization.settings, coarse.axes[0]
    threshold = thresholds(coarse.model(point.x), settings, coarse.discretization.problem.effort)[1]
    edges = merge(threshold.mesh.edges, edges, end=threshold.problem.host.end)
    for _ in range(3):
        found = {}
        levels: tuple[Level, ...] = ("rough", "fine")
        for level in levels:
            family = Family(threshold.discretization, coarse.axes, edges, level)
            found[level] = locate(family)
        (fine, z, remaining, spin), (rough, rough_z, _, _) = found["fine"], found["rough"]
        value = axis.value(fine.x[-1])
        error = abs(
            axis.value(fine.x[-1] + abs(fine.x[-1] - rough.x[-1]) + remaining + 1e-12) - value
        ) + 1e3 * EPS * abs(value)
        if error <= settings.tol * max(abs(value), 1e-3 * (axis.hi - axis.lo)):
            break
        edges = split(edges, 2)
    if kind != "hopf":
        return Event(kind, Estimate(value, error), None, family.snapshot(fine.x))
    frequency = Estimate(abs(z.imag), abs(z.imag - rough_z.imag) + spin + 1e3 * EPS * abs(z))
    return Event(kind, Estimate(value, error), frequency, family.snapshot(fine.x), solve_at(family, fine.x, settings))


def _locate(kind: str, before: Sample, after: Sample, test: Test, ends: tuple[complex, complex], edges: Array) -> Event:
    family, length = before.family, before.distance_to(after)
    middle, slope = (
        (before.position + after.position) / 2,
        max(abs(sample.point.tangent[-1]) for sample in (before, after)),
    )
    value = family.axes[0].value(middle)
    reach = family.axes[0].value(middle + length * slope + 1e-4) - value
    with suppress(AccuracyError):
        distance = bracketed_root(
            lambda s: test(family, _on_curve(family, before.point, s, 1e-5 if kind == "fold" else 1e-3)).real,
            0.0,
            length,
            ends[0].real,
            ends[1].real,
            1e-4 * length,
        )
        near = _on_curve(family, before.point, distance, 1e-4)
        event = _polish(
            kind, family, near, lambda finer: _secant(finer, _moved(finer, family, near), test, kind == "fold"), edges
        )
        if abs(event.value.value - value) <= reach and event.value.error < reach / 100:
            return event
    frequency = Estimate(abs(ends[0].imag + ends[1].imag) / 2, abs(ends[0] - ends[1])) if kind == "hopf" else None
    return Event(kind, Estimate(value, reach), frequency, before.equilibrium.fine, bracketed=True)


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


def fold_between(before: Sample, after: Sample) -> Event:
    if is_piecewise(before.equilibrium.problem):
        with suppress(AccuracyError):
            edges = before.equilibrium.edges
            return _polish("fold", before.family, before.point, lambda finer: _corner(finer, before, after), edges)
    ends = complex(before.point.tangent[-1]), complex(after.point.tangent[-1])
    return _locate("fold", before, after, lambda _, point: complex(point.tangent[-1]), ends, before.equilibrium.edges)


def crossing_between(before: Sample, after: Sample, root: Root, end: complex) -> Event:
    """`root` is the eigenvalue at `before`, and `end` what it has become at `after`."""
    kind = "hopf" if root.value.imag else "transcritical"
    start = replace(root, value=root.value + (end - root.value) * root.value.real / (root.value.real - end.real))
    return _locate(kind, before, after, _tracker(start), (root.value, end), edges_of(root))
