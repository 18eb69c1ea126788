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
from .maximum import NEAR, End, Stopped, covariance, slopes

Quantity = Callable[[Trial], float]  # NaN where it does not exist
_BAND_AGES = 12  # the most at which a band is searched for
_HALVINGS = 12  # towards a gap, which tell its side even if it begins within 1/4000 of the way
_SAME_DIRECTION = math.cos(0.17)  # the extremes of two ages within this angle differ by under 1% of the band


def _curve(ages: Any, trial: Trial) -> Any:
    return trial.seroprevalence(np.minimum(ages, trial.seroprevalence.edges[-1]))  # unbounded ages have a cut-off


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

    def _unlike_ages(self, ages: Array) -> list[float]:
        """A few ages, such that at any other the curve answers to the parameters much as at one of them."""
        count = len(self.best.residuals)
        rows = slopes(self.likelihood, self.best, lambda trial: np.r_[trial.residuals, _curve(ages, trial)])
        directions = rows[count:] @ np.linalg.cholesky(covariance(rows[:count]))
        sizes = np.linalg.norm(directions, axis=1)
        likeness = np.where(sizes > 1e-3 * sizes.max(), -1.0, 1.0)
        chosen: list[float] = []
        directions /= np.maximum(sizes, 1e-300)[:, None]
        while len(chosen) < _BAND_AGES and likeness.min() < _SAME_DIRECTION:
            k = int(likeness.argmin()) if chosen else int(sizes.argmax())
            chosen.append(float(ages[k]))
            likeness = np.maximum(likeness, np.abs(directions @ directions[k]))
        return chosen

    def band(self, ages: Array) -> tuple[Array, Array]:
        """The envelope of the curves of the region, after a search for the highest and lowest at a few `ages`."""
        tol = 4e-3 if len(self.best.point) > 1 else 0.0  # with one parameter the ends of its interval serve
        for age in self._unlike_ages(ages) if tol else ():
            for side in (-1, 1):
                self.extreme(partial(_curve, age), side, tol, steps=6)
        curves = np.array([_curve(ages, trial) for trial in self.inside(tol)])
        return curves.min(axis=0), curves.max(axis=0)
