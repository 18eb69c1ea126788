"""Maximise a likelihood within bounds, and find where its profiles fall to a given level."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Literal

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure

from .likelihood import Likelihood, Trial

Residuals = Callable[[Trial], Array]
Profile = Callable[[float, Trial], Trial | Failure]  # the best fit at a distance, found from one nearby
plain_residuals: Residuals = attrgetter("residuals")
NEAR = 1e-3  # how close to an end is close enough, in standard errors
_DIFFERENCE = 2e-6  # the step of differences: about the square root of the error in a state
_PROFILE_STEPS = 50  # enough to reach the end of the search, and then to bisect a jump to 1e-8
_FAILURES = 6  # bisection towards fits that fail finds no end, so it is soon given up
_LEAST_DAMPING = 1e-3  # a direction in which a factor e changes the deviance by less than this is flat


def slopes(likelihood: Likelihood, trial: Trial, residuals: Residuals, held: int | None = None) -> Array:
    """The Jacobian in the coordinates, by differences that stay within bounds. The column of `held` is zero."""
    here = residuals(trial)
    jacobian = np.zeros((len(here), len(trial.point)))
    for k, free in enumerate(likelihood.free):
        for step in (_DIFFERENCE, -_DIFFERENCE) if k != held else ():
            point = trial.point + step * (np.arange(len(trial.point)) == k)
            if free.box[0] <= point[k] <= free.box[1] and (moved := likelihood.attempt(point, trial)):
                jacobian[:, k] = (residuals(moved) - here) / step
                break
    return jacobian


def covariance(jacobian: Array) -> Array:
    """Of the coordinates, from the slopes of the residuals; kept finite where the likelihood is flat."""
    return np.linalg.inv(jacobian.T @ jacobian + 0.25 * np.eye(jacobian.shape[1]))


class Stopped(Exception):
    """Ends one of SciPy's searches from inside a function that it calls."""


def minimise(
    likelihood: Likelihood, trial: Trial, gain: float, residuals: Residuals = plain_residuals, held: int | None = None
) -> tuple[Trial, bool]:
    """Least squares within bounds, until a step would gain less than `gain` in their sum; and whether that happened.

    SciPy sees the move from `trial`, so that its first trust region is a factor e. Rows of the Jacobian that have no
    residual keep its steps short where the likelihood is flat, and leave the minimum where it is.
    """
    from scipy.optimize import least_squares, lsq_linear

    moving, origin, latest = np.arange(len(trial.point)) != held, trial.point, trial
    if not moving.any():
        return trial, True
    box = likelihood.box[:, moving]
    room, damping = box - origin[moving], math.sqrt(_LEAST_DAMPING) * np.eye(moving.sum())

    def padded(found: Trial) -> Array:
        return np.r_[residuals(found), np.zeros(len(damping))]

    def residuals_at(move: Array) -> Array:
        nonlocal latest
        if move.any():
            point = origin.copy()
            point[moving] = np.select([move <= room[0], move >= room[1]], list(box), origin[moving] + move)
            if not (found := likelihood.attempt(point, trial)):
                return np.inf + padded(trial)
            latest = found
        return padded(latest)

    def jacobian_at(move: Array) -> Array:
        nonlocal trial
        trial = latest  # SciPy asks for it at each point that it accepts
        here, jacobian = padded(trial), np.r_[slopes(likelihood, trial, residuals, held)[:, moving], damping]
        if here @ here - 2 * lsq_linear(jacobian, -here, room - move, method="bvls").cost < gain:
            raise Stopped
        return jacobian

    stopping = {"ftol": None, "xtol": 1e-9, "gtol": None, "max_nfev": 300}
    try:
        # dogbox, unlike the other methods, can rest on a bound.
        found = least_squares(residuals_at, np.zeros(len(damping)), jacobian_at, room, "dogbox", **stopping)
    except Stopped:
        return trial, True
    return trial, found.status > 0  # the trust region closed: at a kink, or at the edge of where the model is valid


@dataclass(frozen=True, eq=False)
class End:
    """Where a profile crosses the level, or meets a limit of the search first, or could be followed no further."""

    kind: Literal["crossed", "limit", "lost"]
    trial: Trial


def profile_end(profile: Profile, start: tuple[float, Trial], least: float, z: float, step: float, limit: float) -> End:
    """Walk out along `profile` from `start`, a distance and its fit, until the deviance is z² above `least`.

    The root of that rise is nearly linear in the distance from the best fit, so secants need few steps.
    """
    (inner, within), outer, failures = start, math.inf, 0
    distance, last = min(max(step, 1.02 * inner), limit), (0.0, 0.0)
    for _ in range(_PROFILE_STEPS):
        if inner >= limit:
            return End("limit", within)
        trial = profile(distance, within)
        height = math.sqrt(max(trial.deviance - least, 0)) if trial else math.inf
        failures += not trial
        if trial and abs(height - z) < NEAR:
            return End("crossed", trial)
        if trial and height < z:
            inner, within = distance, trial
        else:
            outer = distance
        rise = (height - last[1]) / (distance - last[0])
        secant, last = distance + (z - height) / rise if 0 < rise < math.inf else math.inf, (distance, height)
        if outer == math.inf:
            distance = min(secant, 3 * distance, distance + 1.5, limit)
        elif outer - inner < 1e-8 * outer or failures > _FAILURES:
            break
        else:
            distance = secant if inner < secant < outer else (inner + outer) / 2
    return End("lost", within)
