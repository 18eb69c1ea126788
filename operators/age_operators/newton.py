"""Newton's method, deflation and pseudo-arclength steps for small dense systems."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .failure import Cause, Failure

Equations = Callable[[Array], tuple[Array, Array]]  # x -> residual, Jacobian
GREATEST_TURN = 0.2  # radians between a step and the tangents at its ends
LONGEST_STEP = 2.0  # of Newton's method: the unknowns are logarithms or shares, so a linear model holds no further
_GRACE = 6  # further steps: if each is half the last, the method is about to converge
_CORRECTIONS = 9  # a guess that needs more is better replaced by a nearer one


def _step(equations: Equations, x: Array) -> tuple[Array, Array] | Failure:
    """Newton's step, and the Jacobian."""
    try:
        with np.errstate(all="ignore"):
            residual, jacobian = equations(x)
            step = -np.linalg.solve(jacobian, residual)
    except np.linalg.LinAlgError as error:
        return Failure(Cause.SINGULAR, error)
    return (step, jacobian) if np.isfinite(step).all() else Failure(Cause.NOT_FINITE)


def newton(equations: Equations, x: Array, tol: float, steps: int = 30, known: Sequence[Array] = ()) -> Array | Failure:
    """A solution, reached once a step is below `tol`. The `known` solutions are deflated away.

    A few more than `steps` are taken if each is at most half the one before.
    """
    previous = np.inf
    for number in range(steps + _GRACE):
        if isinstance(found := _step(equations, x), Failure):
            return found
        step = found[0]
        size = np.abs(step).max()
        if size < tol or (previous <= size < 1e-4):  # the second: rounding has the last word
            return x + step
        if number >= steps and size > previous / 2:
            break
        previous, pull = size, 0.0
        for solution in known:  # Newton's step for the residual times the product of 1 + 1 / distance**2
            square = (x - solution) @ (x - solution) + 1e-300
            pull += 2 * ((x - solution) @ step) / (square * (1 + square))
        step = step / (1 + pull if abs(1 + pull) > 1e-12 else 1e-12)
        x = x + step * min(1, LONGEST_STEP / np.abs(step).max())
    return Failure(Cause.ITERATIONS)


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """A solution of n equations in n + 1 unknowns. `metric` weighs the unknowns in lengths along the curve."""

    x: Array
    tangent: Array
    metric: Array
    correction: float = 0.0  # the size of the last Newton step
    orientation: float = 0.0  # the sign of the Jacobian bordered by the tangent, which only a branch point changes


def correct(equations: Equations, guess: Array, direction: Array, metric: Array, tol: float) -> CurvePoint | Failure:
    """The point of the curve in the plane through `guess` that is normal to `direction`."""
    normal = direction * metric

    def bordered(x: Array) -> tuple[Array, Array]:
        residual, jacobian = equations(x)
        return np.concatenate([residual, [normal @ (x - guess)]]), np.concatenate([jacobian, normal[None]])

    x, previous = guess, np.inf
    for _ in range(_CORRECTIONS):
        if isinstance(found := _step(bordered, x), Failure):
            return found
        size = np.abs(found[0][metric > 0]).max()
        stalled = size > 0.9 * previous
        if size > LONGEST_STEP or (stalled and size > 1e-6):  # below that, rounding stalls it
            return Failure(Cause.DIVERGED)
        x = x + found[0]
        if size < tol or stalled:
            tangent = np.linalg.solve(found[1], np.eye(len(x))[-1])
            return CurvePoint(x, tangent / np.sqrt(tangent**2 @ metric), metric, size, np.linalg.slogdet(found[1])[0])
        previous = size
    return Failure(Cause.ITERATIONS)


def along(equations: Equations, point: CurvePoint, length: float, tol: float) -> CurvePoint | Failure:
    return correct(equations, point.x + length * point.tangent, point.tangent, point.metric, tol)


def turning(point: CurvePoint, new: CurvePoint) -> float:
    """The greater angle between the chord and a tangent. The tangents alone would miss a step across an S-bend."""
    chord = (new.x - point.x) / np.sqrt((new.x - point.x) ** 2 @ point.metric + 1e-300)
    return float(np.arccos(np.clip(min(chord @ (end.tangent * point.metric) for end in (point, new)), -1, 1)))


def past_corner(equations: Equations, point: CurvePoint, length: float, tol: float) -> CurvePoint | Failure:
    """A point beyond a corner that lies within `length`, for continuous equations whose Jacobian jumps there.

    The curve may turn by any angle, but the determinant of the Jacobian bordered by the tangent keeps its sign.
    """
    beyond = point.x + length * point.tangent
    with np.errstate(all="ignore"):
        before, after = equations(point.x)[1], equations(beyond)[1]
    if not np.isfinite([before, after]).all():
        return Failure(Cause.NOT_FINITE)
    tangent = np.linalg.svd(after)[2][-1]
    signs = np.linalg.slogdet([np.vstack([before, point.tangent]), np.vstack([after, tangent])])[0]
    tangent *= signs.prod() / np.sqrt(tangent**2 @ point.metric + 1e-300)
    return correct(equations, beyond + 2 * length * tangent, tangent, point.metric, tol)


def corner(equations: Equations, before: CurvePoint, after: CurvePoint, tol: float) -> tuple[Array, Array] | None:
    """The corner between two points, where their tangents meet as they close in, and its error; None if they merge."""
    last = None
    for _ in range(12):
        if (before.tangent - after.tangent) ** 2 @ before.metric < 1e-3**2:
            return None
        lengths = np.linalg.lstsq(np.c_[before.tangent, after.tangent], after.x - before.x)[0]
        x, size = before.x + lengths[0] * before.tangent, np.abs(lengths).max()
        if last is not None and size < 2 * tol:  # each error is about a 25th of the one before
            return x, np.abs(x - last) / 4
        gap = max(size / 5, tol)  # the same on both sides, so that neither point oversteps
        nearer = along(equations, before, lengths[0] - gap, 1e-9), along(equations, after, gap - lengths[1], 1e-9)
        if isinstance(nearer[0], Failure) or isinstance(nearer[1], Failure):
            return None
        before, after, last = nearer[0], nearer[1], x
    return None


def bracketed_root(function: Callable[[float], float], a: float, b: float, fa: float, fb: float, tol: float) -> float:
    """A zero between a and b, where the values differ in sign, by the Anderson-Bjorck method."""
    # Not scipy.optimize.brentq: an analysis uses this and nothing of SciPy's, and importing scipy.optimize takes
    # 0.45 s of CPU, against 0.35 s for this whole package with NumPy (time.process_time, SciPy 1.17).
    for _ in range(100):
        if fa == 0 or fb == 0:
            return a if fa == 0 else b
        x = b - fb * (b - a) / (fb - fa) if np.isfinite(fa - fb) else (a + b) / 2
        if min(abs(x - b), abs(b - a)) <= tol and abs(fb) <= abs(fa):
            return x
        fx = function(x)
        if (fx < 0) != (fb < 0):
            a, fa = b, fb
        elif np.isfinite(fb):
            fa *= 1 - fx / fb if fx / fb < 1 else 0.5
        b, fb = x, fx
    return b
