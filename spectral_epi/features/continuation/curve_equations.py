"""A fold, a Hopf point or an invasion in two parameters: the steady-state equations and one more."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import Round, converge
from age_operators.failure import Failure
from age_operators.mesh.panels import merge, panels_in, split
from age_operators.newton import CurvePoint, correct
from age_operators.spectrum.eigenpair import newton
from spectral_epi.base.errors import AccuracyError
from spectral_epi.base.estimate import Estimate
from spectral_epi.curves.axis import LENGTH, inwards, values_at
from spectral_epi.equations.discretization import MAX_NODES
from spectral_epi.steady.family import Family
from spectral_epi.steady.nearby import moved_edges

from .family_curve import FamilyPoint
from .invasions import exact_snapshot, invasion_test, singularity
from .normal_form import generator_of
from .samples import Sample

NUDGE = 1e-5  # for the slope of the condition, which is known to about 1e-10
DRIFT = 0.3  # an eigenvalue that has moved by more than this share of itself may be another one


@dataclass(frozen=True, eq=False)
class Augmented:
    """`kind` is "fold", "hopf" or "transcritical", whose family is of `Residents`. `z` is near a Hopf point's pair."""

    family: Family
    kind: str
    z: complex = 0j

    def at(self, point: Array) -> Augmented:
        """With the eigenvalue of that point."""
        if self.kind != "hopf":
            return self
        trust = max(1 / self.family.problem.host.mean_age, 0.05 * abs(self.z))
        pair = newton(generator_of(exact_snapshot(self.family, point)), self.z, 0.0, trust)
        if not pair.error < 1e-7 * abs(self.z) or abs(pair.value - self.z) > DRIFT * abs(self.z):
            raise AccuracyError("The eigenvalue was lost.")
        return replace(self, z=pair.value)

    def condition(self, point: Array) -> tuple[float, Augmented]:
        """The function that vanishes on the curve, and these equations `at` the point."""
        family = self.family
        if self.kind == "hopf":
            return (there := self.at(point)).z.real * family.problem.host.mean_age, there
        if self.kind == "fold":
            return singularity(family.coords.equations(family.system(point), point[:-2])[1]), self
        return invasion_test(exact_snapshot(family, point)), self

    def equations(self, point: Array) -> tuple[Array, Array]:
        """The condition is differenced only within the surface of steady states, which has two dimensions."""
        residual, jacobian = self.family.equations(point)
        if not np.isfinite(residual).all():
            raise AccuracyError("The steady-state equations are not finite.")
        free = np.r_[np.ones(len(point) - 2), np.abs(point[-2:] - LENGTH / 2) < LENGTH / 2 - NUDGE]
        on_surface = point - np.linalg.lstsq(jacobian * free, residual)[0] * free
        directions, (value, there) = inwards(np.linalg.svd(jacobian)[2][-2:], point[-2:]), self.condition(on_surface)
        slopes = np.array([there.condition(on_surface + NUDGE * step)[0] - value for step in directions]) / NUDGE
        gradient = slopes @ directions
        return np.r_[residual, value + gradient @ (point - on_surface)], np.vstack([jacobian, gradient])


@dataclass(frozen=True, eq=False)
class Node(FamilyPoint):
    """A converged point of the curve. Its family has the rough degree."""

    values: Array
    errors: Array
    rough: Augmented
    fine: Augmented
    lyapunov: Estimate | None = None
    others: Sample | None = None  # at a Hopf point: the counted eigenvalues, without the pair on the axis

    @property
    def frequency(self) -> float:
        return abs(self.fine.z.imag)


Slide = Callable[[Augmented, CurvePoint], tuple[CurvePoint, Array]]  # along the curve; with the parameters' errors


def converged_node(
    old: Augmented, guess: CurvePoint, slide: Slide | None = None, more_edges: Iterable[float] = ()
) -> Node | Failure:
    """Converge the point at two degrees, in the plane normal to the tangent of the `guess`, or where it slides to."""
    axes, settings = old.family.axes, old.family.discretization.settings
    discretization, ranges = old.family.threshold(guess.x).discretization, np.array([own.hi - own.lo for own in axes])

    def on(edges: Array) -> Round[Node] | Failure:
        family = replace(old.family, discretization=discretization, edges=edges, level="rough")
        x, normal, near = family.point_from(old.family, guess.x), family.direction_from(old.family, guess), old
        found = []
        for own in (family, replace(family, level="fine")):
            near = replace(near, family=own)
            if isinstance(solved := correct(near.equations, x, normal, family.metric, 1e-8), Failure):
                return solved
            point, doubt = slide(near.at(solved.x), solved) if slide else (solved, np.zeros(2))
            x, near = point.x, near.at(point.x)
            found.append((near, values_at(axes, x)))
        (rough, cruder), (fine, values) = found
        errors, sizes = np.abs(values - cruder) + 1e-11 * (np.abs(values) + ranges / 100), np.maximum(np.abs(values), 1)
        room = 40 * len(edges) * settings.sizes["fine"] <= MAX_NODES
        return Round(
            Node(family, point, values, errors + doubt, rough, fine),
            (errors / sizes).max(),
            max(settings.tol, 2 * (doubt / sizes).max()),
            panels_in(edges),
            lambda: on(split(edges, 2)) if room else None,
        )

    edges = merge(old.family.edges, more_edges, end=old.family.edges[-1])
    start = on(moved_edges(edges, old.family.problem, discretization.problem))
    return start if isinstance(start, Failure) else converge("A point of the curve", start).value
