"""Follow the argument of an analytic function along a segment, sampling more closely where a zero may be near.

A function may be given as the logarithms (point, factor) of its factors. Each is then followed alone, which takes
fewer samples than their product would, and loses no turn of it.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Function

_TURN = 2.6  # the most that the argument may turn in a step
_BEND = 0.7  # a zero between two samples bends the logarithm by log 3 at least
_END_STEP = 1 / 8  # of the next; short enough to give the slope at an end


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
    increments = logs[1:] - logs[:-1]
    return increments.real + 1j * wrap(increments.imag)


def _undersampled(points: Array, logs: Array) -> Array:
    logs = logs.reshape(len(points), -1)
    steps, increments, bends = np.abs(points[1:] - points[:-1])[:, None], _increments(logs), np.zeros(logs.shape)
    slopes = increments / steps
    bends[1:-1] = np.abs(slopes[1:] - slopes[:-1])
    return ((np.abs(increments.imag) > _TURN) | (np.maximum(bends[:-1], bends[1:]) * steps > _BEND)).any(axis=1)


def _of_product(logs: Array) -> Array:
    return logs.sum(axis=1) if logs.ndim > 1 else logs


def trace(log_function: Function, points: Array, budget: int, logs: Array | None = None) -> Trace:
    """Sample from the collinear `points` on, with at most `budget` more. `logs` are its values there, if known."""
    if budget and len(points) > 1:
        # Two zeros in one step leave the argument as it was, and show only as a bend on one side or the other.
        # So the steps at the ends need a neighbour on both sides too.
        places = [1, len(points) - 1]
        beside = points[[0, -1]] + (points[[1, -2]] - points[[0, -1]]) * _END_STEP
        points = np.insert(points, places, beside)
        logs = None if logs is None else np.insert(logs, places, log_function(beside), axis=0)
    logs = log_function(points) if logs is None else logs
    largest = np.abs(points).max()
    while np.isfinite(logs).all():
        coarse = np.flatnonzero(_undersampled(points, logs))
        budget -= len(coarse)
        smallest = 1e-11 * np.abs(points[coarse]) + 1e-15 * largest
        if not len(coarse) or budget < 0 or (np.abs(points[coarse + 1] - points[coarse]) < smallest).any():
            changes = np.concatenate([[0], _of_product(_increments(logs)).cumsum()])
            return Trace(points, logs[0].sum() + changes, not len(coarse))
        middles = (points[coarse] + points[coarse + 1]) / 2
        points, logs = np.insert(points, coarse + 1, middles), np.insert(logs, coarse + 1, log_function(middles), 0)
    return Trace(points, _of_product(np.nan_to_num(logs, posinf=0, neginf=0)), False)
