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
            if 0 <= promised < gain:
                return trial, True
            if promised > 0 and np.abs(step).max() <= 1.5:
                moved = likelihood.attempt(np.clip(trial.point + step, *box.T), trial)
                if moved and (gained := here @ here - np.square(residuals(moved)).sum()) > 0.05 * promised:
                    break
                damping = max(damping, promised / (step @ step) / 4)
            damping *= 3
        else:
            return trial, False
        trial, damping = moved, max(damping / (10 if gained > 0.5 * promised else 1), _LEAST_DAMPING)
    return trial, False


@dataclass(frozen=True, eq=False)
class End:
    """Where a profile crosses the level, or reaches its limit without doing so, or could be followed no further."""

    kind: Literal["crossed", "limit", "lost"]
    trial: Trial


def follow(profile: Callable[[float, Trial], Trial | None], best: Trial, z: float, first: float, limit: float) -> End:
    """Walk out along `profile`, a function of the distance from the best fit, until the deviance has risen by z².

    The root of that rise is nearly linear in the distance, so secants need few steps.
    """
    inner, outer = (0.0, 0.0, best), None  # distance, root of the rise, trial
    distance, last, failures = min(first, limit), (0.0, 0.0), 0
    for _ in range(40 if limit > 0 else 0):
        trial = profile(distance, inner[2] if outer is None or outer[1] > 2 * z else outer[2] or inner[2])
        height = math.sqrt(max(trial.deviance - best.deviance, 0)) if trial else math.inf
        failures += trial is None
        if trial and abs(height - z) < 3e-4:
            return End("crossed", trial)
        if trial and height < z:
            inner = (distance, height, trial)
            if distance == limit:
                return End("limit", trial)
        else:
            outer = (distance, height, trial)
        rise = (height - last[1]) / (distance - last[0])
        secant, last = distance + (z - height) / rise if 0 < rise < math.inf else math.inf, (distance, height)
        if outer is None:
            distance = min(secant, 3 * distance, distance + 1.5, limit)
        elif outer[0] - inner[0] < 1e-7 * outer[0] or failures > 6:
            break
        else:
            distance = secant if inner[0] < secant < outer[0] else (inner[0] + outer[0]) / 2
    return End("lost" if limit > 0 else "limit", inner[2])
