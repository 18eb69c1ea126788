"""The model's own states, which lie where a curve of the homotopy crosses the factor 1."""

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure
from age_operators.newton import CurvePoint, bracketed_root, newton

from ...equations.incidence import SPACING
from .homotopy import Homotopy


class Crossings:
    """`noise` is the error of the logarithm of the factor."""

    def __init__(self, homotopy: Homotopy, noise: float) -> None:
        self.homotopy, self.noise = homotopy, noise
        self.states: list[Array] = []
        self.folds: list[float] = []  # the logarithm of the factor at each
        self.complete = True  # no part of a curve was lost
        self.jumps = False  # the factor passed 1 where there is no state

    def keep(self, state: Array | Failure, apart: float = 1e-5) -> bool:
        """Whether the state is a new one."""
        if isinstance(state, Failure) or not self.homotopy.feasible(state):
            return False
        if new := all(np.abs(state - other).max() > apart for other in self.states):
            self.states.append(state)
        return new

    def between(self, a: CurvePoint, b: CurvePoint) -> None:
        """Halve a step until the factor is monotone on each part, or clear of 1 by far more than it bends."""
        homotopy, length = self.homotopy, self.homotopy.length(b.x - a.x)
        heights, slopes = np.array([a.x[-1], b.x[-1]]), np.array([a.tangent[-1], b.tangent[-1]])
        if np.abs(heights).max() <= self.noise:
            if np.exp(a.x[homotopy.forces].max()) > 1e-2 * homotopy.incidence.linear_below + 1e3 * homotopy.weakest:
                self.folds.append(0.0)  # or a continuum of states
            return
        mean, crosses = (heights[1] - heights[0]) / length, heights.prod() <= 0
        clear = not crosses and np.abs(heights).min() > length * np.abs(slopes - mean).sum()
        ratios = slopes / (mean or 1e-300)
        monotone = ratios.min() > 0.25 and ratios.sum() < 3 and ratios.prod() < 1.5  # of the cubic, with room
        if clear or length < 1e-7:
            if slopes.prod() < 0 and np.abs(slopes).max() > 1e-7:
                self.folds.append(float(heights[np.abs(heights).argmin()]))
            if crosses and not self._state_near(a.x + (b.x - a.x) * heights[0] / (heights[0] - heights[1]), 1e-4):
                self.jumps = True
        elif not monotone or (crosses and not self._state_near(_crossing(a, b, length), min(length, 1.0))):
            a, b = homotopy.sharpened(a, length / 2), homotopy.sharpened(b, length / 2)
            middle = homotopy.along(a, length / 2)
            if isinstance(middle, Failure) or max(homotopy.length(middle.x - end.x) for end in (a, b)) > 0.95 * length:
                # A corner or a jump that was taken in the shortest of steps, or far from any state, hides none.
                self.complete &= length < 2 * SPACING or (not crosses and np.abs(heights).min() > 1)
                self.jumps |= crosses and not self._state_near((a.x + b.x) / 2, 2 * length)
                return
            self.between(a, middle)
            self.between(middle, b)

    def _state_near(self, guess: Array, reach: float) -> bool:
        coords = self.homotopy.coords
        state = newton(self.homotopy.at_one, guess[:-1], max(coords.tolerance(guess, 1e-3 * reach), 1e-10), 4)
        if isinstance(state, Failure) or (state - guess[:-1]) ** 2 @ coords.metric > (reach / 2) ** 2:
            return False
        self.keep(state, min(1e-4, reach / 10) + 1e-7)
        return True


def _crossing(a: CurvePoint, b: CurvePoint, length: float) -> Array:
    """Where the last coordinate vanishes on the cubic that has both points and both tangents."""

    def cubic(t: float) -> Array:
        chord = b.x - a.x
        return (
            a.x + t * chord + t * (1 - t) * ((1 - t) * (length * a.tangent - chord) - t * (length * b.tangent - chord))
        )

    return cubic(bracketed_root(lambda t: cubic(t)[-1], 0.0, 1.0, a.x[-1], b.x[-1], 1e-4))
