"""Profile-likelihood intervals of fitted parameters, and of the R0 that they give."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from age_operators.arrays import Array

from ..results.fit import Interval
from .likelihood import Likelihood, Trial
from .maximum import End, follow, minimise, plain_residuals, slopes

_GAIN = 3e-5  # in the deviance, which moves an end by about 1e-5 of the interval
_SIDES = (-1, 1)


@dataclass(frozen=True, eq=False)
class Profiles:
    likelihood: Likelihood
    best: Trial
    z: float  # the normal quantile of the level

    @cached_property
    def _slopes(self) -> Array:
        """Of the residuals, and in the last row of log R0."""
        known = 0 < self.best.r0 < math.inf
        return slopes(self.likelihood, self.best, lambda t: np.r_[t.residuals, math.log(t.r0) if known and t.r0 else 0])

    @cached_property
    def _covariance(self) -> Array:
        """Of the coordinates, from the information; kept finite where the likelihood is flat."""
        jacobian = self._slopes[:-1]
        return np.linalg.inv(jacobian.T @ jacobian + 0.25 * np.eye(jacobian.shape[1]))

    def flat_directions(self) -> Iterator[list[str]]:
        """Groups of parameters that can change together, by a factor e, with no effect that the data could show."""
        jacobian = self._slopes[:-1]
        sizes, directions = np.linalg.eigh(jacobian.T @ jacobian)
        for direction in directions.T[sizes < 1e-2]:
            yield [free.name for free, part in zip(self.likelihood.free, direction, strict=True) if abs(part) > 0.1]

    def _guess(self, near: Trial, move: Array) -> Trial | None:
        box = np.array([free.box for free in self.likelihood.free])
        return self.likelihood.attempt(np.clip(near.point + move, *box.T), near)

    def _end(self, k: int, side: int) -> End:
        centre, column = self.best.point[k], self._covariance[k]

        def profile(distance: float, near: Trial) -> Trial | None:
            change, travelled = centre + side * distance - near.point[k], near.point - self.best.point
            direction = travelled / travelled[k] if travelled[k] else column / column[k]
            trial = self._guess(near, change * direction)
            if trial is None or not trial.endemic:
                trial = self._guess(near, change * (np.arange(len(column)) == k))
            if trial is None:
                return None
            trial, converged = minimise(self.likelihood, trial, _GAIN, plain_residuals, k)
            return trial if converged else None

        limit = abs(self.likelihood.free[k].box[side > 0] - centre)
        return follow(profile, self.best, self.z, min(self.z * math.sqrt(column[k]), 1.0), limit)

    @cached_property
    def ends(self) -> list[list[End]]:
        return [[self._end(k, side) for side in _SIDES] for k in range(len(self.best.point))]

    def interval(self, k: int) -> Interval:
        free, values = self.likelihood.free[k], []
        for side, end in zip(_SIDES, self.ends[k], strict=True):
            limit = side * math.inf if free.unbounded[side > 0] else free.limits[side > 0]
            values.append({"crossed": free.value(end.trial.point[k]), "limit": limit, "lost": math.nan}[end.kind])
        return Interval(free.value(self.best.point[k]), *values)

    def _at_end_of_search(self, trial: Trial) -> bool:
        return any(
            unbounded and abs(u - edge) < 1e-9
            for free, u in zip(self.likelihood.free, trial.point, strict=True)
            for edge, unbounded in zip(free.box, free.unbounded, strict=True)
        )

    def _r0_at(self, end: End, side: int) -> float:
        if end.kind == "lost":
            return math.nan
        if end.kind == "limit" and self._at_end_of_search(end.trial):
            return math.inf if side > 0 else 0.0
        return end.trial.r0

    def _r0_end(self, side: int) -> float:
        """A penalty pulls log R0 towards a target. Whatever R0 results, the fit is the best that has that R0."""
        gradient, centre = self._slopes[-1], math.log(self.best.r0)
        spread = math.sqrt(gradient @ self._covariance @ gradient)
        weight, limit = 5 / np.clip(spread, 1e-4, 0.5), math.log(1e3)

        def profile(distance: float, near: Trial) -> Trial | None:
            target = centre + side * distance

            def penalised(trial: Trial) -> Array:
                return np.r_[trial.residuals, weight * (math.log(np.clip(trial.r0, 1e-300, 1e300)) - target)]

            trial, converged = minimise(self.likelihood, near, _GAIN, penalised)
            return trial if converged else None

        end = follow(profile, self.best, self.z, min(1.04 * self.z * spread, 1.0), limit)
        if end.kind == "limit" and abs(math.log(end.trial.r0) - centre) > 0.9 * limit:
            return math.inf if side > 0 else 0.0
        return self._r0_at(end, side)

    def r0_interval(self) -> Interval:
        """The least and greatest R0 among the parameters that the data allow."""
        value, compiled = self.best.r0, self.likelihood.model._compiled
        names = [free.name for free in self.likelihood.free]
        targets = [force.r0.tree for force in compiled.forces if force.r0]
        depends = targets[0].names if len(targets) == 1 else set(names) - set(compiled.controls)
        places = [k for k, name in enumerate(names) if name in depends]
        if not places:
            return Interval(value, value, value)
        if not 0 < value < math.inf:
            return Interval(value, math.nan, math.nan)
        if len(places) > 1 and np.abs(self._slopes[-1]).max() > 1e-6:
            lower, upper = map(self._r0_end, _SIDES)
            return Interval(value, lower, upper)
        # R0 follows from one parameter, or from none: its range is that over the ends and the points between them.
        ends = [end for k in places for end in self.ends[k]]
        level = self.best.deviance + self.z**2
        values = [trial.r0 for trial in self.likelihood.trials if trial.deviance < level] + [e.trial.r0 for e in ends]
        for end in ends:
            if abs(end.trial.r0 - value) > 1e-6 * value:
                values.append(self._r0_at(end, 1 if end.trial.r0 > value else -1))
        known = not any(end.kind == "lost" for end in ends)
        return Interval(value, min(values), max(values)) if known else Interval(value, math.nan, math.nan)
