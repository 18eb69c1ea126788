"""The confidence region of a fit, and the least and greatest values that a function of the parameters has in it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from age_operators.arrays import Array

from .likelihood import Likelihood, Trial
from .maximum import NEAR, End, Stopped, covariance, plain_residuals, slopes

Quantity = Callable[[Trial], float]  # NaN where it does not exist
_DIRECTIONS = 12  # the most in which the extremes of many quantities are searched for
_HALVINGS = 12  # towards a gap, which tell its side even if it begins within 1/4000 of the way
# Quantities whose gradients are within such an angle share their extremes, and lose angle² / 4 of their range.
_BAND_ANGLE, _FIGURE_ANGLE = 0.17, 0.1


def _curve(ages: Any, trial: Trial) -> Any:
    curve = trial.expected.seroprevalence
    assert curve is not None
    return curve(np.minimum(ages, curve.edges[-1]))  # unbounded ages have a cut-off


@dataclass(frozen=True, eq=False)
class Region:
    """The parameters whose deviance is within z² of the least. `ends` are those of each parameter's profile."""

    likelihood: Likelihood
    best: Trial
    z: float
    ends: Sequence[End]

    def fresh(self) -> Region:
        """A copy for one search, whose trials are the best fit, the ends, and the points half way to them."""
        likelihood = replace(self.likelihood, trials=[self.best, *(end.trial for end in self.ends)])
        for end in self.ends:
            likelihood.attempt((self.best.point + end.trial.point) / 2, self.best)
        return replace(self, likelihood=likelihood)

    def inside(self, tol: float = 0.0) -> list[Trial]:
        level = self.best.deviance + (self.z * (1 + tol) + NEAR) ** 2
        return [trial for trial in self.likelihood.trials if trial.deviance <= level]

    def _maximise(self, quantity: Quantity, start: Trial, size: float, tol: float, steps: int) -> bool:
        """Raise `quantity` within the region by sequential quadratic programming, to `tol` times its `size`.

        SciPy sees coordinates in which the region is about the unit ball, so its first step is Newton's.
        """
        from scipy.optimize import minimize

        likelihood, least, near = self.likelihood, self.best.deviance, start
        lower, upper = likelihood.box

        def measures(trial: Trial) -> Array:
            """What to minimise, the room that is left in the deviance, and the residuals."""
            room = (1 - (trial.deviance - least) / self.z**2) / 2
            return np.r_[(quantity(start) - quantity(trial)) / size, room, trial.residuals]

        budget = len(likelihood.trials) + steps * (len(lower) + 1)  # a jump in the quantity would take any number
        first = slopes(likelihood, start, measures)
        axes = self.z * np.linalg.cholesky(covariance(first[2:]))

        @cache
        def trial_at(move: tuple[float, ...]) -> Trial | None:
            if len(likelihood.trials) > budget:
                raise Stopped
            trial = likelihood.attempt(start.point + axes @ move, near) if any(move) else start
            return trial if trial and not math.isnan(quantity(trial)) else None

        def values(move: Array) -> Array:
            trial = trial_at(tuple(move))
            return measures(trial) if trial else np.array([10.0, -10.0])  # which turns the line search back

        @cache
        def gradients(move: tuple[float, ...]) -> Array:
            nonlocal near
            if (trial := trial_at(move)) is None:
                raise Stopped
            near, rows = trial, first if trial is start else slopes(likelihood, trial, measures)
            if not np.isfinite(rows).all():
                raise Stopped
            return rows[:2] @ axes

        room = {
            "type": "ineq",
            "fun": lambda v: np.r_[values(v)[1], start.point + axes @ v - lower, upper - start.point - axes @ v],
            "jac": lambda v: np.r_[gradients(tuple(v))[1:], axes, -axes],
        }
        try:
            found = minimize(
                lambda v: values(v)[0],
                np.zeros(len(axes)),
                jac=lambda v: gradients(tuple(v))[0].copy(),
                method="SLSQP",
                constraints=room,
                options={"ftol": tol, "maxiter": steps},
            )
        except Stopped:
            return False
        return bool(found.success)

    def extreme(self, quantity: Quantity, side: int, tol: float = 1e-4, steps: int = 80) -> tuple[Trial, bool]:
        """Where `quantity` is greatest (`side` 1) or least (-1), and whether the search converged.

        It starts from the best of the trials so far, at one of which the quantity must exist.
        """

        def signed(trial: Trial) -> float:
            return side * quantity(trial)

        def defined() -> list[Trial]:
            return [trial for trial in self.inside(tol) if not math.isnan(quantity(trial))]

        values = np.array(list(map(signed, defined())))
        if not np.isfinite(values).all() or np.ptp(values) <= 1e-7 * np.abs(values).max():
            return max(defined(), key=signed), True
        converged = self._maximise(signed, max(defined(), key=signed), np.ptp(values) / 2, tol, steps)
        return max(defined(), key=signed), converged

    def side_of_gap(self, quantity: Quantity, known: Trial, missing: Trial) -> int:
        """Whether `quantity` rises (1) or falls (-1) from a point where it exists towards one where it does not."""
        reached, far = known, missing.point
        for step in range(_HALVINGS):
            middle = (reached.point + far) / 2
            if (trial := self.likelihood.attempt(middle, reached)) and not math.isnan(quantity(trial)):
                reached = trial
            else:
                far = middle
            if step > 2 and reached is not known:
                break
        return 1 if quantity(reached) > quantity(known) else -1

    def _unlike(self, gradients: Array, jacobian: Array, angle: float) -> list[int]:
        """A few of some quantities, such that any other answers to the parameters as one of these does, to within an
        `angle`. The `jacobian` is that of the residuals."""
        axes = np.linalg.cholesky(covariance(jacobian))
        sizes = np.linalg.norm(directions := gradients @ axes, axis=1)
        likeness = np.where(sizes > 1e-3 * sizes.max(), -1.0, 1.0)
        chosen: list[int] = []
        directions /= np.maximum(sizes, 1e-300)[:, None]
        while len(chosen) < _DIRECTIONS and likeness.min() < math.cos(angle):
            chosen.append(k := int(likeness.argmin()) if chosen else int(sizes.argmax()))
            likeness = np.maximum(likeness, np.abs(directions @ directions[k]))
        return chosen

    def _unlike_ages(self, ages: Array) -> list[float]:
        count = len(self.best.residuals)
        rows = slopes(self.likelihood, self.best, lambda trial: np.r_[trial.residuals, _curve(ages, trial)])
        return ages[self._unlike(rows[count:], rows[:count], _BAND_ANGLE)].tolist()

    def ranges(self, figures: Callable[[Array], Array], centre: Array) -> tuple[Array, Array]:
        """The least and the greatest of many figures that are dear to compute, from few points of the region.

        `centre` has them at the best fit. Their gradients come from the ends of the profiles, and they are computed
        again where the region ends in each direction that those have. NaN stays so.
        """
        from scipy.interpolate import CubicSpline

        points = np.array([end.trial.point for end in self.ends])
        values = np.array(list(map(figures, points)))
        found, spread = [centre, *values], np.ptp([centre, *values], axis=0)
        varies = spread > 1e-6 * np.abs(centre)
        for k, (low, high) in enumerate(zip(values[::2], values[1::2], strict=True)):
            if (peaked := varies & ((centre - low) * (centre - high) > 0)).any():  # between the ends of this profile
                line = points[2 * k], *((self.best.point + points[2 * k : 2 * k + 2]) / 2), points[2 * k + 1]
                found += (halves := [figures(line[1]), figures(line[2])])
                places, kept = np.unique([*(point[k] for point in line), self.best.point[k]], return_index=True)
                samples = np.nan_to_num([low, *halves, high, centre])[kept]
                curve = CubicSpline(places, samples)(np.linspace(places[0], places[-1], 41))
                curve = np.where(samples.min(axis=0) >= 0, np.maximum(curve, 0), curve)
                found += list(np.where(peaked, curve, centre))
        if len(self.best.point) > 1 and varies.any():
            changes = (values[1::2] - values[::2])[:, varies] / spread[varies]
            gradients = np.linalg.lstsq(points[1::2] - points[::2], changes)[0].T
            jacobian = slopes(self.likelihood, self.best, plain_residuals)
            for gradient in gradients[self._unlike(gradients, jacobian, _FIGURE_ANGLE)]:
                along = partial(lambda row, trial: float(row @ (trial.point - self.best.point)), gradient)
                found += [figures(self.extreme(along, side, 4e-3, steps=12)[0].point) for side in (-1, 1)]
        return np.min(found, axis=0), np.max(found, axis=0)

    def band(self, ages: Array) -> tuple[Array, Array]:
        """The envelope of the curves of the region, after a search for the highest and lowest at a few `ages`."""
        tol = 4e-3 if len(self.best.point) > 1 else 0.0  # with one parameter the ends of its interval serve
        for age in self._unlike_ages(ages) if tol else ():
            for side in (-1, 1):
                self.extreme(partial(_curve, age), side, tol, steps=6)
        curves = np.array([_curve(ages, trial) for trial in self.inside(tol)])
        return curves.min(axis=0), curves.max(axis=0)
