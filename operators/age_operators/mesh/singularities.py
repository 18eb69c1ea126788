"""Poles of a function of age, and the ages near which an expression can have a narrow feature."""

from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array, Function

_STAGE = 1e-14  # a pole at zero is approached by this factor at a time
_STAGES = 12  # beyond them, products of rates would overflow
_NEGLIGIBLE = 1e-16  # a share of an integral that is below its rounding
_SAMPLES = 256  # of a smooth function, in the search for its zeros


@dataclass(frozen=True)
class Pole:
    """A function that is infinite at zero, like age ** -exponent. Below `age` it is taken to be that power."""

    age: float
    exponent: float
    mass: float  # its integral up to `age`; infinite if that diverges
    error: float  # of the mass
    negligible: bool  # whether the mass is below rounding


def pole_at_zero(function: Function, start: float, scale: float) -> Pole | None:
    """Follow a function down from the age `start` until its integral is nothing beside `scale`. None if bounded."""
    age, value, exponent = start, abs(float(function(np.array([start]))[0])), np.nan
    for stage in range(_STAGES):
        before, previous, age = value, exponent, age * _STAGE
        value = abs(float(function(np.array([age]))[0]))
        if not stage and not value > 1.001 * before > 0:
            return None
        exponent = float(np.log(max(value / before, 1)) / -np.log(_STAGE))
        if exponent > 1 - 1e-6:
            return Pole(start, exponent, np.inf, np.inf, False)
        mass = age * value / (1 - exponent)
        if mass <= _NEGLIGIBLE * scale:
            # The last stage went further than it had to.
            spare = (_NEGLIGIBLE * scale / mass) ** (1 / (1 - exponent)) if mass > 1e-300 and exponent < 0.93 else 1.0
            age *= min(spare, 1 / _STAGE)
            mass = age * abs(float(function(np.array([age]))[0])) / (1 - exponent)
            return Pole(age, exponent, mass, mass, True)
    return Pole(age, exponent, mass, mass * (100 * abs(exponent - previous) + EPS) / (1 - exponent), False)


def poles_among(function: Function, ages: Array, end: float) -> Array:
    """Those of `ages` towards which a function on [0, end] grows without limit, be it only like a logarithm."""
    gaps = end * np.array([1e-12, 1e-10, 1e-8, 1e-6])[:, None, None] * np.array([-1.0, 1.0])
    near = ages[:, None] + gaps
    inside = ((near > 0) & (near < end)).all(axis=0)
    values = function(np.where(inside, near, end / np.pi))
    rises = -np.diff(values, axis=0)
    growing = (rises[:-1] > 0.9 * rises[1:]).all(axis=0) & (rises[-1] > 1e-9 * values[-1])
    spike = (values[0] > 3e3 * values[2]) & (values[0] > 1e6 / end)
    return ages[(growing & (values[0] > 1e-6 / end) | spike).any(axis=1)]


def near_zeros(function: Function, edges: Array) -> Array:
    """The ages at which a smooth function crosses zero or nearly touches it."""
    grid = np.interp(np.linspace(0, len(edges) - 1, _SAMPLES + 1), np.arange(len(edges)), edges)
    grid[[0, -1]] += np.diff(grid)[[0, -1]] * np.array([1e-9, -1e-9])
    values = function(grid)
    size = np.r_[np.inf, np.abs(values), np.inf]
    lowest = np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:]))
    before, after = np.maximum(lowest - 1, 0), np.minimum(lowest + 1, _SAMPLES)
    close = np.abs(values[lowest]) < 0.6 * np.maximum(np.abs(values[before]), np.abs(values[after]))
    left, right = grid[before[close]], grid[after[close]]
    if not len(left):
        return left
    slope = (values[-1] - values[0]) / (grid[-1] - grid[0])
    if np.abs(values[0] + slope * (grid - grid[0]) - values).max() < 1e-14 * abs(slope) * grid[-1]:  # a straight line
        return np.array([grid[0] - values[0] / slope])
    rows = np.arange(len(left))
    for _ in range(8):
        trial = left[:, None] + (right - left)[:, None] * np.linspace(0, 1, 129)
        least = np.clip(np.abs(function(trial)).argmin(axis=1), 1, 127)
        left, right = trial[rows, least - 1], trial[rows, least + 1]
    return (left + right) / 2


def around(ages: Array, end: float) -> Array:
    """Ages in (0, end) that close in on each of `ages` from both sides, to meet a feature there of any width."""
    gaps = end * 10.0 ** -np.arange(2.5, 12)
    near = (ages[:, None] + np.r_[gaps, -gaps]).ravel()
    return near[(near > 0) & (near < end)]
