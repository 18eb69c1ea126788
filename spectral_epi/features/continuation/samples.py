"""A solved steady state on a branch, with every eigenvalue that is near the axis or beyond it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array
from age_operators.newton import CurvePoint, correct
from age_operators.spectrum.roots import multiplicity
from spectral_epi.equations.discretization import Settings
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.family import Axis, Family
from spectral_epi.steady.newton import carry
from spectral_epi.steady.refinement import converged_state
from spectral_epi.steady.spectrum.stability import Stability, stability
from spectral_epi.steady.threshold import thresholds


@dataclass(frozen=True, eq=False)
class Sample:
    family: Family  # centred here
    point: CurvePoint
    equilibrium: Equilibrium
    stability: Stability

    @property
    def position(self) -> float:
        return float(self.point.x[-1])

    @property
    def roots(self) -> Array:
        return np.array([root.value for root in self.stability.roots], dtype=complex)

    @property
    def unstable(self) -> int:
        return multiplicity(self.roots[self.roots.real > 0])

    def distance_to(self, other: Sample) -> float:
        """Along this sample's tangent."""
        return float(
            (self.family.point_of(other.equilibrium.fine) - self.point.x) @ (self.point.tangent * self.point.metric)
        )


def sample_of(
    equilibrium: Equilibrium, axis: Axis, previous: tuple[Family, CurvePoint] | None, hints: Array | None = None
) -> Sample | None:
    """The tangent points the way that the `previous` one does, or else towards greater values of the parameter."""
    family = Family(equilibrium.discretization, (axis,), equilibrium.discretization.edges, "search")
    x = family.point_of(equilibrium.fine)
    direction = (
        np.eye(len(x))[-1]
        if previous is None
        else family.direction_from(previous[0], previous[1].x, previous[1].tangent)
    )
    with np.errstate(all="ignore"):
        bordered = np.vstack([family.equations(x)[1], direction * family.metric])
    if not np.isfinite(bordered).all():
        return None
    tangent = np.linalg.lstsq(bordered, np.eye(len(x))[-1], rcond=1e-14)[0]
    point = CurvePoint(x, tangent / np.sqrt(tangent**2 @ family.metric), family.metric)
    return Sample(family, point, equilibrium, stability(equilibrium, hints, survey=True))


def solve_at(family: Family, x: Array, settings: Settings) -> Equilibrium | None:
    """The converged steady state at a point's parameter values."""
    threshold = thresholds(family.model(x), settings, family.discretization.problem.effort)[1]
    guess = carry(family.coords.cleaned(x[: -len(family.axes)]), family.discretization.problem, threshold.problem)
    return converged_state(threshold.discretization, guess, threshold.mesh.edges) or None


def sample_near(origin: Sample, point: CurvePoint) -> Sample | None:
    """The sample at a point of `origin`'s family; None if the state there is not the one that the point stands for."""
    family = origin.family
    equilibrium = solve_at(family, point.x, family.discretization.settings)
    if equilibrium is None or np.abs(family.point_of(equilibrium.fine) - point.x).max() > 0.02:
        return None
    return sample_of(equilibrium, family.axes[0], (family, point), origin.roots)


def landing(origin: Sample, position: float, guess: Array) -> CurvePoint | None:
    """The point of the branch at a given position on the axis."""
    direction = np.eye(len(guess))[-1] * np.sign(position - origin.position)
    point = correct(origin.family.equations, np.r_[guess[:-1], position], direction, origin.point.metric, 1e-6)
    return CurvePoint(np.r_[point.x[:-1], position], point.tangent, point.metric) if point else None
