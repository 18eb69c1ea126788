"""First guesses at the roots on and near the real axis, from samples along it."""

from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..newton import bracketed_root
from ..structured.characteristic import Characteristic
from ..structured.eigenvalues import outermost
from .clusters import finder, has_clusters
from .counting import Counter

_SAMPLES = 24  # from the chains to the fastest rate, spaced geometrically
_PENCIL_RATIO = 1.2  # K is close to linear while the distance from the chains changes by this factor
_PERRON_ERROR = 0.003  # relative; well within the distance that the line of a count keeps from a root
_NEIGHBOURS = 0.15  # relative: a disc of this spread holds the roots that a line behind the first could pass
_SPREAD = 0.04  # of the distance from the chains: about the error of a guess from the pencil


def real_roots(counter: Counter, wanted: int, positive: bool = False, floor: float = -np.inf) -> Array:
    """Up to about `wanted` seeds for `rightmost`, to the right of `floor` and of the chains of roots.

    The dominant root of a `positive` block is real. A block that has only pools gives all its roots.
    """
    if not counter.base.width:
        return counter.pool_roots(floor)
    origin, scale = counter.chain_line, 1 / counter.span
    nearest = max(0.2 * scale, floor - origin)
    furthest = 4 * (counter.fastest_rate + abs(origin) + scale)
    if nearest >= furthest and not positive:
        return np.empty(0, dtype=complex)
    function = counter.function(origin, 0)

    def with_neighbours(guesses: Array) -> Array:
        """Where roots come in clusters, a line must pass between the first and the next."""
        if not (len(guesses) and has_clusters(function)):
            return guesses
        spread = np.minimum(_NEIGHBOURS * (np.abs(guesses) + scale), np.abs(guesses - origin) + scale)
        return finder(function)(guesses, spread, origin - 3 * scale, guesses[:0])

    if positive:
        guesses = _perron_root(function, origin, nearest, max(furthest, 2 * nearest))
        if wanted == 1 or not len(guesses):
            return with_neighbours(guesses)
        furthest = _PENCIL_RATIO * (guesses[0].real - origin)
    elif wanted == 1:  # the pencil would take the eigenvalues of a matrix at every sample, which many bands make dear
        return with_neighbours(_last_sign_change(function, origin + np.geomspace(nearest, furthest, _SAMPLES)))
    steps = int(np.log(furthest / nearest) / np.log(_PENCIL_RATIO)) + 2
    guesses = _pencil_roots(function, origin + np.geomspace(furthest, nearest, steps), wanted)
    if len(guesses) < 2:
        return with_neighbours(guesses)
    # Several guesses may stand for one root, and would then stop the count of another block too far right.
    return finder(function)(guesses, _SPREAD * (np.abs(guesses - origin) + scale), origin - 3 * scale, guesses[:0])


def _perron_root(function: Characteristic, origin: float, nearest: float, furthest: float) -> Array:
    """Where the Perron root of K(x), which is positive off its diagonal, falls through 1.

    Against the logarithm of the distance from `origin`, its logarithm is nearly straight: regula falsi suits it.
    """
    pools = function.operator.pools

    def log_radius(log_distance: float) -> float:
        x = origin + np.exp(log_distance)
        matrix = np.nan_to_num(function.matrices(np.array([x]))[0].real)
        matrix[pools] /= np.maximum(matrix[pools, pools], np.exp(log_distance))[:, None]  # rates become gains
        return float(np.log(max(outermost(np.eye(len(matrix)) - matrix, np.real, 1e-8), 1e-300)))

    left, right = np.log(nearest), np.log(furthest)
    if not (at_left := log_radius(left)) > 0:
        return np.empty(0, dtype=complex)
    while (at_right := log_radius(right)) > 0 and right < np.log(1e12 * furthest):
        left, at_left = right, at_right
        right += 2
    tol = _PERRON_ERROR * nearest / (abs(origin) + nearest)
    return np.array([origin + np.exp(bracketed_root(log_radius, left, right, at_left, at_right, tol))], dtype=complex)


def _last_sign_change(function: Characteristic, x: Array) -> Array:
    """The rightmost interval of `x` in which the determinant changes sign, narrowed once.

    If it is positive at the left end, its real roots come in pairs. That is rare, and is left to the count.
    """
    if np.cos(function(x[:1]).imag)[0] > 0:
        return np.empty(0, dtype=complex)
    for _ in range(2):
        negative = np.flatnonzero(np.cos(function(x[:-1]).imag) < 0)
        if not len(negative):
            return np.empty(0, dtype=complex)
        left, right = x[negative[-1] : negative[-1] + 2]
        x = np.linspace(left, right, _SAMPLES // 2)
    return np.array([(left + right) / 2], dtype=complex)


def _pencil_roots(function: Characteristic, x: Array, wanted: int) -> Array:
    """The roots of det(I - K) with K taken as linear between neighbouring `x`, which descend.

    Unlike changes of sign, this shows roots that are close together, and complex pairs near the axis.
    """
    guesses: list[complex] = []
    matrices = (matrix for start in range(0, len(x), 8) for matrix in function.matrices(x[start : start + 8]).real)
    for (right, previous), (left, matrix) in pairwise(zip(x, matrices, strict=True)):
        if not np.isfinite(matrix).all() or len(guesses) > wanted:
            break
        values = np.linalg.eigvals(np.linalg.solve(previous, previous - matrix))
        shares = 1 / values[np.abs(values) > 0.3].astype(complex)  # of the way from right to left
        shares = shares[(shares.real > 0) & (shares.real <= 1) & (shares.imag <= 0)]
        guesses += sorted(right + shares * (left - right), key=lambda z: -z.real)
    return np.array(guesses, dtype=complex)
