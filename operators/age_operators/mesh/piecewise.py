"""Adaptive piecewise Chebyshev approximation: finds where a function needs edges, and integrates it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ..arrays import EPS, Array, Function
from .panels import split

_SIZE = 20
_CUT = 0.4985  # off centre, so that a jump at a round age does not hide on an edge
MAX_PIECES = 4000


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

    def __call__(self, ages: Array) -> Array:
        piece = np.clip(np.searchsorted(self.edges, ages, side="right") - 1, 0, len(self.edges) - 2)
        x = 2 * (ages - self.edges[piece]) / (self.edges[piece + 1] - self.edges[piece]) - 1
        return chebyshev.chebval(np.clip(x, -1, 1), self.coefficients.T[:, piece], tensor=False)

    def integral(self) -> Piecewise:
        """The antiderivative that vanishes at the first edge."""
        coefficients = chebyshev.chebint(self.coefficients, lbnd=-1, axis=1) * np.diff(self.edges)[:, None] / 2
        coefficients[1:, 0] += np.cumsum(coefficients.sum(axis=1))[:-1]
        needed = (np.abs(coefficients) > EPS / 4 * np.abs(coefficients[:, :1])).any(axis=0)
        return Piecewise(self.edges, coefficients[:, : np.flatnonzero(needed).max(initial=0) + 1])

    def singular_points(self, declared: Array) -> Array:
        """Jumps and kinks away from the `declared` ages, which show as clusters of tiny pieces."""
        span, widths = self.edges[-1] - self.edges[0], np.diff(self.edges)
        middles = self.edges[:-1] + widths / 2
        points: list[float] = []
        for k in np.argsort(widths)[: np.count_nonzero(widths < 1e-7 * span)]:
            if np.abs(np.r_[declared, points] - middles[k]).min() > 1e-5 * span:
                nearby = (round(middles[k], digits) for digits in range(12))
                points.append(next((x for x in nearby if abs(x - middles[k]) <= 2 * widths[k]), middles[k]))
        return np.sort(points)


def approximate(function: Function, edges: Array, *, pieces: int = 1, tol: float = 1e-14) -> Piecewise:
    """Approximate `function` between `edges` by bisection, starting from about `pieces` pieces."""
    points, to_coefficients = _rule()
    span = edges[-1] - edges[0]
    start = split(edges, np.ceil(np.diff(edges) * pieces / span))
    inner = ~np.isin(start, edges)
    start[inner] += (_CUT - 0.5) * np.diff(start, prepend=0.0)[inner]
    left, right = start[:-1], start[1:]
    accepted: list[tuple[Array, Array]] = []
    typical, total = None, 0
    while len(left):
        total += len(left)
        if total > 4 * MAX_PIECES + 4 * len(edges):
            raise Unresolved(float(np.median(left)))
        width = right - left
        margin = np.maximum(16 * EPS * right, 1e-30 * span)[:, None]
        values = function(
            np.clip(left[:, None] + width[:, None] * points, left[:, None] + margin, right[:, None] - margin)
        )
        coefficients = values @ to_coefficients.T
        size = np.abs(values).max(axis=1)
        typical = np.median(np.abs(values)) + 1e-3 * np.abs(values[:, 1:-1]).max() if typical is None else typical
        # Rounding of the age itself limits what a steep function can be known to.
        noise = 64 * EPS * right / width * np.ptp(values, axis=1)
        tail = np.abs(coefficients[:, -3:]).max(axis=1)
        done = (tail <= tol * np.maximum(size, typical) + noise) | (width < 1e-15 * span)
        accepted.append((left[done], coefficients[done]))
        middle = (left + _CUT * width)[~done]
        left, right = np.r_[left[~done], middle], np.r_[middle, right[~done]]
    lefts = np.concatenate([piece[0] for piece in accepted])
    order = np.argsort(lefts)
    return Piecewise(np.r_[lefts[order], edges[-1]], np.concatenate([piece[1] for piece in accepted])[order])


def approximate_checked(function: Function, edges: Array, pieces: int, probes: int) -> Piecewise:
    """As `approximate`, but tested at many more ages, so that a spike between its own samples is found too."""
    ages = edges[0] + (edges[-1] - edges[0]) * (np.arange(probes) + _CUT) / probes
    values = function(ages)
    for _ in range(6):
        found = approximate(function, edges, pieces=pieces)
        missed = np.abs(found(ages) - values) > 1e-9 * (np.abs(values) + np.abs(values).mean())
        if not missed.any():
            return found
        edges = np.union1d(edges, ages[missed & ~np.r_[False, missed[:-1]]])  # an edge inside each spike
    raise Unresolved(float(ages[missed][0]))


def sign_changes(function: Function, edges: Array, samples: int = 2048) -> Array:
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
