"""Follow the argument of an analytic function along a segment, sampling more closely where a zero may be near."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Function

_TURN = 2.6  # the most that the argument may turn in a step
_BEND = 0.7  # a zero between two samples bends the logarithm by log 3 at least


@dataclass(frozen=True, eq=False)
class Trace:
    points: Array
    logs: Array  # with a continuous imaginary part
    resolved: bool

    @property
    def turn(self) -> float:
        return float(self.logs[-1].imag - self.logs[0].imag)


def wrap(angle: Array | float) -> Array:
    return (np.asarray(angle) + np.pi) % (2 * np.pi) - np.pi


def _increments(logs: Array) -> Array:
    return np.diff(logs.real) + 1j * wrap(np.diff(logs.imag))


def _undersampled(points: Array, logs: Array) -> Array:
    steps, increments = np.abs(np.diff(points)), _increments(logs)
    bends = np.abs(np.diff(increments / steps))
    return (np.abs(increments.imag) > _TURN) | (np.maximum(np.r_[0, bends], np.r_[bends, 0]) * steps > _BEND)


def trace(log_function: Function, points: Array, budget: int, logs: Array | None = None) -> Trace:
    """Sample from the collinear `points` on, with at most `budget` more. `logs` are its values there, if known."""
    logs = log_function(points) if logs is None else logs
    largest = np.abs(points).max()
    while np.isfinite(logs).all():
        coarse = np.flatnonzero(_undersampled(points, logs))
        budget -= len(coarse)
        smallest = 1e-11 * np.abs(points[coarse]) + 1e-15 * largest
        if not len(coarse) or budget < 0 or (np.abs(points[coarse + 1] - points[coarse]) < smallest).any():
            return Trace(points, logs[0] + np.r_[0, np.cumsum(_increments(logs))], not len(coarse))
        middles = (points[coarse] + points[coarse + 1]) / 2
        points, logs = np.insert(points, coarse + 1, middles), np.insert(logs, coarse + 1, log_function(middles))
    return Trace(points, np.nan_to_num(logs, posinf=0, neginf=0), False)
