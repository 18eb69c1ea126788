"""The equations of the curves of steady states that appear when all forces are multiplied by a factor.

A point is its logarithmic coordinates followed by the logarithm of the factor, so the model's own states are where
the last coordinate is zero. The forces determine the factor, which therefore has no weight in lengths: a fold is no
bend of the curve, and with one unknown each point costs one solve.

Models that differ by a factor on all their forces have the same curves. So points are solved for at a standard
strength, and the first of them are kept for the next such model, as in a sweep of R0.
"""

from dataclasses import replace

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.newton import CurvePoint, correct
from age_operators.structured.eigenvalues import LARGE

from ...equations.incidence import incidence_of, is_piecewise
from ...equations.system import System
from ..coordinates import FLOOR, LogCoordinates, force_units, sustained
from ..newton import under_forces
from .extinction import UNCERTAIN_DECAY, may_die_out, profile_decay

_WEAKEST = 1e-9  # force times the mean age; a curve is followed further only while its factor is heading for 1
_ACCURACY = 0.07  # of Newton's last step to a point, as a share of the step along the curve; its error is the square
DIVERGING = 2.0  # a `contraction` beyond which it no longer matters how great it is
_KEPT = 32  # points, which is about twice as many as the curve from the disease-free state takes


def at_standard_strength(system: System) -> tuple[System, float]:
    """With a power of 16 as its greatest scale; and the factor on its forces that gives the system again."""
    greatest = max(system.scales) or 1.0
    standard = 16.0 ** round(np.log2(greatest) / 4)
    return system.with_(scales=tuple(scale / greatest * standard for scale in system.scales)), greatest / standard


