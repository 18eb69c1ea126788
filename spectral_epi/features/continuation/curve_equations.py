"""Follow a fold or a Hopf point in two parameters: the steady-state equations and one more."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import Round, converge
from age_operators.failure import Failure
from age_operators.mesh.panels import split
from age_operators.newton import CurvePoint, Equations, correct
from age_operators.spectrum.eigenpair import newton
from spectral_epi.base.errors import AccuracyError
from spectral_epi.curves.axis import LENGTH
from spectral_epi.curves.curve import Limit, Stop
from spectral_epi.curves.follow import follow
from spectral_epi.curves.steps import StepControl
from spectral_epi.equations.discretization import MAX_NODES
from spectral_epi.steady.family import Family
from spectral_epi.steady.nearby import moved_edges

from .family_curve import FAINT, FIRST_STEP, FamilyCurve, FamilyPoint

_NUDGE = 1e-5  # for the slope of the test, which is known to about 1e-10
_DRIFT = 0.3  # an eigenvalue that has moved by more than this share of itself may be another one
_NEAR_ZERO = 2e-3  # a curve ends this far from where its frequency vanishes; much nearer, the nudge would cross it


@dataclass(eq=False)
class Augmented:
    """`z` is the eigenvalue on the axis, updated as it is followed; None for a fold."""

    family: Family
    z: complex | None

    def test(self, point: Array) -> float:
        family = self.family
        if self.z is None:
            eigenvalues = np.linalg.eigvals(family.coords.equations(family.system(point), point[:-2])[1])
            return float(eigenvalues[np.abs(eigenvalues).argmin()].real)
        snapshot, age = family.snapshot(point), family.problem.host.mean_age
        generator = snapshot.generator(snapshot.implicit(), family.problem.deflation)
        pair = newton(snapshot.system.space.with_tail(generator), self.z, 0.0, max(1 / age, 0.05 * abs(self.z)))
        if not pair.error < 1e-7 * abs(self.z) or abs(pair.value - self.z) > _DRIFT * abs(self.z):
            raise AccuracyError("The eigenvalue was lost.")
        self.z = pair.value
        return pair.value.real * age

    def equations(self, point: Array) -> tuple[Array, Array]:
        """The test is differenced only within the surface of steady states, which has two dimensions."""
        residual, jacobian = self.family.equations(point)
        if not np.isfinite(residual).all():
            raise AccuracyError("The steady-state equations are not finite.")
        on_surface = point - np.linalg.lstsq(jacobian, residual)[0]
        directions, value = np.linalg.svd(jacobian)[2][-2:], self.test(on_surface)
        slopes = np.array([self.test(on_surface + _NUDGE * direction) - value for direction in directions]) / _NUDGE
        return np.r_[residual, value], np.vstack([jacobian, slopes @ directions])


@dataclass(frozen=True, eq=False)
class Node(FamilyPoint):
    """A converged point of the curve."""

    values: Array
    errors: Array
    z: complex | None

    @property
    def frequency(self) -> float:
        return abs(self.z.imag) if self.z else 0.0


def converged_node(old: Family, guess: CurvePoint, z: complex | None) -> Node | Failure:
    """Converge the point at two degrees, in the plane normal to the tangent of the `guess`."""
    settings, ranges = old.discretization.settings, np.array([axis.hi - axis.lo for axis in old.axes])
    discretization = old.threshold(guess.x).discretization

    def on(edges: Array) -> Round[Node] | Failure:
        rough = Augmented(family := Family(discretization, old.axes, edges, "rough"), z)
        fine = Augmented(Family(discretization, old.axes, edges, "fine"), z)
        normal = family.direction_from(old, guess)
        first = correct(rough.equations, family.point_from(old, guess.x), normal, family.metric, 1e-8)
        if isinstance(first, Failure):
            return first
        if isinstance(second := correct(fine.equations, first.x, normal, family.metric, 1e-8), Failure):
            return second
        fine.test(second.x)  # which leaves the eigenvalue of the point itself
        values, cruder = (np.array(list(family.values(point.x).values())) for point in (second, first))
        errors = np.abs(values - cruder) + 1e-11 * (np.abs(values) + ranges / 100)
        room = 40 * len(edges) * settings.sizes["fine"] <= MAX_NODES
        return Round(
            Node(family, second, values, errors, fine.z),
            (errors / np.maximum(np.abs(values), 1)).max(),
            settings.tol,
            f"{len(edges) - 1} panels",
            lambda: on(split(edges, 2)) if room else None,
        )

    start = on(moved_edges(old.edges, old.problem, discretization.problem))
    return start if isinstance(start, Failure) else converge("A point of the curve", start).value


class TwoParameterCurve(FamilyCurve[Node]):
    axes = 2
    control = StepControl(shortest=_NEAR_ZERO / 10, most=600)

    def equations(self, here: Node) -> Equations:
        return lambda x: Augmented(here.family, here.z).equations(x)

    def longest(self, here: Node) -> float:
        return min(super().longest(here), LENGTH / 12)

    def converged(self, here: Node, point: CurvePoint) -> Node | Failure:
        bound = self.active_bound(point)
        return converged_node(here.family, point if bound is None else replace(point, tangent=bound), here.z)


def _while_oscillating(path: Sequence[Node]) -> float:
    """The square of the frequency passes through zero where the pair of eigenvalues meets on the real axis."""
    if len(path) < 2 or (fall := path[-2].frequency ** 2 - path[-1].frequency ** 2) <= 0:
        return np.inf
    distance = path[-2].distance_to(path[-1]) * path[-1].frequency ** 2 / fall
    return 0.0 if distance < _NEAR_ZERO else 1.5 * _DRIFT * distance  # the frequency falls by a little under _DRIFT


def _while_endemic(path: Sequence[Node]) -> float:
    return 0.0 if path[-1].family.coords.amplitude(path[-1].point.x) < FAINT else np.inf


def trace(start: Node) -> Iterator[Node | Stop]:
    limits = [Limit("disease-free", _while_endemic), Limit("zero frequency", _while_oscillating)]
    return follow(TwoParameterCurve(), start, FIRST_STEP, limits=limits)
