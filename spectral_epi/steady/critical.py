"""Where a reproduction number passes one."""

from collections.abc import Callable
from functools import cache

from age_operators.newton import bracketed_root

from ..base.estimate import Estimate


def crossing(number: Callable[[float], Estimate], lo: float, hi: float, precision: float = 1e-14) -> Estimate:
    """Where a reproduction number passes one between two values that bracket it. `precision` is relative."""
    number = cache(number)
    size = max(abs(lo), abs(hi))
    root = bracketed_root(
        lambda value: number(value).value - 1, lo, hi, number(lo).value - 1, number(hi).value - 1, precision * size
    )
    nearby = root + max(1e-5, precision**0.33) * (max((lo, hi), key=lambda end: abs(end - root)) - root)
    slope = abs((number(nearby).value - number(root).value) / (nearby - root))
    return Estimate(root, (number(root).error + abs(number(root).value - 1)) / (slope or 1e-300) + 1e-15 * size)


def polished(number: Callable[[float], Estimate], rough: Callable[[float], Estimate], lo: float, hi: float) -> Estimate:
    """The same where an accurate `number` is dear. A `rough` one gives the start and the slope of an iteration."""
    root, size = crossing(rough, lo, hi, 1e-5).value, hi - lo
    slopes = []
    for reach in (0.01 * size, 0.02 * size):
        a, b = max(root - reach, lo), min(root + reach, hi)
        slopes.append((rough(b).value - rough(a).value) / (b - a))
    slope = slopes[0] or 1e-300
    doubt = 2 * abs(slopes[1] / slope - 1) + rough(a).error / abs(0.01 * size * slope) + 1e-4
    for _ in range(4):
        found = number(root)
        step, error = (1 - found.value) / slope, found.error / abs(slope)
        root = min(max(root + step, lo), hi)
        if doubt * abs(step) < max(error, 1e-10 * size):
            break
    return Estimate(root, (1 + doubt) * error + doubt * abs(step) + 1e-15 * size)