class Homotopy:
    """`bounds` are the greatest forces. `offset` is added to the logarithm of the factor, for the error of the mesh."""

    def __init__(self, system: System, bounds: Array, offset: float = 0.0) -> None:
        self.system, self.offset, self.rank, self.forces = system, offset, system.rank, system.layout.forces
        units = force_units(system.problem, bounds)
        self.coords, bounds = LogCoordinates(system.problem, units), bounds / units
        self.metric = np.r_[self.coords.metric, 0.0]
        self.ceiling = np.log(1.05 * (bounds + FLOOR * bounds.mean()) + 1e-200)
        strongest = float(np.exp(self.ceiling.max()))
        self.weakest = _WEAKEST * min(1 / system.problem.host.mean_age, strongest)
        self.incidence = incidence_of(system.problem, self.weakest, strongest, units)
        self.piecewise = is_piecewise(system.problem)
        self._standard, factor = at_standard_strength(system)
        self._to_standard, self._solved = np.log(factor) + offset, 0
        self._key = "curve", system.mesh.element, system.mesh.edges.tobytes(), self._standard.scales, units.tobytes()
        self.contraction = 0.0  # the worst, at the points so far, of power iterations on the pattern of the forces

    def at_one(self, point: Array) -> tuple[Array, Array]:
        return self.coords.equations(self.system, point, self.offset)

    def _equations(self, system: System, offset: float, point: Array) -> tuple[Array, Array]:
        residual, jacobian = self.coords.equations(system, point[:-1], point[-1] + offset)
        return residual, np.column_stack([jacobian, np.arange(len(residual)) < self.rank])

    def equations(self, point: Array) -> tuple[Array, Array]:
        return self._equations(self.system, self.offset, point)

    def _corrected(self, guess: Array, direction: Array, tol: float) -> CurvePoint | Failure:
        """The equations are linear in the logarithm of the factor, so it needs no guess."""
        guess, measured = np.append(guess[:-1], 0.0), self.rank > 1 and self.contraction < DIVERGING

        def solve() -> tuple[CurvePoint | Failure, float]:
            last = [np.empty(0)] * 2

            def equations(point: Array) -> tuple[Array, Array]:
                last[:] = found = self._equations(self._standard, 0.0, point)
                return found

            if isinstance(point := correct(equations, guess, direction, self.metric, tol), Failure):
                return Failure(point.cause), 0.0  # without a traceback to keep
            return point, _contraction(last[1][:, :-1], point.x[self.forces]) if measured else 0.0

        self._solved += 1
        key = self._key, guess.tobytes(), direction.tobytes(), tol, measured
        point, contraction = self.system.problem.reused(key, solve) if self._solved <= _KEPT else solve()
        self.contraction = max(self.contraction, contraction)
        return point and replace(point, x=np.append(point.x[:-1], point.x[-1] - self._to_standard))

    def feasible(self, point: Array) -> bool:
        return self.coords.feasible(point) and self._has_profile(point)

    def _has_profile(self, point: Array) -> bool:
        problem = self.system.problem
        return not may_die_out(problem) or profile_decay(problem, self.coords.unknowns(point)) > UNCERTAIN_DECAY

    def strength(self, point: Array) -> float:
        """The logarithm of the force that is greatest beside its bound, as a share of that bound."""
        return float((point[self.forces] - self.ceiling).max())

    def length(self, chord: Array) -> float:
        return float(np.sqrt(chord**2 @ self.metric + 1e-300))

    def correct(self, guess: Array, direction: Array, length: float) -> CurvePoint | Failure:
        """The point of a curve, accurate enough for a step of the given length, and more so if its factor is near 1."""
        tol = min(_ACCURACY * length, 1e-4 if self.piecewise else 1)  # a short Newton step across a kink proves nothing
        point = self._corrected(guess, direction, self.coords.tolerance(guess, tol))
        if point and point.correction > (tol := 0.2 * np.sqrt(abs(point.x[-1]) + 1e-14)):
            point = self._corrected(point.x, direction, tol / 10)
        # A strain that is absent must be exactly so: where it could invade, any error in its force is magnified.
        if point and (absent := self.coords.absent(guess)).any():
            absent &= self.coords.absent(point.x, point.correction)
            return replace(point, x=self.coords.without(point.x, absent))
        return point

    def along(self, point: CurvePoint, length: float, curvature: Array | float = 0.0) -> CurvePoint | Failure:
        guess = point.x + length * point.tangent + length**2 / 2 * curvature * (self.metric > 0)
        return self.correct(self.coords.without(guess, self.coords.absent(point.x)), point.tangent, length)

    def sharpened(self, point: CurvePoint, length: float) -> CurvePoint:
        """A point and its tangent, as accurate as a shorter step than the last needs them."""
        return (point.correction > _ACCURACY * length and self.correct(point.x, point.tangent, length / 4)) or point

    def through(self, point: Array) -> CurvePoint | Failure:
        """The point of a curve near the coordinates given, with the same mean force, and heading for stronger ones."""
        forces = np.exp(point[self.forces] - point[self.forces].max())
        found = self.correct(np.r_[point, 0.0], np.r_[forces, np.zeros(len(self.metric) - self.rank)], 0.7)
        if found and np.ptp(found.x[self.forces]) > -np.log(10 * FLOOR):
            # Where one force all but vanishes and another follows from it, a short Newton step is no sign of a root.
            with np.errstate(all="ignore"):
                return found if np.abs(self.equations(found.x)[0]).max() < 0.2 else Failure(Cause.DIVERGED)
        return found

    def exerted(self, point: Array) -> Array:
        """The forces that would result from a point's, as positive values."""
        with np.errstate(all="ignore"):
            return self.coords.to_positive @ sustained(self.coords.snapshot(self.system, point))[self.forces]

    def from_forces(self, forces: Array) -> Array | None:
        """The coordinates of the population under the given positive forces. None if it dies out."""
        values = np.maximum(forces - FLOOR * forces.mean() / (1 + FLOOR), 0) * self.coords.force_units
        channels = [force.to_channels @ values[force.channels] for force in self.system.problem.forces]
        x = under_forces(self.system, np.concatenate(channels))
        return point if x is not None and self._has_profile(point := self.coords.point_of(x)) else None


def _contraction(jacobian: Array, logs: Array) -> float:
    """The spectral radius, by Gelfand's formula, of the derivative of the exerted forces' pattern in the pattern."""
    rank, weights = len(logs), np.exp(logs - logs.max())
    others = np.linalg.lstsq(jacobian[rank:, rank:], jacobian[rank:, :rank])[0]
    slopes = jacobian[:rank, :rank] + np.eye(rank) - jacobian[:rank, rank:] @ others
    slopes = np.clip(slopes - weights @ slopes / weights.sum(), -1e3, 1e3)
    if rank <= LARGE:
        power = np.linalg.matrix_power(slopes, 32)
    else:  # a row's sum of moduli is at most sqrt(rank) times its length, which a few columns of random signs show
        power = np.random.default_rng(0).choice([-1.0, 1.0], (rank, 4)) * np.sqrt(rank) / 4
        for _ in range(32):
            power = slopes @ power
    return float(np.abs(power).sum(axis=1).max() ** (1 / 32))
