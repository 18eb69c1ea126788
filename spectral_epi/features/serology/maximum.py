"""Maximise a likelihood within bounds, and find where its profiles fall to a given level."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from age_operators.arrays import Array

from .likelihood import Likelihood, Trial

Residuals = Callable[[Trial], Array]
Profile = Callable[[float, Trial], Trial | None]  # the best fit at a distance, found from one nearby
_NEAR = 1e-3  # how close to an end is close enough, in standard errors
_NUDGE = 2e-6
_LEAST_DAMPING = 1e-3  # a direction in which a factor e changes the deviance by less than this is flat


def plain_residuals(trial: Trial) -> Array:
    return trial.residuals


def slopes(likelihood: Likelihood, trial: Trial, residuals: Residuals, held: int | None = None) -> Array:
    """The Jacobian in the coordinates, by differences that stay within bounds. The column of `held` is zero."""
    here = residuals(trial)
    jacobian = np.zeros((len(here), len(trial.point)))
    for k, free in enumerate(likelihood.free):
        for nudge in (_NUDGE, -_NUDGE) if k != held else ():
            point = trial.point + nudge * (np.arange(len(trial.point)) == k)
            if free.box[0] <= point[k] <= free.box[1] and (moved := likelihood.attempt(point, trial)):
                jacobian[:, k] = (residuals(moved) - here) / nudge
                break
    return jacobian


def _step(jacobian: Array, residuals: Array, damping: float, room: Array) -> Array:
    """A damped Gauss-Newton step. A coordinate that would leave its room stops at the edge, and the others adjust."""
    step, moving = np.zeros(len(room)), np.ones(len(room), dtype=bool)
    descent = -jacobian.T @ residuals
    moving &= ~(((room[:, 0] == 0) & (descent < 0)) | ((room[:, 1] == 0) & (descent > 0)))
    while moving.any():
        part, rest = jacobian[:, moving], residuals + jacobian[:, ~moving] @ step[~moving]
        step[moving] = -np.linalg.solve(part.T @ part + damping * np.eye(moving.sum()), part.T @ rest)
        inside = np.clip(step, *room.T)
        if np.array_equal(inside, step):
            break
        moving, step = moving & (inside == step), inside
    return step


def minimise(
    likelihood: Likelihood, trial: Trial, gain: float, residuals: Residuals = plain_residuals, held: int | None = None
) -> tuple[Trial, bool]:
    """Levenberg-Marquardt, until a step gains less than `gain` in the sum of squares; and whether that happened."""
    box, damping = np.array([free.box for free in likelihood.free]), _LEAST_DAMPING
    for _ in range(150):
        here, jacobian = residuals(trial), slopes(likelihood, trial, residuals, held)
        for _ in range(60):
            step = _step(jacobian, here, damping, box - trial.point[:, None])
            promised = here @ here - np.square(here + jacobian @ step).sum()
            if abs(promised) < gain:
                return trial, True
            if promised > 0 and np.abs(step).max() <= 1.5:
                moved = likelihood.attempt(np.clip(trial.point + step, *box.T), trial)
                if moved and (gained := here @ here - np.square(residuals(moved)).sum()) > 0.05 * promised:
                    break
                damping = max(damping, promised / (step @ step) / 4)
            damping *= 3
        else:
            return trial, False
        if not 0.7 < gained / promised < 1.3:  # large residuals bend the sum of squares: try the parabola's minimum
            other = likelihood.attempt(np.clip(trial.point + step / max(2 - gained / promised, 0.4), *box.T), moved)
            moved = min(moved, other or moved, key=lambda one: np.square(residuals(one)).sum())
        trial, damping = moved, max(damping / (10 if gained > 0.5 * promised else 1), _LEAST_DAMPING)
    return trial, False


@dataclass(frozen=True, eq=False)
class End:
    """Where a profile crosses the level, or meets a limit of the search first, or could be followed no further."""

    kind: Literal["crossed", "limit", "lost"]
    trial: Trial


def follow(profile: Profile, start: tuple[float, Trial], least: float, z: float, step: float, limit: float) -> End:
    """Walk out along `profile` from `start`, a distance and its fit, until the deviance is z² above `least`.

    The root of that rise is nearly linear in the distance from the best fit, so secants need few steps.
    """

    def height_of(trial: Trial | None) -> float:
        return math.sqrt(max(trial.deviance - least, 0)) if trial else math.inf

    (inner, within), outer, failures = start, math.inf, 0
    distance, last = min(max(step, 1.02 * inner), limit), (0.0, 0.0)
    for _ in range(50):
        if inner >= limit:
            return End("limit", within)
        trial = profile(distance, within)
        height, failures = height_of(trial), failures + (trial is None)
        if trial and abs(height - z) < _NEAR:
            return End("crossed", trial)
        if trial and height < z:
            inner, within = distance, trial
        else:
            outer = distance
        rise = (height - last[1]) / (distance - last[0])
        secant, last = distance + (z - height) / rise if 0 < rise < math.inf else math.inf, (distance, height)
        if outer == math.inf:
            distance = min(secant, 3 * distance, distance + 1.5, limit)
        elif outer - inner < 1e-8 * outer or failures > 6:
            break
        else:
            distance = secant if inner < secant < outer else (inner + outer) / 2
    return End("lost", within)
