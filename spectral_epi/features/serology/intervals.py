"""Profile-likelihood intervals of fitted parameters, and of the R0 that they give."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from spectral_epi.model.model import compiled_of

from .likelihood import Likelihood, Trial
from .maximum import End, Residuals, covariance, minimise, plain_residuals, profile_end, slopes
from .result import Interval

_GAIN = 3e-5  # in the deviance, which moves an end by about 1e-5 of the interval
_PENALISED_GAIN = 2e-7  # stopping short of a penalised minimum changes the deviance in first order
_SIDES = (-1, 1)


def _log(r0: float) -> float:
    return math.log(min(max(r0, 1e-300), 1e300))


@dataclass(frozen=True, eq=False)
class Profiles:
    likelihood: Likelihood
    best: Trial
    z: float  # the normal quantile of the level

    @cached_property
    def _slopes(self) -> Array:
        """Of the residuals, and in the last row of log R0."""
        return slopes(self.likelihood, self.best, lambda trial: np.r_[trial.residuals, _log(trial.r0)])

    @cached_property
    def _covariance(self) -> Array:
        return covariance(self._slopes[:-1])

    def flat_directions(self) -> Iterator[list[str]]:
        """Groups of parameters that can change together, by a factor e, with no effect that the data could show."""
        jacobian = self._slopes[:-1]
        sizes, directions = np.linalg.eigh(jacobian.T @ jacobian)
        for direction in directions.T[sizes < 1e-2]:
            yield [free.name for free, part in zip(self.likelihood.free, direction, strict=True) if abs(part) > 0.1]

    def _refitted(self, start: Trial, gain: float, residuals: Residuals, held: int | None = None) -> Trial | Failure:
        trial, converged = minimise(self.likelihood, start, gain, residuals, held)
        return trial if converged else Failure(Cause.ITERATIONS)

    def _farthest(self, distance: Callable[[Trial], float]) -> tuple[float, Trial]:
        """Of all the fits tried so far that are within the level."""
        allowed = [trial for trial in self.likelihood.trials if trial.deviance < self.best.deviance + self.z**2]
        trial = max(allowed, key=distance)
        return distance(trial), trial

    def _end(self, k: int, side: int, known: End | None = None) -> End:
        centre, column = self.best.point[k], self._covariance[k]
        start = self._farthest(lambda trial: side * (trial.point[k] - centre))
        if known and start[0] <= 1.001 * side * (known.trial.point[k] - centre):
            return known

        def profile(distance: float, near: Trial) -> Trial | Failure:
            change = centre + side * distance - near.point[k]
            trial = self.likelihood.attempt(near.point + change * column / column[k], near)
            if not (trial and trial.endemic):  # without disease the likelihood is flat, and shows no way back
                trial = self.likelihood.attempt(near.point + change * (np.arange(len(column)) == k), near)
            return self._refitted(trial, _GAIN, plain_residuals, k) if trial else trial

        limit = abs(self.likelihood.free[k].box[side > 0] - centre)
        end = profile_end(profile, start, self.best.deviance, self.z, min(self.z * math.sqrt(column[k]), 1.0), limit)
        return self._unless_limited(end, lambda trial: trial.point[k])

    @cached_property
    def ends(self) -> list[list[End]]:
        """One profile may find a ridge that another missed, so each is taken up again from the farthest good fit."""
        first = [[self._end(k, side) for side in _SIDES] for k in range(len(self.best.point))]
        return [[self._end(k, side, ends[side > 0]) for side in _SIDES] for k, ends in enumerate(first)]

    def interval(self, k: int) -> Interval:
        free, values = self.likelihood.free[k], []
        for side, end in zip(_SIDES, self.ends[k], strict=True):
            limit = side * math.inf if free.unbounded[side > 0] else free.limits[side > 0]
            values.append({"crossed": free.value(end.trial.point[k]), "limit": limit, "lost": math.nan}[end.kind])
        return Interval(free.value(self.best.point[k]), *values)

    def _unless_limited(self, end: End, quantity: Callable[[Trial], float]) -> End:
        """A profile has not truly crossed the level if it rose only because another parameter's search ended."""
        stopped = self.likelihood.at_end_of_search(end.trial)
        if end.kind != "crossed" or not stopped.any():
            return end
        rise, held = slopes(self.likelihood, end.trial, lambda trial: np.array([trial.deviance, quantity(trial)]))
        multiplier = rise[~stopped] @ held[~stopped] / (held[~stopped] @ held[~stopped] + 1e-12)
        return End("limit", end.trial) if np.abs(rise - multiplier * held)[stopped].max() > 0.1 else end

    def _r0_at(self, end: End, side: int) -> float:
        if end.kind == "lost":
            return math.nan
        if end.kind == "limit" and self.likelihood.at_end_of_search(end.trial).any():
            return math.inf if side > 0 else 0.0
        return end.trial.r0

    def _r0_end(self, side: int) -> float:
        """A penalty pulls log R0 towards a target. Whatever R0 results, the fit is the best that has that R0.

        `Region.extreme` takes a third of the solves, but can stall in a narrow curved valley (1.031 for 1.023).
        """
        gradient, centre = self._slopes[-1], math.log(self.best.r0)
        spread = math.sqrt(gradient @ self._covariance @ gradient)
        weight, limit = 5 / np.clip(spread, 1e-4, 0.5), math.log(1e3)

        def profile(distance: float, near: Trial) -> Trial | Failure:
            target = centre + side * distance

            def penalised(trial: Trial) -> Array:
                return np.r_[trial.residuals, weight * (_log(trial.r0) - target)]

            return self._refitted(near, _PENALISED_GAIN, penalised)

        start = self._farthest(lambda trial: side * (_log(trial.r0) - centre))
        end = profile_end(profile, start, self.best.deviance, self.z, min(1.04 * self.z * spread, 1.0), limit)
        if end.kind == "limit" and abs(_log(end.trial.r0) - centre) > 0.9 * limit:
            return math.inf if side > 0 else 0.0
        return self._r0_at(self._unless_limited(end, lambda trial: _log(trial.r0)), side)

    def r0_interval(self) -> Interval:
        """The least and greatest R0 among the parameters that the data allow."""
        value, compiled = self.best.r0, compiled_of(self.likelihood.model)
        names = [free.name for free in self.likelihood.free]
        targets = [force.r0.tree for force in compiled.forces if force.r0]
        depends = targets[0].names if len(targets) == 1 else set(names) - set(compiled.controls)
        places = [k for k, name in enumerate(names) if name in depends]
        if not places:
            return Interval(value, value, value)
        if not 0 < value < math.inf:
            return Interval(value, math.nan, math.nan)
        if len(places) > 1 and np.abs(self._slopes[-1]).max() > 1e-6:
            return Interval(value, self._r0_end(-1), self._r0_end(1))
        # R0 follows from one parameter, or from none: its range is that over the ends and the points between them.
        ends = [end for k in places for end in self.ends[k]]
        level = self.best.deviance + self.z**2
        values = [trial.r0 for trial in self.likelihood.trials if trial.deviance < level] + [e.trial.r0 for e in ends]
        for end in ends:
            if abs(end.trial.r0 - value) > 1e-6 * value:
                values.append(self._r0_at(end, 1 if end.trial.r0 > value else -1))
        known = not any(end.kind == "lost" for end in ends)
        return Interval(value, min(values), max(values)) if known else Interval(value, math.nan, math.nan)
