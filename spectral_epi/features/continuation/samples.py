"""A solved steady state on a branch, with every eigenvalue that is near the axis or beyond it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.newton import CurvePoint
from spectral_epi.curves.axis import Axis
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.family import Family
from spectral_epi.steady.newton import carry
from spectral_epi.steady.refinement import converged_state
from spectral_epi.steady.search.states import kind_of
from spectral_epi.steady.spectrum.stability import Stability, stability

from .family_curve import FamilyPoint
from .invasions import invasion_test

_SAME = 0.02  # a state further than this from its point, on a finer mesh, is that of another branch


@dataclass(frozen=True, eq=False)
class Sample(FamilyPoint):
    equilibrium: Equilibrium
    stability: Stability

    @property
    def position(self) -> float:
        return float(self.point.x[-1])

    @property
    def roots(self) -> Array:
        return np.array([root.value for root in self.stability.roots], dtype=complex)

    @cached_property
    def invasion(self) -> float:
        return invasion_test(self.equilibrium.fine)

    @property
    def unstable(self) -> int:
        return sum(root.count for root in self.stability.roots if root.value.real > 0)


def sample_of(equilibrium: Equilibrium, axis: Axis, guess: Sample | None = None) -> Sample | Failure:
    """The tangent points the way that the `guess` does, or else towards greater values of the parameter."""
    healthy = kind_of(equilibrium) == "disease-free"
    family = Family(equilibrium.discretization, (axis,), equilibrium.discretization.edges, "search", healthy)
    x = family.point_of(equilibrium.fine)
    direction = family.direction_from(guess.family, guess.point) if guess else np.eye(len(x))[-1]
    with np.errstate(all="ignore"):
        bordered = np.vstack([family.equations(x)[1], direction * family.metric])
    if not np.isfinite(bordered).all():
        return Failure(Cause.NOT_FINITE)
    tangent = np.linalg.lstsq(bordered, np.eye(len(x))[-1], rcond=1e-14)[0]
    point = CurvePoint(x, tangent / np.sqrt(tangent**2 @ family.metric), family.metric)
    return Sample(family, point, equilibrium, stability(equilibrium, guess.roots if guess else None, survey=True))


def solve_at(family: Family, x: Array) -> Equilibrium | Failure:
    """The converged steady state at a point's parameter values."""
    threshold = family.threshold(x)
    guess = carry(family.coords.cleaned(x[: -len(family.axes)]), family.problem, threshold.problem)
    return converged_state(threshold.discretization, guess, threshold.mesh.edges)


def sample_near(origin: Sample, point: CurvePoint) -> Sample | Failure:
    """The sample at a point of `origin`'s family."""
    family = origin.family
    if isinstance(equilibrium := solve_at(family, point.x), Failure):
        return equilibrium
    if np.abs(family.point_of(equilibrium.fine) - point.x).max() > _SAME:
        return Failure(Cause.STRAYED)
    return sample_of(equilibrium, family.axes[0], replace(origin, point=point))
