"""Adaptive piecewise Chebyshev approximation: finds where a function needs edges, and integrates it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ..arrays import EPS, Array, Function
from .panels import split
from .singularities import Pole, around, pole_at_zero

_SIZE = 20  # Chebyshev points on each piece
_CUT = 0.4985  # off centre, so that a jump at a round age does not hide on an edge
_RATIO = 1.6  # of the ends of a piece on which a power of the age is resolved
_MANY = 1000  # ages for each piece
MAX_PIECES = 4000  # a function that needs more is taken for noise


class Unresolved(ArithmeticError):
    """The function is too rough to approximate."""

    def __init__(self, age: float) -> None:
        super().__init__(age)
        self.age = age


@cache
def _rule() -> tuple[Array, Array]:
    points = -np.cos(np.pi * np.arange(_SIZE) / (_SIZE - 1))
    return (points + 1) / 2, np.linalg.inv(chebyshev.chebvander(points, _SIZE - 1))


@dataclass(frozen=True, eq=False)
class Piecewise:
    edges: Array
    coefficients: Array  # (piece, degree)
    errors: Array  # the estimated error of the values on each piece
    pole: Pole | None = None  # at the first edge; the first piece then holds the function's mean

    def piece(self, ages: Array) -> Array:
        return np.searchsorted(self.edges[1:-1], ages, side="right")

    def __call__(self, ages: Array) -> Array:
        piece = self.piece(ages)
        x = 2 * (ages - self.edges[piece]) / (self.edges[piece + 1] - self.edges[piece]) - 1
        if np.size(x) > _MANY * len(self.coefficients):  # a piece at a time, and no copy of a series for each age
            for k, series in enumerate(self.coefficients):
                own = piece == k
                x[own] = chebyshev.chebval(np.clip(x[own], -1, 1), series)
            return x
        return chebyshev.chebval(np.clip(x, -1, 1), self.coefficients.T[:, piece], tensor=False)

    def integral(self) -> Piecewise:
        """The antiderivative that vanishes at the first edge."""
        coefficients = chebyshev.chebint(self.coefficients, lbnd=-1, axis=1) * np.diff(self.edges)[:, None] / 2
        coefficients[1:, 0] += np.cumsum(coefficients.sum(axis=1))[:-1]
        needed = (np.abs(coefficients) > EPS / 4 * np.abs(coefficients[:, :1])).any(axis=0)
        errors = np.cumsum(self.errors * np.diff(self.edges))
        return Piecewise(self.edges, coefficients[:, : np.flatnonzero(needed).max(initial=0) + 1], errors)

    def singular_points(self, declared: Array) -> Array:
        """Jumps and kinks away from the `declared` ages, which show as clusters of tiny pieces."""
        span, widths = self.edges[-1] - self.edges[0], np.diff(self.edges)
        middles = self.edges[:-1] + widths / 2
        points: list[float] = []
        tiny = np.flatnonzero((widths < 1e-7 * span) & (middles > self.edges[0] + 1e-5 * span))
        for k in tiny[np.argsort(widths[tiny])]:
            if np.abs(np.r_[declared, points] - middles[k]).min() > 1e-5 * span:
                nearby = (round(middles[k], digits) for digits in range(12))
                points.append(next((x for x in nearby if abs(x - middles[k]) <= 2 * widths[k]), middles[k]))
        return np.sort(points)


def approximate(
    function: Function,
    edges: Array,
    *,
    pieces: int = 1,
    tol: float = 1e-14,
    typical: float | None = None,
    least: float = 0.0,
) -> Piecewise:
    """Approximate `function` between `edges` by bisection, starting from about `pieces` pieces.

    `tol` is relative to the function's size on a piece, or to its `typical` size if that is greater. By default
    that is judged from the first samples, and is not below `least`. The function may be infinite at age zero.
    """
    points, to_coefficients = _rule()
    span = edges[-1] - edges[0]
    start = split(edges, np.ceil(np.diff(edges) * pieces / span))
    inner = ~np.isin(start, edges)
    start[inner] += (_CUT - 0.5) * np.diff(start, prepend=0.0)[inner]
    left, right = start[:-1], start[1:]
    accepted: list[tuple[Array, Array, Array]] = []
    pole, total = None, 0
    while len(left):
        total += len(left)
        if total > 4 * MAX_PIECES + 4 * len(edges):
            raise Unresolved(float(np.median(left)))
        width = right - left
        margin = 16 * EPS * right[:, None]
        values = function(
            np.clip(left[:, None] + width[:, None] * points, left[:, None] + margin, right[:, None] - margin)
        )
        coefficients = values @ to_coefficients.T
        size = np.abs(values).max(axis=1)
        if typical is None:
            typical = max(float(np.median(np.abs(values)) + 1e-3 * np.abs(values[:, 1:-1]).max()), least)
        # Rounding of the age itself limits what a steep function can be known to.
        noise = 64 * EPS * right / width * np.ptp(values, axis=1)
        tail = np.abs(coefficients[:, -3:]).max(axis=1)
        done = tail <= tol * np.maximum(size, typical) + noise
        # Only at zero does rounding set no limit to bisection. The function is closed in on there in one step.
        stuck = ~done & (left == 0) & (right < 1e-4 * span)
        graded = np.empty(0)
        if stuck.any():
            deepest = min(1e-15 * span, right[stuck][0] / 2)
            pole = pole_at_zero(function, deepest, min(1.0, typical * span))
            first = pole.age if pole else deepest
            graded = np.geomspace(first, right[stuck][0], int(np.log(right[stuck][0] / first) / np.log(_RATIO)) + 2)
            ends = function(first * np.array([0.5, 1e-6, 1.0]))
            integrable = pole is not None and pole.mass < np.inf
            mean, error = (pole.mass / first, pole.error / first) if pole and integrable else (ends[0], np.ptp(ends))
            accepted.append((np.zeros(1), mean * np.eye(1, _SIZE), np.array([error])))
        accepted.append((left[done], coefficients[done], tail[done]))
        cut = ~done & ~stuck
        middle = (left + _CUT * width)[cut]
        left = np.concatenate([left[cut], middle, graded[:-1]])
        right = np.concatenate([middle, right[cut], graded[1:]])
    lefts, coefficients, errors = (np.concatenate(part) for part in zip(*accepted, strict=True))
    order = np.argsort(lefts)
    return Piecewise(np.append(lefts[order], edges[-1]), coefficients[order], errors[order], pole)


def approximate_checked(function: Function, edges: Array, pieces: int, probes: int, suspects: Array) -> Piecewise:
    """As `approximate`, but tested at many more ages, so that a spike between its own samples is found too.

    The tests are evenly spaced, and close in on each of the `suspects`.
    """
    ages = edges[0] + (edges[-1] - edges[0]) * (np.arange(probes) + _CUT) / probes
    ages = np.sort(np.append(ages, around(suspects, edges[-1])))
    values = function(ages)
    mean = np.minimum(np.abs(values[1:]), np.abs(values[:-1])) @ np.diff(ages) / (edges[-1] - edges[0])
    allowed = 1e-11 * (np.abs(values) + mean)
    for _ in range(6):
        found = approximate(function, edges, pieces=pieces, least=mean / 100)
        misfit = np.abs(found(ages) - values) - 1e3 * found.errors[found.piece(ages)]
        missed = misfit > allowed
        if not missed.any():
            return found
        edges = np.union1d(edges, ages[missed & ~np.r_[False, missed[:-1]]])  # an edge inside each spike
    if (misfit < 100 * allowed).all():  # noise in the function's values
        return found
    raise Unresolved(float(ages[missed][0]))


def sign_changes(function: Function, edges: Array, samples: int) -> Array:
    """The ages where `function` passes from negative to not negative or back, to the last bit."""
    grid = split(edges, np.ceil(np.diff(edges) * samples / (edges[-1] - edges[0])) + 2)
    negative = function(grid) < 0
    changes = np.flatnonzero(negative[1:] != negative[:-1])
    left, right, side = grid[changes], grid[changes + 1], negative[changes]
    rows = np.arange(len(changes))
    for _ in range(9 if len(changes) else 0):
        trial = left[:, None] + (right - left)[:, None] * np.linspace(0, 1, 65)
        trial[:, -1] = right
        first = np.maximum(np.argmax((function(trial) < 0) != side[:, None], axis=1), 1)
        left, right = trial[rows, first - 1], trial[rows, first]
    return np.where(side, right, left)
